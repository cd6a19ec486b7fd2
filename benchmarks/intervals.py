"""How often `predict_interval` and `rating_tables(alpha=)` cover the truth, on simulated books.

python -m benchmarks.intervals [--runs N] [NAME ...]
"""

import argparse
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import hiercred as hc
from hiercred.errors import held_back

ROWS, LEVELS, SUBLEVELS, QUOTES = 4_000, 40, 6, 400


@dataclass(frozen=True)
class Study:
    name: str
    function: object
    terms: str
    options: dict = field(default_factory=dict)
    sd: tuple[float, float, float] = (0, 0, 0)  # of the effects of a, b and a:b
    slope_sd: float = 0  # of the slopes of x by a
    mean: float = 0.3
    tail: float = 0  # the log standard deviation of lognormal claims

    def book(self, seed):
        """The levels of a differ much in size. The last five have no rows, and are only quoted."""
        rng, size = np.random.default_rng(seed), ROWS + QUOTES
        shares = rng.lognormal(0, 1, LEVELS)
        a = rng.choice(LEVELS, size, p=shares / shares.sum())
        a[-QUOTES // 4 :] = LEVELS + rng.integers(0, 5, QUOTES // 4)
        b, x = rng.integers(0, SUBLEVELS, size), rng.uniform(0, 4, size).round(1)
        area, w = rng.integers(0, 3, size), rng.uniform(0.2, 1, size)
        effects = rng.normal(size=(4, LEVELS + 5, SUBLEVELS))
        linear = self.sd[0] * effects[0, a, 0] + self.sd[1] * effects[1, 0, b]
        linear += self.sd[2] * effects[2, a, b] + self.slope_sd * effects[3, a, 0] * x
        linear += 0.2 * area * ("area" in self.terms)
        linear += 0.4 * np.sin(x) if "s(x)" in self.terms else 0.1 * x * ("x" in self.terms)
        power = self.options.get("power", 1 if "kind" in self.options else 0)
        truth = self.mean * np.exp(linear) if power else linear
        if power == 0:
            y = rng.normal(truth, 1 / np.sqrt(w))
        elif power == 2:
            y = rng.gamma(2 * w, truth / (2 * w))
        else:
            row = np.repeat(np.arange(size), rng.poisson(w * truth))
            amounts = rng.lognormal(-(self.tail**2) / 2, self.tail, len(row))
            y = np.bincount(row, amounts, size) / w
        labels = {"a": np.char.mod("a%02d", a), "b": np.char.mod("b%d", b)}
        book = pd.DataFrame(labels | {"area": np.char.mod("z%d", area), "x": x, "w": w})
        return book.assign(y=y, truth=truth), self.sd[0] * effects[0, :LEVELS, 0]

    def run(self, seed):
        """The shares covered: of quotes with a seen and an unseen a, and of the table of a."""
        book, effects = self.book(seed)
        fit = self.function(f"y ~ {self.terms}", book[:ROWS], weights="w", **self.options)
        quotes = book[ROWS:]
        ends = fit.predict_interval(quotes)
        covered = quotes["truth"].between(ends["lower"], ends["upper"])
        is_seen, tables = quotes["a"].isin(book["a"][:ROWS]), fit.rating_tables(alpha=0.05)
        shares = {"Seen levels": covered[is_seen].mean(), "New levels": np.nan, "Table": np.nan}
        if (table := tables.get("a", tables.get("shrink(a)"))) is not None:
            effects = effects[table.index.str[1:].astype(int)]
            if "shrink(a)" in tables:  # it is centred
                effects = effects - np.average(effects, weights=table["weight"])
            elif "relativity" in table and self.function is not hc.glmm:  # their mean is 1
                effects = effects - self.sd[0] ** 2 / 2
            effects = np.exp(effects) if "relativity" in table else effects
            shares["New levels"] = covered[~is_seen].mean()
            shares["Table"] = ((table["lower"] <= effects) & (effects <= table["upper"])).mean()
        return shares


COUNTS, CV, A = {"power": 1}, {"power": 1, "method": "cv"}, (0.3, 0, 0)
COSTS, NESTED, CROSSED = {"power": 1.5}, (0.3, 0, 0.3), (0.3, 0.3, 0)
TWO_WAY, PLAIN = "(1 | a) + (1 | b)", "area + x + (1 | a)"
STUDIES = [
    Study("glm, counts, a curve", hc.glm, "area + s(x)", COUNTS),
    Study("glm, loss costs", hc.glm, "area + x", COSTS, tail=1),
    Study("glm, heavy claims, capped", hc.glm, "area + x", COSTS | {"cap": "auto"}, tail=1.5),
    Study("glm, a shrunk table", hc.glm, "area + shrink(a)", COUNTS, A),
    Study("glm, a faint shrunk table", hc.glm, "area + shrink(a)", COUNTS, (0.08, 0, 0)),
    Study("glmc, counts", hc.glmc, PLAIN, COUNTS, A),
    Study("glmc, a faint term", hc.glmc, PLAIN, COUNTS, (0.08, 0, 0)),
    Study("glmc by cv, counts", hc.glmc, PLAIN, CV, A),
    Study("glmc by cv, thick levels", hc.glmc, PLAIN, CV, A, mean=30),
    Study("glmc by cv, nested", hc.glmc, "area + (1 | a/b)", CV, NESTED),
    Study("glmc, crossed loss costs", hc.glmc, f"area + {TWO_WAY}", COSTS, CROSSED, tail=1),
    Study("glmm, counts", hc.glmm, PLAIN, COUNTS, A),
    Study("glmm, crossed severities", hc.glmm, f"area + {TWO_WAY}", {"power": 2}, CROSSED),
    Study("hierarchical, nested", hc.hierarchical, "(1 | a/b)", {}, NESTED),
    Study("hierarchical, counts", hc.hierarchical, "(1 | a)", {"kind": "multiplicative"}, A),
    Study("crossed", hc.crossed, f"{TWO_WAY} + (1 | a:b)", {}, (0.3, 0.3, 0.3)),
    Study("regression", hc.regression, "x + (1 + x | a)", {}, (0.5, 0, 0), 0.2),
    Study("lmm, crossed", hc.lmm, f"area + x + {TWO_WAY}", {}, CROSSED),
    Study("lmm, slopes", hc.lmm, "area + x + (1 + x | a) + (1 | a:b)", {}, (0.5, 0, 0.3), 0.2),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the studies whose names hold one of these")
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    print(f"Coverage of 95% intervals, in percent, over {options.runs} books\n")
    print("| Model | Seen levels | New levels | Table |\n|---|--:|--:|--:|")
    for study in STUDIES:
        if any(name in study.name for name in options.names or [""]):
            with held_back():
                shares = 100 * pd.DataFrame(map(study.run, range(options.runs))).mean()
            figures = " | ".join(f"{share:.1f}".replace("nan", "") for share in shares)
            print(f"| {study.name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
