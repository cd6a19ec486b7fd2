"""The design of a set of terms: learnt from a portfolio, then applied to any data.

patsy chooses the contrasts and names the columns. The rest is here, so that a design is plain
data, which can be pickled and saved, and is built on distinct patterns only.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import patsy

from hiercred.arrays import Floats, Mask, sum_by
from hiercred.errors import DataError, FormulaError, Note, preview
from hiercred.formula import factors
from hiercred.formula.expression import Expression
from hiercred.formula.factors import Factor, Flaw
from hiercred.formula.matrix import Basis, DesignMatrix, standardise
from hiercred.formula.parse import INTERCEPT_ONLY, Terms, columns_of
from hiercred.formula.patterns import Patterns

MAX_COLUMNS = 2_000
MAX_ENTRIES = 250_000_000  # 2 GB

Report = Callable[[Flaw], None]  # called with the rows that have the flaw
Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Block:
    """Columns that are products of the same factors; the first factor varies fastest."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[Floats | None, ...]  # levels × columns; None for a numeric factor
    start: int
    stop: int

    def build(self, values: Values, size: int) -> Floats:
        columns: Floats = np.ones((size, 1))
        for position, (name, contrast) in enumerate(zip(self.factors, self.contrasts, strict=True)):
            part = values[name] if contrast is None else contrast[values[name]]
            product = part[:, :, None] * columns[:, None, :] if position else part
            columns = product.reshape(size, part.shape[1] * columns.shape[1])
        return columns


@dataclass(frozen=True)
class Design:
    factors: dict[str, Factor]
    blocks: tuple[Block, ...]
    offsets: tuple[str, ...]
    all_names: tuple[str, ...]
    kept: Mask  # the columns that are not aliased
    null: Floats  # as in Basis

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.all_names, self.kept, strict=True) if kept]

    @property
    def has_intercept(self) -> bool:
        return bool(self.blocks) and not self.blocks[0].factors

    @property
    def columns(self) -> list[str]:
        return columns_of(factor.expression for factor in self.factors.values())

    def terms(self) -> dict[str, tuple[str, ...]]:
        """Each term but the intercept, with its factors."""
        found: dict[str, tuple[str, ...]] = {}
        for block in self.blocks[self.has_intercept :]:
            found[block.term] = max(found.get(block.term, ()), block.factors, key=len)
        return found

    def padded(self, coefficients: Floats, term: str | None = None) -> Floats:
        """Coefficients for all columns: zero for the aliased, and for those outside ``term``."""
        full = np.zeros(len(self.kept))
        full[self.kept] = coefficients
        for block in self.blocks:
            if term is not None and block.term != term:
                full[block.start : block.stop] = 0.0
        return full

    def evaluate(self, patterns: Patterns, report: Report) -> tuple[DesignMatrix, Floats]:
        """All columns, and the offset, on new patterns."""
        values = {}
        for name, factor in self.factors.items():
            values[name], flaw = factor.evaluate(patterns.select(factor.expression.columns))
            _report(flaw, factor.expression, patterns, report)
        matrix, offset = self._assemble(values, patterns)
        undetermined = np.zeros(len(patterns), bool)
        involved = []
        for name, vector in zip(np.array(self.all_names)[~self.kept], self.null.T, strict=True):
            outside = abs(matrix.dot(vector)) > 1
            undetermined |= outside
            involved += [str(name)] * bool(outside.any())
        if involved:
            problem = (
                "The fitted data do not determine the price (the fit has not seen this "
                f"combination of covariates, and dropped {preview(involved)} as aliased)"
            )
            remedy = "Remove the aliased term from the formula, or refit on data with such rows."
            report(Flaw(patterns.to_rows(undetermined), problem, remedy))
        return matrix, offset

    def _assemble(self, values: Values, patterns: Patterns) -> tuple[DesignMatrix, Floats]:
        by_row = {name: patterns.by_row(f.expression.columns) for name, f in self.factors.items()}
        is_fine = np.zeros(len(self.all_names), bool)
        for block in self.blocks:
            is_fine[block.start : block.stop] = any(by_row[name] for name in block.factors)
        entries = patterns.lines * int((~is_fine).sum()) + len(patterns) * int(is_fine.sum())
        if entries > MAX_ENTRIES:
            raise DataError(
                f"The design would hold {entries:,} numbers ({len(is_fine):,} columns on "
                f"{len(patterns):,} distinct rows); the limit is {MAX_ENTRIES:,}. Band or round "
                "the covariates, or make the largest factor a random term (1 | factor)."
            )

        def spread(name: str) -> np.ndarray:
            return patterns.to_patterns(values[name], self.factors[name].expression.columns)

        coarse = np.empty((patterns.lines, int((~is_fine).sum())))
        fine = np.empty((len(patterns), int(is_fine.sum())), order="F")
        for block in self.blocks:
            width, before = block.stop - block.start, int(is_fine[: block.start].sum())
            if any(by_row[name] for name in block.factors):
                per_row = {name: spread(name) for name in block.factors}
                fine[:, before : before + width] = block.build(per_row, len(patterns))
            else:
                start = block.start - before
                coarse[:, start : start + width] = block.build(values, patterns.lines)
        offset = np.zeros(len(patterns))
        for name in self.offsets:
            offset += spread(name)[:, 0]
        # bincount would widen the codes again at every call.
        line = patterns.line.astype(np.intp) if patterns.continuous else None
        return DesignMatrix(coarse, fine, is_fine, line), offset


