"""The league's nine tasks: a public portfolio, a model for it, and the rows to hold out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.league_entrants import Model
from benchmarks.timing import load

FOLDS = 3


@dataclass(frozen=True, kw_only=True)
class Task:
    rows: Callable[[], pd.DataFrame]  # with the response in `y` and the exposure in `w`
    model: Model
    period: str | None = None  # its last value is held out; without one, each third of the rows

    def held_out(self, rows):
        """Each row's turn to be held out, from 0; -1 for never."""
        if self.period is None:
            return np.arange(len(rows)) % FOLDS
        return np.where(rows[self.period] == rows[self.period].max(), 0, -1)


def _bands(values, cuts):
    return pd.cut(values, [-np.inf, *cuts, np.inf], right=False).astype(str)


def _french(amount):
    cars = load("french_motor")
    return cars.assign(
        y=cars[amount],
        w=1.0,
        diesel=np.where(cars["fuel"] == "Diesel", "yes", "no"),
        log_power=np.log(cars["power"]),
        age_band=_bands(cars["age"], range(30, 90, 10)),
        car_age_band=_bands(cars["car_age"], [3, 6, 10, 15, 20]),
    )


def _belgian(ratio):
    cars = load("belgian_located")
    return cars.assign(
        y=cars[ratio],
        w=cars["expo"],
        log_power=np.log(cars["power"]),
        ageph_band=_bands(cars["ageph"], [26, 30, 40, 50, 60, 70]),
    )


def _panel():
    years = load("french_panel")
    is_rare = years.groupby("usage")["claims"].transform("sum") < 50
    return years.assign(
        y=years["claims"] / years["exposure"],
        w=years["exposure"],
        usage=years["usage"].mask(is_rare, "other"),
    )


def _mines():
    mines = load("mines")
    return mines.assign(y=mines["rate"], w=mines["exposure"], size=np.log(mines["employees"]))


def _workers():
    classes = load("workers_comp")
    return classes.assign(y=100 * classes["rate"], w=classes["PR"] / 1e7)


_FRENCH = Model(
    power=1,
    factors=("coverage", "usage", "diesel"),
    numbers=("bonus", "log_power"),
    banded=("age", "car_age"),
    hierarchies=(("dept", "commune"), ("make", "model")),
    has_smooths=True,
)
_BELGIAN = Model(
    power=1,
    factors=("coverage", "fuel", "sex"),
    numbers=("bm", "log_power"),
    banded=("ageph",),
    hierarchies=(("region", "district", "postcode"),),
    has_smooths=True,
    surface=("long", "lat"),
)
_MINES = Model(
    power=1,
    factors=("type",),
    numbers=("size", "underground", "office"),
    hierarchies=(("commodity", "mineral"), ("state",)),
    has_smooths=True,
)


def _french_counts(*hierarchies):
    model = replace(_FRENCH, hierarchies=hierarchies, has_smooths=False)
    return Task(rows=lambda: _french("claims"), model=model)


TASKS = {
    "french frequency": Task(rows=lambda: _french("claims"), model=_FRENCH),
    "french loss cost": Task(rows=lambda: _french("loss"), model=replace(_FRENCH, power=1.6)),
    "french clients": _french_counts(("dept",), ("client",)),
    "french, three hierarchies": _french_counts(*_FRENCH.hierarchies, ("client",)),
    "belgian frequency": Task(rows=lambda: _belgian("freq"), model=_BELGIAN),
    "belgian loss cost": Task(rows=lambda: _belgian("pp"), model=replace(_BELGIAN, power=1.6)),
    "french panel": Task(
        rows=_panel,
        model=Model(power=1, factors=("usage", "power"), hierarchies=(("type",), ("policy",))),
        period="year",
    ),
    "mines": Task(rows=_mines, model=_MINES, period="year"),
    "workers": Task(rows=_workers, model=Model(power=1.5, hierarchies=(("CL",),)), period="YR"),
}
