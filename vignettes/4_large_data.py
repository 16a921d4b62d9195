# %% [markdown]
# # Large observational data with Parquet and Dask
#
# A shop tests free shipping on 2000 customers. Its order log has a million more, some of whom had
# free shipping for other reasons. Can the log be used without loading it?
#
# **These data are simulated**, with a true effect of 2. This page needs the `dask` extra:
# `pip install ".[dask]"` in the project's folder.

# %%
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

from cvcistats import cvci

rng = np.random.default_rng(0)
REGIONS = {"east": 0.0, "north": 3.0, "south": -2.0, "west": 1.0}


def customers(n, region, randomised):
    history = rng.gamma(4, 10, n)
    treat = rng.random(n) < (0.5 if randomised else np.clip(history / 200, 0, 0.9))
    spend = 10 + 4 * np.sqrt(history) + REGIONS[region] + 2 * treat + rng.normal(0, 12, n)
    return pd.DataFrame({"spend": spend, "treat": treat, "history": history, "region": region})


test = pd.concat([customers(500, region, randomised=True) for region in REGIONS])
folder = tempfile.TemporaryDirectory()
for region in REGIONS:
    customers(250_000, region, randomised=False).to_parquet(Path(folder.name, f"{region}.parquet"))

# %% [markdown]
# Pass a Dask frame as `data_obs`. Each file holds one region, which does no harm: the levels of
# `region` and the knots of the spline are learned across all of them.

# %%
formula = "spend ~ treat + bs(history, df=5) + region"
res = cvci(formula, "spend ~ treat + history + region", test, dd.read_parquet(folder.name))
print(res.summary())

# %%
figure = res.plot_path()

# %% [markdown]
# The band narrows towards the log's end of the path, since a million rows leave almost no noise.
# Bias is another matter, and only the experiment can speak to that.
#
# This log is small enough to check against a fit in memory:

# %%
in_memory = cvci(formula, "spend ~ treat + history + region", test, pd.read_parquet(folder.name))
print(f"partitioned {res.ate:.8f}\nin memory   {in_memory.ate:.8f}")
folder.cleanup()

# %% [markdown]
# ## On a cluster
#
# Nothing changes but the client. `cvci` uses whichever one is active, and its workers need
# cvcistats installed.
#
# ```python
# from distributed import Client
#
# if __name__ == "__main__":
#     with Client(n_workers=2):
#         res = cvci(formula, None, test, dd.read_parquet("orders"))
# ```
#
# ## Conclusion
#
# The log costs a few scans, and gives the same estimate as it would in memory. Even an unbiased
# log shortens the robust interval by only about an eighth on average: however many rows it has,
# the experiment must vouch for them.
# [Large data](../docs/how-to/large-data.md) has timings and the cost of each option.
