"""Every engine gives the premiums of `predict`, to the cent. These run the real engines."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hiercred as hc
from tests.engines import EVERY, LAZY, arrow
from tests.premium.cases import PERILS, PREMIUM, TERMS, quotes
from tests.tariff.books import bands

FAULTS = [
    {"has glass": None},
    {"has glass": True, "screen": None},
    {"has glass": True, "screen": "gold"},
    {"area": "moon", "amount": 300.0},
    {"area": None, "amount": None},
    {"amount": 0.0},
    {"amount": -1.0},
    {"amount": np.inf},
]


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_engines_agree_to_the_cent_and_no_limit_prices_a_refused_row(run):
    premium, data = PREMIUM.balance(quotes(), weights="exposure"), quotes()
    rows = arrow(data).to_pylist()
    rows += [rows[0] | change for change in [{"amount": np.nan}, *FAULTS]]
    table = pa.Table.from_pylist(
        [row | {"id": k} for k, row in enumerate(rows)], arrow(data).schema
    )
    expected = [*premium.predict(table[: -len(FAULTS)]), *[np.nan] * len(FAULTS)]
    assert_array_equal(run(premium, table), expected)


@pytest.mark.parametrize("run", [name for name in EVERY if "spark" not in name], indirect=True)
@pytest.mark.parametrize(
    "change",
    [
        {"limits": (None, 0.05), "minimum": None, "decimals": None},
        {"limits": (0, None), "decimals": -1},
        {"limits": None, "current": None, "covers": {}, "decimals": 0},
    ],
)
def test_each_step_is_optional_and_a_current_premium_may_be_single_precision(run, change):
    premium = hc.Premium(PERILS, **TERMS | change)
    table = arrow(quotes().fillna({"screen": "plain"}).astype({"amount": "float32"}))
    is_typed = not run.args[0].endswith(("ansi", "sqlite"))
    table = table if is_typed else arrow(quotes().fillna({"screen": "plain"}))
    assert_allclose(run(premium, table), premium.predict(table), rtol=1e-14)


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_cover_flags_of_each_type(run):
    flags = {"text": ["Yes", "n", "maybe"], "integer": [1, 0, 2], "double": [1.0, 0.0, 0.5]}
    for name in flags:
        premium = hc.Premium(hc.Tariff(7, {}), covers={"peril": name})
        assert_array_equal(run(premium, pa.table({"id": [0, 1, 2]} | flags)), [7, 0, np.nan])


@pytest.mark.parametrize("run", ["sqlite", "duckdb"], indirect=True)
def test_many_perils_with_many_tables_fit_in_one_query(run):
    """SQLite allows 64 joins, and only so much nesting."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 5, (50, 12))).add_prefix("x")
    data = data.assign(id=range(50), last=rng.uniform(500, 3000, 50), bought=rng.random(50) < 0.5)

    def tariff(cuts):
        tables = {
            f"x{k}": dict(
                zip([*rng.choice(5, 3, replace=False), None], rng.uniform(0.8, 1.3, 4), strict=True)
            )
            for k in range(12)
        }
        banded = bands(np.linspace(900, 2900, cuts), rng.uniform(1, 2, cuts + 1))
        return hc.Tariff(100, tables | {"last": banded})

    perils = {f"peril {k}": tariff(5 if k else 1800) for k in range(6)}
    terms = {"current": "last", "limits": (-0.2, 0.2), "minimum": 700, "decimals": 2}
    premium = hc.Premium(perils, covers={"peril 0": "bought"}, **terms)
    assert_array_equal(run(premium, arrow(data)), premium.predict(data))


@pytest.mark.parametrize("run", LAZY, indirect=True)
def test_a_current_premium_as_text_is_refused(run):
    with pytest.raises(hc.DataError, match="'amount' has another type"):
        run(PREMIUM, arrow(quotes().assign(amount="300")))


def test_a_table_in_memory_comes_back_in_its_kind():
    priced = PREMIUM.price(pl.from_pandas(quotes()), "new")
    assert priced["new"].to_list() == PREMIUM.predict(quotes()).tolist()
    with pytest.raises(hc.DataError, match="'amount' already"):
        PREMIUM.to_sql("quotes", name="amount")
    with pytest.raises(hc.DataError, match=r"price\(source\)"):
        PREMIUM.predict(priced.lazy())
