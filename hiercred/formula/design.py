"""The design of a set of terms: learnt from a portfolio, then applied to any data.

A design is plain data, which can be pickled and saved, and is built on distinct patterns only.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats, Mask, sum_by
from hiercred.errors import DataError, Note, preview
from hiercred.formula import variables
from hiercred.formula.expression import Expression
from hiercred.formula.matrix import Basis, DesignMatrix, standardise
from hiercred.formula.parse import Terms, columns_of
from hiercred.formula.patterns import Patterns
from hiercred.formula.subterms import Subterm, Values, lay_out
from hiercred.formula.variables import Flaw, Variable

MAX_ENTRIES = 250_000_000  # 2 GB

OnFlaw = Callable[[Flaw], None]  # called with the rows that have the flaw


@dataclass(frozen=True, kw_only=True)
class Design:
    variables: dict[str, Variable]
    subterms: tuple[Subterm, ...]
    offsets: tuple[str, ...]
    all_names: tuple[str, ...]
    kept: Mask  # the columns that are not aliased
    null: Floats  # as in Basis

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.all_names, self.kept, strict=True) if kept]

    @property
    def has_intercept(self) -> bool:
        return bool(self.subterms) and not self.subterms[0].variables

    @property
    def columns(self) -> list[str]:
        return columns_of(variable.expression for variable in self.variables.values())

    def terms(self) -> dict[str, tuple[str, ...]]:
        """Each term but the intercept, with its variables."""
        found: dict[str, tuple[str, ...]] = {}
        for subterm in self.subterms[self.has_intercept :]:
            found[subterm.term] = max(found.get(subterm.term, ()), subterm.variables, key=len)
        return found

    def padded(self, coefficients: Floats, term: str | None = None) -> Floats:
        """Coefficients for all columns: zero for the aliased, and for those outside ``term``."""
        full = np.zeros(len(self.kept))
        full[self.kept] = coefficients
        for subterm in self.subterms:
            if term is not None and subterm.term != term:
                full[subterm.start : subterm.stop] = 0.0
        return full

    def evaluate(self, patterns: Patterns, on_flaw: OnFlaw) -> tuple[DesignMatrix, Floats]:
        """All columns, and the offset, on new patterns."""
        values = {}
        for name, variable in self.variables.items():
            values[name], flaw = variable.evaluate(patterns.select(variable.expression.columns))
            _report(flaw, variable.expression, patterns, on_flaw)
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
            on_flaw(Flaw(patterns.to_rows(undetermined), problem, remedy))
        return matrix, offset

    def _assemble(self, values: Values, patterns: Patterns) -> tuple[DesignMatrix, Floats]:
        by_row = {name: patterns.by_row(f.expression.columns) for name, f in self.variables.items()}
        is_fine = np.zeros(len(self.all_names), bool)
        for subterm in self.subterms:
            is_fine[subterm.start : subterm.stop] = any(by_row[name] for name in subterm.variables)
        entries = patterns.lines * int((~is_fine).sum()) + len(patterns) * int(is_fine.sum())
        if entries > MAX_ENTRIES:
            raise DataError(
                f"The design would hold {entries:,} numbers ({len(is_fine):,} columns on "
                f"{len(patterns):,} distinct rows); the limit is {MAX_ENTRIES:,}. Band or round "
                "the covariates, or make the largest factor a random term (1 | factor)."
            )

        def spread(name: str) -> np.ndarray:
            return patterns.to_patterns(values[name], self.variables[name].expression.columns)

        coarse = np.empty((patterns.lines, int((~is_fine).sum())))
        fine = np.empty((len(patterns), int(is_fine.sum())), order="F")
        for subterm in self.subterms:
            width, before = subterm.stop - subterm.start, int(is_fine[: subterm.start].sum())
            if any(by_row[name] for name in subterm.variables):
                per_row = {name: spread(name) for name in subterm.variables}
                fine[:, before : before + width] = subterm.build(per_row, len(patterns))
            else:
                start = subterm.start - before
                coarse[:, start : start + width] = subterm.build(values, patterns.lines)
        offset = np.zeros(len(patterns))
        for name in self.offsets:
            offset += spread(name)[:, 0]
        # bincount would widen the codes again at every call.
        line = patterns.line.astype(np.intp) if patterns.continuous else None
        return DesignMatrix(coarse=coarse, fine=fine, is_fine=is_fine, line=line), offset


@dataclass(frozen=True, kw_only=True)
class LearntDesign:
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
    on_flaw: OnFlaw,
) -> LearntDesign:
    """Learn a design from rows with these weights, each standing for ``counts`` rows (or one)."""
    expressions = dict.fromkeys([*(variable for term in terms for variable in term), *offsets])
    learnt = {}
    if expressions:
        per_line = [sum_by(patterns.line, v, patterns.lines) for v in (counts, weights)]
        per_row = [np.broadcast_to(1.0, len(weights)) if counts is None else counts, weights]
    for expression in expressions:
        sizes = per_row if patterns.by_row(expression.columns) else per_line
        found = variables.learn(expression, patterns.select(expression.columns), *sizes)
        _report(found.flaw, expression, patterns, on_flaw)
        learnt[expression.name] = found
    for expression in offsets:
        if learnt[expression.name].variable.width != 1:
            raise DataError(f"offset({expression.name}) must be one number for each row.")

    subterms, names = lay_out(terms, learnt)
    design = Design(
        variables={name: found.variable for name, found in learnt.items()},
        subterms=subterms,
        offsets=tuple(expression.name for expression in offsets),
        all_names=names,
        kept=np.ones(len(names), bool),
        null=np.zeros((len(names), 0)),
    )
    values = {name: found.values for name, found in learnt.items()}
    matrix, offset = design._assemble(values, patterns)
    basis = standardise(matrix, design.has_intercept)
    notes = [note for found in learnt.values() for note in found.notes]
    notes += [
        Note(f"The factor {name} is constant, so it is aliased with the intercept and dropped.")
        for name, variable in design.variables.items()
        if variable.levels is not None and len(variable.levels) == 1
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
    return LearntDesign(
        design=design, basis=basis, offset=offset, values=values, notes=tuple(notes)
    )


def _report(flaw: Flaw | None, expression: Expression, patterns: Patterns, on_flaw: OnFlaw) -> None:
    if flaw is not None:
        by_row = patterns.by_row(expression.columns)
        on_flaw(flaw if by_row else replace(flaw, where=flaw.where[patterns.line]))


def variable_type(expression: Expression) -> type[Variable]:
    """The class that evaluates the expression."""
    return Variable
