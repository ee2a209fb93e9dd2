"""The self-test: can the model recover its own estimates from data that they would give?"""

from functools import partial

import numpy as np
import pandas as pd

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish.assess.fit import Fit
from bayesfish.diagnose.common import (
    count_unconverged,
    history,
    random,
    require,
    require_observations,
    require_table,
    stacked,
)
from bayesfish.diagnose.refitting import Method, Refitter


@checks_keywords
def self_test(
    fit: Fit,
    replicates: int = 20,
    *,
    method: Method = "quick",
    seed: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Simulate new observations from the fit, and refit them.

    The truth is the point estimate where there is one, and else another posterior draw for each
    replicate.

    Args:
        fit: The fit to check.
        replicates: How many data sets.
        method: As in `examine`.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        `replicate, quantity, year, truth, estimate, lower, upper, converged, note, method`.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.self_test(fit, 3)
    """
    require(fit, "The self-test")
    require_observations(fit, "The self-test")
    require_count("replicates", replicates, 2)
    rng, problem = random(fit, seed, "self-test"), fit._problem
    draws = fit._draws() if fit.best is None else fit.best.expand_dims("sample")
    truths = draws.isel(sample=rng.integers(draws.sizes["sample"], size=replicates))
    observed = problem.predict(truths).draw(rng)
    stocks = {k: partial(problem.with_observations, observed[k]) for k in range(replicates)}
    tables = []
    for k, refit, result in Refitter.of(fit, method).each(stocks, rng, "Self-test", progress):
        table = history(fit, refit)
        truth = np.concatenate([truths[name].values[k] for name in table["quantity"].unique()])
        tables.append(table.assign(replicate=k + 1, truth=truth, **result))
    return stacked(tables, "replicate", "quantity", "year", "truth")


def self_test_summary(self_test: pd.DataFrame) -> pd.DataFrame:
    """The median relative error, and the share of 90% intervals that hold the truth.

    Args:
        self_test: The table of `self_test`.

    Returns:
        `quantity, year, bias, coverage, replicates, unconverged`. `coverage` is NaN for a method
        that gives no intervals.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.self_test_summary(bf.diagnose.self_test(fit, 3))
    """
    columns = "replicate", "quantity", "year", "truth", "estimate", "lower", "upper", "converged"
    require_table(self_test, "self_test", *columns)
    table, truth = self_test, self_test["truth"]
    covered = truth.between(table["lower"], table["upper"]).astype(float)
    table = table.assign(
        error=table["estimate"] / truth.where(truth > 0) - 1,
        covered=covered.where(table["upper"] > table["lower"]),
    )
    summary = table.groupby(["quantity", "year"], sort=False).agg(
        bias=("error", "median"), coverage=("covered", "mean"), replicates=("estimate", "count")
    )
    return summary.reset_index().assign(unconverged=count_unconverged(table, "replicate"))
