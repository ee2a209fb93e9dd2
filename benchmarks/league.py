"""Skill on real stocks: hidden surveys and retrospectives, beside the published scores.

    python benchmarks/league.py [MODEL] [--set KEY=VALUE ...] [--method ml] [--stocks NAME ...]

The surveys of the last three catch years are hidden and predicted, and seven years are peeled off.
The league is six stocks of a study by ICES's methods group, which fitted SAM and WHAM to them.
`--stocks league others` adds the other public stocks with ages. `--data` is their folder.
"""

import argparse
import os
import sys
import time
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfish as bf

# SAM's coverage and interval score, and Mohn's rho of SAM and of WHAM.
PUBLISHED = {
    "GOMcod": (0.50, 11.78, 0.20, 0.26),
    "SNEMAYT": (0.42, 9.54, 0.31, 0.01),
    "GBhaddock": (0.82, 5.17, 0.50, 0.15),
    "Plaice": (0.73, 6.84, 0.10, 0.05),
    "ICEherring": (0.96, 1.79, 0.08, -0.02),
    "NScod": (1.00, 1.09, 0.02, 0.12),
}
OTHERS = {
    "cod": {},
    "herring": {},
    "arctic-haddock": {},
    "baltic-herring": {},
    "plaice-7d": {"fill": "nearest"},
    "plaice": {"stock": "plaice/ple4.RData", "indices": "plaice/ple4.index.RData"},
    "plaice-2008": {"stock": "plaice-2008/ple4.RData", "indices": "plaice-2008/ple4.index.RData"},
    "hake": {"stock": "hake/hakeGSA7.rda", "indices": "hake/hakeGSA7.idx.rda"},
    "saithe": {},
}
# A quarter of the work. These refits miss the limits on ESS, so they are not counted.
SHORT = {"chains": 2, "tune": 150, "draws": 300, "max_draws": 300}
GROUPS = {"league": list(PUBLISHED), "others": list(OTHERS)}


def read(data: Path, name: str) -> bf.Stock:
    options = {"stock": f"league/{name}" if name in PUBLISHED else name, **OTHERS.get(name, {})}
    return bf.read_stock(**{k: v if k == "fill" else data / v for k, v in options.items()})


def score(options: argparse.Namespace, name: str) -> dict[str, object]:
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # the table counts what did not converge
    model = bf.model(options.model, **tomllib.loads("\n".join(options.set)))
    stock, began = read(options.data, name), time.perf_counter()
    if options.method == "ml":
        fit = model.optimize(stock, seed=options.seed)
    else:
        fit = model.sample(stock, seed=options.seed, cores=1 if options.workers > 1 else None)
    row = {"stock": name, "seconds": time.perf_counter() - began, "unconverged": 1 - fit.converged}
    row |= {"ess": fit.statistics["ess_min"]} if options.method == "nuts" else {}
    if options.short and options.method == "nuts":
        fit = replace(fit, _options=SHORT)
    if options.years:
        hidden = bf.diagnose.holdout(fit, stock.years[-options.years :], seed=options.seed)
        row |= {"n": len(hidden)} | {k: hidden.attrs[k] for k in ("coverage", "interval_score")}
        row["unconverged"] += not (hidden.attrs["converged"] or options.short)
    if options.peels:
        peels = bf.diagnose.retrospective(fit, options.peels, seed=options.seed)
        ssb = bf.diagnose.mohns_rho(peels).set_index("quantity").loc["ssb"]
        row |= {"rho": ssb["rho"], "held": ssb["held"]}
        row["unconverged"] += 0 if options.short else ssb["unconverged"]
    print(row, file=sys.stderr, flush=True)
    names = ("sam_coverage", "sam_score", "sam_rho", "wham_rho")
    return row | dict(zip(names, PUBLISHED.get(name, [np.nan] * 4), strict=True))


def pooled(table: pd.DataFrame) -> pd.Series:
    """Coverage is over all hidden values, and rho is its mean size."""
    total = table.abs().mean()
    for name in {"coverage", "sam_coverage"} & set(table) if "n" in table else ():
        total[name] = np.average(table[name], weights=table["n"])
    total.update(table.filter(["n", "unconverged"]).sum())
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", nargs="?", default="state-space")
    parser.add_argument("--set", nargs="*", default=[], help="settings, in TOML's notation")
    parser.add_argument("--method", choices=("nuts", "ml"), default="nuts")
    parser.add_argument("--stocks", nargs="*", default=["league", "others"])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("BAYESFISH_DATA", "../shared/data")
    )
    parser.add_argument("--years", type=int, default=3)
    parser.add_argument("--peels", type=int, default=7)
    parser.add_argument("--short", action="store_true", help="refit with two short chains")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1, help="stocks that run side by side")
    options = parser.parse_args()
    names = [name for given in options.stocks for name in GROUPS.get(given, [given])]
    with ProcessPoolExecutor(options.workers) as pool:
        table = pd.DataFrame(pool.map(partial(score, options), names)).set_index("stock")
    for group, members in GROUPS.items():
        if len(own := table[table.index.isin(members)]):
            own = pd.concat([own, pooled(own).to_frame(f"all of the {group}").T])
            print(own.dropna(axis=1, how="all").round(2).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
