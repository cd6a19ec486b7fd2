"""The rounds of a search: weigh the candidates, add the best, and refit from where the fit was.

These fits only steer the choice, so they are rough. The starting terms' smoothness and the random
terms' relativities are fitted once and then held, and a new table keeps the constant that gave its
evidence.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.families import BINOMIAL
from hiercred.estimators.glm.evidence import Evidence, RowResiduals
from hiercred.estimators.glm.glm_step import FixedPart
from hiercred.estimators.glm.kept_matrices import KeptMatrices
from hiercred.estimators.glm.own_risk import OwnRisk
from hiercred.formula.design.shrunk import cell_count, shrunk_variable
from hiercred.formula.expressions.limits import MAX_COLUMNS
from hiercred.formula.matrices.bundles import MANY_PATTERNS
from hiercred.portfolio.read import Portfolio
from hiercred.searching.axes import arguments_of, small_groupings
from hiercred.searching.candidates import Candidate, find_candidates, ranked, threshold
from hiercred.searching.repeats import Repeats
from hiercred.searching.wishes import Wishes
from hiercred.searching.working import working_fit

_ROUNDS = 5
_PER_ROUND = 3
_SHARE_OF_BEST = 0.25  # a weaker candidate may only echo the best, so it waits for the next round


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
        caps: Floats | None = None,
    ) -> None:
        """``own_risk`` and ``caps`` are as for `working_fit`."""
        self.portfolio, self.wishes, self.repeats = portfolio, wishes, repeats
        self.working = working_fit(portfolio, wishes, own_risk, caps)
        self.basis = portfolio.fixed.basis
        matrices = KeptMatrices(self.basis.matrix, is_rough=True)
        self.fixed = replace(self.working.fixed, matrices=matrices)
        self.added: list[Added] = []
        self._residuals: RowResiduals | None = None

    @property
    def own_risk(self) -> OwnRisk | None:
        return self.working.own_risk

    def residuals(self) -> RowResiduals:
        """Those of the present fit, with the dispersion that evidence needs."""
        if self._residuals is None:
            residuals = self.working.residuals()
            self._residuals = self.repeats.pooled(residuals) if self.repeats else residuals
        return self._residuals

    def run(self, shaped: frozenset[str], tick: Callable[[], object]) -> None:
        """Add the terms that the data support. None may turn the premium in a shaped column."""
        candidates = [c for c in self._candidates() if not c.columns & shaped]
        for _ in range(_ROUNDS):
            tick()
            residuals, totals = self.residuals(), self.portfolio.patterns.totals
            dispersion, needed = residuals.dispersion, threshold(candidates)
            sums = totals(residuals.actual), totals(residuals.expected)
            ranking = ranked(candidates, *sums, dispersion, self.wishes.family == BINOMIAL)
            if not (best := self._choose(ranking, needed)):
                break
            for candidate, evidence in best:
                self._add(candidate, evidence, needed, dispersion)
                candidates.remove(candidate)
            self._refit()

    def _refit(self) -> None:
        assert self.fixed.matrices is not None
        matrices = self.fixed.matrices.extended(self.basis.matrix)
        self.working.refit(self.basis, replace(self.fixed, matrices=matrices))
        self.fixed, self._residuals = self.working.fixed, None

    def final_start(self) -> FixedPart | None:
        """Where the exact fit may start, if a start from scratch would take long.

        On few rows, or with a monotone term, the smoothness can depend on the start. The final fit
        must be the one that its formula gives, so it then starts from scratch.
        """
        if self.basis.matrix.shape[0] < MANY_PATTERNS or np.isfinite(self.basis.lower).any():
            return None
        return replace(self.fixed, matrices=None)

    def _candidates(self) -> list[Candidate]:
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
            portfolio.formula, design, arguments, patterns, weights, self.wishes.may_interact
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
