"""Patterns in the residuals and in the process deviations."""

from math import comb
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.own_dynamics import STEP_VALUES
from bayesfish.diagnose.common import LEVEL, holm, require_fit
from bayesfish.diagnose.state_residuals import has_states, one_step_residuals
from bayesfish.errors import InputError
from bayesfish.population.production import step

_LOESS_SPAN = 0.75


def residuals(fit: Fit) -> pd.DataFrame:
    """Each observation's residual, log(observed/fitted), with what its plots need.

    Args:
        fit: The fit to check.

    Returns:
        The columns of `Fit.residuals`, and within each source: `trend`, a loess line of the
        residual on the year; `normal_quantile`, for a Q-Q plot of `standardized`; and `previous`,
        the residual of the year before at the same age. For a state-space model, `standardized` is
        the one-step-ahead residual.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.residuals(fit)
    """
    require_fit(fit, "A table of residuals")
    table = fit.residuals().reset_index(drop=True)
    if has_states(fit):
        ahead = one_step_residuals(fit)["standardized"].to_numpy()
        table.loc[: len(ahead) - 1, "standardized"] = ahead
    by_source = table.groupby("source", sort=False)
    trend, dated = np.full(len(table), np.nan), table.dropna(subset=["year", "residual"])
    for _, rows in dated.groupby("source", sort=False):
        trend[rows.index] = loess(rows["year"].to_numpy(float), rows["residual"].to_numpy())
    scores = by_source["standardized"]
    share = (scores.rank(method="first") - 0.5) / scores.transform("count")
    earlier = dated[["source", "age"]].assign(year=dated["year"] + 1, previous=dated["residual"])
    earlier = earlier.drop_duplicates(["source", "year", "age"])
    table = table.assign(trend=trend, normal_quantile=ndtri(share))
    return table.merge(earlier, how="left", on=["source", "year", "age"])


def runs_test(fit: Fit, *, by_age: bool = False) -> pd.DataFrame:
    """Test each source for long runs of residuals with one sign, and give their size.

    The p-value is the exact chance of so few runs, were the signs in random order. A source with
    ages is tested on its mean standardised residual of each year, or with `by_age` age by age.
    Totals are then left out.

    Args:
        fit: The fit to check.
        by_age: Whether to test each age apart.

    Returns:
        `source, [age,] n, runs, expected_runs, p_value, p_adjusted, rmse, lag1, passed`. A row
        passes at p >= 0.05. `p_adjusted` allows for the count of rows, by Holm's method. `rmse`
        is that of the log residuals, and `lag1` is their autocorrelation.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.runs_test(fit)
    """
    table = residuals(fit).dropna(subset=["year", "residual"])
    if table.empty or (by_age and table["age"].isna().all()):
        raise InputError(
            f"The fit has no observations{' by age' * by_age}, and so no runs to test."
        )
    keys = ["source", "age"] if by_age else ["source"]
    rows = []
    for key, group in table.groupby(keys, sort=False):
        yearly = group.groupby("year")["standardized"].mean().dropna().to_numpy()
        mean = group["residual"].mean()
        now, before = group["residual"] - mean, group["previous"] - mean
        with np.errstate(invalid="ignore"):
            lag1 = (now * before).sum(min_count=1) / np.float64((now**2).sum())
        rmse = np.sqrt((group["residual"] ** 2).mean())
        rows.append(
            {**dict(zip(keys, key, strict=True)), **count_runs(yearly), "rmse": rmse, "lag1": lag1}
        )
    result = pd.DataFrame(rows)
    result.insert(len(keys) + 4, "p_adjusted", holm(result["p_value"]))
    return result.assign(passed=result["p_value"] >= LEVEL)


def process_deviations(fit: Fit) -> pd.DataFrame:
    """The log deviations of recruits from their curve, or of biomass from its production.

    Args:
        fit: The fit to check.

    Returns:
        `process, year, estimate, lower, upper`, with a 90% interval. It is empty where the model
        has no such process.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("state-space").optimize(stock, draws=50)
        >>> table = bf.diagnose.process_deviations(fit)
    """
    require_fit(fit, "A table of process deviations")
    columns = ["process", "year", "estimate", "lower", "upper"]
    process = "recruitment" if "f" in fit.posterior else "biomass"
    drawn = deviations(fit, fit._draws())
    if drawn is None:
        return pd.DataFrame(columns=columns)
    estimate, lower, upper = np.quantile(drawn, [0.5, 0.05, 0.95], axis=0)
    if fit.best is not None:
        estimate = np.ravel(deviations(fit, fit.best.expand_dims("sample")))  # type: ignore[arg-type]
    values = process, fit.stock.years, estimate, lower, upper
    return pd.DataFrame(dict(zip(columns, values, strict=True)))


def deviations(fit: Fit, draws: xr.Dataset) -> Array | None:
    """By (sample, year). That of biomass is the error at the end of the year."""
    if "recruitment_deviation" in draws:
        return draws["recruitment_deviation"].values
    if "process_sd" not in draws or not draws["process_sd"].any():
        return None
    if STEP_VALUES in draws:
        return draws["process_deviation"].values
    biomass = np.column_stack([draws["biomass"].values, draws["biomass_next"].values])
    expected = step(
        biomass[:, :-1],
        *(draws[name].values.reshape(len(biomass), -1) for name in ("r", "K", "p")),
        harvest_rate=draws["harvest_rate"].values,
        dynamics=getattr(fit.resolved_model, "dynamics", "discrete"),
        max_rate=np.inf,
    )
    return np.log(biomass[:, 1:] / expected.biomass)


def count_runs(values: Array) -> dict[str, Any]:
    """Wald and Wolfowitz's test for too few runs, from their exact distribution."""
    signs = values[values != 0] > 0
    n, above = len(signs), int(signs.sum())
    below = n - above
    runs = int((signs[1:] != signs[:-1]).sum()) + (n > 0)

    def orders(count: int) -> int:
        """The orders of the signs that have this many runs."""
        more, fewer = (count - 1) // 2, (count - 2) // 2
        return sum(
            comb(above - 1, i) * comb(below - 1, j) for i, j in ((more, fewer), (fewer, more))
        )

    if above and below:
        p_value = sum(map(orders, range(2, runs + 1))) / comb(n, above)
    else:  # there is only one order, so take the chance that fair signs all agree
        p_value = min(1.0, 0.5 ** (n - 1))
    expected = 1 + 2 * above * below / max(n, 1)
    return {"n": n, "runs": runs, "expected_runs": expected, "p_value": p_value}


def loess(x: Array, y: Array) -> Array:
    """Cleveland's local linear fit at each x, with tricubic weights over the nearest points."""
    places, back = np.unique(x, return_inverse=True)
    offset = x - places[:, None]
    nearest = min(len(x), max(int(_LOESS_SPAN * len(x)), 4))
    reach = np.sort(np.abs(offset), axis=1)[:, [nearest - 1]].clip(min=1e-9)
    weight = (1 - np.minimum(np.abs(offset) / reach, 1) ** 3) ** 3
    weight /= weight.sum(axis=1, keepdims=True)
    center = (weight * offset).sum(axis=1, keepdims=True)
    spread = (weight * (offset - center) ** 2).sum(axis=1)
    slope = (weight * (offset - center)) @ y / np.where(spread > 1e-12, spread, np.inf)
    return (weight @ y - slope * center[:, 0])[back]
