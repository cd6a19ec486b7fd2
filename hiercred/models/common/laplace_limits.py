"""When the errors of Laplace's approximation matter, in every family of `glmm`."""

from __future__ import annotations

# Laplace's error matters if it moves a variance by more than both of these.
_STANDARD_ERRORS = 0.5
_SHARE = 0.05
LOG_LIKELIHOOD = 1.0  # its error in the log-likelihood matters if it is worth a parameter in AIC
_SHORTFALL = 0.2  # and so does a new group's price, if that lies this far below the mean

ACCURATE = "Laplace's approximation was used, as a check by quadrature finds it accurate here."


def largest_bias(variance: float, standard_error: float) -> float:
    return max(_STANDARD_ERRORS * standard_error, _SHARE * variance)


def shortfall_objection(shortfall: float) -> str | None:
    """``shortfall`` is the share of the mean group's price that the median group's lacks."""
    if shortfall <= _SHORTFALL:
        return None
    return (
        "the groups differ so much that Laplace's approximation, which charges a new group the "
        f"median, would price it {shortfall:.0%} below the mean"
    )
