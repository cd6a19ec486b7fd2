"""Terms that overlap: the time beside a GLM's, and the rounds as the groups become credible."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks.timing import Row, load, timed

CURVES = "s(age) + s(car_age) + s(bm) + s(log_density) + s(power)"
FACTORS = ["fuel", "brand", "region"]
OVERLAPPING = ["bm", "bm3:region", "bm3:brand", "bm8:car_band", "bm8:age_band"]


def french_learning_rows(rows=None):
    data = load("french_mtpl2").query("test == 0").iloc[:rows]
    return data.assign(
        frequency=data["claims"] / data["exposure"],
        log_density=np.log(data["density"]),
        bm3=np.digitize(data["bm"], [51, 100]),
        bm8=np.digitize(data["bm"], [51, 55, 60, 70, 80, 100, 120]),
        car_band=np.digitize(data["car_age"], [1, 3, 6, 11, 16]),
        age_band=np.digitize(data["age"], [21, 26, 31, 41, 51, 71]),
    )


def with_random_terms(data):
    random = " + ".join(f"(1 | {term})" for term in FACTORS + OVERLAPPING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)  # of a variance at zero, or thin tails
        formula = f"frequency ~ {CURVES} + {random}"
        return hc.glmc(formula, data, weights="exposure", power=1, method="cv")


def with_factors(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        formula = f"frequency ~ {CURVES} + {' + '.join(FACTORS)}"
        return hc.glm(formula, data, weights="exposure", power=1)


def eight_random_terms(rows=None):
    data = french_learning_rows(rows)
    ours, fit = timed(partial(with_random_terms, data), 3)
    assert fit.converged
    work = f"`glmc` with five smooths and eight random terms, {len(data):,} French policies"
    theirs, _ = timed(partial(with_factors, data), 3)
    yield Row(work, ours, "`glm` with those smooths and three factors", theirs, 1 / 3)
    yield Row("its rounds", fit.iterations, most=25, unit="")


def credible_groups(exposure, groups=80):
    """Simulated counts by group and year, with a covariate that varies only between the groups."""
    rng = np.random.default_rng(0)
    size, effect = rng.uniform(size=groups), rng.normal(0, 0.2, groups)
    group = np.repeat(np.arange(groups), 6)
    w = exposure * rng.uniform(0.5, 1.5, len(group))
    claims = rng.poisson(0.1 * w * np.exp(0.5 * np.sin(5 * size) + effect)[group])
    return pd.DataFrame({"group": group, "size": size[group], "w": w, "y": claims / w})


def smooth_between_groups():
    for exposure in (1e2, 1e4, 1e6):
        fit = hc.glmc("y ~ s(size) + (1 | group)", credible_groups(exposure), weights="w", power=1)
        assert fit.converged
        z = fit.table()["z"].mean()
        work = f"Rounds for a smooth that varies only between simulated groups with z = {z:.6f}"
        yield Row(work, fit.iterations, most=25, unit="")


ALL = [eight_random_terms, smooth_between_groups]
