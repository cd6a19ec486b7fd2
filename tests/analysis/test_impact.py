import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.tariff.books import book, frequency, motor_tariff

SMALL = pd.DataFrame(
    {
        "old": [100, 100, 200, 50],
        "proposed": [90, 110, 230, 50],
        "cost": [0, 300, 100, 0],
        "w": [1, 2, 1, 0.5],
        "change": list("abab"),
    }
)
OPTIONS = {"response": "cost", "weights": "w"}


def test_totals_by_band_of_change():
    result = hc.impact("proposed", "old", SMALL, **OPTIONS)
    assert [band.left for band in result.table.index] == [-0.1, -0.01, 0.1]
    rises = result.table.iloc[-1]
    assert rises[["n", "exposure", "current", "new", "loss"]].tolist() == [2, 3, 400, 450, 700]
    assert rises[["change", "current_loss_ratio"]].tolist() == [0.125, 1.75]
    assert rises["new_loss_ratio"] == pytest.approx(700 / 450)
    assert result.total["change"] == pytest.approx(565 / 525 - 1)
    assert_allclose(result.changes, [-0.1, 0.1, 0.15, 0])
    assert "+10% to +20%" in str(result) and "+7.62%" in result._repr_html_()


def test_neutral_first_scales_to_one_total():
    result = hc.impact("proposed", "old", SMALL, by="change", neutral=True, **OPTIONS)
    assert result.scale == pytest.approx(525 / 565)
    assert_allclose(result.table["new"], np.array([320, 245]) * 525 / 565)
    assert result.table.reset_index().columns.is_unique


def test_a_tariff_brings_its_response_and_weights():
    data, tariff = book(), motor_tariff()
    current = hc.Tariff(900, {"area": tariff.tables["area"]})
    table = hc.impact(tariff, current, pl.from_pandas(data), by="area").table
    expected = data.assign(new=tariff.predict(data) * data["exposure"]).groupby("area")
    assert_allclose(table[["exposure", "new", "loss"]], expected[["exposure", "new", "loss"]].sum())
    quotes = data.drop(columns="loss")
    assert "loss" not in hc.impact(tariff, current.predict(data), quotes, bins=[0]).table


@pytest.mark.parametrize("options", [{}, {"by": "age", "bins": 5}, {"by": ["age", "area"]}])
def test_the_plot_shows_the_exposure(options):
    result = hc.impact(frequency(), frequency("area"), book(), **options)
    front, behind = result.plot().axes
    heights = [bar.get_height() for bar in behind.patches]
    assert_allclose(sorted(heights), sorted(result.table["share"])[-50:])
    assert len(front.lines[0].get_ydata()) == len(heights)


def test_without_losses_the_plot_has_the_exposure_alone():
    (ax,) = hc.impact("proposed", "old", SMALL).plot().axes
    assert [bar.get_height() for bar in ax.patches] == [0.25, 0.25, 0.5]


@pytest.mark.parametrize(
    ("current", "options", "cause"),
    [
        ("cost", {}, "not above zero in 2 rows"),
        ([1.0, 2.0], {}, "2 premiums"),
        ("old", {"by": "chang"}, "Did you mean 'change'"),
        ("old", {"by": 3}, "name of a column"),
        ("old", {"neutral": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_named(current, options, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        hc.impact("proposed", current, SMALL, **options)


def test_a_number_with_many_values_is_shown_in_bands_that_lose_no_row():
    data = pd.DataFrame({"age": np.arange(20, 100), "old": 100.0, "new": 100.0})
    data.loc[data["age"] < 24, "new"] = 150.0
    result = hc.impact("new", "old", data, by="age")
    front, behind = result.plot().axes
    assert len(result.table) == 80
    assert sum(bar.get_height() for bar in behind.patches) == pytest.approx(1)
    assert_allclose(front.lines[0].get_ydata(), [0.5] + [0] * 19)
    assert "20 – 23" in str(result) and "heaviest" not in str(result)


def test_the_plot_has_the_books_own_loss_ratio_and_its_legend_covers_nothing():
    result = hc.impact("proposed", "old", SMALL.assign(cost=[48, 52, 100, 24]), **OPTIONS)
    figure = result.plot()
    figure.canvas.draw()
    front, _ = figure.axes
    assert_allclose(front.lines[-1].get_ydata(), 264 / 565)
    assert front.get_ylim()[1] < 0.6
    legend = front.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= front.xaxis.get_tightbbox().y0


@pytest.mark.parametrize("rounding", ["nearest", "within"])
@pytest.mark.parametrize("decimals", [None, 0, 2])
def test_the_policies_at_a_limit_are_shown_in_a_band_of_their_own(decimals, rounding):
    last = np.r_[np.linspace(301.013, 400, 40), 480, np.linspace(600.017, 900, 25)]
    terms = {"current": "last", "limits": (-0.1, 0.2), "decimals": decimals, "rounding": rounding}
    result = hc.impact(hc.Premium(hc.Tariff(500, {}), **terms), "last", {"last": last})
    labels = [label.get_text() for label in result.plot().axes[0].get_xticklabels()]
    assert labels == ["-10% (limit)", "+1% to +5%", "+20% (limit)"]
    lines = [line.split() for line in str(result).splitlines() if "(limit)" in line]
    assert [line[2] for line in lines] == ["25", "40"]
