"""Cohorts, their catch and their spawning biomass. Arrays are by year and age."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.graph.model import current, dimensions, labelled, report, spread, variable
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
    """
    shape = require_ages(stock)
    given = f
    f = spread(f, shape, "The `f` of `cohorts`") * ~stock.closed[:, None]
    if stock.closed.any() and variable("f") is given:
        raise InputError("The fishery was closed in some years. Leave it to `cohorts` to name `f`.")
    if natural_mortality is not None:
        natural_mortality = spread(natural_mortality, shape, "The M of `cohorts`")
        report("natural_mortality", natural_mortality, BY_CELL)
    log_recruits = pt.log(spread(recruits, shape[:1], "The `recruits` of `cohorts`"))
    log_first = pt.log(spread(first_year, (shape[1] - 1,), "The `first_year` of `cohorts`"))
    z = report("f", f, BY_CELL) + mortality(stock, natural_mortality)
    return report("numbers", numbers_at_age(stock, log_recruits, log_first, z), BY_CELL)


def numbers_at_age(stock: Stock, log_recruits: Any, log_first_year: Any, z: Any) -> Any:
    """Each age is the one before it, shifted by a year, so there is no loop over the years."""
    columns = [log_recruits]
    for a in range(1, len(stock.ages)):
        older = columns[-1][:-1] - z[:-1, a - 1]
        columns.append(pt.concatenate([log_first_year[a - 1 : a], older]))
    if stock.plus_group:
        # N[y] = sum over x <= y of arrivals[x] exp(D[x] - D[y]), where D adds up the group's Z.
        # D is measured from its middle, which keeps the exponentials within range.
        decay = pt.concatenate([pt.zeros(1), pt.cumsum(z[:-1, -1])]) - z[:, -1].sum() / 2
        columns[-1] = pt.log(pt.cumsum(pt.exp(columns[-1] + decay))) - decay
    return pt.exp(pt.stack(columns, axis=1))


def survivors(stock: Stock, numbers: Any, z: Any) -> Any:
    """Next year's numbers from the second age up. The last axis is age."""
    alive = numbers * pt.exp(-z)
    older = alive[..., :-1]
    return pt.inc_subtensor(older[..., -1], alive[..., -1]) if stock.plus_group else older


def catch(stock: Stock, numbers: Any, f: Any, natural_mortality: Any = None) -> Any:
    """Baranov's catch in numbers by year and age, N F/Z (1 - exp(-Z)).

    M is by default the graph's `natural_mortality`, and else the stock's.
    """
    z = f + mortality(stock, natural_mortality)
    return numbers * f / z * -pt.expm1(-z)


def ssb(stock: Stock, numbers: Any, f: Any, natural_mortality: Any = None) -> Any:
    """Spawning biomass by year, at the time of spawning. M is as in `catch`."""
    fecundity = quantity(stock, "stock_weight") * quantity(stock, "maturity")
    return (spawners(stock, numbers, f, natural_mortality) * fecundity).sum(axis=1)


def spawners(stock: Stock, numbers: Any, f: Any, natural_mortality: Any = None) -> Any:
    """The numbers that are alive at the time of spawning."""
    f_share, m_share = (quantity(stock, f"{x}_before_spawning") for x in "fm")
    return numbers * pt.exp(-f * f_share - mortality(stock, natural_mortality) * m_share)


def series(stock: Stock, numbers: Any, f: Any, m: Any) -> dict[str, Any]:
    """SSB, Fbar, recruits, biomass and the catch in weight."""
    assert stock.fbar is not None
    first, last = np.array(stock.fbar) - stock.ages[0]
    return {
        "ssb": ssb(stock, numbers, f, m),
        "fbar": f[:, first : last + 1].mean(axis=1),
        "recruits": numbers[:, 0],
        "biomass": (numbers * quantity(stock, "stock_weight")).sum(axis=1),
        "catch": (catch(stock, numbers, f, m) * quantity(stock, "catch_weight")).sum(axis=1),
    }


def mortality(stock: Stock, given: Any = None) -> Any:
    if given is not None:
        return given
    own = variable("natural_mortality")
    if own is not None and own not in current().data_vars:
        return own
    return variable("m_level", 1.0) * stock["natural_mortality"].values


def quantity(stock: Stock, name: str) -> Any:
    """One of the stock's arrays by year and age, as a shared variable of the graph."""
    graph = labelled(stock)
    if (own := variable(name)) is None:
        return pm.Data(name, stock[name].values.copy(), dims=dimensions(BY_CELL))
    return own if own in graph.data_vars else stock[name].values


def require_ages(stock: Stock) -> tuple[int, int]:
    labelled(stock)
    if len(stock.ages) < 2:
        raise InputError(f"'{stock.name}' has no ages, so it has no cohorts. Use `production`.")
    return len(stock.years), len(stock.ages)
