"""Single edits of a workbook, each with the price that the sheet and `read_excel` must give."""

import io
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.spreadsheets import beside, delete, editing, insert, put_row, resaved, results, take_row
from tests.tariff.books import bands, book
from tests.tariff.export import blank_cases

SAMPLES = Path(__file__).parent
QUOTES = pd.DataFrame({"zone": ["01", "02", "03"], "age": [20, 30, 70], "doors": [3, 5, 4]})
TABLES = {
    "zone": {"01": 1.5, "02": 2, None: 1.1},
    "age": bands([25, 60], [3, 1, 0.5]),
    "doors": {3: 1, 5: 1.25, None: 2},
}
PRICES, NO_PRICE = [450, 250, 110], [np.nan] * 3


def cells(sheet, **values):
    def edit(workbook):
        for address, value in values.items():
            workbook[sheet][address] = value

    return edit


def second_base_rate(workbook):
    insert(workbook["Overview"], row=5)
    cells("Overview", A5="Base rate", B5=90)(workbook)


def renamed_sheet(workbook):
    workbook["zone"].title = "zones 2026"
    for name in workbook.defined_names.values():
        name.value = name.value.replace("'zone'!", "'zones 2026'!")


# Each edit has the sheet's prices, and then those of `read_excel`, with its error or warning.
EDITS = {
    "a note like the default's": (cells("zone", C3="Default until May"), PRICES, PRICES, None),
    "an error in a note": (cells("zone", C3="=1/0"), PRICES, PRICES, None),
    "the default's copy with a key": (
        cells("zone", A5="03", B5=4, C5="Default: any level that is not listed"),
        *[[450, 250, 400]] * 2,
        None,
    ),
    "an edge as text": (cells("age", A3="25"), NO_PRICE, None, "cell A3 holds the text '25'"),
    "a key as text": (cells("doors", A4="5"), NO_PRICE, None, "cell A4 holds the text '5'"),
    "a blank relativity": (cells("zone", B3=None), NO_PRICE, None, "cell B3 is blank"),
    "a blank default": (cells("zone", B2=None), NO_PRICE, None, "cell B2 is blank"),
    "#N/A": (cells("zone", B3="=NA()"), NO_PRICE, None, "cell B3 shows the error #N/A"),
    "a repeated key": (cells("zone", A5="01", B5=4), [np.nan, 250, 110], None, "'A3', 'A5'"),
    "a base rate as text": (cells("Overview", B4="100"), NO_PRICE, None, "cell B4 holds the text"),
    "a deleted base rate": (lambda w: delete(w["Overview"], row=4), NO_PRICE, None, "has lost"),
    "a second base rate": (second_base_rate, PRICES, PRICES, None),
    "a renamed base rate": (cells("Overview", A4="Rate for 2026"), PRICES, PRICES, None),
    "titles": (
        cells("Overview", A1="Motor 2026", C1="DRAFT", A10="See notes"),
        PRICES,
        PRICES,
        None,
    ),
    "a renamed sheet": (renamed_sheet, PRICES, PRICES, None),
    "from and to, by labels": (cells("zone", D1="from", E1="to", D3=1, E3=9), PRICES, PRICES, None),
    "from and to, by bands": (cells("age", D1="from", E1="to", D3=1, E3=9), PRICES, PRICES, None),
    "a closed band": (cells("age", B4=65), [450, 250, np.nan], PRICES, "cell B4 closes"),
    "a deleted outer band": (
        cells("age", B2=None, C2=None),
        [np.nan, 250, 110],
        [150, 250, 110],
        "cell A3 closes",
    ),
    "a line out of reach": (cells("zone", A600="03", B600=4), NO_PRICE, [450, 250, 400], "B600"),
    "cells moved from under the names": (
        lambda workbook: workbook["zone"].insert_cols(1),
        NO_PRICE,
        PRICES,
        "cell C1 heads a table that has moved",
    ),
}


