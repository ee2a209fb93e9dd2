"""Performance statistics. A new one is one more entry in `STATISTICS`.

Each is the mean over iterations of a value that every iteration has, so that it has a plain Monte
Carlo error, can be weighted over operating models, and can be summed up as the chunks arrive.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesfish.advice.options import ROUNDING

Run = Mapping[str, np.ndarray]


class Statistic(NamedTuple):
    """`value` takes a period's arrays, which end in (iteration, year).

    It returns a value by iteration; or one by iteration and year, which `years` then settles:
    "mean" averages them, "worst" takes the year with the highest mean, and "each" reports them all.
    """

    description: str
    value: Callable[[Run], np.ndarray]
    years: str | None = "mean"
    uses_points: bool = True


def _quadrant(biomass_fine: bool, f_fine: bool) -> Callable[[Run], np.ndarray]:
    return lambda run: (
        ((run["b_bmsy"] >= 1 - ROUNDING) == biomass_fine)
        & ((run["f_fmsy"] <= 1 + ROUNDING) == f_fine)
    )


def _variability(run: Run) -> np.ndarray:
    change, total = np.abs(np.diff(run["catch"])).sum(axis=-1), run["catch"].sum(axis=-1)
    return np.divide(change, total, out=np.zeros_like(total), where=total > 0)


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
}
YEARLY = {
    "p_below_blim": Statistic("P(B < Blim)", _below, "each"),
    "p_green": STATISTICS["p_green"]._replace(years="each"),
    "p_yellow": Statistic("P(B < Bmsy and F <= Fmsy)", _quadrant(False, True), "each"),
    "p_orange": Statistic("P(B >= Bmsy and F > Fmsy)", _quadrant(True, False), "each"),
    "p_red": Statistic("P(B < Bmsy and F > Fmsy)", _quadrant(False, False), "each"),
}
