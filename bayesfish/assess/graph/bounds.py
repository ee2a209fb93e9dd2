"""Bounds on the free variables of any graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayesfish.assess.graph.model import notes
from bayesfish.errors import InputError, suggest
from bayesfish.inference.pymc.bounds import Bounded
from bayesfish.inference.pymc.expressions import UNCOMPILED

# PyMC's transforms that work on each element alone.
_ELEMENTWISE = ("log", "interval", "logodds", "log_exp_m1")
# On any of their scales this is as good as infinite.
_FAR = 700.0
# How far inside its bounds a start that lies outside them is put, on the scale of theta.
_MARGIN, _ROUNDING = 0.1, 1e-9


class Within(Bounded):
    """Bounds on the `scale` that a variable has without them, so idle ones change no estimate."""

    def __init__(self, scale: Any, lower: float, upper: float, softness: Any) -> None:
        super().__init__(lower, upper, None, softness)
        self.scale = scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        w = super().backward(value)
        return w if self.scale is None else self.scale.backward(w, *inputs)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """A value outside the bounds is taken inside. For sampling, so is one that lies on them."""
        w = value if self.scale is None else self.scale.forward(value, *inputs)
        margin = _MARGIN * min(1.0, np.ptp(self.box))
        for way, gap in self._gaps(w):
            w = pt.switch(gap > _ROUNDING * (1 - 2 * self.softness), w + way * (gap + margin), w)
        return super().forward(w)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        own = super().log_jac_det(value)
        if self.scale is None:
            return own
        return own + self.scale.log_jac_det(super().backward(value), *inputs)


def bound(graph: Any, bounds: Mapping[str, tuple[float, float]], softness: Any = 1.0) -> None:
    """Give each of these variables a scale that keeps it within them. `Bounded` has `softness`."""
    free = {variable.name: variable for variable in graph.free_RVs}
    for name, (lower, upper) in bounds.items():
        if name not in free:
            raise InputError(
                f"bounds: this model estimates no parameter '{name}'. {suggest(name, free)}"
            )
        _check_initial_value(graph, name, lower, upper)
        scale = graph.rvs_to_transforms[free[name]]
        box = np.array([-np.inf, np.inf])
        if isinstance(scale, Within):
            scale, box = scale.scale, scale.box
        low, high = _on_scale(graph, name, scale, lower, upper)
        low, high = max(low, box[0]), min(high, box[1])
        if not low < high:
            raise InputError(
                f"bounds.{name}: its prior allows no value between {lower:g} and {upper:g}. "
                "Change the bounds or the prior."
            )
        set_scale(graph, name, Within(scale, low, high, softness))
    for transform in graph.rvs_to_transforms.values():
        if isinstance(transform, Bounded):
            transform.softness = softness


def set_scale(graph: Any, name: str, transform: Bounded) -> None:
    """PyMC finds a variable's value by the name of its transform."""
    graph.rvs_to_transforms[graph[name]] = transform
    graph.rvs_to_values[graph[name]].name = f"{name}_{transform.name}__"


def _check_initial_value(graph: Any, name: str, lower: float, upper: float) -> None:
    """A start that we or PyMC chose gives way to the bounds. A user's must keep them."""
    given = graph.rvs_to_initial_values.get(graph[name])
    if name in notes(graph).priors or not isinstance(given, np.ndarray | float):
        return
    if len(outside := np.extract((given < lower) | (given > upper), given)):
        raise InputError(
            f"bounds.{name}: its `initval` is {outside[0]:g}, which is not between {lower:g} "
            f"and {upper:g}. Move the `initval`, or leave it out."
        )


def _on_scale(graph: Any, name: str, scale: Any, lower: float, upper: float) -> tuple[float, float]:
    """The bounds as values of theta. One that the prior keeps already is infinite."""
    if scale is None:
        return lower, upper
    inputs = graph[name].owner.inputs

    def number(transform: Any, value: float) -> float:
        expression = transform(pt.as_tensor(np.float64(value)), *inputs)
        if not set(graph.free_RVs).intersection(ancestors([expression])):
            with np.errstate(all="ignore"):
                if len(found := np.unique(expression.eval(mode=UNCOMPILED))) == 1:
                    return float(found[0])
        raise _tied(name)

    if scale.name not in _ELEMENTWISE:
        raise _tied(name)
    ends = [number(scale.backward, far) for far in (-_FAR, _FAR)]
    way, (least, most) = np.sign(ends[1] - ends[0]), sorted(ends)
    if upper <= least or lower >= most:
        return np.inf, -np.inf
    low = number(scale.forward, lower) if lower > least else -way * np.inf
    high = number(scale.forward, upper) if upper < most else way * np.inf
    return min(low, high), max(low, high)


def _tied(name: str) -> InputError:
    return InputError(
        f"bounds.{name}: the values that it can take depend on other values, so it cannot have "
        "bounds. Truncate its prior in the model."
    )
