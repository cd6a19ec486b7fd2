"""The league's entrants. Each fits a model to some rows, and prices others.

An entrant runs in a process of its own, whose Python needs only pandas and the entrant's package.
The peers get the raw columns that `search` gets, and the same cap on large claims.
"""

import importlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import numpy as np

_CAP_QUANTILE = 0.98
_PATIENCE = 30  # LightGBM stops after this many trees without a gain on the validation rows
_EBM_LEVELS = 1024  # EBM's own limit on the bins of a number


@dataclass(frozen=True, kw_only=True)
class Model:
    """A task's terms."""

    power: float
    plain: str = "1"  # the plain GLM's fixed part, with its bands
    factors: tuple[str, ...] = ()  # this and the next two are the raw columns
    numbers: tuple[str, ...] = ()
    surface: tuple[str, ...] = ()
    hierarchies: tuple[tuple[str, ...], ...] = ()

    def fixed(self, smooth=False):
        """The plain fixed part, or one with a curve for each raw number."""
        return self._of_raw_columns("s({})") if smooth else self.plain

    def raw(self):
        """The fixed part that `search` starts from."""
        return self._of_raw_columns("{}")

    def _of_raw_columns(self, number):
        surface = [f"s({', '.join(self.surface)})"] if self.surface else []
        return " + ".join([*self.factors, *map(number.format, self.numbers), *surface]) or "1"

    def formula(self, fixed):
        """The formula with this fixed part and the random terms."""
        random = [f"(1 | {'/'.join(hierarchy)})" for hierarchy in self.hierarchies]
        return f"y ~ {' + '.join([fixed, *random])}"

    def table(self, rows):
        """The raw columns, and a column of labels for each random term, as the peers take them."""
        tiers = {
            f"tier_{tier}": rows.groupby(list(hierarchy[:depth])).ngroup().astype(str)
            for hierarchy in self.hierarchies
            for depth, tier in enumerate(hierarchy, 1)
        }
        return rows[[*self.factors, *self.numbers, *self.surface]].assign(**tiers), list(tiers)


