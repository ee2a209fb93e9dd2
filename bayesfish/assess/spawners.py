"""What a stock-recruit curve needs of the stock: who spawned each year class, and SSB0/R0."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.recruitment import CURVES


@dataclass(frozen=True)
class Spawners:
    """The parents of the recruits.

    Attributes:
        parents: The place of the year that spawned each year class. The first year stands in for
            those before it.
        fecundity: Weight x maturity, by year and age. Fish of age 0 are not their own parents.
        biology: By age, the means over all years of M, the fecundity, and M before spawning.
    """

    SPARSE_INPUTS = ("fecundity", "biology")

    parents: NDArray[np.int64]
    fecundity: Array
    biology: Array


def spawners_of(stock: Stock, form: str, year_classes: int) -> Spawners:
    """For the curve of this name, which may be "none"."""
    lag = int(stock.ages[0])
    fecundity = stock["stock_weight"].values * stock["maturity"].values
    fecundity[:, 0] *= lag > 0
    m, m_share = stock["natural_mortality"].values, stock["m_before_spawning"].values
    has_steepness = form in CURVES and CURVES[form].steepness
    if has_steepness and not (fecundity.any(axis=1).all() and m[:, -1].any()):
        raise InputError(
            f'The curve "{form}" needs mature fish in every year, and an M above zero at the '
            'oldest age. Correct the data, or set recruitment = "mean".'
        )
    parents = np.clip(np.arange(year_classes) - lag, 0, len(stock.years) - 1)
    biology = np.array([m.mean(axis=0), fecundity.mean(axis=0), m_share.mean(axis=0)])
    return Spawners(parents, fecundity, biology)
