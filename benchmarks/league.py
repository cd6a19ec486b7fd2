"""How much of the plain GLM's hold-out deviance does each entrant remove? It prints Markdown.

python -m benchmarks.league [--entrants search lightgbm] [--tasks mines] [--cache FOLDER]

The named entrants are run, and their prices replace those in the cache. The tables show all that
the cache then holds, so `--entrants` with no name only prints. The peers run in the Python that
the environment variable HIERCRED_PEER_PYTHON names, or else in this one.
"""

import argparse
import json
import re
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks import peer_process
from benchmarks.league_entrants import BASELINE, ENTRANTS, price_each_turn
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Unavailable

STANDARD_TASK = "mtpl2 frequency"  # the literature scores it by the mean deviance per row
BANDS = 20  # of a number, among the levels
FEWEST_CLAIMS = 5  # that a level's expected experience must be worth


@dataclass(frozen=True, kw_only=True)
class Result:
    """What one entrant did on one task."""

    failure: str | None = None
    version: str | None = None
    premiums: list[float] | None = None
    seconds: float = np.nan  # of the processor, to fit and price once
    warns: bool = False  # it gave an OverfitWarning
    gain: float = np.nan
    gain_se: float = np.nan
    actual_over_expected: float = np.nan
    deviance_per_row: float = np.nan
    worst_level: str = ""


def cached(folder, task, entrant):
    return Path(folder, f"{re.sub('[^a-z0-9]+', '-', task)}.{entrant}.json")


def enter(name, model, rows, file, options):
    """Run an entrant, and keep its answer or the reason why it has none."""
    is_ours = ENTRANTS[name].package == "hiercred"
    limits = {"seconds": options.seconds, "gigabytes": options.gigabytes}
    python = sys.executable if is_ours else peer_process.PEER_PYTHON
    try:
        answer = peer_process.call(
            price_each_turn, rows, name, asdict(model), python=python, **limits
        )
    except peer_process.CallFailed as reason:
        answer = {"failure": str(reason)}
    file.parent.mkdir(parents=True, exist_ok=True)
    file.with_suffix(".part").write_text(json.dumps(answer))
    file.with_suffix(".part").replace(file)  # another run may be reading the cache


def worst_level(premiums, rows, model):
    """The level or band whose actual over expected is most standard errors from the overall one.

    The deviance hardly sees a small class. A level's variance is its own rows' or else the
    portfolio's for so much information, whichever is larger, so neither one large claim nor a lack
    of claims makes it the worst.
    """
    actual, expected = rows["w"] * rows["y"], rows["w"] * np.asarray(premiums)
    expected *= actual.sum() / expected.sum()
    squares, spread = (actual - expected) ** 2, rows["w"] * np.asarray(premiums) ** model.power
    usual = spread * squares.sum() / spread.sum()
    sums = pd.DataFrame({"actual": actual, "expected": expected, "own": squares, "usual": usual})
    keys = {name: rows[name] for name in (*model.factors, *(h[0] for h in model.hierarchies))}
    for name in (*model.numbers, *model.surface):
        is_few = rows[name].nunique() <= BANDS
        keys[name] = rows[name] if is_few else pd.qcut(rows[name], BANDS, duplicates="drop")
    levels = pd.concat({name: sums.groupby(key.astype(str)).sum() for name, key in keys.items()})
    levels = levels[levels["expected"] ** 2 >= FEWEST_CLAIMS * levels["usual"]]
    if levels.empty:
        return ""
    z = (levels["actual"] - levels["expected"]) / levels[["own", "usual"]].max(axis=1) ** 0.5
    name, level = worst = z.abs().idxmax()
    ratio = levels["actual"][worst] / levels["expected"][worst]
    return f"{abs(z[worst]):.1f} of {len(z)} ({name} {level}: {ratio:.2f})"


