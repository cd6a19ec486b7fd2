import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import every_model, portfolio

DATA = portfolio()


@every_model
@pytest.mark.filterwarnings("ignore:Some values lie far outside")  # the base level has x = 0
def test_tables_are_the_weighted_means_of_the_rows(model):
    fit = model.fit(DATA)
    rows = DATA.assign(observed=DATA["y"] * DATA["w"], fitted=fit.fittedvalues * DATA["w"], n=1)
    for term, effects in hc.ranef(fit).items():
        sums = rows.groupby(term.split(":"))[["n", "w", "observed", "fitted"]].sum()
        table = fit.table(term)
        assert table.index.tolist() == sums.index.tolist()
        assert table.index.names == term.split(":")
        assert_allclose(table[["n", "weight"]], sums[["n", "w"]])
        assert_allclose(
            table[["observed", "fitted"]], sums[["observed", "fitted"]].div(sums["w"], axis=0)
        )
        assert_allclose(table["effect"], effects["Intercept"])
        assert ("premium_se" in table) == (model.fixed == "1")

        base = table.index.to_frame(index=False).assign(area="city", x=0.0, t=0)
        lineage = [t for t in hc.ranef(fit) if set(t.split(":")) <= set(term.split(":"))]
        parts = fit.explain(DATA[:1].assign(area="city", x=0.0))
        penalised = parts.filter(regex=r"^(s|shrink)\(").prod(axis=1).item()
        assert_allclose(table["premium"], fit.predict(base, terms=lineage) / penalised)


@every_model
def test_the_parts_of_explain_combine_to_the_premium(model):
    fit = model.fit(DATA, "area * t + bs(x, df=3) + offset(log(w))" if model.covariates else None)
    new = DATA.iloc[::50].assign(a=lambda d: d["a"].mask(d.index == 50, "new"))
    parts = fit.explain(new)
    with pytest.warns(hc.HiercredWarning, match="1 row"):
        assert_allclose(parts["premium"], fit.predict(new), rtol=0)
    factors = parts.drop(columns=["premium", "unseen"])
    assert_allclose(
        factors.prod(axis=1) if model.log_link else factors.sum(axis=1), parts["premium"]
    )
    assert parts["unseen"][parts["unseen"] != ""].to_dict() == {
        50: "a" if model.function is hc.regression else "a, a:b"
    }


def test_parts_with_the_same_name_stay_apart():
    data = DATA.rename(columns={"x": "premium", "a": "base"})
    fit = hc.glmc("y ~ premium + (1 | base)", data, power=1)
    assert list(fit.explain(data)) == ["base", "premium (fixed)", "(1 | base)", "premium", "unseen"]


@every_model
def test_rebalance_pickle_and_joblib(model):
    fit = model.fit(DATA, "bs(x, df=4) + t" if model.covariates else None)
    balanced = hc.rebalance(fit)
    assert DATA["w"] @ balanced.predict(DATA) == pytest.approx(DATA["w"] @ DATA["y"], rel=1e-12)
    assert_allclose(balanced.fittedvalues, balanced.predict(DATA))
    joblib.dump(fit, "fit.joblib")
    for copy in (pickle.loads(pickle.dumps(fit)), joblib.load("fit.joblib")):
        assert copy.predict(DATA).equals(fit.predict(DATA))
        assert copy.fittedvalues.equals(fit.fittedvalues)


def test_the_summary_escapes_labels_and_repeats_warnings():
    data = DATA.assign(a=DATA["a"].replace({"a00": "<script>", "a01": "<SCRIPT>"})).rename(
        columns={"b": "<b>"}
    )
    with pytest.warns(hc.HiercredWarning, match="differ only in case"):
        summary = hc.hierarchical("y ~ (1 | a/`<b>`)", data).summary(max_levels=99)
    assert "<script>" in str(summary)
    assert "differ only in case" in str(summary)
    html = summary._repr_html_()
    assert "&lt;script&gt;" in html
    assert not any(tag in html.lower() for tag in ("<script", "<b>"))


def test_small_members():
    fit = hc.glmc("y ~ area + (1 | a/b)", DATA, power=2)
    pd.testing.assert_series_equal(hc.fixef(fit), fit.params)
    assert_allclose(fit.conf_int(0.1)[1], fit.params + 1.6448536 * fit.bse)
    assert_allclose(hc.ranef(fit, log=True)["a"], np.log(hc.ranef(fit)["a"]))
    with pytest.raises(hc.HiercredError, match="Its terms are 'a', 'a:b'"):
        fit.table("b")
    additive = hc.hierarchical("y ~ (1 | a)", DATA)
    with pytest.raises(hc.HiercredError, match="deviations"):
        hc.ranef(additive, log=True)
    with pytest.raises(hc.HiercredError, match="for glm and glmc"):
        additive.to_statsmodels(DATA)
    with pytest.raises(hc.DataError, match="overflows"):
        hc.glmc("y ~ x + (1 | a)", DATA, power=2).predict(DATA.assign(x=1e9))
