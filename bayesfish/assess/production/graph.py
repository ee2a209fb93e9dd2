"""The production model as a plain PyMC graph, with the log states as its parameters."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.priors import SETTINGS, Prior
from bayesfish.assess.production.observations import YEAR_MEAN
from bayesfish.assess.production.parameters import SCALARS, SHAPE
from bayesfish.assess.production.problem import EXCESS_SD, LIMIT_PRECISION, BoundProduction
from bayesfish.population.production import DISCRETE, LEAST_SHARE, NODES, WEIGHTS, solve_f


class _Root(pytensor.graph.Op):
    """The F that takes the catch, and the slope of F - catch/mean biomass there, as constants."""

    __props__ = ("mode", "max_f")

    def __init__(self, mode: int, max_f: float) -> None:
        self.mode, self.max_f = mode, max_f

    def make_node(self, *given: Any) -> Any:
        inputs = [pt.as_tensor(value) for value in given]
        return pytensor.graph.Apply(self, inputs, [inputs[0].type(), inputs[0].type()])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False, False]] * 5

    def perform(self, node: Any, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        def solve(x: float, r: float, p: float, catch: float, other: float) -> tuple[float, float]:
            f, _, log_mean = solve_f(x, r, p, catch, self.mode, self.max_f, other)
            return f, max(1 + f * log_mean[4], 1e-3)

        outputs[0][0], outputs[1][0] = np.vectorize(solve, otypes=[float, float])(*inputs)


def build(problem: BoundProduction, guess: Array, first_path: Array) -> Any:
    """Its variables have the names of a fit's posterior, and start from w = `guess`."""
    settings, years, indices = problem.model, problem.stock.years, len(problem.names)
    coords = {
        "year": years,
        "state_year": np.r_[years, years[-1] + 1],
        "uncertain_year": years[problem.uncertain],
        "index": problem.names,
        "observation": problem.observations.index,
    }
    with pm.Model(coords={name: labels for name, labels in coords.items() if len(labels)}) as model:
        logs, log_m, log_share = _parameters(problem, guess)
        r, K, b0, process_sd = (pt.exp(logs[row]) for row in range(SCALARS) if row != SHAPE)
        p = pt.expm1(log_m)
        log_q, log_sigma = (
            pt.as_tensor(logs[at:][:indices]) for at in (SCALARS, SCALARS + indices)
        )
        catch = pm.Data("reported_catch", problem.catch, dims="year")
        if (uncertain := problem.uncertain).size:
            error = pm.Normal("catch_error", dims="uncertain_year")
            catch = catch[uncertain].set(
                catch[uncertain] * pt.exp(problem.catch_sd[uncertain] * error)
            )
        given_f = pt.zeros(years.size)
        if problem.effort and indices:
            effort = pm.Data("effort", problem.effort.by_index, dims=("year", "index"))
            given_f, catch = effort @ pt.exp(log_q), catch * problem.effort.rest

        if settings.process_error:
            x = pm.Flat("log_depletion", dims="state_year")
            model.set_initval(x, first_path)
        else:
            later = pytensor.scan(
                lambda share, f, now, r, p: _step(problem, now, r, p, share, f)[0],
                sequences=[catch / K, given_f],
                outputs_info=[pt.log(b0)],
                non_sequences=[r, p],
                return_updates=False,
            )
            x = pt.concatenate([pt.log(b0)[None], later])
        end, fished, excess = _step(problem, x[:-1], r, p, catch / K, given_f)
        catch = catch + given_f * K * pt.exp(fished)
        if settings.process_error:
            expected = pt.concatenate([pt.log(b0)[None], end])
            pm.Potential("process", pm.logp(pm.Normal.dist(expected, process_sd), x))
        pm.Potential("excess_catch", -((excess / EXCESS_SD) ** 2) / 2)
        if settings.depletion_limits:
            outside = x[:-1] - pt.clip(x[:-1], *np.log(settings.depletion_limits))
            pm.Potential("limits", -LIMIT_PRECISION * outside**2 / 2)
        for year, prior in problem.model.depletion.items():
            at = x[year - years[0]]
            pm.Potential(f"depletion[{year}]", _log_density(prior, pt.exp(at)) + at)

        sigma = pt.exp(log_sigma)
        if indices:
            _observe(problem, x, fished + (x[1:] - end) / 2, log_q + pt.log(K), sigma)
        if indices and settings.b0_penalty:
            pm.Potential(
                "b0_penalty",
                -settings.b0_penalty * (pt.log(b0).clip(0, np.inf) / sigma[0]) ** 2 / 2,
            )
        bmsy, fmsy, rate = K * pt.exp(log_share), r / (1 + p), catch / K / pt.exp(fished)
        biomass = K * pt.exp(x)
        reported = {
            None: {"r": r, "K": K, "p": p, "b0": b0, "msy": bmsy * fmsy, "bmsy": bmsy}
            | {"fmsy": fmsy, "biomass_next": biomass[-1]},
            "index": {"q": pt.exp(log_q), "sigma": sigma} if indices else {},
            "year": {"biomass": biomass[:-1], "harvest_rate": rate, "catch": catch}
            | {"b_bmsy": biomass[:-1] / bmsy, "f_fmsy": rate / fmsy},
        }
        for dims, values in reported.items():
            for name in (name for name in values if name not in model.named_vars):
                pm.Deterministic(name, values[name], dims=dims)
    return model


