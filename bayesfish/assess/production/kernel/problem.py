"""The `Problem` of a production model, computed by the kernels."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.problem import Problem
from bayesfish.assess.production.effort import with_catches
from bayesfish.assess.production.kernel import draws, transforms
from bayesfish.assess.production.kernel.estimate import estimate
from bayesfish.assess.production.kernel.inputs import KernelInputs
from bayesfish.assess.production.kernel.likelihood import log_prior
from bayesfish.assess.production.kernel.newton import Optimum, maximize
from bayesfish.assess.production.kernel.quadratic_fit import LEAST_CURVATURE
from bayesfish.assess.production.kernel.search import Search
from bayesfish.assess.production.kernel.space import space_with_states
from bayesfish.assess.production.parameters import LOG_K
from bayesfish.assess.production.review import review
from bayesfish.assess.production.settings import LEADING, ProductionSettings
from bayesfish.data.stock import Stock
from bayesfish.inference.space import Space


class ProductionProblem(KernelInputs, Problem):
    """Theta holds the free parameters, the filtered states and the catch errors."""

    model: ProductionSettings

    @cached_property
    def search(self) -> Search:
        return Search(self)

    @cached_property
    def sizing(self) -> transforms.Sizing | None:
        """How theta stands for the size of the stock, where the catch alone sets its path."""
        slot = sum(parameter.name in LEADING for parameter in self.free) - 1
        if self.data.process_error or self.effort or slot < 0:
            return None
        point = self._first_point()
        log_k = float(np.log(draws.at_points(self, point[None])["K"].item()))
        with_k = self.matrix[LOG_K, slot]
        follows = [{"q": 1.0, "unfished_index": 1 + with_k}.get(p.name, 0.0) for p in self.free]
        y = transforms.to_theta(self.data, self.bare_layout, None, point)[0]
        return transforms.Sizing(slot, np.array(follows), float(y[slot]), log_k)

    def first_values(self) -> tuple[Array, Array]:
        """Free parameters w at which the stock can give its catch, and its log(B/K) by year."""
        w, x = self.search.first_guess(self.own_case, np.zeros(1, dtype=np.int64))
        return w[0], x[0]

    def _first_point(self) -> Array:
        return np.pad(self.first_values()[0], (0, len(self.labels) - len(self.free)))

    def to_theta(self, point: Array) -> tuple[Array, Array]:
        return transforms.to_theta(self.data, self.bare_layout, self.sizing, point)

    def to_points(self, theta: Array) -> Array:
        return transforms.to_points(self.data, self.bare_layout, self.sizing, theta)

    def start(self) -> Array:
        return self.to_theta(self._first_point())[0]

    def log_density(self, theta: Array) -> tuple[float, Array]:
        if self.sizing:
            return transforms.sized_posterior(self.data, self.layout, self.sizing, theta)
        return transforms.unbounded_posterior(self.data, self.layout, theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        """The states and catch errors are integrated out, so theirs in theta do not count."""
        point, count = self.to_points(theta[None])[0], len(self.free)
        value, gradient = self.search.height(point[:count])
        if not np.isfinite(value):
            return -np.inf, np.zeros(theta.size)
        jacobian = self.to_theta(point)[1]
        return value, np.linalg.solve(jacobian.T, np.r_[gradient, np.zeros(theta.size - count)])

    def derive(self, theta: Array) -> xr.Dataset:
        return draws.at_points(self, self.to_points(theta))

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        return draws.sample_prior(self, rng, size)

    def penalty(self, best: xr.Dataset) -> float:
        """The log prior that `penalize` adds to the log-likelihood."""
        w = self.free_values(best)[0]
        return log_prior(self.ml_layout, w, np.zeros(w.size))

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        return review(self, draws)

    def space(self, rng: np.random.Generator) -> Space:
        if self.data.process_error and self.free:
            return space_with_states(self, self.start()[: self.leading], rng)
        mode = maximize(self.log_density, self.start())
        covariance = mode.covariance(LEAST_CURVATURE)
        return Space(self.log_density, mode.theta, covariance, pilots=1, target_accept=0.9)

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        first = None if start is None else self.to_points(start[None])[:, : len(self.free)]
        found = estimate(self.search, first)
        theta, jacobian = self.to_theta(found.theta)
        return replace(found, theta=theta, factor=jacobian @ found.factor)

    def count_parameters(self) -> int:
        return len(self.free)

    def with_observations(self, observed: Array) -> Stock:
        """Where effort is given, another CPUE means another catch."""
        stock = super().with_observations(observed)
        if not self.effort:
            return stock
        year, index, before = self.observed[:3]
        changes = np.zeros(self.effort.by_index.shape)
        changes[year, index] = np.nan_to_num(np.exp(observed) - np.exp(before))
        return with_catches(stock, self.names, changes * self.effort.by_index)
