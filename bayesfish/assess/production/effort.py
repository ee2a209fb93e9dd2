"""The fleets' effort, for a model that is conditioned on it.

A fleet's effort is its catch over its CPUE, and its predicted catch is q x effort x mean biomass.
So the residual of its catch is that of its CPUE, and only the dynamics differ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfish._types import Array
from bayesfish.assess.production.observations import Observed
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


class Effort(NamedTuple):
    """`by_index` is 0 where it is unknown. `rest` is the share of the catch that it leaves."""

    by_index: Array
    rest: Array


@dataclass(frozen=True)
class Fleets:
    """By year and index: its share of the catch, and any effort that it has without a CPUE."""

    shares: Array
    lone_effort: Array

    def effort(self, catch: Array, observed: Observed) -> Effort:
        """For a catch and log values that may both have a leading dimension of data sets."""
        cpue = np.full(catch.shape + self.shares.shape[1:], np.nan)
        cpue[..., observed.year, observed.source] = np.exp(observed.log_value)
        effort = np.where(np.isnan(cpue), self.lone_effort, self.shares * catch[..., None] / cpue)
        rest = 1 - (self.shares * np.isfinite(effort)).sum(axis=-1)
        return Effort(np.nan_to_num(effort), np.where(rest > 1e-9, rest, 0.0))


def find_fleets(stock: Stock, names: list[str]) -> Fleets:
    """From an ASPIC file, with its last shares for later years. One index alone takes it all."""
    file = stock.settings.get("aspic", {})
    shape = (stock.years.size, len(names))
    if not file.get("catches"):
        if len(stock.indices) > 1:
            raise InputError(
                f"Conditioning on effort needs the catch of each fleet, but {stock.name} has "
                f"{len(stock.indices)} indices and only a total catch. Give the data as an ASPIC "
                'file with series of type CC or CE, or set conditioning = "catch".'
            )
        return Fleets(np.ones(shape), np.full(shape, np.nan))
    catches, efforts = (
        pd.DataFrame(file.get(key, {}), dtype=float).rename(index=int).sort_index()
        for key in ("catches", "lone_efforts")
    )
    fished = catches[catches.sum(axis=1) > 0].fillna(0)
    shares = fished.div(fished.sum(axis=1), axis=0).reindex(stock.years, method="ffill")
    return Fleets(
        shares.reindex(columns=names).fillna(0).to_numpy(float),
        efforts.reindex(index=stock.years, columns=names).to_numpy(float),
    )


def with_catches(stock: Stock, names: list[str], changes: Array) -> Stock:
    """The stock with `changes`, by year and index, added to its fleets' catches."""
    settings = dict(stock.settings)
    if catches := settings.get("aspic", {}).get("catches"):
        added = pd.DataFrame(changes, stock.years.astype(str), names).to_dict()
        catches = {
            name: {year: value + added.get(name, {}).get(year, 0.0) for year, value in own.items()}
            for name, own in catches.items()
        }
        settings["aspic"] = settings["aspic"] | {"catches": catches}
    data = stock.data.assign(catch=stock["catch"] + changes.sum(axis=1))
    return stock.replace(data=data, settings=settings)
