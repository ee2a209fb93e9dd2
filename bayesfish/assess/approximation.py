"""A fit by Laplace's approximation to the posterior, which the checks use in the place of NUTS.

It is of the very density that NUTS samples, with all its priors, unlike maximum likelihood.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.graph_problem import GraphProblem
from bayesfish.assess.layout import Named
from bayesfish.assess.problem import Refit
from bayesfish.errors import InputError
from bayesfish.inference.approximation import Approximation, at_joint_mode, at_marginal_mode
from bayesfish.inference.joint import DifferencedJoint
from bayesfish.inference.maximum_likelihood import fit_means
from bayesfish.inference.optimize import inverse_curvature

if TYPE_CHECKING:
    from bayesfish.assess.fit import Fit

_DRAWS = 1000
# An approximation is poor if more of its draws have no stock, or it errs by more sds at the end of
# an interval.
_MOST_LOST, _LARGEST_ERROR = 0.02, 1.0


class Approximated(NamedTuple):
    """`mode` is the start for similar data, and `fault` is empty if the draws can be trusted."""

    draws: xr.Dataset
    mode: Refit
    fault: str


def approximate(
    problem: GraphProblem, rng: np.random.Generator, near: "Fit | None"
) -> Approximated:
    """From the estimates of a fit to similar data, and afresh if that fails or there is none."""
    problem._check_identified()
    found: list[Approximated] = []
    for theta, covariance in _starts(problem, near):
        with suppress(InputError):  # there is no density or no mode at this start
            found.append(_judged(problem, *_search(problem, theta, covariance), rng))
            if not found[-1].fault:
                return found[-1]
    if not found:
        raise InputError("Laplace's approximation found no mode of the posterior.")
    return max(found, key=lambda one: one.mode.converged)


def _starts(problem: GraphProblem, near: "Fit | None") -> Iterator[tuple[Array, Array | None]]:
    """Theta, and any guess at the covariance of its outer elements."""
    if near is not None:
        mode = near._cache.get("mode") or Refit(_medians(near), True, [], None)
        is_alike = mode.labels == problem.labels[len(problem.labels) - len(mode.labels) :]
        yield _carried_over(problem, mode.values), mode.covariance if is_alike else None
    start = problem._highest_start()
    if not problem.parts.states:
        start = fit_means(problem.graph.posterior, start, problem._unbounded)
    yield start, None


def _medians(fit: "Fit") -> Named:
    draws = fit._draws(200)
    values = {str(name): variable.values for name, variable in draws.data_vars.items()}
    return {
        n: np.median(x, axis=0) for n, x in {**values, **fit._problem.free_values(draws)}.items()
    }


def _carried_over(problem: GraphProblem, previous: Named) -> Array:
    """The earlier values, less those of any years that are gone."""
    values = dict[str, Array]()
    for name, at in problem.graph.form.places.items():
        if name in previous and np.ndim(previous[name]) == at.ndim:
            kept = previous[name][: len(at)] if at.ndim else previous[name]
            values |= {name: kept} if kept.shape == at.shape else {}
    with np.errstate(all="ignore"):
        near = problem.layout.start_near(previous) if problem.layout else {}
        theta = problem._theta_at(values | dict(near))
    return np.where(np.isfinite(theta), theta, problem.start())


def _search(
    problem: GraphProblem, theta: Array, covariance: Array | None
) -> tuple[Approximation, Callable[[Array], Array]]:
    """The approximation, and the way from its coordinates to theta.

    States are integrated out. Without them all but the scales are, since the joint mode would make
    the errors too small by as much as the other parameters fit them.
    """
    graph, parts, terms = problem.graph, problem.parts, problem.graph.posterior_terms
    density, to_theta = graph.evaluator.in_coordinates(terms, None)
    if offsets := problem._offsets(theta):
        (density, to_theta), theta = offsets.coordinates(terms), offsets.center
    joint = graph.evaluator.joint(terms, parts.inner, parts.states) if parts.states else None
    if offsets or not (joint and joint.states):
        joint = DifferencedJoint(density, int((~parts.scale).sum()))
    if not 0 < joint.inner < theta.size:
        return at_joint_mode(density, theta, parts), to_theta
    fits = covariance is not None and len(covariance) == theta.size - joint.inner
    return at_marginal_mode(joint, theta, parts, covariance if fits else None), to_theta


def _judged(
    problem: GraphProblem,
    found: Approximation,
    to_theta: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Approximated:
    optimum, points = found.optimum, found.draws(rng, _DRAWS)
    with np.errstate(all="ignore"):
        draws = problem.derive(to_theta(points))
        sizes = np.log(draws["ssb" if "ssb" in draws else "biomass"].values)
    alive, fault = np.isfinite(sizes).all(axis=1), ""
    if not alive.any():
        raise InputError("No draw has a stock.")
    if not optimum.converged:
        fault = "found no clear mode"
    elif (lost := 1 - alive.mean()) > _MOST_LOST:
        fault = f"is poor: in {lost:.0%} of its draws the stock overflows or dies out"
    elif found.error(points[alive], sizes[alive, -1]) > _LARGEST_ERROR:
        fault = "is poor: the posterior is far from normal in the size of the stock"
    mode = Refit(
        problem.values_at(to_theta(optimum.theta[None])[0]),
        optimum.converged,
        problem.labels[optimum.theta.size - len(optimum.hessian) :],
        inverse_curvature(optimum.hessian),
    )
    kept = draws if alive.all() else draws.isel(sample=alive)
    return Approximated(kept, mode, fault and f"Laplace's approximation {fault}.")
