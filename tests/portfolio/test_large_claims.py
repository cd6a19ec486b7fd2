"""The cap on large claims, and losses without a weight, in memory and in each engine."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.portfolio.large_claims import Cap
from hiercred.portfolio.read import Reading, read, read_formula
from tests.examples import MODELS, PLAIN_GLM, assert_same_fit, for_models, portfolio
from tests.portfolio.test_engines import LAZY, convert  # noqa: F401

POSITIVE = portfolio().assign(w=lambda d: d["w"].round(), y=lambda d: d["y"].round(-1) + 5)
SPARSE = POSITIVE.assign(y=POSITIVE["y"].mask(POSITIVE.index % 3 > 0, 0))
FOUR_ROWS = pd.DataFrame({"n": [1, 2, 1, 5], "e": [1, 1, 1, 0]})
every_source = pytest.mark.parametrize("convert", ["polars", *LAZY], indirect=True)
but_spark = pytest.mark.parametrize("convert", ["polars", *LAZY[:2]], indirect=True)


def read_capped(data, cap, formula="y ~ area + s(t)"):
    return read(*read_formula(formula, data), Reading("w", "raise", "non-negative", cap))


@every_source
@pytest.mark.parametrize(("amount", "per_unit"), [(None, False), (None, True), (60.0, False)])
def test_a_cap_gives_the_sums_of_rows_capped_by_hand(convert, amount, per_unit):  # noqa: F811
    y, w = SPARSE["y"], SPARSE["w"]
    size = y if per_unit else w * y
    limit = amount or np.quantile(size[y > 0], 0.98)
    capped = np.minimum(size, limit) / (1 if per_unit else w)
    found = read_capped(convert(SPARSE), Cap(amount, per_unit))
    assert found.capping.amount == pytest.approx(limit)
    assert found.capping.rows_above == (size > limit).sum() > 0
    assert found.capping.load == pytest.approx((w @ y) / (w @ capped))
    sums = found.entries.sums
    assert_allclose(
        sums.weight @ [*zip(sums.mean, found.capping.uncapped, strict=True)], [w @ capped, w @ y]
    )
    assert sums.weight @ sums.mean**2 + sums.total_squares() == pytest.approx(w @ capped**2)
    assert found.rows.power_sums(0.5)[0] == pytest.approx(w @ capped**0.5)
    assert found.claims.sum() == (y > 0).sum()


@but_spark
def test_rows_that_mostly_have_a_loss_get_no_automatic_cap(convert):  # noqa: F811
    assert read_capped(convert(POSITIVE), Cap(None, per_unit=False)).capping is None


def with_weightless_rows(loss):
    """Rows 0 and 1 have no exposure. Only the first has a loss."""
    data = portfolio().assign(loss=lambda d: d["y"] * d["w"])
    data.loc[[0, 1], "w"], data.loc[[0, 1], "loss"] = 0.0, [loss, 0.0]
    return data


@for_models(among=[*MODELS, PLAIN_GLM])
def test_a_loss_without_a_weight_is_warned_of(model):
    formula = model.formula(response="I(loss / w)")
    with pytest.warns(hc.HiercredWarning, match=r"loss but no weight in 1 row \(index 0\)"):
        fit = model.fit(with_weightless_rows(5.0), formula=formula)
    assert "loss but no weight" in str(fit.summary())
    assert_same_fit(fit, model.fit(with_weightless_rows(0.0), formula=formula))


@but_spark
def test_every_reader_of_a_response_warns_of_such_a_loss(convert):  # noqa: F811
    formula, lost = "I(loss / w) ~ area + (1 | a)", convert(with_weightless_rows(5.0))
    sound = hc.glmc(formula, convert(with_weightless_rows(0.0)), weights="w", power=1.5)
    with pytest.warns(hc.HiercredWarning, match="loss but no weight in 1 row"):
        assert_same_fit(sound.refit(lost), sound)
    for reader in (sound.update, lambda data: hc.balance_property(sound, data)):
        with pytest.warns(hc.HiercredWarning, match="loss but no weight in 1 row"):
            reader(lost)


@every_source
def test_a_formula_needs_no_column_on_its_right(convert):  # noqa: F811
    with pytest.warns(hc.HiercredWarning, match="loss but no weight in 1 row"):
        fit = hc.glm("I(n / e) ~ 1", convert(FOUR_ROWS), weights="e", power=1)
    assert (fit.nobs, fit.mean) == (3, pytest.approx(4 / 3))
