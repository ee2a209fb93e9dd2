"""Management strategy evaluation: procedures against operating models, in closed loop."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish.assess.model import settle_seed
from bayesfish.errors import warn
from bayesfish.mse.checkpoint import DIMS, Checkpoint
from bayesfish.mse.execution import outcomes, workers_for
from bayesfish.mse.objectives import judged, periods_of, settle_objectives
from bayesfish.mse.observed import indices_apart
from bayesfish.mse.plan import Plan, make_plan
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.result import MSEResult, troubles
from bayesfish.mse.statistics import STATISTICS, with_own
from bayesfish.mse.tally import Tally, settle_periods
from bayesfish.mse.unused import unused_settings
from bayesfish.project.fleets import with_fleet_dimension
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.overflow import doubts_of_numbers, lost_iterations
from bayesfish.project.reference import COMMON
from bayesfish.project.tables import plain_table
from bayesfish.project.unused import unused_shifts

_PAST = ("ssb", "fbar", "harvest_rate", "biomass", "recruits", "catch", "b_bmsy", "f_fmsy")
_PAST_ITERATIONS = 500


@checks_keywords
def evaluate(
    models: OperatingModel | Mapping[str, OperatingModel],
    procedures: Procedure | str | Mapping[str, Any],
    *,
    years: int,
    seed: int | None = None,
    weights: Mapping[str, float] | None = None,
    periods: Mapping[str, tuple[int, int]] | None = None,
    objectives: Any = None,
    statistics: Mapping[str, Callable[[xr.Dataset], Any]] | None = None,
    keep: int | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> MSEResult:
    """Run each procedure on each operating model, all with the same random numbers.

    The chunks, the workers and the cluster never change a number.

    Args:
        models: One operating model, or several by name.
        procedures: By name: a `Procedure`, or the name or table of one. With several stocks, it
            serves them all, or is a mapping with one for each stock.
        years: How many to project.
        seed: Without one, a seed is drawn and recorded.
        weights: Of the operating models in the reference set; equal by default. One that is left
            out, or has 0, is a robustness case.
        periods: By name, the first and last year of the statistics. By default the thirds of the
            projection: "short", "medium" and "long". There is always "all".
        objectives: A list of `Objective`, or of their tables. By default, risk 3 at most 5% in the
            years that a rule can affect.
        statistics: Your own, by name. Each function gets one procedure's `data` in a period, by
            iteration and year, and returns a value for each iteration, whose mean is reported.
        keep: Keep only summaries and this many iterations, so that memory does not grow with the
            rest. Statistics use every iteration, and trajectories those kept.
        chunk_size: How many iterations are run together.
        workers: How many chunks run at once. By default, one a core.
        client: A Dask client, or the address of a scheduler.
        checkpoint: A folder for finished chunks. The same call, with its seed, resumes from them.
        progress: Called with a label, the iterations done and the iterations in all.

    Returns:
        The futures and their statistics.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> result = bf.evaluate(om, {"ices": procedure}, years=6, seed=1)
    """
    plan = make_plan(models, procedures, years, settle_seed(seed), weights)
    running = chunk_size, workers, client, checkpoint, progress
    result = execute(plan, periods, keep, *running, objectives, statistics)
    known = {text for om in plan.cases.values() for text in om.warnings}
    for text in (text for text in result.warnings if text not in known):
        warn(text)
    return result


def check(models: Any, procedures: Any, years: int = 1) -> None:
    """Raise all that `evaluate` would refuse, without running it."""
    make_plan(models, procedures, years, 0)


def execute(
    plan: Plan,
    periods: Any = None,
    keep: int | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    objectives: Any = None,
    statistics: Any = None,
) -> MSEResult:
    began, total = time.perf_counter(), plan.first.iterations
    for name, count in {"keep": keep, "chunk_size": chunk_size, "workers": workers}.items():
        if count is not None:
            require_count(name, count)
    years = plan.first.first_year + np.arange(plan.years)
    periods, keep = settle_periods(periods, years), min(keep or total, total)
    identity = plan.cases, plan.procedures, plan.years, plan.seed
    store = None if checkpoint is None else Checkpoint.of(checkpoint, identity)
    known = with_own(statistics)
    lag = min(p.management_lag for own in plan.procedures.values() for p in own.values())
    objectives = settle_objectives(objectives, periods, years, lag, known, plan.first.names)
    tally = Tally(years, periods | periods_of(objectives), list(plan.weights.values()), known)
    labels = [list(plan.cases), list(plan.procedures), list(plan.first.names)]
    kept: dict[str, np.ndarray] = {}
    reasons: dict[str, str] = {}
    lost = 0
    report = progress or (lambda label, done, total: None)
    report("Running the MSE", 0, total)
    with workers_for(workers, client, store is not None) as pool:
        # A task for a cluster carries its share of the draws, and should travel light.
        size = chunk_size or min(plan.chunk_size(pool[1]), 100 if client else total)
        for rows, outcome in outcomes(plan.job, total, size, pool, store):
            tally.add(outcome.arrays)
            lost += lost_iterations(outcome.arrays)
            for name, values in outcome.arrays.items() if rows.start < keep else ():
                if name not in kept:
                    blank = False if values.dtype == bool else np.nan
                    kept[name] = np.full((*values.shape[:3], keep, plan.years), blank)
                kept[name][..., rows.start : rows.stop, :] = values[..., : keep - rows.start, :]
            reasons |= {k: min(text, reasons.get(k, text)) for k, text in outcome.reasons.items()}
            report("Running the MSE", rows.stop, total)
    coords = dict(zip(DIMS, [*labels, np.arange(keep), years], strict=True))
    counts, inputs, specification = tally.counts(labels), *_inputs(plan)
    found = tally.performance(labels)
    shown = found[~found["period"].isin(periods_of(objectives))].reset_index(drop=True)
    tables = {"performance": shown, "counts": counts, "objectives": judged(objectives, found)}
    specification["statistics"] = {
        n: s.description for n, s in known.items() if n not in STATISTICS
    }
    specification["factors"] = {
        "operating_model": {name: dict(om._factors) for name, om in plan.cases.items()},
        "procedure": {n: next(iter(p.values()))._factors for n, p in plan.procedures.items()},
    }
    data, simulated = indices_apart(xr.Dataset({n: (DIMS, v) for n, v in kept.items()}, coords))
    own = [text for om in plan.cases.values() for text in om.warnings]
    own += doubts_of_numbers(lost, total)
    return MSEResult(
        data=with_fleet_dimension(data),
        iterations=total,
        seed=plan.seed,
        weights=plan.weights,
        periods=periods,
        specification=specification,
        notes=tuple(dict.fromkeys(_notes(plan))),
        warnings=tuple(dict.fromkeys([*own, *troubles(counts, reasons)])),
        _tables=tables | {"reference_points": _reference_points(plan)},
        _past=_past(plan, range(min(keep, _PAST_ITERATIONS))),
        _inputs=inputs | simulated,
        seconds=time.perf_counter() - began,
    )


def _inputs(plan: Plan) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The stocks' data, once for all the cases that share them, and the specification."""
    groups: dict[str, xr.Dataset] = {}
    first_with: dict[tuple[int, ...], int] = {}
    cases = {}
    for number, (name, om) in enumerate(plan.cases.items()):
        data, cases[name] = om._to_groups()
        owner = first_with.setdefault(tuple(id(m.stock) for m in om._models), number)
        groups |= {f"{owner}_{key}": group for key, group in data.items()}
        cases[name]["groups"] = f"input_{owner}_"
    return groups, plain_table({"operating_models": cases, "procedures": plan.procedures})


