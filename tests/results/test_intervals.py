"""Intervals for premiums and tables, against statsmodels, dense formulas and a known truth."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.errors import held_back
from hiercred.results.tables import rating
from tests.examples import MODELS, PLAIN_GLM, for_models, portfolio

Z95 = 1.959963984540054
DATA = portfolio()


def errors(ends, log=False):
    lower, upper = (np.log(ends[end]) if log else ends[end] for end in ("lower", "upper"))
    return (upper - lower).to_numpy() / (2 * Z95)


def test_a_glm_has_the_intervals_of_statsmodels():
    formula = "y ~ area * x + b"
    fit = hc.glm(formula, DATA, weights="w", power=1.5, balance=False, tol=1e-11)
    family = sm.families.Tweedie(var_power=1.5)
    peer = smf.glm(formula, DATA, family=family, var_weights=DATA["w"]).fit(tol=1e-13)
    expected = peer.get_prediction(DATA).summary_frame(alpha=0.1)
    assert_allclose(fit.predict_interval(DATA, 0.1), expected.drop(columns="mean_se"), 1e-6)
    tables, ends = fit.rating_tables(alpha=0.1), peer.conf_int(0.1)
    assert_allclose(tables["x"][["lower", "upper"]], np.exp(ends.loc[["x"]]), 1e-6)
    assert_allclose(
        tables["b"][["lower", "upper"]][1:], np.exp(ends.filter(like="b[", axis=0)), 1e-6
    )
    assert_allclose(tables["base"][["lower", "upper"]], np.exp(ends.loc[["Intercept"]]), 1e-6)


def dense_errors(fit, data, x, z_and_covariances):
    """Henderson's prediction errors, for these rows. Those of weight 0 are only priced."""
    z = np.hstack([block for block, _ in z_and_covariances])
    prior = np.zeros((x.shape[1] + z.shape[1],) * 2)
    start = x.shape[1]
    for block, covariance in z_and_covariances:
        own = slice(start, start := start + block.shape[1])
        prior[own, own] = np.kron(
            np.eye(block.shape[1] // len(covariance)), np.linalg.inv(covariance)
        )
    both = np.hstack([x, z])
    information = both.T * data["w"].to_numpy() @ both / fit.variances["Residual"] + prior
    return np.sqrt(np.einsum("ij,ji->i", both, np.linalg.solve(information, both.T)))


def dummies(data, *names):
    return pd.get_dummies(data[list(names)].astype(str).agg(":".join, axis=1)).to_numpy(float)


@pytest.mark.parametrize(
    ("function", "fixed", "terms", "rtol"),
    [
        (hc.hierarchical, "1", ["a", "a:b"], 1e-9),
        (hc.lmm, "1", ["a", "a:b"], 1e-9),
        (hc.lmm, "x", ["a", "a:b"], 0.06),
        (hc.lmm, "x", ["a", "b"], 0.25),
        (hc.lmm, "x", ["a", "b", "a:b"], 0.12),
    ],
)
def test_additive_errors_are_hendersons_for_seen_and_unseen_levels(function, fixed, terms, rtol):
    is_new = (DATA["a"] == "a00") | ((DATA["a"] == "a01") & (DATA["b"] == "b0"))
    data = DATA.assign(w=DATA["w"].mask(is_new, 0))
    formula = " + ".join([f"y ~ {fixed}", *(f"(1 | {term})" for term in terms)])
    fit = function(formula, data[~is_new], weights="w")
    x = np.column_stack([np.ones(len(data)), data["x"]])[:, : len(fit.params)]
    blocks = [(dummies(data, *t.split(":")), [[fit.variances[t]]]) for t in terms]
    with pytest.warns(hc.HiercredWarning, match="has not seen"):
        ends = fit.predict_interval(data)
    assert_allclose(errors(ends), dense_errors(fit, data, x, blocks), rtol)


@pytest.mark.parametrize("function", [hc.regression, hc.lmm])
def test_slopes_far_from_their_origin_have_hendersons_errors(function):
    data = DATA.assign(t=DATA["t"] + 2000.0, w=DATA["w"].mask(DATA["a"] == "a00", 0))
    fit = function("y ~ t + (1 + t | a)", data[data["w"] > 0], weights="w")
    x = np.column_stack([np.ones(len(data)), data["t"] - 2000])
    move = np.array([[1, 2000], [0, 1]])
    z = (dummies(data, "a")[:, :, None] * x[:, None, :]).reshape(len(data), -1)
    between = move @ fit.covariances["a"].to_numpy() @ move.T
    with held_back():
        ends = fit.predict_interval(data)
    assert_allclose(errors(ends), dense_errors(fit, data, x, [(z, between)]), 1e-4)


@for_models(among=[*MODELS, PLAIN_GLM])
def test_every_model_has_intervals_that_survive_saving(model, tmp_path):
    with held_back():
        fit = model.fit(DATA)
    ends = fit.predict_interval(DATA[::-1])
    assert ends["premium"].equals(fit.predict(DATA[::-1]))
    assert (ends["lower"] < ends["premium"]).all() and (ends["premium"] < ends["upper"]).all()
    assert (errors(fit.predict_interval(DATA[::-1], alpha=0.5)) < errors(ends)).all()
    assert fit.predict_interval(DATA[:0]).shape == (0, 3)
    plain = fit.rating_tables()
    for name, table in fit.rating_tables(alpha=0.05).items():
        value = table.iloc[:, table.columns.get_loc("lower") - 1]
        assert value.between(table["lower"] - 1e-12, table["upper"] + 1e-12).all()
        assert table[plain[name].columns].equals(plain[name]) and "95%" in table.attrs["rule"]
        assert "lower" not in plain[name]
    fit.save(tmp_path / "fit.json")
    assert_allclose(hc.load(tmp_path / "fit.json").predict_interval(DATA[::-1]), ends, 1e-12)


def test_each_fixed_table_is_its_columns_times_the_coefficients():
    terms = "area * b + bs(t, df=4) + s(x) + s(x, w) + shrink(a) + shrink(t, area, k=3)"
    with held_back():
        predictor = hc.glm(f"y ~ {terms} + offset(log(w))", DATA, power=1.5)._record.predictor
    design = predictor.design
    for term in design.terms():
        if term != "Intercept":
            listed = rating.fixed_table(predictor, term)
            linear = listed.columns() @ design.padded(predictor.coefficients)[design.span(term)]
            assert_allclose(np.exp(linear), listed.table["relativity"], 1e-9)


@pytest.mark.parametrize(
    ("function", "term", "name"), [(hc.glm, "shrink(g)", "shrink(g)"), (hc.glmc, "(1 | g)", "g")]
)
def test_a_term_that_is_shrunk_to_nothing_is_not_certain(function, term, name):
    widths = []
    for rows in (100, 10_000):  # per level, and every level has the same experience
        data = pd.DataFrame({"g": np.repeat(list("ABCDEF"), rows), "y": [0, 2] * 3 * rows})
        with held_back():
            table = function(f"y ~ {term}", data, power=1).rating_tables(alpha=0.05)[name]
        assert_allclose(table["relativity"], 1, 1e-6)
        assert "does not prove" in table.attrs["rule"]
        widths.append(errors(table, log=True) * np.sqrt(rows))  # over a level's own error
    assert np.min(widths) > 0.5 and np.max(widths) < 1


def test_a_cap_does_not_hide_the_error_of_the_large_claims():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.lognormal(0, 1, 20_000) * (rng.random(20_000) < 0.2)})
    capped = hc.glm("y ~ 1", data, power=1.5, cap=3)
    for ends in (capped.predict_interval(data[:1]), capped.rating_tables(alpha=0.05)["base"]):
        assert errors(ends) == pytest.approx(data["y"].sem(), rel=0.25)


