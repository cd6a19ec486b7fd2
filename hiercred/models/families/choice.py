"""The keyword ``family``, and the reading of a response that is a share or a count."""

from __future__ import annotations

from typing import Any

from hiercred.errors import ArgumentError, FormulaError, HiercredError, nearest
from hiercred.estimators.base.families import BINOMIAL, FAMILIES, NEGATIVE_BINOMIAL, TWEEDIE
from hiercred.formula.expressions.expression import Share
from hiercred.formula.syntax.parse import Formula
from hiercred.models.common.syntax import Syntax
from hiercred.portfolio.read import Portfolio, Reading, check, portfolio_of, read_formula
from hiercred.portfolio.table import is_lazy

_AS_POWERS = {"poisson": 1, "quasipoisson": 1, "gamma": 2}
_OTHER_NAMES = {"logistic": BINOMIAL, "bernoulli": BINOMIAL} | dict.fromkeys(
    ("nb", "negbin", "nbinom", "nbinom2"), NEGATIVE_BINOMIAL
)
_WHY_NOT = {
    "power": "its variance follows from its mean",
    "cap": "it has no large claims",
    "folds": "its random terms are fitted by their likelihood",
    "theta": "only the negative binomial has a θ, which it estimates",
}


def check_family(family: Any, **tweedie_only: Any) -> None:
    """``tweedie_only`` are the keywords that the other families refuse, as the user gave them."""
    if not (isinstance(family, str) and family in FAMILIES):
        word = family.lower() if isinstance(family, str) else type(family).__name__.lower()
        advice = nearest(_OTHER_NAMES.get(word, word), FAMILIES)
        if word in _AS_POWERS:
            advice = f" Write power={_AS_POWERS[word]}, and leave family out."
        advice = advice or " For Poisson or Gamma give a power, as in glmm(formula, data, power=1)."
        raise HiercredError(f"family must be one of {list(FAMILIES)}, not {family!r}.{advice}")
    for name, value in tweedie_only.items():
        is_auto = name in ("cap", "theta") and isinstance(value, str) and value == "auto"
        if family != TWEEDIE and value is not None and not is_auto:
            raise ArgumentError(f"family={family!r} takes no {name}=, as {_WHY_NOT[name]}.")


def reading_for_family(family: str, formula: Formula, weights: Any, missing: str) -> Reading:
    if family == BINOMIAL and isinstance(formula.response, Share) and weights is not None:
        raise FormulaError(
            f"{formula.response.name} counts the trials itself, so it takes no weights=. Leave "
            "them out, or write the response as a share, with the trials as its weights."
        )
    return Reading(weights, missing, "share" if family == BINOMIAL else "non-negative")


def read_for_family(
    syntax: Syntax, family: str, formula: str, data: Any, weights: Any, missing: str
) -> Portfolio:
    """Read a binomial or a negative binomial portfolio."""
    parsed, source = read_formula(formula, data)
    syntax.check(parsed)
    # An engine may sum only the rows of equal weight.
    by_weight = family == NEGATIVE_BINOMIAL and is_lazy(source) and isinstance(weights, str)
    reading = reading_for_family(family, parsed, weights, missing)
    return portfolio_of(
        parsed, check(parsed, source, reading, carried=[weights] if by_weight else []), reading
    )
