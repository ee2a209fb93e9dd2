"""The surplus production model as a PyMC graph. `graph/production.py` has its dynamics."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.graph.likelihood import likelihood, log_catchability
from bayesfish.assess.graph.model import Graph, is_replaced, named_data, notes, process, report
from bayesfish.assess.graph.observations import log_biomass_seen
from bayesfish.assess.graph.priors import log_prior, penalty, prior_variable, wall
from bayesfish.assess.graph.production import Path, exprel, follow
from bayesfish.assess.priors import Prior
from bayesfish.assess.production.drift import SHARES
from bayesfish.assess.production.layout import Structure
from bayesfish.assess.production.parameters import (
    LOG_B0,
    LOG_K,
    LOG_PROCESS_SD,
    LOG_R,
    SCALARS,
    SHAPE,
)
from bayesfish.assess.production.settings import CATCHABILITY, LEADING, OBSERVATION, PROCESS
from bayesfish.errors import InputError

# JABBA's, for log(B/K) outside its limits.
_LIMIT_PRECISION = 1000.0


def build_graph(model: Structure) -> Any:
    """Its variables have the names of a fit's posterior."""
    years, uncertain, names = model.years, model.uncertain, model.data.rows.fitted_indices
    coords: dict[str, Any] = {"year": years, "uncertain_year": years[uncertain], "index": names}
    with Graph(coords={name: labels for name, labels in coords.items() if len(labels)}) as graph:
        logs = _Logs(model)
        r = process("r", lambda: pt.exp(logs.row(LOG_R)), years.shape)
        K = process("K", lambda: pt.exp(logs.row(LOG_K)), years.shape)
        p = pt.expm1(logs.row(SHAPE)) if model.shape is None else model.shape
        b0, bmsy, fmsy = pt.exp(logs.row(LOG_B0)), K * pt.exp(logs.log_share()), r / (1 + p)
        points = {"r": r, "K": K, "p": p, "b0": b0, "msy": bmsy * fmsy, "bmsy": bmsy, "fmsy": fmsy}
        for name, value in points.items():
            report(name, value, "year" if np.ndim(value) else None)
        r, K = r * np.ones(years.size), K * np.ones(years.size)

        catch, given_f = _fishing(model, logs, K[0])
        path = follow(
            years,
            r=r,
            K=K,
            p=p,
            b0=b0,
            process_sd=pt.exp(logs.row(LOG_PROCESS_SD)) if model.process_error else None,
            catch=catch,
            dynamics=model.dynamics,
            given_f=given_f,
            max_f=model.max_f,
            start=model.first_path,
        )
        report("b_bmsy", path.biomass[:-1] / bmsy, "year")
        report("f_fmsy", path.harvest_rate / fmsy, "year")
        _limit_depletion(model, path.log_depletion)
        log_seen = log_biomass_seen(model.data, path.biomass, path.mean_biomass)
        if names:
            _observe(model, logs, log_seen, K[0], b0)
        if not (model.process_error or model.effort or any(map(is_replaced, "rK"))):
            _straighten(model, path, log_seen, K[0])
        notes().hidden |= {"log_depletion", "catch_error"}
        notes().settings["timing"], notes().complete = model.timing, True
    return graph


def _fishing(model: Structure, logs: "_Logs", first_k: Any) -> tuple[Any, Any]:
    """The true catch that is known, and the F that effort causes beside it."""
    catch = notes().expressions["input", "catch"] = named_data(
        "reported_catch", model.catch, "year"
    )
    if (uncertain := model.uncertain).size:
        error = pm.Normal("catch_error", dims="uncertain_year") * model.catch_sd[uncertain]
        catch = catch[uncertain].set(catch[uncertain] * pt.exp(error))
        notes().roles["catch_error"] = "random"
    if not model.effort:
        return catch, 0.0
    if is_replaced("catchability"):
        raise InputError('Catchability cannot be replaced where conditioning = "effort".')
    notes().expressions |= {("input", name): symbol for name, symbol in model.effort.items()}
    q = pt.exp(pt.stack([logs.log_q(i, first_k) for i in range(logs.indices)]))
    effort = named_data("effort", model.effort["by_index"], ("year", "index"))
    return catch * model.effort["rest"], effort @ q


def _limit_depletion(model: Structure, x: Any) -> None:
    if model.depletion_limits:
        outside = x[:-1] - pt.clip(x[:-1], *np.log(model.depletion_limits))
        wall("limits", outside, _LIMIT_PRECISION**-0.5)
    grid = np.linspace(-7, 1, 4001)
    for year, settings in model.depletion.items():
        prior, at = Prior(**settings), x[year - model.years[0]]
        top = np.nanmax(np.nan_to_num(prior._log_density(np.exp(grid)) + grid, posinf=-99))
        penalty(f"depletion[{year}]", log_prior(prior, pt.exp(at)) + at, top)


