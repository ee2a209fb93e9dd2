"""The joint log density of the states and the parameters, and its derivatives."""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.assess.inference.banded import Bordered
from bayesfish.assess.prior_kernels import ROW_LENGTH, constrain, prior_density
from bayesfish.assess.state_space.kernel.equations import Equations
from bayesfish.assess.state_space.kernel.expressions import (
    CONSTANT,
    DATA,
    INPUT,
    MINUS_ONE,
    ONE,
    Expressions,
    Node,
    Value,
)
from bayesfish.assess.state_space.kernel.interpreter import Code, Program, assemble, run
from bayesfish.assess.state_space.parameters import ARCTANH, LOG, Whole
from bayesfish.assess.state_space.structure import Structure


class Priors(NamedTuple):
    """Of each outer parameter. `extra` holds the inputs that follow theta."""

    rows: Array
    links: Whole
    counted: NDArray[np.bool_]
    extra: Array


@kernel
def linked(theta: Array, priors: Priors) -> tuple[Array, Array, float, Array]:
    """The inputs, the slope of each outer one in theta, and the log prior with its gradient."""
    rows, links, counted, extra = priors
    source, inner = np.empty(theta.size + extra.size), theta.size - len(rows)
    for i in range(source.size):
        source[i] = theta[i] if i < theta.size else extra[i - theta.size]
    total, slopes, gradient = 0.0, np.empty(len(rows)), np.empty(len(rows))
    for k in range(len(rows)):
        x, slope, log_slope, bend = constrain(theta[inner + k], rows[k, 5], rows[k, 6])
        gradient[k] = 0.0
        if counted[k]:
            density, rise = prior_density(rows[k], x)
            total, gradient[k] = total + density + log_slope, rise * slope + bend
        if links[k] == LOG:
            x, slope = math.log(x), slope / x
        elif links[k] == ARCTANH:
            x, slope = math.atanh(x), slope / (1 - x * x)
        source[inner + k], slopes[k] = x, slope
    return source, slopes, total, gradient


@kernel
def log_joint(theta: Array, priors: Priors, program: Program) -> tuple[float, Array]:
    """The value, and the gradient in theta and then in any extra inputs."""
    source, slopes, total, by_prior = linked(theta, priors)
    target, inner = np.zeros(source.size + 1), theta.size - len(slopes)
    run(program, source, target)
    for k in range(len(slopes)):
        target[inner + k] = target[inner + k] * slopes[k] + by_prior[k]
    return total + target[source.size], target[: source.size]


class _Derivatives:
    """The code for each order of derivative. It depends on the model's form, and on no data."""

    def __init__(self, nodes: tuple[Node, ...], root: int, extra: int, inner: tuple[int, ...]):
        self.expressions, self.root, self.extra, self.inner = Expressions(nodes), root, extra, inner
        self.inputs = {n: node[1] for n, node in enumerate(nodes) if node[0] == INPUT}

    @cached_property
    def gradient(self) -> tuple[Code, list[int]]:
        """It gives the value, and then the slope in each of these slots."""
        value = self.expressions.multiply_add(self.root, MINUS_ONE)
        return self._code(value, {self.root: MINUS_ONE}, list(self.inputs), [])

    @cached_property
    def entries(self) -> dict[tuple[int, int], int]:
        return self.expressions.hessian(self.root, set(self.inner))

    @cached_property
    def pairs(self) -> Whole:
        return np.array([(self.inputs[i], self.inputs[j]) for i, j in self.entries])

    @cached_property
    def curvature(self) -> tuple[Code, list[int]]:
        """As `gradient`, over the inner inputs, with the entries of minus the Hessian after."""
        value, entries = self.expressions.multiply_add(self.root, MINUS_ONE), self.entries.values()
        return self._code(value, {self.root: MINUS_ONE}, list(self.inner), list(entries))

    @cached_property
    def correction(self) -> tuple[Code, list[int]]:
        """As `gradient`, for `Joint.correction`. Further slots hold the inverse's entries."""
        expressions, seeds = self.expressions, {self.extra: ONE}
        for slot, ((i, j), entry) in enumerate(self.entries.items(), len(self.inputs)):
            factor = expressions.leaf(CONSTANT, -0.5 if i == j else -1.0)
            inverse = expressions.leaf(INPUT, slot)
            seeds[entry] = expressions.multiply_add(inverse, factor, seeds.get(entry, 0))
        return self._code(self.extra, seeds, list(self.inputs), [])

    def _code(
        self, value: int, seeds: dict[int, int], inputs: list[int], more: list[int]
    ) -> tuple[Code, list[int]]:
        slopes = self.expressions.gradient(seeds, set(inputs))
        inputs = [node for node in inputs if node in slopes]
        results = [value, *(slopes[node] for node in inputs), *more]
        return assemble(self.expressions.nodes, results), [self.inputs[node] for node in inputs]


# A feedback loop, a bootstrap and a retrospective refit one form of model many times.
_derivatives = lru_cache(maxsize=6)(_Derivatives)


