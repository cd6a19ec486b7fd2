# %% [markdown]
# # Experience rating of fleets
#
# **What should a fleet's own claims do to its premium, and can the underwriter check it?**
#
# The data are simulated: 300 fleets of three kinds over five years. Each has a true risk that the
# insurer cannot see. Twenty of them join in 2024.

# %%
import numpy as np
import pandas as pd

import hiercred as hc

rng = np.random.default_rng(7)
fleets = pd.DataFrame(
    {
        "fleet": [f"F{number:03d}" for number in range(300)],
        "use": rng.choice(["cars", "vans", "lorries"], 300),
        "vehicles": rng.lognormal(3, 0.9, 300).round() + 1,
        "risk": rng.gamma(8, 1 / 8, 300),
        "since": np.where(np.arange(300) < 280, 2021, 2024),
    }
)
book = fleets.merge(pd.DataFrame({"year": range(2021, 2026)}), how="cross").query("year >= since")
manual = book["use"].map({"cars": 0.08, "vans": 0.12, "lorries": 0.2})
book = book.assign(claims=rng.poisson(book["vehicles"] * manual * book["risk"]))

# %% [markdown]
# ## Fit three years, and save
#
# The fixed part is the manual rate for the fleet's use. The random term is the fleet's experience
# modification, which multiplies that rate.

# %%
formula = "I(claims / vehicles) ~ use + (1 | fleet)"
past = book.query("year <= 2023")
fit = hc.glmc(formula, past, weights="vehicles", power=1, method="cv")
print(fit.summary(max_levels=0))
fit.save("fleets-2023.json")

# %% [markdown]
# K is the number of expected claims at which a fleet's own experience gets half the weight. The
# simulation's risks have a variance of 1/8, so the true K is 8.
#
# ## Add a year
#
# A year later the saved model and the new rows are all that is needed. The manual rates and K stay
# as they were filed, and the new fleets join.

# %%
renewed = hc.load("fleets-2023.json").update(book.query("year == 2024"))
print(renewed.summary().remarks[-1])
exhibit = renewed.exhibit("fleet")
print(exhibit.iloc[[0, 1, 2, -1]].round(3).to_string())

# %% [markdown]
# ## One client's modification, by hand
#
# Take the fleet whose modification rose most. It follows from its own rows, the manual rate and K.

# %%
client = (exhibit["effect"] / fit.exhibit("fleet")["effect"]).idxmax()
rows = book.query("fleet == @client and year <= 2024")
print(rows[["fleet", "use", "year", "vehicles", "claims"]].to_string(index=False))

actual = rows["claims"].sum()
expected = rows["vehicles"] @ renewed.predict(rows, terms=[])
k = renewed.k["fleet"]
z = expected / (expected + k)
modification = z * actual / expected + (1 - z)
print(f"\nz = {expected:.2f} / ({expected:.2f} + {k:.2f}) = {z:.3f}")
print(f"modification = {z:.3f} * {actual} / {expected:.2f} + {1 - z:.3f} = {modification:.3f}")
print(f"the model has {exhibit.loc[client, 'effect']:.3f}")

# %% [markdown]
# ## Was the update worth it?
#
# Price 2025, which no model has seen. `gain` is the percentage of the manual rates' deviance that a
# model removes.

# %%
known = book.query("year <= 2024")
models = {
    "manual rates": hc.glm("I(claims / vehicles) ~ use", known, weights="vehicles", power=1),
    "fit to 2023": fit,
    "updated with 2024": renewed,
    "refitted to 2024": fit.refit(known),
}
print(hc.compare(models, book.query("year == 2025")).scores[["gain", "gain_se"]].round(1))

# %% [markdown]
# The update gains about as much as a full refit, and changes nothing that was filed. The warning
# comes from the fit to 2023, which has not seen the twenty new fleets.
#
# [Experience rating](../docs/experience.md) covers nested terms, `decay`, freezing K in a refit,
# and shrinking toward last year's rates.
