# %% [markdown]
# # Hierarchical credibility and trend
#
# **How far should each state's own claims set its price for next quarter?**
#
# Hachemeister's data hold the mean bodily injury claim of five US states over twelve quarters. The
# weight is the number of claims.

# %%
import pandas as pd

import hiercred as hc

data = hc.datasets.hachemeister()
flat = hc.hierarchical("ratio ~ (1 | state)", data, weights="weight")
print(flat.table()[["weight", "observed", "z", "premium", "premium_se"]].round(2))

# %% [markdown]
# This is the Bühlmann–Straub model. State 1 has 100,000 claims, so its premium is nearly its own
# mean. State 4 has 4,000, so about a quarter of its premium comes from the collective.
#
# ## A tier in between
#
# Suppose that states 1 and 3 are known to be alike, and so are the other three. Each state is
# then shrunk toward its cohort, and each cohort toward the collective.

# %%
nested = hc.hierarchical("ratio ~ (1 | cohort/state)", data, weights="weight")
print(nested.variances.round())
print(nested.table()[["observed", "z", "premium", "premium_se"]].round(2))
hc.plot_shrinkage(nested).savefig("hierarchical-shrinkage.png")

# %% [markdown]
# The cohorts explain most of the differences. Less is left between the states of one cohort, so
# their own experience counts for less: state 4's credibility falls from 0.73 to 0.26. State 3 moves
# up, away from its own mean and toward its cohort's.
#
# Five states are few, so see whether the choice of estimator matters.

# %%
check = hc.crosscheck("ratio ~ (1 | cohort/state)", data, weights="weight")
print(check.variances.T.round())

# %% [markdown]
# The three moment estimators and REML agree well. ML halves the variance of the cohorts, because
# it does not allow for the mean having been estimated from just two of them.
#
# ## The trend
#
# Claims rise over time, which a flat premium misses. The regression model gives each state a line,
# and shrinks it toward the collective line.

# %%
formula = "ratio ~ time + (1 + time | state)"
trend = hc.regression(formula, data, weights="weight", intercept="barycenter")
hc.plot_regression(trend).savefig("hierarchical-lines.png")

next_quarter = pd.DataFrame({"state": range(1, 6), "time": 13}, index=range(1, 6))
print(
    pd.DataFrame({"flat": flat.predict(next_quarter), "trend": trend.predict(next_quarter)}).round()
)

# %% [markdown]
# The flat model would under-price every state next quarter, and state 1 by about 400.
#
# With the intercept at the origin, as in Hachemeister's paper, intercept and slope turn out to be
# perfectly correlated. hiercred says so, and the premiums are still those of actuar.

# %%
origin = hc.regression(formula, data, weights="weight")
print(origin.predict(next_quarter).round().tolist())
