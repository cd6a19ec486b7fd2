"""K, exhibits, complements and influence: credibility that can be checked by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import CROSSED, NESTED, D, for_models, portfolio, quietly

DATA = portfolio().assign(c=lambda d: d["t"] % 4, prior=lambda d: 10 + 4 * d["x"])
COLUMNS = ["n", "weight", "actual", "expected", "information", "k", "z", "indicated", "effect"]
MOMENTS = ["ohlsson", "buhlmann-gisler", "iterative"]


def assert_identities(fit, multiplies):
    for term, effects in hc.ranef(fit).items():
        table = fit.exhibit(term)
        assert list(table) == COLUMNS
        assert (table["k"] == fit.k[term]).all()
        z = table["information"] / (table["information"] + table["k"])
        effect = z * table["indicated"] + (1 - z if multiplies else 0)
        assert_allclose(table["z"], z, rtol=0, atol=1e-9, equal_nan=False)
        assert_allclose(table["effect"], effect, rtol=0, atol=1e-9, equal_nan=False)
        assert_allclose(table["effect"], effects["Intercept"], rtol=0)


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
@pytest.mark.parametrize("method", MOMENTS)
@pytest.mark.parametrize("complement", [None, "prior"])
def test_the_identities_hold_for_hierarchical(kind, method, complement):
    with quietly():
        options = {"kind": kind, "method": method, "complement": complement}
        fit = hc.hierarchical("y ~ (1 | a/b/c)", DATA, weights="w", **options)
    assert_identities(fit, kind == "multiplicative")


@pytest.mark.parametrize("random", [NESTED, CROSSED])
@pytest.mark.parametrize(
    ("power", "method"), [(1, "ohlsson"), (1.5, "buhlmann-gisler"), (2, "iterative"), (1.3, "cv")]
)
def test_the_identities_hold_for_glmc_and_after_an_update(random, power, method):
    old, new = DATA[DATA["t"] < 7], DATA[DATA["t"] >= 7]
    with quietly():
        fit = hc.glmc(f"y ~ area + x + {random}", old, weights="w", power=power, method=method)
    assert_identities(fit, multiplies=True)
    assert_identities(fit.update(new, decay=0.8), multiplies=True)


@for_models(lambda model: "t |" not in model.random)
def test_actual_and_expected_are_totals_of_the_rows(model):
    fit = model.fit(DATA)
    for term in hc.ranef(fit):
        grouping = term.split(":")
        others = [t for t in hc.ranef(fit) if not set(grouping) <= set(t.split(":"))]
        rows = DATA.assign(
            actual=DATA["w"] * DATA["y"], expected=DATA["w"] * fit.predict(DATA, terms=others)
        )
        totals = rows.groupby(grouping)[["actual", "expected"]].sum()
        assert_allclose(fit.exhibit(term)[["actual", "expected"]], totals, rtol=1e-10)


def test_for_counts_the_information_is_the_expected_claims():
    fit = hc.glmc("y ~ area + x + (1 | a)", DATA, weights="w", power=1)
    table = fit.exhibit()
    assert_allclose(table["information"], table["expected"], rtol=1e-7)
    assert_allclose(table["indicated"], table["actual"] / table["expected"], rtol=1e-7)
    assert "K is in expected claims" in str(fit.summary())


def test_a_mixed_models_exhibit_has_its_posteriors_credibility():
    counts = DATA.assign(
        y=np.random.default_rng(0).poisson(DATA.groupby("a")["y"].transform("mean") / 20)
    )
    fit = hc.glmm("y ~ area + (1 | a)", counts, power=1, balance=False, approximation="laplace")
    table = fit.exhibit()
    curvature = table["expected"] * table["effect"]  # of the Poisson likelihood, at the mode
    assert_allclose(table["z"], curvature / (curvature + 1 / fit.variances["a"]), rtol=1e-4)
    assert_allclose(table["indicated"], table["actual"] / table["expected"])
    assert fit.k["a"] == pytest.approx(1 / fit.variances["a"])


def test_other_models_give_the_columns_that_they_have():
    lines = hc.regression("y ~ t + (1 + t | a)", DATA, weights="w")
    assert list(lines.exhibit()) == ["n", "weight", "actual", "effect", "effect[t]"]
    assert lines.k.isna().all()
    mixed = hc.lmm("y ~ x + (1 | a)", DATA, weights="w")
    assert mixed.k["a"] == pytest.approx(mixed.variances["Residual"] / mixed.variances["a"])


def test_k_is_buhlmann_straubs_for_hachemeisters_data():
    """actuar 3.3 gives the variances 89638.73 and 139120026."""
    fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister(), weights="weight")
    assert fit.k["state"] == pytest.approx(139120026 / 89638.73, rel=1e-7)


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_known_constants_give_the_best_linear_predictor_and_its_trace(kind):
    k = {"a": 30.0, "a:b": 4.0}
    fit = hc.hierarchical("y ~ (1 | a/b)", DATA, weights="w", kind=kind, k=k)
    blocks = [pd.get_dummies(labels, dtype=float) for labels in (DATA["a"], DATA["a"] + DATA["b"])]
    design = np.column_stack([np.ones(len(DATA)), *blocks])
    gram = design.T * DATA["w"].to_numpy() @ design
    inverse = np.linalg.inv(gram + np.diag(np.repeat([0, *k.values()], [1, 12, 60])))
    assert_allclose(fit.fittedvalues, design @ inverse @ design.T @ (DATA["w"] * DATA["y"]))
    traces = np.add.reduceat((inverse @ gram).diagonal(), [1, 13])
    assert_allclose(fit.edf, traces)
    assert fit.k.to_dict() == k


@pytest.mark.parametrize("method", MOMENTS)
@pytest.mark.parametrize("frozen", ["a", "a:b"])
def test_freezing_a_constant_at_its_estimate_changes_nothing(method, frozen):
    free = hc.hierarchical("y ~ (1 | a/b)", DATA, weights="w", method=method)
    held = hc.hierarchical("y ~ (1 | a/b)", DATA, weights="w", method=method, k=free.k[[frozen]])
    pd.testing.assert_frame_equal(held.table(), free.table(), rtol=1e-10)
    assert_allclose(held.variances, free.variances)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_frozen_constants_do_not_depend_on_the_base_level(power):
    old = hc.glmc("y ~ area + x + (1 | a/b)", DATA, weights="w", power=power)
    moved = "y ~ C(area, Treatment('town')) + I(x - 9) + (1 | a/b)"
    new = hc.glmc(moved, DATA, weights="w", power=power, k=old.k)
    assert_allclose(new.fittedvalues, old.fittedvalues, rtol=1e-7)


def test_with_every_constant_given_one_row_per_level_is_enough():
    rows = pd.DataFrame({"g": list("ABC"), "y": [3.0, 9.0, 4.0], "w": [1.0, 3.0, 6.0]})
    fit = hc.hierarchical("y ~ (1 | g)", rows, weights="w", k={"g": 2}, mean=5)
    z = rows["w"] / (rows["w"] + 2)
    assert_allclose(fit.fittedvalues, z * rows["y"] + (1 - z) * 5)
    marginal = ((rows["y"] - 5) ** 2 / (1 / rows["w"] + 1 / 2)).mean()
    assert fit.variances["Residual"] == pytest.approx(marginal)


def test_an_infinite_constant_is_a_variance_of_zero():
    fit = hc.hierarchical("y ~ (1 | g)", D, weights="w", k={"g": np.inf})
    assert_allclose(fit.fittedvalues, np.average(D["y"], weights=D["w"]))
    assert fit.k["g"] == np.inf
    assert_identities(fit, multiplies=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": {"g": -1}}, "negative"),
        ({"k": {"g": 0}}, "zero stands for"),
        ({"k": {"g": np.nan}}, "positive number"),
        ({"k": {"Residual": 1}}, "k has no term 'Residual'"),
        ({"k": 3}, "must map terms"),
        ({"k": {"g": 1}, "variances": {"g": 1}}, "Both k and variances"),
        ({"complement": "priors"}, "no column 'priors'"),
        ({"complement": 3.0}, "must name a column"),
        ({"complement": "gap"}, "'gap'.* missing"),
        ({"complement": "low", "kind": "multiplicative"}, r"log\(low\) is undefined"),
        ({"method": "iterative", "tol": 0}, "tol must be"),
    ],
)
def test_bad_keywords_are_named(options, message):
    data = D.assign(gap=[np.nan, *range(8)], low=range(9))
    with pytest.raises(hc.HiercredError, match=message):
        hc.hierarchical("y ~ (1 | g)", data, **options)


def test_the_iterative_estimator_stops_as_it_is_told():
    def fit(**options):
        return hc.hierarchical("y ~ (1 | a/b)", DATA, weights="w", method="iterative", **options)

    exact, rough = fit(), fit(tol=0.1)
    assert rough.iterations < exact.iterations
    assert_allclose(rough.variances, exact.variances, rtol=0.1)
    with pytest.warns(hc.ConvergenceWarning, match="max_iter"):
        assert not fit(max_iter=1).converged


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("mean", [None, "estimate"])
def test_a_complement_is_a_fit_to_the_difference_or_the_ratio(mean, lazily):
    data = DATA.assign(prior=DATA["prior"].round())
    source = pl.DataFrame(data.to_dict("list")).lazy() if lazily else data
    options = {"weights": "w", "complement": "prior", "mean": mean}
    added = hc.hierarchical("y ~ (1 | a/b)", source, **options)
    plain = hc.hierarchical("I(y - prior) ~ (1 | a/b)", data, weights="w", mean=mean or 0)
    assert_allclose(added.predict(data), data["prior"] + plain.fittedvalues)
    assert_allclose(added.variances, plain.variances)

    scaled = hc.hierarchical("y ~ (1 | a/b)", source, kind="multiplicative", **options)
    information = data["w"] * data["prior"]
    plain = hc.hierarchical("I(y / prior) ~ (1 | a/b)", data, weights=information, mean=mean or 1)
    assert_allclose(scaled.predict(data), data["prior"] * plain.fittedvalues)
    assert_allclose(scaled.exhibit()["information"], plain.table()["weight"])
    assert_allclose(scaled.k, plain.k)


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_a_new_group_pays_its_prior_rate_from_a_loaded_fit_too(kind):
    data = DATA.rename(columns={"prior": "last year"})
    hc.hierarchical("y ~ (1 | a)", data, kind=kind, complement="last year").save("fit.json")
    with pytest.warns(hc.HiercredWarning, match="not seen"):
        premium = hc.load("fit.json").predict(pd.DataFrame({"a": ["new"], "last year": [77.0]}))
    assert_allclose(premium, 77)


def test_influence_finds_a_large_claim_and_keeps_the_users_columns():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 123, 900), share="mine")
    data.loc[7, "w"] = 0
    fit = hc.glm("y ~ area", data, weights="w", power=1.5)
    table = fit.influence(data)
    pearson = (data["w"] * fit.resid**2 / fit.fittedvalues**1.5).drop(7)
    assert table.index.tolist() == pearson.sort_values(ascending=False).index.tolist()
    assert table.index[0] == 123
    assert_allclose(table["share"].sort_index(), pearson / pearson.sum())
    assert (table["share (data)"] == "mine").all()


@pytest.mark.parametrize("power", [1.4, 2])
def test_a_mixed_models_lower_tier_is_indicated_given_its_parents(power):
    options = {"weights": "w", "power": power, "balance": False, "approximation": "laplace"}
    fit = hc.glmm("y ~ area + x + (1 | a/b)", DATA, **options)
    mu, levels = fit.predict(DATA, terms=["a"]), [DATA["a"], DATA["b"]]
    actual = (DATA["w"] * DATA["y"] * mu ** (1 - power)).groupby(levels).sum()
    information = (DATA["w"] * mu ** (2 - power)).groupby(levels).sum()
    assert_allclose(fit.exhibit("a:b")["information"], information, rtol=1e-6)
    assert_allclose(fit.exhibit("a:b")["indicated"], actual / information, rtol=1e-6)


def test_a_table_says_when_its_premium_is_at_the_base_level():
    with_covariates = hc.glmc("y ~ t + (1 | a)", DATA, weights="w", power=1.5)
    assert "premium is at the base level" in with_covariates.table().attrs["rule"]
    assert not hc.hierarchical("y ~ (1 | a)", DATA).table().attrs
