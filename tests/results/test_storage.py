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
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.results.storage import envelope
from tests.examples import MODELS, every_model, portfolio, quietly

DATA = portfolio()
SAVED = Path(__file__).parent.parent / "saved"
RICH = "C(area, Sum) + bs(x, df=4) + center(t) + offset(log(w))"
SCALARS = """formula model mean nobs converged iterations on_boundary power power_se scale deviance
    llf aic correlation"""
FRAMES = "params bse variances raw_variances relative_variances credibility_matrices"


def members(fit):
    """All that a loaded fit has, in a form that compares exactly."""
    frames = [getattr(fit, name) for name in FRAMES.split()]
    frames += [
        *fit.covariances.values(),
        *fit.rating_tables().values(),
        *map(fit.table, hc.ranef(fit)),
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


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("name", ["hierarchical", "crossed", "regression", "glmc", "lmm", "glmm"])
def test_files_of_every_format_version_open_whole(version, name):
    """The files in tests/saved were written once, and are never written again."""
    folder = SAVED / f"v{version}"
    fit, rows = hc.load(folder / f"{name}.json"), pd.read_csv(folder / "premiums.csv")
    stored = json.loads((folder / f"{name}.json").read_text())["fit"]
    with pytest.warns(hc.HiercredWarning, match="not seen"):
        assert_allclose(fit.predict(rows), rows[name], rtol=1e-12)
    assert fit.model == name
    assert fit.params.tolist() == stored["coefficients"]["values"]
    assert fit.table("a")["weight"].tolist() == stored["terms"][0]["experience"]["weight"]["values"]
    assert fit.formula in members(fit)[2]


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
        (text.replace('"version": 2', '"version": 99'), "newer.*Upgrade"),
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
