"""The part of a fixed design that one table covers. Rating tables and tariffs list terms by it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import HiercredError
from hiercred.formula.design.design import Design
from hiercred.formula.design.shrunk import ShrunkVariable
from hiercred.formula.design.smooth import SmoothVariable
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import Column, take
from hiercred.formula.matrices.smooth_columns import SmoothColumns
from hiercred.formula.matrices.table_columns import TableColumns

FEW = 1000  # whole numbers that span less than this get a line each
_MAX_LINES = 2_000_000
_ENTRIES = 1 << 22  # the most numbers of a design matrix that are held at a time


def crossing(sizes: Sequence[int]) -> Codes:
    """Every combination of codes (combinations × keys). The last key varies fastest."""
    return np.indices(tuple(sizes), np.int32).reshape(len(sizes), prod(sizes)).T


def check_lines(name: str, sizes: Sequence[int], remedy: str) -> None:
    if prod(sizes) > _MAX_LINES:
        raise HiercredError(
            f"The table {name!r} would have {prod(sizes):,} lines, and the limit is "
            f"{_MAX_LINES:,}. {remedy}"
        )


@dataclass(frozen=True)
class Subdesign:
    """Some fixed terms of a fit, as a function of their variables or of their columns."""

    design: Design
    variables: dict[str, Variable]  # those of the terms, and any that show what is determined
    coefficients: Floats  # of all the design's columns; zero outside the terms

    @classmethod
    def of(cls, design: Design, coefficients: Floats, terms: Collection[str]) -> Subdesign:
        """These terms, with every variable that reads only their columns.

        A shrunk table is always determined, so it neither needs other variables nor serves them.
        """
        if set(terms) <= set(design.shrunk):
            variables = {term: design.variables[term] for term in terms}
        else:
            reads = {name: set(v.expression.columns) for name, v in design.variables.items()}
            columns = set().union(*(reads[name] for term in terms for name in design.terms()[term]))
            plain = [s for s in design.subterms if s.term not in design.shrunk]
            within = [s for s in plain if all(reads[v] <= columns for v in s.variables)]
            variables = {name: design.variables[name] for s in within for name in s.variables}
        own = np.sum([design.padded(coefficients, term) for term in terms], axis=0)
        return cls(design, variables, own)

    def at(self, values: Mapping[str, Any], size: int) -> tuple[Floats, Mask]:
        """The terms' share of the linear predictor, and where the fitted data leave it open."""
        design, inside = self.design, np.zeros(len(self.coefficients), bool)
        subterms = [s for s in design.subterms if set(s.variables) <= set(self.variables)]
        for subterm in subterms:
            inside[subterm.start : subterm.stop] = True
        null = design.null[:, abs(design.null[~inside]).max(axis=0, initial=0) < 1e-3]
        vectors = np.column_stack([self.coefficients, null])
        total = np.zeros((size, vectors.shape[1]))
        for subterm in subterms:
            block = vectors[subterm.start : subterm.stop]
            if isinstance(coded := values.get(subterm.term), SmoothColumns | TableColumns):
                total += np.column_stack([coded.dot(vector) for vector in block.T])
            else:
                total += subterm.build(values, size) @ block
        return total[:, 0], abs(total[:, 1:]).max(axis=1, initial=0) > 1

    def __call__(self, columns: Mapping[str, Column], size: int) -> Floats:
        """The terms' share of the linear predictor; NaN where the fit would refuse the row."""
        linear = np.empty(size)
        written_out = [s for s in self.design.subterms if s.term not in self.design.shrunk]
        step = max(_ENTRIES // max((s.stop - s.start for s in written_out), default=1), 1)
        for rows in np.split(np.arange(size), range(step, size, step)):
            values: dict[str, Any] = {}
            is_flawed = np.zeros(len(rows), bool)
            for name, variable in self.variables.items():
                own = {c: take(columns[c], rows) for c in variable.expression.columns}
                if isinstance(variable, SmoothVariable):
                    values[name], flaw = variable.columns_at(own)
                elif isinstance(variable, ShrunkVariable):
                    cells, flaw = variable.cells(own)
                    values[name] = variable.columns_of_cells(cells)
                else:
                    values[name], flaw = variable.evaluate(own)
                if flaw is not None:
                    is_flawed |= flaw.where
            share, is_open = self.at(values, len(rows))
            linear[rows] = np.where(is_flawed | is_open, np.nan, share)
        return linear