@dataclass(frozen=True)
class Fitted:
    """A design with its values on the portfolio that it was learnt from."""

    design: Design
    basis: Basis
    offset: Floats
    values: Values
    notes: tuple[Note, ...]


def learn(
    terms: Terms,
    offsets: tuple[Expression, ...],
    patterns: Patterns,
    counts: Floats | None,
    weights: Floats,
    report: Report,
) -> Fitted:
    """Learn a design from rows with these weights, each standing for ``counts`` rows (or one)."""
    expressions = dict.fromkeys([*(factor for term in terms for factor in term), *offsets])
    learnt = {}
    if expressions:
        per_line = [sum_by(patterns.line, v, patterns.lines) for v in (counts, weights)]
        per_row = [np.broadcast_to(1.0, len(weights)) if counts is None else counts, weights]
    for expression in expressions:
        sizes = per_row if patterns.by_row(expression.columns) else per_line
        found = factors.learn(expression, patterns.select(expression.columns), *sizes)
        _report(found.flaw, expression, patterns, report)
        learnt[expression.name] = found
    for expression in offsets:
        if learnt[expression.name].factor.width != 1:
            raise DataError(f"offset({expression.name}) must be one number for each row.")

    blocks, names = _code(terms, learnt)
    design = Design(
        {name: found.factor for name, found in learnt.items()},
        blocks,
        tuple(expression.name for expression in offsets),
        names,
        np.ones(len(names), bool),
        np.zeros((len(names), 0)),
    )
    values = {name: found.values for name, found in learnt.items()}
    matrix, offset = design._assemble(values, patterns)
    basis = standardise(matrix, design.has_intercept)
    notes = [note for found in learnt.values() for note in found.notes]
    notes += [
        Note(f"The factor {name} is constant, so it is aliased with the intercept and dropped.")
        for name, factor in design.factors.items()
        if factor.levels is not None and len(factor.levels) == 1
    ]
    if not basis.kept.all():
        dropped = [name for name, kept in zip(names, basis.kept, strict=True) if not kept]
        notes.append(
            Note(
                "These columns are aliased (constant, empty, or collinear with earlier ones) and "
                f"are dropped: {preview(dropped, 10)}."
            )
        )
    design = replace(design, kept=basis.kept, null=basis.null)
    return Fitted(design, basis, offset, values, tuple(notes))


def _report(flaw: Flaw | None, expression: Expression, patterns: Patterns, report: Report) -> None:
    if flaw is not None:
        by_row = patterns.by_row(expression.columns)
        report(flaw if by_row else replace(flaw, where=flaw.where[patterns.line]))


@dataclass(frozen=True, eq=False)
class _Stand:
    """Stands in for a factor while patsy chooses contrasts. It shows the type but no data."""

    found: factors.Learnt
    origin: None = None

    def name(self) -> str:
        return self.found.factor.expression.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.found.factor.levels
        if levels is None:
            return np.zeros((1, self.found.factor.width))
        return patsy.builtins.C([0], self.found.contrast, levels.tolist())


def _code(
    terms: Terms, learnt: Mapping[str, factors.Learnt]
) -> tuple[tuple[Block, ...], tuple[str, ...]]:
    """Have patsy lay out the columns."""
    if terms == INTERCEPT_ONLY:
        return (Block("Intercept", (), (), 0, 1),), ("Intercept",)
    _check_width(terms, {name: found.factor for name, found in learnt.items()})
    stands = {name: _Stand(found) for name, found in learnt.items()}
    termlist = [patsy.Term([stands[factor.name] for factor in term]) for term in terms]

    def no_data() -> Iterator[Any]:
        yield {}

    try:
        (info,) = patsy.design_matrix_builders([termlist], no_data, patsy.EvalEnvironment([{}]))
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise FormulaError(
            f"Cannot code the factors: {getattr(error, 'message', error)}."
        ) from None
    blocks: list[Block] = []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            start, matrices = blocks[-1].stop if blocks else 0, subterm.contrast_matrices
            blocks.append(
                Block(
                    term.name(),
                    tuple(stand.name() for stand in subterm.factors),
                    tuple(matrices[s].matrix if s in matrices else None for s in subterm.factors),
                    start,
                    start + subterm.num_columns,
                )
            )
    return tuple(blocks), tuple(info.column_names)


def _check_width(terms: Terms, known: Mapping[str, Factor]) -> None:
    def width(term: Iterable[Expression]) -> int:
        found = [known[expression.name] for expression in term]
        return prod(f.width if f.levels is None else len(f.levels) for f in found)

    if sum(map(width, terms)) > MAX_COLUMNS:
        widest = max(terms, key=width)
        name = ":".join(expression.name for expression in widest)
        raise DataError(
            f"The fixed part is too large: {name} alone has {width(widest):,} levels, and the "
            f"limit is {MAX_COLUMNS:,} for all terms together. Make it a random term (1 | ...), "
            "or merge levels."
        )
