# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # North Sea cod: from SAM's folder to advice, and an MSE with SAM in the loop
#
# SAM gives one best fit. Here we get that fit back, then its whole posterior, and then use the
# posterior for reference points, an advice sheet and a closed-loop test of ICES's advice rule.

# %%
import os

import bayesfish as bf

quick = bool(os.environ.get("BAYESFISH_QUICK"))

# For your own stock: bf.read_stock("the/folder/of/its/files"). Its model.cfg is then used.
stock = bf.datasets.load("cod", units={"catch": "t", "stock_weight": "kg"})
stock

# %% [markdown]
# ## SAM's fit
#
# These files come with no `model.cfg`, so the model takes SAM's default configuration.

# %%
model = bf.model("sam")
best = model.optimize(stock, seed=1)
best

# %% [markdown]
# ## The posterior
#
# SAM's intervals rest on a normal approximation. NUTS samples the states and the parameters
# together, so it needs none. The plot sets the two side by side.

# %%
fit = best if quick else model.sample(stock, seed=1)
fit

# %%
bf.plot.series({"Maximum likelihood": best, "Posterior": fit})

# %% [markdown]
# In a model with states, look at the one-step-ahead residuals. Where the model is right, their
# signs fall at random. A column of one colour is a year in which a survey was off at all ages.

# %%
bf.plot.residual_bubbles(fit)

# %% [markdown]
# ## Reference points
#
# `eqsim` follows ICES's procedure, with each iteration on one draw's own history. We fit the curve
# to the recruits since 1988, so as not to count on the large year classes of the 1970s. That is a
# choice for this example, and the Blim that follows is only a proposal.

# %%
points = bf.eqsim(fit, recruitment_years=(1988, 2014), iterations=100 if quick else 1000, seed=1)
points

# %%
bf.plot.eqsim(points)

# %% [markdown]
# ## The advice sheet

# %%
sheet = bf.advise(fit, points, iterations=100 if quick else 2000, seed=1)
sheet.save("results")
print(sheet)

# %% [markdown]
# ## SAM in the loop
#
# Each simulated year brings a new catch and new surveys, with the errors that the fit found. SAM is
# refitted to them, and its estimate goes into the advice rule. Perfect knowledge of the stock shows
# how much of the risk comes from the assessment.

# %%
operating_model = bf.condition(fit, points, iterations=4 if quick else 60, seed=1)
procedures = {
    "SAM": bf.Procedure(estimator=model, rule=points.rule()),
    "Perfect knowledge": bf.Procedure(estimator="perfect", rule=points.rule()),
}
result = bf.evaluate(operating_model, procedures, years=4 if quick else 10, seed=1)
result

# %%
bf.plot.trajectories(result)

# %% [markdown]
# Sixty iterations show the pattern, but cannot pin down a risk of 5%. Use 1,000 for that.

# %%
bf.report(fit, points, sheet, operating_model, result).save("report.html")
