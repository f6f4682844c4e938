# %% [markdown]
# # Getting started
#
# Who calls themselves a Democrat, an Independent or a Republican? statsmodels ships an extract of
# the 1996 American National Election Study. The response can stay as text.

# %%
import pandas as pd
import statsmodels.api as sm

import mnpbridge as mnp

voters = sm.datasets.anes96.load_pandas().data
names = ["Democrat", "Independent", "Republican"]
voters["party"] = pd.cut(voters["PID"], [-1, 1, 4, 6], labels=names)
voters["college"] = voters["educ"] >= 6
print(voters[["party", "selfLR", "age", "college"]].head())

# %% [markdown]
# ## Fit
#
# `selfLR` runs from 1 (very liberal) to 7 (very conservative). Each term gets a coefficient for
# every class but the base. `fit()` picks an accurate method, and the summary says which.

# %%
formula = "party ~ selfLR + age + I(age**2) + college"
model = mnp.MNProbit.from_formula(formula, voters, base="Independent")
results = model.fit(seed=1)
print(results.summary())

# %% [markdown]
# `mean` and `sd` describe the posterior, and the last two columns are a 95% credible interval.
# A positive coefficient raises that class's utility against the base.

# %%
figure = results.plot_coefficients(["selfLR", "college"])

# %% [markdown]
# ## Predict
#
# The probabilities average over the posterior. `get_prediction` adds their intervals.

# %%
people = pd.DataFrame(
    {"selfLR": [2, 4, 6], "age": 45, "college": True}, ["liberal", "moderate", "conservative"]
)
print(results.predict(people).round(2), end="\n\n")
print(results.get_prediction(people).summary_frame()[["lower", "upper"]].round(2).to_string())

# %%
print(results.pred_table())

# %% [markdown]
# ## Effects
#
# Effects are easier to read than coefficients. They belong to the variables of the table, so
# `age` has one effect although it enters through two terms.

# %%
print(results.get_margeff().summary())

# %%
figure = results.plot_effect("selfLR")

# %% [markdown]
# ## Compare models
#
# The evidence says which model the data support, and `elpd` which predicts a left-out voter best.

# %%
small = mnp.MNProbit.from_formula("party ~ selfLR", voters).fit(seed=1)
table = mnp.compare({"selfLR alone": small, "with age and college": results})
print(table[["log_bayes_factor", "elpd", "elpd_diff", "se_diff"]].round(1))
