"""A workbook calculates as its tariff does, and reads back, whatever a person did to it."""

import datetime
import io
import uuid
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.spreadsheets import beside, cell_of, editing, resaved, results
from tests.tariff.books import BONUS, ODD, awkward_quotes, awkward_tariff, bands, book, motor_tariff

pytestmark = pytest.mark.filterwarnings(
    "ignore:Some labels get a table's default", "ignore:.*differ only in case"
)

LONG = "a table with a name that is much too long for a sheet"
LABELS = {
    "code": ["007", "7", "0", "1e3", "None", "NA", "TRUE", "#N/A", " a", "2025-01-01"],
    "pattern": ["a*", "a?", "ab", "AB", "~*", ".*", ">5", "=A1", "@x", "<r>x</r>", "a\rb\x01"],
    "number": [0, 7, -3, 2**60, 2**60 + 1],
    "share": [0.1, 0.25, 1e20, np.inf],
    "single": list(np.float32([0.1, 0.7])),
    "day": [datetime.date(2025, 1, 31), datetime.date(1899, 2, 1)],
    "time": list(pd.to_datetime(["2025-01-31 00:00", "2025-01-31 12:30"])),
    "zoned": list(pd.to_datetime(["2025-01-31", "2025-07-01"]).tz_localize("Europe/Paris")),
    "flag": [True, False],
    "mixed": [1, 2, "5+"],
    "quarter": list(pd.period_range("2025Q1", periods=2, freq="Q")),
    "id": [uuid.UUID(int=1), uuid.UUID(int=2)],
    LONG: ["x", "y"],
    f"{LONG} too": ["x", "y"],
}


def labelled():
    tables = {
        name: pd.DataFrame({name: pd.Series([*labels, None], dtype=object)}).assign(
            relativity=1 + np.arange(1, len(labels) + 2) / (7 + k)
        )
        for k, (name, labels) in enumerate(LABELS.items())
    }
    quotes = {n: [labels[row % len(labels)] for row in range(14)] for n, labels in LABELS.items()}
    quotes["pattern"][-3:] = ["a", "*", "Ab"]
    quotes["number"][-1], quotes["mixed"][-1], quotes["code"][-1] = 2**60 + 2, 0, "07"
    return hc.Tariff(100 / 3, tables), pd.DataFrame(quotes)


def simple():
    tables = {"zone": {"01": 1.5, "02": 2, None: 1.1}, "age": bands([25, 60], [3, 1, 0.5])}
    return hc.Tariff(100, tables | {"doors": {3: 1, 5: 1.25}})


def cases():
    awkward = awkward_quotes()[:60].round({BONUS: 2, "x": 2})  # Spreadsheets compare 15 digits.
    return {
        "labels": labelled(),
        "awkward": (awkward_tariff(), awkward),
        "motor": (motor_tariff(decimals=3), book()[:20].assign(model=np.arange(20) % 6)),
    }


@pytest.mark.parametrize("name", ["labels", "awkward", "motor"])
def test_a_tariff_reads_back_whole(name):
    tariff, quotes = cases()[name]
    tariff.to_excel(buffer := io.BytesIO(), quotes=quotes)
    copy = hc.Tariff.read_excel(io.BytesIO(buffer.getvalue()))
    assert copy.predict(quotes).equals(tariff.predict(quotes))
    assert list(copy.tables) == list(tariff.tables)
    for table, frame in tariff.tables.items():
        assert list(copy.tables[table]) == list(frame)
        assert sorted(copy.tables[table]["relativity"]) == sorted(frame["relativity"])
    sheets = openpyxl.load_workbook(buffer).worksheets
    assert "f" not in {cell.data_type for sheet in sheets[:-1] for row in sheet for cell in row}


