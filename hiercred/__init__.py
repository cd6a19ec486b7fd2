"""Credibility rating behind lme4-style formulas.

The public interface is what ``__all__`` lists, here and in `datasets`, `simulate` and `sklearn`.
The subpackages are private.
"""

import importlib
from typing import TYPE_CHECKING

from hiercred.columns.missing import MISSING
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
    from hiercred.analysis.drop1 import drop1
    from hiercred.analysis.impact import impact
    from hiercred.analysis.one_way import one_way
    from hiercred.analysis.plots.actual_expected import plot_actual_expected
    from hiercred.analysis.plots.effects import plot_ranef, plot_shrinkage
    from hiercred.analysis.plots.lines import plot_regression
    from hiercred.analysis.plots.map import plot_map
    from hiercred.analysis.plots.ranking import plot_lift, plot_lorenz
    from hiercred.analysis.plots.relativities import plot_relativities
    from hiercred.analysis.renewing.monitor import monitor
    from hiercred.analysis.renewing.rerate import rerate
    from hiercred.analysis.reporting.report import report
    from hiercred.loading import load
    from hiercred.models.classical.bayes import bayes
    from hiercred.models.classical.crossed import crossed
    from hiercred.models.classical.hierarchical import hierarchical
    from hiercred.models.classical.limited_fluctuation import limited_fluctuation
    from hiercred.models.classical.lmm import lmm
    from hiercred.models.classical.regression import regression
    from hiercred.models.log_link.glm import glm
    from hiercred.models.log_link.glmc import glmc
    from hiercred.models.log_link.glmm import glmm
    from hiercred.portfolio.attaching.attach import attach_claims
    from hiercred.portfolio.wide import from_wide
    from hiercred.premium.premium import Premium
    from hiercred.results.fit import Fit, fixef, ranef, rebalance
    from hiercred.searching.add1 import add1
    from hiercred.searching.search import search
    from hiercred.tariff.tariff import Tariff

__version__ = "0.1.0"

__all__ = [
    "MISSING",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "FormulaError",
    "HiercredError",
    "HiercredWarning",
    "OverfitWarning",
    "Premium",
    "Tariff",
    "add1",
    "attach_claims",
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
    "monitor",
    "one_way",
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
    "report",
    "rerate",
    "search",
    "simulate",
]

# Imported on first use: a program needs few of them, and `sklearn` needs an optional package.
_MODULES = ("datasets", "simulate", "sklearn")
_HOMES = {
    "Fit": "results.fit",
    "Premium": "premium.premium",
    "Tariff": "tariff.tariff",
    "add1": "searching.add1",
    "attach_claims": "portfolio.attaching.attach",
    "balance_property": "analysis.balance",
    "bayes": "models.classical.bayes",
    "compare": "analysis.compare",
    "cross_validate": "analysis.cross_validate",
    "crosscheck": "analysis.crosscheck",
    "crossed": "models.classical.crossed",
    "drop1": "analysis.drop1",
    "fixef": "results.fit",
    "from_wide": "portfolio.wide",
    "glm": "models.log_link.glm",
    "glmc": "models.log_link.glmc",
    "glmm": "models.log_link.glmm",
    "hierarchical": "models.classical.hierarchical",
    "impact": "analysis.impact",
    "limited_fluctuation": "models.classical.limited_fluctuation",
    "lmm": "models.classical.lmm",
    "load": "loading",
    "one_way": "analysis.one_way",
    "monitor": "analysis.renewing.monitor",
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
    "regression": "models.classical.regression",
    "report": "analysis.reporting.report",
    "rerate": "analysis.renewing.rerate",
    "search": "searching.search",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return importlib.import_module(f"hiercred.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"hiercred.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hiercred' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
