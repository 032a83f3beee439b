# %% [markdown]
# # A first analysis: unions and wages
#
# What would young men have earned had they been in a union every year from 1981, and had they never been? Men join
# and leave in response to their wages, which membership has itself changed, so no single regression can adjust for it.
#
# The data are real: 545 men of the US National Longitudinal Survey of Youth, 1980 to 1987, as prepared by Vella and
# Verbeek (1998).

# %%
import matplotlib.pyplot as plt

import jcltmle

data = jcltmle.datasets.load_wagepan()
print(data.head())

# %% [markdown]
# ## Describe the trial
#
# The trial starts in 1981, so 1980 is history for `lag()` to read. This year's hours and marriage may respond to this
# year's membership, so they enter only lagged. The first formula is the marginal structural model (MSM): one mean for
# each year, plus one premium for sustained membership.

# %%
past = "lag(union) + lag(lwage) + lag(hours) + lag(married) + educ + black"
trial = {
    "id": "nr",
    "time": "year",
    "baseline": 1981,
    "treatment": f"union ~ {past}",
    "outcome": f"lwage ~ union + {past}",
}
model = jcltmle.ltmle("lwage ~ C(year) + union", data, **trial)
print(model)

# %% [markdown]
# Members differ from the others before the trial starts:

# %%
print(model.baseline_table().round(2))

# %% [markdown]
# ## Fit, and check the balance

# %%
results = model.fit()
print(results)

# %% [markdown]
# `union` is the premium in log wages. The weights make each year's followers resemble those who could have followed.
# Calibration makes that exact for every term of the treatment formula, at the price of more variable weights.

# %%
results.plot_balance()
results.plot_weights()
plt.show()

# %% [markdown]
# Terms that were not calibrated can be checked too. These are the furthest from balance:

# %%
others = results.balance_table("~ south + hisp + I(lag(lwage)^2)")
print(others.sort_values("smd_calibrated", key=abs, ascending=False).head().round(2))

# %% [markdown]
# ## Compare estimators

# %%
fits = [results, model.fit(calibrate=False), model.fit(method="ipw")]
print(
    jcltmle.summary_col(fits, model_names=["Calibrated", "Uncalibrated", "Calibrated IPW"], regressor_order=["union"])
)

# %% [markdown]
# ## Let the premium vary by year
#
# Few men stay in a union throughout, and the summary's notes point to the bootstrap. The plot's band covers all
# years at once.

# %%
by_year = jcltmle.ltmle("lwage ~ C(year) * union", data, **trial).fit().bootstrap(500, seed=1)
print(by_year.effects().round(3))
by_year.plot_effects(simultaneous=True)
plt.show()
