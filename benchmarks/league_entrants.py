"""The league's entrants. Each fits a model to some rows, and prices others.

`league.py` runs this module in a process of its own, which can be stopped, and whose Python needs
only pandas and the entrant's package. No peer is tuned: each has its defaults.
"""

import importlib
import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Model:
    """A task's terms. Where it `has_smooths`, curves may replace the lines and the bands."""

    power: float
    factors: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    banded: tuple[str, ...] = ()  # each has a column of bands, with "_band" after its name
    hierarchies: tuple[tuple[str, ...], ...] = ()
    has_smooths: bool = False
    surface: tuple[str, ...] = ()

    @property
    def bands(self):
        return [f"{name}_band" for name in self.banded]

    @property
    def curves(self):
        return [*self.numbers, *self.banded]

    @property
    def columns(self):
        grouping = [name for hierarchy in self.hierarchies for name in hierarchy]
        return ["y", "w", *self.factors, *self.curves, *self.bands, *self.surface, *grouping]

    def fixed(self, smooth=False, surface="s"):
        """The fixed part of a formula."""
        if not smooth:
            return " + ".join([*self.factors, *self.numbers, *self.bands]) or "1"
        terms = [*self.factors, *(f"s({name})" for name in self.curves)]
        return " + ".join(terms + [f"{surface}({', '.join(self.surface)})"] * bool(self.surface))

    def tiers(self, rows):
        """A column of labels for each random term, for the peers that cannot nest."""
        return pd.DataFrame(
            {
                "tier_" + tier: rows.groupby(list(hierarchy[:depth])).ngroup().astype(str)
                for hierarchy in self.hierarchies
                for depth, tier in enumerate(hierarchy, 1)
            }
        )


def _hiercred(function, model, rows, is_test, smooth=False, **keywords):
    import hiercred as hc

    random = [f"(1 | {'/'.join(hierarchy)})" for hierarchy in model.hierarchies]
    terms = [model.fixed(smooth), *([] if function == "glm" else random)]
    fit = getattr(hc, function)(
        f"y ~ {' + '.join(terms)}", rows[~is_test], weights="w", power=model.power, **keywords
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of unseen groups, which every task has
        return fit.predict(rows[is_test])


def _mgcv(model, rows, is_test):
    tiers = model.tiers(rows)
    terms = [model.fixed(model.has_smooths, "te"), *(f's({name}, bs = "re")' for name in tiers)]
    family = "quasipoisson()" if model.power == 1 else f"Tweedie({model.power})"
    script = f"""
        library(mgcv); d <- read.csv("rows.csv", stringsAsFactors = TRUE)
        for (name in grep("^tier_", names(d))) d[[name]] <- factor(d[[name]])
        fit <- bam(y ~ {" + ".join(terms)}, {family}, d[d$is_test == 0, ], weights = w,
                   discrete = TRUE, drop.unused.levels = FALSE)
        writeLines(sprintf("%.17g", predict(fit, d[d$is_test == 1, ], type = "response")), "out")
    """
    with tempfile.TemporaryDirectory(dir=".") as folder:
        table = rows.join(tiers).assign(is_test=is_test.astype(int))
        table.to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "fit.R").write_text(script)
        run = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(run.stderr[run.stderr.find("Error") :])
        return np.loadtxt(Path(folder, "out"))


def _superglm(model, rows, is_test):
    import superglm

    tiers = model.tiers(rows)
    features = {name: superglm.Categorical() for name in model.factors}
    if model.has_smooths:
        features |= {name: superglm.Spline() for name in (*model.curves, *model.surface)}
    else:
        features |= {name: superglm.Numeric() for name in model.numbers}
        features |= {name: superglm.Categorical() for name in model.bands}
    features |= {name: superglm.RandomEffect() for name in tiers}
    table, train = rows.join(tiers)[list(features)], rows[~is_test]
    fit = superglm.SuperGLM(
        family="poisson" if model.power == 1 else superglm.Tweedie(model.power),
        features=features,
        interactions=[tuple(model.surface)] if model.surface else None,
        discrete=True,
    )
    fit.fit_reml(table[~is_test], train["y"].to_numpy(float), sample_weight=train["w"].to_numpy())
    return fit.predict(table[is_test])


