"""The posterior of the states and the parameters, in the coordinates in which NUTS moves."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numba import carray

from bayesfish._types import Array
from bayesfish.assess.inference.banded_whitening import Whitening, pull_back, to_theta
from bayesfish.assess.inference.native import Native, answer, held
from bayesfish.assess.inference.newton import Density
from bayesfish.assess.inference.space import Factor, Space
from bayesfish.assess.state_space.kernel.density import JointDensity, log_joint


def _log_density(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    whitening, priors, program = held(memory)
    theta, log_jacobian, scale, shocks = to_theta(carray(point, size), whitening)
    value, gradient = log_joint(theta, priors, program)
    gradient = pull_back(gradient, scale, shocks, whitening)
    return answer(value + log_jacobian, gradient, result, by_point)


@dataclass(frozen=True, kw_only=True)
class BandedSpace(Space):
    """Its points are white already, so it has no use for a dense covariance."""

    whitening: Whitening

    @classmethod
    def of(cls, density: JointDensity, whitening: Whitening, target_accept: float) -> Self:
        size = whitening.center.size
        native = Native(_log_density, size, whitening, density.priors, density.program)
        return cls(native, np.zeros(size), np.empty((0, 0)), 0, target_accept, whitening=whitening)

    def to_theta(self, points: Array) -> Array:
        return np.array([to_theta(z, self.whitening)[0] for z in np.ascontiguousarray(points)])

    def whitened(self, factor: Factor) -> Density:
        return self.log_density

    def points(self, z: Array) -> Array:
        return z

    def refined(self, z: Array) -> Self:
        return self
