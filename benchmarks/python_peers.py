"""Against Python packages, each on the work that it can do."""

import subprocess
import sys

import numpy as np

import hiercred as hc
from benchmarks import peer_process, superglm_fits
from benchmarks.timing import Row, Unavailable, gap, load, peer, timed

CAR = "Y ~ area + (1 | VehicleType/VehicleBody)"
INSTEVAL = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
COUNTS = "nclaims ~ coverage + fuel + bm + offset(log(expo)) + (1 | postcode)"


def statsmodels():
    """The peer fits the fixed part alone. The check is glmc with its variances held at zero."""
    _, name = peer("statsmodels")
    from statsmodels.api import families, formula

    belgian = "freq ~ coverage + fuel + sex + ageph + bm + (1 | region/district)"
    for label, data, text, weights, power in [
        ("car", load("car"), CAR, "w", 1.5),
        ("Belgian frequency", load("belgian_mtpl"), belgian, "expo", 1),
    ]:
        yield from _against_a_glm(
            name, formula.glm, families.Tweedie(var_power=power), label, data, text, weights
        )


def _against_a_glm(name, glm, family, label, data, text, weights):
    def model():
        return glm(text.split(" + (")[0], data, family=family, var_weights=data[weights])

    def ours(**options):
        return hc.glmc(text, data, weights=weights, **{"power": family.var_power, **options})

    (seconds, fit), (theirs, result) = timed(ours, 9), timed(lambda: model().fit())
    plain = ours(variances=dict.fromkeys(hc.ranef(fit), 0), balance=False)
    check = ("fixed part", gap(plain.fittedvalues, result.fittedvalues), 1e-5)
    yield Row(f"`glmc`, {label}", seconds, f"{name} GLM", theirs, 6, check=check)
    yield Row("the same", seconds, "that GLM, its design already built", timed(model().fit)[0])
    if label == "car":
        yield Row(
            "`glmc`, car, power estimated",
            timed(lambda: ours(power="estimate"))[0],
            f"{name} GLM",
            theirs,
            1,
        )


def glmm():
    package, name = peer("glmm")
    data = load("insteval")
    labelled = data.astype(dict.fromkeys(["s", "d", "dept"], "category"))
    ours, fit = timed(lambda: hc.lmm(INSTEVAL, data), 3)
    theirs, result = timed(lambda: package.fit(labelled, INSTEVAL, satterthwaite=False), 3)
    yield Row(
        "`lmm`, InstEval",
        ours,
        name,
        theirs,
        1,
        check=("coefficients", gap(fit.params, result.beta), 1e-3),
    )

    data = load("belgian_mtpl").astype({"postcode": "category"})
    text, offset = COUNTS.replace(" + offset(log(expo))", ""), np.log(data["expo"].to_numpy())
    ours, fit = timed(lambda: hc.glmm(COUNTS, data, power=1, balance=False))
    theirs, result = timed(lambda: package.fit(data, text, "poisson", offset=offset), 2)
    yield Row(
        "`glmm`, Belgian counts",
        ours,
        name,
        theirs,
        check=("coefficients", gap(fit.params, result.beta), 1e-2),
    )


def glum():
    """glum has no variance to estimate. It is given ours, as a ridge penalty on the postcodes."""
    package, name = peer("glum")
    data = load("belgian_mtpl").astype(dict.fromkeys(["coverage", "fuel", "postcode"], "category"))
    ours, fit = timed(lambda: hc.glmm(COUNTS, data, power=1, balance=False))
    X = data[["coverage", "fuel", "bm", "postcode"]]
    penalty = np.array([1e-6, 1e-6, 0, 1 / fit.variances["postcode"]]) / len(data)
    model = package.GeneralizedLinearRegressor(family="poisson", alpha=1, l1_ratio=0, P2=penalty)
    offset = np.log(data["expo"].to_numpy())
    theirs, _ = timed(lambda: model.fit(X, data["nclaims"], offset=offset), 3)
    check = ("premiums", gap(fit.fittedvalues, model.predict(X, offset=offset)), 0.02)
    yield Row("`glmm`, Belgian counts", ours, f"{name} ridge, variance given", theirs, check=check)


def in_peer_python(function, data, *arguments):
    """Run a peer's side of a timing in the Python that HIERCRED_PEER_PYTHON names."""
    try:
        return peer_process.call(function, data, *arguments)
    except peer_process.CallFailed as reason:
        raise Unavailable(f"{reason}; see HIERCRED_PEER_PYTHON") from None


def superglm():
    data = load("belgian_mtpl")
    name, theirs, premiums = in_peer_python(superglm_fits.counts, data)
    ours, fit = timed(lambda: hc.glmm(COUNTS, data, power=1, balance=False))
    check = ("premiums", gap(fit.fittedvalues, premiums), 0.02)
    yield Row("`glmm`, Belgian counts", ours, f"{name} REML", theirs, check=check)


def importing():
    def cost(code):
        return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True), 9)[0]

    base = cost("import pandas")
    yield Row("Importing `Fit`, beyond pandas", cost("from hiercred import Fit") - base, most=0.3)
    yield Row("the same, with every public name loaded", cost("from hiercred import *") - base)


ALL = [statsmodels, glmm, glum, superglm, importing]
