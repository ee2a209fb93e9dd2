"""A catch at age and its two parts, landings and discards: each from the others."""

import numpy as np

from bayesfish.data.labels import cells, from_nearest_year, spans
from bayesfish.errors import InputError

Arrays = dict[str, np.ndarray]
_PART_WEIGHTS = ("landings_weight", "discards_weight")
_ROUNDING = 0.05


def plus_discards(arrays: Arrays, suffix: str, grid: Arrays) -> tuple[np.ndarray, list[str]]:
    """Landings plus discards, in numbers or in total, and warnings."""
    landings = arrays[f"landings{suffix}"]
    discards = arrays.get(f"discards{suffix}", np.zeros_like(landings))
    if suffix:
        # An age with discards and no landings in any year is never landed.
        never = np.isnan(landings).all(axis=0) & ~np.isnan(arrays.get(f"discards{suffix}", np.nan))
        landings = np.where(never, 0, landings)
    warnings = []
    if (unknown := np.isnan(discards) & ~np.isnan(landings)).any():
        warnings.append(
            f"The discards are missing ({cells(unknown, *grid.values())}), so the catch there "
            "is the landings alone."
        )
    if (unknown := np.isnan(landings) & (discards > 0)).any():
        warnings.append(
            f"The landings are missing ({cells(unknown, *grid.values())}), so the catch there is "
            "missing too. Write 0 if all of it was discarded."
        )
    return landings + np.nan_to_num(discards), warnings


def landed_share(arrays: Arrays, grid: Arrays) -> tuple[np.ndarray, list[str]]:
    """The share by number, and warnings. A part that is blank is the catch less the other."""
    catch = arrays["catch_numbers"]
    blank = np.full_like(catch, np.nan)
    landed, discarded = (arrays.get(f"{n}_numbers", blank) for n in ("landings", "discards"))
    share = arrays.get("landed_share", blank)
    unfilled, warnings = _never_filled_in(catch, landed, discarded), []
    if unfilled.any():
        discarded = np.where(unfilled[:, None], np.nan, discarded)
        if "discards_weight" in arrays and "catch_weight" in arrays:
            arrays["discards_weight"] = np.where(
                unfilled[:, None], np.nan, arrays["discards_weight"]
            )
        warnings.append(
            f"There are next to no discards in {spans(grid['year'][unfilled])}, but the landings "
            "are less than the catch. The rest of the catch is taken as discarded."
        )
    # Two parts of 0 under a catch only hold the place of what is not known.
    landed, discarded = (np.where(landed + discarded == 0, np.nan, n) for n in (landed, discarded))
    with np.errstate(invalid="ignore", divide="ignore"):
        for found in (landed / (landed + discarded), landed / catch, 1 - discarded / catch):
            share = np.where(np.isnan(share) & ~np.isinf(found), found, share)
    # Rounded numbers may put a share just outside its range, and a fitted catch further.
    if (excess := np.abs(share - 0.5) > 0.51).any():
        where = f"The landings or discards exceed the catch ({cells(excess, *grid.values())})."
        # Another unit would show in most cells.
        if np.nanmedian(np.abs(share[share != 0] - 0.5)) > 1:
            raise InputError(f"{where} Check that all three are numbers in the same unit.")
        warnings.append(f"{where} They are taken as the whole of it there.")
    if "landed_share" not in arrays and "landings_numbers" not in arrays:
        return np.nan_to_num(from_nearest_year(share.clip(0, 1)), nan=1), warnings
    unknown = np.isnan(share) & (catch > 0)
    never = np.isnan(share).all(axis=0) & unknown.any(axis=0)
    assumed = float("landed_share" in arrays)
    if never.any():
        warnings.append(
            f"No year says how much of age {spans(grid['age'][never])} is landed, so it is taken "
            f"as all {'landed' if assumed else 'discarded'}. Give it, if that is wrong."
        )
    if (unknown := unknown & ~never).any():
        warnings.append(
            f"The landed share is unknown ({cells(unknown, *grid.values())}), so it is that of "
            "the nearest year. Write 0 where nothing was landed."
        )
    share = from_nearest_year(np.where(never, assumed, share).clip(0, 1))
    return np.nan_to_num(share, nan=1), warnings


def _never_filled_in(catch: np.ndarray, landed: np.ndarray, discarded: np.ndarray) -> np.ndarray:
    """The years whose discards, such as 0 or 0.001 at every age, only hold a place.

    Their landings fall short of the catch. A fitted catch differs from them too, but to both sides.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.where(catch > 0, landed / catch, np.nan)
    some = discarded > 1e-4 * np.fmax.reduce(catch, axis=1, keepdims=True)
    empty = np.isfinite(discarded).any(axis=1) & ~some.any(axis=1) & (landed > 0).any(axis=1)
    short, over = ratio < 1 - _ROUNDING, ratio > 1 + _ROUNDING
    return empty & short.any(axis=1) & (short[empty].sum() > 10 * over[empty].sum())


def catch_weight(arrays: Arrays) -> np.ndarray:
    """The mean of the two parts' weights."""
    share, landed = arrays["landed_share"], arrays["landings_weight"]
    discarded = arrays.get("discards_weight", landed)
    return np.where(share > 0, share * landed, 0) + np.where(share < 1, (1 - share) * discarded, 0)


def complete_part_weights(arrays: Arrays) -> None:
    """What one part of the catch weighs follows from the whole and the other part."""
    share, weight = arrays["landed_share"], arrays["catch_weight"]
    for name, other, part in ((*_PART_WEIGHTS, share), (*_PART_WEIGHTS[::-1], 1 - share)):
        with np.errstate(invalid="ignore", divide="ignore"):
            rest = (weight - (1 - part) * arrays.get(other, weight)) / part
        implied = np.where((part > 0.01) & (rest > 0), rest, weight)
        own = arrays.get(name, implied if other in arrays else weight)
        arrays[name] = np.where(np.isnan(own), implied, own)
