"""What grouping postcodes into zones costs on held-out Belgian claims, and how long it takes."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks.timing import Row, load, timed

FOLDS, ZONES = 3, 10
WITHOUT_PLACE = "freq ~ coverage + fuel + sex + s(ageph) + s(bm) + s(log(power))"
WITH_PLACE = f"{WITHOUT_PLACE} + s(long, lat) + (1 | region/district/postcode)"


def deviance(claims, expected):
    return 2 * (claims * np.log(claims.where(claims > 0, 1) / expected) - claims + expected).sum()


def belgian_zones():
    """The gain is over the same model without geography. Each fold builds its own zones."""
    cars = load("belgian_located")
    fold, deviances = np.arange(len(cars)) % FOLDS, np.zeros(3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        for turn in range(FOLDS):
            train, test = cars[fold != turn], cars[fold == turn]
            plain = hc.glm(WITHOUT_PLACE, train, weights="expo", power=1)
            full = hc.glmc(WITH_PLACE, train, weights="expo", power=1, method="cv")
            zoned = hc.Tariff.from_fits(full, train).group("postcode", ZONES, data=train)
            expected = [test["expo"] * model.predict(test) for model in (plain, full, zoned)]
            deviances += [deviance(test["nclaims"], own) for own in expected]
    full_gain, zoned_gain = 100 * (1 - deviances[1:] / deviances[0])
    yield Row(
        "Belgian frequency: hold-out gain of the surface and the postcodes", full_gain, unit="%"
    )
    yield Row(f"the same in {ZONES} zones", zoned_gain, unit="%")
    yield Row(
        "share of the gain that the zones lose",
        100 * (1 - zoned_gain / full_gain),
        most=10,
        unit="%",
    )


def many_levels(levels=20_000, groups=50):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"model": np.arange(levels), "relativity": rng.lognormal(0, 0.3, levels)})
    rows = pd.DataFrame({"model": rng.integers(0, levels, 1_000_000)})
    seconds, _ = timed(
        partial(hc.Tariff(100, {"model": table}).group, "model", groups, data=rows), 3
    )
    yield Row(
        f"`Tariff.group`, {levels:,} simulated levels into {groups} groups, 1,000,000 rows", seconds
    )


ALL = [belgian_zones, many_levels]
