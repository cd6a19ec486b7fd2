"""What the plots of effects, curves, experience and place draw, against sums over the rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio, quietly

DATA = portfolio()
Q = 1.959964


def axes():
    return Figure().subplots()


def drawn(plot, *arguments, **keywords):
    plot(*arguments, ax=(ax := axes()), **keywords)
    return ax


def heights(collection):
    return np.asarray(collection.get_offsets()[:, 1])


def ends(collection):
    return np.array([segment[:, 1] for segment in collection.get_segments()])


def names(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def mean_by(values, by):
    return (DATA["w"] * values).groupby(by).sum() / DATA["w"].groupby(by).sum()


def peer(fixed):
    family = sm.families.Tweedie(var_power=1.5)
    return smf.glm(f"y ~ {fixed}", DATA, family=family, var_weights=DATA["w"]).fit()


def test_a_curve_has_its_interval_and_the_observed_relativities():
    fit = hc.glm("y ~ area + t + I(t^2)", DATA, weights="w", power=1.5)
    ax = drawn(hc.plot_relativities, fit, "t")
    t, base = np.arange(1, 9), DATA.groupby("t")["w"].sum().idxmax()
    test = peer("area + t + I(t**2)").t_test(np.c_[np.zeros((8, 3)), t - base, t**2 - base**2])
    assert_allclose(ax.lines[0].get_ydata(), np.exp(test.effect), rtol=1e-5)
    outline = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(outline.agg(["min", "max"]), np.exp(test.conf_int()), rtol=1e-5)
    at_base = fit.predict(DATA.assign(t=base))
    observed = mean_by(DATA["y"], DATA["t"]) / mean_by(at_base, DATA["t"])
    assert_allclose(heights(ax.collections[1]), observed)


def test_a_smooths_interval_covers_the_true_curve():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 20, 4000)})
    data["y"] = rng.poisson(np.exp(np.sin(data["x"] / 3)))
    ax = drawn(hc.plot_relativities, hc.glm("y ~ s(x)", data, power=1), alpha=0.001)
    outline = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    truth = np.exp(np.sin(np.arange(20) / 3) - np.sin(data["x"].mode()[0] / 3))
    assert (outline.min() <= truth + 1e-12).all()
    assert (truth <= outline.max() + 1e-12).all()
    assert (outline.max() / outline.min()).max() < 3


def test_a_factor_has_its_plain_name_and_the_intervals_of_its_contrasts():
    fit = hc.glm("y ~ C(area, Sum) + x", DATA, weights="w", power=1.5)
    ax = drawn(hc.plot_relativities, fit, "area")
    assert ax.get_title("left") == "area"
    test = peer("C(area, Sum) + x").t_test([[0, 1, 0, 0], [0, 0, 1, 0], [0, -1, -1, 0]])
    assert_allclose(ends(ax.collections[0]), np.exp(test.conf_int()), rtol=1e-5)
    assert drawn(hc.plot_relativities, fit, "C(area, Sum)").get_title("left") == "area"


def test_a_version_1_file_shows_the_intervals_that_it_holds():
    fit = hc.load(Path(__file__).parents[2] / "saved" / "v1" / "glmc.json")
    ax = hc.plot_relativities(fit).axes[0]
    levels = len(ax.collections[0].get_segments())
    assert_allclose(ends(ax.collections[0])[1:], np.exp(fit.conf_int()[1:levels]))


def test_shrinkage_allows_for_the_covariates():
    data = DATA.assign(x=DATA["x"] + 9 * DATA["a"].str[1:].astype(int))
    for variances in ({"a": 0}, None):
        with quietly():
            fit = hc.glmc("y ~ x + (1 | a)", data, weights="w", power=1, variances=variances)
        ax = drawn(hc.plot_shrinkage, fit)
        _, indicated, credible = ax.collections
        own = mean_by(data["y"], data["a"]) / mean_by(fit.predict(data, terms=[]), data["a"])
        z = fit.table()["z"]
        assert_allclose(heights(indicated), own, rtol=1e-5)
        assert_allclose(heights(credible), z * own + 1 - z, rtol=1e-5)
        assert_allclose(ax.lines[0].get_ydata(), 1)


def test_shrinkage_in_additive_fits():
    fit = hc.lmm("y ~ x + (1 | a)", DATA, weights="w")
    indicated = heights(drawn(hc.plot_shrinkage, fit).collections[1])
    assert_allclose(indicated, mean_by(DATA["y"] - fit.predict(DATA, terms=[]), DATA["a"]))
    alone = hc.hierarchical("y ~ (1 | a)", DATA, weights="w")
    ax = drawn(hc.plot_shrinkage, alone)
    assert_allclose(heights(ax.collections[1]), mean_by(DATA["y"], DATA["a"]))
    assert_allclose(heights(ax.collections[2]), alone.table()["premium"])
    assert_allclose(ax.lines[0].get_ydata(), alone.mean)


def test_the_levels_that_stand_out_among_thousands_are_named_apart():
    rng = np.random.default_rng(1)
    level = np.repeat(np.arange(3000), 4)
    planted = {7: 6, 1500: 7, 2999: 8, 12: -6, 13: -7}
    truth = pd.Series(level).map(planted).fillna(0) + rng.normal(0, 0.5, 3000)[level]
    data = pd.DataFrame({"g": level, "s": level % 5, "y": rng.normal(truth)})
    with quietly():
        ax = drawn(hc.plot_ranef, hc.hierarchical("y ~ (1 | s/g)", data))
    assert {f"{g % 5} / {g}" for g in planted} <= {text.get_text() for text in ax.texts}
    places = np.array([text.get_position()[1] for text in ax.texts])
    assert np.diff(places).min() > 0.03
    assert 0 <= places.min() < places.max() <= 1


def test_actual_and_expected_by_a_factor():
    fit = hc.glm("y ~ x", DATA, weights="w", power=1)
    ax = drawn(hc.plot_actual_expected, {"fit": fit, "x": "x"}, DATA, "area")
    assert names(ax) == ["city", "rural", "town"]
    for line, values in zip(ax.lines, (DATA["y"], fit.fittedvalues, DATA["x"]), strict=True):
        assert_allclose(line.get_ydata(), mean_by(values, DATA["area"]))
    for interval, (_, rows) in zip(ends(ax.collections[0]), DATA.groupby("area"), strict=True):
        mean = smf.wls("y ~ 1", rows, weights=rows["w"]).fit(cov_type="HC1")
        assert_allclose(interval, mean.conf_int().iloc[0])
    bars = [bar.get_height() for bar in ax.figure.axes[1].patches]
    assert_allclose(bars, DATA.groupby("area")["w"].sum())


def test_actual_and_expected_in_bands_and_among_many_labels():
    data = DATA.assign(t=DATA["t"].mask(DATA.index == 0), cell=DATA["a"] + DATA["b"])
    options = {"response": "y", "weights": "w"}
    ax = drawn(hc.plot_actual_expected, "x", data, "t", bins=[3, 4, 7], **options)
    assert names(ax) == ["< 3", "3", "4 – 6", "≥ 7", "Missing"]
    band = np.searchsorted([3, 4, 7, 99], data["t"], side="right")
    assert_allclose(ax.lines[0].get_ydata(), mean_by(DATA["y"], band))
    assert len(names(drawn(hc.plot_actual_expected, "x", data, "x", **options))) == 15

    ax = drawn(hc.plot_actual_expected, "x", data, "cell", **options)
    heaviest = data.groupby("cell")["w"].sum().nlargest(24).index
    assert names(ax) == [*heaviest, "36 others"]
    means = mean_by(DATA["y"], data["cell"].where(data["cell"].isin(heaviest), "36 others"))
    assert_allclose(ax.lines[0].get_ydata(), means[names(ax)])


def test_a_level_without_claims_still_has_an_interval():
    rows = {"y": [0, 0, 1, 3], "g": list("aabb"), "p": [1] * 4}
    ax = drawn(hc.plot_actual_expected, "p", rows, "g", response="y")
    assert_allclose(ends(ax.collections[0])[0], [0, Q * np.sqrt(2 / (4 - 2) / 2)], rtol=1e-6)


@pytest.fixture(scope="module")
def country():
    """Simulated towns, with makes of car that have nothing to do with place."""
    rng = np.random.default_rng(2)
    towns = pd.DataFrame({"town": range(60), "east": rng.random(60), "north": rng.random(60)})
    data = towns.sample(3000, replace=True, random_state=0).assign(make=rng.integers(0, 9, 3000))
    effects = rng.normal(0, 0.3, 60)[data["town"]] + rng.normal(0, 0.3, 9)[data["make"]]
    data["y"] = rng.poisson(np.exp(np.sin(3 * data["east"]) * data["north"] + effects))
    return towns, data, hc.glmc("y ~ s(east, north) + (1 | town) + (1 | make)", data, power=1)


def mapped(ax):
    (dots,) = ax.collections
    return pd.Series(
        np.asarray(dots.get_array()), np.asarray(dots.get_offsets()[:, 0])
    ).sort_index()


def test_the_map_multiplies_the_surface_and_the_random_terms_of_place(country):
    towns, data, fit = country
    parts = fit.explain(towns.sort_values("east").assign(make=0))
    surface = parts.columns[1]
    for rows in (data, towns):
        ax = drawn(hc.plot_map, fit, rows, "east", "north")
        assert ax.get_title("left") == "s(east, north) × town"
        assert_allclose(mapped(ax), parts[surface] * parts["town"])
    norm = ax.collections[0].norm
    assert_allclose([norm(1), norm(1.1) + norm(1 / 1.1)], [0.5, 1])
    for term, part in (("s(east,north)", surface), ("town", "town")):
        ax = drawn(hc.plot_map, fit, data, "east", "north", terms=[term])
        assert_allclose(mapped(ax), parts[part])


def test_place_is_found_where_every_row_has_its_own_coordinates(country):
    _, data, fit = country
    noise = np.random.default_rng(0).normal(0, 0.01, len(data))
    ax = drawn(hc.plot_map, fit, data.assign(east=data["east"] + noise), "east", "north")
    assert ax.get_title("left") == "s(east, north) × town"


def test_maps_that_cannot_be_drawn(country):
    _, data, fit = country
    with pytest.raises(hc.HiercredError, match="Did you mean 'town'"):
        hc.plot_map(fit, data, "east", "north", terms=["towns"])
    with pytest.raises(hc.HiercredError, match="No term of the fit"):
        hc.plot_map(hc.glmc("y ~ (1 | make)", data, power=1), data, "east", "north")
    with pytest.raises(hc.HiercredError, match="plot_map shows it"):
        hc.plot_relativities(fit, "s(east, north)")
    with pytest.warns(hc.HiercredWarning, match="without coordinates"):
        ax = drawn(
            hc.plot_map,
            fit,
            data.assign(east=data["east"].mask(data["town"] == 3)),
            "east",
            "north",
        )
    assert len(mapped(ax)) == 59


def test_large_weights_have_short_ticks():
    fit = hc.hierarchical("y ~ (1 | a/b)", DATA.assign(w=DATA["w"] * 1e9), weights="w")
    write = hc.plot_shrinkage(fit, ax=axes()).axes[0].xaxis.get_major_formatter()
    assert [write(x) for x in (0.5, 2e4, 2.5e6, 1e10)] == ["0.5", "20,000", "2.5m", "10bn"]


def test_a_random_term_is_sent_to_its_own_plots():
    fit = hc.glmc("y ~ area + (1 | a)", DATA, weights="w", power=1)
    with pytest.raises(hc.HiercredError, match="'a' is a random term. plot_ranef"):
        hc.plot_relativities(fit, "a")


def test_a_factor_shows_its_observed_relativities():
    fit = hc.glm("y ~ area + x", DATA, weights="w", power=2)
    at_base = fit.predict(DATA.assign(area="city"))
    observed = mean_by(DATA["y"], DATA["area"]) / mean_by(at_base, DATA["area"])
    assert_allclose(heights(drawn(hc.plot_relativities, fit, "area").collections[2]), observed)


@pytest.mark.parametrize("slope", [0.02, 0.3])
def test_the_whole_interval_is_in_view_along_a_thin_tail(slope):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.append(rng.exponential(3, 3000), 60)})
    data["y"] = rng.poisson(0.3 * np.exp(-slope * data["x"]))
    with quietly(hc.HiercredWarning):
        fit = hc.glm("y ~ x", data, power=1)
    ax = drawn(hc.plot_relativities, fit)
    (outline,) = ax.collections[0].get_paths()
    assert outline.vertices[:, 0].max() == 60
    assert ax.get_ylim()[0] < outline.vertices[:, 1].min()
    assert ax.get_ylim()[1] > outline.vertices[:, 1].max()


def test_a_level_without_claims_has_an_interval_that_runs_off_the_plot():
    with quietly(hc.HiercredWarning):
        fit = hc.glm("y ~ area", DATA.assign(y=DATA["y"] * (DATA["area"] != "town")), power=1)
    ax = drawn(hc.plot_relativities, fit)
    assert ax.get_ylim()[1] < 2 < ends(ax.collections[0])[2, 1]


def test_a_smooth_of_a_date_is_drawn_along_the_dates():
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * DATA["t"], unit="D"))
    fit = hc.glm("y ~ s(as.numeric(day))", data, weights="w", power=1.5)
    days, curve = drawn(hc.plot_relativities, fit, "day").lines[0].get_data()
    assert (days[0], days[-1]) == (data["day"].min(), data["day"].max())
    assert_allclose(curve, fit.predict({"day": days}) / fit.mean, rtol=1e-6)


def test_among_thousands_of_levels_only_a_sample_has_lines():
    data = portfolio(rows=400, periods=2)
    fit = hc.hierarchical("y ~ (1 | a:b)", data, weights="w")
    lines, points, *_ = drawn(hc.plot_ranef, fit).collections
    assert len(lines.get_segments()) < 100 < len(points.get_offsets()) == 2000

    table = fit.table().set_index("weight")
    wide, narrow, lines, *_, credible = drawn(hc.plot_shrinkage, fit).collections
    weights, premiums = np.asarray(credible.get_offsets()).T
    assert len(set(weights)) == len(lines.get_segments()) == 80
    assert_allclose(premiums, table.loc[weights, "premium"])
    for area, column in ((wide, "observed"), (narrow, "premium")):
        (outline,) = area.get_paths()
        points = table[column].loc[lambda t: (t.index > 2) & (t.index < 5)].reset_index()
        assert outline.contains_points(points).mean() == pytest.approx(0.9, abs=0.03)


def test_a_factor_with_one_dominant_level_is_no_place(country):
    _, data, _ = country
    data = data.assign(use=np.where(np.arange(len(data)) % 23, "private", "work"))
    fit = hc.glm("y ~ s(east, north) + shrink(use)", data, power=1)
    assert drawn(hc.plot_map, fit, data, "east", "north").get_title("left") == "s(east, north)"


def test_the_map_of_a_tariff_shows_its_zones(country):
    towns, data, fit = country
    zoned = hc.Tariff.from_fits(fit, data).group("town", 4, data=data)
    expected = zoned.explain(towns.sort_values("east").assign(make=0))["town"]
    for rows, terms in ((data, None), (towns, None), (data, ["town"])):
        ax = drawn(hc.plot_map, zoned, rows, "east", "north", terms=terms)
        assert ax.get_title("left") == "town"
        assert_allclose(mapped(ax), expected)
    with pytest.raises(hc.HiercredError, match="Did you mean 'town'"):
        hc.plot_map(zoned, data, "east", "north", terms=["towns"])
    with pytest.raises(hc.HiercredError, match="No table of the tariff"):
        hc.plot_map(hc.Tariff(1, {"make": {0: 1.1, None: 1}}), data, "east", "north")
