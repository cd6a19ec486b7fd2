"""The public interface. A release may add to these lists, but never take from them."""

import inspect
import subprocess
import sys

import pytest

import hiercred as hc

COMMON = "formula data weights missing"
FUNCTIONS = {
    "hierarchical": f"{COMMON} kind method mean variances",
    "crossed": f"{COMMON} method mean variances compat tol max_iter",
    "regression": f"{COMMON} intercept method tol max_iter",
    "glm": f"{COMMON} power balance tol max_iter",
    "glmc": f"{COMMON} power method variances k folds collective covariance balance "
    "compat tol max_iter",
    "lmm": f"{COMMON} reml errors period tol max_iter",
    "glmm": f"{COMMON} power balance tol max_iter progress",
    "bayes": "likelihood data parameters",
    "fixef": "fit",
    "ranef": "fit log",
    "rebalance": "fit",
    "load": "path",
    "balance_property": "fit data by weights tol",
    "compare": "fits data power weights",
    "crosscheck": "formula data weights errors period missing",
    "from_wide": "data ratios weights",
    "plot_ranef": "fit term coefficient alpha ax",
    "plot_shrinkage": "fit term ax",
    "plot_relativities": "fit term ax",
    "plot_regression": "fit groups x ax",
    "plot_lift": "fits data bins weights ax",
    "plot_lorenz": "fits data weights ax",
    "datasets.hachemeister": "",
    "datasets.debt_cells": "",
    "datasets.motor": "truth",
    "datasets.fetch_car": "data_home",
    "simulate.portfolio": "nodes frequency severity weights seed",
    "simulate.crossed": "rows columns periods mean variances errors correlation filled seed",
    "sklearn.CredibilityRegressor": "formula model weights power method options",
    "Fit.conf_int": "self alpha",
    "Fit.table": "self term",
    "Fit.predict": "self data terms unseen",
    "Fit.explain": "self data",
    "Fit.summary": "self max_levels",
    "Fit.to_statsmodels": "self data weights",
    "Fit.rating_tables": "self",
    "Fit.to_excel": "self path",
    "Fit.refit": "self data weights",
    "Fit.save": "self path",
}
ATTRIBUTES = """aic approximation bse converged correlation covariances credibility_matrices
    deviance fittedvalues formula iterations llf mean model nobs on_boundary params power power_se
    raw_variances relative_variances resid scale variances"""
CLASSES = (
    "Fit HiercredError FormulaError DataError HiercredWarning ConvergenceWarning BoundaryWarning"
    " OverfitWarning"
)


def find(name):
    owner, _, member = name.rpartition(".")
    return getattr(getattr(hc, owner) if owner else hc, member)


def test_the_names():
    found = set(hc.__all__) - {"datasets", "simulate"}
    found |= {
        f"{module}.{name}"
        for module in ("datasets", "simulate", "sklearn")
        for name in find(module).__all__
    }
    found |= {f"Fit.{name}" for name in vars(hc.Fit) if not name.startswith("_")}
    assert found == {*FUNCTIONS, *CLASSES.split(), *(f"Fit.{name}" for name in ATTRIBUTES.split())}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_docstring(name):
    parameters, doc = list(inspect.signature(find(name)).parameters), inspect.getdoc(find(name))
    assert parameters == FUNCTIONS[name].split()
    assert "Examples\n--------\n>>> " in doc
    section = doc.partition("Parameters\n----------\n")[2].split("\n\n")[0]
    described = [line.split(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert {name.strip(" *") for line in described for name in line.split(",")} == set(
        parameters
    ) - {"self"}


def test_classes_and_attributes_have_docstrings():
    assert all("Examples" in find(name).__doc__ for name in CLASSES.split())
    assert all(getattr(hc.Fit, name).__doc__ for name in ATTRIBUTES.split())


def test_heavy_packages_are_imported_only_when_needed():
    script = (
        "import sys, hiercred as hc\n"
        "assert set(hc.__all__) <= set(dir(hc)) and 'hiercred.models' not in sys.modules\n"
        "from hiercred import *\n"
        "assert not {'scipy.sparse', 'scipy.linalg', 'scipy.special'} & set(sys.modules)\n"
        "hc.glmc('ratio ~ time + (1 | state)', hc.datasets.hachemeister(), power=1).summary()\n"
        "assert not {'statsmodels', 'matplotlib', 'sklearn', 'narwhals', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
