"""Starting values at which the stock can give its catch, for many data sets at once.

They are of w, the logs of the free parameters, by data set and attempt.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import boxcox

from bayesfish._types import Array
from bayesfish.assess.production.observations import Observed
from bayesfish.assess.production.parameters import (
    IDENTITIES,
    LOG_B0,
    LOG_K,
    POWERS,
    SCALARS,
    Parameter,
    independent,
    linear_map,
)
from bayesfish.assess.production.settings import CATCHABILITY, LEADING
from bayesfish.population.production import LEAST_SHARE, bmsy_share

_GOLDEN = (5**0.5 - 1) / 2
# What may be added to the log of the stock's size.
_ENLARGEMENTS = np.r_[np.arange(0, 1, 0.05), np.geomspace(1, 15, 16)]


def starting_values(
    parameters: list[Parameter],
    given: Mapping[str, float],
    catch: Array,
    observed: Observed,
    attempts: int,
) -> tuple[Array, Array]:
    """w, and the path of log(B/K) without process error. `given` are the user's own starts.

    The first attempt has r = 0.5 and MSY at the mean catch, as in biodyn. The others spread log r
    evenly, for r of 0.04 to 1.2. `catch` and the log values have a row for each data set.
    """
    free = [parameter for parameter in parameters if parameter.prior]
    matrix, base = linear_map(parameters, observed.source.max(initial=-1) + 1)
    lower, upper = np.reshape([p.working(p.limits) for p in free], (-1, 2)).T
    log_m = parameters[2].working(parameters[2].value)

    def logs(w: Array) -> Array:
        return w @ matrix[:, :-1].T + base + matrix[:, -1] * np.log(bmsy_share(np.expm1(log_m)))

    rates = [0.04 * 30 ** ((0.74 + k * _GOLDEN) % 1) if k else None for k in range(attempts)]
    if attempts > 5:
        # A stock that hardly grows, and was mined down, explains many a falling index too.
        rates[5] = 0.008
    guesses = [_guess(parameters, given, catch.mean(axis=1), r) for r in rates]
    tries = np.stack(guesses, axis=1).clip(lower, upper)[:, :, None].repeat(len(_ENLARGEMENTS), 2)
    left = _ENLARGEMENTS
    for j in [j for j, parameter in enumerate(free) if parameter.name in LEADING][::-1]:
        if matrix[:2, j].sum() >= 0:
            added = np.minimum(left, upper[j] - tries[..., j])
            tries[..., j], left = tries[..., j] + added, left - added
    shares = _paths(logs(tries), np.expm1(log_m), catch[:, None, None])
    # Some attempts begin from a lightly fished stock.
    least = np.where(np.arange(attempts) % 4 == 2, 0.5, 0.1)[:, None]
    survives = shares.min(axis=0) > least * shares[0]
    survives[..., -1] = True
    chosen = (*np.indices(survives.shape[:2]), survives.argmax(axis=-1))
    w, x = tries[chosen], np.log(np.moveaxis(shares, 0, -1)[chosen]).clip(-3, 1)

    late = np.where(observed.time < 0, 0.5, observed.time)
    seen = (1 - late) * x[..., observed.year] + late * x[..., observed.year + 1]
    for j, parameter in ((j, p) for j, p in enumerate(free) if p.members):
        now = logs(w)
        fitted = seen + now[..., [LOG_K]] + now[..., SCALARS + observed.source]
        residuals = observed.log_value[:, None] - fitted
        used = np.isin(observed.source, parameter.members) & np.isfinite(residuals)
        residuals, count = np.where(used, residuals, 0), used.sum(axis=-1).clip(1)
        if parameter.name in CATCHABILITY:
            best = w[..., j] + residuals.sum(axis=-1) / count
        else:
            power = POWERS.get(parameter.name, 1) / 2
            best = power * np.log(0.01 + (residuals**2).sum(axis=-1) / count)
        first = int(parameter.label in given or parameter.name in given)
        w[:, first:, j] = best[:, first:].clip(lower[j], upper[j])
    margin = np.minimum(0.01, (upper - lower) / 10)  # a sampler cannot start on a bound
    return w.clip(lower + margin, upper - margin), x


def _guess(
    parameters: list[Parameter], given: Mapping[str, float], mean_catch: Array, r: float | None
) -> Array:
    """By data set. A rate `r` takes the place of any that is given."""
    known: dict[str, Array | float] = {
        p.name: p.value for p in parameters[:2] if not np.ptp(p.limits)
    }
    own = [(name, given[name]) for name in LEADING[::-1] if name in given]
    for name, value in (*([("r", r)] if r else []), *own, ("r", 0.5)):
        known.setdefault(name, value)
    known.setdefault("msy", mean_catch)
    pair, ones = independent(list(known)), np.ones(len(mean_catch))
    log_m = parameters[2].working(parameters[2].value)
    shape = np.outer([log_m, np.log(bmsy_share(np.expm1(log_m)))], ones)
    identities = np.array([IDENTITIES[name] for name in pair], dtype=float)
    logs = np.log([known[name] * ones for name in pair]) - identities[:, 2:] @ shape
    everything = np.vstack([np.linalg.inv(identities[:, :2]) @ logs, shape])
    guess = [
        IDENTITIES[p.name] @ everything if p.name in LEADING else p.working(p.value) * ones
        for p in parameters
        if p.prior
    ]
    return np.reshape(guess, (-1, len(ones))).T


def _paths(logs: Array, p: float, catch: Array) -> Array:
    """B/K with the years first. Yearly steps are near enough for continuous time too."""
    r, K, share = (np.exp(logs[..., at]) for at in (0, LOG_K, LOG_B0))
    shares = [share]
    for taken in np.moveaxis(catch, -1, 0):
        grown = (1 - r * (share - 1 if p == 1 else boxcox(share, p))).clip(0.5)
        shares.append(
            share := np.maximum(share * grown - taken / K, share * LEAST_SHARE).clip(1e-9)
        )
    return np.array(shares)
