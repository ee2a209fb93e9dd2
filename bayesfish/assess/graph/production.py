"""Biomass under surplus production. Inside, the state is x = log(B/K)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesfish.assess.graph.model import (
    add_dimension,
    current,
    dimensions,
    labelled,
    notes,
    report,
    spread,
)
from bayesfish.assess.graph.priors import wall
from bayesfish.assess.graph.processes import normal_process
from bayesfish.assess.readings import read
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.production import LEAST_SHARE, MAX_F, NODES, WEIGHTS

# The scale of the penalty on a catch that the stock cannot give.
EXCESS_SD = 0.25
# Steps of Newton's method for the F that takes a catch, which is then exact to ten digits up to
# F = 4. Each doubles the order of the derivatives that are exact, so only the last two carry them.
_HELD_STEPS, _LAST_STEPS = 5, 2


@dataclass(frozen=True)
class _Catch:
    INPUTS = ("values",)

    values: Any


def total_catch(stock: Stock) -> _Catch:
    return _Catch(stock.aggregate()["catch"].values)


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

    Returns:
        The biomass.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> stock = bf.simulate_production(seed=1).stock
        >>> with pm.Model():
        ...     biomass = bf.graph.production(stock, r=0.5, K=pm.LogNormal("K", 7, 0.5))
    """
    labelled(stock)
    if dynamics not in ("discrete", "continuous"):
        raise InputError(f'dynamics is {dynamics!r}. Give "discrete" or "continuous".')
    years, by_year = stock.years, {}
    for name, value in {"r": r, "K": K}.items():
        by_year[name] = spread(value, years.shape, f"The `{name}` of `production`")
        report(name, *((by_year[name], "year") if pt.as_tensor(value).ndim else (value,)))
    path = follow(
        years,
        **by_year,
        p=report("p", p),
        b0=report("b0", b0),
        process_sd=process_sd,
        catch=read(stock, total_catch).values,
        dynamics=dynamics,
    )
    return path.biomass[:-1]


def follow(
    years: np.ndarray,
    *,
    r: Any,
    K: Any,
    p: Any,
    b0: Any,
    process_sd: Any,
    catch: Any,
    dynamics: str,
    given_f: Any = 0.0,
    max_f: float = MAX_F,
    start: Any = None,
) -> Path:
    """With r and K by year. `given_f` is fishing beside the catch, in continuous time.

    Where the stock cannot give the catch, x goes on falling smoothly, and the excess is penalised.
    A hard wall there would stop optimisers and make NUTS diverge.
    """
    capacity, given_f = pt.concatenate([K, K[-1:]]), given_f * pt.ones(len(years))
    shift = pt.log(K) - pt.log(capacity[1:])
    first = pt.log(pt.as_tensor(b0).astype("float64"))
    known = np.float64(p) if isinstance(p, int | float) else None
    p = pt.as_tensor(p).astype("float64")

    def step(shift: Any, r: Any, share: Any, given_f: Any, x: Any, p: Any) -> tuple[Any, Any, Any]:
        p = p if known is None else known
        if dynamics == "discrete":
            end, fished, excess = _discrete_step(x, r, p, share)
        else:
            end, fished, excess = _continuous_step(x, r, p, share, given_f, max_f)
        return end + shift, fished, excess

    if process_sd is None:
        by_year = [shift, r, catch / K, given_f]
        end, fished, excess = pytensor.scan(
            step, by_year, [first, None, None], non_sequences=[p], return_updates=False
        )
        x = pt.concatenate([first[None], end])
    else:
        add_dimension("state_year", np.r_[years, years[-1] + 1])
        x = pm.Flat("log_depletion", dims=dimensions("state_year"))
        current().set_initval(x, (-0.3 if start is None else start) * np.ones(len(years) + 1))
        notes().roles["log_depletion"] = "random"
        end, fished, excess = step(shift, r, catch / K, given_f, x[:-1], p)
        expected, shape = pt.concatenate([first[None], end]), (len(years) + 1, 1)
        log_sd = pt.log(pt.as_tensor(process_sd).astype("float64"))[..., None]
        normal_process("process", x[:, None], expected[:, None], log_sd, shape)
    wall("excess_catch", excess, EXCESS_SD)

    exposed = K * pt.exp(fished)
    # Half of the year's process deviation has come about, on average.
    mean = K * pt.exp(fished + (x[1:] - end) / 2)
    catch = catch + given_f * exposed
    path = Path(x, capacity * pt.exp(x), mean, catch / exposed, catch)
    report("process_sd", 0.0 if process_sd is None else process_sd)
    report("biomass", path.biomass[:-1], "year")
    report("biomass_next", path.biomass[-1])
    for name in ("harvest_rate", "catch", *["mean_biomass"] * (dynamics == "continuous")):
        report(name, getattr(path, name), "year")
    notes().settings["dynamics"] = dynamics
    return path


