"""Seek the posterior's highest mode from draws of the prior, as well as from the initial values.

All chains start around one mode, so R-hat cannot reveal another. Only this search can.
"""

from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.density import Density, at_points
from bayesfish.inference.maximum_likelihood import fit_means
from bayesfish.inference.multistart import RIVAL_FACTOR, Size
from bayesfish.inference.parts import Parts

_SEARCHES = 6
# Modes differ if their log densities do by this much, and are rivals within the second.
_DISTINCT, _RIVAL = 0.1, 3.0


@dataclass(frozen=True)
class Modes:
    """The end of each search, by row, with its log density. The first is from `start`."""

    points: Array
    heights: Array

    @property
    def _best(self) -> int:
        return int(np.argmax(self.heights > self.heights.max() - _DISTINCT))

    @property
    def start(self) -> Array:
        """The highest mode."""
        return self.points[self._best]

    @property
    def note(self) -> str:
        if len(self.points) == 1:
            return (
                "The chains all started around the mode that the initial values lead to, so they "
                "could not have disagreed about another. No draw from the priors has a density, so "
                "none was sought. Try other values of `initval`."
            )
        found = "the same mode" if np.ptp(self.heights) < _DISTINCT else "several modes"
        return (
            f"Searches from the initial values and from {len(self.points) - 1} draws of the priors "
            f"found {found}. The chains all started around the highest, so they could not have "
            "disagreed about another."
        )

    def rivals(self, size: Size) -> tuple[str, ...]:
        """A warning if another mode is nearly as high, and has a clearly different `size`."""
        best = size.at(self.start)
        for at in np.flatnonzero(self.heights > self.heights.max() - _RIVAL):
            if abs(np.log(ratio := size.at(self.points[at]) / best)) > np.log(RIVAL_FACTOR):
                return (
                    f"The posterior has another mode that is nearly as high, where {size.name} is "
                    f"{ratio:.3g} times as large. The chains did not start there, and may have "
                    "missed it. Give priors that rule one of the two out.",
                )
        return ()


def modes_from(density: Density, start: Array, drawn: Array, parts: Parts) -> Modes:
    """From `start`, and from the most probable rows of `drawn`, where NaN stands for `start`.

    The variances are held as they start, so that a poor mode cannot pass its misfit off as noise.
    The random effects start from there too, as those of a prior's draw would only add noise.
    """
    drawn = np.where(np.isfinite(drawn) & ~parts.variance & ~parts.random, drawn, start)
    drawn = drawn[(drawn != start).any(axis=1)]
    values, gradients = at_points(density, drawn)
    with np.errstate(invalid="ignore"):
        usable = np.flatnonzero(np.isfinite(values + gradients.sum(axis=1)))
    chosen = drawn[usable[np.argsort(-values[usable])[:_SEARCHES]]]
    points = np.array([fit_means(density, theta, parts) for theta in (start, *chosen)])
    return Modes(points, at_points(density, points)[0])
