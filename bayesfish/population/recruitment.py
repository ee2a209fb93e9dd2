"""Stock-recruit curves, R = a g(S, b).

Inside the catch-at-age model a curve is set instead by the unfished recruits R0 and the steepness
h, which is R/R0 where s = SSB/unfished SSB is 0.2. A new curve is one more class here, listed in
`CURVES`, and one more case of `relative_recruits`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.errors import InputError, suggest
from bayesfish.population.search import first_root, highest

# Of the segmented curve's corner, which is rounded inside the model so that it has a gradient.
SHARPNESS = 20.0
# Where a user's curve is searched, in multiples of the highest past SSB.
_FALLING_SSB = np.r_[1e3, 100, np.geomspace(30, 0.01, 80), 1e-3, 1e-4, 1e-6][:, None]


class Curve(ABC):
    """What a projection needs of one. Arguments broadcast. `spr` is SSB per recruit."""

    @abstractmethod
    def shape(self, ssb: Array, b: Array) -> Array:
        """g(S, b)."""

    @abstractmethod
    def balance(self, gain: Array, b: Array) -> Array:
        """The S at which S = gain x g(S, b); zero or less where the stock cannot persist."""

    def recruits(self, ssb: Array, a: Array, b: Array) -> Array:
        return a * self.shape(ssb, b)

    def most_per_spawner(self, a: Array, b: Array) -> Array:
        """The highest R/S, which is at the origin unless the curve is depensatory."""
        trace = np.full(a.shape, 1e-100)
        return self.recruits(trace, a, b) / trace

    def equilibrium_recruits(self, spr: Array, a: Array, b: Array) -> Array:
        ssb = np.maximum(self.balance(a * spr, b), 0)
        return self.recruits(ssb, a, b)


class NamedCurve(Curve):
    """One of ours, which a model can estimate, and least squares can fit."""

    name: ClassVar[str]
    # The default prior of h, or None for a curve that has no steepness.
    steepness: ClassVar[dict[str, Any] | None] = {
        "dist": "LogNormal",
        "median": 1.0,
        "sigma": 0.6,
        "lower": 0.2,
    }
    most_steepness: ClassVar[float] = np.inf

    @abstractmethod
    def candidates(self, ssb: Array) -> Array:
        """Rising values of b to search, (value, row), for histories of SSB that are (row, year)."""

    @abstractmethod
    def log_relative(self, s: Any, h: Any, library: Any = np) -> Any:
        """log(R/R0), with the functions of NumPy or of PyTensor."""

    @abstractmethod
    def from_steepness(self, unfished: Any, h: Any, spr: Any, library: Any = np) -> tuple[Any, Any]:
        """a and b, from R0, h and the unfished SSB per recruit."""

    def fit(self, ssb: Array, recruits: Array, b: Array | None = None) -> tuple[Array, Array]:
        """a and b for each row, by least squares on log recruits. A given b is kept."""
        log_recruits = np.log(recruits)

        def log_a(b: Array) -> Array:
            return log_recruits - np.log(self.shape(ssb, b[:, None]))

        if b is None:
            b = highest(lambda b: -log_a(b).var(axis=1), self.candidates(ssb))
        return np.exp(log_a(b).mean(axis=1)), b


class BevertonHolt(NamedCurve):
    """R = a S/(b + S)."""

    name = "beverton-holt"
    steepness = {"dist": "Beta", "alpha": 5.0, "beta": 2.0, "lower": 0.2}
    most_steepness = 1.0

    def shape(self, ssb: Array, b: Array) -> Array:
        return ssb / np.maximum(b + ssb, np.finfo(float).tiny)

    def balance(self, gain: Array, b: Array) -> Array:
        return gain - b

    def candidates(self, ssb: Array) -> Array:
        return np.outer([0, *np.geomspace(1e-3, 100, 16)], ssb.max(axis=1))

    def log_relative(self, s: Any, h: Any, library: Any = np) -> Any:
        return library.log(4 * h * s / (1 - h + (5 * h - 1) * s))

    def from_steepness(self, unfished: Any, h: Any, spr: Any, library: Any = np) -> tuple[Any, Any]:
        return 4 * h * unfished / (5 * h - 1), unfished * spr * (1 - h) / (5 * h - 1)


class Ricker(NamedCurve):
    """R = a S exp(-b S)."""

    name = "ricker"

    def shape(self, ssb: Array, b: Array) -> Array:
        return ssb * np.exp(-b * ssb)

    def balance(self, gain: Array, b: Array) -> Array:
        return np.log(np.maximum(gain, 1)) / b

    def candidates(self, ssb: Array) -> Array:
        return np.outer(np.geomspace(0.01, 30, 12), 1 / ssb.max(axis=1))

    def log_relative(self, s: Any, h: Any, library: Any = np) -> Any:
        return library.log(s) + 1.25 * library.log(5 * h) * (1 - s)

    def from_steepness(self, unfished: Any, h: Any, spr: Any, library: Any = np) -> tuple[Any, Any]:
        return (5 * h) ** 1.25 / spr, 1.25 * library.log(5 * h) / (unfished * spr)


class Segmented(NamedCurve):
    """R = a min(S, b), with the break inside the range of past SSB."""

    name = "segmented"

    def shape(self, ssb: Array, b: Array) -> Array:
        return np.minimum(ssb, b)

    def balance(self, gain: Array, b: Array) -> Array:
        return np.where(gain >= 1, gain * b, 0)

    def candidates(self, ssb: Array) -> Array:
        return np.sort(ssb, axis=1).T

    def log_relative(self, s: Any, h: Any, library: Any = np) -> Any:
        return -library.logaddexp(0, -SHARPNESS * library.log(5 * h * s)) / SHARPNESS

    def from_steepness(self, unfished: Any, h: Any, spr: Any, library: Any = np) -> tuple[Any, Any]:
        return 5 * h / spr, unfished * spr / (5 * h)


class Mean(NamedCurve):
    """R = a, the geometric mean, whatever the SSB."""

    name = "mean"
    steepness = None

    def shape(self, ssb: Array, b: Array) -> Array:
        return np.ones(np.broadcast_shapes(np.shape(ssb), np.shape(b)))

    def balance(self, gain: Array, b: Array) -> Array:
        return gain

    def candidates(self, ssb: Array) -> Array:
        return np.zeros((1, len(ssb)))

    def log_relative(self, s: Any, h: Any, library: Any = np) -> Any:
        return library.zeros_like(s)

    def from_steepness(self, unfished: Any, h: Any, spr: Any, library: Any = np) -> tuple[Any, Any]:
        return unfished, library.zeros_like(unfished)


@dataclass(frozen=True)
class OwnCurve(Curve):
    """R = a function(parameters, S). The last axis of b has those, and the highest past SSB."""

    function: Callable[[Array], Array]

    def shape(self, ssb: Array, b: Array) -> Array:
        inputs = np.array(np.broadcast_to(b, np.broadcast_shapes((*np.shape(ssb), 1), b.shape)))
        inputs[..., -1] = ssb
        return self.function(inputs)[..., 0]

    def balance(self, gain: Array, b: Array) -> Array:
        """The greatest, which is the stable one where the curve is depensatory."""
        grid = _FALLING_SSB * b[:, -1]
        grows = gain * self.shape(grid, b) >= grid
        first = grows.argmax(axis=0)
        ends = np.take_along_axis(grid, np.array([(first - 1).clip(0), first]), axis=0)
        found = first_root(lambda ssb: ssb - gain * self.shape(ssb, b), ends)
        return np.where(grows.any(axis=0), found, 0)

    def most_per_spawner(self, a: Array, b: Array) -> Array:
        grid = _FALLING_SSB * b[:, -1]
        return (self.recruits(grid, a, b) / grid).max(axis=0)


CURVES = {curve.name: curve for curve in (BevertonHolt(), Ricker(), Segmented(), Mean())}


def known_curve(name: str | None, *others: str) -> str | None:
    """The name, if it is that of a curve or one of `others`."""
    if name not in (None, *CURVES, *others):
        raise InputError(f"There is no curve named '{name}'. {suggest(name, [*CURVES, *others])}")
    return name


@kernel
def relative_recruits(form: int, s: float, h: float) -> tuple[float, float, float]:
    """`log_relative` of the curve at this place in `CURVES`, and its slopes in log s and in h."""
    if form == 0:
        below = 1 - h + (5 * h - 1) * s
        return math.log(4 * h * s / below), (1 - h) / below, 1 / h - (5 * s - 1) / below
    if form == 1:
        rate = 1.25 * math.log(5 * h)
        return math.log(s) + rate * (1 - s), 1 - rate * s, 1.25 * (1 - s) / h
    if form == 2:
        short = -SHARPNESS * math.log(5 * h * s)
        slope = 1 / (1 + math.exp(-short))
        return -(max(short, 0.0) + math.log1p(math.exp(-abs(short)))) / SHARPNESS, slope, slope / h
    return 0.0, 0.0, 0.0
