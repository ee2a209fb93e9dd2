"""Pella-Tomlinson surplus production, by yearly steps or in continuous time.

    discrete:    B[y+1] = B + (r/p) B (1 - (B/K)^p) - C,  and the harvest rate is C/B
    continuous:  dB/dt  = (r/p) B (1 - (B/K)^p) - F B,    and C = F x mean biomass

Schaefer is p = 1 and Fox is the limit p -> 0. The kernels work on x = log(B/K).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesfish._jit import kernel

MAX_HARVEST_RATE = 0.9
MAX_F = 8.0
# The least share of this year's biomass that a yearly step can leave.
LEAST_SHARE = 0.05

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


class ReferencePoints(NamedTuple):
    msy: np.ndarray
    bmsy: np.ndarray
    fmsy: np.ndarray


class Year(NamedTuple):
    """One year's outcome. `biomass` is at its end, and `capped` marks a target not reached."""

    biomass: np.ndarray
    catch: np.ndarray
    harvest_rate: np.ndarray
    capped: np.ndarray


def bmsy_share(p: ArrayLike) -> np.ndarray:
    """Bmsy/K = (1 + p)^(-1/p), which is 1/e at p = 0."""
    p = np.asarray(p, dtype=float)
    return np.exp(-np.divide(np.log1p(p), p, out=np.ones_like(p), where=p != 0))


def shape_for(bmsy_k: float) -> float:
    """The shape p at which Bmsy/K has this value."""
    from scipy.optimize import brentq

    if bmsy_k == 0.5:
        return 1.0
    return float(brentq(lambda p: bmsy_share(p) - bmsy_k, -1 + 1e-12, 1e6, xtol=1e-14))


def reference_points(r: ArrayLike, K: ArrayLike, p: ArrayLike) -> ReferencePoints:
    """Bmsy = K (1 + p)^(-1/p), Fmsy = r/(1 + p), and MSY is their product."""
    bmsy = np.asarray(K) * bmsy_share(p)
    fmsy = np.asarray(r) / (1 + np.asarray(p))
    return ReferencePoints(bmsy * fmsy, bmsy, fmsy)


def stochastic_points(r: ArrayLike, K: ArrayLike, p: ArrayLike, sd: ArrayLike) -> ReferencePoints:
    """SPiCT's points under process error of this sd (Pedersen and Berg 2017).

    With the deterministic B, F and MSY, and v = sd^2:

        Bmsy = B [1 - (1 + F (p - 1)/2) v / (F (2 - F)^2)]
        Fmsy = F - p (1 - F) v / (2 - F)^2
        MSY  = MSY [1 - (p + 1)/2 v / (1 - (1 - F)^2)]

    They are expansions in v, and all three are NaN where one is not positive or F is 2 or more.
    """
    (msy, b, f), p, v = reference_points(r, K, p), np.asarray(p), np.square(sd)
    with np.errstate(divide="ignore", invalid="ignore"):
        points = np.array(
            np.broadcast_arrays(
                msy * (1 - (p + 1) / 2 * v / (1 - (1 - f) ** 2)),
                b * (1 - (1 + f * (p - 1) / 2) * v / (f * (2 - f) ** 2)),
                f - p * (1 - f) * v / (2 - f) ** 2,
            )
        )
    return ReferencePoints(*np.where((points > 0).all(axis=0) & (f < 2), points, np.nan))


def surplus(biomass: ArrayLike, r: ArrayLike, K: ArrayLike, p: ArrayLike) -> np.ndarray:
    """(r/p) B (1 - (B/K)^p): the catch that would hold the stock at this biomass."""
    from scipy.special import boxcox

    biomass = np.asarray(biomass, dtype=float)
    share = np.where(biomass > 0, biomass / np.asarray(K), 1.0)
    return -np.asarray(r) * biomass * boxcox(share, p)


def step(
    biomass: ArrayLike,
    r: ArrayLike,
    K: ArrayLike,
    p: ArrayLike,
    *,
    catch: ArrayLike | None = None,
    harvest_rate: ArrayLike | None = None,
    dynamics: str = "discrete",
    max_rate: float | None = None,
) -> Year:
    """Fish for one year, to a catch or at a rate, without process error. Arguments broadcast.

    The rate (F in continuous time) is capped at `max_rate`, and in a yearly step also where it
    would leave less than `LEAST_SHARE` of the biomass.
    """
    if (catch is None) == (harvest_rate is None):
        raise ValueError("Give either a catch or a harvest rate.")
    continuous = {"discrete": False, "continuous": True}[dynamics]
    if max_rate is None:
        max_rate = MAX_F if continuous else MAX_HARVEST_RATE
    target = harvest_rate if catch is None else catch
    given = np.array(np.broadcast_arrays(biomass, r, K, p, np.asarray(target)), dtype=float)
    out = _step_all(given.reshape(5, -1), catch is not None, continuous, float(max_rate))
    end, taken, rate, capped = out.reshape(4, *given.shape[1:])
    return Year(end, taken, rate, capped > 0)


