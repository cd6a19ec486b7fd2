"""Edit workbooks as a person would, and have LibreOffice work them out."""

import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.formula.translate import Translator
from openpyxl.utils import column_index_from_string, get_column_letter

from tests import public_data


@contextmanager
def editing(path, saved_as=None):
    """openpyxl saves formulas without their results, so whoever opens the file must calculate."""
    workbook = openpyxl.load_workbook(path)
    yield workbook
    workbook.save(saved_as or path)


def beside(sheet, label):
    """The cell to the right of the first one that has this label."""
    return next(row[1] for row in sheet.iter_rows() if row[0].value == label)


def cell_of(sheet, heading, row):
    return sheet.cell(row, [cell.value for cell in sheet[1]].index(heading) + 1)


def insert(sheet, *, row=None, column=None):
    """Insert a row or a column. Unlike openpyxl, a spreadsheet moves the names and the formulas."""
    _shift(sheet, row, column, 1)


def delete(sheet, *, row=None, column=None):
    _shift(sheet, row, column, -1)


def _shift(sheet, row, column, step):
    for merged in list(sheet.merged_cells):
        sheet.unmerge_cells(str(merged))
    if column:
        (sheet.insert_cols if step > 0 else sheet.delete_cols)(column)
    else:
        (sheet.insert_rows if step > 0 else sheet.delete_rows)(row)
        for moved in range(row + (step > 0), sheet.max_row + 1):
            put_row(sheet, moved, take_row(sheet, moved), origin=moved - step)
    for name in sheet.parent.defined_names.values():
        found = re.fullmatch(r"'?(.+?)'?!\$(\w+)\$(\d+)(?::\$\w+\$(\d+))?", name.value)
        if not found or found[1] != sheet.title:
            continue
        own, first = column_index_from_string(found[2]), int(found[3])
        last = int(found[4] or first)
        if step < 0 and (own == column or first == last == row):
            name.value = "#REF!"
            continue
        if column:
            own += step * (own >= column)
        else:
            first += step * (first >= row + (step < 0))
            last = min(last + step * (last >= row), 2**20)
        letter = get_column_letter(own)
        name.value = f"'{sheet.title}'!${letter}${first}" + (
            f":${letter}${last}" if found[4] else ""
        )


def take_row(sheet, row):
    return [cell.value for cell in sheet[row]]


def put_row(sheet, row, values, origin):
    """Paste values that were copied from the row ``origin``. Their formulas follow."""
    for column, value in enumerate(values, 1):
        if isinstance(value, str) and value.startswith("="):
            value = Translator(value, f"A{origin}").translate_formula(f"A{row}")
        sheet.cell(row, column).value = value


def rearrange(sheet, rows, order):
    """Sort, as a spreadsheet does: ``order`` says which row goes to each of ``rows``."""
    taken = [take_row(sheet, origin) for origin in order]
    for row, values, origin in zip(rows, taken, order, strict=True):
        put_row(sheet, row, values, origin)


def resaved(*paths):
    """Open the workbooks in LibreOffice, and give the paths at which it saved them."""
    if not shutil.which("localc"):
        public_data.unavailable("needs LibreOffice Calc")
    profile = f"-env:UserInstallation={Path('profile').resolve().as_uri()}"
    command = ["localc", profile, "--headless", "--convert-to", "xlsx", "--outdir", "resaved"]
    subprocess.run([*command, *paths], check=True, capture_output=True, timeout=300)
    return [Path("resaved", path) for path in paths]


def results(path, sheet="Test quotes"):
    """A sheet's stored values, with NaN for an error."""
    return pd.read_excel(path, sheet)
