"""attach_claims against a literal loop over the payments, and its refusals."""

import datetime
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.errors import held_back

DATED = {"date": "date", "period": ("start", "end")}


def attach(policies, claims, **options):
    tables = [pd.DataFrame(t) if isinstance(t, dict) else t for t in (policies, claims)]
    return hc.attach_claims(*tables, **{"on": "policy", "amount": "paid"} | options)


def literal(policies, payments, on, dated, netted, cap):
    """The sums by (column, row) in whole cents, and the lost payments; or a part of the error."""

    def matches(row, payment):
        if any(payment[name] is None or payment[name] != row[name] for name in on):
            return False
        ends_later = row["end"] is None or payment["date"] < row["end"]
        return not dated or (row["start"] <= payment["date"] and ends_later)

    found = [[k for k, row in enumerate(policies) if matches(row, p)] for p in payments]
    if any(len(rows) > 1 for rows in found):
        return "Several policy rows"
    nets, homes = defaultdict(int), defaultdict(set)
    for line, (payment, rows) in enumerate(zip(payments, found, strict=True)):
        claim = (*(payment[name] for name in on), payment["claim"] if netted else line)
        homes[claim].add(tuple(rows))
        for suffix in ("", f"_{payment['peril']}") if rows else ():
            nets[suffix, rows[0], claim] += payment["cents"]
    if any(len(rows) > 1 for rows in homes.values()):
        return "different periods"
    sums = defaultdict(int)
    for (suffix, row, _), net in nets.items():
        sums["claims" + suffix, row] += 100 * (net > 0)
        sums["loss" + suffix, row] += max(net, 0)
        sums["recoveries" + suffix, row] += max(-net, 0)
        sums["capped_loss" + suffix, row] += min(max(net, 0), 100 * cap)
    return sums, found.count([])


KEYS = {"policy": st.sampled_from([1, 2, 3, 1, 2, None]), "car": st.sampled_from("ab")}
POLICY = st.fixed_dictionaries(
    KEYS | {"start": st.integers(0, 4), "end": st.none() | st.integers(1, 6)}
)
PAYMENT = st.fixed_dictionaries(
    KEYS
    | {
        "date": st.integers(0, 6),
        "claim": st.integers(1, 2),
        "peril": st.sampled_from(["fire", "theft"]),
        "cents": st.sampled_from([10, 20, -30, 0, 70, -10]),
    }
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(POLICY, min_size=1, max_size=5, unique_by=lambda p: (p["policy"], p["car"], p["end"])),
    st.lists(PAYMENT, min_size=1, max_size=10),
    st.sampled_from([["policy"], ["policy", "car"], ["car", "policy"]]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([pd.DataFrame, pl.DataFrame]),
)
def test_it_equals_a_loop_over_the_payments(policies, payments, on, dated, netted, library):
    expected = literal(policies, payments, on, dated, netted, cap=0.25)
    tables = library(policies), library([p | {"paid": p["cents"] / 100} for p in payments])
    options = {"on": on, "peril": "peril", "cap": 0.25, "unmatched": "drop"}
    options |= {"claim": "claim" if netted else None} | (DATED if dated else {})
    with held_back() as notes:
        if isinstance(expected, str):
            with pytest.raises(hc.DataError, match=expected):
                attach(*tables, **options)
            return
        book = attach(*tables, **options)
    sums, lost = expected
    assert isinstance(book, library) and len(notes) == (lost > 0)
    assert all(f"matches {lost} row" in note.message for note in notes)
    added = list(book.columns)[4:]
    assert len(added) == 4 * (1 + len({p["peril"] for p in payments}))
    for name in added:
        wanted = [sums[name, row] / 100 for row in range(len(policies))]
        assert_allclose(book[name].to_numpy(), wanted, atol=1e-14)


def test_the_policies_keep_their_order_and_index_and_are_not_changed():
    policies = pd.DataFrame({"policy": [30, 10, 20], "x": [1.0, 2, 3]}, index=[7, 7, 2])
    before = policies.copy()
    book = attach(policies, {"policy": [10, 30, 10], "paid": [1, 2, 4]})
    assert book.index.tolist() == [7, 7, 2] and book["loss"].tolist() == [2, 5, 0]
    book.iloc[0, 1] = 9
    assert policies.equals(before)


def test_a_claim_that_is_repaid_to_the_cent_is_not_counted():
    payments = {"policy": 1, "claim": 1, "paid": [0.1, 0.2, -0.3]}
    assert attach({"policy": [1]}, payments, claim="claim").iloc[0].tolist() == [1, 0, 0, 0]


NUMBERS = [
    *("int64", "int32", "uint64", "Int64", "float64", "category", "object", "int64[pyarrow]")
]
TEXTS = ["object", "string[python]", "string[pyarrow]", "category", pd.ArrowDtype(pa.string())]


@pytest.mark.parametrize(("types", "kind"), [(NUMBERS, int), (TEXTS, str)])
def test_the_storage_of_a_key_does_not_matter(types, kind):
    policies, claims = (pd.Series(map(kind, keys)) for keys in ([5, 900, 7], [7, 5, 7]))
    for ours in types:
        for theirs in types:
            payments = {"policy": claims.astype(theirs), "paid": [1, 2, 4]}
            assert attach({"policy": policies.astype(ours)}, payments)["loss"].tolist() == [2, 0, 5]


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64"])
def test_long_numbers_stay_apart_or_are_refused(dtype):
    policies = {"policy": [2**60, 2**60 + 1]}
    claims = pd.DataFrame({"policy": pd.Series([2**60 + 1], dtype=dtype), "paid": Decimal("1.5")})
    assert attach(policies, claims)["loss"].tolist() == [0, 1.5]
    with pytest.raises(hc.DataError, match="cannot tell such long numbers apart"):
        attach(policies, claims.astype(float))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "written", [str, datetime.date.fromisoformat, datetime.datetime.fromisoformat]
)
def test_a_period_includes_its_start_and_not_its_end(library, written):
    starts = list(map(written, ["2024-01-01", "2025-01-01", "2024-06-01"]))
    ends = [written("2025-01-01"), None, written("9999-12-31")]
    policies = library({"policy": ["A", "A", "B"], "start": starts, "end": ends})
    dates = pd.to_datetime(["2024-12-31", "2025-01-01", "2090-01-01", "2024-06-01"])
    claims = {"policy": list("AAAB"), "date": dates, "paid": [1, 2, 4, 8]}
    assert np.asarray(attach(policies, claims, **DATED)["loss"]).tolist() == [1, 6, 8]


