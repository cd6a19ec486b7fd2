"""Read a formula and a table into a portfolio. Every model starts here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.columns.labels import Coded, encode, lookalikes
from hiercred.errors import DataError, FormulaError, Note
from hiercred.formula.design import design
from hiercred.formula.design.size import check_size
from hiercred.formula.expressions.expression import Share
from hiercred.formula.expressions.limits import check_slopes
from hiercred.formula.expressions.patterns import (
    Column,
    Patterns,
    read_covariate,
    take,
    with_blank_level,
)
from hiercred.formula.expressions.scope import Flaw
from hiercred.formula.syntax.parse import Formula, columns_of, parse
from hiercred.portfolio.cells import Cells, Sums
from hiercred.portfolio.checks import refuse, screen
from hiercred.portfolio.groups import Groups, find_groups
from hiercred.portfolio.large_claims import Cap, Capping
from hiercred.portfolio.rows import RowsInMemory, RowSource
from hiercred.portfolio.table import (
    Support,
    Table,
    check_columns,
    column_names,
    empty_rows,
    from_rows,
    index_names,
    is_lazy,
    open_source,
    refuse_tiered_header,
    to_pandas,
)

if TYPE_CHECKING:
    from hiercred.portfolio.engine import Query

_HARDLY_FEWER = 0.9  # cells for each row of a lazy source, from which the engine saves little
_FEW_CELLS = 1_000  # so few are no burden in memory


@dataclass(frozen=True)
class Reading:
    """How the rows are to be read. A fit keeps this, to read other data in the same way."""

    weights: Any  # a column's name, an array, or None
    missing: str
    support: Support
    cap: Cap | None = None


@dataclass(frozen=True, kw_only=True)
class Checked:
    """A table after the data check, with the coded columns of its live entries."""

    table: Table
    live: Mask | None
    sums: Sums  # of the capped response, as are the rows
    capping: Capping | None
    claims: Floats | None  # each entry's rows with a claim; None without a smooth or a cap
    covariates: dict[str, Column]
    labels: dict[str, Coded]
    rows: RowSource
    notes: list[Note]

    @property
    def is_in_memory(self) -> bool:
        return self.table.counts is None

    def live_frame(self) -> pd.DataFrame:
        return self.table.frame if self.live is None else self.table.frame[self.live]


@dataclass(frozen=True, kw_only=True)
class Portfolio:
    formula: Formula
    reading: Reading
    table: Table
    live: Mask | None
    entries: Cells  # the live entries, one by one; they, the cells and the rows are capped
    capping: Capping | None
    claims: Floats | None  # as in Checked
    cells: Cells
    patterns: Patterns
    fixed: design.LearntDesign
    slopes: tuple[tuple[design.LearntDesign, ...], ...]  # per term and block; none for (1 | g)
    groups: Groups
    rows: RowSource
    extra: dict[str, Coded]  # the further columns that the model asked for
    notes: tuple[Note, ...]

    @property
    def nobs(self) -> int:
        return self.cells.sums.rows()

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.formula.random]


def read_formula(text: str, data: Any) -> tuple[Formula, Any]:
    """Parse the formula against the data's columns, before any row is read."""
    source = open_source(data)
    refuse_tiered_header(source)
    in_index = index_names(source)
    formula = parse(text, [*column_names(source), *in_index])
    if any(in_index):
        check_columns(source, formula.columns)  # it says what to do about a name in the index
    return formula, source


