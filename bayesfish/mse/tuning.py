"""Finding the value of a rule's parameter that meets a goal."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, TypedDict, Unpack

import numpy as np
import pandas as pd
from pydantic import model_validator

from bayesfish._keywords import checks_keywords
from bayesfish._spec import Spec
from bayesfish.assess.model import settle_seed
from bayesfish.errors import InputError, suggest, warn
from bayesfish.mse.evaluate import execute
from bayesfish.mse.grids import place_of, settings_of, with_settings
from bayesfish.mse.plan import by_stock, make_plan, named_cases
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.result import troubles
from bayesfish.mse.statistics import STATISTICS
from bayesfish.mse.tally import REFERENCE_SET, settle_periods
from bayesfish.project import levels

_GRID, _ROUNDS, _OUTER_ROUNDS = 5, 7, 2
_SIGNS = {"at_most": "<=", "at_least": ">=", "equals": "="}
_RUN_OPTIONS = ("chunk_size", "workers", "client", "checkpoint")


class TuneKeywords(TypedDict, total=False):
    """The keywords of `tune`, so that an editor can complete them."""

    parameter: str | tuple[str, str]
    statistic: str
    maximize: str
    period: str
    stock: str
    between: Any
    at_most: float
    at_least: float
    equals: float
    chunk_size: int
    workers: int
    client: Any
    checkpoint: Any


class Goal(Spec):
    """The settings of `tune` that say what is sought."""

    parameter: str | tuple[str, str] = "ftarget"
    between: tuple[float, float] | tuple[tuple[float, float], tuple[float, float]]
    statistic: str = "risk3"
    at_most: float | None = None
    at_least: float | None = None
    equals: float | None = None
    maximize: str = "catch"
    period: str = "all"
    stock: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        problems = [
            f"{key}: there is no statistic named '{name}'. {suggest(name, STATISTICS)}"
            for key in ("statistic", "maximize")
            if (name := getattr(self, key)) not in STATISTICS
        ]
        if sum(getattr(self, key) is not None for key in _SIGNS) != 1:
            problems.append("Give the goal as one of `at_most`, `at_least` or `equals`.")
        if isinstance(self.parameter, str) == isinstance(self.between[0], tuple):
            problems.append("between: give one range for each `parameter`.")
        elif not isinstance(self.parameter, str) and self.equals is not None:
            problems.append("Many pairs would equal one value. Give `at_most` or `at_least`.")
        elif any(low >= high for low, high in self.ranges.values()):
            problems.append("between: give the lowest value to try, and then the highest.")
        if problems:
            raise InputError(*problems)
        return self

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        own: Any = self.between
        names = self.parameter
        return {names: own} if isinstance(names, str) else dict(zip(names, own, strict=True))

    @property
    def text(self) -> str:
        key = next(key for key in _SIGNS if getattr(self, key) is not None)
        goal = f"{self.statistic} {_SIGNS[key]} {getattr(self, key):g}"
        goal += f" in the period '{self.period}'" * (self.period != "all")
        return goal if key == "equals" else f"the most {self.maximize} at {goal}"

    def miss(self, value: Any) -> Any:
        """How far a value of the statistic is from the goal."""
        if self.equals is not None:
            return np.abs(value - self.equals)
        over = value - self.at_most if self.at_most is not None else self.at_least - value
        return np.maximum(over - 1e-12, 0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuning:
    """The tuned procedure, and how well it does.

    Attributes:
        parameter: The name of what was tuned, or of the first of two.
        value: The best number, or the nearest to the goal where none meets it.
        setting: That value as the procedure has it, such as "0.83 fmsy".
        settings: Each tuned parameter's setting, by its name.
        procedure: The procedure with that setting; by stock, if it was given so.
        goal: In words.
        met: Whether some value in the range meets the goal.
        achieved: The statistic at `value`.
        mc_se: Its Monte Carlo error.
        check: The statistic on new random numbers.
        check_se: Its Monte Carlo error.
        confirmed: Whether the check is within two errors of the goal, counting those of both runs.
        message: All this in words.
        trials: `value, statistic, mc_se, objective, meets` for each value that was tried. A second
            parameter has a column of its name.
        seed: The seed of the search. The check uses the next.
        warnings: As of an `MSEResult`: the doubts of the fits, and the troubles of the check.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> tuned = bf.tune(om, procedure, between=(0.2, 2), at_most=0.2, years=6, seed=1)
        >>> best = tuned.procedure
    """

    parameter: str
    value: float
    setting: float | str
    procedure: Any
    goal: str
    met: bool
    achieved: float
    mc_se: float
    check: float
    check_se: float
    confirmed: bool
    message: str
    trials: pd.DataFrame
    seed: int
    warnings: tuple[str, ...] = ()
    settings: Mapping[str, float | str] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """All but the procedure and the trials, as plain values."""
        return {k: v for k, v in vars(self).items() if k not in ("procedure", "trials")}

    def __repr__(self) -> str:
        others = (f"Warning: {text}" for text in self.warnings if text not in self.message)
        return "\n".join([f"Tuning: {self.message}", *others])


@checks_keywords
def tune(
    models: Any,
    procedure: Any,
    *,
    years: int,
    seed: int | None = None,
    weights: Mapping[str, float] | None = None,
    periods: Mapping[str, tuple[int, int]] | None = None,
    progress: Any = None,
    **keywords: Unpack[TuneKeywords],
) -> Tuning:
    """Search one or two parameters on fixed random numbers, and check the answer on new ones.

    Several operating models are judged as their weighted reference set. `years`, `seed`,
    `weights`, `periods`, `progress`, `chunk_size`, `workers`, `client` and `checkpoint` are as in
    `evaluate`.

    Args:
        models: One operating model, or several by name.
        procedure: The one to tune.
        years: How many to project.

    Keyword Args:
        parameter: A setting of the rule ("ftarget" by default), an argument of your own rule, or
            a setting as `grid` names it; or a pair of those. One that is a share of a reference
            point stays a share of it.
        between: The lowest and highest number to try; for two parameters, a pair of such ranges.
        statistic: What the goal is about; "risk3" by default.
        at_most: A limit on it, within which `maximize` is made as high as it can be.
        at_least: The same, from below.
        equals: A value for it to reach, in place of a limit.
        maximize: A statistic; "catch" by default.
        period: Over which both are measured; "all" by default.
        stock: Whose procedure is tuned and judged, where there are several.

    Returns:
        The tuned procedure, with the trials and the check.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> tuned = bf.tune(om, procedure, between=(0.2, 2), at_most=0.2, years=6, seed=1)
    """
    settings: dict[str, Any] = dict(keywords)
    options = {key: settings.pop(key) for key in _RUN_OPTIONS if key in settings}
    settings.pop("keep", None)
    goal, seed = Goal(**settings), settle_seed(seed)
    cases = named_cases(models, seed)
    first = next(iter(cases.values()))
    stock, stocks = first._model(goal.stock).name, by_stock(procedure, first.names)

    (parameter, between), *second = goal.ranges.items()

    def variant(value: float, other: float | None = None) -> dict[str, Procedure]:
        own = stocks[stock] if other is None else with_value(stocks[stock], second[0][0], other)[0]
        return {**stocks, stock: with_value(own, parameter, value)[0]}

    check_range(stocks[stock], goal)
    shares = make_plan(
        cases,
        {"low": variant(between[0], second[0][1][0] if second else None)},
        years,
        seed,
        weights,
    ).weights
    shares = {name: share for name, share in shares.items() if share}
    cases = {name: cases[name] for name in shares}
    if goal.period not in (known := settle_periods(periods, first.first_year + np.arange(years))):
        raise InputError(
            f"period: there is none named '{goal.period}'. {suggest(goal.period, known)}"
        )
    report = progress or (lambda label, done, total: None)
    counts: list[pd.DataFrame] = []  # of the latest trial

    def trial(values: Any, seed: int, other: float | None) -> pd.DataFrame:
        plan = make_plan(cases, {repr(v): variant(v, other) for v in values}, years, seed, shares)
        result = execute(plan, {goal.period: known[goal.period]}, 1, **options)
        table, counts[:] = result._tables["performance"], [result._tables["counts"]]
        case = REFERENCE_SET if len(cases) > 1 else next(iter(cases))
        wanted = (table[["operating_model", "stock", "period"]] == [case, stock, goal.period]).all(
            axis=1
        )
        own, aim = (
            table[wanted & (table["statistic"] == s)] for s in (goal.statistic, goal.maximize)
        )
        found = {"statistic": own["value"], "mc_se": own["mc_se"], "objective": aim["value"]}
        return pd.DataFrame({"value": values, **{k: v.to_numpy() for k, v in found.items()}})

    def search(run: Any, low: float, high: float, rounds: int, is_outer: bool) -> pd.DataFrame:
        found = run(np.linspace(low, high, _GRID).tolist())
        for done in range(1, rounds + 1):
            if is_outer:
                report("Tuning", done, rounds + 2)
            if values := _next_values(goal, found):
                found = pd.concat([found, run(values)]).sort_values("value", ignore_index=True)
        return found

    searches: dict[float | None, pd.DataFrame] = {}

    def best_at(others: Any) -> pd.DataFrame:
        """The first parameter's best trial at each of these values of the second."""
        for other in others:
            run = partial(trial, seed=seed, other=other)
            searches[other] = search(run, *between, _ROUNDS, not second)
        rows = [searches[other].iloc[_best(goal, searches[other])] for other in others]
        return pd.DataFrame(rows).assign(value=others).reset_index(drop=True)

    rounds = _OUTER_ROUNDS if second else _ROUNDS
    report("Tuning", 0, rounds + 2)
    outer = search(best_at, *second[0][1], rounds, True) if second else best_at([None])
    other = outer["value"][_best(goal, outer)]
    trials = searches[other]
    best = trials.iloc[_best(goal, trials)]
    again = trial([float(best["value"])], seed + 1, other).iloc[0]
    report("Tuning", rounds + 2, rounds + 2)
    # A share of iterations moves in steps, and can equal its goal only to within its error.
    slack = np.fmax(trials["mc_se"], 0.002 * abs(goal.equals)) if goal.equals is not None else 0
    trials["meets"] = goal.miss(trials["statistic"]) <= slack
    met = bool(trials["meets"].iloc[_best(goal, trials)])
    allowed = np.fmax(2 * np.hypot(best["mc_se"], again["mc_se"]), np.min(slack))
    confirmed = met and bool(goal.miss(again["statistic"]) <= allowed)
    tuned = variant(float(best["value"]), other)[stock]
    chosen = dict(zip(goal.ranges, (float(best["value"]), other), strict=False))
    settled = {name: with_value(stocks[stock], name, value)[1] for name, value in chosen.items()}
    if second:
        trials = pd.concat(searches, names=[second[0][0]]).reset_index(0).reset_index(drop=True)
        trials["meets"] = goal.miss(trials["statistic"]) <= 0
    doubts = list(troubles(counts[0].assign(procedure="tuned")))
    for doubt in doubts:
        warn(doubt)
    return Tuning(
        parameter=parameter,
        value=float(best["value"]),
        setting=settled[parameter],
        settings=settled,
        procedure=tuned if len(stocks) == 1 else {**stocks, stock: tuned},
        goal=goal.text,
        met=met,
        achieved=float(best["statistic"]),
        mc_se=float(best["mc_se"]),
        check=float(again["statistic"]),
        check_se=float(again["mc_se"]),
        confirmed=confirmed,
        message=" ".join([_message(goal, settled, best, again, met, confirmed), *doubts]),
        trials=trials,
        seed=seed,
        warnings=tuple(
            dict.fromkeys([*(w for om in cases.values() for w in om.warnings), *doubts])
        ),
    )


