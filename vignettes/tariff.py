# %% [markdown]
# # From a hold-out test to a tariff
#
# **Does credibility beat the current GLM, and how do I hand the result to a rating engine?**
#
# Fit on the first four years of the simulated portfolio, and judge on the last. The export needs
# the extra `excel`.

# %%
import statsmodels.api as sm
import statsmodels.formula.api as smf

import hiercred as hc

cars = hc.datasets.motor()
past, holdout = cars[cars["year"] < 2025], cars[cars["year"] == 2025]
fixed = "loss_cost ~ area + I(year - 2025) + bs(driver_age, df=4)"
family = sm.families.Tweedie(var_power=1.4)
fits = {
    "credibility": hc.glmc(f"{fixed} + (1 | make/model)", past, weights="exposure", power=1.4),
    "current GLM": smf.glm(fixed, past, family=family, var_weights=past["exposure"]).fit(),
}
print(hc.compare(fits, data=holdout).scores.round(3))

# %% [markdown]
# Credibility has the lower deviance and the higher Gini index. The double lift chart sorts the
# policies by how much the two models disagree, and the losses follow the credibility premiums.
# Both models expect about a tenth more than the last year cost: one year's losses are noisy, and
# so is a trend from four.

# %%
hc.plot_lift(fits, holdout, bins=5).savefig("tariff-double-lift.png")
hc.plot_lorenz(fits, holdout).savefig("tariff-lorenz.png")

# %% [markdown]
# ## Explain a price
#
# Refit on all the years. The parts of a premium multiply to it. The second car is a model that the
# portfolio has never insured, so it gets its make's premium.

# %%
fit = hc.glmc(fits["credibility"].formula, cars, weights="exposure", power=1.4)
quotes = {
    "area": "C",
    "year": 2026,
    "driver_age": [22, 45],
    "make": "Calder",
    "model": ["M01", "M99"],
}
print(fit.explain(quotes).T.map(lambda v: v if isinstance(v, str) else f"{v:.4g}"))
hc.plot_ranef(fit, "make").savefig("tariff-makes.png")

# %% [markdown]
# The base rate is that of an 18-year-old in area A in 2025.
#
# ## Export and deploy

# %%
for name in ("base", "area", "I(year - 2025)"):
    table = fit.rating_tables()[name]
    print(table.attrs["rule"], table.round(3), sep="\n", end="\n\n")
fit.to_excel("tariff.xlsx")
fit.save("tariff.json")

# %% [markdown]
# The workbook has one sheet per table. The saved model holds no policies, and prices next year's
# quotes in any process, under any later release of hiercred.

# %%
print(hc.load("tariff.json").predict(quotes).round(2))
