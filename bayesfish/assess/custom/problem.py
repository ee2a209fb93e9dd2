"""A user's model bound to a stock."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.custom import contract, observations
from bayesfish.assess.custom.space import sampling_space
from bayesfish.assess.inference import banded_estimation, estimation
from bayesfish.assess.inference.banded_space import banded_space
from bayesfish.assess.inference.modes import modes_from
from bayesfish.assess.inference.multistart import best_optimum, starts_around
from bayesfish.assess.inference.newton import Density, Optimum
from bayesfish.assess.inference.space import Space
from bayesfish.assess.inference.steepness_shear import NO_SHEAR, Shear
from bayesfish.assess.problem import Prediction, Problem
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

if TYPE_CHECKING:
    from bayesfish.assess.custom.graph import BoundGraph

_OTHER_STARTS, _PRIOR_DRAWS = 4, 100


class GraphProblem(Problem):
    """The graph is only built when theta is needed, so a fit's own `draws` need no code.

    `given` is a `GraphModel`.
    """

    priors = {}
    _search_notes: tuple[str, ...] = ()
    _search_warnings: tuple[str, ...] = ()

    def __init__(self, given: Any, stock: Stock, draws: xr.Dataset | None = None) -> None:
        self._given, self._whole, self._draws = given, stock, draws

    @cached_property
    def graph(self) -> "BoundGraph":
        from bayesfish.assess.custom.graph import BUILDING, BoundGraph

        with BUILDING:
            graph = BoundGraph(self._given._graph(self._whole), self._whole)
        first = contract.labelled(graph.evaluate(graph.start[None])[0], self._whole)
        if self._draws is None:
            contract.require_positive(first, "at the initial values")
            graph.refuse_impossible_start()
        return graph

    @cached_property
    def model(self) -> Any:  # type: ignore[override]
        if self._draws is not None:
            return self._given
        return self._given._settled(self._whole, self.graph.notes.settings, self.graph.own)

    @cached_property
    def stock(self) -> Stock:  # type: ignore[override]
        return self._whole if contract.has_ages(self._example) else self._whole.aggregate()

    @property
    def labels(self) -> list[str]:  # type: ignore[override]
        return self.graph.parts.labels

    @cached_property
    def observations(self) -> pd.DataFrame:  # type: ignore[override]
        return observations.table(self._example)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        graph = self.graph
        found = list(dict.fromkeys(graph.notes.remarks))
        if "log_fitted" not in graph.graph.named_vars:
            found.append(observations.ESTIMATED)
        elif own := graph.own_observations:
            found.append(
                f"Your own observations ({', '.join(own)}) inform the fit, which warns if it "
                "disagrees with them. The residuals, the predictive checks and LOO are of the "
                "stock's data alone."
            )
        if priors := graph.own_priors:
            found.append(f"Your own priors are {'; '.join(priors)}.")
        if not graph.notes.complete:
            found += overridden(graph.evaluate(graph.start[None])[0], self._example)
        return (*found, *self._search_notes)

    @cached_property
    def _example(self) -> xr.Dataset:
        return self.derive(self.start()[None]) if self._draws is None else self._draws

    @cached_property
    def _posterior(self) -> Density:
        return self.graph.posterior()

    def start(self) -> Array:
        return self.graph.start.copy()

    def log_density(self, theta: Array) -> tuple[float, Array]:
        return self._posterior(theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        return self.graph.objective(theta)

    def derive(self, theta: Array) -> xr.Dataset:
        graph = self.graph
        draws, likelihoods = graph.evaluate(theta)
        return completed(
            draws, self._whole, self.model, graph.data, likelihoods, graph.notes.complete
        )

    def predict(self, draws: xr.Dataset) -> Prediction:
        return observations.prediction(draws)

    def error_correlations(self, draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
        return observations.error_correlations(draws)

    def log_likelihood(self, draws: xr.Dataset, alone: bool = False) -> Array:
        if "log_likelihood" in draws:
            return draws["log_likelihood"].transpose("sample", "observation").values
        if not self.model.observed:
            raise InputError(
                "This needs the model's own density of each observation, and none of its observed "
                "variables holds the stock's values or their logs. Use `bf.graph.observe`, or for "
                "a trace, `pm.compute_log_likelihood`."
            )
        return super().log_likelihood(draws, alone)

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        """As densities of the unconstrained values."""
        if "log_prior" not in draws:
            raise InputError(
                "This needs the density of each prior, which these draws do not hold. Fit the "
                "model with `bf.PyMCModel(function).sample`."
            )
        return {str(n): draws["log_prior"].sel(prior=n).values for n in draws["prior"].values}

    def prior_names(self, draws: xr.Dataset) -> list[str]:
        return [name for name in self.log_priors(draws) if name in draws]

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        return self.derive(self.graph.draw_priors(rng, size))

    def space(self, rng: np.random.Generator) -> Space:
        graph = self.graph
        if not graph.notes.states:
            start = self._highest_start()
            return sampling_space(graph.posterior, start, graph.parts, graph.scales, self._shear)
        joint, variances = graph.banded(self._posterior), graph.scales[~graph.parts.random]
        cohorts = partial(graph.notes.cohorts, graph.places)
        return banded_space(joint, variances, self.start(), cohorts, graph.posterior, rng)

    def _highest_start(self) -> Array:
        """The initial values, unless a draw from the priors leads to a higher mode than they do."""
        if self.graph.notes.complete:
            return self.start()
        drawn = self.graph.draw_priors(np.random.default_rng(0), _PRIOR_DRAWS)
        search = modes_from(self._posterior, self.start(), drawn, self.graph.parts)
        self._search_notes = (search.note,)
        self._search_warnings = search.rivals(self._last_size)
        return search.start

    def _last_size(self, theta: Array) -> float:
        name = "ssb" if contract.has_ages(self._example) else "biomass"
        return float(self.derive(theta[None])[name].values[0, -1])

    def _shear(self, theta: Array) -> Shear:
        """Only where the curve's half-saturation follows its parameters as that of ours does."""
        places = [self.graph.places.get(name) for name in ("unfished_recruits", "steepness")]
        own = [at.item() for at in places if at is not None and at.size == 1]
        if self.model.recruitment != "beverton-holt" or len(own) < 2:
            return NO_SHEAR
        (level, steepness), rows = own, np.tile(theta, (3, 1))
        rows[[1, 2], own] += 1
        draws = self.derive(rows)
        if "recruitment_b" not in draws:
            return NO_SHEAR
        with np.errstate(all="ignore"):
            offsets = np.log(draws["recruitment_b"].values) - rows[:, level] + rows[:, steepness]
            offset = float(offsets[0] - np.log(draws["ssb"].values[0]).mean())
        return (
            (level, steepness, offset)
            if np.ptp(offsets) < 1e-6 and np.isfinite(offset)
            else NO_SHEAR
        )

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        """Random effects are integrated out. The value leaves out the priors that are kept."""
        if self.graph.notes.states:
            best = self._with_states(self.start() if start is None else start)
        else:
            best = self._from_several_starts(start)
        return replace(best, value=best.value - self.graph.penalty(best.theta))

    def _with_states(self, start: Array) -> Optimum:
        parts, joint = self.graph.parts, self.graph.banded(self.graph.objective)
        variances = parts.variance[joint.inner :]
        top = banded_estimation.climb(joint, variances, start, tolerance=1e-6)
        return banded_estimation.optimum_at(top, variances, parts.labels[joint.inner :])

    def _from_several_starts(self, start: Array | None) -> Optimum:
        parts, function = self.graph.parts, self.graph.objective
        first = (
            estimation.fit_means(self._posterior, self._highest_start(), parts)
            if start is None
            else start
        )
        found = [estimation.local_maximum(function, first, parts)]
        size, rate = (
            ("ssb", "fbar") if contract.has_ages(self._example) else ("biomass", "harvest_rate")
        )
        if start is None:

            def log_f(theta: Array) -> Array:
                return np.log(self.derive(theta)[rate].values.mean(axis=1))

            starts = starts_around(found[0], log_f, _OTHER_STARTS)
            found += estimation.other_maxima(function, found[0], starts, parts)
        self._search_notes = self._search_warnings = ()  # they are about chains
        return best_optimum(found, self._last_size, "SSB" if size == "ssb" else size)

    def free_variables(self) -> tuple[str, ...]:
        return tuple(self.graph.places)

    def count_parameters(self) -> int:
        random = self.graph.parts.random
        return random.size if random.all() else int((~random).sum())

    def variances(self) -> estimation.Mask:
        return self.graph.parts.variance

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        own = contract.departures(draws, self.stock, self.model.dynamics)
        if self._draws is None and self.graph.own_observations:
            from bayesfish.assess.custom.replicates import conflicts

            own += conflicts(self.graph, draws)
        return (*self._search_warnings, *own, *self._given._review(self._whole, draws))


