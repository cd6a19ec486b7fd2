"""`glmm` on the league's tasks that it solves by quadrature, with the rows of their first turn."""

import warnings
from functools import partial

import hiercred as hc
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Row, timed


def quadrature_league(tasks=TASKS):
    for name, task in tasks.items():
        rows, model = task.rows(), task.model
        random = [f"(1 | {'/'.join(hierarchy)})" for hierarchy in model.hierarchies]
        formula = f"y ~ {' + '.join([model.fixed(False), *random])}"
        work = partial(
            hc.glmm, formula, rows[task.held_out(rows) != 0], weights="w", power=model.power
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hc.HiercredWarning)
            if work().approximation != "quadrature":
                continue
            seconds, fit = timed(work, 3)
        assert fit.converged
        yield Row(f"`glmm` by quadrature, {name}", seconds, most=3)


ALL = [quadrature_league]
