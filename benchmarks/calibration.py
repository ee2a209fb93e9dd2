"""Simulation-based calibration of the recommended models, after Talts et al. (2018).

Each stock is drawn from the model's prior and then fitted. If the sampler and the density are
right, the rank of the truth among the posterior draws is uniform. The default priors follow the
data, so they are frozen from one template stock, and used both to simulate and to fit.

    python benchmarks/calibration.py [--stocks N] [--short] [--cache DIR --seconds 150] [MODEL ...]

Fits have the default settings, or two short chains with `--short`. Those that fail their checks
stay in, and are counted. With `--cache` a stopped run goes on where it was. Empty that folder after
changing a model.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import bayesfish as bf
from bayesfish.assess.problem import Problem
from bayesfish.diagnose.common import elements, holm, status_names
from bayesfish.diagnose.patterns import deviations

KEPT_DRAWS = 99
# Enough for that many independent draws, though often too few for the checks of convergence.
SHORT = {"chains": 2, "draws": 600, "max_draws": 2400}


def template(name: str) -> bf.Stock:
    if name != "production":
        return bf.simulate_stock(seed=1, years=12, ages=5, indices=1).stock
    fishing = np.interp(np.arange(20), [0, 12, 19], [0.2, 1.5, 0.7])
    return bf.simulate_production(seed=1, f_fmsy=fishing, index_sd=[0.2, 0.3]).stock


def quantities(fit: bf.Fit, draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Status, each single parameter, the last element of each vector, and the log-likelihood."""
    problem = fit._problem
    names = [*status_names(fit), "msy", "recruits", "biomass", *problem.priors]
    names += [name for name in map(str, draws) if f"{name}_element" in draws.dims]
    names = [name for name in dict.fromkeys(names) if name in draws]
    last = draws[names].isel({d: -1 for d in draws[names].dims if d not in ("sample", "index")})
    return elements(last, names) | {
        "process deviation": deviations(fit, draws)[:, -1],
        "log-likelihood": problem.log_likelihood(draws).sum(axis=1),
    }


def calibrate(problem: Problem, number: int, sampling: dict[str, int]) -> dict[str, float]:
    """The ranks for one stock, from 0 to `KEPT_DRAWS`."""
    rng = np.random.default_rng([number, 2018])
    while True:
        truth = problem.sample_prior(rng, 1)
        with np.errstate(all="ignore"):
            observed = problem.predict(truth).draw(rng)[0]
        # A stock that has all but died out is passed over. Choosing by the data alone leaves
        # each posterior, and so the ranks, as they were.
        if np.abs(observed - problem.observations["observed"]).max(skipna=False) < 15:
            break
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.BayesfishWarning)  # counted below
        fit = problem.model.sample(problem.with_observations(observed), seed=number, **sampling)
    true, drawn = quantities(fit, truth), quantities(fit, fit._draws(KEPT_DRAWS))
    ranks = {name: int((drawn[name] < true[name]).sum()) for name in drawn if np.ptp(drawn[name])}
    return {"converged": fit.converged, **ranks}


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """Each quantity's ranks by fifths, with a chi-square test of ten equal bins."""
    rows = {}
    for name, ranks in results.drop(columns="converged").items():
        tenths = np.bincount(ranks * 10 // (KEPT_DRAWS + 1), minlength=10)
        rows[name] = {
            "fifths": " ".join(f"{count:3d}" for count in tenths.reshape(5, 2).sum(axis=1)),
            "in 90%": ranks.between(5, KEPT_DRAWS - 5).mean(),
            "p": stats.chisquare(tenths).pvalue,
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.assign(**{"p (Holm)": holm(table["p"])})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=["production", "catch-at-age", "state-space"])
    parser.add_argument("--stocks", type=int, default=200)
    parser.add_argument("--short", action="store_true", help="fit with two short chains")
    parser.add_argument("--cache", type=Path, help="a folder that keeps each stock's ranks")
    parser.add_argument("--seconds", type=float, default=np.inf, help="start no fit after this")
    options = parser.parse_args()
    deadline, uniform = time.monotonic() + options.seconds, True
    for name in options.models:
        stock = template(name)
        problem = bf.model(name).resolve(stock)._problem(stock)
        results = []
        for number in range(options.stocks):
            path = options.cache and options.cache / f"{name}-{number}.json"
            if path and path.exists():
                results.append(json.loads(path.read_text()))
            elif time.monotonic() < deadline:
                results.append(calibrate(problem, number, SHORT if options.short else {}))
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_text(json.dumps(results[-1]))
        converged = sum(result["converged"] for result in results)
        print(f"\n{name}: {len(results)} of {options.stocks} stocks; {converged} converged")
        if results:
            table = summarize(pd.DataFrame(results))
            print(table.round(3).to_string())
            uniform &= bool((table["p (Holm)"] >= 0.05).all())
        uniform &= len(results) == options.stocks
    return 0 if uniform else 1


if __name__ == "__main__":
    raise SystemExit(main())
