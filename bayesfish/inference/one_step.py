"""One-step-ahead residuals, which are independent and standard normal where the model is right.

See Thygesen et al. (2017), Validation of ecological state space models using the Laplace
approximation. This is their `oneStepGaussianOffMode`, which SAM uses.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import lambertw

from bayesfish._types import Array
from bayesfish.inference.evaluator import Key, Keys, TapeEvaluator, Workspace
from bayesfish.inference.joint import JointFunctions
from bayesfish.inference.laplace import Marginal, inner_mode
from bayesfish.inference.parts import Parts
from bayesfish.inference.tape import derivatives
from bayesfish.inference.tape.recorder import joined
from bayesfish.inference.tape.steps import ZERO

_TOLERANCE = 1e-7
# Of the normal prior that states get where no term of the density holds them at first.
_VAGUE_SD = 10.0


def one_step_residuals(
    evaluator: TapeEvaluator,
    parts: Parts,
    theta: Array,
    *,
    densities: Key,
    observed: Key,
    others: Keys,
    order: NDArray[np.int64],
    vague: NDArray[np.bool_],
) -> Array:
    """Each observation against its prediction from those before it, with NaN for those left out.

    With v for what it adds to the Laplace negative log-likelihood, and g for that one's slope in
    it, the residual is sign(g) sqrt(W(g^2 exp(2 v)/(2 pi))), with Lambert's W. For a normal
    prediction that is (observed - mean)/sd.

    Args:
        evaluator: The graph.
        parts: Of theta.
        theta: The parameters are held as they are here.
        densities: The log density of each observation, given those before it in the `order`.
        observed: Their values, which are leaves of the tape.
        others: The other terms of the joint density.
        order: The places of the observations that count, in the order of time.
        vague: The states that get a vague prior, unless a term of the first period holds them.
    """
    work, states, count = Workspace(evaluator.unrolled), parts.states, parts.periods.max() + 1
    terms, seen = work.elements(others), work[densities][order]
    # The last period on whose states each step depends.
    reach = np.zeros(len(work.tape), dtype=int)
    for period in range(1, count):
        reach[
            derivatives.dependants(work.tape, work.theta.steps[:states][parts.periods == period])
        ] = period

    # A term that adds up many periods, as a random walk of PyMC's does, cannot be left out in part.
    early = derivatives.dependants(work.tape, work.theta.steps[:states][3 * parts.periods < count])
    is_whole = early[terms.steps] & (3 * reach[terms.steps] >= 2 * count)
    reached = np.maximum.accumulate(reach[seen.steps]).clip(min=(count - 1) * is_whole.any())
    first = terms[is_whole | (reach[terms.steps] == 0)].sum()
    vague = vague & (derivatives.gradient(first, work.theta[:states]).steps == ZERO)

    # Later periods say nothing of an observation, and their long curved ridge would slow the
    # search. So they are switched off, and their states become standard normal.
    present, active, squares = (
        work.tape.leaves(len(order)),
        work.tape.leaves(count),
        work.theta[:states],
    )
    on, standard = active[parts.periods], -0.5 * (squares * squares + np.log(2 * np.pi))
    priors = (1 - on) * standard - on * (squares * squares) * (0.5 * vague / _VAGUE_SD**2)
    total = joined(present * seen, active[reach[terms.steps]] * terms, priors).sum()
    given = joined(work.theta, work[observed][order], present, active)
    functions = JointFunctions.derive(total, total * 0, given, work.data, parts.inner, states)
    joint, size = functions.bind(evaluator.data), theta.size
    values = evaluator.values([observed])(theta[None])[0][0][order]
    point = np.concatenate([theta, values, np.ones(len(order) + count)])

    marginal, gains, slopes = Marginal(joint, point), *np.full((2, len(order)), np.nan)

    def height_and_slope(known: int, last: int) -> tuple[float, float]:
        """With so many observations and the periods to the `last`. The slope is in the latest."""
        point[size + len(order) + known : -count], point[len(point) - count + last + 1 :] = 0, 0
        point[:states][parts.periods > last] = 0
        if not (mode := inner_mode(joint, point, tolerance=_TOLERANCE)):
            return np.nan, np.nan
        height, gradient = marginal.at(mode)
        point[:] = mode.theta
        return height, -gradient[size - parts.inner + known - 1]

    # Backward, so that each search starts from the mode with one observation more. Both heights
    # have the same periods, whose terms may hold other data, or lack their constants.
    for k in reversed(range(len(order))):
        if k + 1 == len(order) or reached[k] < reached[k + 1]:
            height, slope = height_and_slope(k + 1, reached[k])
        gains[k], slopes[k] = height, slope
        height, slope = height_and_slope(k, reached[k])
        gains[k] -= height
    found = np.full(evaluator.shapes[densities], np.nan)
    with np.errstate(all="ignore"):
        log_x = 2 * (np.log(np.abs(slopes)) - gains) - np.log(2 * np.pi)
        squared = np.where(log_x < 500, lambertw(np.exp(log_x)).real, log_x - np.log(log_x))
    found[order] = np.sign(slopes) * np.sqrt(squared)
    return found
