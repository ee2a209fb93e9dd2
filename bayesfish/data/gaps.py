"""Gaps in weights, maturity and M: those that do not matter, and filling those that do."""

from typing import Literal

import numpy as np

from bayesfish.data.labels import cells, from_nearest_year

Fill = Literal["nearest", "mean"]
NEEDED = (
    *("maturity", "natural_mortality", "stock_weight", "catch_weight"),
    *("f_before_spawning", "m_before_spawning"),
)


def unused_cells(name: str, arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Where a quantity changes neither a fit nor the spawning biomass."""
    caught = arrays["catch_numbers"] > 0
    immature = arrays.get("maturity", np.ones_like(caught)) == 0
    if name == "catch_weight":
        return ~caught
    if name == "stock_weight":
        return immature & ~caught.any(axis=0)
    return immature & name.endswith("spawning")


def fill_gaps(
    name: str, arrays: dict[str, np.ndarray], grid: dict[str, np.ndarray], fill: Fill | None
) -> tuple[list[str], list[str], list[str]]:
    """Fill one quantity in place, as far as is allowed. Returns notes, warnings and problems."""
    values = arrays[name]
    gaps = np.isnan(values)
    unused = gaps & unused_cells(name, arrays)
    real = gaps & ~unused
    notes, warnings = [], []
    if unused.any():
        otherwise = arrays.get("stock_weight", 0) if name == "catch_weight" else 0
        nearest = from_nearest_year(values)
        nearest = np.where(np.isnan(nearest), np.nan_to_num(otherwise), nearest)
        arrays[name] = np.where(unused, nearest, values)
        notes.append(
            f"{name} is missing where the model does not need it ({cells(unused, *grid.values())})"
            ", and is taken from the nearest year, if any has it."
        )
    if not real.any():
        return notes, [], []
    where = f"{name} is missing ({cells(real, *grid.values())})."
    if gaps.all() or fill is None:
        offer = ', or set `fill` (--fill) to "nearest" or "mean"' * (not gaps.all())
        return notes, [], [f"{where} Give it for every year and age of the catch{offer}."]
    arrays[name] = np.where(real, _filled(values, fill), arrays[name])
    how = "the nearest year's value" if fill == "nearest" else "the mean of the other years"
    across = ", or the nearest age's where no year has one" * bool(gaps.all(axis=0).any())
    warnings.append(f"{where} It is filled with {how}{across}.")
    return notes, warnings, []


def _filled(values: np.ndarray, fill: Fill) -> np.ndarray:
    if fill == "mean":
        with np.errstate(invalid="ignore"):
            mean = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
        values = np.where(np.isnan(values), mean, values)
    return from_nearest_year(from_nearest_year(values).T).T
