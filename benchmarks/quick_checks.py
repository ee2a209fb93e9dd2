"""Do the quick refits give the verdicts that refits by NUTS give?

    python benchmarks/quick_checks.py [STOCK ...] [--peels 5] [--draws 250]

A stock is one of the league, which gets the model `state-space`, or swordfish, which gets
`production`. Each is sampled, and its retrospective and hindcast are run by both methods. With
`--draws`, every run of NUTS has two chains of that length and no more, so it may miss the limits on
ESS and R-hat. `gap` is how far Laplace's approximation lies from the fit, in posterior sds.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import pandas as pd

import bayesfish as bf
from bayesfish.diagnose.refitting import gap

STOCKS = ["SNEMAYT", "GBwinter", "ICEherring", "swordfish"]


def compare(name: str, options: argparse.Namespace) -> pd.DataFrame:
    if name == "swordfish":
        model, stock = bf.model("production", q_drift=0), bf.datasets.load(name)
    else:
        model, stock = bf.model("state-space"), bf.read_stock(options.data / "league" / name)
    short = {"chains": 2, "tune": 150, "draws": options.draws, "max_draws": options.draws}
    fit = model.sample(stock, seed=options.seed, **short if options.draws else {})
    cards, title = [], f"{name}: gap {gap(fit, model._approximate(stock, options.seed, fit)):.2f}"
    for method in ("quick", "nuts"):
        began, checks = time.process_time(), ("retrospective", "hindcast")
        card = bf.diagnose.examine(fit, checks=checks, peels=options.peels, method=method).scorecard
        card = card[card["name"].str.contains("rho|MASE")].dropna(subset="value").set_index("name")
        title += f"; {card['method'].iloc[0]} {time.process_time() - began:.0f} CPU seconds"
        # The plain threshold, since a run that was cut short turns a pass into a warning.
        passed = (
            card["value"].between(-0.15, 0.20).where(card["check"] == checks[0], card["value"] < 1)
        )
        cards.append(pd.DataFrame({method: card["value"], f"{method} passes": passed}))
    table = pd.concat(cards, axis=1)
    print(title, table.round(3).to_string(), sep="\n", end="\n\n", flush=True)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stocks", nargs="*", default=STOCKS)
    parser.add_argument("--peels", type=int, default=5)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("BAYESFISH_DATA", "../shared/data")
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", bf.BayesfishWarning)
    table = pd.concat(compare(name, options) for name in options.stocks)
    for kind in ("rho", "MASE"):
        own = table.filter(like=kind, axis=0)
        same = (own["quick passes"] == own["nuts passes"]).sum()
        differences = (own["quick"] - own["nuts"]).abs()
        print(
            f"{kind}: {same} of {len(own)} verdicts agree. The values differ by "
            f"{differences.mean():.3f} on average, and by {differences.max():.3f} at most."
        )


if __name__ == "__main__":
    main()
