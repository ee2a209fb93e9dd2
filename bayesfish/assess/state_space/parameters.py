"""The parameters of a state-space model, and the linear predictors that are made of them.

Every parameter is put on an unbounded scale by its link, and all stand in one vector, u. Whatever
the model needs, such as each cell's log q or log sd, is linear in u. So a formula and one of
SAM's key matrices end in the same form.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayesfish._limits import MAX_PARAMETERS, check_limit
from bayesfish._types import Array
from bayesfish.assess.catch_at_age.names import for_any_index
from bayesfish.assess.prior_kernels import to_bounded, to_unbounded
from bayesfish.assess.priors import Prior
from bayesfish.errors import InputError, suggest

Whole = NDArray[np.int64]
IDENTITY, LOG, ARCTANH = range(3)
_RANGES = {IDENTITY: (-np.inf, np.inf), LOG: (0.0, np.inf), ARCTANH: (-1.0, 1.0)}


@dataclass(frozen=True)
class Predictor:
    """An array whose every cell is a weighted sum of a few elements of u. u[0] is 1."""

    index: Whole
    weight: Array

    @classmethod
    def of(cls, index: ArrayLike, weight: ArrayLike = 1.0) -> Self:
        """With one element for each cell."""
        index, weight = np.broadcast_arrays(index, weight)
        return cls(index[..., None].astype(np.int64), weight[..., None].astype(float))

    @classmethod
    def constant(cls, values: ArrayLike) -> Self:
        return cls.of(0, values)

    @classmethod
    def from_design(cls, columns: Array, index: Whole) -> Self:
        """`columns @ u[index]`, without the zeros."""
        order = np.argsort(columns == 0, axis=-1, kind="stable")
        order = order[..., : max(1, np.count_nonzero(columns, axis=-1).max())]
        return cls(index[order], np.take_along_axis(columns, order, axis=-1))

    def __call__(self, u: Any) -> Any:
        return (u[..., self.index] * self.weight).sum(axis=-1)

    def __getitem__(self, cells: Any) -> "Predictor":
        return Predictor(self.index[cells], self.weight[cells])

    def __add__(self, other: "Predictor") -> "Predictor":
        shape = np.broadcast_shapes(self.index.shape[:-1], other.index.shape[:-1])
        first, second = self.broadcast(shape), other.broadcast(shape)
        return Predictor(
            np.concatenate([first.index, second.index], axis=-1),
            np.concatenate([first.weight, second.weight], axis=-1),
        )

    def __mul__(self, factor: ArrayLike) -> "Predictor":
        return Predictor(*np.broadcast_arrays(self.index, self.weight * np.expand_dims(factor, -1)))

    def broadcast(self, shape: tuple[int, ...]) -> "Predictor":
        full = (*shape, self.index.shape[-1])
        return Predictor(np.broadcast_to(self.index, full), np.broadcast_to(self.weight, full))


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

    @property
    def bounds(self) -> tuple[float, float]:
        return self.prior._support() if self.prior else _RANGES[IDENTITY]


class Parameters:
    """In theta, the random effects come first and then the parameters with priors.

    With `penalize`, maximum likelihood keeps all of the given `priors`.
    """

    def __init__(
        self, priors: Mapping[str, Prior], fixed: Mapping[str, float], penalize: bool = False
    ) -> None:
        self._priors, self._fixed, self._penalize = priors, fixed, penalize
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
        if self._penalize and self._priors.keys() & set(names):
            traits["penalized"] = True
        lower, upper = prior._support()
        if start is None:
            start = default.median or default.mu or 0.0
        if not lower < start < upper:
            start = float(to_bounded(np.zeros(()), lower, upper))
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

    @cached_property
    def effects(self) -> list[Parameter]:
        return [parameter for parameter in self.all if parameter.sd]

    @cached_property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.all if parameter.prior]

    @cached_property
    def places(self) -> Whole:
        """Where each element of u is in the parameters' part of theta; -1 if it is fixed."""
        order = [np.ravel(self.at[parameter.name]) for parameter in self.effects + self.free]
        moving = np.concatenate([np.empty(0, dtype=np.int64), *order])
        places = np.full(self.size, -1)
        places[moving] = np.arange(len(moving))
        return places

    def each(self, trait: Callable[[Parameter], Any]) -> list[Any]:
        """Something of each element that has a prior, in the order of theta."""
        return [trait(parameter) for parameter in self.free for _ in range(parameter.count)]

    def linked(self, values: Mapping[str, Any], library: Any = np) -> Any:
        """u, from each parameter's value, with the functions of NumPy or of PyTensor."""
        parts = []
        for parameter in self.all:
            value = values[parameter.name]
            if parameter.link != IDENTITY:
                value = library.log(value) if parameter.link == LOG else library.arctanh(value)
            parts.append(value if parameter.size else value[..., None])
        return library.concatenate([library.ones_like(parts[0][..., :1]), *parts], axis=-1)

    def values(self, theta: Array) -> dict[str, Array]:
        """Each parameter's value, from rows of the parameters' part of theta."""
        found = {}
        for parameter in self.all:
            at = self.places[self.at[parameter.name]]
            if parameter.sd or parameter.prior:
                found[parameter.name] = to_bounded(theta[:, at], *parameter.bounds)
            else:
                found[parameter.name] = np.full((len(theta), *at.shape), parameter.value)
        return found

    def to_theta(self, values: Mapping[str, Any], size: int = 1) -> Array:
        """The inverse of `values`. What is absent, or has another shape, takes its start."""
        theta = np.empty((size, self.places.max() + 1))
        for parameter in self.effects + self.free:
            at = self.places[self.at[parameter.name]]
            value = values.get(parameter.name)
            if np.shape(value) != (size, *at.shape):  # type: ignore[arg-type]
                value = np.asarray(parameter.value)
            theta[:, at] = to_unbounded(value, *parameter.bounds)  # type: ignore[arg-type]
        return theta
