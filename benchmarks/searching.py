"""`search`: its time beside one boosted fit, its tariff, and how often it adds a false term."""

import numpy as np

import hiercred as hc
from benchmarks.league_entrants import early_stopped_lightgbm
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Row, peer, timed
from tests import interactions

PORTFOLIOS = 100  # simulated for each rate


def _usual_score(model, rows):
    """100 times the mean Poisson deviance of a row."""
    claims, expected = (rows["y"] * rows["w"]).round(), model.predict(rows) * rows["w"]
    return 200 * float(
        np.mean(claims * np.log(claims.clip(lower=1) / expected) - claims + expected)
    )


def search_on_mtpl2():
    _, name = peer("lightgbm")
    task = TASKS["mtpl2 frequency"]
    rows, model = task.rows(), task.model
    learning, test = rows[task.held_out(rows) < 0], rows[task.held_out(rows) >= 0]
    formula = model.formula(model.raw())
    ours, fit = timed(lambda: hc.search(formula, learning, weights="w", power=1), 3)
    columns, y, w = model.table(learning)[0], learning["y"].to_numpy(), learning["w"].to_numpy()
    theirs, _ = timed(lambda: early_stopped_lightgbm(columns, y, w, power=1), 3)
    work = f"`search`, freMTPL2's {len(learning):,} learning rows"
    yield Row(work, ours, f"one early-stopped fit of {name}", theirs, least_ratio=1 / 1.5)

    score = _usual_score(fit, test)
    yield Row(f"its usual score is {score:.3f}; the terms added", len(fit.selection), unit="")
    gap = abs(_usual_score(hc.Tariff.from_fits(fit, learning), test) - score)
    yield Row("the gap between its tariff's score and its own", gap, most=0.01, unit="")


def false_and_missed_terms():
    plain, with_fleets = interactions.FORMULA, interactions.FORMULA + " + (1 | fleet)"
    cases = [(power, plain, 10_000) for power in (1, 1.3, 1.7, 2)] + [(1.5, with_fleets, 10_000)]
    # At power 1.7 the claims' sizes vary so much that a row tells a third of what it does at 1.
    cases.append((1.7, plain, 30_000))
    for power, formula, rows in cases:
        case = f"`search` at power {power:g} on {rows:,} rows"
        case += " with a random term" * (formula == with_fleets)
        false, missed = (
            [interactions.added(seed, power, strength, formula, rows) for seed in range(PORTFOLIOS)]
            for strength in (0.0, 1.0)
        )
        rates = {
            "a false term": np.mean([bool(terms) for terms in false]),
            "the interaction missed": np.mean(["shrink(age, area)" not in t for t in missed]),
        }
        for what, rate in rates.items():
            yield Row(f"{case}: simulated portfolios with {what}", 100 * rate, most=10, unit="%")


ALL = [search_on_mtpl2, false_and_missed_terms]
