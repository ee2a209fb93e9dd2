"""Stages that are a user's own functions: the labelled data that they get, and what they return."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.mse.observed import Observed
from bayesfish.project.noise import Noise
from bayesfish.project.tables import function_name

# Errors that the data of one iteration can cause. Any other is a bug, and stops the run.
_FAILURES = (ArithmeticError, ValueError, RuntimeError)
_DIMS = ("iteration", "year", "age")


def takes(function: Callable[..., Any], name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


class Remembering:
    """A user's stage that has the argument `state` or `estimate`, for one chunk of iterations.

    Its state is a data set by iteration. What a call leaves there is kept only if it succeeds.
    """

    def __init__(
        self, function: Callable[..., Any], noise: Noise, estimate: Callable[[], Any]
    ) -> None:
        self.__name__, self._function, self._estimate = function_name(function), function, estimate
        self.__signature__ = inspect.signature(function)
        self._state = xr.Dataset(coords={"iteration": np.array(noise.iterations)})

    def __call__(self, data: xr.Dataset | xr.DataArray, *more: Any) -> Any:
        rows = data["iteration"].values
        state = self._state.sel(iteration=rows).copy(deep=True)
        given: dict[str, Any] = {"state": state} if takes(self._function, "state") else {}
        if takes(self._function, "estimate"):
            given["estimate"] = self._estimate().sel(iteration=rows)
        result = self._function(data, *more, **given)
        state = state.reset_coords(drop=True)
        if len(rows) < self._state.sizes["iteration"]:
            others = self._state.drop_sel(iteration=rows)
            state = xr.concat([others, state], "iteration", "all", join="outer").sortby("iteration")
        self._state = state
        return result


def dataset(data: Observed, noise: Noise) -> xr.Dataset:
    """The observed data, as copies that a function may change without harm."""
    totals = {name: data.total(name) for name in data.indices}
    known = _labelled(data, noise, _DIMS, data.catch, data.catch_numbers, {**data.indices}, totals)
    biology = {name: (_DIMS[1:], values.copy()) for name, values in data.biology.items()}
    return known.assign(biology).assign_coords(year=data.years)


def call(
    function: Callable[..., Any], known: xr.Dataset, stage: str
) -> tuple[dict[str, Array], tuple[str, ...]]:
    """What the function returns, by name (a bare array is "tac"), and why any iteration failed.

    Where it raises, it is tried on each iteration alone, so that only those at fault fail.
    """
    rows = known.sizes["iteration"]
    try:
        result = function(known.copy(deep=True))
    except _FAILURES:
        parts: dict[int, Any] = {}
    else:
        return _arrays(result, rows, stage), ()

    def one(row: int) -> None:
        parts[row] = function(known.isel(iteration=[row]).copy(deep=True))

    reasons = each_row(one, rows)
    found: dict[str, Array] = {}
    for row, part in parts.items():
        for name, values in _arrays(part, 1, stage).items():
            found.setdefault(name, np.full((rows, *values.shape[1:]), np.nan))[row] = values[0]
    return found, reasons


def each_row(work: Callable[[int], None], rows: int) -> tuple[str, ...]:
    """Do the work of each row, and give the reasons why any failed."""
    reasons = set()
    for row in range(rows):
        try:
            work(row)
        except _FAILURES as error:
            reasons.add(str(error) or type(error).__name__)
    return tuple(reasons)


def observe(
    function: Callable[..., Any],
    data: Observed,
    noise: Noise,
    year: int,
    catch: Array,
    numbers: Array | None,
    indices: Mapping[str, Array],
) -> tuple[Array, Array | None, dict[str, Array]]:
    """One year's error-free observations, after the function has added its errors."""
    totals = {name: values for name, values in indices.items() if values.ndim == 1}
    exact = _labelled(data, noise, _DIMS[::2], catch, numbers, indices, totals)
    exact = exact.assign_coords(year=year)
    seen = function(exact.copy(deep=True), _normal(noise, "observation", year))
    if not isinstance(seen, xr.Dataset) or any(
        name not in seen or dict(seen[name].sizes) != dict(exact[name].sizes) for name in exact
    ):
        raise InputError(
            f"observation: {function_name(function)} must return the data set that it was given, "
            "with the same variables and dimensions."
        )
    seen = seen.reindex_like(exact).transpose("iteration", ...)
    indices = {
        name: seen["index_total" if name in totals else "index_at_age"].sel(index=name).values
        for name in indices
    }
    return seen["catch"].values, None if numbers is None else seen["catch_numbers"].values, indices


def implement(function: Callable[..., Any], tac: Array, noise: Noise, year: int) -> Array:
    coords = {"iteration": np.array(noise.iterations), "year": year}
    given = xr.DataArray(tac.copy(), coords=coords, dims="iteration")
    result = function(given, _normal(noise, "implementation", year))
    catch = _arrays({"catch": result}, len(tac), "implementation")["catch"]
    if catch.shape != tac.shape or not np.all(catch >= 0):
        raise InputError(
            f"implementation: in {year}, {function_name(function)} gave a catch that is negative "
            "or missing. It must give one catch an iteration, 0 or above."
        )
    return catch


def _labelled(
    data: Observed,
    noise: Noise,
    dims: tuple[str, ...],
    catch: Array,
    numbers: Array | None,
    indices: Mapping[str, Array],
    totals: Mapping[str, Array],
) -> xr.Dataset:
    def stacked(arrays: Mapping[str, Array], like: Array) -> tuple[tuple[str, ...], Array]:
        values = np.full((len(like), len(indices), *like.shape[1:]), np.nan)
        for place, name in enumerate(indices):
            if name in arrays and arrays[name].ndim == like.ndim:
                values[:, place] = arrays[name]
        return ("iteration", "index", *dims[1 : like.ndim]), values

    coords = {"iteration": np.array(noise.iterations), "index": list(indices)}
    variables = {"catch": (dims[:-1], catch.copy()), "index_total": stacked(totals, catch)}
    if numbers is not None:
        coords["age"] = data.median.stock.ages
        variables["catch_numbers"] = (dims, numbers.copy())
        variables["index_at_age"] = stacked(indices, numbers)
    return xr.Dataset(variables, coords=coords)


def _normal(noise: Noise, stage: str, year: int) -> Callable[[xr.DataArray], xr.DataArray]:
    calls = itertools.count()

    def normal(like: xr.DataArray) -> xr.DataArray:
        """New standard normal deviates, in the shape of `like`."""
        like = like.transpose("iteration", ...)
        return like.copy(data=noise.normal(f"own {stage} {next(calls)}", year, *like.shape[1:]))

    return normal


def _arrays(result: Any, rows: int, stage: str) -> dict[str, Array]:
    arrays = {}
    for name, given in (result if isinstance(result, Mapping) else {"tac": result}).items():
        if isinstance(given, xr.DataArray):
            given = given.transpose(*_DIMS, ..., missing_dims="ignore")
        values = np.asarray(given)
        if values.dtype.kind not in "fiu" or values.shape[:1] not in ((), (rows,)):
            raise InputError(
                f"{stage}: the function gave {given!r:.60} for `{name}`. Return a number, or an "
                "array with one value an iteration."
            )
        arrays[str(name)] = np.array(values if values.ndim else np.full(rows, values), dtype=float)
    return arrays
