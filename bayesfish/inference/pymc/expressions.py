"""The expressions of a PyMC model, unrolled onto a tape and checked against PyTensor's values."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors

from bayesfish._types import Array
from bayesfish.inference import cache
from bayesfish.inference.evaluator import Key, TapeEvaluator, Unrolled
from bayesfish.inference.inputs import POSITIVE, Input
from bayesfish.inference.pymc.signature import signature
from bayesfish.inference.tape.recorder import Tape, Taped, UnsupportedError, joined
from bayesfish.inference.tape.steps import DATA, ZERO
from bayesfish.inference.tape.unroll import Known, unroll

# For what runs a few times, compiling would take far longer than it saves.
UNCOMPILED = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
Places = Mapping[str, np.ndarray]
Arrange = Callable[[dict[str, tuple[int, ...]]], Places]
Check = Callable[[Callable[[Any], tuple[int, ...]]], None]
Trust = Literal["ours", "a user's", "holds data"]


def symbol(given: Input) -> Any:
    """A shared variable for an input, which knows its pattern."""
    variable = pytensor.shared(np.array(given.values), shape=given.values.shape)
    variable.tag.pattern = given.pattern
    return variable


def _log_density(variable: Any, value: Any, graph: Any) -> Any:
    """PyMC derives some, such as a random walk's, by rewrites that must not reach its parents."""
    if not isinstance(variable.owner.op, SymbolicRandomVariable):
        return pm.logp(variable, value, warn_rvs=False)
    free = {*graph.free_RVs, *graph.observed_RVs} - {variable}
    stand_ins = {one: one.type() for one in ancestors([variable], free) if one in free}
    alone, at = graph_replace(variable, stand_ins, strict=False), value.type()
    back = {stand_in: one for one, stand_in in stand_ins.items()} | {at: value}
    return graph_replace(pm.logp(alone, at, warn_rvs=False), back, strict=False)


def _rewritten_densities(graph: Any) -> list[Any]:
    """PyMC's own way, less the transforms: its rewrites refuse one that has an input of its own."""
    stand_ins = {rv: rv.type(rv.name) for rv in graph.free_RVs}
    values = stand_ins | {rv: graph.rvs_to_values[rv] for rv in graph.observed_RVs}
    terms = transformed_conditional_logp(
        list(values), rvs_to_values=values, rvs_to_transforms=dict.fromkeys(values)
    )
    return list(graph_replace(terms, {x: rv for rv, x in stand_ins.items()}, strict=False))


