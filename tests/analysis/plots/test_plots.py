import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import every_model, portfolio, quietly

# As mathematics this would not parse, so rendering it would raise.
ODD = r"$\bad$"
DATA = portfolio(rows=6).replace({"a00": ODD, "city": ODD})


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {text.get_text() for text in figure.findobj(Text) if text.get_visible()}


@every_model
def test_every_plot_draws_every_fit_on_the_given_axes(model):
    with quietly():
        fit, style = model.fit(DATA), dict(mpl.rcParams)
    plots = [
        lambda ax: hc.plot_ranef(fit, "a", ax=ax),
        lambda ax: hc.plot_shrinkage(fit, "a", ax=ax),
        lambda ax: hc.plot_lorenz({ODD: fit}, DATA, ax=ax),
        lambda ax: hc.plot_lift({ODD: fit}, DATA, ax=ax),
        lambda ax: hc.compare({"_one": fit, "two": fit}).plot("a", ax=ax),
    ]
    if model.covariates:
        plots.append(lambda ax: hc.plot_relativities(fit, "area", ax=ax))
    if model.function is hc.regression:
        plots.append(lambda ax: hc.plot_regression(fit, [ODD], ax=ax))
    for plot in plots:
        figure = Figure()
        assert plot(figure.subplots()) is figure
        assert any(ODD in text for text in texts(figure))
    assert dict(mpl.rcParams) == style
    assert not plt.get_fignums()


def test_ranef_is_sorted_with_children_under_their_parents():
    fit = hc.glmc("y ~ (1 | a/b)", DATA, weights="w", power=1.5)
    ax = hc.plot_ranef(fit).axes[0]
    table = (
        fit.table()
        .assign(parent=lambda t: t["premium"] / t["effect"])
        .round(9)
        .sort_values(["parent", "effect"])
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        " / ".join(key) for key in table.index
    ]
    assert_allclose(ax.collections[1].get_offsets()[:, 0], table["effect"])
    upper = [segment[1, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(
        upper, table["effect"] * np.exp(1.959964 * table["effect_se"] / table["effect"]), rtol=1e-6
    )


def test_five_thousand_levels_get_few_labels():
    data = portfolio(rows=1000, periods=2)
    fit = hc.glmc("y ~ (1 | a/b)", data, weights="w", power=2)
    for figure in (hc.plot_ranef(fit), hc.plot_shrinkage(fit), hc.compare([fit, fit]).plot("a:b")):
        assert len(texts(figure)) < 60


def test_relativities_show_the_rating_tables_and_the_exposure():
    fit = hc.glmc("y ~ area + x + I(x^2) + (1 | a)", DATA, weights="w", power=1.5)
    area, x, exposure, bands = hc.plot_relativities(fit).axes
    assert (area.get_title("left"), x.get_title("left")) == ("area", "x")
    assert_allclose(
        area.collections[1].get_offsets()[:, 1], fit.rating_tables()["area"]["relativity"]
    )
    assert_allclose([bar.get_height() for bar in exposure.patches], DATA.groupby("area")["w"].sum())
    points, curve = x.lines[0].get_data()
    ratio = curve / fit.predict({"x": points, "area": "town"}, terms=[])
    assert_allclose(ratio, ratio[0])
    heaviest = max(bands.patches, key=lambda bar: bar.get_height()).get_center()[0]
    assert np.interp(heaviest, points, curve) == pytest.approx(1, abs=1e-5)


def test_lift_weighs_its_bands_and_its_means():
    rows = {"p": [4, 1, 3, 2, 5], "y": [10, 2, 7, 6, 1], "w": [1, 3, 2, 1, 1]}
    observed, predicted = hc.plot_lift("p", rows, bins=2, response="y", weights="w").axes[0].lines
    assert_allclose(observed.get_ydata(), [(3 * 2 + 6) / 4, (2 * 7 + 10 + 1) / 4])
    assert_allclose(predicted.get_ydata(), [(3 * 1 + 2) / 4, (2 * 3 + 4 + 5) / 4])


def test_the_lorenz_curve_adds_up_weights_and_losses():
    rows = {"p": [2, 1, 2, 3], "y": [1, 0, 4, 2], "w": [2, 4, 1, 3]}
    ax = hc.plot_lorenz("p", rows, response="y", weights="w").axes[0]
    assert_allclose(ax.lines[1].get_xydata(), [[0, 0], [0.4, 0], [0.7, 0.5], [1, 1]])
    assert ax.get_legend().get_texts()[1].get_text() == "p (Gini 0.400)"


def test_a_comparison_plots_its_own_tables():
    fits = {p: hc.glmc("y ~ area + (1 | a)", DATA, weights="w", power=p) for p in (1, 2)}
    variances, coefficients, effects = hc.compare(fits).plot().axes
    order = hc.ranef(fits[1])["a"]["Intercept"].sort_values(ascending=False).index
    for position, fit in enumerate(fits.values()):
        for ax, expected in (
            (variances, fit.relative_variances),
            (coefficients, fit.params[1:]),
            (effects, hc.ranef(fit)["a"].loc[order, "Intercept"]),
        ):
            assert_allclose(ax.collections[position].get_offsets()[:, 0], expected)


def test_lift_bands_have_equal_weight():
    fit, other = (hc.glmc(f"y ~ {fixed} + (1 | a)", DATA, power=1) for fixed in ("w", "w + area"))
    for fits, key in (
        (fit, fit.fittedvalues),
        ([other, fit], other.fittedvalues / fit.fittedvalues),
    ):
        observed = hc.plot_lift(fits, DATA, bins=4).axes[0].lines[0].get_ydata()
        assert_allclose(observed, DATA["y"].to_numpy()[np.argsort(key)].reshape(4, -1).mean(axis=1))


def test_the_individual_line_is_the_groups_own_least_squares_line():
    data = hc.datasets.hachemeister()
    fit = hc.regression(
        "ratio ~ time + (time | state)", data, weights="weight", intercept="barycenter"
    )
    assert len(hc.plot_regression(fit).axes) == 5
    individual, _, credibility = hc.plot_regression(fit, [4]).axes[0].lines
    own = data.query("state == 4")
    assert_allclose(
        individual.get_ydata(),
        np.polyval(np.polyfit(own["time"], own["ratio"], 1, w=own["weight"] ** 0.5), own["time"]),
    )
    assert_allclose(credibility.get_ydata(), fit.predict(own))


def test_plots_that_do_not_apply_say_so():
    fit = hc.hierarchical("y ~ (1 | a)", DATA)
    with pytest.raises(hc.HiercredError, match="no fixed factor"):
        hc.plot_relativities(fit)
    plain = hc.glm("y ~ area", DATA, power=1)
    for model in (fit, plain):
        with pytest.raises(hc.HiercredError, match="from regression"):
            hc.plot_regression(model)
    for plot in (hc.plot_ranef, hc.plot_shrinkage):
        with pytest.raises(hc.HiercredError, match="no random term"):
            plot(plain)
