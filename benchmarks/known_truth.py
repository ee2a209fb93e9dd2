"""How often does the default advice overfish a simulated stock whose truth is known?

    python benchmarks/known_truth.py [--stocks 20] [MODEL ...]

Each stock is simulated with no fault and with each of four that the data do not reveal. Each model
is fitted by maximum likelihood, and gives the default sheet. The advised catch is then taken from
the true stock, after an intermediate year at the last true F. Every sheet counts, in doubt or not.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesfish as bf

YEARS, AGES = 30, 8
# From 0 to 1 over the last fifteen years.
RAMP = np.linspace(-1, 1, YEARS + 1)[1:].clip(0)[:, None]
HIGHEST_F, LEAST_ADVICE = 10.0, 0.8


class Fault(NamedTuple):
    """Multipliers that have been reached by the last year, and a selectivity at age."""

    natural_mortality: float = 1.0
    reported_catch: float = 1.0
    catchability: float = 1.0
    selectivity: tuple[float, ...] | None = None


FAULTS = {
    "none": Fault(),
    "M rises": Fault(natural_mortality=2.0),
    "catch under-reported": Fault(reported_catch=0.5),
    "q drifts": Fault(catchability=2.0),
    "dome": Fault(selectivity=(0.1, 0.35, 0.75, 1.0, 0.9, 0.65, 0.45, 0.3)),
}


def caught(numbers, f, m):
    return numbers * f / (f + m) * -np.expm1(-f - m)


class Truth:
    """A simulated stock, lived again under a fault with the same F, recruitment and errors."""

    def __init__(self, seed, fault):
        made = bf.simulate_stock(seed=seed, years=YEARS, ages=AGES, selectivity=fault.selectivity)
        plain, data = made.truth, made.stock.data
        self.a, self.b = plain["recruitment_a"].item(), plain["recruitment_b"].item()
        self.weight, self.maturity = data["stock_weight"].values[-1], data["maturity"].values[-1]
        assumed_m, self.f = data["natural_mortality"].values, plain["f"].values
        self.m = assumed_m * fault.natural_mortality**RAMP
        self.selectivity = self.f[-1] / plain["fbar"].values[-1]
        self.numbers = plain["numbers"].values.copy()
        for y in range(1, YEARS):
            self.numbers[y] = self.next_year(self.numbers[y - 1], self.f[y - 1] + self.m[y - 1])
            self.numbers[y, 0] *= np.exp(plain["recruitment_deviation"].values[y])

        catch = caught(self.numbers, self.f, self.m) * fault.reported_catch**RAMP
        catch *= data["catch_numbers"].values / caught(plain["numbers"].values, self.f, assumed_m)
        seen = self.numbers / plain["numbers"] * fault.catchability**RAMP
        indices = [
            index.replace(
                values=index.values * (seen * np.exp(-index.timing[0] * (self.m - assumed_m)))
            )
            for index in made.stock.indices
        ]
        data = data.drop_vars("catch").assign(catch_numbers=(("year", "age"), catch))
        self.stock = made.stock.replace(data=data, indices=tuple(indices))

    def next_year(self, numbers, z):
        ssb, alive = numbers @ (self.weight * self.maturity), numbers * np.exp(-z)
        return np.r_[self.a * ssb / (self.b + ssb), alive[:-2], alive[-2:].sum()]

    def fmsy(self):
        """At equilibrium, with the last year's M and selectivity."""
        fbar = np.linspace(0, 3, 3001)
        f = np.outer(fbar, self.selectivity)
        z = f + self.m[-1]
        per_recruit = np.exp(z - z.cumsum(axis=1))
        per_recruit[:, -1] /= -np.expm1(-z[:, -1])
        recruits = self.a - self.b / (per_recruit @ (self.weight * self.maturity))
        return fbar[(recruits * (caught(per_recruit, f, self.m[-1]) @ self.weight)).argmax()]

    def f_for(self, catch):
        """The Fbar that takes this catch in the advice year."""
        z = self.f[-1] + self.m[-1]
        numbers = self.next_year(self.next_year(self.numbers[-1], z), z)

        def excess(fbar):
            return caught(numbers, fbar * self.selectivity, self.m[-1]) @ self.weight - catch

        return brentq(excess, 0, HIGHEST_F) if excess(HIGHEST_F) > 0 else HIGHEST_F


def trial(truth, model, seed):
    """The iterations are few, to save time."""
    try:
        fit = bf.model(model).optimize(truth.stock, seed=seed, draws=100)
        sheet = bf.advise(fit, {"iterations": 100, "years": 80}, iterations=200, seed=seed)
    except bf.InputError as error:
        print(f"{model}, stock {seed}: refused. {error}", file=sys.stderr)
        return {}
    f_fmsy = truth.f_for(sheet.catch) / truth.fmsy()
    return {"advice": sheet.catch, "f_fmsy": f_fmsy, "in doubt": bool(sheet.doubts)}


def summary(table, peer):
    """By fault and model. The advice is set against the peer's on the same stock."""
    theirs = table["advice"].xs(peer, level="model").reindex(table.index.droplevel("model"))
    both_zero = (table["advice"] == 0) & (theirs.to_numpy() == 0)
    table = table.assign(
        ratio=(table["advice"] / theirs.to_numpy()).mask(both_zero, 1.0), over=table["f_fmsy"] > 2
    ).reset_index()
    groups = pd.concat([table, table.assign(fault="all")]).groupby(["fault", "model"], sort=False)
    return groups.agg(
        sheets=("advice", "count"),
        above_twice_fmsy=("over", "sum"),
        median_f_fmsy=("f_fmsy", "median"),
        advice_over_peers=("ratio", "median"),
        in_doubt=("in doubt", "sum"),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["state-space", "sam"], help="the peer last")
    parser.add_argument("--stocks", type=int, default=20, help="for each fault")
    options = parser.parse_args()
    rows = []
    for name, fault in FAULTS.items():
        for seed in range(1, options.stocks + 1):
            truth = Truth(seed, fault)
            for model in options.models:
                labels = {"fault": name, "stock": seed, "model": model}
                rows.append(labels | trial(truth, model, seed))
    found = summary(pd.DataFrame(rows).set_index(["fault", "stock", "model"]), options.models[-1])
    print(found.round(2).to_string())
    ours, peer = (found.loc["all", options.models[place]] for place in (0, -1))
    safe = ours["above_twice_fmsy"] <= peer["above_twice_fmsy"]
    return not (safe and ours["advice_over_peers"] >= LEAST_ADVICE)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.BayesfishWarning)
    sys.exit(main())
