"""Where NUTS moves for a graph whose states form a chain, as those of a model of biomass do.

Process error leaves two curved ridges among the parameters of such a model. Each is an L, and
narrows with the process error:

- The scatter of the indices is shared between process and observation error.
- Surplus must balance catch, so B/K + (C/B)/r is near 1. Either term can be the large one.
"""

from dataclasses import replace

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.bound_graph import BoundGraph
from bayesfish.inference.evaluator import TapeEvaluator
from bayesfish.inference.joint import Joint
from bayesfish.inference.laplace import Marginal, maximize_marginal
from bayesfish.inference.ridge_space import Ridge, ridge_space
from bayesfish.inference.smoother import smoothing
from bayesfish.inference.space import Space

_STEP = 1e-6
_NEEDED = ("r", "K", "p", "b0", "process_sd", "biomass", "harvest_rate")
_OBSERVATIONS = (
    ("data", "log_observed"),
    ("output", "log_fitted"),
    ("output", "observation_sd"),
    ("data", "weight"),
)


def chain_space(
    graph: BoundGraph,
    evaluator: TapeEvaluator,
    joint: Joint,
    start: Array,
    rng: np.random.Generator,
) -> Space:
    """Centred where the parameters' marginal density is highest, by a search from `start`."""
    states, notes = joint.states, graph.form.notes
    variances = graph.form.parts.variance[joint.inner :]
    top = maximize_marginal(Marginal(joint, start), variances, tolerance=1e-2)
    slopes = top.marginal.second_derivatives(top.mode)[0][:states] * ~variances
    apart = {*notes.walls, *notes.processes, notes.likelihood}

    def space(slopes: Array, sweeps: int, reach: float) -> Space:
        change = smoothing(
            evaluator,
            names=list(notes.processes),
            observations=_OBSERVATIONS if notes.likelihood else (),
            others=[key for key in graph.posterior_terms if key[1] not in apart],
            center=top.mode.theta,
            slopes=np.pad(slopes, ((0, 0), (joint.inner - states, 0))),
            sweeps=sweeps,
            reach=reach,
        )
        return ridge_space(
            evaluator,
            graph.posterior_terms,
            change,
            start=top.mode.theta,
            states=states,
            ridges_at=lambda mode: _ridges(graph, mode),
            rng=rng,
        )

    def steady() -> Space:
        """For a posterior so wide that the tangent at its mode misleads. It costs twice as much."""
        return space(0 * slopes, sweeps=3, reach=0.02)

    if not notes.likelihood:
        return steady()
    return replace(space(slopes, sweeps=1, reach=3.0), fallback=steady)


def _ridges(graph: BoundGraph, theta: Array) -> list[Ridge]:
    """At the mode theta. A graph that lacks the usual variables has none."""
    if not all(map(graph.has, _NEEDED)):
        return []
    parts, at, slopes = graph.form.parts, {}, {}
    rows = (
        theta
        + _STEP
        * np.eye(theta.size + 1, theta.size, -1)[np.r_[0, parts.states + 1 : theta.size + 1]]
    )
    names = [*_NEEDED, *filter(graph.has, ("log_fitted", "observation_sd", "sigma"))]
    for name, values in graph.values(rows, names).items():
        values = values.reshape(len(rows), -1)
        logs = values if name == "log_fitted" else np.log((values + (name == "p")).clip(1e-300))
        at[name] = values[0]
        slopes[name] = ((logs[1:] - logs[0]).T / _STEP * ~parts.random[parts.states :]).round(6)
    rate, size, shape, first, process = (slopes[name].mean(axis=0) for name in _NEEDED[:5])
    # Each observation's share of what the indices say.
    shares = at.get("observation_sd", np.empty(0)) ** -2
    shares /= shares.sum()
    ridges, none = list[Ridge](), np.zeros(rate.size)

    of_sds = slopes.get("sigma", slopes.get("observation_sd", none[None]))
    if process.any() and of_sds.any():
        powers = np.vstack([process, of_sds]).max(axis=0)
        direction = np.divide(1, powers, out=none.copy(), where=powers > 0)
        sd = shares @ slopes["observation_sd"]
        ratio = process / (process @ direction) - sd / (sd @ direction)
        odds = np.log(at["process_sd"].mean() ** 2 / (2 * shares @ at["observation_sd"] ** 2))
        ridges.append(Ridge(direction, 2 * ratio, odds, 0.0, ratio[None], ratio[None]))
    if not (rate + size).any():
        return ridges

    # Across the ridge r K falls, and B/K rises half as fast, since the index at K falls.
    level = slopes.get("log_fitted", np.empty((0, rate.size)))
    wanted = np.vstack([1e3 * np.array([rate + size, shape, first]), rate, 1e-3 * level])
    direction = np.linalg.lstsq(wanted, np.r_[-2e3, 0, 0, 0, np.full(len(level), -1e-3)])[0]
    direction[np.abs(direction) < 1e-6] = 0
    corner, odds, bend = none, 0.0, 0.0
    if len(level) and np.allclose(level @ direction, -1, atol=0.1):
        corner, bend = rate + size - 2 * shares @ level, -1.0
        fishing = (at["harvest_rate"] / at["r"]).clip(1e-3)
        odds = np.log(
            np.average(at["biomass"] / at["K"], weights=fishing)
            / np.average(fishing, weights=fishing)
        )
    features = np.array([corner, rate, process, shape, first])
    features -= np.outer(features @ direction, direction) / (direction @ direction)
    varies = np.abs(features).max(axis=1) > 1e-3
    # Where the first ridge sets the process error, the places follow that one.
    scattered = [
        *(ridge.scattered for ridge in ridges),
        features[varies & np.array([True, True, not ridges, True, True])],
    ]
    if len(together := np.vstack(scattered)):
        ridges.append(Ridge(direction, features[0], odds, bend, features[varies], together))
    return ridges
