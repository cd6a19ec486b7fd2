import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc

# Model (3) of actuar's credibility vignette.
FREQUENCY = {
    "cohort": lambda rng, parent, w: rng.exponential(1 / 2, len(w)),
    "contract": lambda rng, parent, w: rng.gamma(parent),
    "year": lambda rng, parent, w: rng.poisson(w * parent),
}
SEVERITY = {
    "cohort": lambda rng, parent, w: rng.normal(2, np.sqrt(0.1), len(w)),
    "contract": lambda rng, parent, w: rng.normal(parent, 1),
    "year": lambda rng, parent, w: rng.lognormal(parent, 1),
}


def test_ragged_nodes_and_consistent_tables():
    nodes, weights = (
        {"cohort": 2, "contract": [4, 3], "year": [4, 4, 4, 4, 5, 5, 5]},
        np.linspace(5, 25, 31),
    )
    simulated = hc.simulate.portfolio(nodes, FREQUENCY, SEVERITY, weights, seed=1)
    rows = simulated.aggregate.set_index(list(nodes))
    assert rows.groupby(["cohort", "contract"]).size().tolist() == nodes["year"]
    assert_allclose(rows["weight"], weights)
    summed = (
        simulated.claims.groupby(list(nodes))["amount"]
        .agg(["size", "sum"])
        .reindex(rows.index, fill_value=0)
    )
    assert_allclose(rows[["claims", "amount"]], summed)
    assert_allclose(rows["ratio"] * weights, rows["amount"])
    assert list(simulated.parameters["contract"]) == [
        "cohort",
        "contract",
        "weight",
        "frequency",
        "severity",
    ]
    assert_allclose(
        simulated.parameters["cohort"]["weight"], [weights[:16].sum(), weights[16:].sum()]
    )
    assert simulated.claims.equals(
        hc.simulate.portfolio(nodes, FREQUENCY, SEVERITY, weights, seed=1).claims
    )


def test_moments_match_theory():
    simulated = hc.simulate.portfolio(
        {"cohort": 200_000, "contract": 1, "year": 1}, FREQUENCY, SEVERITY, 2.0, seed=0
    )
    rows = simulated.aggregate
    # E N = 2·E Λ, and Var N = 2·E Λ + 4·Var Λ, with E Λ = 1/2 and Var Λ = 1/2 + 1/4.
    assert_allclose([rows["claims"].mean(), rows["claims"].var()], [1, 4], rtol=0.03)
    assert rows["amount"].mean() == pytest.approx(np.exp(2 + 2.1 / 2), abs=4 * rows["amount"].sem())
    assert np.log(simulated.claims["amount"]).var() == pytest.approx(2.1, rel=0.03)


def test_fits_recover_the_variances_on_average():
    nodes = {"cohort": 100, "contract": 8, "year": 5}
    portfolios = [
        hc.simulate.portfolio(nodes, FREQUENCY, weights=3.0, seed=seed).aggregate
        for seed in range(1000)
    ]
    found = pd.DataFrame(
        [
            hc.hierarchical("frequency ~ (1 | cohort/contract)", p, weights="weight").variances
            for p in portfolios
        ]
    )
    assert (abs(found.mean() - [1 / 4, 1 / 2, 1 / 2]) < 3 * found.sem()).all()


def test_a_level_without_a_law_passes_its_parent_on():
    laws = {"a": lambda rng, parent, w: np.arange(len(w)), "c": lambda rng, parent, w: parent}
    assert hc.simulate.portfolio({"a": 2, "b": 2, "c": 1}, severity=laws).aggregate[
        "amount"
    ].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": 2, "b": [1, 2, 3]},), "one per parent"),
        (({"a": 2}, None, None, [1, 2, 3]), "2 positive numbers"),
        (({"a": 2}, {"a": lambda rng, parent, w: rng.poisson(1)}), r"size=len\(weights\)"),
        (({"a": 2}, {"a": lambda rng, parent, w: w / 2}), "whole numbers"),
        (({"a": 2, "b": 2}, {"a": lambda rng, parent, w: w}), "one for 'b'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.simulate.portfolio(*arguments)


@pytest.mark.parametrize(("errors", "second"), [("exchangeable", 0.4), ("ar1", 0.16), ("ma1", 0)])
def test_crossed_errors_have_their_correlation(errors, second):
    data = hc.simulate.crossed(200, 200, 3, errors=errors, correlation=0.4, seed=0)
    noise = ((data["x"] - data["true_mean"]) * np.sqrt(data["w"])).to_numpy().reshape(-1, 3)
    assert_allclose(np.cov(noise.T)[0] / 5, [1, 0.4, second], atol=0.02)
    assert data["w"].between(1, 15).all()
    assert data["w"].mean() == pytest.approx(6, abs=0.05)
    with pytest.raises(hc.HiercredError, match="cannot have"):
        hc.simulate.crossed(errors=errors, correlation=-1.5)


def test_the_perils_average_their_truth_and_damage_has_an_interaction_to_find():
    cars = hc.simulate.perils(100_000, seed=1, truth=True)
    for peril in ("damage", "theft", "glass"):
        ratio = cars["exposure"] @ cars[peril] / (cars["exposure"] @ cars[f"expected_{peril}"])
        assert ratio == pytest.approx(1, abs=0.05)
    fit = hc.search("damage ~ driver_age + car_age + area", cars, weights="exposure", power=1.5)
    assert fit.selection["term"].tolist() == ["shrink(area, driver_age)"]
    assert hc.simulate.perils(50, seed=1).equals(hc.simulate.perils(50, seed=1))


def test_the_extracts_average_their_truth_and_are_raw():
    policies, claims = hc.simulate.extracts(100_000, seed=1, truth=True)
    joins = {"on": "policy", "claim": "claim", "date": "date", "period": ("start", "end")}
    book = hc.attach_claims(policies, claims, amount="paid", peril="peril", **joins)
    truths = {"claims": "frequency", "loss": "loss_cost"}
    truths |= {f"loss_{peril}": peril for peril in ("damage", "theft", "glass")}
    for actual, truth in truths.items():
        expected = book["exposure"] @ book[f"expected_{truth}"]
        assert book[actual].sum() / expected == pytest.approx(1, abs=0.05)
    assert book["recoveries"].sum() > 0 and claims["claim"].duplicated().any()
    assert book["policy"].value_counts().max() == 3
    assert set(policies.columns[policies.isna().any()]) == {"end", "second_sex", "mileage"}
    assert book["second_sex"].isna().equals(book["second_age"] == 0)


@pytest.mark.parametrize("size", [1, 300])
def test_the_extracts_follow_their_seed_and_hide_the_truth(size):
    first, second = (hc.simulate.extracts(size, 2, seed=4) for _ in range(2))
    assert first[0].equals(second[0]) and first[1].equals(second[1])
    assert not any(name.startswith("expected") for name in first[0])
    with pytest.raises(hc.HiercredError, match="years must be"):
        hc.simulate.extracts(size, 0)
