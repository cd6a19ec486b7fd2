"""Rounding within the limits, and covers of every form, in memory and in every engine."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_UP, Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import hiercred as hc
from tests.engines import EVERY, LAZY, TYPED, arrow
from tests.spreadsheets import beside, editing, put_row, rearrange, resaved, results, take_row

COST = hc.Tariff(1, {"cost": pd.DataFrame({"per unit of": ["cost"], "relativity": 1})})
TERMS = {"current": "last", "limits": (-0.1, 0.1), "minimum": 80.4, "decimals": 0}
WITHIN = hc.Premium(COST, **TERMS, rounding="within")
ROWS = pd.DataFrame(
    [
        (500, 105, 116, 115),
        (10, 107, 96, 97),
        (10, None, 80, 81),
        (500, 50, 80, 81),
        (500, 100, 110, 110),  # In binary, this limit is 110.00000000000001.
        (10, 130, 117, 117),
        (100.5, 100, 101, 101),
        (115.4, 105, 115, 115),
    ],
    columns=["cost", "last", "nearest", "within"],
).assign(id=range(8))

GLASS = hc.Tariff(7, {})
FLAGS = pd.DataFrame(
    {
        "id": range(5),
        "paid": [0, 12.5, -1, 0.7, np.nan],
        "cover": ["full", "fire", "Full", "none", "full"],
        "has glass": [False, True, True, False, True],
    }
)
CONDITIONS = {
    "I(paid > 0)": [0, 7, 0, 7, np.nan],
    "I(0.7 <= paid)": [0, 7, 0, 7, np.nan],
    "I(-1 < paid <= 0.7)": [7, 0, 0, 7, np.nan],
    "I(paid != 0 & `has glass`)": [0, 7, 7, 0, np.nan],
    "I(cover %in% c('full', 'fire'))": [7, 7, 0, 0, 7],
    "I(!(cover == 'full') | `has glass` == TRUE)": [0, 7, 7, 7, 7],
}
# Each condition is a peril of its own, whose price is a digit of the premium.
ALL_CONDITIONS = hc.Premium(
    {text: hc.Tariff(10**k, {}) for k, text in enumerate(CONDITIONS)},
    covers={text: text for text in CONDITIONS},
)
ALL_PREMIUMS = 10 ** np.arange(len(CONDITIONS)) @ np.array(list(CONDITIONS.values())) / 7


def test_the_nearest_premium_may_pass_a_limit_and_the_summary_counts_those_rows():
    nearest = hc.Premium(COST, **TERMS)
    assert_array_equal(nearest.predict(ROWS), ROWS["nearest"])
    assert_array_equal(WITHIN.predict(ROWS), ROWS["within"])
    assert nearest.summary(ROWS).facts["Rounded past a limit"].startswith("4 rows")
    assert WITHIN.summary(ROWS).facts["Rounded the other way"].startswith("4 rows")
    assert "Rounded past a limit" not in nearest.summary(ROWS[4:]).facts
    with pytest.raises(hc.HiercredError, match="rounding.*'within'"):
        hc.Premium(COST, rounding="up")


@given(
    cents=st.lists(st.tuples(*[st.integers(10_000, 90_000)] * 2), min_size=1, max_size=20),
    percents=st.tuples(st.integers(-70, -6), st.integers(6, 40)),
    minimum=st.integers(0, 30_000),
    decimals=st.integers(-1, 2),
)
def test_each_premium_is_the_nearest_that_is_allowed(cents, percents, minimum, decimals):
    def rounded(amount, way):
        return amount.quantize(Decimal(1).scaleb(-decimals), way)

    least, expected = Decimal(minimum) / 100, []
    for cost, last in cents:
        low, high = (Decimal(last) * (100 + percent) / 10_000 for percent in percents)
        premium = rounded(min(max(Decimal(cost) / 100, low), high), ROUND_HALF_UP)
        premium = min(max(premium, rounded(low, ROUND_CEILING)), rounded(high, ROUND_FLOOR))
        assert low <= premium <= high
        expected.append(float(max(premium, rounded(least, ROUND_CEILING))))
    terms = {"limits": tuple(percent / 100 for percent in percents), "minimum": float(least)}
    premium = hc.Premium(COST, current="last", decimals=decimals, rounding="within", **terms)
    assert premium.predict(pd.DataFrame(cents, columns=["cost", "last"]) / 100).tolist() == expected


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_every_engine_rounds_within(run):
    assert_array_equal(run(WITHIN, arrow(ROWS)), ROWS["within"])


@pytest.mark.parametrize("run", ["polars-lazy", "duckdb", "sqlite"], indirect=True)
def test_where_no_rounded_premium_fits_the_upper_limit_prevails(run):
    frozen = hc.Premium(COST, current="last", limits=(0, 0), decimals=0, rounding="within")
    rows = pd.DataFrame({"id": range(3), "cost": [1, 999, 1], "last": [100.6, 100.6, 100]})
    with pytest.warns(hc.HiercredWarning, match="No rounded premium lies within .* 2 rows"):
        assert frozen.predict(rows).tolist() == [100] * 3
    assert run(frozen, arrow(rows)).tolist() == [100] * 3


def test_the_rounding_its_count_and_the_conditions_are_saved():
    rows = {"cost": [117, 100], "last": [105, 100]}
    WITHIN.balance(rows).save("premium.json")
    copy = hc.load("premium.json")
    assert copy.rounding == "within" and copy.predict(rows).tolist() == [115, 102]
    assert copy.summary().facts["Rounded the other way"].startswith("1 row,")
    ALL_CONDITIONS.save("premium.json")
    assert_array_equal(hc.load("premium.json").predict(FLAGS[:4]), ALL_PREMIUMS[:4])


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_a_cover_may_be_a_condition(run):
    assert_array_equal(run(ALL_CONDITIONS, arrow(FLAGS)), ALL_PREMIUMS)


def test_a_column_is_the_exposure_only_if_every_peril_is_proportional_to_it():
    """A peril that is rated on the sum insured beside a flat one is still weighted by that sum."""
    rows = {"cost": [2.0, 10.0]}
    alone, beside_flat = hc.Premium(COST), hc.Premium({"rated": COST, "flat": GLASS})
    assert alone.summary(rows, weights="cost").facts["Technical total"] == "12"
    assert beside_flat.summary(rows, weights="cost").facts["Technical total"] == "188"


def test_a_condition_that_cannot_be_decided_is_refused():
    with pytest.raises(hc.DataError, match="who has bought.*'paid' are missing"):
        ALL_CONDITIONS.predict(FLAGS)
    for text in ["I(log(paid) > 0)", "I(a > b)", "I(a > 'x')", "I(a == c(1, 2))", "I(a >)", "I(1)"]:
        with pytest.raises(hc.HiercredError, match="no condition that every engine can test"):
            hc.Premium(GLASS, covers={"peril": text})


@pytest.mark.parametrize("run", TYPED, indirect=True)
def test_a_flag_may_be_a_decimal_of_any_scale(run):
    flags = pa.array(map(Decimal, ["1", "0", "10", "0.1", "1.01"]), pa.decimal128(38, 10))
    premium, table = (
        hc.Premium(GLASS, covers={"peril": "f"}),
        pa.table({"id": range(5), "f": flags}),
    )
    assert premium.predict(table[:2]).tolist() == [7, 0]
    assert_array_equal(run(premium, table), [7, 0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("run", LAZY, indirect=True)
def test_columns_that_nobody_needs_may_be_blank_in_any_type(run):
    perils = {"fire": hc.Tariff(50, {}), "glass": hc.Tariff(7, {"screen": {"plain": 1, None: 2}})}
    premium = hc.Premium(perils, covers={"glass": "has"}, current="last", limits=(0, 0.1))
    columns = {"id": [0, 1], "has": [False, True], "screen": [np.nan] * 2}
    table = pa.table(columns | {"last": pa.array([None] * 2, pa.string())})
    assert premium.predict(table[:1]).tolist() == [50]
    assert_array_equal(run(premium, table), [50, np.nan])


def test_the_workbook_rounds_within_tests_conditions_and_keeps_a_premium_with_its_quote():
    WITHIN.to_excel("within.xlsx", quotes=ROWS)
    with editing("within.xlsx", "typed.xlsx") as workbook:
        beside(workbook["Overview"], "Minimum premium").value = "80.4"
    with editing("within.xlsx") as workbook:
        page = workbook["Test quotes"]
        rearrange(page, range(2, 10), range(9, 1, -1))
        put_row(page, 10, take_row(page, 9), origin=9)
    ALL_CONDITIONS.to_excel("conditions.xlsx", quotes=FLAGS.fillna(1))
    with editing("conditions.xlsx") as workbook:
        workbook["Test quotes"]["B6"] = None
    within, typed, conditions = map(
        results, resaved("within.xlsx", "typed.xlsx", "conditions.xlsx")
    )
    assert within["quote"].tolist() == [*range(7, -1, -1), 0]
    assert_array_equal(within["premium"], ROWS["within"][within["quote"]])
    assert typed["premium"].isna().all()
    assert_array_equal(conditions["premium"], ALL_PREMIUMS)
