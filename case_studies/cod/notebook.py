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
# READ
#
# ## The fit
#
# The default model has no knots to choose. It estimates how smooth F is, and fits a stock-recruit
# curve with the rest.

# %%
fit = bf.model("catch-at-age").sample(stock, seed=1)
fit

# %%
bf.plot.series(fit)

# %%
bf.plot.selectivity(fit)

# %% [markdown]
# READ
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
    else bf.diagnose.examine(fit, replicates=2, peels=5)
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
# ## Reference points

# %%
operating_model = bf.condition(fit, iterations=100 if quick else 2000, seed=1)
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

# %%
bf.report(fit, examination, operating_model, options).save("report.html")
