"""How `monitor` and `rerate` do on simulated books, with and without drift.

python -m benchmarks.drift [alarms] [rerating] [--runs N]
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hiercred as hc
from hiercred.errors import held_back

COLUMNS = "age + bonus + region + brand + fuel + body"
FORMULA = "y ~ s(age) + s(bonus) + region + shrink(brand) + fuel + body"
_MARKET = np.random.default_rng(2026)
_REGIONS, _BRANDS = _MARKET.normal(0, 0.15, 20), _MARKET.normal(0, 0.1, 11)
_TOWNS = _MARKET.normal(0, 0.25, (2, 3_000))


@dataclass(frozen=True)
class Kind:
    """A kind of book. The power says whether y is a frequency, a loss cost or a severity."""

    name: str
    power: float
    tail: float = 1.0  # the log standard deviation of a claim
    truck_claims: float = 1.0  # how much dearer the claims of 2% of the rows are
    young_tail: float = 0.0  # added to the tail of drivers under 30
    giants: int = 0  # claims of a thousand times the mean
    spread: float = 0.0  # the variance of each row's own risk
    size: float = 1.0  # the exposure of a row, for sums
    share: float = 1.0  # of the usual number of rows
    towns: bool = False
    years: int = 1  # rows of each policy

    def book(self, rows, seed, level=1.0, drift=0.0):
        """With a drift, one region is so much dearer on the log scale, and the young too."""
        rng, rows = np.random.default_rng(seed), int(rows * self.share)
        age = np.rint(18 + 65 * rng.beta(1.6, 2.2, rows))
        bonus = np.rint(50 + rng.exponential(8 + 40 * np.exp((18 - age) / 12))).clip(max=150)
        shares = np.arange(1.0, 21) ** -0.8
        region, brand = rng.choice(20, rows, p=shares / shares.sum()), rng.integers(0, 11, rows)
        diesel, truck = rng.random(rows) < 0.5, rng.random(rows) < 0.02
        w = rng.uniform(0.1, 1, rows) * (
            rng.lognormal(np.log(self.size), 1, rows) if self.size > 1 else 1
        )
        town = rng.integers(0, _TOWNS.shape[1], rows)
        linear = 0.5 * np.exp((18 - age) / 8) + 0.015 * (bonus - 50) + 0.15 * diesel
        linear += _REGIONS[region] + _BRANDS[brand] + np.log(level)
        linear += drift * ((region == 2) + (age < 26))
        if self.towns:
            linear += _TOWNS[0, town] + bool(drift) * _TOWNS[1, town]
        policy = np.arange(rows) // self.years * self.years  # the first row of each
        age, bonus, region, brand, diesel, truck, linear = (
            each[policy] for each in (age, bonus, region, brand, diesel, truck, linear)
        )
        severity = np.where(truck, self.truck_claims, 1.0)
        if self.power == 2:
            w, frequency = 1.0 + (rng.random(rows) < 0.05), 1.0
            severity, counts = severity * np.exp(linear), w.astype(int)
        else:
            frequency = 0.07 * np.exp(linear) / np.sqrt(severity)
            own = rng.gamma(1 / self.spread, self.spread, rows)[policy] if self.spread else 1.0
            counts = rng.poisson(w * frequency * own)
        row = np.repeat(np.arange(rows), counts)
        tail = self.tail + self.young_tail * (age[row] < 30)
        claims = severity[row] * rng.lognormal(-(tail**2) / 2, tail)
        claims[rng.integers(0, len(row), self.giants)] = 1_000
        book = {
            "age": age,
            "bonus": bonus,
            "region": _labels("R", region),
            "brand": _labels("B", brand),
            "fuel": _labels("F", diesel),
            "body": _labels("V", truck),
            "town": _labels("T", town),
            "w": w,
            "y": (counts if self.power == 1 else np.bincount(row, claims, rows)) / w,
            "truth": frequency * (1.0 if self.power == 1 else severity),
        }
        return pd.DataFrame(book)


def _labels(prefix, codes):
    present, codes = np.unique(codes.astype(int), return_inverse=True)
    return pd.Categorical.from_codes(codes, [f"{prefix}{code:04d}" for code in present])


KINDS = [
    Kind("counts", 1),
    Kind("overdispersed counts", 1, spread=2, size=3, share=0.3),
    Kind("loss costs", 1.5),
    Kind("loss costs, heavy tail", 1.8, tail=1.6),
    Kind("loss costs, a dear class", 1.5, truck_claims=25),
    Kind("loss costs, a class with a heavier tail", 1.5, young_tail=0.7),
    Kind("loss costs, three giant claims", 1.5, giants=3),
    Kind("loss costs of fleets", 1.5, size=20, share=0.05),
    Kind("counts of towns, each with a risk of its own", 1, spread=0.1, size=300, share=0.01),
    Kind("counts, six years of each policy", 1, spread=1, size=3, share=0.4, years=6),
    Kind("severities", 2, share=0.05),
]


def alarms(runs, rows=60_000):
    """Each run fits last year's book afresh, and last year's is no larger than this year's."""
    print("| Book | Sound | Level up by 20% | Overall interval covers | A doubling found |")
    print("|---|--:|--:|--:|--:|")
    for kind in KINDS:
        results = []
        for seed in range(runs):
            past = Kind(**vars(kind) | {"giants": 0}).book(rows, [seed, 0])
            fit = hc.glm(FORMULA, past, weights="w", power=kind.power)
            book = kind.book(rows, [seed, 1])
            sound = hc.monitor(fit, book)
            higher = hc.monitor(fit, kind.book(rows, [seed, 2], level=1.2))
            drifted = hc.monitor(fit, kind.book(rows, [seed, 3], drift=np.log(2)))
            true_ratio = book["w"] @ book["truth"] / sound.overall["expected"]
            results.append(
                (
                    sound.table["supported"].any(),
                    higher.table["supported"].any(),
                    sound.overall["lower"] <= true_ratio <= sound.overall["upper"],
                    drifted.table.query("supported")["column"].isin(["region", "age"]).any(),
                )
            )
        _print(kind.name, 100 * np.mean(results, axis=0), "{:.0f}")


