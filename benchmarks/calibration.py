"""How often intervals cover, tests reject and the guard fires, on simulated portfolios.

python -m benchmarks.calibration [coverage] [size] [guard] [--runs N]
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hiercred as hc

SLOPE = 0.2  # of both covariates


@dataclass(frozen=True, kw_only=True)
class Scenario:
    name: str
    random: str = "(1 | a)"
    levels: int = 60  # of a
    rows: int = 4_000
    frequency: float = 0.3
    sd: tuple[float, float, float] = (0.3, 0, 0)  # of the log relativities of a, b and a:b
    power: float = 1
    overdispersed: bool = False

    def portfolio(self, seed):
        """The levels of a differ much in size. `between` and `useless_a` vary only with them."""
        rng, rows = np.random.default_rng([seed, self.rows]), self.rows
        sizes = rng.lognormal(0, 1, self.levels)
        a, b = rng.choice(self.levels, rows, p=sizes / sizes.sum()), rng.integers(0, 12, rows)
        data = pd.DataFrame(
            {
                "a": a,
                "b": b,
                "c": rng.integers(0, 30, rows),
                "within": rng.normal(size=rows).round(1),
                "between": rng.normal(size=self.levels)[a],
                "useless": rng.choice(list("pqrs"), rows),
                "useless_a": rng.choice(list("pqr"), self.levels)[a],
                "x": rng.integers(18, 80, rows),
                "w": rng.uniform(0.2, 1, rows),
            }
        )
        effects = rng.normal(size=(3, self.levels, 12)) * np.reshape(self.sd, (3, 1, 1))
        log_mean = SLOPE * (data["within"] + data["between"])
        log_mean += effects[0, a, 0] + effects[1, 0, b] + effects[2, a, b]
        mean, w = self.frequency * np.exp(log_mean), data["w"]
        if self.power == 1:
            spread = rng.gamma(1, 1, rows) if self.overdispersed else 1
            return data.assign(y=rng.poisson(w * mean * spread) / w)
        if self.power == 2:
            return data.assign(y=rng.gamma(2 * w, mean / (2 * w)))
        return data.assign(y=rng.gamma(rng.poisson(w * mean**0.5 / 2), 2 * mean**0.5) / w)

    def fit(self, model, fixed, data, random=None):
        function, options = MODELS[model]
        formula = f"y ~ {fixed} + {random or self.random}"
        return function(formula, data, weights="w", power=self.power, **options)


MODELS = {
    "cv": (hc.glmc, {"method": "cv"}),
    "ohlsson": (hc.glmc, {"covariance": "joint"}),
    "glmm": (hc.glmm, {}),
}
CROSSED = "(1 | a) + (1 | b)"
SCENARIOS = [
    Scenario(name="counts"),
    Scenario(name="counts, thick levels", frequency=30),
    Scenario(name="counts, thin levels", levels=1_000, sd=(0.5, 0, 0)),
    Scenario(name="counts, overdispersed", frequency=2, overdispersed=True),
    Scenario(name="counts, crossed", random=CROSSED, sd=(0.3, 0.3, 0)),
    Scenario(name="counts, nested", random="(1 | a/b)", sd=(0.3, 0, 0.3), frequency=1),
    Scenario(name="loss costs, crossed", random=CROSSED, sd=(0.3, 0.3, 0), power=1.5),
    Scenario(name="severities", power=2, rows=1_500),
]


def coverage(scenario, model, seed):
    """Whether the 95% interval covers each slope."""
    limits = scenario.fit(model, "within + between", scenario.portfolio(seed)).conf_int()[1:]
    return (limits[0] < SLOPE) & (limits[1] > SLOPE)


def size(scenario, model, seed):
    """Whether drop1 rejects each useless term at 5%."""
    data = scenario.portfolio(seed)
    fixed, random = "within + between + useless + useless_a + s(x)", f"{scenario.random} + (1 | c)"
    pvalues = hc.drop1(scenario.fit(model, fixed, data, random), data)["pvalue"]
    return pvalues[["useless", "useless_a", "s(x)", "c"]] < 0.05


def guard(scenario, model, seed):
    """Whether each check warns, with one more random term that has no variance."""
    data, random = scenario.portfolio(seed), f"{scenario.random} + (1 | c)"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario.fit(model, "within + between", data, random)
    signs = {"overfit": "overfit", "one row": "One row", "overdispersion": "overdispersed"}
    return pd.Series({n: any(s in str(w.message) for w in caught) for n, s in signs.items()})


def main():
    studies = {study.__name__: study for study in (coverage, size, guard)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--models", nargs="+", default=list(MODELS))
    parser.add_argument("--runs", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hc.HiercredWarning)
    for name in options.studies:
        print(f"\n{name}, in percent of {options.runs} runs")
        for number, (scenario, model) in enumerate(
            (scenario, model) for scenario in SCENARIOS for model in options.models
        ):
            runs = [studies[name](scenario, model, seed) for seed in range(options.runs)]
            shares = 100 * pd.DataFrame(runs).mean()
            if not number:
                print(f"| Portfolio | Model | {' | '.join(shares.index)} |")
                print("|---|---|" + "--:|" * len(shares))
            figures = " | ".join(f"{share:.1f}" for share in shares)
            print(f"| {scenario.name} | {model} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
