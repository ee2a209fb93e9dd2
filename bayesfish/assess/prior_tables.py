"""Any continuous distribution as a table of its log density, which can be saved and compiled."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.errors import InputError

_MOST_KNOTS = 96
# The table reaches to where the log density is this far below its top.
_REACH = 60.0
# Of the log density near its top. The allowance grows with the fall from there.
_AIM, _LIMIT = 1e-6, 1e-3


class DensityTable(Spec):
    """A cubic Hermite spline of the log density, with SciPy's methods for a distribution.

    The knots lie on the unbounded scale: x itself, the log of its distance from a bound, or its
    logit between two. The spline goes on straight past its ends.
    """

    label: str
    knots: tuple[float, ...]
    values: tuple[float, ...]
    slopes: tuple[float, ...]
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        alike = len(self.knots) == len(self.values) == len(self.slopes)
        if not (alike and 2 <= len(self.knots) <= _MOST_KNOTS and (np.diff(self.knots) > 0).all()):
            raise InputError(
                f"A table needs 2 to {_MOST_KNOTS} rising knots, each with a value and a slope."
            )
        return self

    @property
    def support(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def logpdf(self, x: ArrayLike) -> Array:
        values, (lower, upper) = np.asarray(x, dtype=float), self.support
        with np.errstate(all="ignore"):
            found = _spline(self.knots, self.values, self.slopes, _unbounded(values, lower, upper))
        return np.where((values > lower) & (values < upper), found, -np.inf)

    def cdf(self, x: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            u = _unbounded(np.clip(np.asarray(x, dtype=float), *self.support), *self.support)
        return np.interp(u, *_cumulative(self))

    def sf(self, x: ArrayLike) -> Array:
        return 1 - self.cdf(x)

    def ppf(self, probability: ArrayLike) -> Array:
        u = np.interp(np.asarray(probability, dtype=float), *_cumulative(self)[::-1])
        return _bounded(u, *self.support)[0]

    def flattened(self, power: float) -> Self:
        """Raised to a power below 1, as a density of the unbounded scale."""

        def log_density(x: Array) -> Array:
            with np.errstate(all="ignore"):
                stretch = _bounded(_unbounded(x, *self.support), *self.support)[1]
                return np.nan_to_num(power * (self.logpdf(x) + stretch) - stretch, nan=-np.inf)

        draws = self.ppf(np.linspace(0.001, 0.999, 999))
        return type(self)(**_fit(f"{self.label} widened", log_density, draws, *self.support))


@lru_cache(maxsize=16)
def _cumulative(table: DensityTable) -> tuple[Array, Array]:
    u = _between(np.array(table.knots), max(200, 50_000 // len(table.knots)))
    density = _spline(table.knots, table.values, table.slopes, u) + _bounded(u, *table.support)[1]
    mass = _running_mass(u, density)
    return u, mass / mass[-1]


def tabulate(
    label: str, log_density: Callable[[Array], Array], draw: Callable[[int], Array]
) -> DensityTable:
    """The table of a distribution. The draws only show where to look."""

    def safely(x: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.asarray(log_density(np.atleast_1d(x)), dtype=float)
        return np.where(np.isnan(found), -np.inf, found)

    draws = np.asarray(draw(1000))
    if draws.shape != (1000,) or draws.dtype.kind != "f" or len(set(draws)) < 990:
        raise InputError(f"{label} is not a continuous distribution of one number. Give one.")
    middle, spread = float(np.median(draws)), float(np.ptp(np.quantile(draws, [0.1, 0.9])))
    lower, upper = (_edge(safely, middle, side * spread) for side in (-1, 1))
    return DensityTable(**_fit(label, safely, draws, lower, upper))


def _edge(log_density: Callable[[Array], Array], inside: float, step: float) -> float:
    """Where the density ends on the side of `step`."""
    probes = inside + step * 2.0 ** np.arange(-8, 20)
    heights = log_density(probes)
    if np.isfinite(heights[-1]) or not (ended := np.flatnonzero(~np.isfinite(heights))).size:
        return np.sign(step) * np.inf
    outside = probes[ended[0]]
    # A density that fades until it underflows has no edge, unless that is at zero.
    if ended[0] and heights[ended[0] - 1] < heights[0] - _REACH and inside * outside > 0:
        return np.sign(step) * np.inf
    for _ in range(60):
        half = (inside + outside) / 2
        alive = np.isfinite(log_density(np.array([half]))[0])
        inside, outside = (half, outside) if alive else (inside, half)
    return 0.0 if abs(inside) < 1e-12 * abs(step) else float(f"{inside:.13g}")


def _fit(
    label: str, log_density: Callable[[Array], Array], draws: Array, lower: float, upper: float
) -> dict[str, Any]:
    """Add a knot where the spline is furthest from the density, until it is close everywhere."""

    def at(u: Array) -> Array:
        return log_density(_bounded(u, lower, upper)[0])

    seen = _unbounded(draws[(draws > lower) & (draws < upper)], lower, upper)
    middle, spread = np.median(seen), np.ptp(np.quantile(seen, [0.25, 0.75]))
    grid = middle + spread * np.sinh(np.linspace(-16, 16, 20001))
    with np.errstate(all="ignore"):
        x, stretch = _bounded(grid, lower, upper)
        # Closer to a bound than this, a double cannot tell the values apart.
        clear = (x - lower > 1e-9 * min(abs(lower), 1e300)) | np.isinf(lower)
        clear &= (upper - x > 1e-9 * min(abs(upper), 1e300)) | np.isinf(upper)
        exact = np.where(clear & np.isfinite(x), at(grid), -np.inf)
        fall = np.nanmax(exact + stretch) - exact - stretch
    first, last = np.flatnonzero(fall < _REACH)[[0, -1]]
    grid, exact, fall, stretch = (a[first : last + 1] for a in (grid, exact, fall, stretch))  # type: ignore[assignment]
    if not np.isfinite(exact).all():
        raise InputError(f"{label} has gaps, which a sampler cannot cross. Give one with none.")
    slopes = np.gradient(exact, grid, edge_order=2)
    chosen = [0, int(np.argmin(fall)), len(grid) - 1]
    while True:
        chosen = sorted(set(chosen))
        miss = np.abs(_spline(grid[chosen], exact[chosen], slopes[chosen], grid) - exact)
        miss /= (1 + fall) ** 2
        if miss.max() < _AIM or len(chosen) == _MOST_KNOTS:
            break
        chosen.append(int(np.argmax(miss)))
    if miss.max() > _LIMIT:
        raise InputError(
            f"{label} is too rough to serve as a prior. Give a smoother one, or add it with "
            "`extend` as a potential."
        )
    top = (exact + stretch).max()
    total = top + np.log(_running_mass(grid, exact + stretch)[-1])
    bounds = {n: b for n, b in (("lower", lower), ("upper", upper)) if np.isfinite(b)}
    columns = {"knots": grid, "values": exact - total, "slopes": slopes}
    return {"label": label, **bounds, **{n: c[chosen].tolist() for n, c in columns.items()}}


def _running_mass(u: Array, log_density: Array) -> Array:
    """The integral up to each point, with the top of the density taken as 1."""
    from scipy.integrate import cumulative_simpson

    mass = cumulative_simpson(np.exp(log_density - log_density.max()), x=u, initial=0)
    return np.maximum.accumulate(mass)


def _spline(knots: ArrayLike, values: ArrayLike, slopes: ArrayLike, u: Array) -> Array:
    from scipy.interpolate import CubicHermiteSpline

    spline = CubicHermiteSpline(knots, values, slopes)
    inside = np.clip(u, spline.x[0], spline.x[-1])
    return spline(inside) + spline(inside, 1) * (u - inside)


def _between(knots: Array, count: int) -> Array:
    """The knots, with each gap between them cut into `count`."""
    places = np.arange((len(knots) - 1) * count + 1) / count
    return np.interp(places, np.arange(len(knots)), knots)


def _unbounded(x: Array, lower: float, upper: float) -> Array:
    """It rises with x, whichever bounds there are."""
    if np.isinf(lower) and np.isinf(upper):
        return x
    above = np.log(x - lower) if np.isfinite(lower) else 0
    return np.asarray(above - (np.log(upper - x) if np.isfinite(upper) else 0))


def _bounded(u: Array, lower: float, upper: float) -> tuple[Array, Array]:
    """The inverse of `_unbounded`, and the log of its slope."""
    if np.isfinite(lower) and np.isfinite(upper):
        left, right = -np.logaddexp(0, -u), -np.logaddexp(0, u)
        return lower + (upper - lower) * np.exp(left), np.log(upper - lower) + left + right
    if np.isfinite(lower):
        return lower + np.exp(u), u
    return (upper - np.exp(-u), -u) if np.isfinite(upper) else (u, np.zeros_like(u))
