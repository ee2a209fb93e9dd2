"""Tests for a pattern in the process errors of a user's production model.

If the model has the equations that will project it, a posterior draw of its errors is, over data
sets, independent and normal. Each statistic is worked out draw by draw, and judged by its median.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesfish._types import Array

# The 99% points of chi-square, by its degrees of freedom.
_CHI_SQUARE = {1: 6.63, 3: 11.34}
_FEWEST_YEARS = 6
_MOST_DRAWS = 400
# What authors call Pella and Tomlinson's shape, which is either p or p + 1.
_SHAPE_NAMES = ("m", "n", "shape", "z", "phi")
# Without such a variable these are tried, by the likelihood ratio at chi-square's 95% point.
_SHAPES = (-0.4, 0.01, 0.2, 0.5, 2.0, 3.0)
_CLEARLY_BETTER = 3.84


def pattern(standardized: Array, depletion: Array) -> str:
    """What is wrong with errors by (draw, year), in units of their sd; or nothing.

    They are regressed on a quadratic in B/K, and tested for a correlation between years.
    """
    years = standardized.shape[1]
    usable = np.isfinite(standardized + depletion).all(axis=1)
    if years < _FEWEST_YEARS or not usable.any():
        return ""
    thinned = slice(None, None, 1 + usable.sum() // _MOST_DRAWS)
    errors, depletion = standardized[usable][thinned], depletion[usable][thinned]
    basis = np.linalg.qr(depletion[..., None] ** np.arange(3)).Q
    if np.median((np.einsum("dy,dyk->dk", errors, basis) ** 2).sum(axis=1)) > _CHI_SQUARE[3]:
        return (
            f"its process errors have a pattern: they average {np.median(errors.mean(axis=1)):.2f} "
            "of their sd, or follow B/K, as under another shape of production"
        )
    rho = np.median((errors[:, 1:] * errors[:, :-1]).sum(axis=1) / (errors**2).sum(axis=1))
    if years * rho**2 > _CHI_SQUARE[1]:
        return f"its process errors have a pattern: a correlation of {rho:.2f} from year to year"
    return ""


def other_shape(draws: xr.Dataset, errors_at: Callable[[Array], Array]) -> str:
    """Names a variable or a value that explains the history better than p = 1; or nothing.

    `errors_at` gives the log errors by (draw, year), for each draw's p.
    """
    sd = draws["process_sd"].values

    def deviance(p: Array) -> Array:
        return np.nan_to_num((errors_at(p) ** 2).sum(axis=1) / sd**2, nan=np.inf)

    usual = deviance(np.ones_like(sd))
    gains = {
        formula: np.median(usual - deviance(draws[name].values - less))
        for name in _SHAPE_NAMES
        if name in draws and draws[name].ndim == 1
        for formula, less in ((name, 0), (f"{name} - 1", 1))
    }
    best = max(gains, key=gains.__getitem__, default=None)
    if best is not None and gains[best] > 0:
        cure = f'. Add pm.Deterministic("p", {best})'
    else:
        gains = {f"{p:g}": np.median(usual - deviance(np.full_like(sd, p))) for p in _SHAPES}
        best, cure = max(gains, key=gains.__getitem__), ""
        if not gains[best] > _CLEARLY_BETTER:
            return ""
    return f"its process errors have a pattern, and are smaller with p = {best} than with 1{cure}"
