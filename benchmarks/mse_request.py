"""ICES's evaluation of North Sea cod beside its published results, and the time that a grid takes.

python benchmarks/mse_request.py cod [--iterations 300] [--only 1 2] [--processes 2]
python benchmarks/mse_request.py grid
"""

import argparse
import resource
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfish as bf

STUDY = Path(__file__).parents[1] / "case_studies" / "cod_mse" / "study.toml"
COLUMNS = ["median_catch", "median_biomass", "risk3", "median_catch_change"]


def cod(iterations: int, only: list[int], options: dict) -> None:
    study = tomllib.loads(STUDY.read_text())
    mse = study["mse"]
    fit = bf.model("sam").optimize(bf.datasets.load(study["data"]["dataset"]), seed=1)
    om = bf.condition(fit, iterations=iterations, seed=1, **study["operating_model"])
    for number in only or range(len(mse["procedures"])):
        table = dict(mse["procedures"][number])
        run = {"years": mse["years"], "periods": mse["periods"], **options}
        result = bf.evaluate(om, {table.pop("name"): table}, seed=1, **run)
        long = result.performance().query("period == 'long'").set_index("statistic").loc[COLUMNS]
        failed = result.counts()["failed"].sum()
        print(f"{result.procedures[0]}: {result.seconds:.0f} s, {failed} failed")
        print(pd.DataFrame(long[["value", "mc_se"]].T).round(3).to_string(), flush=True)


def grid() -> None:
    fit = bf.model("sam").optimize(bf.datasets.load("cod-2018"), seed=1)
    om = bf.condition(fit, iterations=1000, seed=1, blim=107_000, recruitment_years=(1998, 2018))
    began = time.perf_counter()
    cells = bf.grid(
        bf.Procedure(estimator="shortcut", rule=bf.ICESRule()),
        ftarget=np.linspace(0.1, 0.55, 10),
        btrigger=np.linspace(110_000, 200_000, 10),
    )
    bf.evaluate(om, cells, years=20, seed=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"10 x 10 rules: {time.perf_counter() - began:.0f} s, and a peak of {peak:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cod", "grid"])
    parser.add_argument("--iterations", type=int, default=300)
    parser.add_argument("--only", type=int, nargs="*", default=[], help="Procedures, from 0.")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--processes", type=int, help="Dask workers, in the place of threads.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bf.BayesfishWarning)
    if given.what == "grid":
        grid()
    elif given.processes:
        from dask.distributed import Client

        with Client(
            n_workers=given.processes, threads_per_worker=1, dashboard_address=None
        ) as client:
            cod(given.iterations, given.only, {"client": client})
    else:
        cod(given.iterations, given.only, {"workers": given.workers})
