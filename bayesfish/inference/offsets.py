"""Coordinates u = theta + offset(theta) that a graph declares, to straighten a curved ridge.

An expression ("offset", name) is added to that single free variable. The first may depend on its
own variable s, so long as u[s] rises with it, and theta[s] is then found by Newton's method. No
offset depends on the variable of a later one. So the Jacobian is du[s]/dtheta[s].
"""

import math
from collections.abc import Mapping

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.inference.evaluator import Coordinates, Keys, TapeEvaluator, Workspace
from bayesfish.inference.tape.derivatives import gradient
from bayesfish.inference.tape.interpreter import Program, run
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import joined
from bayesfish.inference.tape.steps import Steps

_STEP = 1e-7


class Offsets:
    """`places` are those of the variables in theta. Each solution starts from near `center`."""

    def __init__(self, evaluator: TapeEvaluator, places: Mapping[str, int], center: Array) -> None:
        self._evaluator, self._center = evaluator, center
        self._keys = [("offset", name) for name in places]
        self._places = np.array(list(places.values()))

        def derive(work: Workspace) -> Function:
            offsets = work.elements(self._keys)
            slope = gradient(offsets[0], work.theta)[self._places[0]] + 1
            return work.function(joined(offsets, slope))

        self._program = evaluator.unrolled.derived("offsets", derive).bind(evaluator.data)
        self.center = self.of(center)

    def of(self, theta: Array) -> Array:
        """u for one theta."""
        u = theta.copy()
        u[self._places] += run(self._program, theta)[:-1]
        return u

    def to_theta(self, points: Array) -> Array:
        """For each row of u. It is NaN where there is no solution."""
        own = self._places[0]
        points = np.ascontiguousarray(points)
        return _solve(self._program, self._places, points, self._center[own], self.center[own])

    def bent(self, draws: Array, box: Array) -> Array:
        """Rows of theta from a normal approximation at the centre, as they are if u is normal.

        Any that lie beyond a bound are put on it.
        """
        beside = [self.of(theta) for theta in self._center + _STEP * np.eye(self._center.size)]
        slopes, points = (beside - self.center)[:, self._places] / _STEP, draws.clip(*box)
        points[:, self._places] = self.center[self._places] + (draws - self._center) @ slopes
        return self.to_theta(points).clip(*box)

    def coordinates(self, keys: Keys) -> Coordinates:
        """The density of u, whose gradient g solves (du/dtheta)' g = the gradient in theta."""
        own, later = self._places[0], self._places[1:]

        def derive(work: Workspace) -> Function:
            offsets = work.elements(self._keys)
            of_first = gradient(offsets[0], work.theta)
            total = work.elements(keys).sum() - (of_first[own] + 1).log()
            slopes = gradient(total, work.theta)
            slopes = slopes - gradient(offsets[1:], work.theta, slopes[later])
            along = slopes[own] / (of_first[own] + 1)
            return work.function(joined(total, slopes - along * of_first))

        function = self._evaluator.unrolled.derived(("offsets", *keys), derive)
        program = function.bind(self._evaluator.data)

        def density(u: Array) -> tuple[float, Array]:
            found = run(program, self.to_theta(u[None])[0])
            value = found.item(0)
            return value if value < np.inf else -np.inf, found[1:]

        return Coordinates(density, self.to_theta)


@kernel
def _solve(program: Program, places: Steps, points: Array, usual: float, usual_u: float) -> Array:
    """Newton's method inside a bracket. The program gives the offsets, and then the Jacobian."""
    thetas, own = points.copy(), places[0]
    for row in range(len(points)):
        theta, target = thetas[row], points[row, own]
        theta[own] = usual + max(target - usual_u, 0.0) / 2
        low, high, reach, miss = -np.inf, np.inf, 0.25, np.nan
        for _ in range(100):
            found = run(program, theta)
            miss = theta[own] + found[0] - target
            if abs(miss) < 1e-10 or high - low < 1e-14:
                break
            if miss > 0:
                # On exp(u), which is nearly straight where u falls without end.
                high, step = theta[own], math.expm1(-miss) / found[-1]
            else:
                low, step = theta[own], -miss / found[-1]
            if low < theta[own] + step < high and miss > -6:
                theta[own] += step
            elif high - low < np.inf:
                theta[own] = (low + high) / 2
            else:
                theta[own], reach = theta[own] + (-reach if miss > 0 else reach), 2 * reach
        for k in range(1, len(places)):
            theta[places[k]] -= found[k]
        if not abs(miss) < 1e-3:
            theta[own] = np.nan
    return thetas
