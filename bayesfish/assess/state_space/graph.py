"""The state-space model as a PyMC graph. This defines it; the kernel only speeds it up.

The states are free variables with flat priors, and each process gives them its density. Arrays
run over the model's years, which go on for a year where a survey does.
"""

from collections.abc import Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.graph import ages
from bayesfish.assess.graph.model import Graph, current, is_replaced, notes, process, report
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.graph.smooths import ar1_density
from bayesfish.assess.inference.cohort_map import NO_COHORTS, Cohorts
from bayesfish.assess.state_space.graph_observations import normal_density, observe
from bayesfish.assess.state_space.parameters import IDENTITY, LOG, Parameter, Predictor
from bayesfish.assess.state_space.problem import StateSpaceProblem
from bayesfish.assess.state_space.structure import Correlation, Separable, Structure
from bayesfish.population.recruitment import CURVES

# Keeps a ratio defined where F is zero.
_TINY = 1e-12


def build_graph(problem: StateSpaceProblem) -> Any:
    """Its variables have the names that they have in a fit's posterior."""
    stock, structure = problem.stock, problem.structure
    coords = {"year": stock.years, "age": stock.ages, "model_year": structure.population.years}
    with Graph(coords=coords) as graph:
        history = _History(structure)
        _survival(history)
        if "log_recruits" in graph:
            _recruitment(history)
        observe(problem, history)
        notes().remarks += problem.notes
        notes().cohorts = partial(_cohorts, structure)
        notes().complete = True
    return graph


def _cohorts(structure: Structure, places: Mapping[str, Any], center: Array) -> Cohorts:
    """There are none to bend where a user's code has taken the place of F or of the recruits."""
    if not {"log_recruits", "log_f"} <= places.keys():
        return NO_COHORTS
    numbers = np.column_stack([places["log_recruits"], places["log_older_numbers"]])
    return structure.cohorts(numbers, places["log_f"], center)


