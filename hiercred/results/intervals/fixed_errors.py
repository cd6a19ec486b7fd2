"""The covariance of the coefficients that intervals use, and the error of the cap's load."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.errors import HiercredError
from hiercred.estimators.base.irls import solve_scaled
from hiercred.results.intervals.information import least_variance, precision
from hiercred.results.record import Record

_LARGEST_VARIANCE = 1.0  # of log relativities that the data are too thin to detect
_EXCESS_MOMENT = 3.0  # E[x²] / E[x]² of the amounts above a cap; 2 for an exponential tail


@dataclass(frozen=True, kw_only=True)
class FixedErrors:
    covariance: Floats  # the fit's, but wider for the `widened` tables
    table_variances: dict[str, float]  # of a shrunk table's log relativities, before any data
    widened: frozenset[str]  # the shrunk tables whose variance was raised to the least detectable

    @classmethod
    def of(cls, record: Record) -> FixedErrors:
        covariance, design = record.statistics.covariance.copy(), record.predictor.design
        if np.isnan(covariance).any():
            raise HiercredError(
                "Intervals need the covariances of the coefficients, which a file of format "
                "version 1 does not hold. Fit the model again."
            )
        variances: dict[str, float] = {}
        widened, each = set[str](), record.statistics.column_edf
        freedom = np.ones(len(covariance)) if each is None else each
        for term, variable in design.penalised.items():
            span = design.span(term)
            for penalty in variable.penalties(span.start):  # a blank has a penalty of its own
                columns = penalty.columns[design.kept[penalty.columns]]
                if not (penalty.is_table and len(columns)):
                    continue
                own = (np.cumsum(design.kept) - 1)[columns]
                block = np.ix_(own, own)
                # A coefficient keeps the share of its prior variance that is no degree of freedom.
                fitted = np.trace(covariance[block]) / max((1 - freedom[own]).sum(), 1e-9)
                information = _information(record, term, columns - span.start)
                precisions, directions = np.linalg.eigh(information)
                precisions = precisions.clip(0)
                least = min(least_variance(precisions), _LARGEST_VARIANCE)
                variances.setdefault(term, max(float(fitted), least))
                if least > fitted:
                    if penalty.columns[0] == span.start:  # the table's own, and not a blank's
                        widened.add(term)
                    gain = least / (1 + least * precisions) - fitted / (1 + fitted * precisions)
                    covariance[block] += (directions * gain) @ directions.T
        return cls(covariance=covariance, table_variances=variances, widened=frozenset(widened))

    def variances(self, rows: Floats, columns: slice | np.ndarray = slice(None)) -> Floats:
        """Those of ``rows @ coefficients[columns]``."""
        return np.einsum("ij,ij->i", rows @ self.covariance[columns][:, columns], rows)

    def given_the_others(self, columns: list[int]) -> Floats:
        """The covariance of these coefficients if the others were known.

        For the intercept it is the variance of the premium where the data have their centre.
        """
        own, others = self.covariance[columns], np.ones(len(self.covariance), bool)
        others[columns] = False
        others &= self.covariance.diagonal() > 0
        slopes = solve_scaled(self.covariance[np.ix_(others, others)], own[:, others].T)
        return own[:, columns] - own[:, others] @ slopes


def _information(record: Record, term: str, columns: Codes) -> Floats:
    """About these columns of a shrunk table, or of a smooth term's blank and special values."""
    design = record.predictor.design
    weights, cells = design.penalised[term].weights, record.variable_experience.get(term)
    if cells is None or len(cells.weight) != len(weights):
        rows = weights / record.total.weight * record.nobs
        cells = replace(record.total, n=rows, weight=weights)
    precisions = precision(record, cells)
    if term not in design.shrunk:  # its cells come last, among the weights and among the columns
        from_end = columns - design.penalised[term].width
        return np.diag(precisions[from_end] if len(weights) else np.zeros(len(columns)))
    root = design.shrunk[term].root[:, columns]
    return (root.T * precisions) @ root


def load_variance(record: Record) -> float:
    """What the amounts above the cap add to the variance of the log of every premium."""
    if record.cap is None or not record.capped_rows:
        return 0.0
    excess = 1 - 1 / record.cap_load  # as a share of the total
    with_capped_part = 2 * excess * record.cap / record.totals()[0]
    return _EXCESS_MOMENT * excess**2 / record.capped_rows + with_capped_part
