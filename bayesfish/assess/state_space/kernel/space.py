"""The posterior of the states and the parameters, in the coordinates in which NUTS moves."""

from typing import Any

from numba import carray

from bayesfish.assess.inference.banded_whitening import Whitening, pull_back, to_theta
from bayesfish.assess.inference.native import Native, answer, held
from bayesfish.assess.state_space.kernel.density import JointDensity, log_joint


def _log_density(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    whitening, priors, program = held(memory)
    theta, log_jacobian, kept = to_theta(carray(point, size), whitening)
    value, gradient = log_joint(theta, priors, program)
    gradient = pull_back(gradient, kept, whitening)
    return answer(value + log_jacobian, gradient, result, by_point)


def whitened(density: JointDensity, whitening: Whitening) -> Native:
    return Native(_log_density, whitening.center.size, whitening, density.priors, density.program)
