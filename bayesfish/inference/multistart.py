"""Search a likelihood from several starts, keep the best optimum, and warn of a close rival.

Nothing here is random, so an estimate does not depend on the seed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.density import Density, Mask, Restricted, curvature, is_finite
from bayesfish.inference.optimize import Optimum, bfgs, inverse_curvature, maximize

# Another optimum is a rival if it is within this much log-likelihood of the best,
RIVAL_GAP = 2.0
# and the `Size` there differs by more than this factor.
RIVAL_FACTOR = 1.2
# Maxima whose log-likelihoods differ by less than this are taken to be one.
_SAME_VALUE = 1e-3


class Size(NamedTuple):
    """What tells two optima apart for a user: its name, and its value at theta."""

    name: str
    at: Callable[[Array], float]


def corners(count: int, dimensions: int) -> Array:
    """Points of the cube from -1 to 1, by row: a two-level factorial design, then points within."""
    number = np.arange(count)[:, None]
    bits = (number >> np.arange(dimensions)) & 1
    # In this order, the first four points are a fractional design that varies every pair.
    bits[:, 2:] ^= bits[:, :1] ^ bits[:, 1:2]
    within = np.random.default_rng(0).uniform(0.2, 1, bits.shape)
    return (2 * bits - 1) * np.where(number < 2**dimensions, 1, within)


def starts_around(
    first: Optimum, log_rate: Callable[[Array], Array], count: int, spread: float = 0.3
) -> Iterator[Array]:
    """Starts for a model of which nothing is known but the log of one rate, by row of theta.

    Each moves that rate up or down fourfold, and then scatters every parameter. The move is the
    regression of theta on the log rate, W g / (g' W g), for its gradient g and the covariance W at
    `first`. It is shortened where it would take any parameter far.
    """
    root = np.linalg.cholesky(first.covariance(floor=0.1))
    rates = log_rate(np.vstack([first.theta, first.theta + 1e-4 * root.T]))
    slopes = np.nan_to_num((rates[1:] - rates[0]) / 1e-4)
    direction = root @ slopes / max(slopes @ slopes, 1e-12)
    direction /= max(1.0, np.abs(direction).max() / 2)
    rng = np.random.default_rng(0)
    for (sign,) in corners(count, 1):
        yield first.theta + sign * np.log(4) * direction + rng.normal(0, spread, direction.size)


def other_peaks(
    density: Density, first: Optimum, starts: Iterable[Array], stages: Sequence[Mask], box: Array
) -> Iterator[Array]:
    """A point near each further local maximum that the starts lead to, for a full search to finish.

    Most starts lead back to `first`, and BFGS from its covariance takes them there at little cost.
    Where that fails, Newton's method takes over.

    Args:
        density: The log-likelihood and its gradient.
        first: The optimum from the usual start.
        starts: One at which the density is not finite is moved towards `first`.
        stages: Which parameters move in each stage of a search. Those that the last stage holds
            take their values from `first`.
        box: The bounds.
    """
    starts = iter(starts)
    if (second := next(starts, None)) is None or not is_finite(density, first.theta):
        return
    hessian = curvature(density, first.theta)
    covariances = [inverse_curvature(hessian[np.ix_(free, free)], floor=1.0) for free in stages]

    def search(theta: Array, first_stage: int = 0) -> float:
        """Move theta to a maximum, in place, and give its value."""
        for free, covariance in zip(stages[first_stage:], covariances[first_stage:], strict=True):
            part, tolerance = Restricted(density, theta, free), 1e-5 if free is stages[-1] else 1e-2
            bounds = box[:, free] if np.isfinite(box).any() else None
            theta[free], value, _, arrived = bfgs(
                part, theta[free], covariance, steps=400, tolerance=tolerance, box=bounds
            )
            if not is_finite(part, theta[free]):
                return -np.inf
            if not arrived:
                theta[free], value, _ = maximize(
                    part, theta[free], bounds, steps=60, tolerance=tolerance
                )
        return value

    values = [search(first.theta.copy(), first_stage=-1)]
    for start in chain([second], starts):
        departure = np.where(stages[-1], start.clip(*box) - first.theta, 0)
        backtracking = (first.theta + share * departure for share in 0.7 ** np.arange(20))
        theta = next((point for point in backtracking if is_finite(density, point)), None)
        if theta is None:
            continue
        value = search(theta)
        if np.isfinite(value) and np.abs(np.subtract(values, value)).min() > _SAME_VALUE:
            values.append(value)
            # A full search is dear, and a maximum so far below cannot come to matter.
            if value > max(values) - 10 * RIVAL_GAP:
                yield theta


def best_optimum(optima: Sequence[Optimum], size: Size) -> Optimum:
    """The highest, with a note if another is nearly as high and has a clearly different `size`.

    A search that did not converge, as where a rate runs to zero, wins only by more than
    `RIVAL_GAP`. Of those that are as high as makes no difference, the first is taken.
    """
    values = np.nan_to_num([optimum.value for optimum in optima], nan=-np.inf, neginf=-np.inf)
    merits = values + RIVAL_GAP * np.array([optimum.converged for optimum in optima])
    best = optima[int(np.argmax(merits >= merits.max() - _SAME_VALUE))]
    close = [o for o in optima if o is not best and o.value > best.value - RIVAL_GAP]
    if not close:
        return best
    own, sizes = size.at(best.theta), np.array([size.at(optimum.theta) for optimum in close])
    distance = np.nan_to_num(np.abs(np.log(sizes / own)))
    if distance.max() <= np.log(RIVAL_FACTOR):
        return best
    at = int(distance.argmax())
    note = (
        f"The likelihood has another optimum within {abs(best.value - close[at].value):.2f} "
        f"log-likelihood units of this one, where {size.name} is "
        f"{sizes[at] / own:.3g} times as large. The data barely choose between the two, and the "
        "intervals cover this one alone. Simplify the model, or sample it with priors."
    )
    return replace(best, notes=(*best.notes, note))


def first_optimum(optima: Sequence[Optimum], size: Size) -> Optimum:
    """The first, with a note if another is higher."""
    first, best = optima[0], max(optima, key=lambda optimum: optimum.value)
    if not best.value > first.value + _SAME_VALUE:
        return first
    note = (
        "The likelihood has several optima, and this is the one that the usual start leads to. "
        f"Another is {best.value - first.value:.2f} log-likelihood units higher, and there "
        f"{size.name} is {size.at(best.theta) / size.at(first.theta):.3g} times as large. The "
        "intervals cover this one alone. Look at the outliers, or sample the model."
    )
    return replace(first, notes=(*first.notes, note))
