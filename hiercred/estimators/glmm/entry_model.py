"""The mixed model on entries, for the families and the slopes that do not factorise.

A column of Z is a combination of a few *regressors*: the constant 1, and each slope's covariate.
So is a column of ZΛ, and its coefficients are its *loadings*. One pass over the entries sums a
figure times each regressor by group, and all that follows is done on the groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.glm.likelihoods import EntryLikelihood
from hiercred.estimators.lmm.components import CovarianceBlock
from hiercred.estimators.lmm.factorisation import Factorisation, Layout
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells


class RandomDesign:
    """Z. ``values`` has each column on the patterns, or None for an intercept."""

    def __init__(self, cells: Cells, layout: Layout, values: Sequence[Floats | None]) -> None:
        self.layout, self.groups = layout, cells.shape[1]
        self.group = cells.group.astype(np.intp, copy=False)
        self.regressors: list[Floats | None] = [None]  # per entry
        selection = np.zeros((len(values) + 1, len(values)))
        for column, own in enumerate(values):
            if own is None or not np.ptp(own):
                selection[0, column] = 1.0 if own is None else own[0]
            else:
                selection[len(self.regressors), column] = 1.0
                self.regressors.append(own[cells.pattern])
        self.selection = selection[: len(self.regressors)]  # the loadings are this times Λ
        self._pairs = list(combinations_with_replacement(range(len(self.regressors)), 2))

    def times(self, values: Floats, *regressors: int) -> Floats:
        """The entries' values times these regressors."""
        for regressor in regressors:
            if (factor := self.regressors[regressor]) is not None:
                values = values * factor
        return values

    def sums(self, values: Floats) -> Floats:
        """Regressors × groups: Σ value·regressor."""
        every = range(len(self.regressors))
        return np.array([sum_by(self.group, self.times(values, j), self.groups) for j in every])

    def square_sums(self, values: Floats) -> Floats:
        """Regressors × regressors × groups: Σ value·regressor·regressor."""
        sums = np.empty((len(self.regressors), len(self.regressors), self.groups))
        for j, k in self._pairs:
            sums[j, k] = sums[k, j] = sum_by(self.group, self.times(values, j, k), self.groups)
        return sums

    def combined(self, coefficients: Floats) -> Floats:
        """Each entry's regressors times its group's coefficients: the transpose of `sums`."""
        total = coefficients[0][self.group]
        for j in range(1, len(self.regressors)):
            total += self.times(coefficients[j][self.group], j)
        return total

    def quadratic(self, matrices: Floats) -> Floats:
        """Each entry's quadratic form in its group's matrix: the transpose of `square_sums`."""
        total = matrices[0, 0][self.group]
        for j, k in self._pairs[1:]:
            total += self.times((matrices[j, k] * (1 if j == k else 2))[self.group], j, k)
        return total

    def of_groups(self, of_levels: Floats) -> Floats:
        """Columns × groups: each group's element in each column."""
        layout = self.layout
        return np.array([of_levels[s][c] for s, c in zip(layout.spans, layout.codes, strict=True)])

    def to_levels(self, loadings: Floats, sums: Floats) -> Floats:
        """ΛᵀZᵀ·values, from their `sums`."""
        columns = zip(self.layout.codes, loadings.T @ sums, self.layout.sizes, strict=True)
        return np.concatenate([sum_by(*column) for column in columns])

    def factorise(self, loadings: Floats, curvatures: Floats) -> Factorisation:
        """M, from the `square_sums` of W."""
        flat = curvatures.reshape(-1, self.groups)
        return Factorisation(
            self.layout, lambda c, d: np.outer(loadings[:, c], loadings[:, d]).ravel() @ flat
        )


@dataclass(frozen=True, kw_only=True)
class EntryModel:
    cells: Cells
    basis: Basis  # X; its first column is the intercept
    offset: Floats
    precision: Floats  # S: the penalised terms take ½βᵀSβ from the log-likelihood
    likelihood: EntryLikelihood
    random: RandomDesign
    blocks: Sequence[CovarianceBlock]

    @property
    def columns(self) -> int:
        return self.basis.matrix.shape[1]

    def by_pattern(self, values: Floats) -> Floats:
        return sum_by(self.cells.pattern, values, self.cells.shape[0])

    def level_totals(self, loadings: Floats, values: Floats) -> Floats:
        """Levels × columns of X: ΛᵀZᵀ·diag(values)·X."""
        random, layout, pattern = self.random, self.random.layout, self.cells.pattern
        totals = np.zeros((layout.total, self.columns))
        for own, codes, span, size in zip(
            loadings.T, layout.codes, layout.spans, layout.sizes, strict=True
        ):
            if own.any():
                scaled = values * random.combined(np.outer(own, np.ones(random.groups)))
                level = codes[random.group]
                totals[span] = self.basis.matrix.premultiplied(level, pattern, scaled, size)
        return totals
