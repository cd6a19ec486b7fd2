# %% [markdown]
# # Crossed classification, and a check of its variances
#
# **Bank type and loan type do not nest. How do I give credibility to both, and can I trust the
# variances?**
#
# Dannenburg's model has an effect for the row, one for the column and one for the cell. Here are
# the twelve cell means of non-performing loans in Altan, Özdemir and Ebegil (2023), with the
# within variance that they report.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from tqdm import tqdm

import hiercred as hc

debt = hc.crossed(
    "debt ~ (1 | bank) + (1 | loan) + (1 | bank:loan)",
    hc.datasets.debt_cells(),
    weights="weight",
    variances={"Residual": 471102729.8},
)
for term in ("bank", "loan"):
    print(debt.table(term)[["z", "effect"]].round(3))

# %% [markdown]
# The type of loan matters far more than the type of bank, so it gets the higher credibility.
#
# ## The cross-check
#
# The same model is a linear mixed model, as Fung and Xu (2008) point out, so a likelihood can check
# the moment estimators. This table is simulated with the variances 2, 1.5 and 3, and a fifth of its
# cells are empty.

# %%
formula = "x ~ (1 | a) + (1 | b) + (1 | a:b)"
check = hc.crosscheck(formula, hc.simulate.crossed(12, 10, filled=0.8, seed=1), weights="w")
print(check.variances.round(2))
check.plot().savefig("crossed-check.png")

# %% [markdown]
# A dozen levels do not fix a variance well: Dannenburg's estimate for `a` is half of REML's, with
# Goulet's between them. Yet the effects hardly depend on the choice.
#
# ## Which estimator is best?
#
# Wang (2005) compared Dannenburg's estimators with Goulet's on simulated tables. This repeats the
# study in Wang's tables 5.5 (4 × 4) and 5.17 (10 × 10), and adds REML.

# %%
RUNS, METHODS = 1000, ["dannenburg", "goulet", "reml"]


def runs(count):
    """Seeds, with progress on a terminal or in a notebook. Zero variances are expected."""
    with warnings.catch_warnings(action="ignore", category=hc.BoundaryWarning):
        yield from tqdm(range(count), disable=False if "get_ipython" in globals() else None)


estimates = {}
for size in (4, 10):
    for seed in runs(RUNS):
        table = hc.simulate.crossed(size, size, seed=seed)
        for method in METHODS:
            fit = hc.crossed(formula, table, weights="w", method=method)
            estimates[size, method, seed] = fit.raw_variances.drop("Residual")
study = pd.concat(estimates, names=["size", "method", "run", "term"])
figures = {"mean": "mean", "sd": "std", "not positive": lambda values: (values <= 0).mean()}
print(study.groupby(["size", "term", "method"]).agg(**figures).round(2))

# %% [markdown]
# Wang prints these means, with the standard deviations of Goulet's estimators in brackets.
#
# | Table | Estimator | a | b | a:b |
# |---|---|---|---|---|
# | 4 × 4 | Dannenburg | 2.00 | 1.53 | 2.99 |
# | 4 × 4 | Goulet | 2.07 (2.29) | 1.58 (1.78) | 2.81 (1.36) |
# | 10 × 10 | Dannenburg | 2.03 | 1.51 | 3.01 |
# | 10 × 10 | Goulet | 1.94 (1.08) | 1.48 (0.88) | 3.00 (0.53) |
#
# Ours match within Monte Carlo error. Dannenburg's estimators are unbiased but spread the most, and
# on a small table they are often negative. Goulet's and REML behave alike.

# %%
figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, (term, truth) in zip(axes, {"a": 2, "b": 1.5, "a:b": 3}.items(), strict=True):
    ax.boxplot([study[4, method, :, term] for method in METHODS], whis=(5, 95), showfliers=False)
    ax.axhline(truth, color="grey", linestyle="--")
    ax.set(title=f"Variance of {term}, 4 × 4", xticklabels=METHODS)
axes[0].set_ylabel("Estimate (5% to 95%; truth dashed)")
figure.savefig("crossed-study.png")

# %% [markdown]
# ## What if the errors are correlated?
#
# All the moment estimators take a cell's periods as independent. Here they follow an AR(1) process
# with a correlation of 0.6. The true variances are 0.5 for a:b and 10 for the residual.

# %%
results = {}
for seed in runs(100):
    table = hc.simulate.crossed(
        10, 10, 8, variances={"a:b": 0.5, "Residual": 10}, errors="ar1", correlation=0.6, seed=seed
    )
    truth = table.groupby(["a", "b"])["true_mean"].first()
    for errors, period in (("independent", None), ("ar1", "period")):
        fit = hc.lmm(formula, table, weights="w", errors=errors, period=period)
        cells = fit.table()
        miss = cells["premium"] - truth
        results[errors, seed] = {
            **fit.variances[["a:b", "Residual"]],
            "squared error": np.mean(miss**2),
            "95% coverage": np.mean(abs(miss) < 1.96 * cells["premium_se"]),
        }
print(pd.DataFrame(results).T.groupby(level=0).mean().round(2))

# %% [markdown]
# A run of bad periods looks like a bad cell. So the model that ignores the correlation doubles the
# variance of the cells and gives them too much credibility. Its premiums are further from the
# truth, and its intervals cover it far less often than they claim.
