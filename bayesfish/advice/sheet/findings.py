"""The numbers of an advice sheet, and the parts that its kinds share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from bayesfish._display import short
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.advice.category3 import Category3Rule
from bayesfish.advice.fractile import FractileRule
from bayesfish.advice.options import intermediate_goal, options_table
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.project.condition import conditioned
from bayesfish.project.fleets import checked_shares
from bayesfish.project.levels import AssumedF
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.rules import Rule
from bayesfish.project.scenarios import ADVICE, INTERMEDIATE, Scenarios, last_catch
from bayesfish.project.settings import Conditioning
from bayesfish.project.tables import choose
from bayesfish.project.targets import Goal, scenario_goal

INTERVAL = 0.95
_OTHER_UNITS = 30
_Amount = Annotated[float, Field(ge=0)]


def _advice_rule(given: Any) -> Rule:
    rule = choose(Rule, given, "rule")
    if not isinstance(rule, FractileRule | Category3Rule):
        raise InputError(
            f'An advice sheet cannot follow \'{rule.use}\'. Give "fractile", "rfb", "rb" or "chr", '
            "or leave the rule out for ICES's own."
        )
    return rule


class AdviceSettings(Spec):
    """The settings of `advise`, which describes them."""

    rule: Annotated[Rule, BeforeValidator(_advice_rule)] | None = None
    intermediate: dict[str, Any] | None = None
    f_after: AssumedF | None = None
    ssb_year: Literal["advice", "intermediate"] | None = None
    last_advice: _Amount | None = None
    last_tac: _Amount | None = None
    options: dict[str, dict[str, Any]] = {}
    shares: Any = None
    iterations: int = Field(10_000, ge=1, le=1_000_000)
    conditioning: dict[str, Any] = {}
    mean_length: Any = None
    lengths: Any = None
    discard_rate: float = Field(0.0, ge=0, lt=1)
    discard_survival: float = Field(0.0, ge=0, le=1)

    @property
    def last(self) -> dict[str, float | None]:
        return {"tac": self.last_tac, "advice": self.last_advice}

    @property
    def first_goal(self) -> Goal:
        return intermediate_goal(self.intermediate, self.last)

    @model_validator(mode="after")
    def _known_targets(self) -> Self:
        self.first_goal  # noqa: B018 (reading it checks it)
        for label, given in self.options.items():
            scenario_goal(label, given, self.last)
        return self

    def refuse(self, keys: tuple[str, ...], why: str) -> None:
        """Raise for any of these that was given."""
        if found := [
            k for k in keys if k in self.model_fields_set and getattr(self, k) is not None
        ]:
            raise InputError(*(f"{key}: {why}. Leave it out." for key in found))


FOR_FORECASTS: tuple[str, ...] = ("intermediate", "options", "shares", "iterations", "conditioning")
FOR_FORECASTS += ("f_after", "ssb_year")
FOR_INDICES = ("mean_length", "lengths", "discard_rate", "discard_survival")


class Origin(NamedTuple):
    """All that a sheet's forecast was made from, and its scenarios' goals by label."""

    fit: Fit
    how: AdviceSettings
    conditioning: Mapping[str, Any]
    goals: Mapping[str, Goal]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """`bayesfish.Advice` describes these."""

    kind: Literal["ages", "production", "index"]
    name: str
    year: int | None
    catch: float
    basis: str
    options: pd.DataFrame
    points: pd.DataFrame
    status: pd.DataFrame
    assumptions: pd.DataFrame
    history: pd.DataFrame
    comparison: pd.DataFrame
    inputs: pd.DataFrame | None = None
    kobe_matrix: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    mc_se: float = 0.0
    seed: int | None = None
    _stock: Stock | None = None
    _how: AdviceSettings | None = None
    _origin: Origin | None = None
    _extras: Mapping[str, Any] = field(default_factory=dict)


def scenarios_for(
    fit: Fit, how: AdviceSettings, settings: Mapping[str, Any], seed: int
) -> Scenarios:
    """On an operating model that serves these three years alone, and so has no review."""
    options = Conditioning(**settings)
    model, note = conditioned(fit, options, how.iterations, seed, None)
    om = OperatingModel((model,), how.iterations, seed, options.relations, (note,))
    ruling = INTERMEDIATE if how.ssb_year == "intermediate" else ADVICE
    shares = checked_shares(how.shares)
    return Scenarios(om, model, how.first_goal, seed, shares, how.f_after, ruling)


def with_users_goals(
    scenarios: Scenarios, goals: Mapping[str, Goal | None], how: AdviceSettings
) -> dict[str, Goal | None]:
    """One that is None cannot be reached."""
    goals = {**goals, **({"Unchanged TAC": ("catch", how.last_tac)} if how.last_tac else {})}
    for label, given in how.options.items():
        found = scenarios.solved(scenario_goal(label, given, how.last))
        goals[f"{label} (as given)" if label in goals else label] = found
    return goals


def scenario_table(
    scenarios: Scenarios, goals: Mapping[str, Goal | None], how: AdviceSettings
) -> pd.DataFrame:
    """A goal that cannot be reached shows F = 0."""
    nearest = {label: one or ("f", 0.0) for label, one in goals.items()}
    table = options_table(scenarios, nearest, how.last)
    table["discards"] = (table["catch"] - table["landings"]).clip(lower=0).round(9)
    table["reached"] = (table["p_capped"] < 0.5) & np.array([g is not None for g in goals.values()])
    if table["p_below_blim"].isna().any():
        table = table.drop(columns="p_below_blim")
    return table if last_catch(scenarios.part) else table.drop(columns="catch_change")


def quantile_error(values: Array, share: float = 0.5) -> float:
    """The standard error of a sample's quantile, from the binomial interval of its rank."""
    step = 2 * np.sqrt(share * (1 - share) / len(values))
    low, high = np.quantile(values, np.clip([share - step, share + step], 0, 1))
    return float(high - low) / 4


