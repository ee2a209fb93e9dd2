"""A density in the coordinates in which NUTS moves. That of a tape becomes one C function."""

from typing import Any

import numpy as np
from numba import carray

from bayesfish._jit import vector_kernel
from bayesfish._types import Array, Singles
from bayesfish.inference.banded_bend import Bend, bend, bend_gradient
from bayesfish.inference.banded_whitening import Whitening, pull_back, to_theta
from bayesfish.inference.density import Density, TapedDensity
from bayesfish.inference.native import NativeDensity, packed_arrays, write_result
from bayesfish.inference.rescaling import Rescaling, rescale, rescale_gradient
from bayesfish.inference.tape.interpreter import run


def dense(density: Density, center: Array, factor: Singles, rescaling: Rescaling) -> Density:
    """Of z, where theta = rescale(center + L z) and L is the lower triangular `factor`."""
    if isinstance(density, TapedDensity):
        return NativeDensity(_dense, center.size, center, factor, rescaling, density.program)

    def log_density(z: Array) -> tuple[float, Array]:
        theta = _unwhiten(np.array(z), center, factor)
        log_jacobian, slopes = rescale(theta, rescaling)
        value, gradient = density(theta)
        rescale_gradient(gradient, slopes, rescaling)
        return value + log_jacobian, _whiten_gradient(gradient, factor)

    return log_density


def banded(density: Density, whitening: Whitening, terms: Bend) -> Density:
    """Only a tape finds a band."""
    assert isinstance(density, TapedDensity)
    return NativeDensity(_banded, whitening.center.size, whitening, terms, density.program)


def _dense(size: int, point: Any, gradient: Any, value: Any, memory: Any) -> int:
    center, factor, rescaling, program = packed_arrays(memory)
    theta = _unwhiten(carray(point, size), center, factor)
    log_jacobian, slopes = rescale(theta, rescaling)
    found = run(program, theta)
    rescale_gradient(found[1:], slopes, rescaling)
    by_point = _whiten_gradient(found[1:], factor)
    return write_result(found[0] + log_jacobian, by_point, value, gradient)


def _banded(size: int, point: Any, gradient: Any, value: Any, memory: Any) -> int:
    whitening, terms, program = packed_arrays(memory)
    theta, log_jacobian, intermediates = to_theta(carray(point, size), whitening)
    slopes = bend(theta, terms)
    found = run(program, theta)
    bend_gradient(found[1:], slopes, terms)
    by_point = pull_back(found[1:], intermediates, whitening)
    return write_result(found[0] + log_jacobian, by_point, value, gradient)


@vector_kernel
def _unwhiten(z: Array, center: Array, factor: Singles) -> Array:
    """y = center + L z."""
    y = np.empty(z.size)
    for i in range(z.size):
        total = center[i]
        for j in range(i + 1):
            total += factor[i, j] * z[j]
        y[i] = total
    return y


@vector_kernel
def _whiten_gradient(gradient: Array, factor: Singles) -> Array:
    """The gradient in z, L' g, from the gradient g in y."""
    result = np.zeros(gradient.size)
    for i in range(gradient.size):
        slope = gradient[i]
        for j in range(i + 1):
            result[j] += factor[i, j] * slope
    return result
