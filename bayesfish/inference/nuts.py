"""Sample until the posterior can be trusted, or until the budget is spent."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr
from pydantic import Field

from bayesfish._cores import local_cores
from bayesfish._progress import Progress
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.inference import budget
from bayesfish.inference.chains import Chains, run_chains
from bayesfish.inference.mixing import draws_to_pass, verdict
from bayesfish.inference.space import Space

_TARGETS = (0.9, 0.95, 0.99, 0.999)
_PILOT_DRAWS, _BLOCK = 200, 1000
# From chains this long, the draws that the checks need are known to within about this factor.
_LONG_ENOUGH, _MARGIN = 500, 3


class Posterior(Protocol):
    def derive(self, theta: Array) -> xr.Dataset:
        """The variables that a draw has, along `sample`, for each row of theta."""

    def checked(self, posterior: xr.Dataset) -> xr.Dataset:
        """Those whose chains must converge."""


class Sampling(Spec):
    """Counts are for each chain. `max_draws` covers every attempt, and lifts the limit on work."""

    draws: int = Field(1000, ge=8)
    tune: int = Field(250, ge=10)
    chains: int = Field(4, ge=1, le=64)
    max_draws: int | None = Field(None, ge=8)
    target_accept: float | None = Field(None, gt=0, lt=1)
    cores: int | None = Field(None, ge=1)

    @property
    def budget(self) -> int:
        return self.max_draws or 32 * self.draws

    @property
    def steps(self) -> float:
        """The limit on work, which grows if more than the usual draws are asked for."""
        return np.inf if self.max_draws else budget.STEPS * max(1, self.chains * self.draws / 4000)


@dataclass(frozen=True)
class Sample:
    """`failures` is empty where every check passed. Else `ending` says why sampling stopped."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    statistics: dict[str, Any]
    notes: tuple[str, ...]
    failures: tuple[str, ...]
    ending: str = ""


def sample(
    problem: Posterior,
    space: Space,
    options: Sampling,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Sample:
    """Draw more while R-hat or ESS fail; after divergences, start again with smaller steps."""
    target = options.target_accept or space.target_accept
    work = budget.Work(options.steps)
    before: Chains | None = None

    def run(label: str, draws: int, more_to_come: int = 0) -> Chains:
        found = run_chains(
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
            depth=work.depth(space, options.chains * (options.tune + draws + more_to_come)),
        )
        work.spend(space, found.gradients)
        return found

    def affordable(at: float) -> int:
        """Draws for each chain at this target. Steps shorten about as (1 - target)^(1/3)."""
        each = chains.statistics["n_steps"].mean() * ((1 - target) / (1 - at)) ** (1 / 3)
        by_work = work.gradients(space) / (options.chains * each) - options.tune
        return int(min(options.budget - spent, by_work))

    for _ in range(space.pilots):
        pilot = run("Learning the posterior's shape", _PILOT_DRAWS, options.tune + options.draws)
        space, before = _refine(space, pilot)

    notes: list[str] = []
    spent = min(options.draws, options.budget)
    chains = run("Sampling", spent)
    while True:
        divergences = int(chains.statistics["diverging"].sum())
        higher = next((step for step in _TARGETS if step > target), None)
        if divergences and higher and affordable(higher) >= options.draws:
            notes.append(
                f"{divergences} draws diverged at a target acceptance of {target:g}, so they "
                f"were all set aside and sampling started again at {higher:g}."
            )
            space, before = (space.fallback(), None) if space.fallback else _refine(space, chains)
            target = higher
            chains, spent = run("Sampling again", options.draws), spent + options.draws
            continue
        result = _summarise(problem, space, chains, options, target, notes)
        if not result.failures:
            return result
        if ending := _ending(result.statistics, options, affordable(target)):
            return replace(result, ending=ending)
        more = min(chains.points.shape[1], affordable(target))
        space, before = _refine(space, chains)
        chains, spent = before + run("Drawing more", more), spent + more


def _ending(statistics: dict[str, Any], options: Sampling, affordable: int) -> str:
    """Why no more is to be drawn, and how to go on; empty if more draws may pass the checks."""
    length, needed = statistics["draws"], draws_to_pass(statistics)
    if statistics["divergences"] and statistics["target_accept"] >= _TARGETS[-1]:
        return "Steps are at their shortest, so more draws will not help. Try maximum likelihood."
    if options.max_draws:
        is_spent = statistics["divergences"] or affordable < 8
        return "Raise max_draws." if is_spent else ""
    lift = f"To run for longer, set max_draws = {2 * options.budget}."
    if statistics["divergences"] or affordable < max(8, length / 10):
        return f"The default budget is spent. {lift}"
    if length >= _LONG_ENOUGH and needed > _MARGIN * (length + affordable):
        return (
            f"Sampling stopped early, as these chains would need far more than its budget. {lift}"
        )
    return ""


def _refine(space: Space, chains: Chains) -> tuple[Space, Chains]:
    """A space that fits these draws better, and the draws in its coordinates."""
    z = chains.points.reshape(-1, space.size)
    better = space.refined(z[:: max(1, len(z) // 4000)])
    moved = better.standardize(space.points(z))
    return better, replace(chains, points=moved.reshape(chains.points.shape))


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
