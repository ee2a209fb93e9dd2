"""The expressions of a graph as functions of theta, for one data set."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.density import Density, TapedDensity
from bayesfish.inference.joint import DifferencedJoint, Joint, JointFunctions
from bayesfish.inference.tape import derivatives
from bayesfish.inference.tape.interpreter import Program, run, run_rows
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import Tape, Taped, UnsupportedError, joined
from bayesfish.inference.tape.steps import Steps

# An expression is known by its kind and its name, as in ("term", "sigma") or ("output", "ssb").
Key = tuple[str, str]
Keys = Sequence[Key]
# From rows of theta to an array for each expression, with the rows first.
Values = Callable[[Array], list[Array]]
# From a point in other coordinates to theta and the log Jacobian.
Change = Callable[[Taped], tuple[Taped, Any]]

_deriving = threading.RLock()


class Coordinates(NamedTuple):
    """A density in other coordinates, with its Jacobian, and theta for rows of its points."""

    density: Density
    to_theta: Callable[[Array], Array]


class Evaluator(Protocol):
    """A density is the sum of all the elements of its keys."""

    @property
    def shapes(self) -> Mapping[Key, tuple[int, ...]]: ...

    @property
    def start(self) -> Array:
        """Theta at the graph's initial values."""

    def values(self, keys: Keys) -> Values: ...

    def density(self, keys: Keys) -> Density: ...

    def joint(self, keys: Keys, inner: int, states: int, cancelled: Keys = ()) -> Joint:
        """See `JointFunctions.derive`."""

    def unconstrained(self, values: Mapping[str, Array], rows: int) -> Array:
        """Rows of theta from the free variables' own values. An absent one takes its start."""

    def in_coordinates(self, keys: Keys, change: Change | None) -> Coordinates:
        """An evaluator that has no tape keeps to theta."""


@dataclass
class Unrolled:
    """A graph on a tape, for any data of one form.

    Attributes:
        theta, data: The leaves.
        natural: Other leaves, for the free variables' own values, by name.
        expressions: Among them are ("start", name), which is a free variable's initial value, and
            ("theta", ""), which is theta as a function of `natural`.
    """

    tape: Tape
    theta: Steps
    data: Steps
    natural: dict[str, Steps]
    expressions: dict[Key, Steps]
    _derived: dict[Any, Any] = field(default_factory=dict)

    def __getstate__(self) -> Any:
        return vars(self) | {"_derived": {}}

    def derived(self, name: Any, derive: Callable[["Workspace"], Any]) -> Any:
        """What `derive` gives, which is kept under this name for the next data set."""
        with _deriving:
            if name not in self._derived:
                self._derived[name] = derive(Workspace(self))
            return self._derived[name]


class Workspace:
    """A copy of an unrolled graph's tape, on which to record more."""

    def __init__(self, unrolled: Unrolled) -> None:
        self.tape, self._unrolled = unrolled.tape.copy(), unrolled
        self.theta, self.data = Taped(self.tape, unrolled.theta), Taped(self.tape, unrolled.data)

    def __getitem__(self, key: Key) -> Taped:
        return Taped(self.tape, self._unrolled.expressions[key])

    def elements(self, keys: Keys) -> Taped:
        return joined(self.theta[:0], *(self[key] for key in keys))

    def function(self, outputs: Taped, *inputs: Taped) -> Function:
        return Function.of(outputs, joined(*inputs or [self.theta]), self.data)

    def with_gradient(self, total: Taped, *inputs: Taped) -> Function:
        return self.function(joined(total, derivatives.gradient(total, self.theta)), *inputs)


@dataclass(frozen=True)
class TapeEvaluator:
    """An `Evaluator`. `data` has the values of the tape's leaves of data."""

    unrolled: Unrolled
    data: Array

    @property
    def shapes(self) -> Mapping[Key, tuple[int, ...]]:
        return {key: steps.shape for key, steps in self.unrolled.expressions.items()}

    @property
    def start(self) -> Array:
        return self.unconstrained({}, 1)[0]

    def values(self, keys: Keys) -> Values:
        function = self.unrolled.derived(("values", *keys), lambda w: w.function(w.elements(keys)))
        shapes = [self.unrolled.expressions[key].shape for key in keys]
        program, ends = function.bind(self.data), np.cumsum([np.prod(s, dtype=int) for s in shapes])

        def values(rows: Array) -> list[Array]:
            parts = np.split(for_rows(program, rows), ends[:-1], axis=1)
            return [one.reshape(len(rows), *s) for one, s in zip(parts, shapes, strict=False)]

        return values

    def density(self, keys: Keys) -> TapedDensity:
        def derive(work: Workspace) -> Function:
            return work.with_gradient(work.elements(keys).sum())

        return TapedDensity(self.unrolled.derived(("density", *keys), derive).bind(self.data))

    def joint(self, keys: Keys, inner: int, states: int, cancelled: Keys = ()) -> Joint:
        def derive(work: Workspace) -> JointFunctions | None:
            total, part = work.elements([*keys, *cancelled]).sum(), work.elements(cancelled).sum()
            try:
                return JointFunctions.derive(total, part, work.theta, work.data, inner, states)
            except UnsupportedError:
                return None

        exact = self.unrolled.derived(("joint", inner, states, *keys, None, *cancelled), derive)
        return exact.bind(self.data) if exact else DifferencedJoint(self.density(keys), inner)

    def unconstrained(self, values: Mapping[str, Array], rows: int) -> Array:
        natural = self.unrolled.natural

        def derive(work: Workspace) -> Function:
            leaves = (Taped(work.tape, steps) for steps in natural.values())
            return work.function(work["theta", ""], work.theta[:0], *leaves)

        starts = self.values([("start", name) for name in natural])
        given = [
            np.broadcast_to(values.get(name, start), (rows, *start.shape[1:])).reshape(rows, -1)
            for name, start in zip(
                natural, starts(np.zeros((1, len(self.unrolled.theta)))), strict=False
            )
        ]
        program = self.unrolled.derived("theta", derive).bind(self.data)
        return for_rows(program, np.hstack([np.empty((rows, 0)), *given]))

    def in_coordinates(self, keys: Keys, change: Change | None) -> Coordinates:
        if change is None:
            return Coordinates(self.density(keys), lambda points: points)
        work = Workspace(self.unrolled)
        theta, log_jacobian = change(work.theta)
        total = derivatives.substitute(work.elements(keys).sum(), work.theta, theta) + log_jacobian
        density, to_theta = work.with_gradient(total), work.function(theta).bind(self.data)
        return Coordinates(TapedDensity(density.bind(self.data)), lambda p: for_rows(to_theta, p))


def for_rows(program: Program, rows: Array) -> Array:
    rows = np.ascontiguousarray(rows, dtype=float)
    return run(program, rows[0])[None] if len(rows) == 1 else run_rows(program, rows)
