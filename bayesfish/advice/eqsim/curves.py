"""A stock-recruit curve for each iteration, with the sd and autocorrelation about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfish._types import Array
from bayesfish.population.recruitment import CURVES
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.pairs import Pairs, lag_one

_MOST_RHO = 0.99


class Curves(NamedTuple):
    """By iteration. `form` is a place in `CURVES`."""

    form: np.ndarray
    a: Array
    b: Array
    sd: Array
    rho: Array

    def recruits(self, ssb: Array) -> Array:
        """By (SSB, iteration), without deviations."""
        found = np.empty((len(ssb), len(self.a)))
        for place, curve in enumerate(CURVES.values()):
            own = self.form == place
            found[:, own] = curve.recruits(ssb[:, None], self.a[own], self.b[own])
        return found


def from_posterior(model: AgeStock, rows: np.ndarray) -> Curves:
    """The curve that the assessment itself estimated."""
    values = (model.draws[f"recruitment_{name}"][rows] for name in Curves._fields[1:])
    return Curves(np.full(len(rows), list(CURVES).index(model.form)), *values)


def bootstrapped(
    pairs: Pairs, rows: np.ndarray, forms: Sequence[str], corner: float | None, seed: int
) -> Curves:
    """Each iteration resamples its own row's pairs, and takes the curve that fits them best."""
    own = pairs._replace(ssb=pairs.ssb[rows], recruits=pairs.recruits[rows])
    picks = np.random.default_rng([seed, 0]).integers(len(pairs.years), size=own.ssb.shape)
    sample = Pairs(pairs.years, *(np.take_along_axis(v, picks, axis=1) for v in own[1:]))
    found = []
    for form in forms:
        a, b, sd = fitted(sample, form, corner)
        rho = lag_one(own.residuals(CURVES[form], a, b)).clip(-_MOST_RHO, _MOST_RHO)
        found.append([np.full(len(a), list(CURVES).index(form)), a, b, sd, rho])
    table = np.array(found)
    form, *values = table[table[:, 3].argmin(axis=0), :, np.arange(len(rows))].T
    return Curves(form.astype(np.int64), *map(np.ascontiguousarray, values))


def fitted(pairs: Pairs, form: str, corner: float | None) -> tuple[Array, Array, Array]:
    """a and b by least squares on log recruits, and the root mean square residual."""
    fixed = np.full(len(pairs.ssb), corner) if corner and form == "segmented" else None
    a, b = CURVES[form].fit(pairs.ssb, pairs.recruits, fixed)
    return a, b, np.sqrt((pairs.residuals(CURVES[form], a, b) ** 2).mean(axis=1))


def summary(
    curves: Curves, pairs: Pairs, forms: Sequence[str], corner: float | None
) -> pd.DataFrame:
    """Each curve's fit to the median pairs, and its share of the iterations.

    With no `forms`, the curve is the posterior's, and these are its medians.
    """
    names, median = list(CURVES), pairs.median()
    rows = [] if forms else [(names[curves.form[0]], 1.0, *np.median(curves[1:], axis=1))]
    for form in forms:
        a, b, sd = fitted(median, form, corner)
        rho = lag_one(median.residuals(CURVES[form], a, b)) * curves.rho.any()
        weight = np.mean(curves.form == names.index(form))
        rows.append((form, weight, a[0], b[0], sd[0], rho[0]))
    return pd.DataFrame(rows, columns=["curve", "weight", "a", "b", "sd", "rho"])
