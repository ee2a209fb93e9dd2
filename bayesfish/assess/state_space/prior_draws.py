"""Histories drawn from the prior: parameters first, and then the states year by year."""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.parameters import Predictor
from bayesfish.assess.state_space.structure import Correlation, Separable, Structure
from bayesfish.population.cohorts import survivors


def draw_history(structure: Structure, rng: np.random.Generator, size: int) -> History:
    """First-year states that have a flat prior take their rough values from the data."""
    parameters, ages = structure.parameters, len(structure.population.ages)
    values = {
        p.name: p.prior._draw(rng, shape) if p.prior else np.full(shape, p.value)
        for p in parameters.all
        for shape in [(size, p.size) if p.size else (size,)]
    }
    u = parameters.linked(values)
    for effect in parameters.effects:
        assert effect.sd
        shocks = rng.standard_normal((size, effect.count // effect.period, effect.period))
        series = _ar1(shocks.swapaxes(1, 2), np.tanh((effect.rho or Predictor.constant(0))(u)))
        values[effect.name] = (
            series.swapaxes(1, 2).reshape(size, -1) * np.exp(effect.sd(u))[:, None]
        )

    states = np.tile(structure.guess, (size, 1, 1))
    if structure.first_year:
        mean, sd = structure.first_states()
        states[:, 0, : len(mean)] = rng.normal(mean, sd, (size, len(mean)))
    _, log_f, drifts = structure.split(states)
    _draw_f(structure, u, rng, log_f)
    for k, (log_sd, first) in enumerate(structure.drifts):
        drifts[:, :, k] = rng.standard_normal(drifts.shape[:2]) * np.exp(log_sd(u))[:, None]
        drifts[:, first:, k] = drifts[:, first:, k].cumsum(axis=1)

    history, survival = History(structure, states, values), structure.survival
    by_age = Correlation("ar1", np.arange(ages - 1), survival.rho_age)
    shocks = _correlated(by_age, survival.log_sd, u, rng, structure.shape[0] - 1)  # type: ignore[assignment]
    deviations, recruits = _ar1(shocks, np.tanh(survival.rho_year(u))), _recruits(history, rng)
    log_n, z = history.log_numbers, history.f + history.m
    for year in range(structure.shape[0]):
        if year:
            alive = survivors(
                np.exp(log_n[:, year - 1]), z[:, year - 1], history.population.plus_group
            )
            log_n[:, year, 1:] = np.log(alive[:, 1:]) + deviations[:, year - 1]
        log_n[:, year, 0] = history.log_mean_recruits(np.exp(log_n))[:, year] + recruits[:, year]
    return history


def _draw_f(structure: Structure, u: Array, rng: np.random.Generator, log_f: Array) -> None:
    fishing, years = structure.fishing, log_f.shape[1]
    if not isinstance(fishing, Separable):
        for walk in fishing:
            steps = _correlated(walk.correlation, walk.log_sd, u, rng, years - 1)
            log_f[:, 1:, walk.states] = log_f[:, :1, walk.states] + steps.cumsum(axis=1)
        return
    is_level = 1 * (np.arange(log_f.shape[2]) == log_f.shape[2] - 1)
    rho, sd = np.tanh(fishing.rho(u))[:, is_level], np.exp(fishing.log_sd(u))[:, is_level]
    level = log_f[:, 0].mean(axis=1, keepdims=True)
    parts = np.hstack([log_f[:, 0, :-1] - level, level])
    for year in range(1, years):
        parts = rng.normal(rho * parts + fishing.constant(u) * (1 - 2 * is_level), sd)
        log_f[:, year] = parts[:, -1:] + np.column_stack(
            [parts[:, :-1], -parts[:, :-1].sum(axis=1)]
        )


def _recruits(history: History, rng: np.random.Generator) -> Array:
    """The deviations from the log mean, by sample and year."""
    recruitment = history.structure.recruitment
    sd, rho = np.exp(history.of(recruitment.log_sd)), np.tanh(history.of(recruitment.rho))
    series = rng.standard_normal(history.states.shape[:2]) * sd[:, None]
    if recruitment.stationary:
        return _ar1(series[:, :, None], rho)[:, :, 0]
    numbers = np.exp(history.log_numbers)
    series[:, 0] = history.log_numbers[:, 0, 0] - history.log_mean_recruits(numbers)[:, 0]
    for year in range(1, series.shape[1]):
        series[:, year] += (1 if recruitment.form == "random-walk" else rho) * series[:, year - 1]
    return series


def _correlated(
    correlation: Correlation | None,
    log_sd: Predictor,
    u: Array,
    rng: np.random.Generator,
    years: int,
) -> Array:
    sd = np.exp(log_sd(u))
    shocks = rng.standard_normal((len(u), years, sd.shape[1]))
    if correlation:
        sizes, axes = np.linalg.eigh(correlation.matrix(lambda predictor: predictor(u)))
        shocks = shocks @ (axes * np.sqrt(sizes.clip(min=0))[:, None]).swapaxes(1, 2)
    return shocks * sd[:, None]


def _ar1(shocks: Array, rho: Array) -> Array:
    """Stationary series along the middle axis, with the shocks' own variance."""
    series, rho = shocks.copy(), rho[:, None]
    for step in range(1, series.shape[1]):
        series[:, step] = rho * series[:, step - 1] + np.sqrt(1 - rho**2) * shocks[:, step]
    return series
