# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A simulated stock: what can catch and one CPUE series tell?
#
# With a real stock nobody knows the right answer. Here we do: the stock is biodyn's simulated one,
# with r = 0.5 and K = 1000, fished ever harder for 30 years and then allowed to recover. We see its
# catch, and a mid-year CPUE with an error of 20%. How close does the assessment come, how sure
# may we be, and which form of a harvest rule should then be used?

# %%
import os

import bayesfish as bf

quick = bool(os.environ.get("BAYESFISH_QUICK"))
replicates, iterations = (40, 20) if quick else (1000, 500)

simulation = bf.simulate_production(seed=1)
stock = simulation.stock
bf.plot.indices(stock)

# %% [markdown]
# ## The fit and the truth
#
# `biodyn` is the Schaefer model with no process error, which is just how these data were made.

# %%
model = bf.model("biodyn")
fit = model.optimize(stock, seed=1)
fit

# %%
bf.plot.series(fit, truth=simulation)

# %%
bf.plot.production_curve(fit, truth=simulation)

# %% [markdown]
# READ
#
# ## Residuals

# %%
bf.plot.residuals(fit)

# %%
bf.plot.residual_checks(fit)

# %% [markdown]
# READ
#
# ## Profiles
#
# A profile holds a parameter at each of many values and estimates the rest again.

# %%
profile = bf.diagnose.profile(fit, "r")
bf.plot.profile(profile)

# %%
surface = bf.diagnose.profile(fit, ("r", "K"), points=7 if quick else 41)
bf.plot.profile(surface)

# %% [markdown]
# READ
#
# ## Five kinds of uncertainty

# %%
jackknife = bf.diagnose.jackknife(fit)
others = {
    "NUTS": model.sample(stock, seed=1),
    "Residual bootstrap": bf.diagnose.bootstrap(fit, replicates=replicates, seed=1),
    "Parametric bootstrap": bf.diagnose.bootstrap(
        fit, kind="parametric", replicates=replicates, seed=1
    ),
}
fits = {"Covariance matrix": fit, **others, "Jackknife": jackknife.fit}
bf.plot.uncertainty(fits, ["r", "K", "msy", "b_bmsy"], truth=simulation)

# %%
bf.plot.influence(jackknife)

# %% [markdown]
# READ
#
# ## Status and the rule
#
# The hockey stick fishes at 0.7 Fmsy while biomass is above 0.8 Bmsy, and all but stops at 0.4.

# %%
bf.plot.kobe(fit, rule={"Hockey stick": bf.HockeyStick()}, truth=simulation)

# %% [markdown]
# ## Four forms of the rule
#
# Managers seldom apply a rule as it stands. They decide every few years, or limit each year's
# change in F or in the TAC. To tell these apart we need a stock in trouble, so go back to year 30,
# when F was 1.5 Fmsy. First with perfect knowledge and no process error, to see the rules alone.

# %%
then = model.sample(stock.until(30), seed=1)
forms = {
    "yearly": {"every": 1},
    "every three years": {"every": 3},
    "F within 10%": {"every": 1, "f_change": (0.9, 1.1)},
    "TAC within 10%": {"every": 1, "tac_change": (0.9, 1.1)},
}
calm = bf.condition(then, iterations=iterations, seed=1)
known = {name: bf.procedure("biodyn", estimator="perfect", **form) for name, form in forms.items()}
bf.plot.trajectories(bf.evaluate(calm, known, years=20, seed=1), single=0)

# %% [markdown]
# READ
#
# ## The management strategy evaluation
#
# Now the manager knows only a noisy CPUE, and refits the model at each decision. The true stock
# has a process error of 10% a year, which that model leaves out.

# %%
operating_model = bf.condition(then, iterations=iterations, seed=1, process_sd=0.1)
procedures = {name: bf.procedure("biodyn", **form) for name, form in forms.items()}
result = bf.evaluate(operating_model, procedures, years=20, seed=1)
result

# %%
bf.plot.trade_offs(result)

# %%
result.counts()

# %% [markdown]
# READ

# %%
bf.report(fit, others, jackknife, profile, surface, truth=simulation).save("report.html")
