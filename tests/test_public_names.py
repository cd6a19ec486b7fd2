"""The public interface. A release may add to these lists, but never take from them."""

import inspect
import subprocess
import sys

import pytest

import hiercred as hc

COMMON = "formula data weights missing"
FUNCTIONS = {
    "hierarchical": f"{COMMON} kind method mean variances k complement tol max_iter",
    "crossed": f"{COMMON} method mean variances compat tol max_iter",
    "regression": f"{COMMON} intercept method tol max_iter",
    "glm": f"{COMMON} power balance tol max_iter cap theta family",
    "glmc": f"{COMMON} power method variances k folds collective covariance balance "
    "compat tol max_iter cap",
    "lmm": f"{COMMON} reml errors period tol max_iter",
    "glmm": f"{COMMON} power approximation balance tol max_iter progress cap family",
    "search": f"{COMMON} power cap pairs folds progress select theta family",
    "add1": "fit data columns weights",
    "bayes": "likelihood data parameters",
    "fixef": "fit",
    "ranef": "fit log",
    "rebalance": "fit",
    "load": "path",
    "balance_property": "fit data by bins response weights tol",
    "compare": "fits data response power weights neutral",
    "cross_validate": "fits data folds seed power response weights progress groups forward neutral",
    "drop1": "fit data weights progress",
    "monitor": "model data columns response weights alpha",
    "rerate": "tariff data power hold columns shapes cap response weights",
    "impact": "new current data by neutral bins response weights lapse change",
    "limited_fluctuation": "claims probability tolerance cv",
    "crosscheck": "formula data weights errors period missing",
    "from_wide": "data ratios weights",
    "attach_claims": "policies claims on amount claim peril date period cap unmatched",
    "one_way": "members data by bins response weights alpha neutral",
    "report": "model data path holdout current time fits title response weights progress",
    "plot_ranef": "fit term coefficient alpha ax",
    "plot_shrinkage": "fit term ax",
    "plot_relativities": "fit term alpha ax fits",
    "plot_map": "fit data x y terms ax",
    "plot_actual_expected": "fits data by bins response weights alpha ax neutral",
    "plot_regression": "fit groups x ax",
    "plot_lift": "fits data bins response weights ax neutral",
    "plot_lorenz": "fits data response weights ax",
    "datasets.hachemeister": "",
    "datasets.debt_cells": "",
    "datasets.motor": "truth",
    "datasets.fetch_car": "data_home",
    "simulate.portfolio": "nodes frequency severity weights seed",
    "simulate.extracts": "policies years seed truth",
    "simulate.perils": "policies seed truth",
    "simulate.crossed": "rows columns periods mean variances errors correlation filled seed",
    "sklearn.CredibilityRegressor": "formula model weights power method options family",
    "Fit.conf_int": "self alpha",
    "Fit.table": "self term",
    "Fit.predict": "self data terms unseen",
    "Fit.explain": "self data",
    "Fit.summary": "self max_levels",
    "Fit.to_statsmodels": "self data weights",
    "Fit.rating_tables": "self alpha",
    "Fit.to_excel": "self path alpha",
    "Fit.refit": "self data weights",
    "Fit.save": "self path",
    "Fit.cov_params": "self",
    "Fit.exhibit": "self term",
    "Fit.update": "self data weights decay",
    "Fit.caps": "self data weights",
    "Fit.predict_interval": "self data alpha",
    "Fit.influence": "self data weights",
    "Tariff": "base_rate tables",
    "Tariff.from_fits": "parts data weights response bands base decimals",
    "Tariff.predict": "self data terms unseen",
    "Tariff.explain": "self data",
    "Tariff.price": "self source name",
    "Tariff.to_sql": "self table dialect name",
    "Tariff.select": "self table values bounds data weights balance",
    "Tariff.group": "self key n data weights tables parent min_share",
    "Tariff.simplify": "self data tolerance weights",
    "Tariff.drop": "self table data weights",
    "Tariff.to_excel": "self path quotes",
    "Tariff.save": "self path",
    "Tariff.read_excel": "path peril",
    "Premium": "perils covers trend fixed variable current limits minimum decimals rounding",
    "Premium.predict": "self data terms unseen",
    "Premium.explain": "self data",
    "Premium.balance": "self data weights total",
    "Premium.summary": "self data weights",
    "Premium.price": "self source name",
    "Premium.to_sql": "self table dialect name",
    "Premium.to_excel": "self path quotes",
    "Premium.save": "self path",
}
ATTRIBUTES = """aic approximation bse converged correlation covariances credibility_matrices
    deviance fittedvalues formula iterations llf mean model nobs on_boundary params power power_se
    raw_variances relative_variances resid scale variances edf k pvalues
    cap cap_load selection left_out theta family"""
TARIFF_ATTRIBUTES = "base_rate departure history load tables"
PREMIUM_ATTRIBUTES = (
    "perils covers trend fixed variable off_balance current limits minimum decimals rounding"
)
OWNERS = {"Fit": ATTRIBUTES, "Tariff": TARIFF_ATTRIBUTES, "Premium": PREMIUM_ATTRIBUTES}
CLASSES = (
    "Fit HiercredError FormulaError DataError HiercredWarning ConvergenceWarning BoundaryWarning"
    " OverfitWarning MISSING"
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
    attributes = set()
    for owner, names in OWNERS.items():
        found |= {f"{owner}.{name}" for name in vars(find(owner)) if not name.startswith("_")}
        attributes |= {f"{owner}.{name}" for name in names.split()}
    assert found == {*FUNCTIONS, *CLASSES.split(), *attributes}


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
    for owner, names in OWNERS.items():
        assert all(getattr(find(owner), name).__doc__ for name in names.split())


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