def check(
    formula: Formula,
    source: Any,
    reading: Reading,
    extra: Sequence[str] = (),
    carried: Sequence[str] = (),
) -> Checked:
    """Bring the rows, or a lazy source's cells, through the data check.

    ``extra`` columns are checked and coded like labels. ``carried`` ones only stay in the frame.
    """
    labelled = list(dict.fromkeys([*formula.grouping, *extra]))
    keys = list(dict.fromkeys([*formula.covariates, *labelled, *carried]))
    query, has_smooth = None, any(expression.is_smooth for expression in formula.expressions)
    counts_claims = has_smooth or reading.cap is not None
    if is_lazy(source):
        query, table = _sum_in_engine(formula, source, reading, keys, counts_claims)
    else:
        table = _rows_in_memory(formula, source, reading, keys)

    covariates = {name: read_covariate(table.frame[name], name) for name in formula.covariates}
    labels = {name: encode(table.frame[name], name) for name in labelled}
    columns = {**covariates, **labels}.items()
    screened = screen(
        table,
        formula.response.name,
        reading.weights,
        columns,
        reading.support,
        reading.missing,
        required=columns_of(formula.offsets),
    )
    live, notes = screened.live, screened.notes
    sums = Sums(
        count=table.counts, weight=table.weights, mean=table.response, squares=table.squares
    )
    if live is not None:
        covariates = {name: take(column, live) for name, column in covariates.items()}
        labels = {name: column.take(live) for name, column in labels.items()}
        sums = sums.take(live)
    if reading.missing == "level":
        covariates = {name: with_blank_level(column) for name, column in covariates.items()}
        labels = {name: column.with_blank_level() for name, column in labels.items()}
    if query is not None and len(sums.weight) > max(_HARDLY_FEWER * sums.rows(), _FEW_CELLS):
        notes.append(
            Note(
                f"The {sums.rows():,} rows hardly compress, so {len(sums.weight):,} cells came "
                "into memory. Band or round continuous covariates to leave the work to the engine."
            )
        )
    claims: Floats | None = None
    if counts_claims:
        is_counted = query is not None and reading.support != "share"
        claims = _of_live(table.claims, live) if is_counted else claims_in(sums, reading.support)
    checked = Checked(
        table=table,
        live=live,
        sums=sums,
        capping=None,
        claims=claims,
        covariates=covariates,
        labels=labels,
        rows=query or RowsInMemory(sums.mean, sums.weight),
        notes=notes,
    )
    if query is not None and query.cap is not None:
        capped, above = _of_live(table.capped, live), _of_live(table.above, live)
        return _with_capping(checked, query.cap, sums, capped, above)
    if reading.cap is None or (query is not None and reading.cap.following is None):
        return checked
    cap = reading.cap.settled(checked.rows)
    return checked if cap is None else with_cap(checked, cap)


def claims_in(sums: Sums, support: Support) -> Floats:
    """1 for each row with a claim or, for a share, its trials that have the rarer outcome."""
    if support != "share":
        return (sums.mean > 0).astype(float)
    is_likely = np.average(sums.mean, weights=sums.weight) > 0.5
    return sums.weight * (1 - sums.mean if is_likely else sums.mean)


def _of_live(values: Any, live: Mask | None) -> Floats:
    return values if live is None else values[live]


def with_cap(checked: Checked, cap: Cap) -> Checked:
    """The same entries under this cap, in the place of any other."""
    sums = checked.sums
    if checked.capping is not None:
        sums = replace(sums, mean=checked.capping.uncapped)
    frame = checked.table.frame if cap.following is None else checked.live_frame()
    return _with_capping(checked, cap, sums, *cap.apply(frame, sums))


def _with_capping(checked: Checked, cap: Cap, sums: Sums, capped: Floats, above: Floats) -> Checked:
    assert cap.amount is not None
    load = float(sums.weight @ sums.mean / (sums.weight @ capped)) if above.any() else 1.0
    capping = Capping(
        amount=cap.amount, following=cap.following, load=load, uncapped=sums.mean, above=above
    )
    rows = RowsInMemory(capped, sums.weight) if checked.is_in_memory else checked.rows
    return replace(checked, sums=replace(sums, mean=capped), capping=capping, rows=rows)


def _rows_in_memory(formula: Formula, source: Any, reading: Reading, keys: list[str]) -> Table:
    named = [reading.weights] if isinstance(reading.weights, str) else []
    frame = to_pandas(source, [*formula.response.columns, *keys, *named])
    if reading.support == "share" and formula.response.is_column:
        _refuse_named_outcomes(frame, formula.response.columns[0])
    table = from_rows(frame, formula.response, reading.weights)
    if (gaps := np.isnan(table.response)).any():
        return replace(table, weights=np.where(empty_rows(source, gaps), 0.0, table.weights))
    return table


def _refuse_named_outcomes(frame: pd.DataFrame, name: str) -> None:
    """R takes a factor's first level for the failure, which is easily the wrong way round."""
    if pd.api.types.is_numeric_dtype(frame[name]):
        return
    labels = sorted(label for label in frame[name].dropna().unique()[:3] if isinstance(label, str))
    if len(labels) == 2:
        coding = {labels[0]: 0, labels[1]: 1}
        raise DataError(
            f"The response {name!r} holds the labels {labels[0]!r} and {labels[1]!r}. Say which is "
            f"the event, as in data[{name!r}] = data[{name!r}].map({coding})."
        )


def _sum_in_engine(
    formula: Formula, source: Any, reading: Reading, keys: list[str], counts_claims: bool
) -> tuple[Query, Table]:
    from hiercred.portfolio.engine import Query, without_empty_rows

    def summed(source: Any) -> tuple[Query, Table]:
        query = Query.of(source, formula.response, reading.weights, keys, reading.support)
        query = replace(query, keeps_blanks=reading.missing == "level")
        if reading.cap is not None and reading.cap.following is not None:
            return query, query.with_claims_apart().cells(counts_claims)  # capped in memory
        query = query.capped(reading.cap)
        return query, query.cells(counts_claims)

    query, table = summed(source)
    is_faulty = np.isnan(table.response) | np.isnan(table.weights)
    if table.frame[is_faulty].isna().all(axis=1).any():  # only then look at the other columns
        return summed(without_empty_rows(source))
    return query, table


