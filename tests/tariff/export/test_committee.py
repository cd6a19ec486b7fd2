"""Whatever a committee does to a workbook, it never shows another price than `read_excel` gives."""

import re
import warnings
from collections import Counter
from functools import cache
from itertools import cycle

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.tariff.export import formulas
from tests.spreadsheets import delete, insert, put_row, rearrange, resaved, take_row

M, QUOTES = hc.MISSING, "Test quotes"
REMARKS = ["agreed", "Default?", "Missing", "Base rate", "Peril", "relativity", "from", " ", 7, 0.5]
MEETINGS = 16  # Each makes three edits, and saves the workbook after each.
KEYS = ["03", 4, 30, "Missing", None, "=NA()"]


def frame(lines, *keys):
    return pd.DataFrame(lines, columns=[*keys, "relativity"], dtype=object)


GRID = [("city", None, 40, 0.5), ("city", 40, None, 0.6), ("city", M, M, 0.7)]
GRID += [(M, None, None, 0.8), (None, None, None, 0.9)]
AGE = [(None, 25, 3), (25, 60, 1), (60, None, 0.5), (0, 0, 1.7), (M, M, 1.9)]
TABLES = {
    "zone": {"01": 1.5, "02": 2, M: 1.3, None: 1.1},
    "age": frame(AGE, "from", "to"),
    "doors": {3: 1, 5: 1.25, None: 0.7},
    "area:age": frame(GRID, "area", "from", "to"),
    "per year": frame([("years", 2), (M, 0.3)], "per unit of"),
}
VALUES = {
    "zone": ["01", "02", "03", None, "agreed"],
    "age": [0, 3, 20, 25, 30, 45, 70, None],
    "doors": [3, 4, 5, 7, 30],
    "area": ["city", "03", None],
    "years": [0.5, 1, None, 1, 1],
    "has_theft": [True, True, True, True, True, True, False],
}
PERILS = {"damage": ["zone", "age"], "theft": ["doors", "area:age", "per year"]}


def model_of(tariffs):
    if None in tariffs:
        return tariffs[None]
    return hc.Premium(tariffs, covers={"theft": "has_theft"}, fixed=30, minimum=200)


@cache
def quotes():
    """Every line has several quotes, so a few may be deleted."""
    columns = {name: cycle(values) for name, values in VALUES.items()}
    return pd.DataFrame([{name: next(own) for name, own in columns.items()} for _ in range(24)])


def as_text(sheet, row, column, _):
    cell = sheet.cell(row, column)
    cell.value = str(cell.value) if type(cell.value) in (int, float) else cell.value


def remark(sheet, row, column, choice):
    """A remark goes into an empty cell. In the quotes' blue columns it would be a quote's value."""
    column += sheet.max_column * (sheet.title == QUOTES)
    if sheet.cell(row, column).value is None:
        sheet.cell(row, column).value = REMARKS[choice % len(REMARKS)]


def remark_row(sheet, row, _, choice):
    insert(sheet, row=row)
    put_row(sheet, row, (2 * REMARKS)[choice % len(REMARKS) :][: 1 + choice % 4], row)


def remark_column(sheet, _, column, choice):
    insert(sheet, column=column)
    for row in range(1, sheet.max_row + 1):
        sheet.cell(row, column).value = REMARKS[(choice + row) % len(REMARKS)]


def sort(sheet, row, _, choice):
    """Some people sort the headings too."""
    rows = list(range(1 if row == 1 and sheet.title != QUOTES else 2, sheet.max_row + 1))
    rearrange(sheet, rows, np.random.default_rng(choice).permutation(rows).tolist())


def copy(sheet, row, _, __):
    put_row(sheet, sheet.max_row + 1, take_row(sheet, row), row)


def copy_with_key(sheet, row, column, choice):
    copy(sheet, row, column, choice)
    sheet.cell(sheet.max_row, 1).value = KEYS[choice % len(KEYS)]


def retype(sheet, row, column, choice):
    sheet.cell(row, min(column, 3)).value = KEYS[choice % len(KEYS)]


def insert_row(sheet, row, *_):
    insert(sheet, row=row)


def delete_row(sheet, row, *_):
    delete(sheet, row=row)