class JointDensity:
    """A `Joint` for Laplace's approximation: the posterior, or else what maximum likelihood uses.

    If it is `adjustable`, `priors.extra` holds the observations and the switches that `Equations`
    lays out, and flat first-year states have a vague prior.
    """

    def __init__(self, structure: Structure, posterior: bool, adjustable: bool = False) -> None:
        parameters, self.states = structure.parameters, structure.guess.size
        self.inner = self.states + sum(effect.count for effect in parameters.effects)
        counted = parameters.each(lambda parameter: posterior or parameter.penalized)
        rows = parameters.each(lambda p: p.prior._row(flat=not (posterior or p.penalized)))  # type: ignore[union-attr]
        cells = sum(source.observed.size for source in structure.sources)
        self.priors = Priors(
            np.reshape(rows, (-1, ROW_LENGTH)),
            np.array(parameters.each(lambda parameter: parameter.link), dtype=np.int64),
            np.array(counted, dtype=bool),
            np.zeros((2 * cells + structure.shape[0]) * adjustable),
        )
        size = self.inner + len(rows)
        self._length = size + self.priors.extra.size
        as_sam = not (posterior or adjustable or structure.first_year)
        self.equations = Equations(structure, as_sam, size if adjustable else None)
        root, leaves = self.equations.total(), self.equations.leaves
        self._data, self._places = leaves.table(DATA), leaves.table(INPUT)
        inner = [node for node, places in leaves.rows[INPUT].values() if places[0] < self.inner]
        nodes, extra = tuple(leaves.expressions.nodes), self.equations.integrated.node
        self._derivatives = _derivatives(nodes, root.node, extra, tuple(inner))

    @cached_property
    def program(self) -> Program:
        code, slots = self._derivatives.gradient
        return code.bind(self._data, self._places, self._first_order(slots))

    def __call__(self, theta: Array) -> tuple[float, Array]:
        value, gradient = log_joint(theta, self.priors, self.program)
        return value if np.isfinite(value) else -np.inf, gradient

    def log_prior(self, theta: Array) -> float:
        """Of the outer parameters."""
        return linked(theta, self.priors)[2]

    def curvature(self, theta: Array) -> tuple[float, Array, Bordered]:
        source, _, log_prior, _ = linked(theta, self.priors)
        first, states, effects = self._length + 1, self.states, self.inner - self.states
        border = first + states * self._layout[1]
        corner = border + states * effects
        target = np.zeros(corner + effects**2 + 1)
        run(self._curvature, source, target)
        matrix = Bordered(
            target[first:border].reshape(states, -1),
            target[border:corner].reshape(states, effects),
            target[corner:-1].reshape(effects, effects),
        )
        return log_prior + target[self._length], target[: self.inner], matrix

    def correction(self, theta: Array, inverse: Bordered) -> tuple[float, Array]:
        source, slopes, _, _ = linked(theta, self.priors)
        target = np.zeros(self._length + 1)
        run(self._correction, np.concatenate([source, *map(np.ravel, inverse)]), target)
        target[self.inner : theta.size] *= slopes
        return target[-1], target[:-1]

    def evaluate(self, values: list[Value], wanted: NDArray[np.bool_], theta: Array) -> Array:
        """These expressions in the years that are `wanted` of each, for each row of theta."""
        nodes = self.equations.leaves.expressions.nodes
        count = int(wanted.sum())
        writes = np.where(wanted, wanted.cumsum().reshape(wanted.shape) - 1, count)
        code = assemble(nodes, [value.node for value in values])
        program, found = (
            code.bind(self._data, self._places, writes),
            np.zeros((len(theta), count + 1)),
        )
        for row, target in zip(np.ascontiguousarray(theta), found, strict=True):
            run(program, linked(row, self.priors)[0], target)
        return found[:, :count]

    def _first_order(self, slots: list[int]) -> Any:
        return np.vstack([np.full(self._places.shape[1], self._length), self._places[slots]])

    @cached_property
    def _layout(self) -> tuple[Whole, int, Any]:
        """Each entry's place in a flat `Bordered` by year, the band's length, and the doubles.

        Where two inputs are one state, as a lag is in the first years, their entry counts twice.
        """
        pairs, states, effects = self._derivatives.pairs, self.states, self.inner - self.states
        low, high = np.sort(self._places[pairs], axis=1).swapaxes(0, 1)
        length = int((high - low)[high < states].max()) + 1
        in_border = states * length + low * effects + high - states
        in_corner = states * (length + effects) + (high - states) * effects + low - states
        places = np.where(high < states, low * length + high - low, in_border)
        doubled = (low == high) & (pairs[:, :1] != pairs[:, 1:])
        return np.where(low < states, places, in_corner), length, doubled

    @cached_property
    def _curvature(self) -> Program:
        code, slots = self._derivatives.curvature
        (places, length, doubled), first = self._layout, self._length + 1
        effects = self.inner - self.states
        unused, again = self.states * (length + effects) + effects**2, doubled.any(axis=1)
        entries = np.vstack([places, np.where(doubled, places, unused)[again]])
        writes = np.vstack([self._first_order(slots), first + entries])
        results = np.append(code.results, code.results[-len(places) :][again])
        return code.bind(self._data, self._places, writes)._replace(results=results)

    @cached_property
    def _correction(self) -> Program:
        code, slots = self._derivatives.correction
        places = np.vstack([self._places, self._length + self._layout[0]])
        return code.bind(self._data, places, self._first_order(slots))
