"""Uncertainty from refitting altered data, and from the curvature of the likelihood."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish._types import Array
from bayesfish.assess.fit import ESTIMATES, Fit
from bayesfish.diagnose.common import random, require
from bayesfish.errors import InputError, suggest
from bayesfish.inference.nuts import by_chain

_KINDS = ("residual", "parametric")
# With a larger share of failed refits, those that are left no longer stand for the whole.
_MOST_FAILED = 0.05
_JACKKNIFE_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Refits that each leave out one year of the indices.

    Attributes:
        fit: With draws from the jackknife's covariance, on the log scale.
        summary: `quantity, estimate, bias, se, corrected`.
        influence: `year, quantity, estimate, change, converged`, where `change` is relative to
            the estimate from all years.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.jackknife(fit).influence
    """

    fit: Fit
    summary: pd.DataFrame
    influence: pd.DataFrame


@checks_keywords
def bootstrap(
    fit: Fit,
    *,
    kind: Literal["residual", "parametric"] = "residual",
    replicates: int = 1000,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Refit by maximum likelihood to observations that are drawn anew about the fitted values.

    The residual bootstrap draws from each source's own standardised residuals, centred and
    widened by sqrt(n/(n - k)) for the k parameters fitted. The parametric one draws from the
    fitted error distribution. Each draw of the result is one refit.

    Args:
        fit: By maximum likelihood.
        kind: "residual" or "parametric".
        replicates: How many refits.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        A fit whose draws are the refits.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> resampled = bf.diagnose.bootstrap(fit, replicates=20, seed=1)
    """
    began = time.perf_counter()
    if kind not in _KINDS:
        raise InputError(f"There is no '{kind}' bootstrap. {suggest(kind, _KINDS)}")
    require_count("replicates", replicates, 2)
    fit = likelihood_fit(fit, "A bootstrap")
    problem, rng = fit._problem, random(fit, seed, kind)
    rows, fitted = problem.observations, problem.predict(at_best(fit))
    # An observation with half the weight counts as one with twice the variance.
    scale = fitted.sd[0] / np.sqrt(rows["weight"].where(rows["weight"] > 0, 1).to_numpy())
    shape = (replicates, len(rows))
    if kind == "parametric":
        observed = replace(fitted, mean=np.broadcast_to(fitted.mean, shape), sd=scale).draw(rng)
    else:
        spare = len(rows) - problem.count_parameters()
        if spare < 1:
            raise InputError("The model has no fewer parameters than observations. Simplify it.")
        errors, residuals = np.empty(shape), (rows["observed"].to_numpy() - fitted.mean[0]) / scale
        for own in rows.groupby("source", sort=False).indices.values():
            errors[:, own] = rng.choice(
                residuals[own] - residuals[own].mean(), (replicates, own.size)
            )
        observed = fitted.mean + scale * errors * np.sqrt(len(rows) / spare)
    draws, converged = _refit(fit, observed, rng, progress)
    result = _resampled(fit, f"{kind}-bootstrap", draws.isel(sample=converged), converged, began)
    return replace(result, seed=fit.seed if seed is None else int(seed))


@checks_keywords
def jackknife(fit: Fit, *, seed: int | None = None, progress: Progress | None = None) -> Jackknife:
    """Refit by maximum likelihood without each year's index values in turn.

    From the n refits, the bias is (n - 1)(mean - estimate), and the variance is (n - 1) times
    their mean square deviation. A quantity that varies in time is taken in the last catch year.

    Args:
        fit: The fit to check.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        The refits, with their biases and each year's influence.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> refits = bf.diagnose.jackknife(fit)
    """
    began = time.perf_counter()
    fit = likelihood_fit(fit, "The jackknife")
    rng, rows = random(fit, seed, "jackknife"), fit._problem.observations
    of_index = rows["source"].isin([index.name for index in fit.stock.indices]).to_numpy()
    years = np.unique(rows["year"][of_index])
    if years.size < 3:
        raise InputError("The jackknife needs index values in three or more years.")
    left_out = of_index & (rows["year"].to_numpy() == years[:, None])
    draws, converged = _refit(fit, np.where(left_out, np.nan, rows["observed"]), rng, progress)

    best, each = last_values(at_best(fit)).iloc[0], last_values(draws)
    each = each.loc[:, each.std() > 0]
    best, good, n = best[each.columns], each[converged], converged.sum()
    bias, se = (n - 1) * (good.mean() - best), np.sqrt(n - 1) * good.std(ddof=0)
    summary = pd.DataFrame({"estimate": best, "bias": bias, "se": se, "corrected": best - bias})
    influence = each.assign(year=years, converged=converged).melt(
        ["year", "converged"], var_name="quantity", value_name="estimate"
    )
    influence["change"] = influence["estimate"] / influence["quantity"].map(best) - 1
    mixing = rng.standard_normal((_JACKKNIFE_DRAWS, n)) * np.sqrt((n - 1) / n)
    spread = _widen(draws.isel(sample=converged), at_best(fit), mixing)
    return Jackknife(
        _resampled(fit, "jackknife", spread, converged, began),
        summary.rename_axis("quantity").reset_index(),
        influence[["year", "quantity", "estimate", "change", "converged"]],
    )


def covariance(fit: Fit, quantities: Sequence[str] | None = None) -> pd.DataFrame:
    """The covariance of parameters and derived values, in the last year for those that vary.

    It comes from the delta method for maximum likelihood, and from the draws otherwise.

    Args:
        fit: The fit to check.
        quantities: Their names; by default the main ones.

    Returns:
        A square table, by quantity.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.covariance(fit, ["r", "K"])
    """
    if not isinstance(fit, Fit) or fit.method == "xsa":
        raise InputError("A covariance needs a Fit with uncertainty, from `sample` or `optimize`.")
    if fit.method != "ml":
        table = last_values(fit._draws(), quantities).cov()
    else:
        problem = fit._problem
        with threadpool_limits(1):
            optimum = problem.maximize(np.random.default_rng(fit.seed))
        moves = 1e-3 * np.linalg.cholesky(optimum.covariance()).T
        up, down = (
            last_values(problem.derive(optimum.theta + m), quantities) for m in (moves, -moves)
        )
        slopes = (up - down) / 2e-3
        table = slopes.T @ slopes
    if quantities is None:
        size = last_values(fit._draws(10)).abs().max()
        varies = np.sqrt(np.diag(table)) > 1e-8 * size
        table = table.loc[varies, varies]
    return table


def standard_errors(fit: Fit, quantities: Sequence[str] | None = None) -> pd.Series:
    """The square roots of the diagonal of `covariance`.

    Args:
        fit: The fit to check.
        quantities: Their names; by default the main ones.

    Returns:
        A value for each quantity.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> errors = bf.diagnose.standard_errors(fit, ["r", "K"])
    """
    table = covariance(fit, quantities)
    return pd.Series(np.sqrt(np.diag(table)), table.index, name="se")


def likelihood_fit(fit: Fit, check: str) -> Fit:
    """The fit itself if it is by maximum likelihood, and else that fit of its model and data."""
    require(fit, check, "ml" if getattr(fit, "method", None) == "xsa" else None)
    return fit if fit.method == "ml" else fit.model._optimize(fit.stock, fit.seed, 1000)


def at_best(fit: Fit) -> xr.Dataset:
    assert fit.best is not None
    return fit.best.expand_dims("sample")


def last_values(draws: xr.Dataset, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A column for each single number, or for a series in its last year."""
    known = [str(n) for n, value in draws.items() if set(value.dims) <= {"sample", "year"}]
    wanted = (
        [n for n in ESTIMATES if n in known] if names is None else np.atleast_1d(names).tolist()
    )
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(*(f"The fit has no quantity '{n}'. {suggest(n, known)}" for n in unknown))
    size = draws.sizes["sample"]
    return pd.DataFrame({name: draws[name].values.reshape(size, -1)[:, -1] for name in wanted})


def _refit(
    fit: Fit, observed: Array, rng: np.random.Generator, progress: Progress | None
) -> tuple[xr.Dataset, np.ndarray]:
    """The best values for each row of log observations, and whether its search converged."""
    problem = fit._problem
    if problem.refits_in_batches:
        best = at_best(fit)
        found, _, converged = problem.refit_rows(observed, previous=problem.free_values(best))
        variables = {name: (value.dims, found[str(name)]) for name, value in best.items()}
        draws = xr.Dataset(variables, coords=best.coords)
    else:
        each, converged = [], np.zeros(len(observed), dtype=bool)
        with threadpool_limits(1):
            theta = problem.maximize(np.random.default_rng(fit.seed)).theta
            for done, row in enumerate(observed):
                if progress:
                    progress("Refits", done, len(observed))
                try:
                    other = problem.model._problem(problem.with_observations(row))
                    optimum = other.maximize(rng, theta if other.labels == problem.labels else None)
                except InputError:
                    each.append(at_best(fit) * np.nan)
                else:
                    each.append(other.derive(optimum.theta[None]))
                    converged[done] = optimum.converged
        draws = _stack(each, at_best(fit))
    if progress:
        progress("Refits", len(observed), len(observed))
    if converged.sum() < 2:
        raise InputError(
            f"Only {converged.sum()} of {converged.size} refits converged, so the data do not "
            "settle this model. Simplify it, or sample it with priors."
        )
    return draws, converged


def _stack(each: list[xr.Dataset], best: xr.Dataset) -> xr.Dataset:
    """Along `sample`. A variable whose shape changed with the data keeps its best value."""
    variables = {}
    for name, value in best.items():
        own = [
            one[name] if name in one and one[name].shape == value.shape else value for one in each
        ]
        variables[name] = (value.dims, np.concatenate([part.values for part in own]), value.attrs)
    return xr.Dataset(variables, coords=best.coords)


def _widen(draws: xr.Dataset, best: xr.Dataset, mixing: Array) -> xr.Dataset:
    """The best values plus these mixtures of the refits' deviations, on a scale without limits."""
    variables = {}
    for name, variable in draws.items():
        values, center = variable.values, best[name].values
        with np.errstate(all="ignore"):
            there: Any = np.log1p if name == "p" else np.arctanh if "rho" in str(name) else np.log
            back: Any = {np.log1p: np.expm1, np.arctanh: np.tanh, np.log: np.exp}[there]
            if there is np.log and not (name in ESTIMATES or (np.nan_to_num(values) >= 0).all()):
                there = back = np.positive
            deviations = np.nan_to_num(
                there(values) - there(values).mean(axis=0), posinf=0, neginf=0
            )
            wide = back(there(center) + np.tensordot(mixing, deviations, axes=1))
        constant = (values == values[:1]).all(axis=0)
        variables[name] = (variable.dims, np.where(constant, center, wide), variable.attrs)
    return xr.Dataset(variables, coords=best.coords)


def _resampled(
    fit: Fit, method: str, draws: xr.Dataset, converged: np.ndarray, began: float
) -> Fit:
    failed, alerts = int((~converged).sum()), list(fit.warnings)
    if failed:
        alerts.append(
            f"{failed} of {converged.size} refits found no maximum and were left out, so the "
            "intervals are too narrow. Bound or fix the vague parameters, or sample with priors."
        )
    if len(fit._problem.labels) > fit._problem.count_parameters():
        alerts.append(
            "Resampling holds the fitted process deviations as they are, so its intervals leave "
            "out part of their uncertainty. Prefer NUTS for this model."
        )
    seconds = dict(fit.statistics["seconds"])
    seconds["fit"] += time.perf_counter() - began
    counts = {"replicates": converged.size, "failed": failed, "seconds": seconds}
    return replace(
        fit,
        method=method,
        posterior=by_chain(draws),
        converged=fit.converged and failed <= _MOST_FAILED * converged.size,
        statistics={**fit.statistics, **counts},
        warnings=tuple(alerts),
    )
