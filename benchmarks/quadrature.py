"""`glmm` on each league task with random terms, fitted to the rows of its first turn."""

import warnings
from functools import partial

import hiercred as hc
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Row, timed


def _timed_glmm(name, approximation):
    task = TASKS[name]
    rows, model = task.rows(), task.model
    options = {"weights": "w", "power": model.power, "approximation": approximation}
    work = partial(hc.glmm, model.formula(model.plain), rows[task.held_out(rows) != 0], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        seconds, fit = timed(work, 3)
    assert fit.converged
    how = f"auto takes {fit.approximation}" if approximation == "auto" else approximation
    return Row(f"`glmm`, {name} ({how})", seconds, most=3)


def glmm_league():
    for name, task in TASKS.items():
        if task.model.hierarchies:
            yield _timed_glmm(name, "auto")


def glmm_french():
    """Both approximations on two crossed hierarchies with thousands of levels."""
    for approximation in ("laplace", "quadrature"):
        yield _timed_glmm("french frequency", approximation)


ALL = [glmm_league, glmm_french]
