import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.tariff.books import (
    BONUS,
    MAKE,
    ODD,
    awkward_quotes,
    awkward_tariff,
    book,
    by_hand,
    motor_tariff,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Some labels get a table's default",
    "ignore:.*Values of .* the tariff's data",
    "ignore:.*The bands of .* whole numbers",
)


def read(tariff, quotes):
    """The workbook, its overview's lines by their first cell, and its tables by what they read."""
    tariff.to_excel(buffer := io.BytesIO(), quotes=quotes)
    workbook = openpyxl.load_workbook(buffer, data_only=True)
    lines = list(workbook["Overview"].values)
    frames = {s.title: pd.DataFrame(list(s.values)[1:], columns=next(s.values)) for s in workbook}
    start = [line[0] for line in lines].index("Sheet") + 1
    contents = lines[start : start + len(workbook.sheetnames) - 2]
    tables = {reads.replace(", ", ":"): frames[sheet] for sheet, reads, *_ in contents}
    return workbook, {line[0]: line[1:] for line in lines}, tables, frames["Test quotes"]


@pytest.mark.parametrize("awkward", [False, True])
def test_premiums_follow_from_the_workbook_alone(awkward):
    tariff, quotes = awkward_tariff(), awkward_quotes()
    if not awkward:
        tariff = motor_tariff(decimals=3)
        quotes = book()[:60].assign(model=np.arange(60) % 6, age=np.arange(0, 120, 2))
    _, overview, tables, tests = read(tariff, quotes)
    premiums = by_hand(overview["Base rate"][0], tables, tests)
    assert_allclose(premiums, tariff.predict(quotes), rtol=1e-14)
    assert_allclose(premiums, tests["premium"], rtol=1e-14)
    product = tests["base rate"] * tests.filter(like=" relativity").prod(axis=1)
    assert_allclose(premiums, product, rtol=1e-14)


def test_labels_stay_text_and_the_default_comes_first():
    workbook, *_ = read(awkward_tariff(), awkward_quotes()[:1].astype({BONUS: "float32"}))
    _, default, *lines = workbook[MAKE].iter_rows()
    assert default[0].value is None and "Default" in default[-1].value
    assert [line[0].value for line in lines] == ODD
    assert {line[0].data_type for line in lines} == {"s"}


def test_the_overview_has_the_load_the_formulas_and_the_selections():
    tariff = motor_tariff(decimals=3).select("area", values={"city": 1.25})
    workbook, overview, *_ = read(tariff, book()[:1])
    assert workbook.sheetnames[1:-1] == ["area", "age", "bonus", "value", "make", "make x model"]
    assert overview["Load (in the base rate)"][0] == tariff.load
    assert overview["Formula of severity"][0].startswith("I(pmin(loss / claims, 2000)) ~")
    assert overview["area"][:3] == ("city", tariff.history["before"][0], 1.25)


def test_sheets_can_be_brought_back_in():
    tariff = motor_tariff(decimals=3)
    tariff.to_excel("tariff.xlsx")
    sheets = pd.read_excel("tariff.xlsx", sheet_name=None)
    del sheets["Overview"]
    assert hc.Tariff(tariff.base_rate, sheets).predict(book()).equals(tariff.predict(book()))


def test_quotes_that_cannot_be_priced_leave_no_file(tmp_path):
    with pytest.raises(hc.DataError, match="moon"):
        motor_tariff().to_excel("tariff.xlsx", quotes=book().assign(area="moon"))
    assert not list(tmp_path.iterdir())
    with pytest.raises(hc.HiercredError, match="binary file"):
        motor_tariff().to_excel(io.StringIO())
