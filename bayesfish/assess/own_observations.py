"""A user's own observed variables as rows beside the stock's, with what the model predicts of each.

A fit keeps them as a data set by `sample` and `row`, so the checks need no code:

    mean, sd, replicate    on the row's scale: the log of the value where `is_log`, and else its own
    log_likelihood         on that scale; NaN for all but the first value of a joint density
    best_mean, best_sd     by row alone, at the estimate or as the medians
    source, year, age      labels, which are NaN where the variable has no such dimension
    observed, is_log       the value on the row's scale
    stock_row              its place among the stock's observations, or -1 if it is none of them
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc

from bayesfish._display import short
from bayesfish._types import Array

# The fewest samples. A fit with fewer draws repeats them, each time with a new replicate.
LEAST_SAMPLES = 1000
# Both the share of sound values outside their interval, and the most for a false alarm.
_LEVEL = 0.01
# By PyTensor's name, the places of the location and the scale among the parameters.
LOCATION_AND_SCALE = {"normal": (0, 1), "lognormal": (0, 1), "laplace": (0, 1)}
LOCATION_AND_SCALE |= dict.fromkeys(("t", "studentt"), (1, 2))


class Variable(NamedTuple):
    """Arrays by (sample, element), on the variable's own scale.

    `location` and `scale` are those of the log where it `is_lognormal`. Where a distribution has
    none, those of all its replicates stand in.
    """

    observed: Array
    labels: Mapping[str, Array]
    replicate: Array
    log_likelihood: Array | None = None
    location: Array | None = None
    scale: Array | None = None
    is_lognormal: bool = False


def labels_of(dims: Any, coords: Mapping[Any, Any], shape: tuple[int, ...]) -> dict[str, Array]:
    """Each element's year and age, from dimensions whose names end in those words."""
    found = {name: np.full(shape, np.nan) for name in ("year", "age")}
    for axis, dim in enumerate(dims or ()):
        values = np.asarray(coords.get(dim, ()))
        for name in found:
            fits = values.dtype.kind in "iuf" and values.shape == shape[axis : axis + 1]
            if fits and str(dim).endswith(name):
                found[name][...] = values.reshape(-1, *[1] * (len(shape) - axis - 1))
    return {name: values.ravel() for name, values in found.items()}


def tabulated(
    variables: Mapping[str, Variable],
    matches: Mapping[str, tuple[list[int], bool]],
    has_best: bool = False,
) -> xr.Dataset | None:
    """`matches` has the stock's rows that a variable holds, and whether it holds their logs.

    With `has_best`, the first sample is the estimate and no draw.
    """
    parts = []
    for name, own in variables.items():
        size = own.observed.size
        places, holds_logs = matches.get(name, ([-1] * size, False))
        takes_logs = own.is_lognormal or (name in matches and not holds_logs)
        observed, replicate, jacobian = own.observed, own.replicate, np.zeros(size)
        if takes_logs:
            least = 0 if own.is_lognormal else 0.01 * observed
            replicate = np.log(np.maximum(replicate, least))
            observed = jacobian = np.log(observed)
        mean, sd = replicate.mean(axis=0), replicate.std(axis=0).clip(min=1e-12)
        if own.location is not None and own.scale is not None and takes_logs == own.is_lognormal:
            mean, sd = own.location, own.scale
        density = np.full(replicate.shape, np.nan)
        if own.log_likelihood is not None:
            every = size // own.log_likelihood.shape[1]
            density[:, ::every] = own.log_likelihood + jacobian.reshape(-1, every).sum(axis=1)
        arrays = {"mean": mean, "sd": sd, "replicate": replicate, "log_likelihood": density}
        arrays = {key: np.broadcast_to(x, replicate.shape) for key, x in arrays.items()}
        columns = {
            f"best_{key}": arrays[key][0] if has_best else np.median(arrays[key], axis=0)
            for key in ("mean", "sd")
        }
        columns |= {"source": np.full(size, name), **own.labels, "observed": observed}
        columns |= {"is_log": np.full(size, takes_logs or holds_logs), "stock_row": places}
        by_sample = {key: (("sample", "row"), x[has_best:]) for key, x in arrays.items()}
        parts.append(xr.Dataset(by_sample | {key: ("row", x) for key, x in columns.items()}))
    return xr.concat(parts, "row") if parts else None


def rows_of(own: xr.Dataset) -> pd.DataFrame:
    """As `Problem.observations`, with `is_log`."""
    names = ("source", "year", "age", "observed", "is_log")
    table = pd.DataFrame({name: own[name].values for name in names})
    return table.astype({"source": object, "is_log": bool}).assign(weight=1.0)


def conflicts(own: xr.Dataset | None) -> Iterator[str]:
    """A warning for each variable with too many values outside their 99% intervals."""
    if own is None:
        return
    for name in dict.fromkeys(own["source"].values.tolist()):
        one = own.isel(row=own["source"].values == name)
        limits = np.quantile(one["replicate"], [_LEVEL / 2, 0.5, 1 - _LEVEL / 2], axis=0)
        values = np.vstack([limits, one["observed"]])
        lower, median, upper, seen = np.exp(values) if one["is_log"].all() else values
        outside = np.flatnonzero((seen < lower) | (seen > upper))
        if bdtrc(outside.size - 1, seen.size, _LEVEL) < 1.01 * _LEVEL:
            at = outside[np.abs(seen - median)[outside].argmax()]
            which = f"{outside.size} of its {seen.size} values lie outside their 99% intervals. One"
            yield (
                f"The fit disagrees with your observation '{name}'. "
                f"{which if seen.size > 1 else 'It'} is {short(seen[at])}, where the fit expects "
                f"{short(lower[at])} to {short(upper[at])}. Check its units and its error, or "
                "whether the other data contradict it."
            )
