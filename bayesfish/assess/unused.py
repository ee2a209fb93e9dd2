"""Notes on what a stock holds and a model does not use, so that nothing is dropped in silence."""

from collections.abc import Collection

import numpy as np

from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock

# A total that is this close to numbers x weights says no more than they do.
_ROUNDING = 0.01


def unused_with_ages(stock: Stock, fits_totals: bool = True) -> list[str]:
    """For a model of the catch at age. `fits_totals` is of the years that have no ages."""
    numbers, total = stock["catch_numbers"].values, stock["catch"].values
    aged = (numbers > 0).any(axis=1)
    products = (numbers * stock["catch_weight"].values).sum(axis=1)
    notes = []
    if (apart := aged & (np.abs(total - products) > _ROUNDING * products)).any():
        notes.append(
            f"The total catch differs from numbers x weights in {spans(stock.years[apart])}. The "
            "model follows the catch at age, so that total is not used."
        )
    share = stock["landed_share"].values
    parts = share * stock["landings_weight"].values + (1 - share) * stock["discards_weight"].values
    gap = np.nansum(numbers * (share < 1) * (parts - stock["catch_weight"].values), axis=1)
    if (apart := np.abs(gap) > _ROUNDING * products).any():
        notes.append(
            f"Landings and discards do not add up to the catch in weight in "
            f"{spans(stock.years[apart])}. Discards are the catch less the landings, so "
            "discards_weight is not used."
        )
    stated = stock["catch_se"].values > 0 if "catch_se" in stock else np.False_
    if (idle := stated & (aged | (not fits_totals))).any():
        notes.append(
            f"catch_se is not used in {spans(stock.years[idle])}, as the total catch is not fitted."
        )
    for index in stock.indices:
        reasons = {}
        if index.kind == "ssb":
            reasons["timing"] = "SSB is counted at spawning"
        if index.kind == "recruits":
            reasons |= dict.fromkeys(("ages", "plus_group"), "recruits are the first age")
        if index.kind not in ("biomass", "ssb"):
            reasons["weight_at_age"] = "it counts fish"
        for name, reason in reasons.items():
            notes += unused_of_index(index, [name], reason)
    return notes


def unused_of_index(index: Index, names: Collection[str], reason: str) -> list[str]:
    """A note on those of these attributes that the index has."""
    given = [n for n in names if getattr(index, n) is not None and getattr(index, n) is not False]
    if not given:
        return []
    listed = " and ".join(f"`{name}`" for name in given)
    return [f"Index '{index.name}': {listed} {_is(given)} not used, as {reason}."]


def unused_of_stock(stock: Stock, names: Collection[str], reason: str) -> list[str]:
    """A note on those of these quantities that the stock has."""
    given = [name for name in names if name in stock]
    return [f"{' and '.join(given)} {_is(given)} not used, as {reason}."] if given else []


def unused_without_ages(stock: Stock) -> list[str]:
    """For a production model, which takes every index as one of the whole biomass."""
    notes = []
    if stock.has_ages:
        notes.append(
            "The catch and the indices are summed over ages. The model fits the total catch, and "
            "does not use catch_numbers, catch_weight, natural_mortality, maturity, "
            "f_before_spawning, m_before_spawning, landed_share, landings_weight, discards_weight, "
            "fbar or plus_group."
        )
        errors = ("catch_numbers_se", "catch_numbers_likelihood_weight", "catch_plus_age")
        notes += unused_of_stock(stock, errors, "the model has no ages")
    for index in stock.indices:
        if index.has_ages:
            lost = ("se", "likelihood_weight", "absolute", "plus_group")
            notes += unused_of_index(index, lost, "its ages are summed to a relative biomass")
        elif index.kind in ("biomass", "ssb"):
            by_age = ("ages", "plus_group", "weight_at_age")
            notes += unused_of_index(index, by_age, "the model has no ages")
        if index.kind == "ssb":
            notes.append(f"Index '{index.name}' is of the kind ssb, but is fitted to all biomass.")
    return notes


def _is(names: Collection[str]) -> str:
    return "is" if len(names) == 1 else "are"
