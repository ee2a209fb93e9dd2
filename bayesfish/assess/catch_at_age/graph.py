"""The catch-at-age model as a plain PyMC graph, with its data in shared variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.catch_at_age.layout import Block, Layout
from bayesfish.assess.catch_at_age.problem import CatchAtAgeProblem
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.population.recruitment import CURVES

_BY_CELL = ("year", "age")


def build_graph(problem: CatchAtAgeProblem) -> Any:
    """Its variables have the names that they have in a fit's posterior."""
    stock, layout = problem.stock, problem.layout
    coords = {"year": stock.years, "age": stock.ages, "observation": range(len(layout.seen.year))}
    with pm.Model(coords=coords) as model:
        data = {
            name: pm.Data(str(name), values.values.copy(), dims=_BY_CELL)
            for name, values in stock.data.items()
            if values.ndim == 2 and not str(name).startswith(("catch_numbers", "land", "discards"))
        }
        scalars = {
            name: prior_variable(name, s.prior) if s.prior else pm.Data(name, s.fixed)
            for name, s in layout.scalars.items()
        }
        eta = _linear_predictors(model, layout, scalars)
        shape = data["maturity"].shape
        f = pt.set_subtensor(pt.zeros(shape.prod())[layout.fished], pt.exp(eta[layout.spans["f"]]))
        f = pm.Deterministic("f", f.reshape(shape), dims=_BY_CELL)
        m = scalars.get("m_level", 1.0) * data["natural_mortality"]
        log_recruits, z = eta[layout.spans["r"]], f + m
        ahead = _numbers(
            log_recruits, eta[layout.spans["n1"]], z, len(stock.ages), stock.plus_group
        )
        numbers = pm.Deterministic("numbers", ahead[:-1], dims=_BY_CELL)
        caught = numbers * f / z * -pt.expm1(-z)
        spawning = numbers * pt.exp(-f * data["f_before_spawning"] - m * data["m_before_spawning"])

        assert stock.fbar is not None
        in_fbar = (stock.ages >= stock.fbar[0]) & (stock.ages <= stock.fbar[1])
        series = {
            "ssb": (spawning * data["stock_weight"] * data["maturity"]).sum(axis=1),
            "fbar": f @ pm.Data("fbar_weight", in_fbar / in_fbar.sum(), dims="age"),
            "recruits": numbers[:, 0],
            "biomass": (numbers * data["stock_weight"]).sum(axis=1),
            "catch": (caught * data["catch_weight"]).sum(axis=1),
        }
        for name, values in series.items():
            pm.Deterministic(name, values, dims="year")
        if problem.model.recruitment != "none":
            deviations = log_recruits - _log_curve(problem, scalars, spawning)
            rho = scalars.get("recruitment_rho", 0.0)
            pm.Potential("recruitment", _ar1(deviations[None], scalars["recruitment_sd"], rho))
        _observe(problem, eta, ahead, f, m, caught)
    return model


def _linear_predictors(model: Any, layout: Layout, scalars: dict[str, Any]) -> Any:
    eta = pt.zeros(len(layout.guess))
    for name, scalar in layout.scalars.items():
        if scalar.cells:
            eta = pt.inc_subtensor(eta[scalar.cells], pt.log(scalars[name]))
    for name in dict.fromkeys(block.name for block in layout.blocks):
        blocks = [block for block in layout.blocks if block.name == name]
        columns = np.hstack([block.columns for block in blocks])
        model.add_coord(f"{name}_element", np.arange(columns.shape[1]))
        effect = pm.Data(f"{name}_design", columns) @ _coefficients(blocks[0], scalars)
        eta = pt.inc_subtensor(eta[blocks[0].cells], effect)
    return eta


def _coefficients(block: Block, scalars: dict[str, Any]) -> Any:
    dims = f"{block.name}_element"
    if block.prior:
        return prior_variable(block.name, block.prior, dims)
    if block.sd and not block.rho:
        return pm.Normal(block.name, 0, scalars[block.sd], dims=dims)
    values = pm.Flat(block.name, dims=dims)
    if block.sd and block.rho:
        series = values.reshape((-1, block.period))
        pm.Potential(f"{block.name}_prior", _ar1(series, scalars[block.sd], scalars[block.rho]))
    return values


