"""Read what a search is offered: the rows, the user's own terms, and the bare columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hiercred.arrays import Floats
from hiercred.columns.labels import Coded
from hiercred.errors import DataError, FormulaError, Note, preview
from hiercred.formula.expressions.patterns import (
    Column,
    is_missing,
    read_covariate,
    take,
    with_blank_level,
)
from hiercred.formula.syntax.dot import dot_columns, without_dot
from hiercred.formula.syntax.parse import Formula, columns_of, parse
from hiercred.formula.syntax.penalised_call import read_call
from hiercred.models.common.syntax import SEARCH
from hiercred.models.main_effects.columns import ColumnValues
from hiercred.portfolio.large_claims import rows_are_sums
from hiercred.portfolio.read import Checked, Reading, check, claims_in, read_formula
from hiercred.portfolio.table import column_names, is_lazy, open_source, to_pandas
from hiercred.searching.objections import Screen, holds_dates

MOST_COLUMNS = 50  # of a model: the pairs, and so the time, grow with their square


@dataclass(frozen=True, kw_only=True)
class Offer:
    formula: Formula  # with the usable columns in the place of a dot
    source: Any
    reading: Reading
    extra: Sequence[str]  # the column of the folds, if there is one
    checked: Checked  # under the flat cap, if there is one
    columns: list[ColumnValues]  # the bare ones that can get a term
    optional: frozenset[str]  # those of them that stay only if the data support them
    dot_columns: tuple[str, ...]
    unusable: dict[str, str]  # the other bare columns, each with the reason
    notes: tuple[Note, ...]

    @cached_property
    def names(self) -> list[Any]:
        """All the columns of the data."""
        return column_names(self.source)

    @property
    def claims(self) -> Floats:
        """As `claims_in` gives them."""
        assert self.checked.claims is not None
        return self.checked.claims

    @cached_property
    def are_sums(self) -> bool:
        """Whether a row with a claim stands for many of them."""
        if self.reading.support != "non-negative":
            return False
        return rows_are_sums(self.claims.sum(), len(self.claims), of_severity=False)

    @cached_property
    def shaped(self) -> frozenset[str]:
        return _shaped_columns(self.formula)


def read_offer(
    text: str,
    data: Any,
    reading_for: Callable[[Formula], Reading],
    weights: Any,
    extra: Sequence[str],
    power: float | None,
    select: bool | None,
) -> Offer:
    source = open_source(data)
    names = column_names(source)
    in_dot = dot_columns(text, names)
    taken = [weights, *extra] if isinstance(weights, str) else extra
    dotted = [name for name in in_dot or () if name not in taken]
    formula, _ = read_formula(text if in_dot is None else without_dot(text, names, []), data)
    SEARCH.check(formula)
    reading = reading_for(formula)
    named = _bare_columns(formula)
    optional = frozenset([*named, *dotted] if select else dotted if select is None else [])
    refuse_too_many(len({*formula.covariates, *formula.grouping} - optional))
    _refuse_lazy(source)

    checked = check(formula, source, reading, extra)
    screen = Screen(checked, weights, power, reading.support == "share")
    values = {name: _values(name, checked.covariates[name], checked) for name in named}
    for column in values.values():
        screen.refuse(column)
    unusable: dict[str, str] = {}
    if dotted:
        coded, usable, unusable = _read_dotted(dotted, source, checked, screen)
        formula = parse(without_dot(text, names, list(coded)), names)
        if reading.missing != "level" and any(is_missing(c).any() for c in coded.values()):
            checked = check(formula, source, reading, extra)  # which refuses or drops those rows
            screen = Screen(checked, weights, power, reading.support == "share")
            values = {n: _values(n, checked.covariates[n], checked) for n in [*named, *usable]}
        else:
            checked, values = _with_covariates(checked, source, coded), values | usable

    notes = _about_refused(unusable)
    needless = _needless(values, optional, _shaped_columns(formula))
    notes += _about_needless({name: why for name, why in needless.items() if name in named})
    columns = [column for name, column in values.items() if name not in needless]
    # The terms are not known yet: any may need the claims, and any factor may become a random term.
    factors = {name: c for name, c in checked.covariates.items() if isinstance(c, Coded)}
    claims = claims_in(checked.sums, reading.support)
    return Offer(
        formula=formula,
        source=source,
        reading=reading,
        extra=extra,
        checked=replace(checked, labels=factors | checked.labels, claims=claims),
        columns=columns,
        optional=optional,
        dot_columns=tuple(dotted),
        unusable=unusable | needless,
        notes=(*notes, *(note for column in columns for note in screen.doubts(column))),
    )


def refuse_too_many(count: int, whose: str = "the formula has") -> None:
    if count > MOST_COLUMNS:
        raise FormulaError(
            f"search takes at most {MOST_COLUMNS} columns, and {whose} {count}. Search with the "
            "likeliest ones, and let add1(fit, data, columns=...) weigh the others."
        )


def _refuse_lazy(source: Any) -> None:
    if is_lazy(source):
        raise DataError(
            "search needs the rows in memory, and will not collect a lazy source unasked. Collect "
            "it, or a sample of it: with .collect() in Polars, .df() in DuckDB or .toPandas() in "
            'Spark. Then fit.formula can be fitted to the whole source by glmc(method="cv"), or '
            "by glm if it has no random term."
        )


def _bare_columns(formula: Formula) -> list[str]:
    """The columns that are terms of their own, and part of no interaction that the user wrote."""
    interacting = {expression for term in formula.fixed if len(term) > 1 for expression in term}
    alone = [term[0] for term in formula.fixed if len(term) == 1 and term[0] not in interacting]
    return [expression.columns[0] for expression in alone if expression.is_column]


def _shaped_columns(formula: Formula) -> frozenset[str]:
    """The columns in which the user wants the premium to be monotone."""
    shaped = [e for e in formula.expressions if e.is_penalised and read_call(e).direction]
    return frozenset(columns_of(shaped))


def _values(name: str, column: Column, checked: Checked) -> ColumnValues:
    return ColumnValues.of(name, column, checked.sums.weight)


def _read_dotted(
    names: list[str], source: Any, checked: Checked, screen: Screen
) -> tuple[dict[str, Column], dict[str, ColumnValues], dict[str, str]]:
    """Code the dot's columns on the live rows, and set apart those that would be refused.

    This comes before the check for blanks, so that the blanks of an end date stop nothing.
    """
    coded, usable, unusable = {}, {}, {}
    for name in names:
        try:
            column = read_covariate(to_pandas(source, [name])[name], name)
        except DataError:
            unusable[name] = "neither numbers nor labels"
            continue
        column = column if checked.live is None else take(column, checked.live)
        column = with_blank_level(column)
        values = _values(name, column, checked)
        if values.count == 1:
            unusable[name] = _CONSTANT
        elif holds_dates(values):
            unusable[name] = "dates"
        elif (objection := screen.objection(values)) is not None:
            unusable[name] = objection.reason
        else:
            coded[name], usable[name] = column, values
    return coded, usable, unusable


def _with_covariates(checked: Checked, source: Any, coded: dict[str, Column]) -> Checked:
    frame = to_pandas(source, [*(n for n in checked.table.frame if isinstance(n, str)), *coded])
    table = replace(checked.table, frame=frame)
    return replace(checked, table=table, covariates=checked.covariates | coded)


_CONSTANT, _SHAPED = "constant", "it has a term with a shape"


def _needless(
    values: dict[str, ColumnValues], optional: frozenset[str], shaped: frozenset[str]
) -> dict[str, str]:
    """The columns whose term could add nothing, or could only undo a shape."""
    reasons: dict[str, str] = {}
    kept: list[ColumnValues] = []
    for name in sorted(values, key=lambda name: (name in optional, name)):
        column = values[name]
        twins = (other.name for other in kept if name in optional and column.is_like(other))
        if column.count == 1:
            reasons[name] = _CONSTANT
        elif name in shaped:
            reasons[name] = _SHAPED
        elif (twin := next(twins, None)) is not None:
            reasons[name] = f"it repeats {twin}"
        else:
            kept.append(column)
    return {name: reasons[name] for name in values if name in reasons}


def _about_refused(unusable: dict[str, str]) -> list[Note]:
    listed = ", ".join(f"{name!r} ({why})" for name, why in unusable.items() if why != _CONSTANT)
    message = (
        f"The search left out columns that cannot be rating factors as they are: {listed}. "
        "Subtract them from the dot to confirm it, or name one to see how it could be used."
    )
    return [Note(message)] if listed else []


def _about_needless(reasons: dict[str, str]) -> list[Note]:
    notes = []
    if constant := [name for name, why in reasons.items() if why == _CONSTANT]:
        notes.append(Note(f"The search left out constant columns: {preview(constant, 10)}."))
    if shaped := [name for name, why in reasons.items() if why == _SHAPED]:
        message = f"The search gave {preview(shaped)} no second term, which could undo its shape."
        notes.append(Note(message))
    return notes
