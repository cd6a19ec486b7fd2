"""The design of a set of terms: learnt from a portfolio, then applied to any data.

A design is plain data, which can be pickled and saved, and is built on distinct patterns only.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.errors import DataError, FormulaError, Note, preview
from hiercred.formula.design import variables
from hiercred.formula.design.penalised import PatternSizes, PenalisedVariable
from hiercred.formula.design.shrunk import ShrunkVariable, learn_shrunk
from hiercred.formula.design.smooth import SmoothVariable, learn_smooth
from hiercred.formula.design.subterms import Subterm, Values, lay_out
from hiercred.formula.design.variables import Flaw, Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import MAX_ENTRIES
from hiercred.formula.expressions.patterns import Patterns
from hiercred.formula.matrices.bundles import PenalisedColumns
from hiercred.formula.matrices.matrix import Basis, DesignMatrix, standardise
from hiercred.formula.syntax.parse import columns_of
from hiercred.formula.syntax.penalised_call import check_placement, read_call
from hiercred.formula.syntax.terms import Terms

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

    @property
    def smooths(self) -> dict[str, SmoothVariable]:
        """The smooth terms. Each has one variable, of the term's own name."""
        return {name: v for name, v in self.variables.items() if isinstance(v, SmoothVariable)}

    @property
    def shrunk(self) -> dict[str, ShrunkVariable]:
        """The shrunk tables, likewise."""
        return {name: v for name, v in self.variables.items() if isinstance(v, ShrunkVariable)}

    @property
    def penalised(self) -> dict[str, PenalisedVariable]:
        """The smooth terms and the shrunk tables."""
        return {name: v for name, v in self.variables.items() if isinstance(v, PenalisedVariable)}

    @property
    def blanks(self) -> set[str]:
        """The columns in which the fit saw a blank."""
        axes = [argument for table in self.shrunk.values() for argument in table.arguments]
        return {name for own in (*self.variables.values(), *axes) for name in own.apart.blanks}

    def span(self, term: str) -> slice:
        """Where a term's columns stand among all columns."""
        own = [subterm for subterm in self.subterms if subterm.term == term]
        return slice(own[0].start, own[-1].stop)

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
        values, penalised = {}, {}
        for name, variable in self.variables.items():
            if isinstance(variable, PenalisedVariable):
                penalised[name], flaw = variable.columns_on(patterns)
                if flaw is not None:
                    on_flaw(flaw)
            else:
                values[name], flaw = variable.evaluate(patterns.select(variable.expression.columns))
                _report(flaw, variable.expression, patterns, on_flaw)
        matrix, offset = self._assemble(values, penalised, patterns)

        undetermined = np.zeros(len(patterns), bool)
        involved = []
        for name, vector in zip(np.array(self.all_names)[~self.kept], self.null.T, strict=True):
            outside = abs(matrix.dot(vector)) > 1
            undetermined |= outside
            if outside.any():
                involved.append(str(name))
        if involved:
            problem = (
                "The fitted data do not determine the price (the fit has not seen this "
                f"combination of covariates, and dropped {preview(involved)} as aliased)"
            )
            remedy = "Remove the aliased term from the formula, or refit on data with such rows."
            on_flaw(Flaw(patterns.to_rows(undetermined), problem, remedy))
        return matrix, offset

    def _assemble(
        self, values: Values, penalised: dict[str, PenalisedColumns], patterns: Patterns
    ) -> tuple[DesignMatrix, Floats]:
        columns = {name: self.variables[name].expression.columns for name in values}
        discrete = [name for name in values if not patterns.by_row(columns[name])]
        is_coarse, is_fine = np.zeros((2, len(self.all_names)), bool)
        plain = [subterm for subterm in self.subterms if subterm.term not in penalised]
        for subterm in plain:
            kind = is_coarse if set(subterm.variables) <= set(discrete) else is_fine
            kind[subterm.start : subterm.stop] = True

        # bincount would widen the codes again at every call.
        line: Codes | None = patterns.line.astype(np.intp) if patterns.continuous else None
        lines, per_line = patterns.lines, values
        if (
            penalised
        ):  # their covariates multiply the lines, which the other columns need not follow
            line, chosen = patterns.distinct({c: None for name in discrete for c in columns[name]})
            lines, per_line = len(chosen), {name: values[name][chosen] for name in discrete}
        entries = lines * int(is_coarse.sum()) + len(patterns) * int(is_fine.sum())
        if entries > MAX_ENTRIES:
            raise DataError(
                f"The design would hold {entries:,} numbers ({len(is_fine):,} columns on "
                f"{len(patterns):,} distinct rows); the limit is {MAX_ENTRIES:,}. Band or round "
                "the covariates, or make the largest factor a random term (1 | factor)."
            )

        def spread(name: str) -> np.ndarray:
            return patterns.to_patterns(values[name], columns[name])

        coarse = np.empty((lines, int(is_coarse.sum())))
        fine = np.empty((len(patterns), int(is_fine.sum())), order="F")
        for subterm in plain:
            width = subterm.stop - subterm.start
            if set(subterm.variables) <= set(discrete):
                start = int(is_coarse[: subterm.start].sum())
                coarse[:, start : start + width] = subterm.build(per_line, lines)
            else:
                start = int(is_fine[: subterm.start].sum())
                per_row = {name: spread(name) for name in subterm.variables}
                fine[:, start : start + width] = subterm.build(per_row, len(patterns))
        offset = np.zeros(len(patterns))
        for name in self.offsets:
            offset += spread(name)[:, 0]
        placed = {self.span(name).start: own for name, own in penalised.items()}
        matrix = DesignMatrix(
            coarse=coarse, fine=fine, is_fine=is_fine, line=line, penalised=placed
        )
        return matrix, offset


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
    claims: Floats | None = None,
) -> LearntDesign:
    """Learn a design from rows with these weights, each standing for ``counts`` rows (or one).

    ``claims`` counts those of the rows that have a claim.
    """
    expressions = dict.fromkeys([*(variable for term in terms for variable in term), *offsets])
    check_placement(terms, offsets)
    learnt = {}
    penalised: dict[str, PenalisedColumns] = {}
    if expressions:
        per_line = [sum_by(patterns.line, v, patterns.lines) for v in (counts, weights)]
        per_row = [np.broadcast_to(1.0, len(weights)) if counts is None else counts, weights]
        has_tail = any(e.is_smooth and read_call(e).tail for e in expressions)
        row_counts, row_weights = per_row if patterns.continuous else per_line
        claims = patterns.totals(claims) if has_tail and claims is not None else None
        by_pattern = PatternSizes(row_counts, row_weights, claims)
    for expression in expressions:
        name, columns = expression.name, expression.columns
        if expression.is_penalised:
            learn_term = learn_smooth if expression.is_smooth else learn_shrunk
            learnt[name], penalised[name] = learn_term(expression, patterns, by_pattern)
            if (flaw := learnt[name].flaw) is not None:
                on_flaw(flaw)
        else:
            sizes = per_row if patterns.by_row(columns) else per_line
            learnt[name] = variables.learn(expression, patterns.select(columns), *sizes)
            _report(learnt[name].flaw, expression, patterns, on_flaw)
    for expression in offsets:
        if learnt[expression.name].variable.width != 1:
            raise DataError(f"offset({expression.name}) must be one number for each row.")

    subterms, names = lay_out(terms, learnt)
    design = Design(
        variables={name: one.variable for name, one in learnt.items()},
        subterms=subterms,
        offsets=tuple(expression.name for expression in offsets),
        all_names=names,
        kept=np.ones(len(names), bool),
        null=np.zeros((len(names), 0)),
    )
    values = {name: one.values for name, one in learnt.items() if name not in design.smooths}
    plain = {name: own for name, own in values.items() if name not in penalised}
    matrix, offset = design._assemble(plain, penalised, patterns)
    penalties = tuple(
        penalty
        for name, term in design.penalised.items()
        for penalty in term.penalties(design.span(name).start)
    )
    basis = standardise(matrix, design.has_intercept, penalties)
    design = replace(design, kept=basis.kept, null=basis.null)
    notes = [*(note for one in learnt.values() for note in one.notes), *_aliasing(design)]
    notes += _lines_in_tails(design)
    design = replace(design, null=_without_repeated_lines(design))
    return LearntDesign(
        design=design, basis=basis, offset=offset, values=values, notes=tuple(notes)
    )


