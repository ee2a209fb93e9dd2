"""The result of an assessment, of whichever family and by whichever method."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._display import as_html, short
from bayesfish._storage import write_groups
from bayesfish.assess import compat, plausibility, predictions, to_arviz
from bayesfish.assess.compact import compacted, restored
from bayesfish.assess.library import from_table, tool_of
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.nuts import Sampling, by_sample

if TYPE_CHECKING:
    from bayesfish.assess.model import Model
    from bayesfish.assess.problem import Problem

ESTIMATES = ("r", "K", "p", "b0", "msy", "bmsy", "fmsy", "b_bmsy", "f_fmsy", "ssb", "fbar")
SERIES = ("ssb", "fbar", "biomass", "recruits", "catch", "harvest_rate", "b_bmsy", "f_fmsy")
_PLAIN_FIELDS = ("method", "seed", "converged", "statistics", "notes", "warnings")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Draws of a stock's history, with the data and the model that gave them.

    Attributes:
        stock: The data.
        model: The model as it was given.
        resolved_model: The same, with each default and prior as it was for this stock.
        method: "nuts", "ml", "xsa", "imported" for another sampler, "given" for another tool's
            assessment, or a resampling method.
        seed: The seed, which gives the same numbers again.
        posterior: Parameters and series, by `chain` and `draw`.
        best: The same variables at the maximum likelihood estimate, where there is one.
        sample_stats: NUTS's own statistics, by `chain` and `draw`.
        converged: Whether every check of the sampler or the optimiser passed.
        statistics: `rhat_max`, `ess_min`, `ess_tail_min` and `divergences` for NUTS, `nll` for
            maximum likelihood, and the count of `parameters` and the `seconds` for both.
        notes: How the data were used, and what the sampler had to do.
        warnings: What stands in the way of trusting the fit, with its `doubts` among them.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> list(fit.estimates().columns)
        ['quantity', 'estimate', 'lower', 'upper']
    """

    stock: Stock
    model: "Model"
    resolved_model: "Model"
    method: str
    seed: int
    posterior: xr.Dataset
    converged: bool
    best: xr.Dataset | None = None
    sample_stats: xr.Dataset | None = None
    statistics: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _options: Mapping[str, Any] = field(default_factory=dict)
    _extras: Mapping[str, xr.Dataset] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for group in (self.posterior, self.best, self.sample_stats):
            for variable in group.data_vars.values() if group is not None else ():
                variable.values.flags.writeable = False
        object.__setattr__(self, "warnings", tuple(dict.fromkeys([*self.warnings, *self.doubts])))

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """The checks of sense that fail, each with what to try. A converged fit can fail them."""
        if "doubts" in self.statistics:  # an ensemble has those of its members
            return tuple(self.statistics["doubts"])
        return plausibility.doubts(self)

    def estimates(self, interval: float = 0.9) -> pd.DataFrame:
        """`quantity, estimate, lower, upper`, in the last catch year for those that vary in time.

        The estimate is the maximum likelihood value where there is one, and else the median.
        """
        rows = [
            (name, *(values.reshape(-1)[-1] for values in self._band(name, interval)))
            for name in ESTIMATES
            if name in self.posterior
        ]
        return pd.DataFrame(rows, columns=["quantity", "estimate", "lower", "upper"])

    def series(self, interval: float = 0.9) -> pd.DataFrame:
        """`quantity, year, estimate, lower, upper`, with estimates as in `estimates`."""
        tables = []
        for name in (name for name in SERIES if name in self.posterior):
            estimate, lower, upper = self._band(name, interval)
            band = {"estimate": estimate, "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"quantity": name, "year": self.stock.years, **band}))
        return pd.concat(tables, ignore_index=True)

    def residuals(self) -> pd.DataFrame:
        """`source, year, age, observed, fitted, residual, standardized`, for each observation.

        The residual is log(observed/fitted), and is standardised by the observation's sd. For an
        observed variable of your own that is not lognormal, it is observed - fitted.
        """
        if "residuals" in self._extras:  # an ensemble mixes models, so it keeps its residuals
            return self._extras["residuals"].to_dataframe().reset_index(drop=True)
        return predictions.residuals(self)

    def to_arviz(self, *, seed: int | None = None) -> Any:
        """ArviZ's own object: an `InferenceData` for ArviZ 0.x, and a `DataTree` for 1.x.

        It has the groups `posterior`, `sample_stats`, `log_likelihood`, `posterior_predictive`,
        `observed_data` and `prior`. Only a sampled fit has the second, third and last. All the
        observations are one variable, `log_observation`; your own are on the scale on which your
        model observes them.

        Args:
            seed: For the replicates and the prior's draws. By default, the fit's.
        """
        rng = np.random.default_rng([self.seed if seed is None else seed, *b"arviz"])
        return compat.container(**to_arviz.groups(self, rng))

    def summary(self) -> dict[str, Any]:
        """The verdict, its statistics and the estimates, as plain values."""
        estimates = self.estimates().set_index("quantity").to_dict("index")
        head = {"converged": self.converged, "method": self.method, "seed": self.seed}
        return {**head, **self.statistics, "doubts": list(self.doubts), "estimates": estimates}

    def refit(self, stock: Stock, *, seed: int | None = None) -> "Fit":
        """Fit the same model to other data in the same way. Look at the result's `converged`.

        A resampled fit is refitted by maximum likelihood.
        """
        seed = self.seed if seed is None else seed
        if self.method == "given":
            raise InputError("This assessment was made elsewhere, so it cannot be refitted.")
        if self.method == "ensemble":
            raise InputError("An ensemble cannot be refitted. Refit its members, and join them.")
        model = self._model_for(stock)
        if self._is_sampled:
            return model._sample(stock, seed, Sampling(**self._options), None)
        if self.method == "laplace":
            return model._approximate(stock, seed, self)
        return model._optimize(stock, seed, self._options.get("draws", 1000))

    def _model_for(self, stock: Stock) -> "Model":
        """The model, less its settings for any indices that this stock lacks."""
        dropped = {i.name for i in self.stock.indices} - {i.name for i in stock.indices}
        return self.model._without(dropped, self.stock) if dropped else self.model

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file that `bf.load` and ArviZ open."""
        groups, stock = self.stock._to_groups()
        posterior, seeds = compacted(self.posterior, self.stock)
        own = {"posterior": posterior, "best": self.best, "sample_stats": self.sample_stats}
        own["compact"] = seeds
        groups |= {name: group for name, group in own.items() if group is not None}
        groups |= {f"extra_{name}": group for name, group in self._extras.items()}
        meta = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        models = {"model": self.model._table(), "resolved_model": self.resolved_model._table()}
        return write_groups(
            path, "fit", groups, meta | models | {"stock": stock, "options": self._options}
        )

    @classmethod
    def _from_groups(cls, groups: Mapping[str, xr.Dataset], meta: Mapping[str, Any]) -> Self:
        plain = {name: meta[name] for name in _PLAIN_FIELDS}
        plain |= {"notes": tuple(meta["notes"]), "warnings": tuple(meta["warnings"])}
        stock, posterior = Stock._from_groups(groups, meta["stock"]), groups["posterior"]
        if "compact" in groups:
            posterior = restored(posterior, groups["compact"], stock)
        return cls(
            stock=stock,
            model=from_table(meta["model"]),
            resolved_model=from_table(meta["resolved_model"]),
            posterior=posterior,
            best=groups.get("best"),
            sample_stats=groups.get("sample_stats"),
            _options=meta["options"],
            _extras={n[6:]: group for n, group in groups.items() if n.startswith("extra_")},
            **plain,
        )

    @property
    def _is_sampled(self) -> bool:
        """Whether the draws are from a posterior, by our sampler or by another."""
        return self.method in ("nuts", "imported")

    @cached_property
    def _problem(self) -> "Problem":
        return self.resolved_model._problem_of(self)

    @cached_property
    def _cache(self) -> dict[str, Any]:
        """For what several checks need, and is slow to work out."""
        return {}

    def _draws(self, most: int | None = None) -> xr.Dataset:
        """The posterior along one dimension, `sample`, evenly thinned to `most` draws."""
        draws = by_sample(self.posterior)
        size = draws.sizes["sample"]
        if most is None or size <= most:
            return draws
        return draws.isel(sample=np.linspace(0, size - 1, most).round().astype(int))

    def _band(self, name: str, interval: float) -> tuple[Any, Any, Any]:
        if not 0 < interval < 1:
            raise InputError(f"The interval is {interval}. Give a share, such as 0.9 for 90%.")
        if self.method == "ml" and self.best and name in self._extras.get("log_sd", ()):
            best, sd = self.best[name].values, self._extras["log_sd"][name].values
            factor = np.exp(NormalDist().inv_cdf((1 + interval) / 2) * sd)
            return best, best / factor, best * factor
        draws = self.posterior[name].transpose("chain", "draw", ...).values
        levels = [0.5, (1 - interval) / 2, (1 + interval) / 2]
        median, lower, upper = np.quantile(draws, levels, axis=(0, 1))
        return (median if self.best is None else self.best[name].values), lower, upper

    def _heading(self) -> str:
        years, found = self.stock.years, self.statistics
        verdict = "converged" if self.converged else "NOT CONVERGED"
        if "rhat_max" in found:
            verdict += (
                f" (R-hat {found['rhat_max']:.3f}, ESS {found['ess_min']:,.0f}, "
                f"{found['divergences']} divergences)"
            )
        elif "nll" in found:
            verdict += f" (negative log-likelihood {found['nll']:.3f})"
        base, tool = getattr(self.model, "base", self.model), tool_of(self.model)
        how = f"{base.family}{', extended,' * (base is not self.model)} by {self.method}, {verdict}"
        how += f", with {tool}'s model" if tool and self.method != "ensemble" else ""
        how = "as given in its files" if self.method == "given" else how
        how += ", but IN DOUBT" * bool(self.doubts)
        return f"Fit of {self.stock.name}, {years[0]}-{years[-1]}: {how}"

    def _dated_estimates(self) -> pd.DataFrame:
        table, last = self.estimates(), self.stock.years[-1]
        names = [
            f"{n} {last}" if "year" in self.posterior[n].dims else n for n in table["quantity"]
        ]
        return table.assign(quantity=names)

    def _repr_html_(self) -> str:
        tables = {"Estimates, with 90% intervals": self._dated_estimates()}
        return as_html(self._heading(), tables, self.notes, self.warnings)

    def __repr__(self) -> str:
        lines = [self._heading()]
        for label, estimate, lower, upper in self._dated_estimates().itertuples(index=False):
            band = f"  (90%: {short(lower)} to {short(upper)})" if upper > lower else ""
            lines.append(f"  {label:<12}{short(estimate):>12}{band}")
        lines += [f"  Note: {text}" for text in self.notes]
        return "\n".join(lines + [f"  Warning: {text}" for text in self.warnings])
