"""Cohorts, their catch and their spawning biomass. Arrays are by year and age."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesfish.assess.graph.model import current, labelled, report, spread, variable
from bayesfish.assess.observations.expected import History
from bayesfish.assess.observations.sources import Population, whole_population
from bayesfish.assess.readings import read
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

BY_CELL = ("year", "age")


def cohorts(
    stock: Stock, recruits: Any, first_year: Any, f: Any, natural_mortality: Any = None
) -> Any:
    """Numbers by year and age, from N[y + 1, a + 1] = N[y, a] exp(-F - M) and the plus group.

    It adds `numbers` and `f` to the graph, and `natural_mortality` if that is given. F is set to
    zero in the years in which the fishery was closed.

    Args:
        stock: The data.
        recruits: The numbers at the first age, by year.
        first_year: The numbers in the first year, from the second age up.
        f: Fishing mortality, by year and age.
        natural_mortality: By year and age, in place of the stock's.

    Returns:
        The numbers.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> with pm.Model():
        ...     numbers = bf.graph.cohorts(stock, recruits=1e5, first_year=2e4, f=0.3)
    """
    population, given = population_of(stock), f
    shape = len(population.years), len(population.ages)
    f = spread(f, shape, "The `f` of `cohorts`") * population.fished
    if not population.fished.all() and variable("f") is given:
        raise InputError("The fishery was closed in some years. Leave it to `cohorts` to name `f`.")
    if natural_mortality is not None:
        natural_mortality = spread(natural_mortality, shape, "The M of `cohorts`")
        report("natural_mortality", natural_mortality, BY_CELL)
    log_recruits = pt.log(spread(recruits, shape[:1], "The `recruits` of `cohorts`"))
    log_first = pt.log(spread(first_year, (shape[1] - 1,), "The `first_year` of `cohorts`"))
    z = report("f", f, BY_CELL) + mortality(population, natural_mortality)
    return report("numbers", numbers_at_age(population, log_recruits, log_first, z), BY_CELL)


def numbers_at_age(population: Population, log_recruits: Any, log_first_year: Any, z: Any) -> Any:
    """Each age is the one before it, shifted by a year, so there is no loop over the years."""
    columns = [log_recruits]
    for a in range(1, len(population.ages)):
        older = columns[-1][:-1] - z[:-1, a - 1]
        columns.append(pt.concatenate([log_first_year[a - 1 : a], older]))
    if population.plus_group:
        # N[y] = sum over x <= y of arrivals[x] exp(D[x] - D[y]), where D adds up the group's Z.
        # D is measured from its middle, which keeps the exponentials within range.
        # So does a cap on Z, at a height that leaves no survivors to speak of.
        own = pt.minimum(z[:-1, -1], max(20.0, 1000 / len(population.years)))
        decay = pt.concatenate([pt.zeros(1), pt.cumsum(own)]) - own.sum() / 2
        columns[-1] = pt.log(pt.cumsum(pt.exp(columns[-1] + decay))) - decay
    return pt.exp(pt.stack(columns, axis=1))


def survivors(population: Population, numbers: Any, z: Any) -> Any:
    """Next year's numbers from the second age up. The last axis is age."""
    alive = numbers * pt.exp(-z)
    older = alive[..., :-1]
    return pt.inc_subtensor(older[..., -1], alive[..., -1]) if population.plus_group else older


def catch(stock: Stock, numbers: Any, f: Any, natural_mortality: Any = None) -> Any:
    """Baranov's catch in numbers by year and age, N F/Z (1 - exp(-Z)).

    M is by default the graph's `natural_mortality`, and else the stock's.

    Args:
        stock: The data.
        numbers: By year and age.
        f: Likewise.
        natural_mortality: Likewise.

    Returns:
        The expression.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> with pm.Model():
        ...     numbers = bf.graph.cohorts(stock, recruits=1e5, first_year=2e4, f=0.3)
        ...     caught = bf.graph.catch(stock, numbers, f=0.3)
    """
    return history_of(population_of(stock), numbers, f, natural_mortality).catch(pt)[:, 0]


def ssb(stock: Stock, numbers: Any, f: Any, natural_mortality: Any = None) -> Any:
    """Spawning biomass by year, at the time of spawning. M is as in `catch`.

    Args:
        stock: The data.
        numbers: By year and age.
        f: Likewise.
        natural_mortality: Likewise.

    Returns:
        The expression.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> with pm.Model():
        ...     numbers = bf.graph.cohorts(stock, recruits=1e5, first_year=2e4, f=0.3)
        ...     spawners = bf.graph.ssb(stock, numbers, f=0.3)
    """
    population = population_of(stock)
    return series(population, history_of(population, numbers, f, natural_mortality))["ssb"]


def history_of(population: Population, numbers: Any, f: Any, m: Any = None) -> History:
    """Of one fleet. M is as in `catch`."""
    ones = np.ones((len(population.years), len(population.ages)))
    numbers, f, m = (pt.as_tensor(x) * ones for x in (numbers, f, mortality(population, m)))
    return History(numbers, f[:, None], m)


def series(population: Population, history: History) -> dict[str, Any]:
    """SSB, Fbar, recruits, biomass and the catch in weight."""
    weight, maturity = (population.biology[name] for name in ("stock_weight", "maturity"))
    return {
        "ssb": (history.spawners(population, pt) * (weight * maturity)).sum(axis=1),
        "fbar": history.f[:, np.flatnonzero(population.in_fbar)].mean(axis=1),
        "recruits": history.numbers[:, 0],
        "biomass": (history.numbers * weight).sum(axis=1),
        "catch": (history.catch(pt) * population.by_fleet["catch_weight"]).sum(axis=(1, 2)),
    }


def mortality(population: Population, given: Any = None) -> Any:
    if given is not None:
        return given
    own = variable("natural_mortality")
    if own is not None and own not in current().data_vars:
        return own
    return variable("m_level", 1.0) * population.biology["natural_mortality"]


def population_of(stock: Stock) -> Population:
    """Over the catch years, with one fleet."""
    labelled(stock)
    if len(stock.ages) < 2:
        raise InputError(f"'{stock.name}' has no ages, so it has no cohorts. Use `production`.")
    return read(stock, whole_population)
