"""Stock-recruit pairs, and what they show: a curve's plateau, and the SSB that impairs recruits."""

from typing import NamedTuple, Self

import numpy as np

from bayesfish._display import short
from bayesfish._types import Array
from bayesfish.population.recruitment import CURVES, Curve
from bayesfish.project.conditioned import AgeStock, within
from bayesfish.project.settings import PA_MARGIN

# SSBmsy is an extrapolation where it is this many times any past SSB.
FAR = 10
# A curve has no plateau within the data if it changes by more than this on its way to SSBmsy.
_STILL_RISING = 1.25
# Chi-square's 95% point, for the one more parameter that a break has than a mean.
_CLEAR_BREAK = 3.84
# Recruitment has no plateau if fewer than this share of the pairs lie above the break.
_LEAST_PLATEAU = 0.1
# A precautionary Blim has this share of the years below it, so that no one year sets it.
_LOW_YEARS = 0.1
STOCK_TYPES = {
    1: "rare, very large year classes",
    2: "recruitment is impaired at low SSB",
    3: "recruitment rises with SSB, with no plateau",
    4: "recruitment rises as SSB falls",
    5: "no sign of impaired recruitment",
    6: "no sign of impaired recruitment, and SSB has never been low",
}


class Pairs(NamedTuple):
    """Recruits and the SSB that made them, by (row, pair). `years` are those of the recruits."""

    years: np.ndarray
    ssb: Array
    recruits: Array

    @classmethod
    def of(cls, model: AgeStock) -> Self:
        """Those within the model's `recruitment_years`."""
        ssb, recruits = model.parents(), model.plain_recruits
        known = np.where((ssb > 0) & (recruits > 0), 0, np.nan)
        used = within(model, known)
        pairs = cls(model.years[used], ssb[:, used], recruits[:, used])
        if not model.counts_next_recruits:
            return pairs
        return cls(
            np.append(pairs.years, model.first_year),
            np.column_stack([pairs.ssb, model.draws["ssb"][:, -model.lag]]),
            np.column_stack([pairs.recruits, model.plain_next_recruits]),
        )

    def median(self) -> Self:
        ssb, recruits = (np.median(values, axis=0, keepdims=True) for values in self[1:])
        return self._replace(ssb=ssb, recruits=recruits)

    def residuals(self, curve: Curve, a: Array, b: Array) -> Array:
        return np.log(self.recruits / curve.recruits(self.ssb, a[:, None], b[:, None]))


def lag_one(values: Array) -> Array:
    """Each row's correlation between one value and the next."""
    early, late = (v - v.mean(axis=1, keepdims=True) for v in (values[:, :-1], values[:, 1:]))
    scale = np.sqrt((early**2).sum(axis=1) * (late**2).sum(axis=1))
    return (early * late).sum(axis=1) / np.maximum(scale, np.finfo(float).tiny)


def extrapolated(curve: Curve, b: Array, highest_ssb: Array, bmsy: Array) -> np.ndarray:
    """The rows whose SSBmsy rests on a part of the curve that the data do not show."""
    rise = curve.shape(np.maximum(bmsy, highest_ssb), b) / curve.shape(highest_ssb, b)
    return (rise > _STILL_RISING) | (rise < 1 / _STILL_RISING)


class Proposal(NamedTuple):
    """A Blim, the ICES stock type that it follows, and the reason in words."""

    blim: float
    stock_type: int
    basis: str


def propose_blim(
    model: AgeStock,
    stock_type: int | None = None,
    margin: float = PA_MARGIN,
    precautionary: bool = True,
) -> Proposal:
    """Blim by ICES's table of stock types, from the median history.

    Without a type, it is 2 or 3 where a segmented regression fits clearly better than a mean,
    and else 5. It is 6 where SSB has never been low: never below SSBmsy, or, if it has varied less
    than twofold, never below half of that. `margin` is Bpa/Blim.

    Where the type is proposed and `precautionary`, the 10th percentile of SSB stands in for the
    lowest, and a break below it does not count.
    """
    pairs, history = Pairs.of(model).median(), np.median(model.draws["ssb"], axis=0)
    lowest, year = float(history.min()), model.stock.years[history.argmin()]
    a, b = CURVES["segmented"].fit(pairs.ssb, pairs.recruits)
    ssb, recruits, corner = pairs.ssb[0], pairs.recruits[0], float(b[0])
    low, least_break, words = lowest, 0.0, f"the lowest SSB, that of {year}"
    bloss = f"the lowest SSB ({short(lowest)} in {year})"
    if stock_type is None and precautionary:
        low = least_break = float(np.quantile(history, _LOW_YEARS, method="higher"))
        words = bloss = "the 10th percentile of past SSB"
    if stock_type is None:
        stock_type = 5
        if corner >= least_break and _has_a_break(
            pairs, pairs.residuals(CURVES["segmented"], a, b)
        ):
            stock_type = 2 if np.mean(ssb > corner) >= _LEAST_PLATEAU else 3
        elif lowest > _median_bmsy(model) * (0.5 if history.max() < 2 * lowest else 1):
            stock_type = 6
    large = recruits >= np.quantile(recruits, 0.8)
    blim, how = {
        1: (float(ssb[large].min()), "the lowest SSB that gave one of the best fifth of recruits"),
        2: (corner, "the break of a segmented regression"),
        3: (float(np.median(ssb[large])), "the median SSB behind the best fifth of recruits"),
        5: (low, words),
    }.get(stock_type, (low / margin, f"worked back from {bloss} as Bpa"))
    return Proposal(blim, stock_type, f"{how}; type {stock_type}: {STOCK_TYPES[stock_type]}")


def _has_a_break(pairs: Pairs, residuals: Array) -> bool:
    """By the likelihood ratio. Residuals that run in streaks count as fewer pairs."""
    rho = max(float(lag_one(residuals)[0]), 0)
    count = len(pairs.years) * (1 - rho**2) / (1 + rho**2)
    ratio = np.log(pairs.recruits).var() / max(residuals.var(), 1e-12)
    return bool(ratio > 1 and count * np.log(ratio) > _CLEAR_BREAK)


def _median_bmsy(model: AgeStock) -> float:
    equilibrium = model.median.equilibrium()
    return float(equilibrium.at(equilibrium.fmsy()).ssb[0])
