"""Biomass under a yearly step that the user writes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesfish.assess.graph.model import (
    add_dimension,
    call,
    current,
    dimensions,
    labelled,
    name_of,
    notes,
    report,
    variable,
)
from bayesfish.assess.graph.own_function import OwnFunction, as_tensor, split_settings
from bayesfish.assess.graph.priors import wall
from bayesfish.assess.graph.processes import normal_process
from bayesfish.assess.graph.production import EXCESS_SD, levelled_off, total_catch
from bayesfish.assess.own_dynamics import STEP_VALUES
from bayesfish.assess.readings import read
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


def dynamics(
    stock: Stock,
    step: Callable[..., Mapping[str, Any]],
    /,
    start: Mapping[str, Any],
    process_sd: Any = None,
    **parameters: Any,
) -> Any:
    """Biomass from your own yearly step, which the reference points and projections then use too.

    Args:
        stock: The data.
        step: `step(state, catch, **parameters)` gives next year's state from this year's, in
            PyTensor. A state is a dict with "biomass", and any other numbers or arrays.
        start: The state in the first catch year.
        process_sd: Of a normal error in each year's log biomass, after the step.
        **parameters: Variables, numbers or arrays. The step sees one year of any that has a value
            for each year, and the future keeps the last. An `int` or a text is passed on as it is.

    Returns:
        The biomass at the start of each catch year.

    Examples:
        >>> import bayesfish as bf, pymc as pm
        >>> def step(state, catch, r, K):
        ...     b = state["biomass"]
        ...     return {"biomass": b + r * b * (1 - b / K) - catch}
        >>> def schaefer(stock):
        ...     with pm.Model() as model:
        ...         r, K = pm.LogNormal("r", -0.7, 0.3), pm.LogNormal("K", 7, 0.5)
        ...         bf.graph.dynamics(stock, step, start={"biomass": K}, r=r, K=K)
        ...         bf.graph.observe(stock)
        ...     return model
        >>> fit = bf.PyMCModel(schaefer).optimize(bf.simulate_production(seed=1).stock, draws=20)
        >>> round(float(fit.best["bmsy"] / fit.best["K"]), 3)
        0.5
    """
    labelled(stock)
    if variable("biomass") is not None:
        raise InputError("This graph has a `biomass` already. Leave it to `dynamics` to name that.")
    years, first = len(stock.years), _first_state(step, start)
    given, settings = split_settings(parameters)
    by_year = {name: x for name, x in given.items() if x.type.shape[:1] == (years,)}
    steady = {name: x for name, x in given.items() if name not in by_year}
    last = {name: x[-1] for name, x in by_year.items()} | steady
    own = _own_step(stock, step, first, last, settings)
    size, count, catch = first["biomass"], len(first), read(stock, total_catch).values

    # The state is x = log(biomass / the starting biomass), which owes little to the stock's scale.
    def year(x: Any, others: Any, catch: Any, values: Any, size: Any) -> list[Any]:
        biomass = size * pt.exp(x)
        grown, *others = own(biomass, *others, *values, catch)
        growth, excess = levelled_off(grown / biomass)
        return [x + growth, *others, excess]

    def from_last_year(catch: Any, *rest: Any) -> list[Any]:
        yearly, (x, *others), fixed = _cut(rest, len(by_year), count)
        return year(x, others, catch, [*yearly, *fixed[:-1]], fixed[-1])

    def from_the_states(x: Any, catch: Any, *rest: Any) -> list[Any]:
        yearly, others, fixed = _cut(rest, len(by_year), count - 1)
        return year(x, others, catch, [*yearly, *fixed[:-1]], fixed[-1])

    series, others = [catch, *by_year.values()], list(first.values())[1:]
    shared = {
        "non_sequences": [x.copy() for x in (*steady.values(), size)],
        "return_updates": False,
    }
    zero = pt.zeros((), "float64")
    if process_sd is None:
        end, *later, excess = pytensor.scan(from_last_year, series, [zero, *others, None], **shared)
        x = pt.concatenate([zero[None], end])
    else:
        add_dimension("state_year", np.r_[stock.years, stock.years[-1] + 1])
        x = pm.Flat("log_depletion", dims=dimensions("state_year"))
        current().set_initval(x, np.full(years + 1, -0.3))
        notes().roles["log_depletion"] = "random"
        series, starts = [x[:-1], *series], [None, *others, None]
        end, *later, excess = pytensor.scan(from_the_states, series, starts, **shared)
        expected, log_sd = pt.concatenate([zero[None], end]), pt.log(_single(process_sd))
        normal_process("process", x[:, None], expected[:, None], log_sd, (years + 1, 1))
        report("process_deviation", x[1:] - end, "year")
    wall("excess_catch", excess, EXCESS_SD)

    biomass = size * pt.exp(x)
    report("process_sd", 0.0 if process_sd is None else process_sd)
    report("biomass", biomass[:-1], "year")
    report("biomass_next", biomass[-1])
    report("harvest_rate", catch / biomass[:-1], "year")
    report("catch", catch, "year")
    own.report(STEP_VALUES, [biomass[-1], *(state[-1] for state in later), *last.values()])
    notes().settings["dynamics"] = own.equation
    kept = f", with the last year's {', '.join(by_year)}" * bool(by_year)
    notes().remarks.append(f"The reference points and projections run {own.equation!r}{kept}.")
    return biomass[:-1]


def _first_state(step: Any, start: Any) -> dict[str, Any]:
    """With the biomass first."""
    if not callable(step):
        raise InputError(f"`dynamics` takes a function as its step, not a {type(step).__name__}.")
    if not isinstance(start, Mapping) or "biomass" not in start:
        raise InputError('The `start` of `dynamics` needs a biomass, as in {"biomass": K}.')
    names = dict.fromkeys(["biomass", *start])
    first = {name: as_tensor(start[name], f"The start of '{name}'") for name in names}
    if first["biomass"].ndim:
        raise InputError("The start of 'biomass' is an array. Give the total, as one number.")
    return first


def _own_step(
    stock: Stock,
    step: Callable[..., Any],
    first: Mapping[str, Any],
    parameters: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> OwnFunction:
    def function(inputs: list[Any]) -> list[Any]:
        state = dict(zip(first, inputs, strict=False))
        values = dict(zip(parameters, inputs[len(first) : -1], strict=True))
        found = call(step, state, inputs[-1], stock=stock, keywords=values | dict(settings))
        if not isinstance(found, Mapping) or set(found) != set(first):
            what = f"{list(found)}" if isinstance(found, Mapping) else f"a {type(found).__name__}"
            raise InputError(
                f"`{name_of(step)}` returns {what}. Make it return a dict with the keys of "
                f"`start`: {list(first)}."
            )
        return [pt.as_tensor(found[name]).astype("float64") for name in first]

    shapes = [(name, x.type.shape) for name, x in (*first.items(), *parameters.items())]
    own = OwnFunction(step, function, [*shapes, ("catch", ())])
    for (name, shape), found in zip(shapes, own.shapes, strict=False):
        if found != shape:
            raise InputError(
                f"`{name_of(step)}` gives '{name}' the shape {found}, and its start has {shape}. "
                "Make them agree. A parameter by year needs a value for each catch year."
            )
    return own


def _single(process_sd: Any) -> Any:
    if (sd := as_tensor(process_sd, "`process_sd`")).ndim:
        raise InputError("The `process_sd` of `dynamics` is an array. Give one number.")
    return sd


def _cut(values: Any, first: int, second: int) -> tuple[Any, Any, Any]:
    return values[:first], values[first : first + second], values[first + second :]
