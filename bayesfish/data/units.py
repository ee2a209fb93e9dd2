"""Labels of units. They name what the numbers are in; only a harvest rate is converted."""

import math
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesfish.data.quantities import BRACKETS, QUANTITIES, key, quantity_named
from bayesfish.errors import suggest

_SPELLINGS = {
    "fish": "1 fish ones individuals",
    "thousands": "1000 1000s 1,000 10^3 1e3 1e+03 000 000s '000 '000s thousand thousands",
    "millions": "1000000 10^6 1e6 1e+06 million millions",
    "billions": "10^9 1e9 1e+09 billion billions",
    "g": "g gram grams gramme grammes",
    "kg": "kg kgs kilo kilos kilogram kilograms kilogramme kilogrammes",
    "t": "t tonne tonnes",
}
_UNITS = {spelling: unit for unit, own in _SPELLINGS.items() for spelling in own.split()}
_FISH = {"fish": 1, "thousands": 1e3, "millions": 1e6, "billions": 1e9}
_GRAMS = {"g": 1, "kg": 1e3, "t": 1e6, "thousand t": 1e9, "million t": 1e12}


def unit_in(label: str) -> str | None:
    """The unit in the brackets that end a label, as in "catch (t)" or "cn (units : 1000)"."""
    found = BRACKETS.search(label)
    return plain_unit(re.sub(r"(?i)^units?\s*:", "", found[1].strip())) if found else None


def plain_unit(unit: str) -> str | None:
    """A unit as it is shown, or None for one that says nothing."""
    unit = unit.strip()
    spelling = re.sub(r"^.*\bin | (of )?fish$", "", unit.casefold())
    return None if not unit or "NA" in unit.split() else _UNITS.get(spelling, unit)


def unit_of_product(numbers: str, weight: str) -> str | None:
    """The name of numbers x weights, if it has one: thousands x kilograms are "t"."""
    grams = _FISH.get(plain_unit(numbers) or "", 0) * _GRAMS.get(plain_unit(weight) or "", 0)
    return next((name for name, size in _GRAMS.items() if math.isclose(size, grams)), None)


def by_quantity(units: Mapping[str, str]) -> dict[str, str]:
    """The labels under the proper names of their quantities."""
    return {_quantity(name) or name: unit for name, unit in units.items()}


def unknown_units(units: Mapping[str, str]) -> list[str]:
    """A note for each label that is of no quantity."""
    return [
        f"`units`: '{name}' is no quantity of the data, so its unit is not used. Results take "
        f"theirs from catch, catch_numbers, catch_weight and stock_weight. "
        f"{suggest(str(name), QUANTITIES).partition('Choose')[0]}".strip()
        for name in units
        if _quantity(name) is None
    ]


def _quantity(label: str) -> str | None:
    return name if (name := quantity_named(str(label))) in QUANTITIES else None


def is_harvest_rate(unit: str | None) -> bool:
    """Whether FLR's `harvest` is the share of the fish that is taken, and not F."""
    return key(unit or "") in ("hr", "harvestrate")


def f_of_harvest_rate(rate: xr.DataArray) -> xr.DataArray:
    """F = -ln(1 - h), and NaN where all the fish or more are taken."""
    return rate.copy(data=-np.log1p(-rate.where(rate < 1).values))
