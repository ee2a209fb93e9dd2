"""Residuals of a graph with states, which are independent and standard normal if it is right."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayesfish._types import Array
from bayesfish.assess.bound_graph import BoundGraph
from bayesfish.inference import processes
from bayesfish.inference.evaluator import TapeEvaluator
from bayesfish.inference.laplace import inner_mode
from bayesfish.inference.maximum_likelihood import Likelihood
from bayesfish.inference.one_step import one_step_residuals
from bayesfish.inference.parts import Parts


def one_step(graph: BoundGraph, parts: Parts, rows: pd.DataFrame, theta: Array) -> Array:
    """In the order of year, source and age, with NaN for a row that has no weight.

    States of the first year that no process gives a density get a vague one, as in SAM.
    """
    evaluator, name = graph.evaluator, str(graph.form.notes.likelihood)
    assert isinstance(evaluator, TapeEvaluator)
    order = np.argsort(rows["year"].to_numpy(), kind="stable")
    vague, names = parts.periods == 0, list(graph.form.notes.processes)
    held = processes.places_of(evaluator, names) if names else np.empty(0, dtype=int)
    vague[held[(held >= 0) & (held < parts.states)]] = False
    with threadpool_limits(1):
        return one_step_residuals(
            evaluator,
            parts,
            theta,
            densities=("term", name),
            observed=("data", name),
            others=[key for key in graph.likelihood_terms if key != ("term", name)],
            order=order[rows["weight"].to_numpy()[order] > 0],
            vague=vague,
        )


def of_processes(
    graph: BoundGraph, likelihood: Likelihood, theta: Array, rng: np.random.Generator | None
) -> pd.DataFrame:
    """`process, year, age, standardized`: the shocks in one draw.

    With `rng`, theta is an estimate, and the states are first drawn given its parameters.
    """
    if rng and likelihood.joint and (mode := inner_mode(likelihood.joint, theta)):
        noise = mode.factor.backward(rng.standard_normal(likelihood.joint.inner))
        theta = mode.theta + np.pad(noise, (0, theta.size - noise.size))
    labelled = {name: own for name, own in graph.form.notes.processes.items() if own}
    tables = [pd.DataFrame(columns=["process", "year", "age", "standardized"])] * (not labelled)
    for name, shocks in graph.values(theta[None], labelled, "shocks").items():
        title, years, ages = labelled[name]
        cells = {"year": np.tile(years, len(ages)), "age": np.repeat(ages, len(years))}
        standardized = shocks[0, len(shocks[0]) - len(years) :].T.ravel()
        tables.append(pd.DataFrame({"process": title, **cells, "standardized": standardized}))
    table = pd.concat(tables, ignore_index=True)
    order = np.lexsort(
        [table["year"], table["age"], table["process"], table["process"] != "numbers"]
    )
    return table.iloc[order].reset_index(drop=True)
