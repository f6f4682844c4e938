# %% [markdown]
# # Which method?
#
# Five simulated data sets with three classes, from many more cases than terms to the reverse.
# The yardstick is a long MCMC run, so the smallest errors below are its own noise.

# %%
import time
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot

import mnpbridge as mnp

warnings.simplefilter("ignore", mnp.DataWarning)  # With p near n, data are separated.
rng = np.random.default_rng(1)


def simulate(n, p):
    x = rng.normal(size=(n, p))
    utility = x @ rng.normal(0, 0.7 / np.sqrt(p), (p, 3)) + rng.normal(size=(n, 3))
    return mnp.MNProbit(utility.argmax(axis=1), x, prior=1.0)


METHODS = {
    "exact": {"method": "exact", "max_seconds": 30},
    "PFM-B": {"method": "pfm"},
    "PFM-B, linear response": {"method": "pfm", "cov_type": "linear_response"},
    "EP": {"method": "ep"},
    "MCMC": {"method": "mcmc"},
}


def attempt(model, options, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mnp.AccuracyWarning)
        try:
            model.fit(**options, draws=400)  # The first call may load kernels.
            caught.clear()
            started = time.perf_counter()
            fit = model.fit(**options, seed=1)
        except mnp.TooExpensiveError:
            return {"remark": "refused"}
    return {
        "seconds": time.perf_counter() - started,
        "mean error, SD": ((fit.params - truth.params) / truth.bse).abs().max(),
        "SD error": (fit.bse / truth.bse - 1).abs().max(),
        "remark": "warns" if caught else "",
    }


rows, chosen = {}, {}
for n, p in [(2000, 3), (400, 15), (60, 30), (50, 100), (40, 1000)]:
    model, shape = simulate(n, p), f"n={n}, p={p}"
    truth = model.fit("mcmc", draws=20_000, seed=0)
    chosen[shape] = model.fit(seed=1).method
    rows |= {(shape, name): attempt(model, options, truth) for name, options in METHODS.items()}
table = pd.DataFrame.from_dict(rows, orient="index")
print(table.to_string(float_format="{:.3f}".format, na_rep="-"))

# %% [markdown]
# The errors are the worst over all coefficients. `exact` and MCMC have only the Monte Carlo error
# of their 4,000 draws.

# %%
figure, axes = pyplot.subplots(1, 3, figsize=(11, 4), layout="constrained")
colours = ["#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7"]
for ax, column in zip(axes, ["mean error, SD", "SD error", "seconds"], strict=True):
    for name, colour, marker in zip(METHODS, colours, "osD^v", strict=True):
        values = table[column].xs(name, level=1)[list(chosen)]
        ax.plot(values.to_numpy(), marker + "-", color=colour, label=name)
    ax.set_xticks(range(len(chosen)), [shape.replace(", ", "\n") for shape in chosen])
    ax.set(xlabel="Data", ylabel=column, yscale="log")
legend = figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)

# %% [markdown]
# - **Exact draws** are affordable with few cases, or with few coefficients, and refused between.
# - **PFM-B** is accurate when p is far above n. Elsewhere its SDs are too small, and it warns.
#   Linear response mends the SDs but not the means.
# - **EP** is accurate and fast throughout. Its weak spot is separation with few terms, where it
#   warns.
# - **MCMC** is right everywhere, at a higher price.
#
# `fit()` with no method chose:

# %%
print(pd.Series(chosen).to_string())
