"""One run of nutpie's NUTS on a log density that is given as a function."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesfish._cores import local_cores
from bayesfish._types import Array
from bayesfish.assess.inference.native import Native, recorder
from bayesfish.assess.inference.newton import Density

Start = Callable[[int], Array]
Count = Callable[[], int]
Progress = Callable[[str, int, int], None]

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
    """Draws by (chain, draw, parameter), and the sampler's statistics by (chain, draw)."""

    points: Array
    statistics: dict[str, NDArray[Any]]

    def __add__(self, later: "Chains") -> "Chains":
        return Chains(
            np.concatenate([self.points, later.points], axis=1),
            {k: np.hstack([v, later.statistics[k]]) for k, v in self.statistics.items()},
        )


def import_nutpie() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.x announces its successor on import; bayesfish works with both.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import nutpie
        import nutpie.compile_pymc
        import nutpie.compiled_pyfunc
    return nutpie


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

    if isinstance(density, Native):
        model, done = _native_model(density, first_point)
    else:
        # Threads that need Python lose more by passing the GIL than they gain.
        (model, done), cores = _python_model(density, size, first_point), 1
    sampler = import_nutpie().sample(
        model,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores or min(chains, local_cores()),
        seed=int(rng.integers(2**62)),
        target_accept=target_accept,
        progress_bar=False,
        # nutpie's blocking call would swallow Ctrl-C and return part of the chains.
        blocking=False,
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
    statistics = {new: trace["sample_stats"][old].values for old, new in _STATISTICS.items()}
    return Chains(trace["posterior"]["z"].values, statistics)


def _python_model(density: Density, size: int, first_point: Start) -> tuple[Any, Count]:
    counter, done = count(1), 0

    def record(z: Array) -> dict[str, Array]:
        nonlocal done
        done = next(counter)
        return {"z": z}

    model = import_nutpie().compiled_pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: record,
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=first_point,
    )
    return model, lambda: done


def _native_model(density: Native, first_point: Start) -> tuple[Any, Count]:
    """What nutpie makes of a PyMC model, with our C function in the place of the graph's."""
    kind, size = import_nutpie().compile_pymc.CompiledPyMCModel, density.size
    parts = {
        "compiled_logp_func": density.compiled,
        "compiled_expand_func": recorder(),
        "initial_point_func": first_point,
        "user_data": density.memory,
        "n_expanded": size,
        "shape_info": (["z"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    unused = {field.name: None for field in fields(kind)}
    return kind(**unused | parts), lambda: density.draws
