import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hiercred as hc
from tests.premium.cases import AREA, PERILS, PREMIUM, quotes, steps_by_hand
from tests.spreadsheets import beside, cell_of, editing, resaved, results


def test_the_stored_values_are_the_steps_and_each_is_a_formula():
    PREMIUM.to_excel("premium.xlsx", quotes=quotes()[:30])
    expected = steps_by_hand(quotes()[:30])
    assert_allclose(results("premium.xlsx")[list(expected)], expected, rtol=1e-14)
    sheet = openpyxl.load_workbook("premium.xlsx")["Test quotes"]
    assert {cell_of(sheet, step, 31).data_type for step in expected} == {"f"}


def test_libreoffice_gives_the_same_premiums_before_and_after_an_edit():
    premium, data = PREMIUM.balance(quotes(), weights="exposure"), quotes()[:150]
    premium.to_excel("premium.xlsx", quotes=data)
    with editing("premium.xlsx", "before.xlsx"):
        pass
    with editing("premium.xlsx", "after.xlsx") as workbook:
        beside(workbook["Overview"], "Fixed expense").value = 60
        beside(workbook["damage area"], "rural").value = 0.95
        faults = [("has glass", "maybe"), ("has glass", None), ("amount", 0), ("area", "moon")]
        edits = [*faults, ("age", 19), ("has glass", "No"), ("amount", None)]
        for row, (heading, value) in enumerate(edits, 2):
            cell_of(workbook["Test quotes"], heading, row).value = value
    before, after = resaved("before.xlsx", "after.xlsx")

    expected = steps_by_hand(data, premium.off_balance)
    assert_allclose(results(before)[list(expected)], expected, rtol=1e-13)
    assert_array_equal(results(before)["premium"], premium.predict(data))
    edited = data.copy()
    edited.loc[4, "age"], edited.loc[5, "has glass"], edited.loc[6, "amount"] = 19, False, np.nan
    expected = steps_by_hand(edited, premium.off_balance, AREA | {"rural": 0.95}, fixed=60)
    expected.loc[: len(faults) - 1, "premium"] = np.nan
    assert_array_equal(results(after)["premium"], expected["premium"])
    damage = hc.Tariff.read_excel(after, peril="damage")
    assert_allclose(1.05 * damage.predict(edited), expected["damage"], rtol=1e-14)


def test_each_peril_can_be_read_back_from_a_workbook_without_quotes():
    PREMIUM.to_excel("premium.xlsx")
    data = quotes().fillna({"screen": "plain"})
    for name, tariff in PERILS.items():
        copy = hc.Tariff.read_excel("premium.xlsx", peril=name)
        assert copy.predict(data).equals(tariff.predict(data))
    with pytest.raises(hc.HiercredError, match="holds a premium.*'damage', 'theft', 'glass'"):
        hc.Tariff.read_excel("premium.xlsx")


def test_perils_may_have_any_names():
    names = ["=1+1", "wind & hail", "wind + hail", "Ветер", "Град", "premium", "o'clock " * 9]
    premium = hc.Premium({name: hc.Tariff(2**k, {}) for k, name in enumerate(names)})
    premium.to_excel("premium.xlsx", quotes={"x": 1})
    workbook = openpyxl.load_workbook("premium.xlsx")
    assert len(workbook.defined_names) == 2 * len(names) + 3
    assert "f" not in {cell.data_type for row in workbook["Overview"] for cell in row}
    rates = [hc.Tariff.read_excel("premium.xlsx", peril=name).base_rate for name in names]
    assert rates == [2**k for k in range(len(names))]
