"""Write the saved files of the present format version, with the premiums that they must give.

Usage: python -m tests.saved.write

Once a version is released, its folder is never written again.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hiercred as hc
from hiercred.io.envelope import VERSION
from tests.examples import CROSSED, NESTED, portfolio

RICH = "C(area, Sum) + bs(x, df=4) + center(t) + offset(log(w))"
R_FUNCTIONS = (
    "relevel(area, 'town') + poly(x, 2) + ns(w, df=3) + cut(t, c(0, 2, 4)) + I(t %in% c(1, 4))"
)


def models(data):
    def fit(function, right, rows=data, **keywords):
        return function(f"y ~ {right}", rows, weights="w", **keywords)

    early = data[(data["t"] < 4) & (data["a"] != "a02")]
    parts = {
        "frequency": hc.glmc(f"I(y / prior) ~ area + x + {NESTED}", data, weights="w", power=1),
        "severity": hc.glm("prior ~ s(x, k=5)", data, power=2),
    }
    tariff = hc.Tariff.from_fits(parts, data, weights="w", response="y", decimals=3)
    crossing = portfolio(rows=6, columns=3, periods=40)
    crossing["y"] *= 1 + (crossing["area"] == "city") * (crossing["b"] == crossing["b"][0])
    grouped = tariff.select("a", values={"a00": 1.2}, bounds=(0.5, 2)).group("a:b", 4, data=data)
    return {
        "hierarchical": fit(hc.hierarchical, NESTED, method="iterative"),
        "complement": fit(
            hc.hierarchical,
            NESTED,
            kind="multiplicative",
            complement="prior",
            k={"a": float("inf"), "a:b": 200},
        ),
        "crossed": fit(hc.crossed, CROSSED),
        "regression": fit(hc.regression, "t + (1 + t | a)"),
        "lmm": fit(hc.lmm, f"{RICH} + (1 + t | a) + (1 | b)"),
        "glm": fit(hc.glm, RICH, power=2),
        "glmc": fit(hc.glmc, f"{RICH} + {NESTED}", power=1.5),
        "cv": fit(hc.glmc, "area + (1 | a) + (1 | b)", power=1.5, method="cv"),
        "glmm": fit(hc.glmm, f"{RICH} + {CROSSED}", power=1.7, approximation="laplace"),
        "quadrature": fit(hc.glmm, f"area + {NESTED}", power=2, approximation="quadrature"),
        "curves": fit(hc.glmc, "s(x, shape='increasing') + s(w, k=6) + (1 | a)", power=2),
        "surface": fit(hc.glm, "s(x, w, k=4)", power=2),
        "functions": fit(hc.glmc, f"{R_FUNCTIONS} + (1 | a)", power=2),
        "updated": fit(hc.glmc, f"area + {NESTED}", early, power=1).update(
            data.drop(early.index), decay=0.9
        ),
        "shrunk": fit(
            hc.glmm,
            "s(x, tail=3) + shrink(area) + shrink(t, shape='increasing') + shrink(x, area, k=3)"
            " + (1 | a)",
            power=2,
            cap="auto",
        ),
        "search": fit(hc.search, "x + area + b + (1 | a)", crossing, power=2, pairs=["area", "b"]),
        "tariff": tariff.select("a:b", bounds=(0.9, 1.1), data=data),
        "grouped": grouped,
        "premium": hc.Premium(
            {"main": grouped, "flat": hc.Tariff(3, {})},
            trend={"main": 1.05, "flat": 1},
            fixed=2,
            variable=0.2,
            current="prior",
            limits=(-0.1, 0.5),
            minimum=30,
            decimals=2,
        ).balance(data, weights="w", total=1.3 * data["w"] @ data["prior"]),
    }


def with_raw_columns(data):
    """``gap`` has blanks and a code of -1, and ``kind`` has blanks."""
    place = np.arange(len(data))
    gap = data["x"].mask(place % 5 == 0).mask(place % 5 == 1, -1)
    return data.assign(gap=gap, kind=data["area"].mask(place % 3 == 0))


def models_of_raw_tables():
    """Those with the fields of version 4."""
    data = with_raw_columns(portfolio(rows=6, columns=3, periods=100))
    rng = np.random.default_rng(0)
    data["prior"], data["t"] = 30.0, data["t"] % 4 + 1
    data["y"] = data["y"].rank() / 20 * np.where(data["gap"] == -1, 2, 1)
    data["claims"] = rng.poisson(data["y"] / 20 * rng.gamma(2, 0.5, len(data)))
    dear = data[(data["area"] != "city") | (data.index % 16 == 0)]  # the city is small and dear
    size = np.where(dear["area"] == "city", 30, 1) * rng.gamma(4, 1, len(dear))
    dear = dear.assign(loss=(rng.random(len(dear)) < 0.35) * size)
    level = {"weights": "w", "missing": "level"}
    curve = "s(gap, k=5, special=[-1])"
    blanks = hc.glmc(f"y ~ {curve} + shrink(kind, gap, k=3) + {NESTED}", data, power=2, **level)
    tariff = hc.Tariff.from_fits(blanks, data, decimals=3)
    reduced = tariff.group("a:b", 3, data=data, parent="a").drop("kind:gap", data).simplify(data)
    drifted = data.assign(y=data["y"] * np.where(data["gap"].isna(), 2, 1))
    offered = data[["y", "w", "gap", "a", "x", "prior"]]
    return {
        "blanks": blanks,
        "plain_blanks": hc.lmm("y ~ gap + kind + (1 + t | a)", data, **level),
        "following_cap": hc.glmc("loss ~ area + (1 | a)", dear, power=1.5, cap="auto"),
        "theta": hc.glm("claims ~ area + x", data, power=1.2, theta=3),
        "dot": hc.search("y ~ .", offered, power=2, **level),
        "binomial": hc.glmm("I(claims > 1) ~ s(x, k=5) + (1 | a)", data, family="binomial"),
        "negative_binomial": hc.glm("claims ~ area + shrink(a)", data, family="negative-binomial"),
        "slopes": hc.glmm("claims ~ t + (1 + t | a)", data, power=1),
        "reduced": reduced,
        "rerated": hc.rerate(reduced, drifted, power=2),
        "within": hc.Premium(
            {"main": reduced, "flat": hc.Tariff(3, {})},
            covers={"flat": "I(x > 3)"},
            current="prior",
            limits=(-0.11, 0.52),
            decimals=0,
            rounding="within",
        ).balance(data, weights="w", total=1.2 * data["w"] @ data["prior"]),
    }


def main():
    data = with_raw_columns(portfolio(rows=6, columns=3, periods=4).round(2))
    data["prior"] = (25 + 4 * data["x"]).round(2)
    rows = pd.concat([data[::7], data[:1].assign(a="new"), data[:1].assign(b="new")])
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    premiums = rows.drop(columns="y").reset_index(drop=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        for name, model in (models(data) | models_of_raw_tables()).items():
            model.save(folder / f"{name}.json")
            premiums[name] = model.predict(rows).to_numpy()
    premiums.to_csv(folder / "premiums.csv", index=False)


if __name__ == "__main__":
    main()
