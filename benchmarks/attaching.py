"""`attach_claims` against the group-by and merge that one would write in pandas."""

from functools import partial

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks.timing import Row, timed


def _by_hand(policies, claims, on):
    sums = claims.groupby(on)["paid"].agg(claims="size", loss="sum").reset_index()
    return policies.merge(sums, on=on, how="left").fillna({"claims": 0, "loss": 0})


def attach_claims(size=10_000_000):
    rng = np.random.default_rng(0)
    keys = {
        "sorted numbers": lambda: {"policy": np.arange(size)},
        "scattered numbers": lambda: {"policy": 997 * rng.permutation(size)},
        "text": lambda: {"policy": "P" + pd.Series(rng.permutation(size)).astype(str)},
        "two columns": lambda: {"policy": np.arange(size) // 4, "year": np.arange(size) % 4},
    }
    for kind, make in keys.items():
        policies = pd.DataFrame(make())
        on = list(policies)
        claims = policies.take(rng.integers(0, size, size // 10)).reset_index(drop=True)
        claims["paid"] = rng.lognormal(7, 1, len(claims))
        policies["exposure"] = rng.random(size)
        ours, book = timed(partial(hc.attach_claims, policies, claims, on=on, amount="paid"), 3)
        theirs, merged = timed(partial(_by_hand, policies, claims, on), 3)
        yield Row(
            f"`attach_claims`, {size:,} simulated policies and {len(claims):,} claims, by {kind}",
            ours,
            "pandas group-by and merge",
            theirs,
            least_ratio=0.5,
            check=("losses", float(abs(book["loss"] - merged["loss"]).max()), 1e-8),
        )


ALL = [attach_claims]
