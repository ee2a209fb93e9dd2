"""The observations of the state-space graph, whose errors can be correlated between ages."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.graph.likelihood import declare, log_catchability
from bayesfish.assess.graph.model import current, is_replaced, notes, report
from bayesfish.assess.state_space.problem import StateSpaceProblem
from bayesfish.assess.state_space.structure import Source


def normal_density(errors: Any, log_sd: Any, correlation: Any = None) -> Any:
    """The log density of each error, given those before it along the last axis."""
    z = errors * pt.exp(-log_sd)
    if correlation is not None:
        root = pt.linalg.cholesky(correlation)
        z = pt.linalg.solve_triangular(root, z, lower=True, b_ndim=1)
        log_sd = log_sd + pt.log(pt.diagonal(root, axis1=-2, axis2=-1))
    return -0.5 * (z**2 + np.log(2 * np.pi)) - log_sd


def observe(problem: StateSpaceProblem, history: Any) -> None:
    """Give the log observations their density. Vectors have a row for each observation."""
    stock, rows = problem.stock, problem.observations
    sources = {source.name: source for source in problem.structure.sources}
    indices = [index.name for index in stock.indices]

    @cache
    def own_log_q(name: str) -> Any:
        source = sources[name]
        log_q = history.of(source.log_q.broadcast(source.seen.shape)[source.seen])
        if source.drift is None:
            return log_q
        return log_q + _drift(history, source.drift)[np.nonzero(source.seen)[0]]

    log_q = log_catchability(stock, rows, own_log_q)
    means, log_sds, correlations = list[Any](), [], {}
    for name, source in sources.items():
        at, counted = np.flatnonzero(rows["source"] == name), _counted(history, source)
        power = pt.exp(history.of(source.log_power.broadcast(source.seen.shape)[source.seen]))
        mean = (log_q[at] if name in indices else own_log_q(name)) + power * _log_sum(
            source, counted
        )
        log_sd, matrix = _errors(history, source, mean, counted)
        density = _density(source, source.observed[source.seen] - mean, log_sd, matrix)
        pm.Potential(f"log_observation_{len(means)}", density)
        means.append(mean)
        log_sds.append(log_sd)
        if matrix is not None and not np.isnan(source.ages).any():
            years = np.flatnonzero(source.seen.any(axis=1))
            correlations[name] = matrix if matrix.ndim == 2 else matrix[years].mean(axis=0)
    declare(rows, pt.concatenate(means), pt.exp(pt.concatenate(log_sds)))
    _report_indices(problem, history, log_q)
    _report_correlations(problem, correlations)


def _drift(history: Any, place: int) -> Any:
    """A random walk of log q, from the year in which its index starts."""
    structure = history.structure
    log_sd, first = structure.drifts[place]
    values = history.states(f"q_drift_{place}", structure.shape[1] - len(structure.drifts) + place)
    before = pt.concatenate([np.zeros(1), values[:-1]]) * (np.arange(structure.shape[0]) > first)
    pm.Potential(f"q_drift_{place}_steps", normal_density(values - before, history.of(log_sd)))
    return values


def _counted(history: Any, source: Source) -> Any:
    """What the source counts, by year, fleet and age."""
    if source.counts == "catch":
        return history.caught
    if source.counts == "f":
        return history.f_by_fleet
    if source.counts == "fishable":
        middle = history.numbers * pt.exp(-history.z / 2) / history.f.sum(axis=1, keepdims=True)
        return history.f_by_fleet * middle[:, None]
    if source.counts == "spawners":
        return history.spawners[:, None]
    return (history.numbers * pt.exp(-source.time * history.z))[:, None]


def _log_sum(source: Source, counted: Any) -> Any:
    scale = source.scale[source.seen]
    row, fleet, age = np.nonzero(scale)
    terms = scale[row, fleet, age] * counted[np.nonzero(source.seen)[0][row], fleet, age]
    return pt.log(pt.inc_subtensor(pt.zeros(len(scale))[row], terms))


def _errors(history: Any, source: Source, mean: Any, counted: Any) -> tuple[Any, Any]:
    """Each row's log sd, and the correlation between ages: one matrix, one a year, or None."""
    seen, of, size = source.seen, history.of, len(source.ages)
    log_sd = of(source.log_sd.broadcast(seen.shape)[seen])
    matrix = source.correlation.matrix(of, pt) if source.correlation and size > 1 else None
    if source.linked.any():
        slope = pt.exp(of(source.link.broadcast(seen.shape)[seen])) - 1
        level = log_sd + slope * mean
        if source.usual is not None:
            level = 2 * log_sd + slope * (mean - source.usual[np.nonzero(seen)[1]])
        grown = pt.log(pt.log1p(pt.exp(level))) / 2
        log_sd = pt.switch(np.broadcast_to(source.linked, seen.shape)[seen], grown, log_sd)
    if source.members:
        # The error of a sum of fleets is made of theirs, by their shares in it.
        parts = source.scale * counted[:, None]
        shares = parts / (parts.sum(axis=(2, 3)) + ~seen)[:, :, None, None]
        covariance = np.eye(size) * ~seen[:, None]
        for member in source.members:
            spread = shares[:, :, member.fleet][..., member.ages] * pt.exp(of(member.log_sd))
            related = spread @ member.correlation.matrix(of, pt) if member.correlation else spread
            covariance = covariance + related @ spread.swapaxes(1, 2)
        own = pt.sqrt(pt.diagonal(covariance, axis1=1, axis2=2))
        log_sd = log_sd + pt.log(own[np.nonzero(seen)])
        matrix = covariance / own[:, None] / own[:, :, None]
    if source.given_correlation:
        given, matrices = source.supplied()
        matrix = pt.as_tensor(matrices + (1 - given) * (np.eye(size) if matrix is None else matrix))
    if source.known.any() or (source.relative != 1).any():
        log_sd = pt.log(source.known[seen] + source.relative[seen] * pt.exp(2 * log_sd)) / 2
    return log_sd, matrix


