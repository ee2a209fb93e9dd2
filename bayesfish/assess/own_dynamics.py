"""A user's own yearly step, run on draws: a year's fishing, and the equilibria that it leads to.

The step is an `Equation` from the state, the parameters and the catch to the next state. Its
`values` are the first two, by (row, value). The biomass is the first of the state.
"""

from functools import lru_cache

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.tape.equation import Equation, program_of, run_on
from bayesfish.inference.tape.interpreter import Program
from bayesfish.inference.tape.operations import MAXIMUM
from bayesfish.inference.tape.recorder import Tape, joined
from bayesfish.population.production import LEAST_SHARE, MAX_HARVEST_RATE
from bayesfish.population.search import first_root, highest

# The variable of a posterior that holds the values for the year after the last catch.
STEP_VALUES = "step_values"
_YEARS, _MOST_ROUNDS, _SETTLED = 16, 40, 1e-10
# A stock that falls to this share of where it began has died out.
_EXTINCT = 1e-6
_HALVINGS, _DOUBLINGS = 40, 10


def fish(step: Equation, values: Array, catch: Array) -> tuple[Array, Array]:
    """Next year's values, and as much of the catch as leaves `LEAST_SHARE` of the biomass."""
    least, catch = LEAST_SHARE * values[:, 0], catch + 0 * values[:, 0]
    state = step(np.column_stack([values, catch]))
    if (short := ~(state[:, 0] >= least) & np.isfinite(catch)).any():
        low, high = 0 * catch[short], catch[short]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            leaves = step(np.column_stack([values[short], middle]))[:, 0] >= least[short]
            low, high = np.where(leaves, middle, low), np.where(leaves, high, middle)
        catch[short], state[short] = low, step(np.column_stack([values[short], low]))
        state[:, 0] = np.maximum(state[:, 0], least)
    return np.column_stack([state, values[:, state.shape[1] :]]), catch


class Equilibria:
    """Where each row settles under a constant harvest rate, when it starts out unfished.

    So with depensation it is the upper, stable state. A stock that cycles has its mean biomass.
    """

    def __init__(self, step: Equation, values: Array, max_rate: float | None = None) -> None:
        self._step, self._rows = step, len(values)
        self._rates = np.geomspace(1e-3, 1, 16)[:, None] * (max_rate or MAX_HARVEST_RATE)
        self._unfished, self.b0 = self._run(values, np.zeros(len(values)))
        # A stock that is now below its threshold has to be helped over it.
        for doublings in range(1, _DOUBLINGS + 1):
            if not (lost := self.b0 < _EXTINCT * values[:, 0]).any():
                break
            larger = values[lost] * np.r_[2.0**doublings, np.ones(values.shape[1] - 1)]
            self._unfished[lost], self.b0[lost] = self._run(larger, np.zeros(lost.sum()))

    def biomass(self, rate: Array) -> Array:
        return self._run(self._unfished, rate)[1]

    def msy(self) -> tuple[Array, Array, Array]:
        """MSY, Bmsy and Fmsy."""
        grid = self._rates * np.ones(self._rows)
        fmsy = highest(lambda rate: np.nan_to_num(rate * self.biomass(rate)), grid)
        bmsy = self.biomass(fmsy)
        return fmsy * bmsy, bmsy, fmsy + 0 * bmsy

    def rate_at(self, biomass: Array) -> Array:
        """NaN where no rate holds the stock there."""
        grid = np.vstack([[0.0], self._rates]) * np.ones(self._rows)
        rate = first_root(lambda rate: self.biomass(rate) - biomass, grid, steps=30)
        return np.where(np.isclose(self.biomass(rate), biomass, rtol=1e-3), rate, np.nan)

    def _run(self, values: Array, rate: Array) -> tuple[Array, Array]:
        """The values at the end, and the mean biomass of the last years.

        Where the approach is geometric, Aitken's extrapolation skips ahead.
        """
        program, count = _years_of(self._step), len(self._step.outputs)
        inputs, mean = np.column_stack([values, rate]), np.full(len(values), np.nan)
        rows = np.arange(len(values))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                found = run_on(program, inputs[rows])
                middle, end, mean[rows] = found[:, :count], found[:, count:-1], found[:, -1]
                early, late = middle[:, 0] - inputs[rows, 0], end[:, 0] - middle[:, 0]
                ratio = late / early
                ahead = np.where((ratio > 0) & (ratio < 0.99), ratio / (1 - ratio), 0)
                ahead = np.fmin(ahead, 0.2 * end[:, 0] / np.abs(late))
                inputs[rows, :count] = end + ahead[:, None] * (end - middle)
                is_moving = np.abs(early) + np.abs(late) > _SETTLED * end[:, 0]
                rows = rows[is_moving & (end[:, 0] > _EXTINCT**2 * values[rows, 0])]
                if not rows.size:
                    break
            mean[~(mean < values[:, 0] / _EXTINCT)] = np.nan  # it grows without end
        return inputs[:, :-1], mean


def yield_curve(step: Equation, values: Array, count: int = 120) -> tuple[Array, Array, Array]:
    """The harvest rate, yield and biomass by (row, point), from no fishing to collapse."""
    equilibria = Equilibria(step, values)
    grid = np.linspace(0, MAX_HARVEST_RATE, 10)[:, None] * np.ones(len(values))
    crash = first_root(lambda rate: equilibria.biomass(rate) - 0.005 * equilibria.b0, grid, 30)
    rates = np.linspace(0, np.fmin(crash, MAX_HARVEST_RATE), count)
    biomass = np.array([equilibria.biomass(rate) for rate in rates])
    return rates.T, (rates * biomass).T, biomass.T


@lru_cache(maxsize=32)
def _years_of(step: Equation) -> Program:
    """From the values and a rate to the state after `_YEARS` and twice that, and the mean."""
    inputs, count = Tape().leaves(len(step.inputs)), len(step.outputs)
    states = [inputs[:count]]
    for _ in range(2 * _YEARS):
        biomass = states[-1][0]
        state = step.record(joined(states[-1], inputs[count:-1], inputs[-1] * biomass))
        state[0] = state[0].apply(MAXIMUM, LEAST_SHARE * biomass)
        states.append(state)
    mean = joined(*(state[0] for state in states[-_YEARS:])).sum() / _YEARS
    return program_of(joined(states[_YEARS], states[-1], mean), inputs)
