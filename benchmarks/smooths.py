"""Smooth terms: their accuracy beside mgcv's, their speed, and how time and memory grow."""

import ctypes
from functools import partial

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks import superglm_fits
from benchmarks.memory import added_memory, in_fresh_process
from benchmarks.python_peers import in_peer_python
from benchmarks.r_peers import run_r
from benchmarks.timing import Row, load, peer, timed
from tests import smooth_cases

FACTORS = ["coverage", "fuel", "sex"]
CURVES = ["bm", "log_power", "ageph"]
PLACES = ["region", "district", "postcode"]


def mgcv_error(name, samples):
    """mgcv's name with its version, and its error with its default basis and REML."""
    data = pd.concat([smooth_cases.sample(name, seed).assign(seed=seed) for seed in range(samples)])
    # A thin plate's basis from 200 of the points is as good here, and much faster to build.
    term = smooth_cases.formula(name).replace(")", ", xt = list(max.knots = 200))")
    one = f'mean((predict(gam({term}, poisson, part, method = "REML")) - part$truth)^2)'
    call = f"sapply(split(d, d$seed), function(part) {one})"
    version, _, (error,) = run_r("mgcv", data, call, "sqrt(mean(fit))")
    return version, error


def smooth_accuracy(samples=20):
    for name in [*smooth_cases.CURVES, *smooth_cases.SURFACES]:
        version, theirs = mgcv_error(name, samples)
        fit = partial(hc.glm, smooth_cases.formula(name), power=1)
        ours = smooth_cases.error(lambda data, fit=fit: fit(data).fittedvalues, name, samples)
        work = f"Error of `{smooth_cases.formula(name)[4:]}`, simulated {name}"
        yield Row(work, ours, version, theirs, most=1.1 * theirs, unit="")


def _belgian(rows):
    data = load("belgian_located").iloc[:rows]
    band = pd.cut(data["ageph"], [0, 26, 30, 40, 50, 60, 70, np.inf], right=False).astype(str)
    return data.assign(log_power=np.log(data["power"]), age_band=band)


def _timed_belgian(data):
    terms = [*FACTORS, *(f"s({name})" for name in CURVES), "s(long, lat)"]
    formula = f"freq ~ {' + '.join(terms)} + (1 | {'/'.join(PLACES)})"
    seconds, fit = timed(lambda: hc.glmc(formula, data, weights="expo", power=1, method="cv"), 3)
    assert fit.converged
    return partial(Row, f"`glmc` with smooths, {len(data):,} Belgian policies", seconds), fit


def smooth_speed(rows=None):
    import statsmodels.api as sm

    data = _belgian(rows)
    row, _ = _timed_belgian(data)
    banded = f"freq ~ {' + '.join(FACTORS)} + bm + log_power + age_band"
    model = partial(sm.GLM.from_formula, banded, data, family=sm.families.Poisson())
    theirs, _ = timed(lambda: model(var_weights=data["expo"]).fit(), 3)
    yield row(f"{peer('statsmodels')[1]}, the banded fixed part", theirs, 2)


def smooth_bam(rows=None):
    data = _belgian(rows)
    row, fit = _timed_belgian(data)
    terms = [*FACTORS, *(f"s({name})" for name in CURVES), "s(long, lat)", "offset(log(expo))"]
    terms += [f's({name}, bs = "re")' for name in PLACES]
    as_factors = ", ".join(f"{name} = factor({name})" for name in PLACES)
    call = (
        f"bam(nclaims ~ {' + '.join(terms)}, poisson, transform(d, {as_factors}), discrete = TRUE)"
    )
    version, theirs, claims = run_r("mgcv", data, call, "fitted(fit)")
    apart = np.std(np.log(fit.fittedvalues * data["expo"] / claims))
    yield row(f"{version}, `bam(discrete = TRUE)`", theirs, check=("log premiums", apart, 0.05))


def smooth_superglm(rows=None):
    data = _belgian(rows)
    terms = {"factors": FACTORS, "numbers": CURVES, "surface": ["long", "lat"]}
    model = {"power": 1, "hierarchies": [PLACES], **terms}
    version, theirs, premiums = in_peer_python(superglm_fits.smooths, data, model)
    row, fit = _timed_belgian(data)
    apart = np.std(np.log(fit.fittedvalues / premiums))
    yield row(version, theirs, check=("log premiums", apart, 0.05))


def _portfolio(rows):
    """Simulated counts, with an age in years, a value that never repeats, and 600 places."""
    rng = np.random.default_rng(0)
    long, lat, effect = *rng.uniform(size=(2, 600)), rng.normal(0, 0.05, 600)
    place, age = rng.integers(0, 600, rows), rng.integers(18, 90, rows)
    data = pd.DataFrame({"place": place, "long": long[place], "lat": lat[place], "age": age})
    data["value"] = rng.normal(size=rows)
    log_mean = np.exp((18 - age) / 8) + 0.2 * np.sin(data["value"].to_numpy()) - 2.5
    log_mean += (0.3 * np.sin(5 * long) * np.cos(4 * lat) + effect)[place]
    return data.assign(y=rng.poisson(np.exp(log_mean)))


def _costs(rows, terms):
    fit_to = partial(hc.glmc, f"y ~ {terms} + (1 | place)", power=1)
    fit, data = fit_to(_portfolio(20_000)), _portfolio(rows)  # the first fit imports
    costs = {}
    for name, work in {"`glmc`": fit_to, "`predict`": fit.predict}.items():
        ctypes.CDLL(None).malloc_trim(0)  # lest the work hide in memory that is freed but held
        memory = added_memory(partial(work, data))
        costs[name] = {"s": timed(partial(work, data), 1)[0], "GB": memory}
    return costs


def smooth_growth(rows=1_000_000):
    for terms in ("s(age) + s(long, lat)", "s(age) + s(long, lat) + s(value)"):
        small, large = (in_fresh_process(_costs, size, terms) for size in (rows, 10 * rows))
        for name, costs in large.items():
            for unit, cost in costs.items():
                yield Row(f"{name}, `{terms}`, {10 * rows:,} rows", cost, unit=unit)
                growth = cost / max(small[name][unit], 1e-6)
                yield Row(f"its growth from {rows:,} rows", growth, most=12, unit="")


ALL = [smooth_accuracy, smooth_speed, smooth_bam, smooth_superglm, smooth_growth]
