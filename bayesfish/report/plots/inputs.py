"""What the plots accept, and what they say when given something else."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.mse.tally import REFERENCE_SET
from bayesfish.report.wording import method_name, sentence

Fits = Fit | Mapping[str, Fit] | Sequence[Fit]
Kind = TypeVar("Kind")


def expect(value: object, kind: type[Kind], source: str) -> Kind:
    if not isinstance(value, kind):
        raise InputError(f"This draws {source}, but was given a {type(value).__name__}.")
    return value


def as_stock(value: object) -> Stock:
    """A stock, or the stock of a fit or a simulation."""
    return expect(getattr(value, "stock", value), Stock, "a Stock, such as bf.read_stock gives")


def as_fit(value: object, needs: str | None = None, kind: str = "") -> Fit:
    """A fit that has the variable `needs`, which only a fit of that `kind` has."""
    fit = expect(value, Fit, "a Fit, such as a model's `sample` or `optimize` gives")
    if needs is not None and needs not in fit.posterior:
        raise InputError(f"This draws a fit {kind}, but this one is {fit.model.family}.")
    return fit


def as_fits(value: Fits) -> dict[str, Fit]:
    """Fits by name. Those in a list are named by their method."""
    if isinstance(value, Mapping):
        named = {str(name): as_fit(fit) for name, fit in value.items()}
    else:
        named = {}
        for fit in map(as_fit, value if isinstance(value, list | tuple) else [value]):
            named[unused(sentence(method_name(fit.method)), named)] = fit
    if not named:
        raise InputError("There are no fits to draw. Give a Fit, or several by name.")
    return named


def by_name(value: Any) -> dict[Any, Any]:
    """Several fits or operating models by name; or one, whose name is None."""
    if isinstance(value, Mapping) and value:
        return {str(name): one for name, one in value.items()}
    return dict(as_fits(value)) if isinstance(value, Mapping | list | tuple) else {None: value}


def as_table(value: object, columns: Sequence[str], source: str) -> pd.DataFrame:
    """The table that the function `source` returns."""
    table = expect(value, pd.DataFrame, f"the table that {source} returns")
    if absent := [column for column in columns if column not in table]:
        raise InputError(f"The table has no column '{absent[0]}'. Give the one from {source}.")
    if table.empty:
        raise InputError(f"The table from {source} is empty, so there is nothing to draw.")
    return table


def as_truth(value: Any) -> xr.Dataset:
    """The truth of a simulation; with no variables where there is none."""
    if value is None:
        return xr.Dataset()
    return expect(getattr(value, "truth", value), xr.Dataset, "a simulation's `truth`")


def chosen(wanted: str | Sequence[str] | None, known: Sequence[str], what: str) -> list[str]:
    """The names asked for, or all that are known."""
    names = list(known if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
    for name in names:
        if name not in known:
            raise InputError(f"There is no {what} '{name}' here. {suggest(name, known)}")
    if not names:
        raise InputError(f"There is no {what} to draw.")
    return names


def unused(name: str, taken: Mapping[str, Any]) -> str:
    """`name`, with a number after it if it is taken."""
    numbered = (f"{name} {count}" for count in range(2, len(taken) + 3))
    return name if name not in taken else next(other for other in numbered if other not in taken)


def spread(items: Any, most: int) -> Any:
    """At most so many of an array's rows, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return items
    return items[np.linspace(0, len(items) - 1, most).round().astype(int)]


def draws_of(fit: Fit, name: str) -> np.ndarray:
    """A variable with its draws along the first axis."""
    values = fit.posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def summarise(draws: np.ndarray, best: Any = None) -> dict[str, np.ndarray]:
    """`estimate`, `lower` and `upper` over the first axis, as `Fit.series` has them."""
    lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    return {"estimate": median if best is None else best, "lower": lower, "upper": upper}


def only(
    table: pd.DataFrame, operating_model: str | None = None, stock: str | None = None
) -> pd.DataFrame:
    """The rows of one operating model and one stock, where the table tells several apart."""
    for column, wanted in (("operating_model", operating_model), ("stock", stock)):
        if column in table:
            known = list(table[column].unique())
            usual = REFERENCE_SET if REFERENCE_SET in known else known[0]
            (name,) = chosen(wanted or usual, known, column.replace("_", " "))
            table = table[table[column] == name]
    return table


def headline(quantities: Any) -> list[str]:
    """The biomass, the F and the catch, under the names that this kind of stock has."""
    return (
        ["ssb", "fbar", "catch"]
        if "ssb" in set(quantities)
        else ["biomass", "harvest_rate", "catch"]
    )
