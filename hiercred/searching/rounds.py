"""The rounds of a search: weigh the candidates, add the best, and refit from where the fit was.

These fits only steer the choice, so they are rough. The starting terms' smoothness and the random
terms' relativities are fitted once and then held, and a new table keeps the constant that gave its
evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.dispersion import of_sums_over_rows
from hiercred.estimators.glm.evidence import Evidence
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.kept_matrices import KeptMatrices
from hiercred.estimators.glm.power import Family, fit_family
from hiercred.estimators.glmc.ohlsson import Settings
from hiercred.estimators.glmc.tuning import TunedGlmc
from hiercred.formula.design.shrunk import cell_count, shrunk_variable
from hiercred.formula.expressions.limits import MAX_COLUMNS
from hiercred.formula.matrices.bundles import MANY_PATTERNS
from hiercred.models.common.known import GIVE_RESIDUAL, known_variances, refuse_saturated
from hiercred.models.log_link.folds import left_out_units
from hiercred.models.log_link.shared import hierarchies
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.searching.axes import arguments_of, small_groupings
from hiercred.searching.candidates import Candidate, find_candidates, ranked, threshold

ROUNDS = 5
_PER_ROUND = 3
_SHARE_OF_BEST = 0.25  # a weaker candidate may only echo the best, so it waits for the next round
_TOLERANCE = 0.02  # of a log mean


@dataclass(frozen=True, kw_only=True)
class Added:
    candidate: Candidate
    evidence: float
    threshold: float


class GrowingModel:
    """The working model, which grows by a few terms in each round."""

    def __init__(self, portfolio: Portfolio, power: float | None, folds: str | None) -> None:
        refuse_saturated(portfolio)
        self.portfolio, self.folds = portfolio, folds
        self.cells, _ = with_token_claims(portfolio)
        self.basis = portfolio.fixed.basis
        self.added: list[Added] = []
        self.power = 1.5 if power is None else power
        self.fixed, self.of_group = self._first_fit()
        if power is None:
            family = Family.of(portfolio.rows.claims(), self.cells.sums.weight.sum(), None)
            means = Means(self.cells, self.fixed.log_mean, self.of_group)
            self.power = family.unpack(fit_family(family, means, tol=0.1).x)[1]
            self.fixed, self.of_group = self._first_fit()
        self.fixed = replace(self.fixed, matrices=KeptMatrices(self.basis.matrix, is_rough=True))

    def _first_fit(self) -> tuple[FixedPart, Floats]:
        portfolio, offset = self.portfolio, self.portfolio.fixed.offset
        if not portfolio.formula.random:
            step = GlmStep(self.cells, self.basis, offset, self.power)
            step.fit_given(np.zeros(1), _TOLERANCE)
            return step.result(), np.zeros(1)
        known = known_variances(portfolio, None, GIVE_RESIDUAL)
        units = left_out_units(portfolio, self.folds, known)
        inputs = self.cells, self.basis, offset, hierarchies(portfolio, known)
        solution = TunedGlmc(*inputs, Settings(tol=_TOLERANCE), units).fit(self.power, None)
        return solution.fixed, solution.means.of_group

    def _refit(self) -> FixedPart:
        assert self.fixed.matrices is not None
        start = replace(self.fixed, matrices=self.fixed.matrices.extended(self.basis.matrix))
        offset = self.portfolio.fixed.offset
        step = GlmStep(self.cells, self.basis, offset, self.power, start, hold_smoothness=True)
        step.fit_given(self.of_group, _TOLERANCE, max_iter=30)
        return step.result()

    def run(self, may_interact: Collection[str] | None, tick: Callable[[], object]) -> list[Added]:
        """Return the terms that the data support, in the order of their adding."""
        candidates = self._candidates(may_interact)
        for _ in range(ROUNDS):
            tick()
            actual, expected, dispersion = self._residuals()
            needed = threshold(candidates)
            best = self._choose(ranked(candidates, actual, expected, dispersion), needed)
            if not best:
                break
            for candidate, evidence in best:
                self._add(candidate, evidence, needed, dispersion)
                candidates.remove(candidate)
            self.fixed = self._refit()
        return self.added

    def final_start(self) -> FixedPart | None:
        """Where the exact fit may start, if a start from scratch would take long.

        On few rows, or with a monotone term, the smoothness can depend on the start. The final fit
        must be the one that its formula gives, so it then starts from scratch.
        """
        if self.basis.matrix.shape[0] < MANY_PATTERNS or np.isfinite(self.basis.lower).any():
            return None
        return replace(self.fixed, matrices=None)

    def _candidates(self, may_interact: Collection[str] | None) -> list[Candidate]:
        portfolio = self.portfolio
        patterns, design = portfolio.patterns, portfolio.fixed.design
        weights = portfolio.entries.sums.weight
        groupings = {
            name: patterns.table[name]
            for name in portfolio.formula.grouping
            if name in patterns.table
        }
        coded = {**patterns.table, **patterns.continuous}
        arguments = arguments_of(design, coded, small_groupings(groupings))
        return find_candidates(
            portfolio.formula, design, arguments, patterns, weights, may_interact
        )

    def _residuals(self) -> tuple[Floats, Floats, float]:
        """Return each pattern's A and B, and the dispersion."""
        patterns = self.portfolio.patterns
        means = Means(self.portfolio.entries, self.fixed.log_mean, self.of_group)
        actual, expected = means.actual(self.power), means.expected(self.power)
        dispersion = of_sums_over_rows(actual, expected, float(self.fixed.edf.sum()))
        return patterns.totals(actual), patterns.totals(expected), dispersion

    def _choose(
        self, ranking: list[tuple[Candidate, Evidence]], needed: float
    ) -> list[tuple[Candidate, Evidence]]:
        """Take the best few that pass, as far as the limit on a design's columns has room."""
        design = self.portfolio.fixed.design
        room = MAX_COLUMNS - len(design.kept) - len(design.terms())
        room -= sum(cell_count(term.candidate.axes) for term in self.added)
        best: list[tuple[Candidate, Evidence]] = []
        for candidate, evidence in ranking:
            least = max(needed, _SHARE_OF_BEST * best[0][1].value if best else 0.0)
            if evidence.value <= least or len(best) == _PER_ROUND:
                break
            if cell_count(candidate.axes) <= room:
                best.append((candidate, evidence))
                room -= cell_count(candidate.axes)
        return best

    def _add(
        self, candidate: Candidate, evidence: Evidence, needed: float, dispersion: float
    ) -> None:
        """The new table starts level, at the constant that gave its evidence."""
        variable = shrunk_variable(candidate.expression, candidate.axes, np.zeros(0))
        start, fixed = self.basis.matrix.shape[1], self.fixed
        columns = variable.columns_of_cells(candidate.cells())
        self.basis = self.basis.extended(columns, variable.penalty(start))
        smoothness = np.zeros(0) if fixed.smoothness is None else fixed.smoothness
        self.fixed = replace(
            fixed,
            coefficients=np.append(fixed.coefficients, np.zeros(variable.width)),
            edf=np.append(fixed.edf, np.full(variable.width, evidence.edf / variable.width)),
            smoothness=np.append(smoothness, dispersion / evidence.variance),
        )
        self.added.append(Added(candidate=candidate, evidence=evidence.value, threshold=needed))
