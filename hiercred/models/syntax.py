"""Which formulas each model can fit. A refusal names the function that can."""

from __future__ import annotations

from dataclasses import replace

from hiercred.errors import FormulaError
from hiercred.formula.parse import INTERCEPT_ONLY, Formula


def check_syntax(formula: Formula, model: str) -> None:
    if not formula.random:
        raise FormulaError(
            f"{model} needs a random term such as (1 | group). Without one, use statsmodels' GLM."
        )
    if problem := _problem(formula, model):
        raise FormulaError(f"{model} cannot fit {problem}.\n    {formula.text}")


def can_fit(formula: Formula, model: str) -> bool:
    return bool(formula.random) and _problem(formula, model) is None


def is_two_way(formula: Formula) -> bool:
    """Whether the terms are two factors and their interaction, as the moment methods need."""
    if len(formula.random) != 3:
        return False
    first, second, both = (set(term.factors) for term in formula.random)
    return not first & second and first | second == both


def with_fixed_slopes(formula: Formula) -> Formula:
    """A regression formula with its random regressors in the order of the fixed ones."""
    return replace(formula, random=(replace(formula.random[0], blocks=(formula.fixed,)),))


def _problem(formula: Formula, model: str) -> str | None:
    if model == "lmm":
        return None
    if model == "regression":
        (term, *others) = formula.random
        if others:
            return "several random terms. Use lmm"
        if len(term.blocks) > 1:
            return 'uncorrelated slopes. Use lmm, or intercept="barycenter"'
        if not formula.fixed or set(term.blocks[0]) != set(formula.fixed):
            return (
                "a formula whose fixed and random regressors differ. Write the same in both, as in "
                "y ~ t + (1 + t | g), or use lmm"
            )
        return None

    for term in formula.random:
        if term.has_slopes:
            return f"the random slopes of {term.name}. Use lmm or regression"
    if () not in formula.fixed:
        return "a formula without an intercept. Put it back, or use lmm"
    if model in ("glmc", "glmm"):
        return None
    if formula.fixed != INTERCEPT_ONLY or formula.offsets:
        names = ", ".join(expression.name for expression in formula.predictors)
        return f"covariates or offsets ({names}). Use glmc, glmm or lmm"
    is_nested = len(formula.hierarchies()) == 1
    if model == "hierarchical" and not is_nested:
        return "crossed terms. Use crossed or glmc, or write (1 | a/b) if b is nested in a"
    if model == "crossed" and is_nested:
        return "a formula without crossed terms. Use hierarchical"
    return None
