"""Performance statistics. A new one is one more entry in `STATISTICS`.

Most are the mean over iterations of a value that every iteration has, so that they have a plain
Monte Carlo error, can be weighted over operating models, and can be summed up as the chunks arrive.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesfish.advice.options import ROUNDING
from bayesfish.errors import InputError

Run = Mapping[str, np.ndarray]


class Statistic(NamedTuple):
    """`value` takes a period's arrays, which end in (iteration, year).

    It returns a value by iteration; or one by iteration and year, which `years` then settles:
    "mean" averages them, "worst" takes the year with the highest mean, "each" reports them all, and
    "median" pools them with the iterations. One `of_fishery` moves in the very year of a new TAC.
    """

    description: str
    value: Callable[[Run], np.ndarray]
    years: str | None = "mean"
    uses_points: bool = True
    of_fishery: bool = False


def _quadrant(biomass_fine: bool, f_fine: bool) -> Callable[[Run], np.ndarray]:
    return lambda run: (
        ((run["b_bmsy"] >= 1 - ROUNDING) == biomass_fine)
        & ((run["f_fmsy"] <= 1 + ROUNDING) == f_fine)
    )


def _variability(run: Run) -> np.ndarray:
    change, total = np.abs(np.diff(run["catch"])).sum(axis=-1), run["catch"].sum(axis=-1)
    return np.divide(change, total, out=np.zeros_like(total), where=total > 0)


def _either(first: str, second: str) -> Callable[[Run], np.ndarray]:
    """A stock with ages has the first, and any other the second."""

    def value(run: Run) -> np.ndarray:
        found = [run[name] for name in (first, second) if name in run]
        return np.where(np.isnan(found[0]), found[-1], found[0])

    return value


def _changes(values: np.ndarray) -> np.ndarray:
    """From each year to the next, as a share of the former. A rise from nothing counts as 1."""
    change, before = np.abs(np.diff(values)), values[..., :-1]
    shares = np.divide(change, before, out=1.0 * (change > 0), where=before > 0)
    return shares if shares.shape[-1] else 0 * values


def own_statistic(name: str, function: Callable[[xr.Dataset], Any]) -> Statistic:
    """A user's function of one procedure's futures in a period."""

    def value(run: Any) -> np.ndarray:
        arrays = {key: run[key] for key in run.names if run[key].ndim == 5}
        found = np.empty(arrays["catch"].shape[:-1])
        for at in np.ndindex(found.shape[:-1]):
            own = {key: (("iteration", "year"), v[at].copy()) for key, v in arrays.items()}
            given = function(xr.Dataset(own, {"year": run.years}))
            if isinstance(given, xr.DataArray):
                given = given.transpose("iteration", ..., missing_dims="ignore")
            if np.shape(given) not in (found.shape[-1:], arrays["catch"].shape[-2:]):
                raise InputError(
                    f"statistics.{name}: it gave the shape {np.shape(given)}. Return a value for "
                    "each iteration, or for each iteration and year."
                )
            found[at] = np.reshape(np.asarray(given, float), (found.shape[-1], -1)).mean(axis=1)
        return found

    words = (getattr(function, "__doc__", None) or name).strip().splitlines()[0].rstrip(".")
    return Statistic(words, value, None, False)


def with_own(given: Any) -> dict[str, Statistic]:
    if not isinstance(given or {}, Mapping) or not all(map(callable, (given or {}).values())):
        raise InputError('statistics: give functions by name, as in {"mine": function}.')
    if taken := sorted((given or {}).keys() & {*STATISTICS, *YEARLY}):
        raise InputError(f"statistics: '{taken[0]}' is one of ours. Give yours another name.")
    return STATISTICS | {str(name): own_statistic(name, f) for name, f in (given or {}).items()}


def _below(run: Run) -> np.ndarray:
    return run["below_blim"]


STATISTICS = {
    "risk1": Statistic("Mean over years of P(B < Blim)", _below),
    "risk2": Statistic("P(B < Blim in any year)", lambda run: _below(run).max(axis=-1), None),
    "risk3": Statistic("Highest yearly P(B < Blim)", _below, "worst"),
    "b_bmsy": Statistic("Mean B/Bmsy", lambda run: run["b_bmsy"]),
    "f_fmsy": Statistic("Mean F/Fmsy", lambda run: run["f_fmsy"]),
    "landings_msy": Statistic("Mean landings/MSY", lambda run: run["landings_msy"]),
    "catch": Statistic("Mean catch", lambda run: run["catch"], uses_points=False),
    "catch_variability": Statistic(
        "Sum of |change in catch| over its sum", _variability, None, False
    ),
    "p_green": Statistic("P(B >= Bmsy and F <= Fmsy)", _quadrant(True, True)),
    "p_closed": Statistic(
        "Share of years with a TAC of 0", lambda run: run["tac"] == 0, "mean", False
    ),
    "lowest_b_bmsy": Statistic(
        "Mean of each future's lowest B/Bmsy", lambda run: run["b_bmsy"].min(axis=-1), None
    ),
    "tac_change": Statistic(
        "Mean |change in TAC| over the TAC before", lambda run: _changes(run["tac"]), "mean", False
    ),
    "median_biomass": Statistic("Median B", _either("ssb", "biomass"), "median", False),
    "median_f": Statistic("Median F", _either("fbar", "harvest_rate"), "median", False),
    "median_catch": Statistic("Median catch", lambda run: run["catch"], "median", False),
    "median_catch_change": Statistic(
        "Median |change in catch| over the catch before",
        lambda run: _changes(run["catch"]),
        "median",
        False,
    ),
}
STATISTICS |= {
    name: statistic._replace(of_fishery=True)
    for name, statistic in STATISTICS.items()
    if any(word in name for word in ("catch", "landings", "tac", "closed", "f_fmsy", "median_f"))
}
YEARLY = {
    "p_below_blim": Statistic("P(B < Blim)", _below, "each"),
    "p_green": STATISTICS["p_green"]._replace(years="each"),
    "p_yellow": Statistic("P(B < Bmsy and F <= Fmsy)", _quadrant(False, True), "each"),
    "p_orange": Statistic("P(B >= Bmsy and F > Fmsy)", _quadrant(True, False), "each"),
    "p_red": Statistic("P(B < Bmsy and F > Fmsy)", _quadrant(False, False), "each"),
}
