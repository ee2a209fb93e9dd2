"""Do data that the fitted model makes up look like the real ones?"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfish._keywords import checks_keywords
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.diagnose.common import LEVEL, holm, random, require, require_observations
from bayesfish.errors import InputError

_REPLICATES = 2000


@checks_keywords
def predictive_intervals(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """Each observation beside the 90% interval of its replicates.

    Returns:
        `source, year, age, observed, estimate, lower, upper, inside`.
    """
    rows, _, replicated = _replicate(fit, seed)
    estimate, lower, upper = np.exp(np.quantile(replicated, [0.5, 0.05, 0.95], axis=0))
    observed = np.exp(rows["observed"])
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

    Returns:
        `source, statistic, observed, lower, upper, p_value, p_adjusted, passed`. The limits hold
        90% of the replicates. `p_value` is the share of draws whose replicate is the larger, and
        a row passes at p >= 0.05.
    """
    rows, prediction, replicated = _replicate(fit, seed)
    real = (rows["observed"].to_numpy() - prediction.mean) / prediction.sd
    made_up = (replicated - prediction.mean) / prediction.sd
    results = []
    for source, group in rows[rows["weight"] > 0].groupby("source", sort=False):
        for name, statistic in _statistics(group).items():
            seen, expected = statistic(real[:, group.index]), statistic(made_up[:, group.index])
            p_value = ((expected >= seen).sum() + 1) / (len(seen) + 1)
            limits = np.quantile(expected, [0.05, 0.95])
            results.append((source, name, np.median(seen), *limits, p_value))
    columns = ["source", "statistic", "observed", "lower", "upper", "p_value"]
    table = pd.DataFrame(results, columns=columns)
    return table.assign(p_adjusted=holm(table["p_value"]), passed=table["p_value"] >= LEVEL)


def _replicate(fit: Fit, seed: int | None) -> tuple[pd.DataFrame, Prediction, Array]:
    require(fit, "A predictive check")
    require_observations(fit, "A predictive check")
    if fit.method == "xsa":
        raise InputError("A predictive check needs a likelihood, and XSA has none.")
    # Draws around an ML estimate ignore curvature, and would all fit the data worse than it does.
    draws = fit._draws(_REPLICATES) if fit.best is None else fit.best.expand_dims("sample")
    found = fit._problem.predict(draws)
    repeat = np.arange(_REPLICATES) % len(found.mean)
    sd = np.broadcast_to(found.sd, found.mean.shape)
    prediction = replace(found, mean=found.mean[repeat], sd=sd[repeat])
    rows = fit._problem.observations.reset_index(drop=True)
    return rows, prediction, prediction.draw(random(fit, seed, "predictive"))


def _statistics(rows: pd.DataFrame) -> dict[str, Callable[[Array], Array]]:
    """Functions of the standardised residuals, by (draw, row), that apply to this source."""
    years, ages = rows["year"].to_numpy(), rows["age"].fillna(-1).to_numpy(float)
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
