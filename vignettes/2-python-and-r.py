# %% [markdown]
# # Python and R side by side
#
# The paper prescribes `tmvtnorm::rtmvnorm` for Algorithm 1 and MomTrunc for Algorithm 2.
# `backend="r"` calls exactly those. What needs a package that is missing is left out, and the
# page then says so.

# %%
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from matplotlib import pyplot

import mnpbridge as mnp

warnings.simplefilter("ignore", mnp.AccuracyWarning)  # PFM-B's narrow SDs are the same in both.
warnings.simplefilter("ignore", mnp.DataWarning)  # The smallest samples below are separated.

trips = sm.datasets.modechoice.load_pandas().data.query("choice == 1 and mode != 3")
trips["mode"] = trips["mode"].map({1: "air", 2: "train", 4: "car"})
trips = trips.sample(frac=1, random_state=0)
model = mnp.MNProbit.from_formula("mode ~ hinc", trips.head(40), base="car")

# %% [markdown]
# ## Both algorithms on both backends

# %%
columns, seconds = {}, {}
for method in ("exact", "pfm"):
    for backend in ("python", "r"):
        try:
            model.fit(method, backend=backend)  # The first call loads libraries.
        except mnp.BackendUnavailableError as error:
            print(f"Left out: {method} in R. {error}\n")
            continue
        started = time.perf_counter()
        results = model.fit(method, backend=backend, seed=1)
        seconds[method, backend] = time.perf_counter() - started
        columns[method, backend] = results.summary_frame()[["mean", "sd"]]
print(pd.concat(columns, axis=1).round(3).to_string())
print("\nSeconds\n" + pd.Series(seconds).unstack().round(3).to_string())

# %% [markdown]
# ## The validation report
#
# The two backends share all the algebra around those R functions, so their agreement says little
# about that algebra. `validate` does not use the R backend. It hands the terms, the choices, the
# prior as you stated it, and Σ to `r_reference/paper.R`, which builds X̄, Λ and the default prior
# itself, and runs both algorithms whole. Against that it holds what you get from `loglike`,
# `posterior()` and `fit`, by every Bayesian method. Only the reading of the table, the formula and
# the labels is shared, and so unchecked; [the manual](../docs/r.md#validation) has the exceptions.
#
# `report.to_html(path)` writes the report, for any model of yours, as one page.

# %%
report = mnp.validate(model, seed=1)
print(report.summary())

# %% [markdown]
# Left: every check against its tolerance. Middle and right: the draws of one coefficient.

# %%
figure = report.plot()

# %% [markdown]
# ## Where `rtmvnorm` stops
#
# Its default is plain rejection, whose acceptance rate is the evidence of the data. That falls by
# a constant factor with every case, so the bridge turns to its Gibbs sampler, whose draws are
# dependent. Minimax tilting, in the Python backend, stays exact for far longer.

# %%
sizes, rates = [6, 10, 15, 20, 30, 45, 60], {"rtmvnorm": [], "minimax tilting": []}
for size in sizes:
    some = mnp.MNProbit.from_formula("mode ~ hinc", trips.head(size))
    fit = some.fit("exact", sampler="tilting", draws=1000, seed=1)
    rates["rtmvnorm"].append(np.exp(fit.log_evidence))
    rates["minimax tilting"].append(fit.diagnostics["acceptance_rate"])

figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
for (name, values), style, colour in zip(rates.items(), "so", ("#D55E00", "#0072B2"), strict=True):
    ax.semilogy(sizes, values, style + "-", color=colour, label=name)
ax.set(xlabel="Cases", ylabel="Acceptance rate")
legend = ax.legend(frameon=False)

# %% [markdown]
# ## Where MomTrunc stops
#
# A case that the model finds very surprising puts its block in the tail of a normal distribution.
# Here a tight, wrong prior pushes cases there. The table has the worst error of a truncated mean
# in R, in SDs. "R is off" means that exact simulation was asked, and sided with Python.

# %%
rows = {}
for intercept in (0, 2, 4, 8, 16):
    prior = mnp.Prior(mean=intercept, scale=0.1)
    strained = mnp.MNProbit.from_formula("mode ~ 1", trips.head(20), prior=prior)
    checks = mnp.validate(strained, mnp.RBackend(sampler="gibbs"), seed=1).summary_frame()
    worst = checks[checks["check"] == "Truncated moments"].iloc[0]
    rows[intercept] = {"error": abs(worst["difference"]), "verdict": worst["verdict"]}
table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior intercept")
if table["error"].isna().all():
    print("Left out: MomTrunc is not installed.")
else:
    print(table.to_string(float_format="{:.1e}".format))