def test_the_intervals_of_a_glmc_cover_the_truth():
    covered = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        g, x, w = rng.zipf(1.3, 3000) % 60, rng.integers(0, 5, 3000), rng.uniform(0.5, 2, 3000)
        truth = np.exp(0.1 * x + rng.normal(0, 0.3, 60)[g])
        data = pd.DataFrame({"g": g, "x": x, "w": w, "y": rng.poisson(w * truth) / w})
        with held_back():
            ends = hc.glmc("y ~ x + (1 | g)", data, weights="w", power=1).predict_interval(data)
        covered.append(pd.Series(truth).between(ends["lower"], ends["upper"]).groupby(g).mean())
    assert 0.92 < pd.concat(covered).mean() < 0.975


def test_the_workbook_has_the_intervals_even_of_a_level_without_claims(tmp_path):
    data = DATA.assign(y=DATA["y"].mask(DATA["area"] == "town", 0))
    with held_back():
        fit = hc.glmc("y ~ area + (1 | a)", data, weights="w", power=1.5)
    fit.to_excel(tmp_path / "fit.xlsx", alpha=0.1)
    book, tables = openpyxl.load_workbook(tmp_path / "fit.xlsx"), fit.rating_tables(alpha=0.1)
    for name in ("area", "a"):
        headings, *lines = book[name].values
        written = pd.DataFrame(lines, columns=headings)[["lower", "upper"]]
        written = written.mask(written == "no limit", np.inf).astype(float)
        assert_allclose(written, tables[name][["lower", "upper"]], 1e-12, 1e-300)


