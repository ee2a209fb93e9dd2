"""The banded curvature of a density of which only the gradient is known.

States that are too far apart to share a term are moved together, so the count of gradients
follows the band's width and not the years.
"""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.inference.banded import Bordered
from bayesfish.assess.inference.newton import Density

_STEP, _WIDE_STEP = 1e-5, 0.01


class DifferencedJoint:
    """A `Joint` over theta, which starts with `states` states and has `inner` inner elements.

    The band's width is measured near `theta`, so code that ties distant years only widens it.
    """

    def __init__(self, function: Density, theta: Array, states: int, inner: int) -> None:
        self._function, self.states, self.inner = function, states, inner
        # Off the start, where a correlation of exactly zero would hide a tie.
        theta = theta + np.random.default_rng(0).normal(0, 0.01, theta.size)
        slopes, self.width = function(theta)[1][:states], 0
        for i in range(states):
            moved = function(theta + 0.01 * (np.arange(theta.size) == i))[1][:states] != slopes
            self.width = max(self.width, int(np.abs(np.flatnonzero(moved) - i).max(initial=0)))
        self._colour = np.arange(states) % (2 * self.width + 1)
        groups = np.eye(self._colour.max() + 1)[self._colour].T
        self._groups = np.pad(groups, ((0, 0), (0, theta.size - states)))
        self._effects = np.eye(inner - states, theta.size, states)
        below = np.arange(states)[:, None] + np.arange(self.width + 1)
        self._below, self._inside = below.clip(max=states - 1), below < states

    def __call__(self, theta: Array) -> tuple[float, Array]:
        return self._function(theta)

    def curvature(self, theta: Array) -> tuple[float, Array, Bordered]:
        value, gradient = self._function(theta)
        above, below = self._beside(theta, _STEP * np.vstack([self._groups, self._effects]))
        by_group, by_effect = np.split((below - above) / (2 * _STEP), [len(self._groups)])
        band = by_group[self._colour[:, None], self._below] * self._inside
        corner = by_effect[:, self.states : self.inner]
        matrix = Bordered(band, by_effect[:, : self.states].T, (corner + corner.T) / 2)
        return value, gradient[: self.inner], matrix

    def correction(self, theta: Array, inverse: Bordered) -> tuple[float, Array]:
        """Each group's share of the trace is a mixed difference, along it and along its columns."""
        states, own = self.states, np.arange(self.states)[:, None]
        sd = np.sqrt(np.concatenate([inverse.band[:, 0], inverse.corner.diagonal()]))
        band, columns = inverse.band * self._inside, np.zeros(self._groups.shape)
        np.add.at(columns, (self._colour[own], self._below), band / sd[own])
        lower = self._below[:, 1:]
        np.add.at(columns, (self._colour[lower], own), band[:, 1:] / sd[lower])
        of_effects = np.hstack([2 * inverse.border.T, inverse.corner]) / sd[states:, None]
        outer = theta.size - self.inner
        along = np.vstack([self._groups, self._effects]) * np.pad(sd, (0, outer))
        across = np.vstack([columns, np.pad(of_effects, ((0, 0), (0, outer)))])
        plus, minus = (
            np.sum(self._beside(theta, _WIDE_STEP * (along + sign * across) / 2), axis=(0, 1))
            for sign in (1, -1)
        )
        return 0.0, (plus - minus) / (2 * _WIDE_STEP**2)

    def _beside(self, theta: Array, steps: Array) -> Array:
        """The gradients a step up, and then a step down."""
        return np.array([[self._function(theta + s * step)[1] for step in steps] for s in (1, -1)])
