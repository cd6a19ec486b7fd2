import numpy as np
import pandas as pd
import pytest

import hiercred as hc

LONG = hc.datasets.hachemeister()
WIDE = LONG.pivot(index=["cohort", "state"], columns="time").astype(float)
WIDE = WIDE.set_axis([f"{kind}.{time}" for kind, time in WIDE.columns], axis=1).sort_index(
    level="state"
)


@pytest.mark.parametrize(
    "columns",
    [
        ("ratio", "weight."),
        ("ratio.1:ratio.12", slice("weight.1", None)),
        (WIDE.columns[:12], list(WIDE.columns[12:])),
    ],
)
def test_hachemeisters_table(columns):
    for wide in (WIDE, WIDE.reset_index()):
        pd.testing.assert_frame_equal(
            hc.from_wide(wide, *columns), LONG.rename(columns={"time": "period"}), check_dtype=False
        )


def test_missing_periods_are_dropped():
    wide = pd.DataFrame({"x1": [1, np.nan], "x2": [2, 3]}, index=["p", "q"])
    assert hc.from_wide(wide, "x").to_numpy().tolist() == [
        ["p", 1, 1, 1],
        ["p", 2, 2, 1],
        ["q", 2, 3, 1],
    ]


def test_refusals():
    for wide, weights, message in [
        (WIDE.assign(**{"weight.3": np.nan}), "weight", r"'ratio\.3'\) has no weight in 5 rows"),
        (WIDE, "weight.1:weight.11", "12 ratios.*11 weights"),
        (WIDE, "weight.1:weight.13", "no column"),
        (WIDE.assign(period=1), "weight", "Rename"),
    ]:
        with pytest.raises(hc.DataError, match=message):
            hc.from_wide(wide, "ratio", weights)


def test_a_prefix_pairs_columns_by_their_number():
    wide = pd.DataFrame([[1, 2, 3, 4, 5]], columns=["r2019", "r2022", "w2019", "w2022", "v2020"])
    assert hc.from_wide(wide, "r", "w")["period"].tolist() == [1, 4]
    with pytest.raises(hc.DataError, match="periods 2019, 2020 have"):
        hc.from_wide(wide.rename(columns={"w2019": "w2020"}), "r", "w")
