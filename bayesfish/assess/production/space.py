"""Where NUTS moves: theta with its ridges straightened, and whitened, in one kernel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import carray

from bayesfish._types import Array
from bayesfish.assess.inference.native import Native, answer, held
from bayesfish.assess.inference.newton import Density, maximize
from bayesfish.assess.inference.space import Factor, Space, unwhiten, whiten_gradient
from bayesfish.assess.production.bends import BENDS, FEATURES, TERMS, Bends, bend, unbend_gradient
from bayesfish.assess.production.chart import eased_posterior
from bayesfish.assess.production.density import paths
from bayesfish.assess.production.likelihood import Layout
from bayesfish.assess.production.ridges import LEAST_CURVATURE, guess_at_mode, straighten
from bayesfish.assess.production.trajectory import STATES, Data

if TYPE_CHECKING:
    from bayesfish.assess.production.problem import ProductionProblem


def _bent_posterior(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    """For `Native`. With an empty factor, the point is not whitened."""
    z, (center, factor, bends, layout, data) = carray(point, size), held(memory)
    y = unwhiten(z, center, factor) if factor.size else z.copy()
    log_jacobian, slopes = bend(bends, y)
    value, gradient = eased_posterior(data, layout, y)
    unbend_gradient(bends, slopes, gradient)
    gradient = whiten_gradient(gradient, factor) if factor.size else gradient
    return answer(value + log_jacobian, gradient, result, by_point)


@dataclass(frozen=True, kw_only=True)
class _BentSpace(Space):
    data: Data
    layout: Layout
    bends: Bends

    def to_theta(self, points: Array) -> Array:
        theta = np.array(points, order="C")
        for row in theta:
            bend(self.bends, row)
        return theta

    def whitened(self, factor: Factor) -> Density:
        model = self.bends, self.layout, self.data
        return Native(_bent_posterior, self.center.size, self.center, factor, *model)


def production_space(problem: "ProductionProblem", rng: np.random.Generator) -> Space:
    count, size = len(problem.free), len(problem.labels)
    if not (problem.data.process_error and count):
        mode = maximize(problem.log_density, problem.start())
        covariance = mode.covariance(LEAST_CURVATURE)
        return Space(problem.log_density, mode.theta, covariance, pilots=1, target_accept=0.9)

    data, layout = problem.data, problem.layout
    lines = np.zeros((BENDS, FEATURES + TERMS - 1, count + 1))
    bends = Bends(lines, np.zeros((BENDS, 2, TERMS, TERMS)), np.zeros((BENDS, 2)))
    nothing = np.empty(0), np.empty((0, 0), dtype=np.float32)
    latent = np.zeros(size - count)
    density = Native(_bent_posterior, size, *nothing, bends, layout, data)

    def marginal(u: Array) -> tuple[float, Array]:
        """With the guided states at zero, the density is near that of the parameters alone."""
        value, gradient = density(np.concatenate((u, latent)))
        return value, gradient[:count]

    _centre_the_guide(problem, marginal, latent)
    guess = straighten(problem, marginal, bends, rng)
    covariance = np.eye(size)
    covariance[:count, :count] = guess.covariance
    center = np.r_[guess.center, latent]
    return _BentSpace(
        density, center, covariance, target_accept=0.95, data=data, layout=layout, bends=bends
    )


def _centre_the_guide(problem: "ProductionProblem", marginal: Density, latent: Array) -> None:
    """Start the guide from the path at the mode. This changes what theta means, but no density."""
    data, mode = problem.data, problem.start()[: len(problem.free)]
    for _ in range(2):
        mode = guess_at_mode(marginal, mode).center
        state = paths(data, problem.layout, problem.to_points(np.r_[mode, latent][None]))[0][0]
        data.usual[:] = state[STATES : STATES + data.usual.size].clip(-8, 1)
