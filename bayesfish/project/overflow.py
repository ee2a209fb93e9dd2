"""Futures in which the stock's size is no longer a number."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def lost_iterations(outcomes: Mapping[Any, Any]) -> int:
    """How many have a biomass that is not finite. The arrays end in (iteration, year)."""
    lost = ~np.isfinite(np.asarray(outcomes["biomass"])).all(axis=-1)
    return int(lost.reshape(-1, lost.shape[-1]).any(axis=0).sum())


def doubts_of_numbers(lost: int, iterations: int) -> Iterator[str]:
    if lost:
        yield (
            f"The stock overflowed, or is not a number, in {lost:,} of {iterations:,} iterations, "
            "so no risk or mean is to be trusted. Look for an absurd sd of recruitment or survival "
            "in the operating model, and set `recruitment_sd` or `process_sd`."
        )
