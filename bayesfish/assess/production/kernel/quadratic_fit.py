"""Fit the quadratic maps to a posterior's ridges, before any sampling.

With process error, the filter makes the states standard normal, and two curved ridges are left
among the parameters. Each is an L, and narrows with the process error:

- The scatter of the indices is shared between process and observation error.
- Surplus must balance catch, so B/K + (C/B)/r is near 1. Either term can be the large one.

Each map is a regression on the top and the width that its ridge has at scattered places.
"""

from typing import NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.production.kernel.draws import at_points
from bayesfish.assess.production.kernel.inputs import KernelInputs
from bayesfish.assess.production.kernel.newton import Density, Optimum, climb
from bayesfish.assess.production.kernel.quadratic_maps import (
    ALONG,
    CORNER,
    DIRECTION,
    FEATURES,
    MAPS,
    TERMS,
    QuadraticMaps,
    apply_maps,
)
from bayesfish.assess.production.kernel.trajectory import STATES
from bayesfish.assess.production.kernel.transforms import to_points
from bayesfish.assess.production.parameters import LOG_B0, LOG_K, LOG_PROCESS_SD, LOG_R, SHAPE
from bayesfish.assess.production.settings import CATCHABILITY, OBSERVATION

ERRORS, SIZE = range(MAPS)
LEAST_CURVATURE = 0.3
_PLACES, _ROUNDS = (30, 100), 3
_PROCESS_FEATURE = 2


class Guess(NamedTuple):
    """A normal approximation to the mapped posterior, and the log density at its mode."""

    center: Array
    covariance: Array
    top: float

    def width(self, direction: Array) -> float:
        """The sd along a direction, with all else held."""
        return float(direction @ np.linalg.solve(self.covariance, direction)) ** -0.5


def fit_maps(
    problem: KernelInputs,
    density: Density,
    maps: QuadraticMaps,
    start: Array,
    rng: np.random.Generator,
) -> Guess:
    """Fill in `maps`, which `density` reads, and approximate the posterior that they leave."""
    guess = guess_at_mode(density, start)
    _lay_out(problem, maps, guess)
    for _ in range(_ROUNDS):
        for b in (ERRORS, SIZE):
            _fit(density, maps, b, guess, rng)
        guess = guess_at_mode(density, guess.center)
        for feature in _free_features(maps, SIZE):
            guess = _match_spread(density, maps, guess, feature)
    return guess


def guess_at_mode(density: Density, start: Array) -> Guess:
    mode = Optimum(*climb(density, start, steps=60, tolerance=1e-2))
    return Guess(mode.theta, mode.covariance(LEAST_CURVATURE), mode.value)


def _lay_out(problem: KernelInputs, maps: QuadraticMaps, guess: Guess) -> None:
    """Choose each map's direction, corner and features, from the model and its first mode."""
    data, free = problem.data, problem.free
    terms = problem.leading - len(free)
    matrix = np.pad(problem.matrix[:, :-1], ((0, 0), (0, terms)))
    lines, covariance = maps.lines, guess.covariance
    theta = np.pad(guess.center, (0, len(problem.labels) - problem.leading))
    at_mode = at_points(problem, to_points(data, problem.layout, None, theta[None])).isel(sample=0)
    of_q = np.array([parameter.name in CATCHABILITY for parameter in free] + [False] * terms)
    of_sigma = np.array([parameter.name in OBSERVATION for parameter in free] + [False] * terms)
    index, process = data.cells[:, 1], matrix[LOG_PROCESS_SD]
    q_rows, sigma_rows = matrix[STATES:].reshape(2, -1, problem.leading)
    # Each observation's share of what the indices say.
    shares = (
        data.points[:, 3] / (data.points[:, 2] + at_mode["sigma"].values[index] ** 2)
        if data.indices
        else np.empty(0)
    )
    shares = shares / shares.sum()

    def place(b: int, row: int, slopes: Array, at_the_mode: float = 0.0) -> None:
        lines[b, row] = *slopes, at_the_mode - slopes @ guess.center

    def feature(b: int, number: int, slopes: Array) -> None:
        if (spread := np.sqrt(slopes @ covariance @ slopes)) > 0:
            place(b, FEATURES + number, slopes / max(6 * float(spread), 2))

    if process.any() and of_sigma.any():
        both = (process != 0) | of_sigma
        lines[ERRORS, DIRECTION, :-1][both] = 1 / matrix[:, both].max(axis=0)
        sigma = shares @ sigma_rows[index]
        ratio = process - sigma / (sigma @ lines[ERRORS, DIRECTION, :-1])
        odds = float(at_mode["process_sd"]) ** 2 / (
            2 * shares @ at_mode["sigma"].values[index] ** 2
        )
        place(ERRORS, CORNER, 2 * ratio, np.log(odds))
        feature(ERRORS, 0, ratio)

    leading = np.flatnonzero([parameter in problem.parameters[:2] for parameter in free])
    if leading.size:
        direction = lines[SIZE, DIRECTION, :-1]
        direction[leading] = np.linalg.solve(matrix[:2, :2], [0, -2]) if leading.size > 1 else -2
        # The stock's mean log(B/K) moves against the log of the index at K.
        depletion = -(shares @ q_rows[index] + matrix[LOG_K])
        if data.indices and q_rows[:, of_q].any(axis=1).all():
            direction[of_q] = (
                -1 - (q_rows + matrix[LOG_K])[q_rows[:, of_q].argmax(axis=0)] @ direction
            )
            odds = 2 * depletion + matrix[LOG_R] + matrix[LOG_K]
            seen = at_mode.isel(year=data.cells[:, 0])
            fishing = shares @ seen["harvest_rate"].values / float(at_mode["r"])
            share = shares @ seen["biomass"].values / float(at_mode["K"])
            place(SIZE, CORNER, odds, np.log(share / max(fishing, 1e-3)))
            feature(SIZE, 0, odds)
        rate = matrix[LOG_R] * (leading.size > 1)
        for number, slopes in enumerate((rate, process, matrix[SHAPE], matrix[LOG_B0]), start=1):
            feature(
                SIZE, number, slopes - (slopes @ direction) * direction / (direction @ direction)
            )
    for b in range(MAPS):
        direction = lines[b, DIRECTION, :-1]
        if direction.any():
            along = np.linalg.solve(covariance, direction)
            place(b, ALONG, along / (along @ direction))


