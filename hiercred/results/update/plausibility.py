"""Notice new rows whose total is so far from what the fit expects that a unit may have changed."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import Note
from hiercred.portfolio.cells import Sums
from hiercred.results.record import Record
from hiercred.results.update.joining import Joined

_TREND = 1.5  # inflation and a bad year may move the total by this factor, up or down
_STANDARD_ERRORS = 3.0  # chance may add this many


def notes_on_level(record: Record, joined: Joined, sums: Sums, linear: Floats) -> list[Note]:
    """``linear`` is the old fit's mean of each entry's response, on the scale of the link."""
    predictor, statistics = record.predictor, record.statistics
    errors = [_squared_errors(record, joined, t) for t in range(len(predictor.terms))]
    terms = list(zip(errors, joined.of_entries, strict=True))
    if statistics.approximation == "laplace":  # its effects are medians, not means
        linear = linear + sum(error[level] for error, level in terms) / 2
    means = predictor.link.price(linear)
    actual, expected = float(sums.weight @ sums.mean), float(sums.weight @ means)
    if not expected > 0 or 1 / _TREND <= actual / expected <= _TREND:
        return []

    # The test is whether chance explains the actual total, even at the largest plausible trend.
    trend = _TREND if actual > expected else 1 / _TREND
    per_effect = sums.weight * (trend * means if predictor.link.has_ratios else 1)
    variance = sum(error @ sum_by(level, per_effect, len(error)) ** 2 for error, level in terms)
    if statistics.power is not None:
        dispersion = max(statistics.scale or 0.0, statistics.pearson_scale or 0.0)
        variance += dispersion * (sums.weight @ (trend * means) ** statistics.power)
    else:
        per_row = means / predictor.link.price(predictor.intercept) if record.complement else 1
        per_row = per_row if predictor.link.has_ratios else 1
        variance += trend * (statistics.within or 0.0) * np.sum(sums.weight * per_row)
    # Square roots take most of the skewness out of a total of claims.
    gap = 2 * (np.sqrt(max(actual, 0) * trend * expected) - trend * expected)
    if abs(gap) <= _STANDARD_ERRORS * np.sqrt(variance):
        return []
    message = (
        f"The new rows' actual is {actual / expected:.3g} times their expected, which is more than "
        "chance and trend explain. Check that the response and the weights are in the fit's units, "
        "such as years and not months, and that the claims are complete. If the change is real, "
        "refit: an update keeps the base rate, and puts the change into the levels' effects."
    )
    return [Note(message)]


def _squared_errors(record: Record, joined: Joined, position: int) -> Floats:
    """Each level's squared error on the scale of the link. A new level has the term's variance."""
    estimate = record.estimates[position]
    variance = max(estimate.raw_variance, 0.0)
    if record.predictor.link.has_ratios and not record.statistics.variances_on_log_scale:
        variance = estimate.relative_variance or 0.0
    return joined.widened(position, estimate.effect_se[:, 0] ** 2, variance)
