"""The dot of a formula, written out."""

import pytest

from hiercred.formula.syntax.dot import dot_columns, without_dot
from hiercred.formula.syntax.parse import parse

COLUMNS = ["y", "age", "area", "sex"]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("y ~ .", {"age", "area", "sex"}),
        ("y ~ . - sex", {"age", "area"}),
        ("y ~ . - (sex + age)", {"area"}),
        ("y ~ age + sex + . - sex", {"age", "area"}),
        ("y ~ . - sex + sex", {"age", "area", "sex"}),
    ],
)
def test_a_column_is_in_the_model_unless_it_was_last_subtracted(text, columns):
    written_out = without_dot(text, COLUMNS, dot_columns(text, COLUMNS))
    assert set(parse(written_out, COLUMNS).covariates) == columns
