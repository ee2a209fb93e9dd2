"""Residuals that are independent and standard normal where the model is right."""

import numpy as np
import pandas as pd
from scipy.special import lambertw

from bayesfish._types import Array
from bayesfish.assess.inference.banded import BandedMarginal, inner_mode
from bayesfish.assess.state_space.kernel.density import JointDensity
from bayesfish.assess.state_space.structure import Structure

_TOLERANCE = 1e-7


def one_step(structure: Structure, theta: Array) -> Array:
    """Each observation against its prediction from those before it, by year, source and age.

    With v for what it adds to the Laplace negative log-likelihood, and g for that one's slope in
    it, the residual is sign(g) sqrt(W(g^2 exp(2 v)/(2 pi))), as in SAM. For a normal prediction
    that is (observed - mean)/sd. Rows are those of the problem, with NaN where one has no weight.
    """
    density, sources = JointDensity(structure, posterior=False, adjustable=True), structure.sources
    (years, width), size = structure.shape, sum(source.observed.size for source in sources)
    observed, present, active = np.split(density.priors.extra, [size, 2 * size])
    active[:], theta = 1, theta.copy()
    observed[:] = np.nan_to_num(np.hstack([source.observed for source in sources])).ravel()
    present[:] = np.hstack([source.fitted for source in sources]).ravel()
    marginal, outer = BandedMarginal(density, theta), theta.size - density.inner
    cells = np.flatnonzero(present)
    heights, slopes = np.full(len(cells) + 1, np.nan), np.full(len(cells), np.nan)
    # Backward, so that each search starts from the mode with one observation more.
    for count in range(len(cells), -1, -1):
        # Later years say nothing of this one, and their long curved ridge would slow the search.
        reached = cells[max(count - 1, 0)] * years // size + 1
        if active[reached:].any():
            active[reached:], theta[: (years - reached) * width] = 0, 0
        if mode := inner_mode(density, theta, tolerance=_TOLERANCE):
            heights[count], gradient = marginal.at(mode)
            theta = mode.theta
            slopes[count - 1 : count] = -gradient[outer + cells[count - 1]]
        present[cells[count - 1]] = 0
    found = np.full(present.size, np.nan)
    with np.errstate(all="ignore"):
        log_x = 2 * (np.log(np.abs(slopes)) - np.diff(heights)) - np.log(2 * np.pi)
        squares = np.where(log_x < 500, lambertw(np.exp(log_x)).real, log_x - np.log(log_x))
    found[cells] = np.sign(slopes) * np.sqrt(squares)
    ends = np.cumsum([len(source.ages) for source in sources])[:-1]
    parts = np.split(found.reshape(structure.shape[0], -1), ends, axis=1)
    return np.concatenate([part[source.seen] for part, source in zip(parts, sources, strict=True)])


def process(structure: Structure, density: JointDensity, theta: Array) -> pd.DataFrame:
    """`process, year, age, standardized`: the shocks to log N and log F in one draw, theta."""
    population, shocks = structure.population, density.equations.processes
    labels = [("numbers", age) for age in population.ages]
    for state in range(len(shocks["f"])):
        fleet, age = np.argwhere(structure.f_state == state)[0]
        name = f"F {population.fleets[fleet]}" if population.fleets else "F"
        labels.append((name, population.ages[age]))
    values = [shock.standardized() for shock in shocks["numbers"] + shocks["f"]]
    later = np.tile(np.arange(structure.shape[0]) > 0, (len(values), 1))
    table = pd.DataFrame(
        [(name, year, age) for name, age in labels for year in population.years[1:]],
        columns=["process", "year", "age"],
    )
    return table.assign(standardized=density.evaluate(values, later, theta[None])[0])