def scored(result, baseline, rows, model):
    if result.failure:
        return result
    if not (np.array(result.premiums) > 0).all():
        return replace(result, failure="some premiums are not positive numbers")
    members = {"baseline": baseline.premiums, "entrant": result.premiums}
    scores = hc.compare(members, rows, response="y", weights="w", power=model.power).scores.loc[
        "entrant"
    ]
    return replace(
        result,
        premiums=None,
        worst_level=worst_level(result.premiums, rows, model),
        deviance_per_row=scores["deviance"] * rows["w"].mean(),
        **scores[["gain", "gain_se", "actual_over_expected"]],
    )


def play(title, options):
    """Run the named entrants on a task, and score all that the cache has for it."""
    task, rows = TASKS[title], TASKS[title].rows()
    rows = rows.assign(turn=task.held_out(rows))
    names = [name for name, entrant in ENTRANTS.items() if entrant.enters(task.model)]
    files = {name: cached(options.cache, title, name) for name in names}
    for name, file in files.items():
        if name in options.entrants or (name == BASELINE and not file.exists()):
            print(f"{title}: {name} ...", file=sys.stderr, flush=True)
            enter(name, task.model, rows, file, options)
    results = {n: Result(**json.loads(f.read_text())) for n, f in files.items() if f.exists()}
    baseline, held_out = results[BASELINE], rows[rows["turn"] >= 0]
    if baseline.failure:
        files[BASELINE].unlink()
        raise Unavailable(f"the plain GLM failed: {baseline.failure}")
    return {n: scored(result, baseline, held_out, task.model) for n, result in results.items()}


def gain(result):
    text = f"{result.gain:.{3 if abs(result.gain) < 1 else 2}f}".replace("-", "−")
    return f"{text} ± {result.gain_se:.2f}" + " †" * result.warns


TABLES = {
    "Gain over the plain GLM, in percent († with an `OverfitWarning`)": gain,
    "Actual over expected": lambda result: f"{result.actual_over_expected:.3f}",
    "The worst level in standard errors, of so many, with its actual over expected": (
        lambda result: result.worst_level
    ),
    "Seconds of one core to tune, fit and price once": lambda result: f"{result.seconds:.3g}",
}


def report(league):
    """The lines of the tables, then the packages' versions and the reasons for failures."""
    entries = [(task, *entry) for task, results in league.items() for entry in results.items()]
    names = [n for n in ENTRANTS if n != BASELINE and any(n in found for found in league.values())]
    for title, show in TABLES.items():
        yield f"{title}:\n"
        yield f"| Task | {' | '.join(ENTRANTS[name].heading for name in names)} |"
        yield "|---|" + "--:|" * len(names)
        for task, results in league.items():
            cells = {name: "failed" if r.failure else show(r) for name, r in results.items()}
            yield f"| {task} | {' | '.join(cells.get(name, '') for name in names)} |"
        yield ""
    if scores := [
        f"{ENTRANTS[name].heading} {100 * result.deviance_per_row:.3f}"
        for task, name, result in entries
        if task == STANDARD_TASK and not result.failure
    ]:
        yield f"100 × the mean deviance per test row of {STANDARD_TASK}: {'; '.join(scores)}.\n"
    versions = {f"{ENTRANTS[name].package} {r.version}" for _, name, r in entries if r.version}
    yield f"With {', '.join(sorted(versions))}."
    for task, name, result in entries:
        if result.failure:
            yield f"- {name} on {task}: {result.failure[:200]}"


def main():
    entrants = [name for name in ENTRANTS if name != BASELINE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entrants", nargs="*", choices=list(ENTRANTS), default=entrants)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--cache", default=peer_process.ROOT / "build" / "league", help="a folder")
    parser.add_argument("--seconds", type=float, default=3600, help="of one core, for a whole task")
    parser.add_argument("--gigabytes", type=float, default=8, help="of memory for an entrant")
    options = parser.parse_args()
    league, absent = {}, []
    for title in options.tasks:
        try:
            league[title] = play(title, options)
        except Unavailable as reason:
            absent.append(f"- Not run: {title} ({reason})")
    print("\n".join([*report(league), *absent]))


if __name__ == "__main__":
    main()
