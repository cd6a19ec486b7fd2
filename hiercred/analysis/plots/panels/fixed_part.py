"""Relativities with their intervals, their scale, and the experience beside them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.relativities.fit_terms import standard_errors
from hiercred.arrays import Codes, Floats
from hiercred.estimators.base.links import Link
from hiercred.results.fit import normal_quantile
from hiercred.results.record import Experience, Record

_WIDEST = 10  # on the log scale; a wider margin, as of a level without claims, runs off the plot
_OBSERVED = {
    Link.IDENTITY: "Fitted + actual − expected",
    Link.LOG: "Fitted × actual / expected",
    Link.LOGIT: "Fitted × actual / expected odds",
}


@dataclass(frozen=True)
class Relativities:
    """Some points of a term on the scale of the link, with the margins of their intervals."""

    linear: Floats
    margin: Floats  # NaN where there is no interval
    interval_name: str
    link: Link = Link.LOG

    @property
    def is_relative(self) -> bool:
        return self.link.has_ratios

    @classmethod
    def of(cls, record: Record, columns: Floats, alpha: float) -> Relativities:
        margin = normal_quantile(alpha) * standard_errors(record, columns)
        linear = columns @ record.predictor.coefficients
        return cls(linear, margin, canvas.interval_name(alpha), record.predictor.link)

    def take(self, points: Codes | slice) -> Relativities:
        return replace(self, linear=self.linear[points], margin=self.margin[points])

    def effects(self, linear: Any) -> Any:
        return self.link.effect(linear)

    @property
    def fitted(self) -> Floats:
        return self.effects(self.linear)

    @property
    def has_interval(self) -> bool:
        return bool((self.margin > 0).any())

    @property
    def interval(self) -> Floats:
        """The lower ends and the upper ends. Those far off the plot stop before they overflow."""
        ends = self.linear + np.outer([-1, 1], self.margin)
        farthest = np.nanmax(abs(self.linear)) + _WIDEST if self.is_relative else np.inf
        return self.effects(ends.clip(-farthest, farthest))

    def set_scale(self, ax: Any, observed: Floats | None = None) -> tuple[float, float]:
        """Show the whole interval. Where that would flatten the rest, use a log scale."""
        is_relative, fitted = self.is_relative, self.fitted
        is_known = ~(self.margin >= _WIDEST) | (not is_relative)
        least = np.exp([-canvas.LEAST_REACH, canvas.LEAST_REACH] if is_relative else [])
        in_view = np.concatenate([fitted[is_known], *self.interval[:, is_known], least])
        in_view = in_view if observed is None else np.append(in_view, observed)
        in_view = in_view[np.isfinite(in_view)]
        if is_relative and in_view.max() > min(3 * np.nanmax(fitted), 8):
            low, high = canvas.limits(in_view[in_view > 0])
            ax.set_ylim(np.exp(canvas.padded((np.log(low), np.log(high)))))
            canvas.log_axis(ax, "y")
        else:
            low, high = canvas.limits(
                np.append(in_view, fitted), floor=0 if is_relative else -np.inf
            )
            ax.set_ylim(canvas.padded((low, high)))
        ax.axhline(self.effects(0.0), color=canvas.GREY, linewidth=0.8)
        ax.set_ylabel(self.link.effect_name if is_relative else "Effect")
        return low, high


def draw_observed(
    ax: Any, term: Relativities, x: Floats, linear: Floats, experience: Experience | None
) -> list[Any]:
    """Draw the fitted relativities ``linear`` times actual over expected, and set the scale.

    These points allow for the other terms, so they are not the means of a one-way table.
    """
    if experience is None:  # a file of format version 1 has none
        term.set_scale(ax)
        return []
    filled = experience.weight > 0
    weights, fitted = experience.weight[filled], term.effects(linear[filled])
    actual, expected = experience.observed[filled], experience.fitted[filled]
    observed, name = term.link.indicated(fitted, actual, expected), _OBSERVED[term.link]
    limits = term.set_scale(ax, observed[weights >= canvas.THIN * weights.sum()])
    sizes = (6 + 40 * np.sqrt(weights / weights.max())) * canvas.marker_size(len(x)) / 36
    return canvas.scatter_within(ax, x[filled], observed, sizes, limits, name)
