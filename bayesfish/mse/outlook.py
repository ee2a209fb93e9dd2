"""An estimate's own history as a stock to project, so that the loop forecasts as a sheet does."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.mse.estimate import CLOSED_F, Estimate
from bayesfish.mse.tac import ShortTermForecast
from bayesfish.population import cohorts
from bayesfish.project.condition import least_squares, with_deviations
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.dynamics import AgePopulation, Year
from bayesfish.project.fitted_errors import lasting_survival
from bayesfish.project.noise import Noise
from bayesfish.project.settings import Conditioning

_SPAWNING = ("stock_weight", "maturity", "f_before_spawning", "m_before_spawning")
# Of these, only the years that give the means of selectivity and M are copied for each future.
_LONG = ("numbers", "f", "f_by_fleet", "natural_mortality", "survival_deviation")
_BY_ROW = ("selectivity", "natural_mortality")
# So many futures place the median catch within about 0.3%.
_FUTURES, _DIMENSIONS = 2048, 512


@cache
def _sobol() -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(_DIMENSIONS, seed=0).random(_FUTURES).clip(1e-9, 1 - 1e-9)


@dataclass(frozen=True)
class _EvenNoise(Noise):
    """The same evenly spread numbers for each estimate, which place a median with few futures."""

    places: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    def uniform(self, stream: str, year: int, *shape: int) -> Array:
        taken, width = sum(map(len, self.places.values())), int(np.prod(shape))
        own = self.places.setdefault((stream, year), (taken + np.arange(width)) % _DIMENSIONS)
        return np.tile(_sobol()[:, own], (len(self.iterations) // _FUTURES, 1)).reshape(-1, *shape)


@dataclass(frozen=True)
class _Futures(AgePopulation):
    """Many rows for each estimate. Like a sheet, it gives the medians of what they bring.

    The median of a sum of lognormal cohorts is well above the sum of their medians.
    """

    by_chance: Any = None

    def fish(self, basis: str, target: Array, deviation: Array | float = 0.0) -> Year:
        stock, deviation = self.by_chance(self)
        if shares := self.allocation:
            targets = shares.targets.repeat(len(self.numbers) // len(shares.targets), axis=0)
            stock = replace(stock, allocation=shares._replace(targets=targets))
        year = AgePopulation.fish(stock, basis, target.repeat(_FUTURES), deviation)
        f, catch, size, biomass = (
            np.median(values.reshape(-1, _FUTURES), axis=1)
            for values in (year.f, year.catch, year.size, year.biomass)
        )
        end: Any = year.end
        return Year(f, f < 0, catch, 0 * catch, size, biomass, replace(end, allocation=shares))


def _futures(stock: AgeStock, forecast: ShortTermForecast) -> AgePopulation:
    how = stock.settings
    is_fixed = isinstance(how.recruits, float) or not stock.draws["recruitment_sd"].any()
    is_fixed &= not (how.resample or isinstance(how.recruits, dict) or "survival_sd" in stock.draws)
    if is_fixed and not forecast.numbers_sd:
        return stock.start()
    first = min(stock.coming.years_of(name).min(initial=stock.first_year - 1) for name in _BY_ROW)
    draws = {
        n: v[:, first - stock.first_year :] if n in _LONG else v for n, v in stock.draws.items()
    }
    many = replace(stock, draws={n: v.repeat(_FUTURES, axis=0) for n, v in draws.items()})
    noise = _EvenNoise(0, 0, range(many.rows))
    recruitment = cache(many.deviations(noise))
    survival = cache(many.survival_deviations(noise)) if "survival_sd" in many.draws else None

    def by_chance(now: AgePopulation) -> tuple[AgePopulation, Array]:
        now = many.coming.assume(now, noise) if many.coming.differ else now
        numbers = now.numbers * np.exp(survival(now.year)) if survival else now.numbers
        return replace(now, numbers=numbers), recruitment(now.year)

    start, shared = many.start(), forecast.numbers_correlation or 0
    common, own = np.hsplit(noise.normal("numbers", 0, len(stock.stock.ages) + 1), [1])
    error = np.exp((shared**0.5 * common + (1 - shared) ** 0.5 * own) * (forecast.numbers_sd or 0))
    seen = None if start.seen_recruits is None else start.seen_recruits * error[:, 0]
    start = replace(start, numbers=start.numbers * error, seen_recruits=seen)
    return _Futures(**vars(start), by_chance=by_chance)


def with_assumptions(
    estimate: Estimate,
    accepted: AgeStock,
    biology: Mapping[str, Array],
    forecast: ShortTermForecast,
) -> Estimate:
    """With the stock and the status quo that it assumes. `biology` is by (year, age)."""
    history, how = estimate.history, Conditioning(**forecast.assumptions or {})
    both = history["numbers"] + history["f"] if history else np.empty((0, 0, 0))
    good = np.asarray(np.isfinite(both).all(axis=(1, 2)))
    if not good.any():
        return estimate
    # A row that failed is known by its biomass, and must not spoil the others' means.
    rows = np.where(good, np.arange(len(good)), good.argmax())
    draws = {name: values[rows % len(values)] for name, values in history.items()}
    numbers, f = draws["numbers"], draws["f"]
    known = {name: values[: f.shape[1]] for name, values in biology.items()}
    # A fishery that is all but closed says nothing about selectivity.
    draws |= {"fbar": accepted.fbar(f), "f": f * (accepted.fbar(f) >= CLOSED_F)[..., None]}
    draws |= {"recruits": numbers[..., 0], "catch": np.zeros(f.shape[:2])}
    form = how.recruitment or "mean"
    stock = AgeStock(accepted.name, accepted.stock, how, draws, form, known=known)
    spawning = (known[name] for name in _SPAWNING)
    draws["ssb"] = cohorts.spawning_biomass(numbers, f, stock.past_mortality(), *spawning)
    draws |= with_deviations(least_squares(stock), how)
    if "survival_sd" in draws:
        last = draws.get("survival_deviation_next", draws["survival_deviation"][:, -1])
        draws["last_survival_deviation"] = last
        if how.survival == "recent":
            draws |= lasting_survival(
                draws, draws["survival_deviation"][:, -how.mean_years :].mean(1)
            )
        if how.process_sd is not None:
            draws["survival_sd"][:, 1:] = how.process_sd
    return replace(
        estimate, population=_futures(stock, forecast), status_quo=stock.status_quo(), stock=stock
    )
