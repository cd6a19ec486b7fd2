"""The expansion of terms, its limits, and formulas drawn at random."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.formula.syntax.parse import parse
from hiercred.io.envelope import checksum
from tests.examples import quietly
from tests.formula.grammar import broken, draw, simulated

DATA = simulated()
MANY = [f"v{i}" for i in range(500)]
WIDE = pd.concat(
    [DATA, pd.DataFrame(np.random.default_rng(0).random((len(DATA), 20)), columns=MANY[:20])],
    axis=1,
)
SUMS = st.recursive(
    st.sampled_from(["a", "b", "x", "t", "log(z)"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+*/:"), inner)
        | st.builds("({} + {})".format, inner, inner)
        | st.builds("({} + h - {})".format, inner, st.sampled_from(["a", "a:b"]))
        | st.builds("({} + {})**{}".format, inner, inner, st.integers(1, 3))
    ),
    max_leaves=7,
)


def names(terms):
    return [":".join(expression.name for expression in term) or "Intercept" for term in terms]


@settings(max_examples=150)
@given(SUMS)
def test_terms_and_their_order_are_patsys(text):
    expected = [term.name() for term in patsy.ModelDesc.from_formula(text).rhs_termlist]
    assert names(parse(f"y ~ {text}", DATA.columns).fixed) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, ["t"]) for text in ("-1 + t", "t + -1", "t - +1", "1 + (t - 1)", "1 + t + 0")),
        *((text, ["Intercept", "t"]) for text in ("0 + t + 1", "0 + t - 0", "-1 + t - (x - 1)")),
        ("(1 + t):a + +x", ["Intercept", "t:a", "x"]),
        ("a + (x + t) %in% a", ["Intercept", "a", "x:a", "t:a"]),
    ],
)
def test_the_intercept_and_nesting_are_rs(text, expected):
    assert names(parse(f"y ~ {text} + (1 | g)", DATA.columns).fixed) == expected
    assert names(parse(f"y ~ ({text} | g)", DATA.columns).random[0].blocks[0]) == expected


def test_a_slope_without_its_intercept_agrees_with_lmer():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 20, 600), "t": rng.integers(0, 6, 600)})
    data["y"] = 5 + 0.3 * data["t"] + data["g"] % 4 + rng.normal(size=600)
    assert hc.lmm("y ~ t + (-1 + t | g)", data).llf == pytest.approx(-956.82, abs=0.005)


def test_a_repeated_offset_counts_once():
    twice, once = (hc.lmm(f"y ~ {'offset(t) + ' * n}(1 | g)", DATA) for n in (2, 1))
    assert twice.llf == once.llf


def test_five_hundred_terms_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(700, 500)), columns=MANY)
    data = data.assign(y=data.sum(axis=1) + rng.normal(0, 0.01, 700))
    fit = hc.glm(f"exp(y / 100) ~ {' + '.join(MANY)}", data, power=2)
    assert_allclose(fit.params[MANY], 0.01, rtol=0.01)


def test_a_subtracted_column_is_not_needed_to_load_or_to_price():
    fit = hc.lmm("y ~ t * x - x - t:x + (1 | g)", DATA)
    fit.save("fit.json")
    assert_allclose(hc.load("fit.json").predict(DATA[["t", "g"]]), fit.fittedvalues)


TOO_LARGE = {
    f"({' + '.join(MANY[:20])})**20": "limit of 2,000",
    " * ".join(MANY[:14]): "limit of 2,000",
    " * ".join([f"({' * '.join(MANY[:10])})"] * 9): "limit of 5,000,000",
    "(" * 50 + "x" + ")" * 50: "limit of 40",
    f"I({' + '.join(['x'] * 5000)})": "limit of 200",
    f"I({' | '.join(['flag'] * 500)})": "limit of 200",
}


@pytest.mark.parametrize("fixed", TOO_LARGE, ids=range(len(TOO_LARGE)))
def test_a_formula_that_is_too_large_is_refused_in_a_fit_and_in_a_file(fixed, tmp_path):
    with pytest.raises(hc.FormulaError, match=TOO_LARGE[fixed]):
        hc.lmm(f"y ~ {fixed} + (1 | g)", WIDE)
    hc.lmm("y ~ x + (1 | g)", DATA).save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    document["fit"] |= {"formula": f"y ~ {fixed} + (1 | g)", "columns": list(WIDE.columns)}
    path.write_text(json.dumps(document | {"sha256": checksum(document["fit"])}))
    with pytest.raises(hc.HiercredError, match=TOO_LARGE[fixed]):
        hc.load(path)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("bs(x, df=3000)", "limit is 2,000"),
        ("cr(x, 1900, constraints='center')", "limit is 250,000,000"),
        ("bs(x, df=900) + ns(z, knots=seq(0, 1, length.out=900))", "limit is 250,000,000"),
        ("I(2 * bs(x, df=1900))", "limit is 250,000,000"),
        ("poly(x, 1000)", "limit of 25"),
        ("cut(x, 1e9)", "limit of 100,000"),
        ("cut(x, seq(0, 1e12))", "limit of 100,000"),
        ("I(x + 9^9^9)", "infinite"),
        ("(0 + factor(floor(200 * x)) | g)", "limit is 100"),
    ],
)
def test_a_design_that_is_too_large_is_refused_before_it_is_built(terms, message):
    rows = 2000 if "|" in terms else 200_000
    data = pd.DataFrame(np.random.default_rng(0).random((rows, 3)), columns=["x", "y", "z"])
    with pytest.raises(hc.HiercredError, match=message):
        hc.lmm(f"y ~ {terms} + (1 | g)", data.assign(g=data.index % 5))


def test_many_narrow_terms_are_not_blamed_on_one():
    with pytest.raises(hc.DataError, match=r"its 1,024 terms have 3,584 columns"):
        hc.lmm(f"y ~ {' * '.join(MANY[:9])} * factor(t) + (1 | g)", WIDE)


@pytest.mark.parametrize(("drawn", "count", "fewest_fits"), [(draw, 25, 24), (broken, 150, 1)])
def test_a_drawn_formula_fits_and_prices_alike_from_a_file_or_is_refused(drawn, count, fewest_fits):
    rng, fits = np.random.default_rng(0), 0
    for formula in (drawn(rng) for _ in range(count)):
        try:
            with quietly(hc.HiercredWarning):
                fit = hc.lmm(formula, DATA)
            fit.save("fit.json")
        except hc.HiercredError:
            continue
        fits += 1
        assert_allclose(hc.load("fit.json").predict(DATA[7:8]), fit.fittedvalues[7:8], 1e-8)
    assert fits >= fewest_fits
