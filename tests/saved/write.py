"""Write the saved files of the present format version, with the premiums that they must give.

Usage: python -m tests.saved.write

Once a version is released, its folder is never written again.
"""

import warnings
from pathlib import Path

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


def main():
    data = portfolio(rows=6, columns=3, periods=4).round(2)
    data["prior"] = (25 + 4 * data["x"]).round(2)
    rows = pd.concat([data[::7], data[:1].assign(a="new"), data[:1].assign(b="new")])
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    premiums = rows.drop(columns="y").reset_index(drop=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        for name, model in models(data).items():
            model.save(folder / f"{name}.json")
            premiums[name] = model.predict(rows).to_numpy()
    premiums.to_csv(folder / "premiums.csv", index=False)


if __name__ == "__main__":
    main()
