"""The league's thirteen tasks: a public portfolio, a model for it, and the rows to hold out."""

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
        log_power=np.log(cars["power"]),
        diesel=np.where(cars["fuel"] == "Diesel", "yes", "no"),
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


def _mtpl2(amount):
    cars = load("french_mtpl2")
    return cars.assign(
        y=cars[amount] / cars["exposure"],
        w=cars["exposure"],
        log_density=np.log(cars["density"]),
        capped_bm=np.minimum(cars["bm"], 150),
        power_band=_bands(cars["power"], range(5, 10)),
        car_age_band=_bands(cars["car_age"], [1, 11]),
        age_band=_bands(cars["age"], [21, 26, 31, 41, 51, 71]),
    )


def _health(amount):
    insured = load("health")
    return insured.assign(
        y=insured[amount] / insured["exposure"],
        w=insured["exposure"],
        age_band=_bands(insured["age"], range(10, 70, 10)),
    )


_FRENCH = Model(
    power=1,
    plain="coverage + usage + diesel + bonus + log_power + age_band + car_age_band",
    factors=("coverage", "usage", "fuel"),
    numbers=("bonus", "log_power", "age", "car_age"),
    hierarchies=(("dept", "commune"), ("make", "model")),
)
_BELGIAN = Model(
    power=1,
    plain="coverage + fuel + sex + bm + log_power + ageph_band",
    factors=("coverage", "fuel", "sex", "use"),
    numbers=("bm", "log_power", "ageph", "agec"),
    surface=("long", "lat"),
    hierarchies=(("region", "district", "postcode"),),
)
_PANEL = Model(
    power=1, plain="usage + power", factors=("usage", "power"), hierarchies=(("type",), ("policy",))
)
_MINES = Model(
    power=1,
    plain="type + size + underground + office",
    factors=("type",),
    numbers=("size", "underground", "office"),
    hierarchies=(("commodity", "mineral"), ("state",)),
)
_MTPL2 = Model(
    power=1,
    plain="fuel + brand + region + power_band + car_age_band + age_band + capped_bm + log_density",
    factors=("fuel", "brand", "region"),
    numbers=("power", "car_age", "age", "bm", "log_density"),
)
_HEALTH = Model(
    power=1,
    plain="relation + gender + group + age_band",
    factors=("relation", "gender", "group"),
    numbers=("age",),
)


def _french_counts(*hierarchies):
    return Task(rows=lambda: _french("claims"), model=replace(_FRENCH, hierarchies=hierarchies))


TASKS = {
    "french frequency": _french_counts(*_FRENCH.hierarchies),
    "french loss cost": Task(rows=lambda: _french("loss"), model=replace(_FRENCH, power=1.6)),
    "french clients": _french_counts(("dept",), ("client",)),
    "french, three hierarchies": _french_counts(*_FRENCH.hierarchies, ("client",)),
    "belgian frequency": Task(rows=lambda: _belgian("freq"), model=_BELGIAN),
    "belgian loss cost": Task(rows=lambda: _belgian("pp"), model=replace(_BELGIAN, power=1.6)),
    "french panel": Task(rows=_panel, model=_PANEL, period="year"),
    "mines": Task(rows=_mines, model=_MINES, period="year"),
    "workers": Task(rows=_workers, model=Model(power=1.5, hierarchies=(("CL",),)), period="YR"),
    # The column `test` marks the test rows of Wüthrich and Merz (2023).
    "mtpl2 frequency": Task(rows=lambda: _mtpl2("claims"), model=_MTPL2, period="test"),
    "mtpl2 loss cost": Task(rows=lambda: _mtpl2("loss"), model=replace(_MTPL2, power=1.6)),
    "health visits": Task(rows=lambda: _health("visits"), model=_HEALTH),
    "health cost": Task(rows=lambda: _health("cost"), model=replace(_HEALTH, power=1.5)),
}
