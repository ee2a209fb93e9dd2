"""The observations of the state-space graph, whose errors can be correlated between ages."""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayesfish.assess.graph.likelihood import (
    Correlated,
    by_source,
    given_younger,
    likelihood,
    log_catchability,
)
from bayesfish.assess.graph.model import is_replaced, notes, report
from bayesfish.assess.graph.observations import log_expected, report_by_index
from bayesfish.assess.state_space.observation_model import ObservationModel
from bayesfish.inference.inputs import pattern

if TYPE_CHECKING:
    from bayesfish.assess.state_space.graph import States


def observe(model: ObservationModel, states: "States") -> None:
    """log y = log q + power x log(what the source counts) + an error. Vectors are by row."""
    rows, ages = model.rows, len(states.population.ages)
    log_q = _log_q(model, states, replaceable=True)
    mean, log_sd, correlated = _moments(model, states, log_q)
    conditional_log_sd = likelihood(
        rows,
        mean,
        log_sd,
        errors="student-t" if model.degrees_of_freedom else "normal",
        degrees_of_freedom=model.degrees_of_freedom,
        heavy_share=model.heavy_share,
        correlated=correlated,
    )
    report_by_index("catchability", rows, model.sums, ages, log_q)
    if model.log_power.weight.any():
        report_by_index("catchability_power", rows, model.sums, ages, states.of(model.log_power))
    if states.structure.drifts:
        _report_drifts(model, states)
    if model.log_constant:
        notes().expressions["constant", "missing"] = pt.as_tensor(model.log_constant)
    if gaps := model.gaps:
        _, log_sd, correlated = _moments(gaps, states, _log_q(gaps, states, replaceable=False))
        whole = log_sd + pt.log(given_younger(gaps.rows, pt.zeros_like(log_sd), correlated)[1])
        years = set(zip(gaps.rows.source, gaps.rows.year, strict=True))
        beside = rows.fitted & [cell in years for cell in zip(rows.source, rows.year, strict=True)]
        notes().expressions["cancelled", "missing"] = (
            conditional_log_sd * beside
        ).sum() - whole.sum()


def _log_q(model: ObservationModel, states: "States", replaceable: bool) -> Any:
    rows = model.rows

    @cache
    def usual(name: str) -> Any:
        return states.of(model.sources[name].log_q) + _drift(model, states, name)

    others = [name for name in rows.sources if not replaceable or name not in rows.indices]
    of_others = by_source(rows, {name: usual(name) for name in others})
    return of_others + log_catchability(rows, usual) if replaceable else of_others


def _drift(model: ObservationModel, states: "States", name: str) -> Any:
    if (place := model.sources[name].drift) is None:
        return 0.0
    return states.drift(place)[
        model.rows.year[model.rows.rows_of(name)] - states.population.years[0]
    ]


def _report_drifts(model: ObservationModel, states: "States") -> None:
    rows, drifts = model.rows, states.structure.drifts
    places = [getattr(model.sources.get(name), "drift", None) for name in rows.indices]
    is_ours = not is_replaced("catchability")
    sds = [
        pt.exp(states.of(drifts[k][0])) if is_ours and k is not None else np.float64(0)
        for k in places
    ]
    report("q_drift_sd", pt.stack(sds), "index")
    if is_ours:
        states.show_states(
            "q_drift", pt.stack([*map(states.drift, range(len(drifts)))], 1), "drift"
        )
        by_row = by_source(rows, {name: _drift(model, states, name) for name in rows.sources})
        notes().expressions["drift", "q"] = by_row


def _moments(
    model: ObservationModel, states: "States", log_q: Any
) -> tuple[Any, Any, dict[str, Correlated]]:
    """Each row's mean and log sd, and the correlations between ages. `Source` has the equations."""
    of, rows, correlated = states.of, model.rows, {}
    mean = log_q + pt.exp(of(model.log_power)) * log_expected(
        model.sums, states.population, states.history
    )
    log_sd = of(model.log_sd)
    if model.linked.any():
        slope, is_centred = pt.expm1(of(model.link)), ~np.isnan(pattern(model.usual))
        level = log_sd * (1 + is_centred) + slope * (mean - pt.switch(is_centred, model.usual, 0))
        log_sd = pt.switch(model.linked, pt.log(pt.log1p(pt.exp(level))) / 2, log_sd)
    for name, source in model.sources.items():
        size = len(source.ages)
        matrix = source.correlation.matrix(of, pt) if source.correlation and size > 1 else None
        if source.members:
            own_log_sd, matrix = _of_members(model, states, name)
            log_sd = log_sd[rows.rows_of(name)].inc(own_log_sd)
        if source.given is not None:
            is_open = 1 - source.given[:, :1, :1]
            matrix = pt.as_tensor(
                source.given + is_open * (np.eye(size) if matrix is None else matrix)
            )
        if matrix is not None and size > 1:
            is_chain = matrix.ndim == 2 and bool(source.correlation and source.correlation.is_chain)
            correlated[name] = Correlated(source.ages.astype(int), matrix, is_chain)
    return mean, pt.log(rows.known_variance + model.relative * pt.exp(2 * log_sd)) / 2, correlated


def _of_members(model: ObservationModel, states: "States", name: str) -> tuple[Any, Any]:
    """The error of a sum of fleets is made of theirs, by their shares in it.

    This gives the log sd of each row, and the correlation in each year.
    """
    source, rows, sums = model.sources[name], model.rows, model.sums
    own, is_own = rows.rows_of(name), rows.source[sums.row] == name
    year = np.unique(rows.year[own], return_inverse=True)[1]
    column = np.nan_to_num(source.ages).searchsorted(np.nan_to_num(rows.age[own]))
    is_absent = np.ones((year.max() + 1, len(source.ages)), dtype=bool)
    is_absent[year, column] = False
    row, cell = sums.row[is_own] - own[0], sums.cell[:, is_own]
    # Within one age the shares are those of F, which keeps the Hessian's tape far shorter.
    youngest = np.minimum.reduceat(cell[2], np.flatnonzero(np.diff(row, prepend=-1)))
    values = pt.switch(
        np.bincount(row, cell[2] - youngest[row])[row] == 0,
        states.history.f_by_fleet[*cell] * sums.scale[is_own],
        sums.parts(states.history, states.population, pt)[is_own],
    )
    parts = pt.zeros((*is_absent.shape, *states.structure.f_state.shape))
    parts = parts[year[row], column[row], *cell[1:]].set(values)
    shares = parts / (parts.sum(axis=(2, 3)) + is_absent)[:, :, None, None]
    spreads = [
        shares[:, :, member.fleet][..., member.ages] * pt.exp(states.of(member.log_sd))
        for member in source.members
    ]
    matrices = [
        member.correlation.matrix(states.of, pt) if member.correlation else np.eye(len(member.ages))
        for member in source.members
    ]

    def covariance(left: list[Any], right: list[Any]) -> Any:
        """Between columns, from each member's errors by age."""
        triples = zip(left, right, matrices, strict=True)
        return sum((x[..., None] * y[..., None, :] * r).sum(axis=(-2, -1)) for x, y, r in triples)

    sds = pt.sqrt(is_absent + covariance(spreads, spreads))
    units, same = [spread / sds[..., None] for spread in spreads], np.eye(len(source.ages))
    between = covariance([x[:, :, None] for x in units], [x[:, None] for x in units])
    return pt.log(sds[year, column]), same + (1 - same) * between
