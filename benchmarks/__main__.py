"""Run the benchmarks and print them as a Markdown table. The exit status is 1 if answers differ."""

import os

# One thread for both sides of every timing. It must be set before numpy loads.
os.environ.update(
    OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="1", RAYON_NUM_THREADS="1"
)

import argparse
import platform
import sys
import warnings
from importlib.metadata import version

import hiercred as hc
from benchmarks import (
    attaching,
    families,
    formulas,
    optimiser,
    overlap,
    python_peers,
    quadrature,
    r_peers,
    renewal,
    report,
    scaling,
    searching,
    simplify,
    smooths,
    tariff,
    tuning,
    volume,
    zones,
)
from benchmarks.timing import Unavailable

GROUPS = {
    "python": python_peers,
    "r": r_peers,
    "volume": volume,
    "scaling": scaling,
    "tuning": tuning,
    "quadrature": quadrature,
    "smooths": smooths,
    "overlap": overlap,
    "search": searching,
    "renewal": renewal,
    "tariff": tariff,
    "zones": zones,
    "simplify": simplify,
    "attaching": attaching,
    "report": report,
    "families": families,
    "formulas": formulas,
    "optimiser": optimiser,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="*", help=f"groups ({', '.join(GROUPS)}) or benchmarks; default all"
    )
    only = parser.parse_args().only
    chosen = [
        b
        for name, group in GROUPS.items()
        for b in group.ALL
        if not only or {name, b.__name__} & set(only)
    ]
    if not chosen:
        parser.error(f"nothing is named {only}")
    warnings.simplefilter("ignore", hc.HiercredWarning)
    warnings.filterwarnings("ignore", module="statsmodels")  # its deviance takes log(0)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    print(
        f"Python {platform.python_version()}, {libraries}; {os.cpu_count()} cores, "
        f"{platform.machine()}\n"
    )
    print("| Work | hiercred | Against | That took | Ratio | Same answer |")
    print("|---|--:|---|--:|--:|---|")
    absent, missed, agreed = [], [], True
    for benchmark in chosen:
        try:
            for row in benchmark():
                print(row, flush=True)
                agreed &= row.agrees
                missed += filter(None, [row.shortfall])
        except Unavailable as reason:
            absent.append(f"{benchmark.__name__} ({reason})")
    print(f"\nNot run: {'; '.join(absent)}." if absent else "\nEvery peer was found.")
    print(f"Targets missed: {'; '.join(missed)}." if missed else "No target was missed.")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
