"""Likelihood profiles, split by the data that pull each way."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bayesfish._checks import require_count
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.problem import Outcome, Problem
from bayesfish.diagnose.common import elements
from bayesfish.diagnose.resampling import at_best, likelihood_fit
from bayesfish.errors import InputError, suggest
from bayesfish.inference.optimize import bfgs

_OTHER = "process error and penalties"


def profile(
    fit: Fit,
    parameter: str | Sequence[str],
    values: ArrayLike | Sequence[ArrayLike] | None = None,
    points: int = 21,
) -> pd.DataFrame:
    """Hold one or two quantities at each value of a grid, and maximise over all the rest.

    For a parameter, random effects are integrated out. For a derived value it is their penalised
    likelihood, with the variances as fitted.

    Args:
        fit: A fit by another method is first refitted by maximum likelihood.
        parameter: A name or two, of a parameter or a derived value: "r", "msy", "sigma[cpue]",
            "m_level", "ssb[2010]". A series with no year is taken in the last one.
        values: The grid, or a pair of grids. By default it spans three standard errors each way.
        points: The length of each default grid.

    Returns:
        A column for each name, then `component, nll, delta, converged`. The components are each
        source of data, and "total". `delta` is `nll` less the component's own at the lowest
        total; a total `delta` below 1.92 is inside the 95% interval of one quantity.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.profile(fit, "r", points=5)
    """
    names = [parameter] if isinstance(parameter, str) else list(parameter)
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise InputError(f"A profile takes one name, or two different ones, not {parameter!r}.")
    require_count("points", points, 3)
    fit = likelihood_fit(fit, "A profile")
    problem, best = fit._problem, at_best(fit)
    pick = picker(best, names)
    given: Any = [values] if len(names) == 1 else (None, None) if values is None else values
    if not hasattr(given, "__len__") or len(given) != len(names):
        raise InputError("Two quantities need two lists of values, one for each.")
    center, draws = pick(best)[0], pick(fit._draws())
    axes = [_axis(names[k], given[k], center[k], draws[:, k], points) for k in range(len(names))]
    grid = np.array(list(product(*axes)))

    with threadpool_limits(1):
        solve = problem.holding(names) or _constrained(problem, fit, names, pick)
        # Outward from the estimate, each search starting from the nearest that succeeded.
        places = np.array(list(product(*(np.argsort(np.argsort(axis)) for axis in axes))))
        first = places[
            np.argmin((np.abs(grid - center) / (np.ptp(grid, axis=0) + 1e-300)).sum(axis=1))
        ]
        outcomes: dict[int, Outcome] = {}
        for at in np.argsort(np.abs(places - first).sum(axis=1), kind="stable").tolist():
            done = np.array([k for k, outcome in outcomes.items() if outcome[1]], dtype=int)
            near = (
                done[np.argmin(np.abs(places[done] - places[at]).sum(axis=1))]
                if done.size
                else None
            )
            outcomes[at] = solve(grid[at], None if near is None else outcomes[near][3])
    table = _by_component(problem, [outcomes[at] for at in range(len(grid))])
    table = pd.concat(
        [pd.DataFrame(grid[table.index], columns=names), table.reset_index(drop=True)], axis=1
    )
    table.attrs["parameters"] = names
    return table


def picker(best: xr.Dataset, names: list[str]) -> Callable[[xr.Dataset], Array]:
    """A function that takes these quantities from draws, by (sample, name)."""
    cells = []
    for name in names:
        variable = name.partition("[")[0]
        if variable not in best:
            raise InputError(f"The fit has no '{variable}'. {suggest(variable, map(str, best))}")
        labels = list(elements(best, [variable]))
        if name == variable and (len(labels) == 1 or best[variable].dims == ("sample", "year")):
            name = labels[-1]
        if name not in labels:
            raise InputError(f"'{name}' is not one number. Name one, such as '{labels[-1]}'.")
        cells.append((variable, labels.index(name)))
    return lambda draws: np.column_stack(
        [draws[name].values.reshape(draws.sizes["sample"], -1)[:, at] for name, at in cells]
    )


def _axis(name: str, values: Any, center: float, draws: Array, points: int) -> Array:
    offset = float(name == "p")
    if values is not None:
        try:
            axis = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            axis = np.empty(0)
        if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
            raise InputError(f"The values of {name} are {values!r}. Give a list of numbers.")
        if np.nanmin(draws) + offset > 0 and (axis + offset <= 0).any():
            raise InputError(f"{name} must be above {-offset + 0:g}. Leave out the other values.")
        return axis
    if name == "process_sd" and center == 0:
        return np.geomspace(0.005, 0.3, points)
    steps = (np.arange(points) - points // 2) / (points // 2)
    low, high = np.nanquantile(draws, [0.16, 0.84])
    if min(low, center) + offset <= 0:
        return center + 1.5 * (high - low) * steps
    reach = 1.5 * np.log((high + offset) / (low + offset))
    # A quantity that was fixed has no spread to go by.
    return (center + offset) * np.exp((min(reach, 2.3) if reach > 1e-6 else 0.7) * steps) - offset


def _constrained(
    problem: Problem, fit: Fit, names: list[str], pick: Callable[[xr.Dataset], Array]
) -> Callable[[Array, Any], Outcome]:
    """Hold any smooth function of theta, by a stiff penalty that is linearised again and again."""
    free = np.ones(len(problem.labels), dtype=bool)
    if len(problem.labels) > problem.count_parameters():
        # Maximising over random effects and their sds together would send the sds to zero.
        free = ~problem.variances()
    optimum = problem.maximize(np.random.default_rng(fit.seed))
    spread, moving = optimum.covariance(), np.ix_(free, free)
    inverse = np.linalg.inv(np.linalg.inv(spread)[moving]) if not free.all() else spread
    spread, factor = np.zeros(spread.shape), np.zeros((free.size, free.sum()))
    spread[moving], factor[free] = inverse, np.linalg.cholesky(inverse)
    unfactor = np.linalg.pinv(factor)
    positive = pick(problem.derive(optimum.theta[None]))[0] > 0

    def scaled(values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(positive, np.log(values), values)

    def linearise(theta: Array) -> tuple[Array, Array]:
        found = scaled(pick(problem.derive(np.vstack([theta, theta + 1e-5 * factor.T]))))
        return found[0], (found[1:] - found[0]).T @ unfactor / 1e-5

    slopes = linearise(optimum.theta)[1]
    variance = slopes @ spread @ slopes.T
    sds = np.sqrt(np.diag(variance))
    if sds.min() < 1e-7 or np.linalg.det(variance / np.outer(sds, sds)) < 1e-9:
        raise InputError(f"{' and '.join(names)} cannot vary freely in this model. Choose another.")
    stiffness = 1e5 * np.linalg.inv(variance)

    def terms(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return problem.log_likelihood(problem.derive(theta[None]))[0]

    def solve(values: Array, start: Array | None) -> Outcome:
        theta, target = optimum.theta if start is None else start, scaled(values)
        settled, value = False, -np.inf
        for _ in range(40):
            now, slopes = linearise(theta)
            if not np.isfinite(now.sum() + slopes.sum()):
                return Outcome(np.nan, False, None, None)
            if settled and (np.abs(now - target) < 1e-3 * sds).all():
                return Outcome(-value, True, terms(theta), theta)

            def held(
                at: Array, base: Array = theta, miss: Array = now - target, slopes: Array = slopes
            ) -> tuple[float, Array]:
                height, gradient = problem.objective(at)
                off = miss + slopes @ (at - base)
                penalty = float(off @ stiffness @ off) / 2
                return height - penalty, gradient - slopes.T @ stiffness @ off

            pulled = spread @ slopes.T
            narrow = np.linalg.solve(slopes @ pulled + variance / 1e5, pulled.T)
            theta, _, _, arrived = bfgs(
                held, theta, spread - pulled @ narrow, tolerance=1e-6, box=optimum.box
            )
            before, value = value, problem.objective(theta)[0]
            settled = arrived and abs(value - before) < 1e-3
        return Outcome(-value, False, terms(theta), theta)

    return solve


def _by_component(problem: Problem, outcomes: list[Outcome]) -> pd.DataFrame:
    """Indexed by the number of the outcome."""
    sources = problem.observations["source"].to_numpy()
    names = list(dict.fromkeys(sources))
    total = np.array([outcome[0] for outcome in outcomes])
    if not np.isfinite(total).any():
        raise InputError("The model cannot be fitted at any of these values. Choose others.")
    parts = np.full((len(outcomes), len(names)), np.nan)
    for row, (nll, _, each, _) in zip(parts, outcomes, strict=True):
        if each is not None and np.isfinite(nll):
            row[:] = [-each[sources == name].sum() for name in names]
    wide = pd.DataFrame(parts, columns=names)
    rest = total - parts.sum(axis=1)
    if (np.abs(rest[[bool(outcome[1]) for outcome in outcomes]]) > 0.01).any():
        wide[_OTHER] = rest
    wide["total"] = total
    table = wide.melt(var_name="component", value_name="nll", ignore_index=False)
    table["delta"] = table["nll"] - table["component"].map(wide.iloc[np.nanargmin(total)])
    return table.assign(converged=[outcomes[at][1] for at in table.index])
