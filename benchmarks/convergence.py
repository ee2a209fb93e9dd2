"""Do the default models with ages converge with no settings, and how long do they take?

    python benchmarks/convergence.py [public] [real] [simulated]

`public` is `state-space` on every public stock with ages, from `../shared/data`. The other two are
for `catch-at-age`, with three seeds each. Its real stocks come through `bf.datasets`.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from league import GROUPS, read

import bayesfish as bf


def public() -> Iterator[tuple[str, bf.Stock, int]]:
    for name in (*GROUPS["league"], *GROUPS["others"]):
        yield name, read(Path(__file__).parents[2] / "shared" / "data", name), 1


def real() -> Iterator[tuple[str, bf.Stock, int]]:
    stocks = {
        name: bf.datasets.load(name) for name in ("plaice", "plaice-2008", "hake", "cod", "herring")
    }
    every = bf.datasets.load("plaice-surveys")
    # The fourth survey overlaps the second.
    stocks["plaice, five surveys"] = every.without(every.indices[3].name)
    for (name, stock), seed in itertools.product(stocks.items(), (1, 2, 3)):
        yield name, stock, seed


def simulated() -> Iterator[tuple[str, bf.Stock, int]]:
    shapes = [(3, 12, 1), (3, 70, 2), (15, 12, 1), (15, 70, 4), (4, 15, 4), (8, 40, 3), (11, 25, 1)]
    for number, ((ages, years, indices), seed) in enumerate(itertools.product(shapes, (1, 2, 3))):
        stock = bf.simulate_stock(seed=number, ages=ages, years=years, indices=indices).stock
        yield f"{ages} ages, {years} years, {indices} indices", stock, seed


def main() -> None:
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # the table has the verdicts
    print(f"{'stock':<32}seed converged  R-hat    ESS divergences target seconds")
    for cases in sys.argv[1:] or ("public", "real", "simulated"):
        model = bf.model("state-space" if cases == "public" else "catch-at-age")
        for name, stock, seed in {"public": public, "real": real, "simulated": simulated}[cases]():
            began = time.perf_counter()
            fit = model.sample(stock, seed=seed)
            found = fit.statistics
            print(
                f"{name:<32}{seed:>4}{fit.converged!s:>10}{found['rhat_max']:>7.3f}"
                f"{found['ess_min']:>7.0f}{found['divergences']:>12}{found['target_accept']:>7}"
                f"{time.perf_counter() - began:>8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
