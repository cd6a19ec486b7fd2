"""The business that a change of premiums is expected to keep, by a binomial fit of lapses."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, held_back, preview
from hiercred.estimators.base.families import BINOMIAL
from hiercred.results.fit import Fit, record_of

_BEYOND = 0.05  # the share of the policies whose change may lie outside the fitted range
_PERVERSE = 1e-4  # of the policies: a move the wrong way that is more than rounding


class Lapses:
    """``change`` is the column from which the fit reads the new premium over the current one."""

    def __init__(self, fit: Any, change: str) -> None:
        if not (isinstance(fit, Fit) and fit.family == BINOMIAL):
            given = f"{fit.model}({fit.formula!r})" if isinstance(fit, Fit) else type(fit).__name__
            raise HiercredError(
                f'lapse must be a fit with family="binomial", as in glm("lapsed ~ log(change)", '
                f'renewals, family="binomial"), and this {given} is none.'
            )
        formula = record_of(fit).predictor.formula
        if change not in formula.covariates:
            raise HiercredError(
                f"The lapse fit does not read the column {change!r}, so no change of premium would "
                "move its lapses. Name its column of new / current premium with change=. It reads "
                f"{preview(formula.covariates, 10) or 'no covariate'}."
            )
        self.fit, self.change = fit, change
        self.columns = [c for c in (*formula.covariates, *formula.grouping) if c != change]

    def staying(self, frame: pd.DataFrame, ratios: Floats) -> Floats:
        """Each row's chance of staying at this ratio of the new premium to the current one."""
        return 1 - self.fit.predict(frame.assign(**{self.change: ratios})).to_numpy()

    def lost(self, frame: pd.DataFrame, staying: Floats) -> Floats:
        """By how much each row's chance of staying is less than at its current premium."""
        with held_back(), suppress(DataError):
            return self.staying(frame, np.ones(len(frame))) - staying
        return np.full(len(frame), np.nan)  # The fit has no price for a ratio of 1.

    def cautions(self, ratios: Floats, lost: Floats) -> list[str]:
        return [*self._of_unseen_changes(ratios), *self._of_direction(ratios, lost)]

    def _of_direction(self, ratios: Floats, lost: Floats) -> list[str]:
        if not np.sign(ratios - 1) @ lost < -_PERVERSE * len(ratios):
            return []
        return [
            "By this lapse fit, policies stay more often when their premium rises, or less often "
            f"when it falls. Past values of {self.change!r} probably stood in for something else, "
            "such as a claim or a bonus. Add those columns to the fit, and leave out any that "
            "holds the new premium itself, which stays as it is here."
        ]

    def _of_unseen_changes(self, ratios: Floats) -> list[str]:
        variables = record_of(self.fit).predictor.design.variables.values()
        plain = [a for v in variables for a in getattr(v, "arguments", ())]
        spans = [v.span for v in (*variables, *plain) if v.expression.columns == (self.change,)]
        low, high = next(((s[0], s[-1]) for s in spans if len(s)), (-np.inf, np.inf))
        beyond = float(np.mean((ratios < low) | (ratios > high)))
        if beyond <= _BEYOND:
            return []
        return [
            f"The lapse fit has seen {self.change!r} from {low:.3g} to {high:.3g}, but new / "
            f"current lies outside that range for {beyond:.0%} of the policies, whose lapses are a "
            "guess. The column must be that ratio, so that 1.1 is a rise of 10%."
        ]
