"""The derivatives of a joint density that Laplace's approximation needs.

The first `inner` elements of theta are to be integrated out, and H is minus the Hessian over them.
Where H is sparse, all come exactly from the tape. A dense one comes from differences of the exact
gradient, which are as quick, since the interpreter works on many points side by side.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.bordered import Bordered, Cholesky
from bayesfish.inference.density import Density, TapedDensity, at_points, gradient_changes
from bayesfish.inference.tape import derivatives
from bayesfish.inference.tape.interpreter import Program, run, run_rows
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import Taped, UnsupportedError, joined
from bayesfish.inference.tape.steps import ZERO, Steps

# The step of second differences, in standard deviations of the inner elements.
_WIDE_STEP = 0.01
_MOST_PARTS = 8


class Joint(Protocol):
    """A log density of all of theta. The first `states` of its inner elements form a band."""

    @property
    def inner(self) -> int: ...

    @property
    def states(self) -> int: ...

    @property
    def density(self) -> Density: ...

    def curvature(self, theta: Array) -> tuple[float, Array, Bordered]:
        """The value, the gradient over the inner elements, and H."""

    def correction(self, theta: Array, factor: Cholesky) -> tuple[float, Array]:
        """Any term to add to the approximation, and the gradient of that term less log det(H)/2."""

    def gradient_changes(self, theta: Array, directions: Array) -> Array:
        """The whole Hessian times each row of directions."""


@dataclass(frozen=True)
class DifferencedJoint:
    density: Density
    inner: int
    states = 0

    def curvature(self, theta: Array) -> tuple[float, Array, Bordered]:
        value, gradient = self.density(theta)
        rows = -self.gradient_changes(theta, np.eye(self.inner, theta.size))[:, : self.inner]
        return value, gradient[: self.inner], Bordered.dense((rows + rows.T) / 2)

    def correction(self, theta: Array, factor: Cholesky) -> tuple[float, Array]:
        """tr(H^-1 dH) is a sum of second differences along the columns of a root of H^-1."""
        steps = np.zeros((self.inner, theta.size))
        steps[:, : self.inner] = _WIDE_STEP * factor.backward(np.eye(self.inner)).T
        beside = at_points(self.density, theta + np.vstack([steps, -steps]))[1]
        return 0.0, (beside - self.density(theta)[1]).sum(axis=0) / (2 * _WIDE_STEP**2)

    def gradient_changes(self, theta: Array, directions: Array) -> Array:
        return gradient_changes(self.density, theta, directions)


class JointFunctions(NamedTuple):
    """What `TapedJoint` runs, for any data.

    Attributes:
        width: The count of the band's diagonals.
        entries: Where each entry of H that is not always zero lies in a flattened `Bordered`.
    """

    inner: int
    states: int
    width: int
    entries: Steps
    functions: tuple[Function, ...]

    @classmethod
    def derive(
        cls, total: Taped, cancelled: Taped, theta: Taped, data: Taped, inner: int, states: int
    ) -> "JointFunctions":
        """`cancelled` is a part of the total that shapes the mode and H, but not the value.

        States whose band is too wide to help are taken as plain random effects.
        """
        tape, others = total.tape, theta[states:inner]
        if states and len(others):
            both = derivatives.substitute(joined(total, cancelled), others, others, expand=True)
            total, cancelled = both[0], both[1]
        gradient = derivatives.gradient(total, theta)
        (row, column), entries = derivatives.hessian(-total, theta[:inner])
        width = int((row - column)[row < states].max(initial=0)) + 1
        states, width = (states, width) if 2 * width <= states else (0, 1)
        effects = inner - states
        in_border = states * width + column * effects + row - states
        in_corner = states * (width + effects) + (row - states) * effects + column - states
        places = np.where(row < states, column * width + row - column, in_border)
        places = np.where(column < states, places, in_corner)
        matrix = np.full(states * (width + effects) + effects**2, ZERO)
        matrix[places] = entries.steps

        inverse, direction = tape.leaves(len(places)), tape.leaves(len(theta))
        outputs = Taped(tape, np.r_[entries.steps, cancelled.steps])
        weights = np.r_[(inverse * np.where(row == column, -0.5, -1.0)).steps, tape.lift(-1).steps]
        wanted = [
            ([total, gradient], [theta]),
            ([total, gradient[:inner], Taped(tape, matrix)], [theta]),
            ([derivatives.gradient(gradient, theta, direction)], [theta, direction]),
        ]
        functions = [Function.of(joined(*out), joined(*given), data) for out, given in wanted]
        value, given = -cancelled, joined(theta, inverse)

        def corrections(own: Steps) -> list[Function]:
            """For these outputs. Third derivatives that one tape cannot hold are shared out."""
            copy = tape.copy()
            parts = outputs.steps[own], theta.steps, weights[own]
            try:
                slopes = derivatives.gradient(*(Taped(copy, part) for part in parts))
            except UnsupportedError:
                if 2 * _MOST_PARTS * len(own) < len(weights):
                    raise
                return [one for half in np.array_split(own, 2) for one in corrections(half)]
            found = joined(Taped(copy, value.steps if len(places) in own else ZERO), slopes)
            return [Function.of(found, Taped(copy, given.steps), Taped(copy, data.steps))]

        functions += corrections(np.append(np.argsort(column, kind="stable"), len(places)))
        return cls(inner, states, width, places, tuple(functions))

    def bind(self, data: Array) -> "TapedJoint":
        gradient, curvature, change, *corrections = (one.bind(data) for one in self.functions)
        return TapedJoint(*self[:4], TapedDensity(gradient), curvature, change, corrections)


@dataclass(frozen=True)
class TapedJoint:
    inner: int
    states: int
    width: int
    entries: Steps
    density: TapedDensity
    _curvature: Program
    _gradient_change: Program
    _corrections: list[Program]

    def curvature(self, theta: Array) -> tuple[float, Array, Bordered]:
        found, states, effects = run(self._curvature, theta), self.states, self.inner - self.states
        band = 1 + self.inner
        border = band + states * self.width
        corner = border + states * effects
        matrix = Bordered(
            found[band:border].reshape(states, self.width),
            found[border:corner].reshape(states, effects),
            found[corner:].reshape(effects, effects),
        )
        return found.item(0), found[1:band], matrix

    def correction(self, theta: Array, factor: Cholesky) -> tuple[float, Array]:
        inverse = np.concatenate([part.ravel() for part in factor.inverse()])
        given = np.concatenate([theta, inverse[self.entries]])
        found = np.sum([run(part, given) for part in self._corrections], axis=0)
        return found.item(0), found[1:]

    def gradient_changes(self, theta: Array, directions: Array) -> Array:
        inputs = np.empty((len(directions), 2 * theta.size))
        inputs[:, : theta.size], inputs[:, theta.size :] = theta, directions
        if len(inputs) == 1:
            return run(self._gradient_change, inputs[0])[None]
        return run_rows(self._gradient_change, inputs)