def _hiercred(function, formula, model, rows, is_test, **keywords):
    import hiercred as hc

    fit = getattr(hc, function)(formula, rows[~is_test], weights="w", power=model.power, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # most tasks have groups that the fit has not seen
        return fit.predict(rows[is_test])


def _glm(model, rows, is_test):
    return _hiercred("glm", f"y ~ {model.plain}", model, rows, is_test)


def _with_plain_terms(function, model, rows, is_test, **keywords):
    return _hiercred(function, model.formula(model.plain), model, rows, is_test, **keywords)


def _smooth(model, rows, is_test):
    function, keywords = ("glmc", {"method": "cv"}) if model.hierarchies else ("glm", {})
    formula = model.formula(model.fixed(smooth=True))
    return _hiercred(function, formula, model, rows, is_test, **keywords)


def _search(model, rows, is_test):
    return _hiercred("search", model.formula(model.raw()), model, rows, is_test)


def _peer(fit, model, rows, is_test):
    """Fit a peer to the capped losses, and balance its prices to the uncapped total."""
    table, tiers = model.table(rows)
    y, w = (rows[name].to_numpy(float)[~is_test] for name in "yw")
    capped = y
    if model.power != 1 and np.mean(y > 0) <= 0.5:
        capped = np.minimum(y, np.quantile((w * y)[y > 0], _CAP_QUANTILE) / w)
    prices = np.asarray(fit(model, table, tiers, ~is_test, capped, w), float)
    return prices[is_test] * (w @ y) / (w @ prices[~is_test])


def _lightgbm_settings(power, leaves, rows):
    """The default of 20 rows in a leaf is too few where most rows have no claim."""
    tweedie = {"objective": "tweedie", "tweedie_variance_power": power}
    objective = {1: {"objective": "poisson"}, 2: {"objective": "gamma"}}.get(power, tweedie)
    common = {"learning_rate": 0.12, "num_threads": 1, "seed": 0, "verbose": -1}
    return {**objective, **common, "num_leaves": leaves, "min_data_in_leaf": min(100, rows // 50)}


def _as_categories(table):
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def early_stopped_lightgbm(table, y, w, power, leaves=16):
    """One LightGBM fit on one thread, which stops when a fifth of the rows gain no more."""
    import lightgbm

    table, is_valid = _as_categories(table), np.random.default_rng(0).permutation(len(y)) % 5 == 0
    train = lightgbm.Dataset(table[~is_valid], y[~is_valid], weight=w[~is_valid])
    valid = train.create_valid(table[is_valid], y[is_valid], weight=w[is_valid])
    stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
    settings = _lightgbm_settings(power, leaves, len(y))
    return lightgbm.train(settings, train, 5000, valid_sets=[valid], callbacks=[stop])


def _lightgbm(model, table, tiers, is_train, y, w):
    """Try 4 and 16 leaves, with and without the random terms' columns, and refit the best."""
    import lightgbm

    table, trials = _as_categories(table), []
    for columns in dict.fromkeys([tuple(table), tuple(table.drop(columns=tiers))]):
        for leaves in (4, 16) if columns else ():
            part = table[list(columns)]
            fit = early_stopped_lightgbm(part[is_train], y, w, model.power, leaves)
            (loss,) = fit.best_score["valid_0"].values()
            trials.append((loss, fit.best_iteration, leaves, part))
    _, trees, leaves, part = min(trials, key=lambda trial: trial[0])
    data = lightgbm.Dataset(part[is_train], y, weight=w)
    settings = _lightgbm_settings(model.power, leaves, len(y))
    # A quarter more rows than in the trials bear a quarter more trees.
    return lightgbm.train(settings, data, round(1.25 * trees)).predict(part)


def _ebm(model, table, tiers, is_train, y, w):
    """An explainable boosting machine with ten pairs and two bags, without the thinnest terms."""
    from interpret.glassbox import ExplainableBoostingRegressor

    table = table.drop(columns=[name for name in tiers if table[name].nunique() > _EBM_LEVELS])
    is_number = table.columns.isin([*model.numbers, *model.surface])
    tweedie = f"tweedie_deviance:variance_power={model.power}"
    # The smoothing rounds never stop early, and drive the loss cost of a claimless level to zero.
    unsmoothed = {"smoothing_rounds": 0, "interaction_smoothing_rounds": 0}
    fit = ExplainableBoostingRegressor(
        **({} if model.power == 1 else unsmoothed),
        min_cat_samples=min(10, len(y) // 500),  # The default of 10 drops a small table's levels.
        feature_types=np.where(is_number, "continuous", "nominal").tolist(),
        objective="poisson_deviance" if model.power == 1 else tweedie,
        interactions=10,
        outer_bags=2,
        n_jobs=1,
    )
    return fit.fit(table[is_train], y, sample_weight=w).predict(table)


def fit_superglm(model, table, tiers, y, w):
    """superglm by REML, with a spline for each number and a random effect for each tier."""
    import superglm

    features = {name: superglm.Categorical(unseen="base") for name in model.factors}
    features |= {name: superglm.Spline() for name in (*model.numbers, *model.surface)}
    features |= {name: superglm.RandomEffect() for name in tiers}
    fit = superglm.SuperGLM(
        family="poisson" if model.power == 1 else superglm.Tweedie(model.power),
        features=features,
        interactions=[tuple(model.surface)] if model.surface else None,
        discrete=True,
        n_jobs=1,
    )
    return fit.fit_reml(table, y, sample_weight=w)


def _superglm(model, table, tiers, is_train, y, w):
    return fit_superglm(model, table[is_train], tiers, y, w).predict(table)


@dataclass(frozen=True, kw_only=True)
class Entrant:
    heading: str
    price: Callable  # of the model, the rows, and which of them to hold out and price
    module: str = "hiercred"
    package: str = "hiercred"
    needs: str | None = None  # it enters only the tasks whose model has this field filled

    def enters(self, model):
        return self.needs is None or bool(getattr(model, self.needs))


def _of_random_terms(heading, function, **keywords):
    price = partial(_with_plain_terms, function, **keywords)
    return Entrant(heading=heading, price=price, needs="hierarchies")


def _of_peer(heading, fit, module, package):
    return Entrant(heading=heading, price=partial(_peer, fit), module=module, package=package)


BASELINE = "glm"
ENTRANTS = {
    BASELINE: Entrant(heading="`glm`", price=_glm),
    "glmc": _of_random_terms("`glmc`", "glmc"),
    "cv": _of_random_terms("`glmc`, cv", "glmc", method="cv"),
    "glmm": _of_random_terms("`glmm`", "glmm"),
    "smooth": Entrant(heading="with `s()`", price=_smooth, needs="numbers"),
    "search": Entrant(heading="`search`", price=_search),
    "lightgbm": _of_peer("LightGBM", _lightgbm, "lightgbm", "lightgbm"),
    "ebm": _of_peer("EBM", _ebm, "interpret.glassbox", "interpret-core"),
    "superglm": _of_peer("superglm", _superglm, "superglm", "superglm"),
}


def price_each_turn(rows, name, fields):
    """An entrant's hold-out prices, in the order of the rows, with what else the league shows."""
    entrant, model, turn = ENTRANTS[name], Model(**fields), rows.pop("turn").to_numpy()
    importlib.import_module(entrant.module)  # the import is not timed
    premiums, start = np.full(len(rows), np.nan), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for number in range(turn.max() + 1):
            premiums[turn == number] = entrant.price(model, rows, turn == number)
    return {
        "version": version(entrant.package),
        "premiums": premiums[turn >= 0].tolist(),
        "seconds": (time.process_time() - start) / (turn.max() + 1),
        "warns": any(warning.category.__name__ == "OverfitWarning" for warning in caught),
    }
