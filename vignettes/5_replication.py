# %% [markdown]
# # Replicating the paper
#
# Does the package reproduce Yang, Lin, Athey, Jordan and Imbens (2025), "Cross-Validated Causal
# Inference", arXiv:2511.00727? This page regenerates its LaLonde tables and each kind of its
# figures, with its settings: five folds, 50 evenly spaced values of λ, and one split for each run.
#
# ```console
# python vignettes/build.py 5_replication          # 5000 runs, as in the paper
# python vignettes/build.py 5_replication --quick  # 40 runs, as a check that it works
# ```
#
# Every table cell reads **ours (published)**. Columns 1 to 8 are the paper's covariate sets, from
# none (1) through `re75` alone (3) to all (8); `tests/published.py` lists them.

# %%
import os
import time

import numpy as np
import replication_tables as tables
from matplotlib import pyplot as plt

from cvcistats import cvci, datasets, simulate

RUNS = 40 if os.environ.get("CVCISTATS_QUICK") else 5000
JOBS = 2
STARTED = time.perf_counter()
PAPER = {"lambdas": tables.GRID, "n_repeats": 1, "n_runs": RUNS, "n_jobs": JOBS}


def panels(rows, columns):
    size = (5.8 * columns, 3.7 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]


real = tables.real_data(RUNS, JOBS)

# %% [markdown]
# ## LaLonde: estimates

# %% tags=["markdown"]
estimates = real.query("quantity == 'estimate'")
print(tables.side_by_side(estimates, ["estimator", "controls"]))

fixed, ours = estimates.query("estimator != 'cvci'"), estimates.query("estimator == 'cvci'")
split_sds = real.query("quantity == 'split_sd'")
errors = split_sds["paper"].to_numpy() * np.sqrt(1 / RUNS + 1 / 5000)
scores = (ours["ours"] - ours["paper"]).to_numpy() / np.hypot(errors, 0.29)  # 0.29 for rounding
n_equal = (fixed["ours"].round() == fixed["paper"]).sum()
print(
    f"\n{n_equal} of the {len(fixed)} estimates that do not depend on splits agree to the dollar. "
    f"The 48 CVCI estimates differ by {np.sqrt(np.mean(scores**2)):.2f} Monte Carlo errors in root "
    f"mean square, and by {np.abs(scores).max():.1f} at most."
)

# %% [markdown]
# The mean selected λ, and the standard deviation of the estimate over splits:

# %% tags=["markdown"]
print(tables.side_by_side(real.query("quantity == 'lambda_mean'"), ["controls"], digits=2), "\n")
print(tables.side_by_side(split_sds, ["controls"]))

# %% [markdown]
# ## LaLonde: bootstrap standard deviations
#
# In the `experiment` row, ours is the summary's standard error, which needs no bootstrap.

# %% tags=["markdown"]
deviations = real.query("quantity == 'bootstrap_sd'")
print(tables.side_by_side(deviations, ["estimator", "controls"]), "\n")
for name, ratios in (deviations["ours"] / deviations["paper"] - 1).groupby(deviations["estimator"]):
    print(f"- `{name}`: ours differ by {ratios.min():+.1%} to {ratios.max():+.1%}.")

# %% [markdown]
# **A real difference.** The treated men are in both sources. The paper resamples them separately
# for each, and we draw them once, since they are one set of people. That changes how often the two
# sources seem to agree, and so the CVCI rows. We also hold the size of each arm fixed. To check
# this explanation, we resample the cell that differs most in the paper's way:

# %% tags=["markdown"]
combined = deviations.query("estimator == 'cvci'")
worst = combined.loc[(combined["ours"] / combined["paper"] - 1).abs().idxmax()]
separate = tables.papers_bootstrap_sd(worst["controls"], worst["column"], RUNS, JOBS)
print(
    f"For {worst['controls']}, column {worst['column']}, one draw gives {worst['ours']:.0f} and "
    f"separate draws give {separate:.0f}. The paper has {worst['paper']:.0f}."
)

# %% [markdown]
# ## LaLonde: cross-validation and the path
#
# The paper's first figure, for PSID-1 without covariates and with all of them. The paper draws λ
# along the axis; we draw the weight, and mark λ along the top. Its left panel estimates the
# control mean, where ours shows the effect.

# %%
axes = panels(2, 2)
for column, (above, below) in zip((1, 8), axes.T, strict=True):
    data = datasets.load_lalonde("psid1")
    res = cvci(tables.FORMULAS[column], None, *data, "plugin", n_repeats=RUNS, lambdas=tables.GRID)
    res.plot_cv(above)
    res.plot_path(below)
    above.set_title(f"Column {column}")

# %% [markdown]
# ## Synthetic LaLonde data

# %% tags=["markdown"]
runs = tables.synthetic_runs(RUNS, JOBS)
synthetic = tables.synthetic_errors(runs)
print(tables.side_by_side(synthetic, ["estimator", "controls", "quantity"]))
rmse = synthetic.query("quantity == 'RMSE'")
print(f"\nThe RMSEs differ by {(rmse['ours'] / rmse['paper'] - 1).abs().max():.1%} at most.")

