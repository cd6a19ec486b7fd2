"""How much of the plain GLM's hold-out deviance does each entrant remove? It prints Markdown.

python -m benchmarks.league [--entrants cv mgcv] [--tasks mines] [--peer-python PATH]
"""

import argparse
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

import hiercred as hc
from benchmarks import league_entrants
from benchmarks.league_entrants import BASELINE, ENTRANTS
from benchmarks.league_tasks import TASKS
from benchmarks.timing import Unavailable

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


@dataclass(frozen=True, kw_only=True)
class Result:
    """One entrant's, on one task."""

    failure: str | None = None
    reason: str = ""
    version: str | None = None
    premiums: list[float] | None = None
    seconds: float = np.nan  # to fit and price once
    warns: bool = False  # it gave an OverfitWarning
    gain: float = np.nan
    gain_se: float = np.nan
    actual_over_expected: float = np.nan


def enter(name, folder, options):
    """Run an entrant in a process group of its own, which ends with the time limit."""
    entrant, answer = ENTRANTS[name], Path(folder, "result.json")
    answer.unlink(missing_ok=True)
    python = sys.executable if entrant.package == "hiercred" else options.peer_python
    process = subprocess.Popen(
        [os.path.abspath(shutil.which(python) or python), "-m", league_entrants.__name__, name],
        cwd=folder,
        env={**os.environ, **ONE_THREAD, "PYTHONPATH": str(ROOT), "TMPDIR": folder},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: limit_memory(options.gigabytes),
    )
    try:
        errors = process.communicate(timeout=options.seconds)[1].decode()
    except subprocess.TimeoutExpired:
        return Result(failure=f"over {options.seconds:g} s")
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
    if not answer.exists():
        return Result(failure="failed", reason=f"status {process.returncode}: {errors[-200:]}")
    return Result(**json.loads(answer.read_text()))


def limit_memory(gigabytes):
    resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 1e9),) * 2)


def scored(result, baseline, rows, power):
    if result.failure:
        return result
    if not (np.array(result.premiums) > 0).all():
        return replace(result, failure="failed", reason="some premiums are not positive numbers")
    members = {"baseline": baseline.premiums, "entrant": result.premiums}
    scores = hc.compare(members, rows, response="y", weights="w", power=power).scores
    return replace(result, **scores.loc["entrant", ["gain", "gain_se", "actual_over_expected"]])


def play(task, names, options):
    """The result of each entrant that enters the task."""
    rows = task.rows()
    rows = rows[task.model.columns].assign(turn=task.held_out(rows))
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "model.json").write_text(json.dumps(asdict(task.model)))
        baseline = enter(BASELINE, folder, options)
        if baseline.failure:
            raise Unavailable(f"the plain GLM: {baseline.failure} {baseline.reason}")
        held_out = rows[rows["turn"] >= 0]
        return {
            name: scored(enter(name, folder, options), baseline, held_out, task.model.power)
            for name in names
            if ENTRANTS[name].enters(task.model)
        }


def gain(result):
    text = f"{result.gain:.{3 if abs(result.gain) < 1 else 2}f}".replace("-", "−")
    return f"{text} ± {result.gain_se:.2f}" + " †" * result.warns


TABLES = {
    "Gain over the plain GLM, in percent († with an `OverfitWarning`)": gain,
    "Actual over expected": lambda result: f"{result.actual_over_expected:.3f}",
    "Seconds to fit and price once, with imports and the start of R": lambda result: (
        f"{result.seconds:.3g}"
    ),
}


def report(league, names):
    """The lines of the tables, then the peers' versions and the reasons for failures."""
    for title, show in TABLES.items():
        yield f"{title}:\n"
        yield f"| Task | {' | '.join(ENTRANTS[name].heading for name in names)} |"
        yield "|---|" + "--:|" * len(names)
        for task, results in league.items():
            cells = {name: result.failure or show(result) for name, result in results.items()}
            yield f"| {task} | {' | '.join(cells.get(name, '') for name in names)} |"
        yield ""
    entries = [(task, *entry) for task, results in league.items() for entry in results.items()]
    versions = {f"{ENTRANTS[name].package} {r.version}" for _, name, r in entries if r.version}
    yield f"With {', '.join(sorted(versions))}."
    for task, name, result in entries:
        if result.reason:
            yield f"- {name} on {task}: {' '.join(result.reason.split())[:200]}"


def main():
    entrants = [name for name in ENTRANTS if name != BASELINE]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entrants", nargs="+", choices=entrants, default=entrants)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--peer-python", default=sys.executable, help="one that has the peers")
    parser.add_argument("--seconds", type=float, default=120, help="for an entrant's whole task")
    parser.add_argument("--gigabytes", type=float, default=4, help="of memory for an entrant")
    options = parser.parse_args()
    league, absent = {}, []
    for name in options.tasks:
        print(f"{name} ...", file=sys.stderr, flush=True)
        try:
            league[name] = play(TASKS[name], options.entrants, options)
        except Unavailable as reason:
            absent.append(f"- Not run: {name} ({reason})")
    print("\n".join([*report(league, options.entrants), *absent]))


if __name__ == "__main__":
    main()
