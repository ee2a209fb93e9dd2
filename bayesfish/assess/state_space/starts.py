"""Rough values of the states and of q, for a search to start from."""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.cohort_analysis import cohort_analysis
from bayesfish.assess.observations.expected import History
from bayesfish.assess.observations.sources import Population, Source
from bayesfish.assess.observations.table import Whole
from bayesfish.data.stock import Stock


def rough_states(population: Population, stock: Stock, f_state: Whole) -> tuple[Array, Array]:
    """Log N and the states of log F by year, from a cohort analysis; and F by fleet and age."""
    nearest = np.clip(population.years - stock.years[0], 0, len(stock.years) - 1)
    numbers, f = (values[nearest] for values in cohort_analysis(stock))
    caught = np.nansum(population.by_fleet["catch_numbers"], axis=0)
    caught = (caught + 1e-3 * caught.mean(axis=0) + 1e-12) * (f_state >= 0)
    f = f[:, None] * caught / caught.sum(axis=0).clip(min=1e-300)
    members = f_state.ravel() == np.arange(f_state.max() + 1)[:, None]
    log_f = np.log(f.reshape(len(f), -1).clip(min=1e-8)) @ members.T / members.sum(axis=1)
    return np.hstack([np.log(numbers), log_f]), f


def rough_log_q(source: Source, population: Population, states: Array, f: Array) -> Array:
    """The log q that each observation implies, given `rough_states`."""
    numbers, m = np.exp(states[:, : len(population.ages)]), population.biology["natural_mortality"]
    counted = History(numbers, f, m.clip(1e-10)).counted(source.counts, source.time, population, np)
    expected = (source.scale * counted[:, None]).sum(axis=(2, 3))
    return source.observed - np.log(expected.clip(min=1e-300))
