"""Where NUTS moves: theta with its ridges straightened, and whitened, in one kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import carray

from bayesfish._types import Array
from bayesfish.assess.production.kernel.density import paths
from bayesfish.assess.production.kernel.inputs import KernelInputs
from bayesfish.assess.production.kernel.likelihood import Layout
from bayesfish.assess.production.kernel.newton import Density
from bayesfish.assess.production.kernel.quadratic_fit import fit_maps, guess_at_mode
from bayesfish.assess.production.kernel.quadratic_maps import (
    FEATURES,
    MAPS,
    TERMS,
    QuadraticMaps,
    apply_maps,
    maps_gradient,
)
from bayesfish.assess.production.kernel.trajectory import STATES, Data
from bayesfish.assess.production.kernel.transforms import to_points, unbounded_posterior
from bayesfish.inference.native import Native, answer, held
from bayesfish.inference.space import Factor, Space, unwhiten, whiten_gradient


def _mapped_posterior(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    """For `Native`. With an empty factor, the point is not whitened."""
    z, (center, factor, maps, layout, data) = carray(point, size), held(memory)
    y = unwhiten(z, center, factor) if factor.size else z.copy()
    log_jacobian, slopes = apply_maps(maps, y)
    value, gradient = unbounded_posterior(data, layout, y)
    maps_gradient(maps, slopes, gradient)
    gradient = whiten_gradient(gradient, factor) if factor.size else gradient
    return answer(value + log_jacobian, gradient, result, by_point)


@dataclass(frozen=True, kw_only=True)
class _MappedSpace(Space):
    data: Data
    layout: Layout
    maps: QuadraticMaps

    def to_theta(self, points: Array) -> Array:
        theta = np.array(points, order="C")
        for row in theta:
            apply_maps(self.maps, row)
        return theta

    def whitened(self, factor: Factor) -> Density:
        model = self.maps, self.layout, self.data
        return Native(_mapped_posterior, self.center.size, self.center, factor, *model)


def space_with_states(problem: KernelInputs, start: Array, rng: np.random.Generator) -> Space:
    """For a model with process error, from a `start` for the free parameters' part of theta."""
    count, size = problem.leading, len(problem.labels)
    data, layout = problem.data, problem.layout
    lines = np.zeros((MAPS, FEATURES + TERMS - 1, count + 1))
    maps = QuadraticMaps(lines, np.zeros((MAPS, 2, TERMS, TERMS)), np.zeros((MAPS, 2)))
    nothing = np.empty(0), np.empty((0, 0), dtype=np.float32)
    latent = np.zeros(size - count)
    density = Native(_mapped_posterior, size, *nothing, maps, layout, data)

    def marginal(u: Array) -> tuple[float, Array]:
        """With the filtered states at zero, the density is near that of the parameters alone."""
        value, gradient = density(np.concatenate((u, latent)))
        return value, gradient[:count]

    _centre_the_filter(problem, marginal, start, latent)
    guess = fit_maps(problem, marginal, maps, start, rng)
    covariance = np.eye(size)
    covariance[:count, :count] = guess.covariance
    center = np.r_[guess.center, latent]
    return _MappedSpace(
        density, center, covariance, target_accept=0.95, data=data, layout=layout, maps=maps
    )


def _centre_the_filter(
    problem: KernelInputs, marginal: Density, mode: Array, latent: Array
) -> None:
    """Start the filter from the path at the mode. This changes what theta means, but no density."""
    data, layout = problem.data, problem.layout
    for _ in range(2):
        mode = guess_at_mode(marginal, mode).center
        state = paths(data, layout, to_points(data, layout, None, np.r_[mode, latent][None]))[0][0]
        data.usual[:] = state[STATES : STATES + data.usual.size].clip(-8, 1)