def _aliasing(design: Design) -> list[Note]:
    notes = [
        Note(f"The factor {name} is constant, so it is aliased with the intercept and dropped.")
        for name, variable in design.variables.items()
        if variable.levels is not None and len(variable.levels) == 1
    ]
    is_dropped = ~design.kept & ~_are_of_blanks(design)
    for name, term in design.penalised.items():
        if not is_dropped[design.span(name)].any():
            continue
        is_dropped[design.span(name)] = False
        if not isinstance(term, SmoothVariable) or term.splines.size == 1:
            where = " between its tails" if term.call.tail else ""
            message = f"{name} is dropped as aliased, since its covariate is constant{where}."
            notes.append(Note(message))
        elif term.call.direction:
            raise FormulaError(
                f"Other terms already hold the straight line of {name}, so they would undo its "
                "shape. Remove them, or leave out shape=."
            )
        else:
            message = (
                f"Other terms already hold the straight line of {name}, so that column is dropped "
                "as aliased, and the smooth is the departure from the line."
            )
            notes.append(Note(message))
    if is_dropped.any():
        dropped = [name for name, drop in zip(design.all_names, is_dropped, strict=True) if drop]
        notes.append(
            Note(
                "These columns are aliased (constant, empty, or collinear with earlier ones) and "
                f"are dropped: {preview(dropped, 10)}." + _twins(design, is_dropped)
            )
        )
    return notes


