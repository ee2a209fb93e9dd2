# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Your own model: natural mortality that rises as the stock falls
#
# Predators that eat about the same weight of fish each year take a larger share of a small stock.
# Natural mortality (M) then rises as biomass (B) falls:
#
#     M = M0 + (M1 - M0)(1 - min(B/B0, 1))
#
# We simulate such a stock, estimate M0 and M1 inside the state-space assessment, and see what a
# manager risks by ignoring the effect.

# %%
import os

import bayesfish as bf
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

quick = bool(os.environ.get("BAYESFISH_QUICK"))
M0, M1, B0 = 0.15, 0.45, 300_000

# %% [markdown]
# ## A stock with a known truth
#
# It is fished down and then allowed to recover. One survey counts the fish in absolute numbers, as
# an acoustic survey might. Without that, M is hard to tell from the size of the stock.

# %%
rng = np.random.default_rng(1)
years, ages = np.arange(1991, 2021), np.arange(1, 7)
weight, maturity = 0.15 * ages**1.3, np.array([0, 0.3, 0.8, 1, 1, 1])
f = np.outer(np.interp(years, [1991, 2005, 2020], [0.05, 0.5, 0.1]), [0.3, 0.7, 1, 1, 1, 1])
numbers, m = np.empty(f.shape), np.empty(f.shape)
alive = 45_000 * np.exp(-0.17 * (ages - 1)) * np.where(ages == 6, 6, 1)
for y in range(len(years)):
    numbers[y] = alive
    m[y] = M0 + (M1 - M0) * (1 - min(alive @ weight / B0, 1))
    left = alive * np.exp(-f[y] - m[y])
    alive = np.r_[45_000 * rng.lognormal(0, 0.3), left[:-2], left[-2:].sum()]


def table(values, sd=0.0):
    noisy = values * rng.lognormal(0, sd, f.shape)
    return xr.DataArray(noisy, {"year": years, "age": ages})


data = {
    "catch_numbers": table(numbers * f / (f + m) * (1 - np.exp(-f - m)), 0.1),
    "catch_weight": table(weight),
    "stock_weight": table(weight),
    "maturity": table(maturity),
    "natural_mortality": table(M0),  # what the working group believes
}
survey = bf.Index("acoustic", table(numbers, 0.15), timing=(0, 0), absolute=True)
stock = bf.Stock(xr.Dataset(data), [survey], name="A crowded stock", fbar=(3, 5))
stock

# %% [markdown]
# ## The extension
#
# The function returns M by year and age. It can use the graph's own biomass, because that is a
# state of the model.


# %%
def density_dependent(graph, stock):
    m0, m1 = pm.LogNormal("m0", np.log(0.2), 0.5), pm.LogNormal("m1", np.log(0.3), 0.7)
    depleted = 1 - pt.minimum(graph["biomass"] / B0, 1)
    return (m0 + (m1 - m0) * depleted)[:, None] * np.ones(len(stock.ages))


usual = bf.model("state-space")
extended = usual.extend(natural_mortality=density_dependent)
fit, plain = (
    m.optimize(stock, seed=1) if quick else m.sample(stock, seed=1) for m in (extended, usual)
)
fit

# %%
print(f"The truth is M0 = {M0} and M1 = {M1}.")
fit.posterior[["m0", "m1"]].quantile([0.05, 0.5, 0.95]).to_pandas().round(2)

# %%
bf.plot.series({"Density-dependent M": fit, "Constant M": plain})

# %% [markdown]
# ## Each draw's M0 and M1 in the operating model
#
# An operating model keeps your variables by iteration, so each iteration gets the pair that goes
# with its own history. Without the relation, M would stay at its recent mean. The second operating
# model is that of the assessment that ignores the effect.

# %%
settings = {"iterations": 50 if quick else 1000, "blim": 30_000, "seed": 1}
fitted = bf.condition(fit, **settings)
draws = fitted.history()
crowding = bf.DensityDependentM(m0=draws["m0"].values, m1=draws["m1"].values, b0=B0)
worlds = {
    "M responds": fitted.with_relations(crowding),
    "M is constant": bf.condition(plain, **settings),
}
crowding

# %% [markdown]
# ## What ignoring it costs
#
# We tune a constant F as if M were constant, so that SSB falls below Blim with a risk of at most 5%
# in each year of the second decade. Then we fish at that F in both worlds.

# %%
rule = bf.Procedure(estimator=bf.Shortcut(), rule=bf.ConstantF(f=0.3))
later = {"years": 20, "periods": {"later": (2031, 2040)}}
goal = {"parameter": "f", "between": (0.05, 1.5), "at_most": 0.05, "period": "later"}
tuning = bf.tune(worlds["M is constant"], rule, seed=1, **goal, **later)
tuning

# %%
result = bf.evaluate(worlds, {"Tuned F": tuning.procedure}, seed=2, **later)
performance = result.performance().query("statistic in ['risk3', 'catch'] and period == 'later'")
performance[["operating_model", "statistic", "value", "mc_se"]].round(3)

# %%
bf.plot.trajectories(result, operating_model="M is constant")

# %%
bf.plot.trajectories(result, operating_model="M responds")

# %% [markdown]
# The F that looks safe under a constant M is not safe where M responds. Fishing lowers the biomass,
# which raises M, which lowers the biomass again.

# %%
bf.report(fit, result).save("report.html")
