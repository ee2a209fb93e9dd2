"""A tape's log density as a C function, in the sampler's coordinates."""

from typing import Any

import numpy as np
from numba import carray

from bayesfish._types import Array
from bayesfish.assess.custom.kernel.steps import Program, value_and_gradient
from bayesfish.assess.inference.banded_whitening import Whitening, pull_back, to_theta
from bayesfish.assess.inference.native import Native, answer, held
from bayesfish.assess.inference.rescaling import UNSCALED, Rescaling, rescale, rescale_gradient
from bayesfish.assess.inference.space import Factor, unwhiten, whiten_gradient

_NO_FACTOR = np.empty((0, 0), dtype=np.float32)


def native(
    program: Program,
    size: int,
    rescaling: Rescaling | Whitening = UNSCALED,
    center: Array | None = None,
    factor: Factor = _NO_FACTOR,
) -> Native:
    """At theta = rescale(center + L z). With no factor and no rescaling, z is theta.

    A `Whitening` of banded states takes the place of all three.
    """
    if isinstance(rescaling, Whitening):
        return Native(_banded_log_density, size, rescaling, program)
    center = np.empty(0) if center is None else center
    return Native(_log_density, size, center, factor, rescaling, program)


def _log_density(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    z, (center, factor, rescaling, program) = carray(point, size), held(memory)
    theta = unwhiten(z, center, factor) if factor.size else z.copy()
    log_jacobian, kept = rescale(theta, rescaling)
    value, gradient = value_and_gradient(theta, program)
    rescale_gradient(gradient, kept, rescaling)
    gradient = whiten_gradient(gradient, factor) if factor.size else gradient
    return answer(value + log_jacobian, gradient, result, by_point)


def _banded_log_density(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    whitening, program = held(memory)
    theta, log_jacobian, kept = to_theta(carray(point, size), whitening)
    value, gradient = value_and_gradient(theta, program)
    gradient = pull_back(gradient, kept, whitening)
    return answer(value + log_jacobian, gradient, result, by_point)