class _History:
    """Numbers, F and M. The numbers come first, so that a user's F or M can depend on them."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.population = structure, structure.population
        self._linked = cache(self._parameter)
        biology, own = self.population.biology, self.population.catch_years
        shape = own.stop - own.start, len(self.population.ages)
        nearest = (np.arange(structure.shape[0]) - own.start).clip(0, shape[0] - 1)

        def replaceable(name: str, make: Any, shape: tuple[int, ...], *aliases: str) -> Any:
            """A year outside the catch is changed as a user's process changes the nearest one.

            Where that process owes nothing to the usual one, the year takes its nearest value.
            """
            usual = cache(make)
            given = process(name, lambda: usual()[own], shape, aliases)
            if not is_replaced(name):
                return usual()
            if not usual.cache_info().currsize or len(nearest) == shape[0]:
                return given[nearest]
            change = (given + _TINY) / (usual()[own] + _TINY)
            return (usual() * change[nearest])[own].set(given)

        recruits = self.recruits = replaceable(
            "recruitment", lambda: pt.exp(self.log_recruits), shape[:1], "recruits"
        )
        older = self.states("log_older_numbers", slice(1, shape[1]))
        self.numbers = pt.concatenate([recruits[:, None], pt.exp(older)], axis=1)
        self.show("numbers", self.numbers)
        self.show("recruits", recruits)
        self.show("biomass", (self.numbers * biology["stock_weight"]).sum(axis=1))

        self.f = replaceable("f", lambda: self._usual_f.sum(axis=1), shape)
        if not is_replaced("f"):
            self.f_by_fleet = self._usual_f
        elif self.population.fleets:
            ratio = self.f / pt.maximum(self._usual_f.sum(axis=1), 1e-300)
            self.f_by_fleet = self._usual_f * ratio[:, None]
        else:
            self.f_by_fleet = self.f[:, None] * self.population.fished[:, :, None]
        self.f = self.f_by_fleet.sum(axis=1)
        self.show("f", self.f, ahead=False)
        self.show("fbar", self.f[:, np.flatnonzero(self.population.in_fbar)].mean(axis=1))

        def usual_m() -> Any:
            return pt.exp(self.of(structure.log_m_level)) * biology["natural_mortality"].clip(1e-10)

        self.m = replaceable("natural_mortality", usual_m, shape)
        if is_replaced("natural_mortality"):
            self.show("natural_mortality", self.m, ahead=False)
        self.z, by_fleet = self.f + self.m, self.population.by_fleet
        before = (self.f_by_fleet * by_fleet["f_before_spawning"]).sum(axis=1)
        self.spawners = self.numbers * pt.exp(-before - self.m * biology["m_before_spawning"])
        self.show(
            "ssb", (self.spawners * biology["stock_weight"] * biology["maturity"]).sum(axis=1)
        )
        self.caught = self.f_by_fleet * (self.numbers * -pt.expm1(-self.z) / self.z)[:, None]
        weighed = (self.caught * by_fleet["catch_weight"]).sum(axis=2)
        self.show("catch", weighed.sum(axis=1), ahead=False)
        if self.population.fleets:
            current().add_coord("fleet", self.population.fleets)
            report("f_by_fleet", self.f_by_fleet[own].swapaxes(0, 1), ("fleet", *ages.BY_CELL))
            report("catch_by_fleet", weighed[own].T, ("fleet", "year"))

    @cached_property
    def log_recruits(self) -> Any:
        return self.states("log_recruits", 0)

    @cached_property
    def _usual_f(self) -> Any:
        """By year, fleet and age."""
        structure, first = self.structure, len(self.population.ages)
        log_f = self.states("log_f", slice(first, first + structure.f_state.max() + 1))
        _fishing(self, log_f)
        return pt.exp(log_f)[:, structure.f_state] * structure.fished

    def states(self, name: str, columns: int | slice) -> Any:
        """These columns of the states, with any prior of their first year."""
        structure, start = self.structure, self.structure.guess[:, columns]
        dims = ("model_year", f"{name}_element")[: start.ndim]
        if start.ndim > 1:
            current().add_coord(dims[1], np.arange(start.shape[1]))
        values = pm.Flat(name, dims=dims, initval=start)
        notes().roles[name] = "random"
        notes().states.append(name)
        has_own = structure.recruitment.stationary if columns == 0 else isinstance(columns, int)
        if structure.first_year and not has_own:
            mean, sd = (part[columns] for part in structure.first_states())
            pm.Potential(f"{name}_first", pm.logp(pm.Normal.dist(mean, sd), values[0]))
        return values

    def show(self, name: str, values: Any, ahead: bool = True) -> None:
        """Report it over the catch years, and for a year after them under a name of its own."""
        own = self.population.catch_years
        report(name, values[own], ages.BY_CELL[: values.ndim])
        if ahead and own.stop < self.structure.shape[0]:
            report(f"{name}_next", values[own.stop], ages.BY_CELL[1 : values.ndim])

    def of(self, predictor: Predictor) -> Any:
        """Its value. A parameter joins the graph when a predictor first needs it."""
        parameters, used = self.structure.parameters, predictor.index[predictor.weight != 0]
        parts = [
            self._linked(k) if np.isin(parameters.at[p.name], used).any() else np.zeros(p.count)
            for k, p in enumerate(parameters.all)
        ]
        return predictor(pt.concatenate([np.ones(1), *parts]))

    def _parameter(self, place: int) -> Any:
        parameter = self.structure.parameters.all[place]
        value = self._variable(parameter).reshape((parameter.count,))
        if parameter.link == IDENTITY:
            return value
        return pt.log(value) if parameter.link == LOG else pt.arctanh(value)

    def _variable(self, parameter: Parameter) -> Any:
        name, dims = parameter.name, parameter.size and f"{parameter.name}_element"
        if dims:
            current().add_coord(dims, np.arange(parameter.count))
        if parameter.sd:
            notes().roles[name], effects = "random", pm.Flat(name, dims=dims)
            sd = pt.exp(self.of(parameter.sd))
            rho = pt.tanh(self.of(parameter.rho)) if parameter.rho else 0.0
            series = effects.reshape((-1, parameter.period))
            pm.Potential(f"{name}_prior", ar1_density(series, sd, rho))
            return effects
        if parameter.prior is None:
            return report(name, np.full(parameter.size or (), parameter.value), dims or None)
        if not parameter.penalized:
            notes().vague.add(name)
        role: Any = "variance" if parameter.is_variance else "mean"
        return prior_variable(name, parameter.prior, dims or None, parameter.value, role)


def _fishing(history: _History, log_f: Any) -> None:
    """Each fleet's log F at age is a random walk, whose steps are correlated between ages."""
    fishing, of = history.structure.fishing, history.of
    if not isinstance(fishing, Separable):
        for fleet, walk in enumerate(fishing):
            steps = (log_f[1:] - log_f[:-1])[:, walk.states]
            matrix = walk.correlation and walk.correlation.matrix(of, pt)
            pm.Potential(f"f_steps_{fleet}", normal_density(steps, of(walk.log_sd), matrix))
        return
    # SAM's other form: the level of log F and its pattern by age are each AR(1).
    years, count = len(history.population.years), history.structure.f_state.max() + 1
    level, is_level = log_f.mean(axis=1, keepdims=True), 1 * (np.arange(count) == count - 1)
    parts = pt.concatenate([log_f[:, :-1] - level, level], axis=1)
    mean = pt.tanh(of(fishing.rho))[is_level] * parts[:-1] + of(fishing.constant) * (
        1 - 2 * is_level
    )
    density = normal_density(parts[1:] - mean, of(fishing.log_sd)[is_level])
    pm.Potential("f_steps", density.sum() - years * np.log(count))


