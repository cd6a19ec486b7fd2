"""A fit's figures by term and by coefficient."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hiercred.arrays import Mask
from hiercred.estimators.base.links import Link
from hiercred.formula.design.design import Design
from hiercred.results.record import Record, TermEstimate


def _by_term(record: Record, values: list[float] | list[float | None], name: str) -> pd.Series:
    return pd.Series(values, [term.name for term in record.predictor.terms], float, name)


def relative_variances(record: Record) -> pd.Series | None:
    if not record.predictor.link.has_ratios:
        return None
    return _by_term(record, [e.relative_variance for e in record.estimates], "relative variance")


def covariances(record: Record) -> dict[str, pd.DataFrame]:
    return {
        term.name: pd.DataFrame(estimate.covariance, term.columns, term.columns, copy=True)
        for term, estimate in zip(record.predictor.terms, record.estimates, strict=True)
        if estimate.covariance is not None
    }


def constants(record: Record) -> pd.Series:
    """Each term's K. It is NaN for a term with slopes, which has a matrix in its place."""
    statistics = record.statistics

    def constant(estimate: TermEstimate) -> float:
        if estimate.k is not None:
            return estimate.k
        within = statistics.scale if statistics.variances_on_log_scale else statistics.within
        # A GLM's variances are stated at its base level, so their ratio is not K.
        if within is None or estimate.covariance is not None or statistics.contains_glm:
            return math.nan
        return within / estimate.raw_variance if estimate.raw_variance > 0 else math.inf

    return _by_term(record, list(map(constant, record.estimates)), "k")


def information_unit(record: Record) -> str:
    """What K and a level's information count, in words."""
    power = record.statistics.power
    if record.predictor.link is Link.LOGIT:
        return "trials times p(1 - p), where p is their probability"
    if power == 1:
        return "expected claims"
    is_weighted = record.weights is not None or record.weights_were_array
    weight = record.weights or "weight"
    units = f"units of {weight} times" if is_weighted else "units of"
    if power is not None and power != 2:
        return f"{units} the expected response^{2 - power:.3g}"
    if record.complement is not None and record.predictor.link.has_ratios:
        return f"{units} {record.complement}"
    return f"units of {weight}" if is_weighted else "rows"


def penalised_columns(design: Design) -> dict[str, Mask]:
    """For each penalised term, which of the coefficients are its own."""
    columns = np.flatnonzero(design.kept)
    spans = {term: design.span(term) for term in design.penalised}
    return {term: (span.start <= columns) & (columns < span.stop) for term, span in spans.items()}


def edf(record: Record) -> pd.Series:
    """The effective degrees of freedom of the penalised terms, then of the random ones."""
    predictor, each = record.predictor, record.statistics.column_edf
    penalised = {
        term: float(own.sum() if each is None else each[own].sum())
        for term, own in penalised_columns(predictor.design).items()
    }
    values = [*penalised.values(), *(_random_edf(record, e) for e in record.estimates)]
    return pd.Series(values, [*penalised, *(term.name for term in predictor.terms)], float, "edf")


def _random_edf(record: Record, estimate: TermEstimate) -> float:
    """If the model gave none: the share of the effects' variance that the data explain, summed."""
    if estimate.edf is not None:
        return estimate.edf
    if estimate.credibility_matrices is not None:
        return float(np.einsum("ijj->", estimate.credibility_matrices))
    if estimate.covariance is not None:
        return math.nan
    if record.predictor.link.has_ratios and not record.statistics.variances_on_log_scale:
        return math.nan if estimate.z is None else float(estimate.z.sum())
    if estimate.raw_variance <= 0:
        return 0.0
    return float(np.sum(1 - estimate.effect_se**2 / estimate.raw_variance))


def pvalues(record: Record) -> pd.Series:
    """Two-sided, from the normal law. They are NaN for a coefficient that was given."""
    errors = record.statistics.bse
    ratios = abs(record.predictor.coefficients) / np.where(errors > 0, errors, np.nan)
    values = [math.erfc(ratio / math.sqrt(2)) for ratio in ratios]
    return pd.Series(values, record.predictor.design.names, float)