def _notes(plan: Plan) -> Iterator[str]:
    for name, om in plan.cases.items():
        label = f"In '{name}': " * (len(plan.cases) > 1)
        shared = set(om.notes).intersection(*(other.notes for other in plan.cases.values()))
        yield from (label * (note not in shared) + note for note in om.notes)
        yield from (f"{label}{relation!r}." for relation in om.relations)
        yield from unused_shifts(om.relations, om.first_year + plan.years - 1)
    for name, by_stock in plan.procedures.items():
        for stock, how in by_stock.items():
            models = [om._model(stock) for om in plan.cases.values()]
            yield from (
                f"Procedure '{name}': {t}" for t in unused_settings(how, models, plan.years)
            )


def _reference_points(plan: Plan) -> pd.DataFrame:
    return pd.DataFrame(
        {"operating_model": name, "stock": model.name}
        | {point: float(om._point(model, point, True)[0]) for point in COMMON}
        | {"kind": om._kind(model)}
        for name, om in plan.cases.items()
        for model in om._models
    )


def _past(plan: Plan, iterations: range) -> xr.Dataset:
    def joined(parts: list[xr.Dataset], dim: str, names: Any) -> xr.Dataset:
        return xr.concat(parts, dim, data_vars="all", join="outer").assign_coords(
            {dim: list(names)}
        )

    cases = []
    for om in plan.cases.values():
        pasts = [om._history(model, iterations) for model in om._models]
        cases.append(joined([p[[n for n in _PAST if n in p]] for p in pasts], "stock", om.names))
    return joined(cases, "operating_model", plan.cases)
