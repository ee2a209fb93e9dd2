# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # When natural mortality moves: a rule that was tuned without it
#
# Most harvest rules are tuned on a stock whose natural mortality M never changes. For a forage
# fish that is doubtful twice over. Predators that keep eating as the shoals thin raise M when the
# stock is low. And a predator that is itself being rebuilt will eat more. We tune a rule in the
# usual way, and then try it in both worlds. The two stocks are made up from life-history values.

# %%
import os

import bayesfish as bf
import numpy as np

iterations = 60 if os.environ.get("BAYESFISH_QUICK") else 1000
years = 25

prey = bf.life_history(
    name="prey",
    natural_mortality=0.5,
    steepness=0.7,
    max_age=8,
    linf=30,
    k=0.5,
    maturity_age=2,
    unfished_recruits=5e6,
    f_fmsy=(0.2, 0.6),
    blim="0.2 b0",
    bpa="0.3 b0",
    iterations=iterations,
    seed=1,
)
predator = bf.life_history(name="predator", f_fmsy=(0.5, 2, 2), iterations=iterations, seed=1)
both = bf.combine([prey, predator])
both

# %% [markdown]
# The prey has been fished lightly, and the predator at twice Fmsy.
#
# ## Tuning, with M constant
#
# The rule is ICES's: a target F, cut in proportion below Bpa. Its estimate of the stock has an
# error of 20% that persists from year to year. Which target gives the most catch, while the chance
# of being below Blim stays at or under 5% in every year?

# %%
ices = bf.Procedure(estimator=bf.Shortcut(sd=0.2, autocorrelation=0.5), rule=bf.ICESRule())
tuning = bf.tune(prey, ices, between=(0.1, 1.2), at_most=0.05, years=years, seed=1)
tuning

# %%
bf.plot.tuning(tuning)

# %% [markdown]
# The limit binds at about three quarters of Fmsy, and new random numbers confirm it. The last steps
# in F buy little catch for much risk.
#
# ## Two other worlds
#
# In the first, M is 0.5 in an unfished stock, and rises towards 0.8 as the biomass falls.

# %%
depensation = bf.DensityDependentM(m0=0.5, m1=0.8, stock="prey")
depensation

# %%
depensation.predict(biomass=np.array([1.0, 0.5, 0.2]), b0=1)

# %% [markdown]
# In the second, the prey's M follows the predator's biomass: four times today's predators would
# raise it by half.

# %%
predation = bf.Relation(source="predator", target="prey", affects="natural_mortality", power=0.3)
worlds = {
    "constant M": both,
    "M rises as prey thins": both.with_relations(depensation),
    "M follows the predator": both.with_relations(predation),
}

# %% [markdown]
# The prey is managed by the tuned rule throughout. The predator is either rebuilt, by the ICES
# rule, or kept low. Nobody tells the prey's managers: their reference points, and the Blim of the
# statistics, stay those of a constant M.

# %%
procedures = {
    "predator rebuilt": {"prey": tuning.procedure, "predator": ices},
    "predator kept low": {
        "prey": tuning.procedure,
        "predator": ices.replace(rule=bf.ConstantF(f="2 fmsy")),
    },
}
result = bf.evaluate(worlds, procedures, weights={"constant M": 1}, years=years, seed=2)
bf.plot.robustness(result, stock="prey")

# %%
table = result.performance().query("stock == 'prey' and period == 'all'")
table = table.pivot_table("value", ["operating_model", "procedure"], "statistic", sort=False)
table.loc[list(worlds), ["risk3", "catch"]].round(3)

# %%
bf.plot.trajectories(
    result,
    ["ssb", "natural_mortality", "catch"],
    operating_model="M follows the predator",
    stock="prey",
)

# %% [markdown]
# With M constant the rule keeps its promise, whatever becomes of the predator. Where M rises as the
# prey thins, the risk is about 30% and not 5%, and the catch is two fifths lower. Part of that is
# the stock's level and not its swings: a fished stock is always below B0, so its M is always above
# the 0.5 that the rule was tuned for.
#
# Where M follows the predator, the rule is safe only while the predator is overfished. Rebuilding
# the predator about triples the prey's risk, and takes a fifth of its catch. Success in one fishery
# undoes the tuning of the other.
#
# ## Tuning again
#
# What target would have been safe in a world where M rises as the prey thins?

# %%
bf.tune(prey.with_relations(depensation), ices, between=(0, 1.2), at_most=0.05, years=years, seed=1)

# %% [markdown]
# About half the first target. A tuned rule is only as safe as the operating model that it was tuned
# on, so put each M that is plausible in the reference set before you tune. The sizes of these
# effects follow from the relations that we made up; for a real stock they must come from diet data
# or a multispecies model.

# %%
bf.report(result, tuning, title="A predator and its prey").save("report.html")
