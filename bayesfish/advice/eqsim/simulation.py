"""Long projections at many values of F, all with the same random numbers."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfish._cores import local_cores
from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.advice.eqsim.curves import Curves
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.errors import InputError
from bayesfish.inference.tape.vector_math import exp_of_each
from bayesfish.population.equilibrium import Equilibrium
from bayesfish.population.harvest import Biology, plain
from bayesfish.population.recruitment import CURVES
from bayesfish.project.conditioned import MAX_FBAR, AgeStock
from bayesfish.project.future import require_within, window

_WINDOW = 5
_BATCHES = 10
_LIMITS = {"lower": 0.05, "": 0.5, "upper": 0.95}


class _Stock(NamedTuple):
    """By ([row,] year of a window, age); the shares before spawning by age alone."""

    natural_mortality: Array
    spawning_weight: Array
    landings_weight: Array
    selectivity: Array
    landed_share: Array
    f_before_spawning: Array
    m_before_spawning: Array
    mean_recruits: Array
    lag: int
    plus_group: bool


class _Future(NamedTuple):
    """By (iteration, year): places in the two windows, and multipliers of recruits, F and SSB."""

    biology: np.ndarray
    selection: np.ndarray
    recruits: Array
    f: Array
    ssb: Array


class Simulation:
    """One stock's windows and random numbers, to be run with any curves, targets and rule.

    Attributes:
        rows: The row of the model that each iteration takes.
        biology_years: The years whose weights, maturity and M are drawn.
        selectivity_years: Those whose F at age and landed share are.
    """

    def __init__(self, model: AgeStock, settings: EqSimSettings, seed: int) -> None:
        stock, self._settings = model.stock, settings
        self.rows = np.arange(settings.iterations) % model.rows
        fished = model.fbar(model.draws["f"]).min(axis=0) > 0
        grown = _window(stock.years, np.ones_like(fished), settings, "biology_years")
        caught = _window(stock.years, fished, settings, "selectivity_years")
        self.biology_years, self.selectivity_years = stock.years[grown], stock.years[caught]
        self._stock = _windows(model, grown, caught, settings)
        rng, shape = np.random.default_rng([seed, 1]), (settings.iterations, settings.years + 1)
        sizes = len(self._stock.spawning_weight), len(self._stock.landed_share)
        self._picks = [(rng.random(shape) * size).astype(np.int64) for size in sizes]
        self._normal = rng.standard_normal((3, *shape))

    def run(
        self, curves: Curves, targets: Array, blim: float, btrigger: float = 0.0, error: bool = True
    ) -> pd.DataFrame:
        """By `f`: the median landings and SSB with their 90% limits, and `p_below_blim`.

        The last quarter of the years is kept. `error` is whether advice has its errors. Each cell
        of `batch_landings` and `batch_risks` has a value for each tenth of the iterations.
        """
        how, (for_recruits, for_f, for_ssb) = self._settings, self._normal
        deviations = _wander(for_recruits, curves.rho).clip(-3, 3) * curves.sd[:, None]
        wrong_f = error * how.f_cv / math.sqrt(1 - how.f_phi**2) * _wander(for_f, how.f_phi)
        factors = np.exp([deviations, wrong_f, error * how.ssb_cv * for_ssb])
        future = _Future(self._picks[0], self._picks[1], *factors)
        out = np.empty((2, len(targets), how.iterations, how.years // 4))
        given = self._stock, future, curves, self.rows, plain(targets), float(btrigger), out
        edges = np.linspace(0, how.iterations, local_cores() + 1).astype(int)
        with ThreadPoolExecutor(len(edges) - 1) as pool:
            list(pool.map(lambda first, stop: _project(*given, first, stop), edges, edges[1:]))
        batches = np.array_split(out, _BATCHES, axis=2)
        by_batch = {
            "batch_landings": list(np.transpose([np.median(b[0], (1, 2)) for b in batches])),
            "batch_risks": list(np.transpose([(b[1] <= blim).mean((1, 2)) for b in batches])),
        }
        pooled = out.reshape(2, len(targets), -1)
        pooled.sort(axis=-1)
        table = {
            f"{name}_{limit}".strip("_"): values[:, round(share * (values.shape[1] - 1))]
            for name, values in zip(("landings", "ssb"), pooled, strict=True)
            for limit, share in _LIMITS.items()
        }
        table["p_below_blim"] = (pooled[1] <= blim).mean(1)
        return pd.DataFrame({"f": targets, **table, **by_batch})

    def per_recruit(self) -> Equilibrium:
        """The median row with the means of the two windows, and one recruit a year."""
        stock = self._stock
        landed = stock.landed_share.mean(axis=0) * stock.landings_weight.mean(axis=0)
        biology = Biology(
            selectivity=np.median(stock.selectivity.mean(axis=1), axis=0)[None],
            natural_mortality=np.median(stock.natural_mortality.mean(axis=1), axis=0)[None],
            stock_weight=stock.spawning_weight.mean(axis=0)[None],
            maturity=np.ones_like(landed)[None],
            landed_weight=landed[None],
            discarded_weight=np.zeros_like(landed)[None],
            f_before_spawning=stock.f_before_spawning[None],
            m_before_spawning=stock.m_before_spawning[None],
        )
        one = np.ones(1)
        return Equilibrium(biology, CURVES["mean"], one, 0 * one, stock.plus_group, MAX_FBAR)


def _window(years: np.ndarray, usable: np.ndarray, settings: EqSimSettings, key: str) -> np.ndarray:
    """The places of the years asked for, or else of the five usable ones before the last."""
    if (span := getattr(settings, key)) is None:
        places = np.flatnonzero(usable[:-1])[-_WINDOW:]
    else:
        require_within(key, span, years)
        places = np.flatnonzero(window(span, years, usable))
    if not len(places):
        raise InputError(f"{key}: there was no fishing in those years. Choose others.")
    return places


def _windows(model: AgeStock, grown: np.ndarray, caught: np.ndarray, how: EqSimSettings) -> _Stock:
    def biology(name: str) -> Array:
        return model.stock[name].values[grown]

    def weight(name: str) -> Array:
        """A weight of zero is of an age that was not seen, and takes the mean of those seen."""
        values = biology(name)
        mean = values.sum(axis=0) / np.maximum((values > 0).sum(axis=0), 1)
        return np.where(values > 0, values, mean)

    def drawn(values: Array, constant: bool) -> Array:
        return plain(values.mean(axis=-2, keepdims=True) if constant else values)

    f, steady = model.draws["f"][:, caught], how.mean_biology
    return _Stock(
        drawn(model.with_recent_survival(model.past_mortality()[:, grown]), steady),
        drawn(weight("stock_weight"), steady) * drawn(biology("maturity"), steady),
        drawn(weight("landings_weight"), steady),
        drawn(f / model.fbar(f)[..., None], how.mean_selectivity),
        drawn(model.stock["landed_share"].values[caught], how.mean_selectivity),
        biology("f_before_spawning").mean(axis=0),
        biology("m_before_spawning").mean(axis=0),
        model.draws["recruits"].mean(axis=1),
        model.lag,
        bool(model.stock.plus_group),
    )


def _wander(normal: Array, rho: Array | float) -> Array:
    """Each row as an AR(1) series with an sd of 1 from its start."""
    series, fresh = normal.T.copy(), np.sqrt(1 - np.square(rho))
    for year in range(1, len(series)):
        series[year] = rho * series[year - 1] + fresh * series[year]
    return np.ascontiguousarray(series.T)


@kernel
def curve_shape(form: int, ssb: float, b: float) -> float:
    """`shape` of the curve at this place in `CURVES`."""
    if form == 0:
        return ssb / max(b + ssb, 1e-300)
    if form == 1:
        return ssb * math.exp(-b * ssb)
    return min(ssb, b) if form == 2 else 1.0


@kernel
def _start(stock: _Stock, row: int, targets: Array) -> Array:
    """Numbers by (age, target) at equilibrium, from mean recruitment."""
    m, selectivity = stock.natural_mortality[row, 0], stock.selectivity[row, 0]
    numbers = np.empty((len(m), len(targets)))
    for k in range(len(targets)):
        alive, survival = stock.mean_recruits[row], 1.0
        for a in range(len(m)):
            survival = math.exp(-m[a] - targets[k] * selectivity[a])
            numbers[a, k] = alive
            alive *= survival
        if stock.plus_group:
            numbers[-1, k] /= max(1 - survival, 1e-6)
    return numbers


@kernel
def _spawning(stock: _Stock, year: int, f: Array, m: Array, weights: Array) -> None:
    """Fill in what one fish adds to SSB, by (age, target)."""
    ages, count = f.shape
    for a in range(ages):
        weight = stock.spawning_weight[year, a] * math.exp(-m[a] * stock.m_before_spawning[a])
        if stock.f_before_spawning[a] == 0:
            for k in range(count):
                weights[a, k] = weight
        else:
            escaped = exp_of_each(-stock.f_before_spawning[a] * f[a])
            for k in range(count):
                weights[a, k] = weight * escaped[k]


@kernel
def _project(
    stock: _Stock,
    future: _Future,
    curves: Curves,
    rows: np.ndarray,
    targets: Array,
    btrigger: float,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """Fill `out` with landings and SSB, by (target, iteration, kept year).

    As in EqSim, the mortality before spawning is that of the year before, and a year's landings
    take their weights and their share of the catch from the next year's draws.
    """
    ages, count, years = len(stock.f_before_spawning), len(targets), future.f.shape[1] - 1
    f, minus_z, weights = np.empty((ages, count)), np.empty((ages, count)), np.empty((ages, count))
    ssb, fbar, landings = np.empty((years, count)), np.empty(count), np.empty(count)
    for i in range(first, stop):
        row, numbers = rows[i], _start(stock, rows[i], targets)
        m = stock.natural_mortality[row, 0]
        for a in range(ages):
            f[a] = targets * stock.selectivity[row, 0, a]
        for y in range(years):
            _spawning(stock, future.biology[i, y], f, m, weights)
            ssb[y] = 0.0
            for a in range(1, ages):
                for k in range(count):
                    ssb[y, k] += numbers[a, k] * weights[a, k]
            scale = curves.a[i] * future.recruits[i, y]
            for k in range(count):
                parents = ssb[max(y - stock.lag, 0), k]
                numbers[0, k] = scale * curve_shape(curves.form[i], parents, curves.b[i])
                ssb[y, k] += numbers[0, k] * weights[0, k]
                share = min(1.0, ssb[y, k] * future.ssb[i, y] / btrigger) if btrigger else 1.0
                fbar[k] = targets[k] * share * future.f[i, y]
            m = stock.natural_mortality[row, future.biology[i, y]]
            for a in range(ages):
                selected = stock.selectivity[row, future.selection[i, y], a]
                for k in range(count):
                    f[a, k] = fbar[k] * selected
                    minus_z[a, k] = -f[a, k] - m[a]
            survival = exp_of_each(minus_z.ravel()).reshape(ages, count)
            kept = y - years + out.shape[3]
            if kept >= 0:
                landings[:] = 0.0
                for a in range(ages):
                    landed = stock.landed_share[future.selection[i, y + 1], a]
                    landed *= stock.landings_weight[future.biology[i, y + 1], a]
                    for k in range(count):
                        dead = numbers[a, k] * (1 - survival[a, k])
                        landings[k] += landed * dead * f[a, k] / max(-minus_z[a, k], 1e-300)
                for k in range(count):
                    out[0, k, i, kept], out[1, k, i, kept] = landings[k], ssb[y, k]
            for a in range(ages - 1, 0, -1):
                stays = 1.0 if stock.plus_group and a == ages - 1 else 0.0
                for k in range(count):
                    alive = numbers[a - 1, k] * survival[a - 1, k]
                    alive += stays * numbers[a, k] * survival[a, k]
                    # Numbers that dwindle for ever would slow the processor down.
                    numbers[a, k] = alive if alive > 1e-150 else 0.0
