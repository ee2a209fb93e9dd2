"""Does a production model's interval for B/Bmsy hold the truth when one index of three misleads?

    python benchmarks/index_conflict.py [--stocks 100] [--set KEY=VALUE ...]

The third index is sound; or is precise, but its q changes by 1 to 3% a year; or is a running mean
of nine years. Each fit has two short chains. `--hindcast` scores the real stocks too.
"""

import argparse
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import bayesfish as bf

FAULTS = ("none", "drifts", "oversmoothed")
REAL = ("swordfish", "north-swordfish", "bigeye", "albacore")


def simulation(fault: str, seed: int) -> bf.Simulation:
    rng = np.random.default_rng(seed)
    years = rng.integers(25, 51)
    turns = np.r_[0.1, rng.uniform(0.8, 1.8), rng.uniform(0.4, 1.6, 2)]
    made = bf.simulate_production(
        seed=seed,
        r=rng.uniform(0.2, 0.6),
        f_fmsy=np.interp(np.linspace(0, 3, years), range(4), turns),
        index_sd=[*rng.uniform(0.15, 0.3, 2), 0.08 if fault == "drifts" else 0.2],
        process_sd=0.07,
    )
    *sound, third = made.stock.indices
    values = third.values
    if fault == "drifts":
        values = values * np.exp(rng.choice([-1, 1]) * rng.uniform(0.01, 0.03) * np.arange(years))
    elif fault == "oversmoothed":
        values = np.exp(np.log(values).rolling(year=9, min_periods=1).mean())
    stock = made.stock.replace(indices=[*sound, third.replace(values=values)])
    return bf.Simulation(stock, made.truth)


def judge(settings: dict[str, object], fault: str, seed: int) -> dict[str, object]:
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # short chains miss the checks
    made = simulation(fault, seed)
    short = {"chains": 2, "draws": 250, "max_draws": 250, "tune": 150, "cores": 1}
    fit = bf.model("production", **settings).sample(made.stock, seed=seed, **short)
    estimate, lower, upper = fit.estimates().set_index("quantity").loc["b_bmsy"]
    truth = made.truth["b_bmsy"].values[-1]
    return {
        "third index": fault,
        "coverage": lower <= truth <= upper,
        "log width": np.log(upper / lower),
        "log error": abs(np.log(estimate / truth)),
    }


def hindcast(settings: dict[str, object], name: str) -> dict[str, object]:
    warnings.simplefilter("ignore", bf.BayesfishWarning)
    fit = bf.model("production", **settings).sample(bf.datasets.load(name), seed=1, cores=1)
    status = fit.estimates().set_index("quantity").loc["b_bmsy"]
    hidden = bf.diagnose.holdout(fit, 5, seed=1)
    scores = {key: hidden.attrs[key] for key in ("coverage", "interval_score")}
    return {"stock": name, **status, **scores, "converged": fit.converged}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stocks", type=int, default=100)
    parser.add_argument("--set", nargs="*", default=[], help="settings, in TOML's notation")
    parser.add_argument("--hindcast", action="store_true")
    options = parser.parse_args()
    settings = tomllib.loads("\n".join(options.set))
    cases = [(fault, seed) for fault in FAULTS for seed in range(options.stocks)]
    with ProcessPoolExecutor(2) as pool:
        if cases:
            table = pd.DataFrame(pool.map(partial(judge, settings), *zip(*cases, strict=True)))
            print(table.groupby("third index", sort=False).mean().round(3).to_string())
        if options.hindcast:
            print(pd.DataFrame(pool.map(partial(hindcast, settings), REAL)).round(2).to_string())


if __name__ == "__main__":
    main()
