import dataclasses
import datetime
import decimal
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.io import envelope
from hiercred.io.values import read_array, write_array
from hiercred.results import record
from hiercred.results.storage import schema
from tests.examples import MODELS, every_model, portfolio, quietly

DATA = portfolio()
SAVED = Path(__file__).parents[2] / "saved"
RICH = "C(area, Sum) + bs(x, df=4) + center(t) + offset(log(w))"
SCALARS = """formula model mean nobs converged iterations on_boundary power power_se scale deviance
    llf aic correlation approximation"""
FRAMES = """params bse pvalues k edf variances raw_variances relative_variances
    credibility_matrices"""


def members(fit):
    """All that a loaded fit has, in a form that compares exactly."""
    frames = [getattr(fit, name) for name in FRAMES.split()]
    frames += [
        *fit.covariances.values(),
        *fit.rating_tables().values(),
        *map(fit.table, hc.ranef(fit)),
        *map(fit.exhibit, hc.ranef(fit)),
        fit.cov_params(),
    ]
    tables = [None if frame is None else frame.to_csv() for frame in frames]
    return [getattr(fit, name) for name in SCALARS.split()], tables, str(fit.summary())


@every_model
def test_a_loaded_fit_has_every_member_but_the_rows(model):
    fit = model.fit(DATA, RICH if model.covariates else None)
    fit.save("fit.json")
    loaded = hc.load("fit.json")
    assert members(loaded) == members(fit)
    assert loaded.explain(DATA).equals(fit.explain(DATA))
    assert hc.balance_property(hc.rebalance(loaded), DATA).holds
    for needs_rows in (lambda: loaded.fittedvalues, lambda: loaded.resid, loaded.predict):
        with pytest.raises(hc.HiercredError, match="Pass the data"):
            needs_rows()
    loaded.save("again.json")
    assert Path("again.json").read_text() == Path("fit.json").read_text()


