"""Calls a function on a table in a process of its own, which may run another Python.

Some peers need a newer Python than hiercred does. The environment variable HIERCRED_PEER_PYTHON
names an interpreter that has them. It needs pandas too, but not hiercred.
"""

import importlib
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

PEER_PYTHON = os.environ.get("HIERCRED_PEER_PYTHON", sys.executable)
ROOT = Path(__file__).resolve().parents[1]
THREADS = ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"]


class CallFailed(Exception):
    """The process ended without an answer."""


def call(function, rows, *arguments, python=PEER_PYTHON, seconds=None, gigabytes=None):
    """`function(rows, *arguments)` on one thread. The arguments and the answer travel as JSON.

    ``seconds`` limits the processor's time, so a busy machine does not count against a peer.
    """
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "rows.csv"), index=False)
        request = [function.__module__, function.__name__, *arguments]
        Path(folder, "request.json").write_text(json.dumps(request))
        process = subprocess.run(
            [python, "-m", __name__, folder],
            env={**os.environ, **dict.fromkeys(THREADS, "1"), "PYTHONPATH": str(ROOT)},
            capture_output=True,
            text=True,
            preexec_fn=partial(_limit, seconds, gigabytes),
        )
        if process.returncode == -signal.SIGXCPU:
            raise CallFailed(f"it needs over {seconds:g} s")
        if process.returncode:
            last_words = process.stderr.strip().splitlines()[-1:]
            raise CallFailed(*last_words or [f"it ended with the status {process.returncode}"])
        return json.loads(Path(folder, "answer.json").read_text())


def _limit(seconds, gigabytes):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if seconds:
        resource.setrlimit(resource.RLIMIT_CPU, (round(seconds), round(seconds) + 5))
    if gigabytes:
        resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 1e9),) * 2)


def _answer(folder):
    module, name, *arguments = json.loads(Path(folder, "request.json").read_text())
    rows = pd.read_csv(
        Path(folder, "rows.csv"),
        keep_default_na=False,
        float_precision="round_trip",
        low_memory=False,
    )
    answer = getattr(importlib.import_module(module), name)(rows, *arguments)
    Path(folder, "answer.json").write_text(json.dumps(answer))


if __name__ == "__main__":
    _answer(sys.argv[1])
