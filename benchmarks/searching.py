"""`search`: its time beside one boosted fit, its tariff, and how often it adds a false term."""

import numpy as np

import hiercred as hc
from benchmarks.league_entrants import early_stopped_lightgbm
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Row, peer, timed
from tests import interactions, trial_books

PORTFOLIOS = 100  # simulated for each rate


def _usual_score(model, rows):
    """100 times the mean Poisson deviance of a row."""
    claims, expected = (rows["y"] * rows["w"]).round(), model.predict(rows) * rows["w"]
    return 200 * float(
        np.mean(claims * np.log(claims.clip(lower=1) / expected) - claims + expected)
    )


def _beside_lightgbm(title, most):
    """The search may take ``most`` times as long as one boosted fit."""
    _, name = peer("lightgbm")
    rows, model = TASKS[title].rows(), TASKS[title].model
    learning, test = rows[rows["test"] == 0], rows[rows["test"] == 1]
    formula, power = model.formula(model.raw()), model.power
    ours, fit = timed(lambda: hc.search(formula, learning, weights="w", power=power), 3)
    columns, y, w = model.table(learning)[0], learning["y"].to_numpy(), learning["w"].to_numpy()
    capped = y if fit.cap is None else np.minimum(y, fit.cap / w)
    theirs, _ = timed(lambda: early_stopped_lightgbm(columns, capped, w, power), 3)
    work = f"`search`, {title}, {len(learning):,} learning rows"
    row = Row(work, ours, f"one early-stopped fit of {name}", theirs, least_ratio=1 / most)
    return row, fit, learning, test


def search_on_mtpl2():
    row, fit, learning, test = _beside_lightgbm("mtpl2 frequency", most=1)
    yield row

    score = _usual_score(fit, test)
    yield Row(f"its usual score is {score:.3f}; the terms added", len(fit.selection), unit="")
    gap = abs(_usual_score(hc.Tariff.from_fits(fit, learning), test) - score)
    yield Row("the gap between its tariff's score and its own", gap, most=0.01, unit="")


def search_on_a_loss_cost():
    yield _beside_lightgbm("mtpl2 loss cost", most=1.5)[0]


def search_with_a_dot():
    rng = np.random.default_rng(0)
    book = trial_books.wide_table(rng, 100_000, useless=48)
    for name in ("noise1", "noise3", "noise5"):  # three more columns matter, which makes five
        book["truth"] *= np.exp((book[name] - 50) / 100)
    book["y"] = rng.poisson(book.pop("truth"))
    named = "y ~ " + " + ".join(book.columns.drop(["y", "w"]))
    ours, _ = timed(lambda: hc.search("y ~ .", book, weights="w", power=1), 3)
    theirs, _ = timed(lambda: hc.search(named, book, weights="w", power=1), 2)
    work = "`search` with a dot, on 50 simulated columns of which 45 are noise"
    yield Row(work, ours, "naming them all", theirs, least_ratio=1)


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


ALL = [search_on_mtpl2, search_on_a_loss_cost, search_with_a_dot, false_and_missed_terms]
