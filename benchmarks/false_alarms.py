"""How often each line of the scorecard warns or fails when the model is right.

    python benchmarks/false_alarms.py [--stocks 100] [--family production]

The fits are by maximum likelihood, and the self-test is left out, so that this takes minutes.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesfish as bf

CHECKS = ("residuals", "predictive", "retrospective", "hindcast", "leave_out")


def production(seed: int) -> bf.Fit:
    stock = bf.simulate_production(seed=seed, index_sd=[0.2] * 4).stock
    return bf.model("biodyn").optimize(stock, seed=seed, draws=200)


def catch_at_age(seed: int) -> bf.Fit:
    fbar, selectivity = 0.2 * 1.04 ** np.arange(24), [0.2, 0.6, 1, 1, 1, 1]
    stock = bf.simulate_stock(seed=seed, years=24, ages=6, fbar=fbar, selectivity=selectivity).stock
    by_age = dict.fromkeys(("q", "n1"), "~ factor(age)")
    model = bf.model("a4a", f="~ factor(pmin(age, 5)) + s(year, k = 4)", catch_sd="~ 1", **by_age)
    return model.optimize(stock, seed=seed, draws=200)


FITTERS = {"production": production, "catch-at-age": catch_at_age}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stocks", type=int, default=100)
    parser.add_argument("--family", choices=FITTERS, help="by default, both")
    options = parser.parse_args()
    stocks = options.stocks
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # the scorecard has them
    for family in [options.family] if options.family else FITTERS:
        fitter = FITTERS[family]
        found = [bf.diagnose.examine(fitter(seed), checks=CHECKS) for seed in range(stocks)]
        lines = pd.concat([one.scorecard for one in found], ignore_index=True)
        lines = lines.query("verdict != 'not run'")
        kind = lines["name"].str.replace(
            r"(Runs test|MASE), (?!catch).*", r"\1, an index", regex=True
        )
        clean = np.mean([one.passed for one in found])
        print(f"\n{family}: {clean:.0%} of {stocks} stocks have no line that fails")
        print(pd.crosstab(kind, lines["verdict"], normalize="index").round(3).to_string())


if __name__ == "__main__":
    main()
