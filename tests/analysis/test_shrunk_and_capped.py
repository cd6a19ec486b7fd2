"""Shrunk tables, caps and searches in the analysis, the plots and an update."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.base.uneven import complements_for_testing
from tests.examples import quietly

POWER = {"weights": "w", "power": 1.5}


def simulated(seed, rows=3000):
    """Loss costs, whose slope in x is steeper for one kind. The colour has no effect."""
    rng = np.random.default_rng(seed)
    x, kind, g = rng.integers(0, 24, rows), rng.integers(0, 3, rows), rng.integers(0, 20, rows)
    w = rng.uniform(0.5, 3, rows)
    mean = np.exp(0.03 * x * (1 + (kind == 1)) + 0.3 * kind + 0.4 * np.sin(g) + 0.5 * (x == 7))
    claims = rng.poisson(w * np.sqrt(mean) / 2)
    y = rng.gamma(claims + 1e-9, 2 * np.sqrt(mean)) * (claims > 0) / w
    labels = {"kind": np.array(list("abc"))[kind], "colour": rng.choice(list("ABCDEFGH"), rows)}
    return pd.DataFrame({"y": y, "w": w, "x": x, "g": g, **labels})


DATA, LATER = simulated(0), simulated(1, 1000)
FORMULA = "y ~ s(x) + shrink(factor(x)) + shrink(kind) + shrink(x, kind, k=8) + (1 | g)"
CAP = 25.0


def capped(data):
    return data.assign(y=np.minimum(data["y"], CAP / data["w"]))


@pytest.fixture(scope="module")
def fit():
    return hc.glmc(FORMULA, DATA, cap=CAP, balance=False, **POWER)


@pytest.fixture(scope="module")
def by_hand():
    return hc.glmc(FORMULA, capped(DATA), balance=False, **POWER)


def test_an_update_caps_the_new_rows_and_keeps_the_load(fit, by_hand):
    expected, both = by_hand.update(capped(LATER), decay=0.8), pd.concat([DATA, LATER])
    weights = np.append(0.8 * DATA["w"], LATER["w"])
    for source in (LATER, pl.from_pandas(LATER).lazy()):
        fit.update(source, decay=0.8).save("fit.json")
        new = hc.load("fit.json")
        assert (new.cap, new.cap_load) == (CAP, fit.cap_load) != (CAP, 1)
        assert_allclose(new.predict(DATA), fit.cap_load * expected.predict(DATA), rtol=1e-6)
        assert_allclose(new.table()["effect_se"], expected.table()["effect_se"], rtol=1e-6)
        assert_allclose(new.exhibit()["actual"], (weights * both["y"]).groupby(both["g"]).sum())
        by_kind = pd.Series(weights).groupby(both["kind"].to_numpy()).sum()
        assert_allclose(new.rating_tables()["shrink(kind)"]["weight"], by_kind)
    above = (LATER["w"] * LATER["y"] > CAP).sum()
    assert f"the cap held {above} rows" in " ".join(str(new.summary()).split())


def test_an_update_warns_of_what_a_table_or_a_curve_has_not_seen(fit):
    with pytest.warns(hc.HiercredWarning, match=r"shrink\(kind\).*'d'.*keep the relativity 1"):
        fit.update(LATER.replace({"kind": {"b": "d"}}))
    with pytest.warns(hc.HiercredWarning, match="far outside"):
        fit.update(LATER.assign(x=LATER["x"].mask(LATER.index == 0, 1985)))


def test_estimates_go_by_the_capped_losses_and_scores_by_the_uncapped(fit, by_hand):
    assert_allclose(fit.exhibit()["indicated"], by_hand.exhibit()["indicated"], rtol=1e-6)
    assert "from the capped losses" in fit.exhibit().attrs["rule"]
    ours, theirs = fit.influence(DATA).sort_index(), by_hand.influence(capped(DATA)).sort_index()
    assert_allclose(ours[["capped", "pearson"]], theirs[["observed", "pearson"]], rtol=1e-5)
    assert_allclose(ours["observed"], DATA["y"])
    pd.testing.assert_frame_equal(hc.drop1(fit, DATA), hc.drop1(by_hand, capped(DATA)), rtol=1e-3)

    assert hc.balance_property(fit, LATER).observed == pytest.approx(LATER["w"] @ LATER["y"])
    comparison = hc.compare({"fit": fit, "same": fit.predict(LATER)}, LATER)
    assert_allclose(*comparison.scores.to_numpy(), atol=1e-12)
    assert "shrink(kind)[" not in str(comparison)


def test_drop1_of_a_table_is_the_dense_score_test():
    fit = hc.glm("y ~ x + C(g) + kind + shrink(colour)", DATA, balance=False, **POWER)
    y, w = DATA["y"].to_numpy(), DATA["w"].to_numpy()
    full = fit.fittedvalues.to_numpy()
    mu = full / fit.explain(DATA)["shrink(colour)"].to_numpy()
    fixed = pd.get_dummies(DATA[["x", "g", "kind"]], columns=["g", "kind"]).to_numpy(float)[:, :-1]
    table, working = pd.get_dummies(DATA["colour"]).to_numpy(float), w * np.sqrt(mu)
    root = np.sqrt(working)[:, None]
    left = table * root - fixed * root @ np.linalg.lstsq(fixed * root, table * root, rcond=None)[0]
    information, directions = (part[..., 1:] for part in np.linalg.eigh(left.T @ left))
    edf = fixed.shape[1] + fit.edf.sum()
    dispersion = w @ ((y - full) ** 2 / full**1.5) / (len(y) - edf)
    squares = ((y / mu - 1) * root[:, 0] @ left @ directions) ** 2 / (information * dispersion)
    z = 1 - complements_for_testing(information)
    statistic = hc.drop1(fit, DATA).loc["shrink(colour)", "statistic"]
    assert statistic == pytest.approx(z @ (squares - 1) / np.sqrt(2 * z @ z), rel=1e-4)


def test_drop1_finds_real_tables_and_has_uniform_pvalues_for_the_others(fit):
    assert (hc.drop1(fit, DATA).loc[["shrink(kind)", "g"], "pvalue"] < 1e-4).all()
    formula = "y ~ kind * x + I(x == 7) + C(g) + shrink(colour) + shrink(kind, colour)"
    books = [simulated(seed, 800) for seed in range(40)]
    pvalues = pd.DataFrame(hc.drop1(hc.glm(formula, d, **POWER), d)["pvalue"] for d in books)
    for term in ("shrink(colour)", "shrink(kind, colour)"):
        assert scipy.stats.kstest(pvalues[term], "uniform").pvalue > 0.01


def test_a_table_of_a_pair_leaves_a_random_term_its_own_effect():
    with quietly(hc.HiercredWarning):
        fit = hc.glmc("y ~ x + kind + shrink(factor(g), kind) + (1 | g)", DATA, **POWER)
    assert hc.drop1(fit, DATA).loc["g", "pvalue"] < 0.01


def drawn(fit, term):
    hc.plot_relativities(fit, term, ax=(ax := Figure().subplots()))
    return ax


def test_a_table_of_one_side_shows_its_relativities(fit):
    parts = fit.explain(DATA)["shrink(kind)"].groupby(DATA["kind"]).first()
    _, points, observed = drawn(fit, "kind").collections
    assert_allclose(points.get_offsets()[:, 1], parts)
    sums = DATA.assign(a=DATA["w"] * DATA["y"], e=DATA["w"] * fit.fittedvalues).groupby("kind")
    assert_allclose(observed.get_offsets()[:, 1], parts * sums["a"].sum() / sums["e"].sum())


def test_a_curve_and_the_table_of_its_values_are_one_line(fit):
    assert [ax.get_title("left") for ax in hc.plot_relativities(fit).axes[:3]] == [
        "x",
        "kind",
        "x × kind",
    ]
    parts = fit.explain(DATA).groupby(DATA["x"]).first()
    total = parts["s(x)"] * parts["shrink(factor(x))"]
    heaviest = DATA.groupby("x")["w"].sum().idxmax()
    assert_allclose(drawn(fit, "x").lines[0].get_ydata(), total / total[heaviest])
    alone = drawn(fit, "shrink(factor(x))").collections[1]
    assert_allclose(alone.get_offsets()[:, 1], parts["shrink(factor(x))"])


def test_a_pair_gets_a_line_per_level_or_a_heat_map(fit):
    term = "shrink(x, kind, k=8)"
    cells = fit.explain(DATA)[term].groupby([DATA["kind"], DATA["x"]]).first()
    ax = drawn(fit, "shrink(x,kind,k=8)")
    for line, kind in zip(ax.lines, "abc", strict=False):
        assert_allclose(line.get_ydata(), cells[kind].unique())
    assert sum(bar.get_height() for bar in ax.figure.axes[1].patches) == pytest.approx(
        DATA["w"].sum()
    )

    with quietly(hc.HiercredWarning):
        wide = hc.glm("y ~ shrink(factor(g), colour)", DATA, **POWER)
    ax, sides = drawn(wide, None), [DATA["colour"], DATA["g"]]
    cells = wide.explain(DATA).iloc[:, 1].groupby(sides).first().unstack()
    assert_allclose(ax.images[0].get_array(), cells)
    exposure, areas = DATA["w"].groupby(sides).sum(), ax.collections[0].get_sizes()
    assert_allclose(areas / areas.sum(), exposure / exposure.sum())


def test_the_map_finds_a_table_of_places():
    data = DATA.assign(east=DATA["g"] % 5, north=DATA["g"] // 5, town=DATA["g"].map("t{}".format))
    fit = hc.glm("y ~ shrink(town) + shrink(kind)", data, **POWER)
    ax = hc.plot_map(fit, data, "east", "north").axes[0]
    assert ax.get_title("left") == "shrink(town)"
    towns = fit.explain(data)["shrink(town)"].unique()
    assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(towns))


def test_a_search_is_validated_as_a_search_and_fits_in_scikit_learn():
    formula, data = "y ~ x + kind", DATA.assign(half=DATA.index % 2)
    found = hc.search(formula, data, **POWER)
    expected = hc.search(formula, data[data["half"] == 0], **POWER).predict(data[data["half"] == 1])
    premiums = hc.cross_validate({"search": found}, data, folds="half").premiums
    assert_allclose(premiums.loc[expected.index, "search"], expected)
    regressor = hc.sklearn.CredibilityRegressor("~ x + kind", "search", **POWER)
    assert_allclose(regressor.fit(data, data["y"]).predict(data), found.fittedvalues)
