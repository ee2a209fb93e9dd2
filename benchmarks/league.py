"""Skill on real stocks: hidden surveys, the retrospective, the scale and the advice.

    python benchmarks/league.py [MODEL] [--set KEY=VALUE ...] [--method ml] [--stocks NAME ...]

The league is 13 stocks to which ICES's methods group fitted SAM, WHAM, ASAP and a4a. The other
public stocks with ages have our `sam` as their peer. Defaults are chosen on the group `choosing`,
and judged on `confirming`. The default method is that of `diagnose`: Laplace's approximation, with
all the priors. `--shared` is the folder that has `data` and `reference`.
"""

import argparse
import sys
import time
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd

import bayesfish as bf
from bayesfish.diagnose.scores import interval_scores

LEAGUE = {
    "choosing": ["CCGOMyt", "GBhaddock", "GOMcod", "ICEherring", "NScod", "Plaice", "SNEMAYT"],
    "confirming": ["GBwinter", "GOMhaddock", "Pollock", "SNEMAwinter", "USAtlHerring", "WhiteHake"],
}
OTHERS = {
    "haddock": {},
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
GROUPS = LEAGUE | {"league": [*LEAGUE["choosing"], *LEAGUE["confirming"]], "others": list(OTHERS)}
Z = NormalDist().inv_cdf(0.95)


def read(data: Path, name: str) -> bf.Stock:
    options = {"stock": name if name in OTHERS else f"league/{name}", **OTHERS.get(name, {})}
    return bf.read_stock(**{k: v if k == "fill" else data / v for k, v in options.items()})


def hidden_surveys(fit: bf.Fit, reference: Path, seed: int) -> dict[str, float]:
    """For a stock of the league, those of the years that SAM was scored on, beside its scores."""
    years, found = fit.stock.years[-3:], {}
    if reference.exists():
        sam = pd.read_csv(reference / "sam_hidden_surveys.csv").dropna()
        logs = {"observed": sam["logObs"], "lower": sam["pred"] - Z * sam["predSd"]}
        theirs = interval_scores(
            np.exp(pd.DataFrame(logs).assign(upper=sam["pred"] + Z * sam["predSd"]))
        )
        years = sorted(set(sam["year"]))
        found = {"sam_coverage": theirs["coverage"], "sam_score": theirs["interval_score"]}
    table = bf.diagnose.holdout(fit, years if reference.exists() else 3, seed=seed)
    ours = {
        "n": len(table),
        "coverage": table.attrs["coverage"],
        "score": table.attrs["interval_score"],
    }
    return ours | found | {"unconverged_holdout": 1 - table.attrs["converged"]}


def retrospective(fit: bf.Fit, peels: int, seed: int) -> dict[str, float]:
    table = bf.diagnose.retrospective(fit, peels, seed=seed)
    ssb = bf.diagnose.mohns_rho(table).set_index("quantity").loc["ssb"]
    return {"rho": ssb["rho"], "held": ssb["held"], "unconverged_peels": ssb["unconverged"]}


def scale(fit: bf.Fit, reference: Path) -> dict[str, float]:
    """The geometric mean over the years of our SSB, over the peers' median and over `sam`'s."""

    def ssb(one: bf.Fit) -> pd.Series:
        return one.series().query("quantity == 'ssb'").set_index("year")["estimate"]

    peers = {}
    if reference.exists():
        models = pd.read_csv(reference / "ssb_of_four_models.csv", index_col="year")
        peers["scale"] = models.median(axis=1)
    peers["scale_sam"] = ssb(bf.model("sam").optimize(fit.stock, seed=1, draws=2))
    return {name: np.exp(np.log(ssb(fit) / theirs).mean()) for name, theirs in peers.items()}


def advice(fit: bf.Fit, seed: int) -> dict[str, float]:
    """The default sheet's catch, with few iterations, over the largest catch ever taken."""
    sheet = bf.advise(fit, {"iterations": 200}, iterations=500, seed=seed)
    return {"advice": sheet.catch / float(fit.stock["catch"].max()), "doubts": len(sheet.doubts)}


def score(options: argparse.Namespace, name: str) -> dict[str, object]:
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # the table counts what did not converge
    model = bf.model(options.model, **tomllib.loads("\n".join(options.set)))
    stock, seed = read(options.shared / "data", name), options.seed
    began = time.perf_counter()
    if options.method == "nuts":
        fit = model.sample(stock, seed=seed, cores=1 if options.workers > 1 else None)
    else:
        fit = (
            model.optimize(stock, seed=seed)
            if options.method == "ml"
            else model._approximate(stock, seed)
        )
    row = {"stock": name, "seconds": time.perf_counter() - began, "unconverged": 1 - fit.converged}
    row |= {"ess": fit.statistics["ess_min"]} if options.method == "nuts" else {}
    reference = options.shared / "reference/league" / name
    scores = {
        "hidden": lambda: hidden_surveys(fit, reference, seed),
        "retrospective": lambda: retrospective(fit, options.peels, seed),
        "scale": lambda: scale(fit, reference),
        "advice": lambda: advice(fit, seed),
    }
    for key in options.scores:
        try:
            row |= scores[key]()
        except bf.InputError as error:
            print(f"{name} has no score for {key}. {error}", file=sys.stderr)
    row["unconverged"] += row.pop("unconverged_holdout", 0) + row.pop("unconverged_peels", 0)
    print({k: round(v, 2) if isinstance(v, float) else v for k, v in row.items()}, file=sys.stderr)
    return row


def pooled(table: pd.DataFrame) -> pd.Series:
    """Coverage is over all hidden values, and rho is its mean size."""
    total = table.abs().mean()
    for name in {"coverage", "sam_coverage"} & set(table):
        total[name] = (table[name] * table["n"]).sum(min_count=1) / table["n"].sum()
    total.update(table.filter(["n", "unconverged", "beats_sam", "doubts"]).sum(min_count=1))
    return total


def main() -> None:
    every = ["hidden", "retrospective", "scale", "advice"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", nargs="?", default="state-space")
    parser.add_argument("--set", nargs="*", default=[], help="settings, in TOML's notation")
    parser.add_argument("--method", choices=("laplace", "nuts", "ml"), default="laplace")
    parser.add_argument("--stocks", nargs="*", default=["league", "others"])
    parser.add_argument("--scores", nargs="*", choices=every, default=every)
    parser.add_argument(
        "--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared"
    )
    parser.add_argument("--peels", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1, help="stocks that run side by side")
    options = parser.parse_args()
    names = [name for given in options.stocks for name in GROUPS.get(given, [given])]
    with ProcessPoolExecutor(options.workers) as pool:
        table = pd.DataFrame(pool.map(partial(score, options), names)).set_index("stock")
    if "sam_score" in table:
        table["beats_sam"] = np.sign(table["sam_score"] - table["score"]).clip(lower=0)
    for group, members in GROUPS.items():
        if len(own := table[table.index.isin(members)]):
            total = pooled(own).to_frame(f"all of the {group}").T
            own = total if group == "league" else pd.concat([own, total])
            print(own.dropna(axis=1, how="all").round(2).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
