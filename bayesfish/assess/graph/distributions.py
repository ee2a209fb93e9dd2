"""A PyMC distribution in plain terms, so that it can serve as a `Prior`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference.pymc.expressions import UNCOMPILED

# PyTensor's name for each random variable that `Prior` names too, and its settings there.
_KNOWN: dict[str, tuple[str, Callable[..., dict[str, Any]]]] = {
    "flat": ("Flat", lambda: {}),
    "half_flat": ("Flat", lambda: {"lower": 0.0}),
    "uniform": ("Uniform", lambda lower, upper: {"lower": lower, "upper": upper}),
    "normal": ("Normal", lambda mu, sigma: {"mu": mu, "sigma": sigma}),
    "lognormal": ("LogNormal", lambda mu, sigma: {"mu": mu, "sigma": sigma}),
    "halfnormal": ("HalfNormal", lambda _, sigma: {"sigma": sigma}),
    "exponential": ("Exponential", lambda scale: {"lam": 1 / scale}),
    "gamma": ("Gamma", lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale}),
    "invgamma": ("InverseGamma", lambda alpha, beta: {"alpha": alpha, "beta": beta}),
    "beta": ("Beta", lambda alpha, beta: {"alpha": alpha, "beta": beta}),
    "t": ("StudentT", lambda nu, mu, sigma: {"mu": mu, "sigma": sigma, "nu": nu}),
}


def described(
    variable: Any,
) -> tuple[str, dict[Any, Any], Callable[[Array], Array], Callable[[int], Array]]:
    """Its name, its settings, its log density, and a function that draws from it."""
    op = getattr(variable.owner, "op", None)
    if not _is_random(op):
        raise InputError("This expression is no distribution. Give one, as `pm.Gamma.dist(2, 5)`.")
    inputs = pytensor.graph.ancestors(variable.owner.inputs)
    if any(v.name and v.owner and _is_random(v.owner.op) for v in inputs):
        raise InputError(
            "This prior depends on another random variable. Write a hierarchy with `extend`."
        )
    given = op.dist_params(variable.owner) if getattr(op, "signature", None) else ()  # type: ignore[union-attr]
    values = [v.eval(mode=UNCOMPILED) for v in given if not _is_random(getattr(v.owner, "op", 0))]
    name, settings = _KNOWN.get(getattr(op, "name", ""), (None, None))
    x = pt.dvector()

    def log_density(points: Array) -> Array:
        return density.eval({x: points}, mode=UNCOMPILED)

    def draw(count: int) -> Array:
        return np.asarray(pm.draw(variable, count, random_seed=0, mode=UNCOMPILED))

    if name and settings:
        return name, settings(*values), log_density, draw
    if variable.ndim:
        raise InputError("A prior is a distribution of one number. Give it single values.")
    one = pt.dscalar()
    density = pytensor.graph.vectorize_graph(pm.logp(variable, one), {one: x})
    title = getattr(op, "_print_name", [type(op).__name__])[0]
    # A family that `Prior` names, but in another form, must not pass for it.
    title += " " * (title in {name for name, _ in _KNOWN.values()})
    return title, dict(enumerate(values)), log_density, draw


def written(variable: Any) -> str:
    """A random variable with its distribution, as in `sd ~ Gamma(3.79, 2)`."""
    op, plain = variable.owner.op, pm.printing.str_for_dist(variable)
    name, settings = _KNOWN.get(getattr(op, "name", ""), (None, None))
    given = op.dist_params(variable.owner) if getattr(op, "signature", None) else ()
    parents = [
        [v.name for v in pytensor.graph.ancestors([one]) if v.owner and _is_random(v.owner.op)]
        for one in given
    ]
    if name and settings and not any(parents):
        values = settings(*(one.eval(mode=UNCOMPILED) for one in given))
        shown = ", ".join(map(_span, values.values()))
        return f"{variable.name} ~ {name}({shown})"
    # PyMC writes f() for a setting that is worked out from constants.
    return plain.replace("f()", "...")


def _span(values: Any) -> str:
    low, high = f"{np.min(values):.3g}", f"{np.max(values):.3g}"
    return low if low == high else f"{low} to {high}"


def _is_random(op: Any) -> bool:
    symbolic = pm.distributions.distribution.SymbolicRandomVariable
    return isinstance(op, pt.random.op.RandomVariable | symbolic)
