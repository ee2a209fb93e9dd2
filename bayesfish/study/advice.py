"""The step that forecasts, and makes the tables of advice."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from bayesfish._checks import gather, together, within
from bayesfish.advice.options import catch_options, kobe_matrix
from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.population.harvest import BASES
from bayesfish.project.condition import condition
from bayesfish.project.fleets import checked_shares, fleets_in, require_fleets
from bayesfish.project.forecast import forecast
from bayesfish.project.reference import require_no_ages
from bayesfish.project.targets import (
    Entry,
    Goal,
    check_size,
    entries_of,
    goal,
    goals_in,
    joined,
    one_goal,
    points_named,
    scenario_goal,
    split_of,
    table_of,
)
from bayesfish.study.assessment import Assessment
from bayesfish.study.request import Request
from bayesfish.study.settings import CatchOptionsTable, ForecastTable, Table, Targets
from bayesfish.study.work import Work, stacked


def check_forecast(request: Request, table: ForecastTable, base: Assessment) -> None:
    first_year = int(base.stock.years[-1]) + 1
    fleets = fleets_in(base.stock) if base.model._built_in()._fits_fleets else []

    def check_goal(found: Goal) -> None:
        own, shares = split_of(found)
        if own or shares:
            named = [
                *(one[0] for one in own),
                *dict(() if isinstance(shares, str) else shares or ()),
            ]
            require_fleets(fleets, named, base.stock.name)
        if not base.has_ages:
            require_no_ages(points_named([found]))

    def check_targets(item: tuple[str, Targets]) -> None:
        with within(f"scenario '{item[0]}'" if item[0] in table.scenarios else ""):
            entries = _entries(item[1], first_year, fleets)
            shares = checked_shares(item[1].shares or table.shares)
            steps = sorted({step for entry in entries for step in entry[1]})
            for step in [*steps, max(steps, default=-1) + 1][: table.years]:
                check_goal(joined(first_year + step, goals_in(step, entries), shares))

    own = table.catch_options or CatchOptionsTable()
    options, last = own.options or {}, {"tac": own.last_tac, "advice": own.last_advice}
    with request.at("forecast"):
        together(
            lambda: check_size(table.iterations, table.years or 1),
            lambda: gather(check_targets, _scenarios(table).items()),
            lambda: gather(
                lambda name: check_goal(scenario_goal(name, options[name], last)), options
            ),
            lambda: own.f_after is None or goal("f", own.f_after),
            lambda: intermediate_of(table, first_year, fleets),
            lambda: [goal("catch", catch) for catch in (table.kobe and table.kobe.catches) or ()],
        )


def _add_warnings(work: Work, texts: Iterable[str]) -> None:
    """Every result repeats those of its operating model, and the summary lists each once."""
    listed = work.summary["warnings"]
    listed += [text for text in dict.fromkeys(texts) if text not in listed]


def run_forecast(work: Work, table: ForecastTable | None, fit: Fit, settings: Table) -> None:
    """With no table, only the operating model and its reference points, for the report."""
    iterations = table.iterations if table else 1000
    om = condition(fit, work.found.get("points"), iterations=iterations, seed=work.seed, **settings)
    work.found["operating_model"] = om
    work.folder.save("operating_model.nc", om)
    work.table("reference_points", om.reference_points())
    if table is None:
        return
    scenarios = _scenarios(table)
    label, count = "Forecasting", len(scenarios) + 2
    work.progress(label, 0, count)
    forecasts = {}
    shared: dict[str, Any] = {
        "seed": work.seed,
        "intermediate": intermediate_of(table, om.first_year, om._models[0].fleet_names),
    }
    for name, targets in scenarios.items():
        forecasts[name] = forecast(
            om,
            years=table.years,
            shares=targets.shares or table.shares,
            **shared,
            **_targets(targets),
        )
        work.progress(label, len(forecasts), count)
    work.found["forecasts"] = forecasts
    work.shown.append(forecasts)
    _add_warnings(work, (text for one in forecasts.values() for text in one.warnings))
    work.table("forecast", stacked({n: f.table() for n, f in forecasts.items()}, "scenario"))
    work.table(
        "forecast_series", stacked({n: f.series() for n, f in forecasts.items()}, "scenario")
    )
    if "numbers" in fit.posterior:
        by_age = {name: one.by_age() for name, one in forecasts.items()}
        work.table("forecast_by_age", stacked(by_age, "scenario"))
    if om._models[0].fleet_names:
        by_fleet = {name: one.by_fleet() for name, one in forecasts.items()}
        work.table("forecast_by_fleet", stacked(by_fleet, "scenario"))
    tables: Mapping[str, Any] = {
        "catch_options": (partial(catch_options, shares=table.shares), table.catch_options),
        "kobe_matrix": (kobe_matrix, table.kobe),
    }
    for done, (name, (make, options)) in enumerate(tables.items(), len(scenarios) + 1):
        if options is not None:
            found = make(om, **dict(options) | shared)
            # The advice sheet has its own table of that name.
            work.table(f"forecast_{name}" if f"{name}.csv" in work.folder.written else name, found)
            work.shown.append(found)
            _add_warnings(work, found.attrs["warnings"])
        work.progress(label, done, count)


def intermediate_of(table: ForecastTable, year: int, fleets: Sequence[str] = ()) -> Table | None:
    """The study's one target for the year after the last catch, wherever it is stated."""

    def stated(targets: Targets) -> set[Goal]:
        entries = _entries(targets, year, fleets)
        if not any(0 in entry[1] for entry in entries):
            return set()
        return {joined(year, goals_in(0, entries), checked_shares(targets.shares or table.shares))}

    tables = {
        "intermediate": table.intermediate,
        "catch_options.intermediate": table.catch_options and table.catch_options.intermediate,
    }
    found = {one_goal(key, given): key for key, given in tables.items() if given is not None}
    found |= {target: target[0] for target in stated(table)}
    if len(found) > 1:
        both = " and ".join(
            f"{', '.join(f'{b} = {v}' for b, v in table_of(one).items())} by `{key}`"
            for one, key in found.items()
        )
        raise InputError(f"{year} is given {both}. A study has one intermediate year: keep one.")
    own = [stated(targets) for targets in _scenarios(table).values()]
    agreed = set(found) or set.intersection(*own)
    return table_of(*agreed) if len(agreed) == 1 else None


def _scenarios(table: ForecastTable) -> dict[str, Targets]:
    """The table's own targets, if it has some or there are no others, and its scenarios."""
    own = {"forecast" if _targets(table) else "status quo": table}
    return {**(own if _targets(table) or not table.scenarios else {}), **table.scenarios}


def _entries(targets: Targets, year: int, fleets: Sequence[str]) -> list[Entry]:
    return [one for item in _targets(targets).items() for one in entries_of(*item, year, fleets)]


def _targets(targets: Targets) -> dict[str, Any]:
    given = {basis: getattr(targets, basis) for basis in BASES}
    return {basis: target for basis, target in given.items() if target is not None}
