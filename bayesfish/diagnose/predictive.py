"""Do data that the fitted model makes up look like the real ones?"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesfish._keywords import checks_keywords
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.predictions import Replicates, on_own_scale, replicates
from bayesfish.diagnose.common import LEVEL, holm, random, require, require_observations
from bayesfish.errors import InputError

_REPLICATES = 2000


@checks_keywords
def predictive_intervals(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """Each observation beside the 90% interval of its replicates.

    Args:
        fit: The fit to check.
        seed: For the random numbers. By default, the fit's.

    Returns:
        `source, year, age, observed, estimate, lower, upper, inside`.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.predictive_intervals(fit)
    """
    rows, _, _, replicated = _replicate(fit, seed)
    estimate, lower, upper = on_own_scale(rows, np.quantile(replicated, [0.5, 0.05, 0.95], axis=0))
    observed = pd.Series(on_own_scale(rows, rows["observed"].to_numpy()))
    return rows[["source", "year", "age"]].assign(
        observed=observed,
        estimate=estimate,
        lower=lower,
        upper=upper,
        inside=observed.between(lower, upper),
    )


@checks_keywords
def predictive_check(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """Compare each source's standardised residuals with those of replicated data, draw by draw.

    The statistics are their `spread` (root mean square), the `largest` of them, their
    `autocorrelation` from year to year, and for a source with ages the `year effect`: the root
    mean square of each year's sum over the root of its count.

    Args:
        fit: The fit to check.
        seed: For the random numbers. By default, the fit's.

    Returns:
        `source, statistic, observed, lower, upper, p_value, p_adjusted, passed`. The limits hold
        90% of the replicates. `p_value` is the share of draws whose replicate is the larger, and
        a row passes at p >= 0.05.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.predictive_check(fit)
    """
    rows, mean, sd, replicated = _replicate(fit, seed)
    real, made_up = (rows["observed"].to_numpy() - mean) / sd, (replicated - mean) / sd
    results, counts = [], (rows["weight"] > 0) & ~np.isnan(made_up).all(axis=0)
    for source, group in rows[counts].groupby("source", sort=False):
        for name, statistic in _statistics(group).items():
            seen, expected = statistic(real[:, group.index]), statistic(made_up[:, group.index])
            p_value = ((expected >= seen).sum() + 1) / (len(seen) + 1)
            limits = np.quantile(expected, [0.05, 0.95])
            results.append((source, name, np.median(seen), *limits, p_value))
    columns = ["source", "statistic", "observed", "lower", "upper", "p_value"]
    table = pd.DataFrame(results, columns=columns)
    return table.assign(p_adjusted=holm(table["p_value"]), passed=table["p_value"] >= LEVEL)


def _replicate(fit: Fit, seed: int | None) -> Replicates:
    require(fit, "A predictive check")
    require_observations(fit, "A predictive check")
    if fit.method == "xsa":
        raise InputError("A predictive check needs a likelihood, and XSA has none.")
    # Draws around an ML estimate ignore curvature, and would all fit the data worse than it does.
    return replicates(fit, random(fit, seed, "predictive"), _REPLICATES, at_best=True)


def _statistics(rows: pd.DataFrame) -> dict[str, Callable[[Array], Array]]:
    """Functions of the standardised residuals, by (draw, row), that apply to this source."""
    is_dated = rows["year"].notna().all() and not rows.duplicated(["year", "age"]).any()
    years = rows["year"].to_numpy() if is_dated else 2 * np.arange(len(rows))
    ages = rows["age"].fillna(-1).to_numpy(float)
    before = pd.MultiIndex.from_arrays([years, ages]).get_indexer(
        pd.MultiIndex.from_arrays([years - 1, ages])
    )
    paired = np.flatnonzero(before >= 0)
    in_year = years[:, None] == np.unique(years)

    def spread(z: Array) -> Array:
        return np.sqrt((z**2).mean(axis=1))

    def autocorrelation(z: Array) -> Array:
        return (z[:, paired] * z[:, before[paired]]).sum(axis=1) / (z**2).sum(axis=1)

    statistics = {"spread": spread, "largest": lambda z: np.abs(z).max(axis=1)}
    if len(paired) > 1:
        statistics["autocorrelation"] = autocorrelation
    if in_year.shape[1] < len(years):
        statistics["year effect"] = lambda z: spread(z @ (in_year / np.sqrt(in_year.sum(axis=0))))
    return statistics
