"""A management procedure: how a stock is observed, assessed, advised on and fished."""

from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from bayesfish._spec import Spec
from bayesfish.advice.category3 import Category3Rule
from bayesfish.advice.fractile import FractileRule
from bayesfish.assess import library
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import Model
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.mse.custom import takes
from bayesfish.mse.estimators import StandIn
from bayesfish.mse.implementation import Implementation
from bayesfish.mse.observation import Observation
from bayesfish.mse.refits import BayesianRefit, assessor_for, works_with_ages
from bayesfish.mse.tac import ShortTermForecast
from bayesfish.project import levels
from bayesfish.project.conditioned import OWN
from bayesfish.project.fleets import checked_shares, fleets_in, require_fleets
from bayesfish.project.own_curve import own_form
from bayesfish.project.reference import COMMON, require_no_ages
from bayesfish.project.rules import IndexRule, Rule
from bayesfish.project.tables import choose, function_name, kinds, use_and_settings

Function = Callable[..., Any]

READY_MADE: dict[str, dict[str, Any]] = {
    "ices-xsa": {
        "observation": {"history": "simulated", "catch_sd": 0, "timing": 0, "catch_offset": 0.1},
        "estimator": {"use": "xsa"},
        "rule": {"use": "ices", "biomass_year": "data"},
        "tac": {"intermediate": "status quo"},
    },
    "biodyn": {
        "observation": {"index_sd": 0.2, "catch_sd": 0},
        "estimator": {"use": "biodyn"},
        "rule": {"use": "hockey-stick"},
        "every": 3,
    },
    "fractile": {"estimator": {"use": "biodyn"}, "rule": {"use": FractileRule.use}},
    **{name: {"rule": {"use": name}} for name in kinds(Category3Rule)},
}


