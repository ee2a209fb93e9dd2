"""The sds of a maximum likelihood fit's series, as SAM gives them."""

import numpy as np
import xarray as xr

from bayesfish.assess.inference.banded import BandedOptimum
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.structure import Structure


def log_sds(optimum: BandedOptimum, structure: Structure) -> xr.Dataset:
    """Of each series, by the delta method. A year's value depends on that year's states alone."""
    (years, width), spread = structure.shape, optimum.outer_spread()
    # These moves each take one state in every year, counting from the last as theta does.
    moves = np.zeros((width, optimum.theta.size))
    moves[:, : years * width] = np.tile(np.eye(width), years)
    history = History.at(
        structure, optimum.theta + 1e-6 * np.vstack([0 * moves[0], moves, spread.T])
    )
    band = optimum.root.inverse().band.reshape(years, width, -1)[::-1]
    own = np.arange(width)
    blocks = band[:, np.minimum.outer(own, own), np.abs(own - own[:, None])]
    found = {}
    for name, values in history.series().items():
        logs = np.log(values.clip(min=1e-300))
        slopes = (logs[1:] - logs[0]) / 1e-6
        variance = np.einsum("iy,yij,jy->y", slopes[:width], blocks, slopes[:width])
        found[name] = np.sqrt(variance + (slopes[width:] ** 2).sum(axis=0))[None]
    population = structure.population
    coords = {"year": population.years[population.catch_years]}
    return xr.Dataset(history.reported(found), coords=coords).isel(sample=0)