def _observe(model: Structure, logs: "_Logs", log_seen: Any, first_k: Any, b0: Any) -> None:
    rows, places = model.data.rows, range(logs.indices)
    log_q = log_catchability(rows, lambda n: logs.log_q(rows.fitted_indices.index(n), first_k))
    by_index = [log_q[model.source == i] for i in places]
    by_index = [own.mean() if is_replaced("catchability") else own[0] for own in by_index]
    q = report("q", pt.exp(pt.stack(by_index)), "index")
    log_sigma = pt.stack([logs.row(SCALARS + logs.indices + i) for i in places])
    sigma, variance = report("sigma", pt.exp(log_sigma), "index"), pt.exp(2 * log_sigma)
    for name, value in {"unfished_index": q * first_k, "sigma_squared": variance}.items():
        if any(parameter.name == name for parameter in model.free):
            report(name, value, "index")
    mean = log_q + log_seen
    if model.drift.size:
        drift = (_drift_terms(logs.indices, model.drift)[model.source] * model.drift).sum(axis=1)
        mean, notes().expressions["drift", "q"] = mean + drift, drift
    log_sd = pt.log(rows.known_variance + variance[model.source]) / 2
    likelihood(rows, mean, log_sd, errors=model.errors, degrees_of_freedom=model.degrees_of_freedom)
    if model.b0_penalty:
        # ASPIC counts log(B1/K) above zero as one more squared residual.
        above = pt.maximum(pt.log(b0), 0) / sigma[0]
        pm.Potential("b0_penalty", -model.b0_penalty * above**2 / 2)


def _drift_terms(indices: int, basis: Array) -> Any:
    """Standard normal, with a potential that makes each term's sd one of `SHARES`."""
    pm.modelcontext(None).add_coord("term", length=basis.shape[1])
    terms = pm.Normal("q_drift_terms", dims=("index", "term"))
    squares = (terms**2).sum(axis=0)
    ratios = sum(pt.exp(squares * (1 - share**-2) / 2) / share**indices for share in SHARES)
    pm.Potential("q_drift_shares", pt.log(ratios / len(SHARES)).sum())
    notes().roles["q_drift_terms"] = "random"
    return terms


def _straighten(model: Structure, path: Path, log_seen: Any, first_k: Any) -> None:
    """Declare the coordinates of `inference.offsets`, for a path that the catch alone sets.

    The catch puts a cliff under the stock's size, and the data put the parameters on a thin curved
    ridge along its edge. The harmonic mean of biomass falls to zero at the cliff, so adding its log
    to the size moves the cliff out of reach. And each q gives way to the level of its index.
    """
    if not (leading := [p.label for p in model.free if p.name in LEADING]):
        return
    offsets = {leading[-1]: -pt.log((1 / path.biomass).mean())}
    for one in model.free if not is_replaced("catchability") else ():
        if one.name in CATCHABILITY:
            level = log_seen[np.isin(model.source, one.members)].mean()
            offsets[one.label] = level if one.name == "q" else level - pt.log(first_k)
    notes().expressions |= {("offset", name): offset for name, offset in offsets.items()}


class _Logs:
    """The rows of `linear_map`. A parameter joins the graph when a row first needs it."""

    def __init__(self, model: Structure) -> None:
        self._model, self.indices = model, (len(model.base) - SCALARS) // 2
        self._free, self.log_share = cache(self._parameter), cache(self._log_share)

    def row(self, at: int) -> Any:
        return self._sum(self._model.matrix[at], self._model.base[at])

    def log_q(self, index: int, first_k: Any) -> Any:
        """Where the parameter is the unfished index, q follows from the K that the graph uses."""
        matrix, base, at = self._model.matrix, self._model.base, SCALARS + index
        if index not in self._model.by_unfished_index:
            return self.row(at)
        return self._sum(matrix[at] + matrix[LOG_K], base[at] + base[LOG_K]) - pt.log(first_k)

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
        parameter: Any = self._model.free[place]
        name, offset, noted = parameter.label, parameter.offset, notes()
        follows = {"r": "r", "K": "K", "fmsy": "r", "bmsy": "K", "msy": "rK"}.get(name, "")
        if any(map(is_replaced, follows)):  # the plain name belongs to the values by year
            name += "_base"
        is_variance = parameter.name in (*PROCESS, *OBSERVATION)
        variable = prior_variable(
            name, parameter.prior, start=parameter.value, role="variance" if is_variance else "mean"
        )
        noted.bounds[name] = (*parameter.prior.prior._support(), offset)
        noted.expressions["limits", name] = pt.log(parameter.limits + offset)
        noted.phases[name] = parameter.phase
        if self._model.penalize is not True:
            (noted.natural if self._model.penalize else noted.vague).add(name)
        if parameter.members:
            noted.hidden.add(name)
        return pt.log(variable + offset)
