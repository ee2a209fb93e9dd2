"""Sample until the posterior can be trusted, or until the budget of draws is spent."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from pydantic import Field

from bayesfish._cores import local_cores
from bayesfish._progress import Progress
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.inference.chains import Chains, run_chains
from bayesfish.inference.mixing import verdict
from bayesfish.inference.space import Space

_TARGETS = (0.9, 0.95, 0.99, 0.999)
_PILOT_DRAWS, _BLOCK = 200, 1000


class Posterior(Protocol):
    def derive(self, theta: Array) -> xr.Dataset:
        """The variables that a draw has, along `sample`, for each row of theta."""

    def checked(self, posterior: xr.Dataset) -> xr.Dataset:
        """Those whose chains must converge."""


class Sampling(Spec):
    """Counts are for each chain. `max_draws` covers every attempt."""

    draws: int = Field(1000, ge=8)
    tune: int = Field(250, ge=10)
    chains: int = Field(4, ge=1, le=64)
    max_draws: int | None = Field(None, ge=8)
    target_accept: float | None = Field(None, gt=0, lt=1)
    cores: int | None = Field(None, ge=1)

    @property
    def budget(self) -> int:
        return self.max_draws or 32 * self.draws


@dataclass(frozen=True)
class Sample:
    """`failures` is empty where every check passed."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    statistics: dict[str, Any]
    notes: tuple[str, ...]
    failures: tuple[str, ...]


def sample(
    problem: Posterior,
    space: Space,
    options: Sampling,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Sample:
    """Draw more while R-hat or ESS fail; after divergences, start again with smaller steps."""
    target = options.target_accept or space.target_accept
    budget = options.budget
    before: Chains | None = None

    def run(label: str, draws: int) -> Chains:
        return run_chains(
            space.density,
            space.size,
            rng,
            chains=options.chains,
            tune=options.tune,
            draws=draws,
            target_accept=target,
            cores=options.cores,
            report=lambda done, total: progress(label, done, total) if progress else None,
            starts=before.points[:, -50:].reshape(-1, space.size) if before else None,
        )

    for _ in range(space.pilots):
        space, before = _refine(space, run("Learning the posterior's shape", _PILOT_DRAWS))

    notes: list[str] = []
    spent = min(options.draws, budget)
    chains = run("Sampling", spent)
    while True:
        divergences = int(chains.statistics["diverging"].sum())
        higher = next((step for step in _TARGETS if step > target), None)
        if divergences and higher and spent + options.draws <= budget:
            notes.append(
                f"{divergences} draws diverged at a target acceptance of {target:g}, so they "
                f"were all set aside and sampling started again at {higher:g}."
            )
            space, before = (space.fallback(), None) if space.fallback else _refine(space, chains)
            target = higher
            chains, spent = run("Sampling again", options.draws), spent + options.draws
            continue
        result = _summarise(problem, space, chains, options, target, notes)
        more = min(chains.points.shape[1], budget - spent)
        if not result.failures or divergences or more < 8:
            return result
        space, before = _refine(space, chains)
        chains, spent = before + run("Drawing more", more), spent + more


def _refine(space: Space, chains: Chains) -> tuple[Space, Chains]:
    """A space that fits these draws better, and the draws in its coordinates."""
    z = chains.points.reshape(-1, space.size)
    better = space.refined(z[:: max(1, len(z) // 4000)])
    moved = better.standardize(space.points(z))
    return better, Chains(moved.reshape(chains.points.shape), chains.statistics)


def _summarise(
    problem: Posterior,
    space: Space,
    chains: Chains,
    options: Sampling,
    target: float,
    notes: list[str],
) -> Sample:
    count, length, size = chains.points.shape
    # Chains that needed many draws are slow, so thinning them saves memory and loses little.
    thin = -(-length // max(2 * options.draws, 2000))
    z = chains.points[:, ::thin]
    points = space.points(z.reshape(-1, size))
    posterior = by_chain(_derive(problem, space, points, options.cores), count)
    divergences = int(chains.statistics["diverging"].sum())
    statistics, failures = verdict(problem.checked(posterior), divergences)
    gradients = int(chains.statistics["n_steps"].sum())
    statistics |= {"target_accept": target, "draws": length, "thin": thin, "gradients": gradients}

    kept = {name: values[:, ::thin] for name, values in chains.statistics.items()}
    # A kept draw answers for those thinned away after it, so no divergence is hidden.
    kept["diverging"] = np.logical_or.reduceat(
        chains.statistics["diverging"], np.arange(0, length, thin), axis=1
    )
    sample_stats = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in kept.items()},
        coords={"chain": posterior["chain"], "draw": posterior["draw"]},
    )
    return Sample(posterior, sample_stats, statistics, tuple(notes), failures)


def _derive(problem: Posterior, space: Space, points: Array, cores: int | None) -> xr.Dataset:
    """In blocks, which share the cores and keep the working arrays small."""
    blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
    # The first block goes alone, so that what the problem caches is made only once.
    first = problem.derive(space.to_theta(blocks[0]))
    with ThreadPoolExecutor(cores or min(4, local_cores())) as pool:
        parts = [first, *pool.map(lambda block: problem.derive(space.to_theta(block)), blocks[1:])]
    variables = {
        name: (value.dims, np.concatenate([p.variables[name].values for p in parts]), value.attrs)
        for name, value in first.items()
    }
    return xr.Dataset(variables, coords=first.coords, attrs=first.attrs)


def by_chain(draws: xr.Dataset, chains: int = 1) -> xr.Dataset:
    """Split the dimension `sample` into `chain` and `draw`."""
    length = draws.sizes["sample"] // chains
    variables = {}
    for name, variable in draws.data_vars.items():
        ordered = variable.transpose("sample", ...)
        values = ordered.values.reshape(chains, length, *ordered.shape[1:])
        variables[name] = (("chain", "draw", *ordered.dims[1:]), values, variable.attrs)
    coords = {name: c for name, c in draws.coords.items() if "sample" not in c.dims}
    coords |= {"chain": np.arange(chains), "draw": np.arange(length)}  # type: ignore[dict-item]
    return xr.Dataset(variables, coords=coords, attrs=draws.attrs)


def by_sample(posterior: xr.Dataset) -> xr.Dataset:
    """Join `chain` and `draw` into one dimension, `sample`."""
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    variables = {}
    for name, variable in posterior.data_vars.items():
        ordered = variable.transpose("chain", "draw", ...)
        values = ordered.values.reshape(size, *ordered.shape[2:])
        variables[name] = (("sample", *ordered.dims[2:]), values, variable.attrs)
    coords = {name: c for name, c in posterior.coords.items() if name not in ("chain", "draw")}
    return xr.Dataset(variables, coords=coords, attrs=posterior.attrs)
