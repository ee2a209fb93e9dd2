"""What do the priors say, and how much of the answer is theirs?"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish._types import Array
from bayesfish.assess import compat, to_arviz
from bayesfish.assess.fit import Fit
from bayesfish.assess.priors import Prior
from bayesfish.diagnose.common import elements, random, require, stacked, status_names
from bayesfish.diagnose.refitting import Method, Refitter, require_method

SENSITIVITY_LIMIT = 0.05
_DRAWS = 2000
_REFERENCE_POINTS = ("msy", "bmsy", "fmsy")


@checks_keywords
def prior_draws(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """Draws of the single parameters and of the last year's status, before and after the data.

    A flat prior cannot be drawn from. Its parameter then has only posterior draws, and so may
    the status.

    Args:
        fit: The fit to check.
        seed: For the random numbers. By default, the fit's.

    Returns:
        `quantity, kind, source, value`, where `kind` is "parameter" or "status" and `source` is
        "prior" or "posterior".

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.prior_draws(fit)
    """
    require(fit, "A comparison with the priors", "nuts")
    joint = to_arviz.prior_draws(fit, random(fit, seed, "prior"), _DRAWS)
    posterior = fit._draws(_DRAWS)
    parameters = _parameters(fit, posterior)
    if "year" in joint.dims:
        prior = _status(fit, joint) | _parameters(fit, joint)
    else:
        prior = elements(joint, map(str, joint))
    tables = []
    for name, values in (_status(fit, posterior) | parameters).items():
        kind = "parameter" if name in parameters and name not in _REFERENCE_POINTS else "status"
        for source, draws in (("prior", prior.get(name, np.empty(0))), ("posterior", values)):
            labels = {"quantity": name, "kind": kind, "source": source}
            tables.append(pd.DataFrame(labels | {"value": draws[np.isfinite(draws)]}))
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


@checks_keywords
def prior_posterior(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """The median and 90% interval of each quantity of `prior_draws`, before and after the data.

    Args:
        fit: The fit to check.
        seed: For the random numbers. By default, the fit's.

    Returns:
        `quantity, kind, prior_lower, prior_median, prior_upper, lower, median, upper,
        contraction`. The contraction is 1 - (posterior spread/prior spread)^2, on the log scale
        for what is positive: near 0 the data said little, and near 1 they said it all.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.prior_posterior(fit)
    """
    return summarize_draws(prior_draws(fit, seed=seed))


def summarize_draws(draws: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (quantity, kind), table in draws.groupby(["quantity", "kind"], sort=False):
        pair = [table["value"][table["source"] == source] for source in ("prior", "posterior")]
        limits = [limit for values in pair for limit in values.quantile([0.05, 0.5, 0.95])]
        scaled = np.log(limits) if limits[0] > 0 and limits[3] > 0 else limits
        before, after = scaled[2] - scaled[0], scaled[5] - scaled[3]
        rows.append((quantity, kind, *limits, 1 - (after / before) ** 2 if before > 0 else np.nan))
    limit_names = ["prior_lower", "prior_median", "prior_upper", "lower", "median", "upper"]
    return pd.DataFrame(rows, columns=["quantity", "kind", *limit_names, "contraction"])


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How the status moves as each prior, or the likelihood, is raised to a power near 1.

    This is the power scaling of Kallioinen et al. (2024). A positive parameter's prior is scaled
    as a density of its log, so one that is flat in the log has no effect. Each single parameter
    is also tried against its own prior, since a very tight prior barely moves anything else.

    Args:
        fit: The fit to check.

    Returns:
        `prior, quantity, prior_sensitivity, likelihood_sensitivity, shift, diagnosis, passed`.
        A row passes below a prior sensitivity of 0.05. `shift` is the move of the quantity's
        mean, in posterior sds, for each doubling of the prior's power.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.prior_sensitivity(fit)
    """
    require(fit, "The check of prior sensitivity", "nuts")
    problem, draws, chains = fit._problem, fit._draws(), fit.posterior.sizes["chain"]
    status, parameters = _status(fit, draws), _parameters(fit, draws)
    quantities = pd.DataFrame(status | parameters)
    quantities = quantities.loc[:, quantities.std() > 1e-12 * quantities.abs().max()]
    # Ratios matter for what is positive, and the log keeps a long tail from ruling the result.
    quantities = quantities.apply(lambda values: np.log(values) if values.min() > 0 else values)

    def sensitivity(names: list[str], log_density: Array) -> Array:
        values = quantities[names].to_numpy().reshape(chains, -1, len(names))
        return compat.power_sensitivity(values, log_density.reshape(chains, -1))

    names = list(quantities)
    to_data = pd.Series(sensitivity(names, problem.log_likelihood(draws).sum(axis=1)), names)
    tables = []
    for prior, density in problem.log_priors(draws).items():
        # The priors of single indices come as densities of the log already.
        if prior in problem.priors and prior in draws and "index" not in draws[prior].dims:
            density = density + _log_jacobian(problem.priors[prior], draws[prior].values)
        moved = [n for n in names if n in status or prior in (n, n.partition("[")[0])]
        scores = (quantities[moved] - quantities[moved].mean()) / quantities[moved].std()
        columns = {
            "prior": prior,
            "quantity": moved,
            "prior_sensitivity": sensitivity(moved, density),
            "likelihood_sensitivity": to_data[moved].to_numpy(),
            "shift": np.log(2) * (density - density.mean()) @ scores.to_numpy() / len(density),
        }
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    passed = table["prior_sensitivity"] < SENSITIVITY_LIMIT
    weak_data = table["likelihood_sensitivity"] < SENSITIVITY_LIMIT
    diagnosis = np.where(weak_data, "strong prior, weak data", "prior and data pull apart")
    return table.assign(diagnosis=np.where(passed, "", diagnosis), passed=passed)


