"""Plots of tariffs, of blanks and special values, and of what would mislead without a word."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.analysis.plots.test_plotted_values import drawn, ends, heights, names
from tests.examples import portfolio, quietly

DATA = portfolio()
COUNTS = {"weights": "w", "power": 1, "missing": "level"}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_legend_says_what_the_grey_points_are():
    fit = hc.glm("y ~ area", DATA, power=1)
    assert "Fitted × actual / expected" in legend(drawn(hc.plot_relativities, fit))
    additive = hc.lmm("y ~ area + (1 | a)", DATA)
    assert "Fitted + actual − expected" in legend(drawn(hc.plot_relativities, additive))


def test_a_term_that_is_shrunk_to_nothing_says_so_and_keeps_an_interval():
    data = pd.concat([DATA.assign(g=g) for g in "pqr"])  # the levels are exactly alike
    with quietly():
        fit = hc.glm("y ~ shrink(g) + shrink(area)", data, weights="w", power=1.5)
        mixed = hc.glmc("y ~ (1 | g)", data, weights="w", power=1.5)
    limits = fit.rating_tables(alpha=0.05)["shrink(g)"][["lower", "upper"]]
    assert (limits["upper"] > 1.01).all()
    tariff = hc.Tariff.from_fits(fit, data)
    for ax in (
        drawn(hc.plot_relativities, fit, "g"),
        drawn(hc.plot_relativities, tariff, "g", fits=fit),
    ):
        assert "shrunk to nothing" in ax.get_title("right")
        assert_allclose([s[:, 1] for s in ax.collections[0].get_segments()[:3]], limits, rtol=1e-6)
    assert not drawn(hc.plot_relativities, fit, "area").get_title("right")
    ax = drawn(hc.plot_ranef, mixed)
    assert "shrunk to nothing" in ax.get_title("right")
    limits = mixed.rating_tables(alpha=0.05)["g"][["lower", "upper"]]
    assert_allclose([segment[:, 0] for segment in ax.collections[0].get_segments()], limits)


@pytest.mark.parametrize(
    ("term", "scale"),
    [
        ("s(log(v))", "log"),
        ("np.log10(v)", "log"),
        ("poly(log(v), 2)", "log"),
        ("s(log1p(v0))", "symlog"),
        ("s(v)", "linear"),
    ],
)
def test_a_logarithm_gets_a_log_axis(term, scale):
    data = DATA.assign(v=np.exp(DATA["x"]), v0=np.exp(DATA["x"]) * (DATA["t"] > 1))
    fit = hc.glm(f"y ~ {term}", data, weights="w", power=1.5)
    ax = drawn(hc.plot_relativities, fit)
    assert ax.get_xscale() == scale
    x, curve = ax.lines[0].get_data()
    ratio = curve / fit.predict({"v": x, "v0": x})
    assert_allclose(ratio, ratio[0])


def test_a_tariff_has_the_intervals_of_its_parts_against_its_base():
    parts = {
        "one": hc.glm("y ~ area + x", DATA, weights="w", power=1),
        "two": hc.glm("x ~ C(area, Sum)", DATA, weights="w", power=2),
    }
    with quietly(hc.HiercredWarning):
        tariff = hc.Tariff.from_fits(parts, DATA, base={"area": "town"})
    variance = 0
    for formula, power in (("y ~ {} + x", 1), ("x ~ {}", 2)):
        on_town = formula.format("C(area, Treatment('town'))")
        variance += hc.glm(on_town, DATA, weights="w", power=power).bse.to_numpy()[1:3] ** 2
    relativity = tariff.tables["area"]["relativity"].to_numpy()
    expected = relativity[:, None] * np.exp(
        np.outer(np.sqrt([*variance, 0]), [-1.959964, 1.959964])
    )
    ax = drawn(hc.plot_relativities, tariff, "area", fits=parts)
    assert_allclose(heights(ax.collections[1]), relativity)
    assert_allclose(ends(ax.collections[0]), expected, rtol=1e-5)

    selected = tariff.select("area", values={"city": 0.9})
    ax = drawn(hc.plot_relativities, selected, "area", fits=parts)
    assert [len(segment) for segment in ax.collections[0].get_segments()] == [0, 2, 2]
    assert legend(ax) == ["Relativity", "95% interval", "Selected"]
    assert legend(drawn(hc.plot_relativities, tariff, "area")) == ["Relativity"]
    with pytest.raises(hc.HiercredError, match="fits must be those"):
        hc.plot_relativities(tariff, fits=parts["one"])


def test_a_tariffs_random_terms_and_many_bands():
    fit = hc.glmc("y ~ x + (1 | a/b)", DATA, weights="w", power=1.5)
    tariff = hc.Tariff.from_fits(fit, DATA)
    ax = drawn(hc.plot_relativities, tariff, "a", fits=fit)
    limits = fit.rating_tables(alpha=0.05)["a"][["lower", "upper"]]
    assert_allclose([s[:, 1] for s in ax.collections[0].get_segments()[:-1]], limits)
    assert names(ax)[-1] == "Default"
    ax, table = drawn(hc.plot_relativities, tariff, "x", fits=fit), tariff.tables["x"]
    edges, steps = ax.lines[0].get_data()
    assert_allclose(edges[1:-1], table["from"][1:])
    assert_allclose(steps[:-1], table["relativity"])
    assert sum(bar.get_height() for bar in ax.figure.axes[1].patches) == pytest.approx(
        DATA["w"].sum()
    )
    grouped = tariff.group("a", 3, data=DATA)
    assert legend(drawn(hc.plot_relativities, grouped, "a", fits=fit)) == ["Relativity"]


def test_a_tariff_that_was_brought_in():
    grid = pd.DataFrame({"g": list("aabb"), "from": [None, 3] * 2, "to": [3, None] * 2})
    many = {f"m{k}": 1 + k / 100 for k in range(40)}
    tariff = hc.Tariff(1, {"g:x": grid.assign(relativity=[1, 2, 3, 4]), "make": many})
    pair, make = hc.plot_relativities(tariff).axes
    assert [line.get_ydata().tolist() for line in pair.lines[:2]] == [[1, 2], pytest.approx([3, 4])]
    assert make.get_title("right") == "the 25 first of 40 lines"
    with pytest.raises(hc.HiercredError, match="Did you mean 'make'"):
        hc.plot_relativities(tariff, "mkae")
    with pytest.raises(hc.HiercredError, match="only a base rate"):
        hc.plot_relativities(hc.Tariff(1, {}))


def raw_book(rows=4000):
    """Simulated counts, with blanks in every column and the code -1 in x."""
    rng = np.random.default_rng(0)
    x = rng.choice([np.nan, -1, *range(18, 70)], rows, p=[0.12, 0.1, *[0.015] * 52])
    area = rng.choice(np.array(["city", "town", None], object), rows)
    mean = np.select([np.isnan(x), x == -1], [2.5, 0.4], np.exp((x - 45) / 60))
    g = pd.Series(rng.integers(0, 8, rows)).mask(rng.random(rows) < 0.1)
    mean *= np.where(pd.isna(area), 1.5, 1) * np.exp(g.fillna(9) / 10)
    return pd.DataFrame({"x": x, "area": area, "g": g, "w": 1.0, "y": rng.poisson(mean)})


RAW = raw_book()


@pytest.mark.parametrize(
    ("term", "apart"),
    [
        ("s(x, special=c(-1))", ["-1", "Missing"]),
        ("s(x, special=c(-1)) + shrink(factor(x))", ["-1", "Missing"]),
        ("s(log(x), special=c(-1)) + shrink(x, special=c(-1, 18))", ["-1", "18", "Missing"]),
        ("x + I(x^2)", ["Missing"]),
    ],
)
def test_special_values_and_the_blank_stand_beside_a_curve(term, apart):
    with quietly(hc.HiercredWarning):
        fit = hc.glm(f"y ~ {term}", RAW, **COUNTS)
    ax, values = drawn(hc.plot_relativities, fit, "x"), [*map(float, apart[:-1]), np.nan]
    assert names(ax)[-len(apart) :] == apart
    x, curve = ax.lines[0].get_data()
    assert not set(x) & set(values)
    ratios = np.append(curve, heights(ax.collections[2])) / fit.predict({"x": [*x, *values]})
    assert_allclose(ratios, ratios[0])
    bars = [bar.get_height() for bar in ax.figure.axes[1].patches]
    assert (sum(bars), bars[-1]) == (len(RAW), RAW["x"].isna().sum())


def test_every_table_and_plot_has_the_blank_level_and_the_special_values():
    formula = "y ~ s(x, special=c(-1)) + area + shrink(x, area, special=c(-1)) + (1 | g)"
    with quietly(hc.HiercredWarning):
        fit = hc.glmc(formula, RAW, **COUNTS)
        other = hc.glmc("y ~ shrink(x, special=c(-1)) + shrink(area) + (1 | g)", RAW, **COUNTS)
    tariff, comparison = hc.Tariff.from_fits(fit, RAW), hc.compare({"one": fit, "two": other})
    for ax in (
        drawn(hc.plot_relativities, fit, "shrink(x, area, special=c(-1))"),
        drawn(hc.plot_relativities, other, "x"),
        drawn(hc.plot_relativities, tariff, "x", fits=fit),
        drawn(hc.plot_relativities, tariff, "x:area", fits=fit),
        drawn(hc.plot_actual_expected, fit, RAW, "x"),
        drawn(hc.plot_actual_expected, hc.Premium(tariff), RAW, "x"),
        drawn(comparison.plot, "x"),
    ):
        assert names(ax)[-2:] == ["-1", "Missing"]
    assert names(drawn(hc.plot_relativities, fit, "area"))[-1] == "Missing"
    assert names(drawn(hc.impact(fit, other, RAW, by="area").plot))[-1] == "Missing"
    for ax in (
        drawn(hc.plot_ranef, fit),
        drawn(comparison.plot, "g"),
        drawn(comparison.plot, "area"),
    ):
        assert "Missing" in [label.get_text() for label in ax.get_yticklabels()]
    assert "Missing" in [text.get_text() for text in drawn(hc.plot_shrinkage, fit).texts]
    ax = drawn(hc.plot_relativities, tariff, "g", fits=fit)
    segment = ax.collections[0].get_segments()[names(ax).index("Missing")]
    assert_allclose(segment[:, 1], fit.rating_tables(alpha=0.05)["g"].iloc[-1][["lower", "upper"]])

    for data in (RAW, pl.from_pandas(RAW).lazy()):
        table = hc.balance_property(fit, data, by=["x", "area"], bins=[40]).table
        totals = table["observed"].groupby(level="x", observed=True, sort=False).sum()
        assert list(totals.index[2:]) == [-1, hc.MISSING]
        assert_allclose(
            totals.iloc[2:], [RAW["y"][RAW["x"] == -1].sum(), RAW["y"][RAW["x"].isna()].sum()]
        )
        assert table.index[-1] == (hc.MISSING, hc.MISSING)


def test_the_map_prices_blank_labels():
    data = RAW.assign(east=RAW.index, north=RAW.index % 7)
    fit = hc.glmc("y ~ shrink(area) + (1 | g)", data, **COUNTS)
    dots = drawn(hc.plot_map, fit, data, "east", "north", terms=["g", "shrink(area)"]).collections[
        0
    ]
    rows = dots.get_offsets()[:, 0].astype(int)
    assert_allclose(dots.get_array(), fit.fittedvalues.to_numpy()[rows] / fit.mean)


def test_a_comparison_of_searches_shows_their_relativities():
    fits = {
        "both": hc.search("y ~ x + area", DATA, weights="w", power=1.5),
        "area": hc.search("y ~ area", DATA, weights="w", power=1.5),
    }
    comparison = hc.compare(fits)
    along, levels, _ = comparison.plot().axes
    base = DATA.groupby("area")["w"].sum().idxmax()
    assert levels.get_title("left") == f"area, against {base}"
    for points, fit in zip(levels.collections, fits.values(), strict=True):
        prices = fit.predict({"area": ["city", "rural", "town", base], "x": 2.0}).to_numpy()
        assert_allclose(points.get_offsets()[:, 0], prices[:3] / prices[3])
    x, curve = along.lines[0].get_data()
    base = float(along.get_title("left").split()[-1])
    prices = fits["both"].predict({"x": [*x, base], "area": "city"}).to_numpy()
    assert_allclose(curve, prices[:-1] / prices[-1])
    assert_allclose(along.lines[1].get_ydata(), 1)
    assert "Relativities of area" in str(comparison)
    assert "Relativities of x" in str(comparison)


def test_a_balance_that_fails_by_level_points_to_monitor():
    fit = hc.glm("y ~ area", DATA, weights="w", power=1)
    assert "monitor" in str(hc.balance_property(fit, DATA, by="a"))
    assert "monitor" not in str(hc.balance_property(fit, DATA, by="area"))
