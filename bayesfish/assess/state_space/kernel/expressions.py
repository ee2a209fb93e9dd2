"""Scalar expressions, with their first and second derivatives as further expressions."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

# A node is (operation, a, b, c). A leaf holds a number or a slot in a, and any other holds the
# numbers of earlier nodes. All arithmetic is a * b + c.
CONSTANT, DATA, INPUT, MULTIPLY_ADD, EXP, LOG, RECIPROCAL, STEP = range(8)
ZERO, ONE, MINUS_ONE = range(3)
Node = tuple[int, Any, int, int]

_FUNCTIONS = {EXP: math.exp, LOG: math.log, RECIPROCAL: lambda x: 1 / x, STEP: lambda x: x > 0}


class Expressions:
    """A list of nodes, in which an expression that is written twice is kept once."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = list(nodes)
        self._numbers = {node: number for number, node in enumerate(self.nodes)}
        for value in (0.0, 1.0, -1.0):
            self.leaf(CONSTANT, value)

    def leaf(self, kind: int, content: float) -> int:
        return self._add((kind, content, ZERO, ZERO))

    def multiply_add(self, a: int, b: int, c: int = ZERO) -> int:
        if a == ZERO or b == ZERO:
            return c
        nodes = self.nodes
        if a < b:
            a, b = b, a
        if nodes[a][0] == nodes[b][0] == CONSTANT:
            product = nodes[a][1] * nodes[b][1]
            if nodes[c][0] == CONSTANT:
                return self.leaf(CONSTANT, product + nodes[c][1])
            a, b = self.leaf(CONSTANT, product), ONE
        if b == ONE:
            if c == ZERO:
                return a
            for term, other in ((a, c), (c, a)):
                if nodes[term][0] == MULTIPLY_ADD and nodes[term][3] == ZERO:
                    return self._add((MULTIPLY_ADD, nodes[term][1], nodes[term][2], other))
        return self._add((MULTIPLY_ADD, a, b, c))

    def apply(self, function: int, a: int) -> int:
        if self.nodes[a][0] == CONSTANT:
            return self.leaf(CONSTANT, float(_FUNCTIONS[function](self.nodes[a][1])))
        return self._add((function, a, ZERO, ZERO))

    def gradient(self, seeds: Mapping[int, int], inputs: Collection[int]) -> dict[int, int]:
        """The slope of sum(node x seed) in each node that depends on `inputs`, in reverse mode."""
        moves, slopes = self._dependants(inputs), dict(seeds)
        for node in range(max(seeds), MINUS_ONE, -1):
            if moves[node] and (slope := slopes.get(node)):
                for parent, partial in self._partials(node, moves):
                    slopes[parent] = self.multiply_add(slope, partial, slopes.get(parent, ZERO))
        return slopes

    def hessian(self, root: int, inputs: Collection[int]) -> dict[tuple[int, int], int]:
        """The second derivative for each pair of inputs that has one, in one order of the two.

        This is Gower and Mello's edge pushing: going backwards, each node hands its second-order
        weights on to its parents, so the work follows the sparsity.
        """
        slopes, moves = self.gradient({root: ONE}, inputs), self._dependants(inputs)
        nodes, times = self.nodes, self.multiply_add
        two = self.leaf(CONSTANT, 2.0)
        weights: dict[int, dict[int, int]] = {}

        def add(first: int, second: int, a: int, b: int) -> None:
            # A weight is filed under the one of its two nodes that is handed on first.
            if (nodes[first][0] != INPUT, first) < (nodes[second][0] != INPUT, second):
                first, second = second, first
            row = weights.setdefault(first, {})
            row[second] = times(a, b, row.get(second, ZERO))

        for node in range(root, MINUS_ONE, -1):
            operation, a, b, _ = nodes[node]
            if operation < MULTIPLY_ADD or not moves[node] or node not in slopes:
                continue
            partials, row = self._partials(node, moves), weights.pop(node, {})
            own = row.pop(node, ZERO)
            for other, weight in row.items():
                for parent, partial in partials:
                    add(parent, other, times(partial, two) if parent == other else partial, weight)
            for i, (parent, partial) in enumerate(partials if own else ()):
                for other, other_partial in partials[: i + 1]:
                    add(parent, other, times(partial, own), other_partial)
            if operation != MULTIPLY_ADD:
                add(a, a, slopes[node], self._second_derivative(node))
            elif moves[a] and moves[b]:
                add(a, b, slopes[node], two if a == b else ONE)
        return {(i, j): entry for i, row in weights.items() for j, entry in row.items() if entry}

    def _add(self, node: Node) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def _dependants(self, inputs: Collection[int]) -> list[bool]:
        moves: list[bool] = []
        for number, (operation, a, b, c) in enumerate(self.nodes):
            if operation < MULTIPLY_ADD:
                moves.append(number in inputs)
            else:
                moves.append(operation != STEP and (moves[a] or moves[b] or moves[c]))
        return moves

    def _partials(self, node: int, moves: list[bool]) -> list[tuple[int, int]]:
        """Each distinct parent that moves, with the node's slope in it."""
        operation, a, b, c = self.nodes[node]
        if operation == MULTIPLY_ADD:
            found: dict[int, int] = {}
            for parent, partial in ((a, b), (b, a), (c, ONE)):
                if moves[parent]:
                    known = found.get(parent)
                    found[parent] = self.multiply_add(partial, ONE, known) if known else partial
            return list(found.items())
        if operation == EXP:
            return [(a, node)]
        if operation == LOG:
            return [(a, self.apply(RECIPROCAL, a))]
        return [(a, self._minus_square(node))] if operation == RECIPROCAL else []

    def _second_derivative(self, node: int) -> int:
        operation, a, _, _ = self.nodes[node]
        if operation == EXP:
            return node
        if operation == LOG:
            return self._minus_square(self.apply(RECIPROCAL, a))
        twice = self.multiply_add(node, self.leaf(CONSTANT, -2.0))
        return self.multiply_add(self._minus_square(node), twice)

    def _minus_square(self, node: int) -> int:
        return self.multiply_add(self.multiply_add(node, MINUS_ONE), node)


