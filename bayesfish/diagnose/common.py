"""What the checks share: refusing a fit that they cannot judge, and making tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.errors import InputError

LEVEL = 0.05
CELL = ["source", "year", "age"]
# The weight of an observation that a model is to predict but not learn from.
HELD_OUT = 1e-9
_NEEDS = {
    "nuts": 'draws from NUTS. Fit the model with `sample`, or with method = "nuts"',
    "ml": 'a maximum likelihood fit. Fit the model with `optimize`, or with method = "ml"',
}


def require_fit(fit: Fit, check: str) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"{check} needs a Fit, not a {type(fit).__name__}. Fit a model first.")


def require(fit: Fit, check: str, method: str | None = None) -> None:
    """Refuse anything but the fit of one model, by `method` if that is given."""
    require_fit(fit, check)
    if fit.method == "ensemble":
        raise InputError(f"{check} needs the fit of one model. Check each member of the ensemble.")
    if fit.method == "given":
        raise InputError(f"{check} needs a model, and this assessment was made elsewhere.")
    if method and fit.method == "xsa":
        raise InputError(f"{check} needs a likelihood, and XSA has none.")
    if method not in (None, "nuts" if fit._is_sampled else fit.method):
        raise InputError(f"{check} needs {_NEEDS[method]}.")


def require_observations(fit: Fit, check: str) -> None:
    if fit._problem.observations.empty and "own" not in fit._extras:
        raise InputError(f"{check} needs observations, and this fit has none. Add an index.")


def require_table(table: Any, maker: str, *columns: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise InputError(
            f"This needs the table that `{maker}` returns, with the columns {', '.join(columns)}."
        )


def random(fit: Fit, seed: int | None, stream: str) -> np.random.Generator:
    """Random numbers from `seed`, or else the fit's, which no other check or fit shares."""
    return np.random.default_rng(
        [fit.seed if seed is None else settle_seed(seed), *stream.encode()]
    )


def status_names(fit: Fit) -> list[str]:
    """The measure of biomass and that of fishing by which the stock is judged."""
    return ["b_bmsy", "f_fmsy"] if "b_bmsy" in fit.posterior else ["ssb", "fbar"]


def elements(draws: xr.Dataset, names: Iterable[str]) -> dict[str, Array]:
    """Each scalar of these variables along `sample`, labelled as `q[survey]`."""
    found = {}
    for name in names:
        variable = draws[name].transpose(..., "sample")
        values, axes = variable.values, [variable[dim].values for dim in variable.dims[:-1]]
        for place in np.ndindex(values.shape[:-1]):
            at = ", ".join(str(axis[i]) for axis, i in zip(axes, place, strict=True))
            found[f"{name}[{at}]" if at else name] = values[place]
    return found


def holm(p_values: ArrayLike) -> Array:
    """Holm's adjustment: the chance of any false alarm among the tests stays at their level."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(p.shape, np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def history(fit: Fit, refit: Fit | None) -> pd.DataFrame:
    """The series that a refit estimates, or the fit's rows with NaN where there is no refit."""
    table = (refit or fit).series().query("quantity != 'catch'")
    return table if refit else table.assign(estimate=np.nan, lower=np.nan, upper=np.nan)


def stacked(tables: Iterable[pd.DataFrame], *first: str) -> pd.DataFrame:
    """One table, with these columns in front."""
    table = pd.concat(tables, ignore_index=True)
    return table[[*first, *(name for name in table.columns if name not in first)]]


def count_unconverged(table: pd.DataFrame, refit: str) -> int:
    """How many of the refits, which that column tells apart, did not converge."""
    return int(table.loc[~table["converged"].astype(bool), refit].nunique())