# %% [markdown]
# An RMSE from 5000 runs has a Monte Carlo error of 1%, in each table. The columns share their
# random numbers, so they err together. For the experiment in column 1 the exact value is the
# least-squares standard error, 633. **A small real difference:** we divide the residual sum of
# squares by its degrees of freedom, where the paper speaks of the sample variance. In column 8 that
# makes the experiment's noise 1.4% larger.

# %%
for controls, (left, right) in zip(("psid1", "cps1"), panels(2, 2), strict=True):
    effect, estimates = runs[controls, 8]
    for name, colour in {"cvci": "C1", "experiment": "C0", "observational": "C2"}.items():
        left.hist(estimates[name], 50, histtype="step", color=colour, label=name)
    left.axvline(effect, color="black", linewidth=0.8, label="true effect")
    left.set(title=f"{controls.upper()}, column 8", xlabel="Estimate", ylabel="Runs")
    left.legend(frameon=False, fontsize="small")
    right.hist(estimates["lambda"], 25)
    right.set(xlabel="Selected λ", ylabel="Runs")

# %% [markdown]
# ## No covariates
#
# Leave-one-out cross-validation, against the t-test baseline. The paper describes that baseline
# backwards; it pools when the test does not reject. The paper prints these results as curves only,
# so there are no figures to set beside ours. Our curves show a gain at small bias, a loss at
# moderate bias, and an error near the experiment's at large bias.

# %%
(first, second), (third, fourth) = panels(2, 2)
biases = [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.6, 0.8, 1]
for ax, title, varied in (
    (first, "100 + 5000 rows", {"biases": biases, "n_obs": [5000]}),
    (second, "100 + 200 rows", {"biases": biases, "n_obs": [200]}),
    (third, "100 experimental rows, bias 0.1", {"n_obs": [10, 30, 100, 300, 1000]}),
    (fourth, "150 observational rows, bias 0.1", {"n_exp": [10, 20, 50, 100, 300]}),
):
    table = simulate.run(simulate.no_covariates(100, 150, 0.1), n_folds="loo", **varied, **PAPER)
    simulate.plot(table.query("estimator != 'pooled'"), ax=ax)
    ax.set_title(title)

# %% [markdown]
# ## The linear setting
#
# With the paper's half-split AIPW. **Two real differences:** exactly half of our experiment is
# treated, where the paper tosses coins, and we generate the observational response from its own
# coefficients, as the paper's main text says and its appendix misprints.

# %%
(first, second), (third, fourth) = panels(2, 2)
near, far = [0, 0.25, 0.5, 0.75, 1.25, 2], [0, 0.25, 0.5, 1, 2, 10, 200]
for ax, scenario, varied, relative in (
    (first, simulate.linear(50, 500), {"biases": near}, False),
    (second, simulate.linear(1000, 2000), {"biases": [0, 0.05, 0.1, 0.175, 0.25, 0.4, 0.6]}, False),
    (third, simulate.linear(50, 500, 0.05), {"n_obs": [50, 150, 500, 1500]}, False),
    (fourth, simulate.linear(50, 500), {"biases": far}, True),
):
    table = simulate.run(scenario, method="aipw_split", **varied, **PAPER)
    simulate.plot(table.query("estimator != 'pooled'"), relative=relative, ax=ax)
    ax.set_title(f"{scenario.n_exp} + {scenario.n_obs} rows")
third.set_title("50 experimental rows, bias 0.05")
fourth.set_xscale("symlog", linthresh=1)
fourth.set_xlim(0, 200)

# %% [markdown]
# As in the paper, the error ratio stays well above 1 at large bias when the experiment is small.
# The histograms show why. A fold of 10 rows is halved, a model of 7 terms is fitted to 5 rows, and
# now and then the wild estimate that results makes the biased data look good.

# %%
scenario = simulate.linear(50, 500, bias=200)
estimates = simulate.estimates(scenario, method="aipw_split", **PAPER)
((left, right),) = panels(1, 2)
left.hist((estimates["cvci"] - scenario.effect) ** 2, 50, log=True)
left.set(title="50 + 500 rows, bias 200", xlabel="Squared error of CVCI", ylabel="Runs")
right.hist(estimates["lambda"], 50, log=True)
right.set(xlabel="Selected λ", ylabel="Runs")

# %% [markdown]
# ## Our default against the paper's estimator
#
# That weakness is why `"aipw"` cross-fits and averages over splits. On the same data, with 50 + 500
# rows:

# %% tags=["markdown"]
settings = {"biases": [0, 0.25, 0.375, 0.5, 0.75, 1.5, 5, 20, 200], "n_runs": RUNS, "n_jobs": JOBS}
default = simulate.run(simulate.linear(), **settings).query("estimator == 'cvci'")
papers = simulate.run(simulate.linear(), method="aipw_split", **PAPER | settings).loc[default.index]
print("| Bias | MSE, default | MSE, half-split | Ratio |\n|---|---|---|---|")
for bias, new, old in zip(default["obs_bias"], default["mse"], papers["mse"], strict=True):
    print(f"| {bias:g} | {new:.4f} | {old:.4f} | {new / old:.2f} |")

# %% [markdown]
# ## Conclusion
#
# With the paper's settings the package gives the paper's numbers, to the dollar where nothing is
# random and to Monte Carlo error elsewhere, apart from the differences named above.

# %% tags=["markdown"]
print(f"This page took {(time.perf_counter() - STARTED) / 60:.0f} minutes on {JOBS} cores.")
