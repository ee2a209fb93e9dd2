"""Draws the manual's pictures of real stocks: python docs/figures.py"""

from pathlib import Path

import bayesfish as bf

IMAGES = Path(__file__).parent / "images"


def save(figure, name):
    figure.savefig(IMAGES / f"{name}.png", dpi=90)


cod = bf.model("state-space").sample(bf.datasets.load("cod"), seed=1)
save(bf.plot.series(cod), "state-space")
points = bf.eqsim(cod, recruitment_years=(1988, 2014), seed=1)
save(bf.plot.eqsim(points), "eqsim")
om = bf.condition(cod, points, iterations=1000, seed=1)
rule = bf.Procedure(estimator=bf.Shortcut(sd=0.2), rule=bf.ICESRule(ftarget=0.3))
later = {"periods": {"later": (2020, 2034)}, "period": "later", "years": 20, "seed": 1}
tuning = bf.tune(om, rule, between=(0.02, 0.6), at_most=0.05, **later)
save(bf.plot.tuning(tuning), "tuning")
# advice.png and report.png are the tops of these two pages, in a browser.
sheet = bf.advise(cod, points, seed=1)
sheet.save("results/cod")
bf.report(cod, points, sheet).save("results/cod/report.html")
print(cod, points, tuning, sep="\n")

plaice, swordfish = bf.datasets.load("plaice"), bf.datasets.load("swordfish")
save(bf.plot.series(bf.model("catch-at-age").sample(plaice, seed=1)), "catch-at-age")
save(bf.plot.series(bf.XSA().optimize(plaice)), "xsa")
save(bf.plot.kobe(bf.model("production").sample(swordfish, seed=1)), "production")