def check_range(procedure: Procedure, goal: Goal) -> None:
    """Refuse a range that the procedure cannot take, without running anything."""
    for parameter, between in goal.ranges.items():
        for value in between:
            with_value(procedure, parameter, value)


def with_value(procedure: Procedure, parameter: str, value: float) -> tuple[Procedure, Any]:
    """The procedure with this number for the parameter, and the setting that it became."""
    own = {name: getattr(procedure, name) for name in ("lapse_below", "min_tac", "max_tac")}
    known = settings_of(procedure.rule) | own
    known = {n: v for n, v in known.items() if n not in ("index", "biomass_year", "years")}
    if parameter not in known and ("." in parameter or "__" in parameter or parameter == "banking"):
        stage, name = place_of(procedure, parameter)
        known[parameter] = settings_of(getattr(procedure, str(stage)))[name]
    if parameter not in known:
        raise InputError(
            f"parameter: '{parameter}' cannot be tuned here. {suggest(parameter, known)}"
        )
    old = known[parameter]
    setting = levels.join(value, levels.split(old)[1] if isinstance(old, str) else None)
    return with_settings(procedure, {parameter: setting}), setting


def _best(goal: Goal, trials: pd.DataFrame) -> int:
    return int(np.lexsort([-trials["objective"], goal.miss(trials["statistic"])])[0])


