"""Two ways to evaluate a graph's expressions at theta: our tape, or else PyTensor's compiler."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out

from bayesfish._types import Array
from bayesfish.assess.custom.kernel import arithmetic
from bayesfish.assess.custom.kernel.density import native
from bayesfish.assess.custom.kernel.graph import unroll
from bayesfish.assess.custom.kernel.steps import values_for_rows
from bayesfish.assess.custom.kernel.tape import Tape
from bayesfish.assess.inference.banded_whitening import Whitening, pull_back, to_theta
from bayesfish.assess.inference.newton import Density
from bayesfish.assess.inference.rescaling import UNSCALED, Rescaling, rescale, rescale_gradient
from bayesfish.assess.inference.space import Factor, unwhiten, whiten_gradient
from bayesfish.errors import InputError

# From rows of theta to an array for each expression, with the rows first.
Values = Callable[[Array], list[Array]]


class Taped:
    """`inputs` are the value variables, whose elements are at these `places` in theta."""

    def __init__(self, inputs: Sequence[Any], places: Sequence[np.ndarray]) -> None:
        self._tape = Tape(sum(at.size for at in places))
        self._known = {
            variable: self._tape.inputs[at.ravel()].reshape(at.shape)
            for variable, at in zip(inputs, places, strict=True)
        }

    def shapes(self, expressions: Sequence[Any]) -> list[tuple[int, ...]]:
        return [np.shape(array) for array in unroll(expressions, self._known)]

    def values(self, expressions: Sequence[Any]) -> Values:
        shapes, program = self.shapes(expressions), self._tape.program(self._steps(expressions))
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes])

        def values(rows: Array) -> list[Array]:
            found = values_for_rows(np.ascontiguousarray(rows), program)
            parts = zip(np.split(found, ends[:-1], axis=1), shapes, strict=False)
            return [part.reshape(len(rows), *shape) for part, shape in parts]

        return values

    def density(self, terms: Sequence[Any]) -> Callable[..., Density]:
        """Of the sum of the terms. The result takes the coordinates that `native` takes."""
        steps = np.array(self._steps(terms) or [0.0], dtype=object)
        total = arithmetic.reduced(arithmetic.SCALAR["Add"], steps, None).item()
        program, size = self._tape.program([total]), self._tape.inputs.size
        return lambda *coordinates: native(program, size, *coordinates)

    def _steps(self, expressions: Sequence[Any]) -> list[Any]:
        arrays = unroll(expressions, self._known)
        return [one for array in arrays for one in np.ravel(array).tolist()]


def pytensor_values(
    expressions: Sequence[Any], inputs: Sequence[Any], values: Sequence[Array], stabilised: bool
) -> list[Array]:
    """What PyTensor itself gives, with no compiling. Stabilising the graph takes far longer."""
    outputs = rewrite_pregrad(list(expressions)) if stabilised else list(expressions)
    # With no optimizer, PyMC would raise at an invalid parameter, where it otherwise gives -inf.
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    outputs, mode = graph.outputs, pytensor.compile.mode.Mode(linker="py", optimizer=None)
    with np.errstate(all="ignore"):
        return compile_function(inputs, outputs, mode=mode, on_unused_input="ignore")(*values)


class Compiled:
    """The same through PyTensor's Numba back end, which keeps its work on disk."""

    def __init__(self, inputs: Sequence[Any], places: Sequence[np.ndarray], start: Array):
        self._theta, self._start = pt.dvector("theta"), start
        self._parts = {
            variable: variable.type.filter_variable(self._theta[at.ravel()].reshape(at.shape))
            for variable, at in zip(inputs, places, strict=True)
        }

    def shapes(self, expressions: Sequence[Any]) -> list[tuple[int, ...]]:
        function = self._compile(self._of_theta(expressions), "FAST_COMPILE")
        with np.errstate(all="ignore"):
            return [np.shape(array) for array in function(self._start)]

    def values(self, expressions: Sequence[Any]) -> Values:
        function = self._compile(self._of_theta(expressions), "NUMBA")

        def values(rows: Array) -> list[Array]:
            own = function.copy()  # threads must not share its storage
            found = [[np.array(array, dtype=float) for array in own(row)] for row in rows]
            return [np.stack(parts) for parts in zip(*found, strict=True)]

        return values

    def density(self, terms: Sequence[Any]) -> Callable[..., Density]:
        sums = pt.stack([term.sum() for term in self._of_theta(terms)])
        total = rewrite_pregrad(sums.sum())
        gradient = pytensor.grad(total, self._theta, disconnected_inputs="ignore")
        compiled = self._compile([total, gradient], "NUMBA")

        def function(theta: Array) -> Any:
            try:
                return compiled(theta)
            except AssertionError as error:
                message = str(error).strip().partition("\n")[0]
                raise InputError(f"An assertion in the model fails: {message:.300}") from error

        def with_coordinates(
            rescaling: Rescaling | Whitening = UNSCALED,
            center: Any = None,
            factor: Factor | None = None,
        ) -> Density:
            def log_density(z: Array) -> tuple[float, Array]:
                if isinstance(rescaling, Whitening):
                    theta, log_jacobian, parts = to_theta(z, rescaling)
                    value, slopes = function(theta)
                    return value + log_jacobian, pull_back(np.array(slopes), parts, rescaling)
                theta = np.array(z) if factor is None else unwhiten(z, center, factor)
                log_jacobian, kept = rescale(theta, rescaling)
                value, slopes = function(theta)
                slopes = np.array(slopes)
                rescale_gradient(slopes, kept, rescaling)
                total = float(value) + log_jacobian
                slopes = slopes if factor is None else whiten_gradient(slopes, factor)
                return (total if np.isfinite(total) else -np.inf), slopes

            return log_density

        return with_coordinates

    def _of_theta(self, expressions: Sequence[Any]) -> list[Any]:
        return graph_replace(list(expressions), self._parts, strict=False)

    def _compile(self, outputs: list[Any], mode: str) -> Any:
        with warnings.catch_warnings():
            # Numba brings its own BLAS, so this notice about the C back end's does not apply.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            return compile_function([self._theta], outputs, mode=mode, on_unused_input="ignore")
