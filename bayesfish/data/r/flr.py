"""FLR's FLStock and FLIndex."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish._checks import gather
from bayesfish.data.cells import MISSING_CODES, OBSERVATIONS, fault, negatives_note
from bayesfish.data.labels import cells, whole_labels
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import quantity_named
from bayesfish.data.r.value import RValue
from bayesfish.data.tables.long import errors_from_variance
from bayesfish.data.units import plain_unit
from bayesfish.errors import InputError

_TOTALS = ("catch", "landings", "discards")
_SLOTS = (
    *_TOTALS,
    *(f"{total}.{what}" for total in _TOTALS for what in ("n", "wt")),
    *("stock.wt", "m", "mat", "harvest.spwn", "m.spwn"),
)
_SEXES = {"f", "m", "female", "male", "females", "males"}


def is_stock(value: RValue) -> bool:
    return "stock.wt" in value.attributes


def is_index(value: RValue) -> bool:
    return "index.var" in value.attributes and not is_assessment(value)


def is_assessment(value: RValue) -> bool:
    """Whether it holds numbers and F without their data, as an FLSAM, FLXSA or a4aFit does."""
    return {"stock.n", "harvest"} <= value.attributes.keys() and not is_stock(value)


def add_stock(parts: Parts, stock: RValue) -> None:
    add_results(parts, stock)
    misfilled = _misfilled_slots(parts, stock)

    def add(slot: str) -> None:
        name, quant = str(quantity_named(slot)), stock.attribute(slot)
        values = _observed(parts, quant, name, f"{parts.label}, slot {slot}")
        parts.quantities[name] = Quantity(values, plain_unit(quant.attribute("units").text))

    gather(add, [slot for slot in _SLOTS if slot in stock.attributes and slot not in misfilled])
    numbers = parts.quantities.get("catch_numbers")
    if numbers is None or "age" not in numbers.values.dims:
        parts.quantities = {q: found for q, found in parts.quantities.items() if q in _TOTALS}
        return
    if "f" in parts.results:
        # A year that was fished is no closure: its zeros stand for a catch that is not known.
        fished = (parts.results["f"].median("iteration") > 0.01).any("age")
        for name in {"catch", "landings", "catch_numbers", "landings_numbers"} & parts.given:
            values = parts.quantities[name].values
            blank = ~(values > 0).any(set(values.dims) - {"year"})
            if name.startswith("catch") or not (values > 0).any():
                unknown = blank & fished.reindex_like(blank, fill_value=False)
                parts.quantities[name].values = values.where(~unknown)
    limits = stock.attribute("range").named_numbers()
    parts.facts["plus_group"] = "plusgroup" in limits
    if "minfbar" in limits and "maxfbar" in limits:
        parts.facts["fbar"] = (limits["minfbar"], limits["maxfbar"])


def add_results(parts: Parts, holder: RValue) -> None:
    """The numbers and F of the assessment, if it holds both."""
    harvest = holder.attribute("harvest")
    try:
        numbers = _array(holder.attribute("stock.n"), "stock.n")
        # FLSAM keeps the F of each fleet as an area.
        f = _array(harvest, "harvest", sum_areas=is_assessment(holder))
    except InputError:
        return
    if "age" in numbers.dims and "age" in f.dims and (numbers > 0).any():
        parts.add_result("numbers", numbers, None)
        parts.add_result("f", f, harvest.attribute("units").text)


def _misfilled_slots(parts: Parts, stock: RValue) -> list[str]:
    """The slots for the shares of F and M before spawning, if they hold those rates instead."""

    def holds(slot: str, rate: str) -> bool:
        share, rates = (stock.attribute(name).numbers() for name in (slot, rate))
        given = share > 0
        return (
            share.shape == rates.shape
            and bool(given.any())
            and np.allclose(share[given], rates[given])
        )

    if not (
        (stock.attribute("harvest.spwn").numbers() > 1).any() and holds("harvest.spwn", "harvest")
    ):
        return []
    slots = ["harvest.spwn", *["m.spwn"] * holds("m.spwn", "m")]
    parts.warnings += [
        f"{parts.label}: the slot {slot} holds the mortality itself, and not the share of it "
        f"before spawning, so it is not used. That share is 0, unless `quantities` gives "
        f"{quantity_named(slot)}."
        for slot in slots
    ]
    return slots


def add_index(parts: Parts, name: str, index: RValue) -> None:
    place = f"{parts.label}, index '{name}'"
    quant, variance = index.attribute("index"), index.attribute("index.var")
    values = _observed(parts, quant, "index", place)
    limits = index.attribute("range").named_numbers()
    settings: dict[str, Any] = {}
    if "startf" in limits and "endf" in limits:
        settings["timing"] = (limits["startf"], limits["endf"])
    if "age" not in values.dims:
        if quant.labels()[0][1] == ["-1"] or limits.get("min", 0) < 0:
            settings["kind"] = "ssb"
            parts.unsure_totals.append(name)
        elif "min" in limits and "max" in limits:
            settings["ages"] = (limits["min"], limits["max"])
    if variance.numbers().shape == quant.numbers().shape:
        given = _array(variance, place).isel(iteration=0, drop=True)
        settings["se"] = errors_from_variance(parts, name, given.where(given >= 0))
    parts.add_index(name, values, **settings)


def _observed(parts: Parts, quant: RValue, quantity: str, place: str) -> xr.DataArray:
    """One set of data: the iterations of an assessment may differ, but not those of bare data."""
    every = _array(quant, place)
    array = every.isel(iteration=0, drop=True)
    if not every.equals(array.broadcast_like(every).transpose(*every.dims)):
        if not parts.results:
            raise InputError(
                f"{place}: it has {every.sizes['iteration']} levels of 'iter' that differ, and "
                "data have one. Pick one in R, as with iter(x, 1)."
            )
        array = every.median("iteration", skipna=False)
        parts.warnings.append(f"{place}: its iterations differ, and their median is used.")
    values = np.where(np.isin(array, MISSING_CODES), np.nan, array)
    labels = [array[dim].values for dim in array.dims]
    if (quantity in OBSERVATIONS or quantity in _TOTALS) and (values < 0).any():
        parts.warnings.append(negatives_note(place, cells(values < 0, *labels)))
        values = np.where(values < 0, np.nan, values)
    for extreme in (np.nanmin(values, initial=0), np.nanmax(values, initial=0)):
        if problem := fault(extreme, quantity):
            bad = values < 0 if extreme < 0 else values > min(1, extreme)
            where = cells(values == extreme if np.isinf(extreme) else bad, *labels)
            raise InputError(f"{place} ({where}): {quantity} {extreme:g} {problem}")
    return array.copy(data=values)


def _array(quant: RValue, place: str, sum_areas: bool = False) -> xr.DataArray:
    """An FLQuant by iteration and year, and by age unless its one age is "all" or -1."""
    values, labels = quant.numbers(), quant.labels()
    if values.ndim != 6 or [len(names) for _, names in labels] != list(values.shape):
        raise InputError(f"{place}: this is not an FLQuant by age and year. Correct it in R.")
    if sum_areas:
        values = values.sum(axis=4, keepdims=True)
    for dim, levels in labels[2 : 4 if sum_areas else 5]:
        if len(levels) > 1:
            are_sexes = {level.lower() for level in levels} <= _SEXES
            what = "two sexes" if are_sexes else f"{len(levels)} levels of '{dim}'"
            hint = ", as a stock with two sexes has" * (dim == "unit" and not are_sexes)
            raise InputError(
                f"{place.partition(', slot')[0]}: it has {what} ({', '.join(levels[:6])}){hint}, "
                "and bayesfish models one. Combine them in R with simplify()."
            )
    (first, ages), (_, years) = labels[:2]
    array = xr.DataArray(values[:, :, 0, 0, 0].T, dims=("iteration", "year", "age"))
    array = array.assign_coords(year=years, age=[age.rstrip("+") for age in ages])
    array = array.assign_coords(year=whole_labels(array, "year", place))
    if len(ages) == 1 and not ages[0].isdigit():
        return array.squeeze("age", drop=True)
    if first.startswith("len"):
        raise InputError(f"{place}: it is by length. Slice it into ages first.")
    return array.assign_coords(age=whole_labels(array, "age", place))
