# %% [markdown]
# # Quick start
#
# Two complete analyses in a few lines each. The other vignettes explain the steps.

# %%
import jcltmle

# %% [markdown]
# ## Real data: the wage premium of staying in a union

# %%
past = "lag(union) + lag(lwage) + lag(hours) + lag(married) + educ + black"
wages = jcltmle.ltmle(
    "lwage ~ C(year) + union",
    jcltmle.datasets.load_wagepan(),
    id="nr",
    time="year",
    baseline=1981,
    treatment=f"union ~ {past}",
    outcome=f"lwage ~ union + {past}",
).fit()
print(wages.summary())
print(wages.effects().round(3))

# %% [markdown]
# ## Synthetic data with drop-out: sustained HIV treatment, by baseline CD4 stratum

# %%
hiv = jcltmle.ltmle(
    "cd4 ~ C(G) + C(G):cum_trt",
    jcltmle.datasets.load_hiv(),
    id="id",
    time="visit",
    baseline=8,
    treatment="haart ~ lag(haart) + sqrt(lag(cd4)) + lag(viral) + site",
    censoring="dropout ~ sqrt(cd4) + viral + site",
    outcome="cd4 ~ haart + lag(haart) + sqrt(lag(cd4)) + lag(viral) + site + C(G)",
).fit()
print(hiv.summary())
print(hiv.effects(by="G").round(1))
