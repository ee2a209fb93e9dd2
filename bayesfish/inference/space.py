"""The coordinates z in which NUTS moves, chosen so that the posterior is nearly standard normal.

This is transport-map sampling (Parno and Marzouk 2018, Transport map accelerated Markov chain Monte
Carlo). The density of z has the map's Jacobian, so a poor map costs time and never accuracy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from bayesfish._types import Array
from bayesfish.inference.density import Density


@dataclass(frozen=True, kw_only=True)
class Space(ABC):
    """A map in two parts, z -> y -> theta. Draws can refine the first, which is linear.

    Attributes:
        pilots: How many short runs refine it before draws are kept.
        target_accept: The first target acceptance rate to try.
        fallback: Gives a dearer and steadier space, to take its place if draws diverge.
    """

    pilots: int = 0
    target_accept: float = 0.8
    fallback: "Callable[[], Space] | None" = None

    @property
    @abstractmethod
    def size(self) -> int:
        """How many elements theta has."""

    @property
    @abstractmethod
    def density(self) -> Density:
        """The log density of z, up to a constant."""

    @abstractmethod
    def points(self, z: Array) -> Array:
        """y for each row of z."""

    @abstractmethod
    def standardize(self, points: Array) -> Array:
        """z for each row of y."""

    @abstractmethod
    def to_theta(self, points: Array) -> Array:
        """Theta for each row of y."""

    @abstractmethod
    def refined(self, z: Array) -> Self:
        """With the linear part that these draws of z suggest."""
