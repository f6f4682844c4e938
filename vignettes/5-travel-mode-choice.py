# %% [markdown]
# # Travel mode choice
#
# Greene and Hensher's travellers between Sydney and Melbourne chose among air, train, bus and
# car. The data are long: one row for each traveller and mode, with its generalised cost `gc` (the
# fare `invc` plus the worth of the time on board, in dollars) and its wait at the terminal `ttme`
# (minutes).

# %%
import pandas as pd
import statsmodels.api as sm
from statsmodels.discrete.conditional_models import ConditionalLogit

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
# `wtp` gives the rise in cost that offsets one more minute of waiting. With the sign turned, that
# is what a traveller would pay to save it; here in dollars an hour.

# %%
per_minute = results.wtp("gc").summary_frame().loc["(all)"]
per_hour = (-60 * per_minute).rename(columns={"lower": "upper", "upper": "lower"})
print(per_hour[["median", "lower", "upper"]].round(0))

# %% [markdown]
# The interval is skewed, as that of a ratio is: a small coefficient of cost means a high value.
#
# ## A change of price

# %%
figure = results.plot_effect("gc", alternative="train")

# %% [markdown]
# Suppose that train fares double. Where do its passengers go? Compare a conditional logit.

# %%
dearer = trips.assign(gc=trips["gc"] + trips["invc"] * (trips["mode"] == "train"))


def logit_terms(data):
    modes = pd.get_dummies(data["mode"], drop_first=True, dtype=float)
    by_income = modes.mul(data["hinc"], axis=0).add_suffix(":hinc")
    return pd.concat([data[["gc", "ttme"]], modes, by_income], axis=1)


logit = ConditionalLogit(trips["choice"], logit_terms(trips), groups=trips["individual"])
coefficients = logit.fit(method="newton", disp=0).params


def logit_predict(data):
    odds = (logit_terms(data) @ coefficients).transform("exp")
    odds = odds.set_axis(pd.MultiIndex.from_frame(data[["individual", "mode"]])).unstack()
    return odds.div(odds.sum(axis=1), axis=0)


predictors = {"probit": results.predict, "logit": logit_predict}
changes = pd.DataFrame({name: (f(dearer) - f(trips)).mean() for name, f in predictors.items()})
print("Change of share, in percentage points\n" + (100 * changes).round(1).to_string())
diverted = changes.drop("train") / -changes.loc["train"]
print("\nWhere the train's losses go\n" + diverted.round(2).to_string())

# %% [markdown]
# The difference is plainest for one traveller. In a logit, the other modes all grow by the same
# factor, which is the independence of irrelevant alternatives. In the probit, bus and car gain
# more than air, since their errors are like the train's.

# %%
growth = pd.DataFrame({name: (f(dearer) / f(trips)).iloc[0] for name, f in predictors.items()})
print(growth.drop("train").round(3))