def points_table(values: Mapping[str, float], basis: Mapping[str, str]) -> pd.DataFrame:
    rows = [(name, float(value), basis[name]) for name, value in values.items()]
    return pd.DataFrame(rows, columns=["point", "value", "basis"])


def status_table(
    history: pd.DataFrame, levels: Mapping[str, Mapping[str, float]], pressure: str
) -> pd.DataFrame:
    """Each quantity's last three years against its levels. `pressure` is to be below them."""
    rows = [
        (quantity, point, row.year, row.estimate, level)
        for quantity, points in levels.items()
        for point, level in points.items()
        for row in history[history["quantity"] == quantity].tail(3).itertuples()
    ]
    table = pd.DataFrame(rows, columns=["quantity", "point", "year", "estimate", "level"])
    below, above = table["estimate"] <= table["level"], table["estimate"] >= table["level"]
    return table.assign(met=np.where(table["quantity"] == pressure, below, above))


def series(quantity: str, years: Any, values: Any, assumed: bool = False) -> pd.DataFrame:
    """Rows of a history, from values by (draw, year) or by year."""
    shares = [0.5, (1 - INTERVAL) / 2, (1 + INTERVAL) / 2]
    band = np.quantile(np.atleast_2d(values), shares, axis=0)
    limits = dict(zip(("estimate", "lower", "upper"), band, strict=True))
    return pd.DataFrame({"quantity": quantity, "year": years, **limits, "assumed": assumed})


def fitted_series(fit: Fit, *quantities: str) -> pd.DataFrame:
    table = fit.series(INTERVAL)
    return table[table["quantity"].isin(quantities)].assign(assumed=False)


def assumptions_table(rows: list[tuple[str, int, float, str]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["quantity", "year", "value", "basis"])


def comparison_table(catch: float, how: AdviceSettings, last: float | None) -> pd.DataFrame:
    """The advice against whichever of the last advice, TAC and catch are known and above 0."""
    others = {"last advice": how.last_advice, "last TAC": how.last_tac, "last catch": last}
    rows = [(name, v, round(catch / v - 1, 12)) for name, v in others.items() if v and v > 0]
    return pd.DataFrame(rows, columns=["against", "value", "change"])


def in_other_units(how: AdviceSettings, usual_catch: float) -> Iterator[str]:
    for key in ("last_advice", "last_tac"):
        value = getattr(how, key)
        if value and usual_catch > 0 and abs(np.log(value / usual_catch)) > np.log(_OTHER_UNITS):
            yield (
                f"`{key}` is {short(value)}, and recent catches are near {short(usual_catch)}. Are "
                "they in the same unit?"
            )
