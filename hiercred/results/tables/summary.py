"""The summary of a fit."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from hiercred.errors import HiercredError, counted
from hiercred.formula.design.design import Design
from hiercred.formula.design.names import plain_names
from hiercred.io.report import P_VALUE, Report, number
from hiercred.results.record import Record
from hiercred.results.tables import by_term, levels


def summarise(record: Record, max_levels: int) -> Report:
    if not (isinstance(max_levels, Integral) and max_levels >= 0):
        raise HiercredError(f"max_levels must be a whole number from 0 up, not {max_levels!r}.")
    predictor = record.predictor
    tables = {"Variances": _variances(record)} if predictor.terms else {}
    tables |= {f"Covariances of {name}": m for name, m in by_term.covariances(record).items()}
    tables["Fixed effects"] = _fixed_effects(record)
    design = predictor.design
    for heading, terms in (("Smooth terms", design.smooths), ("Shrunk tables", design.shrunk)):
        if terms:
            tables[heading] = _penalised_terms(record).loc[list(terms)]
    for position, term in enumerate(predictor.terms if max_levels else ()):
        table, heading = levels.level_table(record, position), f"Levels of {term.name}"
        if len(table) > max_levels:
            heading += f" (the {max_levels} heaviest of {len(table):,})"
            table = table.nlargest(max_levels, "weight")
        tables[heading] = table
    return Report(
        title=record.statistics.title,
        facts=facts(record),
        tables=tables,
        remarks=_remarks(record),
        warnings=[note.message for note in record.notes],
    )


def facts(record: Record) -> dict[str, str]:
    predictor, statistics = record.predictor, record.statistics
    observed, predicted = record.totals()
    rounds = f" ({counted(statistics.iterations, 'iteration')})" if statistics.iterations else ""
    setting = {
        "Formula": predictor.formula.text,
        "Weights": "an array" if record.weights_were_array else record.weights or "none",
        "Complement": record.complement,
        "Rows": f"{record.nobs:,}",
        "Converged": ("yes" if statistics.converged else "NO") + rounds,
    }
    has_both, is_bound = statistics.pearson_scale is not None, statistics.llf_is_bound
    figures = {
        _name_of_mean(record): predictor.inverse_link(predictor.intercept),
        "Power": statistics.power,
        "Standard error of the power": statistics.power_se,
        "Dispersion (maximum likelihood)" if has_both else "Dispersion": statistics.scale,
        "Dispersion (Pearson)": statistics.pearson_scale,
        "Error correlation": statistics.correlation,
        "Deviance": statistics.deviance,
        "Log-likelihood (lower bound)" if is_bound else "Log-likelihood": statistics.llf,
        "AIC (upper bound)" if is_bound else "AIC": statistics.aic,
        "Observed / predicted": observed / predicted if predicted else None,
    }
    lines = {name: text for name, text in setting.items() if text is not None}
    lines |= {name: number(value) for name, value in figures.items() if value is not None}
    if record.cap is not None:
        lines["Cap on large claims"] = (
            f"{number(record.cap)}, with {counted(record.capped_rows, 'row')} above it"
        )
        lines["Load for the cap"] = number(record.cap_load)
    if (gain := statistics.left_out_gain) is not None:
        error = statistics.left_out_gain_se
        margin = "" if error is None else f" (standard error {error:.2g}%)"
        lines["Left-out gain"] = f"{gain:.3g}% of the fixed part's deviance{margin}"
    return lines


def _name_of_mean(record: Record) -> str:
    if record.complement is not None:
        return f"Collective {'over' if record.predictor.log_link else 'less'} the complement"
    return "Base rate" if record.predictor.formula.covariates else "Collective premium"


def _variances(record: Record) -> pd.DataFrame:
    table = levels.raw_variances(record).clip(lower=0).to_frame()
    if (relative := by_term.relative_variances(record)) is not None:
        table[relative.name] = relative
    if (constants := by_term.constants(record)).notna().any():
        table["K"] = constants
    sizes = {term.name: f"{len(term.keys):,}" for term in record.predictor.terms}
    table["levels"] = [sizes.get(name, "") for name in table.index]
    return table


def _fixed_effects(record: Record) -> pd.DataFrame:
    """The coefficients, but for those of smooth terms, which mean nothing one by one."""
    predictor = record.predictor
    columns = {
        "estimate": predictor.coefficients,
        "std. error": record.statistics.bse,
        P_VALUE: by_term.pvalues(record).to_numpy(),
    }
    if predictor.log_link:
        columns["relativity"] = predictor.inverse_link(predictor.coefficients)
    is_plain = np.ones(len(predictor.coefficients), bool)
    for own in by_term.penalised_columns(predictor.design).values():
        is_plain &= ~own
    return pd.DataFrame(columns, _coefficient_names(predictor.design))[is_plain]


def _coefficient_names(design: Design) -> list[str]:
    """``coverage[T.Mini]`` for ``C(coverage, Treatment('Maxi'))[T.Mini]``."""
    plain, names = plain_names(design), pd.Series(design.names, dtype=object)
    for term, (first, *others) in design.terms().items():
        variable = design.variables[first]
        if not others and variable.levels is not None and len(variable.expression.columns) == 1:
            names = names.str.replace(f"{term}[", f"{plain[term]}[", regex=False)
    return names.tolist()


def _penalised_terms(record: Record) -> pd.DataFrame:
    smooth = by_term.penalised_columns(record.predictor.design)
    columns = {
        "edf": by_term.edf(record).to_numpy()[: len(smooth)],
        "coefficients": [int(own.sum()) for own in smooth.values()],
    }
    return pd.DataFrame(columns, list(smooth))


def _remarks(record: Record) -> list[str]:
    predictor, statistics = record.predictor, record.statistics
    remarks = []
    if by_term.constants(record).notna().any():
        remarks.append(_meaning_of_k(record))
    if statistics.within is not None and statistics.power is not None:
        remarks.append(_residual_as_dispersion(record, statistics.within, statistics.power))
    if record.complement is not None:
        relation = "a multiple of" if predictor.log_link else "an addition to"
        remarks.append(f"A level's premium is shown as {relation} each row's {record.complement}.")
    if predictor.terms and (rule := levels.premium_rule(record)) is not None:
        remarks.append(rule)
    remarks += statistics.remarks
    shift = record.balance_shift - np.log(record.cap_load)
    if abs(shift) > 1e-9:  # less is the rounding of a fit that balances by itself
        remarks.append(f"The intercept includes {shift:+.3g} to restore the balance.")
    return remarks


def _meaning_of_k(record: Record) -> str:
    unit = f"K is in {by_term.information_unit(record)}"
    if record.sums is None or record.statistics.variances_on_log_scale:
        return f"{unit}: the dispersion or the within variance, over the term's variance."
    return f"{unit}: a level with that much information has a credibility of one half."


def _residual_as_dispersion(record: Record, within: float, power: float) -> str:
    with np.errstate(all="ignore"):  # of a base rate far from the data, which is warned of
        dispersion = within * np.exp(-power * record.predictor.intercept)
    return (
        f"Residual = {number(dispersion)} * base rate^{power:.3g} is the variance of a row of unit "
        "weight at the base rate. That multiple estimates the dispersion from the spread within "
        "groups, as Pearson's does from the spread about the premiums."
    )
