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
# Status and MSY are close to the truth. The size of the stock is less sure: r is a fifth too high
# and K a sixth too low, though both true values are inside their intervals. A smaller, more
# productive stock gives nearly the same CPUE.
#
# ## Residuals

# %%
bf.plot.residuals(fit)

# %%
bf.plot.residual_checks(fit)

# %% [markdown]
# The residuals show no trend, no runs and no heavy tails, and their spread is near the 0.2 that we
# put in. This is what a right model looks like.
#
# ## Profiles
#
# A profile holds a parameter at each of many values and estimates the rest again.

# %%
profile = bf.diagnose.profile(fit, "r")
bf.plot.profile(profile)

# %%
surface = bf.diagnose.profile(fit, ("r", "msy"), points=7 if quick else 41)
bf.plot.profile(surface)

# %% [markdown]
# The data allow r from about 0.47 to 0.83. Together with MSY it lies on a thin, curved ridge. Below
# the ridge the stock could not have given its catch, so the searches there find no maximum.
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
# The four methods that rest on the likelihood agree. NUTS puts r lower, since its prior doubts high
# rates. The jackknife shows where the information is: in the years of the recovery. A stock that
# has only declined tells little about r.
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
# Each form rebuilds the stock. The bounds put off the cut in catch that it needs, so the stock
# falls further first, and recovers later.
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
# Only the plain yearly rule keeps risk 3 under 5%. Deciding every three years, or bounding the TAC,
# halves the variation in catch at about four times the risk. Bounding F is the worst, as it cannot
# correct an estimate that was too hopeful. A few per cent of the refits find no maximum, and the
# manager then keeps the last TAC.

# %%
bf.report(fit, others, jackknife, profile, surface, truth=simulation).save("report.html")
