"""The density of the recruits about a stock-recruit curve, for the mean biology of all years."""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.assess.catch_at_age.kernel.arrays import Cohorts, Curve
from bayesfish.assess.catch_at_age.kernel.predictors import ar1_density
from bayesfish.population.recruitment import relative_recruits


@kernel
def ssb_per_recruit(m_level: float, biology: Array, plus_group: bool) -> tuple[float, float]:
    """Unfished, and its slope in the level of M. Rows: M, weight x maturity, M before spawning."""
    total, slope, past = 0.0, 0.0, 0.0
    for a in range(biology.shape[1]):
        m = biology[0, a]
        exposure = past + m * biology[2, a]
        spawners = biology[1, a] * math.exp(-m_level * exposure)
        if plus_group and a == biology.shape[1] - 1:
            spawners /= -math.expm1(-m_level * m)
            exposure += m / math.expm1(m_level * m)
        total, slope, past = total + spawners, slope - spawners * exposure, past + m
    return total, slope


@kernel
def curve_density(
    eta: Array,
    scalars: Array,
    f: Array,
    numbers: Array,
    cohorts: Cohorts,
    curve: Curve,
    d_eta: Array,
    d_scalars: Array,
    d_f: Array,
    d_numbers: Array,
) -> float:
    """The log density of the log recruits about the curve."""
    ages, years, count = cohorts.ages, f.size // cohorts.ages, cohorts.recruit_years
    m_level, unfished, h = (
        scalars[cohorts.m_level],
        scalars[curve.unfished],
        scalars[curve.steepness],
    )
    per_recruit, d_per_recruit = ssb_per_recruit(m_level, curve.biology, cohorts.plus_group)
    per_fish, ssb = curve.fecundity.copy(), np.zeros(years)
    for y in range(years):
        for c in range(y * ages, (y + 1) * ages):
            before = curve.f_share[c] * f[c] + curve.m_share[c] * m_level * cohorts.m[c]
            if before > 0:
                per_fish[c] *= math.exp(-before)
            ssb[y] += per_fish[c] * numbers[c]

    deviations, by_s, by_h = np.empty(count), np.empty(count), np.empty(count)
    for y in range(count):
        s = ssb[curve.parents[y]] / (unfished * per_recruit)
        relative, by_s[y], by_h[y] = relative_recruits(curve.form, s, h)
        deviations[y] = eta[cohorts.fished.size + y] - math.log(unfished) - relative
    d_deviations = np.zeros(count)
    total, d_sd, d_rho = ar1_density(
        deviations, scalars[curve.sd], scalars[curve.rho], d_deviations
    )
    d_scalars[curve.sd] += d_sd
    d_scalars[curve.rho] += d_rho

    for y in range(count):
        d_eta[cohorts.fished.size + y] += d_deviations[y]
        d_scalars[curve.unfished] -= d_deviations[y] * (1 - by_s[y]) / unfished
        if by_s[y] == 0 and by_h[y] == 0:
            continue
        d_scalars[curve.steepness] -= d_deviations[y] * by_h[y]
        d_log_ssb, parent = -d_deviations[y] * by_s[y], curve.parents[y]
        d_level = -d_log_ssb * d_per_recruit / per_recruit
        for c in range(parent * ages, (parent + 1) * ages):
            d_fish = d_log_ssb * per_fish[c] / ssb[parent]
            d_numbers[c] += d_fish
            d_f[c] -= d_fish * numbers[c] * curve.f_share[c]
            d_level -= d_fish * numbers[c] * curve.m_share[c] * cohorts.m[c]
        d_scalars[cohorts.m_level] += d_level
    return total
