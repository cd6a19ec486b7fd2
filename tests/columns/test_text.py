"""Text that holds numbers, bands or dates."""

import numpy as np
import pandas as pd
import pytest

import hiercred as hc
from hiercred.columns.labels import encode
from hiercred.columns.numbers import holds_dates_as_text
from hiercred.formula.syntax.parse import parse_expression


def table(labels):
    x = np.tile(np.array(labels, object), 6)
    return pd.DataFrame({"x": x, "y": np.random.default_rng(0).gamma(5, 1, len(x))})


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "5", "6-7", "10+"],
        ["<1", "1", "2", "3", "4", "5 to 9", "10", ">10"],
        [*map(str, range(18, 100)), "100 or more"],
    ],
)
@pytest.mark.parametrize("term", ["x", "shrink(x, shape='increasing')"])
def test_numbers_and_bands_are_a_factor_in_their_natural_order(labels, term):
    data = table(labels[::-1])
    fit = hc.glm(f"y ~ {term}", data, power=2)
    assert list(fit.rating_tables().values())[1].index.tolist() == labels
    assert fit.predict({"x": labels[-1]}).item() == pytest.approx(fit.fittedvalues[0])


@pytest.mark.parametrize(
    ("term", "labels"), [("C(x)", ["0", "10+", "5", "6-7"]), ("x", ["10-19", "20+", "5-9"])]
)
def test_other_factors_keep_their_sorted_order(term, labels):
    fit = hc.glm(f"y ~ {term}", table(labels), power=2)
    assert fit.rating_tables()[term].index.tolist() == labels


@pytest.mark.parametrize("stray", [["n/a"], ["1,5"], ["2-3"], ["2+"], ["10+", "n/a"], []])
def test_a_stray_label_among_numbers_is_refused(stray):
    with pytest.raises(hc.DataError, match="should hold numbers"):
        hc.glm("y ~ x", table(["1", "2", "3", "4", *stray]), power=2)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%Y-%m-%d %H:%M:%S"])
@pytest.mark.parametrize("term", ["x", "s(x)", "log(x)"])
def test_dates_as_text_are_called_dates(form, term):
    days = pd.date_range("2020-01-01", periods=60).strftime(form)
    with pytest.raises(hc.DataError, match=r"dates as text.*to_datetime.*as\.numeric\(x\)"):
        hc.glm(f"y ~ {term}", table(days), power=2)


@pytest.mark.parametrize(
    ("labels", "are_dates"),
    [
        (["2020-01-31", None], True),
        (["31JAN2020", "1 Feb 2020", "Mar 3, 2020"], True),
        (["2020-01", "2020-02"], True),
        (["2020.5", "1.234,5", "6-7"], False),
        ([20200131, 20200201], False),
    ],
)
def test_which_text_holds_dates(labels, are_dates):
    assert holds_dates_as_text(encode(pd.Series(labels), "x")) is are_dates


def test_a_negative_loss_is_pointed_to_attach_claims():
    with pytest.raises(hc.DataError, match="negative.*recoveries, attach_claims"):
        hc.glm("y ~ 1", pd.DataFrame({"y": [1.0, -2.0, 3.0]}), power=1.5)


@pytest.mark.parametrize(
    ("text", "value"),
    [(r"I(x == 'a\d')", True), (r"I(x == 'a\\d')", True), (r"I(x == '\777')", False)],
)
def test_an_escape_that_python_does_not_know_is_kept_without_a_warning(text, value):
    result = parse_expression(text, ["x"]).evaluate(lambda name: pd.Series(["a\\d"]))
    assert list(result) == [value]
