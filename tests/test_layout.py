"""The package's one import order, which docs/contributing.md describes."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import hiercred

PACKAGE = Path(hiercred.__file__).parent
# A module may import from its own entry and from earlier ones.
ORDER = """
    arrays errors progress columns io
    formula.expressions formula.syntax formula.matrices formula.design portfolio
    estimators.base estimators.credibility estimators.glm estimators.glmc
    estimators.lmm estimators.glmm
    results models.common models.classical models.families models.main_effects models.log_link
    models.by_name searching tariff premium analysis loading datasets simulate sklearn __init__
"""
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
MODULES = {name: tree for name, tree in TREES.items() if not name.endswith(".__init__")}


def imports(tree):
    """The package's modules that a module imports, inside functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                package, _, name = name.partition(".")
                if package == "hiercred":
                    yield name if name in MODULES else name.rpartition(".")[0] or "__init__"


def rank(module):
    (place,) = [k for k, entry in enumerate(ORDER.split()) if f"{module}.".startswith(f"{entry}.")]
    return place


def test_no_module_imports_from_a_later_layer():
    pairs = [(name, other) for name, tree in MODULES.items() for other in imports(tree)]
    assert len(pairs) > 500
    assert [(name, other) for name, other in pairs if rank(other) > rank(name)] == []


def test_the_imports_have_no_circle():
    graph = {name: set(imports(tree)) for name, tree in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_only_optional_packages_and_the_public_names_are_imported_by_string():
    users = {name for name, tree in MODULES.items() if "importlib" in ast.unparse(tree)}
    assert users == {"errors", "__init__"}
    assert set(hiercred._HOMES.values()) <= set(imports(MODULES["__init__"]))


def test_a_folder_says_what_belongs_in_it_and_runs_no_code():
    for folder in {path.parent for path in PACKAGE.rglob("*/*.py")}:
        tree = ast.parse((folder / "__init__.py").read_text("utf-8"))
        assert ast.get_docstring(tree) and len(tree.body) == 1, folder
        assert len(list(folder.glob("*.py"))) <= 16, folder


def test_no_two_classes_have_one_name():
    nodes = [node for tree in MODULES.values() for node in ast.walk(tree)]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
