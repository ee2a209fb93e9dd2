"""Does the default production model converge with no divergences, on real and simulated stocks?

    python benchmarks/production_convergence.py [--seeds 5] [--simulated 20]

The real stocks come through `bf.datasets`.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesfish as bf

REAL = ("albacore", "bigeye", "north-swordfish", "swordfish")


def simulated_stock(seed: int) -> bf.Stock:
    """From 15 to 70 years, lightly fished to collapsed, with one to three indices."""
    rng = np.random.default_rng(seed)
    turns = rng.uniform(0.1, 2.2, 4)
    return bf.simulate_production(
        seed=seed,
        r=rng.uniform(0.1, 0.9),
        b0=rng.uniform(0.6, 1),
        f_fmsy=np.interp(np.linspace(0, 3, rng.integers(15, 71)), range(4), turns),
        index_sd=rng.uniform(0.05, 0.4, rng.integers(1, 4)),
        process_sd=rng.choice([0, 0.05, 0.15]),
    ).stock


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--simulated", type=int, default=0)
    options = parser.parse_args()
    stocks = {name: bf.datasets.load(name) for name in REAL if options.seeds}
    runs = [(name, stock, s + 1) for name, stock in stocks.items() for s in range(options.seeds)]
    runs += [("simulated", simulated_stock(s), s) for s in range(options.simulated)]
    rows = []
    for name, stock, seed in runs:
        with warnings.catch_warnings(action="ignore", category=bf.BayesfishWarning):
            fit = bf.model("production").sample(stock, seed=seed)  # the table has the verdict
        kept = ("divergences", "rhat_max", "ess_min", "target_accept", "draws")
        row = {"stock": name, "seed": seed, "converged": fit.converged}
        row |= {key: fit.statistics[key] for key in kept}
        rows.append(row | {"seconds": fit.statistics["seconds"]["fit"]})
        print(pd.DataFrame(rows).round(3).to_string().splitlines()[-1], flush=True)
    table = pd.DataFrame(rows)
    summary = table.groupby("stock", sort=False).agg(
        runs=("seed", "size"),
        converged=("converged", "sum"),
        divergences=("divergences", "sum"),
        started_again=(
            "target_accept",
            lambda target: (target > table["target_accept"].min()).sum(),
        ),
        rhat_max=("rhat_max", "max"),
        ess_min=("ess_min", "min"),
        seconds=("seconds", "median"),
    )
    print(summary.round(3).to_string())
    raise SystemExit(not table["converged"].all())


if __name__ == "__main__":
    main()
