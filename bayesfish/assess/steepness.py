"""Coordinates that straighten the bend between Beverton-Holt's R0 and steepness.

The data fix the recruits at the usual SSB, and not those of an unfished stock. With S the usual SSB
and b the curve's half-saturation, taking log(1 + b/S) from both log R0 and logit steepness leaves
b as it is and straightens the bend. That shear has a Jacobian of 1.
"""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.bound_graph import BoundGraph
from bayesfish.inference.evaluator import Change
from bayesfish.inference.tape.arithmetic import softplus
from bayesfish.inference.tape.recorder import Taped


def steepness_shear(graph: BoundGraph, theta: Array) -> tuple[Change | None, Array]:
    """The change of coordinates, and theta in them.

    There is none unless log(b/S) is a constant plus the difference of those two, as in our curve.
    """
    places = [graph.form.places.get(name) for name in ("unfished_recruits", "steepness")]
    own = [at.item() for at in places if at is not None and at.size == 1]
    if len(own) < 2 or not (
        graph.has("recruitment_b") and graph.has("ssb") and graph.form.unrolled
    ):
        return None, theta
    (level, steepness), rows = own, np.tile(theta, (3, 1))
    rows[[1, 2], own] += 1
    found = graph.values(rows, ("recruitment_b", "ssb"))
    with np.errstate(all="ignore"):
        offsets = np.log(found["recruitment_b"]) - rows[:, level] + rows[:, steepness]
        offset = float(offsets[0] - np.log(found["ssb"][0]).mean())
    if not (np.ptp(offsets) < 1e-6 and np.isfinite(offset)):
        return None, theta

    def change(point: Taped) -> tuple[Taped, float]:
        sheared = point[:]
        sheared[own] = point[own] + softplus(point[level] - point[steepness] + offset)
        return sheared, 0.0

    start = theta.copy()
    start[own] -= np.logaddexp(0, offset + theta[level] - theta[steepness])
    return change, start
