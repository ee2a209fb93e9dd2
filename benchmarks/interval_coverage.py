"""How often do the 90% intervals for the last year's SSB and Fbar hold the truth?

    python benchmarks/interval_coverage.py [--stocks 400] [--cache FILE] [MODEL ...]

Each stock's F moves in steps and ramps, so it does not come from either model's prior. The chains
are short, which is enough for a 90% interval, and every fit counts, converged or not.
"""

import argparse
import json
import warnings
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfish as bf

MODELS = ("state-space", "catch-at-age", "a4a")


def small_stock(number: int) -> bf.Simulation:
    rng = np.random.default_rng([2, number])
    return bf.simulate_stock(
        seed=number,
        years=int(rng.integers(15, 26)),
        ages=int(rng.integers(4, 8)),
        indices=int(rng.integers(1, 3)),
        steepness=rng.uniform(0.55, 0.95),
        recruitment_sd=rng.uniform(0.3, 0.7),
        catch_sd=rng.uniform(0.1, 0.25),
        index_sd=rng.uniform(0.2, 0.4),
    )


def trial(models: list[str], number: int) -> list[dict]:
    # Short chains fail the ESS limit by design.
    warnings.simplefilter("ignore", bf.ConvergenceWarning)
    simulation, rows = small_stock(number), []
    for name in models:
        fit = bf.model(name).sample(
            simulation.stock, seed=number, chains=2, tune=120, draws=300, max_draws=300, cores=1
        )
        for quantity, estimate, lower, upper in fit.estimates().itertuples(index=False):
            truth = float(simulation.truth[quantity][-1])
            result = {"error": estimate / truth - 1, "covered": bool(lower <= truth <= upper)}
            rows.append({"model": name, "quantity": quantity, **result})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--stocks", type=int, default=400)
    parser.add_argument("--cache", type=Path, help="keeps finished stocks, so a run can resume")
    options = parser.parse_args()
    cache = options.cache
    done = [*map(json.loads, cache.read_text().splitlines())] if cache and cache.exists() else []
    with Pool(2) as pool:
        for rows in pool.imap(partial(trial, options.models), range(len(done), options.stocks)):
            done.append(rows)
            if cache:
                with cache.open("a") as file:
                    print(json.dumps(rows), file=file)
    table = pd.DataFrame([row for rows in done[: options.stocks] for row in rows])
    summary = table.groupby(["model", "quantity"], sort=False).agg(
        stocks=("covered", "size"),
        coverage=("covered", "mean"),
        median_error=("error", "median"),
        median_absolute_error=("error", lambda errors: errors.abs().median()),
    )
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main()