def test_libreoffice_calculates_the_same_premiums_and_its_files_read_back():
    for name, (tariff, quotes) in cases().items():
        tariff.to_excel(f"{name}.xlsx", quotes=quotes)
        with editing(f"{name}.xlsx"):
            pass
    assert results("motor.xlsx")["premium"].isna().all()  # Nothing stored is left to copy.

    quotes = pd.DataFrame({"zone": ["01", "02", "03", "04"] * 2, "age": 70, "doors": 5})
    simple().to_excel("edited.xlsx", quotes=quotes)
    with editing("edited.xlsx") as workbook:
        beside(workbook["Overview"], "Base rate").value = "=2*100"
        zone, page = workbook["zone"], workbook["Test quotes"]
        beside(zone, "01").value = 1.75
        zone.move_range("A2:C2", rows=6)  # The default goes last, after blank lines.
        zone["A4"], zone["B4"], zone["A6"], zone["B6"] = None, None, "03", 4
        inputs = [("age", 25), ("age", None), ("doors", 4), ("zone", None)]
        for row, (heading, value) in enumerate(inputs, 6):
            cell_of(page, heading, row).value = value

    *files, edited = resaved(*(f"{name}.xlsx" for name in [*cases(), "edited"]))
    for path, (tariff, rows) in zip(files, cases().values(), strict=True):
        assert_allclose(results(path)["premium"], tariff.predict(rows), rtol=1e-12)
        assert_allclose(hc.Tariff.read_excel(path).predict(rows), tariff.predict(rows), rtol=1e-12)
    expected = 125 * np.array([1.75, 1.1, 4, 1.1, 3.5, np.nan, np.nan, np.nan])
    assert_allclose(results(edited)["premium"], expected)
    assert_allclose(hc.Tariff.read_excel(edited).predict(quotes[:4]), expected[:4])


def test_lines_and_columns_may_be_added_removed_and_moved():
    simple().to_excel("tariff.xlsx")
    with editing("tariff.xlsx") as workbook:
        workbook["Overview"].insert_rows(1, 2)
        for row in range(1, 25):
            workbook["Overview"].cell(row, 8, "checked")
        age, zone, doors = workbook["age"], workbook["zone"], workbook["doors"]
        age.move_range("A2:C2", rows=9)
        age["B4"] = 80
        age.append([80, None, 0.9])
        zone.delete_rows(3)
        zone.insert_cols(1)
        zone["A1"], zone["A3"], zone["A9"] = "remark", "agreed", "See the minutes."
        doors.append([None, 7, "default"])
        doors.insert_rows(1, 2)
        doors["A1"] = "As agreed in March"
        workbook.create_sheet("Minutes")["A1"] = "Present: all"
    quotes = {"zone": ["01", "02", "02"], "age": [20, 79, 80], "doors": [3, 5, 4]}
    assert_allclose(hc.Tariff.read_excel("tariff.xlsx").predict(quotes), [330, 125, 1260])


@pytest.mark.parametrize(
    ("sheet", "address", "value", "message"),
    [
        ("zone", "B3", "1,5", "cell B3 holds the text '1,5'"),
        ("zone", "B3", None, "cell B3 is blank"),
        ("zone", "B3", -1, "cell B3 holds -1"),
        ("zone", "B3", True, "cell B3 holds True"),
        ("zone", "B3", datetime.datetime(2025, 5, 1), "cell B3 holds 2025"),
        ("zone", "B3", "#REF!", "cell B3 shows the error #REF!"),
        ("zone", "B3", "=B4*2", "cell B3 has a formula without a stored result"),
        ("zone", "A3", 1, "cell A3 holds 1.*leading zeros"),
        ("zone", "A3", "02", "repeated key.*A3.*A4"),
        ("zone", "A1", "district", "no heading 'zone'"),
        ("zone", "B1", "factor", "no heading 'relativity'"),
        ("doors", "A2", None, "cell A2 is blank"),
        ("doors", "A2", "three", "cell A2 holds the text 'three'"),
        ("age", "A3", "25+", "cell A3 holds the text"),
        ("age", "A3", 30, "gap.*A2"),
        ("age", "A3", 20, "overlapping.*A2.*A3"),
        ("Overview", "B4", "tbc", "cell B4 holds the text 'tbc'"),
        ("Overview", "B4", 0, "cell B4 is zero"),
    ],
)
def test_a_faulty_cell_is_named_with_its_sheet(sheet, address, value, message):
    simple().to_excel("tariff.xlsx")
    with editing("tariff.xlsx") as workbook:
        workbook[sheet][address] = value
    with pytest.raises(hc.DataError, match=f"sheet '{sheet}'.*{message}"):
        hc.Tariff.read_excel("tariff.xlsx")


