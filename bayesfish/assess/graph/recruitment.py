"""Recruits that vary about a stock-recruit curve."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.catch_at_age.recruitment import spawners_of
from bayesfish.assess.graph import ages
from bayesfish.assess.graph.model import notes, report, variable
from bayesfish.assess.graph.smooths import ar1_density
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.recruitment import CURVES, known_curve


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
    ages.require_ages(stock)
    numbers, f = variable("numbers"), variable("f")
    if CURVES[str(known_curve(curve))].steepness and steepness is None:
        raise InputError(f'The curve "{curve}" needs a `steepness`. Give a number or a variable.')
    if numbers is None or f is None:
        raise InputError("`recruitment` needs the `numbers` and `f`. Call `cohorts` first.")
    history = numbers, f, ages.mortality(stock)
    settings = unfished_recruits, steepness, sd, rho
    return about_curve(stock, curve, pt.log(numbers[:, 0]), history, *settings)


def about_curve(
    stock: Stock,
    curve: str,
    log_recruits: Any,
    history: tuple[Any, Any, Any],
    unfished: Any,
    steepness: Any,
    sd: Any,
    rho: Any,
    *,
    classes: int | None = None,
) -> Any:
    """For `classes` year classes, from numbers, F and M."""
    parents, form = spawners_of(stock, curve, classes or len(stock.years)), CURVES[curve]
    log_median, per_recruit = pt.log(unfished), 1.0
    if form.steepness:
        m = pt.as_tensor(history[2]).mean(axis=0)
        at_age = parents.biology[1] * pt.exp(m - pt.cumsum(m) - m * parents.biology[2])
        per_recruit = at_age.sum() + (at_age[-1] / pt.expm1(m[-1]) if stock.plus_group else 0)
        ssb = (ages.spawners(stock, *history) * parents.fecundity).sum(axis=1)[parents.parents]
        log_median += form.log_relative(ssb / (unfished * per_recruit), steepness, pt)
    deviations = log_recruits - log_median
    pm.Potential("recruitment", ar1_density(deviations[None], sd, rho))
    a, b = form.from_steepness(pt.as_tensor(unfished), steepness, per_recruit, pt)
    for name, value in {"a": a, "b": b, "sd": sd, "rho": np.float64(0) + rho}.items():
        report(f"recruitment_{name}", value)
    report("recruitment_deviation", deviations[: len(stock.years)], "year")
    notes().settings["recruitment"] = curve
    return deviations
