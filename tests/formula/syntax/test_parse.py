import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hiercred as hc
from hiercred.formula.syntax.parse import parse
from tests.examples import portfolio

COLUMNS = ["y", "x", "t", "a", "b", "c", "my col", "veh.value", "class", "log"]


@pytest.mark.parametrize(
    ("random", "names", "chains"),
    [
        ("(1|a/b/c)", ["a", "a:b", "a:b:c"], [[0, 1, 2]]),
        ("(1 | a:b) + (1 | a)", ["a", "a:b"], [[0, 1]]),
        ("(1 | a / b:c)", ["a", "a:b:c"], [[0, 1]]),
        ("(1 | b/c) + (1 | factor(a))", ["b", "a", "b:c"], [[1], [0, 2]]),
        ("(1 | a) + (1 | b) + (1 | a:b)", ["a", "b", "a:b"], [[0], [1], [2]]),
        ("(1 | a/b) + (1 | a:c)", ["a", "a:b", "a:c"], [[0], [1], [2]]),
        ("(1 | `my col`/class)", ["my col", "my col:class"], [[0, 1]]),
    ],
)
def test_random_terms(random, names, chains):
    formula = parse(f"y ~ {random}", COLUMNS)
    assert [term.name for term in formula.random] == names
    assert formula.hierarchies() == chains
    assert formula.fixed == ((),)


def test_uncorrelated_slopes_have_two_spellings():
    assert (
        parse("y ~ (t || a)", COLUMNS).random == parse("y ~ (0 + t | a) + (1 | a)", COLUMNS).random
    )


def test_names_as_an_r_user_types_them():
    formula = parse(
        "I(y/x) ~ `my col`*log(log)+veh.value + class + I(x^2) - 1 + offset(log(t))\n + (1|a)",
        COLUMNS,
    )
    names = [":".join(factor.name for factor in term) for term in formula.fixed]
    assert names == ["`my col`", "log(log)", "`my col`:log(log)", "veh.value", "class", "I(x ** 2)"]
    assert formula.columns == ["y", "x", "my col", "log", "veh.value", "class", "t", "a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y (1 | a)", "no function"),
        ("~ (1 | a)", "response ~ terms"),
        ("y / x ~ (1 | a)", r"inside I\("),
        ("y ~ x + 1 | a", "own brackets"),
        ("y ~ x * (1 | a)", "own brackets"),
        ("y ~ x - (1 | a)", "not subtracted"),
        ("y ~ (1 | a) +", "missing after"),
        ("y ~ (1 | a * b)", "Groups are columns"),
        ("y ~ (1 | a/b) + (1 | a)", "given twice"),
        ("y ~ (0 | a)", "no coefficient"),
        ("y ~ (1 | a))", "closes nothing"),
        ("y ~ `x + (1 | a)", "never closed"),
        ("y ~ . + (1 | a)", "name each column"),
        ("y ~ min(x, 2) + (1 | a)", "Write pmin"),
        ("y ~ sqr(x) + (1 | a)", "Did you mean 'sqrt'"),
        ("y ~ x:offset(t) + (1 | a)", "stands alone"),
        ("y ~ x t + (1 | a)", "Cannot read"),
        ("y ~ I(2) + (1 | a)", "uses no column"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(hc.FormulaError, match=message):
        parse(text, COLUMNS)


@pytest.mark.parametrize(
    ("function", "formula", "other"),
    [
        (hc.hierarchical, "y ~ x + (1 | a)", "glmc"),
        (hc.hierarchical, "y ~ offset(x) + (1 | a)", "glmc"),
        (hc.hierarchical, "y ~ (1 | a) + (1 | b)", "crossed"),
        (hc.hierarchical, "y ~ (t | a)", "lmm or regression"),
        (hc.crossed, "y ~ (1 | a/b)", "hierarchical"),
        (hc.crossed, "y ~ (1 | a) + (1 | b) + (1 | area)", "reml"),
        (hc.regression, "y ~ x + t + (t | a)", "lmm"),
        (hc.regression, "y ~ t + (t | a/b)", "lmm"),
        (hc.lmm, "y ~ x", "use glm"),
        (lambda *inputs: hc.glmc(*inputs, power=1), "y ~ t + (t | a)", "glmm, lmm"),
        (lambda *inputs: hc.glmc(*inputs, power=1), "y ~ 0 + area + (1 | a)", "intercept"),
    ],
)
def test_syntax_that_a_model_cannot_fit_names_the_one_that_can(function, formula, other):
    with pytest.raises(hc.FormulaError, match=other):
        function(formula, portfolio())


PIECES = [
    *"xab10()()|+-*/:^,.=[]",
    "||",
    "(1|a)",
    "log(",
    "offset(",
    "C(",
    "`my col`",
    "'s'",
    "np.",
]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_is_read_or_refused_as_a_formula_error(pieces):
    with contextlib.suppress(hc.FormulaError):
        assert parse("y ~ " + " ".join(pieces), COLUMNS).response.name == "y"