def _parameters(problem: BoundProduction, guess: np.ndarray) -> tuple[Any, Any, Any]:
    """The rows of `linear_map`, log(1 + p), and log(Bmsy/K)."""
    logs = []
    for parameter, start in zip(problem.free, guess, strict=True):
        prior = problem.model.priors[parameter.label]
        variable = prior_variable(parameter.label, prior)
        value = np.exp(start) - parameter.offset
        if prior._support()[0] * (1 + 1e-9) < value < prior._support()[1] * (1 - 1e-9):
            pm.modelcontext(None).set_initval(variable, value)
        logs.append(pt.log(variable + parameter.offset))

    def row(at: int, values: list[Any]) -> Any:
        # Terms that are zero are left out, as PyTensor can rewrite them without end.
        terms = (by * value for by, value in zip(problem.matrix[at], values, strict=False) if by)
        return sum(terms, pt.constant(problem.base[at], dtype="float64"))

    log_m = row(SHAPE, logs)
    log_share = -1 / _exprel(log_m)
    return [row(at, [*logs, log_share]) for at in range(len(problem.base))], log_m, log_share


def _exprel(z: Any) -> Any:
    small = abs(z) < 1e-5
    safe = pt.switch(small, 1.0, z)
    return pt.switch(small, 1 + z / 2 + z**2 / 6, pt.expm1(safe) / safe)


def _step(
    problem: BoundProduction, x: Any, r: Any, p: Any, catch: Any, given_f: Any
) -> tuple[Any, Any, Any]:
    """The next log(B/K), that which the harvest rate applies to, and the catch's excess."""
    if problem.mode == DISCRETE:
        grown = 1 - r * x * _exprel(p * x)
        grown = pt.switch(grown < 0.5, 0.25 / (1 - pt.minimum(grown, 0.5)), grown)
        share = grown - catch / pt.exp(x)
        excess = pt.log(2 - pt.minimum(share / LEAST_SHARE, 1))
        return x + pt.log(pt.maximum(share, LEAST_SHARE)) - excess, x, excess

    def log_depletion(time: Any, x: Any, f: Any) -> Any:
        decay = (p * f - r) * time
        w = -x * _exprel(-p * x) * pt.exp(decay) + f * time * _exprel(decay)
        return -w / _exprel(pt.log1p(p * w))

    def mean(f: Any) -> Any:
        return (WEIGHTS * pt.exp(log_depletion(NODES, x[..., None], (f + given_f)[..., None]))).sum(
            axis=-1
        )

    # One step of Newton's method from the root gives F its implicit derivative.
    root, slope = _Root(problem.mode, problem.max_f)(x, r, p, catch, given_f)
    f = pt.minimum(root + (catch / mean(root) - root) / slope, problem.max_f)
    excess = pt.log(pt.maximum(catch / problem.max_f / mean(f), 1))
    return log_depletion(1.0, x, f + given_f), pt.log(mean(f)), excess


def _observe(problem: BoundProduction, x: Any, year_mean: Any, levels: Any, sigma: Any) -> None:
    year, index = (
        pm.Data(f"observed_{n}", c, dims="observation")
        for n, c in zip(("year", "index"), problem.observed[:2], strict=True)
    )
    names = ("log_index", "time", "known_variance", "weight")
    observed, time, known, weight = (
        pm.Data(name, column, dims="observation")
        for name, column in zip(names, problem.observed[2:], strict=True)
    )
    late = pt.maximum(time, 0)
    between = pt.log((1 - late) * pt.exp(x[year]) + late * pt.exp(x[year + 1]))
    mean = levels[index] + pt.switch(pt.eq(time, YEAR_MEAN), year_mean[year], between)
    sd = pt.sqrt(known + sigma[index] ** 2)
    if problem.model.errors == "normal":
        family, settings = pm.Normal, {"sigma": sd}
    elif problem.model.errors == "laplace":
        family, settings = pm.Laplace, {"b": sd / np.sqrt(2)}
    else:
        family, settings = pm.StudentT, {"sigma": sd, "nu": problem.model.degrees_of_freedom}
    family("indices", mu=mean, **settings, observed=observed, dims="observation")
    if (problem.observed.weight != 1).any():
        pm.Potential("weights", (weight - 1) * pm.logp(family.dist(mu=mean, **settings), observed))


def _log_density(prior: Prior, value: Any) -> Any:
    """Of a prior on depletion, which is truncated at zero if it reaches below."""
    settings = {key: getattr(prior, key) for key in SETTINGS[prior.dist]}
    if prior.dist == "LogNormal":
        settings["mu"] = np.log(settings.pop("median"))
    return pm.logp(getattr(pm, prior.dist).dist(**settings), value) - np.log(prior._scipy().sf(0))
