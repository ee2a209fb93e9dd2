"""The catch-at-age model bound to a stock."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults, starts
from bayesfish.assess.catch_at_age.cohort_analysis import rough_history
from bayesfish.assess.catch_at_age.history import History, log_predicted
from bayesfish.assess.catch_at_age.identify import check_identified
from bayesfish.assess.catch_at_age.kernel.arrays import Arrays, kernel_arrays
from bayesfish.assess.catch_at_age.kernel.density import kept_penalties, unwhitened
from bayesfish.assess.catch_at_age.kernel.space import sampling_space
from bayesfish.assess.catch_at_age.layout import Layout, is_random
from bayesfish.assess.catch_at_age.observations import gather
from bayesfish.assess.inference import estimation
from bayesfish.assess.inference.multistart import best_optimum
from bayesfish.assess.inference.newton import Density, Optimum
from bayesfish.assess.inference.space import Space
from bayesfish.assess.prior_kernels import to_unbounded
from bayesfish.assess.problem import CATCH, Prediction, Problem
from bayesfish.assess.unused import unused_with_ages
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

# No real catch or survey has a log sd below this.
_EXACT = 0.005


class CatchAtAgeProblem(Problem):
    """`model` is a `CatchAtAge`."""

    model: Any

    def __init__(self, model: Any, stock: Stock) -> None:
        years = int((~stock.closed).sum())
        if len(stock.ages) < 2 or years < 3:
            raise InputError(
                "The catch-at-age model needs at least 2 ages and 3 years of fishing, and "
                f"'{stock.name}' has {len(stock.ages)} and {years}. For a total catch, use a "
                "production model."
            )
        settings = defaults.recruitment_settings(model)
        seen, notes = gather(stock, model.total_catch_sd, settings["recruitment"] != "none")
        formulas, changes = defaults.formulas(model, stock, seen)
        written_out = model.model_copy(update=settings | formulas)
        self.layout = layout = Layout(written_out, stock, seen, rough_history(stock, seen))
        self.stock, self.labels, self.priors = stock, layout.labels, layout.priors
        self.model = written_out.replace(priors=self.priors)
        self.notes = tuple(notes + changes + unused_with_ages(stock))

    @cached_property
    def observations(self) -> pd.DataFrame:  # type: ignore[override]
        return self.layout.seen.table()

    @cached_property
    def _posterior_data(self) -> Arrays:
        return kernel_arrays(self.layout, self.stock, posterior=True)

    @cached_property
    def _likelihood_data(self) -> Arrays:
        return kernel_arrays(self.layout, self.stock, posterior=False)

    @cached_property
    def _posterior(self) -> Density:
        return unwhitened(self.layout.size, self._posterior_data)

    @cached_property
    def _objective(self) -> Density:
        return unwhitened(self.layout.size, self._likelihood_data)

    def log_density(self, theta: Array) -> tuple[float, Array]:
        return self._posterior(theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        """With the floor on the observation sds, and the priors that ML cannot do without.

        Those are on M, the curve, and the sds and correlations of random effects.
        """
        return self._objective(theta)

    def start(self) -> Array:
        return starts.usual_start(self.layout)

    def space(self, rng: np.random.Generator) -> Space:
        check_identified(self.layout, self.stock, self.start())
        return sampling_space(self.layout, self.stock, self._posterior_data, self.start())

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        """Random effects are integrated out. The value is that of the likelihood alone."""
        layout, others = self.layout, self.model.starts - 1 if start is None else 0
        if start is None:
            check_identified(layout, self.stock, self.start())
            start = estimation.fit_means(self.log_density, self.start(), layout.parts())
        found = [estimation.local_maximum(self.objective, start, layout.parts())]
        if others:
            dispersed = starts.dispersed_starts(layout, self.stock, others)
            found += estimation.other_maxima(self.objective, found[0], dispersed, layout.parts())
        best = best_optimum(found, lambda theta: self.derive(theta[None])["ssb"].values[0, -1])
        penalties = kept_penalties(best.theta, self._likelihood_data)
        return replace(best, value=best.value - penalties, notes=best.notes + self._floored(best))

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        lowest = np.exp(np.quantile(draws["log_sd"].values, 0.05, axis=0))
        return self._too_exact(lowest < _EXACT, _EXACT, "may be zero")

    def _floored(self, optimum: Optimum) -> tuple[str, ...]:
        eta, floor = History(self.layout, self.stock, optimum.theta[None]).eta, self.model.min_sd
        sd = np.exp(eta[0, self.layout.spans["sd"]])
        return self._too_exact(sd < floor, floor, f"is held at the floor, min_sd = {floor:g}")

    def _too_exact(self, low: np.ndarray, limit: float, fault: str) -> tuple[str, ...]:
        """A warning for each source with `low` cells of sd and no stated error to fall back on."""
        seen, layout = self.layout.seen, self.layout
        cell = np.maximum(layout.sd_cell - layout.spans["sd"].start, 0)
        exact, found = (layout.sd_cell >= 0) & low[cell] & (seen.se < limit), []
        for source in dict.fromkeys(seen.source[exact]):
            ages = seen.age[exact & (seen.source == source)]
            where = "" if np.isnan(ages).any() else f" at age {spans(np.unique(ages).astype(int))}"
            key = "catch_sd" if source == CATCH else "index_sd"
            found.append(
                f"The error of '{source}'{where} {fault}: the model is flexible enough to follow "
                f'those observations exactly. Set {key} = "~ 1", give F fewer knots, or sample '
                'the model "catch-at-age".'
            )
        return tuple(found)

    def variances(self) -> estimation.Mask:
        return self.layout.parts().variance

    def count_parameters(self) -> int:
        return int((~self.layout.mask(is_random)).sum())

    def derive(self, theta: Array) -> xr.Dataset:
        return History(self.layout, self.stock, theta).dataset()

    def predict(self, draws: xr.Dataset) -> Prediction:
        layout, size = self.layout, draws.sizes["sample"]

        def values(name: str, default: Array) -> Array:
            return draws[name].transpose("sample", ...).values if name in draws else default

        ones, nothing = np.ones(size), np.empty((size, 0))
        m = values("m_level", ones)[:, None, None] * self.stock["natural_mortality"].values
        state = values("numbers", nothing), values("f", nothing), m, values("recruits_next", ones)
        mean = log_predicted(layout, self.stock, *state, values("log_q", nothing))
        cell = np.maximum(layout.sd_cell - layout.spans["sd"].start, 0)
        estimated = np.exp(values("log_sd", nothing))[:, cell] * (layout.sd_cell >= 0)
        nu = self.model.degrees_of_freedom if self.model.errors == "student-t" else np.inf
        return Prediction(mean, np.hypot(estimated, layout.seen.se), nu)

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        layout, theta = self.layout, np.zeros((size, self.layout.size))
        values = {name: np.full(size, scalar.fixed) for name, scalar in layout.scalars.items()}
        for name, scalar in layout.scalars.items():
            if scalar.prior:
                values[name] = scalar.prior._draw(rng, size)
                theta[:, scalar.at] = to_unbounded(values[name], *scalar.prior._support())
        # A vague prior allows stocks that overflow or die out; they stay in, as inf or zero.
        with np.errstate(all="ignore"):
            for block in layout.blocks:
                count = block.columns.shape[1]
                if block.prior:
                    theta[:, block.at] = block.prior._draw(rng, (size, count))
                elif block.sd:
                    rho = values[block.rho] if block.rho else np.zeros(size)
                    series = [
                        _ar1(rng, values[block.sd], rho, block.period)
                        for _ in range(count // block.period)
                    ]
                    theta[:, block.at] = np.hstack(series)
            if self.model.recruitment != "none":
                self._draw_recruits(rng, theta, values)
            return self.derive(theta)

    def _draw_recruits(
        self, rng: np.random.Generator, theta: Array, values: dict[str, Array]
    ) -> None:
        """Each pass settles at least one more year, since recruits follow earlier spawners."""
        at = next(block.at for block in self.layout.blocks if block.name == "log_recruits")
        rho = values.get("recruitment_rho", np.zeros(len(theta)))
        deviations = _ar1(rng, values["recruitment_sd"], rho, at.stop - at.start)
        theta[:, at] = np.log(values["unfished_recruits"])[:, None] + deviations
        for _ in range(1 + deviations.shape[1]):
            before = theta[:, at].copy()
            theta[:, at] = History(self.layout, self.stock, theta).log_curve() + deviations
            if not (np.abs(theta[:, at] - before) > 1e-9).any():
                break


def _ar1(rng: np.random.Generator, sd: Array, rho: Array, length: int) -> Array:
    series = rng.standard_normal((len(sd), length))
    for t in range(1, length):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series * sd[:, None]
