# %% [markdown]
# # Preferences that move: two years of weekly sales
#
# In these simulated data, 80 shoppers a week pick one of three coffees. The newcomer catches on,
# and shoppers come to mind the price more. The shop was closed for five weeks.

# %%
import numpy as np
import pandas as pd

import mnpbridge as mnp

rng = np.random.default_rng(7)
brands = ["house", "classic", "newcomer"]
weeks = pd.date_range("2023-01-02", periods=104, freq="7D").delete(range(60, 65))
age = (weeks - weeks[0]).days.to_numpy() / 728
appeal = np.column_stack([0 * age, 0.4 + 0 * age, -1 + 1.6 / (1 + np.exp(5 - 12 * age))])
price = rng.uniform(-1, 1, appeal.shape)  # in dollars above the usual one
utility = appeal - (0.6 + 0.8 * age[:, None]) * price + rng.normal(size=(80, *appeal.shape))
sales = pd.DataFrame(
    {
        "week": weeks.repeat(3),
        "brand": np.tile(brands, len(weeks)),
        "price": price.ravel(),
        "sold": (utility == utility.max(axis=2, keepdims=True)).sum(axis=0).ravel(),
    }
)
print(sales.head(6))

# %% [markdown]
# ## The fit
#
# `dynamic` names the terms that follow a random walk over `time`. Their drift is estimated.


# %%
def fit(**options):
    return mnp.MNProbit.from_long(
        "sold ~ price", sales, "week", "brand", response="count", base="house", **options
    ).fit(seed=0)


results = fit(time="week", dynamic=["Intercept", "price"])
print(results.summary())

# %% [markdown]
# The coefficients are those of the last week, when the truth is 0.4, 0.6 and −1.4. The smoothed
# path uses all the data for every week.

# %%
figure = results.plot_path()

# %% [markdown]
# The filtered path is what the shop could have known at the time. It is rougher, and it lags.

# %%
figure = results.plot_path(filtered=True)

# %% [markdown]
# ## What moves?

# %%
fits = {"both": results, "appeal": fit(time="week", dynamic="Intercept"), "nothing": fit()}
print(mnp.compare(fits)[["log_bayes_factor", "elpd_diff", "se_diff"]].round(1))

# %% [markdown]
# ## Ahead
#
# The newcomer's share at the usual prices. A random walk has no trend, so the forecast stays about
# where it is, and its interval widens.

# %%
shelf = pd.DataFrame({"brand": brands, "price": 0.0})
ahead = {
    count: results.shares(shelf.assign(week=weeks[-1] + pd.Timedelta(weeks=count)))
    for count in (0, 4, 26)
}
table = pd.DataFrame({count: x.summary_frame().loc["newcomer"] for count, x in ahead.items()})
print(table.T.rename_axis("weeks ahead").round(2))