@kernel
def _exprel(z: float) -> tuple[float, float]:
    """(exp(z) - 1)/z and its slope, both smooth through z = 0."""
    if abs(z) < 1e-3:
        return 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), 1 / 2 + z * (1 / 3 + z * (1 / 8 + z / 30))
    grown = math.expm1(z)
    return grown / z, (grown + 1 - grown / z) / z


@kernel
def _growth(x: float, r: float, p: float) -> float:
    """B[y+1]/B[y] after a yearly step with no catch.

    Far above K, the equation would crash an unfished stock in one year. So where it takes a share
    h of more than a half, what is left levels off smoothly, as 1/(4 h).
    """
    taken = r * x * _exprel(p * x)[0]
    return 0.25 / taken if taken > 0.5 else 1 - taken


@kernel
def _state_at(time: float, x: float, r: float, p: float, f: float) -> tuple[float, float]:
    """x within a year and its slope in F: w = ((B/K)^-p - 1)/p obeys w' = F - (r - p F) w."""
    decay = (p * f - r) * time
    spent, slope = _exprel(decay)
    left = -x * _exprel(-p * x)[0] * (1 + decay * spent)
    w, by_f = left + f * time * spent, time * (p * left + spent + f * time * p * slope)
    return -w if p == 0 else -math.log1p(p * w) / p, -by_f / (1 + p * w)


@kernel
def _continuous_year(x: float, r: float, p: float, f: float) -> tuple[float, float, float]:
    """At constant F: x at the year's end, its mean B/K, and the slope of that mean in F."""
    end, end_by_f = _state_at(1.0, x, r, p, f)
    # The logistic x' = r - F - r B/K can be integrated over the year.
    mean = (r - f - end + x) / r if p == 1 else 0.0
    if mean >= 1e-5:
        return end, mean, -(1 + end_by_f) / r
    mean = by_f = 0.0
    for node in range(NODES.size):
        state, slope = _state_at(NODES[node], x, r, p, f)
        part = WEIGHTS[node] * math.exp(state)
        mean, by_f = mean + part, by_f + part * slope
    return end, mean, by_f


@kernel
def _solve_f(x: float, r: float, p: float, catch: float, max_f: float) -> float:
    """The F, at most `max_f`, that takes `catch` as a share of K."""
    f = min(catch / math.exp(x), max_f)
    for _ in range(60):
        # Newton's method on F - catch/mean, which is nearly straight.
        _, mean, by_f = _continuous_year(x, r, p, f)
        slope = 1 + catch * by_f / mean**2
        better = min(f + (catch / mean - f) / slope, max_f) if slope > 0 else max_f
        if not abs(better - f) > 1e-12 * f:
            break
        f = max(better, f / 10)
    return f


@kernel
def _step_all(given: np.ndarray, by_catch: bool, continuous: bool, max_rate: float) -> np.ndarray:
    out = np.zeros((4, given.shape[1]))
    for i in range(given.shape[1]):
        biomass, r, K, p, target = given[0, i], given[1, i], given[2, i], given[3, i], given[4, i]
        if biomass <= 0:
            out[3, i] = target > 0
            continue
        x = math.log(biomass / K)
        if continuous:
            rate = min(_solve_f(x, r, p, target / K, max_rate) if by_catch else target, max_rate)
            end, mean, _ = _continuous_year(x, r, p, rate)
            out[0, i], taken = K * math.exp(end), rate * K * mean
            capped = rate >= max_rate and (taken if by_catch else rate) < target
        else:
            grown = max(_growth(x, r, p), LEAST_SHARE)
            wanted = target / biomass if by_catch else target
            rate = min(wanted, max_rate, grown - LEAST_SHARE)
            out[0, i], taken, capped = biomass * (grown - rate), biomass * rate, rate < wanted
        out[1, i] = target if by_catch and not capped else taken
        out[2, i], out[3, i] = rate, capped
    return out
