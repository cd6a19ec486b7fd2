# %% [markdown]
# # A rate review
#
# **How do I get from a table of policies to next year's premiums?**
#
# This motor book is simulated. It has the loss costs of three perils, of which glass is optional,
# and the premium that each renewing policy paid last year. The workbook at the end needs the extra
# `excel`.
#
# ## Find the terms
#
# Name the columns that may matter for each peril. `search` gives each a curve or a shrunk table,
# caps the largest claims, and adds the interactions that the data support. Make, model and postcode
# have many thin levels, so they are random terms. Glass is fitted to the policies that bought it.

# %%
import hiercred as hc

cars = hc.simulate.perils(100_000, seed=1)
rows = {"damage": cars, "theft": cars, "glass": cars[cars["has_glass"]]}
formulas = {
    "damage": "damage ~ driver_age + car_age + area + (1 | make/model)",
    "theft": "theft ~ car_age + area + (1 | postcode)",
    "glass": "glass ~ car_age + area",
}
fits = {}
for peril, formula in formulas.items():
    fits[peril] = hc.search(formula, rows[peril], weights="exposure", power=1.5)
    print(fits[peril].formula)

# %% [markdown]
# The search has added one term, which is the simulation's only true interaction. Young drivers
# cause more damage everywhere, and more still in the city. The figure shows the interaction alone.
# It multiplies the relativities that age and area have on their own.

# %%
figure = hc.plot_relativities(fits["damage"], "shrink(area, driver_age)")
figure.savefig("review-interaction.png", dpi=130)

# %% [markdown]
# ## Validate on new rows
#
# A second seed gives new policies from the same market. With real data, hold out the latest year or
# use `cross_validate`. The GLM has age bands and the make, as a conventional tariff might. `gain`
# is the percentage of its deviance that another model removes.

# %%
new = hc.simulate.perils(100_000, seed=2, truth=True)
banded = "damage ~ cut(driver_age, c(0, 25, 35, 50, 65, Inf)) + car_age + area + make"
plain = hc.glm(banded, cars, weights="exposure", power=1.5)
models = {"GLM": plain, "search": fits["damage"], "truth": "expected_damage"}
print(hc.compare(models, new).scores.round(2))

# %% [markdown]
# Most of a claim's deviance is chance, so even the true loss costs remove only 1.1%. The search
# gets about 70% of that. The next figure sorts the new policies by how far the two models disagree.
# Where they do, the losses follow the search.

# %%
hc.plot_lift({"search": fits["damage"], "GLM": plain}, new).savefig("review-lift.png")

# %% [markdown]
# ## Make the tariffs
#
# A tariff is a base rate and look-up tables. The 200 postcodes of the theft tariff go into eight
# zones. A postcode lies in one area, so the zones take over the table of areas too.

# %%
tariffs = {
    peril: hc.Tariff.from_fits(fit, rows[peril], response=peril, decimals=3)
    for peril, fit in fits.items()
}
tariffs["theft"] = tariffs["theft"].group("postcode", 8, data=cars)
zones = tariffs["theft"].tables["postcode"].dropna().groupby("group")
print(zones.agg(relativity=("relativity", "first"), postcodes=("postcode", "count")))

# %% [markdown]
# The zones move each premium a little. On the new rows they keep nearly all that the postcodes gain
# over a model that knows only the area.

# %%
by_area = hc.glm("theft ~ car_age + area", cars, weights="exposure", power=1.5)
models = {"areas": by_area, "postcodes": fits["theft"], "zones": tariffs["theft"]}
print(hc.compare(models, new).scores[["gain", "gain_se"]].round(2))

# %% [markdown]
# ## Make a selection
#
# Suppose that no make may have a relativity below 0.8 or above 1.3. With `data`, the other makes
# move so that the total premium stays. The tariff keeps a record of each change.

# %%
tariffs["damage"] = tariffs["damage"].select("make", bounds=(0.8, 1.3), data=cars)
print(tariffs["damage"].history[["level", "before", "after", "reason"]])

# %% [markdown]
# ## Build the premium
#
# The premium adds up the perils, with 3% for the trend in claims. Expenses are 45 a year and 25% of
# the premium. No renewal may fall by more than 15% or rise by more than 25%. `balance` finds the
# factor that wins back what those limits cost.

# %%
premium = hc.Premium(
    tariffs,
    covers={"glass": "has_glass"},
    trend=1.03,
    fixed=45,
    variable=0.25,
    current="last_premium",
    limits=(-0.15, 0.25),
    decimals=2,
).balance(cars)
print(premium)

# %% [markdown]
# `explain` shows each step. Here are a policy that the upper limit holds, one that the lower limit
# holds, and a new one, which has no last premium and so no limit.

# %%
held = premium.explain(cars)["held"]
kinds = [held == "upper limit", held == "lower limit", cars["last_premium"].isna()]
quotes = cars.loc[[kind.idxmax() for kind in kinds]]
steps = premium.explain(quotes).drop(columns=["floored", "held", "unseen"])
print(steps.join(quotes["last_premium"]).T.round(2))

# %% [markdown]
# ## Measure the impact
#
# The renewals are sorted by their change of premium. Those that will pay more have the highest loss
# ratios today. The new premiums narrow the spread of the loss ratios, but the limits keep them from
# closing it in one year.

# %%
renewals = new.dropna(subset="last_premium")
impact = hc.impact(premium, "last_premium", renewals, response="I(damage + theft + glass)")
print(impact)
impact.plot().savefig("review-impact.png")

# %% [markdown]
# ## Hand it over
#
# The workbook has every table, and formulas that price the test quotes, so a reviewer can change a
# relativity and watch the premiums move. The query prices a table of quotes in a database. The
# saved file opens in any later release of hiercred.

# %%
premium.to_excel("premium.xlsx", quotes=quotes)
query = premium.to_sql("quotes", "postgresql")
premium.save("premium.json")
print(hc.load("premium.json").predict(quotes).tolist())