OF_TABLES = [remark, remark_row, remark_column, as_text, sort, copy, copy_with_key, retype]
OF_TABLES += [insert_row, delete_row]
OF_OVERVIEW = [remark, remark_row, remark_column, as_text, copy, insert_row, delete_row]
OF_QUOTES = [remark, sort, copy, insert_row, delete_row]
PLACES = st.integers(0, 59), st.integers(1, 4), st.integers(0, 59)
EDITS = st.one_of(
    st.tuples(st.sampled_from(range(len(TABLES))), st.sampled_from(OF_TABLES), *PLACES),
    st.tuples(st.sampled_from(range(len(TABLES))), st.sampled_from(OF_TABLES[::-1]), *PLACES),
    st.tuples(st.just("Overview"), st.sampled_from(OF_OVERVIEW), *PLACES),
    st.tuples(st.just(QUOTES), st.sampled_from(OF_QUOTES), *PLACES),
)


def meetings(count):
    """Draw them all first, since LibreOffice takes seconds to start."""
    drawn = []

    @settings(max_examples=count)
    @given(st.booleans(), st.lists(EDITS, min_size=3, max_size=3, unique=True))
    def draw(is_premium, edits):
        drawn.append((is_premium, edits))

    draw()
    return drawn


def apply(workbook, where, edit, row, column, choice):
    tables = [sheet for sheet in workbook if sheet.title not in ("Overview", QUOTES)]
    sheet = workbook[where] if isinstance(where, str) else tables[where]
    row = 2 + row % (sheet.max_row - 1) if where == QUOTES else 1 + row % (sheet.max_row + 1)
    if where == "Overview" and edit in (as_text, delete_row) and is_parameter(sheet, row):
        return  # `read_excel` does not read a premium's parameters.
    for merged in list(sheet.merged_cells):
        sheet.unmerge_cells(str(merged))
    edit(sheet, row, column, choice)


def is_parameter(overview, row):
    names = overview.parent.defined_names.items()
    return any(own.value.endswith(f"${row}") and "base_rate" not in name for name, own in names)


def shown(path):
    """The quotes as they now stand, and the premiums that the sheet shows for them."""
    headings, *rows = openpyxl.load_workbook(path, data_only=True)[QUOTES].values
    table = pd.DataFrame(rows, columns=headings, dtype=object).dropna(subset="quote")
    premiums = table["premium"].map(lambda value: np.nan if value == "#N/A" else value)
    return table[[name for name in VALUES if name in table]], premiums.to_numpy(float)


def is_refused(model, row):
    try:
        model.predict(row.infer_objects())
    except hc.DataError:
        return True
    return False


def verdict(path, is_premium):
    rows, premiums = shown(path)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            perils = PERILS if is_premium else [None]
            model = model_of({peril: hc.Tariff.read_excel(path, peril=peril) for peril in perils})
        except hc.DataError as error:
            assert re.search(r"cell [A-Z]+\d|has lost its 'Base rate'", str(error))
            assert np.isnan(premiums).any(), error
            return "refused"
        is_told = any(re.search(r"cell [A-Z]+\d", str(note.message)) for note in notes)
        has_price = ~np.isnan(premiums)
        assert_allclose(model.predict(rows[has_price].infer_objects()), premiums[has_price], 1e-12)
        if is_told and not has_price.all():
            return "warned"
        assert all(is_refused(model, rows[k : k + 1]) for k in np.flatnonzero(~has_price))
    return "agreed"


def test_the_sheet_and_the_reader_agree_or_there_is_no_price_and_the_cell_is_named(monkeypatch):
    monkeypatch.setattr(formulas, "SPARE_ROWS", 20)  # Short ranges are quick to recalculate.
    tariffs = {name: hc.Tariff(100, {t: TABLES[t] for t in own}) for name, own in PERILS.items()}
    model_of(tariffs).to_excel("True.xlsx", quotes=quotes())
    hc.Tariff(100, TABLES).to_excel("False.xlsx", quotes=quotes())
    cases = {}
    for number, (is_premium, edits) in enumerate(meetings(MEETINGS)):
        workbook = openpyxl.load_workbook(f"{is_premium}.xlsx")
        for step, edit in enumerate(edits, 1):
            apply(workbook, *edit)
            workbook.save(path := f"{number}-{step}.xlsx")
            cases[path] = is_premium, edits[:step]

    verdicts = Counter()
    for path, (is_premium, edits) in zip(resaved(*cases), cases.values(), strict=True):
        try:
            verdicts[verdict(path, is_premium)] += 1
        except AssertionError as error:
            error.add_note(f"{path}, with is_premium={is_premium}, after the edits {edits}")
            raise
    assert min(verdicts["agreed"], verdicts["refused"]) >= len(cases) / 8
