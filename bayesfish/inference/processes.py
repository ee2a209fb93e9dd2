"""What the engine does with the processes that a graph declares: states = mean + root @ shocks.

A process has the expressions "states", "mean", "root" and "shocks" under its name. The first two
are by row and column, and the root is a matrix for each row.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.inference.density import DIFFERENCE_STEP
from bayesfish.inference.evaluator import Change, Evaluator, TapeEvaluator
from bayesfish.inference.parts import Parts
from bayesfish.inference.tape import arithmetic, derivatives
from bayesfish.inference.tape.recorder import Taped

# A state on the log scale is held within this, so that a draw that dies out stays a number.
_FARTHEST = 600.0


def places_of(evaluator: Evaluator, names: Sequence[str]) -> NDArray[np.int64]:
    """Of the processes' states in theta, end to end; -1 for one that is no element of it."""
    marks = np.sqrt(2) + np.arange(evaluator.start.size) / 1000
    with np.errstate(all="ignore"):
        found = _flat(evaluator.values([("states", name) for name in names])(marks[None]))[0]
    places = np.nan_to_num(np.rint((found - marks[0]) * 1000)).clip(0, marks.size - 1).astype(int)
    return np.where(np.abs(marks[places] - found) < 1e-12, places, -1)


def _flat(arrays: Sequence[Array]) -> Array:
    return np.hstack([values.reshape(len(values), -1) for values in arrays])


def simulate(
    evaluator: Evaluator, names: Sequence[str], theta: Array, rng: np.random.Generator
) -> Array:
    """Rows of theta with the states of these processes drawn anew, given the rest of each row.

    A state's mean rests on earlier states, so each pass settles at least one more of them.
    """
    places, theta = places_of(evaluator, names), theta.copy()
    moments = evaluator.values([(kind, name) for kind in ("mean", "root") for name in names])
    noise = [rng.standard_normal((len(theta), *evaluator.shapes["mean", name])) for name in names]
    roots, kept = moments(theta)[len(names) :], places >= 0
    errors = _flat([(root @ z[..., None])[..., 0] for root, z in zip(roots, noise, strict=True)])
    means = evaluator.values([("mean", name) for name in names])
    for _ in range(kept.sum() + 1):
        states = (_flat(means(theta)) + errors)[:, kept].clip(-_FARTHEST, _FARTHEST)
        before, theta[:, places[kept]] = theta[:, places[kept]], states
        if np.allclose(states, before, 0, 1e-10, equal_nan=True):
            break
    return theta


def following(
    evaluator: TapeEvaluator, names: Sequence[str], parts: Parts, center: Array, strength: float
) -> Change | None:
    """Coordinates in which the states follow their processes' curved means.

    Under a linear map, a state follows the tangent of its mean m at the centre. Where the process
    has little error, the posterior is a narrow ridge along m itself, and NUTS diverges on it. So

        x[t] = y[t] + strength (m(x before t) - tangent(y before t)).

    The Jacobian is 1, so the posterior stays exact at any strength.
    """
    if not (strength and names):
        return None
    keys, states = [("mean", name) for name in names], parts.states
    places, steps = places_of(evaluator, names), DIFFERENCE_STEP * np.eye(states, center.size)
    aside = np.pad(np.random.default_rng(0).normal(0, 0.1, states), (0, center.size - states))
    rows = center + np.vstack([0 * aside, aside, -aside, steps, -steps])
    middle, ahead, behind, *beside = _flat(evaluator.values(keys)(rows))
    slopes = np.subtract(*np.split(np.array(beside), 2)).T / (2 * DIFFERENCE_STEP)
    curved = (np.abs(ahead + behind - 2 * middle) > 1e-9) & (places >= 0) & (places < states)
    curved &= np.isfinite(slopes).all(axis=1)
    periods = parts.periods[places.clip(0, states - 1)]
    slopes[periods[:, None] <= parts.periods] = 0
    means = np.concatenate([evaluator.unrolled.expressions[key].ravel() for key in keys])

    def change(y: Taped) -> tuple[Taped, float]:
        tangent = middle + arithmetic.dot(slopes * curved[:, None], y[:states] - center[:states])
        x = y.tape.constants(center)
        for period in np.unique(parts.periods):
            own, now = curved & (periods == period), np.flatnonzero(parts.periods == period)
            mean = derivatives.substitute(Taped(y.tape, means[own]), y, x)
            x[now] = y[now]
            x[places[own]] = (mean - tangent[own]) * strength + y[places[own]]
        x[states:] = y[states:]
        return x, 0.0

    return change
