"""Recruits that vary about a stock-recruit curve."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayesfish.assess.contract import CURVE_VALUES
from bayesfish.assess.graph import ages
from bayesfish.assess.graph.model import call, name_of, notes, report, variable
from bayesfish.assess.graph.own_function import OwnFunction, as_tensor, split_settings
from bayesfish.assess.graph.processes import ar1_process
from bayesfish.assess.observations.expected import History
from bayesfish.assess.observations.sources import Population
from bayesfish.assess.readings import read
from bayesfish.assess.spawners import Spawners, spawners_of
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.recruitment import CURVES, known_curve

# The depletion at which a stock that dies out in a draw from the priors stays, as a number.
_EXTINCT = 1e-100


def recruitment(
    stock: Stock,
    curve: str | Callable[..., Any],
    unfished_recruits: Any = None,
    sd: Any = None,
    steepness: Any = None,
    rho: Any = 0.0,
    **parameters: Any,
) -> Any:
    """Give the recruits a lognormal density about a curve of the SSB that spawned them.

    Call it after `cohorts`, whose recruits should then have a flat prior on their logs. The
    projections use this curve, with each draw's own parameters.

    Args:
        stock: The data.
        curve: "beverton-holt", "ricker", "segmented" or "mean". Or your own function,
            `curve(ssb, **parameters)`, which gives the median recruits of one SSB in PyTensor.
        unfished_recruits: The median recruits of an unfished stock with the mean biology.
        sd: Of the log deviations.
        steepness: The share of those recruits at a fifth of the unfished SSB.
        rho: The autocorrelation of the deviations.
        **parameters: Those of your own curve. It also gets any `unfished_recruits` and `steepness`.

    Returns:
        The log deviations, by year.

    Examples:
        >>> import bayesfish as bf, pymc as pm
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4).stock
        >>> with pm.Model(coords={"year": stock.years}) as model:
        ...     recruits = pm.math.exp(pm.Flat("log_recruits", dims="year"))
        ...     numbers = bf.graph.cohorts(stock, recruits, first_year=2e4, f=0.3)
        ...     a, b = pm.LogNormal("a", 11, 1), pm.LogNormal("b", 10, 1)
        ...     sigmoid = lambda ssb, a, b: a * ssb**2 / (b**2 + ssb**2)
        ...     deviations = bf.graph.recruitment(stock, sigmoid, sd=0.5, a=a, b=b)
    """
    population, numbers, f = ages.population_of(stock), variable("numbers"), variable("f")
    named = {"unfished_recruits": unfished_recruits, "steepness": steepness, "sd": sd}
    if not callable(curve):
        if parameters:
            hint = suggest(name := next(iter(parameters)), [*named, "rho"])
            raise InputError(f'The curve "{curve}" has no `{name}`. {hint}')
        if not CURVES[str(known_curve(curve))].steepness:
            del named["steepness"]
    if absent := [n for n, v in named.items() if v is None and (n == "sd" or not callable(curve))]:
        title = f"`{name_of(curve)}`" if callable(curve) else f'"{curve}"'
        raise InputError(f"The curve {title} needs a `{absent[0]}`. Give a number or a variable.")
    if numbers is None or f is None:
        raise InputError("`recruitment` needs the `numbers` and `f`. Call `cohorts` first.")
    spawners = read(stock, spawners_of, "none" if callable(curve) else curve, len(population.years))
    history, log_recruits = ages.history_of(population, numbers, f), pt.log(numbers[:, 0])
    if not callable(curve):
        settings = unfished_recruits, steepness, sd, rho
        return about_curve(population, spawners, curve, log_recruits, history, *settings)
    parameters |= {n: v for n, v in named.items() if v is not None and n != "sd"}
    median = _own_curve(stock, curve, _parents(population, spawners, history), parameters)
    return _deviations(population, log_recruits, pt.log(median), sd, rho, len(population.years))


def _own_curve(stock: Stock, curve: Any, ssb: Any, parameters: Mapping[str, Any]) -> Any:
    given, settings = split_settings(parameters)

    def function(inputs: list[Any]) -> list[Any]:
        values = dict(zip(given, inputs, strict=False)) | settings
        found = call(curve, inputs[-1], stock=stock, keywords=values)
        return [as_tensor(found, f"What `{name_of(curve)}` returns")]

    shapes = [(name, value.type.shape) for name, value in given.items()]
    own = OwnFunction(curve, function, [*shapes, ("ssb", ())])
    if own.shapes != [()]:
        raise InputError(
            f"`{name_of(curve)}` gives an array for one SSB. Give it single parameters: a curve "
            "that changes by year could not be projected."
        )
    own.report(CURVE_VALUES, list(given.values()))
    notes().settings["recruitment"] = own.equation
    return pytensor.scan(
        lambda one, *values: own(*values, one)[0],
        ssb,
        non_sequences=[value.copy() for value in given.values()],
        return_updates=False,
    )


def _parents(population: Population, spawners: Spawners, history: History) -> Any:
    """The SSB that spawned each year class."""
    return (history.spawners(population, pt) * spawners.fecundity).sum(axis=1)[spawners.parents]


def _deviations(
    population: Population, log_recruits: Any, log_median: Any, sd: Any, rho: Any, classes: int
) -> Any:
    rho, deviations = pt.as_tensor(rho).astype("float64"), log_recruits - log_median
    shape = classes, 1
    ar1_process("recruitment", log_recruits[:, None], log_median[:, None], pt.log(sd), rho, shape)
    report("recruitment_sd", sd)
    report("recruitment_rho", rho)
    report("recruitment_deviation", deviations[: len(population.years)], "year")
    return deviations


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
    effect: Any = 0.0,
) -> Any:
    """For each of the spawners' year classes. `effect` is what covariates add to the log."""
    form, classes = CURVES[curve], len(spawners.parents)
    log_median, per_recruit = (pt.log(unfished) + effect) * np.ones(classes), 1.0
    if form.steepness:
        m = history.m.mean(axis=0)
        at_age = spawners.biology[1] * pt.exp(m - pt.cumsum(m) - m * spawners.biology[2])
        per_recruit = at_age.sum() + (at_age[-1] / pt.expm1(m[-1]) if population.plus_group else 0)
        ssb = _parents(population, spawners, history)
        log_median += form.log_relative(ssb / (unfished * per_recruit) + _EXTINCT, steepness, pt)
    a, b = form.from_steepness(pt.as_tensor(unfished), steepness, per_recruit, pt)
    report("recruitment_a", a)
    report("recruitment_b", b)
    notes().settings["recruitment"] = curve
    return _deviations(population, log_recruits, log_median, sd, rho, classes)
