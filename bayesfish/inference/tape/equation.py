"""A small function as plain text, which a file can hold and the interpreter can run."""

from functools import lru_cache
from typing import Self

import numpy as np

from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference.tape import operations
from bayesfish.inference.tape.derivatives import mark_needed
from bayesfish.inference.tape.interpreter import Program, run_rows
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import Tape, Taped, UnsupportedError
from bayesfish.inference.tape.steps import OPERATION, ZERO, A, B, C

# Saved files have these names, so none may change.
_NAMES = (
    *("multiply_add", "exp", "expm1", "log", "log1p", "reciprocal", "sqrt", "hold", "maximum"),
    *("less", "equal", "floor", "power", "polygamma", "erfc", "erfcx", "sin", "arctan"),
)
_CODES = {name: getattr(operations, name.upper()) for name in _NAMES}


class Equation(Spec):
    """Values are numbered from zero: first the `inputs`, and then the result of each line.

    A line is "constant 0.5", or an operation with the numbers of three earlier values, as in
    "multiply_add 0 1 4". It is arithmetic alone, so reading one from a file runs no code.
    """

    name: str
    inputs: tuple[str, ...]
    lines: tuple[str, ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, name: str, labels: list[str], inputs: Taped, outputs: Taped) -> Self:
        """From flat arrays of a tape that has no other leaves."""
        table, names = inputs.tape.table, {code: name for name, code in _CODES.items()}
        needed = np.zeros(len(inputs.tape), dtype=bool)
        needed[outputs.steps] = needed[ZERO] = True
        mark_needed(table, needed, table[: len(needed), OPERATION] > operations.LEAF)
        places, lines = {int(step): k for k, step in enumerate(inputs.steps)}, []
        for step in (int(s) for s in np.flatnonzero(needed) if s not in inputs.steps):
            operation, operands = table[step, OPERATION], table[step, [A, B, C]]
            if operation == operations.CONSTANT:
                lines.append(f"constant {float(operands[:1].view(float)[0])!r}")
            elif operation in names:
                lines.append(" ".join([names[operation], *(str(places[x]) for x in operands)]))
            else:
                raise UnsupportedError("a product with a large fixed matrix")
            places[step] = len(places)
        ends = tuple(places[step] for step in outputs.steps)
        return cls(name=name, inputs=tuple(labels), lines=tuple(lines), outputs=ends)

    def __call__(self, inputs: Array) -> Array:
        """The last axis has the inputs, and then the outputs."""
        return run_on(_program(self), inputs)

    def __repr__(self) -> str:
        return f"`{self.name}`"

    def record(self, inputs: Taped) -> Taped:
        tape, values = inputs.tape, dict(enumerate(inputs.steps))
        try:
            for name, *words in map(str.split, self.lines):
                if name == "constant":
                    values[len(values)] = tape.constants(float(*words)).steps
                else:
                    a, b, c = (values[int(word)] for word in words)
                    values[len(values)] = tape.record(_CODES[name], a, b, c).steps
            return Taped(tape, [values[place] for place in self.outputs])
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"The saved equations of `{self.name}` are damaged. Use the original file."
            ) from None


def program_of(outputs: Taped, inputs: Taped) -> Program:
    return Function.of(outputs, inputs, inputs[:0]).bind(np.empty(0))


def run_on(program: Program, inputs: Array) -> Array:
    rows = np.ascontiguousarray(inputs.reshape(-1, inputs.shape[-1]), dtype=float)
    return run_rows(program, rows).reshape(*inputs.shape[:-1], len(program.outputs))


@lru_cache(maxsize=32)
def _program(equation: Equation) -> Program:
    inputs = Tape().leaves(len(equation.inputs))
    return program_of(equation.record(inputs), inputs)
