"""Which formulas each model can fit. A refusal names the function that can."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from hiercred.errors import FormulaError
from hiercred.formula.syntax.parse import INTERCEPT_ONLY, Formula

Rule = Callable[[Formula], str | None]  # what in the formula cannot be fitted, and the remedy


@dataclass(frozen=True)
class Syntax:
    model: str
    rules: tuple[Rule, ...]
    needs_random_term: bool = True

    def check(self, formula: Formula) -> None:
        if self.needs_random_term and not formula.random:
            raise FormulaError(
                f"{self.model} needs a random term such as (1 | group). Without one, use glm: "
                f"glm({formula.text!r}, data, power=...), with the same weights."
            )
        if problem := self._problem(formula):
            raise FormulaError(f"{self.model} cannot fit {problem}.\n    {formula.text}")

    def accepts(self, formula: Formula) -> bool:
        return bool(formula.random) == self.needs_random_term and self._problem(formula) is None

    def _problem(self, formula: Formula) -> str | None:
        return next(filter(None, (rule(formula) for rule in self.rules)), None)


def _no_random_terms(formula: Formula) -> str | None:
    names = ", ".join(term.name for term in formula.random)
    return f"random terms ({names}). Use glmc or glmm" if names else None


def _no_slopes(formula: Formula) -> str | None:
    name = next((term.name for term in formula.random if term.has_slopes), None)
    return name and f"the random slopes of {name}. Use glmm, lmm or regression"


def _no_penalties(formula: Formula) -> str | None:
    if names := ", ".join(e.name for e in formula.expressions if e.is_smooth):
        return f"smooth terms ({names}). Use glm, glmc or glmm, or write bs(...)"
    names = ", ".join(e.name for e in formula.expressions if e.is_shrunk)
    return f"shrunk tables ({names}). Use glm, glmc or glmm" if names else None


def _has_intercept(formula: Formula) -> str | None:
    if () in formula.fixed:
        return None
    return "a formula without an intercept. Put it back, or use lmm"


def _no_covariates(formula: Formula) -> str | None:
    if formula.fixed == INTERCEPT_ONLY and not formula.offsets:
        return None
    names = ", ".join(expression.name for expression in formula.expressions)
    return f"covariates or offsets ({names}). Use glmc, glmm or lmm"


def _is_nested(formula: Formula) -> str | None:
    if len(formula.hierarchies()) == 1:
        return None
    return "crossed terms. Use crossed or glmc, or write (1 | a/b) if b is nested in a"


def _is_crossed(formula: Formula) -> str | None:
    if len(formula.hierarchies()) > 1:
        return None
    return "a formula without crossed terms. Use hierarchical"


def _one_line_per_level(formula: Formula) -> str | None:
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


_LOG_LINK = (_no_slopes, _has_intercept)
GLM = Syntax("glm", (_no_random_terms, _has_intercept), needs_random_term=False)
GLMC = Syntax("glmc", _LOG_LINK)
SEARCH = Syntax("search", _LOG_LINK, needs_random_term=False)
GLMM = Syntax("glmm", (_has_intercept,))
LMM = Syntax("lmm", (_no_penalties,))
REGRESSION = Syntax("regression", (_no_penalties, _one_line_per_level))
HIERARCHICAL = Syntax("hierarchical", (_no_penalties, *_LOG_LINK, _no_covariates, _is_nested))
CROSSED = Syntax("crossed", (_no_penalties, *_LOG_LINK, _no_covariates, _is_crossed))


def is_two_way(formula: Formula) -> bool:
    """Whether the terms are two factors and their interaction, as the moment methods need."""
    if len(formula.random) != 3:
        return False
    first, second, both = (set(term.grouping) for term in formula.random)
    return not first & second and first | second == both


def with_fixed_slopes(formula: Formula) -> Formula:
    """A regression formula with its random regressors in the order of the fixed ones."""
    return replace(formula, random=(replace(formula.random[0], blocks=(formula.fixed,)),))
