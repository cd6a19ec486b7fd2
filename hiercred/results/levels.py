"""A fit's tables by level and by term."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats
from hiercred.columns.keys import locate
from hiercred.errors import HiercredError, preview
from hiercred.results.record import Record
from hiercred.results.tariff import Effects, Tariff


def choose_term(tariff: Tariff, term: str | None) -> int:
    """The term's position; by default that of the term that refines all the others."""
    position = tariff.formula.finest() if term is None else tariff.position(term)
    if position is None:
        names = preview((effects.name for effects in tariff.terms), 10)
        raise HiercredError(f"No term refines all the others, so name one of {names}.")
    return position


def effects_table(tariff: Tariff, position: int, log: bool = False) -> pd.DataFrame:
    effects = tariff.terms[position]
    values = effects.values if log else tariff.inverse_link(effects.values)
    return pd.DataFrame(values, tariff.index(effects), effects.columns, copy=True)


def place_in(term: Effects, above: Effects) -> Codes:
    """Each level's place in a term that it is nested in."""
    return locate(term.keys[:, [term.factors.index(name) for name in above.factors]], above.keys)


def premiums(tariff: Tariff, position: int) -> Floats:
    """Each level's price at the base values of the covariates."""
    term = tariff.terms[position]
    linear = np.full(len(term.keys), tariff.intercept)
    for k in tariff.formula.lineage(position):
        above = tariff.terms[k]
        if above.columns[0] == "Intercept":
            linear += above.values[place_in(term, above), 0]
    return tariff.inverse_link(linear)


def level_table(record: Record, position: int) -> pd.DataFrame:
    tariff, estimate, seen = record.tariff, record.estimates[position], record.experience[position]
    effects = tariff.terms[position]
    values, premium = tariff.inverse_link(effects.values), premiums(tariff, position)
    errors = estimate.effect_se * (values if tariff.log_link else 1)
    columns = {
        "n": seen.n.astype(np.int64),
        "weight": seen.weight,
        "observed": seen.observed,
        "fitted": seen.fitted,
        "z": estimate.z,
    }
    for j, name in enumerate(effects.columns):
        suffix = f"[{name}]" if j else ""
        columns |= {f"effect{suffix}": values[:, j], f"effect_se{suffix}": errors[:, j]}
    columns["premium"] = premium
    if estimate.premium_se is not None:
        columns["premium_se"] = estimate.premium_se * (premium if tariff.log_link else 1)
    present = {name: column for name, column in columns.items() if column is not None}
    return pd.DataFrame(present, tariff.index(effects), copy=True)


def raw_variances(record: Record) -> pd.Series:
    values = {
        t.name: e.raw_variance for t, e in zip(record.tariff.terms, record.estimates, strict=True)
    }
    if record.statistics.within is not None:
        values["Residual"] = record.statistics.within
    return pd.Series(list(values.values()), list(values), float, "variance")


def relative_variances(record: Record) -> pd.Series | None:
    if not record.tariff.log_link:
        return None
    values = [estimate.relative_variance for estimate in record.estimates]
    return pd.Series(
        values, [term.name for term in record.tariff.terms], float, "relative variance"
    )


def covariances(record: Record) -> dict[str, pd.DataFrame]:
    return {
        term.name: pd.DataFrame(estimate.covariance, term.columns, term.columns, copy=True)
        for term, estimate in zip(record.tariff.terms, record.estimates, strict=True)
        if estimate.covariance is not None
    }


def credibility_matrices(record: Record) -> pd.DataFrame | None:
    term, matrices = record.tariff.terms[0], record.estimates[0].credibility_matrices
    if matrices is None:
        return None
    index = record.tariff.index(term).repeat(len(term.columns)).to_frame(index=False)
    rows = [*(index[name] for name in term.factors), term.columns * len(matrices)]
    return pd.DataFrame(
        matrices.reshape(-1, len(term.columns)),
        pd.MultiIndex.from_arrays(rows, names=[*term.factors, "coefficient"]),
        term.columns,
        copy=True,
    )