def _density(source: Source, errors: Any, log_sd: Any, matrix: Any) -> Any:
    """Years that have the same ages share one Cholesky factor."""
    rows, total = source.seen.cumsum().reshape(source.seen.shape) - 1, pt.zeros(())
    if matrix is None:
        fitted = rows[source.fitted]
        return (source.weight[source.fitted] * normal_density(errors, log_sd)[fitted]).sum()
    for pattern in np.unique(source.fitted[source.fitted.any(axis=1)], axis=0):
        years, ages = np.flatnonzero((source.fitted == pattern).all(axis=1)), pattern.nonzero()[0]
        own = (matrix if matrix.ndim == 2 else matrix[years])[..., ages, :][..., ages]
        cells = np.ix_(years, ages)
        density = normal_density(errors[rows[cells]], log_sd[rows[cells]], own)
        total += (source.weight[cells] * density).sum()
    return total


def _report_indices(problem: StateSpaceProblem, history: Any, log_q: Any) -> None:
    """By the ages that an index counts: q as its geometric mean over the years, and any power."""
    names, rows = [index.name for index in problem.stock.indices], problem.observations
    q = power = pt.full((len(names), len(problem.stock.ages)), np.nan, dtype="float64")
    drift_sd = pt.zeros(len(names))
    for source in (one for one in problem.structure.sources if one.name in names):
        at, own = names.index(source.name), np.flatnonzero(rows["source"] == source.name)
        powers = pt.exp(history.of(source.log_power.broadcast(source.ages.shape)))
        for column in np.flatnonzero(source.seen.any(axis=0)):
            ages = np.flatnonzero(source.scale[:, column].any(axis=(0, 1)))
            q = q[at, ages].set(pt.exp(log_q[own[np.nonzero(source.seen)[1] == column]].mean()))
            power = power[at, ages].set(powers[column])
        if source.drift is not None and not is_replaced("catchability"):
            drift_sd = drift_sd[at].set(
                pt.exp(history.of(problem.structure.drifts[source.drift][0]))
            )
    current().add_coord("index", names)
    report("catchability", q, ("index", "age"))
    if any(source.log_power.weight.any() for source in problem.structure.sources):
        report("catchability_power", power, ("index", "age"))
    if problem.structure.drifts:
        report("q_drift_sd", drift_sd, "index")


def _report_correlations(problem: StateSpaceProblem, matrices: dict[str, Any]) -> None:
    """For the checks and the projections, which then need none of a user's code."""
    if not matrices:
        return
    ages, sources = problem.stock.ages, {s.name: s for s in problem.structure.sources}
    whole = []
    for name, matrix in matrices.items():
        at = sources[name].ages.astype(int) - ages[0]
        whole.append(pt.as_tensor(np.eye(len(ages)))[at[:, None], at].set(matrix))
        if sources[name].members or sources[name].given_correlation:
            notes().remarks.append(
                f"The correlation of '{name}' between ages changes by year. The fit allows for "
                "that, and the checks use its mean."
            )
    current().add_coords({"correlated_source": list(matrices), "other_age": ages})
    report("error_correlation", pt.stack(whole), ("correlated_source", "age", "other_age"))
