"""Indicators from the lengths of the fish that are caught. Arrays end in (length class)."""

import numpy as np
from scipy.special import ndtr

from bayesfish._types import Array

_CLASSES = 120


def first_capture(lengths: Array, numbers: Array) -> Array:
    """Lc: the first class with at least half the numbers of the mode."""
    return lengths[(numbers >= numbers.max(axis=-1, keepdims=True) / 2).argmax(axis=-1)]


def mean_length(lengths: Array, numbers: Array, lc: Array | float) -> Array:
    """From Lc upward. NaN where no such fish were caught."""
    counted = numbers * (lengths >= np.asarray(lc)[..., None])
    total = counted.sum(axis=-1)
    return (counted * lengths).sum(axis=-1) / np.where(total > 0, total, np.nan)


def reference_length(lc: Array | float, linf: float) -> Array | float:
    """The mean length at which F = M, if M is 1.5 k."""
    return 0.75 * lc + 0.25 * linf


def length_key(
    ages: np.ndarray, linf: float, k: float, t0: float, cv: float
) -> tuple[Array, Array]:
    """The middles of length classes, and each age's shares in them at mid-year.

    Length at age is normal about von Bertalanffy's curve.
    """
    means = np.maximum(-linf * np.expm1(-k * (ages + 0.5 - t0)), linf / _CLASSES)[:, None]
    edges = np.linspace(0, linf * (1 + 4 * cv), _CLASSES + 1)
    return (edges[1:] + edges[:-1]) / 2, np.diff(ndtr((edges - means) / (cv * means)), axis=1)