def _around_one(bounds: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= bounds[0] <= 1 <= bounds[1]:
        raise InputError(
            f"Found {list(bounds)}. Give multiples of the last value on either side of 1, such as "
            "[0.8, 1.25]."
        )
    return bounds


_Change = Annotated[tuple[float, float], AfterValidator(_around_one)]


class Procedure(Spec):
    """Five stages, each an object, a plain table or your own function, and the limits on advice.

    In year y the data reach y - `data_lag`, and the TAC is set for y + `management_lag`.

    Attributes:
        observation: An `Observation`.
        estimator: An assessment model, `PerfectKnowledge`, `Shortcut` or `BayesianRefit`. None
            for a rule that needs no estimate. The priors that you give a model count as penalties.
        rule: A harvest control rule.
        tac: A `ShortTermForecast`, which turns an advised F into a TAC.
        implementation: An `Implementation`.
        data_lag: Years from the last data to the assessment. The fit's own data are always known.
        management_lag: Years from the assessment to the TAC's year.
        every: For how many years one decision holds. By default 1, but 2 for rfb and rb.
        f_change: The least and greatest multiple of the last advised F, such as (0.9, 1.1).
        tac_change: The same for the TAC. Neither holds after a year of zero.
        lapse_below: The estimated biomass, such as "bpa", below which those bounds lapse.
        min_tac: A floor on the TAC, applied after the bounds.
        max_tac: A ceiling.
        first_tac: The TAC until the first decision takes effect. By default, the last catch.
        shares: How fleets divide the TAC: a share by name; "recent", the default, for those of
            the last catches; or "status quo" to keep their F in proportion.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(estimator="xsa", rule=bf.ICESRule(), tac_change=(0.8, 1.2))
    """

    observation: Observation | Function = Observation()
    estimator: Model | StandIn | BayesianRefit | Function | None = None
    rule: Rule | Function
    tac: ShortTermForecast | Function = ShortTermForecast()
    implementation: Implementation | Function = Implementation()
    data_lag: int = Field(1, ge=0, le=20)
    management_lag: int = Field(1, ge=0, le=20)
    every: int = Field(1, ge=1, le=100)
    f_change: _Change | None = None
    tac_change: _Change | None = None
    lapse_below: levels.BiomassLevel | None = None
    min_tac: levels.CatchLevel | None = None
    max_tac: levels.CatchLevel | None = None
    first_tac: float | None = Field(None, ge=0)
    shares: dict[str, float] | str | None = None

    @field_validator("shares", mode="before")
    @classmethod
    def _shares_add_up(cls, given: Any) -> Any:
        checked_shares(given)
        return given

    # The ready-made procedure that it started from.
    _use: str | None = None
    # Its values in the grid that it is from.
    _factors: dict[str, Any] = {}

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed."""
        return super().replace(**changes)._from(self._use)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Procedure) and dict(self) == dict(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def _from(self, use: str | None) -> Self:
        self._use = use
        return self

    @field_validator("observation", "estimator", "rule", "tac", "implementation", mode="before")
    @classmethod
    def _not_a_class(cls, given: Any) -> Any:
        if isinstance(given, type):
            raise InputError(f"{given.__name__} is a class. Call it, as in {given.__name__}().")
        return given

    @field_validator("rule", mode="before")
    @classmethod
    def _rule(cls, given: Any) -> Any:
        return given if callable(given) else choose(Rule, given, "rule")

    @field_validator("estimator", mode="before")
    @classmethod
    def _estimator(cls, given: Any) -> Any:
        if given is None or callable(given) or isinstance(given, Model | StandIn | BayesianRefit):
            return given
        use, settings = use_and_settings(given, "estimator")
        own = {**kinds(StandIn), **kinds(BayesianRefit)}
        if use == "none" and not settings:
            return None
        if use in own:
            return own[use](**settings)
        if use not in (known := [*own, "none", *library.ready_made()]) and not use.endswith(
            ".toml"
        ):
            raise InputError(f"There is no estimator named '{use}'. {suggest(use, known)}")
        return library.model(use, **settings)

    @model_validator(mode="after")
    def _stages_fit_together(self) -> Self:
        rule, problems = self.rule, []
        gives = rule.gives if isinstance(rule, Rule) else None
        estimated = gives == "f" or bool(getattr(rule, "needs", ()))
        if isinstance(rule, Rule) and "every" not in self.model_fields_set:
            vars(self)["every"] = rule.holds
        if self.data_lag + self.management_lag == 0:
            problems.append("A TAC cannot rest on its own year's data. Set a lag to 1 or more.")
        if self.estimator is None and (estimated or self.lapse_below is not None):
            needs = f"The rule '{rule.use}'" if estimated else "`lapse_below`"  # type: ignore[union-attr]
            problems.append(f'{needs} needs an estimate. Give an `estimator`, such as "shortcut".')
        if isinstance(rule, IndexRule) and self.estimator is not None and not self._reads_estimate:
            problems.append(
                f"The rule '{rule.use}' reads only an index, so the estimator would feed nothing. "
                'Leave it out (estimator = "none"), or use it for `lapse_below`.'
            )
        if self.estimator is None and self._suspends is not None:
            problems.append("`suspend_below` needs an estimate. Give an `estimator`.")
        if self.f_change and gives == "catch":
            problems.append("f_change: this rule sets a TAC, and no F. Use `tac_change`.")
        if self.lapse_below is not None and not (self.f_change or self.tac_change):
            problems.append("lapse_below: there are no bounds. Give `tac_change` or `f_change`.")
        if self.observation != Observation() and not self._reads_data:
            problems.append(
                "observation: neither this estimator nor this rule reads the data. Leave it out, "
                "or give the error to a shortcut estimator."
            )
        problems += self._misordered()
        if self._assessor and works_with_ages(self.estimator) is False:
            problems += [
                f"A production model cannot estimate '{name}'. Use a share of \"fmsy\"."
                for name in sorted(self._points - set(COMMON))
            ]
        if problems:
            raise InputError(*problems)
        return self

    def _check(self, stock: Stock) -> None:
        """Refuse what the data alone rule out, so that a study need not wait for its fit."""
        seen = self.observation if isinstance(self.observation, Observation) else Observation()
        known = [index.name for index in stock.indices]
        for name in (*seen._named, getattr(self.rule, "index", None)):
            if name is not None and name not in known:
                raise InputError(f"The stock has no index '{name}'. {suggest(name, known)}")
        if works_with_ages(self.estimator) and not stock.has_ages:
            raise InputError(
                "The estimator needs catch at age, and this stock has "
                'only a total catch. Use a production model, such as "biodyn", or "shortcut".'
            )
        if isinstance(self.rule, Category3Rule):
            self.rule._check(stock.has_ages, len(seen.indices or known))
        if isinstance(self.shares, dict):
            require_fleets(fleets_in(stock), list(self.shares), stock.name)
        if not stock.has_ages:
            require_no_ages(self._points)
        if isinstance(self.estimator, Model) and seen.history == "observed":
            self.estimator._check(stock)

    def _misordered(self) -> list[str]:
        values = {"min_tac": self.min_tac, "max_tac": self.max_tac}
        values |= dict(self.rule) if isinstance(self.rule, Rule) else {}
        problems = []
        for low, high in (("min_tac", "max_tac"), ("blim", "btrigger")):
            if values.get(low) is not None and values.get(high) is not None:
                (a, of_a), (b, of_b) = (levels.split(values[n]) for n in (low, high))  # type: ignore[arg-type]
                if of_a == of_b and a > b:
                    problems.append(
                        f"`{low}` is above `{high}`. Lower the one, or raise the other."
                    )
        return problems

    @property
    def _assessor(self) -> Any:
        """The class that runs the estimator, where that reads the data."""
        if self.estimator is None or isinstance(self.estimator, StandIn):
            return None
        return assessor_for(self.estimator)

    @property
    def _reads_data(self) -> bool:
        own = callable(self.rule) or callable(self.tac)
        return own or self._assessor is not None or isinstance(self.rule, IndexRule)

    @property
    def _reads_estimate(self) -> bool:
        sets_f = callable(self.rule) or self.rule.gives == "f"
        return sets_f or bool(self._points) or self.lapse_below is not None or self._sees_estimate

    @property
    def _suspends(self) -> levels.Level | None:
        return getattr(self.implementation, "suspend_below", None)

    @property
    def _sees_estimate(self) -> bool:
        """Whether the implementation does."""
        own = callable(self.implementation) and takes(self.implementation, "estimate")
        return own or self._suspends is not None

    @property
    def _points(self) -> set[str]:
        own = [*self, ("", self._suspends)]
        if not isinstance(self.rule, Rule):
            return levels.named_in(own)
        return levels.named_in([*own, *self.rule]) | set(self.rule.needs)

    def __repr_args__(self) -> Any:
        shown = super().__repr_args__()
        return [(name, function_name(v) if callable(v) else v) for name, v in shown]


def procedure(use: str | None = None, **settings: Any) -> Procedure:
    """A ready-made procedure, with any stages or settings overridden.

    A stage's table that has no `use`, or the same one, changes only the keys that it gives.

    Args:
        use: "ices-xsa" is that of the FLR tutorial on MSE. "biodyn" refits that model every three
            years, for a hockey-stick rule, and "fractile" every year, for that rule. "rfb", "rb"
            and "chr" are those rules alone. With None, `settings` give the whole procedure.
        **settings: Those of `Procedure`.

    Returns:
        The procedure.

    Examples:
        >>> import bayesfish as bf
        >>> bf.procedure("biodyn", every=1).every
        1
    """
    if use is not None and (not isinstance(use, str) or use not in READY_MADE):
        raise InputError(f"use: there is no procedure named '{use}'. {suggest(use, READY_MADE)}")
    table = dict(READY_MADE.get(use or "", {}))
    for key, value in settings.items():
        old = table.get(key)
        same = isinstance(old, dict) and isinstance(value, Mapping)
        same = same and value.get("use", old.get("use")) == old.get("use")  # type: ignore[union-attr]
        table[key] = {**old, **value} if same else value  # type: ignore[dict-item]
    if use and "observation" not in settings:
        # The ready-made observations lapse where nothing is left to read them.
        bare = Procedure(**{key: value for key, value in table.items() if key != "observation"})
        if not bare._reads_data:
            return bare._from(use)
    return Procedure(**table)._from(use)


def conditioning_for(
    uses: Iterable[Any], fit: Fit, given: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The settings of `condition` that belong to these ready-made procedures, then the `given`."""
    given = dict(given or {})
    if "ices-xsa" not in list(uses) or "numbers" not in fit.posterior:
        return given
    own_curve = own_form(fit)
    settings = {"reference": "median"} | ({} if own_curve else {"recruitment_sd": "pooled"})
    if own_curve != OWN and not given.keys() & {"recruitment_a", "recruitment_b"}:
        settings["recruitment"] = own_curve or "beverton-holt"
    if not given.keys() & {"blim", "bpa", "points"}:
        settings["bpa"] = "0.5 bmsy"
    return settings | given
