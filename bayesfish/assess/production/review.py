"""Warnings that only the fitted draws can give."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.priors import Prior
from bayesfish.assess.production.parameters import SIZES
from bayesfish.population.production import LEAST_SHARE

if TYPE_CHECKING:
    from bayesfish.assess.production.layout import ProductionLayout

# The data inform a parameter if they leave less than this share of its prior's spread.
_INFORMED = 0.8
VAGUE = "The data say little about"


def vague(layout: "ProductionLayout", draws: xr.Dataset, under_priors: bool) -> list[str]:
    """A warning for each of r and K, or what stands in their place, that the data left vague."""
    alerts = []
    for parameter in layout.parameters[:2]:
        prior, name = parameter.prior, parameter.name
        if prior is None or draws.sizes["sample"] < 20:
            continue
        low, high = np.quantile(draws[name].values, [0.05, 0.95])
        found = f"{VAGUE} {name}: its 90% interval, {low:.3g} to {high:.3g},"
        limits = prior._quantile([0.05, 0.95]) if under_priors and prior._is_proper else (1, np.inf)
        if not layout.names:
            alerts.append(f"{VAGUE} {name}: with no index, it rests on the priors and the catch.")
        elif high / low > (limits[1] / limits[0]) ** _INFORMED:
            alerts.append(
                f"{found} is nearly as wide as that of its prior, {prior}. Status may rest on "
                "that prior, so justify it and try others."
            )
        elif under_priors and name in SIZES and _is_open_above(prior, draws[name].values):
            alerts.append(
                f"{found} ends where its prior does, as the data do not rule out a larger stock. "
                f"Justify that prior, {prior}, and try others."
            )
        elif high / low > 10:
            alerts.append(f"{found} spans more than tenfold. Give it a prior that you can justify.")
    return alerts


def _is_open_above(prior: Prior, values: Array) -> bool:
    """Under a level likelihood, a tenth of the prior's mass above the median is above the 95%."""
    if not prior._is_proper:
        return False
    above_median, above_limit = prior._scipy().sf(np.quantile(values, [0.5, 0.95]))
    return bool(above_limit < 0.2 * above_median)


def review(layout: "ProductionLayout", draws: xr.Dataset) -> tuple[str, ...]:
    """Where the data left r or K vague, and where the stock cannot give the catch."""
    alerts = [*layout.unused, *vague(layout, draws, under_priors=True)]
    left = np.column_stack([draws["biomass"].values[:, 1:], draws["biomass_next"].values])
    if layout.model.dynamics == "continuous":
        short = draws["harvest_rate"].values > layout.max_f
    else:
        short = left < LEAST_SHARE * draws["biomass"].values
    if (share := short.any(axis=1).mean()) > 0.05:
        year = layout.stock.years[short.mean(axis=0).argmax()]
        alerts.append(
            f"In {share:.0%} of the draws the stock cannot give the catch of {year}. Check that "
            "catch, and any fixed values or bounds that keep the stock small."
        )
    return tuple(alerts)
