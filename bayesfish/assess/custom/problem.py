"""A graph with a user's code. A saved fit has no code, so its draws keep what the checks need."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess import contract
from bayesfish.assess.bound_graph import BoundGraph, bind
from bayesfish.assess.custom import observations
from bayesfish.assess.graph_problem import GraphProblem
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.assess.own_observations import LEAST_SAMPLES, tabulated
from bayesfish.assess.problem import Problem, Refit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.modes import Modes, modes_from

_PRIOR_DRAWS = 100


class OwnProblem(GraphProblem):
    """`model` is a `GraphModel`. With a fit's `draws`, it is the resolved one."""

    priors = {}  # type: ignore[assignment]
    _given: Any

    def __init__(self, model: Any, stock: Stock, draws: xr.Dataset | None = None) -> None:
        super().__init__(model, stock)
        self._draws, self._modes = draws, list[Modes]()
        self._is_warm_refit = False

    @cached_property
    def graph(self) -> BoundGraph:
        self._given._require_code()
        graph = bind(self._given, self._whole, self.layout, self._is_sampled)
        if self._draws is None and not (graph.form.is_checked or self._is_warm_refit):
            first = graph.labelled(graph.values(graph.start[None], graph.form.dims))
            contract.require_positive(
                contract.labelled(first, self._whole), "at the initial values"
            )
            graph.refuse_impossible_start()
            graph.form.is_checked.append(True)
        return graph

    @cached_property
    def model(self) -> Any:  # type: ignore[override]
        if self._draws is not None:
            return self._given
        form, base = self.graph.form, self.layout and self.layout.model
        return self._given._settled(base, form.notes.settings, form.own)

    @cached_property
    def stock(self) -> Stock:  # type: ignore[override]
        return self._whole if contract.has_ages(self._example) else self._whole.aggregate()

    @cached_property
    def observations(self) -> pd.DataFrame:  # type: ignore[override]
        return observations.table(self._example)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        graph, form = self.graph, self.graph.form
        found = [*dict.fromkeys([*(self.layout.notes if self.layout else ()), *form.notes.remarks])]
        if not form.notes.likelihood:
            found.append(observations.ESTIMATED)
        elif own := self._own_observations:
            found.append(
                f"Your own observations ({', '.join(own)}) inform the fit, and join the stock's "
                "in the residuals, the predictive checks and LOO."
            )
        found += [
            f"The correlation of '{name}' between ages changes by year. The fit allows for that, "
            "and the checks use its mean."
            for name in form.notes.correlated
            if len(graph.evaluator.shapes["correlation", name]) > 2
        ]
        if form.own_priors:
            from bayesfish.assess.custom.replicates import priors_in_words

            found.append(f"Your own priors are {priors_in_words(form.own_priors)}.")
        if not form.notes.complete:
            found += overridden(
                graph.labelled(graph.values(graph.start[None], form.dims)), self._example
            )
        return (*found, *(modes.note for modes in self._modes if self._is_sampled))

    @property
    def _own_observations(self) -> list[str]:
        return [
            name for name in self.graph.form.observed if name != self.graph.form.notes.likelihood
        ]

    @cached_property
    def _example(self) -> xr.Dataset:
        return self.derive(self.start()[None]) if self._draws is None else self._draws

    def derive(self, theta: Array) -> xr.Dataset:
        graph, form, theta = self.graph, self.graph.form, self._rounded(theta)
        draws = graph.labelled(graph.values(theta, form.dims))
        if fixed := [name for name, role in form.roles.items() if role != "random"]:
            owners, keys = zip(
                *((n, key) for n in fixed for key in graph.prior_terms(n)), strict=True
            )
            terms = [
                values.reshape(len(theta), -1).sum(axis=1)
                for values in graph.evaluator.values(keys)(theta)
            ]
            totals = np.transpose(terms) @ np.equal.outer(
                np.array(owners, object), np.array(fixed, object)
            )
            draws = draws.assign(log_prior=(("sample", "prior"), totals)).assign_coords(prior=fixed)
        likelihoods = graph.values(theta, () if form.notes.likelihood else form.observed, "term")
        return completed(
            draws, self._whole, self.model, self._data, likelihoods, form.notes.complete
        )

    @cached_property
    def _data(self) -> dict[str, Array]:
        """The values of each observed variable, and those of the observation block."""
        names = [name for _, name in self.graph.keys("data")]
        return {
            n: x[0] for n, x in self.graph.values(self.graph.start[None], names, "data").items()
        }

    def refit(self, previous: Refit | None) -> Refit:
        """The contract is not checked again after the first."""
        self._is_warm_refit = previous is not None
        return super().refit(previous)

    def values_at(self, theta: Array) -> dict[str, Array]:
        graph, notes = self.graph, self.graph.form.notes
        if notes.complete or {"biomass", "biomass_next", "harvest_rate"} <= notes.reported:
            return super().values_at(theta)
        draws = contract.labelled(
            graph.labelled(graph.values(theta[None], self._shown)), self._whole
        )
        draws = draws.assign(contract.derived(draws, self._whole, self.model.dynamics))
        return super().values_at(theta) | {str(n): x.values[0] for n, x in draws.data_vars.items()}

    def predict(self, draws: xr.Dataset) -> Prediction:
        return observations.prediction(draws)

    def error_correlations(self, draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
        return observations.error_correlations(draws)

    def q_drift(self, draws: xr.Dataset) -> Array:
        is_ours = self.layout is not None and self._given._has_code
        return super().q_drift(draws) if is_ours else Problem.q_drift(self, draws)

    @property
    def has_states(self) -> bool:
        return self._given._has_code and self._given.observed and super().has_states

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

    def _parameters_from_priors(self, rng: np.random.Generator, size: int) -> Array:
        """A user's variable that rests on a flat prior is NaN, unless a process gives it values."""
        from bayesfish.assess.custom.replicates import draw_priors

        form, graph = self.graph.form, self._given._graph(self._whole)
        drawn = draw_priors(graph, rng, size, self._given._bounds())
        lacking = [name for name in form.places if name not in drawn and name in form.own]
        theta = self.graph.evaluator.unconstrained(drawn, size)
        for name in lacking:
            theta[:, form.places[name]] = np.nan
        return theta

    def _highest_start(self) -> Array:
        """The initial values, unless a draw from the priors leads to a higher mode than they do."""
        if self.graph.form.notes.complete:
            return self.start()
        drawn = self._parameters_from_priors(np.random.default_rng(0), _PRIOR_DRAWS)
        parts = self._unbounded if self._is_sampled else self.parts
        self._modes[:] = [modes_from(self.graph.posterior, self.start(), drawn, parts)]
        return self._modes[0].start

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        some = draws.isel(sample=slice(None, None, max(1, draws.sizes["sample"] // 500)))
        own = contract.departures(some, self.stock, self.model.dynamics)
        rivals = [
            text for modes in self._modes if self._is_sampled for text in modes.rivals(self._size)
        ]
        keeps_form = self.layout and not {"r", "K"} & set(self._given.replacements)
        return (*rivals, *own, *(self.layout.review(draws) if keeps_form else ()))

    def own_observations(self, draws: xr.Dataset, best: xr.Dataset | None) -> xr.Dataset | None:
        if not self._own_observations:
            return None
        from bayesfish.assess.custom.replicates import observed_variables

        count = draws.sizes["sample"]
        draws = draws.isel(sample=np.arange(max(count, LEAST_SAMPLES)) % count)
        if best is not None:
            names = [name for name in draws if name in self.graph.form.dims]
            draws = xr.concat([best[names], draws[names]], "sample")
        variables = observed_variables(
            self.graph,
            lambda: self._given._graph(self._whole),
            {name: self._data[name] for name in self._own_observations},
            draws,
            self.theta_of(draws),
        )
        is_own = not self.graph.form.notes.likelihood
        seen = {name: one.observed for name, one in variables.items() if is_own}
        return tabulated(variables, observations.matches(self.observations, seen), bool(best))

    def with_observations(self, observed: Array) -> Stock:
        return (GraphProblem if self.layout else Problem).with_observations(self, observed)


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
