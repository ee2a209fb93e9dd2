"""The residuals of a model with states, in which ordinary residuals mislead."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesfish._keywords import checks_keywords
from bayesfish.assess.fit import Fit
from bayesfish.diagnose.common import holm, random, require, require_table
from bayesfish.errors import InputError

# How many years and ages apart the neighbours of each kind are.
_NEIGHBOURS = {"years": (1, 0), "ages": (0, 1), "cohorts": (1, 1)}
_LEAST_PAIRS = 10


def has_states(fit: Fit) -> bool:
    return fit.method != "ensemble" and fit._problem.has_states


def one_step_residuals(fit: Fit) -> pd.DataFrame:
    """Each observation of a fit with states against its prediction from those before it.

    The order is by year, source and age, and the parameters are held at their estimates. Where the
    model is right, these are independent and standard normal. The first year's say little.

    Args:
        fit: The fit to check.

    Returns:
        `source, year, age, standardized`.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("state-space").optimize(stock, draws=50)
        >>> table = bf.diagnose.one_step_residuals(fit)
    """
    _require_states(fit, "One-step-ahead residuals")
    if "one_step" not in fit._cache:
        draws = fit._draws(500) if fit.best is None else fit.best.expand_dims("sample")
        fit._cache["one_step"] = fit._problem.one_step_residuals(draws)
    rows = fit._problem.observations[["source", "year", "age"]]
    return rows.assign(standardized=fit._cache["one_step"])


@checks_keywords
def process_residuals(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """The standardised shocks to log numbers and log F of a state-space fit, in one random draw.

    A draw has shocks of the right size, which the estimates do not: they are shrunk towards zero.

    Args:
        fit: The fit to check.
        seed: For the random numbers. By default, the fit's.

    Returns:
        `process, year, age, standardized`.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("state-space").optimize(stock, draws=50)
        >>> table = bf.diagnose.process_residuals(fit)
    """
    _require_states(fit, "Process residuals")
    rng, draws, shocks = random(fit, seed, "process"), fit._draws(), fit._problem.process_residuals
    if fit.best is not None:
        return shocks(fit.best.expand_dims("sample"), rng)
    return shocks(draws.isel(sample=rng.integers(draws.sizes["sample"], size=1)))


def independence(residuals: pd.DataFrame) -> pd.DataFrame:
    """Test one-step-ahead or process residuals for a bias, and for ties between neighbours.

    Returns:
        `source, statistic, n, value, p_value, p_adjusted`. The statistics are the `mean`, and the
        correlation of neighbours along `years`, `ages` and `cohorts`.
    """
    if isinstance(residuals, pd.DataFrame):
        residuals = residuals.rename(columns={"process": "source"})
    require_table(residuals, "one_step_residuals", "source", "year", "age", "standardized")
    rows = []
    table = residuals.dropna(subset="standardized").fillna({"age": -9})
    for source, own in table[table["year"] > table["year"].min()].groupby("source", sort=False):
        z = own["standardized"]
        rows.append((source, "mean", len(z), z.mean()))
        for name, (years, ages) in _NEIGHBOURS.items():
            later = own.assign(year=own["year"] + years, age=own["age"] + ages)
            pairs = own.merge(later, on=["year", "age"])
            if len(pairs) >= _LEAST_PAIRS:
                rho = pairs["standardized_x"].corr(pairs["standardized_y"])
                rows.append((source, name, len(pairs), rho))
    found = pd.DataFrame(rows, columns=["source", "statistic", "n", "value"])
    p_value = 2 * ndtr(-np.abs(found["value"]) * np.sqrt(found["n"]))
    return found.assign(p_value=p_value, p_adjusted=holm(p_value))


def _require_states(fit: Fit, what: str) -> None:
    require(fit, what)
    if not has_states(fit):
        raise InputError(
            f'{what} need a model with states, such as "state-space", and any code of yours that '
            "it has. For this fit, use `bf.diagnose.residuals`."
        )
