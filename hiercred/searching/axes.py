"""The numbers and factors of a model from which the candidates' tables are made."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from hiercred.columns.labels import Coded, kinds
from hiercred.columns.numbers import refuse_numbers_as_text
from hiercred.errors import DataError, FormulaError
from hiercred.formula.design.design import Design
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.functions import LABEL_FUNCTIONS
from hiercred.formula.syntax.parse import parse_expression
from hiercred.formula.syntax.tokens import quoted

MOST_GROUPS = 100  # a grouping column with more levels takes part in no pair


@dataclass(frozen=True)
class Argument:
    """What can stand in ``shrink(...)``, as text and as an expression."""

    text: str
    expression: Expression
    special: tuple[float, ...] = ()  # values that its bands leave out

    @classmethod
    def of(cls, text: str, columns: Collection[str]) -> Argument:
        return cls(text, parse_expression(text, columns))


def as_labels(name: str, column: Coded) -> Argument:
    """The column as a factor: bare if a formula would read it so, and otherwise in factor()."""
    is_plain = column.declared or kinds(column.trimmed().labels) <= {"text", "true or false"}
    try:
        refuse_numbers_as_text(column, name)
    except DataError:
        is_plain = False
    return Argument.of(quoted(name) if is_plain else f"factor({quoted(name)})", [name])


def small_groupings(labels: Mapping[str, Coded]) -> dict[str, Coded]:
    return {name: c for name, c in labels.items() if len(c.trimmed().labels) <= MOST_GROUPS}


def arguments_of(
    design: Design, coded: Mapping[str, object], groupings: Mapping[str, Coded]
) -> list[Argument]:
    """One argument for each column, or set of columns, that the model's terms read.

    A column that is read both as a number and by its labels counts as a number. The coordinates of
    a surface say little one by one, so they are left out.
    """
    variables = [
        variable
        for name, variable in design.variables.items()
        if not variable.expression.is_penalised and name not in design.offsets
    ]
    special: dict[str, tuple[float, ...]] = {}
    for term in design.penalised.values():
        if term.expression.is_shrunk or len(term.arguments) == 1:
            variables += term.arguments
            listed = zip(term.call.arguments, term.call.special, strict=True)
            special |= {argument.code: values for argument, values in listed if values}
    found: dict[frozenset[str], Argument] = {}
    for variable in sorted(variables, key=lambda v: (_is_by_label(v), v.expression.code)):
        if (argument := _argument(variable, coded)) is not None:
            argument = replace(argument, special=special.get(argument.expression.code, ()))
            found.setdefault(frozenset(variable.expression.columns), argument)
    for name, column in groupings.items():
        found.setdefault(frozenset([name]), as_labels(name, column))
    return list(found.values())


def _is_by_label(variable: Variable) -> bool:
    """Whether it gives each value of its column a level, as factor(x) does and cut(x) does not."""
    expression = variable.expression
    only_labels = set(expression.calls) <= {"Q", "c", "Treatment", "Sum", *LABEL_FUNCTIONS}
    return variable.levels is not None and only_labels and not expression.has_steps


def _argument(variable: Variable, coded: Mapping[str, object]) -> Argument | None:
    expression = variable.expression
    name, *others = expression.columns
    if not others:
        column = coded[name]
        is_declared = isinstance(column, Coded) and column.declared
        if _is_by_label(variable):
            keeps_order = "ordered" in {*expression.calls, *expression.keywords}
            if isinstance(column, Coded) and not keeps_order:
                return as_labels(name, column)
        elif variable.kinds[name] == ["numbers"] and not is_declared:
            return Argument.of(quoted(name), [name])  # its bands are those of its logarithm too
    return _retyped(expression) if variable.width <= 1 else None


def _retyped(expression: Expression) -> Argument | None:
    """The expression as a formula would have it, if its code can be read as one."""
    text = re.sub(
        r"""\bQ\(('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")\)|\bas_(?=numeric|integer|factor)""",
        lambda found: quoted(ast.literal_eval(found[1])) if found[1] else "as.",
        expression.code,
    )
    try:
        return Argument.of(text, expression.columns)
    except FormulaError:
        return None
