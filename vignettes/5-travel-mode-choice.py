# %% [markdown]
# # Travel mode choice
#
# Greene and Hensher's travellers between Sydney and Melbourne chose among air, train, bus and
# car. The data are long: one row for each traveller and mode, with its generalised cost `gc` (the
# fare `invc` plus the worth of the time on board, in dollars) and its wait at the terminal `ttme`
# (minutes).

# %%
import textwrap
import warnings

import statsmodels.api as sm

import mnpbridge as mnp

trips = sm.datasets.modechoice.load_pandas().data
trips["mode"] = trips["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"})
print(trips.head(4))

# %% [markdown]
# ## A fit with correlated errors
#
# Attributes of the modes stand before the bar, and the traveller's income after it.

# %%
model = mnp.MNProbit.from_long(
    "choice ~ gc + ttme | hinc", trips, case="individual", alt="mode", error_cov="full"
)
results = model.fit(seed=1)
print(results.summary())

# %% [markdown]
# With independent errors, all correlations of the differences from air would be 0.5. They are
# higher: whatever the model leaves out sets air apart from the three ways over land.

# %%
figure = results.plot_trace()

# %% [markdown]
# ## The value of time
#
# `derive` gives any function of the coefficients. A minute of waiting over a dollar of cost, times
# 60, is what a traveller would pay to save an hour.

# %%
with warnings.catch_warnings(record=True) as caught:
    value = results.derive(lambda b: {"$ an hour": 60 * b["(all)", "ttme"] / b["(all)", "gc"]})
print(value[["lower", "upper"]].round(0))
for warning in caught:
    print(textwrap.fill(str(warning.message)))

# %% [markdown]
# The interval reaches far up, since a small coefficient of cost means a high value. For the same
# reason the ratio has no mean. `results.wtp("gc")` gives the median.
#
# ## A change of price

# %%
figure = results.plot_effect("gc", alternative="train")

# %% [markdown]
# Suppose that train fares double. Where do its passengers go? The sample holds more train and bus
# travellers than the corridor does, so these are the shares of the sample.

# %%
dearer = trips.assign(gc=trips["gc"] + trips["invc"] * (trips["mode"] == "train"))
change = results.shares(dearer, baseline=trips)
print(change.summary())

# %%
figure = change.plot()

# %% [markdown]
# Elasticities say the same for small changes. A column says whose cost rises by 1%, and a row whose
# share answers. A dearer train helps bus and car more than air, since their errors are like the
# train's.

# %%
print(results.elasticities("gc").matrix.round(2))

# %% [markdown]
# ## Are the correlations worth having?
#
# Set the fit beside one with independent errors. `as_latex()` gives the same table for a paper.

# %%
independent = mnp.MNProbit.from_long("choice ~ gc + ttme | hinc", trips, "individual", "mode")
fits = {"independent": independent.fit(seed=1), "correlated": results}
print(mnp.summary_col(fits))

# %% [markdown]
# The constants are hundreds of times the size of the slopes, so the figure gives each its own axis.

# %%
figure = results.plot_coefficients()
