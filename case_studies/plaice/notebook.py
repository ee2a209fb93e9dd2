# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # North Sea plaice: from catch at age to a tested harvest rule
#
# Each year a working group assesses plaice with XSA, and sets the catch by a rule. Does that
# procedure keep the stock safe and the yield high, given that neither the state of the stock nor
# next year's recruits are known? FLR's tutorial on management strategy evaluation asks this with
# four R packages. Here are the same steps, with FLR's results beside ours.

# %%
import os

import bayesfish as bf
import pandas as pd

iterations = 50 if os.environ.get("BAYESFISH_QUICK") else 1000

stock = bf.datasets.load("plaice")
stock

# %%
bf.plot.catch(stock)

# %% [markdown]
# Much of the catch is discarded. The assessment counts all of it, while MSY counts landings only.
#
# ## The assessment
#
# The formulas are FLa4a's. Log F is a smooth surface over age and year, level from age 9, and log
# catchability is a smooth of age. Maximum likelihood comes first, to check against FLa4a.

# %%
model = bf.model("a4a", f="~ te(replace(age, age > 9, 9), year, k = c(6, 8))", q="~ s(age, k = 6)")
best = model.optimize(stock, seed=1)
last = best.estimates().set_index("quantity")["estimate"]
pd.DataFrame(
    {
        "bayesfish": [best.statistics["nll"], last["ssb"], last["fbar"]],
        "FLa4a 1.9.6": [-278.7987, 969_958, 0.17478],
    },
    index=["Negative log-likelihood", "SSB in 2017", "Fbar in 2017"],
).map("{:,.7g}".format)

# %% [markdown]
# The two agree. Now the posterior, whose draws will be the possible stocks of the simulation.

# %%
fit = model.sample(stock, seed=1)
fit

# %%
bf.plot.series(fit)

# %% [markdown]
# F peaked in the late 1990s and has since fallen to about a quarter of that, and SSB has grown
# fourfold. The recent SSB is the least certain, since its cohorts have been seen for the fewest
# years.

# %%
bf.plot.residual_bubbles(fit)

# %% [markdown]
# The catch residuals come in blocks of one colour: eight knots over 61 years make F smoother than
# the fishery was. So the bands above are narrower than they should be. We keep this model because
# it is the tutorial's. For advice, start from `bf.model("catch-at-age")`, as the cod study does.
#
# ## The operating model
#
# Each draw becomes one simulated stock, with its own history and its own Beverton-Holt curve. As
# in the tutorial, all share one sd of recruitment, and the reference points of the median stock.

# %%
operating_model = bf.condition(
    fit, iterations=iterations, seed=1, reference="median", recruitment_sd="pooled"
)
operating_model

# %%
bf.plot.stock_recruit(operating_model)

# %% [markdown]
# Recruitment shows little sign of depending on SSB, and SSBmsy lies above any SSB that has been
# seen. The target is thus an extrapolation, which assumes that growth and M stay as they are in a
# larger stock.
#
# ## The closed loop
#
# In each simulated year, `ices-xsa` runs XSA on a simulated survey and the catch, aims at Fmsy
# (less, below Bpa), and turns that into next year's TAC. It never sees the true stock. To learn
# what the assessment's errors cost, a second procedure has the same rule and perfect knowledge.

# %%
procedures = {
    "ices-xsa": bf.procedure("ices-xsa"),
    "perfect knowledge": bf.procedure("ices-xsa", estimator="perfect"),
}
result = bf.evaluate(operating_model, procedures, years=12, seed=1)
result

# %%
bf.plot.trajectories(result)

# %%
bf.plot.perceived(result)

# %% [markdown]
# Under either procedure the median stock reaches SSBmsy in five or six years, and none of the
# futures falls below Blim. XSA puts SSB a little too low and F a little too high, so it errs on the
# safe side. Its errors cost almost no catch, but make F and the catch vary more from year to year.
#
# ## Beside FLR
#
# FLR's figures are medians of 250 iterations, from FLa4a 1.9.6, FLXSA 2.6.6, FLBRP 2.5.9 and
# FLash 2.5.11.

# %%
points = result.reference_points().iloc[0]
paths = result.trajectories().query("procedure == 'ices-xsa'")
medians = paths.set_index(["quantity", "year"])["estimate"]
risks = result.performance().set_index(["procedure", "period", "statistic"])["value"]
rows = {
    "Fmsy": (points["fmsy"], 0.186),
    "MSY": (points["msy"], 107_200),
    "SSBmsy": (points["bmsy"], 1_336_000),
    "SSB/SSBmsy in 2018": (medians["b_bmsy", 2018], 0.80),
    "SSB/SSBmsy in 2023": (medians["b_bmsy", 2023], 1.01),
    "SSB/SSBmsy in 2029": (medians["b_bmsy", 2029], 1.11),
    "F/Fmsy in 2029": (medians["f_fmsy", 2029], 0.96),
    "Highest P(SSB < Blim)": (risks["ices-xsa", "all", "risk3"], 0),
}
pd.DataFrame(rows.values(), index=rows, columns=["bayesfish", "FLR"]).round(3)

# %% [markdown]
# The two agree within a few per cent. The procedure passes this test, but the test is a kind one:
# the stock starts large, the catch is reported exactly, and the survey's catchability never drifts.
# `bf.Observation` and `bf.Shift` make it harder.

# %%
bf.report(fit, operating_model, result, procedures).save("report.html")
