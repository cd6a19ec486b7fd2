"""The linear mixed model by REML or ML, from the cross-products of [Z X y].

The fixed effects are profiled out, and so is the residual variance unless a variance is known.
The likelihood has lme4's constants (Bates, Mächler, Bolker and Walker, 2015). In the symbols of
docs/methods.md, `Equations` solves (M2), and its `objective` is (M3) and its `gradient` (M4).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import DataError
from hiercred.estimators.lmm.components import (
    Components,
    CovarianceBlock,
    Objective,
    Others,
    maximise_likelihood,
)
from hiercred.estimators.lmm.factorisation import Factorisation, Layout
from hiercred.estimators.lmm.posterior import Posterior
from hiercred.estimators.lmm.whitening import Whitener
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.portfolio.cells import Cells, Sums

_STEP = 5e-5  # for the central difference in the errors' correlation


@dataclass(frozen=True, kw_only=True)
class Products:
    random: dict[tuple[int, int], Floats]  # Σ w·z_c·z_d per group
    mixed: Floats  # ZᵀW[X y]
    fixed: Floats  # [X y]ᵀW[X y]
    rows: int
    log_precision: float  # Σ log w, less the log determinant of the errors' correlations


def cross_products(
    layout: Layout,
    cells: Cells,
    design: DesignMatrix,
    columns: Sequence[Floats | None],
    log_precision: float,
) -> Products:
    """``columns`` has Z's values per entry of the cells, or None for an intercept's ones."""
    sums, groups = cells.sums, cells.shape[1]
    weighted = [sums.weight if z is None else sums.weight * z for z in columns]
    plain = sum_by(cells.group, sums.weight, groups)
    random = {}
    for c, d in combinations_with_replacement(range(len(columns)), 2):
        other = columns[d]
        if other is None and columns[c] is None:
            random[c, d] = random[d, c] = plain
        else:
            values = weighted[c] if other is None else weighted[c] * other
            random[c, d] = random[d, c] = sum_by(cells.group, values, groups)

    mixed = np.empty((layout.total, design.shape[1] + 1))
    for codes, size, span, values in zip(
        layout.codes, layout.sizes, layout.spans, weighted, strict=True
    ):
        level = codes[cells.group]
        mixed[span, :-1] = design.premultiplied(level, cells.pattern, values, size)
        mixed[span, -1] = sum_by(level, values * sums.mean, size)

    totals = sums.weight * sums.mean
    fixed = np.empty((design.shape[1] + 1,) * 2)
    fixed[:-1, :-1] = design.gram(sum_by(cells.pattern, sums.weight, cells.shape[0]))
    fixed[-1, :-1] = design.transposed_dot(sum_by(cells.pattern, totals, cells.shape[0]))
    fixed[:-1, -1] = fixed[-1, :-1]
    fixed[-1, -1] = totals @ sums.mean + sums.total_squares()
    return Products(
        random=random, mixed=mixed, fixed=fixed, rows=sums.rows(), log_precision=log_precision
    )


class Equations:
    """Henderson's equations, solved for one Λ relative to the residual standard deviation."""

    def __init__(self, layout: Layout, products: Products, lambda_: Floats) -> None:
        self.products, self.lambda_ = products, lambda_
        self.sources = [np.flatnonzero(column).tolist() for column in lambda_.T]
        self.factorisation = Factorisation(layout, self._scaled)
        right = np.zeros_like(products.mixed)
        for c, span in enumerate(layout.spans):
            for a in self.sources[c]:
                right[span] += lambda_[a, c] * products.mixed[layout.spans[a]]
        self.solution = self.factorisation.solve(right)  # M⁻¹ΛᵀZᵀW[X y]
        reduced = products.fixed - right.T @ self.solution
        self.information = reduced[:-1, :-1]  # XᵀV⁻¹X
        self.unscaled_covariance = np.linalg.inv(self.information)
        self.coefficients = self.unscaled_covariance @ reduced[:-1, -1]
        self.contrast = np.append(-self.coefficients, 1.0)  # [X y] times this is y - Xβ
        self.squares = float(self.contrast @ reduced @ self.contrast)  # r²

    def _scaled(self, c: int, d: int) -> Floats:
        total = np.zeros(len(self.products.random[c, d]))
        for a, b in product(self.sources[c], self.sources[d]):
            total += self.lambda_[a, c] * self.lambda_[b, d] * self.products.random[a, b]
        return total

    def freedom(self, reml: bool) -> int:
        return self.products.rows - reml * len(self.coefficients)

    def objective(self, reml: bool, scale: float | None) -> tuple[float, float]:
        """Minus the log-likelihood, and the residual variance. If that is None it is estimated."""
        if scale is None:
            if not self.squares > 1e-14 * self.products.fixed[-1, -1]:
                raise DataError(
                    "The terms explain the response exactly, so the residual variance is zero "
                    "and there is no likelihood to maximise."
                )
            scale = self.squares / self.freedom(reml)
        logdet = self.factorisation.logdet - self.products.log_precision
        if reml:
            logdet += np.linalg.slogdet(self.information)[1]
        twice = logdet + self.freedom(reml) * np.log(2 * np.pi * scale) + self.squares / scale
        return float(twice) / 2, scale

    def gradient(self, blocks: Sequence[CovarianceBlock], reml: bool, scale: float) -> Floats:
        """The objective's derivatives in the blocks of Λ."""
        spans, inverse = self.factorisation.layout.spans, self.factorisation.inverse
        weight = np.outer(self.contrast, self.contrast) / scale
        weight[:-1, :-1] += reml * self.unscaled_covariance
        gradient = np.zeros_like(self.lambda_)
        for block in blocks:
            if block.known == 0:
                continue
            where, columns = (block.columns,) * 2, range(block.columns.start, block.columns.stop)
            parts = [self.solution[spans[c]] for c in columns]
            forms = [[np.vdot(left @ weight, right) for right in parts] for left in parts]
            gradient[where] = -np.linalg.solve(self.lambda_[where].T, forms)
            for c, e in product(columns, columns):
                gradient[c, e] += sum(
                    self.lambda_[a, d] * (self.products.random[c, a] @ inverse[d, e])
                    for d, sources in enumerate(self.sources)
                    for a in sources
                )
        return gradient

    def posterior(self, scale: float) -> Posterior:
        return Posterior(
            factorisation=self.factorisation,
            lambda_=self.lambda_,
            spherical=self.solution @ self.contrast,
            dependence=self.solution[:, :-1],
            fixed_covariance=scale * self.unscaled_covariance,
            scale=scale,
        )


