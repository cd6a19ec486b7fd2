"""Why a column cannot be a rating factor: it names rows, holds dates, or leaks the response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.columns.labels import TIME_KINDS, Coded, kinds
from hiercred.columns.numbers import holds_dates_as_text
from hiercred.errors import DataError, Note
from hiercred.formula.design import variables
from hiercred.formula.syntax.parse import parse_expression
from hiercred.models.main_effects.columns import ColumnValues
from hiercred.portfolio.read import Checked, claims_in
from hiercred.searching.leaks import Outcomes

_FEWEST_TO_NAME = 100  # rows or labels, among which a column may be taken for an identifier
_EXPECTED_REPEATS = 10  # that a measurement would have shown by chance


@dataclass(frozen=True)
class Objection:
    reason: str  # a few words, for a list of columns
    message: str


class Screen:
    """It judges columns against the response of checked rows."""

    def __init__(
        self, checked: Checked, weights: object, power: float | None, of_shares: bool = False
    ) -> None:
        response = checked.sums.mean if checked.capping is None else checked.capping.uncapped
        if of_shares:
            response = claims_in(checked.sums, "share") / checked.sums.weight
        self._outcomes = Outcomes(response, checked.sums.weight, are_counts=power == 1)
        self._weights = weights if isinstance(weights, str) else None

    def refuse(self, column: ColumnValues) -> None:
        if (objection := self.objection(column)) is not None:
            raise DataError(objection.message)

    def objection(self, column: ColumnValues) -> Objection | None:
        return _unreadable(column) or self._leak(column) or _identifier(column)

    def _leak(self, column: ColumnValues) -> Objection | None:
        if column.name == self._weights or not (finding := self._outcomes.leak(column)):
            return None
        message = (
            f"Column {column.name!r} {finding}, so it looks like the response under another name. "
            "Such a leak will not be known when a risk is priced: leave it out. If it is a true "
            f"rating factor, write shrink({column.text}) or s({column.text})."
        )
        return Objection("a leak of the response", message)

    def doubts(self, column: ColumnValues) -> list[Note]:
        """Warn of what may be a leak, but has an innocent explanation too."""
        if column.name == self._weights or not (finding := self._outcomes.doubt(column)):
            return []
        message = (
            f"Column {column.name!r} {finding}. If it is not known when a risk is priced, it is a "
            f"leak of the response: leave it out. If it is known, write shrink({column.text}) or "
            f"s({column.text}), which the search takes as it is."
        )
        return [Note(message)]


def holds_dates(column: ColumnValues) -> bool:
    each = column.each
    if not isinstance(each, Coded) or each.declared:
        return False
    return bool(kinds(each.labels) & TIME_KINDS) or holds_dates_as_text(each)


def _unreadable(column: ColumnValues) -> Objection | None:
    """Dates, and numbers that were read as text, are refused as in any fit."""
    if column.numbers is not None and not np.isinf(column.numbers).any():
        return None
    bare, ones = parse_expression(column.text, [column.name]), np.ones(column.count)
    try:
        flaw = variables.learn(bare, {column.name: column.each}, ones, ones, is_axis=True).flaw
    except DataError as error:
        return Objection("dates" if holds_dates(column) else "numbers as text", str(error))
    if flaw is None:
        return None
    return Objection("infinite values", f"{flaw.problem} in some rows. {flaw.remedy}")


def _identifier(column: ColumnValues) -> Objection | None:
    rows, numbers = len(column.codes), column.numbers
    if numbers is None:
        is_identifier = column.count > max(rows / 2, _FEWEST_TO_NAME)
    elif column.count == rows > _FEWEST_TO_NAME and not (numbers % 1).any():
        expected_repeats = rows**2 / 2 / float(np.ptp(numbers))
        is_identifier = expected_repeats > _EXPECTED_REPEATS
    else:
        is_identifier = False
    message = (
        f"Column {column.name!r} has {column.count:,} distinct values in {rows:,} rows, so it "
        "looks like an identifier, which says nothing of a new risk. Leave it out. If it is a "
        f"measurement, write s({column.text}), and if it names groups that return, "
        f"(1 | {column.text})."
    )
    return Objection("an identifier", message) if is_identifier else None
