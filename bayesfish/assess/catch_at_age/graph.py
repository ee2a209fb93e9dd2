"""The catch-at-age model: cohorts that decay at Z = F + M, seen in the catch and the indices."""

from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesfish.assess.catch_at_age.defaults import FLOOR_STIFFNESS
from bayesfish.assess.catch_at_age.layout import Structure
from bayesfish.assess.graph import ages, observations
from bayesfish.assess.graph.likelihood import likelihood, log_catchability
from bayesfish.assess.graph.model import (
    Graph,
    current,
    is_replaced,
    named_data,
    notes,
    process,
    report,
)
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.graph.recruitment import about_curve
from bayesfish.assess.graph.smooths import effect
from bayesfish.assess.names import for_index, slugs
from bayesfish.assess.observations.expected import History


def build_graph(structure: Structure) -> Any:
    """Its variables have the names that they have in a fit's posterior."""
    population, submodels = structure.population, _Submodels(structure)
    shape = len(population.years), len(population.ages)
    with Graph(coords={"year": population.years, "age": population.ages}) as graph:

        def usual_f() -> Any:
            return (
                pt.zeros(np.prod(shape))[structure.fished]
                .set(pt.exp(submodels.log("f")))
                .reshape(shape)
            )

        def usual_m() -> Any:
            m = population.biology["natural_mortality"]
            if not is_replaced("natural_mortality"):
                notes().hidden.add(named_data("natural_mortality", m, ages.BY_CELL).name)
            return submodels.scalar("m_level", 1.0) * m

        @cache
        def usual_recruits() -> Any:
            return pt.exp(submodels.log("r")[: shape[0]])

        f = report("f", process("f", usual_f, shape) * population.fished, ages.BY_CELL)
        m = report("natural_mortality", process("natural_mortality", usual_m, shape), ages.BY_CELL)
        recruits = process("recruitment", usual_recruits, shape[:1], aliases=["recruits"])
        numbers = ages.numbers_at_age(population, pt.log(recruits), submodels.log("n1"), f + m)
        history = History(report("numbers", numbers, ages.BY_CELL), f[:, None], m)
        for name, values in ages.series(population, history).items():
            report(name, values, "year")

        if "log_recruits" in graph:
            names = "unfished_recruits", "steepness", "recruitment_sd", "recruitment_rho"
            curve = structure.spawners, structure.recruitment, submodels.log("r"), history
            effect = sum(submodels.scalar(name) * x for name, x in structure.covariates.items())
            settings = [*(submodels.scalar(name, 0.0) for name in names), effect]
            about_curve(population, *curve, *settings)
            notes().hidden.add("log_recruits")
        if usual_recruits.cache_info().currsize:
            ratios = recruits / usual_recruits() if is_replaced("recruitment") else np.ones(1)
            if is_replaced("recruitment"):
                report("recruitment_shift", pt.log(ratios), "year")
            if structure.data.counts_next_recruits:
                report("recruits_next", pt.exp(submodels.log("r")[-1]) * ratios[-1])
        _observe(structure, submodels, history)
        notes().complete = True
    return graph


def _observe(structure: Structure, submodels: "_Submodels", history: History) -> None:
    data, rows, spans = structure.data, structure.data.rows, structure.spans
    short = slugs(rows.indices)

    def usual_log_q(name: str) -> Any:
        span, cells = for_index("q", short[name]), structure.q_cell[rows.rows_of(name)]
        return submodels.log(span)[cells - spans[span].start] if span in spans else 0.0

    def report_cells(kind: str) -> Any:
        """The distinct values of all the submodels of q, or of all those of the sds."""
        first, end = spans[kind].start, spans[kind].stop
        own = [name for name, cells in spans.items() if name != kind and first <= cells.start < end]
        current().add_coord(f"log_{kind}_element", np.arange(end - first))
        logs = pt.concatenate([submodels.log(name) for name in own if name not in ("q", "sd")])
        return report(f"log_{kind}", logs, f"log_{kind}_element")

    log_q = log_catchability(rows, usual_log_q)
    observations.report_by_index("catchability", rows, data.sums, len(data.population.ages), log_q)
    if not is_replaced("catchability") and spans["q"].stop > spans["q"].start:
        report_cells("q")
    mean = observations.log_expected(
        data.sums, data.population, observations.one_year_on(data, history)
    )

    log_sd, cell = report_cells("sd"), structure.sd_cell
    estimated = pt.exp(2 * log_sd)[np.maximum(cell - spans["sd"].start, 0)] * (cell >= 0)
    likelihood(
        rows,
        mean + log_q,
        pt.log(rows.known_variance + estimated) / 2,
        errors=structure.errors,
        degrees_of_freedom=structure.degrees_of_freedom,
    )
    if structure.min_sd:
        below = pt.maximum(np.log(structure.min_sd) - log_sd, 0)
        notes().expressions["penalty", "min_sd"] = -FLOOR_STIFFNESS * below**3


class _Submodels:
    """Adds the parameters of a formula to the graph when its values are first asked for."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self.log, self.scalar = cache(self._log), cache(self._scalar)

    def _scalar(self, name: str, absent: float = np.nan) -> Any:
        scalar = self._structure.scalars.get(name)
        if scalar is None:
            return absent
        if scalar.prior is None:
            return report(name, scalar.fixed)
        if scalar.cells:
            notes().vague.add(name)
        role: Any = "variance" if scalar.is_variance else "mean"
        return prior_variable(name, scalar.prior, start=self._structure.starts[name], role=role)

    def _log(self, span: str) -> Any:
        """The level plus the effects, in each cell of the submodel."""
        structure, cells = self._structure, self._structure.spans[span]
        total = pt.zeros(cells.stop - cells.start)
        for name, scalar in structure.scalars.items():
            if scalar.cells == cells:
                total += pt.log(self.scalar(name))
        for name in dict.fromkeys(block.name for block in structure.blocks if block.cells == cells):
            blocks = [block for block in structure.blocks if block.name == name]
            first = blocks[0]
            total += effect(
                name,
                np.hstack([block.columns for block in blocks]),
                prior=first.prior,
                sd=first.sd and self.scalar(first.sd),
                rho=first.rho and self.scalar(first.rho),
                period=first.period,
                start=structure.starts[name],
            )
            if first.prior:
                notes().vague.add(name)
                notes().roles[name] = "variance" if first.is_variance else "mean"
            ends = np.cumsum([0, *(block.columns.shape[1] for block in blocks)])
            for block, at in zip(blocks, ends, strict=False):
                if block.slope:
                    report(block.slope[0], current()[name][at] * block.slope[1])
        return total
