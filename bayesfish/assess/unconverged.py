"""What to say of a posterior that has not converged: where the fault lies, and what to try."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from bayesfish._types import Array
from bayesfish.assess.problem import Problem
from bayesfish.errors import InputError
from bayesfish.inference.mixing import ESS_LIMIT, RHAT_LIMIT, mixing_table
from bayesfish.inference.nuts import Sample, by_sample

_SERIES = ("ssb", "fbar", "biomass")
_MOST_NAMED, _MOST_COMPARED = 3, 100
# The divergent draws must lie so many sds to one side, and chance must be this unlikely a cause.
_LEAST_SHIFT, _SIGNIFICANCE = 0.5, 0.1


class _Mark(NamedTuple):
    chance: float
    name: str
    words: str


def warning(sample: Sample, problem: Problem) -> str:
    posterior, parameters = sample.posterior, []
    with suppress(InputError):  # a user's graph may have no priors
        parameters = problem.prior_names(by_sample(posterior))
    series = [name for name in _SERIES if name in posterior and name not in parameters][:2]
    diverging = sample.sample_stats["diverging"].values.ravel()
    marks = _marks(posterior[[*parameters, *series]], diverging) if diverging.any() else []
    slow = _slowest(posterior[parameters]) if parameters else []

    parts = [f"The posterior has NOT converged: {'; '.join(sample.failures)}."]
    parts.append("Do not use these results.")
    if marks:
        parts.append(f"In the divergent draws, {'; '.join(mark.words for mark in marks)}.")
    elif diverging.any():
        parts.append("No parameter marks out the divergent draws.")
    if slow:
        parts.append(f"The parameters that mix worst are {', '.join(slow)}.")
    suspects = dict.fromkeys([*(mark.name for mark in marks if mark.name in parameters), *slow])
    priors = f" to {', '.join([*suspects][:_MOST_NAMED])}" if suspects else ""
    return " ".join(
        [*parts, sample.ending, f"Else give firmer priors{priors}, or simplify the model."]
    )


def _slowest(parameters: xr.Dataset) -> list[str]:
    """Those that fail a check, by their least ESS."""
    table = mixing_table(parameters)
    table["ess"] = table[["ess_bulk", "ess_tail"]].min(axis=1)
    failed = table[(table["ess"] <= ESS_LIMIT) | (table["rhat"] >= RHAT_LIMIT)].sort_values("ess")
    return [*dict.fromkeys(label.split("[")[0] for label in failed["quantity"])][:_MOST_NAMED]


def _marks(posterior: xr.Dataset, diverging: Array) -> list[_Mark]:
    """For each variable, the element whose ranks are most unusual among the divergent draws.

    The test is van der Waerden's, on normal scores, with Bonferroni's correction for the elements.
    """
    marked = np.flatnonzero(diverging)
    marked, marks = marked[:: -(-len(marked) // _MOST_COMPARED)], []
    for name, variable in posterior.data_vars.items():
        ordered = variable.transpose("chain", "draw", ...)
        values = ordered.values.reshape(len(diverging), -1)
        ranks = [
            (values < row).sum(axis=0) + (values == row).sum(axis=0) / 2 for row in values[marked]
        ]
        shifts = ndtri(np.divide(ranks, len(values)).clip(1e-6)).mean(axis=0)
        worst = np.abs(shifts).argmax()
        shift, own = shifts[worst], values[:, worst]
        chance = 2 * ndtr(-abs(shift) * np.sqrt(len(marked))) * len(shifts) * len(posterior)
        if chance < _SIGNIFICANCE and abs(shift) > _LEAST_SHIFT:
            place = zip(ordered.dims[2:], np.unravel_index(worst, ordered.shape[2:]), strict=True)
            at = ", ".join(str(ordered[dim].values[i]) for dim, i in place)
            there = np.median(own[diverging.astype(bool)])
            words = (
                f"{f'{name}[{at}]' if at else name} is {'high' if shift > 0 else 'low'} "
                f"({there:.3g}, against {np.median(own):.3g} in all)"
            )
            marks.append(_Mark(chance, str(name), words))
    return sorted(marks)[:_MOST_NAMED]
