"""From a fit to an engine, each price is right, or a warning or a refusal says why it is not."""

import io
import sqlite3
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests import engines
from tests.spreadsheets import editing, resaved, results
from tests.tariff.books import book

TERMS = [
    *("area", "C(zone)", "garaged", "age", "log(value)", "I(age > 40)", "I(bonus >= 0.85)"),
    *("cut(x, c(-1, 0.3, 0.7, 2))", "poly(age, 2)", "bs(x, df=4)", "s(age)", "s(value, tail=20)"),
    *("area:bonus", "zone:log(age)", "s(x, bonus, k=4)"),
    *("shrink(age)", "shrink(area, x, k=4)", "shrink(age, value, k=4)", "shrink(area, make)"),
]
WITH_SPECIAL = [
    *("s(years, special=c(0, -1))", "shrink(years, special=c(-1))"),
    *("shrink(area, years, k=3, special=c(0, -1))", "s(years, x, k=4, special=c(-1))"),
]
MAY_BE_BLANK = ["area", "zone", "age", "x", "years", "make", "model"]
# Each of these makes another tariff of a tariff, whose first table has the name that is passed.
STEPS = {
    "simplify": lambda tariff, name, data: tariff.simplify(data, 0.02),
    "drop": lambda tariff, name, data: tariff.drop(name, data),
    "base": lambda tariff, name, data: tariff.select(
        name, bounds=(0.95, 1.05), data=data, balance="base"
    ),
    "parent": lambda tariff, name, data: tariff.group("town", 3, data=data, parent="make"),
}
GROUPS = ["", "(1 | make)", "(1 | make/model)", "(1 | make) + (1 | zone:area)", "(1 | make/town)"]
# Quotes may differ from the fit's rows in one of these ways.
NOVELTIES = {
    "none": lambda rows: rows,
    "fractions": lambda rows: rows.assign(age=rows["age"] + 0.5),
    "between": lambda rows: rows.assign(bonus=(rows["bonus"] - 0.02).round(2).clip(0.5)),
    "beyond": lambda rows: rows.assign(age=rows["age"] + 50),
    "recombined": lambda rows: rows.assign(age=rows["age"].to_numpy()[::-1]),
    "new groups": lambda rows: rows.assign(model=rows["model"] + 2, make=rows["make"] + "0"),
    "new level": lambda rows: rows.assign(area=rows["area"].replace("city", "moon")),
    "blanks": lambda rows: rows.assign(age=rows["age"].where(rows["zone"] > 1)),
}
NUMBERS = [None, pa.float64(), pa.float32(), pa.decimal128(9, 3)]
TYPES = {
    **dict.fromkeys(["age", "bonus", "x", "years", "exposure"], NUMBERS),
    "zone": [*NUMBERS, pa.int8(), pa.string()],
    "model": [*NUMBERS, pa.int16()],
    "area": [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())],
    "garaged": [pa.bool_()],
}


@dataclass(frozen=True)
class Case:
    terms: tuple
    groups: str = ""
    has_offset: bool = False
    decimals: int | None = None
    selections: tuple = ()  # Each has a table's position, whether it is bounded or set, and data.
    novelty: str = "none"
    types: dict | None = None
    has_blanks: bool = False  # The fit has seen blanks, and gives them a level.
    steps: tuple = ()

    @property
    def missing(self):
        return "level" if self.has_blanks else "raise"


CASES = st.builds(
    Case,
    terms=st.lists(
        st.sampled_from(TERMS) | st.sampled_from(WITH_SPECIAL), min_size=1, max_size=3, unique=True
    ).map(tuple),
    groups=st.sampled_from(GROUPS),
    has_offset=st.booleans(),
    decimals=st.sampled_from([None, 3]),
    selections=st.lists(st.tuples(st.integers(0, 5), st.booleans(), st.booleans()), max_size=2),
    novelty=st.sampled_from(list(NOVELTIES)),
    types=st.fixed_dictionaries({name: st.sampled_from(each) for name, each in TYPES.items()}),
    has_blanks=st.booleans(),
    steps=st.lists(st.sampled_from(list(STEPS)), max_size=2, unique=True),
)
FIXED = [
    Case(
        ("area:bonus", "s(age)", "garaged"),
        "(1 | make/model)",
        decimals=3,
        selections=((0, True, True),),
        novelty="new groups",
        types={"bonus": pa.float32(), "model": pa.float64(), "age": pa.decimal128(9, 3)},
    ),
    Case(
        ("C(zone)", "shrink(area, x, k=4)", "I(age > 40)"),
        has_offset=True,
        selections=((1, False, False),),
        novelty="blanks",
        types={"zone": pa.int8(), "exposure": pa.float32(), "x": pa.decimal128(9, 3)},
    ),
    Case(
        ("C(zone)", "s(years, special=c(0, -1))", "shrink(area, years, k=3, special=c(0, -1))"),
        "(1 | make/model)",
        types={"zone": pa.int8(), "years": pa.float32()},
        has_blanks=True,
    ),
    Case(
        ("garaged", "area:x", "s(age)", "shrink(years, special=c(-1))"),
        "(1 | make/town)",
        has_blanks=True,
        steps=("drop", "parent", "base", "simplify"),
    ),
]


