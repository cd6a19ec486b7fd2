# %% [markdown]
# # Quick start
#
# **What should each make and model of car pay, when most models have only a few policies?**
#
# The bundled portfolio is simulated. Name the columns, and `search` gives the driver's age a curve
# and the area a table. Make and model have many thin levels, so they are written as random terms,
# and get the credibility that prices left-out policies best. A cap keeps a few large claims from
# deciding the relativities.

# %%
import hiercred as hc

cars = hc.datasets.motor()
formula = "loss_cost ~ driver_age + area + (1 | make/model)"
fit = hc.search(formula, cars, weights="exposure", power=1.5)
print(fit.summary(max_levels=5))

# %% [markdown]
# A premium is the base rate times the relativities of its age, its area, its make and its model.
# The column `z` is the credibility, which is the weight of a level's own experience. The premiums
# add up to the losses.

# %%
print(hc.balance_property(fit))

# %% [markdown]
# A thin model stays near its make's premium, however good or bad its own few years were.

# %%
hc.plot_shrinkage(fit).savefig("quickstart-shrinkage.png")
print("Saved quickstart-shrinkage.png")

# %% [markdown]
# The [rate review](review.md) goes on from here. It starts from raw extracts, and ends with the
# committee's report and next year's tariff.
