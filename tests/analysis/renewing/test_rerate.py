"""rerate, on simulated books whose drift is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.analysis.renewing.credibility import credible_moves
from hiercred.errors import held_back
from tests.analysis.renewing.books import AGE, CUTS, READ, bands, book, error, times, true_tariff

DRIFTED = book(1, drift=lambda d: times(1.8, "area == 'C'")(d) * times(1.8, "age >= 65")(d))


def rerate(tariff, data=DRIFTED, **options):
    renewed = hc.rerate(tariff, data, **{"power": 1} | READ | options)
    with held_back():
        assert data["w"] @ renewed.predict(data) == pytest.approx(data["w"] @ data["y"], rel=1e-10)
    return renewed


def relativities(tariff, name):
    return tariff.tables[name]["relativity"].to_numpy()


def test_without_drift_only_the_base_rate_moves():
    renewed = rerate(true_tariff(), book(2, drift=lambda data: 1.2), columns=["broker"])
    assert renewed.history.empty and list(renewed.tables) == ["area", "age", "kind"]
    assert renewed.base_rate == pytest.approx(0.12, rel=0.05)


def test_the_tables_that_have_drifted_move_and_the_history_says_how(tmp_path):
    tariff = true_tariff()
    renewed = rerate(tariff)
    assert error(renewed, DRIFTED) < 0.08 < 0.3 < error(tariff, DRIFTED)
    history = renewed.history
    assert set(history["table"]) == {"area", "age"} and set(history["reason"]) == {"rerated"}
    for name, table in renewed.tables.items():
        before, after = relativities(tariff, name), relativities(renewed, name)
        assert table.drop(columns="relativity").equals(
            tariff.tables[name].drop(columns="relativity")
        )
        changes = history.loc[history["table"] == name, ["before", "after"]].to_numpy(float)
        assert_allclose(changes, np.column_stack([before, after])[before != after])
        assert (after[before == 1] == 1).any()  # the base level
    renewed.save(tmp_path / "tariff.json")
    assert hc.load(tmp_path / "tariff.json").history.equals(history)


def test_thousands_of_levels_get_buhlmanns_credibility():
    risk = np.random.default_rng(0).gamma(5, 1 / 5, 2_000)
    data = book(3, 60_000, drift=lambda d: risk[d["town"]])
    tariff = true_tariff(town=dict.fromkeys([*range(2_000), None], 1.0))
    sums = data.assign(a=data["y"] * data["w"], b=tariff.predict(data) * data["w"]).groupby("town")
    best = (sums["a"].sum() + 5) / (sums["b"].sum() + 5)
    ours = relativities(rerate(tariff, data), "town")
    assert ours[-1] == 1 and np.abs(np.log(ours[:-1] / best)).mean() < 0.03


def test_the_other_tables_make_up_for_a_held_one():
    data = DRIFTED.assign(kind=np.where(DRIFTED["age"] >= 60, "truck", "car"))
    free, held = rerate(true_tariff(), data), rerate(true_tariff(), data, hold="age")
    assert (relativities(held, "age") == AGE).all()
    assert relativities(held, "kind")[1] > 1.3 > 1.1 > relativities(free, "kind")[1]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.sampled_from([20, 40, 70]),
    st.floats(1.2, 2),
    st.sampled_from([None, "decreasing"]),
    st.sampled_from([1, 1.5]),
)
def test_selections_bounds_and_shapes_hold(age, high, shape, power):
    line = np.digitize(age, CUTS)
    tariff = true_tariff().select("age", values={age: AGE[line]}).select("area", bounds=(0.5, high))
    renewed = rerate(tariff, power=power, shapes=shape and {"age": shape})
    by_age, by_area = relativities(renewed, "age"), relativities(renewed, "area")
    assert by_age[line] == AGE[line] and by_area.max() <= high and by_area[2] > 1.15
    assert (np.diff(by_age) <= 0).all() or (shape is None and age != 70)
    assert relativities(rerate(renewed), "age")[line] == AGE[line]


def test_no_other_table_can_make_the_premium_turn():
    pair = pd.concat([bands(CUTS, 1.0).assign(area=area) for area in "ABCDE"])
    renewed = rerate(true_tariff(**{"age:area": pair}), shapes={"age": "decreasing"})
    quotes = pd.MultiIndex.from_product([list("ABCDE"), range(18, 80), ["car"]])
    prices = renewed.predict(quotes.to_frame(index=False, name=["area", "age", "kind"]))
    assert (np.diff(prices.to_numpy().reshape(5, -1)) <= 1e-15).all()


def test_a_grid_moves_along_its_columns_and_takes_a_new_label():
    grid = pd.concat(
        [
            bands(CUTS, AGE * r).assign(area=a)
            for a, r in zip("ABCD", [1, 1.3, 0.8, 1.1], strict=True)
        ]
    )
    renewed = rerate(hc.Tariff(0.1, {"age:area": grid}))
    assert len(renewed.tables["age:area"]) == 25 and error(renewed, DRIFTED) < 0.1


def test_new_labels_get_lines_by_their_own_credibility():
    area = {"A": 1.0, "B": 1.3, "D": 1.1, "E": 0.9}
    data = book(4, drift=times(2, "area == 'C'"))
    for table in (area, area | {None: 1.0}):
        tariff = true_tariff(area=table).select("area", values={list(table)[-1]: 0.9})
        renewed = rerate(tariff, data)
        assert renewed.tables["area"].set_index("area")["relativity"]["C"] == pytest.approx(
            1.6, 0.15
        )
        assert renewed.history["level"][0] == list(table)[-1]
        assert "C" in renewed.history["level"].tolist()
    with pytest.warns(hc.HiercredWarning, match="differ from listed ones only in case"):
        rerate(true_tariff(), data.assign(area=data["area"].replace("A", "a")))


def test_a_further_column_earns_a_table_with_a_line_for_its_blanks():
    data = book(5, drift=times(1.6, "town < 400"))
    data["town"] = data["town"].mask(data["town"] < 400)
    renewed = rerate(true_tariff(), data, columns=["town", "broker"])
    assert list(renewed.tables)[3:] == ["town"] and error(renewed, data) < 0.05
    with pytest.raises(hc.DataError, match="leak"):
        rerate(true_tariff(), data.assign(paid=data["y"] * data["w"]), columns=["paid"])


@pytest.mark.parametrize("cap", ["auto", None])
def test_a_dear_class_keeps_its_price_and_a_giant_claim_moves_no_table(cap):
    data = book(6, tail=1, trucks=30)
    data.loc[data.query("area == 'C'").index[0], "y"] = 3_000
    assert rerate(true_tariff(30), data, power=1.5, cap=cap).history.empty


@pytest.mark.parametrize("parent", [None, "county"])
def test_groups_stay_groups(parent):
    def located(seed, **options):
        data = book(seed, **options)
        return data.assign(county=data["town"] // 500, town=data["town"] // 50)

    past = located(7).query("town != 39")
    towns = {town: 0.8 + town / 100 for town in range(39)} | {None: 1.0}
    zoned = true_tariff(town=towns).group("town", 4, data=past, weights="w", parent=parent)
    data = located(8, drift=times(1.7, "town < 500"))
    renewed = rerate(zoned, data)
    quotes = pd.DataFrame({"town": [*range(40), 99], "area": "A", "age": 40, "kind": "car"})
    quotes["county"] = quotes["town"] // 10 % 9
    with held_back():
        before, after = (t.predict(quotes).round(12) for t in (zoned, renewed))
    assert after.groupby(before).nunique().tolist() == [1] * 4
    assert (
        error(renewed, data) < 0.6 * error(zoned, data)
        and 39 in renewed.tables["town"]["town"].tolist()
    )


@pytest.mark.parametrize("simplified", [False, True])
def test_a_rounded_tariff_of_raw_data_follows_its_blanks_and_special_values(simplified, tmp_path):
    def raw(seed):
        policies, claims = hc.simulate.extracts(20_000, 2, seed=seed)
        dated = {"date": "date", "period": ("start", "end"), "claim": "claim"}
        return hc.attach_claims(policies, claims, on="policy", amount="paid", **dated)

    past, data = raw(1), raw(2)
    terms = "area + s(mileage) + shrink(second_age, special=0, k=4) + shrink(driver_age, area, k=3)"
    with held_back():
        fit = hc.glm(
            f"I(claims / exposure) ~ {terms}", past, weights="exposure", power=1, missing="level"
        )
        tariff = hc.Tariff.from_fits(fit, past, decimals=2)
        tariff = tariff.simplify(past) if simplified else tariff
        data["claims"] *= np.where(data["mileage"].isna(), 2, 1) * np.where(
            data["second_age"], 1, 2
        )
        data.loc[:99, "area"] = None
        renewed = hc.rerate(tariff, data, power=1)
        known = data["area"].notna()
        change = np.log(renewed.predict(data[known]) / tariff.predict(data[known]))
        renewed.save(tmp_path / "tariff.json")
        assert hc.load(tmp_path / "tariff.json").predict(data).equals(renewed.predict(data))
        assert not hc.monitor(renewed, data).table["supported"].any()
    means = change.groupby([data["mileage"].isna(), data["second_age"] == 0]).mean()
    assert_allclose(np.exp(means - means.iloc[0]), [1, 2, 2, 4], 0.2)
    assert (relativities(renewed, "mileage").round(2) == relativities(renewed, "mileage")).all()


def test_an_offset_keeps_its_table():
    data = DRIFTED.assign(claims=(DRIFTED["y"] * DRIFTED["w"]).round())
    past = book(9).assign(claims=lambda d: (d["y"] * d["w"]).round())
    tariff = hc.Tariff.from_fits(hc.glm("claims ~ area + offset(log(w))", past, power=1), past)
    for read in ({}, READ):
        renewed = hc.rerate(tariff, data, power=1, **read)
        assert renewed.predict(data).sum() == pytest.approx(data["claims"].sum())
        assert set(renewed.history["table"]) == {"area"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": ["aera"]}, "Did you mean 'area'"),
        ({"shapes": {"age": "up"}}, "'increasing', 'decreasing'"),
        ({"shapes": {"height": "increasing"}}, "'height' is not known"),
        ({"power": "auto"}, "power"),
        ({"cap": -1}, "cap must be"),
        ({"response": "I(y - 1)"}, "none that is negative"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hc.HiercredError, match=message):
        rerate(true_tariff(), DRIFTED.head(500), **options)


def test_losses_in_another_unit_are_warned_of():
    with pytest.warns(hc.HiercredWarning, match="in the tariff's units"):
        rerate(true_tariff(), DRIFTED.assign(y=DRIFTED["y"] * 1000))


def test_one_level_that_has_drifted_does_not_loosen_the_others():
    data = book(10, drift=times(2.5, "town % 25 == 3")).assign(town=lambda d: d["town"] % 25)
    tariff = true_tariff(town=dict.fromkeys([*range(25), None], 1.0))
    sums = data.assign(a=data["y"] * data["w"], b=tariff.predict(data) * data["w"]).groupby("town")
    moved, own = (
        np.log(relativities(rerate(tariff, data), "town")[:-1]),
        np.log(sums["a"].sum() / sums["b"].sum()),
    )
    assert moved[3] > 0.9 * own[3] and np.delete(moved, 3).std() < 0.6 * own.drop(3).std()


def test_bands_that_break_a_shape_are_pooled_so_that_their_premium_stays_theirs():
    tariff = hc.Tariff(0.1, {"age": bands([30, 50], [2.0, 1.0, 1.2])})
    data = pd.DataFrame({"age": np.repeat([20, 40, 60], [100, 180, 20]), "w": 1.0})
    data["y"] = np.arange(300) % 10 == 0
    data.loc[:99, "y"] = np.arange(100) % 5 == 0
    renewed = rerate(tariff, data.astype(float), shapes={"age": "decreasing"})
    young, *pooled = relativities(renewed, "age")
    assert_allclose(2 * np.array(pooled) / young, np.average([1.0, 1.2], weights=[180, 20]), 0.005)


def test_independent_levels_move_by_their_best_linear_predictions():
    expected, ratio = np.array([400.0, 30, 8, 2]), np.array([0.8, 1.3, 1.5, 0.5])
    variance, dispersion = 0.05, 2.0
    inverse = np.linalg.inv(np.diag(variance + dispersion / expected))
    collective = (inverse @ ratio).sum() / inverse.sum()
    predicted = collective + variance * inverse @ (ratio - collective)
    moves = credible_moves(ratio * expected, expected, None, dispersion, variance, 1, is_known=True)
    assert_allclose(np.exp(moves), predicted / collective)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_bands_with_full_credibility_move_to_their_own_ratios(power):
    expected, ratio = np.array([3e6, 1e6, 2e6]), np.array([0.5, 1.0, 2.0])
    walk = np.tri(3, 2, -1)
    moves = credible_moves(ratio * expected, expected, walk, 1.0, 1.0, power, is_known=True)
    assert_allclose(np.exp(moves - moves[1]), ratio, 1e-4)


def test_a_shape_follows_the_numbers_however_the_table_lists_them():
    classes = {2: 1.2, 10: 2.0, 1: 1.0, 3: 1.5}
    tariff = hc.Tariff(0.1, {"step": classes})
    data = pd.DataFrame({"step": np.repeat(list(classes), 100), "w": 1.0})
    data["y"] = 1.0 * (np.arange(400) % 100 < 10 * data["step"].map(classes))
    renewed = rerate(tariff, data, shapes={"step": "increasing"})
    assert_allclose(renewed.predict(data), tariff.predict(data))


def test_rounding_does_not_carry_a_relativity_past_its_bound():
    fit = hc.glm("y ~ area", book(2), weights="w", power=1)
    tariff = hc.Tariff.from_fits(fit, book(2), decimals=1).select("area", bounds=(0.5, 1.37))
    renewed = rerate(tariff, book(3, drift=times(3, "area == 'D'")))
    assert 1.3 <= relativities(renewed, "area").max() <= 1.37


def test_bounds_outlast_a_simplification():
    tariff = true_tariff().select("area", bounds=(0.5, 1.4)).simplify(DRIFTED, weights="w")
    renewed = rerate(tariff, book(3, drift=times(3, "area == 'D'")))
    assert relativities(renewed, "area").max() == pytest.approx(1.4)
