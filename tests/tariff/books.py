"""A simulated book with its fits, an awkward tariff, and a literal reading of any tariff."""

import io
from functools import cache

import numpy as np
import pandas as pd

import hiercred as hc

ODD = [
    *("O'Neil", "back\\slash", "ends\\", 'say "so"', "`tick`", "${java.home}", "{x}", "100%", "?"),
    *("", "007", "7", "=1+1", "NULL", "two\nlines", "Škoda", "--", "'); DROP TABLE quotes; --"),
]
MAKE, BONUS = 'the "make"', "no.claims `bonus`\\"


@cache
def book(rows=4000):
    rng = np.random.default_rng(5)
    make, model = rng.integers(0, 8, rows), rng.integers(0, 4, rows)
    data = pd.DataFrame(
        {
            "area": rng.choice(["city", "rural", "town"], rows, p=[0.2, 0.3, 0.5]),
            "age": rng.binomial(60, rng.beta(2, 2, rows)) + 18,
            "zone": rng.integers(1, 5, rows),
            "bonus": rng.integers(10, 25, rows) / 20,
            "value": rng.lognormal(2.5, 0.5, rows),
            "x": rng.uniform(0, 1, rows),
            "make": [f"make {k}" for k in make],
            "model": model,
            "exposure": rng.uniform(0.2, 1, rows),
        }
    )
    log_mean = 0.3 * (data["area"] == "city") + ((data["age"] - 50) / 40) ** 2 + 0.4 * data["bonus"]
    log_mean += rng.normal(0, 0.3, 8)[make] + rng.normal(0, 0.3, (8, 4))[make, model]
    data["claims"] = rng.poisson(data["exposure"] * np.exp(log_mean + 0.2 * data["x"] - 0.5))
    data["loss"] = rng.gamma(2 * data["claims"], 250 * data["value"] ** 0.3)
    return data.eval("frequency = claims / exposure")


@cache
def frequency(terms="area + bs(age, df=4) + bonus + (1 | make/model)"):
    function = hc.glmc if "| make" in terms else hc.glm
    return function(f"frequency ~ {terms}", book(), weights="exposure", power=1)


@cache
def severity(terms="area + bs(age, df=4) + log(value)"):
    formula = f"I(pmin(loss / claims, 2000)) ~ {terms}"
    return hc.glm(formula, book(), weights="claims", power=2)


@cache
def motor_tariff(decimals=None):
    parts = {"frequency": frequency(), "severity": severity()}
    return hc.Tariff.from_fits(parts, book(), response="I(loss / exposure)", decimals=decimals)


def bands(cuts, relativities):
    return pd.DataFrame({"from": [None, *cuts], "to": [*cuts, None], "relativity": relativities})


@cache
def awkward_tariff():
    rng = np.random.default_rng(1)

    def table(**keys):
        frame = pd.DataFrame(keys)
        return frame.assign(relativity=rng.uniform(0.5, 2, len(frame)))

    cuts = np.arange(1, 200) / 100
    tables = {
        MAKE: table(**{MAKE: [*ODD, None]}),
        f"{MAKE}:select": table(**{MAKE: [*ODD[:4], None], "select": [1, 2, 1, 2, None]}),
        "from": table(**{"from (level)": [0.1, 0.25, 0.7]}),
        "garaged": table(garaged=[True, False]),
        BONUS: bands([*cuts, np.nextafter(2.2, 3)], rng.uniform(0.5, 2, 201)),
        "area:age": table(
            area=["city", "city", "city", "rural", "rural"],
            **{"from": [None, 24.5, 60, None, 30], "to": [24.5, 60, None, 30, None]},
        ),
        "age:x": table(
            age_from=[None, None, 40],
            age_to=[40, 40, None],
            x_from=[None, 0.7, None],
            x_to=[0.7, None, None],
        ),
        "per year": table(**{"per unit of": ["years"]}),
    }
    return hc.Tariff(123.45, tables)


@cache
def awkward_quotes(rows=1200):
    """Unseen groups, and values on, beside and far beyond the edges."""
    rng = np.random.default_rng(2)
    edges = np.arange(1, 222) / 100
    values = {
        MAKE: [*ODD, "new", "o'neil"],
        "select": [1, 2, 3],
        "from": [0.1, 0.25, 0.7],
        "garaged": [True, False],
        BONUS: [*edges, *np.nextafter(edges, 0), *np.nextafter(edges, 3), -1e9, 1e9],
        "area": ["city", "rural"],
        "age": [-5, 24, 25, 29, 30, 39, 40, 59, 60, 61, 120],
        "x": [-3, 0.7, np.nextafter(0.7, 0), 0.71, 9],
        "years": [0, 0.5, 1],
    }
    columns = {
        name: rng.permutation(pd.Series(v).to_numpy()[np.arange(rows) % len(v)])
        for name, v in values.items()
    }
    return pd.DataFrame({"id": np.arange(rows), **columns})


def by_hand(base_rate, tables, quotes):
    """Search each table line by line, as the manual words it. NaN where there is no price."""
    premiums = np.full(len(quotes), float(base_rate))
    for name, table in tables.items():
        if "per unit of" in table:
            premiums *= table["relativity"][0] * quotes[table["per unit of"][0]].to_numpy(float)
            continue
        keys = list(table.columns[: table.columns.get_loc("relativity")])
        labels = [key for key in keys if key.split("_")[-1] not in ("from", "to")]
        is_default = table[labels].isna().all(axis=1).to_numpy() & bool(labels)
        hits = np.tile(~is_default, (len(quotes), 1))
        for key in keys:
            if key in labels:
                own = quotes[key.removesuffix(" (level)")].to_numpy(object)
                hits &= own[:, None] == table[key].to_numpy(object)
                continue
            column, _, side = key.rpartition("_")
            column = column or next(part for part in name.split(":") if part not in labels)
            x, edge = quotes[column].to_numpy(float)[:, None], table[key].to_numpy(float)
            hits &= np.isnan(edge) | (x >= edge if side == "from" else x < edge)
        assert hits.sum(axis=1).max() <= 1
        relativity = table["relativity"].to_numpy(float)
        fallback = [*relativity[is_default], np.nan][0]
        premiums *= np.where(hits.any(axis=1), relativity[hits.argmax(axis=1)], fallback)
    return premiums


@cache
def located(places=200, rows=6000):
    """Postcodes in districts, with a steep surface on their coordinates; and the fit."""
    rng = np.random.default_rng(8)
    long, lat = rng.uniform(0, 1, (2, places))
    place = rng.integers(0, places, rows)
    data = pd.DataFrame(
        {
            "postcode": 1000 + place,
            "district": (3 * long[place]).astype(int) * 3 + (3 * lat[place]).astype(int),
            "long": long[place],
            "lat": lat[place],
            "area": rng.choice(["city", "rural"], rows),
            "exposure": rng.uniform(0.2, 1, rows),
        }
    )
    log_mean = np.sin(4 * data["long"]) * data["lat"] + 0.5 * (data["area"] == "city")
    log_mean += rng.normal(0, 0.3, places)[place] + rng.normal(0, 0.3, 9)[data["district"]]
    data["y"] = rng.poisson(data["exposure"] * np.exp(log_mean)) / data["exposure"]
    formula = "y ~ area + s(long, lat, k=5) + (1 | district/postcode)"
    return data, hc.glmc(formula, data, weights="exposure", power=1.2)


def reloaded(tariff):
    file = io.StringIO()
    tariff.save(file)
    file.seek(0)
    return hc.load(file)
