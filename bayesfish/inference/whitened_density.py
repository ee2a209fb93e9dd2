"""A density in the coordinates in which NUTS moves. That of a tape becomes one C function."""

from typing import Any

import numpy as np
from numba import carray

from bayesfish._types import Array
from bayesfish.inference.banded_whitening import Whitening, pull_back, to_theta
from bayesfish.inference.density import Density, TapedDensity
from bayesfish.inference.native import Native, answer, held
from bayesfish.inference.rescaling import Rescaling, rescale, rescale_gradient
from bayesfish.inference.space import Factor, unwhiten, whiten_gradient
from bayesfish.inference.tape.interpreter import run


def dense(density: Density, center: Array, factor: Factor, rescaling: Rescaling) -> Density:
    """At theta = rescale(center + L z)."""
    if isinstance(density, TapedDensity):
        return Native(_dense, center.size, center, factor, rescaling, density.program)

    def log_density(z: Array) -> tuple[float, Array]:
        theta = unwhiten(np.array(z), center, factor)
        log_jacobian, kept = rescale(theta, rescaling)
        value, gradient = density(theta)
        rescale_gradient(gradient, kept, rescaling)
        return value + log_jacobian, whiten_gradient(gradient, factor)

    return log_density


def banded(density: Density, whitening: Whitening) -> Density:
    """Only a tape finds a band."""
    assert isinstance(density, TapedDensity)
    return Native(_banded, whitening.center.size, whitening, density.program)


def _dense(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    center, factor, rescaling, program = held(memory)
    theta = unwhiten(carray(point, size), center, factor)
    log_jacobian, kept = rescale(theta, rescaling)
    found = run(program, theta)
    rescale_gradient(found[1:], kept, rescaling)
    return answer(found[0] + log_jacobian, whiten_gradient(found[1:], factor), result, by_point)


def _banded(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    whitening, program = held(memory)
    theta, log_jacobian, kept = to_theta(carray(point, size), whitening)
    found = run(program, theta)
    return answer(found[0] + log_jacobian, pull_back(found[1:], kept, whitening), result, by_point)
