"""The columns of Z for the models that use the mixed-model factorisation, and their results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, map_levels, sum_by
from hiercred.errors import BoundaryWarning, Note
from hiercred.estimators.components import Block
from hiercred.estimators.factorisation import Layout, Posterior
from hiercred.formula import design
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import TermEstimate


def orthonormal(portfolio: Portfolio, fitted: design.Fitted) -> tuple[Floats, Floats]:
    """A design made orthonormal under the weights, column by column; and the way back.

    Returns its values per pattern, and the matrix that turns its coefficients into the user's.
    """
    cells, basis = portfolio.cells, fitted.basis
    weights = sum_by(cells.pattern, cells.sums.weight, cells.shape[0])
    transform = np.linalg.inv(np.linalg.cholesky(basis.matrix.gram(weights / weights.sum()))).T
    return basis.matrix.take(np.arange(cells.shape[0])) @ transform, basis.back @ transform


@dataclass(frozen=True)
class RandomEffects:
    portfolio: Portfolio
    layout: Layout
    blocks: list[Block]
    values: list[Floats | None]  # each column on the patterns; None for an intercept
    back: Floats  # turns the columns' effects into the user's
    columns: list[slice]  # of each term

    @classmethod
    def of(cls, portfolio: Portfolio, known: Sequence[float | None]) -> RandomEffects:
        codes, blocks, backs, columns = [], [], [], []
        values: list[Floats | None] = []
        for levels, slopes, given in zip(
            portfolio.groups.levels, portfolio.slopes, known, strict=True
        ):
            start = len(values)
            parts: list[tuple[Floats | None, Floats]] = [
                orthonormal(portfolio, block) for block in slopes
            ]
            for part, back in parts or [(None, np.ones((1, 1)))]:
                blocks.append(Block(slice(len(values), len(values) + len(back)), given))
                values += [None] if part is None else list(part.T)
                backs.append(back)
            codes += [levels.of_group] * (len(values) - start)
            columns.append(slice(start, len(values)))
        whole = np.zeros((len(values),) * 2)
        for block, back in zip(blocks, backs, strict=True):
            whole[block.columns, block.columns] = back
        return cls(portfolio, Layout(codes), blocks, values, whole, columns)

    def terms(self, posterior: Posterior) -> list[tuple[Floats, TermEstimate]]:
        """Each term's effects with their errors, and its variance."""
        formula, groups = self.portfolio.formula, self.portfolio.groups
        root = self.back @ posterior.factor
        covariance = posterior.scale * root @ root.T
        terms = []
        for position, (levels, own) in enumerate(zip(groups.levels, self.columns, strict=True)):
            members = map_levels(levels.of_group, np.arange(groups.size), len(levels))
            effects, errors = np.transpose(
                [posterior.combination(row, members) for row in self.back[own]], (1, 2, 0)
            )
            premium_se = None
            if not formula.covariates:
                lineage = self.back[[self.columns[k].start for k in formula.lineage(position)]]
                intercept = np.ones(posterior.dependence.shape[1])
                premium_se = posterior.combination(lineage.sum(axis=0), members, intercept)[1]
            matrix = covariance[own, own] if formula.random[position].has_slopes else None
            variance = float(covariance[own.start, own.start])
            terms.append((effects, TermEstimate(variance, errors, premium_se, covariance=matrix)))
        return terms

    def singular_notes(self, singular: Sequence[bool]) -> list[Note]:
        starts = [
            block.columns.start for block, flag in zip(self.blocks, singular, strict=True) if flag
        ]
        return [
            singular_note(term.name, term.has_slopes)
            for term, own in zip(self.portfolio.formula.random, self.columns, strict=True)
            if any(own.start <= start < own.stop for start in starts)
        ]


def singular_note(name: str, has_slopes: bool) -> Note:
    what = f"the variance of {name} is estimated at zero, so its levels get no effect of their own"
    if has_slopes:
        what = f"the covariance matrix of {name} has a variance of zero or a correlation of ±1"
    return Note(f"The fit is singular: {what}.", BoundaryWarning)