@dataclass(frozen=True)
class Correlated:
    """Rows whose errors have one unknown correlation."""

    whitener: Whitener
    rows: Floats  # √w·[Z X y], in the whitener's order
    log_weights: float

    @property
    def bounds(self) -> tuple[float, float]:
        return self.whitener.bounds

    def products(self, layout: Layout, correlation: float) -> Products:
        white, logdet = self.whitener.apply(self.rows, correlation)
        size, columns, groups = len(white), len(layout.codes), len(layout.codes[0])
        sums = Sums(count=None, weight=np.ones(size), mean=white[:, -1], squares=None)
        group = self.whitener.group
        cells = Cells(sums=sums, pattern=np.arange(size), group=group, shape=(size, groups))
        design, z = DesignMatrix.dense(white[:, columns:-1]), list(white.T[:columns])
        return cross_products(layout, cells, design, z, self.log_weights - logdet)


@dataclass(frozen=True, kw_only=True)
class LinearFit:
    coefficients: Floats
    posterior: Posterior
    llf: float
    correlation: float | None
    components: Components


class LinearLikelihood:
    """The other parameters are the log residual variance and the correlation, where searched.

    Λ is relative to the residual standard deviation while that is profiled out, else absolute.
    """

    def __init__(
        self,
        layout: Layout,
        products: Products,
        blocks: Sequence[CovarianceBlock],
        reml: bool,
        within: float | None,
        correlated: Correlated | None,
    ) -> None:
        self.layout, self.products, self.blocks, self.reml = layout, products, blocks, reml
        self.within, self.correlated = within, correlated
        self.searches_scale = within is None and any(block.known for block in blocks)
        self.searched = np.array([self.searches_scale, correlated is not None])
        self._last: dict[bytes, tuple[Equations, float, float]] = {}

    def solve(self, lambda_: Floats, others: Floats) -> tuple[Equations, float, float]:
        """The equations, the objective and the residual variance. The last call's are kept."""
        key = lambda_.tobytes() + others.tobytes()
        if key not in self._last:
            self._last.clear()
            scale = float(np.exp(others[0])) if self.searches_scale else self.within
            products = self.products
            if self.correlated:
                products = self.correlated.products(self.layout, others[-1])
            equations = Equations(self.layout, products, lambda_ / np.sqrt(scale or 1.0))
            self._last[key] = (equations, *equations.objective(self.reml, scale))
        return self._last[key]

    def evaluate(self, lambda_: Floats, others: Floats) -> Objective:
        equations, value, scale = self.solve(lambda_, others)
        by_lambda = equations.gradient(self.blocks, self.reml, scale)
        direct = equations.freedom(self.reml) - equations.squares / scale
        by_others = np.array([(direct - np.vdot(by_lambda, equations.lambda_)) / 2, 0.0])
        if self.correlated:
            shift = np.eye(len(others))[-1] * _STEP
            up, down = (self.solve(lambda_, others + move)[1] for move in (shift, -shift))
            by_others[1] = (up - down) / (2 * _STEP)
        if self.searches_scale or self.within is not None:
            by_lambda /= np.sqrt(scale)
        credibilities = equations.factorisation.credibilities()
        return Objective(
            value=value,
            by_lambda=by_lambda,
            by_others=by_others[self.searched],
            credibilities=credibilities,
        )

    def curvature(self) -> Floats:
        return np.eye(self.searched.sum()) * self.products.rows / 2


