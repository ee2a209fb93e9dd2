"""Slow change in each index's catchability, as the first terms of a random walk in log q.

A random walk is a straight line plus sine waves, each with a standard normal coefficient. The
line and the two longest waves hold most of its variance, and the rest passes for observation error.
"""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.production.observations import Observed

TERMS = 3
DEFAULT_SD = 0.07
# The sd of a term is one of these shares of `q_drift`, the same for all indices. So indices that
# agree are taken to drift little, and a conflict loosens them all, the smoothest too.
SHARES = (0.25, 0.5, 1.0)


def drift_basis(observed: Observed, sd: float, drifting: list[bool]) -> Array:
    """By observation and term, what a coefficient of 1 adds to log q. Each has a mean of zero."""
    basis = np.zeros((observed.year.size, TERMS if sd and any(drifting) else 0))
    angles = np.pi * np.arange(1, TERMS)
    for index in np.flatnonzero(drifting) if basis.size else ():
        own = observed.source == index
        time = observed.year[own] - observed.year[own][0]
        span = max(time[-1], 1)
        waves = 2**0.5 * np.sin(np.outer(time / span, angles)) / angles
        terms = np.column_stack([time / span, waves])
        basis[own] = sd * np.sqrt(span) * (terms - terms.mean(axis=0))
    return basis


def draw_terms(rng: np.random.Generator, size: int, indices: int, terms: int) -> Array:
    """From the prior, by draw, index and term."""
    return rng.choice(SHARES, (size, 1, terms)) * rng.standard_normal((size, indices, terms))
