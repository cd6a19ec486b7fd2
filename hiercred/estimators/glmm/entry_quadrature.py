"""Adaptive Gauss-Hermite quadrature on entries, for a single random intercept: equation (F5).

The nodes follow each level's mode and spread, and the gradient allows for that. So it is the exact
gradient of the value, however few nodes there are.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.links import Link, logit_shift, logit_shifts
from hiercred.estimators.glmm.entry_laplace import EntryLaplace, EntryMode
from hiercred.estimators.glmm.entry_model import EntryModel
from hiercred.portfolio.cells import Sums

_NODES, _FEW_NODES = 25, 7
_THICK = 50.0  # the information of a level whose posterior is so nearly normal that few nodes do
_CHUNK = 1024  # entries at a time, so that nodes × entries stays in the cache
_NEGLIGIBLE = 1e-7  # a credibility below which Laplace's approximation is exact to rounding


def normal_nodes(count: int = _NODES) -> tuple[Floats, Floats]:
    """Nodes and weights for a mean over the standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def mean_shift(link: Link, fixed: Floats, weights: Floats, variance: float) -> float:
    """What turns the median group's η into the mean group's, on the entries' total."""
    if link is Link.LOG:
        return variance / 2
    nodes, chances = normal_nodes()
    totals = [weights @ link.price(fixed + np.sqrt(variance) * node) for node in nodes]
    return logit_shift(fixed, weights, float(chances @ totals))


@dataclass(frozen=True, kw_only=True)
class _Chunk:
    """Some whole levels, with their entries in the order of the levels."""

    levels: Codes
    entries: Codes
    sizes: Codes
    starts: Codes
    sums: Sums
    nodes: Floats  # nodes × 1
    log_weights: Floats  # over the normal density


@dataclass(frozen=True, kw_only=True)
class LevelMoments:
    """Posterior means by level. v is the effect over σ, and S the sum of the level's scores."""

    log_ratio: Floats  # the log of the integral over Laplace's approximation of it
    by_centre: Floats  # its derivative in the nodes' centre
    by_log_spread: Floats  # and in the log of their spread
    score: Floats  # S
    score_variance: Floats
    moment: Floats  # v·S
    variance: Floats  # of v
    relativity: Floats  # exp(σv)


