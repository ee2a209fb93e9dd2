"""The step that tunes procedures and tests them in closed loop."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesfish._checks import gather, together, within
from bayesfish.advice.category3 import Category3Rule
from bayesfish.assess.fit import Fit
from bayesfish.errors import BayesfishWarning, InputError, suggest
from bayesfish.mse.evaluate import check, evaluate
from bayesfish.mse.grids import flattened, procedures
from bayesfish.mse.objectives import settle_objectives
from bayesfish.mse.of_advice import procedure_of_advice
from bayesfish.mse.plan import by_stock
from bayesfish.mse.procedure import Procedure, procedure
from bayesfish.mse.statistics import STATISTICS
from bayesfish.mse.tally import settle_periods
from bayesfish.mse.tuning import Goal, check_range, tune
from bayesfish.project.tables import plain_table
from bayesfish.project.targets import check_size
from bayesfish.study.assessment import Assessment, located_model, with_files
from bayesfish.study.request import Request
from bayesfish.study.settings import MseTable, Table
from bayesfish.study.sheet import settings_of
from bayesfish.study.work import Work, stacked
from bayesfish.study.worlds import Worlds

_OWN_KEYS = ("name", "tune", "stocks", "grid")


@dataclass(frozen=True)
class Entry:
    """One of [[mse.procedures]]: a procedure for all stocks, or one for each."""

    name: str
    procedure: Procedure | dict[str, Procedure]
    goal: Goal | None
    uses: list[str]
    # Where it is the advice's own, its settings. Until the sheet is made, it has named points.
    of_advice: Table | None = None
    grid: Table | None = None

    def cells(self, procedure: Any = None) -> dict[str, Any]:
        """Its procedures by name."""
        procedure = procedure or self.procedure
        if self.grid is None:
            return {self.name: procedure}
        return {f"{self.name}: {n}": p for n, p in procedures(procedure, self.grid).items()}


@dataclass(frozen=True)
class Strategy:
    table: MseTable
    worlds: Worlds
    entries: list[Entry]

    @classmethod
    def plan(cls, request: Request, table: MseTable, base: Assessment | None) -> Self:
        with request.at("mse"):
            check_size(table.iterations, table.years)
        worlds, entries = together(
            lambda: Worlds.plan(request, table, base), lambda: plan_entries(request, table, base)
        )
        strategy = cls(table, worlds, entries)
        with request.at("mse"):
            periods = settle_periods(table.periods, worlds.first_year + np.arange(table.years))
            lag = min(p.management_lag for e in entries for p in _all_of(e.procedure))
            years = worlds.first_year + np.arange(table.years)
            settle_objectives(table.objectives, periods, years, lag, STATISTICS, worlds.names)
        gather(lambda at: strategy._check(request, periods, *at), enumerate(entries, 1))
        return strategy

    def _check(self, request: Request, periods: Table, number: int, entry: Entry) -> None:
        names, goal = self.worlds.names, entry.goal
        with request.at(f"mse.procedures[{number}]"):
            if any(other.name == entry.name for other in self.entries[: number - 1]):
                raise InputError(f"Another procedure is named '{entry.name}'. Give each a `name`.")
            named = set(entry.procedure) if isinstance(entry.procedure, dict) else set()
            for name in (named | {goal and goal.stock}) - {None, *names}:
                raise InputError(f"There is no stock named '{name}'. {suggest(name, names)}")
            chosen = by_stock(entry.procedure, tuple(names))
            for member in self.worlds.members:
                if (stock := member.stock) is not None:
                    chosen[member.name]._check(stock if member.has_ages else stock.aggregate())
            with within("grid"):
                if entry.grid is not None and (goal or isinstance(entry.procedure, dict)):
                    raise InputError("It cannot go with `tune` or `stocks`. Keep one.")
                entry.cells()
            if goal is None:
                return
            with within("tune"):
                if goal.period not in periods:
                    hint = suggest(goal.period, periods)
                    raise InputError(f"period: there is none named '{goal.period}'. {hint}")
                if goal.stock is None and len(names) > 1:
                    raise InputError(f"Say which `stock` is tuned: {' or '.join(names)}.")
                check_range(chosen[goal.stock or names[0]], goal)

    def procedure_tables(self) -> list[Any]:
        return [plain_table(entry.procedure) for entry in self.entries]

    def run(self, work: Work, fit: Fit | None, points: Table | None) -> None:
        """`points` are the settings of the study's reference points, if it has any."""
        sheet: Any = work.found.get("advice")
        entries = [
            e if e.of_advice is None else replace(e, procedure=sheet.procedure(**e.of_advice))
            for e in self.entries
        ]
        replace(self, entries=entries)._run(work, fit, points)

    def _run(self, work: Work, fit: Fit | None, points: Table | None) -> None:
        uses = [use for entry in self.entries for use in entry.uses]
        models = self.worlds.build(work, fit, uses, points)
        tested = {name: one for entry in self.entries for name, one in entry.cells().items()}
        check(models, tested, self.table.years)
        began, table = time.perf_counter(), self.table
        options: dict[str, Any] = {
            **table.model_dump(include={"years", "periods", "chunk_size", "workers"}),
            **{"seed": work.seed, "weights": self.worlds.weights, "client": table.scheduler},
            **{"progress": work.progress, "checkpoint": work.folder.chunks},
        }
        tunings = {
            entry.name: tune(models, entry.procedure, **dict(entry.goal), **options)
            for entry in self.entries
            if entry.goal is not None
        }
        tested |= {name: tuning.procedure for name, tuning in tunings.items()}
        result = evaluate(models, tested, keep=table.keep, objectives=table.objectives, **options)
        work.folder.save("mse.nc", result)
        work.table("performance", _fixed_columns_first(result.performance()))
        work.table("objectives", _fixed_columns_first(result.objectives()))
        for of in ("procedure", "operating_model"):
            if len((factors := result.factors(of)).columns) > 1:
                work.table(f"{of}_factors", factors)
        work.summary["objectives"] = result._verdicts()["met"].to_dict()
        work.table("trajectories", _fixed_columns_first(result.trajectories()))
        if "fleet" in result.data.dims:
            work.table("trajectories_by_fleet", _fixed_columns_first(result.by_fleet()))
        if tunings:
            work.table("tuning", stacked({n: t.trials for n, t in tunings.items()}, "procedure"))
            work.summary["tuning"] = {name: tuning.summary() for name, tuning in tunings.items()}
        known = {text for model in models.values() for text in model.warnings}
        work.summary["warnings"] += [text for text in result.warnings if text not in known]
        work.found |= {"mse": result, "tunings": tunings}
        work.shown += [result, tunings]
        if len(self.worlds.names) == 1:  # Their rules are drawn on the stock's Kobe plot.
            best = result._leading(8)
            leading = {name: one for name, one in tested.items() if name in best}
            work.shown.append({n: p for n, p in leading.items() if isinstance(p, Procedure)})
        work.summary["seconds"]["mse"] = time.perf_counter() - began


