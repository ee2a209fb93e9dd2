"""From the kernels' states to labelled draws, and from those to predictions and warnings."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.priors import Prior
from bayesfish.assess.problem import Prediction
from bayesfish.assess.production.density import paths
from bayesfish.assess.production.likelihood import EXCESS_SD, LIMIT_PRECISION
from bayesfish.assess.production.parameters import SIZES
from bayesfish.assess.production.trajectory import (
    END,
    EXCESS,
    FISHED,
    LAPLACE,
    LOG_B0,
    LOG_K,
    LOG_PROCESS_SD,
    LOG_R,
    SHAPE,
    STATES,
    STUDENT,
    YEAR_MEAN,
    Data,
    follow,
    offsets,
)
from bayesfish.errors import InputError
from bayesfish.population.production import LEAST_SHARE, reference_points

if TYPE_CHECKING:
    from bayesfish.assess.production.problem import ProductionProblem

# The data inform a parameter if they leave less than this share of its prior's spread.
_INFORMED = 0.8
VAGUE = "The data say little about"


@dataclass(frozen=True)
class LaplacePrediction(Prediction):
    """Double exponential errors, whose standard deviation is `sd`."""

    def log_density(self, observed: Array) -> Array:
        return -np.sqrt(2) * np.abs(observed - self.mean) / self.sd - np.log(np.sqrt(2) * self.sd)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.laplace(self.mean, self.sd / np.sqrt(2))


def step_values(data: Data, state: Array) -> Array:
    """One row of the values of `density.paths`, for a state that is already known."""
    return follow(data, state)[:, : EXCESS + 1, 0].T


def quantities(
    problem: "ProductionProblem", states: Array, values: Array, catch: Array
) -> dict[str, Array]:
    """Every reported quantity, for the rows of `density.paths` and the observed catch."""
    data = problem.data
    errors_at, q_at, sigma_at, _ = offsets(data)
    x, p = states[:, STATES:errors_at], states[:, SHAPE]
    with np.errstate(all="ignore"):
        r, K, b0, process_sd = np.exp(states[:, [LOG_R, LOG_K, LOG_B0, LOG_PROCESS_SD]].T)
        points = reference_points(r, K, p)
        biomass = K[:, None] * np.exp(x)
        catch = catch * np.exp(data.catch[:, 1] * states[:, errors_at:q_at])
        rate = catch / (K[:, None] * np.exp(values[:, FISHED]))
        q, sigma = np.exp(states[:, q_at:sigma_at]), np.exp(states[:, sigma_at:])
        found = {"r": r, "K": K, "p": p, "b0": b0, **points._asdict()} | {
            "process_sd": process_sd * data.process_error,
            "biomass_next": biomass[:, -1],
            "q": q,
            "sigma": sigma,
            "biomass": biomass[:, :-1],
            "harvest_rate": rate,
            "catch": catch,
            "b_bmsy": biomass[:, :-1] / points.bmsy[:, None],
            "f_fmsy": rate / points.fmsy[:, None],
        }
        if problem.model.dynamics == "continuous":
            mean = values[:, FISHED] + (x[:, 1:] - values[:, END]) / 2
            found["mean_biomass"] = K[:, None] * np.exp(mean)
        aliases = {
            "m": p + 1,
            "process_variance": process_sd**2,
            "unfished_index": q * K[:, None],
            "sigma_squared": sigma**2,
        }
    return found | {name: value for name, value in aliases.items() if name in problem.priors}


def labelled(problem: "ProductionProblem", found: dict[str, Array]) -> xr.Dataset:
    by_index = ("q", "sigma", "unfished_index", "sigma_squared")
    variables = {
        name: (("sample", "index" if name in by_index else "year")[: value.ndim], value)
        for name, value in found.items()
        if problem.names or name not in by_index
    }
    coords = {"year": problem.stock.years} | ({"index": problem.names} if problem.names else {})
    return xr.Dataset(variables, coords=coords)


def predict(problem: "ProductionProblem", draws: xr.Dataset) -> Prediction:
    data = problem.data
    if not problem.names:
        return Prediction(*np.empty((2, draws.sizes["sample"], 0)))
    draws = draws.sel(year=problem.stock.years, index=problem.names).transpose("sample", ...)
    (year, index), time = data.cells.T, data.points[:, 1]
    biomass = np.column_stack([draws["biomass"].values, draws["biomass_next"].values])
    seen = (1 - time) * biomass[:, year] + time * biomass[:, year + 1]
    if (time == YEAR_MEAN).any():
        seen = np.where(time == YEAR_MEAN, draws["mean_biomass"].values[:, year], seen)
    with np.errstate(divide="ignore"):
        mean = np.log(draws["q"].values[:, index] * seen)
    sd = np.sqrt(data.points[:, 2] + draws["sigma"].values[:, index] ** 2)
    if data.errors == LAPLACE:
        return LaplacePrediction(mean, sd)
    return Prediction(mean, sd, data.df if data.errors == STUDENT else np.inf)


def log_priors(problem: "ProductionProblem", draws: xr.Dataset) -> dict[str, Array]:
    """Priors of one index or one year are given as densities of the log."""
    densities = {}
    for parameter, w in zip(problem.free, problem.free_values(draws).T, strict=True):
        prior = problem.model.priors[parameter.label]
        density = prior._log_density(np.exp(w) - parameter.offset)
        densities[parameter.label] = density + (w if parameter.members else 0)
    biomass = np.column_stack([draws["biomass"].values, draws["biomass_next"].values])
    for year, prior in problem.model.depletion.items():
        share = biomass[:, year - problem.stock.years[0]] / draws["K"].values
        densities[f"depletion[{year}]"] = prior._log_density(share) + np.log(share)
    return densities


def sample_prior(problem: "ProductionProblem", rng: np.random.Generator, size: int) -> xr.Dataset:
    """Run the model forward from its priors, and keep each path as often as its penalties allow.

    So the draws are of stocks that could give the catch, as the posterior's are.
    """
    data, layout, count = problem.data, problem.layout, len(problem.free)
    blind = data._replace(
        cells=data.cells[:0], points=data.points[:0], depletion=data.depletion[:0]
    )
    blind = blind._replace(slack=np.inf)
    grid = np.linspace(-7, 1, 4001)
    kept: list[tuple[Array, Array]] = []
    for _ in range(200):
        points = rng.standard_normal((max(2 * size, 500), len(problem.labels)))
        for j, parameter in enumerate(problem.free):
            prior = problem.model.priors[parameter.label]
            points[:, j] = parameter.working(prior._draw(rng, len(points)))
        states, values = paths(blind, layout, points)
        x = states[:, STATES : offsets(data)[0]]
        with np.errstate(all="ignore"):
            outside = x[:, :-1] - x[:, :-1].clip(data.lowest, data.highest)
            penalty = (values[:, EXCESS] / EXCESS_SD) ** 2 + LIMIT_PRECISION * outside**2
            log_chance = -penalty.sum(axis=1) / 2
            for year, prior in problem.model.depletion.items():
                at = x[:, year - problem.stock.years[0]]
                top = np.nanmax(np.nan_to_num(prior._log_density(np.exp(grid)) + grid, posinf=-99))
                log_chance += prior._log_density(np.exp(at)) + at - top
        keep = np.log(rng.uniform(size=len(points))) < log_chance
        keep &= np.isfinite(x).all(axis=1) & np.isfinite(points[:, :count]).all(axis=1)
        kept.append((states[keep], values[keep]))
        if sum(len(part) for part, _ in kept) >= size:
            states, values = (np.concatenate(parts)[:size] for parts in zip(*kept, strict=True))
            return labelled(problem, quantities(problem, states, values, data.catch[:, 0]))
    raise InputError(
        "Hardly any stock that the priors allow could give this catch and depletion. "
        "Widen the priors, and check that the prior of K is in the units of the catch."
    )


def vague(problem: "ProductionProblem", draws: xr.Dataset, under_priors: bool) -> list[str]:
    """A warning for each of r and K, or what stands in their place, that the data left vague."""
    alerts = []
    for parameter in problem.parameters[:2]:
        prior, name = parameter.prior, parameter.name
        if prior is None or draws.sizes["sample"] < 20:
            continue
        low, high = np.quantile(draws[name].values, [0.05, 0.95])
        found = f"{VAGUE} {name}: its 90% interval, {low:.3g} to {high:.3g},"
        limits = prior._quantile([0.05, 0.95]) if under_priors and prior._is_proper else (1, np.inf)
        if not problem.names:
            alerts.append(f"{VAGUE} {name}: with no index, it rests on the priors and the catch.")
        elif high / low > (limits[1] / limits[0]) ** _INFORMED:
            alerts.append(
                f"{found} is nearly as wide as that of its prior, {prior}. Status may rest on "
                "that prior, so justify it and try others."
            )
        elif under_priors and name in SIZES and _is_open_above(prior, draws[name].values):
            alerts.append(
                f"{found} ends where its prior does, as the data do not rule out a larger stock. "
                f"Justify that prior, {prior}, and try others."
            )
        elif high / low > 10:
            alerts.append(f"{found} spans more than tenfold. Give it a prior that you can justify.")
    return alerts


def _is_open_above(prior: Prior, values: Array) -> bool:
    """Under a level likelihood, a tenth of the prior's mass above the median is above the 95%."""
    if not prior._is_proper:
        return False
    above_median, above_limit = prior._scipy().sf(np.quantile(values, [0.5, 0.95]))
    return bool(above_limit < 0.2 * above_median)


def review(problem: "ProductionProblem", draws: xr.Dataset) -> tuple[str, ...]:
    """Where the data left r or K vague, and where the stock cannot give the catch."""
    alerts = [*problem.unused, *vague(problem, draws, under_priors=True)]
    left = np.column_stack([draws["biomass"].values[:, 1:], draws["biomass_next"].values])
    if problem.model.dynamics == "continuous":
        short = draws["harvest_rate"].values > problem.data.max_f
    else:
        short = left < LEAST_SHARE * draws["biomass"].values
    if (share := short.any(axis=1).mean()) > 0.05:
        year = problem.stock.years[short.mean(axis=0).argmax()]
        alerts.append(
            f"In {share:.0%} of the draws the stock cannot give the catch of {year}. Check that "
            "catch, and any fixed values or bounds that keep the stock small."
        )
    return tuple(alerts)
