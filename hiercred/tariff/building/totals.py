"""Count the exposure once, and load the premiums to the total of the response."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError, warn
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.syntax_tree import read_tree
from hiercred.results.fit import Fit
from hiercred.results.totals import divisions
from hiercred.tariff.book import Book

_FAR = 1.75  # a load beyond this factor, either way, is more than capped claims usually explain
_CLEAR = 3.0  # standard errors
_ADD_THEM = (
    "A tariff multiplies its parts. To add perils, make a tariff of each, and pass those to "
    "hiercred.Premium."
)


def as_totals(
    book: Book, response: Expression, unit: str, fitted: Floats, is_weighted: bool
) -> tuple[Book, str]:
    """The response as a total for each row, and its name, for premiums that hold the exposure.

    ``unit`` is the offset's column, and ``is_weighted`` says that it was named as the weights too.
    """
    exposure = book.rows.numbers(unit)
    is_rate = any(unit in below.columns for _, below in divisions(response))
    if not is_rate and np.ptp(exposure) > 0:
        as_rate, as_total = _misfits(book.response, exposure, fitted)
        is_rate = is_weighted and as_rate < as_total
        seems_rate = as_rate < _CLEAR < as_total
        if max(as_rate, as_total) < _CLEAR if is_weighted else seems_rate:
            warn(
                f"The premiums are proportional to {unit!r}, so {response.name} is taken as "
                f"{'a rate' if is_rate else 'a total'}, but the data do not bear that out. Pass a "
                f'total with no weights=, or write a rate as in response="I(loss / {unit})".'
            )
    elif is_weighted:
        is_rate = True
    if not is_rate:
        return book, response.name
    return replace(book, response=book.response * exposure), _times(response, unit)


def _times(response: Expression, unit: str) -> str:
    """The name of a rate times its exposure. ``I(loss / exposure)`` gives ``loss``."""
    quoted = unit if unit.isidentifier() else f"`{unit}`"
    ratio = re.fullmatch(rf"I\((.+?) ?/ ?{re.escape(quoted)}\)", response.name)
    operations = [n for n in ast.walk(read_tree(response.code)) if isinstance(n, ast.BinOp)]
    if ratio and operations and ast.unparse(operations[0].right) == f"Q({unit!r})":
        return ratio[1] if ratio[1].isidentifier() else f"I({ratio[1]})"
    return f"I({response.name} * {quoted})"


def _misfits(response: Floats, exposure: Floats, fitted: Floats) -> tuple[float, float]:
    """How many standard errors the data lie from the response being a rate, and being a total.

    The response times the exposure follows the premiums in the first case, and grows with the
    exposure once more in the second.
    """
    amounts, misfits = response * exposure, []
    for expected in (fitted, fitted * exposure):
        scores = (amounts - expected * amounts.sum() / expected.sum()) * (
            exposure - np.average(exposure, weights=expected)
        )
        misfits.append(float(abs(scores.sum()) / (np.linalg.norm(scores) or 1.0)))
    return misfits[0], misfits[1]


def find_load(book: Book, premiums: Floats, response: str, addends: list[Floats]) -> float:
    """``addends`` are the parts' own premiums, if the parts may be perils."""
    observed = float(book.weights @ book.response)
    load = observed / float(book.weights @ premiums)
    if not load > 0:
        raise DataError(f"The total of {response} is not above zero, so no premium can match it.")
    if not 1 / _FAR <= load <= _FAR:
        advice = (
            "Check that the response and the weights are in the units of the fits, and that the "
            "parts multiply to the response."
        )
        added = sum(float(book.weights @ own) for own in addends)
        if len(addends) > 1 and 1 / _FAR <= observed / added <= _FAR:
            advice = f"The parts add up to the response. {_ADD_THEM}"
        warn(f"The fits need a load of {load:.3g} to match the total of {response}. {advice}")
    return load


def check_parts(fits: Mapping[str, Fit], multipliers: list[str], is_balanced: bool) -> None:
    """Warn of parts whose product has no meaning. A load would show the second kind."""
    costs = {fit._target().response for fit in fits.values() if 1 < (fit.power or 0) < 2}
    if repeated := [column for column in multipliers if multipliers.count(column) > 1]:
        warn(
            f"Several parts have offset(log({repeated[0]})), so the premium is proportional to a "
            f"power of that column. {_ADD_THEM}"
        )
    elif len(costs) > 1 and not is_balanced:
        warn(f"Several parts are loss costs, with a power between 1 and 2. {_ADD_THEM}")
