"""What the user asked of a search's model, and the fitting function that this calls for."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from hiercred.errors import HiercredError
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.glm.glm_step import FixedPart
from hiercred.estimators.glm.own_risk import OwnRisk
from hiercred.formula.syntax.parse import Formula
from hiercred.models.families.glm import fit_family_glm
from hiercred.models.families.glmm import fit_family_glmm
from hiercred.models.log_link.glm import fit_glm
from hiercred.models.log_link.glmc import fit_cross_validated
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class Wishes:
    family: str
    power: float | None  # None to estimate it, and 1 for the families that have none
    theta: float | str | None
    folds: str | None
    may_interact: Collection[str] | None  # None for all columns

    @property
    def first_power(self) -> float:
        return 1.5 if self.power is None else self.power

    def check(self, formula: Formula, with_all_columns: Formula) -> None:
        """Refuse the keywords that need a random term, or that cannot stand beside one."""
        if self.folds is not None and not with_all_columns.random:
            raise HiercredError(
                "folds= is for the constants of random terms, but the formula has none."
            )
        if formula.random and isinstance(self.theta, float):
            raise HiercredError(
                f"theta cannot stand beside a random term, here {formula.random[0].name}: it would "
                "take the levels' own experience for noise. Leave it out."
            )

    def fit(self, portfolio: Portfolio, own_risk: OwnRisk | None, first: FixedPart | None) -> Fit:
        if self.family != TWEEDIE and portfolio.formula.random:
            return fit_family_glmm(portfolio, self.family)
        if self.family != TWEEDIE:
            return fit_family_glm(portfolio, self.family, first=first)
        if portfolio.formula.random:
            return fit_cross_validated(portfolio, self.power, self.folds)
        theta = None if own_risk is None else own_risk.theta
        return fit_glm(portfolio, self.power, theta, first=first)
