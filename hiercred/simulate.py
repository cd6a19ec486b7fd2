"""Seeded simulators of portfolios whose true parameters are known."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import HiercredError, choose
from hiercred.estimators.lmm.whitening import STRUCTURES, correlation_matrix

__all__ = ["crossed", "extracts", "perils", "portfolio"]

Law = Callable[[np.random.Generator, np.ndarray, Floats], Any]
Laws = Mapping[str, Law | None]

_MAKES = ("Arden", "Borea", "Calder", "Dovra", "Elmar", "Fenwick", "Galene", "Halden")  # invented
_FIRST_YEAR = 2021  # of the extracts
_MEAN_CLAIMS = {"damage": 2200.0, "theft": 1500.0, "glass": 400.0}


@dataclass(frozen=True)
class SimulatedPortfolio:
    """The result of `portfolio`. Nodes are numbered from 1 within their parent.

    Attributes
    ----------
    aggregate : DataFrame
        One row per lowest node: its labels, ``weight``, the number of ``claims``, their
        ``amount``, and those two per unit of weight, ``frequency`` and ``ratio``.
    claims : DataFrame
        One row per claim: its labels and ``amount``.
    parameters : dict of DataFrame
        For each tier but the lowest, one row per node: its labels, ``weight``, and the true
        ``frequency`` and ``severity`` parameters where that tier has a law.
    """

    aggregate: pd.DataFrame
    claims: pd.DataFrame
    parameters: dict[str, pd.DataFrame]


def portfolio(
    nodes: Mapping[str, int | Sequence[int]],
    frequency: Laws | None = None,
    severity: Laws | None = None,
    weights: Any = None,
    *,
    seed: Any = None,
) -> SimulatedPortfolio:
    """Simulate a compound hierarchical portfolio of any depth, as actuar's ``simpf`` does.

    Parameters
    ----------
    nodes : mapping
        For each tier from the top down, the number of nodes under each parent: one number for
        all, or one per parent.
    frequency : mapping of callable, optional
        A law per tier, ``law(generator, parent, weights)``. It gets one parent's draw (zeros at
        the top) and one total weight per node, and returns one draw per node. A tier without a
        law passes its parent's draw on. The lowest tier draws the numbers of claims. Without
        ``frequency``, each node has one claim.
    severity : mapping of callable, optional
        Likewise, but the lowest tier draws once per claim. Without it, each claim is 1.
    weights : array, optional
        One per lowest node, in the order of the result. By default all are 1.
    seed : int or numpy Generator, optional

    Returns
    -------
    SimulatedPortfolio
        With the DataFrames ``aggregate`` and ``claims``, and ``parameters`` by tier.

    Examples
    --------
    >>> simulated = hc.simulate.portfolio(
    ...     {"contract": 2, "year": [3, 2]},
    ...     frequency={
    ...         "contract": lambda rng, parent, w: rng.gamma(2.0, size=len(w)),
    ...         "year": lambda rng, parent, w: rng.poisson(w * parent),
    ...     },
    ...     seed=1,
    ... )
    >>> simulated.aggregate["year"].tolist()
    [1, 2, 3, 1, 2]
    """
    generator, names = (
        np.random.default_rng(seed),
        list(nodes) if isinstance(nodes, Mapping) else [],
    )
    if not names or {"weight", "claims", "amount", "frequency", "severity", "ratio"} & set(names):
        raise HiercredError(
            "nodes must map tiers to counts, and no tier may be named as a column of the result."
        )
    parents, frames = _tree(nodes)
    size = len(parents[-1])
    totals = [np.ones(size) if weights is None else np.array(weights, float).ravel()]
    if len(totals[0]) not in (1, size) or not (np.isfinite(totals[0]) & (totals[0] > 0)).all():
        raise HiercredError(f"weights must be {size:,} positive numbers, one per lowest node.")
    totals = [np.resize(totals[0], size)]
    for parent in parents[:0:-1]:
        totals.insert(0, sum_by(parent, totals[0], 0))
    tables = [frame.assign(weight=total) for frame, total in zip(frames, totals, strict=True)]

    def descend(kind: str, laws: Laws, lowest: Codes) -> np.ndarray:
        """Draw down the tree, and at the bottom once for each of the nodes ``lowest``."""
        is_laws = isinstance(laws, Mapping) and all(map(callable, filter(None, laws.values())))
        if not is_laws or laws.get(names[-1]) is None:
            raise HiercredError(f"{kind} must map tiers to functions, with one for {names[-1]!r}.")
        for name in laws:
            choose(f"The {kind} tier", name, names)
        draw = np.zeros(1)
        for depth, name in enumerate(names):
            rows = lowest if name == names[-1] else np.arange(len(parents[depth]))
            draw = draw[parents[depth][rows]]
            if (law := laws.get(name)) is None:
                continue
            draw = np.asarray(law(generator, draw, totals[depth][rows]))
            if draw.shape != rows.shape or not np.isfinite(draw).all():
                raise HiercredError(
                    f"The {kind} law of {name!r} must return {len(rows):,} finite draws, not shape "
                    f"{draw.shape}. A law that ignores its parent needs size=len(weights)."
                )
            if name != names[-1]:
                tables[depth][kind] = draw
        return draw

    counts = (
        np.ones(size) if frequency is None else descend("frequency", frequency, np.arange(size))
    )
    if (counts < 0).any() or (counts % 1).any():
        raise HiercredError(
            f"The frequency law of {names[-1]!r} must draw whole numbers of claims."
        )
    node = np.repeat(np.arange(size), counts.astype(int))
    amounts = np.ones(len(node)) if severity is None else descend("severity", severity, node)
    amount = sum_by(node, amounts, size)
    return SimulatedPortfolio(
        tables[-1].assign(
            claims=counts.astype(int),
            amount=amount,
            frequency=counts / totals[-1],
            ratio=amount / totals[-1],
        ),
        frames[-1].take(node).reset_index(drop=True).assign(amount=amounts),
        dict(zip(names[:-1], tables, strict=False)),
    )


def _tree(nodes: Mapping[str, int | Sequence[int]]) -> tuple[list[Codes], list[pd.DataFrame]]:
    """Per tier, each node's parent and its labels."""
    parents: list[Codes] = []
    frames = [pd.DataFrame(index=[0])]
    for name, given in nodes.items():
        counts, above = np.atleast_1d(given), len(frames[-1])
        if (
            counts.shape not in ((1,), (above,))
            or counts.dtype.kind not in "iu"
            or counts.min() < 1
        ):
            raise HiercredError(
                f"nodes[{name!r}] must be a positive int, or a list of {above:,}: one per parent."
            )
        counts = np.resize(counts, above).astype(int)
        parent = np.repeat(np.arange(above), counts)
        number = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent] + 1
        parents.append(parent)
        frames.append(frames[-1].take(parent).reset_index(drop=True).assign(**{name: number}))
    return parents, frames[1:]


