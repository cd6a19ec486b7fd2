"""Credibility rating behind lme4-style formulas.

The public interface is what ``__all__`` lists, here and in `datasets`, `simulate` and `sklearn`.
The subpackages are private.
"""

import importlib
from types import ModuleType

from hiercred import datasets, simulate
from hiercred.analysis.balance import balance_property
from hiercred.analysis.compare import compare
from hiercred.analysis.crosscheck import crosscheck
from hiercred.analysis.plots.effects import plot_ranef, plot_shrinkage
from hiercred.analysis.plots.lines import plot_regression
from hiercred.analysis.plots.ranking import plot_lift, plot_lorenz
from hiercred.analysis.plots.relativities import plot_relativities
from hiercred.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    FormulaError,
    HiercredError,
    HiercredWarning,
)
from hiercred.models.bayes import bayes
from hiercred.models.crossed import crossed
from hiercred.models.glmc import glmc
from hiercred.models.glmm import glmm
from hiercred.models.hierarchical import hierarchical
from hiercred.models.lmm import lmm
from hiercred.models.regression import regression
from hiercred.portfolio.wide import from_wide
from hiercred.results.fit import Fit, fixef, load, ranef, rebalance

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "FormulaError",
    "HiercredError",
    "HiercredWarning",
    "balance_property",
    "bayes",
    "compare",
    "crosscheck",
    "crossed",
    "datasets",
    "fixef",
    "from_wide",
    "glmc",
    "glmm",
    "hierarchical",
    "lmm",
    "load",
    "plot_lift",
    "plot_lorenz",
    "plot_ranef",
    "plot_regression",
    "plot_relativities",
    "plot_shrinkage",
    "ranef",
    "rebalance",
    "regression",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    """Import `hiercred.sklearn` on first use, as it needs an optional package."""
    if name == "sklearn":
        return importlib.import_module("hiercred.sklearn")
    raise AttributeError(f"module 'hiercred' has no attribute {name!r}")