def fit_linear(likelihood: LinearLikelihood, tol: float, max_iter: int) -> LinearFit:
    layout, products, correlated = likelihood.layout, likelihood.products, likelihood.correlated
    # Start where a level of average weight has a credibility of one half.
    variances = np.array([n / products.random[c, c].sum() for c, n in enumerate(layout.sizes)])
    scale = likelihood.within or 1.0
    if likelihood.searches_scale:
        equations = Equations(layout, products, np.diag(np.sqrt(100 * variances)))
        scale = equations.objective(likelihood.reml, None)[1]
    low, high = correlated.bounds if correlated else (0.0, 0.0)
    limits = np.array([[np.log(scale), -np.inf, np.inf, 2.0], [0.0, low, high, 0.3]])
    start, lower, upper, reach = limits[likelihood.searched].T
    others = Others(start=start, lower=lower, upper=upper, reach=reach)
    best = maximise_likelihood(
        likelihood, likelihood.blocks, variances * scale, others, tol, max_iter
    )
    if (large := _far_start(likelihood, best, variances * scale)) is not None:
        second = maximise_likelihood(likelihood, likelihood.blocks, large, others, tol, max_iter)
        best = min(best, second, key=lambda end: likelihood.solve(end.lambda_, end.others)[1])
    equations, value, scale = likelihood.solve(best.lambda_, best.others)
    return LinearFit(
        coefficients=equations.coefficients,
        posterior=equations.posterior(scale),
        llf=-value,
        correlation=float(best.others[-1]) if correlated else None,
        components=best,
    )


def _far_start(likelihood: LinearLikelihood, end: Components, start: Floats) -> Floats | None:
    """Large variances to search from again, if they fit better than those that ended at zero.

    Where the random effects must carry a mean that the fixed part lacks, the likelihood has one
    maximum at zero and a higher one far from it.
    """
    vanished = np.repeat(end.singular, [block.size for block in likelihood.blocks])
    if not vanished.any():
        return None
    value = likelihood.solve(end.lambda_, end.others)[1]
    kept = (end.lambda_**2).sum(axis=1)
    for ratio in (1e2, 1e4):
        variances = np.where(vanished, ratio * start, kept)
        if likelihood.solve(np.diag(np.sqrt(variances)), end.others)[1] < value - 1e-3:
            return variances
    return None
