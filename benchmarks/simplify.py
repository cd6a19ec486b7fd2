"""What `Tariff.simplify` keeps of a search's hold-out gain over a flat rate, and its time."""

import warnings
from functools import partial

import numpy as np

import hiercred as hc
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Row, load, timed
from benchmarks.zones import deviance

FOLDS = 3
RUN = 50  # So many neighbouring rows stay in one fold, since they may be one policy's.
RAW = (
    "y ~ LicAge + VehAge + Gender + MariStat + SocioCateg + VehUsage + DrivAge + HasKmLimit"
    " + BonusMalus + VehBody + VehPrice + VehEngine + VehEnergy + VehMaxSpeed + VehClass"
    " + RiskVar + Garage"
)


def _lines(tariff):
    return sum(map(len, tariff.tables.values()))


def _deviances(learning, test, models):
    """That of a flat rate, and then the models'."""
    rates = [np.average(learning["y"], weights=learning["w"]), *(m.predict(test) for m in models)]
    return np.array([deviance(test["y"] * test["w"], test["w"] * rate) for rate in rates])


def _kept(deviances):
    flat, fit, simple = deviances
    return 100 * (flat - simple) / (flat - fit)


def simplify_raw():
    """The French table as it was published, with its blanks. Each fold has its own search."""
    cars = load("french_raw").query("Exposure > 0").eval("w = Exposure").eval("y = ClaimInd / w")
    fold, deviances, lines = np.arange(len(cars)) // RUN % FOLDS, np.zeros(3), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        for turn in range(FOLDS):
            learning, test = cars[fold != turn], cars[fold == turn]
            fit = hc.search(RAW, learning, weights="w", power=1, missing="level", select=True)
            tariff = hc.Tariff.from_fits(fit, learning)
            simple = tariff.simplify(learning)
            deviances += _deviances(learning, test, [fit, simple])
            lines.append([_lines(tariff), _lines(simple)])
    before, after = np.max(lines, axis=0)
    work = f"freMPL2 frequency: the most lines of a fold after `simplify`, from {before:,}"
    yield Row(work, after, most=200, unit="")
    yield Row(
        "share of the fit's hold-out gain that it loses", 100 - _kept(deviances), most=5, unit="%"
    )


def simplify_mtpl2():
    task = TASKS["mtpl2 frequency"]
    rows, formula = task.rows(), task.model.formula(task.model.raw())
    learning, test = rows[task.held_out(rows) < 0], rows[task.held_out(rows) >= 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        fit = hc.search(formula, learning, weights="w", power=1)
        tariff = hc.Tariff.from_fits(fit, learning)
        for tolerance in (0.01, 0.05):
            seconds, simple = timed(partial(tariff.simplify, learning, tolerance), 2)
            work = f"`simplify` to {tolerance:.0%}, freMTPL2's {len(learning):,} learning rows"
            yield Row(work, seconds, most=5)
            yield Row(f"its lines, from {_lines(tariff):,}", _lines(simple), unit="")
            lost = 100 - _kept(_deviances(learning, test, [fit, simple]))
            yield Row("share of the fit's hold-out gain that it loses", lost, unit="%")


ALL = [simplify_raw, simplify_mtpl2]
