"""glmc(method="cv", folds=) against really refitting the credibility without each fold."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.base.deviance import unit_deviance
from hiercred.models.log_link import folds
from tests.examples import quietly

NESTED, CROSSED = [["make", "model"]], [["area"], ["make", "model"]]


def simulated(seed=0, rows=900):
    """Models in makes, crossed with areas. Each make also has a shock of its own in each year."""
    rng = np.random.default_rng(seed)
    model, area, year = (rng.integers(0, size, rows) for size in (36, 10, 4))
    data = pd.DataFrame({"make": model // 3, "model": model, "area": area, "year": year})
    data["w"], data["x"] = rng.uniform(0.3, 2, rows), rng.integers(0, 3, rows)
    lasting = 0.6 * np.sin(area) + 0.7 * np.cos(2 * (model // 3)) + 0.6 * np.sin(2.2 * model)
    mean = np.exp(lasting + 0.2 * data["x"] + rng.normal(0, 0.2, (12, 4))[model // 3, year])
    return data.assign(y=rng.gamma(rng.poisson(data["w"] * mean), 50) / data["w"])


def fitted(data, hierarchies, **options):
    random = " + ".join(f"(1 | {'/'.join(tiers)})" for tiers in hierarchies)
    options = {"weights": "w", "method": "cv", "folds": "year", "balance": False, **options}
    with quietly():
        return hc.glmc(f"y ~ x + {random}", data, **options)


def refitted_deviance(data, mean, hierarchies, k, power, fold):
    """Backfit dense best linear predictions on the other folds, and price each fold with them."""
    y, w, premium = data["y"].to_numpy(), data["w"].to_numpy(), np.empty(len(data))
    priors = [
        sum(
            np.equal.outer(*[data[name].to_numpy()] * 2) / k[":".join(tiers[: depth + 1])]
            for depth, name in enumerate(tiers)
        )
        for tiers in hierarchies
    ]
    for value in np.unique(fold):
        stays, relativities = fold != value, np.ones((len(priors), len(data)))
        for _ in range(25 if len(priors) > 1 else 1):
            for number, prior in enumerate(priors):
                relativities[number] = 1
                others = (mean * relativities.prod(axis=0))[stays]
                total = prior[np.ix_(stays, stays)] + np.diag(others ** (power - 2) / w[stays])
                relativities[number] += prior[:, stays] @ np.linalg.solve(
                    total, y[stays] / others - 1
                )
        premium[~stays] = (mean * relativities.prod(axis=0))[~stays]
    return w @ unit_deviance(y, premium, power)


def refitted_gain(fit, data, hierarchies, fold):
    mean, power = fit.predict(data, terms=[]).to_numpy(), fit.power
    y, w = data["y"].to_numpy(), data["w"].to_numpy()
    balanced = mean * (w @ (y * mean ** (1 - power))) / (w @ mean ** (2 - power))
    mean = mean * np.exp(fit._record.sums[-1].shift)  # the collective, which is 1 at power 1
    deviance = refitted_deviance(data, mean, hierarchies, fit.k, power, fold)
    return 100 * (1 - deviance / (w @ unit_deviance(y, balanced, power)))


@pytest.mark.parametrize(
    ("hierarchies", "power", "precision"),
    # Away from power 1, crossed hierarchies have collectives that differ a little.
    [(NESTED, 1, 1e-6), (NESTED, 1.6, 1e-5), (CROSSED, 1, 1e-5), (CROSSED, 1.6, 1e-2)],
)
def test_the_gain_is_that_of_refitting_without_each_fold(hierarchies, power, precision):
    data = simulated(rows=300)
    fit = fitted(data, hierarchies, power=power)
    assert np.isfinite(fit.k).all()
    gain = refitted_gain(fit, data, hierarchies, data["year"].to_numpy())
    assert fit._record.statistics.left_out_gain == pytest.approx(gain, rel=precision)


@pytest.mark.parametrize("hierarchies", [NESTED, CROSSED])
def test_the_constants_price_refitted_folds_best(hierarchies):
    data = simulated(rows=300)
    fit = fitted(data, hierarchies, power=1.6)
    mean, fold = fit.predict(data, terms=[]).to_numpy(), data["year"].to_numpy()
    best = refitted_deviance(data, mean, hierarchies, fit.k, 1.6, fold)
    for term in fit.k.index:
        for factor in (0.1, 3):  # the weak penalty leaves a K a little above the best
            other = {**fit.k, term: fit.k[term] * factor}
            assert refitted_deviance(data, mean, hierarchies, other, 1.6, fold) > best


def test_of_too_many_folds_several_leave_together(monkeypatch):
    data = simulated(rows=300).assign(year=np.arange(300) // 5)
    monkeypatch.setattr(folds, "_FOLDS", 3)
    monkeypatch.setattr(folds, "_REFITTED_GROUPS", 0)
    fit = fitted(data.sample(frac=1, random_state=0), CROSSED, power=1)
    gain = refitted_gain(fit, data, CROSSED, data["year"].to_numpy() % 3)
    assert fit._record.statistics.left_out_gain == pytest.approx(gain, rel=1e-5)


@pytest.mark.parametrize("lazy", [lambda d: pl.from_pandas(d).lazy(), duckdb.from_df])
def test_a_lazy_source_gives_the_same(lazy):
    data = simulated()
    first, second = (fitted(source, CROSSED, power=1.6) for source in (data, lazy(data)))
    assert_allclose(second.k, first.k, rtol=1e-6)
    gains = [fit._record.statistics.left_out_gain for fit in (first, second)]
    assert gains[1] == pytest.approx(gains[0], rel=1e-6)


@pytest.mark.parametrize("random", ["(1 | fleet) + (1 | area)", "(1 | fleet/area)"])
def test_a_shock_that_lasts_one_year_earns_no_credibility(random):
    rng = np.random.default_rng(0)
    sizes = {"fleet": 100, "area": 20, "year": 3}
    data = pd.DataFrame({name: rng.integers(0, size, 22_000) for name, size in sizes.items()})
    data["y"] = rng.poisson(0.3 * rng.gamma(4, 1 / 4, (100, 3))[data["fleet"], data["year"]])
    with quietly():
        fit = hc.glmc(f"y ~ {random}", data, power=1, method="cv", folds="year")
    assert fit.table("fleet")["z"].mean() < 0.25
    assert fit._record.statistics.left_out_gain < 0.2


def test_a_crossed_term_that_lies_within_the_folds_needs_its_constant():
    data, hierarchies = simulated(), [["make"], ["year"]]
    with pytest.raises(hc.DataError, match="Each level of year lies in one fold"):
        fitted(data, hierarchies, power=1)
    assert fitted(data, hierarchies, power=1, k={"year": 5e4}).converged
