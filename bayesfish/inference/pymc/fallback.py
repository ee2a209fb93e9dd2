"""An `Evaluator` through PyTensor's Numba back end, for a graph that a tape cannot hold."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference.density import Density
from bayesfish.inference.evaluator import Change, Coordinates, Keys, Values
from bayesfish.inference.joint import DifferencedJoint, Joint
from bayesfish.inference.pymc.expressions import UNCOMPILED, Expressions, Places


class CompiledEvaluator:
    """PyTensor keeps what it compiles on disk."""

    def __init__(
        self, expressions: Expressions, arrange: Callable[[dict[str, tuple[int, ...]]], Places]
    ) -> None:
        self._expressions, self._theta = expressions, pt.dvector("theta")
        point = expressions.initial_point()
        self._places = arrange({name: value.shape for name, value in point.items()})
        self.start, self._parts = np.empty(sum(value.size for value in point.values())), {}
        for name, at in self._places.items():
            value = expressions.graph.rvs_to_values[expressions.free[name]]
            self.start[at] = point[name]
            self._parts[value] = value.type.filter_variable(
                self._theta[at.ravel()].reshape(at.shape)
            )
        with np.errstate(all="ignore"):
            found = self._compile(self._of_theta(list(expressions.all)), UNCOMPILED)(self.start)
        self._first = dict(zip(expressions.all, found, strict=True))
        self.shapes = {key: np.shape(value) for key, value in self._first.items()}

    def values(self, keys: Keys) -> Values:
        function = self._compile(self._of_theta(keys), "NUMBA")

        def values(rows: Array) -> list[Array]:
            own = function.copy()  # threads must not share its storage
            found = [[np.array(array, dtype=float) for array in own(row)] for row in rows]
            return [np.stack(parts) for parts in zip(*found, strict=True)]

        return values

    def density(self, keys: Keys) -> Density:
        total = rewrite_pregrad(pt.stack([term.sum() for term in self._of_theta(keys)]).sum())
        gradient = pytensor.grad(total, self._theta, disconnected_inputs="ignore")
        function = self._compile([total, gradient], "NUMBA")

        def density(theta: Array) -> tuple[float, Array]:
            try:
                value, slopes = function(theta)
            except AssertionError as error:
                message = str(error).strip().partition("\n")[0]
                raise InputError(f"An assertion in the model fails: {message:.300}") from error
            return float(value) if value < np.inf else -np.inf, np.array(slopes)

        return density

    def joint(self, keys: Keys, inner: int, states: int, cancelled: Keys = ()) -> Joint:
        return DifferencedJoint(self.density(keys), inner)

    def unconstrained(self, values: Mapping[str, Array], rows: int) -> Array:
        free, theta = self._expressions.free, np.empty((rows, self.start.size))
        forward = [pt.as_tensor(one).copy() for one in self._expressions.forward.values()]
        function = compile_function(list(free.values()), forward, mode=UNCOMPILED)
        first = {name: self._first["output", name] for name in free}
        given = [np.broadcast_to(values.get(n, x), (rows, *x.shape)) for n, x in first.items()]
        with np.errstate(all="ignore"):
            for row, point in enumerate(theta):
                for name, found in zip(free, function(*(x[row] for x in given)), strict=True):
                    point[self._places[name]] = found
        return theta

    def in_coordinates(self, keys: Keys, change: Change | None) -> Coordinates:
        return Coordinates(self.density(keys), lambda points: points)

    def _of_theta(self, keys: Keys) -> list[Any]:
        return graph_replace(self._expressions.by_values(keys), self._parts, strict=False)

    def _compile(self, outputs: list[Any], mode: Any) -> Any:
        with warnings.catch_warnings():
            # Numba brings its own BLAS, so this notice about the C back end's does not apply.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            return compile_function([self._theta], outputs, mode=mode, on_unused_input="ignore")