def completed(
    draws: xr.Dataset,
    stock: Stock,
    model: Any,
    data: Mapping[str, Array],
    likelihoods: Mapping[str, Array],
    trusted: bool = False,
) -> xr.Dataset:
    """A graph's variables, with all that a fit has. Ours replace any that are not `trusted`."""
    draws = contract.labelled(draws, stock)
    if not trusted:
        draws = draws.assign(contract.derived(draws, stock, model.dynamics))
    if model.recruitment is None:  # parameters of a curve mean nothing without its form
        draws = draws.drop_vars(contract.CURVE[:2], errors="ignore")
    settings = model.timing, model.dynamics
    return observations.with_predictions(draws, stock, data, likelihoods, *settings)


def overridden(given: xr.Dataset, draws: xr.Dataset) -> list[str]:
    """A note on the user's variables that have the name of a derived one, but not its values."""

    def differs(name: str) -> bool:
        ours, theirs = draws[name].values, given[name].values
        return ours.size != theirs.size or not np.allclose(
            ours.ravel(), theirs.ravel(), 1e-6, 0, True
        )

    kept = {*contract.NAMES} - ({"biomass", "catch"} if contract.has_ages(draws) else set())
    names = [str(n) for n in given.data_vars if n in draws and n not in kept and differs(str(n))]
    if not names:
        return []
    return [
        f"The model's own {', '.join(names)} differs from what its history gives, and the fit "
        "reports the latter. Give yours another name to keep it."
    ]
