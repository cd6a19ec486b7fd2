# %% [markdown]
# # GLMC and the Tweedie mixed model
#
# **Do two different methods agree on my relativities, and do the premiums cover the losses?**
#
# GLMC is a GLM with credibility. With `method="cv"` it chooses the credibility by cross-validation,
# and assumes no law for the relativities. The mixed model takes them as log-normal and maximises a
# likelihood. The portfolio is simulated, so both can be compared with the truth. The true power is
# 1.4, and the true relative variances are 0.06 for makes and 0.08 for models. The claims are left
# uncapped here, because the true power is that of the whole losses.

# %%
import numpy as np

import hiercred as hc

cars = hc.datasets.motor(truth=True)
fixed = "loss_cost ~ area + I(year - 2025) + s(driver_age, tail=20)"
formula = f"{fixed} + (1 | make/model)"
fits = {
    "glmc": hc.glmc(formula, cars, weights="exposure", power="estimate", method="cv"),
    "glmm": hc.glmm(formula, cars, weights="exposure", power="estimate"),
}
for name, fit in fits.items():
    print(f"{name}: power {fit.power:.3f} ± {fit.power_se:.3f}")
hc.plot_relativities(fits["glmc"]).savefig("glmc-relativities.png")

# %% [markdown]
# Both find the power. Young drivers cost about twice as much as the middle-aged.
#
# ## Side by side
#
# One model has its variances on the response scale and the other on the log scale. `compare` turns
# both into the variance of a relativity.

# %%
comparison = hc.compare(fits)
print(comparison.variances.round(3))
comparison.plot().savefig("glmc-comparison.png")

# %% [markdown]
# The two agree on the variance of the models. Sixteen makes are too few to settle theirs, and GLMC
# shrinks them more. How near are the premiums to the true expected losses?

# %%
without = hc.glm(fixed, cars, weights="exposure", power=1.4)
for name, fit in {"no make or model": without, **fits}.items():
    error = np.average(
        abs(fit.fittedvalues / cars["expected_loss_cost"] - 1), weights=cars["exposure"]
    )
    print(f"{name}: mean error {error:.1%}")

# %% [markdown]
# Either method cuts the pricing error by half or more.
#
# ## The balance property
#
# A log-link model does not in general make its premiums add up to the losses. By default
# both functions shift the intercept until they do.

# %%
raw = hc.glmm(formula, cars, weights="exposure", power="estimate", balance=False)
print(hc.balance_property(raw), end="\n\n")
print(hc.balance_property(hc.rebalance(raw), cars, by="area"))

# %% [markdown]
# The total now balances. A single area need not, but none is far out.
