"""The production model as a PyMC graph. This defines it; the kernel only speeds it up."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.graph.likelihood import likelihood, log_catchability
from bayesfish.assess.graph.model import Graph, is_replaced, notes, process, report
from bayesfish.assess.graph.observations import log_biomass_seen
from bayesfish.assess.graph.priors import log_prior, prior_variable
from bayesfish.assess.graph.production import Path, exprel, follow
from bayesfish.assess.production.drift import SHARES
from bayesfish.assess.production.parameters import (
    LOG_B0,
    LOG_K,
    LOG_PROCESS_SD,
    LOG_R,
    SCALARS,
    SHAPE,
)
from bayesfish.assess.production.problem import LIMIT_PRECISION, BoundProduction
from bayesfish.assess.production.settings import OBSERVATION, PROCESS
from bayesfish.errors import InputError


def build(problem: BoundProduction, guess: Array, first_path: Array) -> Any:
    """Its variables have the names of a fit's posterior, and start from w = `guess`."""
    settings, stock, years = problem.model, problem.stock, problem.stock.years
    coords: dict[str, Any] = {
        "year": years,
        "uncertain_year": years[problem.uncertain],
        "index": problem.names,
    }
    with Graph(coords={name: labels for name, labels in coords.items() if len(labels)}) as graph:
        logs = _Logs(problem, guess)
        r = process("r", lambda: pt.exp(logs.row(LOG_R)), years.shape)
        K = process("K", lambda: pt.exp(logs.row(LOG_K)), years.shape)
        p, b0 = pt.expm1(logs.row(SHAPE)), pt.exp(logs.row(LOG_B0))
        bmsy, fmsy = K * pt.exp(logs.log_share()), r / (1 + p)
        points = {"r": r, "K": K, "p": p, "b0": b0, "msy": bmsy * fmsy, "bmsy": bmsy, "fmsy": fmsy}
        for name, value in points.items():
            report(name, value, "year" if value.ndim else None)
        r, K = r * np.ones(years.size), K * np.ones(years.size)

        catch, given_f = pm.Data("reported_catch", problem.catch, dims="year"), 0.0
        if (uncertain := problem.uncertain).size:
            error = pm.Normal("catch_error", dims="uncertain_year") * problem.catch_sd[uncertain]
            catch = catch[uncertain].set(catch[uncertain] * pt.exp(error))
            notes().roles["catch_error"] = "random"
        if problem.effort and problem.names:
            if is_replaced("catchability"):
                raise InputError('Catchability cannot be replaced where conditioning = "effort".')
            effort = pm.Data("effort", problem.effort.by_index, dims=("year", "index"))
            q = pt.exp(pt.stack([logs.log_q(i, K[0]) for i in range(len(problem.names))]))
            given_f, catch = effort @ q, catch * problem.effort.rest

        process_sd = pt.exp(logs.row(LOG_PROCESS_SD)) if settings.process_error else None
        path = follow(
            *(stock, r, K, p, b0, process_sd, catch, problem.mode),
            given_f=given_f,
            max_f=problem.max_f,
            start=first_path,
        )
        report("b_bmsy", path.biomass[:-1] / bmsy, "year")
        report("f_fmsy", path.harvest_rate / fmsy, "year")
        _limit_depletion(problem, path.log_depletion)
        if problem.names:
            _observe(problem, logs, path, K[0], b0)
        notes().settings["timing"] = settings.timing
        notes().remarks += problem.notes
        notes().complete = True
    return graph


def _limit_depletion(problem: BoundProduction, x: Any) -> None:
    if problem.model.depletion_limits:
        outside = x[:-1] - pt.clip(x[:-1], *np.log(problem.model.depletion_limits))
        pm.Potential("limits", -LIMIT_PRECISION * outside**2 / 2)
    for year, prior in problem.model.depletion.items():
        at = x[year - problem.stock.years[0]]
        pm.Potential(f"depletion[{year}]", log_prior(prior._within(0, np.inf), pt.exp(at)) + at)


