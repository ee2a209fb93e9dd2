"""Harvest control rules. A new rule is one more class here; its `use` names it in tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.population.search import first_root
from bayesfish.project import levels
from bayesfish.project.dynamics import AgePopulation, Population
from bayesfish.project.levels import BiomassLevel, CatchLevel, FLevel, Level
from bayesfish.project.tables import Choice, plain_table


class Reports(NamedTuple):
    """The reported catch by (row, year[, age]). The first `past` years precede the projection."""

    years: np.ndarray
    ages: np.ndarray
    past: int
    catch: Array
    catch_numbers: Array | None


@dataclass(frozen=True)
class Evidence:
    """What a rule is shown, by row.

    Attributes:
        biomass: The estimate (SSB with ages) in the rule's `biomass_year`; NaN with no estimator.
        points: Reference points by name.
        last_tac: The TAC now in force.
        indices: For a rule that reads them: each running index as a total, by (row, year).
        reports: For such a rule, the catch too.
        population: The estimated stock at the start of the TAC's year, if it can be projected.
        f: The estimated F of the last year of data.
        draws: How many rows in a run are draws of one estimate.
    """

    biomass: Array
    points: levels.Points
    last_tac: Array
    indices: Mapping[str, Array]
    reports: Reports | None = None
    population: Population | None = None
    f: Array | None = None
    draws: int = 1

    def level(self, level: Level) -> Array:
        return np.full(self.last_tac.shape, levels.value(level, self.points))


class Rule(Choice):
    """Turns evidence into an F or a TAC, as `gives` says. NaN means that it could not."""

    gives: ClassVar[Literal["f", "catch"]] = "f"
    # The reference points that it reads beside those in its settings, and how long advice lasts.
    needs: ClassVar[tuple[str, ...]] = ()
    holds: ClassVar[int] = 1

    def _advise(self, evidence: Evidence) -> Array:
        raise NotImplementedError


class ConstantF(Rule):
    """The same F every year, applied to the estimated stock.

    Attributes:
        f: A number, or a share such as "0.8 fmsy".

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.ConstantF(f="0.8 fmsy")
        >>> procedure = bf.Procedure(estimator="shortcut", rule=rule)
    """

    use: ClassVar[str] = "constant-f"
    f: FLevel = "fmsy"

    def _advise(self, evidence: Evidence) -> Array:
        return evidence.level(self.f)


class ConstantCatch(Rule):
    """The same TAC every year: `catch`, or by default the last one.

    Attributes:
        catch: A number, or a share such as "0.8 msy".

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.ConstantCatch(catch="0.8 msy")
        >>> procedure = bf.Procedure(rule=rule)
    """

    use: ClassVar[str] = "constant-catch"
    gives = "catch"
    catch: CatchLevel | None = None

    def _advise(self, evidence: Evidence) -> Array:
        return evidence.last_tac if self.catch is None else evidence.level(self.catch)


class ICESRule(Rule):
    """F = Ftarget x min(1, SSB/Btrigger), and 0 below `blim` if that is given.

    `biomass_year` is "advice" for the SSB projected to the TAC's year, or "data" for the last
    one estimated. Btrigger is by default MSY Btrigger, where the operating model has `eqsim`'s
    points, and else Bpa. Below `rebuild`, such as "blim", F is cut until the projected SSB is back
    there a year later, or else to 0, as in ICES's advice.

    Attributes:
        ftarget: The F of a healthy stock: a number, or a share such as "0.8 fmsy".
        btrigger: The biomass below which F is cut.
        blim: The biomass below which F is at its least.
        rebuild: The SSB that a stock below it must be brought back to.
        biomass_year: "advice", "data", or "intermediate" for the year before the TAC's.
        at_advised_f: Whether fishing before spawning in the TAC's year is at the F that the rule
            itself gives, as on an advice sheet, and not at the status quo.
        below_blim: The share of `ftarget` that holds below `blim`, in the place of 0.
        floor: Or the share that F never falls below there, while it goes on down the slope.
        f_after: For `rebuild`, the F of the year after the TAC's. By default, the advised one.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.ICESRule(ftarget=0.3, btrigger=150_000)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=rule)
    """

    use: ClassVar[str] = "ices"
    ftarget: FLevel = "fmsy"
    btrigger: BiomassLevel = "bpa"
    blim: BiomassLevel | None = None
    rebuild: BiomassLevel | None = None
    biomass_year: Literal["advice", "intermediate", "data"] = "advice"
    at_advised_f: bool | None = None
    below_blim: float | None = Field(None, ge=0, le=1)
    floor: float | None = Field(None, ge=0, le=1)
    f_after: levels.AssumedF | None = None

    @model_validator(mode="after")
    def _one_way_below_blim(self) -> Self:
        given = [key for key in ("below_blim", "floor") if getattr(self, key) is not None]
        if len(given) > 1 or (given and self.blim is None):
            raise InputError(
                "Give `blim`, with one of `below_blim` and `floor` for what holds there."
            )
        return self

    def _share(self, biomass: Array, trigger: Array, blim: Array) -> Array:
        slope = _ramp(biomass, 0 * trigger, trigger)
        low = (self.below_blim or 0) if self.floor is None else np.maximum(slope, self.floor)
        return np.where(biomass < blim, low, slope)

    def _advise(self, evidence: Evidence) -> Array:
        usual = "btrigger" not in self.model_fields_set and "btrigger" in evidence.points
        trigger = evidence.level("btrigger" if usual else self.btrigger)
        target, none = evidence.level(self.ftarget), evidence.level(0.0)
        biomass, stock = evidence.biomass, evidence.population
        early = isinstance(stock, AgePopulation) and stock.biology.f_before_spawning.any()
        if self.at_advised_f and self.biomass_year == "advice" and stock and early:
            f = first_root(
                lambda f: target * _ramp(stock.fish("f", f).size, none, trigger) - f,
                np.array([none, target]),
            )
            biomass = stock.fish("f", np.nan_to_num(f)).size + 0 * biomass
        f = target * self._share(biomass, trigger, evidence.level(self.blim or 0.0))
        if self.rebuild is None or stock is None:
            return f
        level = evidence.level(self.rebuild)
        if not (low := biomass < level).any():
            return f

        def excess(trial: Array) -> Array:
            year = stock.fish("f", trial)
            if self.biomass_year == "intermediate":
                return year.size - level
            after = trial if self.f_after is None else evidence.level(self.f_after) * (trial > 0)
            return year.end.fish("f", after).size - level

        return np.where(low, np.fmin(f, first_root(excess, np.array([0 * f, f]))), f)

    def _table(self) -> dict[str, Any]:
        given = {name: value for name, value in self if value is not None}
        if "btrigger" not in self.model_fields_set:
            del given["btrigger"]
        return {"use": self.use, **plain_table(given)}


class HockeyStick(Rule):
    """F is `fmin` up to `blim` and `ftarget` from `btrigger`, with a straight line between.

    The defaults are biodyn's. `biomass_year` is as in `ICESRule`.

    Attributes:
        ftarget: The F of a healthy stock: a number, or a share such as "0.8 fmsy".
        btrigger: The biomass below which F is cut.
        blim: The biomass below which F is at its least.
        fmin: That least F.
        biomass_year: "advice" or "data".

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.HockeyStick(ftarget="0.7 fmsy", btrigger="0.8 bmsy")
        >>> procedure = bf.Procedure(estimator="shortcut", rule=rule)
    """

    use: ClassVar[str] = "hockey-stick"
    ftarget: FLevel = "0.7 fmsy"
    btrigger: BiomassLevel = "0.8 bmsy"
    blim: BiomassLevel = "0.4 bmsy"
    fmin: FLevel = "0.01 fmsy"
    biomass_year: Literal["advice", "data"] = "advice"

    def _advise(self, evidence: Evidence) -> Array:
        share = _ramp(evidence.biomass, evidence.level(self.blim), evidence.level(self.btrigger))
        target = evidence.level(self.ftarget)
        return target * share + np.minimum(evidence.level(self.fmin), target) * (1 - share)


class EscapementRule(Rule):
    """The F that leaves `escapement` a year after the TAC's, up to `fcap`; or else 0.

    Attributes:
        escapement: The SSB, or biomass, to leave.
        fcap: The highest F.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.EscapementRule(fcap=0.5))
    """

    use: ClassVar[str] = "escapement"
    escapement: BiomassLevel = "bpa"
    fcap: FLevel = "fmsy"

    def _advise(self, evidence: Evidence) -> Array:
        cap, level = evidence.level(self.fcap), evidence.level(self.escapement)
        if (stock := evidence.population) is None:
            return np.clip(1 - level / evidence.biomass, 0, cap)

        def excess(f: Array) -> Array:
            return stock.fish("f", f).end.fish("f", 0 * f).size - level

        return np.fmin(cap, first_root(excess, np.array([0 * cap, cap]))) + 0 * evidence.biomass


class IndexRule(Rule):
    """Multiplies the last TAC by a signal from `index`, or by the mean of all running indices'."""

    gives = "catch"
    index: str | None = None

    def _signal(self, values: Array) -> Array:
        raise NotImplementedError

    def _advise(self, evidence: Evidence) -> Array:
        names = [self.index] if self.index else evidence.indices
        signals = np.column_stack([self._signal(evidence.indices[name]) for name in names])
        return evidence.last_tac * np.maximum(known_mean(signals), 0)


