"""Survival, catch and spawning biomass at age. Arrays end in (year, age) or in (age)."""

from typing import Any

import numpy as np

from bayesfish._types import Array


def survivors(numbers: Array, z: Array, plus_group: bool) -> Array:
    """Next year's numbers, N[a+1] = N[a] exp(-Z[a]), with zero in the place of the recruits."""
    alive = numbers * np.exp(-z)
    older = np.zeros_like(alive)
    older[..., 1:] = alive[..., :-1]
    if plus_group:
        older[..., -1] += alive[..., -1]
    return older


def numbers_at_age(recruits: Array, first_year: Array, z: Array, plus_group: bool) -> Array:
    """Numbers by year and age, from each year's recruits and the first year's older ages."""
    numbers = np.empty_like(z)
    numbers[..., 0, 1:] = first_year
    numbers[..., 0, 0] = recruits[..., 0]
    for y in range(1, z.shape[-2]):
        numbers[..., y, :] = survivors(numbers[..., y - 1, :], z[..., y - 1, :], plus_group)
        numbers[..., y, 0] = recruits[..., y]
    return numbers


def catch_numbers(numbers: Array, f: Array, m: Array) -> Array:
    """Baranov's catch equation, C = N F/Z (1 - exp(-Z)), which is exactly 0 at F = 0."""
    z = np.maximum(f + m, np.finfo(float).tiny)
    return numbers * f * (-np.expm1(-z) / z)


def spawning_biomass(
    numbers: Array,
    f: Array,
    m: Array,
    weight: Array,
    maturity: Array,
    f_before_spawning: Array,
    m_before_spawning: Array,
) -> Array:
    """SSB = sum over ages of N exp(-F f_spawn - M m_spawn) x weight x maturity."""
    alive = numbers * np.exp(-f * f_before_spawning - m * m_before_spawning)
    return (alive * (weight * maturity)).sum(axis=-1)


def series(
    numbers: Array, f: Array, m: Array, biology: Any, fbar: tuple[int, int] | Array
) -> dict[str, Array]:
    """SSB, Fbar, recruits, biomass and catch. `fbar` has the places of its first and last age."""
    names = "stock_weight", "maturity", "f_before_spawning", "m_before_spawning", "catch_weight"
    *spawning, catch_weight = (np.asarray(biology[name]) for name in names)
    return {
        "ssb": spawning_biomass(numbers, f, m, *spawning),
        "fbar": f[..., fbar[0] : fbar[1] + 1].mean(axis=-1),
        "recruits": numbers[..., 0],
        "biomass": (numbers * spawning[0]).sum(axis=-1),
        "catch": (catch_numbers(numbers, f, m) * catch_weight).sum(axis=-1),
    }
