"""What a sheet says where the fit has recent survival, or an index's q, away from its mean."""

from collections.abc import Callable, Iterator

import numpy as np

from bayesfish._display import short
from bayesfish.assess.fit import Fit
from bayesfish.data.labels import spans
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.fitted_errors import recent_survival

# Less than this, on the log scale, is not worth a note.
_LEAST_SURVIVAL, _LEAST_Q = 0.02, 0.05


def of_survival(
    fit: Fit, part: AgeStock, catch: float, advice_with: Callable[[str], float]
) -> Iterator[str]:
    """`advice_with` gives the advised catch under the other setting of `survival`."""
    if "survival_deviation" not in fit.posterior:
        return
    count, stock = part.settings.mean_years, fit.stock
    draws = fit._draws(1000).transpose("sample", ...)
    biomass = (draws["numbers"].values[:, -1] * stock["stock_weight"].values[-1])[:, 1:]
    mean = (recent_survival(draws, count)[:, 1:] * biomass).sum(axis=1) / biomass.sum(axis=1)
    low, middle, high = np.expm1(np.quantile(mean, [0.05, 0.5, 0.95]))
    lasts = part.settings.survival == "recent"
    if not (abs(middle) > _LEAST_SURVIVAL or lasts):
        return
    other = advice_with("mean" if lasts else "recent")
    amount = f"{short(other)}{f' ({other / catch - 1:+.0%})' if catch else ''}"
    treatment = (
        'The forecast takes that to last. If it faded (`survival = "mean"`)'
        if lasts
        else "The forecast, the reference points and any MSE let that fade, as the model does. If "
        'it lasted (`survival = "recent"`)'
    )
    yield (
        f"In {spans(stock.years[-count:])}, survival differed from what F and M give by "
        f"{middle:+.0%} a year (90%: {low:+.0%} to {high:+.0%}). {treatment}, the same points "
        f"would advise {amount if other else 'no catch'}."
    )


def of_catchability(fit: Fit) -> Iterator[str]:
    if fit.method == "ensemble" or not {"q_drift", "q_drift_terms"} & set(fit.posterior):
        return
    rows = fit._problem.observations
    rows = rows.assign(drift=np.median(fit._problem.q_drift(fit._draws(500)), axis=0))
    by_year = rows.groupby(["source", "year"])["drift"].mean().groupby("source")
    departures = by_year.last() - by_year.mean()
    if len(moved := departures[departures.abs() > _LEAST_Q]):
        listed = ", ".join(f"{np.expm1(x):+.0%} for '{name}'" for name, x in moved.items())
        yield (
            f"The last catchability differs from its mean by {listed}. The estimate of the stock "
            "allows for that, and an MSE carries on from it. It has no further part in the "
            "forecast or the reference points."
        )