def _all_of(given: Procedure | dict[str, Procedure]) -> list[Procedure]:
    return list(given.values()) if isinstance(given, dict) else [given]


def plan_entries(request: Request, table: MseTable, base: Assessment | None) -> list[Entry]:
    return gather(lambda at: _entry(request, base, *at), enumerate(table.procedures, 1))


def _of_advice(request: Request, base: Assessment | None, settings: Table) -> tuple[Any, Table]:
    """A procedure that can be checked before the sheet is made, and the settings to give that."""
    if request.study.advice is None:
        raise InputError(
            'use = "advice" is the procedure of the study\'s [advice]. Add that table.'
        )
    how, own = settings_of(request.study.advice), {k: v for k, v in settings.items() if k != "use"}
    if not isinstance(how.rule, Category3Rule) and base is not None:
        if base.method == "given" and "estimator" not in own:
            raise InputError(
                'A given assessment cannot be refitted. Name an `estimator`, as "sam".'
            )
        own.setdefault("estimator", base.model)
    named = {"points": {name: name for name in ("fmsy", "btrigger", "blim")}}
    conditioning = how.conditioning | named if base and base.has_ages else None
    if base is None and not isinstance(how.rule, Category3Rule):
        raise InputError('use = "advice" needs the study\'s own [data], or a saved fit.')
    with warnings.catch_warnings(action="ignore", category=BayesfishWarning):  # The sheet's warns.
        stock = base.stock if base else None
        return procedure_of_advice(how, stock, conditioning, own.get("estimator"), own), own


def _entry(request: Request, base: Assessment | None, number: int, table: Table) -> Entry:
    with request.at(f"mse.procedures[{number}]"):
        known = [*_OWN_KEYS, "use", *Procedure.model_fields]
        if unknown := [key for key in table if key not in known]:
            raise InputError(*(f"Unknown key '{key}'. {suggest(key, known)}" for key in unknown))
        settings = _located(request, {k: v for k, v in table.items() if k not in _OWN_KEYS})
        stocks, goal = table.get("stocks"), table.get("tune")
        chosen: Procedure | dict[str, Procedure]
        of_advice = None
        if table.get("use") == "advice":
            if stocks is not None:
                raise InputError('stocks: "advice" is of the study\'s own stock. Leave them out.')
            tables, (chosen, of_advice) = [settings], _of_advice(request, base, settings)
        elif stocks is None:
            tables, chosen = [settings], procedure(**settings)
        elif isinstance(stocks, dict) and all(isinstance(own, dict) for own in stocks.values()):
            tables = [{**settings, **_located(request, own)} for own in stocks.values()]
            chosen = {name: procedure(**own) for name, own in zip(stocks, tables, strict=True)}
        else:
            raise InputError("stocks: give a table of settings for each stock, by its name.")
        grid = flattened(table["grid"]) if "grid" in table else None
        if goal is not None and not isinstance(goal, dict):
            raise InputError("tune: give a table with `parameter`, `between` and a goal.")
        with within("tune"):
            goal = None if goal is None else Goal(**goal)
    rule = table.get("rule")
    name = (
        table.get("name")
        or table.get("use")
        or (rule.get("use") if isinstance(rule, dict) else rule)
    )
    uses = [own["use"] for own in tables if "use" in own]
    return Entry(str(name or f"procedure {number}"), chosen, goal, uses, of_advice, grid)


def _located(request: Request, value: Any) -> Any:
    """With the files of an estimator's model found from the study's folder."""
    if isinstance(value, Mapping):
        return with_files(request, {key: _located(request, item) for key, item in value.items()})
    is_file = isinstance(value, str) and value.lower().endswith(".toml")
    return located_model(request, value) if is_file else value


def _fixed_columns_first(table: pd.DataFrame) -> pd.DataFrame:
    """Scripts count on the fixed columns, so those that only some studies have come last."""
    extra = [column for column in ("operating_model", "stock") if column in table]
    return table[[*(column for column in table if column not in extra), *extra]]