def rerating(runs, old_rows=400_000, new_rows=60_000):
    """The median over the runs of the root mean square of log(price / truth), in percent."""
    print("| Book | Drift | Keep, rebalanced | Search again | Rerate |\n|---|---|--:|--:|--:|")
    for kind in [
        *KINDS[:1],
        *KINDS[2:5],
        KINDS[7],
        KINDS[-1],
        Kind("counts, 3,000 towns", 1, towns=True),
    ]:
        formula = f"y ~ {COLUMNS}" + " + (1 | town)" * kind.towns
        errors = {0.0: [], 0.5: []}
        for seed in range(runs):
            past = kind.book(old_rows, [seed, 0])
            fit = hc.search(formula, past, weights="w", power=kind.power)
            tariff = hc.Tariff.from_fits(fit, past, response="y")
            for drift, found in errors.items():
                book = kind.book(new_rows, [seed, 1], drift=drift)
                again = hc.search(formula, book, weights="w", power=kind.power)
                models = tariff, again, hc.rerate(tariff, book, power=kind.power)
                found.append([_error(model.predict(book), book) for model in models])
        for drift, found in errors.items():
            _print(f"{kind.name} | {'yes' if drift else 'no'}", np.median(found, axis=0), "{:.1f}")


def _error(prices, book):
    balanced = prices * (book["w"] @ book["y"]) / (book["w"] @ prices)
    return 100 * np.sqrt(np.average(np.log(balanced / book["truth"]) ** 2, weights=book["w"]))


def _print(name, figures, style):
    print(f"| {name} | {' | '.join(map(style.format, figures))} |", flush=True)


def main():
    studies = {"alarms": (alarms, 100), "rerating": (rerating, 5)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--runs", type=int)
    options = parser.parse_args()
    for name in options.studies:
        study, runs = studies[name]
        print(f"\n{name}, in percent, over {options.runs or runs} runs\n")
        with held_back():
            study(options.runs or runs)


if __name__ == "__main__":
    main()
