# %% [markdown]
# # Quick start
#
# **What should each make and model of car pay, when most models have only a few policies?**
#
# The bundled portfolio is simulated. Area has few levels, so a GLM can price it. Make and model
# have many thin ones, so they get credibility. `glmc` fits the two together, and `method="cv"`
# gives each term the credibility that prices left-out policies best. The cap keeps a few large
# claims from deciding the relativities.

# %%
import hiercred as hc

cars = hc.datasets.motor()
formula = "loss_cost ~ area + (1 | make/model)"
fit = hc.glmc(formula, cars, weights="exposure", power=1.5, method="cv", cap="auto")
print(fit.summary(max_levels=5))

# %% [markdown]
# A premium is the base rate times the relativities of its area, its make and its model. The column
# `z` is the credibility, which is the weight of a level's own experience. The premiums add up to
# the losses.

# %%
print(hc.balance_property(fit))

# %% [markdown]
# A thin model stays near its make's premium, however good or bad its own few years were.

# %%
hc.plot_shrinkage(fit).savefig("quickstart-shrinkage.png")
print("Saved quickstart-shrinkage.png")

# %% [markdown]
# The [rate review](review.md) goes on from here. It lets `search` find the terms, and ends with the
# premium that is charged.
