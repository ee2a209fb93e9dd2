"""Quick maximum likelihood refits for the feedback loop, each started from the one before."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.inference.banded_estimation import climb
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.model import StateSpace
from bayesfish.assess.state_space.problem import StateSpaceProblem
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

# This leaves the parameters within about a hundredth of their standard errors.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Refit:
    """Arrays are over the catch years. What follows `converged` starts the next refit."""

    numbers: Array
    f: Array
    f_by_fleet: Array
    numbers_next: Array | None
    m_level: float
    converged: bool
    states: Array
    values: dict[str, Array]
    labels: list[str]
    covariance: Array


def refit(model: StateSpace, stock: Stock, previous: Refit | None = None) -> Refit:
    """The point estimate alone, with every parameter estimated again.

    The priors that the model was given count as penalties.
    """
    problem = StateSpaceProblem(model, model._as_configured(stock), penalize=True)
    structure, density, top = problem.structure, problem.likelihood, None
    labels = problem.labels[density.inner :]
    if previous is not None and previous.states.shape[1] == structure.shape[1]:
        covariance = previous.covariance if previous.labels == labels else None
        with suppress(InputError):
            theta = _carried_over(problem, previous)
            top = climb(density, problem.is_variance, theta, covariance, _TOLERANCE)
    if top is None or not top.arrived:
        top = climb(density, problem.is_variance, problem.start(), None, _TOLERANCE)
    history, own = History.at(structure, top.mode.theta[None]), structure.population.catch_years
    return Refit(
        numbers=history.numbers[0, own],
        f=history.f[0, own],
        f_by_fleet=history.f_by_fleet[0, own].swapaxes(0, 1),
        numbers_next=history.numbers[0, own.stop] if own.stop < structure.shape[0] else None,
        m_level=float(history.m_level[0]),
        converged=top.arrived,
        states=history.states[0],
        values=dict(history.values),
        labels=labels,
        covariance=top.covariance,
    )


def _carried_over(problem: StateSpaceProblem, previous: Refit) -> Array:
    """The earlier states, with the last year's repeated for any new year."""
    structure = problem.structure
    states = previous.states[np.arange(structure.shape[0]).clip(max=len(previous.states) - 1)]
    return np.append(states.ravel()[::-1], structure.parameters.to_theta(previous.values))
