"""Maximum likelihood by full searches from many starts: for one fit, a batch or a profile."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.layout import Named
from bayesfish.assess.problem import Outcome, Refits
from bayesfish.errors import InputError
from bayesfish.inference.evaluator import TapeEvaluator
from bayesfish.inference.multistart import RIVAL_GAP, best_optimum
from bayesfish.inference.optimize import Optimum, Rows
from bayesfish.inference.searches import Searches

if TYPE_CHECKING:
    from bayesfish.assess.graph_problem import GraphProblem

_ONE_ROW = np.zeros(1, dtype=np.int64)


def maximum(problem: "GraphProblem", start: Array | None) -> Optimum:
    """The highest that the layout's starts lead to, or the one that `start` does."""
    searches, likelihood = _searches(problem, {}), problem.likelihood
    starts = _far_starts(problem, {}, {})[0] if start is None else start[None]
    peaks = searches.peaks_by_phases(_ONE_ROW.repeat(len(starts)), starts)
    theta, value, arrived = (part[searches.merits(peaks).argmax()] for part in peaks)
    if value == -np.inf:
        raise InputError(
            "No stock within the bounds and fixed values can give these data. Check that they "
            "are in the units of the data, or let the stock be larger."
        )
    if problem.parts.inner:
        in_one_phase = replace(problem.parts, phases=0 * problem.parts.phases)
        best = replace(likelihood, parts=in_one_phase).local_maximum(theta)
    elif searches.corners:
        best = likelihood.judged(theta, value, _expected_information(problem, theta), arrived, 0)
    else:
        hessian = searches.problems(_ONE_ROW).curvatures(_ONE_ROW, theta[None])[0]
        best = likelihood.judged(theta, value, np.nan_to_num(hessian), arrived, 0)
    # A search that stopped short may be on its way to this very peak, so it is no rival.
    ends = zip(peaks.points[peaks.arrived], peaks.values[peaks.arrived], strict=True)
    optima = [Optimum(end, height, best.hessian, True) for end, height in [(theta, value), *ends]]
    return replace(best, notes=best.notes + best_optimum(optima, problem._size).notes)


def _expected_information(problem: "GraphProblem", theta: Array) -> Array:
    """Fisher's, of Laplace errors. At the corner of their density the Hessian means nothing."""
    steps = 1e-7 * np.eye(theta.size)
    near = theta + np.vstack([steps, -steps, np.zeros(theta.size)])
    mean, sd = problem.graph.values(near, ["log_fitted", "observation_sd"]).values()
    scale = np.sqrt(problem.observations["weight"].to_numpy()) / 2e-7
    means = np.subtract(*np.split(mean[:-1], 2)) * scale * 2**0.5 / sd[-1]
    sds = np.subtract(*np.split(np.log(sd[:-1]), 2)) * scale
    return means @ means.T + sds @ sds.T


def on_bounds(problem: "GraphProblem", best: Optimum) -> Optimum:
    """With a note for each parameter on a bound. One that ran to a mere limit has not converged."""
    parts, notes, converged = problem.parts, dict[str, str](), best.converged
    for side, at in np.argwhere(best.theta == parts.box):
        name, place = next((n, p) for n, p in problem.graph.form.places.items() if at in p)
        value = problem.graph.values(best.theta[None], [name])[name][0][place == at].item()
        label, bound = parts.labels[at], f"its {('lower', 'upper')[side]} bound of {value:.3g}"
        if _is_limit(problem)[side, at] and not parts.variance[at]:
            converged = False
            notes[label] = (
                f"{label} ran to {bound}: the likelihood has no maximum in it. Fix it, bound it, "
                "or sample with a prior on it."
            )
        elif parts.variance[at] and not side and name not in problem._given._bounds():
            notes[label] = (
                f"{label} is on {bound}. The data leave no room for that error, and the intervals "
                "take it as known. Data with no other error then carry the fit: give them a known "
                "error, or let them share an sd."
            )
        else:
            notes[label] = (
                f"{label} is on {bound}. The bound sets the result, and the intervals take it as "
                "known. Widen the bounds, or say why they hold."
            )
    return replace(best, converged=converged, notes=(*best.notes, *notes.values()))


