"""Maximise a smooth function from its gradient, and measure the curvature at the top."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from bayesfish._types import Array
from bayesfish.errors import InputError

Density = Callable[[Array], tuple[float, Array]]

# A search has arrived when a full Newton step would gain less than this much log-likelihood.
TOLERANCE = 1e-9
# A direction is flat when its standard error is above 100, on scales that are mostly logs.
FLAT = 1e-4


@dataclass(frozen=True)
class Optimum:
    """The end of a search. `hessian` is that of minus the function."""

    theta: Array
    value: float
    hessian: Array
    converged: bool
    notes: tuple[str, ...] = ()

    def covariance(self, floor: float = FLAT) -> Array:
        """The inverse Hessian, with no curvature taken as less than `floor`."""
        curvature, directions = np.linalg.eigh(self.hessian)
        return (directions / np.maximum(np.abs(curvature), floor)) @ directions.T


def hessian(function: Density, theta: Array, gradient: Array | None = None) -> Array:
    """Minus the second derivatives: by central differences, or one-sided from `gradient`."""
    step = 1e-5 if gradient is None else 1e-6
    rows = np.empty((theta.size, theta.size))
    for i, shift in enumerate(step * np.eye(theta.size)):
        if gradient is None:
            rows[i] = (function(theta - shift)[1] - function(theta + shift)[1]) / (2 * step)
        else:
            rows[i] = (gradient - function(theta + shift)[1]) / step
    return np.nan_to_num((rows + rows.T) / 2, nan=0.0, posinf=1e12, neginf=-1e12)


def climb(
    function: Density, theta: Array, steps: int = 200, tolerance: float = TOLERANCE
) -> tuple[Array, float, Array, bool]:
    """Newton's method with Levenberg's damping: theta, value, last Hessian, and if it arrived."""
    value, gradient = function(theta)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise InputError(
            "The model gives these data no probability at its starting values. Check the "
            "units of the data, and any priors, bounds or fixed values that you set."
        )
    damping, identity = 1.0, np.eye(theta.size)
    for _ in range(steps):
        curvature = hessian(function, theta, gradient)
        full = _solve(curvature + FLAT * identity, gradient)
        if full is not None and gradient @ full < 2 * tolerance:
            return theta, value, curvature, True
        for _ in range(40):
            step = _solve(curvature + damping * identity, gradient)
            if step is not None:
                step *= min(1.0, 3 / max(np.abs(step).max(), 1e-300))
                new_value, new_gradient = function(theta + step)
                if new_value >= value and np.isfinite(new_value + new_gradient.sum()):
                    break
            damping = max(4 * damping, FLAT)
        else:
            return theta, value, curvature, False
        theta, value, gradient, damping = theta + step, new_value, new_gradient, damping / 8
    return theta, value, curvature, False


def polish(
    function: Density, theta: Array, covariance: Array, steps: int = 150, tolerance: float = 1e-7
) -> tuple[Array, float, Array, bool]:
    """BFGS from a nearby optimum's covariance: theta, value, new covariance, and if it arrived."""
    value, gradient = function(theta)
    inverse = covariance.copy()
    for _ in range(steps):
        step = inverse @ gradient
        if 0 <= gradient @ step < 2 * tolerance:
            return theta, value, inverse, True
        step *= min(1.0, 1 / np.abs(step).max())
        for _ in range(20):
            new_value, new_gradient = function(theta + step)
            if new_value >= value + 1e-4 * (gradient @ step):
                break
            step /= 3
        else:
            break
        change = gradient - new_gradient
        bend = step @ change
        if bend > 0:
            image = inverse @ change
            half = (0.5 * (1 + change @ image / bend) * step - image) / bend
            inverse += np.stack([half, step], axis=1) @ np.stack([step, half])
        theta, value, gradient = theta + step, new_value, new_gradient
    return theta, value, inverse, False


def maximize(function: Density, start: Array, labels: Sequence[str] = ()) -> Optimum:
    """Climb from `start`, and say what is wrong where there is no clear maximum."""
    theta, value, _, arrived = climb(function, start)
    return judge(theta, value, hessian(function, theta), arrived, labels)


def judge(
    theta: Array, value: float, curvature: Array, arrived: bool, labels: Sequence[str] = ()
) -> Optimum:
    """An optimum counts as converged only if the search arrived and no direction is flat."""
    notes = []
    if not arrived:
        notes.append("The optimiser stopped before the gradient was zero. Try a simpler model.")
    sizes, directions = np.linalg.eigh(curvature)
    if (sizes < FLAT).any():
        share = (directions[:, sizes < FLAT] ** 2).sum(axis=1)
        worst = [i for i in np.argsort(-share) if share[i] >= 0.3 * share.max()]
        names = list(dict.fromkeys(labels[i] for i in worst))[:4] if labels else ["a parameter"]
        notes.append(
            f"The Hessian is singular: the data do not settle {', '.join(names)}, so the "
            "intervals mean little. Fix or simplify that part, or sample with a prior on it."
        )
    return Optimum(theta, float(value), curvature, not notes, tuple(notes))


def _solve(matrix: Array, vector: Array) -> Array | None:
    try:
        return cho_solve(cho_factor(matrix, check_finite=False), vector, check_finite=False)
    except LinAlgError:
        return None
