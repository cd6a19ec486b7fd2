"""A year's renewal on the French panel: update a fit of some 60,000 policies, save it, load it."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import hiercred as hc
from benchmarks.timing import Row, gap, load, timed

FORMULA = "I(claims / exposure) ~ power + (1 | type) + (1 | policy)"


def renewal():
    panel = load("french_panel")
    year = panel[panel["year"] == 2006]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HiercredWarning)
        stale = hc.glmc(FORMULA, panel[panel["year"] <= 2005], weights="exposure", power=1)
    seconds, fit = timed(partial(stale.update, year))
    levels = f"{len(fit.table('policy')):,} levels"
    total = panel.loc[panel["year"] <= 2006, "claims"].sum()
    check = ("claims", gap(fit.exhibit("policy")["actual"].sum(), total), 1e-10)
    yield Row(f"`update` with {len(year):,} rows, {levels}", seconds, most=1, check=check)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.json"
        yield Row(f"`save`, {levels}", timed(partial(fit.save, path))[0], most=1)
        seconds, loaded = timed(partial(hc.load, path))
    check = ("premiums", gap(loaded.predict(year), fit.predict(year)), 0)
    yield Row(f"`load`, {levels}", seconds, most=1, check=check)


ALL = [renewal]
