"""A user's function of PyTensor values, both as part of a graph and as an `Equation`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayesfish.assess import contract
from bayesfish.assess.graph.model import add_dimension, current, name_of, report
from bayesfish.errors import InputError
from bayesfish.inference.pymc.expressions import UNCOMPILED
from bayesfish.inference.tape.equation import Equation
from bayesfish.inference.tape.recorder import Tape, UnsupportedError, joined
from bayesfish.inference.tape.unroll import unroll


def as_tensor(value: Any, what: str) -> Any:
    """With a shape that is known before the graph is run."""
    try:
        tensor = pt.as_tensor(getattr(value, "values", value)).astype("float64")
    except (TypeError, NotImplementedError, ValueError):
        raise InputError(
            f"{what} is a {type(value).__name__}. Give a number, an array or a PyMC variable."
        ) from None
    if None not in tensor.type.shape:
        return tensor
    (shape,) = constant_fold([tensor.shape], raise_not_constant=False)
    shape = shape.eval(mode=UNCOMPILED) if hasattr(shape, "eval") else shape
    return pt.specify_shape(tensor, [int(size) for size in shape])


def split_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters; and whole numbers, text and the like, which Python's own code may need."""
    settings = {n: v for n, v in given.items() if v is None or isinstance(v, int | str)}
    return {n: as_tensor(v, f"`{n}`") for n, v in given.items() if n not in settings}, settings


class OwnFunction:
    """`function` is called once, with a stand-in for each of `inputs`, and gives a list."""

    def __init__(
        self,
        owner: Callable[..., Any],
        function: Callable[[list[Any]], list[Any]],
        inputs: Sequence[tuple[str, tuple[int, ...]]],
    ) -> None:
        name = name_of(owner)
        self._inputs = [pt.tensor(shape=shape, dtype="float64") for _, shape in inputs]
        self._outputs = function(self._inputs)
        graph, used = current().root, set(ancestors(self._outputs))
        if outside := [one.name for one in (*graph.free_RVs, *graph.observed_RVs) if one in used]:
            raise InputError(
                f"`{name}` uses '{outside[0]}' from outside, so a projection could not give it "
                "each draw's value. Make it an argument, and pass it by keyword."
            )
        tape = Tape()
        leaves = [tape.leaves(int(np.prod(s))).moved(np.reshape, s) for _, s in inputs]
        labels = [
            f"{label}[{', '.join(map(str, at))}]" if at else label
            for label, shape in inputs
            for at in np.ndindex(shape)
        ]
        try:
            found = unroll(tape, self._outputs, dict(zip(self._inputs, leaves, strict=True)))
            self.equation = Equation.of(name, labels, joined(*leaves), joined(*found))
        except UnsupportedError as error:
            raise InputError(
                f"`{name}` has {error}, which a saved fit cannot hold. Write it with arithmetic, "
                "`pt.exp`, `pt.log`, `pt.switch` and the like."
            ) from None
        self.shapes = [steps.shape for steps in found]

    def __call__(self, *values: Any) -> list[Any]:
        pairs = zip(self._inputs, values, strict=True)
        changes = {one: pt.specify_shape(value, one.type.shape) for one, value in pairs}
        return graph_replace(self._outputs, changes, strict=False)

    def report(self, name: str, values: Sequence[Any]) -> None:
        """Keep in each draw all the inputs but the last, and the mark by which a trace finds it."""
        add_dimension(f"{name}_label", list(self.equation.inputs[:-1]))
        report(name, pt.concatenate([np.empty(0), *map(pt.flatten, values)]), f"{name}_label")
        report(contract.EQUATION_MARK, contract.remember(self.equation))
