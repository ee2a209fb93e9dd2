"""The step that forecasts, and makes the tables of advice."""

from collections.abc import Mapping
from typing import Any

from bayesfish._checks import gather, together, within
from bayesfish.assess.fit import Fit
from bayesfish.project.advice import catch_options, kobe_matrix, one_goal
from bayesfish.project.condition import condition
from bayesfish.project.forecast import STATUS_QUO, check_size, forecast, goal, goals_by_step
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

    options: dict[str, Any] = {}
    if table.catch_options:
        options = {"intermediate": table.catch_options.intermediate} | (
            table.catch_options.options or {}
        )
    with request.at("forecast"):
        together(
            lambda: check_size(table.iterations, table.years or 1),
            lambda: gather(check_targets, _scenarios(table).items()),
            lambda: [one_goal(name, given) for name, given in options.items() if given is not None],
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
    for name, targets in scenarios.items():
        forecasts[name] = forecast(om, years=table.years, seed=work.seed, **_targets(targets))
        work.progress(label, len(forecasts), count)
    work.found["forecasts"] = forecasts
    work.shown.append(forecasts)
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
            work.table(name, make(om, seed=work.seed, **dict(options)))
            work.shown.append(work.found[name])
        work.progress(label, done, count)


def _scenarios(table: ForecastTable) -> dict[str, Targets]:
    """The table's own targets, if it has some or there are no others, and its scenarios."""
    own = {"forecast" if _targets(table) else "status quo": table}
    return {**(own if _targets(table) or not table.scenarios else {}), **table.scenarios}


def _targets(targets: Targets) -> dict[str, Any]:
    given = {basis: getattr(targets, basis) for basis in Targets.model_fields}
    return {basis: target for basis, target in given.items() if target is not None}
