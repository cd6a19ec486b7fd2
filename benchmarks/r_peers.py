"""Against R packages. R times its own fitting call: its start and its reading do not count."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import hiercred as hc
from benchmarks.python_peers import CAR, INSTEVAL
from benchmarks.timing import Row, Unavailable, gap, load, timed
from benchmarks.volume import panel


def run_r(package, data, call, answer):
    """The package's name with its version, the seconds that the call took, and the answer."""
    probe = ["Rscript", "-e", f'library({package}); cat(format(packageVersion("{package}")))']
    if (
        not shutil.which("Rscript")
        or (found := subprocess.run(probe, capture_output=True, text=True)).returncode
    ):
        raise Unavailable(f"the R package {package} is not installed")
    script = (
        f'library({package}); d <- read.csv("data.csv"); seconds <- system.time(fit <- '
        f'{call})[["elapsed"]];'
        f'writeLines(sprintf("%.17g", c(seconds, {answer})), "answer.txt")'
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        numbers = np.loadtxt(Path(folder, "answer.txt"))
    return f"{package} {found.stdout}", numbers[0], numbers[1:]


def glmmtmb():
    belgian = "pp ~ coverage + fuel + bm + (1 | district/postcode)"
    yield _tweedie("car", load("car"), CAR, "w")
    yield _tweedie("Belgian pure premium", load("belgian_mtpl"), belgian, "expo")


def _tweedie(label, data, formula, weights):
    # glmmTMB's own weights are not prior weights. An offset in the dispersion is.
    call = f"glmmTMB({formula}, d, tweedie(), dispformula = ~ 1 + offset(-log({weights})))"
    name, theirs, (llf,) = run_r("glmmTMB", data, call, "logLik(fit)")
    ours, fit = timed(lambda: hc.glmm(formula, data, weights=weights, power="estimate"))
    check = ("log-likelihood", abs(fit.llf - llf), 0.01)
    return Row(f"`glmm`, {label}, power estimated", ours, name, theirs, 10, check=check)


def lme4():
    data = load("insteval")
    name, theirs, (llf,) = run_r("lme4", data, f"lmer({INSTEVAL}, d)", "logLik(fit)")
    ours, fit = timed(lambda: hc.lmm(INSTEVAL, data), 3)
    yield Row(
        "`lmm`, InstEval", ours, name, theirs, check=("log-likelihood", abs(fit.llf - llf), 0.01)
    )


def actuar():
    """actuar gets one row per contract, and hiercred one per contract and year."""
    columns = "ratios = y.1:y.10, weights = w.1:w.10"

    def wide(data):
        table = data.pivot(index=["sector", "g"], columns="t", values=["y", "w"])
        return table.set_axis([f"{kind}.{t}" for kind, t in table.columns], axis=1).reset_index()

    data = panel(100_000)
    name, theirs, premiums = run_r(
        "actuar", wide(data), f"cm(~ sector + sector:g, d, {columns})", "predict(fit)$g"
    )
    ours, fit = timed(
        lambda: hc.hierarchical("y ~ (1 | sector/g)", data, weights="w", method="buhlmann-gisler")
    )
    yield Row(
        "`hierarchical`, 100,000 contracts",
        ours,
        name,
        theirs,
        check=("premiums", gap(fit.table()["premium"], premiums), 1e-8),
    )

    data = panel(5_000)
    call = f"cm(~ g, d, {columns}, regformula = ~ t, regdata = data.frame(t = 1:10))"
    name, theirs, premiums = run_r(
        "actuar", wide(data), call, "predict(fit, newdata = data.frame(t = 1))"
    )
    ours, fit = timed(lambda: hc.regression("y ~ t + (t | g)", data, weights="w"))
    yield Row(
        "`regression`, 5,000 contracts",
        ours,
        name,
        theirs,
        check=("premiums", gap(fit.fittedvalues[::10], premiums), 1e-5),
    )


ALL = [glmmtmb, lme4, actuar]