def _observe(problem: BoundProduction, logs: "_Logs", path: Path, first_k: Any, b0: Any) -> None:
    settings, observed, rows = problem.model, problem.observed, problem.observations
    places = range(len(problem.names))
    log_q = log_catchability(
        problem.stock, rows, lambda name: logs.log_q(problem.names.index(name), first_k)
    )
    report("q", pt.exp(pt.stack([log_q[observed.source == i].mean() for i in places])), "index")
    sigma = pt.exp(pt.stack([logs.row(SCALARS + len(places) + i) for i in places]))
    sd = pt.sqrt(observed.known_variance + report("sigma", sigma, "index")[observed.source] ** 2)
    mean = log_q + log_biomass_seen(observed, path.biomass, path.mean_biomass)
    if problem.drift.size:
        mean += (_drift_terms(problem)[observed.source] * problem.drift).sum(axis=1)
    likelihood(rows, mean, sd, str(settings.errors), settings.degrees_of_freedom, "indices")
    if settings.b0_penalty:
        above = pt.maximum(pt.log(b0), 0) / sigma[0]
        pm.Potential("b0_penalty", -settings.b0_penalty * above**2 / 2)


def _drift_terms(problem: BoundProduction) -> Any:
    """Standard normal, with a potential that makes each term's sd one of `SHARES`."""
    pm.modelcontext(None).add_coord("term", np.arange(problem.drift.shape[1]))
    terms = pm.Normal("q_drift_terms", dims=("index", "term"))
    squares, count = (terms**2).sum(axis=0), len(problem.names)
    ratios = sum(pt.exp(squares * (1 - share**-2) / 2) / share**count for share in SHARES)
    pm.Potential("q_drift_shares", pt.log(ratios / len(SHARES)).sum())
    notes().roles["q_drift_terms"] = "random"
    return terms


class _Logs:
    """The rows of `linear_map`. A parameter joins the graph when a row first needs it."""

    def __init__(self, problem: BoundProduction, guess: Array) -> None:
        self._problem, self._guess = problem, guess
        self._free, self.log_share = cache(self._parameter), cache(self._log_share)

    def row(self, at: int) -> Any:
        return self._sum(self._problem.matrix[at], self._problem.base[at])

    def log_q(self, index: int, first_k: Any) -> Any:
        """Where the parameter is the unfished index, q follows from the K that the graph uses."""
        problem, at = self._problem, SCALARS + index
        if not any(p.name == "unfished_index" and index in p.members for p in problem.parameters):
            return self.row(at)
        with_k = problem.matrix[at] + problem.matrix[LOG_K], problem.base[at] + problem.base[LOG_K]
        return self._sum(*with_k) - pt.log(first_k)

    def _log_share(self) -> Any:
        """Of Bmsy/K."""
        return -1 / exprel(self.row(SHAPE))

    def _sum(self, factors: Array, base: float) -> Any:
        # Terms that are zero are left out, as PyTensor can rewrite them without end.
        terms = (
            by * (self._free(j) if j < len(factors) - 1 else self.log_share())
            for j, by in enumerate(factors)
            if by
        )
        return sum(terms, pt.constant(base, dtype="float64"))

    def _parameter(self, place: int) -> Any:
        parameter, settings = self._problem.free[place], self._problem.model
        prior, name = settings.priors[parameter.label], parameter.label
        # These names then belong to the values by year.
        follows = {"r": "r", "K": "K", "fmsy": "r", "bmsy": "K", "msy": "rK"}.get(name, "")
        name += "_base" * any(map(is_replaced, follows))
        start, (lower, upper) = np.exp(self._guess[place]) - parameter.offset, prior._support()
        inside = lower * (1 + 1e-9) < start < upper * (1 - 1e-9)
        is_variance = parameter.name in (*PROCESS, *OBSERVATION)
        if not settings.penalize and parameter.name not in PROCESS:
            notes().vague.add(name)
        variable = prior_variable(
            name, prior, start=start if inside else None, role="variance" if is_variance else "mean"
        )
        return pt.log(variable + parameter.offset)
