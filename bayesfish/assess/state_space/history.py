"""From theta to the stock's history and the named parameters, in NumPy, for many draws at once."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.state_space.parameters import Predictor
from bayesfish.assess.state_space.structure import Structure, decline
from bayesfish.population import cohorts
from bayesfish.population.recruitment import CURVES

# The states as they are named among the draws, over all the model's years.
STATES = {"log_numbers": "age", "log_f": "f_state", "q_drift": "drift"}


class History:
    """Arrays by sample and by the model's years, from the states and the parameters' values."""

    def __init__(self, structure: Structure, states: Array, values: Mapping[str, Array]) -> None:
        self.structure, self.states, self.values = structure, states, values
        self.population = population = structure.population
        self.u = structure.parameters.linked(values)
        self.log_numbers, self.log_f, self.drifts = structure.split(states)
        self.f_by_fleet = np.exp(self.log_f)[:, :, structure.f_state] * structure.fished
        self.f, self.m_level = self.f_by_fleet.sum(axis=2), np.exp(self.of(structure.log_m_level))
        self.m = self.m_level[:, None, None] * population.biology["natural_mortality"]

    @classmethod
    def at(cls, structure: Structure, theta: Array) -> Self:
        """For each row of theta, which holds the states from the last to the first."""
        count = structure.guess.size
        states = theta[:, :count][:, ::-1].reshape(len(theta), *structure.shape)
        return cls(structure, states, structure.parameters.values(theta[:, count:]))

    @classmethod
    def of_draws(cls, structure: Structure, draws: xr.Dataset) -> Self:
        def values(name: str) -> Array:
            return draws[name].transpose("sample", ...).values

        states = np.concatenate([values(name) for name in STATES if name in draws], axis=2)
        return cls(structure, states, {p.name: values(p.name) for p in structure.parameters.all})

    def theta(self) -> Array:
        parameters = self.structure.parameters.to_theta(self.values, len(self.states))
        return np.hstack([self.states.reshape(len(parameters), -1)[:, ::-1], parameters])

    def of(self, predictor: Predictor) -> Array:
        return np.asarray(predictor(self.u))

    @cached_property
    def numbers(self) -> Array:
        return np.exp(self.log_numbers)

    @cached_property
    def spawning_share(self) -> Array:
        population = self.population
        before = (self.f_by_fleet * population.by_fleet["f_before_spawning"]).sum(axis=2)
        return np.exp(-before - self.m * population.biology["m_before_spawning"])

    @cached_property
    def catch_by_fleet(self) -> Array:
        z = (self.f + self.m).clip(min=1e-300)
        mean_numbers = (self.numbers * -np.expm1(-z) / z)[:, :, None]
        return (mean_numbers * self.f_by_fleet * self.population.by_fleet["catch_weight"]).sum(
            axis=3
        )

    def series(self) -> dict[str, Array]:
        biology = self.population.biology
        biomass = self.numbers * biology["stock_weight"]
        return {
            "ssb": (biomass * biology["maturity"] * self.spawning_share).sum(axis=2),
            "fbar": self.f[:, :, self.population.in_fbar].mean(axis=2),
            "recruits": self.numbers[:, :, 0],
            "biomass": biomass.sum(axis=2),
            "catch": self.catch_by_fleet.sum(axis=2),
        }

    def reported(self, by_year: Mapping[str, Array]) -> dict[str, Any]:
        """Each over the catch years, and for a year that follows them under a name of its own."""
        own, found = self.population.catch_years, dict[str, Any]()
        for name, values in by_year.items():
            ages = ("age",) * (values.ndim - 2)
            found[name] = (("sample", "year", *ages), values[:, own])
            if own.stop < values.shape[1] and name not in ("catch", "f", "recruitment_deviation"):
                found[f"{name}_next"] = (("sample", *ages), values[:, own.stop])
        return found

    def log_mean_recruits(self, numbers: Array) -> Array:
        recruitment, years = self.structure.recruitment, self.structure.shape[0]
        ssb = (numbers * self.spawning_share * recruitment.fecundity).sum(axis=2)
        parents = (np.arange(years) - self.population.ages[0]).clip(min=0)
        level, shape = self.of(recruitment.level.broadcast((years,))), self.of(recruitment.shape)
        per_recruit = np.reshape(self._per_recruit(), (-1, 1))
        with np.errstate(all="ignore"):  # draws from a vague prior can die out
            return recruitment.log_mean(level, shape[:, None], ssb[:, parents], per_recruit, np)

    def survival_deviations(self) -> Array:
        z, found = (self.f + self.m)[:, :-1], np.zeros(self.numbers.shape)
        alive = cohorts.survivors(self.numbers[:, :-1], z, self.population.plus_group)
        found[:, 1:, 1:] = self.log_numbers[:, 1:, 1:] - np.log(alive[:, :, 1:])
        return found

    def dataset(self, indices: list[str]) -> xr.Dataset:
        structure, population = self.structure, self.population
        by_year = self.series() | {"numbers": self.numbers, "f": self.f}
        by_year["survival_deviation"] = self.survival_deviations()
        single = {}
        if structure.recruitment.form in CURVES:
            single = structure.recruitment.curve(
                self.of, self._per_recruit(), structure.shape[0], np
            )
            deviations = self.log_numbers[:, :, 0] - self.log_mean_recruits(self.numbers)
            by_year["recruitment_deviation"] = deviations
        survival = structure.survival
        single["survival_rho_age"] = np.tanh(self.of(survival.rho_age))
        single["survival_rho_year"] = np.tanh(self.of(survival.rho_year))
        coords: dict[str, Any] = {
            "year": population.years[population.catch_years],
            "age": population.ages,
            "index": indices,
            "model_year": population.years,
        }
        variables = self.reported(by_year) | self._indices(indices)
        variables["survival_sd"] = (
            ("sample", "age"),
            np.pad(np.exp(self.of(survival.log_sd)), ((0, 0), (1, 0))),
        )
        variables |= {name: ("sample", values) for name, values in single.items()}
        if population.fleets:
            own, coords["fleet"] = population.catch_years, list(population.fleets)
            dims = ("sample", "fleet", "year", "age")
            variables["f_by_fleet"] = (dims, self.f_by_fleet[:, own].swapaxes(1, 2))
            variables["catch_by_fleet"] = (dims[:3], self.catch_by_fleet[:, own].swapaxes(1, 2))
        for (name, dim), values in zip(STATES.items(), structure.split(self.states), strict=True):
            if values.shape[2]:
                variables[name] = (("sample", "model_year", dim), values)
                coords.setdefault(dim, np.arange(values.shape[2]))
        if structure.first_year:
            variables["first_numbers"] = (
                ("sample", "age"),
                self.numbers[:, 0] / decline(population),
            )
            variables["first_f"] = (("sample", "f_state"), np.exp(self.log_f[:, 0]))
        for name, values in self.values.items():
            variables[name] = (("sample", f"{name}_element")[: values.ndim], values)
            if values.ndim > 1:
                coords[f"{name}_element"] = np.arange(values.shape[1])
        return xr.Dataset(variables, coords=coords)

    def _per_recruit(self) -> Any:
        return self.structure.recruitment.per_recruit(self.m_level, self.population.plus_group, np)

    def _indices(self, names: list[str]) -> dict[str, Any]:
        """Each index's q and power at the ages that it counts, and NaN at the others.

        That is the geometric mean of q over the years in which it was seen.
        """
        q, power = np.full((2, len(self.u), len(names), len(self.population.ages)), np.nan)
        drift_sd = np.zeros(q.shape[:2])
        for source in (source for source in self.structure.sources if source.name in names):
            at, seen = names.index(source.name), source.seen
            log_q = source.log_q.broadcast(seen.shape)
            powers = np.exp(self.of(source.log_power.broadcast(source.ages.shape)))
            drift = np.zeros(self.drifts.shape[:2])
            if source.drift is not None:
                drift = self.drifts[:, :, source.drift]
                drift_sd[:, at] = np.exp(self.of(self.structure.drifts[source.drift][0]))
            for column in np.flatnonzero(seen.any(axis=0)):
                own, ages = log_q[seen[:, column], column], source.scale[:, column].any(axis=(0, 1))
                mean = np.bincount(own.index.ravel(), own.weight.ravel(), self.u.shape[1])
                level = self.u @ mean / len(own.index) + drift[:, seen[:, column]].mean(axis=1)
                q[:, at, ages] = np.exp(level)[:, None]
                power[:, at, ages] = powers[:, column, None]
        found = {"catchability": (("sample", "index", "age"), q)}
        if any(source.log_power.weight.any() for source in self.structure.sources):
            found["catchability_power"] = (("sample", "index", "age"), power)
        return found | ({"q_drift_sd": (("sample", "index"), drift_sd)} if self.drifts.size else {})  # type: ignore[dict-item]
