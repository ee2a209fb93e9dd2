"""Recruits that vary about a stock-recruit curve."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesfish.assess.graph import ages
from bayesfish.assess.graph.model import notes, report, variable
from bayesfish.assess.graph.processes import ar1_process
from bayesfish.assess.observations.expected import History
from bayesfish.assess.observations.sources import Population
from bayesfish.assess.readings import read
from bayesfish.assess.spawners import Spawners, spawners_of
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.recruitment import CURVES, known_curve

# The depletion at which a stock that dies out in a draw from the priors stays, as a number.
_EXTINCT = 1e-100


def recruitment(
    stock: Stock,
    curve: str,
    unfished_recruits: Any,
    sd: Any,
    steepness: Any = None,
    rho: Any = 0.0,
) -> Any:
    """Give the recruits a lognormal density about a curve of the SSB that spawned them.

    Call it after `cohorts`, whose recruits should then have a flat prior on their logs. The
    projections use this curve, with each draw's own parameters. It returns the log deviations.

    Args:
        stock: The data.
        curve: "beverton-holt", "ricker", "segmented" or "mean".
        unfished_recruits: The median recruits of an unfished stock with the mean biology.
        sd: Of the log deviations.
        steepness: The share of those recruits at a fifth of the unfished SSB.
        rho: The autocorrelation of the deviations.
    """
    population, numbers, f = ages.population_of(stock), variable("numbers"), variable("f")
    if CURVES[str(known_curve(curve))].steepness and steepness is None:
        raise InputError(f'The curve "{curve}" needs a `steepness`. Give a number or a variable.')
    if numbers is None or f is None:
        raise InputError("`recruitment` needs the `numbers` and `f`. Call `cohorts` first.")
    spawners = read(stock, spawners_of, curve, len(population.years))
    history, settings = (
        ages.history_of(population, numbers, f),
        (unfished_recruits, steepness, sd, rho),
    )
    return about_curve(population, spawners, curve, pt.log(numbers[:, 0]), history, *settings)


def about_curve(
    population: Population,
    spawners: Spawners,
    curve: str,
    log_recruits: Any,
    history: History,
    unfished: Any,
    steepness: Any,
    sd: Any,
    rho: Any,
) -> Any:
    """For each of the spawners' year classes."""
    form, classes = CURVES[curve], len(spawners.parents)
    log_median, per_recruit = pt.log(unfished) * np.ones(classes), 1.0
    if form.steepness:
        m = history.m.mean(axis=0)
        at_age = spawners.biology[1] * pt.exp(m - pt.cumsum(m) - m * spawners.biology[2])
        per_recruit = at_age.sum() + (at_age[-1] / pt.expm1(m[-1]) if population.plus_group else 0)
        ssb = (history.spawners(population, pt) * spawners.fecundity).sum(axis=1)[spawners.parents]
        log_median += form.log_relative(ssb / (unfished * per_recruit) + _EXTINCT, steepness, pt)
    rho, deviations = pt.as_tensor(rho).astype("float64"), log_recruits - log_median
    ar1_process(
        "recruitment", log_recruits[:, None], log_median[:, None], pt.log(sd), rho, (classes, 1)
    )
    a, b = form.from_steepness(pt.as_tensor(unfished), steepness, per_recruit, pt)
    for name, value in {"a": a, "b": b, "sd": sd, "rho": rho}.items():
        report(f"recruitment_{name}", value)
    report("recruitment_deviation", deviations[: len(population.years)], "year")
    notes().settings["recruitment"] = curve
    return deviations
