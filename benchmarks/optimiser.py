"""Why the mixed models have a minimiser of their own: its cost against scipy's L-BFGS-B."""

from unittest import mock

import numpy as np
from scipy import optimize

import hiercred as hc
from benchmarks.timing import Row, load
from hiercred.estimators.base.minimise import Minimum, minimise
from hiercred.estimators.lmm import components
from tests.test_reference import CASES


def _lbfgsb(objective, start, hessian, bounds, reach, tol, max_iter):
    """It gets the same start, and coordinates scaled by the same Hessian."""
    scale = np.sqrt(hessian.diagonal())

    def scaled(x):
        value, gradient = objective(x / scale)
        return value, gradient / scale

    limits = optimize.Bounds(*(bound * scale for bound in bounds))
    found = optimize.minimize(
        scaled,
        start * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"gtol": tol, "ftol": 0},
    )
    return Minimum(
        x=found.x / scale, value=found.fun, hessian=hessian, iterations=found.nit, converged=True
    )


def _evaluations(minimiser, case):
    calls = []

    def counting(objective, *arguments):
        calls.append(mock.Mock(side_effect=objective))
        return minimiser(calls[-1], *arguments)

    with mock.patch.object(components, "minimise", counting):
        fit = getattr(hc, case["function"])(
            case["formula"], load(case["data"]), **case["arguments"]
        )
    return calls[0].call_count, fit.llf


def lbfgsb():
    for model in ("lmm", "glmm"):
        cases = [
            case
            for case in CASES.values()
            if case["function"] == model and case["arguments"].get("approximation") != "quadrature"
        ]
        ours, theirs = (
            np.array([_evaluations(m, case) for case in cases]).T for m in (minimise, _lbfgsb)
        )
        check = ("log-likelihood", abs(ours[1] - theirs[1]).max(), 0.01)
        work = f"`{model}`, {len(cases)} reference cases: evaluations"
        yield Row(
            work, ours[0].sum(), "the same with L-BFGS-B", theirs[0].sum(), check=check, unit=""
        )


ALL = [lbfgsb]
