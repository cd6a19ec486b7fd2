"""Edit workbooks as a person would, and have LibreOffice work them out."""

import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import openpyxl
import pandas as pd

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
