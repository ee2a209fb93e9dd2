"""The state-space model: log N and log F at age are states, and each process gives them a density.

Arrays run over the model's years, which go on past the catch where a survey does.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.graph import ages
from bayesfish.assess.graph.model import Graph, current, is_replaced, notes, process, report
from bayesfish.assess.graph.notes import ShockLabels
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.graph.processes import (
    ar1_process,
    declare_process,
    normal_process,
    shock_density,
)
from bayesfish.assess.observations.expected import History
from bayesfish.assess.predictors import Correlation, Predictor
from bayesfish.assess.state_space.graph_observations import observe
from bayesfish.assess.state_space.parameters import IDENTITY, LOG, Parameter
from bayesfish.assess.state_space.structure import Separable, Structure
from bayesfish.population.recruitment import CURVES

# Keeps a ratio defined where F is zero.
_TINY = 1e-12
_NUGGET = 1e-7


def build_graph(structure: Structure) -> Any:
    """Its variables have the names that they have in a fit's posterior."""
    population = structure.population
    years = {"year": population.years[population.catch_years], "model_year": population.years}
    with Graph(coords=years | {"age": population.ages}) as graph:
        states = States(structure)
        _survival(states)
        if "log_recruits" in graph:
            _recruitment(states)
        observe(structure.observed, states)
        for parameter in structure.parameters.all:
            if not (parameter.prior or parameter.sd):
                states.linked(parameter.name)
        notes().complete = True
    return graph


def _survival(states: "States") -> None:
    """Log numbers deviate from the log survivors, as an AR(1) over ages and over years."""
    survival, population, of, history = (
        states.structure.survival,
        states.population,
        states.of,
        states.history,
    )
    expected = pt.log(ages.survivors(population, history.numbers, history.f + history.m))[:-1]
    log_sd, rho = of(survival.log_sd), pt.tanh(of(survival.rho_year))
    by_age = Correlation("ar1", population.ages[1:], survival.rho_age)
    ar1_process(
        "survival",
        states.log_older[1:],
        expected,
        log_sd,
        rho,
        (len(population.years) - 1, len(population.ages) - 1),
        correlation=by_age.matrix(of, pt) if survival.rho_age.weight.any() else None,
        is_chain=True,
        heavy_share=survival.heavy_share,
        labels=ShockLabels("numbers", population.years[1:], population.ages[1:]),
    )
    deviations = pt.zeros_like(history.numbers)[1:, 1:].set(states.log_older[1:] - expected)
    states.show("survival_deviation", deviations)
    report("survival_sd", pt.concatenate([np.zeros(1), pt.exp(log_sd)]), "age")
    report("survival_rho_age", pt.tanh(of(survival.rho_age)))
    report("survival_rho_year", rho)


def _recruitment(states: "States") -> None:
    """Log recruits deviate from a mean or a curve as an AR(1), or else take a random walk."""
    population, of, recruitment = states.population, states.of, states.structure.recruitment
    years, log_recruits = len(population.years), states.log_recruits[:, None]
    parents = (np.arange(years) - population.ages[0]).clip(min=0)
    ssb = (states.history.spawners(population, pt) * recruitment.fecundity).sum(axis=1)[parents]
    level, shape = of(recruitment.level.broadcast((years,))), of(recruitment.shape)
    m_level = states.history.m.mean() / population.biology["natural_mortality"].mean()
    m_level = (
        m_level if is_replaced("natural_mortality") else pt.exp(of(states.structure.log_m_level))
    )
    per_recruit = recruitment.per_recruit(m_level, population.plus_group, pt)
    log_mean = recruitment.log_mean(level, shape, ssb, per_recruit, pt)[:, None]
    if recruitment.effect:
        log_mean += of(recruitment.effect)[:, None]
    log_sd, deviations = of(recruitment.log_sd), log_recruits - log_mean
    rho = 1.0 if recruitment.form == "random-walk" else pt.tanh(of(recruitment.rho))
    labels = ShockLabels("numbers", population.years[1:], population.ages[:1])
    if recruitment.stationary:
        ar1_process("recruitment", log_recruits, log_mean, log_sd, rho, (years, 1), labels=labels)
    else:
        mean, heavy = log_mean[1:] + rho * deviations[:-1], recruitment.heavy_share
        normal_process(
            "recruitment",
            log_recruits[1:],
            mean,
            log_sd,
            (years - 1, 1),
            heavy_share=heavy,
            labels=labels,
        )
    if recruitment.form in CURVES:
        for name, value in recruitment.curve(of, per_recruit, years, pt).items():
            report(name, value)
        states.show("recruitment_deviation", deviations[:, 0], ahead=False)
        if is_replaced("recruitment"):
            shift = pt.log(states.history.numbers[:, 0] / pt.exp(states.log_recruits))
            states.show("recruitment_shift", shift, ahead=False)
        notes().settings["recruitment"] = recruitment.form


