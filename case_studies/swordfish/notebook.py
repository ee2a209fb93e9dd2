# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # South Atlantic swordfish: what a prior on catchability does
#
# ICCAT assessed this stock with JABBA, from the catch since 1950 and several longline CPUE series.
# We repeat JABBA's example, change one prior that looks harmless, and see whether the advice moves.

# %%
import os

import bayesfish as bf
import pandas as pd

iterations = 100 if os.environ.get("BAYESFISH_QUICK") else 2000

stock = bf.datasets.load("swordfish", exclude=["BRA_LL1"], units={"catch": "t"})
bf.plot.catch(stock)

# %%
bf.plot.indices(stock)

# %% [markdown]
# The indices are short, and they disagree. Such data leave much to the priors.
#
# ## JABBA's assessment

# %%
priors = {
    "r": bf.Prior(dist="LogNormal", median=0.42, sigma=0.37),
    "K": bf.Prior(dist="LogNormal", median=200_000, sigma=0.83255),
}
jabba = bf.model("jabba", priors=priors).sample(stock, seed=1)
jabba

# %%
bf.plot.fitted(jabba)

# %% [markdown]
# ## The prior on q
#
# JABBA gives each index's catchability q a flat prior. The data fix the product q K, so halving K
# doubles every q, and a flat prior has twice the room there. With seven indices that favours the
# smaller stock by 2^7 = 128, before any data are seen. A prior that is flat in log q has no such
# pull. Everything else stays as it was.

# %%
neutral = bf.model("jabba", priors={**priors, "q": {"dist": "LogFlat"}}).sample(stock, seed=1)
fits = {"q flat, as in JABBA": jabba, "log q flat": neutral}
medians = {name: fit.estimates().set_index("quantity")["estimate"] for name, fit in fits.items()}
medians["JABBA 2.3.5 itself"] = pd.Series(
    {"r": 0.521, "K": 111_200, "msy": 14_500, "b_bmsy": 0.716, "f_fmsy": 0.991}
)
pd.DataFrame(medians).dropna().round(3)

# %%
bf.plot.uncertainty(fits, ["r", "K", "msy", "fmsy", "b_bmsy", "f_fmsy"])

# %% [markdown]
# The first column is within a few per cent of JABBA's own result. The second has the same data and
# the same priors on r and K, yet the stock is half as large again, and r is a third lower. MSY and
# today's status move far less, because the catch history holds them. So the change is easy to miss
# in a Kobe plot. But r sets how fast the stock can rebuild.

# %%
bf.plot.kobe(neutral)

# %% [markdown]
# ## The Kobe II matrix
#
# For each constant catch from 2016 on, what is the chance that the stock is above Bmsy and F is
# below Fmsy?

# %%
catches = list(range(10_000, 16_001, 1000))
matrices = {
    name: bf.kobe_matrix(
        bf.condition(fit, iterations=iterations, seed=1), catches=catches, years=10, seed=1
    )
    for name, fit in fits.items()
}
bf.plot.kobe_matrix(matrices["q flat, as in JABBA"], stock=stock)

# %%
green = {name: table.set_index(["year", "catch"])["p_green"] for name, table in matrices.items()}
pd.DataFrame(green).loc[[2020, 2025]].round(2)

# %% [markdown]
# Suppose that managers want a 60% chance of the green quadrant by 2025. JABBA's prior allows 12,000
# t a year, and the neutral one only about 11,000 t. Nobody chose the prior on q for that effect,
# and it grows with each index that is added. For that reason only the `jabba` model has it here,
# and the default model, `production`, does not.
#
# Both fits leave out the index BRA_LL1 and take JABBA's firm prior on r. Those choices matter too:
# try `bf.model("production")` on all eight indices, and see how little the data alone can say.

# %%
bf.report(jabba, {"log q flat": neutral}, matrices["q flat, as in JABBA"]).save("report.html")
