"""Targets and shares by fleet as a user gives them, and results by fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.fleets import FOLLOWS, Allocation
from bayesfish.population.harvest import BASES
from bayesfish.project import levels
from bayesfish.project.bands import bands
from bayesfish.project.conditioned import AgeStock, Conditioned
from bayesfish.project.dynamics import Year

RECENT, SAME_EFFORT = "recent", "status quo"
QUANTITIES = ("catch", "landings", "fbar")
_SUFFIX = "_by_fleet"

Shares = str | tuple[tuple[str, float], ...]


class Split(NamedTuple):
    """How a year's fishing is divided: some fleets' `own` targets, and `shares` of the rest."""

    own: tuple[tuple[str, str, levels.Level], ...] = ()
    shares: Shares | None = None


def checked_shares(given: Any) -> Shares | None:
    """A word, or pairs of a fleet and its share."""
    if given is None or (isinstance(given, str) and given in (RECENT, SAME_EFFORT)):
        return given
    values = list(given.values()) if isinstance(given, Mapping) else [None]
    if not all(isinstance(v, Real) and not isinstance(v, bool) and float(v) >= 0 for v in values):
        raise InputError(
            f'Found {given!r:.60} for the shares. Give each fleet\'s, as in {{"A": 0.7, ...}}; '
            f'or "{RECENT}" for those of the last catches; or "{SAME_EFFORT}" to keep the F of '
            "the fleets in proportion."
        )
    if abs(sum(values) - 1) > 0.02:  # type: ignore[arg-type]
        raise InputError(f"The shares add up to {sum(values):g}. Make them add up to 1.")  # type: ignore[arg-type]
    return tuple((str(name), float(share)) for name, share in given.items())


def fleets_in(stock: Stock) -> list[str]:
    return [] if stock.fleets is None else stock.fleets["fleet"].values.tolist()


def require_fleets(known: Sequence[str], wanted: Sequence[str], stock: str) -> None:
    if not known:
        raise InputError(
            f"'{stock}' has no F by fleet, so it takes no targets or shares by fleet. Fit a catch "
            "by fleet with the model 'state-space' or 'sam'."
        )
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"'{stock}' has no fleet '{unknown[0]}'. {suggest(unknown[0], known)}")


def allocation(
    model: Conditioned,
    median: Conditioned,
    split: Split,
    points: levels.Points,
    total: str | None = "catch",
) -> Allocation | None:
    """None where every fleet's F simply keeps its proportion.

    Args:
        model: The stock, by row.
        median: The median stock, whose last catches give the recent shares.
        split: A fleet's F is its part of Fbar. As a reference point, it is the part that the
            fleet would have at that Fbar.
        points: Those that the targets name.
        total: The basis of the stock's target. With none, the other fleets keep their status quo.
    """
    if not split.own and split.shares in (None, SAME_EFFORT):
        return None
    names, given = model.fleet_names, {} if isinstance(split.shares, str) else split.shares  # type: ignore[var-annotated]
    shared = dict(given or ())
    require_fleets(names, [*(own[0] for own in split.own), *shared], model.name)
    assert isinstance(model, AgeStock) and isinstance(median, AgeStock) and model.fleets
    bases = np.full(len(names), FOLLOWS if total else BASES.index("f"))
    targets = model.status_quo()[:, None].repeat(len(names), axis=1)
    for name, basis, level in split.own:
        k = names.index(name)
        bases[k], targets[:, k] = BASES.index(basis), levels.value(level, points)
        if basis == "f" and level and levels.split(level)[1] is None:
            if not model.fleets.fbar[:, k].all():
                raise InputError(
                    f"Fleet '{name}' has no F at the ages of Fbar. Give it a catch, or a share "
                    'of its own F, such as "0.8 status quo".'
                )
            targets[:, k] /= model.fleets.fbar[:, k]
    shares = np.array([shared.get(name, 0.0) for name in names] if shared else [])
    shares = median.recent_shares()[0] if split.shares == RECENT else shares
    idle = ~model.fleets.selectivity.any(axis=(0, 2))
    for k in np.flatnonzero(idle).tolist():
        if shared.get(names[k]) or any(own[0] == names[k] and own[2] for own in split.own):
            raise InputError(
                f"Fleet '{names[k]}' has not fished lately, so its selectivity is unknown. Give "
                "it nothing, or raise `mean_years`."
            )
    able = model.fleets.fbar.any(axis=0) if total == "f" else ~idle
    if total and not ((bases == FOLLOWS) & able & (shares > 0 if len(shares) else True)).any():
        raise InputError(
            "No fleet is left to make up the stock's target. Leave that target out, or a fleet's."
        )
    return Allocation(bases, targets, shares)


def by_fleet(names: Sequence[str], year: Year) -> dict[str, np.ndarray]:
    """Each fleet's results under a key of its own, which any file can hold."""
    return {
        f"{quantity}{_SUFFIX}_{name.encode().hex()}": getattr(year.by_fleet, quantity)[:, k]
        for k, name in enumerate(names)
        for quantity in QUANTITIES
    }


def with_fleet_dimension(data: xr.Dataset) -> xr.Dataset:
    """The keys of `by_fleet`, joined as `catch_by_fleet` and the like."""
    for name in (quantity + _SUFFIX for quantity in QUANTITIES):
        if keys := [str(key) for key in data if str(key).startswith(f"{name}_")]:
            fleets = [bytes.fromhex(key[len(name) + 1 :]).decode() for key in keys]
            data = data.drop_vars(keys).assign(
                {name: data[keys].to_dataarray("fleet").assign_coords(fleet=fleets)}
            )
    return data


def totals(data: xr.Dataset) -> xr.Dataset:
    """What is not by fleet."""
    return data.drop_dims("fleet", errors="ignore")


def of_fleets(data: xr.Dataset) -> xr.Dataset:
    """What is by fleet, under the names of the totals."""
    if "fleet" not in data.dims:
        raise InputError(
            "There are no results by fleet. They need a catch by fleet, and the model "
            "'state-space' or 'sam'."
        )
    return xr.Dataset({quantity: data[quantity + _SUFFIX] for quantity in QUANTITIES})


def fleet_bands(data: xr.Dataset, interval: float) -> pd.DataFrame:
    return bands(of_fleets(data), interval)


def fitted_by_fleet(fit: Fit, interval: float = 0.9) -> pd.DataFrame:
    """As `Fit.series`, after a column `fleet`: the catch, and the part of Fbar."""
    if "f_by_fleet" not in fit.posterior or fit.stock.fbar is None:
        raise InputError(
            "This fit has no F by fleet. Fit a catch by fleet with 'state-space' or 'sam'."
        )
    ages, tables = slice(*fit.stock.fbar), []

    def of(fleet: str, draws: xr.Dataset) -> xr.Dataset:
        fbar = draws["f_by_fleet"].sel(fleet=fleet, age=ages).mean("age")
        return xr.Dataset({"fbar": fbar, "catch": draws["catch_by_fleet"].sel(fleet=fleet)})

    for fleet in fit.posterior["fleet"].values.tolist():
        best = None if fit.best is None else of(fleet, fit.best)
        own = replace(fit, posterior=of(fleet, fit.posterior), best=best, _extras={})
        tables.append(own.series(interval))
        tables[-1].insert(0, "fleet", fleet)
    return pd.concat(tables, ignore_index=True)