def test_a_fresh_process_predicts_exactly_as_before():
    new = DATA.iloc[::7].assign(
        a=lambda d: d["a"].replace("a03", "new"), x=lambda d: 2 + d["x"] / 3
    )
    new.to_pickle("new.pickle")
    expected = []
    for number, model in enumerate(MODELS):
        fit = model.fit(DATA, RICH if model.covariates else None)
        fit.save(f"{number}.json")
        with quietly(hc.HiercredWarning):
            expected.append(fit.predict(new))
    script = (
        "import hiercred as hc, numpy as np, pandas as pd; new = pd.read_pickle('new.pickle');"
        f"np.save('found', [hc.load(f'{{n}}.json').predict(new) for n in range({len(MODELS)})])"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
    np.testing.assert_array_equal(np.load("found.npy"), expected)


FILES = sorted(SAVED.glob("v*/*.json"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_files_of_every_format_version_open_whole(file):
    """The files in tests/saved were written once, and are never written again."""
    loaded, rows = hc.load(file), pd.read_csv(file.parent / "premiums.csv")
    with quietly(hc.HiercredWarning):  # of the unseen groups
        assert_allclose(loaded.predict(rows), rows[file.stem], rtol=1e-12)
    stored = json.loads(file.read_text()).get("fit")
    if stored is None:  # a tariff
        return
    assert loaded.model == stored["statistics"]["model"]
    assert loaded.params.tolist() == stored["coefficients"]["values"]
    for name in ("scale", "deviance", "llf", "aic", "iterations"):
        assert getattr(loaded, name) == stored["statistics"][name]
    assert loaded.theta == stored["statistics"].get("theta")
    assert loaded.power == stored["statistics"]["power"] or loaded.family == "negative-binomial"
    for term in stored["terms"]:
        table = loaded.table(":".join(term["factors"]))
        assert table["weight"].tolist() == term["experience"]["weight"]["values"]
    assert loaded.formula in members(loaded)[2]
    loaded.save("again.json")
    assert members(hc.load("again.json")) == members(loaded)


def test_version_1_gives_its_errors_and_the_constants_that_follow_from_it():
    for file in SAVED.glob("v1/*.json"):
        stored = json.loads(file.read_text())["fit"]["statistics"]
        assert hc.load(file).bse.tolist() == stored["bse"]["values"]
    nested, mixed = (hc.load(SAVED / "v1" / f"{name}.json") for name in ("hierarchical", "glmm"))
    table = nested.exhibit()
    assert_allclose(table["z"], table["weight"] / (table["weight"] + table["k"]))
    assert mixed.approximation == "laplace"
    with pytest.raises(hc.HiercredError, match="version 1"):
        mixed.refit(DATA)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (record.Statistics, schema.STATISTICS),
        (record.TermEstimate, schema.ESTIMATE),
        (record.Experience, schema.EXPERIENCE),
        (LeafSums, schema.SUMS),
    ],
)
def test_no_field_is_left_out_of_the_format(kind, keys):
    assert {field.name for field in dataclasses.fields(kind)} == set(keys)


def test_a_formula_that_removes_a_column_loads():
    fit = hc.lmm("y ~ t + x - x + (1 | a)", DATA)
    fit.save("fit.json")
    assert members(hc.load("fit.json")) == members(fit)


def test_a_loaded_fit_refits_with_its_keywords():
    options = {"kind": "multiplicative", "mean": np.float32(30), "variances": {"Residual": 90}}
    fit = hc.hierarchical("y ~ (1 | a/b)", DATA, k=pd.Series({"a": np.inf, "a:b": 2}), **options)
    fit.save("fit.json")
    assert members(hc.load("fit.json").refit(DATA)) == members(fit)


@given(
    arrays.arrays(
        st.sampled_from([float, np.int32]), arrays.array_shapes(max_dims=2, min_side=0, max_side=70)
    )
)
def test_arrays_survive_plain_sparse_or_packed(array):
    written = json.loads(json.dumps(write_array(array), allow_nan=False))
    np.testing.assert_array_equal(read_array(written, array.dtype, shape=array.shape), array)


def test_many_levels_are_packed_and_come_back_exactly():
    data = portfolio(rows=600, columns=2, periods=2)
    fit = hc.hierarchical("y ~ (1 | a/b)", data, weights="w")
    fit.save("fit.json")
    assert "float64" in json.loads(Path("fit.json").read_text())["fit"]["terms"][1]["effects"]
    assert members(hc.load("fit.json")) == members(fit)


NUMBER = DATA["a"].str[1:].astype(int)
DAYS = pd.Timestamp("2020-03-25") + pd.to_timedelta(NUMBER, "D")


@pytest.mark.parametrize(
    "labels",
    [
        NUMBER + 2**60,
        NUMBER / 3,
        NUMBER > 5,
        NUMBER.astype(str).str.zfill(3),
        DATA["a"] + "é☃",
        NUMBER.map(lambda n: n if n % 2 else f"x{n}"),
        DAYS,
        DAYS.dt.tz_localize("Europe/Brussels"),
        DAYS.dt.date,
        DAYS.dt.to_period("D"),
        DAYS - DAYS.min(),
        pd.cut(NUMBER, [-np.inf, 3, 6, np.inf]),
        NUMBER.map(lambda n: decimal.Decimal(n) / 10),
        NUMBER.map(lambda n: (n % 3, datetime.time(n))),
    ],
    ids=lambda labels: type(labels.iloc[0]).__name__,
)
def test_label_types_survive(labels):
    data = DATA.assign(a=labels)
    for formula in ("y ~ (1 | a)", "y ~ C(a) + (1 | b)"):
        with quietly():
            fit = hc.glmc(formula, data, power=1)
        fit.save("fit.json")
        loaded = hc.load("fit.json")
        assert loaded.predict(data).equals(fit.predict(data))
        assert_allclose(loaded.predict(data), fit.fittedvalues)
        for mine, theirs in zip(
            loaded.rating_tables().values(), fit.rating_tables().values(), strict=True
        ):
            pd.testing.assert_frame_equal(mine, theirs)
        fit.to_excel("tariff.xlsx")


def test_the_file_does_not_grow_with_the_rows():
    for periods in (17, 1700):
        data = portfolio(periods=periods).assign(
            t=0, y=lambda d: np.minimum(d["y"], 100), x=lambda d: d["w"] ** 2
        )
        with quietly():
            hc.glmc("y ~ area + bs(x, df=4) + (1 | a/b)", data, weights=data["w"], power=1.5).save(
                f"{periods}.json"
            )
    assert os.path.getsize("1700.json") < 1.1 * os.path.getsize("17.json")


@pytest.fixture
def text():
    hc.glmc("y ~ log(x) + (1 | a)", DATA, power=1).save("fit.json")
    return Path("fit.json").read_text()


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').mkdir('ran')",
        "I(x.to_csv('ran'))",
        "np.save('ran', x)",
        "np.ctypeslib.os.mkdir('ran', x)",
        "I(x.__class__)",
        "I([x][0])",
        "I((lambda: x)())",
        "I(x + 9 ** 9 ** 9)",
        "I(x + [0] * 10000000000)",
        "I(0 < (0 < x < 1) < 1)",
    ],
)
def test_a_formula_with_other_code_is_refused_unrun(text, code):
    document = json.loads(text.replace("log(x)", code))
    document["sha256"] = envelope.checksum(document["fit"])
    Path("fit.json").write_text(json.dumps(document))
    with pytest.raises(hc.FormulaError):
        hc.load("fit.json")
    assert os.listdir() == ["fit.json"]


