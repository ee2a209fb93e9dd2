"""R files (.RData, .rda, .rds) that hold an FLStock, an FLIndex, FLIndices or data frames."""

import bz2
import dataclasses
import gzip
import io
import lzma
import warnings
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import gather
from bayesfish._limits import MAX_FILE_BYTES, check_limit
from bayesfish.data.cells import MISSING_CODES, fault
from bayesfish.data.formats import table
from bayesfish.data.labels import cells, whole_labels
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import UNUSED, plain_unit, quantity_named
from bayesfish.data.source import Source
from bayesfish.data.tables.long import errors_from_variance
from bayesfish.errors import InputError

DESCRIPTION = "an R file with FLR objects"
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_ONE_OBJECT = (b"X\n\0\0", b"A\n2\n", b"A\n3\n")


def recognises(source: Source) -> bool:
    return source.content.startswith((*_PACKED, *_WORKSPACE, *_ONE_OBJECT))


def read(source: Source) -> list[Parts]:
    found = list(_objects(_parse(source), source.stem))
    stocks = [(name, item) for name, item in found if hasattr(item, "stock.wt")]
    indices = [(name, item) for name, item in found if hasattr(item, "index.var")]
    if source.role in ("indices", "errors"):
        stocks = []
    if len(stocks) > 1:
        raise InputError(
            f"{source.label}: it holds several stocks ({', '.join(name for name, _ in stocks)}). "
            "Save the one that you want in a file of its own, with saveRDS."
        )
    if not stocks and not indices:
        frames = [(name, item) for name, item in found if isinstance(item, pd.DataFrame)]
        if frames:
            return table.read_frames(source, frames)
        wanted = "FLIndex or FLIndices" if source.role == "indices" else "FLStock or FLIndex"
        raise InputError(f"{source.label}: it holds no {wanted}. Save one in it from R.")
    parts = Parts(source.label)
    gather(lambda named: _add_stock(parts, *named), stocks)
    gather(lambda named: _add_index(parts, *named), indices)
    if source.called and len(parts.indices) == 1:
        parts.indices = [dataclasses.replace(parts.indices[0], name=source.called)]
    return [parts]


def _parse(source: Source) -> Any:
    import rdata

    def quant(array: xr.DataArray, attributes: Mapping[str, Any]) -> xr.DataArray:
        return array.assign_attrs(units=_text(attributes.get("units")))

    content = source.content
    try:
        for magic, unpack in _PACKED.items():
            if content.startswith(magic):
                content = unpack(io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
        cure = "Save only the stock and its indices, with one iteration."
        check_limit(len(content), MAX_FILE_BYTES, f"bytes or more packed in {source.label}", cure)
        extension = ".rda" if content.startswith(_WORKSPACE) else ".rds"
        with warnings.catch_warnings():
            # rdata remarks on each R class that it has no Python class for; the slots are enough.
            warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
            parsed = rdata.parser.parse_data(content, extension=extension)
            classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "FLQuant": quant}
            return rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except InputError:
        raise
    except Exception:  # A damaged file can fail anywhere in the parser, and in any way.
        raise InputError(
            f"{source.label}: this is not an R file that can be read; it may be cut short. "
            "Save it again from R with save or saveRDS, or unpack it if it is an archive."
        ) from None


