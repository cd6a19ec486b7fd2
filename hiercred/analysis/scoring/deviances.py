"""The deviance by which premiums are scored: a Tweedie power's, or a family's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hiercred.analysis.scoring.members import Member
from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, warn
from hiercred.estimators.base.deviance import unit_deviance
from hiercred.estimators.base.families import BINOMIAL, NEGATIVE_BINOMIAL, TWEEDIE
from hiercred.models.common.arguments import check_power


@dataclass(frozen=True, kw_only=True)
class Deviance:
    family: str = TWEEDIE
    power: float | None = None  # Tweedie's
    theta: float | None = None  # the negative binomial's

    @classmethod
    def of(cls, members: Mapping[str, Member], power: Any) -> Deviance:
        """That of the given power, or else the first that a member has, or else power 0's."""
        if power is None:
            for target in (member.target for member in members.values()):
                if target.family in (BINOMIAL, NEGATIVE_BINOMIAL):
                    return cls(family=target.family, theta=target.theta)
                if target.power is not None:
                    return cls(power=target.power)
            return cls(power=0.0)
        if (checked := check_power(power, beyond=True)) is None:
            raise HiercredError("The power of the scores must be a number.")
        return cls(power=checked)

    @property
    def name(self) -> str:
        if self.family == NEGATIVE_BINOMIAL:
            return f"negative binomial deviance at theta {self.theta:.4g}"
        return (
            "binomial deviance"
            if self.family == BINOMIAL
            else f"deviance at power {self.power:.4g}"
        )

    def check(self, response: Floats) -> None:
        least, most, faulty = response.min(), response.max(), None
        if self.power != 0 and (least < 0 or ((self.power or 0) >= 2 and least == 0)):
            faulty = least
        elif self.family == BINOMIAL and most > 1:
            faulty = most
        if faulty is not None:
            raise DataError(
                f"The {self.name} is not defined for a response of {faulty:g}. Pass another power=."
            )

    def of_rows(self, member: str, response: Floats, weights: Floats, premiums: Floats) -> Floats:
        """Each row's weighted deviance. It is NaN, with a warning, if the premiums have none."""
        if self.family == BINOMIAL:
            # A probability may have been rounded to 1, which is infinitely wrong only if it fails.
            is_sound, wanted = premiums.min() >= 0 and premiums.max() <= 1, "probabilities"
        else:
            is_sound, wanted = self.power == 0 or premiums.min() > 0, "positive"
        if not is_sound:
            warn(f"{member!r} has premiums that are not {wanted}, so it has no {self.name}.")
            return np.full(len(premiums), np.nan)
        if self.power is not None:
            return weights * unit_deviance(response, premiums, self.power)
        divergence = scipy.special.rel_entr
        if self.family == BINOMIAL:
            halves = divergence(response, premiums) + divergence(1 - response, 1 - premiums)
            return 2 * weights * halves
        assert self.theta is not None
        counts, means = weights * response, weights * premiums
        beyond = counts - means
        if self.theta < np.inf:
            beyond = (counts + self.theta) * np.log1p(beyond / (means + self.theta))
        return 2 * (divergence(counts, means) - beyond)
