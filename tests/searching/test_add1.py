"""The evidence for a term, against a literal likelihood ratio."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import hiercred as hc
from tests.examples import quietly
from tests.interactions import portfolio

DATA = portfolio(0, 1.5, strength=1.0).assign(band=lambda d: d["age"] // 10)


def root(weights, is_walk):
    size = len(weights)
    own = np.tril(np.ones((size, size)))[:, 1:] if is_walk else np.eye(size)
    own = own - np.average(own, axis=0, weights=weights)
    return own / np.sqrt(np.average((own**2).sum(axis=1), weights=weights))


def dense_evidence(fit, columns, walks):
    """The cells' working residuals are normal, with or without the table's prior covariance."""
    mean = fit.fittedvalues
    a, b = DATA["w"] * DATA["y"] * mean ** (1 - fit.power), DATA["w"] * mean ** (2 - fit.power)
    b *= a.sum() / b.sum()
    dispersion = ((a - b) ** 2).sum() / b.sum() * len(a) / (len(a) - len(fit.params))
    keys = [DATA[name] for name in columns]
    actual, expected = a.groupby(keys).sum(), b.groupby(keys).sum()
    for level in [0, 1] * 5 if len(keys) == 2 else []:
        margins = [sums.groupby(level=level).transform("sum") for sums in (actual, expected)]
        expected = expected * (margins[0] + dispersion) / (margins[1] + dispersion)
    prior = np.eye(len(actual))
    if any(walks):
        roots = [root(DATA["w"].groupby(key).sum(), w) for key, w in zip(keys, walks, strict=True)]
        whole = np.kron(*roots) if len(roots) == 2 else roots[0]
        prior = whole @ whole.T
    residuals, noise = (actual / expected - 1).to_numpy(), np.diag(dispersion / expected)
    null = multivariate_normal.logpdf(residuals, cov=noise)
    variances = 2 ** np.linspace(-13, -2, 177)
    return (
        max(multivariate_normal.logpdf(residuals, cov=noise + v * prior) for v in variances) - null
    )


@pytest.mark.parametrize(
    ("term", "columns", "walks"),
    [
        ("shrink(area, band)", ["area", "band"], [False, True]),
        ("shrink(area, fuel)", ["area", "fuel"], [False, False]),
        ("shrink(factor(band))", ["band"], [False]),
        ("shrink(fuel)", ["fuel"], [False]),
    ],
)
def test_the_evidence_is_a_dense_likelihood_ratio(term, columns, walks):
    fit = hc.glm("y ~ band + area", DATA, weights="w", power=1.5)
    table = hc.add1(fit, DATA, ["fuel"]).set_index("term")
    assert table.loc[term, "evidence"] == pytest.approx(dense_evidence(fit, columns, walks), 1e-8)
    assert table["evidence"].is_monotonic_decreasing
    assert table["supported"].equals(table["evidence"] > 1 + np.log(len(table)))
    assert table.index[0] == "shrink(area, band)" and table["supported"].iloc[0]


def test_the_candidates_are_what_the_formula_lacks_and_each_can_be_added():
    data = DATA.rename(columns={"fuel": "fuel type"}).assign(
        day=pd.Timestamp("2020") + pd.to_timedelta(DATA.index % 9, "D")
    )
    formula = (
        "y ~ log(value) + C(area, Sum) * `fuel type` + s(band) + as.numeric(day) + (1 | fleet)"
    )
    with quietly(hc.HiercredWarning):
        fit = hc.glmm(formula, data, weights="w", power=1.5)
        terms = hc.add1(fit, data)["term"]
        assert {"shrink(factor(band))", "shrink(band, factor(fleet))"} < set(terms)
        assert {"shrink(area, value)", "shrink(as.numeric(day), `fuel type`)"} < set(terms)
        assert "shrink(area, `fuel type`)" not in set(terms) and len(terms) == 15
        wider = hc.glm(
            " + ".join(["y ~ 1", *terms[~terms.str.contains("fleet")]]),
            data[:1500],
            weights="w",
            power=1.5,
        )
    assert set(wider.edf.index) < set(terms)


def test_a_capped_and_a_loaded_fit_give_the_evidence_of_the_capped_losses():
    capped = hc.glm("y ~ band + area", DATA, weights="w", power=1.5, cap=2000)
    by_hand = hc.glm("I(pmin(y, 2000 / w)) ~ band + area", DATA, weights="w", power=1.5)
    capped.save("fit.json")
    pd.testing.assert_frame_equal(hc.add1(hc.load("fit.json"), DATA), hc.add1(by_hand, DATA))


def test_a_multiplicative_credibility_fit_is_log_link_and_an_additive_one_is_not():
    with quietly():
        fit = hc.hierarchical("y ~ (1 | fleet)", DATA, weights="w", kind="multiplicative")
        additive = hc.hierarchical("y ~ (1 | fleet)", DATA, weights="w")
    assert hc.add1(fit, DATA).empty and list(hc.add1(fit, DATA)) == [
        "term",
        "evidence",
        "supported",
    ]
    assert hc.add1(fit, DATA, "age").loc[0, "term"] == "shrink(age)"
    with pytest.raises(hc.HiercredError, match="is additive"):
        hc.add1(additive, DATA)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["nothing"], "no column 'nothing'"),
        (["loss"], "response under another name"),
        (["policy"], "identifier"),
        (["gaps"], "'gaps'.* are missing"),
        ([1], "list of column names"),
    ],
)
def test_a_bad_column_is_named(columns, message):
    data = DATA.assign(loss=DATA["y"] * DATA["w"], policy=DATA.index, gaps=DATA["age"].shift())
    with pytest.raises(hc.HiercredError, match=message):
        hc.add1(hc.glm("y ~ area", DATA, weights="w", power=1.5), data, columns)