class IndexSlope(IndexRule):
    """TAC = last TAC x (1 + `gain` x the slope of the log index over the last `years`).

    Attributes:
        index: Its name. By default, every running one has its say.
        gain: How strongly the TAC follows the slope.
        years: How many give the slope.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.IndexSlope(gain=1.5, years=5)
        >>> procedure = bf.Procedure(rule=rule)
    """

    use: ClassVar[str] = "index-slope"
    gain: float = Field(1.0, ge=0)
    years: int = Field(5, ge=2)

    def _signal(self, values: Array) -> Array:
        recent = values[:, -self.years :]
        logs = np.log(np.where(recent > 0, recent, np.nan))
        time = np.arange(logs.shape[1]) + 0 * logs
        time -= known_mean(time)[:, None]
        return 1 + self.gain * known_mean(time * logs) / known_mean(time**2)


class IndexRatio(IndexRule):
    """TAC = last TAC x `multiplier` x the index's last two years over the three before them.

    Attributes:
        index: Its name. By default, every running one has its say.
        multiplier: Below 1 is cautious.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.IndexRatio(multiplier=0.9)
        >>> procedure = bf.Procedure(rule=rule)
    """

    use: ClassVar[str] = "index-ratio"
    multiplier: float = Field(1.0, gt=0)

    def _signal(self, values: Array) -> Array:
        return self.multiplier * known_mean(values[:, -2:]) / known_mean(values[:, -5:-2])


