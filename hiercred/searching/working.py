"""How a search's rough fits are made and read: for a Tweedie power, and for the other families."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import TWEEDIE, NegativeBinomial, Tweedie
from hiercred.estimators.glm.evidence import RowResiduals
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.own_risk import OwnRisk, estimate_own_risk, own_risk_given
from hiercred.estimators.glm.power import TweedieParameters, fit_parameters
from hiercred.estimators.glmc.ohlsson import Settings
from hiercred.estimators.glmc.tuning import TunedGlmc
from hiercred.formula.matrices.matrix import Basis
from hiercred.models.common.known import GIVE_RESIDUAL, known_variances, refuse_saturated
from hiercred.models.families.entries import entries_for, fit_fixed_part
from hiercred.models.families.glmm import fit_family_glmm
from hiercred.models.log_link.folds import left_out_units
from hiercred.models.log_link.shared import hierarchies
from hiercred.models.main_effects.dear_rows import share_that_counts
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.searching.wishes import Wishes

_TOLERANCE = 0.02  # of a log mean
_MOST_STEPS = 30
_THETA_ROUNDS, _THETA_CHANGE = 4, 0.1  # fits in turn with θ, until log φθ moves by less than this


class WorkingFit(ABC):
    """A rough fit. Its random effects are fitted once, and then held."""

    portfolio: Portfolio
    fixed: FixedPart
    of_group: Floats
    own_risk: OwnRisk | None = None

    @abstractmethod
    def _step(self, basis: Basis, start: FixedPart | None) -> GlmStep:
        """From a start, the smoothness is held."""

    @abstractmethod
    def residuals(self) -> RowResiduals: ...

    def refit(self, basis: Basis, start: FixedPart) -> None:
        step = self._step(basis, start)
        step.fit_given(self.of_group, _TOLERANCE, _MOST_STEPS)
        self.fixed = step.result()

    def _fit_fixed_part(self) -> None:
        step = self._step(self.portfolio.fixed.basis, None)
        step.fit_given(self.of_group, _TOLERANCE)
        self.fixed = step.result()


def working_fit(
    portfolio: Portfolio, wishes: Wishes, own_risk: OwnRisk | None, caps: Floats | None
) -> WorkingFit:
    """``own_risk`` is where an estimate of θ starts. ``caps`` are the rows', if they differ."""
    if wishes.family == TWEEDIE:
        return _WorkingTweedie(portfolio, wishes, own_risk, caps)
    return _WorkingFamily(portfolio, wishes.family)


class _WorkingTweedie(WorkingFit):
    def __init__(
        self, portfolio: Portfolio, wishes: Wishes, own_risk: OwnRisk | None, caps: Floats | None
    ) -> None:
        refuse_saturated(portfolio)
        self._caps = caps
        self.portfolio, self.folds, self.power = portfolio, wishes.folds, wishes.first_power
        # Beside a random term, θ would take the levels' own experience for noise.
        self.theta = None if portfolio.formula.random else wishes.theta
        self.own_risk = None if self.theta is None else own_risk
        self._fit()
        if wishes.power is None:
            self._estimate_power()
            self._fit()
        for _ in range(_THETA_ROUNDS):
            if not self._renew_own_risk():
                break
            self._fit()

    @cached_property
    def _cells(self) -> Cells:
        return with_token_claims(self.portfolio)[0]

    @cached_property
    def _rows(self) -> Cells:
        """Under a θ, rows of unequal weight must stay apart."""
        return with_token_claims(replace(self.portfolio, cells=self.portfolio.entries))[0]

    def _step(self, basis: Basis, start: FixedPart | None) -> GlmStep:
        offset, holds = self.portfolio.fixed.offset, start is not None
        if self.own_risk is None:
            return GlmStep(self._cells, basis, offset, self.power, start, holds)
        family = Tweedie(self.power, self.own_risk.constant)
        return GlmStep(self._rows, basis, offset, family, start, holds)

    def _fit(self) -> None:
        portfolio, fixed = self.portfolio, self.portfolio.fixed
        if not portfolio.formula.random:
            self.of_group = np.zeros(1)
            return self._fit_fixed_part()
        known = known_variances(portfolio, None, GIVE_RESIDUAL)
        units = left_out_units(portfolio, self.folds, known)
        inputs = self._cells, fixed.basis, fixed.offset, hierarchies(portfolio, known)
        solution = TunedGlmc(*inputs, Settings(tol=_TOLERANCE), units).fit(self.power, None)
        self.fixed, self.of_group = solution.fixed, solution.means.of_group

    def _estimate_power(self) -> None:
        claims, cells = self.portfolio.rows.claims(), self._cells
        parameters = TweedieParameters.of(claims, cells.sums.weight.sum(), None)
        means = Means(cells, self.fixed.log_mean, self.of_group)
        self.power = parameters.unpack(fit_parameters(parameters, means, tol=0.1).x)[1]

    def refit(self, basis: Basis, start: FixedPart) -> None:
        super().refit(basis, start)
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
        before, (actual, expected, edf) = self.own_risk, self._experience()
        if isinstance(self.theta, str):
            self.own_risk = estimate_own_risk(actual, expected, edf)
        else:
            self.own_risk = own_risk_given(self.theta, actual, expected, edf)
        if before is None or self.own_risk is None:
            return before is not self.own_risk
        return abs(np.log(self.own_risk.constant / before.constant)) > _THETA_CHANGE

    def residuals(self) -> RowResiduals:
        actual, expected, edf = self._experience()
        if self.own_risk is not None:
            kept = self.own_risk.kept(expected)
            actual, expected = kept * actual, kept * expected
        if self._caps is not None:
            rows = self.portfolio.entries
            means = np.exp(self.fixed.log_mean[rows.pattern] + self.of_group[rows.group])
            share = share_that_counts(self._caps, means, self.power)
            actual, expected = share * actual, share * expected
        return RowResiduals.of_rows(actual, expected, edf)


class _WorkingFamily(WorkingFit):
    """Here b is a row's information, and a is b plus its score."""

    def __init__(self, portfolio: Portfolio, family: str) -> None:
        self.portfolio, self.of_group = portfolio, np.zeros(1)
        entries = entries_for(portfolio, family)
        glm, entries = fit_fixed_part(portfolio, entries, _TOLERANCE, _MOST_STEPS)
        self.fixed, self.cells = glm.fixed, entries.cells
        self.family = entries.likelihood.family(glm.parameters.x)
        if portfolio.formula.random:
            record = fit_family_glmm(portfolio, family, tol=0.3)._record
            terms = zip(record.predictor.terms, portfolio.groups.levels, strict=True)
            self.of_group = np.sum([t.values[levels.of_group, 0] for t, levels in terms], axis=0)
            if (theta := record.statistics.theta) is not None:
                self.family = NegativeBinomial(theta)
            self._fit_fixed_part()

    def _step(self, basis: Basis, start: FixedPart | None) -> GlmStep:
        offset = self.portfolio.fixed.offset
        return GlmStep(self.cells, basis, offset, self.family, start, start is not None)

    def residuals(self) -> RowResiduals:
        rows = self.portfolio.entries
        here = self.family.at(
            rows.sums, self.fixed.log_mean[rows.pattern] + self.of_group[rows.group]
        )
        actual, edf = here.information + here.score, float(self.fixed.edf.sum())
        return RowResiduals.of_rows(actual, here.information, edf).at_least(1)
