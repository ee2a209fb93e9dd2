"""Time EqSim, and set the default reference points of twelve ICES stocks beside the official ones.

python benchmarks/reference_points.py speed | official
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfish as bf
from bayesfish.advice.eqsim import curves
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.eqsim.simulation import Simulation
from bayesfish.project.condition import trial_stock
from bayesfish.project.pairs import Pairs
from bayesfish.project.settings import Conditioning

SHARED = Path(__file__).resolve().parents[2] / "shared"
STOCKS = SHARED / "data/ices-stocks"
RUN_LIMIT, PROCEDURE_LIMIT = 2.0, 10.0


def one_run(fit):
    """All that one call of EqSim does: the bootstrap of three curves, and 40 values of F."""
    model = trial_stock(fit, Conditioning())
    simulation = Simulation(model, EqSimSettings(), seed=1)
    forms = ["ricker", "beverton-holt", "segmented"]
    drawn = curves.bootstrapped(Pairs.of(model), simulation.rows, forms, None, seed=1)
    simulation.run(drawn, np.linspace(0, 2, 40), blim=1.0)


def seconds(work, *given):
    began = time.perf_counter()
    work(*given)
    return time.perf_counter() - began


def speed():
    """Plaice has 10 ages, herring is fished before it spawns, and sea bass has 21 ages."""
    within = True
    for name in ("ple.27.420", "her.27.3a47d", "bss.27.8ab"):
        fit = bf.read_fit(STOCKS / f"{name}.rds")
        bf.eqsim(fit, iterations=20, seed=1)  # loads the compiled code
        run, whole = seconds(one_run, fit), seconds(lambda fit: bf.eqsim(fit, seed=1), fit)
        print(f"{name}: one run {run:.2f} s, the whole procedure {whole:.2f} s")
        within &= run <= RUN_LIMIT and whole <= PROCEDURE_LIMIT
    return within


def official():
    table = pd.read_csv(SHARED / "reference/ices_official_points.csv", index_col="stock")
    print(
        "| Stock | Type | Blim | ICES's | Fmsy | ICES's | Fmsy at ICES's Blim |\n"
        + "|---" * 7
        + "|"
    )
    for name, theirs in table.iterrows():
        fit = bf.read_fit(STOCKS / f"{name}.rds")
        ours, kind = bf.eqsim(fit, seed=1), "type "
        try:
            again = f"{bf.eqsim(fit, blim=theirs.blim, seed=1)['fmsy']:.2f}"
        except bf.InputError:
            again = "refused"
        cells = [name, ours.basis["blim"].partition(kind)[2][0], f"{ours['blim']:,.0f}"]
        cells += [f"{theirs.blim:,.0f}", f"{ours['fmsy']:.2f}", f"{theirs.fmsy:.2f}", again]
        print(f"| {' | '.join(cells)} |".replace("nan", "none"))
    return True


if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.BayesfishWarning)
    sys.exit(not {"speed": speed, "official": official}[sys.argv[1] if sys.argv[1:] else "speed"]())