class Value:
    """A node that takes Python's operators, and NumPy's `exp`, `log`, `sqrt` and `tanh`.

    So an array of these, with the dtype `object`, can be used as an array of numbers would be.
    """

    __slots__ = ("expressions", "node")

    def __init__(self, expressions: Expressions, node: int) -> None:
        self.expressions, self.node = expressions, node

    def __add__(self, other: Any) -> Any:
        return self._multiply_add(self, 1.0, other)

    def __sub__(self, other: Any) -> Any:
        return self._multiply_add(other, -1.0, self)

    def __rsub__(self, other: Any) -> Any:
        return self._multiply_add(self, -1.0, other)

    def __mul__(self, other: Any) -> Any:
        return self._multiply_add(self, other, 0.0)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply(RECIPROCAL) * other

    def __pow__(self, power: int) -> Any:
        return math.prod([self] * power, start=Value(self.expressions, ONE))

    def exp(self) -> "Value":
        return self._apply(EXP)

    def log(self) -> "Value":
        return self._apply(LOG)

    def sqrt(self) -> Any:
        return (0.5 * self.log()).exp()

    def tanh(self) -> Any:
        return 1 - 2 / ((2 * self).exp() + 1)

    def step(self) -> "Value":
        """1 above zero, and else 0."""
        return self._apply(STEP)

    def _apply(self, function: int) -> "Value":
        return Value(self.expressions, self.expressions.apply(function, self.node))

    def _multiply_add(self, *terms: Any) -> Any:
        nodes = []
        for term in terms:
            if isinstance(term, Value):
                nodes.append(term.node)
            elif getattr(term, "ndim", 0):
                return NotImplemented
            else:
                nodes.append(self.expressions.leaf(CONSTANT, float(term)))
        return Value(self.expressions, self.expressions.multiply_add(*nodes))
