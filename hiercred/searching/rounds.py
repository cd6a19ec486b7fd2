"""The rounds of a search: weigh the candidates, add the best, and refit from where the fit was.

These fits only steer the choice, so they are rough. The starting terms' smoothness and the random
terms' relativities are fitted once and then held, and a new table keeps the constant that gave its
evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import Tweedie
from hiercred.estimators.glm.evidence import Evidence, RowResiduals
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.kept_matrices import KeptMatrices
from hiercred.estimators.glm.own_risk import OwnRisk, estimate_own_risk, own_risk_given
from hiercred.estimators.glm.power import TweedieParameters, fit_parameters
from hiercred.estimators.glmc.ohlsson import Settings
from hiercred.estimators.glmc.tuning import TunedGlmc
from hiercred.formula.design.shrunk import cell_count, shrunk_variable
from hiercred.formula.expressions.limits import MAX_COLUMNS
from hiercred.formula.matrices.bundles import MANY_PATTERNS
from hiercred.models.common.known import GIVE_RESIDUAL, known_variances, refuse_saturated
from hiercred.models.log_link.folds import left_out_units
from hiercred.models.log_link.shared import hierarchies
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.searching.axes import arguments_of, small_groupings
from hiercred.searching.candidates import Candidate, find_candidates, ranked, threshold
from hiercred.searching.repeats import Repeats
from hiercred.searching.wishes import Wishes

_ROUNDS = 5
_THETA_ROUNDS, _THETA_CHANGE = 4, 0.1  # fits in turn with θ, until log φθ moves by less than this
_PER_ROUND = 3
_SHARE_OF_BEST = 0.25  # a weaker candidate may only echo the best, so it waits for the next round
_TOLERANCE = 0.02  # of a log mean


@dataclass(frozen=True, kw_only=True)
class Added:
    candidate: Candidate
    evidence: float
    threshold: float

    @property
    def name(self) -> str:
        return self.candidate.expression.name


class GrowingModel:
    """The working model, which grows by a few terms in each round."""

    def __init__(
        self,
        portfolio: Portfolio,
        wishes: Wishes,
        own_risk: OwnRisk | None,
        repeats: Repeats | None,
    ) -> None:
        """``own_risk`` is where the estimate of θ starts."""
        refuse_saturated(portfolio)
        self.portfolio, self.folds, self.repeats = portfolio, wishes.folds, repeats
        # Beside a random term, θ would take the levels' own experience for noise.
        self.theta = None if portfolio.formula.random else wishes.theta
        self.own_risk = None if self.theta is None else own_risk
        self.basis = portfolio.fixed.basis
        self.added: list[Added] = []
        self.power = wishes.first_power
        self._residuals: RowResiduals | None = None
        self.fixed, self.of_group = self._first_fit()
        if wishes.power is None:
            cells = self._cells
            parameters = TweedieParameters.of(
                portfolio.rows.claims(), cells.sums.weight.sum(), None
            )
            means = Means(cells, self.fixed.log_mean, self.of_group)
            self.power = parameters.unpack(fit_parameters(parameters, means, tol=0.1).x)[1]
            self.fixed, self.of_group = self._first_fit()
        for _ in range(_THETA_ROUNDS):
            if not self._renew_own_risk():
                break
            self.fixed, self.of_group = self._first_fit()
        self.fixed = replace(self.fixed, matrices=KeptMatrices(self.basis.matrix, is_rough=True))

    @cached_property
    def _cells(self) -> Cells:
        return with_token_claims(self.portfolio)[0]

    @cached_property
    def _rows(self) -> Cells:
        """Under a θ, rows of unequal weight must stay apart."""
        return with_token_claims(replace(self.portfolio, cells=self.portfolio.entries))[0]

    def _step(self, start: FixedPart | None) -> GlmStep:
        """From a start, the smoothness is held."""
        inputs, holds = (self.basis, self.portfolio.fixed.offset), start is not None
        if self.own_risk is None:
            return GlmStep(self._cells, *inputs, self.power, start, holds)
        return GlmStep(
            self._rows, *inputs, Tweedie(self.power, self.own_risk.constant), start, holds
        )

    def _first_fit(self) -> tuple[FixedPart, Floats]:
        portfolio = self.portfolio
        if not portfolio.formula.random:
            step = self._step(None)
            step.fit_given(np.zeros(1), _TOLERANCE)
            return step.result(), np.zeros(1)
        known = known_variances(portfolio, None, GIVE_RESIDUAL)
        units = left_out_units(portfolio, self.folds, known)
        inputs = self._cells, self.basis, portfolio.fixed.offset, hierarchies(portfolio, known)
        solution = TunedGlmc(*inputs, Settings(tol=_TOLERANCE), units).fit(self.power, None)
        return solution.fixed, solution.means.of_group

    def _refit(self) -> None:
        assert self.fixed.matrices is not None
        step = self._step(
            replace(self.fixed, matrices=self.fixed.matrices.extended(self.basis.matrix))
        )
        step.fit_given(self.of_group, _TOLERANCE, max_iter=30)
        self.fixed, self._residuals = step.result(), None
        if self.own_risk is not None:  # a true pair takes over some of what looked like own risk
            self._renew_own_risk()

    def _experience(self) -> tuple[Floats, Floats, float]:
        """Each row's a and b, and the degrees of freedom."""
        means = Means(self.portfolio.entries, self.fixed.log_mean, self.of_group)
        return means.actual(self.power), means.expected(self.power), float(self.fixed.edf.sum())

    def _renew_own_risk(self) -> bool:
        """Estimate it from the present fit, and say whether the rows' weights have changed much."""
        if self.theta is None:
            return False
        before, experience = self.own_risk, self._experience()
        if isinstance(self.theta, str):
            self.own_risk = estimate_own_risk(*experience)
        else:
            self.own_risk = own_risk_given(self.theta, *experience)
        if before is None or self.own_risk is None:
            return before is not self.own_risk
        return abs(np.log(self.own_risk.constant / before.constant)) > _THETA_CHANGE

    def residuals(self) -> RowResiduals:
        """Those of the present fit, with the weights and the dispersion that evidence needs."""
        if self._residuals is None:
            actual, expected, edf = self._experience()
            if self.own_risk is not None:
                kept = self.own_risk.kept(expected)
                actual, expected = kept * actual, kept * expected
            residuals = RowResiduals.of_rows(actual, expected, edf)
            self._residuals = self.repeats.pooled(residuals) if self.repeats else residuals
        return self._residuals

    def run(
        self,
        may_interact: Collection[str] | None,
        shaped: frozenset[str],
        tick: Callable[[], object],
    ) -> None:
        """Add the terms that the data support. None may turn the premium in a shaped column."""
        candidates = [c for c in self._candidates(may_interact) if not c.columns & shaped]
        for _ in range(_ROUNDS):
            tick()
            residuals, totals = self.residuals(), self.portfolio.patterns.totals
            dispersion, needed = residuals.dispersion, threshold(candidates)
            sums = totals(residuals.actual), totals(residuals.expected)
            if not (best := self._choose(ranked(candidates, *sums, dispersion), needed)):
                break
            for candidate, evidence in best:
                self._add(candidate, evidence, needed, dispersion)
                candidates.remove(candidate)
            self._refit()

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
        self.basis = self.basis.extended(columns, *(penalties := variable.penalties(start)))
        smoothness = np.zeros(0) if fixed.smoothness is None else fixed.smoothness
        self.fixed = replace(
            fixed,
            coefficients=np.append(fixed.coefficients, np.zeros(variable.width)),
            edf=np.append(fixed.edf, np.full(variable.width, evidence.edf / variable.width)),
            smoothness=np.append(smoothness, [dispersion / evidence.variance] * len(penalties)),
        )
        self.added.append(Added(candidate=candidate, evidence=evidence.value, threshold=needed))
