# %% [markdown]
# # From claims to a tariff
#
# **How do I get from a table of policies to the look-up tables that a rating engine runs?**
#
# The portfolio is simulated. Fit the frequency, and the severity with each policy's average claim
# capped, so that a few large claims do not set the relativities. The export needs the extra
# `excel`.

# %%
import pandas as pd

import hiercred as hc

cars = hc.datasets.motor()
fixed = "I(claims / exposure) ~ area + s(driver_age)"
frequency = hc.glmc(f"{fixed} + (1 | make/model)", cars, weights="exposure", power=1, method="cv")
severity = hc.glm("I(pmin(loss / claims, 10000)) ~ area", cars, weights="claims", power=2)

# %% [markdown]
# ## Validate
#
# Do make and model help to price policies that the fit has not seen? `gain` is the percentage of
# the plain GLM's out-of-fold deviance that they remove. Read it against its standard error.

# %%
plain = hc.glm(fixed, cars, weights="exposure", power=1)
print(hc.cross_validate({"GLM": plain, "credibility": frequency}, cars).scores.round(3))

# %% [markdown]
# ## Build the tables
#
# The two fits multiply into one table per column. The `load` puts the losses above the cap back
# into the base rate. The departure is the price of six age bands in place of the curve.

# %%
tariff = hc.Tariff.from_fits(
    {"frequency": frequency, "severity": severity},
    cars,
    weights="exposure",
    response="I(loss / exposure)",
    bands={"driver_age": [22, 26, 35, 50, 70]},
    decimals=3,
)
print(tariff, tariff.tables["area"].round(3), tariff.tables["driver_age"].round(3), sep="\n\n")

# %% [markdown]
# ## Select
#
# Hold every make between 0.85 and 1.15. With `data`, the other makes move so that the premiums
# still add up to the losses.

# %%
tariff = tariff.select("make", bounds=(0.85, 1.15), data=cars)
print(tariff.history.query("reason == 'bounded'"))
print(round(cars["exposure"] @ tariff.predict(cars)), round(cars["loss"].sum()))

# %% [markdown]
# ## Measure the impact
#
# Suppose that the current tariff only surcharges young drivers. At the same total premium, the
# policies that would pay more are those whose loss ratios are high today.

# %%
young = pd.DataFrame({"from": [None, 25], "to": [25, None], "relativity": [1.4, 1.0]})
current = hc.Tariff(300, {"driver_age": young})
impact = hc.impact(tariff, current, cars, neutral=True, bins=[-0.3, -0.1, 0.1, 0.3])
print(impact)
impact.plot().savefig("tariff-impact.png")

# %% [markdown]
# ## Export
#
# The workbook is for the engine's team, the SQL for a database, and the saved file for any later
# release of hiercred. The second quote is a model that the portfolio has never insured, so it gets
# its make's premium.

# %%
quotes = {"area": "C", "driver_age": [22, 45], "make": "Calder", "model": ["M01", "M99"]}
tariff.to_excel("tariff.xlsx", quotes=quotes)
query = tariff.to_sql("quotes", "postgresql")
tariff.save("tariff.json")
print(hc.load("tariff.json").explain(quotes).round(3).to_string())
