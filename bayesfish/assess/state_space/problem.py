"""The state-space model bound to a stock."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.inference.banded import BandedOptimum
from bayesfish.assess.inference.newton import Optimum
from bayesfish.assess.inference.space import Space
from bayesfish.assess.problem import Prediction, Problem
from bayesfish.assess.state_space import estimation, observations
from bayesfish.assess.state_space.formulas import FormulaBuilder
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.kernel.density import JointDensity
from bayesfish.assess.state_space.kernel.space import BandedSpace
from bayesfish.assess.state_space.parameters import Parameters
from bayesfish.assess.state_space.prediction import predict
from bayesfish.assess.state_space.prior_draws import draw_history
from bayesfish.assess.state_space.sam import SamBuilder
from bayesfish.data.stock import Stock

if TYPE_CHECKING:
    from bayesfish.assess.state_space.model import StateSpace


class StateSpaceProblem(Problem):
    """Theta is the states from the last year to the first, any random effects, and the rest."""

    def __init__(self, model: "StateSpace", stock: Stock) -> None:
        self.stock, self._given = stock, model
        parameters = Parameters(model.priors, model.fixed)
        if model.defaults == "sam":
            sam = SamBuilder(model._config_for(stock), parameters, stock)
            self.structure, self.notes = sam.structure, tuple(sam.notes)
            form = sam.structure.recruitment.form
            self._written: dict[str, Any] = {"config": sam.settings.written, "recruitment": form}
        else:
            built = FormulaBuilder(model, parameters, stock)
            self.structure, self.notes = built.structure, tuple(built.notes)
            self._written = built.written
        parameters.refuse_unknown_names()
        self.priors = {p.name: p.prior for p in parameters.free if p.prior}
        self.priors |= self.structure.first_year
        effects = [p.name for p in parameters.effects for _ in range(p.count)]
        self.labels = ["the states"] * self.structure.guess.size + effects
        self.labels += parameters.each(lambda parameter: parameter.name)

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
        whitening = estimation.whitening_at(self.posterior, self.structure, self.start())
        return BandedSpace.of(self.posterior, whitening, target_accept=0.8)

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        theta = self.start() if start is None else start
        top = estimation.climb(self.likelihood, self.structure, theta)
        return estimation.optimum_at(top, self.likelihood, self.structure)

    def log_sds(self, optimum: Optimum) -> xr.Dataset:
        assert isinstance(optimum, BandedOptimum)
        return estimation.log_sds(optimum, self.structure)

    def count_parameters(self) -> int:
        return sum(parameter.count for parameter in self.structure.parameters.free)

    def derive(self, theta: Array) -> xr.Dataset:
        names = [index.name for index in self.stock.indices]
        return History.at(self.structure, theta).dataset(names)

    def predict(self, draws: xr.Dataset) -> Prediction:
        return predict(History.of_draws(self.structure, draws), self.posterior)

    def error_correlations(self, draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
        """For each source with an estimated correlation: its ages, and the matrix by sample."""
        of = History.of_draws(self.structure, draws).of
        return {
            source.name: (source.ages.astype(np.int64), source.correlation.matrix(of))
            for source in self.structure.sources
            if source.correlation
        }

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        # A vague prior allows stocks that overflow or die out; they stay in, as inf or zero.
        with np.errstate(all="ignore"):
            history = draw_history(self.structure, rng, size)
            return history.dataset([index.name for index in self.stock.indices])

    def with_observations(self, observed: Array) -> Stock:
        table = self.observations.assign(observed=np.exp(observed))
        return observations.replaced_in(self.stock, table)