def _fishing(states: "States", log_f: Any) -> None:
    """Each fleet's log F at age is a random walk, whose steps are correlated between ages."""
    structure, population, of = states.structure, states.population, states.of
    count, steps = structure.f_state.max() + 1, len(population.years) - 1
    owners = [np.argwhere(structure.f_state == state)[0] for state in range(count)]
    fleet_of, age_of = np.transpose(owners)

    def labels(own: Any) -> ShockLabels:
        title = f"F {population.fleets[fleet_of[own[0]]]}" if population.fleets else "F"
        return ShockLabels(title, population.years[1:], population.ages[age_of[own]])

    if not isinstance(fishing := structure.fishing, Separable):
        for k, walk in enumerate(fishing):
            normal_process(
                f"f_steps_{k}",
                log_f[1:, walk.states],
                log_f[:-1, walk.states],
                of(walk.log_sd),
                (steps, len(walk.states)),
                correlation=walk.correlation and _short_of_one(walk.correlation.matrix(of, pt)),
                is_chain=bool(walk.correlation and walk.correlation.is_chain),
                heavy_share=walk.heavy_share,
                labels=labels(walk.states),
            )
        return
    # SAM's other form: the pattern of log F by age, and last its level, are each AR(1).
    to_parts = np.vstack([np.eye(count - 1, count) - 1 / count, np.full(count, 1 / count)])
    parts, is_level, back = (
        log_f @ to_parts.T,
        1 * (np.arange(count) == count - 1),
        np.linalg.inv(to_parts),
    )
    mean = pt.tanh(of(fishing.rho))[is_level] * parts[:-1] + of(fishing.constant) * (
        1 - 2 * is_level
    )
    log_sd = of(fishing.log_sd)[is_level]
    shocks = (parts[1:] - mean) * pt.exp(-log_sd)
    pm.Potential(
        "f_steps", shock_density(shocks) - log_sd - (steps + 1) / steps * np.log(count) / count
    )
    root = (back * pt.exp(log_sd))[None]
    declare_process("f_steps", log_f[1:], mean @ back.T, root, shocks, labels(np.arange(count)))


def _short_of_one(correlation: Any) -> Any:
    """The steps of F are often the same at all ages, and rounding would then spoil the Hessian."""
    return correlation * (1 - _NUGGET * (1 - pt.identity_like(correlation)))


