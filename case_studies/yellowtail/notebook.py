# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Yellowtail flounder: a bad retrospective pattern
#
# A stock has a *retrospective pattern* when each new year of data revises the recent estimates the
# same way. Advice from such an assessment is wrong in the same direction year after year. Southern
# New England yellowtail flounder is a well-known case.
#
# We use maximum likelihood here, since the many refits then take seconds. Change `optimize` to
# `sample` for the posterior.

# %%
import os
import warnings

import bayesfish as bf

warnings.formatwarning = lambda message, *_: f"Warning: {message}\n"  # without the line of code
quick = bool(os.environ.get("BAYESFISH_QUICK"))
peels = 2 if quick else 7

stock = bf.datasets.load("yellowtail")
stock

# %% [markdown]
# ## The diagnosis
#
# We start with a model in which cohorts follow their equations exactly. Each line of the plot is a
# refit with one more year taken off. Mohn's rho is the mean revision of a peel's last year, and
# should lie between -0.15 and 0.20.

# %%
exact = bf.model("catch-at-age", recruitment="mean").optimize(stock, seed=1)
retrospective = bf.diagnose.retrospective(exact, peels)
bf.diagnose.mohns_rho(retrospective)[["quantity", "rho", "held"]].round(2)

# %%
bf.plot.retrospective(retrospective, stock=stock)

# %%
bf.plot.residual_bubbles(exact)

# %% [markdown]
# The peels put SSB too high, and the surveys' residuals come in blocks of one sign. Fish are going
# missing faster than the reported catch and the assumed M explain. The cause could be a higher M,
# unreported catch or a falling catchability, and these data cannot say which.
#
# ## Alternatives
#
# Each gives the missing fish somewhere to go. We rank them by how well they predict the last three
# years of surveys when those are hidden. A lower interval score is better, and `held` is the share
# of peels whose interval holds the later estimate.

# %%
models = {
    "SAM": bf.model("sam"),
    "Survival varies": bf.model("state-space"),
    "Survival and q vary": bf.model("state-space", q_drift=True),
}
fits = {"Exact cohorts": exact} | {name: m.optimize(stock, seed=1) for name, m in models.items()}
ranking = bf.diagnose.compare(fits, by="holdout", peels=peels)
ranking.round(2)

# %%
bf.plot.series(fits)

# %% [markdown]
# ## Stacking
#
# We need not pick one. Stacking finds the mixture of models that predicts the hidden surveys best,
# and the ensemble pools their draws by those weights. It is a fit like any other. With so few
# hidden values the weights are rough, so a working group may prefer to set its own.

# %%
ensemble = bf.diagnose.ensemble(fits, dict(ranking[["model", "weight"]].values), seed=1)
ensemble

# %%
forecast = bf.forecast(ensemble, f=0.2, years=5, seed=1)
bf.plot.forecast(forecast)

# %%
bf.report(ensemble, fits, forecast).save("report.html")
