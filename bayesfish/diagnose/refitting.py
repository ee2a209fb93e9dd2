"""How the checks refit: as the fit was made, or for a posterior, by the quickest sound method.

That is Laplace's approximation where it agrees with the fit, and else a short run of NUTS.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from bayesfish._progress import Progress
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.diagnose.common import require, status_names
from bayesfish.errors import InputError
from bayesfish.inference.mixing import draws_to_pass, mixing_table
from bayesfish.inference.nuts import Sampling

Key = TypeVar("Key")
Method = Literal["quick", "nuts"]

# The most by which the approximation's status may miss that of the fit, in posterior sds.
_LARGEST_GAP = 0.5
# What a short run asks of the status in each year, and the share of its draws that may diverge.
_SHORT_RHAT, _SHORT_ESS, _SHORT_DIVERGENCES = 1.05, 100, 0.01
_WORDS = {
    "laplace": "Laplace's approximation, with all the priors",
    "short-nuts": "short runs of NUTS, as Laplace's approximation is poor there",
    "nuts": "NUTS",
    "ml": "maximum likelihood",
    "xsa": "XSA",
}


def require_method(fit: Fit, method: Method) -> None:
    if method not in ("quick", "nuts"):
        raise InputError(f'method is {method!r}. Give "quick" or "nuts".')
    if method == "nuts":
        require(fit, "Refitting by NUTS", "nuts")


@dataclass(frozen=True)
class Refitter:
    """`base` is the fit to all the data that the refits are to be set against."""

    fit: Fit
    base: Fit
    is_quick: bool

    @classmethod
    def of(cls, fit: Fit, method: Method) -> "Refitter":
        require_method(fit, method)
        fit.model._require_code()
        if method == "nuts" or not fit._is_sampled:
            return cls(fit, fit, False)
        if "approximation" not in fit._cache:
            fit._cache["approximation"] = _sound_approximation(fit)
        return cls(fit, fit._cache["approximation"] or fit, True)

    def with_model(self, model: Any) -> "Refitter":
        return replace(self, fit=replace(self.fit, model=model))

    def refit(self, stock: Stock, rng: np.random.Generator) -> Fit:
        fit, seed = self.fit, int(rng.integers(2**31))
        if not fit._is_sampled:
            return fit.refit(stock, seed=seed)
        model = fit._model_for(stock)
        if not self.is_quick:
            return model._sample(stock, seed, _enough(fit), None)
        if self.base.method == "laplace":
            with suppress(InputError):  # if the data are at fault, NUTS says so too
                if (found := model._approximate(stock, seed, self.base)).converged:
                    return found
        for options in _short_runs(fit):
            if (found := _as_short_run(model._sample(stock, seed, options, None))).converged:
                break
        return found

    def each(
        self,
        stocks: Mapping[Key, Callable[[], Stock]],
        rng: np.random.Generator,
        label: str,
        progress: Progress | None,
    ) -> Iterator[tuple[Key, Fit | None, dict[str, Any]]]:
        """Each refit, or None where it was refused, with the columns of its `outcome`."""
        for done, (key, stock) in enumerate(stocks.items()):
            if progress:
                progress(label, done, len(stocks))
            try:
                refit = self.refit(stock(), rng)
            except InputError as error:
                yield key, None, {"converged": False, "note": str(error), "method": ""}
            else:
                yield key, refit, outcome(refit)
        if progress:
            progress(label, len(stocks), len(stocks))


def outcome(fit: Fit) -> dict[str, Any]:
    note = "" if fit.converged else " ".join(fit.warnings[:1])
    return {"converged": fit.converged, "note": note, "method": fit.method}


def methods_of(tables: Iterable[pd.DataFrame]) -> list[str]:
    """Those of the refits in these tables or scorecards, and not of the fit to all the data."""
    found = set()
    for table in (table for table in tables if "method" in table):
        is_base = (table.get("peel", 1) == 0) | (table.get("left_out", "?") == "")
        for names in table.loc[~pd.Series(is_base, table.index), "method"].unique():
            found.update(names.split(", "))
    return [method for method in _WORDS if method in found]


def in_words(methods: list[str]) -> str:
    """A sentence or two for a reader, or nothing if there was no refit."""
    if not methods:
        return ""
    text = f"The refits are by {', and some by '.join(_WORDS[method] for method in methods)}."
    if "laplace" in methods:
        text += " They are set against the same approximation for all the data."
    if {"laplace", "short-nuts"} & set(methods):
        text += ' Set method = "nuts" for full runs of NUTS.'
    return text


def _sound_approximation(fit: Fit) -> Fit | None:
    """That of all the data, unless it is poor. A fit that did not converge cannot judge it."""
    try:
        found = fit.model._approximate(fit.stock, fit.seed, fit)
    except InputError:
        return None
    return (
        found
        if found.converged and not (fit.converged and gap(fit, found) > _LARGEST_GAP)
        else None
    )


def gap(fit: Fit, other: Fit) -> float:
    """The largest difference in the last year's median status or 90% limits, in the fit's sds."""

    def logs(one: Fit) -> Array:
        return np.log([one._draws()[name].values[:, -1] for name in status_names(fit)])

    with np.errstate(all="ignore"):  # a closed year has no F
        own, others = (np.quantile(logs(one), [0.05, 0.5, 0.95], axis=1) for one in (fit, other))
        gaps = np.abs(others - own) / ((own[2] - own[0]) / 3.29)
    return float(gaps[np.isfinite(gaps)].max(initial=0))


def _enough(fit: Fit) -> Sampling:
    """A refit draws more if it misses the fit's checks, so it needs no surplus."""
    asked = Sampling(**fit._options)
    if "target_accept" not in fit.statistics:
        return asked
    return asked.replace(
        target_accept=fit.statistics["target_accept"],  # longer steps would diverge again
        draws=int(min(asked.draws, max(draws_to_pass(fit.statistics), 250))),
    )


def _short_runs(fit: Fit) -> Iterator[Sampling]:
    """Two chains that should give twice the ESS that is asked, and then longer, finer ones."""
    ess = max(fit.statistics.get("ess_min", 0), 1)
    count = fit.posterior.sizes["chain"] * fit.statistics.get("draws", 1000)
    draws = int(np.clip(_SHORT_ESS * count / ess, 250, 1000))
    yield Sampling(chains=2, tune=75, draws=draws, max_draws=draws, target_accept=0.9)
    yield Sampling(chains=2, tune=150, draws=3 * draws, max_draws=3 * draws, target_accept=0.97)


def _as_short_run(fit: Fit) -> Fit:
    """Judged by its status alone, and by looser limits than a fit that is to give advice."""
    table = mixing_table(fit.posterior[status_names(fit)])
    rhat, ess = table["rhat"].max(skipna=False), table["ess_bulk"].min(skipna=False)
    share = fit.statistics["divergences"] / (fit.posterior.sizes["chain"] * fit.statistics["draws"])
    passed = bool(rhat < _SHORT_RHAT and ess > _SHORT_ESS and share <= _SHORT_DIVERGENCES)
    warning = (
        f"A short run of NUTS gave an R-hat of {rhat:.2f} and an ESS of {ess:.0f}, and "
        f'{share:.1%} of its draws diverged. Set method = "nuts".'
    )
    return replace(
        fit, method="short-nuts", converged=passed, warnings=() if passed else (warning,)
    )
