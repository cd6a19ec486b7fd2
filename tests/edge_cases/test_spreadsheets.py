"""A portfolio saved as spreadsheets save it, and read with pandas' defaults."""

import io
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio

DATA = portfolio().assign(y=lambda d: (100 * d["y"]).round(2), w=lambda d: d["w"].round(3))
CLEAN = DATA.to_csv(index=False)


def premiums(text):
    data = pd.read_csv(io.BytesIO(text.encode()))
    return hc.glmc("y ~ area + x + (1 | a/b)", data, weights="w", power=1.5).fittedvalues


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n"),
        DATA.to_csv(index=False, quoting=1),
        CLEAN.replace("\n", ",\n"),
    ],
    ids=["byte order mark", "windows lines", "blank lines", "quoted", "empty column"],
)
def test_harmless_forms_give_the_clean_result(text):
    assert_allclose(premiums(text), premiums(CLEAN))


def test_empty_rows_are_left_out():
    with pytest.warns(hc.HiercredWarning, match="2 rows"):
        fitted = premiums(CLEAN + ",,,,,,\n" * 2)
    assert_allclose(fitted, [*premiums(CLEAN), float("nan"), float("nan")])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DATA.to_csv(index=False, sep=";"), "sep=';'"),
        (DATA.to_csv(index=False, sep=";", decimal=","), "sep=';'"),
        (DATA.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (DATA.to_csv(index=False, decimal=","), "decimal="),
        (DATA.assign(y=DATA["y"].map("{:,.2f}".format)).to_csv(index=False), "thousands="),
        (CLEAN.replace(",", ", "), "Did you mean ' area'"),
        ("Motor portfolio,,,,,,\n" + CLEAN, "skiprows="),
        ("Motor portfolio\n" + CLEAN, "skiprows="),
    ],
    ids=[
        "semicolons",
        "german",
        "tabs",
        "decimal commas",
        "thousands",
        "spaces",
        "title",
        "bare title",
    ],
)
def test_other_forms_get_a_message_that_names_the_cause(text, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        premiums(text)


@pytest.mark.parametrize("label", ["city ", "city\xa0", "ci\tty", "\u200bcity", "ｃｉｔｙ"])
def test_a_stray_character_in_a_fixed_level_is_shown(label):
    with pytest.warns(hc.HiercredWarning, match=re.escape(repr(label))):
        premiums(CLEAN.replace("city", label, 40))
