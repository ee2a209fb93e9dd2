"""Checks of sense on a fit, which need no refit. A model can converge and still be absurd."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.cohort_analysis import cohort_analysis
from bayesfish.data.stock import Stock
from bayesfish.population import cohorts, production

if TYPE_CHECKING:
    from bayesfish.assess.fit import Fit

# SSB may be this many times that of the largest plain cohort analysis, or of the smallest.
_MOST_SCALE, _LEAST_SCALE = 3.0, 0.2
# The F of the oldest ages in those two analyses. The first is at most half of M.
_LIGHT_F, _HEAVY_F = 0.1, 1.5
# Process errors may remove or add as much as the catch, or else this share of the stock a year.
_HIDDEN_RATE = 0.05
# In its heaviest tenth of years, F must reach this share of M, or of Fmsy where there are no ages.
_LEAST_F_SHARE, _LEAST_HARVEST_RATE = 0.2, 0.01
_DRAWS = 100


def doubts(fit: "Fit") -> tuple[str, ...]:
    """For each check that fails, what is absurd and what to try."""
    with np.errstate(all="ignore"):  # a statistic that is NaN raises no doubt
        if {"numbers", "f", "ssb", "fbar"} <= set(fit.posterior):
            return tuple(_with_ages(fit))
        if {"biomass", "harvest_rate", "fmsy"} <= set(fit.posterior):
            return tuple(_without_ages(fit))
    return ()


def _central(fit: "Fit", name: str) -> Array:
    """The best estimate, or else the median of some draws."""
    if fit.best is not None and name in fit.best:
        return fit.best[name].values
    draws = fit.posterior[name].transpose("chain", "draw", ...).values
    return np.median(draws[:, :: max(1, draws.shape[1] // _DRAWS)], axis=(0, 1))


def _with_ages(fit: "Fit") -> Iterator[str]:
    stock, numbers, f = fit.stock, _central(fit, "numbers"), _central(fit, "f")
    m = stock["natural_mortality"].values
    if "natural_mortality" in fit.posterior:
        m = _central(fit, "natural_mortality")
    elif "m_level" in fit.posterior:
        m = m * _central(fit, "m_level")
    first, last = np.array(stock.fbar) - stock.ages[0]
    mean_m, cure = float(m[:, first : last + 1].mean()), _cure(fit)
    is_counted = any(index.absolute for index in stock.indices)

    if (stock["catch_numbers"].values > 0).any() and (~stock.closed[:-1]).any():
        ssb = _central(fit, "ssb")
        above = _scale(stock, ssb, m, float(np.clip(mean_m / 2, 0.01, _LIGHT_F)))
        below = _scale(stock, ssb, m, _HEAVY_F)
        if above > _MOST_SCALE and not is_counted:
            yield (
                f"SSB is {above:.3g} times the most that a plain cohort analysis of the same catch "
                f"and M gives, so the catch does not support a stock this large. {cure}"
            )
        elif below < _LEAST_SCALE:
            yield (
                f"SSB is only {below:.2g} times the least that a plain cohort analysis of the same "
                "catch and M gives, so the stock is too small to have given its catch. Check that "
                "the catch at age and the numbers are in the same unit."
            )

    weight = stock["stock_weight"].values[1:, 1:]
    expected = cohorts.survivors(numbers[:-1], (f + m)[:-1], stock.plus_group)[:, 1:]
    due, found = ((values * weight).sum(axis=1) for values in (expected, numbers[1:, 1:]))
    caught = cohorts.catch_numbers(numbers, f, m) * stock["catch_weight"].values
    yield from _hidden(due, found, caught[:-1].sum(), "F and M", cure)

    heavy = np.quantile(_central(fit, "fbar"), 0.9)
    if heavy < _LEAST_F_SHARE * mean_m and not is_counted:
        yield (
            f"Fbar is below {heavy:.2g} in nine years of ten, beside an M of {mean_m:.2g}. Fishing "
            "so light leaves no mark on the indices, so the catch cannot tell the size of the "
            f"stock. {cure}"
        )


def _scale(stock: Stock, ssb: Array, m: Array, oldest_f: float) -> float:
    """The geometric mean over the years of SSB, over that of a cohort analysis."""
    ages = np.array(stock.fbar) - stock.ages[0]
    plain = cohorts.series(*cohort_analysis(stock, oldest_f, m=m), m, stock.data, ages)["ssb"]
    ratios = np.log(ssb / plain)
    return float(np.exp(ratios[np.isfinite(ratios)].mean())) if np.isfinite(ratios).any() else 1.0


def _without_ages(fit: "Fit") -> Iterator[str]:
    biomass, rate = _central(fit, "biomass"), _central(fit, "harvest_rate")
    cure = "Give K or q a prior that you can justify, or add an absolute index."
    if "process_sd" in fit.posterior and _central(fit, "process_sd") > 0:
        catch, dynamics = (
            _central(fit, "catch"),
            getattr(fit.resolved_model, "dynamics", "discrete"),
        )
        if isinstance(dynamics, str):
            r, K, p = (_central(fit, name) for name in ("r", "K", "p"))
            expected = production.step(biomass, r, K, p, catch=catch, dynamics=dynamics).biomass
        else:
            expected = np.roll(biomass, -1) / np.exp(_central(fit, "process_deviation"))
        smaller = "Give `process_sd` a smaller prior, and check the catch and the indices."
        yield from _hidden(expected[:-1], biomass[1:], catch[:-1].sum(), "production", smaller)
    heavy, fmsy = np.quantile(rate, 0.9), float(np.mean(_central(fit, "fmsy")))
    is_light = heavy < max(_LEAST_F_SHARE * fmsy, _LEAST_HARVEST_RATE)
    if is_light and not any(index.absolute for index in fit.stock.indices):
        yield (
            f"The harvest rate is below {heavy:.2g} in nine years of ten, beside an Fmsy of "
            f"{fmsy:.2g}. Fishing so light leaves no mark on the indices, so the catch cannot tell "
            f"the size of the stock. {cure}"
        )


def _hidden(expected: Array, found: Array, catch: float, cause: str, cure: str) -> Iterator[str]:
    """From next year's biomass as the equations give it, and as the fit has it."""
    lost, rate = (expected - found).sum(), np.log(expected / found).mean()
    if abs(lost) > catch and abs(rate) > _HIDDEN_RATE and lost * rate > 0:
        change = "vanishes" if lost > 0 else "appears from nowhere"
        size = f"{abs(lost) / catch:.3g} times the catch" if catch > 0 else "more than the catch"
        yield (
            f"On average {abs(np.expm1(-rate)):.0%} of the stock {change} each year, beyond what "
            f"{cause} can explain, and in all that is {size}. The reference points and the advice "
            f"leave it out. {cure}"
        )


def _cure(fit: "Fit") -> str:
    if fit.method == "given":
        return "Check the files, and their units, with those who made the assessment."
    if getattr(fit.resolved_model, "survival_correlation", None) in ("both", "year"):
        return 'Set survival_correlation = "age", and compare with the model "sam".'
    return (
        "Let the oldest ages share their F and q, and compare with other models, such as "
        '"state-space" and "catch-at-age".'
    )
