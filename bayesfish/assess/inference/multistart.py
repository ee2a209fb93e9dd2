"""Search a likelihood from several starts, keep the best optimum, and warn of a close rival.

Nothing here is random, so an estimate does not depend on the seed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.inference.newton import Density, Optimum, Restricted, climb, polish

# Another optimum is a rival if it is within this much log-likelihood of the best,
RIVAL_GAP = 2.0
# and the size of the stock there differs by more than this factor.
RIVAL_FACTOR = 1.2
_SAME_HEIGHT = 1e-3


def corners(count: int, dimensions: int) -> Array:
    """Points of the cube from -1 to 1, by row: opposite corners first, then points within."""
    number = np.arange(count)[:, None]
    bits = (number >> np.arange(dimensions)) & 1
    # The last signs follow from the others at first, so that four points vary every pair.
    bits[:, 2:] ^= bits[:, :1] ^ bits[:, 1:2]
    within = np.random.default_rng(0).uniform(0.2, 1, bits.shape)
    return (2 * bits - 1) * np.where(number < 2**dimensions, 1, within)


def starts_around(
    first: Optimum, log_f: Callable[[Array], Array], count: int, spread: float = 0.3
) -> Iterator[Array]:
    """Starts for a model of which nothing is known but its log F, for each row of theta.

    Each moves F up or down fourfold, with the other parameters following as the curvature at
    `first` says that they would, and then scatters every parameter.
    """
    root = np.linalg.cholesky(first.covariance(floor=0.1))
    found = log_f(np.vstack([first.theta, first.theta + 1e-4 * root.T]))
    slopes = np.nan_to_num((found[1:] - found[0]) / 1e-4)
    along = root @ slopes / max(slopes @ slopes, 1e-12)
    along /= max(1.0, np.abs(along).max() / 2)
    rng = np.random.default_rng(0)
    for (sign,) in corners(count, 1):
        yield first.theta + sign * np.log(4) * along + rng.normal(0, spread, along.size)


def other_peaks(
    function: Density,
    first: Optimum,
    starts: Iterable[Array],
    phases: Sequence[NDArray[np.bool_]] = (),
) -> Iterator[Array]:
    """A point near each further peak that the starts lead to, for a full search to finish.

    Most starts lead back to `first`, and its curvature takes them there at little cost.

    Args:
        function: The log-likelihood and its gradient.
        first: The optimum from the usual start.
        starts: One at which the function is not finite is moved towards `first`.
        phases: Which parameters move in each phase of a search; by default, all in one. Those
            that the last phase holds take their values from `first`.
    """
    phases = phases or [np.ones(first.theta.size, dtype=bool)]
    guides = [
        replace(first, hessian=first.hessian[np.ix_(free, free)]).covariance(floor=1.0)
        for free in phases
    ]

    def ascend(theta: Array, from_phase: int = 0) -> float:
        for free, guide in zip(phases[from_phase:], guides[from_phase:], strict=True):
            part = Restricted(function, theta, free)
            tolerance = 1e-5 if free is phases[-1] else 1e-2
            theta[free], value, _, arrived = polish(part, theta[free], guide, 400, tolerance)
            if not arrived:
                theta[free], value, _, _ = climb(part, theta[free], 50, tolerance)
        return value

    if not _is_finite(function, first.theta):
        return
    heights = [ascend(first.theta.copy(), -1)]
    for start in starts:
        away = np.where(phases[-1], start - first.theta, 0)
        tries = (first.theta + share * away for share in 0.7 ** np.arange(20))
        theta = next((point for point in tries if _is_finite(function, point)), None)
        if theta is None:
            continue
        height = ascend(theta)
        if np.abs(np.subtract(heights, height)).min() > _SAME_HEIGHT:
            heights.append(height)
            # A full search is dear, and a peak so far below cannot come to matter.
            if height > max(heights) - 10 * RIVAL_GAP:
                yield theta


def best_optimum(
    optima: Sequence[Optimum], size: Callable[[Array], float], name: str = "SSB"
) -> Optimum:
    """The highest, with a note if another is nearly as high and has a clearly different `size`.

    A search that found no clear top, as where F runs to zero, wins only by more than `RIVAL_GAP`.
    Of those that are as high as makes no difference, the first is taken.
    """
    values = np.nan_to_num([optimum.value for optimum in optima], nan=-np.inf, neginf=-np.inf)
    merits = values + RIVAL_GAP * np.array([optimum.converged for optimum in optima])
    best = optima[int(np.argmax(merits >= merits.max() - _SAME_HEIGHT))]
    close = [o for o in optima if o is not best and o.value > best.value - RIVAL_GAP]
    if not close:
        return best
    own, sizes = size(best.theta), np.array([size(optimum.theta) for optimum in close])
    distance = np.nan_to_num(np.abs(np.log(sizes / own)))
    if distance.max() <= np.log(RIVAL_FACTOR):
        return best
    at = int(distance.argmax())
    note = (
        f"The likelihood has another optimum within {abs(best.value - close[at].value):.2f} "
        f"log-likelihood units of this one, where the last year's {name} is "
        f"{sizes[at] / own:.3g} times as large. The data barely choose between the two, and the "
        "intervals cover this one alone. Simplify the model, or sample it with priors."
    )
    return replace(best, notes=(*best.notes, note))


def _is_finite(function: Density, theta: Array) -> bool:
    value, gradient = function(theta)
    return bool(np.isfinite(value + gradient.sum()))
