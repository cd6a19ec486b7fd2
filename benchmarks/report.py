"""How long the committee's report takes on the French motor claims, and how large it is."""

import io

import hiercred as hc
from benchmarks.timing import Row, load, timed

FORMULA = "I(claims / exposure) ~ power + car_age + age + bm + brand + fuel + density + region"
CURRENT = "I(claims / exposure) ~ age + bm + fuel"  # a plain GLM stands for the current tariff


def frequency_report():
    """With a hold-out set, current premiums and the progress bar. The fits are not timed."""
    cars = load("french_mtpl2")
    is_test = cars["test"].astype(bool)
    train, test = cars[~is_test], cars[is_test]
    fit = hc.search(FORMULA, train, weights="exposure", power=1)
    current = hc.glm(CURRENT, train, weights="exposure", power=1)

    def write():
        file = io.BytesIO()
        hc.report(fit, train, file, holdout=test, current=current, progress=True)
        return file.tell()

    seconds, size = timed(write, 2)
    yield Row(f"`report` of a searched frequency, {len(train):,} French policies", seconds, most=20)
    yield Row("the size of its file", size / 1e6, most=5, unit="MB")


ALL = [frequency_report]