class IndexTarget(IndexRule):
    """TAC = last TAC x (1 + `gain` x (I/target - 1)), where I is the mean of the last `years`.

    Attributes:
        index: Its name. By default, every running one has its say.
        target: In the index's own unit. By default, its mean before the projection.
        multiple: Of that target.
        gain: How strongly the TAC follows the gap.
        years: How many give I.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(rule=bf.IndexTarget(multiple=1.2))
    """

    use: ClassVar[str] = "index-target"
    target: float | None = Field(None, gt=0)
    multiple: float = Field(1.0, gt=0)
    gain: float = Field(0.5, ge=0)
    years: int = Field(3, ge=1)

    def _advise(self, evidence: Evidence) -> Array:
        assert evidence.reports is not None
        names, past = [self.index] if self.index else list(evidence.indices), evidence.reports.past
        if self.target and len(names) > 1:
            raise InputError("rule: a `target` is of one index. Name that as `index`.")
        ratios = [
            known_mean(values[:, -self.years :])
            / (self.multiple * (self.target or known_mean(values[:, :past])))
            for values in (evidence.indices[name] for name in names)
        ]
        signal = 1 + self.gain * (known_mean(np.column_stack(ratios)) - 1)
        return evidence.last_tac * np.maximum(signal, 0)


def _ramp(biomass: Array, low: Array, high: Array) -> Array:
    """0 up to `low` and 1 from `high`. It is a step at `low` where `high` is no higher."""
    return np.clip((biomass - low) / np.maximum(high - low, 1e-200), 0, 1)


def known_mean(values: Array) -> Array:
    """Of each row's finite values; NaN where there are none."""
    known = np.isfinite(values)
    return np.where(known, values, 0).sum(axis=1) / known.sum(axis=1)