def exprel(z: Any) -> Any:
    """(exp(z) - 1)/z, which is smooth through zero."""
    small = z * z < 1e-6
    safe = pt.switch(small, 1.0, z)
    return pt.switch(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), pt.expm1(safe) / safe)


def _exprel_slope(z: Any) -> Any:
    small = z * z < 1e-6
    safe = pt.switch(small, 1.0, z)
    return pt.switch(small, 1 / 2 + z * (1 / 3 + z / 8), (1 + (safe - 1) * exprel(z)) / safe)


def _box_cox(x: Any, p: Any) -> Any:
    """(exp(p x) - 1)/p, which is x at p = 0."""
    if isinstance(p, float):
        return pt.expm1(p * x) / p if p else x
    return x * exprel(p * x)


def _discrete_step(x: Any, r: Any, p: Any, catch: Any) -> tuple[Any, Any, Any]:
    """The next x, that which the harvest rate applies to, and the excess of a catch/K too large.

    Far above K, where the equation would take over half of the stock, what is left levels off.
    """
    taken = r * _box_cox(x, p)
    over_half = pt.maximum(taken, 0.5)
    share = 0.25 / over_half + (over_half - taken) - catch / pt.exp(x)
    growth, excess = levelled_off(share)
    return x + growth, x, excess


def levelled_off(share: Any) -> tuple[Any, Any]:
    """The log of B[y+1]/B[y], which falls on smoothly below `LEAST_SHARE`; and how far it is."""
    left = pt.maximum(share, LEAST_SHARE)
    excess = pt.log1p((left - share) / LEAST_SHARE)
    return pt.log(left) - excess, excess


def _continuous_step(
    x: Any, r: Any, p: Any, catch: Any, given_f: Any, max_f: float
) -> tuple[Any, Any, Any]:
    """As `_discrete_step`, with the F that solves F x mean biomass = catch."""
    is_logistic = isinstance(p, float) and p == 1
    start = _box_cox(-x, p)

    def at(time: Any, start: Any, r: Any, f: Any) -> tuple[Any, Any]:
        """x and its slope in F, from w = ((B/K)^-p - 1)/p, which obeys w' = F - (r - p F) w."""
        decay = (p * f - r) * time
        left, spent = start * pt.exp(decay), exprel(decay)
        w = left + f * time * spent
        by_f = time * (p * left + spent + f * time * p * _exprel_slope(decay))
        if isinstance(p, float):
            return -pt.log1p(p * w) / p if p else -w, -by_f / (1 + p * w)
        return -w / exprel(pt.log1p(p * w)), -by_f / (1 + p * w)

    def mean(f: Any) -> tuple[Any, Any]:
        """The year's mean B/K and its slope in F."""
        f = f + given_f
        if is_logistic:
            gain = r * pt.exp(x) * exprel(r - f)
            return pt.log1p(gain) / r, -pt.exp(x) * _exprel_slope(r - f) / (1 + gain)
        within, by_f = at(NODES, start[..., None], r[..., None], f[..., None])
        weighted = WEIGHTS * pt.exp(within)
        return weighted.sum(axis=-1), (weighted * by_f).sum(axis=-1)

    # The search is over the log of F/catch, in which it rises to the root from below.
    ratio, highest = 1 / mean(0.0)[0], 2 * max_f / pt.maximum(catch, 1e-100)
    for count in range(_HELD_STEPS + _LAST_STEPS):
        ratio = pt.minimum(disconnected_grad(ratio) if count == _HELD_STEPS else ratio, highest)
        size, slope = mean(ratio * catch)
        elasticity = pt.maximum(1 + ratio * catch * slope / size, 1e-3)
        ratio *= pt.exp(pt.minimum(-pt.log(ratio * size) / elasticity, 20))
    f = pt.minimum(ratio * catch, max_f)
    size = mean(f)[0]
    excess = pt.log(pt.maximum(catch / max_f / size, 1))
    return at(1.0, start, r, f + given_f)[0], pt.log(size), excess