class EntryQuadrature(EntryLaplace):
    """Laplace's mode and curvature place the nodes."""

    # These are from the last evaluation, and None where σ is next to zero.
    moments: LevelMoments | None = None
    _mean_curvature: Floats

    def __init__(self, model: EntryModel, parameters_hessian: Floats) -> None:
        super().__init__(model, parameters_hessian)
        self.level = model.random.layout.codes[0][model.random.group].astype(np.intp)
        self._chunks: list[_Chunk] = []

    def _by_level(self, values: Floats) -> Floats:
        return sum_by(self.level, values, self.model.random.layout.total)

    def _make_chunks(self, information: Floats) -> list[_Chunk]:
        """The thick levels come last, so that few chunks have both kinds."""
        levels = np.argsort(information >= _THICK, kind="stable")
        rank = np.empty_like(levels)
        rank[levels] = np.arange(len(levels))
        entries = np.argsort(rank[self.level], kind="stable")
        sizes = np.bincount(self.level)[levels]
        starts = np.append(0, np.cumsum(sizes))
        # A chunk starts with the level that holds every so many entries, and after a large level.
        firsts = np.searchsorted(starts, np.arange(0, len(entries), _CHUNK), "right") - 1
        edges = np.unique([*firsts, *(np.flatnonzero(sizes > _CHUNK) + 1), len(levels)])
        rules = {count: normal_nodes(count) for count in (_NODES, _FEW_NODES)}
        chunks = []
        for first, end in pairwise(edges):
            own = entries[starts[first] : starts[end]]
            nodes, weights = rules[_FEW_NODES if information[levels[first]] >= _THICK else _NODES]
            chunk = _Chunk(
                levels=levels[first:end],
                entries=own,
                sizes=sizes[first:end],
                starts=starts[first:end] - starts[first],
                sums=self.model.likelihood.sums.take(own),
                nodes=nodes[:, None],
                log_weights=(np.log(weights) + nodes**2 / 2)[:, None],
            )
            chunks.append(chunk)
        return chunks

    def _integrated(self, mode: EntryMode, x: Floats) -> tuple[float, Floats, Floats, Floats]:
        likelihood, here, scale = self.model.likelihood, mode.here, float(mode.loadings[0, 0])
        curvature = self._by_level(here.curvature)
        if scale**2 * curvature.max() < _NEGLIGIBLE:
            self.moments = None
            return super()._integrated(mode, x)
        self._chunks = self._chunks or self._make_chunks(curvature)
        shrinkage = 1 + scale**2 * curvature
        moments, mean_score, mean_by_x = self._over_nodes(mode, x, shrinkage**-0.5)
        self.moments = moments

        # As for Laplace's approximation, where the two derivatives in the nodes are 0 and 1.
        on_logdet = moments.by_log_spread / shrinkage
        half_variance = (scale**2 / 2 * on_logdet)[self.level]
        logdet_slope = half_variance * here.curvature_slope
        adjoint = (scale * self._by_level(logdet_slope) - moments.by_centre) / shrinkage
        adjoint_of_entry = (scale * adjoint)[self.level]
        through_nodes = logdet_slope - here.curvature * adjoint_of_entry
        by_scale = scale * on_logdet @ curvature - moments.moment.sum()
        by_scale += mode.spherical @ self._by_level(through_nodes)
        by_scale += adjoint @ self._by_level(mode.score)

        value, by_x = likelihood.value(here, x)
        by_x = by_x + [own.sum() for own in likelihood.by_entry(here, x)] - mean_by_x
        by_x += likelihood.through_weights(here, x, half_variance, adjoint_of_entry)
        value += float(mode.spherical @ mode.spherical + mode.factorisation.logdet) / 2
        value -= moments.log_ratio.sum()
        return float(value), through_nodes - mean_score, np.array([[by_scale]]), by_x

    def _over_nodes(
        self, mode: EntryMode, x: Floats, spread: Floats
    ) -> tuple[LevelMoments, Floats, Floats]:
        """The levels' moments, each entry's mean score, and the mean derivative in x."""
        likelihood, scale = self.model.likelihood, float(mode.loadings[0, 0])
        family, at_mode = likelihood.family(x), self._by_level(mode.here.log_likelihood)
        by_level, by_x = np.empty((8, len(spread))), np.zeros(len(x))
        mean_score, self._mean_curvature = np.empty((2, len(self.level)))
        for chunk in self._chunks:
            centre, distance = mode.spherical[chunk.levels], chunk.nodes * spread[chunk.levels]
            v = centre + distance  # nodes × levels
            effects = np.repeat(scale * v, chunk.sizes, axis=1)
            there = family.at(chunk.sums, mode.fixed[chunk.entries] + effects)
            rise = np.add.reduceat(there.log_likelihood, chunk.starts, 1) - at_mode[chunk.levels]
            chances = np.exp(rise - distance * (centre + distance / 2) + chunk.log_weights)
            ratio = chances.sum(axis=0)
            chances /= ratio
            score = np.add.reduceat(there.score, chunk.starts, 1)
            slope = scale * score - v
            mean, mean_distance = (chances * score).sum(axis=0), (chances * distance).sum(axis=0)
            figures = [
                slope,
                1 + slope * distance,
                score,
                (score - mean) ** 2,
                v * score,
                (distance - mean_distance) ** 2,
                np.exp(np.minimum(scale * v, 700)),
            ]
            by_level[0, chunk.levels] = np.log(ratio)
            by_level[1:, chunk.levels] = np.einsum("fnl,nl->fl", figures, chances)
            chances = np.repeat(chances, chunk.sizes, axis=1)
            mean_score[chunk.entries] = np.einsum("ne,ne->e", chances, there.score)
            self._mean_curvature[chunk.entries] = np.einsum("ne,ne->e", chances, there.curvature)
            by_x += [np.vdot(chances, own) for own in likelihood.by_entry(there, x)]
        moments = LevelMoments(**dict(zip(LevelMoments.__annotations__, by_level, strict=True)))
        return moments, mean_score, by_x

    def mean_effects(self) -> tuple[Floats, float]:
        """The effects that give each level its posterior mean total, and a new level's shift."""
        assert self.moments is not None
        model, fixed, sums = self.model, self.mode.fixed, self.mode.here.sums
        link = model.likelihood.family(self.others[model.columns :]).link
        new = mean_shift(link, fixed, sums.weight, float(self.lambda_[0, 0]) ** 2)
        if link is Link.LOG:
            return np.log(self.moments.relativity), new
        expected = self._by_level(sums.weight * sums.mean) - self.moments.score
        return logit_shifts(fixed, sums.weight, self.level, expected), new

    def informations(self) -> tuple[Floats, Floats]:
        """As (E2): the posterior variance of the fixed effects' score is what is lost."""
        if self.moments is None:
            return super().informations()
        model, curvature = self.model, self._mean_curvature
        given = model.basis.matrix.gram(model.by_pattern(curvature))
        totals = model.level_totals(np.ones((1, 1)), curvature)
        of_level = np.maximum(totals[:, 0], 1e-300)  # the first column is the intercept
        totals *= (np.sqrt(np.minimum(self.moments.score_variance, of_level)) / of_level)[:, None]
        return given, given - totals.T @ totals
