"""The effects of a formula, with their priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults
from bayesfish.assess.formula.design import design
from bayesfish.assess.formula.parse import parse
from bayesfish.assess.graph.model import add_dimension, current, dimensions, labelled, notes
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.graph.processes import ar1_process, declare_process
from bayesfish.assess.names import distinct, slug
from bayesfish.assess.priors import Prior
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


def smooth(
    stock: Stock,
    name: str,
    formula: str,
    *,
    sd: float = 1.0,
    covariates: Mapping[str, Mapping[int, float]] | None = None,
) -> Any:
    """The effects of a formula, such as "~ ps(age) + rw(year)", less its intercept.

    The result is by year and age for a stock with ages, and else by year. So a positive process
    is `level * pt.exp(smooth(...))`, with a `level` of your own.

    Args:
        stock: The data.
        name: It starts the name of each variable that is added.
        formula: In the notation of the catch-at-age model, over `age`, `year` and `cohort`.
        sd: Of the normal prior on each effect that has no penalty. A penalty's own sd has the
            default prior of the catch-at-age model.
        covariates: Values by name and then by year.

    Returns:
        The sum of the effects.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> with pm.Model():
        ...     f = 0.3 * pm.math.exp(bf.graph.smooth(stock, "f", "~ factor(age) + rw(year)"))
    """
    labelled(stock)
    age, year = np.meshgrid(stock.ages if stock.has_ages else [0], stock.years)
    cells = {"year": year.ravel()}
    if stock.has_ages:
        cells |= {"age": age.ravel(), "cohort": (year - age).ravel()}
    try:
        for key in set(parse(formula).names()) & set(covariates or ()):
            values = dict((covariates or {})[key])
            if len(absent := np.setdiff1d(stock.years, list(values))):
                raise InputError(f"'{key}' has no value for {spans(absent)}. Add those years.")
            cells[key] = np.array([values[y] for y in cells["year"]])
        matrices = design(formula, cells)
    except InputError as error:
        raise InputError(f'{name} = "{formula}": {error}') from None
    total, taken = pt.zeros(year.size), [f"{name}_effects"]
    if matrices.fixed:
        columns = np.hstack([term.columns for term in matrices.fixed])
        total += effect(taken[0], columns, prior=Prior(dist="Normal", mu=0.0, sigma=sd))
    for one in matrices.random:
        taken.append(stem := distinct(f"{name}_{slug(one.name)}", taken))
        spread = prior_variable(f"{stem}_sd", defaults.sd_prior(one.kind), role="variance")
        rho = None
        if one.kind == "ar1":
            rho = prior_variable(f"{stem}_rho", defaults.CORRELATION, role="variance")
        total += effect(stem, one.columns, sd=spread, rho=rho, period=one.period)
    return total.reshape(year.shape if stock.has_ages else year.shape[:1])


def effect(
    name: str,
    columns: Array,
    *,
    prior: Any = None,
    sd: Any = None,
    rho: Any = None,
    period: int = 1,
    start: Any = None,
) -> Any:
    """The columns times coefficients, which become the variable `name`.

    These have a `prior` each; or are normal with an `sd`, and with `rho` an AR(1) along series of
    length `period`; or else are flat, for the caller to give a density.
    """
    dims, count = f"{name}_element", columns.shape[1]
    add_dimension(dims, np.arange(count))
    if prior:
        return columns @ prior_variable(name, prior, dims, start, role="mean")
    if sd is not None and rho is None:
        values = pm.Normal(name, 0, sd, dims=dimensions(dims))
        column = values[:, None]
        declare_process(name, column, np.zeros((count, 1)), sd * np.ones((1, 1, 1)), column / sd)
    else:
        values = pm.Flat(name, dims=dimensions(dims))
        if rho is not None:
            series, shape = values.reshape((-1, period)).T, (period, count // period)
            ar1_process(f"{name}_prior", series, 0.0, pt.log(sd), rho, shape)
    if start is not None:
        current().set_initval(values, start)
    notes().roles[name] = "random"
    return columns @ values