def test_no_claims_give_zeros():
    policies, claims = hc.simulate.extracts(20, seed=1)
    book = attach(policies, claims.head(0), claim="claim", peril="peril", **DATED)
    assert book.columns[-3:].tolist() == ["claims", "loss", "recoveries"]
    assert not book.iloc[:, -3:].to_numpy().any()


POLICIES = {"policy": ["A1", "07"], "start": [2020, 2020], "end": [2021, None]}
CLAIMS = {"policy": ["A1", "07"], "paid": [1200.5, 3], "date": 2020, "kind": ["a", None]}


@pytest.mark.parametrize(
    ("policies", "claims", "options", "message"),
    [
        ({}, {"policy": [1, 7]}, {"unmatched": "drop"}, r"text \('A1', '07'\) in the policies"),
        ({}, {"policy": ["A1 ", "07"]}, {"unmatched": "drop"}, "stray spaces.*policy='A1 '"),
        ({"policy": ["\xa0A1", "07"]}, {}, DATED, "stray spaces"),
        ({"policy": ["A1", 7]}, {"policy": ["A1", "7"]}, {}, "mix numbers with text"),
        ({}, {"policy": ["Z", "07"]}, {}, r"1 row of the claims, .* 1,200.50 .*policy='Z'"),
        ({}, {"policy": ["a1", "7"]}, {}, "In 2 rows the key differs .* case or leading zeros"),
        ({}, {"policy": [None, "07"]}, {}, "In 1 row the key is blank"),
        ({}, {"date": [2021, 2019]}, DATED, "1 row the date is the end.*1 row the date lies out"),
        ({}, {"date": [2020, None]}, DATED, "the date is blank"),
        ({}, {"date": "01/02/2020"}, DATED, "must hold dates.*'01/02/2020'"),
        ({}, {"date": "2020-02-30"}, DATED, "does not exist"),
        ({}, {"date": "2020-02-01"}, DATED, "'start' holds numbers.*'date' holds dates"),
        ({"start": [None, 2020]}, {}, DATED, "Only the end"),
        ({"policy": "A1"}, {"policy": "A1"}, {"unmatched": "drop"}, "Several.*date= and period="),
        ({"policy": "A1"}, {"policy": "A1"}, DATED, "must not overlap"),
        ({}, {"paid": [1, None]}, {}, "blank or infinite in 1 row"),
        ({}, {}, {"peril": "kind"}, "in no peril"),
        ({}, {}, {"claim": "kind"}, "cannot be netted"),
        ({"loss": 0}, {}, {}, "two columns named 'loss'"),
        ({}, {}, {"on": ["policy", "start"]}, "In the claims: .* no column 'start'"),
        ({}, {}, {"date": "date"}, "go together"),
        ({}, {}, {"date": "date", "period": "start"}, "two columns"),
        ({}, {}, {"cap": 0}, "positive amount"),
        ({}, {}, {"on": []}, "name of a column"),
    ],
)
def test_refusals_name_the_cause(policies, claims, options, message):
    with pytest.raises(hc.HiercredError, match=message):
        attach(POLICIES | policies, CLAIMS | claims, **options)


def test_a_lazy_source_is_not_collected():
    with pytest.raises(hc.DataError, match="will not collect"):
        attach(pl.LazyFrame({"policy": ["A1"]}), CLAIMS)


def test_times_in_different_zones_are_compared_as_instants():
    new_years = pd.to_datetime(["2024-01-01", "2025-01-01", "2026-01-01"]).tz_localize("Asia/Tokyo")
    policies = {"policy": 1, "start": new_years[:2], "end": new_years[1:]}
    dates = pd.to_datetime(["2024-12-31 14:00", "2024-12-31 16:00"], utc=True)  # 23:00 and 01:00
    attached = attach(policies, {"policy": 1, "date": dates, "paid": [10, 20]}, **DATED)
    assert attached["loss"].tolist() == [10, 20]
