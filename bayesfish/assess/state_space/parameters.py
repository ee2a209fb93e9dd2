"""The parameters of a state-space model, with their places in the vector of `predictors`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesfish._limits import MAX_PARAMETERS, check_limit
from bayesfish.assess.names import for_any_index
from bayesfish.assess.observations.table import Whole
from bayesfish.assess.predictors import Predictor
from bayesfish.assess.priors import Prior
from bayesfish.errors import InputError, suggest

IDENTITY, LOG, ARCTANH = range(3)
_RANGES = {IDENTITY: (-np.inf, np.inf), LOG: (0.0, np.inf), ARCTANH: (-1.0, 1.0)}


@dataclass(frozen=True)
class Parameter:
    """A number, or a vector if it has a `size`. It has a `prior`, an `sd`, or else is fixed.

    Attributes:
        value: Where a search starts, or the fixed value.
        sd, rho: Of a random effect, which is AR(1) along series of length `period`.
        is_variance: Whether it is part of an sd or a correlation.
        penalized: Whether maximum likelihood keeps its prior.
    """

    name: str
    value: float = 0.0
    prior: Prior | None = None
    link: int = IDENTITY
    size: int | None = None
    is_variance: bool = False
    penalized: bool = False
    sd: Predictor | None = None
    rho: Predictor | None = None
    period: int = 1

    @property
    def count(self) -> int:
        return self.size or 1


class Parameters:
    """They are added one by one, with the priors and the fixed values that the user gave."""

    def __init__(self, priors: Mapping[str, Prior], fixed: Mapping[str, float]) -> None:
        self._priors, self._fixed = priors, fixed
        self.all: list[Parameter] = []
        self.at: dict[str, Whole] = {}
        self.size, self.names = 1, dict[str, None]()

    def add(
        self,
        name: str,
        default: Prior,
        link: int = IDENTITY,
        *,
        start: float | None = None,
        group: str | None = None,
        within: tuple[float, float] | None = None,
        held: float | None = None,
        **traits: Any,
    ) -> Whole:
        """Its places in u. A prior or a fixed value for its `group` applies to it too.

        With neither, it is fixed at any `held` value.
        """
        if name in self.at:
            return self.at[name]
        names, (lower, upper) = (name, group or for_any_index(name)), within or _RANGES[link]
        self.names |= dict.fromkeys(names)
        held = None if self._priors.keys() & set(names) else held
        value = next((self._fixed[key] for key in names if key in self._fixed), held)
        if value is not None:
            if not (lower < value < upper or (name, value) == ("steepness", 1)):
                raise InputError(
                    f"fixed.{name} is {value:g}. Give a value between {lower} and {upper}."
                )
            return self.append(Parameter(name, value, None, link, **traits))
        prior = next((self._priors[key] for key in names if key in self._priors), default)
        try:
            prior = prior._within(lower, upper)
        except InputError:
            raise InputError(
                f"priors.{name}: the parameter lies between {lower} and {upper}, where this prior "
                "has no mass. Move the prior."
            ) from None
        lower, upper = prior._support()
        if start is None:
            start = default.median or default.mu or 0.0
        if not lower < start < upper:
            start = prior._inside
        return self.append(Parameter(name, start, prior, link, **traits))

    def append(self, parameter: Parameter) -> Whole:
        self.all.append(parameter)
        at = self.size + np.arange(parameter.count)
        self.at[parameter.name] = at if parameter.size else at[0]
        self.size += parameter.count
        check_limit(self.size, MAX_PARAMETERS, "parameters", "Simplify the formulas.")
        return self.at[parameter.name]

    def given_prior(self, name: str, default: Prior) -> Prior:
        """For what has a prior but is no parameter."""
        self.names[name] = None
        return self._priors.get(name, default)

    def refuse_unknown_names(self) -> None:
        problems = [
            f"{table}: this model has no parameter '{name}'. {suggest(name, self.names)}"
            for table, given in (("priors", self._priors), ("fixed", self._fixed))
            for name in given
            if name not in self.names
        ]
        if problems:
            raise InputError(*problems)

    def _as_tree(self) -> "ParameterTable":
        """A free parameter's start is an input, as it may follow the data."""
        starts = {p.name: np.full(p.size or (), p.value) for p in self.all if p.prior}
        bare = tuple(replace(p, value=0.0) if p.prior else p for p in self.all)
        return ParameterTable(bare, self.at, self.size, starts)


@dataclass(frozen=True)
class ParameterTable:
    """What a graph sees of `Parameters`."""

    INPUTS = ("starts",)

    all: tuple[Parameter, ...]
    at: Mapping[str, Whole]
    size: int
    starts: Mapping[str, Any]