@cache
def policies(has_blanks):
    """In ``years``, the codes 0 and -1 are no numbers of years."""
    data, rng = book()[:1500].round({"x": 3, "value": 1, "exposure": 2}), np.random.default_rng(6)
    data = data.assign(
        garaged=data.index % 3 == 0,
        years=np.where(data.index % 4, data["age"] - 17, -(data.index % 8 // 4)),
        town=data["make"] + "/" + data["model"].astype(str),
    )
    data["claims"] += data["years"] == -1
    data["loss"] += 900 * (data["years"] == -1)
    if has_blanks:
        data[MAY_BE_BLANK] = data[MAY_BE_BLANK].mask(rng.random(data[MAY_BE_BLANK].shape) < 0.15)
        data["town"] = data["town"].where(data["make"].notna())
    return data


@contextmanager
def noting():
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", hc.HiercredWarning)
        yield notes


def fitted(case):
    right = " + ".join(filter(None, [*case.terms, case.groups]))
    function = hc.glmc if case.groups else hc.glm
    fit = partial(function, data=policies(case.has_blanks), missing=case.missing)
    if case.has_offset:
        return fit(f"claims ~ {right} + offset(log(exposure))", power=1)
    return fit(f"I(loss / exposure) ~ {right}", weights="exposure", power=1.5)


def quotes_of(case):
    rows = NOVELTIES[case.novelty](policies(case.has_blanks)[:24]).drop(
        columns=["claims", "loss", "frequency"]
    )
    table = engines.arrow(rows.assign(id=range(len(rows))))
    for name, kind in (case.types or {}).items():
        column = table[name].cast(pa.string())  # Through text, a decimal is the number as written.
        column = table[name] if kind is None else column.cast(kind)
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def each_row(model, quotes):
    """Price the rows, with NaN for each that is refused."""
    try:
        return model.predict(quotes).to_numpy()
    except hc.DataError:
        if len(quotes) == 1:
            return np.array([np.nan])
        return np.concatenate([each_row(model, quotes[k : k + 1]) for k in range(len(quotes))])


def select(tariff, case):
    data = policies(case.has_blanks)
    weights = np.ones(len(data)) if case.has_offset else data["exposure"]
    for position, is_bounded, is_balanced in case.selections:
        name = list(tariff.tables)[position % len(tariff.tables)]
        table = tariff._plan.tables[name]
        (level,) = table.levels(np.array([0]))
        choice = {"bounds": (0.8, 1.25)} if is_bounded else {"values": {level: 1.1}}
        try:
            selected = tariff.select(name, **choice, data=data if is_balanced else None)
        except hc.HiercredError as error:
            assert "impossible" in str(error) or "bounds" in str(error)
            continue
        if is_balanced:
            assert weights @ selected.predict(data) == pytest.approx(weights @ tariff.predict(data))
        tariff = selected
    for step in case.steps:
        if tariff.tables and (step != "parent" or "make:town" in tariff.tables):
            total = weights @ tariff.predict(data)
            tariff = STEPS[step](tariff, next(iter(tariff.tables)), data)
            assert weights @ tariff.predict(data) == pytest.approx(total)
    return tariff


def check(case, runs):
    quotes = quotes_of(case)
    with noting():
        fit = fitted(case)
    with noting() as notes:
        tariff = hc.Tariff.from_fits(fit, policies(case.has_blanks), decimals=case.decimals)
        premiums = each_row(tariff, quotes)
    with noting():
        indicated = each_row(fit, quotes)
        departures = abs(premiums / indicated - 1)
        allowed = tariff.departure["largest"] + 1e-9
        if case.novelty != "none":  # The bands are made to keep any quote within 0.5%.
            allowed = max(allowed, 0.005 + 0.002 * len(tariff.tables) * bool(case.decimals))
        assert not (departures > allowed).any() or (notes and case.novelty != "none")
        assert case.novelty != "none" or (np.isnan(premiums) == np.isnan(indicated)).all()
        tariff = select(tariff, case)
        expected = each_row(tariff, quotes)

    for run in runs:
        try:
            priced = run(tariff, quotes)
        except (hc.DataError, duckdb.Error, sqlite3.Error):
            # A column of the wrong type is refused whole, though `predict` prices its blanks.
            is_blank = quotes["zone"].is_null().to_numpy() & (quotes["zone"].type == pa.string())
            priced = np.where(is_blank, expected, np.nan)
        assert_allclose(priced, expected, rtol=1e-12, err_msg=str(run))
    return expected


def in_sqlite(tariff, quotes):
    """SQLite has only doubles, and gets each number as it is written."""
    for position, field in enumerate(quotes.schema):
        if pa.types.is_decimal(field.type) or field.type == pa.float32():
            column = quotes[position].cast(pa.string()).cast(pa.float64())
            quotes = quotes.set_column(position, field.name, column)
    return engines.premiums("sqlite", tariff, quotes)


def read_back(tariff, quotes):
    tariff.to_excel(file := io.BytesIO())
    with noting():
        return each_row(hc.Tariff.read_excel(io.BytesIO(file.getvalue())), quotes)


def in_libreoffice(tariff, quotes):
    with noting():
        tariff.to_excel("tariff.xlsx", quotes=quotes)
    with editing("tariff.xlsx"):
        pass
    return results(*resaved("tariff.xlsx"))["premium"]


@settings(max_examples=20)
@given(CASES)
def test_the_fit_the_tariff_and_the_engines_agree(case):
    runs = [partial(engines.premiums, name) for name in ("polars-lazy", "duckdb")]
    check(case, [*runs, in_sqlite, read_back])


@pytest.mark.parametrize("run", ["postgresql", "spark"], indirect=True)
@pytest.mark.parametrize("case", FIXED, ids=["weights", "offset", "blanks", "reduced"])
def test_a_fixed_set_on_the_servers(case, run):
    assert np.isfinite(check(case, [run])).sum() > 12


@pytest.mark.parametrize("case", FIXED[2:], ids=["blanks", "reduced"])
def test_the_fixed_cases_with_blanks_in_a_workbook(case):
    runs = [partial(engines.premiums, name) for name in ("polars-lazy", "duckdb")]
    assert np.isfinite(check(case, [*runs, in_sqlite, read_back, in_libreoffice])).all()