def _lightgbm(model, rows, is_test):
    import lightgbm

    labels = rows[list(model.factors)].join(model.tiers(rows)).astype("category")
    table, train = labels.join(rows[[*model.curves, *model.surface]]), rows[~is_test]
    settings = {"objective": "tweedie", "tweedie_variance_power": model.power}
    if model.power == 1:
        settings = {"objective": "poisson"}
    data = lightgbm.Dataset(table[~is_test], train["y"], weight=train["w"])
    return lightgbm.train({**settings, "verbose": -1, "seed": 0}, data).predict(table[is_test])


def _gpboost(model, rows, is_test):
    """Its mixed model for counts, with the exposure as an offset."""
    import gpboost

    dummies = [pd.get_dummies(rows[c], drop_first=True) for c in (*model.factors, *model.bands)]
    design = np.column_stack([np.ones(len(rows)), rows[list(model.numbers)], *dummies])
    tiers, train = model.tiers(rows), rows[~is_test]
    fit = gpboost.GPModel(likelihood="poisson", group_data=tiers[~is_test])
    counts = (train["y"] * train["w"]).round().to_numpy()
    fit.fit(counts, design[~is_test], offset=np.log(train["w"]).to_numpy())
    return fit.predict(
        group_data_pred=tiers[is_test], X_pred=design[is_test], offset_pred=np.zeros(is_test.sum())
    )["mu"]


def _python_version(package):
    importlib.import_module(package)
    return version(package)


def _r_version(package):
    command = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    if (
        not shutil.which("Rscript")
        or (run := subprocess.run(command, capture_output=True)).returncode
    ):
        raise ImportError(package)
    return run.stdout.decode()


@dataclass(frozen=True, kw_only=True)
class Entrant:
    heading: str
    price: Callable  # of the model, the rows, and which of them to hold out and price
    package: str = "hiercred"
    version: Callable[[str], str] = _python_version  # it raises ImportError for an absent package
    enters: Callable[[Model], bool] = lambda model: True


BASELINE = "glm"
ENTRANTS = {
    BASELINE: Entrant(heading="`glm`", price=partial(_hiercred, "glm")),
    "glmc": Entrant(heading="`glmc`", price=partial(_hiercred, "glmc")),
    "cv": Entrant(heading="`glmc`, cv", price=partial(_hiercred, "glmc", method="cv")),
    "smooth": Entrant(
        heading="cv with `s()`",
        price=partial(_hiercred, "glmc", method="cv", smooth=True),
        enters=lambda model: model.has_smooths,
    ),
    "glmm": Entrant(heading="`glmm`", price=partial(_hiercred, "glmm")),
    "mgcv": Entrant(heading="mgcv", price=_mgcv, package="mgcv", version=_r_version),
    "superglm": Entrant(heading="superglm", price=_superglm, package="superglm"),
    "lightgbm": Entrant(heading="LightGBM", price=_lightgbm, package="lightgbm"),
    "gpboost": Entrant(
        heading="GPBoost", price=_gpboost, package="gpboost", enters=lambda m: m.power == 1
    ),
}


def _run(entrant):
    """Price each turn's rows of the task in the working folder."""
    try:
        known = {"version": entrant.version(entrant.package)}
    except ImportError:
        return {"failure": "not installed"}
    model = Model(**json.loads(Path("model.json").read_text()))
    rows = pd.read_csv("rows.csv", keep_default_na=False, float_precision="round_trip")
    turn = rows.pop("turn").to_numpy()
    premiums, start = np.full(len(rows), np.nan), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for number in range(turn.max() + 1):
            try:
                premiums[turn == number] = entrant.price(model, rows, turn == number)
            except Exception as error:
                return known | {"failure": "failed", "reason": f"{type(error).__name__}: {error}"}
    return known | {
        "premiums": premiums[turn >= 0].tolist(),
        "seconds": (time.perf_counter() - start) / (turn.max() + 1),
        "warns": any(warning.category.__name__ == "OverfitWarning" for warning in caught),
    }


if __name__ == "__main__":
    Path("result.json").write_text(json.dumps(_run(ENTRANTS[sys.argv[1]])))
