"""The errors of the random effects, alone and in the sums that make up a premium.

A level's own experience makes up for the errors above it. With τ² its term's variance and z its
credibility, the error of its premium is (1 - z)·τ² + (1 - z)²·(the error of its parent's), as in
Jewell's model. Terms that are crossed are taken as independent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import HiercredError
from hiercred.results.intervals.fixed_errors import FixedErrors
from hiercred.results.intervals.information import least_variance, precision
from hiercred.results.predictor import Effects, Located
from hiercred.results.record import Record, TermEstimate
from hiercred.results.tables.levels import place_in


@dataclass(frozen=True, kw_only=True)
class InterceptErrors:
    """A term without slopes."""

    variance: float  # τ², on the link scale
    is_widened: bool  # it was raised to the least that the data could detect
    precision: Floats  # of each level's own estimate, with the terms below it as noise

    @property
    def complement(self) -> Floats:
        """1 - z."""
        return 1 / (1 + self.variance * self.precision)

    @property
    def mean_error(self) -> float:
        """The variance of the collective, as these levels estimate it."""
        total = float(self.precision @ self.complement)
        return 1 / total if total else self.variance


def _is_below(term: Effects, other: Effects) -> bool:
    return set(other.grouping) < set(term.grouping)


def _from_the_top(record: Record) -> list[int]:
    terms = record.predictor.terms
    return sorted(range(len(terms)), key=lambda position: len(terms[position].grouping))


def intercept_errors(record: Record) -> dict[int, InterceptErrors]:
    """By the term's position."""
    terms, found = record.predictor.terms, dict[int, InterceptErrors]()
    for position in reversed(_from_the_top(record)):
        if record.estimates[position].covariance is not None:
            continue
        term, own = terms[position], precision(record, record.experience[position])
        for lower, errors in found.items():
            if _is_below(terms[lower], term):
                passed = errors.precision * errors.complement
                own = np.minimum(own, sum_by(place_in(terms[lower], term), passed, len(own)))
        fitted, least = _link_variance(record, record.estimates[position]), least_variance(own)
        if _is_given(record, term):
            least = 0.0
        found[position] = InterceptErrors(
            variance=max(fitted, least), is_widened=least > fitted, precision=own
        )
    return found


def _link_variance(record: Record, estimate: TermEstimate) -> float:
    if record.predictor.link.has_ratios and not record.statistics.variances_on_log_scale:
        return float(np.log1p(estimate.relative_variance or 0.0))
    return max(estimate.raw_variance, 0.0)


def _is_given(record: Record, term: Effects) -> bool:
    given = (record.keywords or {}).get("variances") or {}
    return any(set(str(name).split(":")) == set(term.grouping) for name in given)


def has_estimated_mean(record: Record) -> bool:
    return record.predictor.design.has_intercept and record.statistics.covariance[0, 0] > 0


def premium_variances(record: Record, fixed: FixedErrors, rows: Located) -> Floats:
    """What the random terms add to the variance of each row's fixed part. It may be negative."""
    terms, intercepts = record.predictor.terms, intercept_errors(record)
    settled = np.zeros(len(rows.group))  # the errors that no term further down can make up for
    pending: dict[int, Floats] = {}  # by term, those that one can
    counted: set[int] = set()  # the coefficients whose errors have moved into a term's
    for position in _from_the_top(record):
        term, level = terms[position], rows.levels[position][rows.group]
        above = [other for other in terms if _is_below(term, other)]
        absorbed = [pending.pop(k) for k in list(pending) if _is_below(term, terms[k])]
        if (errors := intercepts.get(position)) is None:
            slopes = SlopeErrors.of(record, position, fixed, counted)
            whole, shared = slopes.at(rows, position)
            pending[position] = shared + sum(absorbed)
            settled += whole - shared
            counted |= set(slopes.coefficients)
            continue
        of_collective = errors.mean_error if has_estimated_mean(record) else 0.0
        parent = sum(absorbed) if above else of_collective
        complement = np.append(errors.complement, 1.0)[level]  # an unseen level has no credibility
        pending[position] = complement * errors.variance + complement**2 * parent
    if intercepts and has_estimated_mean(record) and 0 not in counted:
        settled -= fixed.given_the_others([0]).item()  # the terms' `mean_error` stands for it
    return settled + sum(pending.values())


@dataclass(frozen=True, kw_only=True)
class SlopeErrors:
    """A term with slopes. The last of its matrices is that of an unseen level."""

    coefficients: list[int]  # the fixed ones that its columns share
    mean_error: Floats  # their covariance, in the place of those columns
    errors: Floats  # levels × columns × columns: the covariance of fixed plus random coefficients
    has_intercept: bool

    @classmethod
    def of(
        cls, record: Record, position: int, fixed: FixedErrors, counted: set[int]
    ) -> SlopeErrors:
        term, estimate = record.predictor.terms[position], record.estimates[position]
        between, identity = estimate.covariance, np.eye(len(term.columns))
        assert between is not None
        if estimate.credibility_matrices is not None:
            complements = identity - estimate.credibility_matrices
        elif estimate.effect_covariances is not None:
            explained = between - estimate.effect_covariances
            complements = identity - explained @ _inverse(between)
        else:
            raise HiercredError(
                f"Intervals need the errors of the slopes of {term.name} together, which a file "
                "before format version 4 does not hold. Fit the model again."
            )
        complements = np.concatenate([complements, [identity]])
        place = {
            name: k for k, name in enumerate(record.predictor.design.names) if k not in counted
        }
        shared = [j for j, name in enumerate(term.columns) if name in place]
        coefficients = [place[term.columns[j]] for j in shared]
        mean_error = np.zeros_like(between)
        mean_error[np.ix_(shared, shared)] = fixed.given_the_others(coefficients)
        return cls(
            coefficients=coefficients,
            mean_error=mean_error,
            errors=complements @ between + complements @ mean_error @ complements.swapaxes(1, 2),
            has_intercept=term.columns[0] == "Intercept",
        )

    def at(self, rows: Located, position: int) -> tuple[Floats, Floats]:
        """What the term adds to each row's variance, and the part that a level's rows all share."""
        slopes, level = rows.slopes[position], rows.levels[position][rows.group]
        assert slopes is not None
        x, added = rows.patterns.to_rows(slopes), self.errors - self.mean_error
        whole = np.zeros(len(x))
        for j, column in enumerate(x.T):
            whole += column * np.einsum("ik,ik->i", added[level, j], x)
        with_intercept = self.errors[:, 1:, :1]
        explained = with_intercept.swapaxes(1, 2) @ np.linalg.pinv(self.errors[:, 1:, 1:])
        shared = self.errors[:, 0, 0] - (explained @ with_intercept)[:, 0, 0]
        return whole, self.has_intercept * shared.clip(0)[level]


def _inverse(covariance: Floats) -> Floats:
    """The inverse on the columns that vary."""
    varies, inverse = covariance.diagonal() > 0, np.zeros_like(covariance)
    block = np.ix_(varies, varies)
    deviations = np.sqrt(covariance.diagonal()[varies])
    scale = np.outer(deviations, deviations)
    inverse[block] = np.linalg.pinv(covariance[block] / scale, 1e-10, hermitian=True) / scale
    return inverse
