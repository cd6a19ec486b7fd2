"""The names of terms as a person would write them, for tables, plots and sheets."""

from __future__ import annotations

from hiercred.formula.design.design import Design


def plain_names(design: Design) -> dict[str, str]:
    """Each fixed term by its columns: ``coverage`` for ``C(coverage, Treatment('Maxi'))``.

    Terms that would then share a name keep their own.
    """
    plain = {
        term: ":".join(
            dict.fromkeys(c for v in names for c in design.variables[v].expression.columns)
        )
        for term, names in design.terms().items()
    }
    taken = list(plain.values())
    return {term: name if taken.count(name) == 1 else term for term, name in plain.items()}
