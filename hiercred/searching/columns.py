"""The bare columns of a search: which of them are sound, and the term that each starts with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.labels import Coded, kinds
from hiercred.columns.numbers import decode_numbers
from hiercred.errors import DataError, Note, preview
from hiercred.formula.design import variables
from hiercred.formula.design.smooth import TAIL, claims_range
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Column
from hiercred.formula.syntax.parse import Formula, parse_expression
from hiercred.formula.syntax.terms import summands
from hiercred.formula.syntax.tokens import quoted, scan, split
from hiercred.portfolio.read import Checked
from hiercred.searching.candidates import FEWEST_VALUES, MOST_VALUES

MOST_COLUMNS = 50  # the pairs, and so the time, grow with their square
_MOST_LEVELS = 1_000  # of all the starting tables together; the largest become random terms
_FEWEST_ROWS = 5  # with and without claims, to tell that a column gives the response away
_SAMPLE = 20_000  # rows with claims on which a column is compared with the response


@dataclass(frozen=True)
class Start:
    formula: str
    notes: tuple[Note, ...]


@dataclass(frozen=True, kw_only=True)
class ColumnValues:
    """A column's distinct values, and each row's position among them."""

    name: str
    codes: Codes
    count: int
    numbers: Floats | None  # None for labels


def bare_columns(formula: Formula) -> dict[str, Expression]:
    """The columns that are terms of their own, and part of no interaction that the user wrote."""
    interacting = {expression for term in formula.fixed if len(term) > 1 for expression in term}
    alone = [term[0] for term in formula.fixed if len(term) == 1 and term[0] not in interacting]
    return {expression.columns[0]: expression for expression in alone if expression.is_column}


def starting_formula(
    formula: Formula, columns: list[str], checked: Checked, weights: object, are_sums: bool
) -> Start:
    """Give each bare column a curve or a table. ``columns`` are all those of the data."""
    bare, has_claim = bare_columns(formula), checked.sums.mean > 0
    values = {
        name: screen_column(name, checked.covariates[name], checked, weights) for name in bare
    }
    terms: dict[str, str | None] = {}
    constant, without_curve = [], []
    for name, own in values.items():
        text = bare[name].name
        terms[name] = f"shrink({text})"
        if own.count == 1:
            terms[name] = None
            constant.append(name)
            continue
        if own.numbers is None or own.count < FEWEST_VALUES:
            continue
        claims = sum_by(own.codes[has_claim], None, own.count)
        if are_sums and claims.sum() < 20 * TAIL:  # a few such rows hold many claims
            terms[name] = f"s({text})"
        elif claims.sum() > 2 * TAIL and np.ptp(claims_range(own.numbers, claims, TAIL)):
            terms[name] = f"s({text}, tail={TAIL})"
        else:
            without_curve.append(name)

    factors = sorted((v.count, name) for name, v in values.items() if v.numbers is None)
    for (count, name), total in zip(factors, np.cumsum([n for n, _ in factors]), strict=True):
        if count > MOST_VALUES or total > _MOST_LEVELS:
            terms[name] = None if (name,) in _groupings(formula) else f"(1 | {bare[name].name})"
    return Start(_rewritten(formula, columns, terms), _notes(constant, without_curve))


def _groupings(formula: Formula) -> list[tuple[str, ...]]:
    return [term.grouping for term in formula.random]


def screen_column(name: str, column: Column, checked: Checked, weights: object) -> ColumnValues:
    """Refuse a column that cannot be a rating factor."""
    values = _values(name, column)
    if not (isinstance(weights, str) and name == weights):
        _refuse_response(values, checked, quoted(name))
    _refuse_identifier(values, quoted(name))
    return values


def _values(name: str, column: Column) -> ColumnValues:
    if not isinstance(column, Coded):
        numbers, codes = np.unique(column, return_inverse=True)
        return ColumnValues(name=name, codes=codes, count=len(numbers), numbers=numbers)
    column = column.trimmed()
    count = len(column.labels)
    each = Coded(np.arange(count), column.labels, column.declared, column.ordered)
    if not column.declared and kinds(column.labels) == {"numbers"}:
        numbers = decode_numbers(each, f"Column {name!r}")
        return ColumnValues(name=name, codes=column.codes, count=count, numbers=numbers)
    # Dates, and numbers that were read as text, are refused as in any fit.
    bare, ones = parse_expression(quoted(name), [name]), np.ones(count)
    variables.learn(bare, {name: each}, ones, ones, is_axis=True)
    return ColumnValues(name=name, codes=column.codes, count=count, numbers=None)


def _refuse_identifier(values: ColumnValues, text: str) -> None:
    rows, numbers = len(values.codes), values.numbers
    if numbers is None:
        is_identifier = values.count > max(rows / 2, 100)
    else:
        # Among so many whole numbers in such a range, a measurement would repeat ten times over.
        is_crowded = rows > 100 and rows**2 / 2 > 10 * float(np.ptp(numbers))
        is_identifier = values.count == rows and is_crowded and not (numbers % 1).any()
    if is_identifier:
        raise DataError(
            f"Column {values.name!r} has {values.count:,} distinct values in {rows:,} rows, so it "
            "looks like an identifier, which says nothing of a new risk. Leave it out. If it is a "
            f"measurement, write s({text}), and if it names groups that return, (1 | {text})."
        )


def _refuse_response(values: ColumnValues, checked: Checked, text: str) -> None:
    """Refuse a column that tells which rows have claims, or how large those are."""
    response = checked.sums.mean if checked.capping is None else checked.capping.uncapped
    if _tells_the_claims(values, response > 0):
        finding = "tells which rows have claims"
    elif _orders_the_losses(values, response, checked.sums.weight):
        finding = "puts the losses in their exact order"
    else:
        return
    raise DataError(
        f"Column {values.name!r} {finding}, so it looks like the response under another name. "
        "It will not be known when a risk is priced: leave it out. If it is a true rating "
        f"factor, write shrink({text}) or s({text})."
    )


def _tells_the_claims(values: ColumnValues, has_claim: Mask) -> bool:
    """Whether one value, such as zero, marks the rows without claims and hardly any others."""
    claims = sum_by(values.codes[has_claim], None, values.count)
    others = sum_by(values.codes, None, values.count) - claims
    if min(claims.sum(), others.sum()) < _FEWEST_ROWS:
        return False
    usual = others.argmax()
    return bool(others[usual] >= 0.99 * others.sum() and claims[usual] <= 0.05 * claims.sum())


def _orders_the_losses(values: ColumnValues, response: Floats, weights: Floats) -> bool:
    rows = np.flatnonzero(response)
    rows = rows[:: len(rows) // _SAMPLE + 1]
    if values.numbers is None or len(np.unique(values.codes[rows])) < 10 * _FEWEST_ROWS:
        return False
    losses = {"response": response[rows], "total": response[rows] * weights[rows]}
    ranks = pd.DataFrame({"column": values.codes[rows], **losses}).rank()
    return bool((ranks.corr()["column"].iloc[1:].abs() > 0.9999).any())


def _notes(constant: list[str], without_curve: list[str]) -> tuple[Note, ...]:
    notes = []
    if constant:
        notes.append(Note(f"The search left out constant columns: {preview(constant, 10)}."))
    if without_curve:
        message = (
            f"There are too few claims for a curve of {preview(without_curve, 10)}: a curve needs "
            f"{TAIL} rows with claims at each end of its range. The search used a shrunk table of "
            "bands in its place."
        )
        notes.append(Note(message))
    return tuple(notes)


def _rewritten(formula: Formula, columns: list[str], terms: dict[str, str | None]) -> str:
    """The formula with each of these columns replaced by its term, and all else as it was typed."""
    text = formula.text
    (_, left), (_, right) = split(scan(text, columns), "~")
    written = ""
    for summand in summands(text, right):
        first, last = summand.tokens[0], summand.tokens[-1]
        pieces: list[str | None] = [text[first.start : last.start + len(last.text)]]
        if all(t.kind == "column" or t.is_symbol("(", ")", "+") for t in summand.tokens):
            pieces = [terms.get(t.column, t.text) for t in summand.tokens if t.kind == "column"]
        sign = " + " if summand.is_added else " - "
        written += "".join(sign + piece for piece in pieces if piece is not None)
    response = text[left[0].start : left[-1].start + len(left[-1].text)]
    return f"{response} ~ {written.removeprefix(' + ').strip() or 1}"