def test_the_sheet_and_the_reader_after_each_edit():
    hc.Tariff(100, TABLES).to_excel("tariff.xlsx", quotes=QUOTES)
    for number, (edit, *_) in enumerate(EDITS.values()):
        with editing("tariff.xlsx", f"{number}.xlsx") as workbook:
            edit(workbook)
    paths = dict(zip(EDITS, resaved(*(f"{n}.xlsx" for n in range(len(EDITS)))), strict=True))
    for name, (_, shown, read, message) in EDITS.items():
        assert_allclose(results(paths[name])["premium"], shown, err_msg=name)
        if read is None:
            with pytest.raises(hc.DataError, match=message):
                hc.Tariff.read_excel(paths[name])
            continue
        if message is None:
            tariff = hc.Tariff.read_excel(paths[name])
        else:
            with pytest.warns(hc.HiercredWarning, match=message):
                tariff = hc.Tariff.read_excel(paths[name])
        assert_allclose(tariff.predict(QUOTES), read, err_msg=name)
        assert_allclose(hc.Tariff(100, tariff.tables).predict(QUOTES), read, err_msg=name)
    quotes = openpyxl.load_workbook(paths["a deleted base rate"], data_only=True)["Test quotes"]
    assert take_row(quotes, 2)[-1] == "#N/A"
    assert "Fault in age, row 3" in results(paths["an edge as text"])


def test_blanks_special_values_and_the_label_missing_each_get_their_line():
    quotes, expected = pd.DataFrame(blank_cases.QUOTES), blank_cases.expected_premiums()
    blank_cases.TARIFF.to_excel("tariff.xlsx", quotes=quotes.fillna({"doors": 3}))
    with editing("tariff.xlsx") as workbook:
        keys = [row[0] for row in workbook["make"].values]
        assert {"Missing", "Missing (blank)"} <= set(keys)
        assert ("Missing", "Missing", 1.9) in workbook["age"].values
        doors = [cell.value for cell in workbook["Test quotes"][1]].index("doors") + 1
        for row in quotes.index[quotes["doors"].isna()]:
            workbook["Test quotes"].cell(row + 2, doors).value = None
    (path,) = resaved("tariff.xlsx")
    assert_allclose(results(path)["premium"], expected, rtol=1e-13)
    with editing(path, "plain.xlsx") as workbook:
        workbook.custom_doc_props.props.clear()
        workbook.defined_names.clear()
    has_price = ~np.isnan(expected)
    for each in (path, "plain.xlsx"):
        copy = hc.Tariff.read_excel(each)
        assert_allclose(copy.predict(quotes[has_price]), expected[has_price], rtol=1e-13)


def test_a_tariff_of_an_earlier_release_reads_back_with_or_without_remarks():
    quotes = {"zone": ["01", "03", "Missing"], "age": [20, 70, 25], "doors": [3, 5, 5]}
    quotes |= {"a": [1, 2, 1], "b": [True, False, True], "years": [1, 0.5, 1]}
    with editing(SAMPLES / "unanchored_tariff.xlsx", "remarks.xlsx") as workbook:
        overview = workbook["Overview"]
        under_sheets = beside(overview, "Keys of the sheet").row - 1
        put_row(overview, under_sheets, ["Agreed", "by all", "in March"], under_sheets)
        cells("Overview", A1="Motor 2026", C1="DRAFT")(workbook)
        cells("zone", D1="from", E1="to", D3=1, E3=9)(workbook)
        overview.append(["Base rate", "as agreed"])
        second_base_rate(workbook)
    for path in (SAMPLES / "unanchored_tariff.xlsx", "remarks.xlsx"):
        tariff = hc.Tariff.read_excel(path)
        assert_allclose(tariff.predict(quotes), [450, 29.7, 480])
        assert list(tariff.tables) == ["zone", "age", "doors", "pair", "years"]
    with editing("remarks.xlsx") as workbook:
        workbook.defined_names.clear()
    with pytest.raises(hc.DataError, match="cell B4 and cell B5 could each be the base rate"):
        hc.Tariff.read_excel("remarks.xlsx")


@pytest.mark.parametrize("is_earlier", [True, False])
def test_a_remark_beside_a_peril_leaves_each_peril_its_own_tables(is_earlier):
    shutil.copy(SAMPLES / "unanchored_premium.xlsx", "premium.xlsx")
    if not is_earlier:
        names = ("damage", "theft")
        perils = {name: hc.Tariff.read_excel("premium.xlsx", peril=name) for name in names}
        hc.Premium(perils).to_excel("premium.xlsx")
    with editing("premium.xlsx") as workbook:
        for row in workbook["Overview"].iter_rows():
            if row[0].value == "Peril":
                row[2].value = "agreed"
    quote = {"area": "city", "age": [20]}
    for name, price in {"damage": 250, "theft": 144}.items():
        assert hc.Tariff.read_excel("premium.xlsx", peril=name).predict(quote).item() == price


