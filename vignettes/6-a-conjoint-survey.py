# %% [markdown]
# # A conjoint survey: from tastes to willingness to pay
#
# In this simulated survey, 300 persons each see ten sets of three broadband plans, and pick one.
# A plan has a monthly price in dollars, a speed, and perhaps a two-year contract. Everyone minds
# the price alike. They differ in what speed is worth and how much they dislike a contract, and
# those who want speed mind a contract less.

# %%
import numpy as np
import pandas as pd

import mnpbridge as mnp

rng = np.random.default_rng(6)
persons, tasks, plans = 300, 10, 3
rows = np.arange(persons * tasks * plans)
survey = pd.DataFrame(
    {
        "person": rows // (tasks * plans),
        "task": rows // plans,
        "plan": rows % plans + 1,
        "price": rng.choice([30, 40, 50, 60], len(rows)),
        "speed": rng.choice([1, 3, 5], len(rows)),  # in hundreds of Mbit/s
        "contract": rng.integers(2, size=len(rows)),
    }
)
sd = np.array([0.3, 1.0])
tastes = rng.multivariate_normal([0.4, -0.8], [[1, 0.5], [0.5, 1]] * np.outer(sd, sd), persons)
utility = (survey[["speed", "contract"]] * tastes[survey["person"]]).sum(axis=1)
utility += -0.08 * survey["price"] + rng.normal(size=len(rows))
survey["chosen"] = utility == utility.groupby(survey["task"]).transform("max")
print(survey.head(6))

# %% [markdown]
# ## The fit
#
# The plans have no names, so `| 0` leaves the constants out.


# %%
def fit(**options):
    formula = "chosen ~ price + speed + contract | 0"
    return mnp.MNProbit.from_long(formula, survey, "task", "plan", **options).fit(seed=0)


results = fit(panel="person", random=["speed", "contract"], random_cov="full")
print(results.summary())

# %% [markdown]
# The truth is −0.08, 0.4 and −0.8 for the means, 0.3 and 1 for the SDs, and 0.5 for the
# correlation.
#
# ## Do tastes differ?
#
# `elpd` scores how well each model predicts all ten choices of a person whom it has not seen.

# %%
fits = {
    "correlated": results,
    "independent": fit(panel="person", random=["speed", "contract"]),
    "alike": fit(),
}
print(mnp.compare(fits)[["log_bayes_factor", "elpd_diff", "se_diff"]].round(1))

# %% [markdown]
# ## Who wants what

# %%
figure = results.plot_tastes()

# %% [markdown]
# Ten choices say only so much about a person, so each one's mean is drawn towards the population's,
# and the bars are narrower than the curves. They still track the true tastes.

# %%
own = results.individual_params["(all)"]
print(own.head(3).round(2))
print(own.corrwith(pd.DataFrame(tastes, columns=own.columns)).round(2))

# %% [markdown]
# ## Willingness to pay
#
# In dollars a month, for 100 Mbit/s more and for a contract. The true means are 5 and −10, and the
# true SDs across persons 3.75 and 12.5.

# %%
worth = results.wtp("price")
print(worth.summary_frame().round(1))
print(worth.across_persons().round(2))

# %% [markdown]
# The average person wants a discount to sign a contract, but about a fifth would pay for one.
#
# ## A new offer
#
# How likely is each of three new plans, for a stranger and for the first two persons?

# %%
offer = pd.DataFrame(
    {"plan": [1, 2, 3], "price": [35, 55, 45], "speed": [1, 5, 5], "contract": [0, 0, 1]}
)
asked = pd.concat([offer.assign(person=who, task=who) for who in (-1, 0, 1)])
print(results.predict(asked, individual=True).rename({-1: "stranger"}).round(2))