def _ar1(series: Any, sd: Any, rho: Any) -> Any:
    first = pm.logp(pm.Normal.dist(0, sd), series[:, 0])
    later = pm.logp(pm.Normal.dist(rho * series[:, :-1], sd * pt.sqrt(1 - rho**2)), series[:, 1:])
    return first.sum() + later.sum()


def _numbers(log_recruits: Any, log_first_year: Any, z: Any, ages: int, plus_group: bool) -> Any:
    """With one more year than Z has. Each age is the one before it, shifted by a year."""
    columns = [pt.concatenate([log_recruits, log_recruits[-1:]])[: z.shape[0] + 1]]
    for a in range(1, ages):
        columns.append(pt.concatenate([log_first_year[a - 1 : a], columns[-1][:-1] - z[:, a - 1]]))
    if plus_group:
        # N[y] = sum over x <= y of arrivals[x] exp(D[x] - D[y]), where D adds up the group's Z.
        # D is measured from its middle, which keeps the exponentials within range.
        decay = pt.concatenate([pt.zeros(1), pt.cumsum(z[:, -1])]) - z[:, -1].sum() / 2
        columns[-1] = pt.log(pt.cumsum(pt.exp(columns[-1] + decay))) - decay
    return pt.exp(pt.stack(columns, axis=1))


def _log_curve(problem: CatchAtAgeProblem, scalars: dict[str, Any], spawning: Any) -> Any:
    curve, unfished = problem.layout.spawners, scalars["unfished_recruits"]
    if "steepness" not in scalars:
        return pt.log(unfished)
    biology = pm.Data("mean_biology", curve.biology)
    m = scalars.get("m_level", 1.0) * biology[0]
    spawners = biology[1] * pt.exp(m - pt.cumsum(m) - m * biology[2])
    per_recruit = spawners.sum()
    if problem.stock.plus_group:
        per_recruit += spawners[-1] / pt.expm1(m[-1])
    fecundity = pm.Data("fecundity", curve.fecundity)
    ssb = (spawning * fecundity).sum(axis=1)[pm.Data("parents", curve.parents)]
    s, h = ssb / (unfished * per_recruit), scalars["steepness"]
    return pt.log(unfished) + CURVES[str(problem.model.recruitment)].log_relative(s, h, pt)


def _observe(
    problem: CatchAtAgeProblem, eta: Any, numbers: Any, f: Any, m: Any, caught: Any
) -> None:
    layout, seen = problem.layout, problem.layout.seen
    arrays = {
        "part_row": seen.row,
        "part_cell": seen.cell,
        "part_f_cell": seen.f_cell,
        "part_is_catch": seen.is_catch[seen.row].astype(float),
        "part_scale": seen.scale,
        "part_f_share": seen.f_share,
        "part_m_share": seen.m_share,
    }
    row, cell, within, is_catch, scale, f_share, m_share = (
        pm.Data(*pair) for pair in arrays.items()
    )
    arrays = {"log_observed": seen.observed, "se": seen.se, "weight": seen.weight}
    arrays |= {"q_cell": layout.q_cell, "sd_cell": layout.sd_cell}
    observed, se, weight, q_cell, sd_cell = (
        pm.Data(*pair, dims="observation") for pair in arrays.items()
    )

    alive = numbers.ravel()[cell] * pt.exp(
        -f_share * f.ravel()[within] - m_share * m.ravel()[within]
    )
    parts = scale * (is_catch * caught.ravel()[within] + (1 - is_catch) * alive)
    mean = pt.log(pt.inc_subtensor(pt.zeros_like(observed)[row], parts)) + eta[q_cell] * (
        q_cell >= 0
    )
    sd = pt.sqrt(se**2 + pt.exp(2 * eta[sd_cell]) * (sd_cell >= 0))
    family, settings = pm.Normal, {"mu": mean, "sigma": sd}
    if problem.model.errors == "student-t":
        family, settings["nu"] = pm.StudentT, pm.Data("nu", problem.model.degrees_of_freedom)
    if (seen.weight == 1).all():
        family("log_observation", **settings, observed=observed, dims="observation")
    else:
        pm.Potential("log_observation", weight * pm.logp(family.dist(**settings), observed))
