"""The cost of `glmc(method="cv")`, and of the guard that every fit runs."""

import ctypes
from functools import partial
from unittest import mock

import hiercred as hc
from benchmarks import scaling
from benchmarks.league_tasks import TASKS
from benchmarks.memory import added_memory, in_fresh_process
from benchmarks.python_peers import CAR
from benchmarks.timing import Row, load, peer, timed
from hiercred.models.log_link import overfit_check

LARGE = f"y ~ {' + '.join(scaling.FACTORS)} + {scaling.HIERARCHY}"


def _league_fit(name, function=hc.glmc, **options):
    task = TASKS[name]
    random = [f"(1 | {'/'.join(hierarchy)})" for hierarchy in task.model.hierarchies]
    formula = f"y ~ {' + '.join([task.model.fixed(False), *random])}"
    return partial(function, formula, task.rows(), weights="w", power=task.model.power, **options)


def cv_french():
    _, name = peer("statsmodels")
    from statsmodels.api import families, formula

    task = TASKS["french frequency"]
    rows = task.rows()
    ours, fit = timed(_league_fit("french frequency", method="cv"))
    assert fit.converged
    model = partial(formula.glm, f"y ~ {task.model.fixed(False)}", rows, family=families.Poisson())
    theirs, _ = timed(lambda: model(var_weights=rows["w"]).fit(), 3)
    yield Row('`glmc(method="cv")`, French frequency', ours, f"{name} GLM", theirs, 2)


def _large_cost(rows):
    data = scaling.portfolio(rows)
    fit = partial(hc.glmc, LARGE, weights="w", power=1.5, method="cv")
    fit(data.head(50_000))  # imports
    ctypes.CDLL(None).malloc_trim(0)  # lest the fit hide in memory that is freed but still held
    memory = added_memory(partial(fit, data))
    groups = partial(data.groupby, [*scaling.FACTORS, *scaling.KEYS], observed=True)
    return memory, timed(partial(fit, data), 2)[0], timed(lambda: groups()[["w", "y"]].sum(), 2)[0]


def cv_ten_million():
    memory, ours, theirs = in_fresh_process(_large_cost, 10_000_000)
    yield Row('`glmc(method="cv")`, 10 million rows', ours, "pandas group-by", theirs, 1)
    yield Row("the same: added memory", memory, most=1.5, unit="GB")


def guard_share():
    large = partial(hc.glmc, LARGE, scaling.portfolio(10_000_000), weights="w", power=1.5)
    for label, work, runs in [
        ("`glmc`, car", partial(hc.glmc, CAR, load("car"), weights="w", power=1.5), 25),
        ("`glmc`, Belgian frequency", _league_fit("belgian frequency"), 15),
        ("`glmc`, French frequency", _league_fit("french frequency"), 9),
        ("`glmm`, Belgian frequency", _league_fit("belgian frequency", hc.glmm), 5),
        ("`glmc`, 10 million rows", large, 3),
    ]:
        with mock.patch.object(overfit_check, "check", return_value=overfit_check.Verdict()):
            without, _ = timed(work, runs)
        added = timed(work, runs)[0] / without - 1
        yield Row(f"Time that the guard adds to {label}", 100 * added, most=33.3, unit="%")


ALL = [cv_french, cv_ten_million, guard_share]
