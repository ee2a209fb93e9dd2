"""The state-space model bound to a stock."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfish._types import Array
from bayesfish.assess.inference import banded_estimation
from bayesfish.assess.inference.banded import BandedOptimum, inner_mode
from bayesfish.assess.inference.banded_space import banded_space
from bayesfish.assess.inference.newton import Optimum
from bayesfish.assess.inference.space import Space
from bayesfish.assess.problem import Prediction, Problem
from bayesfish.assess.state_space import delta_method, observations, residuals
from bayesfish.assess.state_space.formulas import FormulaBuilder
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.kernel.density import JointDensity
from bayesfish.assess.state_space.kernel.space import whitened
from bayesfish.assess.state_space.parameters import Parameters
from bayesfish.assess.state_space.prediction import predict
from bayesfish.assess.state_space.prior_draws import draw_history
from bayesfish.assess.state_space.sam import SamBuilder
from bayesfish.assess.state_space.structure import Mask
from bayesfish.assess.unused import unused_with_ages
from bayesfish.data.stock import Stock

if TYPE_CHECKING:
    from bayesfish.assess.state_space.model import StateSpace


class StateSpaceProblem(Problem):
    """Theta is the states from the last year to the first, any random effects, and the rest."""

    def __init__(self, model: "StateSpace", stock: Stock, penalize: bool = False) -> None:
        self.stock, self._given = stock, model
        parameters = Parameters(model.priors, model.fixed, penalize)
        if model.defaults == "sam":
            sam = SamBuilder(model._config_for(stock), parameters, stock)
            self.structure, self.notes = sam.structure, tuple(sam.notes)
            form = sam.structure.recruitment.form
            self._written: dict[str, Any] = {"config": sam.settings.written, "recruitment": form}
        else:
            built = FormulaBuilder(model, parameters, stock)
            self.structure, self.notes = built.structure, tuple(built.notes)
            held = {p.name: p.value for p in parameters.all if not (p.prior or p.sd)}
            self._written = built.written | {"fixed": held}
        parameters.refuse_unknown_names()
        self.notes += tuple(unused_with_ages(stock))
        self.priors = {p.name: p.prior for p in parameters.free if p.prior}
        self.priors |= self.structure.first_year
        effects = [p.name for p in parameters.effects for _ in range(p.count)]
        self.labels = ["the states"] * self.structure.guess.size + effects
        self.labels += parameters.each(lambda parameter: parameter.name)
        self.is_variance = np.array(parameters.each(lambda p: p.is_variance), dtype=bool)

    @cached_property
    def model(self) -> "StateSpace":  # type: ignore[override]
        return self._given.replace(**self._written, priors=self.priors)

    @cached_property
    def observations(self) -> pd.DataFrame:  # type: ignore[override]
        tables = []
        for source in self.structure.sources:
            year, column = np.nonzero(source.seen)
            cells = {"year": self.structure.population.years[year], "age": source.ages[column]}
            values = {
                "observed": source.observed[year, column],
                "weight": source.weight[year, column],
            }
            tables.append(pd.DataFrame({"source": source.name, **cells, **values}))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def posterior(self) -> JointDensity:
        return JointDensity(self.structure, posterior=True)

    @cached_property
    def likelihood(self) -> JointDensity:
        return JointDensity(self.structure, posterior=False)

    def start(self) -> Array:
        return np.append(self.structure.guess.ravel()[::-1], self.structure.parameters.to_theta({}))

    def log_density(self, theta: Array) -> tuple[float, Array]:
        return self.posterior(theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        """The joint density with the states. `maximize` integrates them out."""
        return self.likelihood(theta)

    def space(self, rng: np.random.Generator) -> Space:
        structure, start = self.structure, self.start()
        places = np.arange(structure.guess.size)[::-1].reshape(structure.shape)
        cohorts = partial(structure.cohorts, *structure.split(places)[:2])
        posterior = partial(whitened, self.posterior)
        return banded_space(self.posterior, self.is_variance, start, cohorts, posterior, rng)

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        """The value leaves out any priors of the outer parameters."""
        density, theta = self.likelihood, self.start() if start is None else start
        top = banded_estimation.climb(density, self.is_variance, theta)
        best = banded_estimation.optimum_at(top, self.is_variance, self.labels[density.inner :])
        return replace(best, value=best.value - density.log_prior(best.theta))

    def log_sds(self, optimum: Optimum) -> xr.Dataset:
        assert isinstance(optimum, BandedOptimum)
        return delta_method.log_sds(optimum, self.structure)

    def count_parameters(self) -> int:
        return sum(parameter.count for parameter in self.structure.parameters.free)

    def derive(self, theta: Array) -> xr.Dataset:
        names = [index.name for index in self.stock.indices]
        return History.at(self.structure, theta).dataset(names)

    def predict(self, draws: xr.Dataset) -> Prediction:
        return predict(History.of_draws(self.structure, draws), self.posterior)

    def error_correlations(self, draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
        of = History.of_draws(self.structure, draws).of
        return {
            source.name: (source.ages.astype(np.int64), source.correlation.matrix(of))
            for source in self.structure.sources
            if source.correlation
        }

    def q_drift(self, draws: xr.Dataset) -> Array:
        drifts = History.of_draws(self.structure, draws).drifts
        drifts = np.pad(drifts, ((0, 0), (0, 0), (0, 1)))
        return np.hstack(
            [
                drifts[:, np.nonzero(source.seen)[0], -1 if source.drift is None else source.drift]
                for source in self.structure.sources
            ]
        )

    def one_step_residuals(self, draws: xr.Dataset) -> Array:
        """With the parameters at the middle of the draws."""
        theta = np.median(History.of_draws(self.structure, draws).theta(), axis=0)
        with threadpool_limits(1):
            return residuals.one_step(self.structure, theta)

    def process_residuals(
        self, draw: xr.Dataset, rng: np.random.Generator | None = None
    ) -> pd.DataFrame:
        """With `rng`, the draw is an estimate, and the states are drawn given its parameters."""
        theta = History.of_draws(self.structure, draw).theta()[0]
        if rng and (mode := inner_mode(self.likelihood, theta)):
            inner = self.likelihood.inner
            theta[:inner] = mode.theta[:inner] + mode.root.backward(rng.standard_normal(inner))
        return residuals.process(self.structure, self.posterior, theta)

    def variances(self) -> Mask:
        return np.pad(self.is_variance, (len(self.labels) - self.is_variance.size, 0))

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        # A vague prior allows stocks that overflow or die out; they stay in, as inf or zero.
        with np.errstate(all="ignore"):
            history = draw_history(self.structure, rng, size)
            return history.dataset([index.name for index in self.stock.indices])

    def with_observations(self, observed: Array) -> Stock:
        table = self.observations.assign(observed=np.exp(observed))
        return observations.replaced_in(self.stock, table)
