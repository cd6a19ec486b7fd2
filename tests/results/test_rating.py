import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import every_model, portfolio

DATA = portfolio().assign(
    a=lambda d: d["a"].replace({"a00": "007", "a01": "=1+1", "a02": "7", "a03": "{=A1}"})
)


def sheets(path):
    book = openpyxl.load_workbook(path)
    return {
        s.title: pd.DataFrame(list(s.values)[1:], columns=next(s.values), dtype=object)
        for s in book
    }


@every_model
def test_predict_from_the_workbook_alone(model):
    fit = model.fit(DATA, "area + area:x + x + bs(t, df=4)" if model.covariates else None)
    fit.to_excel("tariff.xlsx")
    book = sheets("tariff.xlsx")
    del book["Overview"]
    scale = np.log if model.log_link else np.asarray
    total = scale(book.pop("base")["rate"][0])
    for name, table in book.items():
        keys = [column for column in table if column in ("a", "b", "area")] or [
            c for c in table if c == "t"
        ]
        lines = (
            DATA[keys].astype(object).merge(table, how="left", on=keys)
            if keys
            else table.iloc[[0] * len(DATA)]
        )
        if "coefficient" in table:
            total = total + lines["coefficient"].to_numpy(float) * DATA[name.split(" x ")[-1]]
        elif "Intercept" in table:
            total = (
                total + lines["Intercept"].to_numpy(float) + lines["t"].to_numpy(float) * DATA["t"]
            )
        else:
            total = total + scale(
                lines["relativity" if model.log_link else "effect"].to_numpy(float)
            )
    assert_allclose(np.exp(total) if model.log_link else total, fit.predict(DATA), rtol=1e-10)


def test_labels_stay_text_and_sheet_names_are_valid():
    long = "a name/with [odd] signs that goes on and on"
    data = DATA.assign(**{long + "1": DATA["area"], long + "2": DATA["b"], "overview": DATA["t"]})
    hc.glmc(f"y ~ `{long}1` + `{long}2` + overview + (1 | a)", data, power=1).to_excel(
        "tariff.xlsx"
    )
    book = openpyxl.load_workbook("tariff.xlsx")
    assert len({name.lower() for name in book.sheetnames}) == 6
    labels = [row[0] for row in book["a"].iter_rows(min_row=2)]
    assert {cell.data_type for cell in labels} == {"s"}
    assert {cell.value for cell in labels} == set(DATA["a"])


def test_a_spline_in_a_continuous_covariate_is_tabulated_finely():
    fit = hc.glmc("y ~ bs(x, df=6) + offset(log(w)) + (1 | a)", DATA, power=1.5)
    tables = fit.rating_tables()
    curve = tables["bs(x, df=6)"]["relativity"]
    assert_allclose(
        np.exp(np.interp(DATA["x"], curve.index, np.log(curve))),
        fit.explain(DATA)["bs(x, df=6)"],
        rtol=1e-5,
    )
    assert "Interpolate" in tables["bs(x, df=6)"].attrs["rule"]
    assert tables["offset"].attrs["rule"] == "Multiply by exp(log(w))."


def test_without_the_writer_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[excel\]"'):
        hc.hierarchical("y ~ (1 | a)", DATA).to_excel("tariff.xlsx")


def test_the_table_of_a_skewed_covariate_is_fine_where_it_bends():
    data = DATA.assign(x=np.exp(4 * DATA["x"]))
    fit = hc.glmc("y ~ bs(log(x), df=5) + (1 | a)", data, power=1.5)
    curve = fit.rating_tables()["bs(log(x), df=5)"]["relativity"]
    assert_allclose(
        np.exp(np.interp(data["x"], curve.index, np.log(curve))),
        fit.explain(data).iloc[:, 1],
        rtol=1e-5,
    )
    assert len(curve) < 10_000


def test_rules_state_the_centres_that_they_depend_on():
    tables = hc.lmm("y ~ center(x / w) + t + (center(t) | a)", DATA).rating_tables()
    assert (
        f"'mean': {(DATA['x'] / DATA['w']).mean():.6f}"[:-1]
        in tables["center(x / w)"].attrs["rule"]
    )
    assert "'mean': 4.5" in tables["a"].attrs["rule"]
