"""Credibility rating behind lme4-style formulas.

The public interface is what ``__all__`` lists, here and in `datasets`, `simulate` and `sklearn`.
The subpackages are private.
"""

import importlib
from typing import TYPE_CHECKING

from hiercred.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    FormulaError,
    HiercredError,
    HiercredWarning,
    OverfitWarning,
)

if TYPE_CHECKING:
    from hiercred import datasets, simulate
    from hiercred import sklearn as sklearn
    from hiercred.analysis.balance import balance_property
    from hiercred.analysis.compare import compare
    from hiercred.analysis.cross_validate import cross_validate
    from hiercred.analysis.crosscheck import crosscheck
    from hiercred.analysis.impact import impact
    from hiercred.analysis.plots.actual_expected import plot_actual_expected
    from hiercred.analysis.plots.effects import plot_ranef, plot_shrinkage
    from hiercred.analysis.plots.lines import plot_regression
    from hiercred.analysis.plots.map import plot_map
    from hiercred.analysis.plots.ranking import plot_lift, plot_lorenz
    from hiercred.analysis.plots.relativities import plot_relativities
    from hiercred.models.bayes import bayes
    from hiercred.models.crossed import crossed
    from hiercred.models.glm import glm
    from hiercred.models.glmc import glmc
    from hiercred.models.glmm import glmm
    from hiercred.models.hierarchical import hierarchical
    from hiercred.models.limited_fluctuation import limited_fluctuation
    from hiercred.models.lmm import lmm
    from hiercred.models.regression import regression
    from hiercred.portfolio.wide import from_wide
    from hiercred.results.drop1 import drop1
    from hiercred.results.fit import Fit, fixef, load, ranef, rebalance
    from hiercred.tariff.tariff import Tariff

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "FormulaError",
    "HiercredError",
    "HiercredWarning",
    "OverfitWarning",
    "Tariff",
    "balance_property",
    "bayes",
    "compare",
    "cross_validate",
    "crosscheck",
    "crossed",
    "datasets",
    "drop1",
    "fixef",
    "from_wide",
    "glm",
    "glmc",
    "glmm",
    "hierarchical",
    "impact",
    "limited_fluctuation",
    "lmm",
    "load",
    "plot_actual_expected",
    "plot_lift",
    "plot_lorenz",
    "plot_map",
    "plot_ranef",
    "plot_regression",
    "plot_relativities",
    "plot_shrinkage",
    "ranef",
    "rebalance",
    "regression",
    "simulate",
]

# Imported on first use: a program needs few of them, and `sklearn` needs an optional package.
_MODULES = ("datasets", "simulate", "sklearn")
_HOMES = {
    "Fit": "results.fit",
    "Tariff": "tariff.tariff",
    "balance_property": "analysis.balance",
    "bayes": "models.bayes",
    "compare": "analysis.compare",
    "cross_validate": "analysis.cross_validate",
    "crosscheck": "analysis.crosscheck",
    "crossed": "models.crossed",
    "drop1": "results.drop1",
    "fixef": "results.fit",
    "from_wide": "portfolio.wide",
    "glm": "models.glm",
    "glmc": "models.glmc",
    "glmm": "models.glmm",
    "hierarchical": "models.hierarchical",
    "impact": "analysis.impact",
    "limited_fluctuation": "models.limited_fluctuation",
    "lmm": "models.lmm",
    "load": "results.fit",
    "plot_actual_expected": "analysis.plots.actual_expected",
    "plot_lift": "analysis.plots.ranking",
    "plot_lorenz": "analysis.plots.ranking",
    "plot_map": "analysis.plots.map",
    "plot_ranef": "analysis.plots.effects",
    "plot_regression": "analysis.plots.lines",
    "plot_relativities": "analysis.plots.relativities",
    "plot_shrinkage": "analysis.plots.effects",
    "ranef": "results.fit",
    "rebalance": "results.fit",
    "regression": "models.regression",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return importlib.import_module(f"hiercred.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"hiercred.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hiercred' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