def test_text_that_looks_like_an_escape_stays_as_it_is():
    column, labels = "make_x0020_name", ["Land_x0020_Rover", "Land Rover", "a_x000D_", "a\r"]
    labels += ["_x005F_", "x005F_", "_"]
    tariff = hc.Tariff(1, {column: {label: k for k, label in enumerate(labels, 1)} | {None: 99}})
    tariff.to_excel("tariff.xlsx", quotes={column: labels})
    for path in ("tariff.xlsx", *resaved("tariff.xlsx")):
        assert hc.Tariff.read_excel(path).predict({column: labels}).tolist() == [*range(1, 8)]


def rewritten(content, change):
    with zipfile.ZipFile(content) as source, zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return io.BytesIO(copy.getvalue())


def test_damage_to_any_part_of_the_file_is_an_error_of_ours():
    hc.Tariff(100, TABLES).to_excel(whole := io.BytesIO())
    for member in zipfile.ZipFile(whole).infolist():
        content = bytearray(whole.getvalue())
        start = member.header_offset + 30 + len(member.filename)
        content[start : start + 8] = b"\xff" * 8
        with pytest.raises(hc.HiercredError, match="may be damaged"):
            hc.Tariff.read_excel(io.BytesIO(content))
    cut = rewritten(whole, lambda name, part: part[:-40] if "sheet2" in name else part)
    with pytest.raises(hc.HiercredError, match="may be damaged"):
        hc.Tariff.read_excel(cut)


@pytest.mark.filterwarnings("error")
def test_formatting_that_openpyxl_does_not_know_gives_no_warning():
    hc.Tariff(100, TABLES).to_excel(whole := io.BytesIO())
    bars = b'<extLst><ext uri="{78C0D931-6437-407d-A8EE-F0AAD7539E65}"/></extLst></worksheet>'
    formatted = rewritten(whole, lambda _, part: part.replace(b"</worksheet>", bars))
    assert_allclose(hc.Tariff.read_excel(formatted).predict(QUOTES), PRICES)


def test_the_warnings_of_a_new_label_and_of_a_fixed_expense_survive_the_workbook():
    fit = hc.glm("claims ~ shrink(area) + offset(log(exposure))", book(), power=1)
    hc.Tariff.from_fits(fit, book()).to_excel("tariff.xlsx")
    hc.Tariff.read_excel("tariff.xlsx").save("tariff.json")
    copy = hc.load("tariff.json")
    with pytest.warns(hc.HiercredWarning, match="has not seen 'moon'"):
        copy.predict({"area": ["moon"], "exposure": 1})
    with pytest.warns(hc.HiercredWarning, match="proportional to 'exposure'"):
        hc.Premium(copy, fixed=30)


def test_the_formulas_need_nothing_newer_than_excel_2007():
    quotes = pd.DataFrame(blank_cases.QUOTES[:1])
    terms = {"current": "doors", "limits": (0, 1), "minimum": 1, "decimals": 0}
    covers = {"peril": "I(age >= 0 | !years)"}
    premium = hc.Premium(blank_cases.TARIFF, covers=covers, rounding="within", **terms)
    premium.to_excel("premium.xlsx", quotes=quotes.assign(years=1))
    workbook = openpyxl.load_workbook("premium.xlsx")
    formulas = [name.value for name in workbook.defined_names.values()]
    formulas += [value for row in (1, 2) for value in take_row(workbook["Test quotes"], row)]
    called = {name for text in formulas for name in re.findall(r"([A-Z][A-Z.]*)\(", str(text))}
    known = """AND COUNT COUNTA EXACT IF IFERROR INDEX ISBLANK ISLOGICAL ISNUMBER ISTEXT LEFT LEN
        LOWER MATCH MAX MIN N NA OR REPT ROUND ROUNDDOWN ROUNDUP ROW ROWS SEARCH SUMPRODUCT TRIM"""
    assert called == set(known.split())
