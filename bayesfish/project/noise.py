"""Random numbers that depend only on the seed, the stock, the stream, the year and the iteration.

So every procedure meets the same ones, however the iterations are split into chunks, and
drawing from one stream never disturbs another. Stocks and indices count by their position, so
that a name changes no number.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayesfish._types import Array
from bayesfish.assess.observations.prediction import shocks_from_normal


@dataclass(frozen=True)
class Noise:
    """`stock` is the stock's position in its operating model."""

    seed: int
    stock: int
    iterations: range

    def uniform(self, stream: str, year: int, *shape: int) -> Array:
        """Strictly between 0 and 1, by (iteration, *shape)."""
        key = repr((self.seed, self.stock, stream, int(year))).encode()
        bits = np.random.PCG64(int.from_bytes(hashlib.sha256(key).digest()[:16]))
        width = int(np.prod(shape))
        # Each number takes one step of the generator, so it can skip to the chunk's first.
        bits.advance(self.iterations.start * width)
        whole = bits.random_raw(len(self.iterations) * width) >> np.uint64(12)
        return ((whole + 0.5) / 2.0**52).reshape(-1, *shape)

    def normal(self, stream: str, year: int, *shape: int) -> Array:
        return ndtri(self.uniform(stream, year, *shape))


class Wander:
    """x[y] = rho x[y-1] + sd sqrt(1 - rho^2) z[y], so that `sd` is that of x itself.

    It starts in `first_year`: from `before` if that is given, and else in its steady state.
    `correlation`, is that between the elements along the last axis of `shape`. With `tails`, which
    are the degrees of freedom and the heavy share of `shocks_from_normal`, z is not normal.
    """

    def __init__(
        self,
        noise: Noise,
        stream: str,
        first_year: int,
        sd: Array | float,
        rho: Array | float,
        shape: tuple[int, ...] = (),
        before: Array | None = None,
        correlation: Array | None = None,
        tails: tuple[Array, Array] | None = None,
    ) -> None:
        root = None if correlation is None else np.linalg.cholesky(correlation)

        def draw(year: int) -> Array:
            z = noise.normal(stream, year, *shape)
            if tails:
                z = shocks_from_normal(z, *tails, noise.uniform(f"{stream} tail", year, *shape))
            return sd * (z if root is None else (root * z[..., None, :]).sum(axis=-1))

        self._draw = draw
        self._rho, self._year, self._value = rho, first_year - 1, before

    def at(self, year: int) -> Array:
        """The value in `year`, which is never earlier than the last one asked for."""
        while self._year < year or self._value is None:
            self._year += 1
            fresh = self._draw(self._year)
            if self._value is not None:
                fresh = self._rho * self._value + np.sqrt(1 - self._rho**2) * fresh
            self._value = fresh
        return self._value