def read(
    formula: Formula,
    source: Any,
    reading: Reading,
    extra: Sequence[str] = (),
) -> Portfolio:
    """Check the data, code them, and sum them into cells."""
    return portfolio_of(formula, check(formula, source, reading, extra), reading, extra)


def portfolio_of(
    formula: Formula,
    checked: Checked,
    reading: Reading,
    extra: Sequence[str] = (),
    in_patterns: Sequence[str] = (),
) -> Portfolio:
    """Sum checked entries into the cells of a formula, which need not read all their columns.

    The patterns also tell apart the labels of the grouping columns ``in_patterns``.
    """
    if isinstance(formula.response, Share) and reading.support != "share":
        raise FormulaError(
            f'{formula.response.name} is for family="binomial", in glm, glmm and search. Other '
            "models take one response: write I(claims / exposure), and pass weights=."
        )
    sums, size = checked.sums, len(checked.sums.weight)
    if reading.support != "any" and not sums.mean.any():
        raise DataError(
            f"The response {formula.response.name} is zero in every row. With no claims at all "
            "there are no relativities to estimate."
        )
    for name in extra:
        remedy = "A fold or a period cannot be blank. Fill them in, or leave those rows out."
        flaw = Flaw(checked.labels[name].blanks(), f"Values of {name!r} are missing", remedy)
        refuse(checked.table, checked.live, flaw)
    columns = checked.labels | checked.covariates  # a search may pair a grouping column
    covariates = {name: columns[name] for name in formula.covariates}
    patterns = Patterns.of({name: checked.labels[name] for name in in_patterns} | covariates, size)
    check_size(formula, patterns)
    grouping = {name: checked.labels[name] for name in formula.grouping}
    group, groups = find_groups(formula.random, grouping, size)
    learn = partial(
        design.learn,
        patterns=patterns,
        counts=sums.count,
        weights=sums.weight,
        on_flaw=partial(refuse, checked.table, checked.live),
    )
    fixed = learn(formula.fixed, formula.offsets, claims=checked.claims)
    slopes = tuple(
        tuple(learn(block, ()) for block in term.blocks if term.has_slopes)
        for term in formula.random
    )
    for term, blocks in zip(formula.random, slopes, strict=True):
        check_slopes(term.name, sum(len(block.design.names) for block in blocks))
    notes = [*checked.notes, *fixed.notes]
    notes += [note for blocks in slopes for block in blocks for note in block.notes]
    notes += [note for name, labels in groups.labels.items() for note in lookalikes(labels, name)]
    entries = Cells(
        sums=sums, pattern=patterns.of_rows(), group=group, shape=(len(patterns), groups.size)
    )
    return Portfolio(
        formula=formula,
        reading=reading,
        table=checked.table,
        live=checked.live,
        entries=entries,
        capping=checked.capping,
        claims=checked.claims,
        cells=entries.merged(),
        patterns=patterns,
        fixed=fixed,
        slopes=slopes,
        groups=groups,
        rows=checked.rows,
        extra={name: checked.labels[name] for name in extra},
        notes=tuple(dict.fromkeys(notes)),
    )


def with_more_terms(portfolio: Portfolio, formula: Formula) -> Portfolio:
    """The same portfolio for a formula with more fixed terms, which read no other columns."""
    sums, on_flaw = portfolio.entries.sums, partial(refuse, portfolio.table, portfolio.live)
    fixed = design.learn(
        formula.fixed,
        formula.offsets,
        portfolio.patterns,
        sums.count,
        sums.weight,
        on_flaw,
        portfolio.claims,
    )
    notes = tuple(dict.fromkeys([*portfolio.notes, *fixed.notes]))
    return replace(portfolio, formula=formula, fixed=fixed, notes=notes)


def refuse_constant(portfolio: Portfolio) -> None:
    """Refuse a constant response, for the models that need a variance above zero."""
    sums = portfolio.cells.sums
    spread = np.ptp(sums.mean) + np.sqrt(sums.total_squares() / sums.weight.sum())
    if spread <= 1e-14 * abs(sums.mean[0]) and not portfolio.formula.offsets:
        raise DataError(
            f"The response {portfolio.formula.response.name} is constant, so there are no "
            "variances to estimate: every premium is that constant."
        )
