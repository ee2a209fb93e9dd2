"""The step that forecasts, and makes the tables of advice."""

from collections.abc import Mapping
from typing import Any

from bayesfish._checks import gather, together, within
from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.project.advice import catch_options, kobe_matrix
from bayesfish.project.condition import condition
from bayesfish.project.forecast import (
    STATUS_QUO,
    Goal,
    check_size,
    forecast,
    goal,
    goals_by_step,
    one_goal,
)
from bayesfish.project.levels import named
from bayesfish.project.reference import require_no_ages
from bayesfish.study.assessment import Assessment
from bayesfish.study.request import Request
from bayesfish.study.settings import ForecastTable, Table, Targets
from bayesfish.study.work import Work, stacked


def check_forecast(request: Request, table: ForecastTable, base: Assessment) -> None:
    first_year = int(base.stock.years[-1]) + 1

    def check_targets(item: tuple[str, Targets]) -> None:
        with within(f"scenario '{item[0]}'" if item[0] in table.scenarios else ""):
            for basis, target in _targets(item[1]).items():
                steps, lasting = goals_by_step(basis, target, first_year)
                if base.model.family == "production":
                    goals = filter(None, (*steps.values(), lasting))
                    require_no_ages(named(level for _, level in goals) - {STATUS_QUO})

    options = (table.catch_options and table.catch_options.options) or {}
    with request.at("forecast"):
        together(
            lambda: check_size(table.iterations, table.years or 1),
            lambda: gather(check_targets, _scenarios(table).items()),
            lambda: [one_goal(name, given) for name, given in options.items()],
            lambda: intermediate_of(table, first_year),
            lambda: [goal("catch", catch) for catch in (table.kobe and table.kobe.catches) or ()],
        )


def run_forecast(work: Work, table: ForecastTable | None, fit: Fit, settings: Table) -> None:
    """With no table, only the operating model and its reference points, for the report."""
    om = condition(fit, iterations=table.iterations if table else 1000, seed=work.seed, **settings)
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
        "intermediate": intermediate_of(table, om.first_year),
    }
    for name, targets in scenarios.items():
        forecasts[name] = forecast(om, years=table.years, **shared, **_targets(targets))
        work.progress(label, len(forecasts), count)
    work.found["forecasts"] = forecasts
    work.shown.append(forecasts)
    work.summary["warnings"] += [text for one in forecasts.values() for text in one.warnings]
    work.table("forecast", stacked({n: f.table() for n, f in forecasts.items()}, "scenario"))
    work.table(
        "forecast_series", stacked({n: f.series() for n, f in forecasts.items()}, "scenario")
    )
    tables: Mapping[str, Any] = {
        "catch_options": (catch_options, table.catch_options),
        "kobe_matrix": (kobe_matrix, table.kobe),
    }
    for done, (name, (make, options)) in enumerate(tables.items(), len(scenarios) + 1):
        if options is not None:
            work.table(name, make(om, **dict(options) | shared))
            work.shown.append(work.found[name])
            work.summary["warnings"] += work.found[name].attrs["warnings"]
        work.progress(label, done, count)


def intermediate_of(table: ForecastTable, year: int) -> Table | None:
    """The study's one target for the year after the last catch, wherever it is stated."""

    def stated(targets: Targets) -> set[Goal]:
        by_step = (goals_by_step(*item, year)[0] for item in _targets(targets).items())
        return {steps[0] for steps in by_step if 0 in steps}

    tables = {
        "intermediate": table.intermediate,
        "catch_options.intermediate": table.catch_options and table.catch_options.intermediate,
    }
    found = {one_goal(key, given): key for key, given in tables.items() if given is not None}
    found |= {target: target[0] for target in stated(table)}
    if len(found) > 1:
        both = " and ".join(
            f"{basis} = {level} by `{key}`" for (basis, level), key in found.items()
        )
        raise InputError(f"{year} is given {both}. A study has one intermediate year: keep one.")
    own = [stated(targets) for targets in _scenarios(table).values()]
    agreed = set(found) or set.intersection(*own)
    return dict(agreed) if len(agreed) == 1 else None


def _scenarios(table: ForecastTable) -> dict[str, Targets]:
    """The table's own targets, if it has some or there are no others, and its scenarios."""
    own = {"forecast" if _targets(table) else "status quo": table}
    return {**(own if _targets(table) or not table.scenarios else {}), **table.scenarios}


def _targets(targets: Targets) -> dict[str, Any]:
    given = {basis: getattr(targets, basis) for basis in Targets.model_fields}
    return {basis: target for basis, target in given.items() if target is not None}
