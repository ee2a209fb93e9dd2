"""Biomass under surplus production. Inside, the state is x = log(B/K)."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.graph.model import add_dimension, dimensions, labelled, notes, report, spread
from bayesfish.assess.production.problem import EXCESS_SD
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.production import (
    CONTINUOUS,
    DISCRETE,
    LEAST_SHARE,
    LOGISTIC,
    MAX_F,
    NODES,
    WEIGHTS,
)

# Of Newton's method for the F that takes a catch, which is then exact to ten digits up to F = 4.
_ITERATIONS = 7


class Path(NamedTuple):
    """`log_depletion` and `biomass` go on to the year after the last catch."""

    log_depletion: Any
    biomass: Any
    mean_biomass: Any
    harvest_rate: Any
    catch: Any


def production(
    stock: Stock,
    r: Any,
    K: Any,
    p: Any = 1.0,
    b0: Any = 1.0,
    process_sd: Any = None,
    dynamics: str = "discrete",
) -> Any:
    """Biomass at the start of each year, from B + (r/p) B (1 - (B/K)^p) - C.

    It adds all that a fit without ages needs to the graph.

    Args:
        stock: The data.
        r: One value, or one a year.
        K: Likewise.
        p: The shape: 1 is Schaefer's and 0 is Fox's.
        b0: The first year's B/K.
        process_sd: Of a normal error in each year's log biomass. With it, the states become
            free variables.
        dynamics: "discrete", or "continuous" for F that is solved from the catch.
    """
    labelled(stock)
    if dynamics not in ("discrete", "continuous"):
        raise InputError(f'dynamics is {dynamics!r}. Give "discrete" or "continuous".')
    stock = stock.aggregate()
    by_year = {}
    for name, value in {"r": r, "K": K}.items():
        by_year[name] = spread(value, stock.years.shape, f"The `{name}` of `production`")
        report(name, *((by_year[name], "year") if pt.as_tensor(value).ndim else (value,)))
    logistic = isinstance(p, int | float) and p == 1
    mode = DISCRETE if dynamics == "discrete" else LOGISTIC if logistic else CONTINUOUS
    p, b0 = report("p", p), report("b0", b0)
    path = follow(stock, by_year["r"], by_year["K"], p, b0, process_sd, stock["catch"].values, mode)
    return path.biomass[:-1]


def follow(
    stock: Stock,
    r: Any,
    K: Any,
    p: Any,
    b0: Any,
    process_sd: Any,
    catch: Any,
    mode: int,
    *,
    given_f: Any = 0.0,
    max_f: float = MAX_F,
    start: Array | None = None,
) -> Path:
    """With r and K by year. `given_f` is fishing beside the catch, in continuous time."""
    graph, count = labelled(stock), len(stock.years)
    p, given_f = pt.as_tensor(p).astype("float64"), given_f * pt.ones(count)
    capacity = pt.concatenate([K, K[-1:]])
    shift = pt.log(K) - pt.log(capacity[1:])
    first = pt.log(pt.as_tensor(b0).astype("float64"))

    def step(r: Any, share: Any, given_f: Any, x: Any, p: Any) -> tuple[Any, Any, Any]:
        if mode == DISCRETE:
            return _discrete_step(x, r, p, share)
        return _continuous_step(x, r, p, share, given_f, max_f, mode == LOGISTIC)

    if process_sd is None:
        later = pytensor.scan(
            lambda shift, *rest: step(*rest)[0] + shift,
            sequences=[shift, r, catch / K, given_f],
            outputs_info=[first],
            non_sequences=[p],
            return_updates=False,
        )
        x = pt.concatenate([first[None], later])
    else:
        add_dimension("state_year", np.r_[stock.years, stock.years[-1] + 1])
        x = pm.Flat("log_depletion", dims=dimensions("state_year"))
        graph.set_initval(x, np.full(count + 1, -0.3) if start is None else start)
        notes().roles["log_depletion"] = "random"
    end, fished, excess = step(r, catch / K, given_f, x[:-1], p)
    if process_sd is not None:
        expected = pt.concatenate([first[None], end + shift])
        pm.Potential("process", pm.logp(pm.Normal.dist(expected, process_sd), x))
    pm.Potential("excess_catch", -((excess / EXCESS_SD) ** 2) / 2)

    exposed = K * pt.exp(fished)
    mean = K * pt.exp(fished + (x[1:] - end - shift) / 2)
    catch = catch + given_f * exposed
    path = Path(x, capacity * pt.exp(x), mean, catch / exposed, catch)
    report("process_sd", 0.0 if process_sd is None else process_sd)
    report("biomass", path.biomass[:-1], "year")
    report("biomass_next", path.biomass[-1])
    for name in ("harvest_rate", "catch", *["mean_biomass"] * (mode != DISCRETE)):
        report(name, getattr(path, name), "year")
    notes().settings["dynamics"] = "discrete" if mode == DISCRETE else "continuous"
    return path


def exprel(z: Any) -> Any:
    """(exp(z) - 1)/z, which is smooth through zero."""
    small = abs(z) < 1e-5
    safe = pt.switch(small, 1.0, z)
    return pt.switch(small, 1 + z / 2 + z**2 / 6, pt.expm1(safe) / safe)


def _exprel_slope(z: Any) -> Any:
    small = abs(z) < 1e-4
    safe = pt.switch(small, 1.0, z)
    return pt.switch(small, 1 / 2 + z / 3, (pt.exp(safe) - exprel(safe)) / safe)


def _discrete_step(x: Any, r: Any, p: Any, catch: Any) -> tuple[Any, Any, Any]:
    """The next x, that which the harvest rate applies to, and the excess of a catch/K too large."""
    grown = 1 - r * x * exprel(p * x)
    grown = pt.switch(grown < 0.5, 0.25 / (1 - pt.minimum(grown, 0.5)), grown)
    share = grown - catch / pt.exp(x)
    excess = pt.log(2 - pt.minimum(share / LEAST_SHARE, 1))
    return x + pt.log(pt.maximum(share, LEAST_SHARE)) - excess, x, excess


def _continuous_step(
    x: Any, r: Any, p: Any, catch: Any, given_f: Any, max_f: float, logistic: bool
) -> tuple[Any, Any, Any]:
    def at(time: Any, x: Any, r: Any, f: Any) -> tuple[Any, Any]:
        """x and its slope in F, from w = ((B/K)^-p - 1)/p, which obeys w' = F - (r - p F) w."""
        decay = (p * f - r) * time
        left = -x * exprel(-p * x) * pt.exp(decay)
        w = left + f * time * exprel(decay)
        by_f = time * (p * left + exprel(decay) + f * time * p * _exprel_slope(decay))
        return -w / exprel(pt.log1p(p * w)), -by_f / (1 + p * w)

    def mean(f: Any) -> tuple[Any, Any]:
        """The year's mean B/K and its slope in F."""
        f = f + given_f
        if logistic:
            gain = r * pt.exp(x) * exprel(r - f)
            return pt.log1p(gain) / r, -pt.exp(x) * _exprel_slope(r - f) / (1 + gain)
        within, by_f = at(NODES, x[..., None], r[..., None], f[..., None])
        weighted = WEIGHTS * pt.exp(within)
        return weighted.sum(axis=-1), (weighted * by_f).sum(axis=-1)

    # The search is over the log of F/catch, in which it rises to the root from below.
    ratio = 1 / mean(0.0)[0]
    for _ in range(_ITERATIONS):
        ratio = pt.minimum(ratio, 2 * max_f / pt.maximum(catch, 1e-100))
        size, slope = mean(ratio * catch)
        elasticity = pt.maximum(1 + ratio * catch * slope / size, 1e-3)
        ratio *= pt.exp(pt.minimum(-pt.log(ratio * size) / elasticity, 20))
    f = pt.minimum(ratio * catch, max_f)
    size = mean(f)[0]
    excess = pt.log(pt.maximum(catch / max_f / size, 1))
    return at(1.0, x, r, f + given_f)[0], pt.log(size), excess
