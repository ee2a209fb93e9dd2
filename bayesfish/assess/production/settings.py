"""The settings of a production model, and their checks."""

import re
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bayesfish.assess.model import Model
from bayesfish.assess.priors import Prior
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Groups = bool | tuple[tuple[str, ...], ...]

# Each role can be given under any one of its names.
LEADING = ("r", "fmsy", "K", "bmsy", "msy")
SHAPES = ("p", "m")
PROCESS = ("process_sd", "process_variance")
CATCHABILITY = ("unfished_index", "q")
OBSERVATION = ("sigma", "sigma_squared")
NAMES = (*LEADING, *SHAPES, "b0", *PROCESS, *CATCHABILITY, *OBSERVATION)
TABLES = ("priors", "fixed", "bounds", "start", "phases")


class ProductionSettings(Model):
    """The fields of `SurplusProduction`, which describes each."""

    family: ClassVar[str] = "production"
    _title: ClassVar[str] = "Surplus production"
    _keeps_given_priors: ClassVar[bool] = False

    shape: Annotated[float, Field(gt=-1)] | Literal["schaefer", "fox", "estimate"] | None = None
    bmsy_k: Annotated[float, Field(ge=0.01, le=0.99)] | None = None
    b0: Positive | Literal["estimate"] | None = None
    dynamics: Literal["discrete", "continuous"] = "discrete"
    conditioning: Literal["catch", "effort"] | None = None
    process_error: bool = True
    timing: float = Field(0.5, ge=0, le=1)
    errors: Literal["normal", "student-t", "laplace"] | None = None
    degrees_of_freedom: float = Field(4.0, ge=1)
    use_se: bool = True
    fixed_sd: NotNegative = 0.0
    q_drift: Annotated[float, Field(ge=0, le=1)] | None = None
    weights: dict[str, NotNegative] = Field(default_factory=dict)
    share_q: Groups = False
    share_sigma: Groups = False
    catch_sd: Annotated[float, Field(ge=0, le=2)] | None = None
    priors: dict[str, Prior] = Field(default_factory=dict)
    default_priors: dict[str, Prior] = Field(default_factory=dict)
    depletion: dict[int, Prior] = Field(default_factory=dict)
    depletion_limits: tuple[Positive, Positive] | None = None
    fixed: dict[str, float] = Field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = Field(default_factory=dict)
    start: dict[str, float] = Field(default_factory=dict)
    phases: dict[str, Annotated[int, Field(ge=1, le=9)]] = Field(default_factory=dict)
    starts: int = Field(6, ge=1, le=1000)
    penalize: bool | Literal["natural"] | None = None
    max_f: Positive | None = None
    b0_penalty: NotNegative | None = None
    aspic_settings: bool = False

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        problems = [
            f"{table}.{key}: {fault}"
            for table in (*TABLES, "default_priors")
            for key, value in getattr(self, table).items()
            if (fault := self._fault(table, key, value))
        ]
        problems += self._conflicts()
        for year, prior in self.depletion.items():
            if prior.dist != "Beta" and (prior._support()[0] > 0 or prior.upper is not None):
                problems.append(
                    f"depletion.{year}: {prior} has hard edges, which a path with error would "
                    "cross. Give a plausible range such as [0.2, 0.6], or a Beta distribution."
                )
            elif not prior._is_proper:
                problems.append(f"depletion.{year}: A flat prior says nothing. Leave it out.")
        if self.depletion_limits and self.depletion_limits[0] >= self.depletion_limits[1]:
            problems.append("depletion_limits: Give the lower limit first.")
        for setting in ("share_q", "share_sigma"):
            groups = getattr(self, setting)
            names = [] if isinstance(groups, bool) else [name for g in groups for name in g]
            if len(names) > len(set(names)):
                problems.append(f"{setting}: An index is named twice. Put each in one group.")
        if problems:
            raise InputError(*problems)
        return self

    def _fault(self, table: str, key: str, value: Any) -> str | None:
        name, index = split_key(key)
        if name not in NAMES:
            return f"There is no such parameter. {suggest(name, NAMES)}"
        if index is not None and name not in CATCHABILITY + OBSERVATION:
            return f"{name} is the same for all indices. Leave out '[{index}]'."
        if name in PROCESS and not self.process_error and table != "default_priors":
            return "The model has no process error. Leave this out, or set process_error = true."
        if table == "priors" and key in self.fixed:
            return "This parameter is also fixed. Give it a prior or a fixed value, not both."
        least = -1 if name == "p" else 0
        if table == "bounds" and not least <= value[0] < value[1]:
            return f"Found {list(value)}. Give the lower bound first, and at least {least}."
        if table in ("fixed", "start"):
            if value <= least and not (value == 0 and table == "fixed" and name in OBSERVATION):
                cure = ", or set process_error = false" * (name in PROCESS)
                return f"Found {value:g}. Give a value above {least}{cure}."
            low, high = self.bounds.get(key, (value, value))
            if not low <= value <= high:
                return f"{value:g} is outside the bounds {low:g} to {high:g}. Change one of them."
        return None

    def _conflicts(self) -> list[str]:
        problems = []
        leading = [name for name in LEADING if self._defines(name)]
        if len(leading) > 2 or leading in (["r", "fmsy"], ["K", "bmsy"]):
            problems.append(
                f"{', '.join(leading)} have priors, bounds or fixed values, but follow from each "
                "other. Set at most two of: r or fmsy, K or bmsy, and msy."
            )
        for pair in (SHAPES, PROCESS):
            if all(map(self._defines, pair)):
                problems.append(f"{' and '.join(pair)} are one parameter. Set only one of them.")
        ways = [f"`{name}`" for name in ("shape", "bmsy_k") if self._pins(name)]
        ways += [f"a setting for {name}" for name in SHAPES if self._defines(name)]
        if len(ways) > 1 or (self.shape and self.bmsy_k):
            problems.append("The shape is set twice. Give one of shape, bmsy_k, or p in a table.")
        if self.conditioning == "effort" and self.dynamics != "continuous":
            problems.append(
                'conditioning: Effort sets F, so it needs dynamics = "continuous". Set that too.'
            )
        if self.q_drift and (not self.process_error or self.conditioning == "effort"):
            problems.append(
                "q_drift: It needs process error, and conditioning on the catch. Set it to 0."
            )
        if self._pins("b0") and self._defines("b0"):
            problems.append("b0 is given as a number and in a table too. Leave one of them out.")
        return problems

    def _has_ages(self) -> bool:
        return False

    def _pins(self, setting: str) -> bool:
        return getattr(self, setting) not in (None, "estimate")

    def _defines(self, key: str) -> bool:
        """Whether a setting makes this name, and not another for its role, the parameter."""
        return key in self.priors or key in self.fixed or key in self.bounds

    def _without(self, dropped: Collection[str], stock: Stock) -> Self:
        changes: dict[str, Any] = {
            table: {k: v for k, v in getattr(self, table).items() if split_key(k)[1] not in dropped}
            for table in TABLES
        }
        changes["weights"] = {k: v for k, v in self.weights.items() if k not in dropped}
        for setting in ("share_q", "share_sigma"):
            if isinstance(groups := getattr(self, setting), bool):
                groups = [[index.name for index in stock.indices]] if groups else []
            else:
                changes[setting] = [[n for n in group if n not in dropped] for group in groups]
            # What was set for a group under a dropped name passes to the rest of the group.
            names = CATCHABILITY if setting == "share_q" else OBSERVATION
            for table in TABLES:
                for key, value in getattr(self, table).items():
                    name, index = split_key(key)
                    heirs = [n for g in groups if index in g for n in g if n not in dropped]
                    if name in names and index in dropped and heirs:
                        changes[table][f"{name}[{heirs[0]}]"] = value
        return self.replace(**changes)

    def _for_likelihood(self, stock: Stock) -> Self:
        """With a constant q, and b0 at 1 unless the user freed it. Only priors hold those."""
        from_file = self.aspic_settings and "aspic" in stock.settings
        if self.b0 or self._defines("b0") or self.penalize or from_file:
            return self.replace(q_drift=0)
        return self.replace(q_drift=0, b0=1.0)


def split_key(key: str) -> tuple[str, str | None]:
    """`"q[survey]"` as the parameter's name and the index's."""
    found = re.fullmatch(r"(\w+)\[(.+)\]", key, re.DOTALL)
    return (found[1], found[2]) if found else (key, None)
