"""Simulated books that are not large, clean motor books, for the tests and the benchmarks.

Each function gives rows with the response ``y``, the weight ``w`` and the true price ``truth``.
No book has a true interaction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

OUTCOME = ["y", "w", "truth"]


def _useless(rng, rows, count):
    """Columns that bear on nothing, factors and numbers in turn."""
    letters = np.array(list("abcdefgh"))
    return pd.DataFrame(
        {
            f"noise{j}": rng.integers(18, 80, rows)
            if j % 2
            else letters[rng.integers(8, size=rows)]
            for j in range(count)
        },
        index=range(rows),
    )


def _by_age(age):
    """Twice the risk at 18, and falling."""
    return np.exp(0.7 * np.exp((18 - np.asarray(age)) / 8))


def _totals(rng, expected_claims, mean_claim, sigma):
    """Each row's sum of a Poisson number of lognormal claims."""
    counts = rng.poisson(expected_claims)
    owner = np.arange(len(counts)).repeat(counts)
    sizes = np.exp(sigma * rng.standard_normal(len(owner)) - sigma**2 / 2)
    return mean_claim * np.bincount(owner, sizes, len(counts))


def thin_peril(rng, rows):
    """The few claims of a rare peril, on which no column bears."""
    return _useless(rng, rows, 14).assign(w=1.0, truth=2e3, y=2e3 * rng.gamma(0.7, 1 / 0.7, rows))


def wide_table(rng, rows, useless=30):
    """Two columns matter, and the others do not."""
    book = _useless(rng, rows, useless)
    book["age"], book["area"] = rng.integers(18, 80, rows), rng.choice(list("ABCD"), rows)
    truth = 0.06 * _by_age(book["age"]) * (1 + 0.4 * (book["area"] == "A"))
    return book.assign(w=1.0, truth=truth, y=rng.poisson(truth))


def towns(rng, rows):
    """One row of sums for each town, which has a risk of its own. One city is a third of all."""
    book = _useless(rng, rows, 14).assign(x=rng.standard_normal(rows))
    exposure = np.exp(3 + 1.7 * rng.standard_normal(rows))
    exposure[0] = exposure[1:].sum() / 2
    truth = 0.005 * np.exp(0.3 * book["x"])
    claims = rng.poisson(exposure * truth * rng.gamma(4, 0.25, rows))
    return book.assign(w=exposure, truth=truth, y=claims / exposure)


def repeated_policies(rng, rows):
    """Six years of each policy, which has a lasting risk of its own, and no column to name it."""
    count = rows // 6
    policies = _useless(rng, count, 4).assign(age=rng.integers(18, 80, count), w=1.0)
    policies["truth"] = 0.25 * _by_age(policies["age"])
    policy = np.arange(count).repeat(6)
    book = policies.iloc[policy].reset_index(drop=True)
    return book.assign(y=rng.poisson(book["truth"] * rng.exponential(1, count)[policy]))


def _motor(rng, rows, relative_claim, sigma):
    kind = np.array(["car", "van", "truck"])[rng.choice(3, rows, p=[0.8, 0.18, 0.02])]
    book = pd.DataFrame({"age": rng.integers(18, 80, rows), "kind": kind})
    book["size"] = rng.normal(12.5, 1.1, rows)  # the log of the sum insured
    frequency, claim = 0.08 * _by_age(book["age"]), 1000 * relative_claim(book)
    return book.assign(w=1.0, truth=frequency * claim, y=_totals(rng, frequency, claim, sigma))


def trucks(rng, rows):
    """One policy in fifty has claims that are ten times as large."""
    return _motor(rng, rows, lambda book: 1 + 9 * (book["kind"] == "truck"), 1.0)


def sums_insured(rng, rows):
    """Claims grow with the sum insured, and have a heavy tail."""
    return _motor(rng, rows, lambda book: np.exp(0.7 * (book["size"] - 12.5)), 1.6)


def heavy_tail(rng, rows):
    """Claims have one heavy-tailed law everywhere, so one cap for all rows is right."""
    return _motor(rng, rows, lambda book: 1.0, 1.8)


def fleets(rng, rows):
    """One row in 2,000 is a fleet of 300 vehicles, at the rates of single policies."""
    book = pd.DataFrame({"age": rng.integers(18, 80, rows), "fleet": rng.random(rows) < 1 / 2000})
    exposure, frequency = 1.0 + 299 * book["fleet"], 0.08 * _by_age(book["age"])
    loss = _totals(rng, exposure * frequency, 1000, 1.4)
    return book.assign(w=exposure, truth=1000 * frequency, y=loss / exposure)


def accounts(rng, rows):
    """The years of 500 accounts of very unequal size. Their risks are the same in all books."""
    lasting, account = np.random.default_rng(500), np.arange(rows) % 500
    exposure = np.exp(1.8 * lasting.standard_normal(500))[account]
    risk = lasting.gamma(3, 1 / 3, 500)[account]
    loss = _totals(rng, 0.2 * exposure * risk, 1000, 1.0)
    names = pd.Series(account).map("account {}".format)
    return pd.DataFrame(
        {"account": names, "w": exposure, "truth": 200 * risk, "y": loss / exposure}
    )


def dear_class(rng, rows):
    """A severity, in which three claims in 200 are of a class that costs ten times as much."""
    book = pd.DataFrame({"luxury": rng.random(rows) < 0.015, "age": rng.integers(18, 80, rows)})
    truth = 1000 * (1 + 9 * book["luxury"]) * np.sqrt(_by_age(book["age"]))
    return book.assign(w=1.0, truth=truth, y=truth * np.exp(rng.standard_normal(rows) - 0.5))


def special_values(rng, rows):
    """A number with thousands of values has two codes and a mass at zero, each of its own risk."""
    case = rng.choice(4, rows, p=[0.04, 0.04, 0.22, 0.7])
    x = np.where(case == 3, rng.gamma(2, 20_000, rows).round(), np.array([-9, -8, 0, 0])[case])
    truth = np.array([0.3, 0.04, 0.2, 0.1])[case]
    return pd.DataFrame({"x": x, "w": 1.0, "truth": truth, "y": rng.poisson(truth)})


@dataclass(frozen=True)
class Trial:
    simulate: Callable[[np.random.Generator, int], pd.DataFrame]
    rows: int
    power: float

    def book(self, seed=0, rows=None):
        return self.simulate(np.random.default_rng([seed, 0]), rows or self.rows)

    def quotes(self, seed=0):
        return self.simulate(np.random.default_rng([seed, 1]), 20_000)


TRIALS = {
    trial.simulate.__name__: trial
    for trial in (
        Trial(thin_peril, 80, 2),
        Trial(wide_table, 20_000, 1),
        Trial(towns, 600, 1),
        Trial(repeated_policies, 24_000, 1),
        Trial(trucks, 60_000, 1.6),
        Trial(sums_insured, 60_000, 1.6),
        Trial(heavy_tail, 60_000, 1.6),
        Trial(fleets, 60_000, 1.6),
        Trial(accounts, 2_500, 1.5),
        Trial(dear_class, 5_000, 2),
        Trial(special_values, 60_000, 1),
    )
}


def error(prices, rows):
    """The root mean square of log(price / truth), by the true premium of up to 300 units a row."""
    premium = rows["truth"] * rows["w"].clip(upper=300)
    return float(
        np.sqrt(np.average(np.log(np.asarray(prices) / rows["truth"]) ** 2, weights=premium))
    )
