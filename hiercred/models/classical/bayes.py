"""Linear Bayes premiums."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.numbers import as_numbers
from hiercred.errors import (
    ArgumentError,
    DataError,
    HiercredError,
    choose,
    counted,
    nearest,
    preview,
)
from hiercred.estimators.credibility.conjugate import PAIRS, update
from hiercred.models.common.arguments import is_number
from hiercred.portfolio.table import whole_frame


@dataclass(frozen=True, kw_only=True)
class BayesResult:
    """The result of `bayes`. For many contracts `z`, `estimate` and `premium` are Series.

    Attributes
    ----------
    likelihood : str
    mean : float
        The collective premium; for Pareto, the prior mean of the shape.
    z : float or Series
        The credibility factor.
    estimate : float or Series
        The posterior mean of what `mean` is the prior mean of.
    premium : float, Series or None
        The same as `estimate`, but None for Pareto.
    """

    likelihood: str
    mean: float
    z: Any
    estimate: Any
    premium: Any


def bayes(likelihood: str, data: Any = None, **parameters: float) -> BayesResult:
    """Compute the Bayesian premium for a conjugate pair, which is a credibility premium.

    Parameters
    ----------
    likelihood : str
        With a Gamma prior (``shape``, ``rate=1`` or ``scale``):
        "poisson", "exponential", "gamma" (also
        ``likelihood_shape``) and "pareto" (also ``minimum``). With a Beta prior (``a``, ``b``):
        "bernoulli", "geometric", and with ``size`` "binomial" and "negative binomial". With a
        normal prior (``mean=0``, ``sd=1``): "normal" (also ``likelihood_sd=1``).
    data : sequence or DataFrame, optional
        One contract's observations, or a table with one row per contract and nothing but
        observations in its columns. NaN is a period not observed. Without data, the prior.
    **parameters : float
        As listed under ``likelihood``.

    Returns
    -------
    BayesResult
        With ``mean``, ``z``, ``estimate`` and ``premium``. For Pareto the first and third are of
        the shape parameter, and ``premium`` is None.

    Examples
    --------
    >>> hc.bayes("poisson", [5, 3, 0, 1, 1], shape=3, rate=3)
    BayesResult(likelihood='poisson', mean=1.0, z=0.625, estimate=1.625, premium=1.625)
    """
    if likelihood == "negative_binomial":
        likelihood = "negative binomial"
    choose("likelihood", likelihood, PAIRS)
    pair, prior = PAIRS[likelihood], _parameters(likelihood, parameters)
    values, index = _observations(data)
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        outside = seen & ~(np.isfinite(values) & pair.contains(values, prior))
    if outside.any():
        raise DataError(
            f"The support of the {likelihood} likelihood is {pair.support}, but the data have "
            f"{counted(int(outside.sum()), 'value')} outside it: {preview(values[outside])}."
        )
    volume, total = seen.sum(axis=1).astype(float), np.nansum(values, axis=1)
    if likelihood == "pareto":
        volume, total = np.nansum(np.log(values / prior.minimum), axis=1), volume
    mean, constant = pair.prior(prior)
    z, estimate = (
        float(result[0]) if index is None else pd.Series(result, index)
        for result in update(volume, total, mean, constant)
    )
    return BayesResult(
        likelihood=likelihood,
        mean=mean,
        z=z,
        estimate=estimate,
        premium=None if likelihood == "pareto" else estimate,
    )


def _parameters(likelihood: str, given: dict[str, float]) -> SimpleNamespace:
    pair = PAIRS[likelihood]
    takes = f"The {likelihood} likelihood takes {', '.join(pair.parameters)}"
    if "rate" in pair.parameters and "scale" in given and "rate" not in given:
        scale = given.pop("scale")
        given["rate"] = 1 / scale if is_number(scale) and scale else scale
    values: dict[str, Any] = {**pair.parameters, **given}
    for name, value in reversed(values.items()):
        if name not in pair.parameters:
            raise ArgumentError(f"{takes}, not {name!r}.{nearest(name, pair.parameters)}")
        if value is None:
            raise ArgumentError(f"{takes}; {name} is missing.")
        if not (is_number(value) and (value > 0 or name == "mean")):
            raise HiercredError(
                f"{name} must be a {'finite' if name == 'mean' else 'positive'} number, not "
                f"{value!r}."
            )
        if name == pair.above_one and value <= 1:
            raise HiercredError(
                f"The prior gives no finite mean premium unless {name} > 1, and it is {value}."
            )
    if likelihood == "binomial" and values["size"] % 1:
        raise HiercredError(f"size must be a whole number, not {values['size']}.")
    return SimpleNamespace(**{name: float(value) for name, value in values.items()})


def _observations(data: Any) -> tuple[Floats, pd.Index | None]:
    """Contracts × periods, and the contracts' index if there may be several."""
    if data is None:
        return np.zeros((1, 0)), None
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        data = whole_frame(data, "bayes")
    if not isinstance(data, pd.DataFrame):
        is_array = isinstance(data, pd.Series | np.ndarray)
        cells = data if is_array else np.atleast_1d(np.array(data, object))
        if cells.ndim <= 1 and len(cells) and np.ndim(np.asarray(cells)[0]):
            cells = pd.DataFrame(zip_longest(*cells)).T  # contracts with different periods
        if cells.ndim <= 1:
            return as_numbers(pd.Series(cells), "The data")[None, :], None
        data = pd.DataFrame(cells)
    columns = [as_numbers(column, f"Column {name!r}") for name, column in data.items()]
    return np.reshape(columns, (len(columns), len(data))).T, data.index
