"""From the kernels' states to the reported quantities, and draws from the prior."""

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.production.drift import draw_terms
from bayesfish.assess.production.kernel.density import paths
from bayesfish.assess.production.kernel.inputs import KernelInputs
from bayesfish.assess.production.kernel.trajectory import (
    END,
    EXCESS,
    FISHED,
    STATES,
    Cases,
    offsets,
)
from bayesfish.assess.production.parameters import LOG_B0, LOG_K, LOG_PROCESS_SD, LOG_R, SHAPE
from bayesfish.assess.production.problem import EXCESS_SD, LIMIT_PRECISION
from bayesfish.errors import InputError
from bayesfish.population.production import reference_points


def at_points(problem: KernelInputs, points: Array) -> xr.Dataset:
    """The labelled quantities for each row of points."""
    states, values = paths(problem.data, problem.bare_layout, points)
    return problem.labelled(quantities(problem, states, values))


def quantities(
    problem: KernelInputs, states: Array, values: Array, cases: Cases | None = None
) -> dict[str, Array]:
    """Every reported quantity, for the rows of `density.paths`, each of its own data set."""
    catch, _, effort = cases or problem.own_case
    data = problem.data
    errors_at, q_at, sigma_at, _ = offsets(data)
    terms_at = sigma_at + data.indices
    x, p = states[:, STATES:errors_at], states[:, SHAPE]
    with np.errstate(all="ignore"):
        r, K, b0, process_sd = np.exp(states[:, [LOG_R, LOG_K, LOG_B0, LOG_PROCESS_SD]].T)
        points = reference_points(r, K, p)
        biomass = K[:, None] * np.exp(x)
        catch = catch * np.exp(data.catch[:, 1] * states[:, errors_at:q_at])
        q, sigma = np.exp(states[:, q_at:sigma_at]), np.exp(states[:, sigma_at:terms_at])
        fished = K[:, None] * np.exp(values[:, FISHED])
        if effort.size:
            catch = catch * effort[..., -1] + (effort[..., :-1] * q[:, None]).sum(axis=2) * fished
        rate = catch / fished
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
        if problem.drift.size:
            found["q_drift_terms"] = states[:, terms_at:].reshape(len(states), data.indices, -1)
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


def sample_prior(problem: KernelInputs, rng: np.random.Generator, size: int) -> xr.Dataset:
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
        terms = draw_terms(rng, len(points), data.indices, data.drift.shape[1])
        points[:, count : problem.leading] = terms.reshape(len(points), -1)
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
            return problem.labelled(quantities(problem, states, values))
    raise InputError(
        "Hardly any stock that the priors allow could give this catch and depletion. "
        "Widen the priors, and check that the prior of K is in the units of the catch."
    )
