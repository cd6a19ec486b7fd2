"""A design in a file is checked piece by piece, and those of version 1 price as they did."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.io.envelope import checksum
from tests.formula.grammar import simulated

DATA = simulated().assign(day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d["t"], "D"))
FIXED = (
    "a + bs(x, df=4) + poly(z, 2):b + cut(t, 2) + as.numeric(factor(h)) + offset(scale(day)) + "
    "ns(abs(z), 2) + cr(log(x), 3, constraints='center')"
)


def reload(document):
    Path("fit.json").write_text(json.dumps(document | {"sha256": checksum(document["fit"])}))
    return hc.load("fit.json")


def saved(fit):
    fit.save("fit.json")
    return json.loads(Path("fit.json").read_text())


def places(value, path=()):
    """The path to each part, and to the first item of each list."""
    yield path, value
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value))[:1]:
            yield from places(value[key], (*path, key))


def test_a_wrong_type_or_length_anywhere_is_refused():
    document = saved(hc.lmm(f"y ~ {FIXED} + (1 | g)", DATA))
    accepted = []
    for path, value in list(places(document["fit"]["design"]))[1:]:
        is_sized = (
            isinstance(value, list) and value and "kinds" not in path and "orders" not in path
        )
        for wrong in [[[]] if value is None else None, *([value[:-1]] if is_sized else [])]:
            edited = part = copy.deepcopy(document)
            for key in ("fit", "design", *path[:-1]):
                part = part[key]
            part[path[-1]] = wrong
            try:
                reload(edited)
                accepted.append((path, wrong))
            except hc.HiercredError as error:
                assert "damaged" in str(error)
    assert not accepted


def as_version_1_wrote(document):
    for variable in document["fit"]["design"]["factors"].values():
        del variable["orders"], variable["epochs"]
    return document


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_the_unit_of_an_old_designs_dates_is_recovered(unit):
    fit = hc.lmm("y ~ scale(day) + (1 | g)", DATA.astype({"day": f"datetime64[{unit}]"}))
    old = reload(as_version_1_wrote(saved(fit)))
    assert_allclose(old.predict(DATA.astype({"day": "datetime64[s]"})), fit.fittedvalues)


def test_an_old_design_compares_categories_as_its_fit_did():
    fit = hc.lmm("y ~ I(a > 'city') + (1 | g)", DATA)
    ordered = DATA.assign(a=pd.Categorical(DATA["a"], ["town", "city", "rural"], ordered=True))
    assert_allclose(reload(as_version_1_wrote(saved(fit))).predict(ordered), fit.fittedvalues)


def test_an_old_design_keeps_the_terms_that_its_formula_was_read_as():
    fit = hc.lmm("y ~ x + (t > 2) + (1 | g)", DATA)
    document = as_version_1_wrote(saved(fit))
    document["fit"]["formula"] = "y ~ (x + t > 2) + (1 | g)"
    assert np.array_equal(reload(document).predict(DATA), fit.predict(DATA))
