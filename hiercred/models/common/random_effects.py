"""The columns of Z for the models that use the mixed-model factorisation, and their results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.errors import DataError, Note
from hiercred.estimators.lmm.components import CovarianceBlock
from hiercred.estimators.lmm.factorisation import Layout
from hiercred.estimators.lmm.posterior import Posterior
from hiercred.formula.design import design
from hiercred.models.common.zero_variances import singular_note
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import TermEstimate


def orthonormal(portfolio: Portfolio, fitted: design.LearntDesign) -> tuple[Floats, Floats]:
    """Make a design's columns orthonormal under the weights, one after the other.

    Returns its values per pattern, and the matrix that turns its coefficients into the user's.
    """
    cells, basis = portfolio.cells, fitted.basis
    weights = sum_by(cells.pattern, cells.sums.weight, cells.shape[0])
    transform = np.linalg.inv(np.linalg.cholesky(basis.matrix.gram(weights / weights.sum()))).T
    return basis.matrix.take(np.arange(cells.shape[0])) @ transform, basis.to_user @ transform


@dataclass(frozen=True, kw_only=True)
class RandomEffects:
    portfolio: Portfolio
    layout: Layout
    blocks: list[CovarianceBlock]
    values: list[Floats | None]  # each column on the patterns; None for an intercept
    to_user: Floats  # turns the columns' effects into the user's
    columns: list[slice]  # of each term

    @classmethod
    def of(cls, portfolio: Portfolio, known: Sequence[float | None]) -> RandomEffects:
        codes, blocks, transforms, columns = [], [], [], []
        values: list[Floats | None] = []
        for levels, slopes, given in zip(
            portfolio.groups.levels, portfolio.slopes, known, strict=True
        ):
            start = len(values)
            parts: list[tuple[Floats | None, Floats]] = [
                orthonormal(portfolio, block) for block in slopes
            ]
            for part, to_user in parts or [(None, np.ones((1, 1)))]:
                blocks.append(
                    CovarianceBlock(slice(len(values), len(values) + len(to_user)), given)
                )
                values += [None] if part is None else list(part.T)
                transforms.append(to_user)
            codes += [levels.of_group] * (len(values) - start)
            columns.append(slice(start, len(values)))
        whole = np.zeros((len(values),) * 2)
        for block, to_user in zip(blocks, transforms, strict=True):
            whole[block.columns, block.columns] = to_user
        return cls(
            portfolio=portfolio,
            layout=Layout(codes),
            blocks=blocks,
            values=values,
            to_user=whole,
            columns=columns,
        )

    def terms(self, posterior: Posterior) -> list[tuple[Floats, TermEstimate]]:
        """Each term's effects with their errors, and its variance."""
        formula, groups = self.portfolio.formula, self.portfolio.groups
        root = self.to_user @ posterior.lambda_
        covariance = posterior.scale * root @ root.T
        terms = []
        for position, (levels, own) in enumerate(zip(groups.levels, self.columns, strict=True)):
            members = map_levels(levels.of_group, np.arange(groups.size), len(levels))
            effects, errors = np.transpose(
                [posterior.combination(row, members) for row in self.to_user[own]], (1, 2, 0)
            )
            premium_se = None
            if not formula.covariates:
                lineage = self.to_user[[self.columns[k].start for k in formula.lineage(position)]]
                intercept = np.ones(posterior.dependence.shape[1])
                premium_se = posterior.combination(lineage.sum(axis=0), members, intercept)[1]
            matrix = covariance[own, own] if formula.random[position].has_slopes else None
            estimate = TermEstimate(
                raw_variance=float(covariance[own.start, own.start]),
                effect_se=errors,
                premium_se=premium_se,
                covariance=matrix,
                effect_covariances=None
                if matrix is None
                else self._errors(posterior, own, members),
                edf=posterior.edf(own),
            )
            terms.append((effects, estimate))
        return terms

    def _errors(self, posterior: Posterior, own: slice, members: Codes) -> Floats:
        """The covariance matrix of each level's effects, were the fixed effects known."""
        inverse, columns = posterior.factorisation.inverse, range(own.start, own.stop)
        root = (self.to_user @ posterior.lambda_)[own, own]
        spherical = np.array([[inverse[c, d][members] for d in columns] for c in columns])
        return posterior.scale * root @ spherical.T @ root.T

    def singular_notes(self, singular: Sequence[bool]) -> list[Note]:
        starts = [
            block.columns.start for block, flag in zip(self.blocks, singular, strict=True) if flag
        ]
        return [
            singular_note(term.name, term.has_slopes)
            for term, own in zip(self.portfolio.formula.random, self.columns, strict=True)
            if any(own.start <= start < own.stop for start in starts)
        ]


def check_slopes(portfolio: Portfolio, has_dispersion: bool) -> None:
    for name, levels, blocks in zip(
        portfolio.names, portfolio.groups.levels, portfolio.slopes, strict=True
    ):
        if not blocks:
            continue
        widths = [len(block.design.names) for block in blocks]
        rows = sum_by(levels.of_group, portfolio.cells.group_rows, 0)
        if len(levels) == 1 or not all(widths):
            raise DataError(
                f"The slopes of {name} cannot be estimated: it has one level, or they are all zero."
            )
        if has_dispersion and rows.max() <= sum(widths):
            raise DataError(
                f"No level of {name} has more rows than coefficients ({sum(widths)}), so the "
                "within variance cannot be estimated. Add periods, or use fewer slopes."
            )
