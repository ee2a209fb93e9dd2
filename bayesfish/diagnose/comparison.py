"""Which model predicts the observations best?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayesfish._types import Array
from bayesfish.assess import compat
from bayesfish.assess.fit import Fit
from bayesfish.diagnose.common import require, require_observations
from bayesfish.errors import InputError

PARETO_K_LIMIT = 0.7
CELL = ["source", "year", "age"]


def loo(fit: Fit) -> pd.DataFrame:
    """How well each log observation is predicted from the others, by PSIS-LOO.

    Returns:
        `source, year, age, elpd, pareto_k`. Above a k of 0.7 the observation moves the fit so
        much that its `elpd` is not reliable.
    """
    require(fit, "PSIS-LOO", "nuts")
    elpd, pareto_k = compat.pointwise(compat.leave_one_out(_log_likelihood(fit)))
    return _observations(fit)[CELL].assign(elpd=elpd, pareto_k=pareto_k).reset_index(drop=True)


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same observations, best first: by PSIS-LOO, or by AIC for ML fits.

    Returns:
        For NUTS, `model, elpd, se, p_loo, difference, difference_se, weight, high_k, converged`,
        with stacking weights and the count of Pareto k above 0.7. For ML, `model, nll,
        parameters, aic, difference, weight, converged`, with Akaike weights.
    """
    require_named_fits(fits)
    methods = {"nuts" if fit._is_sampled else fit.method for fit in fits.values()}
    if methods not in ({"nuts"}, {"ml"}):
        raise InputError(
            f"These fits are by {' and '.join(sorted(methods))}. To compare them, fit all by "
            "NUTS, for PSIS-LOO, or all by maximum likelihood, for AIC."
        )
    _require_same_observations(fits)
    table = _by_loo(fits) if methods == {"nuts"} else _by_aic(fits)
    table.insert(0, "model", list(fits))
    table["converged"] = [fit.converged for fit in fits.values()]
    return table.sort_values("difference", kind="stable", ignore_index=True)


def require_named_fits(fits: Any) -> None:
    named = isinstance(fits, Mapping) and all(isinstance(name, str) for name in fits)
    if not named or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('Give two or more fits by name, as in {"base": fit, "high M": other}.')


def _by_aic(fits: Mapping[str, Fit]) -> pd.DataFrame:
    table = pd.DataFrame([fit.statistics for fit in fits.values()])[["nll", "parameters"]]
    aic = 2 * table["nll"] + 2 * table["parameters"]
    return table.assign(aic=aic, difference=aic - aic.min(), weight=softmax(-aic / 2))


def _by_loo(fits: Mapping[str, Fit]) -> pd.DataFrame:
    results, within_sample = {}, []
    for name, fit in fits.items():
        log_likelihood = _log_likelihood(fit, _observations(fit).sort_values(CELL))
        results[name] = compat.leave_one_out(log_likelihood)
        draws = log_likelihood[..., 0].size
        within_sample.append(logsumexp(log_likelihood, axis=(0, 1), b=1 / draws).sum())
    elpd, pareto_k = np.array([compat.pointwise(r) for r in results.values()]).swapaxes(0, 1)
    total, root_n = elpd.sum(axis=1), np.sqrt(elpd.shape[1])
    behind = elpd[total.argmax()] - elpd
    return pd.DataFrame(
        {
            "elpd": total,
            "se": root_n * elpd.std(axis=1),
            "p_loo": np.array(within_sample) - total,
            "difference": behind.sum(axis=1),
            "difference_se": root_n * behind.std(axis=1),
            "weight": list(compat.stacking_weights(results).values()),
            "high_k": (pareto_k > PARETO_K_LIMIT).sum(axis=1),
        }
    )


def _observations(fit: Fit) -> pd.DataFrame:
    """Those that count, indexed by their place in the likelihood."""
    require_observations(fit, "A measure of prediction")
    return fit._problem.observations.reset_index(drop=True).query("weight > 0")


def _log_likelihood(fit: Fit, rows: pd.DataFrame | None = None) -> Array:
    places = (_observations(fit) if rows is None else rows).index
    values = fit._problem.log_likelihood(fit._draws())[:, places]
    return values.reshape(fit.posterior.sizes["chain"], -1, len(places))


def _require_same_observations(fits: Mapping[str, Fit]) -> None:
    (first, base), *others = ((name, _observations(fit)) for name, fit in fits.items())
    for name, rows in others:
        both = base.merge(rows, how="outer", on=CELL)
        same = np.isclose(both["observed_x"], both["observed_y"], rtol=0, atol=1e-9)
        differing = both[~(same & np.isclose(both["weight_x"], both["weight_y"]))]
        if len(differing):
            raise InputError(
                f"'{first}' and '{name}' were fitted to different observations or weights "
                f"({len(differing)} differ, in {', '.join(differing['source'].unique())}), so "
                "their likelihoods cannot be compared. Fit both to the same data, or compare "
                "their hindcasts."
            )
