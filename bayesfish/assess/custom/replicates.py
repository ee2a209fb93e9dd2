"""A user's own observations, set against those that the fitted graph would make up."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy.stats import binom

from bayesfish._types import Array
from bayesfish.assess.custom.graph import BUILDING, BoundGraph
from bayesfish.assess.fit import short
from bayesfish.assess.graph.distributions import UNCOMPILED

_REPLICATES = 1000
# Both the share of sound values outside their interval, and the most for a false alarm.
_LEVEL = 0.01


def conflicts(graph: BoundGraph, draws: xr.Dataset) -> Iterator[str]:
    """A warning for each observed variable with too many values outside their 99% intervals."""
    count = draws.sizes["sample"]
    draws = draws.isel(sample=np.arange(_REPLICATES) * count // _REPLICATES)
    known = {
        graph.graph[name]: draws[name].transpose("sample", ...).values
        for name, shape in graph.output_shapes.items()
        if name in draws and draws[name].shape[1:] == shape
    }
    for name in graph.own_observations:
        try:
            replicated = _replicate(graph.graph[name], known)
        except NotImplementedError:  # a density with no way to draw from it
            continue
        seen = np.broadcast_to(graph.data[name], replicated.shape[1:]).ravel()
        limits = [_LEVEL / 2, 0.5, 1 - _LEVEL / 2]
        lower, median, upper = np.quantile(replicated.reshape(_REPLICATES, -1), limits, axis=0)
        outside = np.flatnonzero((seen < lower) | (seen > upper))
        if binom.sf(outside.size - 1, seen.size, _LEVEL) < 1.01 * _LEVEL:
            at = outside[np.abs(seen - median)[outside].argmax()]
            which = f"{outside.size} of its {seen.size} values lie outside their 99% intervals. One"
            yield (
                f"The fit disagrees with your observation '{name}'. "
                f"{which if seen.size > 1 else 'It'} is {short(seen[at])}, where the fit expects "
                f"{short(lower[at])} to {short(upper[at])}. Check its units and its error, or "
                "whether the other data contradict it."
            )


def _replicate(variable: Any, known: Mapping[Any, Array]) -> Array:
    """Only the user's own expression is worked out, from the variables that the draws hold."""
    inputs = [v for v in ancestors([variable], blockers=known) if v in known and v.owner]
    with BUILDING, np.errstate(all="ignore"):
        draw = pm.pytensorf.compile(
            inputs, variable, random_seed=0, mode=UNCOMPILED, allow_input_downcast=True
        )
        return np.array([draw(*(known[v][k] for v in inputs)) for k in range(_REPLICATES)], float)
