# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # North Sea cod: from Lowestoft files to catch options
#
# This is a working group's week in one notebook: look at the data, fit, try to break the fit, and
# only then give advice. Copy it for your own stock, and change the first cell. The text after each
# step says what to look for, and then what cod shows.

# %%
import os

import bayesfish as bf

quick = bool(os.environ.get("BAYESFISH_QUICK"))

# For your own stock, give its folder in the place of these files.
files = bf.datasets.files("cod")
stock = bf.read_stock(
    files,
    name="North Sea cod",
    fbar=(2, 4),
    plus_group=True,
    units={"catch": "t", "catch_numbers": "thousands", "stock_weight": "kg"},
)
stock

# %%
stock.notes

# %% [markdown]
# ## The data
#
# Read the notes above: they say what was assumed. Then look for strong cohorts that run up the
# diagonals of both the catch and the surveys.

# %%
bf.plot.at_age(stock)

# %%
bf.plot.consistency(stock)

# %% [markdown]
# A survey that follows cohorts has a high correlation from one age to the next. Cod's first-quarter
# survey does, at 0.7 or more.
#
# ## The fit
#
# This model has no knots to choose. It estimates how smooth F is, and fits a stock-recruit
# curve with the rest.

# %%
fit = bf.model("catch-at-age").sample(stock, seed=1)
fit

# %%
bf.plot.series(fit)

# %%
bf.plot.selectivity(fit)

# %% [markdown]
# Check first that the fit converged. Cod's F rose to above 1 around 2000 and has fallen since. SSB
# was lowest in about 2006, and has more than doubled, though recruitment has been poor since 1998.
#
# ## Trying to break it
#
# The examination refits the model many times, and takes some minutes.

# %%
examination = (
    bf.diagnose.examine(
        fit,
        peels=1,
        checks=["convergence", "residuals", "priors", "retrospective", "hindcast", "leave_out"],
    )
    if quick
    else bf.diagnose.examine(fit, peels=5)
)
examination

# %%
examination.scorecard.query("verdict in ['warn', 'fail']")[["name", "advice"]].values.tolist()

# %%
bf.plot.residuals(fit)

# %%
bf.plot.residual_bubbles(fit)

# %%
bf.plot.retrospective(examination.tables["retrospective"], stock=stock)

# %%
bf.plot.hindcast(examination.tables["hindcast"])

# %%
bf.plot.leave_out_indices(examination.tables["leave_out_indices"], stock=stock)

# %%
bf.plot.prior_sensitivity(examination.tables["prior_sensitivity"])

# %% [markdown]
# A line that fails needs a change to the model, and one that warns needs a sentence in the report.
# For cod, Mohn's rho is inside its limits but near them: SSB has been revised down, and F up, as
# years were added. The hindcasts beat last year's value, and the last SSB leans on the first-
# quarter survey. So the advice below is more likely too bold than too cautious.
#
# ## Reference points
#
# Look at the curve before you trust what follows from it.

# %%
bf.plot.stock_recruit(bf.condition(fit, recruitment="beverton-holt", seed=1))

# %% [markdown]
# Recruits rise almost in proportion to SSB over all that has been seen, so this curve puts SSBmsy
# far above any past SSB, and bayesfish warns of it. We take instead a segmented curve through the
# recruits since 1988, which does not count on the large year classes of the 1970s. Blim is a round
# 100,000 t, near that curve's break. These are choices for this example, and a working group must
# make its own.

# %%
operating_model = bf.condition(
    fit,
    recruitment="segmented",
    recruitment_years=(1988, 2014),
    blim=100_000,
    iterations=100 if quick else 2000,
    seed=1,
)
operating_model.reference_points()

# %%
bf.plot.stock_recruit(operating_model)

# %% [markdown]
# ## Catch options

# %%
options = bf.catch_options(operating_model, seed=1)
print(options.attrs["assumptions"])
options.round(2)

# %%
bf.plot.catch_options(options, stock=stock)

# %% [markdown]
# Fishing at Fmsy in 2016 gives about the catch of 2014, and lets SSB grow by a third. The status
# quo F gives half as much catch again, and half the growth. Neither is likely to take SSB below
# Blim by 2017.

# %%
bf.report(fit, examination, operating_model, options).save("report.html")
