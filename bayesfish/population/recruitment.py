"""Stock-recruit curves, R = a g(S, b). A new curve is one more class here, listed in `CURVES`."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from bayesfish.population.cohorts import Array
from bayesfish.population.search import highest


class Curve(ABC):
    """Arguments broadcast. `spr` is SSB per recruit."""

    name: ClassVar[str]

    @abstractmethod
    def shape(self, ssb: Array, b: Array) -> Array:
        """g(S, b)."""

    @abstractmethod
    def balance(self, gain: Array, b: Array) -> Array:
        """The S at which S = gain x g(S, b); zero or less where the stock cannot persist."""

    @abstractmethod
    def candidates(self, ssb: Array) -> Array:
        """Rising values of b to search, (value, row), for histories of SSB that are (row, year)."""

    def recruits(self, ssb: Array, a: Array, b: Array) -> Array:
        return a * self.shape(ssb, b)

    def equilibrium_recruits(self, spr: Array, a: Array, b: Array) -> Array:
        ssb = np.maximum(self.balance(a * spr, b), 0)
        return self.recruits(ssb, a, b)

    def fit(self, ssb: Array, recruits: Array, b: Array | None = None) -> tuple[Array, Array]:
        """a and b for each row, by least squares on log recruits. A given b is kept."""
        log_recruits = np.log(recruits)

        def log_a(b: Array) -> Array:
            return log_recruits - np.log(self.shape(ssb, b[:, None]))

        if b is None:
            b = highest(lambda b: -log_a(b).var(axis=1), self.candidates(ssb))
        return np.exp(log_a(b).mean(axis=1)), b


class BevertonHolt(Curve):
    """R = a S/(b + S)."""

    name = "beverton-holt"

    def shape(self, ssb: Array, b: Array) -> Array:
        return ssb / np.maximum(b + ssb, np.finfo(float).tiny)

    def balance(self, gain: Array, b: Array) -> Array:
        return gain - b

    def candidates(self, ssb: Array) -> Array:
        return np.outer([0, *np.geomspace(1e-3, 100, 16)], ssb.max(axis=1))


class Ricker(Curve):
    """R = a S exp(-b S)."""

    name = "ricker"

    def shape(self, ssb: Array, b: Array) -> Array:
        return ssb * np.exp(-b * ssb)

    def balance(self, gain: Array, b: Array) -> Array:
        return np.log(np.maximum(gain, 1)) / b

    def candidates(self, ssb: Array) -> Array:
        return np.outer(np.geomspace(0.01, 30, 12), 1 / ssb.max(axis=1))


class Segmented(Curve):
    """R = a min(S, b), with the break inside the range of past SSB."""

    name = "segmented"

    def shape(self, ssb: Array, b: Array) -> Array:
        return np.minimum(ssb, b)

    def balance(self, gain: Array, b: Array) -> Array:
        return np.where(gain >= 1, gain * b, 0)

    def candidates(self, ssb: Array) -> Array:
        return np.sort(ssb, axis=1).T


class Mean(Curve):
    """R = a, the geometric mean, whatever the SSB."""

    name = "mean"

    def shape(self, ssb: Array, b: Array) -> Array:
        return np.ones(np.broadcast_shapes(np.shape(ssb), np.shape(b)))

    def balance(self, gain: Array, b: Array) -> Array:
        return gain

    def candidates(self, ssb: Array) -> Array:
        return np.zeros((1, len(ssb)))


CURVES = {curve.name: curve for curve in (BevertonHolt(), Ricker(), Segmented(), Mean())}
