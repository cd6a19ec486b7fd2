"""The summary of a fit."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from hiercred.errors import HiercredError, counted
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.base.links import Link
from hiercred.formula.design.design import Design
from hiercred.formula.design.names import plain_names
from hiercred.io.report import P_VALUE, Report, number
from hiercred.results.record import Record, Statistics
from hiercred.results.tables import by_term, caps, levels, searched


def summarise(record: Record, max_levels: int) -> Report:
    if not (isinstance(max_levels, Integral) and max_levels >= 0):
        raise HiercredError(f"max_levels must be a whole number from 0 up, not {max_levels!r}.")
    predictor, design = record.predictor, record.predictor.design
    tables = {**searched.tables(record), **caps.tables(record)}
    if predictor.terms:
        tables["Variances"] = _variances(record)
    tables |= {f"Covariances of {name}": m for name, m in by_term.covariances(record).items()}
    for heading, terms in (("Smooth terms", design.smooths), ("Shrunk tables", design.shrunk)):
        if terms:
            tables[heading] = _penalised_terms(record, list(terms))
    tables["Fixed effects"] = _fixed_effects(record)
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
        remarks=_remarks(record, shows_levels=max_levels > 0),
        warnings=[note.message for note in record.notes],
    )


def facts(record: Record) -> dict[str, str]:
    """What was fitted and what it charges come first, and the statistics after them."""
    predictor, statistics = record.predictor, record.statistics
    observed, predicted = record.totals()
    has_both, is_bound = statistics.pearson_scale is not None, statistics.llf_is_bound
    rounds = f" ({counted(statistics.iterations, 'iteration')})" if statistics.iterations else ""
    lines = {
        "Formula": predictor.formula.text,
        "Weights": "an array" if record.weights_were_array else record.weights or "none",
        "Complement": record.complement,
        "Rows": f"{record.nobs:,}",
        _name_of_mean(record): predictor.link.price(predictor.intercept),
        "Observed / predicted": observed / predicted if predicted else None,
        **_adjustments(record),
        "Left-out gain": _left_out_gain(statistics),
        "Power": statistics.power if statistics.family == TWEEDIE else None,
        "Standard error of the power": statistics.power_se,
        "Dispersion (maximum likelihood)" if has_both else "Dispersion": statistics.scale,
        "Dispersion (Pearson)": statistics.pearson_scale,
        "Theta": statistics.theta,
        "Error correlation": statistics.correlation,
        "Deviance": statistics.deviance,
        "Log-likelihood (lower bound)" if is_bound else "Log-likelihood": statistics.llf,
        "AIC (upper bound)" if is_bound else "AIC": statistics.aic,
        "Converged": ("yes" if statistics.converged else "NO") + rounds,
    }
    return {
        name: value if isinstance(value, str) else number(value)
        for name, value in lines.items()
        if value is not None
    }


def _adjustments(record: Record) -> dict[str, str]:
    """What the base rate holds beyond the estimate."""
    lines = caps.facts(record)
    shift = record.balance_shift - np.log(record.cap_load)
    if abs(shift) > 1e-6:  # less is the rounding of a fit that balances by itself
        moved = (
            f"{100 * np.expm1(shift):+.2g}%"
            if record.predictor.link.has_ratios
            else f"{shift:+.3g}"
        )
        what = "the odds of every row" if record.predictor.link is Link.LOGIT else "every premium"
        lines["Balancing"] = f"{moved} on {what}"
    return lines


def _left_out_gain(statistics: Statistics) -> str | None:
    if (gain := statistics.left_out_gain) is None:
        return None
    error = statistics.left_out_gain_se
    margin = "" if error is None else f" (standard error {error:.2g}%)"
    return f"{gain:.3g}% of the fixed part's deviance{margin}"


def _name_of_mean(record: Record) -> str:
    if record.complement is not None:
        return f"Collective {'over' if record.predictor.link.has_ratios else 'less'} the complement"
    return "Base rate" if record.predictor.formula.covariates else "Collective premium"


def _variances(record: Record) -> pd.DataFrame:
    table = levels.raw_variances(record).clip(lower=0).to_frame()
    if (relative := by_term.relative_variances(record)) is None:
        table.insert(0, "std. dev.", np.sqrt(table.iloc[:, 0]))
    else:
        table[relative.name] = relative
        spreads = ["" if np.isnan(value) else f"{np.sqrt(max(value, 0)):.1%}" for value in relative]
        table.insert(
            0, "spread", pd.Series(spreads, relative.index).reindex(table.index, fill_value="")
        )
    if (constants := by_term.constants(record)).notna().any():
        table["K"] = constants
    sizes = {term.name: f"{len(term.keys):,}" for term in record.predictor.terms}
    table["levels"] = [sizes.get(name, "") for name in table.index]
    return table


def _fixed_effects(record: Record) -> pd.DataFrame:
    """The coefficients, but for those of penalised terms, which mean nothing one by one."""
    predictor = record.predictor
    columns = {
        "estimate": predictor.coefficients,
        "std. error": record.statistics.bse,
        P_VALUE: by_term.pvalues(record).to_numpy(),
    }
    if predictor.link.has_ratios:
        columns[predictor.link.effect_name.lower()] = predictor.link.effect(predictor.coefficients)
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


def _penalised_terms(record: Record, terms: list[str]) -> pd.DataFrame:
    """Each term's degrees of freedom, and the range of its relativities."""
    design, edf = record.predictor.design, by_term.edf(record)
    coefficients = design.padded(record.predictor.coefficients)
    columns = by_term.penalised_columns(design)
    ranges = np.exp([design.penalised[t].extremes(coefficients[design.span(t)]) for t in terms])
    table = {
        "edf": edf[terms].to_numpy(),
        "coefficients": [int(columns[term].sum()) for term in terms],
        "relativities": [f"{low:.2f} to {high:.2f}" for low, high in ranges],
    }
    return pd.DataFrame(table, terms)


def _remarks(record: Record, shows_levels: bool) -> list[str]:
    predictor, statistics = record.predictor, record.statistics
    remarks = [*searched.remarks(record), *caps.remarks(record)]
    if statistics.theta is not None and statistics.theta < np.inf:
        remarks.append(_meaning_of_theta(statistics.theta))
    if predictor.terms and predictor.link.has_ratios:
        remarks.append(
            "A term's spread is the standard deviation of its levels' true relativities."
        )
    if by_term.constants(record).notna().any():
        remarks.append(_meaning_of_k(record))
    if record.complement is not None:
        relation = "a multiple of" if predictor.link.has_ratios else "an addition to"
        remarks.append(f"A level's premium is shown as {relation} each row's {record.complement}.")
    if shows_levels and predictor.terms and (rule := levels.premium_rule(record)) is not None:
        remarks.append(rule)
    return [*remarks, *statistics.remarks]


def _meaning_of_theta(theta: float) -> str:
    return (
        f"Theta gives each row a risk of its own, with a standard deviation of {theta**-0.5:.0%}, "
        "which no volume averages out. So the largest rows count for less than their weight."
    )


def _meaning_of_k(record: Record) -> str:
    unit = f"K is in {by_term.information_unit(record)}."
    if record.sums is None or record.statistics.variances_on_log_scale:
        return f"{unit} It is the dispersion, or the within variance, over the term's variance."
    return f"{unit} A level with that much has a credibility of 50%."
