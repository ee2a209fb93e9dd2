"""The catch-at-age model as a PyMC graph. This defines it; the kernel only speeds it up."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.defaults import FLOOR_STIFFNESS
from bayesfish.assess.catch_at_age.layout import Layout
from bayesfish.assess.catch_at_age.names import for_index, slugs
from bayesfish.assess.catch_at_age.problem import CatchAtAgeProblem
from bayesfish.assess.graph import ages, observations
from bayesfish.assess.graph.likelihood import likelihood, log_catchability
from bayesfish.assess.graph.model import Graph, current, is_replaced, notes, process, report
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.graph.recruitment import about_curve
from bayesfish.assess.graph.smooths import effect
from bayesfish.assess.prior_kernels import to_bounded


def build_graph(problem: CatchAtAgeProblem) -> Any:
    """Its variables have the names that they have in a fit's posterior."""
    stock, layout, settings = problem.stock, problem.layout, problem.model
    with Graph(coords={"year": stock.years, "age": stock.ages}) as graph:
        submodels, shape = _Submodels(layout, problem.start()), ages.require_ages(stock)

        def usual_f() -> Any:
            cells = pt.zeros(np.prod(shape))[layout.fished]
            return pt.set_subtensor(cells, pt.exp(submodels.log("f"))).reshape(shape)

        def usual_m() -> Any:
            own = is_replaced("natural_mortality")
            m = (
                stock["natural_mortality"].values
                if own
                else ages.quantity(stock, "natural_mortality")
            )
            return submodels.scalar("m_level", 1.0) * pt.as_tensor(m)

        @cache
        def usual_recruits() -> Any:
            return pt.exp(submodels.log("r")[: shape[0]])

        f = report("f", process("f", usual_f, shape) * ~stock.closed[:, None], ages.BY_CELL)
        m = process("natural_mortality", usual_m, shape)
        if is_replaced("natural_mortality"):
            report("natural_mortality", m, ages.BY_CELL)
        recruits = process("recruitment", usual_recruits, shape[:1], aliases=["recruits"])
        numbers = ages.numbers_at_age(stock, pt.log(recruits), submodels.log("n1"), f + m)
        history = report("numbers", numbers, ages.BY_CELL), f, m
        for name, values in ages.series(stock, *history).items():
            report(name, values, "year")

        classes, uses_usual = len(layout.spawners.parents), usual_recruits.cache_info().currsize
        if settings.recruitment != "none" and "log_recruits" in graph:
            names = "unfished_recruits", "steepness", "recruitment_sd", "recruitment_rho"
            about_curve(
                *(stock, settings.recruitment, submodels.log("r"), history),
                *(submodels.scalar(name, 0.0) for name in names),
                classes=classes,
            )
        change = 1.0
        if is_replaced("recruitment") and uses_usual:
            ratios = recruits / usual_recruits()
            report("recruitment_shift", pt.log(ratios), "year")
            change = ratios[-1]
        if classes > shape[0] and uses_usual:
            report("recruits_next", pt.exp(submodels.log("r")[-1]) * change)
        _observe(problem, submodels, history)
        notes().remarks += problem.notes
        notes().complete = True
    return graph


def _observe(
    problem: CatchAtAgeProblem, submodels: "_Submodels", history: tuple[Any, Any, Any]
) -> None:
    stock, layout, settings = problem.stock, problem.layout, problem.model
    seen, rows, short = layout.seen, problem.observations, slugs([i.name for i in stock.indices])

    def usual_log_q(name: str) -> Any:
        span, cells = for_index("q", short[name]), layout.q_cell[seen.source == name]
        if span not in layout.spans:
            return pt.zeros(len(cells))
        return submodels.log(span)[cells - layout.spans[span].start]

    log_q = log_catchability(stock, rows, usual_log_q)
    observations.report_catchability(stock, seen, log_q)
    later = observations.next_recruits(stock, seen, history[0][:, 0])
    mean = observations.log_expected(stock, seen, *history, later) + log_q

    first, last = layout.spans["sd"].start, layout.spans["sd"].stop
    spans = [n for n, cells in layout.spans.items() if n != "sd" and first <= cells.start < last]
    current().add_coord("log_sd_element", np.arange(last - first))
    log_sd = report("log_sd", pt.concatenate([*map(submodels.log, spans)]), "log_sd_element")
    estimated = pt.exp(log_sd)[np.maximum(layout.sd_cell - first, 0)] * (layout.sd_cell >= 0)
    sd = pt.sqrt(seen.se**2 + estimated**2)
    likelihood(rows, mean, sd, settings.errors, settings.degrees_of_freedom)
    if settings.min_sd:
        notes().penalties.append(
            -FLOOR_STIFFNESS * pt.maximum(np.log(settings.min_sd) - log_sd, 0) ** 3
        )


class _Submodels:
    """Adds the parameters of a formula to the graph when its values are first asked for."""

    def __init__(self, layout: Layout, start: Array) -> None:
        self._layout, self._start = layout, start
        self.log, self.scalar = cache(self._log), cache(self._scalar)

    def _scalar(self, name: str, absent: float = np.nan) -> Any:
        scalar = self._layout.scalars.get(name)
        if scalar is None:
            return absent
        notes().roles[name] = "variance" if scalar.is_variance else "mean"
        if scalar.prior is None:
            return pm.Data(name, scalar.fixed)
        if scalar.cells:
            notes().vague.add(name)
        start = to_bounded(self._start[scalar.at], *scalar.prior._support())
        return prior_variable(name, scalar.prior, start=start)

    def _log(self, span: str) -> Any:
        """The level plus the effects, in each cell of the submodel."""
        layout, cells = self._layout, self._layout.spans[span]
        total = pt.zeros(cells.stop - cells.start)
        for name, scalar in layout.scalars.items():
            if scalar.cells == cells:
                total += pt.log(self.scalar(name))
        for name in dict.fromkeys(block.name for block in layout.blocks if block.cells == cells):
            blocks = [block for block in layout.blocks if block.name == name]
            first = blocks[0]
            total += effect(
                name,
                np.hstack([block.columns for block in blocks]),
                prior=first.prior,
                sd=first.sd and self.scalar(first.sd),
                rho=first.rho and self.scalar(first.rho),
                period=first.period,
                start=np.hstack([self._start[block.at] for block in blocks]),
            )
            if first.prior:
                notes().vague.add(name)
                notes().roles[name] = "variance" if first.is_variance else "mean"
            ends = np.cumsum([0, *(block.columns.shape[1] for block in blocks)])
            for block, at in zip(blocks, ends, strict=False):
                if block.slope:
                    report(block.slope[0], current()[name][at] * block.slope[1])
        return total