def _next_values(goal: Goal, trials: pd.DataFrame) -> list[float]:
    """Midpoints of the gaps in which something better may lie."""
    values, best = trials["value"].to_numpy(), _best(goal, trials)
    gaps = [gap for gap in (best - 1, best) if 0 <= gap < len(values) - 1]
    miss, objective = goal.miss(trials["statistic"].to_numpy()), trials["objective"].to_numpy()
    if goal.equals is not None:
        side = np.sign(trials["statistic"].to_numpy() - goal.equals)
        crossings = np.flatnonzero(side[:-1] * side[1:] < 0).tolist()
        gaps = sorted(crossings, key=lambda gap: abs(gap + 0.5 - best))[:1] or gaps
        gaps = gaps if miss[best] else []
    elif not miss[best]:
        # Where the limit binds, the answer lies towards the neighbour that breaks it for more.
        binding = [g for g in gaps if objective[g : g + 2].max() > objective[best]]
        gaps = binding or gaps
    return [float(f"{(values[gap] + values[gap + 1]) / 2:.10g}") for gap in gaps]


def _message(goal: Goal, settings: Any, best: Any, again: Any, met: bool, confirmed: bool) -> str:
    parts = {name: levels.split(setting) for name, setting in settings.items()}
    listed = " with ".join(
        f"{n} = {v:.4g} {point or ''}".strip() for n, (v, point) in parts.items()
    )
    found = f"{listed} gives {goal.statistic} {best['statistic']:.3g} (error {best['mc_se']:.2g})"
    if not met:
        ranges = ", and ".join(f"{low:g} and {high:g}" for low, high in goal.ranges.values())
        return (
            f"The goal of {goal.text} cannot be met between {ranges}. At best, {found}. Widen the "
            "range, or change the rule or the period."
        )
    at_end = any(parts[name][0] in between for name, between in goal.ranges.items())
    edge = " That is an end of the range, so a wider one may do better." * at_end
    verdict = "confirms it" if confirmed else "does NOT confirm it; use more iterations"
    return (
        f"For {goal.text}, {found}.{edge} On new random numbers it gives {again['statistic']:.3g} "
        f"(error {again['mc_se']:.2g}), which {verdict}."
    )
