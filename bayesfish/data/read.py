"""Reading a stock from whatever files the user has."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import gather, together
from bayesfish.data.detect import read_folder, read_source
from bayesfish.data.gaps import Fill
from bayesfish.data.index import Index
from bayesfish.data.merge import (
    attach_errors,
    merge_indices,
    merge_quantities,
    merge_results,
    select_indices,
)
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import QUANTITIES, quantity_named
from bayesfish.data.sam import young_ages
from bayesfish.data.sam.configure import configure, entry
from bayesfish.data.screen import Zeros, doubts, treat_zeros
from bayesfish.data.source import Role, Source
from bayesfish.data.stock import Stock
from bayesfish.data.units import unknown_units
from bayesfish.errors import InputError, suggest, warn

Input: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Inputs: TypeAlias = Input | Sequence[Input]
_UNIT_SOURCES = {
    "catch": "landings",
    "catch_numbers": "landings_numbers",
    "catch_weight": "landings_weight",
    "stock_weight": "stock_weight",
}


def read_stock(
    stock: Inputs | None = None,
    indices: Input | Index | Sequence[Input | Index] | Mapping[str, Input] | None = None,
    *,
    catch: Input | None = None,
    errors: Inputs | Mapping[str, Input] | None = None,
    quantities: Mapping[str, Input | float | Sequence[float]] | None = None,
    index_settings: Mapping[str, Mapping[str, Any]] | None = None,
    exclude: str | Sequence[str] = (),
    fbar: Sequence[int] | None = None,
    plus_group: bool | None = None,
    zeros: Zeros = "missing",
    fill: Fill | None = None,
    name: str | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Stock:
    """Read a stock from tables, R files, Lowestoft or SAM files, or an ASAP or ASPIC file.

    The format is found from the content, and a pandas frame may stand for any file. What was
    assumed is in the stock's `notes`; what needs a look is also a `BayesfishWarning`.

    Args:
        stock: A file, several files, or a folder.
        indices: More indices: files, `Index` objects, or files by the name of their index.
        catch: A table of the total catch by year, with a column a fleet.
        errors: Tables of the indices' log-scale standard errors, laid out as the indices are.
        quantities: What the files lack, or should not decide, such as
            `{"natural_mortality": 0.2}`. Each is a number, a list by age, or a table.
        index_settings: Attributes of `Index` by name, such as `{"IBTS": {"timing": (0, 0.25)}}`.
        exclude: Indices to leave out.
        fbar: The first and last age of mean F.
        plus_group: Whether the last age holds all older fish. It does, unless the data deny it.
        zeros: What a zero in an index or in the catch at age is: "missing", an "error", or
            (for a number such as 0.5) that share of the smallest positive value.
        fill: What goes into a gap in the weights, maturity or M: the value of the "nearest" year,
            or the "mean" of the other years. By default a gap that matters is an error.
        name: Which stock to read, where a file holds several; and what it is called in reports.
        units: Labels by quantity, such as `{"catch": "t"}`.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
        encoding: The code page of text that is not Unicode. The default is Windows-1252.

    Raises:
        InputError: With every fault that was found, each with its file and row.

    Returns:
        The stock.

    Examples:
        >>> import bayesfish as bf
        >>> import pandas as pd
        >>> table = {"year": range(2001, 2006), "catch": [5, 7, 9, 8, 6], "cpue": [9, 8, 6, 5, 5]}
        >>> bf.read_stock(pd.DataFrame(table)).years[-1].item()
        2005
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` is {decimal!r}. Give "." or ",".')
    if fill not in (None, "nearest", "mean"):
        raise InputError(f'`fill` is {fill!r}. Give "nearest" or "mean".')
    tables, constants = _split_quantities(quantities or {})
    roles: dict[Role | None, Any] = {
        None: stock,
        **{"catch": catch, "indices": indices, "errors": errors, "quantity": tables},
    }
    inputs = [
        item
        if isinstance(item, Index)
        else Source(_origin(item), role, called, False, decimal, encoding, name)
        for role, given in roles.items()
        for called, item in _listed(given)
    ]
    if not inputs:
        raise InputError("There is nothing to read. Give `stock`, or `catch` and `indices`.")
    paths = [source.path for source in inputs if isinstance(source, Source) and source.path]
    taken = {path.resolve() for path in paths}
    # What the user names for a purpose overrides what `stock` happens to hold.
    layers: list[list[Parts]] = [[], [], []]
    for source, parts in zip(inputs, gather(lambda s: _read(s, taken), inputs), strict=True):
        role = source.role if isinstance(source, Source) else "indices"
        layers[2 if role == "quantity" else role is not None] += parts
    layers[2].append(_constants(constants, layers))
    every = [parts for layer in layers for parts in layer]

    assembly = merge_quantities(layers)
    by_name = merge_indices(layers)
    every.append(configure(every, by_name))
    sam = every[-1].facts["settings"].get("sam", {})
    assembly.first_age = next(iter(entry(sam, "minAge")), None)
    assembly.fill = fill
    (data, fleets), unserved, kept = together(
        assembly.data,
        lambda: attach_errors(by_name, every),
        lambda: select_indices(by_name, [e for _, e in _listed(exclude)], index_settings or {}),
    )
    facts: dict[str, Any] = {"name": _default_name(paths)}
    for part in every:
        facts |= part.facts
    facts["settings"] = facts["settings"] | young_ages.set_aside(data, assembly.given, kept)
    stated = {"name": name, "fbar": fbar, "plus_group": plus_group}
    facts |= {fact: value for fact, value in stated.items() if value is not None}
    notes = [note for parts in every for note in parts.notes] + assembly.notes
    settled = {*facts.pop("stated_kinds", ()), *(index_settings or {})}
    notes += [
        f"Index '{index.name}' is a total, and is taken as SSB. If it is not, set its `kind` in "
        "`index_settings`."
        for index in kept
        if index.name not in settled and any(index.name in parts.unsure_totals for parts in every)
    ]
    if "age" in data.dims and "plus_group" not in facts:
        notes.append(
            f"The data do not say whether age {data['age'].values[-1]} is a plus group, so it is "
            "taken as one. Set `plus_group` (--no-plus-group) to change that."
        )
    found_units = {
        quantity: given.unit
        for quantity, other in _UNIT_SOURCES.items()
        if (given := assembly.given.get(quantity) or assembly.given.get(other)) and given.unit
    }
    facts |= {"extra_biology": assembly.extra_biology(data), "fleets": fleets}
    facts["assessment"] = merge_results(every) if "age" in data.dims else None
    result = Stock(data, kept, units={**found_units, **(units or {})}, notes=tuple(notes), **facts)
    result, zero_cells = treat_zeros(result, zeros)
    cautions = [warning for parts in every for warning in parts.warnings] + assembly.warnings
    cautions += [
        f"No file gives the timing of index '{index.name}', so the model's default applies. Give "
        "its start and end in surveytime.csv, or its `timing` in `index_settings`."
        for index in kept
        if index.timing is None and any(index.name in parts.untimed for parts in every)
    ]
    cautions += unserved + zero_cells + unknown_units(result.units) + doubts(result)
    for caution in cautions:
        warn(caution)
    return result.replace(notes=(*result.notes, *cautions))


def _listed(given: Any) -> list[tuple[str | None, Any]]:
    """One input, a list of them or a mapping of them, as pairs of a name and an input."""
    if isinstance(given, Mapping):
        return [(str(called), item) for called, item in given.items()]
    items = given if isinstance(given, list | tuple | set) else [given]
    return [(None, item) for item in items if item is not None]


def _origin(item: object) -> Path | pd.DataFrame:
    if isinstance(item, xr.DataArray) and item.ndim in (1, 2):
        item = item.to_pandas()
    if isinstance(item, pd.Series):
        item = item.to_frame(item.name or "value")
    if isinstance(item, pd.DataFrame):
        return item
    if isinstance(item, str | os.PathLike) and "\0" not in str(item):
        return Path(item).expanduser()
    raise InputError(f"A {type(item).__name__} cannot be read. Give a path or a pandas frame.")


def _read(source: Source | Index, taken: set[Path]) -> list[Parts]:
    if isinstance(source, Index):
        return [Parts("`indices`", indices=[source])]
    is_folder = source.path is not None and os.path.isdir(source.path)  # noqa: PTH112 (never raises)
    parts = read_folder(source, taken) if is_folder else read_source(source)
    if source.role == "indices" and not any(part.indices for part in parts):
        raise InputError(f"{source.label}: it is given as `indices`, but holds none. Check it.")
    given = {name for part in parts for name in part.given}
    if source.role == "quantity":
        if source.called not in given:
            raise InputError(
                f"{source.label}: it is given as {source.called}, but holds none. Give a matrix "
                "of years and ages, or a table with a column of that name."
            )
        for part in parts:
            part.indices = []
            part.quantities = {n: q for n, q in part.quantities.items() if n == source.called}
    if source.role == "catch" and not given:
        raise InputError(f"{source.label}: it is given as `catch`, but holds none. Check it.")
    if source.role == "errors" and not any(part.errors for part in parts):
        raise InputError(f"{source.label}: give `errors` as a table, laid out as the indices are.")
    for part in parts if source.role == "indices" else ():
        part.quantities, part.fleets, part.sums, part.facts = {}, {}, {}, {}
        part.results, part.declared = (
            {},
            [f for f in part.declared if f["name"] in part.index_names],
        )
    return parts


def _split_quantities(quantities: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those given as tables, and those given as numbers, by their proper names."""
    tables: dict[str, Any] = {}
    constants: dict[str, Any] = {}
    for label, value in quantities.items():
        if (name := quantity_named(label)) not in QUANTITIES:
            raise InputError(f"`quantities`: '{label}' is unknown. {suggest(label, QUANTITIES)}")
        is_table = isinstance(value, str | os.PathLike | pd.DataFrame | pd.Series | xr.DataArray)
        (tables if is_table else constants)[str(name)] = value
    return tables, constants


def _constants(constants: dict[str, Any], layers: list[list[Parts]]) -> Parts:
    """Numbers, and lists with a value for each age of the catch."""
    ages = [
        quantity.values["age"].values
        for layer in layers
        for parts in layer
        for held in (parts.quantities, *parts.fleets.values())
        for name, quantity in held.items()
        if name in ("catch_numbers", "landings_numbers") and "age" in quantity.values.dims
    ]
    parts = Parts("`quantities`")
    for name, value in constants.items():
        values = np.asarray(value)
        if values.ndim == 0:
            parts.quantities[name] = Quantity(xr.DataArray(values))
        elif ages and values.shape == ages[-1].shape:
            parts.quantities[name] = Quantity(xr.DataArray(values, {"age": np.sort(ages[-1])}))
        if name not in parts.quantities or values.dtype.kind not in "iuf":
            count = f"all {len(ages[-1])} ages" if ages else "each age of the catch"
            raise InputError(f"`quantities`: give {name} as one number, or as a list for {count}.")
    return parts


def _default_name(paths: list[Path]) -> str:
    if not paths:
        return "stock"
    first = paths[0].resolve()
    return (
        first.name if first.is_dir() else first.stem if len(paths) == 1 else first.parent.name
    ) or "stock"
