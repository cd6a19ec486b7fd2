"""The summary of a fit."""

from __future__ import annotations

import pandas as pd

from hiercred.errors import counted
from hiercred.results import by_term, levels
from hiercred.results.record import Record
from hiercred.results.report import Report, number


def facts(record: Record) -> dict[str, str]:
    predictor, statistics = record.predictor, record.statistics
    observed, predicted = record.totals()
    rounds = f" ({counted(statistics.iterations, 'iteration')})" if statistics.iterations else ""
    found = {
        "Formula": predictor.formula.text,
        "Weights": "an array" if record.weights_were_array else record.weights or "none",
        "Rows": f"{record.nobs:,}",
        "Converged": ("yes" if statistics.converged else "NO") + rounds,
    }
    has_both = statistics.pearson_scale is not None
    figures = {
        "Base rate" if predictor.formula.covariates else "Collective premium": (
            predictor.inverse_link(predictor.intercept)
        ),
        "Power": statistics.power,
        "Standard error of the power": statistics.power_se,
        "Dispersion (maximum likelihood)" if has_both else "Dispersion": statistics.scale,
        "Dispersion (Pearson)": statistics.pearson_scale,
        "Error correlation": statistics.correlation,
        "Deviance": statistics.deviance,
        "Log-likelihood": statistics.llf,
        "AIC": statistics.aic,
        "Observed / predicted": observed / predicted if predicted else None,
    }
    return found | {name: number(value) for name, value in figures.items() if value is not None}


def summarise(record: Record, max_levels: int) -> Report:
    predictor, statistics = record.predictor, record.statistics
    variances = levels.raw_variances(record).clip(lower=0).to_frame()
    if (relative := by_term.relative_variances(record)) is not None:
        variances[relative.name] = relative
    sizes = {term.name: f"{len(term.keys):,}" for term in predictor.terms}
    variances["levels"] = [sizes.get(name, "") for name in variances.index]
    fixed = pd.DataFrame(
        {"estimate": predictor.coefficients, "std. error": statistics.bse}, predictor.design.names
    )
    if predictor.log_link:
        fixed["relativity"] = predictor.inverse_link(fixed["estimate"])

    tables = {"Variances": variances} if predictor.terms else {}
    tables |= {f"Covariances of {name}": m for name, m in by_term.covariances(record).items()}
    tables["Fixed effects"] = fixed
    for position, term in enumerate(predictor.terms if max_levels else ()):
        table, heading = levels.level_table(record, position), f"Levels of {term.name}"
        if len(table) > max_levels:
            heading += f" (the {max_levels} heaviest of {len(table):,})"
            table = table.nlargest(max_levels, "weight")
        tables[heading] = table

    remarks = list(statistics.remarks)
    if record.balance_shift:
        remarks.append(
            f"The intercept includes {record.balance_shift:+.3g} to restore the balance."
        )
    warnings = [note.message for note in record.notes]
    return Report(
        title=statistics.title,
        facts=facts(record),
        tables=tables,
        remarks=remarks,
        warnings=warnings,
    )
