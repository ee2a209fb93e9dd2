"""Any graph, bound to a stock. It gives estimates, draws, refits, predictions and residuals."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess import residuals, searching
from bayesfish.assess.bound_graph import BoundGraph, bind
from bayesfish.assess.chain_space import chain_space
from bayesfish.assess.compact import on_grid
from bayesfish.assess.identify import check_identified
from bayesfish.assess.layout import Named
from bayesfish.assess.names import is_named
from bayesfish.assess.observations.prediction import Prediction, groups_of
from bayesfish.assess.priors import Prior
from bayesfish.assess.problem import Outcome, Problem, Refit, Refits
from bayesfish.assess.steepness import steepness_shear
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.inference import processes, smoother
from bayesfish.inference.banded_space import banded_space
from bayesfish.inference.dense_space import dense_space
from bayesfish.inference.density import Mask
from bayesfish.inference.evaluator import Coordinates, TapeEvaluator
from bayesfish.inference.maximum_likelihood import Likelihood, fit_means
from bayesfish.inference.multistart import Size, starts_around
from bayesfish.inference.offsets import Offsets
from bayesfish.inference.optimize import Optimum
from bayesfish.inference.parts import Parts
from bayesfish.inference.space import Space

if TYPE_CHECKING:
    from bayesfish.assess.model import Model

_OTHER_STARTS = 4
_MOST_ROUNDS = 200
_SERIES = ("ssb", "fbar", "recruits", "biomass", "catch")
_OF_ERRORS = ("observation_df", "observation_heavy_share", "observation_is_laplace")


class GraphProblem(Problem):
    """The graph is only bound when theta is needed. `layout` is that of any model of ours in it."""

    def __init__(self, model: "Model", stock: Stock) -> None:
        self._given, self._whole, self._is_sampled = model, stock, False

    def for_sampling(self) -> Self:
        sampled = copy.copy(self)
        sampled.__dict__ = {k: v for k, v in vars(self).items() if k[0] == "_" or k == "layout"}
        sampled._is_sampled = True
        return sampled

    @cached_property
    def layout(self) -> Any:
        """A `Layout`, or None for a model that is all a user's own."""
        return self._given._built_in()._layout(self._whole)

    @cached_property
    def graph(self) -> BoundGraph:
        return bind(self._given, self._whole, self.layout, self._is_sampled)

    @cached_property
    def model(self) -> "Model":  # type: ignore[override]
        return self.layout.model

    @cached_property
    def stock(self) -> Stock:  # type: ignore[override]
        return self.layout.stock

    @property
    def priors(self) -> Mapping[str, Prior]:  # type: ignore[override]
        return self.layout.priors

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.layout.notes

    @cached_property
    def observations(self) -> pd.DataFrame:  # type: ignore[override]
        return self.layout.rows.frame()

    @property
    def labels(self) -> list[str]:  # type: ignore[override]
        return self.parts.labels

    @cached_property
    def parts(self) -> Parts:
        """The graph's own, with the layout's labels, the model's phases, and any limits."""
        parts, places = self.graph.form.parts, self.graph.form.places
        labels, phases = np.array(parts.labels, dtype=object), parts.phases.copy()
        for name, own in self.layout.labels.items() if self.layout else ():
            if name in places:
                labels[places[name].ravel()] = own
        for key, names in (("bounds", self._given._bounds()), ("phases", self._given._phases())):
            for name in names:
                if parts.inner and self.graph.form.roles.get(name) == "random":
                    raise InputError(
                        f"{key}.{name}: this is a random effect, which maximum likelihood "
                        f"integrates out, so it takes no {key}. Give them to its sd."
                    )
        for name, phase in {**self.graph.form.notes.phases, **self._given._phases()}.items():
            if name not in places:
                hint = suggest(name, places)
                raise InputError(f"phases: this model estimates no parameter '{name}'. {hint}")
            phases[places[name]] = phase
        box, limited = parts.box.copy(), [name for _, name in self.graph.keys("limits")]
        for name, limits in self.graph.values(self.graph.start[None], limited, "limits").items():
            box[:, places[name]] = limits[0].clip(*box[:, places[name]])
        parts = replace(parts, has_process=bool(self.graph.form.notes.processes))
        return replace(parts, labels=labels.tolist(), phases=phases, box=box)

    def start(self) -> Array:
        return self.graph.start.copy()

    def log_density(self, theta: Array) -> tuple[float, Array]:
        return self.graph.posterior(theta)

    def objective(self, theta: Array) -> tuple[float, Array]:
        """With any random effects, which `maximize` integrates out."""
        return self.likelihood.density(theta)

    @cached_property
    def likelihood(self) -> Likelihood:
        graph, parts = self.graph, self.parts
        if not parts.inner:
            return Likelihood(graph.evaluator.density(graph.likelihood_terms), None, parts)
        cancelled = graph.keys("cancelled")
        joint = graph.evaluator.joint(graph.likelihood_terms, parts.inner, parts.states, cancelled)
        return Likelihood(joint.density, joint, parts)

    def derive(self, theta: Array) -> xr.Dataset:
        return self.graph.labelled(self.graph.values(self._rounded(theta), self._shown))

    def _rounded(self, theta: Array) -> Array:
        """A posterior's draws are rounded here, so that all else follows from them exactly."""
        places, theta = self.graph.form.places, theta.copy()
        for name in places.keys() & (
            self.layout.rounded if self.layout and self._is_sampled else ()
        ):
            theta[:, places[name]] = on_grid(theta[:, places[name]])
        return theta

    @property
    def _shown(self) -> list[str]:
        form = self.graph.form
        return [name for name in form.dims if name not in form.notes.hidden]

    def values_at(self, theta: Array) -> dict[str, Array]:
        """As `derive` for one theta, with the free variables too, and without labels."""
        names = [*dict.fromkeys([*self._shown, *self.graph.form.places])]
        return {name: values[0] for name, values in self.graph.values(theta[None], names).items()}

    def free_values(self, draws: xr.Dataset) -> Named:
        values = dict(self.layout.free_values(draws)) if self.layout else {}
        for name in self.graph.form.places.keys() & draws.keys():
            values[name] = draws[name].transpose("sample", ...).values
        return values

    def theta_of(self, draws: xr.Dataset) -> Array:
        return self.graph.evaluator.unconstrained(self.free_values(draws), draws.sizes["sample"])

    def _theta_at(self, values: Named) -> Array:
        return self.graph.evaluator.unconstrained(values, 1)[0]

    def predict(self, draws: xr.Dataset) -> Prediction:
        graph, theta = self.graph, self.theta_of(draws)
        if not graph.has("log_fitted"):
            return Prediction(*np.empty((2, len(theta), 0)))
        names = ["log_fitted", "observation_sd", *filter(graph.has, _OF_ERRORS)]
        return prediction_from(graph.values(theta, names), self.observations, self._matrices(theta))

    def error_correlations(self, draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
        found = self._matrices(self.theta_of(draws))
        return {n: (ages, x if x.ndim == 3 else x.mean(axis=1)) for n, (ages, x) in found.items()}

    def _matrices(self, theta: Array) -> dict[str, tuple[Array, Array]]:
        ages = self.graph.form.notes.correlated
        return {n: (ages[n], x) for n, x in self.graph.values(theta, ages, "correlation").items()}

    def q_drift(self, draws: xr.Dataset) -> Array:
        if not self.graph.has("q", "drift"):
            return super().q_drift(draws)
        return self.graph.values(self.theta_of(draws), ["q"], "drift")["q"]

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        return self.layout.log_priors(draws)

    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        """A vague prior allows stocks that overflow or die out. They stay in, as inf or zero.

        Where the graph has penalties, each draw is kept as often as those allow.
        """
        chances, kept = [name for _, name in self.graph.keys("chance")], list[Array]()
        if not chances:
            return self.derive(self._run_forward(rng, size))
        for _ in range(_MOST_ROUNDS):
            theta = self._run_forward(rng, max(2 * size, 500))
            logs = self.graph.values(theta, chances, "chance").values()
            log_chance = sum(np.nansum(own.reshape(len(theta), -1), axis=1) for own in logs)
            kept += [*theta[np.log(rng.uniform(size=len(theta))) < log_chance]]
            if len(kept) >= size:
                return self.derive(np.array(kept[:size]))
        raise InputError(
            "Hardly any stock that the priors allow could give this catch and depletion. "
            "Widen the priors, and check that the prior of K is in the units of the catch."
        )

    def _run_forward(self, rng: np.random.Generator, size: int) -> Array:
        theta = self._parameters_from_priors(rng, size)
        if names := list(self.graph.form.notes.processes):
            with np.errstate(all="ignore"):
                theta = processes.simulate(self.graph.evaluator, names, theta, rng)
        return theta

    def _parameters_from_priors(self, rng: np.random.Generator, size: int) -> Array:
        """States whose first year has a flat prior keep their initial values there."""
        places, bounds = self.graph.form.places, self._given._bounds()
        drawn = self.layout.draw_priors(rng, size) or {
            name: prior._within(*bounds.get(name, (-np.inf, np.inf)))._draw(
                rng, (size, *places[name].shape)
            )
            for name, prior in self.priors.items()
            if name in places
        }
        return self.graph.evaluator.unconstrained(drawn, size)

    def space(self, rng: np.random.Generator) -> Space:
        self._check_identified()
        graph, parts, terms = self.graph, self.parts, self.graph.posterior_terms
        evaluator, start = graph.evaluator, self._highest_start()
        joint = (
            evaluator.joint(terms, parts.inner, parts.states)
            if 0 < parts.states < start.size
            else None
        )
        if offsets := self._offsets(start):
            return dense_space(offsets.coordinates(terms), offsets.center, parts)
        if not (joint and joint.states and isinstance(evaluator, TapeEvaluator)):
            change, start = steepness_shear(
                graph, fit_means(graph.posterior, start, self._unbounded)
            )
            return dense_space(evaluator.in_coordinates(terms, change), start, parts)
        if graph.form.notes.processes and getattr(joint, "width", np.inf) <= smoother.WIDEST_BAND:
            return chain_space(graph, evaluator, joint, start, rng)

        def following(center: Array, strength: float) -> Coordinates:
            names = list(graph.form.notes.processes)
            change = processes.following(evaluator, names, parts, center, strength)
            return evaluator.in_coordinates(terms, change)

        return banded_space(joint, parts.scale[parts.inner :], start, following, rng)

    def _offsets(self, center: Array) -> Offsets | None:
        """The coordinates that the graph declares, if it does."""
        evaluator, places = self.graph.evaluator, self.graph.form.places
        own = {name: places[name].item() for _, name in self.graph.keys("offset")}
        is_taped = isinstance(evaluator, TapeEvaluator)
        return Offsets(evaluator, own, center) if own and is_taped else None  # type: ignore[arg-type]

    @property
    def _unbounded(self) -> Parts:
        """For sampling, in which the bounds are part of the scale, and there are no phases."""
        return replace(
            self.parts,
            box=np.outer([-np.inf, np.inf], self.parts.phases),
            phases=0 * self.parts.phases,
        )

    def _highest_start(self) -> Array:
        return self.start()

    def _check_identified(self) -> None:
        graph, names = self.graph, self.layout.must_be_identified if self.layout else ()
        # A user's code may bring data of its own that settle them.
        if names and not graph.form.own and len(graph.form.observed) == 1:
            free = np.concatenate(
                [graph.form.places[n].ravel() for n in names if n in graph.form.places]
            )
            fitted = self.layout.rows.fitted

            def predict(theta: Array) -> Array:
                return graph.values(theta, ["log_fitted"])["log_fitted"][:, fitted]

            check_identified(predict, self.start(), free, self.labels)

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        """Random effects are integrated out. The value leaves out the priors that are kept."""
        likelihood = self.likelihood
        if self._has_full_searches:
            best = searching.maximum(self, start)
        elif start is not None:
            best = likelihood.local_maximum(start)
        elif self.layout and self.layout.has_heavy_tails and self._has_band:
            given = self.layout.prescribed_start()
            prescribed = None if given is None else self._theta_at(given)
            best = likelihood.one_of_many_maxima(self._first_start(), self._size, prescribed)
        else:
            self._check_identified()
            best = likelihood.maximum(self._first_start(), self._other_starts, self._size)
        best = searching.on_bounds(self, best)
        warnings = self.layout.review_estimate(self.values_at(best.theta)) if self.layout else ()
        value = best.value - self.graph.penalty(best.theta)
        return replace(best, value=value, notes=best.notes + warnings)

    def penalty(self, draw: xr.Dataset) -> float:
        return self.graph.penalty(self.theta_of(draw)[0])

    def draws_about(self, optimum: Optimum, rng: np.random.Generator, size: int) -> Array:
        """They are normal in any declared coordinates, unless a bound holds one of those."""
        places, box = self.graph.form.places, self.parts.box
        own = [places[name] for _, name in self.graph.keys("offset")]
        offsets = None if (optimum.theta == box)[:, own].any() else self._offsets(optimum.theta)
        if offsets is None:
            return optimum.draws(rng, size)
        return offsets.bent(replace(optimum, box=None).draws(rng, size), box)

    @property
    def _has_full_searches(self) -> bool:
        return bool(self.layout and self.layout.has_full_searches and self.graph.form.unrolled)

    @property
    def refits_in_batches(self) -> bool:
        """A user's code may read the data in ways that a batch cannot follow."""
        return self._has_full_searches and not self._given._code()

    def refit_rows(
        self, observed: Array, catch: Array | None = None, previous: Named | None = None
    ) -> Refits:
        return searching.refit_rows(self, observed, catch, previous)

    def holding(self, names: list[str]) -> Callable[[Array, Any], Outcome] | None:
        if not self._given._code() and (freed := self.layout.freeing(names)):
            return searching.holding(GraphProblem(freed[0], self._whole), freed[1])
        return searching.holding(self, names)

    @property
    def _has_band(self) -> bool:
        return bool(self.likelihood.joint and self.likelihood.joint.states)

    def _first_start(self) -> Array:
        start = self._highest_start()
        return start if self._has_band else fit_means(self.graph.posterior, start, self.parts)

    def _other_starts(self, first: Optimum) -> Iterable[Array]:
        if (given := self.layout.other_starts() if self.layout else None) is not None:
            return map(self._theta_at, given)
        rate = "fbar" if "ssb" in self._size.name.lower() else "harvest_rate"
        return starts_around(
            first, lambda theta: np.log(self.derive(theta)[rate].values.mean(axis=1)), _OTHER_STARTS
        )

    @cached_property
    def _size(self) -> Size:
        has_ages = self.graph.has("numbers") and self.graph.has("f") and self._whole.has_ages
        name, title = ("ssb", "SSB") if has_ages else ("biomass", "biomass")
        return Size(
            f"the last year's {title}", lambda theta: float(self.values_at(theta)[name][-1])
        )

    def refit(self, previous: Refit | None) -> Refit:
        vague, given = self.graph.form.notes.vague, getattr(self._given, "priors", ())
        if self._given._built_in()._keeps_given_priors:
            self.graph = self.graph.keeping([name for name in vague if is_named(name, given)])
        if previous is not None:
            same = previous.labels == self.labels[self.parts.inner :]
            try:
                theta, arrived, covariance = self.likelihood.nearby_maximum(
                    self._carried_over(previous.values), previous.covariance if same else None
                )
            except InputError:
                arrived = False
        if previous is None or not arrived:
            if self._has_band:
                theta, arrived, covariance = self.likelihood.nearby_maximum(self._first_start())
            else:
                best = self.maximize(np.random.default_rng(0))
                theta, arrived, covariance = best.theta, best.converged, None
        return Refit(self.values_at(theta), arrived, self.labels[self.parts.inner :], covariance)

    def _carried_over(self, previous: Named) -> Array:
        """The earlier values, with the last repeated for any new year; or only their variances."""
        shapes, values = self.graph.evaluator.shapes, {}
        for name in self.graph.form.places.keys() & previous.keys():
            more = np.subtract(
                shapes["output", name], previous[name].shape[: len(shapes["output", name])]
            )
            if more.size == previous[name].ndim and (more >= 0).all():
                values[name] = (
                    np.pad(previous[name], [(0, n) for n in more], "edge")
                    if more.any()
                    else previous[name]
                )
        if near := self.layout.start_near(previous) if self.layout else {}:
            return self._theta_at(values | dict(near))
        earlier = self._theta_at(values)
        if self._has_band:
            return earlier
        fresh = np.where(self.parts.variance, earlier, self.start())
        return max(earlier, fresh, key=lambda theta: self.objective(theta)[0])

    def log_sds(self, optimum: Optimum) -> xr.Dataset | None:
        """By the delta method, as SAM gives them, for a model with ages and states."""
        if not (self._has_band and self.graph.has("ssb")):
            return None
        names = [n for series in _SERIES for n in (series, f"{series}_next") if self.graph.has(n)]
        steps = 1e-6 * optimum.spread(np.eye(optimum.theta.size + 1, optimum.theta.size, -1))
        found = {}
        for name, values in self.graph.values(optimum.theta + steps, names).items():
            logs = np.log(values.clip(min=1e-300))
            found[name] = np.linalg.norm(logs[1:] - logs[0], axis=0, keepdims=True) / 1e-6
        return self.graph.labelled(found).isel(sample=0)

    @property
    def has_states(self) -> bool:
        if self.layout and self.layout.has_plain_residuals:
            return False
        form = self.graph.form
        return bool(
            form.parts.states and form.notes.likelihood and form.unrolled and self._has_band
        )

    def one_step_residuals(self, draws: xr.Dataset) -> Array:
        theta = np.median(self.theta_of(draws), axis=0)
        return residuals.one_step(self.graph, self.parts, self.observations, theta)

    def process_residuals(
        self, draw: xr.Dataset, rng: np.random.Generator | None = None
    ) -> pd.DataFrame:
        return residuals.of_processes(self.graph, self.likelihood, self.theta_of(draw)[0], rng)

    def free_variables(self) -> tuple[str, ...]:
        return tuple(self.graph.form.places)

    def count_parameters(self) -> int:
        return len(self.labels) - self.parts.inner

    def variances(self) -> Mask:
        return self.parts.variance

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        return self.layout.review(draws)

    def with_observations(self, observed: Array) -> Stock:
        return self.layout.with_observations(observed)


def prediction_from(
    values: Mapping[str, Array], rows: pd.DataFrame, matrices: Mapping[str, tuple[Array, Array]]
) -> Prediction:
    """From the variables of `graph.likelihood`, by sample."""
    return Prediction(
        values["log_fitted"],
        values["observation_sd"],
        degrees_of_freedom=float(np.median(values.get("observation_df", np.inf))),
        heavy_share=values.get("observation_heavy_share", np.ones(1))[0],
        is_laplace="observation_is_laplace" in values,
        groups=groups_of(rows, matrices),
    )
