"""Where NUTS moves for a chain of states, with the curved ridges of its parameters straightened.

The states are those of `smoother`, so with z at zero the density is nearly that of the parameters
alone. For each ridge, a point u of those is then moved along one direction d:

    u + d (shift + (width - 1) a),    a = how far u lies along d from the ridge's tangent.

The shift and the log width are quadratics in a few features that such a move leaves alone, so the
Jacobian is the width. The features level off far out, and the shift also has a rounded corner. Both
are regressions on the top and the sd that the ridge has at scattered places. Whatever their
coefficients, the posterior stays exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.dense_space import DenseSpace
from bayesfish.inference.density import Restricted, TapedDensity, curvature
from bayesfish.inference.evaluator import (
    Change,
    Coordinates,
    Keys,
    TapeEvaluator,
    Workspace,
    for_rows,
)
from bayesfish.inference.optimize import inverse_curvature, maximize
from bayesfish.inference.rescaling import Rescaling
from bayesfish.inference.space import Space
from bayesfish.inference.tape.arithmetic import dot, sigmoid, softplus
from bayesfish.inference.tape.derivatives import gradient, substitute
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import Taped, joined

_ROUNDS, _PLACES = 3, 100
_LEAST_CURVATURE, _TARGET_ACCEPT = 0.3, 0.95


class Ridge(NamedTuple):
    """Vectors and rows are over the parameters, which are the elements of theta after the states.

    Attributes:
        direction: Across the ridge.
        corner: The slopes of c, whose softplus is in the shift. `corner_at` is c at the mode.
        bend: The coefficient of that term that theory gives, which holds beyond the places tried.
        features: The slopes of each.
        scattered: The slopes of those quantities that vary between the places tried.
    """

    direction: Array
    corner: Array
    corner_at: float
    bend: float
    features: Array
    scattered: Array


class _Normal(NamedTuple):
    """An approximation to the parameters' posterior, and the log density at its mode."""

    center: Array
    covariance: Array
    top: float

    @classmethod
    def at_mode(cls, density: Restricted, start: Array) -> "_Normal":
        mode, top, _ = maximize(density, start, steps=60, tolerance=1e-2)
        return cls(mode, inverse_curvature(curvature(density, mode), _LEAST_CURVATURE), top)

    def width(self, direction: Array) -> float:
        """The sd along a direction, with all else held."""
        return float(direction @ np.linalg.solve(self.covariance, direction)) ** -0.5


class _Map:
    """That of one ridge. Its `coefficients` are those of the shift, and then of the log width."""

    def __init__(self, ridge: Ridge, normal: _Normal, work: Workspace) -> None:
        self.ridge, self.center = ridge, normal.center
        across = np.linalg.solve(normal.covariance, ridge.direction)
        sds = np.sqrt((ridge.features @ normal.covariance * ridge.features).sum(axis=1))
        features = ridge.features / np.maximum(3 * sds, 1)[:, None]
        self.lines = np.vstack([across / (across @ ridge.direction), ridge.corner, features])
        self.pairs = np.triu_indices(len(features) + 1)
        self.coefficients = np.zeros(2 * len(self.pairs[0]) + 2)
        self.leaves = work.tape.leaves(len(self.coefficients))

    def record(self, u: Taped) -> tuple[Taped, Taped, Taped]:
        """The moved point, the log width, and a at that point with the regressions' terms."""
        at, count = dot(self.lines, u - self.center), len(self.pairs[0])
        features = joined(u.tape.lift(1.0), 2 * sigmoid(at[2:]) - 1)
        products, corner = (
            features[self.pairs[0]] * features[self.pairs[1]],
            at[1] + self.ridge.corner_at,
        )
        terms = joined(products, softplus(corner), corner)
        log_width = (self.leaves[-count:] * products).sum()
        across = (self.leaves[:-count] * terms).sum() + log_width.exp() * at[0]
        return u + (across - at[0]) * self.ridge.direction, log_width, joined(across, terms)

    def fit(self, found: Array, log_widths: Array, weights: Array, usual: float) -> None:
        """From the rows of `record` at the tops, and the log of the ridge's sd over the `usual`."""
        across, terms, corner = found[:, 0], found[:, 1:], self.ridge.corner_at
        expected, slope = np.zeros(terms.shape[1]), 1 / (1 + np.exp(-corner))
        # A softplus, less its tangent at the mode.
        expected[[0, -2, -1]] = slope * corner - np.logaddexp(0, corner), 1, -slope
        expected *= self.ridge.bend
        # A product of two features stands for both of its places in a symmetric matrix.
        stiffness = np.r_[np.where(np.equal(*self.pairs), 1, 0.5), 1, 1]
        precision = weights * np.exp(-2 * log_widths) / usual**2
        shift = expected + _regress(terms, across - terms @ expected, precision, 2 * stiffness)
        width = _regress(terms[:, :-2], log_widths, weights, 0.02 * stiffness[:-2])
        self.coefficients = np.r_[shift, width]


class _Mapped:
    """The density on the tape, with the maps' coefficients among its data."""

    def __init__(
        self, work: Workspace, theta: Taped, total: Taped, states: int, maps: Sequence[_Map]
    ) -> None:
        u, self.maps, shown = work.theta[states:], maps, list[Taped]()
        moved, log_jacobian = u, u[:0].sum()
        for one in maps:
            moved, log_width, terms = one.record(moved)
            log_jacobian, shown = log_jacobian + log_width, [*shown, joined(log_width, terms)]
        both = substitute(joined(total, theta), u, moved)
        total, data = both[0] + log_jacobian, joined(work.data, *(one.leaves for one in maps))
        outputs = joined(total, gradient(total, work.theta)), both[1:]
        self.density, self.to_theta = (Function.of(one, work.theta, data) for one in outputs)
        self.terms = [Function.of(one, u, data) for one in shown]


