import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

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
            level, slope = scale(lines[["Intercept", "t"]].to_numpy(float).T)
            total = total + level + slope * DATA["t"]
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


def test_a_spline_with_bounds_lists_all_that_is_priced():
    fit = hc.glm("y ~ bs(t, df=4, lower_bound=0, upper_bound=10)", DATA, power=1.5)
    base, curve = fit.rating_tables().values()
    assert curve.index.tolist() == list(range(11))
    assert_allclose(base["rate"].item() * curve["relativity"], fit.predict({"t": range(11)}))


def test_smooth_curves_and_surfaces_are_tabulated():
    fit = hc.glm("y ~ s(w) + s(log(x), t)", DATA, power=1.5)
    tables, parts = fit.rating_tables(), fit.explain(DATA)
    curve, surface = (np.log(tables[term]["relativity"]) for term in ("s(w)", "s(log(x), t)"))
    assert_allclose(np.exp(np.interp(DATA["w"], curve.index, curve)), parts["s(w)"], rtol=1e-5)
    height = RegularGridInterpolator(surface.index.levels, surface.unstack().to_numpy())
    assert_allclose(np.exp(height((np.log(DATA["x"]), DATA["t"]))), parts.iloc[:, 2], rtol=1e-3)


def test_sheets_have_plain_names_and_go_to_a_buffer():
    formula = "y ~ C(area, Treatment('town')) + cut(x, c(0, 2, 9)) + poly(t, 2) + ns(w, df=2)"
    hc.glm(formula, DATA, power=1.5).to_excel(buffer := io.BytesIO())
    book = sheets(buffer)
    assert set(book) == {"Overview", "base", "area", "x", "t", "w"}
    assert (len(book["x"]), len(book["t"])) == (2, 8)


def test_each_random_terms_sheet_has_its_exhibit():
    fit = hc.glmc("y ~ area + (1 | a/b)", DATA, weights="w", power=1.5)
    fit.to_excel("tariff.xlsx")
    sheet, exhibit = sheets("tariff.xlsx")["a x b"], fit.exhibit("a:b")
    assert list(sheet.columns[:4]) == ["a", "b", "relativity", "weight"]
    assert_allclose(sheet[list(exhibit.columns)].to_numpy(float), exhibit, rtol=1e-15)


@pytest.mark.parametrize("name", ["weight", "relativity", "effect", "z", "base"])
def test_no_name_of_a_column_collides_with_ours(name):
    sloped = hc.lmm(f"y ~ {name} + (1 + {name} | a)", DATA.rename(columns={"t": name}))
    assert_allclose(sloped.rating_tables()["a"].iloc[:, :2], hc.ranef(sloped)["a"])
    assert (sloped.rating_tables()["a"]["weight"] == 40).all()
    data = DATA.rename(columns={"a": name})
    grouped, fixed = (
        hc.glmc(f"y ~ (1 | {name})", data, power=1),
        hc.glm(f"y ~ {name}", data, power=1),
    )
    for fit in (sloped, grouped, fixed):
        fit.to_excel("tariff.xlsx")
        _, *tables = sheets("tariff.xlsx").values()
        assert all(table.columns.is_unique for table in tables)


@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_a_class_filing_shows_each_new_rate_and_names_the_prior(kind):
    classes = pd.DataFrame({"code": ["A", "B"], "cost": [150, 60], "old": [100, 80], "w": [30, 10]})
    options = {"weights": "w", "complement": "old", "kind": kind, "k": {"code": 10}}
    fit = hc.hierarchical("cost ~ (1 | code)", classes, **options)
    fit.to_excel("filing.xlsx")
    book = sheets("filing.xlsx")
    assert_allclose(book["code"]["observed"].astype(float), classes["cost"])
    assert_allclose(book["code"]["fitted"].astype(float), fit.predict(classes))
    assert "own prior rate, from the column old" in book["Overview"].to_csv()


@pytest.mark.parametrize("term", ["s(t, x)", "s(as.numeric(grade))", "bs(log(wide), df=4)"])
def test_whole_numbers_are_listed_as_whole_numbers(term):
    data = DATA.assign(grade=pd.Categorical(DATA["t"], ordered=True), wide=DATA["t"] ** 4)
    listed = hc.glm(f"y ~ {term}", data, power=1.5).rating_tables()[term].index.unique(0)
    assert (listed % 1 == 0).all()
    assert len(listed) == 8 or "wide" in term