def _survival(history: _History) -> None:
    """Log numbers deviate from the log survivors, as an AR(1) over ages and over years."""
    survival, population, of = history.structure.survival, history.population, history.of
    alive = (history.numbers * pt.exp(-history.z))[:-1]
    older = alive[:, :-1]
    older = pt.inc_subtensor(older[:, -1], alive[:, -1]) if population.plus_group else older
    deviations = pt.log(history.numbers[1:, 1:]) - pt.log(older)
    log_sd, rho = of(survival.log_sd), pt.tanh(of(survival.rho_year))
    by_age = Correlation("ar1", population.ages[1:], survival.rho_age)
    matrix = by_age.matrix(of, pt) if survival.rho_age.weight.any() else None
    first = normal_density(deviations[:1], log_sd, matrix)
    shocks = deviations[1:] - rho * deviations[:-1]
    later = normal_density(shocks, log_sd + pt.log(1 - rho**2) / 2, matrix)
    pm.Potential("survival", first.sum() + later.sum())

    history.show("survival_deviation", pt.zeros_like(history.numbers)[1:, 1:].set(deviations))
    report("survival_sd", pt.concatenate([np.zeros(1), pt.exp(log_sd)]), "age")
    report("survival_rho_age", pt.tanh(of(survival.rho_age)))
    report("survival_rho_year", rho)


def _recruitment(history: _History) -> None:
    """Log recruits deviate from a mean or a curve as an AR(1), or else take a random walk."""
    structure, population, of = history.structure, history.population, history.of
    recruitment, years = structure.recruitment, structure.shape[0]
    parents = (np.arange(years) - population.ages[0]).clip(min=0)
    ssb = (history.spawners * recruitment.fecundity).sum(axis=1)[parents]
    level, shape = of(recruitment.level.broadcast((years,))), of(recruitment.shape)
    per_recruit = recruitment.per_recruit(_m_level(history), population.plus_group, pt)
    deviations = history.log_recruits - recruitment.log_mean(level, shape, ssb, per_recruit, pt)
    sd = pt.exp(of(recruitment.log_sd))
    rho = 1.0 if recruitment.form == "random-walk" else pt.tanh(of(recruitment.rho))
    if recruitment.stationary:
        pm.Potential("recruitment", ar1_density(deviations[None], sd, rho))
    else:
        shocks = deviations[1:] - rho * deviations[:-1]
        pm.Potential("recruitment", normal_density(shocks, pt.log(sd)))
    if recruitment.form in CURVES:
        for name, value in recruitment.curve(of, per_recruit, years, pt).items():
            report(name, value)
        history.show("recruitment_deviation", deviations, ahead=False)
        if is_replaced("recruitment"):
            shift = pt.log(history.recruits / pt.exp(history.log_recruits))
            history.show("recruitment_shift", shift, ahead=False)
        notes().settings["recruitment"] = recruitment.form


def _m_level(history: _History) -> Any:
    """M over the stock's own, which sets the unfished SSB per recruit."""
    if not is_replaced("natural_mortality"):
        return pt.exp(history.of(history.structure.log_m_level))
    given: Array = history.population.biology["natural_mortality"]
    return history.m.mean() / given.mean()
