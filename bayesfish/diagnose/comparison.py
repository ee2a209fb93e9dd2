"""Which model predicts the observations best?"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayesfish._keywords import checks_keywords
from bayesfish._types import Array
from bayesfish.assess import compat, predictions, to_arviz
from bayesfish.assess.fit import Fit
from bayesfish.diagnose.common import CELL, require, require_observations
from bayesfish.diagnose.skill import by_holdout
from bayesfish.errors import InputError

PARETO_K_LIMIT = 0.7


def loo(fit: Fit) -> pd.DataFrame:
    """How well each log observation is predicted from the others, by PSIS-LOO.

    Args:
        fit: The fit to check.

    Returns:
        `source, year, age, elpd, pareto_k`. Above a k of 0.7 the observation moves the fit so
        much that its `elpd` is not reliable.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.loo(fit)
    """
    require(fit, "PSIS-LOO", "nuts")
    rows, density = _log_likelihood(fit)
    elpd, pareto_k = compat.pointwise(compat.leave_one_out(density, to_arviz.posterior(fit)))
    return rows[CELL].assign(elpd=elpd, pareto_k=pareto_k).reset_index(drop=True)


@checks_keywords
def compare(
    fits: Mapping[str, Fit],
    by: Literal["likelihood", "holdout"] = "likelihood",
    *,
    years: int = 3,
    peels: int = 0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Rank fits of one stock, best first.

    Args:
        fits: By name.
        by: "likelihood" is PSIS-LOO, or AIC for ML fits, and needs the same observations.
            "holdout" refits each model without its last surveys, and ranks by the interval score
            of its predictions. It takes models of any family. With a production model among them,
            indices by age are summed to biomass.
        years: For "holdout", how many years are hidden.
        peels: For "holdout", the peels of a retrospective of each model; none by default.
        seed: Of the refits; by default each fit's own.

    Returns:
        For NUTS, `model, elpd, se, p_loo, difference, difference_se, weight, high_k, converged`,
        with stacking weights and the count of Pareto k above 0.7. For ML, `model, nll,
        parameters, aic, difference, weight, converged`, with Akaike weights. For "holdout",
        `model, coverage, interval_score, n, [rho, held,] difference, weight, converged`, with the
        stacking weights of the hidden values.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fits = {p: bf.model("biodyn", shape=float(p)).optimize(stock) for p in ("1", "2")}
        >>> table = bf.diagnose.compare(fits)
    """
    require_named_fits(fits)
    if by not in ("likelihood", "holdout"):
        raise InputError(f'by is {by!r}. Give "likelihood" or "holdout".')
    table = by_holdout(fits, years, peels, seed) if by == "holdout" else _by_likelihood(fits)
    table.insert(0, "model", list(fits))
    return table.sort_values("difference", kind="stable", ignore_index=True)


def _by_likelihood(fits: Mapping[str, Fit]) -> pd.DataFrame:
    methods = {"nuts" if fit._is_sampled else fit.method for fit in fits.values()}
    if methods not in ({"nuts"}, {"ml"}):
        raise InputError(
            f"These fits are by {' and '.join(sorted(methods))}. To compare them, fit all by "
            'NUTS, for PSIS-LOO, or all by maximum likelihood, for AIC; or set by = "holdout".'
        )
    _require_same_observations(fits)
    table = _by_loo(fits) if methods == {"nuts"} else _by_aic(fits)
    return table.assign(converged=[fit.converged for fit in fits.values()])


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
    densities = {name: _log_likelihood(fit) for name, fit in fits.items()}
    # An observation of a user's own counts where every model has it.
    cells = [[*map(tuple, rows[CELL].fillna(-1).values)] for rows, _ in densities.values()]
    common = set.intersection(*map(set, cells))
    for (name, (_, density)), own in zip(densities.items(), cells, strict=True):
        places = sorted((k for k, cell in enumerate(own) if cell in common), key=own.__getitem__)
        log_likelihood = density[..., places]
        results[name] = compat.leave_one_out(log_likelihood, to_arviz.posterior(fits[name]))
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


def _log_likelihood(fit: Fit) -> tuple[pd.DataFrame, Array]:
    require_observations(fit, "A measure of prediction")
    rows, density = predictions.log_likelihood(fit)
    if rows.empty:
        raise InputError("This needs the density of each observation, and the fit has none.")
    return rows, density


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
                'their hindcasts, with by = "holdout".'
            )