def _free_features(maps: QuadraticMaps, b: int) -> Array:
    """Those of this map and the one before, less the process error where that one sets it."""
    features = maps.lines[: b + 1, FEATURES:, :-1].copy()
    if maps.lines[ERRORS, DIRECTION].any():
        features[SIZE:, _PROCESS_FEATURE] = 0
    return features[features.any(axis=2)]


def _match_spread(density: Density, maps: QuadraticMaps, guess: Guess, feature: Array) -> Guess:
    """Match the mean and sd of one feature, whose tail may be longer than the mode suggests."""
    move = guess.covariance @ feature / np.sqrt(feature @ guess.covariance @ feature)
    direction = maps.lines[SIZE, DIRECTION, :-1]
    usual = guess.width(direction) if direction.any() else 0.0
    grid, heights = np.arange(-7.0, 8.0), []
    for u in guess.center + np.outer(grid, move):
        top = _line_maximum(density, u, direction, usual) if usual else (density(u)[0], 1.0)
        heights.append(-np.inf if top is None else top[0] + np.log(top[1]))
    if not np.isfinite(max(heights)):
        return guess
    shares = np.exp(np.array(heights) - max(heights))
    mean = np.average(grid, weights=shares)
    extra = max(np.average((grid - mean) ** 2, weights=shares) - 1, 0)
    covariance = guess.covariance + extra * np.outer(move, move)
    return Guess(guess.center + mean * move, covariance, guess.top)


def _fit(
    density: Density, maps: QuadraticMaps, b: int, guess: Guess, rng: np.random.Generator
) -> None:
    """Improve one map, so that its ridge is straight and of even width where it matters."""
    lines, features = maps.lines[b], _free_features(maps, b)
    direction = lines[DIRECTION, :-1]
    if not (direction.any() and len(features)):
        return
    spread = features @ guess.covariance @ features.T
    wider = np.linalg.cholesky(3 * spread + 0.02 * np.eye(len(spread)))
    moves = guess.covariance @ features.T @ np.linalg.pinv(spread) @ wider
    usual, rows = guess.width(direction), []
    for u in guess.center + rng.standard_normal((_PLACES[b], len(spread))) @ moves.T:
        if top := _line_maximum(density, u, direction, usual):
            y = u.copy()
            move, log_width = apply_maps(maps, y)[1][b, :, DIRECTION]
            at = lines @ np.r_[y if b == SIZE else u + move * direction, 1]
            narrowing = np.log(top[1] / usual)
            # Tempered, since the tails are where a sampler diverges.
            chance = np.exp(min(top[0] + narrowing - guess.top, 0) / 4)
            rows.append([chance, at[ALONG], log_width + narrowing, *at[CORNER:]])
    if len(rows) < 10:
        return
    chance, shift, log_width, corner, *rest = np.array(rows).T
    terms = np.array([np.ones(len(rows)), *np.tanh(rest)])
    products = (terms[:, None] * terms).reshape(-1, len(rows))
    design = np.vstack([products, np.logaddexp(0, corner), corner])
    # Beyond the places tried, the corner of the size ridge is the one that equilibrium gives.
    expected, odds = np.zeros(len(design)), lines[CORNER] @ np.r_[guess.center, 1]
    if b == SIZE and lines[CORNER].any():
        slope = 1 / (1 + np.exp(-odds))
        expected[[0, -2, -1]] = np.logaddexp(0, odds) - slope * odds, -1, slope
    precision = chance * np.exp(-2 * log_width) / usual**2
    found = expected + _regress(design, shift - expected @ design, precision, 2.0)
    maps.forms[b, 0], maps.corners[b] = found[:-2].reshape(TERMS, TERMS), found[-2:]
    maps.forms[b, 1] = _regress(products, log_width, chance, 0.02).reshape(TERMS, TERMS)


def _line_maximum(
    density: Density, u: Array, direction: Array, usual: float
) -> tuple[float, float] | None:
    """Move `u` along `direction` to the top. Returns the height and the sd there, if any."""
    for _ in range(6):
        value, gradient = density(u)
        slope = gradient @ direction
        curvature = (slope - density(u + 0.01 * usual * direction)[1] @ direction) / (0.01 * usual)
        if not (np.isfinite(value) and curvature > 0):
            return None
        u += direction * np.clip(slope / curvature, -3 * usual, 3 * usual)
        if slope**2 < 0.5 * curvature:
            return float(value + slope**2 / curvature / 2), float(curvature**-0.5)
    return None


def _regress(design: Array, target: Array, weights: Array, penalty: float) -> Array:
    normal = (design * weights) @ design.T
    return np.linalg.solve(normal + penalty * np.eye(len(normal)), design @ (weights * target))
