"""The fixed part at chosen values of its variables, with its errors and its experience."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.arrays import Floats
from hiercred.formula.design.design import Design
from hiercred.results.fit import normal_quantile
from hiercred.results.record import Experience, Record

_WIDEST = 10  # on the log scale; a wider margin, as of a level without claims, runs off the plot
_THIN = 0.002  # an observed point with a smaller share of the exposure does not stretch the scale


@dataclass(frozen=True)
class Relativities:
    """Some points of a term on the scale of the link, with the margins of their intervals."""

    record: Record
    linear: Floats
    margin: Floats

    @classmethod
    def of(cls, record: Record, columns: Floats, alpha: float) -> Relativities:
        margin = normal_quantile(alpha) * standard_errors(record, np.nan_to_num(columns))
        return cls(record, columns @ record.predictor.coefficients, margin)

    @property
    def fitted(self) -> Floats:
        return self.record.predictor.inverse_link(self.linear)

    @property
    def interval(self) -> Floats:
        """The lower ends and the upper ends. Those far off the plot stop before they overflow."""
        predictor = self.record.predictor
        ends = self.linear + np.outer([-1, 1], self.margin)
        farthest = np.nanmax(abs(self.linear)) + _WIDEST if predictor.log_link else np.inf
        return predictor.inverse_link(ends.clip(-farthest, farthest))

    def set_scale(self, ax: Any, observed: Floats) -> tuple[float, float]:
        """Show the whole interval. Where that would flatten the rest, use a log scale."""
        is_relative, fitted = self.record.predictor.log_link, self.fitted
        is_known = ~(self.margin >= _WIDEST) | (not is_relative)
        in_view = np.concatenate([fitted[is_known], *self.interval[:, is_known], observed])
        least = np.exp([-canvas.LEAST_REACH, canvas.LEAST_REACH] if is_relative else [])
        in_view = np.append(in_view[np.isfinite(in_view)], least)
        if is_relative and in_view.max() > min(3 * np.nanmax(fitted), 8):
            low, high = canvas.limits(in_view[in_view > 0])
            ax.set_ylim(np.exp(canvas.padded((np.log(low), np.log(high)))))
            canvas.log_axis(ax, "y")
        else:
            low, high = canvas.limits(
                np.append(in_view, fitted), floor=0 if is_relative else -np.inf
            )
            ax.set_ylim(canvas.padded((low, high)))
        ax.axhline(self.record.predictor.inverse_link(0.0), color=canvas.GREY, linewidth=0.8)
        ax.set_ylabel("Relativity" if is_relative else "Effect")
        return low, high


def draw_observed(
    ax: Any, term: Relativities, x: Floats, linear: Floats, experience: Experience | None
) -> list[Any]:
    """Draw the fitted relativities ``linear`` times actual over expected, and set the scale."""
    if experience is None:  # a file of format version 1 has none
        term.set_scale(ax, np.zeros(0))
        return []
    predictor, filled = term.record.predictor, experience.weight > 0
    weights, fitted = experience.weight[filled], predictor.inverse_link(linear[filled])
    actual, expected = experience.observed[filled], experience.fitted[filled]
    observed = fitted * actual / expected if predictor.log_link else fitted + actual - expected
    limits = term.set_scale(ax, observed[weights >= _THIN * weights.sum()])
    sizes = (6 + 40 * np.sqrt(weights / weights.max())) * canvas.marker_size(len(x)) / 36
    return canvas.scatter_within(ax, x[filled], observed, sizes, limits, "Observed")


def columns_at(
    design: Design, terms: list[str], values: Mapping[str, np.ndarray], size: int
) -> Floats:
    """Points × the fit's coefficients: these terms' columns, and zeros for all the others."""
    columns = np.zeros((size, len(design.kept)))
    for subterm in design.subterms:
        if subterm.term in terms:
            columns[:, subterm.start : subterm.stop] = subterm.build(values, size)
    return columns[:, design.kept]


def standard_errors(record: Record, combinations: Floats) -> Floats:
    """The errors of ``combinations @ coefficients``. They are NaN if a covariance is unknown."""
    used = combinations.any(axis=0)
    combinations = combinations[:, used]
    covariance = record.statistics.covariance[np.ix_(used, used)]
    is_known, involved = np.isfinite(covariance), (combinations != 0).astype(float)
    variance = ((combinations @ np.where(is_known, covariance, 0)) * combinations).sum(axis=1)
    lacks = ((involved @ ~is_known) * involved).any(axis=1)
    return np.where(lacks, np.nan, np.sqrt(np.maximum(variance, 0)))
