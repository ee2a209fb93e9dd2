"""Recognise a graph that was built again with other numbers, so that its tape can serve again.

Code that reads its data itself leaves them in the graph as constants. Those become inputs of the
tape too. All else about the graph is its signature, and equal signatures unroll to the same steps.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, io_toposort

from bayesfish.inference.inputs import Input

# Small multiples of a half are part of a formula, such as the power of a square.
_LARGEST_ROUND = 10


def signature(
    outputs: Sequence[Any], leaves: Mapping[Any, Hashable], with_inputs: bool
) -> tuple[Hashable, dict[Any, Input]]:
    """The graph's signature, and those of its constants whose numbers that leaves out.

    Args:
        outputs: All that is to be unrolled.
        leaves: Where the graph stops, with what each of those variables stands for.
        with_inputs: Without, every constant is part of the signature.
    """
    roots = [one for one in ancestors(outputs, leaves) if one in leaves or not one.owner]
    nodes, inputs, parts = io_toposort(roots, outputs), dict[Any, Input](), list[Hashable]()
    # A matrix that is fixed has a much quicker product.
    matrices = {x for node in nodes if _is_product(node.op) for x in node.inputs if x.ndim > 1}
    places: dict[Any, int] = {}

    def describe(leaf: Any) -> Hashable:
        if leaf in leaves or not isinstance(leaf, Constant | SharedVariable):
            return leaves.get(leaf, leaf)
        values = leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True)
        if not isinstance(values, np.ndarray | np.generic):
            return values if values is None else repr(values) if isinstance(values, slice) else leaf
        if with_inputs and leaf not in matrices and _may_be_data(values):
            inputs[leaf] = Input.of(values, is_sparse=True)
            return "input", values.shape, inputs[leaf].pattern.tobytes()
        return values.shape, values.tobytes()

    def place(variable: Any) -> int:
        if variable not in places:
            places[variable] = len(places)
            parts.append((variable.type, describe(variable)))
        return places[variable]

    for node in nodes:
        parts.append((node.op, *map(place, node.inputs), *(one.type for one in node.outputs)))
        for output in node.outputs:
            places[output] = len(places)
    ends = tuple(map(place, outputs))
    return (*parts, ends), inputs


def _is_product(op: Any) -> bool:
    return type(getattr(op, "core_op", op)).__name__ == "Dot"


def _may_be_data(values: Any) -> bool:
    if values.dtype.kind != "f" or np.isinf(values).any():
        return False
    return not ((np.abs(values) <= _LARGEST_ROUND) & (2 * values == np.rint(2 * values))).all()
