"""The binomial, the negative binomial and random slopes: beside R, and on simulated large books."""

import ctypes
from functools import partial

import numpy as np
from scipy.special import expit

import hiercred as hc
from benchmarks.memory import added_memory, in_fresh_process
from benchmarks.r_peers import run_r
from benchmarks.scaling import FACTORS, HIERARCHY, portfolio
from benchmarks.timing import Row, load, peer, timed

LAPLACE = {"approximation": "laplace", "balance": False}
SIZES = (500_000, 5_000_000)
_LAPSE_COLUMNS = [
    *(f"polholder_{name}" for name in ("age", "BMCevol", "diffdriver", "gender", "job")),
    *(f"policy_{name}" for name in ("age", "caruse", "nbcontract")),
    *(f"vehicl_{name}" for name in ("age", "agepurchase", "garage", "powerkw", "region")),
    *("prem_freqperyear", "prem_last", "change", "market"),
]
_TERMS = " + ".join(FACTORS) + " + x"
_LARGE = {
    "binomial": (f"lapsed ~ {_TERMS} + {HIERARCHY}", {"family": "binomial"}),
    "negative binomial": (
        f"frequency ~ {_TERMS} + {HIERARCHY}",
        {"family": "negative-binomial", "weights": "w"},
    ),
    "Poisson with slopes": (f"frequency ~ {_TERMS} + (1 + x | firm)", {"power": 1, "weights": "w"}),
}


def _beside(label, data, formula, keywords, calls, least_ratio=None):
    """Against the fastest of these R calls. lme4's likelihood is less exact than glmmTMB's."""
    peers = [run_r(package, data, call, "logLik(fit)") for package, call in calls.items()]
    name, theirs, _ = min(peers, key=lambda found: found[1])
    ours, fit = timed(lambda: hc.glmm(formula, data, **keywords, **LAPLACE), 3)
    check = ("log-likelihood", abs(fit.llf - peers[0][2].item()), 0.01)
    return Row(f"`glmm`, {label}", ours, name, theirs, least_ratio, check=check)


def families_in_r():
    formula = "nclaims ~ coverage + fuel + bm + offset(log(expo)) + (1 | district/postcode)"
    calls, counts = {"glmmTMB": f"glmmTMB({formula}, d, nbinom2)"}, {"family": "negative-binomial"}
    yield _beside("Belgian negative binomial", load("belgian_mtpl"), formula, counts, calls, 20)

    def both(formula):
        return {
            "glmmTMB": f"glmmTMB({formula}, d, binomial)",
            "lme4": f"glmer({formula}, d, binomial)",
        }

    formula, flags = (
        "yes ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        {"family": "binomial"},
    )
    yield _beside("VerbAgg, crossed binomial", load("verbagg"), formula, flags, both(formula), 3)
    formula = "use ~ age + urban + (1 + urban | district)"
    yield _beside("binomial with slopes", load("contraception"), formula, flags, both(formula))


def _boosted(train, test):
    """LightGBM's probabilities: the best of three tree sizes, each stopped early."""
    lightgbm, _ = peer("lightgbm")
    is_held = np.random.default_rng(0).random(len(train)) < 0.2
    own, held = (
        lightgbm.Dataset(d[_LAPSE_COLUMNS], d["lapse"]) for d in (train[~is_held], train[is_held])
    )
    settings = {"objective": "binary", "learning_rate": 0.03, "verbose": -1, "num_threads": 1}
    stop = [lightgbm.early_stopping(50, verbose=False)]
    models = [
        lightgbm.train(settings | {"num_leaves": leaves}, own, 2000, [held], callbacks=stop)
        for leaves in (3, 7, 31)
    ]
    best = min(models, key=lambda model: model.best_score["valid_0"]["binary_logloss"])
    return best.predict(test[_LAPSE_COLUMNS])


def lapses():
    """Hold-out log losses in five folds. The search may trail LightGBM by two paired errors."""
    data = (
        load("lapse")
        .eval("change = prem_final / prem_last")
        .eval("market = prem_final / prem_market")
    )
    labels = data.select_dtypes(exclude="number").columns
    data, formula = (
        data.astype(dict.fromkeys(labels, "category")),
        "lapse ~ " + " + ".join(_LAPSE_COLUMNS),
    )
    fold, chances = np.random.default_rng(0).permutation(len(data)) % 5, np.empty((3, len(data)))
    for number in range(5):
        train, test = data[fold != number], data[fold == number]
        fits = [function(formula, train, family="binomial") for function in (hc.search, hc.glm)]
        chances[:, fold == number] = [*(fit.predict(test) for fit in fits), _boosted(train, test)]
    ours, plain, boosted = -np.log(np.where(data["lapse"] == 1, chances, 1 - chances))
    work, error = "`search`, log loss of lapses", (ours - boosted).std() / np.sqrt(len(data))
    yield Row(work, ours.mean(), "logistic regression", plain.mean(), 1, unit="")
    most = boosted.mean() + 2 * error
    yield Row(work, ours.mean(), peer("lightgbm")[1], boosted.mean(), most=most, unit="")


def _cost(rows, name):
    data, rng = portfolio(rows), np.random.default_rng(0)
    level, slope = rng.normal(0, 0.2, (2, 10_000))
    linear = level[data["sector"]] + level[::-1][data["branch"]] + level[data["firm"]]
    linear += (0.1 + slope[data["firm"]]) * data["x"].to_numpy()
    data["lapsed"] = rng.random(rows) < expit(linear - 1)
    data["frequency"] = (
        rng.poisson(data["w"] * np.exp(linear) * rng.gamma(2, 0.25, rows)) / data["w"]
    )
    formula, keywords = _LARGE[name]
    hc.glmm(formula, data.head(5_000), **keywords)  # imports
    ctypes.CDLL(None).malloc_trim(0)  # lest the fit hide in memory that is freed but still held
    seconds, memory = timed(partial(added_memory, partial(hc.glmm, formula, data, **keywords)), 1)
    return seconds, memory


def families_by_rows():
    """Ten times the rows may take fifteen times the time, as they no longer fit in the cache."""
    for name in _LARGE:
        small, large = (in_fresh_process(_cost, rows, name) for rows in SIZES)
        work, fewer = f"`glmm`, {name}, {SIZES[1]:,} rows", f"{SIZES[0]:,} rows"
        yield Row(work, large[0], fewer, small[0], 1 / 15)
        yield Row(f"{work}, added memory", large[1], fewer, small[1], 1 / 12, unit="GB")


ALL = [families_in_r, lapses, families_by_rows]