def ridge_space(
    evaluator: TapeEvaluator,
    terms: Keys,
    smoothing: Change,
    start: Array,
    states: int,
    ridges_at: Callable[[Array], Sequence[Ridge]],
    rng: np.random.Generator,
) -> Space:
    """`ridges_at` gives the ridges, for theta at the mode, which is sought from `start`."""
    work = Workspace(evaluator.unrolled)
    theta, log_jacobian = smoothing(work.theta)
    total = substitute(work.elements(terms).sum(), work.theta, theta) + log_jacobian
    mapped, is_parameter = _Mapped(work, theta, total, states, []), np.arange(start.size) >= states

    def data() -> Array:
        return np.concatenate([evaluator.data, *(one.coefficients for one in mapped.maps)])

    def marginal() -> Restricted:
        return Restricted(TapedDensity(mapped.density.bind(data())), 0 * start, is_parameter)

    normal = _Normal.at_mode(marginal(), start[states:])
    mode = for_rows(mapped.to_theta.bind(data()), np.pad(normal.center, (states, 0))[None])[0]
    if maps := [_Map(ridge, normal, work) for ridge in ridges_at(mode)]:
        mapped = _Mapped(work, theta, total, states, maps)
    for _ in range(_ROUNDS if maps else 0):
        for one, shown in zip(maps, mapped.terms, strict=True):
            direction, usual = one.ridge.direction, normal.width(one.ridge.direction)
            places = _scattered(normal, one.ridge.scattered, rng)
            tops, heights, sds = _line_maxima(marginal(), places, direction, usual)
            if (kept := np.isfinite(heights)).sum() >= 10:
                found, ratios = for_rows(shown.bind(data()), tops[kept]), np.log(sds[kept] / usual)
                # Tempered, since the tails are where a sampler diverges.
                weights = np.exp(np.minimum(heights[kept] + ratios - normal.top, 0) / 4)
                one.fit(found[:, 1:], found[:, 0] + ratios, weights, usual)
        normal = _Normal.at_mode(marginal(), normal.center)
        for feature in maps[-1].ridge.scattered:
            normal = _match_spread(marginal(), normal, feature, maps[-1].ridge.direction)

    density, to_theta = TapedDensity(mapped.density.bind(data())), mapped.to_theta.bind(data())
    covariance = np.eye(start.size)
    covariance[states:, states:] = normal.covariance
    return DenseSpace(
        center=np.pad(normal.center, (states, 0)),
        covariance=covariance,
        pilots=0 if len(maps) > 1 else 1,
        target_accept=_TARGET_ACCEPT,
        coordinates=Coordinates(density, lambda points: for_rows(to_theta, points)),
        rescaling=Rescaling.none(start),
    )


def _scattered(normal: _Normal, features: Array, rng: np.random.Generator) -> Array:
    """Points at which the features have thrice their variance, and the rest follows them."""
    spread = features @ normal.covariance @ features.T
    wider = np.linalg.cholesky(3 * spread + 0.02 * np.eye(len(spread)))
    moves = normal.covariance @ features.T @ np.linalg.pinv(spread) @ wider
    return normal.center + rng.standard_normal((_PLACES, len(spread))) @ moves.T


def _line_maxima(
    density: Restricted, points: Array, direction: Array, usual: float
) -> tuple[Array, Array, Array]:
    """The top along the direction from each point, its height, and the sd there; or -inf and 1."""
    points, rows, step = points.copy(), np.arange(len(points)), 0.01 * usual
    heights, sds = np.full(len(points), -np.inf), np.ones(len(points))
    for _ in range(6):
        if not rows.size:
            break
        values, gradients = density.at_points(
            np.vstack([points[rows], points[rows] + step * direction])
        )
        with np.errstate(all="ignore"):
            (slopes, beside), values = np.split(gradients @ direction, 2), values[: rows.size]
            bends = (slopes - beside) / step
        valid = np.isfinite(values) & (bends > 0)
        rows, values, slopes, bends = rows[valid], values[valid], slopes[valid], bends[valid]
        points[rows] += np.outer((slopes / bends).clip(-3 * usual, 3 * usual), direction)
        near = slopes**2 < 0.5 * bends
        heights[rows[near]], sds[rows[near]] = (
            (values + slopes**2 / bends / 2)[near],
            bends[near] ** -0.5,
        )
        rows = rows[~near]
    return points, heights, sds


def _match_spread(density: Restricted, normal: _Normal, feature: Array, across: Array) -> _Normal:
    """Match the mean and sd of one feature, whose tail may be longer than the mode suggests."""
    move = normal.covariance @ feature / np.sqrt(feature @ normal.covariance @ feature)
    grid = np.arange(-7.0, 8.0)
    points = normal.center + np.outer(grid, move)
    _, heights, sds = _line_maxima(density, points, across, normal.width(across))
    if not np.isfinite(heights.max()):
        return normal
    shares = np.exp(heights - heights.max()) * sds
    mean = np.average(grid, weights=shares)
    extra = max(np.average((grid - mean) ** 2, weights=shares) - 1, 0)
    covariance = normal.covariance + extra * np.outer(move, move)
    return _Normal(normal.center + mean * move, covariance, normal.top)


def _regress(terms: Array, target: Array, weights: Array, penalties: Array) -> Array:
    weighted = terms.T * weights
    return np.linalg.solve(weighted @ terms + np.diag(penalties), weighted @ target)
