"""A tariff with Missing lines and special values, its quotes, and their premiums by hand."""

from itertools import product

import numpy as np
import pandas as pd

import hiercred as hc

M = hc.MISSING
MAKE = {"Missing": 1.1, "": 1.2, "NaN": 1.3, M: 1.4, None: 1.5}
PAIRS = {("city", 3): 2.0, (M, 3): 2.1, (M, 5): 2.2, (None, None): 2.3}
AGE = [(None, 25, 3.0), (25, None, 1.0), (0, 0, 1.7), (25, 25, 1.8), (M, M, 1.9)]
GRID = [("city", None, 40, 0.5), ("city", 40, None, 0.6), ("city", -1, -1, 0.7)]
GRID += [(M, None, None, 0.8), (M, -1, -1, 0.85), (M, M, M, 0.9), (None, None, None, 0.95)]


def _frame(lines, *keys):
    return pd.DataFrame(lines, columns=[*keys, "relativity"], dtype=object).astype(
        {"relativity": float}
    )


TARIFF = hc.Tariff(
    100,
    {
        "make": MAKE,
        "area:doors": _frame([(*key, value) for key, value in PAIRS.items()], "area", "doors"),
        "age": _frame(AGE, "from", "to"),
        "area:age": _frame(GRID, "area", "from", "to"),
        "per year": _frame([("years", 2), (M, 0.3)], "per unit of"),
    },
)
_COMBINATIONS = product(
    ["Missing", "", "NaN", None, "new"], ["city", None, "Missing"], [0, -1, 24, 25, 40.5, None]
)
QUOTES = [
    {"make": make, "area": area, "age": age}
    | {"doors": [3, 5, 3, 5, 4, 3, None][k % 7], "years": [0.5, None, 0.0, None, 1.0][k % 5]}
    for k, (make, area, age) in enumerate(_COMBINATIONS)
]


def _by_hand(make, area, age, doors, years):
    if doors is None:  # The default is not for a blank whose column has no Missing line.
        return np.nan
    by_make = MAKE[M] if make is None else MAKE.get(make, 1.5)
    by_pair = PAIRS.get((area or M, doors), 2.3)
    by_age = {0: 1.7, 25: 1.8, None: 1.9}.get(age) or (3.0 if age < 25 else 1.0)
    by_grid = 0.95
    if area is None:
        by_grid = {-1: 0.85, None: 0.9}.get(age, 0.8)
    elif area == "city" and age is not None:
        by_grid = 0.7 if age == -1 else 0.5 if age < 40 else 0.6
    return 100 * by_make * by_pair * by_age * by_grid * (0.3 if years is None else 2 * years)


def expected_premiums():
    return np.array([_by_hand(**quote) for quote in QUOTES])
