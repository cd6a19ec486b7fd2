# %% [markdown]
# # A rate review
#
# **How do I get from two raw extracts to a signed tariff, and on to next year's?**
#
# This motor book is simulated. The workbook near the end needs the extra `excel`.
#
# ## Join the claims to the policies
#
# One table has a row for each policy and year, and the other a row for each payment or recovery.
# `attach_claims` nets the payments of each claim, and finds the period in which the claim fell. It
# refuses a claim that matches no row, so none is lost.

# %%
import hiercred as hc

policies, payments = hc.simulate.extracts(100_000, years=5, seed=1, truth=True)
book = hc.attach_claims(
    policies,
    payments,
    on="policy",
    amount="paid",
    claim="claim",
    peril="peril",
    date="date",
    period=("start", "end"),
)
past, latest, next_year = (
    book.query(years) for years in ("year < 2024", "year == 2024", "year == 2025")
)
print(past[["driver_age", "area", "region", "second_age", "second_sex", "mileage", "loss"]].head(4))

# %% [markdown]
# The tables need no cleaning. The mileage is blank where it was not declared, and a one-way table
# shows that those policies are among the dearest. A second driver's age of 0 means that there is
# none.

# %%
loss_cost = "I(loss / exposure)"
print(hc.one_way([], past, "mileage", bins=4, response=loss_cost, weights="exposure").round())

# %% [markdown]
# ## Find the terms
#
# Offer the same columns for each peril. `search` keeps those that the data support, gives each a
# curve or a shrunk table, caps the largest claims, and looks for interactions. It has found the
# columns that the simulation uses.

# %%
columns = "driver_age + area + region + second_age + mileage"
options = {"weights": "exposure", "power": 1.5, "missing": "level"}
fits = {
    peril: hc.search(f"I(loss_{peril} / exposure) ~ {columns}", past, select=True, **options)
    for peril in ("damage", "theft", "glass")
}
for fit in fits.values():
    print(fit.formula)
hc.plot_relativities(fits["damage"]).savefig("review-relativities.png", dpi=110)

# %% [markdown]
# ## Validate on the latest year
#
# The GLM has age bands and the area, as a conventional tariff might. `gain` is the percentage of
# its deviance that another model removes. Most of a claim's deviance is chance, so even the true
# loss costs gain little.

# %%
banded = "cut(driver_age, c(0, 25, 35, 50, 65, Inf)) + area"
plain = hc.glm(f"I(loss_damage / exposure) ~ {banded}", past, **options)
models = {"GLM": plain, "search": fits["damage"], "truth": "expected_damage"}
print(hc.compare(models, latest).scores[["gain", "gain_se"]].round(2))

# %% [markdown]
# The next figure sorts the policies by how far the two models disagree. Where they do, the losses
# follow the search.

# %%
hc.plot_lift({"search": fits["damage"], "GLM": plain}, latest).savefig("review-lift.png")

# %% [markdown]
# ## Make tariffs that are small enough to file
#
# A tariff is a base rate and look-up tables. `simplify` joins lines for as long as the premiums
# move by at most 2% on average. The blank keeps a line of its own.

# %%
tariffs = {}
for peril, fit in fits.items():
    whole = hc.Tariff.from_fits(fit, past, decimals=3)
    tariffs[peril] = whole.simplify(past, tolerance=0.02)
    before, after = (sum(map(len, each.tables.values())) for each in (whole, tariffs[peril]))
    print(f"{peril}: {before} lines become {after}")
print(tariffs["damage"].tables["mileage"][["from", "to", "relativity"]])

# %% [markdown]
# Suppose that no age may have a relativity above 1.8. With `data`, the other ages move so that the
# total premium stays. The tariff keeps a record of each change.

# %%
tariffs["damage"] = tariffs["damage"].select("driver_age", bounds=(0, 1.8), data=past)
history = tariffs["damage"].history
print(history.loc[history["reason"] == "bounded", ["level", "before", "after"]])

# %% [markdown]
# ## Build the premium
#
# Today's premiums stand in a column. Here they come from the conventional GLM, with expenses.

# %%
old = hc.glm(f"{loss_cost} ~ {banded}", past, **options)
past, latest = (
    rows.assign(last_premium=(old.predict(rows) + 45) / 0.75) for rows in (past, latest)
)

# %% [markdown]
# The new premium adds up the perils, with 3% for the trend in claims. Expenses are 45 a year and
# 25% of the premium. No renewal may fall by more than 15% or rise by more than 25%. `balance` finds
# the factor that wins back what those limits cost.

# %%
premium = hc.Premium(
    tariffs,
    trend=1.03,
    fixed=45,
    variable=0.25,
    current="last_premium",
    limits=(-0.15, 0.25),
    decimals=2,
    rounding="within",
).balance(latest)
print(premium)

# %% [markdown]
# ## Measure the impact
#
# The renewals are sorted by their change of premium. Those that will pay more have the highest loss
# ratios today. The new premiums narrow the spread of the loss ratios, but the limits keep them from
# closing it in one year.

# %%
impact = hc.impact(premium, "last_premium", latest, response=loss_cost)
print(impact)
impact.plot().savefig("review-impact.png")

# %% [markdown]
# ## Hand it over
#
# The committee gets [the report](../docs/report.md#the-report), which is one HTML file. The
# workbook has every table, and formulas that price the test quotes, so a reviewer can change a
# relativity and watch the premiums move. The query prices a table of quotes in a database. The
# saved file opens in any later release of hiercred.

# %%
hc.report(premium, past, "review.html", holdout=latest, time="year", fits=fits)
premium.to_excel("premium.xlsx", quotes=latest.head(5))
query = premium.to_sql("quotes", "postgresql")
premium.save("premium.json")

# %% [markdown]
# ## A year later
#
# Suppose that thefts have tripled in the rural area. `monitor` tells such a drift from a shift of
# the overall level, and names the column.

# %%
is_rural = next_year["area"] == "rural"
next_year = next_year.assign(loss_theft=next_year["loss_theft"] * (1 + 2 * is_rural))
live = hc.load("premium.json").perils
print(hc.monitor(live["theft"], next_year))

# %% [markdown]
# `rerate` moves the live tariff as far as the new experience is credible. The tables and their
# bands stay, so the rating engine needs only new numbers. The level None is the default, which a
# new area would get. Nothing has changed for damage, and none of its relativities moves.

# %%
for peril in ("theft", "damage"):
    history = hc.rerate(live[peril], next_year, power=1.5).history
    moved = history.loc[history["reason"] == "rerated", ["table", "level", "before", "after"]]
    print(f"{peril}: {len(moved)} relativities have moved")
    if len(moved):
        print(moved.to_string(index=False))