def test_a_sheet_that_is_lost_or_added_does_not_pass_unnoticed():
    simple().to_excel("tariff.xlsx")
    with editing("tariff.xlsx", "added.xlsx") as workbook:
        workbook.copy_worksheet(workbook["doors"])
    with pytest.warns(hc.HiercredWarning, match="'doors Copy' looks like a table"):
        hc.Tariff.read_excel("added.xlsx")
    with editing("tariff.xlsx") as workbook:
        workbook["doors"].title = "door"
    with pytest.raises(hc.DataError, match="lists the sheet 'doors'.*Did you mean 'door'"):
        hc.Tariff.read_excel("tariff.xlsx")


def test_a_damaged_overview_drops_no_table_and_no_key():
    """Without its properties, a workbook's layout is known only from its overview."""
    tariff = hc.Tariff(1, {"pair": pd.DataFrame({"a": [1, 2], "b": [1, 2], "relativity": 2})})
    tariff.to_excel("tariff.xlsx")
    with editing("tariff.xlsx") as workbook:
        workbook.custom_doc_props.props.clear()
    with editing("tariff.xlsx", "key.xlsx") as workbook:
        keys = beside(workbook["Overview"], "Keys of the sheet")
        workbook["Overview"].delete_rows(keys.row + 2)
    with pytest.raises(hc.DataError, match="reads a, b, but the keys that were found read a"):
        hc.Tariff.read_excel("key.xlsx")
    with editing("tariff.xlsx", "keys.xlsx") as workbook:
        workbook["Overview"].delete_rows(keys.row + 1, 2)
    with pytest.raises(hc.DataError, match="lists the sheet 'pair', but none of its keys"):
        hc.Tariff.read_excel("keys.xlsx")
    with editing("tariff.xlsx", "heading.xlsx") as workbook:
        workbook["Overview"].delete_rows(keys.row)
    assert hc.Tariff.read_excel("heading.xlsx").tables["pair"].equals(tariff.tables["pair"])
    with editing("tariff.xlsx") as workbook:
        workbook["Overview"].delete_cols(4)
    with pytest.raises(hc.DataError, match="'Overview' has lost"):
        hc.Tariff.read_excel("tariff.xlsx")


def test_other_files_are_refused():
    Path("text.xlsx").write_text("zone,relativity")
    with pytest.raises(hc.HiercredError, match="not an .xlsx workbook"):
        hc.Tariff.read_excel("text.xlsx")
    pd.DataFrame({"zone": [1]}).to_excel("other.xlsx")
    with pytest.raises(hc.HiercredError, match="not a workbook that Tariff.to_excel wrote"):
        hc.Tariff.read_excel("other.xlsx")
    simple().to_excel("tariff.xlsx")
    with pytest.raises(hc.HiercredError, match="single tariff"):
        hc.Tariff.read_excel("tariff.xlsx", peril="damage")


def test_a_workbook_from_before_the_overview_listed_the_keys_reads_back():
    copy = hc.Tariff.read_excel(Path(__file__).with_name("without_keys.xlsx"))
    assert list(copy.tables) == list(awkward_tariff().tables)
    assert set(copy.tables['the "make"'].iloc[:-1, 0]) == set(ODD)
    assert copy.predict(awkward_quotes()).equals(awkward_tariff().predict(awkward_quotes()))


def test_a_tariff_that_was_read_back_is_still_balanced_on_its_exposure():
    data, original = book(), motor_tariff()
    hc.Premium(original).to_excel("premium.xlsx")
    hc.Tariff.read_excel("premium.xlsx").to_excel("tariff.xlsx")  # one peril needs no name
    hc.Tariff.read_excel("tariff.xlsx").save("tariff.json")
    copy = hc.load("tariff.json")
    total = data["exposure"] @ original.predict(data)
    for changed in (
        copy.select("area", bounds=(0.95, 1.2), data=data),
        copy.group("area", 2, data=data),
        hc.Premium(copy, minimum=float(copy.predict(data).quantile(0.2))).balance(data),
    ):
        assert data["exposure"] @ changed.predict(data) == pytest.approx(total, rel=1e-9)
    assert hc.impact(copy, copy, data).total["current"] == pytest.approx(total)
