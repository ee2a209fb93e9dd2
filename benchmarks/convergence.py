"""Does the default catch-at-age model converge with no settings, and how long does it take?

    python benchmarks/convergence.py [real] [simulated]

The real stocks come through `bf.datasets`. Each is fitted with three seeds.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Iterator

import bayesfish as bf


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
    warnings.simplefilter("ignore", bf.ConvergenceWarning)  # the table shows it
    print(f"{'stock':<32}seed converged  R-hat    ESS divergences target seconds")
    for cases in sys.argv[1:] or ("real", "simulated"):
        for name, stock, seed in {"real": real, "simulated": simulated}[cases]():
            began = time.perf_counter()
            fit = bf.model("catch-at-age").sample(stock, seed=seed)
            found = fit.statistics
            print(
                f"{name:<32}{seed:>4}{fit.converged!s:>10}{found['rhat_max']:>7.3f}"
                f"{found['ess_min']:>7.0f}{found['divergences']:>12}{found['target_accept']:>7}"
                f"{time.perf_counter() - began:>8.1f}"
            )


if __name__ == "__main__":
    main()