@checks_keywords
def widen_priors(
    fit: Fit,
    *,
    method: Method = "quick",
    seed: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Refit with each influential prior of the model's own `priors` made much wider, in turn.

    Power scaling near 1 shows that a tight prior holds its parameter, but not whether the data
    would put it elsewhere. Here the power is far below 1: the spread is at least doubled, and is
    at least half of the median.

    Args:
        fit: The fit to check.
        method: As in `examine`.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        `prior, quantity, estimate, lower, upper, wide_estimate, wide_lower, wide_upper,
        converged, note, method`, for the status and the prior's own parameter. It is empty where
        no such prior failed `prior_sensitivity`.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.widen_priors(fit)
    """
    held = prior_sensitivity(fit).query("not passed")["prior"]
    require_method(fit, method)
    given: dict[str, Prior] = getattr(fit.model, "priors", {})
    rng, bands = random(fit, seed, "widen"), ["estimate", "lower", "upper"]
    tables = []
    for name in (name for name in given if name in {*held, *map(for_all_indices, held)}):
        model = fit.model.replace(priors=given | {name: _wider(given[name])})
        wider = Refitter.of(fit, method).with_model(model)
        label = f"Widening the prior on {name}"
        ((_, refit, result),) = wider.each({name: lambda: fit.stock}, rng, label, progress)
        before = _bands(wider.base, name).set_axis(bands, axis=1)
        after = _bands(refit, name).set_axis(bands, axis=1) if refit else before * np.nan
        table = before.join(after.add_prefix("wide_")).rename_axis("quantity").reset_index()
        tables.append(table.assign(prior=name, **result))
    columns = ["prior", "quantity", *bands, *(f"wide_{b}" for b in bands)]
    columns += ["converged", "note", "method"]
    return stacked(tables, *columns) if tables else pd.DataFrame(columns=columns)


def for_all_indices(name: str) -> str:
    """The name of a parameter without its index's: `q[survey]` and `q__survey` are both `q`."""
    return re.split(r"\[|__", name)[0]


def _wider(prior: Prior) -> Prior:
    """The prior raised to a small power. One with only hard limits stays as it is."""
    if not prior._is_proper:
        return prior
    low, median, high = prior._quantile([0.16, 0.5, 0.84])
    factor = max(2.0, abs(median) / (high - low))
    if prior.table:
        return prior.replace(table=prior.table.flattened(factor**-2))
    if prior.alpha and prior.beta:
        # A shape below 1 would pile the mass on a limit.
        shape = min(prior.alpha, prior.beta) if prior.dist == "Beta" else prior.alpha
        power = min(1.0, max(factor**-2, 1 / shape))
        return prior.replace(alpha=prior.alpha * power, beta=prior.beta * power)
    if prior.lam:
        return prior.replace(lam=prior.lam / factor)
    return prior.replace(sigma=prior.sigma * factor) if prior.sigma else prior


def _bands(fit: Fit, prior: str) -> pd.DataFrame:
    draws = fit._draws()
    own = {n: v for n, v in _parameters(fit, draws).items() if prior in (n, for_all_indices(n))}
    return pd.DataFrame(_status(fit, draws) | own).quantile([0.5, 0.05, 0.95]).T


def _log_jacobian(prior: Prior, values: Array) -> Array | float:
    if prior._support()[0] < 0 or prior.dist == "Beta":
        return 0.0
    return np.log(values).reshape(len(values), -1).sum(axis=1)


def _parameters(fit: Fit, draws: xr.Dataset) -> dict[str, Array]:
    """Those that mean something alone, unlike the coefficients of a spline."""
    names = fit._problem.prior_names(draws)
    return elements(draws, [n for n in names if set(draws[n].dims) <= {"sample", "index"}])


def _status(fit: Fit, draws: xr.Dataset) -> dict[str, Array]:
    last = draws[[*status_names(fit), *(n for n in _REFERENCE_POINTS if n in draws)]].isel(year=-1)
    return {str(name): values.values for name, values in last.items()}
