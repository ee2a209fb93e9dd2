"""One run of nutpie's NUTS on a log density that is given as a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesfish._cores import local_cores
from bayesfish._types import Array
from bayesfish.inference.budget import DEEPEST
from bayesfish.inference.density import Density
from bayesfish.inference.nutpie_link import all_draws, start_sampler

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Chains:
    """Draws by (chain, draw, parameter), and the sampler's statistics by (chain, draw).

    `gradients` counts those of the warm-up too.
    """

    points: Array
    statistics: dict[str, NDArray[Any]]
    gradients: int

    def __add__(self, later: "Chains") -> "Chains":
        return Chains(
            np.concatenate([self.points, later.points], axis=1),
            {k: np.hstack([v, later.statistics[k]]) for k, v in self.statistics.items()},
            self.gradients + later.gradients,
        )


def run_chains(
    density: Density,
    size: int,
    rng: np.random.Generator,
    *,
    chains: int,
    tune: int,
    draws: int,
    target_accept: float,
    cores: int | None,
    report: Callable[[int, int], None],
    starts: Array | None = None,
    depth: int = DEEPEST,
) -> Chains:
    """Sample a density that is near a standard normal, from `starts` or from around zero."""

    def first_point(seed: int) -> Array:
        own = np.random.default_rng(seed)
        if starts is not None:
            return starts[own.integers(len(starts))].copy()
        point, top = own.uniform(-2, 2, size), density(np.zeros(size))[0]
        while not density(point)[0] > top - 5 * size - 10 and np.abs(point).max() > 1e-3:
            point *= 0.7
        return point

    sampler, done = start_sampler(
        density,
        size,
        first_point,
        cores or min(chains, local_cores()),
        draws=draws,
        tune=tune,
        chains=chains,
        seed=int(rng.integers(2**62)),
        target_accept=target_accept,
        maxdepth=depth,
    )
    trace = None
    try:
        while trace is None:
            try:
                trace = sampler.wait(timeout=0.2)
            except TimeoutError:
                report(done(), chains * (tune + draws))
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    report(chains * (tune + draws), chains * (tune + draws))
    found = all_draws(trace, _STATISTICS)
    statistics = {new: found[old][:, tune:] for old, new in _STATISTICS.items()}
    return Chains(found["z"][:, tune:], statistics, int(found["n_steps"].sum()))
