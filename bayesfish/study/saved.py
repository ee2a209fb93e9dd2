"""A saved fit takes the place of a study's [data] and [model], so it must be theirs."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py

from bayesfish._load import load
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.study.assessment import plan_assessment
from bayesfish.study.folder import digest
from bayesfish.study.request import Request

_TITLES = {
    "stock": "the catch or the biology",
    "stock_extra_biology": "the biology of other years",
    "stock_fleets": "the fleets",
    "stock_assessment": "the numbers and F that the files hold",
    "fbar": "the Fbar ages",
    "plus_group": "the plus group",
    "sam": "SAM's configuration",
    "aspic": "ASPIC's settings",
}
_INDICES = "the indices"


def load_fit(path: Path) -> Fit:
    fit = load(path)
    if not isinstance(fit, Fit):
        raise InputError(f"{path}: this is not a saved fit. Give the fit.nc of an earlier run.")
    return fit


def require_same(request: Request, saved: Fit, path: Path) -> list[str]:
    """Refuse a fit of other data or of another model. Returns notes on what else differs."""
    study, notes = request.study, []

    def refusal(table: str, differences: list[str]) -> InputError:
        return InputError(
            f"{request.label}: its {table} is not that of the saved fit of '{saved.stock.name}' "
            f"in {path}. They differ in {', '.join(differences)}. To fit anew, use `bayesfish "
            "run` without --fit. To use the saved fit, take [data] and [model] out of the study."
        )

    stock = None
    if study.data:
        try:
            stock = request.read()
        except InputError as error:
            notes.append(f"The saved fit is used, but could not be compared with [data]. {error}")
    if study.model:
        try:
            model = plan_assessment(request, saved.stock, study.model, study.fit).model
        except InputError:
            if stock is not None and (differences := _differences(stock, saved, path)):
                raise refusal("[data]", differences) from None
            raise
        asked, made = model._table(), saved.model._table()
        if keys := [key for key in {**asked, **made} if asked.get(key) != made.get(key)]:
            named = ["family"] if "family" in keys else keys
            raise refusal("[model]", [f"`{key}`" for key in named])
    if stock is not None and study.data:
        if differences := _differences(stock, saved, path):
            raise refusal("[data]", differences)
        notes += [
            f"[data] `{key}` is not used, as the saved fit has its own."
            for key in ("name", "units")
            if getattr(study.data, key) and getattr(stock, key) != getattr(saved.stock, key)
        ]
    return notes


def _differences(stock: Stock, saved: Fit, path: Path) -> list[str]:
    """In words, where the stock is not the one that was fitted."""
    read, fitted = dict(_parts(_as_fitted(stock, saved))), dict(_parts(saved.stock))
    keys = list({**read, **fitted})
    with h5py.File(path) as file:
        if file.attrs["format_version"] < 3:  # Their readers kept less of what the files hold.
            keys = [key for key in keys if key in read and key in fitted]
    titles = (_TITLES.get(key[0], key[0]) for key in keys if read.get(key) != fitted.get(key))
    return list(dict.fromkeys(titles))


def _as_fitted(stock: Stock, saved: Fit) -> Stock:
    """A model may settle the Fbar ages, and a given assessment may cover fewer years."""
    if saved.method != "given":
        return saved.model._as_configured(stock)
    try:
        return saved.model._problem(stock).stock
    except InputError:
        return stock


def _parts(stock: Stock) -> Iterator[tuple[tuple[str, ...], str]]:
    """A digest of each thing that a stock holds, but for its name, units and notes."""
    groups, meta = stock._to_groups()
    for part, group in groups.items():
        title = _INDICES if part.startswith("index_") else part
        for name, variable in group.variables.items():
            yield (title, part, str(name)), digest([variable.values.tolist()])
    yield (_INDICES,), digest([meta["indices"]])
    yield from _leaves({key: meta[key] for key in ("fbar", "plus_group")} | dict(stock.settings))


def _leaves(value: Any, *keys: str) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, *keys, str(key))
    else:
        yield keys, digest([value])