def crossed(
    rows: int = 4,
    columns: int = 4,
    periods: int = 5,
    *,
    mean: float = 5.0,
    variances: Mapping[str, float] | None = None,
    errors: str = "independent",
    correlation: float = 0.0,
    filled: float = 1.0,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate a two-way crossed table with normal effects, as in Wang (2005), section 4.4.

    Each cell has a mean weight that is uniform on 2 to 10, and each of its periods a weight that
    is uniform on half to one and a half times that.

    Parameters
    ----------
    rows, columns, periods : int
        The numbers of levels of ``a`` and of ``b``, and of periods in each cell.
    mean : float
        The collective mean.
    variances : mapping, optional
        Of "a", "b", "a:b" and "Residual". Those left out are 2, 1.5, 3 and 5.
    errors : {"independent", "exchangeable", "ar1", "ma1"}
        How the errors of one cell are correlated, as in `hiercred.lmm`.
    correlation : float
        That of errors one period apart.
    filled : float
        The share of the cells that have data.
    seed : int or numpy Generator, optional

    Returns
    -------
    DataFrame
        With ``a``, ``b``, ``period``, the response ``x``, the weight ``w``, and each cell's
        ``true_mean``.

    Examples
    --------
    >>> hc.simulate.crossed(10, 10, seed=1).shape
    (500, 6)
    """
    choose("errors", errors, STRUCTURES)
    variance = {"a": 2.0, "b": 1.5, "a:b": 3.0, "Residual": 5.0}
    for name, value in ({} if variances is None else variances).items():
        choose("The variance", name, variance)
        variance[name] = value
    if (
        not all(isinstance(n, Integral) and n > 0 for n in (rows, columns, periods))
        or not 0 < filled <= 1
        or not all(v >= 0 for v in variance.values())
    ):
        raise HiercredError(
            "Sizes must be positive ints, variances not negative, and filled in (0, 1]."
        )
    if correlation and errors == "independent":
        raise HiercredError('A correlation needs errors="exchangeable", "ar1" or "ma1".')
    try:
        root = np.linalg.cholesky(correlation_matrix(errors, correlation, periods))
    except np.linalg.LinAlgError:
        raise HiercredError(
            f"{errors} errors over {periods} periods cannot have the correlation {correlation}."
        ) from None

    generator = np.random.default_rng(seed)
    size = max(round(filled * rows * columns), 1)
    a, b = np.divmod(np.sort(generator.choice(rows * columns, size, replace=False)), columns)
    sd = {name: np.sqrt(value) for name, value in variance.items()}
    truth = mean + generator.normal(0, sd["a"], rows)[a] + generator.normal(0, sd["b"], columns)[b]
    truth += generator.normal(0, sd["a:b"], size)
    weight = generator.uniform(2, 10, (size, 1)) * generator.uniform(0.5, 1.5, (size, periods))
    noise = generator.normal(0, sd["Residual"], (size, periods)) @ root.T / np.sqrt(weight)
    return pd.DataFrame(
        {
            "a": np.repeat(a + 1, periods),
            "b": np.repeat(b + 1, periods),
            "period": np.tile(np.arange(1, periods + 1), size),
            "x": (truth[:, None] + noise).ravel(),
            "w": weight.ravel(),
            "true_mean": np.repeat(truth, periods),
        }
    )


def perils(policies: int = 50_000, *, seed: Any = None, truth: bool = False) -> pd.DataFrame:
    """Simulate a motor book with three perils and last year's premiums, for a rate review.

    Damage has a true interaction: young drivers are worse still in the city. It also differs by
    make and model. Theft differs by postcode, and glass is an optional cover. The market is the
    same for every seed, so a second seed gives rows to validate on.

    Parameters
    ----------
    policies : int
    seed : int or Generator, optional
    truth : bool
        Add each peril's true loss cost, as in ``expected_damage``.

    Returns
    -------
    DataFrame
        ``driver_age``, ``car_age``, ``area``, ``postcode``, ``make``, ``model`` and ``has_glass``;
        the ``exposure`` in years; the loss costs ``damage``, ``theft`` and ``glass``, which are
        losses over exposure; and the ``last_premium`` for a year, which is blank for new business.

    Examples
    --------
    >>> cars = hc.simulate.perils(1000, seed=1)
    >>> cars.shape, bool(cars.loc[~cars["has_glass"], "glass"].any())
    ((1000, 12), False)
    """
    _check_count("policies", policies)
    market, rng = np.random.default_rng(2026), np.random.default_rng(seed)

    def draw(levels: int, skew: float) -> Codes:
        shares = np.arange(1.0, levels + 1) ** -skew
        return rng.choice(levels, policies, p=shares / shares.sum())

    postcode, make, model = draw(200, 0.6), draw(len(_MAKES), 0.8), draw(15, 1.2)
    area = market.choice(np.array(["city", "town", "rural"]), 200)[postcode]
    age = np.rint(18 + 65 * rng.beta(1.4, 2.0, policies)).astype(int)
    car_age = np.minimum(rng.gamma(2.5, 3, policies), 30).astype(int)
    has_glass, is_new = rng.random(policies) < 0.6, rng.random(policies) < 0.1
    exposure = np.where(rng.random(policies) < 0.7, 1.0, rng.uniform(0.1, 1, policies).round(2))

    youth, in_city = np.exp((18 - age) / 9), area == "city"
    by_area = 0.3 * in_city - 0.2 * (area == "rural")
    by_car = market.normal(0, 0.2, (len(_MAKES), 1)) + market.normal(0, 0.2, (len(_MAKES), 15))
    expected = {
        "damage": 260 * np.exp((0.5 + in_city) * youth + by_area + by_car[make, model]),
        "theft": 70 * np.exp(by_area - 0.04 * car_age + market.normal(0, 0.45, 200)[postcode]),
        "glass": 45 * np.exp(-0.03 * car_age - by_area / 2) * has_glass,
    }
    book = pd.DataFrame(
        {
            "driver_age": age,
            "car_age": car_age,
            "area": area,
            "postcode": 1000 + 10 * postcode,
            "make": np.array(_MAKES)[make],
            "model": np.char.mod("M%02d", model + 1),
            "has_glass": has_glass,
            "exposure": exposure,
        }
    )
    for peril, mean_claim in _MEAN_CLAIMS.items():
        claims = rng.poisson(exposure * expected[peril] / mean_claim)
        book[peril] = (rng.gamma(1.5 * claims, mean_claim / 1.5) / exposure).round(2)
    # Last year's tariff knew the driver's age and the area, but not the car or the postcode.
    last = 70 + 430 * np.exp(0.6 * youth + 0.8 * by_area) + 50 * has_glass
    book["last_premium"] = np.where(is_new, np.nan, last.round(2))
    return book.assign(**{f"expected_{peril}": mean for peril, mean in expected.items() if truth})


def extracts(
    policies: int = 20_000, years: int = 3, *, seed: Any = None, truth: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate motor policies and their claims as two raw tables, for `hiercred.attach_claims`.

    A policy has a row for each calendar year in which it was in force, from 2021. A claim has
    one or two payments and may have a recovery, which can exceed them. The blanks and the age of
    0 carry risk. The market is the same for every seed, so a second seed gives rows to validate on.

    Parameters
    ----------
    policies, years : int
    seed : int or Generator, optional
    truth : bool
        Add each row's ``expected_frequency`` and ``expected_loss_cost``, and each peril's loss
        cost, as in ``expected_damage``. They are those of the claims that net to more than zero.

    Returns
    -------
    policies : DataFrame
        ``policy``, ``year``, ``start``, ``end`` (blank for a policy still in force) and the
        ``exposure`` in years; ``driver_age``, ``area`` and ``region``; ``second_age``, which is 0
        without a second driver, and ``second_sex``, which is then blank; and ``mileage``, which
        is blank where it was not declared.
    claims : DataFrame
        One row per payment: ``claim``, ``policy``, the loss's ``date``, ``peril`` and ``paid``.

    Examples
    --------
    >>> policies, claims = hc.simulate.extracts(1000, seed=1)
    >>> book = hc.attach_claims(
    ...     policies, claims, on="policy", amount="paid", claim="claim",
    ...     date="date", period=("start", "end"),
    ... )
    >>> bool(np.isclose(book["loss"].sum() - book["recoveries"].sum(), claims["paid"].sum()))
    True
    """
    _check_count("policies", policies)
    _check_count("years", years)
    market, rng = np.random.default_rng(2026), np.random.default_rng(seed)
    policy, rows = _policy_years(rng, policies, years)
    elapsed = rows["year"].to_numpy() - _FIRST_YEAR

    age = np.rint(18 + 62 * rng.beta(1.4, 2.0, policies)).astype(int)[policy] + elapsed
    area = rng.choice(np.array(["city", "town", "rural"]), policies, p=[0.3, 0.4, 0.3])[policy]
    region = rng.integers(0, 12, policies)[policy]
    has_second = (rng.random(policies) < 0.35)[policy]
    second_age = (rng.integers(18, 75, policies)[policy] + elapsed) * has_second
    second_sex = rng.choice(np.array(["F", "M"]), policies)[policy]
    mileage = np.rint(rng.lognormal(np.log(120), 0.45, policies))[policy] * 100
    is_declared = (rng.random(policies) < 0.88)[policy]
    rows = rows.assign(
        driver_age=age,
        area=area,
        region=np.char.mod("R%02d", region + 1),
        second_age=second_age,
        second_sex=pd.Series(second_sex).where(has_second),
        mileage=np.where(is_declared, mileage, np.nan),
    )

    by_area = 0.3 * (area == "city") - 0.2 * (area == "rural")
    by_use = np.where(is_declared, 0.4 * np.log(mileage / 12_000), 0.35)
    by_drivers = 0.9 * np.exp((18 - age) / 9) + 0.6 * np.exp((18 - second_age) / 9) * has_second
    frequencies = {
        "damage": 0.09 * np.exp(by_drivers + by_area + by_use),
        "theft": 0.02 * np.exp(2 * by_area + market.normal(0, 0.4, 12)[region]),
        "glass": 0.05 * np.exp(by_use - by_area / 2),
    }
    claims = _payments(rng, rows, frequencies)
    if truth:
        costs = {name: _MEAN_CLAIMS[name] * each for name, each in frequencies.items()}
        expected = {"frequency": sum(frequencies.values()), "loss_cost": sum(costs.values())}
        rows = rows.assign(**{f"expected_{name}": v for name, v in (expected | costs).items()})
    is_in_force = rows["end"] == pd.Timestamp(_FIRST_YEAR + years, 1, 1)
    return rows.assign(end=rows["end"].mask(is_in_force)), claims


def _policy_years(
    rng: np.random.Generator, policies: int, years: int
) -> tuple[Codes, pd.DataFrame]:
    """A row for each policy and calendar year with some cover, and each row's policy."""
    new_years = (np.datetime64(str(_FIRST_YEAR)) + np.arange(years + 1)).astype("datetime64[D]")
    days = (new_years - new_years[0]).astype(int)
    joins = rng.integers(0, days[-1], policies) * (rng.random(policies) < 0.4)
    leaves = joins + 14 + rng.exponential(6 * 365, policies).astype(int)
    start, end = np.maximum(joins[:, None], days[:-1]), np.minimum(leaves[:, None], days[1:])
    policy, year = np.nonzero(start < end)
    start, end = start[policy, year], end[policy, year]
    rows = {
        "policy": np.char.mod("P%07d", policy + 1),
        "year": _FIRST_YEAR + year,
        "start": new_years[0] + start,
        "end": new_years[0] + end,
        "exposure": (end - start) / np.diff(days)[year],
    }
    return policy, pd.DataFrame(rows)


def _payments(
    rng: np.random.Generator, rows: pd.DataFrame, frequencies: Mapping[str, Floats]
) -> pd.DataFrame:
    """Draw each claim's net amount, and then the payments and recoveries that add up to it."""
    means = np.column_stack(list(frequencies.values())) * rows[["exposure"]].to_numpy()
    # A tenth more are reported than cost anything, since the other party pays for them.
    counts = rng.poisson([means, means / 10])
    is_repaid, row, peril = np.unravel_index(
        np.repeat(np.arange(counts.size), counts.ravel()), counts.shape
    )
    size, names = len(row), np.array(list(frequencies))
    mean_claim = np.array([_MEAN_CLAIMS[name] for name in frequencies])[peril]
    cost = (mean_claim * rng.lognormal(-0.5, 1, size)).round(2)
    recovery = np.where(
        is_repaid,
        cost + 75 * (rng.random(size) < 0.3),  # with the costs of collecting it
        (cost * rng.random(size) * (rng.random(size) < 0.1)).round(2),
    )
    gross = np.where(is_repaid, cost, cost + recovery)
    advance = (gross * rng.random(size) * (rng.random(size) < 0.3)).round(2)
    paid = np.column_stack([advance, gross - advance, -recovery]).round(2)

    start, end = (rows[name].to_numpy().astype("datetime64[D]")[row] for name in ("start", "end"))
    date = start + rng.integers(0, (end - start).astype(int))
    by_date = np.argsort(date, kind="stable")
    number, payment = np.nonzero(paid[by_date])
    claim = by_date[number]
    return pd.DataFrame(
        {
            "claim": number + 1,
            "policy": rows["policy"].array[row[claim]],
            "date": date[claim],
            "peril": names[peril[claim]],
            "paid": paid[claim, payment],
        }
    )


def _check_count(name: str, count: Any) -> None:
    if not (isinstance(count, Integral) and int(count) > 0):
        raise HiercredError(f"{name} must be a positive whole number, not {count!r}.")