def _objects(item: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each object with its name, through workspaces and lists such as FLIndices."""
    if isinstance(item, Mapping):
        for key, inner in item.items():
            if isinstance(inner, SimpleNamespace) and hasattr(inner, "index.var"):
                # In a list, the list's name for an index is the one that R users see.
                in_list = all(isinstance(other, SimpleNamespace) for other in item.values())
                own = _text(getattr(inner, "name", None))
                repeated = sum(_text(getattr(o, "name", None)) == own for o in item.values()) > 1
                yield (str(key) if not own or (in_list and repeated) else own), inner
            else:
                yield from _objects(inner, str(key))
    elif isinstance(item, list):
        for number, inner in enumerate(item, 1):
            yield from _objects(inner, f"{name} {number}")
    elif isinstance(item, SimpleNamespace):
        yield _text(getattr(item, "name", None)) or name, item
    else:
        yield name, item


def _add_stock(parts: Parts, name: str, stock: SimpleNamespace) -> None:
    def add(slot: str) -> None:
        quantity = quantity_named(slot)
        if quantity and quantity != UNUSED:
            values = _array(getattr(stock, slot), quantity, f"{parts.label}, slot {slot}")
            unit = plain_unit(getattr(stock, slot).attrs.get("units", ""))
            parts.quantities[quantity] = Quantity(values, unit)

    gather(add, vars(stock))
    parts.facts["name"] = name
    numbers = parts.quantities.get("catch_numbers")
    if numbers is None or "age" not in numbers.values.dims:
        totals = ("catch", "landings", "discards")
        parts.quantities = {q: found for q, found in parts.quantities.items() if q in totals}
        return
    limits = _range(stock)
    parts.facts["plus_group"] = "plusgroup" in limits
    if "minfbar" in limits and "maxfbar" in limits:
        parts.facts["fbar"] = (limits["minfbar"], limits["maxfbar"])


def _add_index(parts: Parts, name: str, index: SimpleNamespace) -> None:
    place = f"{parts.label}, index '{name}'"
    values = _array(getattr(index, "index", None), "index", place)
    limits = _range(index)
    settings: dict[str, Any] = {}
    if "startf" in limits and "endf" in limits:
        settings["timing"] = (limits["startf"], limits["endf"])
    if "age" not in values.dims and "min" in limits and "max" in limits:
        settings["ages"] = (limits["min"], limits["max"])
    variance = getattr(index, "index.var")
    if isinstance(variance, xr.DataArray) and variance.shape == index.index.shape:
        settings["se"] = errors_from_variance(parts, name, _array(variance, "index.var", place))
    parts.add_index(name, values, **settings)


def _array(quant: Any, quantity: str, place: str) -> xr.DataArray:
    """An FLQuant by year, and by age unless its one age is "all"."""
    if not isinstance(quant, xr.DataArray) or quant.ndim < 2 or quant.dims[1] != "year":
        raise InputError(f"{place}: this is not an FLQuant by age and year. Correct it in R.")
    for dim in quant.dims[2:]:
        if quant.sizes[dim] != 1:
            raise InputError(
                f"{place}: it has {quant.sizes[dim]} levels of '{dim}', and a stock has one. "
                "Combine them in R with simplify(), or pick one, as with iter(x, 1)."
            )
    first = quant.dims[0]
    values = np.ma.filled(quant.values.astype(float), np.nan).reshape(quant.shape[:2]).T
    values = np.where(np.isin(values, MISSING_CODES), np.nan, values)
    coords = {"year": whole_labels(quant, "year", place)}
    if quant.shape[0] == 1 and not str(quant[first].values[0]).isdigit():
        values = values[:, 0]
    elif str(first).startswith("len"):
        raise InputError(f"{place}: it is by length. Slice it into ages first.")
    else:
        coords["age"] = whole_labels(quant.rename({first: "age"}), "age", place)
    for extreme in (np.nanmin(values, initial=0), np.nanmax(values, initial=0)):
        if problem := fault(extreme, quantity):
            bad = values < 0 if extreme < 0 else values > min(1, extreme)
            where = cells(values == extreme if np.isinf(extreme) else bad, *coords.values())
            raise InputError(f"{place} ({where}): {quantity} {extreme:g} {problem}")
    return xr.DataArray(values, coords=coords, dims=tuple(coords))


def _range(item: SimpleNamespace) -> dict[str, float]:
    """The entries of the `range` slot that are not NA."""
    limits = getattr(item, "range", None)
    if not isinstance(limits, xr.DataArray) or limits.ndim != 1:
        return {}
    named = zip(limits[limits.dims[0]].values, limits.values.astype(float), strict=True)
    return {str(name): float(value) for name, value in named if np.isfinite(value)}


def _text(vector: Any) -> str:
    return str(vector[0]).strip() if isinstance(vector, np.ndarray) and vector.size else ""