def refit_rows(
    problem: "GraphProblem", observed: Array, catch: Array | None, previous: Named | None
) -> Refits:
    """See `Problem.refit_rows`. A maximum wins over a limit, unless that fits clearly better."""
    count, graph = len(observed), problem.graph
    usable, inputs = np.isfinite(observed).any(axis=1), {"log_observed": observed}
    if catch is not None:
        inputs |= problem.layout.inputs_for(observed, catch)
        usable &= np.isfinite(catch).all(axis=1) & catch.any(axis=1)
    searches, rows = _searches(problem, inputs), np.flatnonzero(usable)
    near = np.full((count, graph.start.size), np.nan)
    if previous:
        near = graph.evaluator.unconstrained(dict(_lengthened(problem, previous)), count)

    def far(own: Rows) -> Array:
        return _far_starts(problem, {name: values[own] for name, values in inputs.items()}, {})

    peaks = searches.best(rows, near[rows], far, RIVAL_GAP)
    theta, nll, converged = near * np.nan, np.full(count, np.nan), np.zeros(count, dtype=bool)
    theta[rows], nll[rows], converged[rows] = peaks.points, -peaks.values, searches.succeeded(peaks)
    names = [*dict.fromkeys([*problem._shown, *graph.form.places])]
    found = searches.values([("output", name) for name in names], np.arange(count), theta)
    return Refits(dict(zip(names, found, strict=True)), nll, converged)


def _lengthened(problem: "GraphProblem", previous: Named) -> Iterator[tuple[str, Array]]:
    """Earlier values by row, with the last repeated for any new year."""
    for name, at in problem.graph.form.places.items():
        if (
            name in previous
            and min(more := np.subtract(at.shape, previous[name].shape[1:]), default=0) >= 0
        ):
            padding = [(0, 0), *((0, n) for n in more)]
            yield name, np.pad(previous[name], padding, "edge") if more.any() else previous[name]


def holding(problem: "GraphProblem", names: list[str]) -> Callable[[Array, Any], Outcome] | None:
    """See `Problem.holding`. The names are of the graph's free variables."""
    graph, parts, form = problem.graph, problem.parts, problem.graph.form
    if not form.unrolled or any(n not in form.places or form.places[n].shape for n in names):
        return None
    columns = [form.places[name].item() for name in names]
    moved = graph.start + ~np.isin(np.arange(graph.start.size), columns) / 10
    # A variable whose bounds follow another is not held by its own element of theta.
    if any(np.ptp(x) for x in graph.values(np.array([graph.start, moved]), names).values()):
        return None
    usual = _searches(problem, {})

    def solve(values: Array, start: Array | None) -> Outcome:
        held, box = dict(zip(names, values, strict=True)), parts.box.copy()
        box[:, columns] = graph.evaluator.unconstrained(held, 1)[0, columns]
        if not np.isfinite(box[:, columns]).all():
            return Outcome(np.inf, False, None, None)
        is_limit = usual.is_limit & (box[0] < box[1])
        searches = replace(usual, parts=replace(parts, box=box), is_limit=is_limit)
        near = np.full(len(box.T), np.nan) if start is None else start
        peaks = searches.best(_ONE_ROW, near[None], lambda _: _far_starts(problem, {}, held))
        if peaks.values[0] == -np.inf:
            return Outcome(np.inf, False, None, None)
        terms = problem.log_likelihood(problem.derive(peaks.points))[0]
        return Outcome(-peaks.values[0], bool(peaks.arrived[0]), terms, peaks.points[0])

    return solve


def _far_starts(problem: "GraphProblem", inputs: Named, held: Named) -> Array:
    """Theta by data set and attempt."""
    count = len(inputs["log_observed"]) if inputs else 1
    if not (problem.layout and problem.layout.has_full_searches):
        return np.tile(problem._first_start(), (count, 1, 1))
    starts = problem.layout.starts(inputs, held)
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in starts.items()}
    size = len(next(iter(flat.values())))
    return np.array(np.split(problem.graph.evaluator.unconstrained(flat, size), count))


def _is_limit(problem: "GraphProblem") -> Any:
    return problem.parts.box != problem.graph.form.parts.box


def _searches(problem: "GraphProblem", inputs: Named) -> Searches:
    """With these rows in the place of the stock's data. A missing observation has no weight."""
    graph, evaluator = problem.graph, problem.graph.evaluator
    assert isinstance(evaluator, TapeEvaluator)
    if not problem._given._code():  # a user's code may bring a likelihood of its own
        problem.layout.check_likelihood()
    unrolled, given = evaluator.unrolled, {("input", name): x for name, x in inputs.items()}
    data = evaluator.data[None]
    if inputs:
        observed = given.pop(("input", "log_observed"))
        given["data", "log_observed"] = np.nan_to_num(observed)
        given["data", "weight"] = problem.observations["weight"].to_numpy() * np.isfinite(observed)
        data = data.repeat(len(observed), axis=0)
    for key, values in given.items():
        data[:, unrolled.data.searchsorted(unrolled.expressions[key])] = values
    return Searches(
        unrolled=unrolled,
        data=data,
        terms=graph.likelihood_terms,
        cancelled=graph.keys("cancelled"),
        corners=graph.keys("corner"),
        parts=problem.parts,
        is_limit=_is_limit(problem),
    )
