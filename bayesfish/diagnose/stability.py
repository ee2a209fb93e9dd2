"""Does the answer hold with fewer years, without an index, and from other starting values?"""

from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.problem import Problem
from bayesfish.diagnose.common import (
    count_unconverged,
    history,
    random,
    require,
    require_table,
    stacked,
    status_names,
)
from bayesfish.diagnose.refitting import Method, Refitter, outcome
from bayesfish.errors import InputError

_FEWEST_YEARS = 5
_JITTER_SD = 0.3


def require_peels(fit: Fit, peels: int) -> None:
    require_count("peels", peels)
    years = len(fit.stock.years)
    if years - peels < _FEWEST_YEARS:
        raise InputError(
            f"{peels} peels of {years} catch years would leave fewer than {_FEWEST_YEARS}. "
            "Ask for fewer peels."
        )


@checks_keywords
def retrospective(
    fit: Fit,
    peels: int = 5,
    *,
    method: Method = "quick",
    seed: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Refit with one year less, then two, and so on. Each index keeps its lag behind the catch.



    Args:
        fit: The fit to check.
        peels: How many refits.
        method: As in `examine`.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        `peel, last_year, quantity, year, estimate, lower, upper, converged, note, method`. Peel 0
        is the fit to all the data, by the method of the others. `note` says why a refit did not
        converge.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.retrospective(fit, 2)
    """
    require(fit, "A retrospective")
    require_peels(fit, peels)
    last = int(fit.stock.years[-1])
    stocks = {peel: partial(fit.stock.until, last - peel) for peel in range(1, peels + 1)}
    refitter = Refitter.of(fit, method)
    runs = refitter.each(stocks, random(fit, seed, "retrospective"), "Retrospective", progress)
    tables = [history(fit, refitter.base).assign(peel=0, last_year=last, **outcome(refitter.base))]
    for peel, refit, result in runs:
        table = history(fit, refit).assign(peel=peel, last_year=last - peel, **result)
        tables.append(table.query("year <= last_year"))
    return stacked(tables, "peel", "last_year")


def mohns_rho(retrospective: pd.DataFrame, *, long_lived: bool = True) -> pd.DataFrame:
    """The mean over peels of (peel - full)/full, in each peel's last year.

    It passes from -0.15 to 0.20 for a long-lived stock, and else from -0.22 to 0.30.

    Args:
        retrospective: The table of `retrospective`.
        long_lived: Which of those ranges applies.

    Returns:
        `quantity, rho, lower_limit, upper_limit, peels, unconverged, passed, held`. Peels that did
        not converge are used, and counted. `held` is the share of peels whose 90% interval holds
        the full fit's estimate, and is NaN for a method with no intervals.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.mohns_rho(bf.diagnose.retrospective(fit, 2))
    """
    columns = "peel", "last_year", "quantity", "year", "estimate", "converged"
    require_table(retrospective, "retrospective", *columns)
    lower, upper = (-0.15, 0.20) if long_lived else (-0.22, 0.30)
    rows = []
    for quantity, table in retrospective.groupby("quantity", sort=False):
        full = table.query("peel == 0").set_index("year")["estimate"]
        ends = table.query("peel > 0 and year == last_year")
        # A closed year has no F to be relative to.
        errors = ends["estimate"] / ends["year"].map(full.where(full > 0)) - 1
        rho, unconverged = errors.mean(), count_unconverged(ends, "peel")
        passed, held = lower <= rho <= upper, _held(ends, ends["year"].map(full))
        rows.append((quantity, rho, lower, upper, errors.count(), unconverged, passed, held))
    names = "quantity rho lower_limit upper_limit peels unconverged passed held".split()  # noqa: SIM905
    return pd.DataFrame(rows, columns=names)


def _held(ends: pd.DataFrame, later: pd.Series) -> float:
    low, high = (ends.get(name, later * np.nan) for name in ("lower", "upper"))
    return float(later.between(low, high)[high > low].mean())


@checks_keywords
def leave_out_indices(
    fit: Fit,
    *,
    method: Method = "quick",
    seed: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Refit without each index in turn.



    Args:
        fit: The fit to check.
        method: As in `examine`.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        `left_out, quantity, year, estimate, lower, upper, converged, note, method`. `left_out` is
        empty for the fit to all the data, by the method of the others.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1, index_sd=[0.2, 0.3]).stock
        >>> fit = bf.model("biodyn").optimize(stock, draws=50)
        >>> table = bf.diagnose.leave_out_indices(fit)
    """
    require(fit, "Leaving out indices")
    used = set(fit._problem.observations["source"])
    names = [index.name for index in fit.stock.indices if index.name in used]
    if len(names) < 2:
        raise InputError(f"Leaving out indices needs two or more, and the fit uses {len(names)}.")
    stocks = {name: partial(fit.stock.without, name) for name in names}
    refitter = Refitter.of(fit, method)
    runs = refitter.each(stocks, random(fit, seed, "leave out"), "Leaving out indices", progress)
    tables = [history(fit, refitter.base).assign(left_out="", **outcome(refitter.base))]
    tables += [history(fit, refit).assign(left_out=name, **result) for name, refit, result in runs]
    return stacked(tables, "left_out")


@checks_keywords
def jitter(
    fit: Fit, starts: int = 20, *, seed: int | None = None, progress: Progress | None = None
) -> pd.DataFrame:
    """Search for the maximum likelihood estimate again, from scattered starting values.

    Args:
        fit: The fit to check.
        starts: How many searches.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        `start, nll, difference, converged`, and the last year's status. Start 0 is the fit
        itself, so a negative `difference` is a better optimum than the fit's. `nll` includes any
        penalties.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.jitter(fit, 3)
    """
    require(fit, "Jittering the starts", "ml")
    require_count("starts", starts)
    assert fit.best is not None
    problem, rng, names = fit._problem, random(fit, seed, "jitter"), status_names(fit)
    own = fit.statistics["nll"] - problem.penalty(fit.best.expand_dims("sample"))
    ends = [(own, fit.converged, fit.best)]
    with threadpool_limits(1):
        for start in range(starts):
            optimum = problem.maximize(rng, _scattered(problem, rng))
            found = problem.derive(optimum.theta[None])
            ends.append((-optimum.value - problem.penalty(found), optimum.converged, found))
            if progress:
                progress("Jittered starts", start + 1, starts)
    return pd.DataFrame(
        {"start": start, "nll": nll, "difference": nll - ends[0][0], "converged": converged}
        | {name: found[name].values.reshape(-1)[-1] for name in names}
        for start, (nll, converged, found) in enumerate(ends)
    )


def _scattered(problem: Problem, rng: np.random.Generator) -> Array:
    """A start near the model's own, at which the stock can give the catch."""
    center = problem.start()
    for spread in _JITTER_SD * 0.9 ** np.arange(100):
        theta = center + rng.normal(0, spread, center.size)
        value, gradient = problem.objective(theta)
        if np.isfinite(value + gradient.sum()):
            return theta
    return center
