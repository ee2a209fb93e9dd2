"""What is allowed in a stock but deserves a look: zeros, and totals that do not add up."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesfish.data.labels import cells, spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

Zeros = Literal["missing", "error"] | float
_UNIT_SLIPS = {
    1e3: "the numbers may be in millions, or the total in kilograms",
    1e-3: "the numbers may be single fish, the weights in grams, or the total in thousand tonnes",
    1e6: "the numbers may be in millions, and the total in kilograms",
    1e-6: "the numbers may be single fish, and the weights in grams",
}


def treat_zeros(stock: Stock, zeros: Zeros) -> tuple[Stock, list[str]]:
    """Apply the choice for zeros, which have no logarithm, and name their cells.

    The zeros of a closed year are true, whatever the choice.
    """
    is_share = isinstance(zeros, int | float) and 0 < zeros <= 1
    if not is_share and zeros not in ("missing", "error"):
        raise InputError(
            f"`zeros` is {zeros!r}. Give 'missing', 'error', or a share of the smallest positive "
            "value, such as 0.5."
        )
    found: list[str] = []

    def treated(values: xr.DataArray, what: str, true: Any = np.False_) -> xr.DataArray:
        if not (zero := (values.values == 0) & ~true).any():
            return values
        where = f"{what} has zeros ({cells(zero, *(values[dim].values for dim in values.dims))})."
        if is_share and (values > 0).any():
            small = float(zeros) * float(values.where(values > 0).min())
            found.append(f"{where} They are replaced by {small:.4g}.")
            return values.where(~zero, small)
        if zeros == "error":
            found.append(f"{where} Correct them, or set `zeros` to 'missing' or to a share.")
        else:
            found.append(f"{where} They count as missing; `zeros` (--zeros) can change that.")
        return values

    data = stock.data
    if stock.has_ages:
        counts = treated(data["catch_numbers"], "The catch at age", stock.closed[:, None])
        data = data.assign(catch_numbers=counts)
    indices = [i.replace(values=treated(i.values, f"Index '{i.name}'")) for i in stock.indices]
    fleets = stock.fleets
    if fleets is not None and stock.has_ages:
        each = [
            treated(own, f"Fleet '{own['fleet'].item()}'", _idle(own.values))
            for own in fleets["catch_numbers"]
        ]
        fleets = fleets.assign(catch_numbers=xr.concat(each, "fleet"))
    if found and zeros == "error":
        raise InputError(*found)
    return (stock.replace(data=data, indices=indices, fleets=fleets) if found else stock), found


def _idle(numbers: np.ndarray) -> np.ndarray:
    """The years in which a fleet took nothing, and the ages that it never takes."""
    return ~np.logical_and((numbers > 0).any(axis=0), (numbers > 0).any(axis=1, keepdims=True))


def doubts(stock: Stock) -> list[str]:
    """Warnings about a stock that is valid, but probably not what its owner meant."""
    found = [
        f"Index '{index.name}' ({spans(index.years)}) has no year in common with the catch "
        f"({spans(stock.years)}). Check its years."
        for index in stock.indices
        if not np.isin(index.years, stock.years).any()
    ]
    found += [
        f"Index '{index.name}' has one value, which says nothing of a trend. Is its name misspelt?"
        for index in stock.indices
        if index.values.count() == 1 and not index.absolute
    ]
    if not stock.has_ages:
        return found
    return found + _closures(stock) + _sum_of_products(stock) + _zero_weights(stock)


def _closures(stock: Stock) -> list[str]:
    if not stock.closed.any():
        return []
    return [
        f"There is no catch in {spans(stock.years[stock.closed])}, so the fishery is taken as "
        "closed, with an F of 0. If that catch is unknown instead, mark it as missing (NA or -1)."
    ]


def _sum_of_products(stock: Stock) -> list[str]:
    products = (stock["catch_numbers"].values * stock["catch_weight"].values).sum(axis=1)
    known = products > 0
    ratio = stock["catch"].values[known] / products[known]
    if not (off := np.abs(ratio - 1) > 0.1).any():
        return []
    typical = float(np.median(ratio[off]))
    slips = [slip for factor, slip in _UNIT_SLIPS.items() if 0.7 < typical / factor < 1.4]
    cure = f"That looks like a unit: {slips[0]}." if slips else "Check both, and their units."
    return [
        f"The total catch is {typical:.4g} times the catch numbers x weights (the median of "
        f"{spans(stock.years[known][off])}, where they differ by over 10%). {cure}"
    ]


def _zero_weights(stock: Stock) -> list[str]:
    caught, share = stock["catch_numbers"].values > 0, stock["landed_share"].values
    # Published data often have a trace of landings or discards with no weight, which is harmless.
    matters = {
        "catch_weight": caught,
        "stock_weight": caught,
        "landings_weight": caught & (share > 0.05) & (stock["catch_weight"].values > 0),
        "discards_weight": caught & (share < 0.95) & (stock["catch_weight"].values > 0),
    }
    return [
        f"{name} is zero where fish are caught ({cells(zero, stock.years, stock.ages)}), so those "
        "fish count for nothing in weight. Give their weight if it is known."
        for name, mask in matters.items()
        if (zero := mask & (stock[name].values == 0)).any()
    ]
