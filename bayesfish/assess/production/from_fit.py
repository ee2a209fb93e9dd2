"""A production data set from an age-structured assessment."""

import xarray as xr

from bayesfish.assess.fit import Fit
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

_SERIES = ("biomass", "ssb")


def production_data(fit: Fit, index: str = "biomass") -> Stock:
    """The catch of a fitted stock, with its estimated "biomass" or "ssb" as the one index.

    This shows what a production model makes of a stock whose history is known. The index is an
    estimate and not data, so the intervals of such a fit are too narrow. For the stock's own
    surveys, use `stock.aggregate()`. A year with no total catch takes the fitted one.

    Args:
        fit: An assessment.
        index: "biomass" or "ssb".

    Returns:
        A stock without ages.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> bf.production_data(fit, "ssb").has_ages
        False
    """
    if not isinstance(fit, Fit):
        raise InputError("This needs a Fit. For a Stock, use its `aggregate`.")
    known = [name for name in _SERIES if name in fit.posterior]
    if index not in known:
        raise InputError(f"The fit has no series '{index}' for an index. {suggest(index, known)}")
    estimates = fit.series().pivot(index="year", columns="quantity", values="estimate").to_xarray()
    stock = fit.stock
    return Stock(
        xr.Dataset({"catch": stock["catch"].fillna(estimates["catch"])}),
        (Index(index, estimates[index], timing=(0, 0)),),
        name=stock.name,
        units={name: unit for name, unit in stock.units.items() if name == "catch"},
        notes=(f"The index is the {index} that another model estimated, not an observation.",),
    )