class States:
    """Numbers, F and M. The numbers come first, so that a user's F or M can depend on them."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.population = structure, structure.population
        self.linked, self.drift = cache(self._linked), cache(self._drift)
        population, own = self.population, self.population.catch_years
        shape = own.stop - own.start, len(population.ages)

        recruits = self._replaceable(
            "recruitment", lambda: pt.exp(self.log_recruits), shape[:1], "recruits"
        )
        self.log_older = self._free("log_older_numbers", slice(1, shape[1]), "first_numbers")
        numbers = pt.concatenate([recruits[:, None], pt.exp(self.log_older)], axis=1)
        self.show("numbers", numbers)
        self.show("recruits", recruits)
        self.show("biomass", (numbers * population.biology["stock_weight"]).sum(axis=1))
        self.show_states("log_numbers", pt.log(numbers), "age")

        f = self._replaceable("f", lambda: self._usual_f.sum(axis=1), shape)
        if not is_replaced("f"):
            f_by_fleet = self._usual_f
        elif population.fleets:
            f_by_fleet = (
                self._usual_f * (f / pt.maximum(self._usual_f.sum(axis=1), 1e-300))[:, None]
            )
        else:
            f_by_fleet = f[:, None] * population.fished[:, :, None]
        self.show("f", f_by_fleet.sum(axis=1), ahead=False)
        self.show(
            "fbar", f_by_fleet.sum(axis=1)[:, np.flatnonzero(population.in_fbar)].mean(axis=1)
        )

        def usual_m() -> Any:
            given = pt.maximum(population.biology["natural_mortality"], 1e-10)
            return pt.exp(self.of(structure.log_m_level)) * given

        self.history = History(
            numbers, f_by_fleet, self._replaceable("natural_mortality", usual_m, shape)
        )
        if is_replaced("natural_mortality"):
            self.show("natural_mortality", self.history.m, ahead=False)
        series = ages.series(population, self.history)
        self.show("ssb", series["ssb"])
        self.show("catch", series["catch"], ahead=False)
        if population.fleets:
            current().add_coord("fleet", population.fleets)
            weighed = (self.history.catch(pt) * population.by_fleet["catch_weight"]).sum(axis=2)
            report("f_by_fleet", f_by_fleet[own].swapaxes(0, 1), ("fleet", *ages.BY_CELL))
            report("catch_by_fleet", weighed[own].T, ("fleet", "year"))
        if structure.first_year:
            report("first_numbers", numbers[0] / structure.decline, "age")

    def _replaceable(
        self, name: str, make: Callable[[], Any], shape: tuple[int, ...], *aliases: str
    ) -> Any:
        """A year outside the catch is changed as a user's process changes the nearest one.

        Where that process owes nothing to the usual one, the year takes its nearest value.
        """
        usual, own = cache(make), self.population.catch_years
        nearest = (np.arange(len(self.population.years)) - own.start).clip(0, shape[0] - 1)
        given = process(name, lambda: usual()[own], shape, aliases)
        if not is_replaced(name):
            return usual()
        if not usual.cache_info().currsize or len(nearest) == shape[0]:
            return given[nearest]
        change = (given + _TINY) / (usual()[own] + _TINY)
        return (usual() * change[nearest])[own].set(given)

    @cached_property
    def log_recruits(self) -> Any:
        return self._free(
            "log_recruits", 0, None if self.structure.recruitment.stationary else "first_numbers"
        )

    @cached_property
    def _usual_f(self) -> Any:
        """By year, fleet and age."""
        structure, first = self.structure, len(self.population.ages)
        log_f = self._free("log_f", slice(first, first + structure.f_state.max() + 1), "first_f")
        _fishing(self, log_f)
        if structure.first_year:
            report("first_f", pt.exp(log_f[0]), "f_state")
        return pt.exp(log_f)[:, structure.f_state] * (
            self.population.fished[:, :, None] * (structure.f_state >= 0)
        )

    def _drift(self, place: int) -> Any:
        """A random walk of log q, from the year in which its index starts."""
        (log_sd, first), years = self.structure.drifts[place], np.arange(len(self.population.years))
        values = self._free(f"q_drift_{place}", place - len(self.structure.drifts), None)
        before = (values[(years - 1).clip(0)] * (years > first))[:, None]
        normal_process(
            f"q_drift_{place}_steps", values[:, None], before, self.of(log_sd), (len(years), 1)
        )
        return values

    def _free(self, name: str, columns: int | slice, first_prior: str | None) -> Any:
        """These columns of the states, whose first year has that prior if the model has any."""
        structure, count = (
            self.structure,
            np.size(np.arange(self.structure.guess.type.shape[1])[columns]),
        )
        dims = ("model_year", "f_state" if name == "log_f" else f"{name}_element")[
            : 1 + isinstance(columns, slice)
        ]
        if len(dims) > 1:
            current().add_coord(dims[1], np.arange(count))
        values = pm.Flat(name, dims=dims)
        current().set_initval(values, structure.guess[:, columns])
        notes().roles[name] = "random"
        notes().hidden |= {name} - {"log_f"}
        if prior := structure.first_year.get(first_prior or ""):
            median = prior.location * (1 if name == "log_f" else structure.decline[columns])
            first, log_sd = values[:1].reshape((1, count)), np.log(prior.prior.sigma)
            normal_process(f"{name}_first", first, pt.log(median), log_sd, (1, count))
        return values

    def show(self, name: str, values: Any, ahead: bool = True) -> None:
        """Report it over the catch years, and for a year after them under a name of its own."""
        own = self.population.catch_years
        report(name, values[own], ages.BY_CELL[: values.ndim])
        if ahead and own.stop < len(self.population.years):
            report(f"{name}_next", values[own.stop], ages.BY_CELL[1 : values.ndim])

    def show_states(self, name: str, values: Any, dim: str) -> None:
        if dim not in current().coords:
            current().add_coord(dim, np.arange(len(self.structure.drifts)))
        report(name, values, ("model_year", dim))

    def of(self, predictor: Predictor) -> Any:
        """Its value. A parameter joins the graph when a predictor first needs it."""
        parameters, shape = self.structure.parameters, predictor.index.shape[:-1]
        matrix = predictor.matrix(parameters.size)
        used = [name for name, at in parameters.at.items() if matrix[:, at].any()]
        if not used:
            return pt.as_tensor(matrix[:, 0].reshape(shape))
        columns = np.concatenate([np.ravel(parameters.at[name]) for name in used])
        values = matrix[:, 0] + matrix[:, columns] @ pt.concatenate([*map(self.linked, used)])
        return values if len(shape) == 1 else values.reshape(shape)

    def _linked(self, name: str) -> Any:
        parameter = next(one for one in self.structure.parameters.all if one.name == name)
        value = self._variable(parameter)
        if parameter.link != IDENTITY:
            value = pt.log(value) if parameter.link == LOG else pt.arctanh(value)
        return value if parameter.size else value[None]

    def _variable(self, parameter: Parameter) -> Any:
        name, dims = parameter.name, f"{parameter.name}_element" if parameter.size else None
        if dims:
            current().add_coord(dims, np.arange(parameter.count))
        if parameter.sd:
            notes().roles[name], effects = "random", pm.Flat(name, dims=dims)
            rho = pt.tanh(self.of(parameter.rho)) if parameter.rho else np.float64(0)
            series = effects.reshape((-1, parameter.period)).T
            shape = parameter.period, parameter.count // parameter.period
            ar1_process(f"{name}_prior", series, 0.0, self.of(parameter.sd), rho, shape)
            return effects
        if parameter.prior is None:
            return report(name, np.full(parameter.size or (), parameter.value), dims)
        if not parameter.penalized:
            notes().vague.add(name)
        role: Any = "variance" if parameter.is_variance else "mean"
        return prior_variable(
            name, parameter.prior, dims, self.structure.parameters.starts[name], role
        )