def _are_of_blanks(design: Design) -> Mask:
    """Which plain columns indicate a blank, alone or in a product.

    Their aliasing is no fault of the formula: several columns are often blank on the same rows.
    """
    are_of_blanks = np.zeros(len(design.kept), bool)
    for subterm in design.subterms:
        if subterm.term in design.penalised or not subterm.variables:
            continue
        flags = []
        for name, contrast in zip(subterm.variables, subterm.contrasts, strict=True):
            variable = design.variables[name]
            flags.append(np.zeros(variable.size if contrast is None else contrast.shape[1], bool))
            flags[-1][-1:] = bool(variable.apart.blanks)
        of_any = reduce(np.logical_or.outer, flags[::-1])  # the first variable varies fastest
        are_of_blanks[subterm.start : subterm.stop] = of_any.ravel()
    return are_of_blanks


def _lines_in_tails(design: Design) -> list[Note]:
    """Between its tails a curve can undo another term of its column, so only the tails fit that."""
    notes = []
    for name, smooth in design.smooths.items():
        moving = [
            term
            for term, used in design.terms().items()
            if term not in design.penalised
            and any(
                design.variables[v].levels is None
                and design.variables[v].expression.columns == smooth.expression.columns
                for v in used
            )
        ]
        if smooth.call.tail and moving:
            message = (
                f"{preview(moving)} goes on moving in the tails where {name} is level, and is "
                "fitted to the few claims there, so the premiums in the tails may be far off. "
                "Remove that term, or leave out tail=."
            )
            notes.append(Note(message))
    return notes


def _twins(design: Design, is_dropped: Mask) -> str:
    """Name the columns that the first few dropped ones follow from."""
    names, sentences = np.array(design.all_names, object), []
    for column, null in zip(np.flatnonzero(~design.kept), design.null.T, strict=True):
        twins = design.kept & (abs(null) > 1e-7 * abs(null[design.has_intercept :]).max())
        twins[0] &= not design.has_intercept
        if is_dropped[column] and twins.any():
            sentences.append(f" {names[column]!r} follows from {preview(names[twins])}.")
    return "".join(sentences[:3])


def _without_repeated_lines(design: Design) -> Floats:
    """The null vectors, but for those of ``x + s(x)``, where the formula says which line goes on.

    Beyond the fitted range the two lines part, and such rows would otherwise be refused.
    """
    null, dropped = design.null.copy(), np.flatnonzero(~design.kept)
    for name, smooth in design.smooths.items():
        others, own_columns = np.ones(len(null), bool), set(smooth.expression.columns)
        for subterm in design.subterms:
            used = columns_of(design.variables[v].expression for v in subterm.variables)
            others[subterm.start : subterm.stop] = bool(used) and own_columns.isdisjoint(used)
        own = dropped == design.span(name).start
        null[:, own & (abs(null[others]).max(axis=0, initial=0) < 1e-3)] = 0.0
    return null


def _report(flaw: Flaw | None, expression: Expression, patterns: Patterns, on_flaw: OnFlaw) -> None:
    if flaw is not None:
        by_row = patterns.by_row(expression.columns)
        on_flaw(flaw if by_row else replace(flaw, where=flaw.where[patterns.line]))
