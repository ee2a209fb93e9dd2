"""A surplus production model bound to a stock."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.inference.newton import Optimum
from bayesfish.assess.inference.space import Space
from bayesfish.assess.problem import Prediction, Problem
from bayesfish.assess.production import chart
from bayesfish.assess.production import draws as derived
from bayesfish.assess.production.aspic import with_aspic_settings
from bayesfish.assess.production.density import paths
from bayesfish.assess.production.estimation import Search
from bayesfish.assess.production.likelihood import Layout, log_prior
from bayesfish.assess.production.model import LEADING, TABLES, SurplusProduction, split_key
from bayesfish.assess.production.observations import (
    check_stock,
    kernel_data,
    observation_table,
    usable_series,
)
from bayesfish.assess.production.parameters import choose_parameters, make_layout
from bayesfish.assess.production.space import production_space
from bayesfish.assess.production.trajectory import LOG_K
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest


class ProductionProblem(Problem):
    """Theta holds the free parameters, the guided states and the catch errors; see `chart`.

    Attributes:
        names: The indices that are fitted.
        parameters: All parameters, of which `free` are estimated.
        unused: A message for each prior on depletion in a year after the stock's. These are
            not errors, since a retrospective peel must still run.
    """

    model: SurplusProduction

    def __init__(self, model: SurplusProduction, stock: Stock) -> None:
        self.stock = stock.aggregate()
        model, notes = with_aspic_settings(model, self.stock)
        _check_names(model, stock)
        first, last = stock.years[[0, -1]]
        self.unused = tuple(_no_year(year, stock) for year in model.depletion if year > last + 1)
        known = {year: p for year, p in model.depletion.items() if year <= last + 1}
        model = model.replace(depletion=known)
        series, left_out = usable_series(model, self.stock)
        check_stock(model, self.stock, series)
        if stock.has_ages:
            notes += ["The catch and the indices are summed over ages.", *self.stock.notes]
        self.notes = (*notes, *left_out)
        self.names = [one.index.name for one in series]
        self.parameters = choose_parameters(model, self.stock["catch"].values, series)
        self.free = [parameter for parameter in self.parameters if parameter.prior]
        shape = self.parameters[2]
        logistic = not shape.prior and shape.value + shape.offset == 2
        self.data = kernel_data(model, self.stock, series, logistic)
        uncertain = np.flatnonzero(self.data.catch[:, 1])
        self.bare_layout = make_layout(self.parameters, len(series), uncertain)
        self.observations = observation_table(series, self.data)
        self.priors = {p.name: p.prior for p in self.free[::-1] if p.prior}
        self.priors = {p.name: self.priors[p.name] for p in self.free}
        states = range(first, last + 2) if model.process_error else ()
        self.labels = [parameter.label for parameter in self.free]
        self.labels += [f"biomass[{year}]" for year in states]
        self.labels += [f"catch[{year}]" for year in stock.years[uncertain]]
        self.model = self._written_out(model)

    def _written_out(self, model: SurplusProduction) -> SurplusProduction:
        pinned = {p.label: p.value for p in self.parameters if not p.prior}
        return model.replace(
            shape=None,
            bmsy_k=None,
            b0=None,
            errors=model.errors or "normal",
            priors={parameter.label: parameter.prior for parameter in self.free},
            default_priors={},
            fixed=pinned,
            bounds={},
        )

    @cached_property
    def layout(self) -> Layout:
        """With the priors."""
        bare = self.bare_layout
        rows = [self.model.priors[parameter.label]._row() for parameter in self.free]
        return bare._replace(table=np.column_stack([bare.table, rows])) if rows else bare

    @cached_property
    def search(self) -> Search:
        return Search(self)

    @cached_property
    def sizing(self) -> chart.Sizing | None:
        """How theta stands for the size of the stock, where there is no process error."""
        slot = sum(parameter.name in LEADING for parameter in self.free) - 1
        if self.data.process_error or slot < 0:
            return None
        point, state = self._first_point()
        with_k = self.bare_layout.matrix[LOG_K, slot]
        follows = [{"q": 1.0, "unfished_index": 1 + with_k}.get(p.name, 0.0) for p in self.free]
        y = chart.to_theta(self.data, self.bare_layout, None, point)[0]
        return chart.Sizing(slot, np.array(follows), float(y[slot]), float(state[LOG_K]))

    def _first_point(self) -> tuple[Array, Array]:
        w, state = self.search.first_guess(self.data)
        return np.r_[w, np.zeros(len(self.labels) - w.size)], state

    def to_theta(self, point: Array) -> tuple[Array, Array]:
        return chart.to_theta(self.data, self.bare_layout, self.sizing, point)

    def to_points(self, theta: Array) -> Array:
        return chart.to_points(self.data, self.bare_layout, self.sizing, theta)

    def start(self) -> Array:
        return self.to_theta(self._first_point()[0])[0]

    def log_density(self, theta: Array) -> tuple[float, Array]:
        if self.sizing:
            return chart.sized_posterior(self.data, self.layout, self.sizing, theta)
        return chart.eased_posterior(self.data, self.layout, theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        """The states and catch errors are integrated out, so theirs in theta do not count."""
        point, count = self.to_points(theta[None])[0], len(self.free)
        value, gradient = self.search.height(point[:count])
        if not np.isfinite(value):
            return -np.inf, np.zeros(theta.size)
        jacobian = self.to_theta(point)[1]
        return value, np.linalg.solve(jacobian.T, np.r_[gradient, np.zeros(theta.size - count)])

    def derive(self, theta: Array) -> xr.Dataset:
        return self.at_points(self.to_points(theta))

    def at_points(self, points: Array) -> xr.Dataset:
        states, values = paths(self.data, self.bare_layout, points)
        return derived.labelled(
            self, derived.quantities(self, states, values, self.data.catch[:, 0])
        )

    def predict(self, draws: xr.Dataset) -> Prediction:
        return derived.predict(self, draws)

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        return derived.sample_prior(self, rng, size)

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        return derived.log_priors(self, draws)

    def free_values(self, found: xr.Dataset) -> Array:
        """The free parameters w of each draw."""
        w = np.empty((found.sizes["sample"], len(self.free)))
        for column, parameter in zip(w.T, self.free, strict=True):
            values = found[parameter.name].transpose("sample", ...).values
            column[:] = parameter.working(
                values[:, parameter.members[0]] if parameter.members else values
            )
        return w

    def penalty(self, best: xr.Dataset) -> float:
        """The log prior of w, which `penalize` adds to the log-likelihood."""
        w = self.free_values(best)[0]
        return log_prior(self.layout, w, np.zeros(w.size))

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        return derived.review(self, draws)

    def space(self, rng: np.random.Generator) -> Space:
        return production_space(self, rng)

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        return self.search.optimum(None if start is None else self.to_points(start[None])[0])

    def count_parameters(self) -> int:
        return len(self.free)


def _check_names(model: SurplusProduction, stock: Stock) -> None:
    named: list[tuple[str, Any]] = [("weights", name) for name in model.weights]
    named += [(table, split_key(key)[1]) for table in TABLES for key in getattr(model, table)]
    for setting in ("share_q", "share_sigma"):
        if not isinstance(groups := getattr(model, setting), bool):
            named += [(setting, name) for group in groups for name in group]
    known = [index.name for index in stock.indices]
    messages = [
        f"{setting}: The stock has no index '{name}'. {suggest(name, known)}"
        for setting, name in named
        if name is not None and name not in known
    ]
    messages += [_no_year(year, stock) for year in model.depletion if year < stock.years[0]]
    if messages:
        raise InputError(*dict.fromkeys(messages))


def _no_year(year: int, stock: Stock) -> str:
    return (
        f"depletion: The stock has no year {year}, so that prior cannot be used. Choose a year "
        f"from {stock.years[0]} to {stock.years[-1] + 1}."
    )