@pytest.mark.parametrize("alpha", [0, 95, "5%"])
def test_alpha_is_checked(alpha):
    fit = PLAIN_GLM.fit(DATA)
    for call in (fit.rating_tables, lambda alpha: fit.predict_interval(DATA, alpha)):
        with pytest.raises(hc.HiercredError, match="alpha must lie"):
            call(alpha)


@pytest.mark.parametrize("term", ["s(x)", "shrink(x)"])
def test_a_blank_that_is_shrunk_to_nothing_is_not_certain(term):
    data = pd.DataFrame({"x": np.repeat([*range(9), np.nan], 100), "y": [0, 2] * 500})
    fit = hc.glm(f"y ~ {term}", data, power=1, missing="level")
    assert 0.06 < errors(fit.rating_tables(alpha=0.05)[term], log=True)[-1] < 0.1


def test_a_level_that_a_shrunk_table_has_not_seen_is_as_uncertain_as_the_levels_differ():
    rng = np.random.default_rng(0)
    effects, level = rng.normal(0, 0.3, 40), np.repeat(np.arange(40), 100)
    data = pd.DataFrame(
        {"g": [f"g{k}" for k in level], "y": rng.poisson(5 * np.exp(effects[level]))}
    )
    fit = hc.glm("y ~ shrink(g)", data, power=1)
    with pytest.warns(hc.HiercredWarning, match="has not seen"):
        ends = fit.predict_interval(pd.DataFrame({"g": ["new"]}))
    assert errors(ends, log=True) == pytest.approx(effects.std(), rel=0.15)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_correlated_rows_are_worth_what_hendersons_equations_say(structure):
    rng, levels, years = np.random.default_rng(0), 60, np.arange(6)
    lags = abs(years[:, None] - years)
    lags = lags if structure == "ar1" else np.sign(lags)
    weights = rng.choice([0.2, 1.0, 5.0], levels)
    noise = rng.multivariate_normal(np.zeros(6), 0.5**lags, levels) / np.sqrt(weights)[:, None]
    data = pd.DataFrame({"g": np.repeat(np.arange(levels), 6), "t": np.tile(years, levels)})
    data = data.assign(w=weights[data["g"]], y=(rng.normal(size=(levels, 1)) + noise).ravel())
    period = "t" if structure == "ar1" else None
    fit = hc.lmm("y ~ t + (1 | g)", data, weights="w", errors=structure, period=period)
    assert fit.correlation > 0.2
    precision = np.kron(np.diag(weights), np.linalg.inv(fit.correlation**lags))
    both = np.column_stack([np.ones(len(data)), data["t"], dummies(data, "g")])
    prior = np.diag(np.append([0, 0], np.full(levels, 1 / fit.variances["g"])))
    information = both.T @ precision @ both / fit.variances["Residual"] + prior
    expected = np.sqrt(np.einsum("ij,ji->i", both, np.linalg.solve(information, both.T)))
    assert_allclose(errors(fit.predict_interval(data)), expected, 1e-6)


def test_a_variance_that_is_given_is_not_widened():
    variances = {"a": 1e-6, "Residual": 4.0}
    fit = hc.hierarchical("y ~ 1 + (1 | a)", DATA, weights="w", variances=variances)
    expected = dense_errors(fit, DATA, np.ones((len(DATA), 1)), [(dummies(DATA, "a"), [[1e-6]])])
    assert_allclose(errors(fit.predict_interval(DATA)), expected, 1e-6)


def test_multiplicative_intervals_scale_with_the_unit_of_money():
    options = {"weights": "w", "kind": "multiplicative"}
    one, other = (
        hc.hierarchical("y ~ 1 + (1 | a)", DATA.assign(y=unit * DATA["y"]), **options)
        for unit in (1e-3, 1e3)
    )
    rows = pd.DataFrame({"a": ["a00", "new"]})
    with held_back():
        assert_allclose(other.predict_interval(rows), 1e6 * one.predict_interval(rows), 1e-6)
