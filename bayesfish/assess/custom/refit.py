"""Point estimates of a user's model for the feedback loop, each started from the one before."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.names import is_named
from bayesfish.assess.custom.model import GraphModel
from bayesfish.assess.custom.problem import GraphProblem
from bayesfish.assess.inference.estimation import fit_means, nearby_maximum
from bayesfish.data.stock import Stock


@dataclass(frozen=True)
class Refit:
    """`best` is one draw. `free` has the unconstrained values that the next refit starts from."""

    best: xr.Dataset
    converged: bool
    free: dict[str, Array]


def refit(model: GraphModel, stock: Stock, previous: Refit | None = None) -> Refit:
    """With random effects, the variances stay as `previous` has them, as in catch at age."""
    problem = model._for_likelihood(stock)._problem(stock)
    graph, base = problem.graph, getattr(model, "base", model)
    if base.family != "production":  # which has its own setting for this
        given = getattr(base, "priors", ())
        graph.notes.vague -= {name for name in graph.notes.vague if is_named(name, given)}
    if previous is None:
        optimum = problem.maximize(np.random.default_rng(0))
        theta, converged = optimum.theta, optimum.converged
    else:
        start = fit_means(problem.log_density, _carried_over(problem, previous), graph.parts)
        theta, converged = nearby_maximum(problem.objective, start, graph.parts)
    free = {name: theta[at] for name, at in graph.places.items()}
    return Refit(problem.derive(theta[None]), converged, free)


def _carried_over(problem: GraphProblem, previous: Refit) -> Array:
    """The earlier values, with the last repeated for any new year; or only the variances."""
    graph, earlier = problem.graph, problem.start()
    for name, at in graph.places.items():
        old, shape = previous.free.get(name), graph.shapes[name]
        if (
            old is not None
            and old.ndim == len(shape)
            and (np.subtract(shape, old.shape) >= 0).all()
        ):
            more = [(0, new - had) for new, had in zip(shape, old.shape, strict=True)]
            earlier[at] = np.pad(old, more, "edge") if old.ndim else old
    fresh = np.where(graph.parts.variance, earlier, problem.start())
    return max(earlier, fresh, key=lambda theta: problem.log_density(theta)[0])
