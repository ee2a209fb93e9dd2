"""The catch-at-age model bound to a stock."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults, search
from bayesfish.assess.catch_at_age.guess import rough_history
from bayesfish.assess.catch_at_age.history import History, log_predicted
from bayesfish.assess.catch_at_age.identify import check_identified
from bayesfish.assess.catch_at_age.layout import Layout
from bayesfish.assess.catch_at_age.observations import gather
from bayesfish.assess.catch_at_age.packed import Packed, pack
from bayesfish.assess.catch_at_age.predictors import scalar_values
from bayesfish.assess.inference.newton import Density, Optimum
from bayesfish.assess.inference.space import Space
from bayesfish.assess.prior_kernels import to_unbounded
from bayesfish.assess.problem import CATCH, Prediction, Problem
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

if TYPE_CHECKING:
    from bayesfish.assess.catch_at_age.model import CatchAtAge


# No real catch or survey has a log sd below this.
_EXACT = 0.005


class CatchAtAgeProblem(Problem):
    model: "CatchAtAge"

    def __init__(self, model: "CatchAtAge", stock: Stock) -> None:
        if len(stock.ages) < 2 or len(stock.years) < 3:
            raise InputError(
                f"The catch-at-age model needs at least 2 ages and 3 years, and '{stock.name}' has "
                f"{len(stock.ages)} and {len(stock.years)}. For a total catch, use a production "
                "model."
            )
        settings = defaults.recruitment_settings(model)
        seen, notes = gather(stock, model.total_catch_sd, settings["recruitment"] != "none")
        formulas, changes = defaults.formulas(model, stock, seen)
        written_out = model.model_copy(update=settings | formulas)

        numbers, f = rough_history(stock)
        ahead = np.vstack([numbers, numbers[-1:]])
        m = stock["natural_mortality"].values
        log_q = seen.observed - seen.log_expected(ahead[None], f[None], m[None], numbers[None])[0]
        self.layout = layout = Layout(written_out, stock, seen, (numbers, f, log_q))
        self.stock, self.labels, self.priors = stock, layout.labels, layout.priors
        self.model = written_out.replace(priors=self.priors)
        self.notes = tuple(notes + changes)

    @cached_property
    def observations(self) -> pd.DataFrame:  # type: ignore[override]
        columns = ("source", "year", "age", "observed", "weight")
        return pd.DataFrame({name: getattr(self.layout.seen, name) for name in columns})

    @cached_property
    def data(self) -> Packed:
        return pack(self.layout, self.stock, vague_priors=True)

    @cached_property
    def _likelihood_data(self) -> Packed:
        return pack(self.layout, self.stock, vague_priors=False)

    @cached_property
    def _posterior(self) -> Density:
        return search.unwhitened(self.layout.size, self.data)

    @cached_property
    def _objective(self) -> Density:
        return search.unwhitened(self.layout.size, self._likelihood_data)

    def log_density(self, theta: Array) -> tuple[float, Array]:
        return self._posterior(theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        """With the priors that the likelihood cannot do without: see `kept_log_prior`."""
        return self._objective(theta)

    def kept_log_prior(self, theta: Array) -> float:
        """ML keeps the priors on M, the curve, and the sds and correlations of random effects."""
        return scalar_values(theta, self._likelihood_data.terms, np.zeros(theta.size))[0]

    def start(self) -> Array:
        return self.nearest(self.layout.guess, {}, ridge=0.1)

    def nearest(self, eta: Array, scalars: dict[str, float], ridge: float = 1e-8) -> Array:
        """The theta whose log values are closest to `eta`, with these scalars where given."""
        layout, left = self.layout, eta.copy()
        theta = np.zeros(layout.size)
        for name, scalar in layout.scalars.items():
            value = np.exp(left[scalar.cells].mean()) if scalar.cells else scalars.get(name)
            if scalar.prior is None:
                value = scalar.fixed
            else:
                lower, upper = scalar.prior._support()
                if value is None or not lower < value < upper:
                    value = scalar.prior._quantile(0.5) if scalar.prior._is_proper else None
                if value is not None:
                    theta[scalar.at] = to_unbounded(np.asarray(value), lower, upper)
            if scalar.cells and value is not None:
                left[scalar.cells] -= np.log(value)
        for cells in {(b.cells.start, b.cells.stop): b.cells for b in layout.blocks}.values():
            own = [block for block in layout.blocks if block.cells == cells]
            columns = np.hstack([b.columns for b in own])
            centre: Array = np.zeros(1)
            if own[0].prior is None and own[0].sd is None:
                centre = left[cells]  # the recruits under a curve are their own coefficients
            normal = columns.T @ columns + ridge * np.eye(columns.shape[1])
            at = np.concatenate([np.arange(b.at.start, b.at.stop) for b in own])
            theta[at] = centre + np.linalg.solve(normal, columns.T @ (left[cells] - centre))
        return theta

    def space(self, rng: np.random.Generator) -> Space:
        check_identified(self.layout, self.stock, self.start())
        return search.sampling_space(self)

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        if start is None:
            check_identified(self.layout, self.stock, self.start())
        return search.maximum_likelihood(self, start)

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        seen, layout = self.layout.seen, self.layout
        lowest = np.exp(np.quantile(draws["log_sd"].values, 0.05, axis=0))
        cell = np.maximum(layout.sd_cell - layout.spans["sd"].start, 0)
        exact = (layout.sd_cell >= 0) & (np.hypot(lowest[cell], seen.se) < _EXACT)
        if not exact.any():
            return ()
        source = seen.source[exact][0]
        ages = seen.age[exact & (seen.source == source)]
        where = "" if np.isnan(ages).any() else f" at age {spans(np.unique(ages).astype(int))}"
        key = "catch_sd" if source == CATCH else "index_sd"
        return (
            f"The error of '{source}'{where} may be zero: the model is flexible enough to follow "
            f'those observations exactly. Set {key} = "~ 1", give F fewer knots, or sample the '
            'model "catch-at-age".',
        )

    def count_parameters(self) -> int:
        return int((~self.layout.mask(search.is_random)).sum())

    def derive(self, theta: Array) -> xr.Dataset:
        return History(self.layout, self.stock, theta).dataset(self._likelihood_data.curve)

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
            theta[:, at] = (
                History(self.layout, self.stock, theta).log_curve(self.data.curve) + deviations
            )
            if not (np.abs(theta[:, at] - before) > 1e-9).any():
                break


def _ar1(rng: np.random.Generator, sd: Array, rho: Array, length: int) -> Array:
    series = rng.standard_normal((len(sd), length))
    for t in range(1, length):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series * sd[:, None]