def test_save_refuses_what_load_would_and_keeps_the_old_file(text):
    fit = hc.glmc("y ~ I(x.clip(2, 4)) + (1 | a)", DATA, power=1)
    with pytest.raises(hc.FormulaError, match="cannot be saved"):
        fit.save("fit.json")
    assert Path("fit.json").read_text() == text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(text, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        hc.hierarchical("y ~ (1 | a)", DATA).save("fit.json")
    assert os.listdir() == ["fit.json"]
    assert Path("fit.json").read_text() == text


def test_truncated_foreign_newer_and_damaged_files(text):
    for content, message in [
        (text[:500], "truncated"),
        ("", "not a saved hiercred model"),
        ("a,b\n1,2", "not a saved hiercred model"),
        ('{"model": 1}', "not a saved hiercred model"),
        ("[1]", "not a saved hiercred model"),
        (text.replace('"version": 4', '"version": 99'), "newer.*Upgrade"),
        (text.replace('"a03"', '"a33"'), "checksum"),
        (text.replace('"columns"', '"other"'), "damaged"),
    ]:
        Path("bad.json").write_text(content)
        with pytest.raises(hc.HiercredError, match=message):
            hc.load("bad.json")
    Path("tidy.json").write_text(
        json.dumps(json.loads(text), indent=2, sort_keys=True), "utf-8-sig", newline="\r\n"
    )
    assert hc.load("tidy.json").predict(DATA).equals(hc.load("fit.json").predict(DATA))


def test_the_checksum_is_checked_before_the_formula_is_read(text):
    Path("bad.json").write_text(text.replace("y ~ log(x)", "y ~ ~ log(x)"))
    with pytest.raises(hc.HiercredError, match="checksum"):
        hc.load("bad.json")


def load_changed(document, path, value):
    """Load the document with one value replaced, under a fresh checksum."""
    document = json.loads(json.dumps(document))
    *above, last = ["fit", *path]
    place = document
    for key in above:
        place = place[key]
    place[last] = value
    document["sha256"] = envelope.checksum(document["fit"])
    Path("changed.json").write_text(json.dumps(document))
    return hc.load("changed.json")


@pytest.mark.parametrize("version", [1, 2])
def test_wrong_types_and_shapes_are_refused_by_name(text, version):
    document = json.loads(text if version == 2 else (SAVED / "v1" / "glmc.json").read_text())
    short = {"shape": [2], "values": [1.0, 2.0]}
    changes = [
        (["coefficients", "values", 0], None, "coefficients holds None"),
        (["coefficients", "values", 0], "nan", "coefficients holds a number that is not finite"),
        (["coefficients", "values", 0], "1.5", "not a number"),
        (["coefficients", "values"], [1.0], "do not fit its shape"),
        (["balance_shift"], None, "balance_shift"),
        (["missing"], "skip", "missing"),
        (["link"], "logit", "link"),
        (["statistics", "model"], "load", "model"),
        (["statistics", "converged"], "no", "converged"),
        (["statistics", "power"], [1], "power"),
        (["warnings"], [["SystemExit", "stop"]], "warnings"),
        (["labels", "a"], [], "outside the labels"),
        (["terms"], [], "terms"),
        (["terms", 0, "keys", "values", 0], 99, "outside the labels"),
        (["terms", 0, "keys", "values", 0], 1, "twice"),
        (["terms", 0, "keys", "values", 0], 0.5, "whole number"),
        (["terms", 0, "effects"], short, r"terms\[0\].effects has the shape"),
        (["terms", 0, "estimate", "z"], short, "z has the shape"),
        (["terms", 0, "estimate", "raw_variance"], None, "raw_variance"),
        (["terms", 0, "experience", "n"], short, "n has the shape"),
    ]
    if version == 2:
        changes += [
            (["sums", 0, "actual"], short, "actual has the shape"),
            (["sums", 0, "information", "values", 0], -1, "negative"),
            (["sums", 0, "actual"], {"shape": [12], "float64": "AAA"}, "packed"),
            (["keywords", "power"], {"code": "1"}, "keywords.power"),
        ]
    for path, value, message in changes:
        with pytest.raises(hc.HiercredError, match=f"is damaged: .*{message}"):
            load_changed(document, path, value)
