"""What an estimator believes about a stock."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.mse.observed import Observed
from bayesfish.population import cohorts
from bayesfish.population.recruitment import CURVES
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.dynamics import AgePopulation, Population, without_ages
from bayesfish.project.reference import production_points

CLOSED_F = 1e-3
SURVIVAL = ("survival_sd", "survival_rho_age", "survival_rho_year")


@dataclass(frozen=True)
class Estimate:
    """By row, for the last year of data. A row that failed has NaN for its `biomass`.

    Attributes:
        biomass: SSB, where the estimator has ages.
        status_quo: The mean F of the last years.
        population: The stock at the start of the next year, if it can be projected.
        unconverged: Rows whose estimate is used although the estimator did not converge.
        draws: How many rows in a run belong to one iteration, as draws of its posterior.
        percentile: Which percentile of those draws' advice is taken.
        reasons: Why rows failed, where that is known.
        history: With ages, the estimated past by row, named as in a fit.
        stock: That history under a forecast's own assumptions, if it has any.
    """

    biomass: Array
    f: Array
    status_quo: Array
    points: Mapping[str, Array]
    population: Population | None
    unconverged: np.ndarray | bool = False
    draws: int = 1
    percentile: float = 50.0
    reasons: tuple[str, ...] = ()
    history: Mapping[str, Array] = field(default_factory=dict)
    stock: AgeStock | None = None


def from_ages(
    data: Observed,
    numbers: Array,
    f: Array,
    m_level: Array,
    f_by_fleet: Array | None = None,
    own_m: Array | None = None,
    **more: Array | None,
) -> Estimate:
    """From numbers and F by (row, year, [fleet,] age), with geometric mean recruitment to come.

    M is `own_m`, by (row, year, age), or else the level times the M that is assumed. `more`
    may have `numbers_next` and `recruits_next`, where a survey of the next year was seen.
    """
    median, last = data.median, {name: values[-1] for name, values in data.biology.items()}
    assert isinstance(median, AgeStock)
    plus_group, m = median.stock.plus_group, last["natural_mortality"] * m_level[:, None]
    future_m = median.recent("natural_mortality") * m_level[:, None]
    if own_m is not None:
        m, future_m = own_m[:, -1], own_m[:, -median.settings.mean_years :].mean(axis=1)
    spawning = (
        last[n] for n in ("stock_weight", "maturity", "f_before_spawning", "m_before_spawning")
    )
    ssb = cohorts.spawning_biomass(numbers[:, -1], f[:, -1], m, *spawning)
    fbar = median.fbar(f[:, -median.settings.mean_years :])
    # A fishery that is all but closed says nothing about selectivity.
    fished = f * (median.fbar(f) >= CLOSED_F)[..., None]
    closed = ~np.reshape(fished.any(axis=(1, 2)), (-1, 1))
    biology = median.biology._replace(
        selectivity=np.where(closed, median.biology.selectivity, median.selectivity(fished)),
        natural_mortality=future_m,
    )
    fleets = None if f_by_fleet is None else median.fleets_with(f_by_fleet)
    biology = fleets.pooled(biology) if fleets else biology
    recruits = np.exp(np.log(numbers[:, :, 0]).mean(axis=1))
    survivors = cohorts.survivors(numbers[:, -1], f[:, -1] + m, plus_group)
    rest = CURVES["mean"], recruits, 0 * recruits, plus_group, median.max_f
    given = {"f_by_fleet": f_by_fleet, "natural_mortality": own_m, **more}
    history = {name: values for name, values in given.items() if values is not None}
    survivors[:, 1:] = history.get("numbers_next", survivors)[:, 1:]
    seen = history.get("recruits_next")
    population = AgePopulation(survivors, (ssb,), biology, *rest, seen, fleets)
    history |= {"numbers": numbers, "f": f, "m_level": m_level}
    return Estimate(ssb, fbar[:, -1], fbar.mean(axis=1), data.points, population, history=history)


def from_production(data: Observed, found: Mapping[str, Array], dynamics: Any) -> Estimate:
    """From what `without_ages` needs, and the last years of `biomass` and `harvest_rate`."""
    population, rates = without_ages(found, dynamics), found["harvest_rate"]
    settings = data.median.settings
    return Estimate(
        biomass=found["biomass"][:, -1],
        f=rates[:, -1],
        status_quo=rates[:, -settings.mean_years :].mean(axis=1),
        points=production_points(population, data.median),
        population=population,
    )