class Expressions:
    """The log density of each variable and potential, the Jacobians, and any `others`, by key.

    They are in terms of the random variables themselves. PyMC works some densities out only by
    rewriting the whole graph, which is slow.
    """

    def __init__(self, graph: Any, others: Mapping[Key, Any], by_rewriting: bool) -> None:
        self.graph, self.free = graph, {variable.name: variable for variable in graph.free_RVs}
        named = [*graph.free_RVs, *graph.observed_RVs, *graph.potentials]
        if by_rewriting:
            terms = _rewritten_densities(graph)
        else:
            terms = [_log_density(rv, rv, graph) for rv in graph.free_RVs]
            terms += [_log_density(v, graph.rvs_to_values[v], graph) for v in graph.observed_RVs]
        terms += graph.potentials
        self.all = {("term", v.name): term for v, term in zip(named, terms, strict=True)}
        self.natural, self.forward = {}, {}
        for name, rv in self.free.items():
            value, transform = graph.rvs_to_values[rv], graph.rvs_to_transforms[rv]
            self.natural[name], self.forward[name] = value, rv
            if transform is not None:
                self.natural[name] = transform.backward(value, *rv.owner.inputs)
                self.forward[name] = transform.forward(rv, *rv.owner.inputs)
                self.all["jacobian", name] = transform.log_jac_det(value, *rv.owner.inputs)
        self.all |= others
        self._by_rewriting = by_rewriting

    def initial_point(self) -> dict[str, Array]:
        """PyMC's own, on the scale of theta."""
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
            point = self.graph.initial_point(random_seed=0)
        return {name: point[self.graph.rvs_to_values[rv].name] for name, rv in self.free.items()}

    def known_at(self, theta: Any, places: Places) -> Known:
        """What `unroll` needs to know, for a theta of steps or of numbers."""
        graph = self.graph
        known: Known = {rv: graph.rvs_to_values[rv] for rv in graph.observed_RVs}
        for name, rv in self.free.items():
            value = theta[places[name]]
            known[graph.rvs_to_values[rv]] = (
                value if isinstance(value, Taped) else np.asarray(value)
            )
            known[rv] = self.natural[name]
        return known

    def evaluator(
        self, symbols: Sequence[Any], arrange: Arrange, check: Check, trust: Trust
    ) -> TapeEvaluator:
        """Its data are the numbers of these `symbol`s, and then any that `signature` finds.

        Args:
            symbols: Any other shared variable is a constant.
            arrange: Gives each free variable's places in theta, from their shapes there.
            check: Called before unrolling, with a function that gives any expression's shape.
            trust: The tape of any graph but "ours" is compared with PyTensor, and is kept for one
                with the same signature. Of one that "holds data", the constants are inputs too.
        """
        inputs, key = {one: Input(one.get_value(), one.tag.pattern) for one in symbols}, None
        if trust != "ours" and not self._by_rewriting:
            key, constants = self._signature(inputs, trust == "holds data")
            inputs |= constants
        numbers = np.concatenate([np.empty(0), *(x.values[x.varies] for x in inputs.values())])
        if kept := key and cache.fetch(key, on_disk=False):
            unrolled, shapes, before = kept
            if all(np.array_equal(at, before[name]) for name, at in arrange(shapes).items()):
                return TapeEvaluator(unrolled, numbers)
        unrolled, shapes, places = self._unrolled(inputs, arrange, check)
        if trust != "ours":
            self._compare(TapeEvaluator(unrolled, numbers), places)
        if key:
            cache.keep(key, (unrolled, shapes, places), on_disk=False)
        return TapeEvaluator(unrolled, numbers)

    def _signature(self, inputs: Mapping[Any, Input], with_inputs: bool) -> tuple[Any, Any]:
        values = self.graph.rvs_to_values
        leaves: dict[Any, Any] = {rv: ("variable", rv.name) for rv in values}
        leaves |= {values[rv]: ("value", name) for name, rv in self.free.items()}
        patterns = tuple((x.pattern.shape, x.pattern.tobytes()) for x in inputs.values())
        leaves |= {one: ("symbol", k) for k, one in enumerate(inputs)}
        outputs = [*self.all.values(), *self.natural.values(), *self.forward.values()]
        outputs += [*self._initial.values(), *(values[rv] for rv in self.graph.observed_RVs)]
        structure, constants = signature(outputs, leaves, with_inputs)
        return (structure, patterns, *self.all, *self.free), constants

    def _unrolled(
        self, inputs: Mapping[Any, Input], arrange: Arrange, check: Check
    ) -> tuple[Unrolled, dict[str, Any], Places]:
        """With the free variables' shapes and places in theta."""
        tape, data, leaves = Tape(), Known(), list[Taped]()
        for variable, (_, pattern) in inputs.items():
            varies, steps = np.abs(pattern) == POSITIVE, tape.constants(pattern)
            leaves.append(tape.leaves(int(varies.sum()), DATA, pattern[varies] > 0))
            steps[varies] = leaves[-1]
            data[variable] = steps if varies.any() else pattern.astype(variable.dtype)

        starts, shapes = self._starts(tape, data)
        places = arrange(shapes)
        theta = tape.leaves(sum(at.size for at in places.values()))
        natural = {
            n: tape.leaves(x.steps.size).moved(np.reshape, x.shape) for n, x in starts.items()
        }
        known = data | {self.free[name]: steps for name, steps in natural.items()}
        forward = np.full(len(theta), ZERO)
        for name, steps in zip(
            self.free, unroll(tape, [*self.forward.values()], known), strict=True
        ):
            forward[places[name]] = steps.steps

        known = data | self.known_at(theta, places)
        check(lambda expression: unroll(tape, [expression], known)[0].shape)
        found = dict(zip(self.all, unroll(tape, [*self.all.values()], known), strict=True))
        found |= {("start", name): steps for name, steps in starts.items()}
        unrolled = Unrolled(
            tape=tape,
            theta=theta.steps,
            data=joined(theta[:0], *leaves).steps,
            natural={name: steps.steps for name, steps in natural.items()},
            expressions={key: steps.steps for key, steps in found.items()}
            | {("theta", ""): forward},
        )
        return unrolled, shapes, places

    @cached_property
    def _initial(self) -> dict[Any, Any]:
        """The expression of each free variable's initial value."""
        found = {}
        for rv in self.free.values():
            given = self.graph.rvs_to_initial_values.get(rv)
            if isinstance(given, str) and given == "prior":
                raise UnsupportedError("a random start")
            is_default = given is None or isinstance(given, str)
            found[rv] = support_point(rv) if is_default else pt.as_tensor(given).astype(rv.dtype)
        return found

    def _starts(self, tape: Tape, data: Known) -> tuple[dict[str, Taped], dict[str, Any]]:
        """Each free variable's initial value, and its shape in theta."""
        known = data | ({} if self._by_rewriting else self._initial)
        for name, value in self.initial_point().items() if self._by_rewriting else ():
            rv = self.free[name]
            known[self.graph.rvs_to_values[rv]], known[rv] = value, self.natural[name]
        starts = dict(zip(self.free, unroll(tape, [*self.free.values()], known), strict=True))
        forward = unroll(tape, [*self.forward.values()], known)
        return starts, {name: steps.shape for name, steps in zip(self.free, forward, strict=True)}

    def by_values(self, keys: Sequence[Key]) -> list[Any]:
        """In terms of the value variables, as PyTensor's compiler needs them."""
        return self.graph.replace_rvs_by_values([self.all[key] for key in keys])

    def _compare(self, evaluator: TapeEvaluator, places: Places) -> None:
        """Refuse a tape whose density at the initial values is not PyTensor's."""
        keys, start = [key for key in self.all if key[0] == "term"], evaluator.start
        taped = [values[0] for values in evaluator.values(keys)(start[None])]

        def differing(theirs: Sequence[Any]) -> list[str]:
            pairs = zip(keys, taped, theirs, strict=True)
            return [key[1] for key, x, y in pairs if not np.allclose(x, y, 1e-7, 1e-7, True)]

        # With numbers for theta, PyTensor's own code does each operation.
        plain = unroll(Tape(), [self.all[key] for key in keys], self.known_at(start, places))
        if all(np.isfinite(x).all() for x in taped) and not differing([x.values() for x in plain]):
            return
        inputs = [self.graph.rvs_to_values[rv] for rv in self.free.values()]
        mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
        # With no optimizer, PyMC would raise at an invalid parameter, and not give -inf.
        stable = FunctionGraph(
            outputs=rewrite_pregrad(self.by_values(keys)), copy_inputs=False, copy_orphans=False
        )
        in2out(local_check_parameter_to_ninf_switch).rewrite(stable)
        function = compile_function(inputs, stable.outputs, mode=mode, on_unused_input="ignore")
        with np.errstate(all="ignore"):
            theirs = function(*(start[places[name]] for name in self.free))
        # Where PyTensor finds no density either, the start is to blame.
        if (names := differing(theirs)) and all(np.isfinite(values).all() for values in theirs):
            raise UnsupportedError(f"a density of '{names[0]}' that only PyTensor gets right")
