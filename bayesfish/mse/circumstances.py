"""Exceptional circumstances: new data against those that the MSE of an adopted rule simulated."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._display import as_html
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.mse.observed import SIMULATED, series_name
from bayesfish.mse.result import MSEResult

_LEAST_FUTURES = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Circumstances:
    """Where each new value lies among the simulated ones.

    Attributes:
        table: `series, year, observed, lower, median, upper, percentile, outside`.
        bands: `series, year, lower, median, upper` for all the projected years.
        interval: The share of the simulated values that the limits hold.
        false_alarm_rate: The share of simulated futures with at least one of these values outside.
        p_value: The share with at least as many outside as were found.
        notes: What could not be compared.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fit = bf.model("biodyn").optimize(stock.until(stock.years[-3]), draws=50)
        >>> result = bf.evaluate(bf.condition(fit, iterations=50), "rb", years=4)
        >>> table = bf.exceptional_circumstances(result, stock).table
    """

    table: pd.DataFrame
    bands: pd.DataFrame
    interval: float
    false_alarm_rate: float
    p_value: float
    notes: tuple[str, ...] = ()

    @property
    def exceptional(self) -> bool:
        """Whether any value lies outside its limits."""
        return bool(self.table["outside"].any())

    def _words(self) -> str:
        count = int(self.table["outside"].sum())
        return (
            f"{count} of {len(self.table)} new values lie outside the {self.interval:.0%} limits. "
            f"By chance alone, at least one does in {self.false_alarm_rate:.0%} of the simulated "
            "futures" + f", and at least {count} in {self.p_value:.1%} of them" * (count > 1) + "."
        )

    def __repr__(self) -> str:
        text = self.table.to_string(index=False, float_format="{:.4g}".format, max_rows=40)
        return "\n".join([self._words(), text, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return as_html(self._words(), {"": self.table}, self.notes, ())


def exceptional_circumstances(
    result: MSEResult, stock: Stock, *, procedure: str | None = None, interval: float = 0.95
) -> Circumstances:
    """Place each index value and catch since an MSE began within those that it simulated.

    The futures are those of the reference set, by its weights.

    Args:
        result: The evaluation of the rule that was adopted.
        stock: The data, with their new years. Where the result has several stocks, its name says
            which this is.
        procedure: The one that was adopted, where the result has several.
        interval: The share of the simulated values that the limits hold.

    Returns:
        The comparison, with its rate of false alarms.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fit = bf.model("biodyn").optimize(stock.until(stock.years[-3]), draws=50)
        >>> result = bf.evaluate(bf.condition(fit, iterations=50), "rb", years=4)
        >>> found = bf.exceptional_circumstances(result, stock)
    """
    if not isinstance(result, MSEResult) or not isinstance(stock, Stock):
        raise InputError("Give what `evaluate` returned, and then a Stock with the new years.")
    if not 0 < interval < 1:
        raise InputError(f"interval is {interval}. Give a share, such as 0.95.")
    simulated, weights = _simulated(result, stock, procedure)
    new = {n: v.reindex(result.years).dropna() for n, v in _series(stock).items()}
    new = {name: values for name, values in new.items() if len(values)}
    notes = []
    if unseen := [name for name in new if name not in simulated]:
        notes.append(
            f"These are not used, since the MSE did not simulate them: {'; '.join(unseen)}. A "
            "procedure that reads no data simulates no index."
        )
    if not (names := [name for name in new if name in simulated]):
        raise InputError(
            f"'{stock.name}' has no catch or simulated index from {result.years[0]} on. Give the "
            "data with their new years."
        )
    shares, bands, rows, alarms = [(1 - interval) / 2, 0.5, (1 + interval) / 2], [], [], 0
    for name in names:
        values, places = simulated[name], new[name].index.to_numpy() - result.years[0]
        limits = np.quantile(values, shares, 0, method="inverted_cdf", weights=weights)
        band = dict(zip(("lower", "median", "upper"), limits, strict=True))
        bands.append(pd.DataFrame({"series": name, "year": result.years, **band}))
        then, seen = values[:, places], new[name].to_numpy()
        # A catch that every future shares is known only as far as it was rounded.
        low, high = limits[0, places] * (1 - 1e-3), limits[2, places] * (1 + 1e-3)
        alarms = alarms + ((then < low) | (then > high)).sum(axis=1)
        rank = 100 * weights @ ((then < seen) + (then == seen) / 2)
        own = bands[-1].iloc[places].assign(percentile=rank, outside=(seen < low) | (seen > high))
        own.insert(2, "observed", seen)
        rows.append(own)
    table = pd.concat(rows, ignore_index=True)
    return Circumstances(
        table=table,
        bands=pd.concat(bands, ignore_index=True),
        interval=interval,
        false_alarm_rate=float(weights @ (np.asarray(alarms) > 0)),
        p_value=float(weights @ (alarms >= table["outside"].sum())),
        notes=tuple(notes),
    )


def _series(stock: Stock) -> dict[str, pd.Series]:
    found = {"catch": stock["catch"].to_series()}
    for index in stock.indices:
        for age in index.values["age"].values if index.has_ages else [None]:
            values = index.values if age is None else index.values.sel(age=age)
            found[series_name(index.name, age)] = values.to_series()
    return found


def _simulated(
    result: MSEResult, stock: Stock, procedure: str | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each series by (future, year), and the futures' weights."""
    chosen = {"procedure": (procedure, result.procedures), "stock": (stock.name, result.stocks)}
    data: xr.Dataset = result.data.assign(result._inputs.get(SIMULATED, {}))
    for dim, (name, known) in chosen.items():
        if len(known) == 1 and (name is None or dim == "stock"):
            name = known[0]
        if name not in known:
            raise InputError(f"{dim}: say which one it is. {suggest(str(name), known)}")
        data = data.sel({dim: name})
    cases = {name: weight for name, weight in result.weights.items() if weight}
    data, count = data.sel(operating_model=list(cases)), data.sizes["iteration"]
    if count < _LEAST_FUTURES:
        raise InputError(f"Only {count} iterations were kept. Keep at least {_LEAST_FUTURES}.")
    found = {"catch": data.get("observed_catch", data["catch"]).fillna(data["catch"])}
    if "series" in data.dims:
        found |= {name: data["index"].sel(series=name) for name in data["series"].values}
    arrays = {str(name): v.values.reshape(-1, len(result.years)) for name, v in found.items()}
    weights = np.repeat(list(cases.values()), count) / count
    return {name: values for name, values in arrays.items() if np.isfinite(values).any()}, weights
