"""Smooth, invertible maps that fit_maps a curved ridge and even out its width.

A map moves a point along one direction d, by an amount that depends on where it lies:

    y = u + d (shift + (width - 1) a),    a = how far u is along d from the mode's ridge line.

The shift and the log width are quadratics in a few features that a move along d leaves alone, so
the Jacobian is the width. The features level off far out. The shift also has a rounded corner.
Whatever their coefficients, the posterior is unchanged: they only make it easier to sample.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel

# Rows of `QuadraticMaps.lines`. Each is linear in the parameters, with its constant last.
DIRECTION, ALONG, CORNER, FEATURES = range(4)
# Two maps, each with five features.
MAPS, TERMS = 2, 6


class QuadraticMaps(NamedTuple):
    lines: np.ndarray  # (map, row, parameter + 1)
    forms: np.ndarray  # (map, shift or log width, term, term), where the first term is 1
    corners: np.ndarray  # (map, 2): the shift for each unit of softplus(corner), and of corner


@kernel
def apply_maps(maps: QuadraticMaps, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Map `y` in place. Returns the log Jacobian, and by map the slopes in each of its lines.

    Those are the slopes of the move and of the log width. The rows for `DIRECTION` hold the move
    and the log width themselves.
    """
    count, rows = maps.lines.shape[2] - 1, maps.lines.shape[1]
    slopes, at = np.zeros((MAPS, 2, rows)), np.empty(rows)
    for b in range(MAPS):
        for row in range(ALONG, rows):
            total = maps.lines[b, row, count]
            for j in range(count):
                total += maps.lines[b, row, j] * y[j]
            at[row] = math.tanh(total) if row >= FEATURES else total
        corner, at[CORNER] = at[CORNER], 1.0
        for form in range(2):
            for i in range(TERMS):
                total = 0.0
                for j in range(TERMS):
                    total += maps.forms[b, form, i, j] * at[CORNER + j]
                slopes[b, form, DIRECTION] += total * at[CORNER + i]
                slopes[b, form, CORNER + i] = 2 * total * (1 - at[CORNER + i] ** 2)
        width, soft = math.exp(slopes[b, 1, DIRECTION]), np.logaddexp(0.0, corner)
        for row in range(FEATURES, rows):
            slopes[b, 0, row] += width * at[ALONG] * slopes[b, 1, row]
        slopes[b, 0, ALONG] = width - 1
        slopes[b, 0, CORNER] = maps.corners[b, 0] * math.exp(corner - soft) + maps.corners[b, 1]
        slopes[b, 0, DIRECTION] += (
            (width - 1) * at[ALONG] + maps.corners[b, 0] * soft + maps.corners[b, 1] * corner
        )
        for j in range(count):
            y[j] += maps.lines[b, DIRECTION, j] * slopes[b, 0, DIRECTION]
    return slopes[0, 1, DIRECTION] + slopes[1, 1, DIRECTION], slopes


@kernel
def maps_gradient(maps: QuadraticMaps, slopes: np.ndarray, gradient: np.ndarray) -> None:
    """Turn a gradient in y into one in u, in place, and add that of the log Jacobian."""
    count = maps.lines.shape[2] - 1
    for b in range(MAPS - 1, -1, -1):
        by_move = 0.0
        for j in range(count):
            by_move += maps.lines[b, DIRECTION, j] * gradient[j]
        for row in range(ALONG, maps.lines.shape[1]):
            by_line = by_move * slopes[b, 0, row] + slopes[b, 1, row]
            for j in range(count):
                gradient[j] += by_line * maps.lines[b, row, j]
