"""Another tool's numbers and F, checked against the stock and turned into draws."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess import contract
from bayesfish.assess.given import uncertainty
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.assess.problem import Problem
from bayesfish.data.labels import cells, spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population import cohorts

NO_UNCERTAINTY = (
    "The assessment has no uncertainty, so every risk from it is too small. Give `ssb_sd`, the sd "
    "of the log of its last SSB."
)


class GivenProblem(Problem):
    """It has no parameters and fits no observations."""

    priors = {}
    labels = []

    def __init__(self, model: Any, stock: Stock) -> None:
        if stock.assessment is None:
            raise InputError(
                f"The files of '{stock.name}' hold no assessment: that takes both the numbers and "
                "the F, by year and age. Add those tables, or fit a model to the data."
            )
        self.model, self.source, notes = model, stock.assessment, []
        self.stock = _covered(stock, self.source)
        if len(self.stock.years) < len(stock.years):
            notes.append(
                f"The assessment covers {spans(self.stock.years)}, so the data of "
                f"{spans(np.setdiff1d(stock.years, self.stock.years))} are left out."
            )
        count = self.source.sizes.get("iteration", 1)
        if model.ssb_sd and (count > 1 or "states" in self.source):
            raise InputError("ssb_sd: this assessment has its own uncertainty. Leave it out.")
        if "states" in self.source:
            notes.append(uncertainty.FROM_SAM)
        elif count > 1:
            notes.append(f"The draws are the {count:,} iterations of the source.")
        else:
            notes.append(uncertainty.traced(model.ssb_sd) if model.ssb_sd else NO_UNCERTAINTY)
        self.notes = tuple(notes)
        columns = {"source": str, "year": int, "age": float, "observed": float, "weight": float}
        self.observations = pd.DataFrame({n: np.empty(0, kind) for n, kind in columns.items()})

    def histories(
        self, rng: np.random.Generator, size: int
    ) -> tuple[xr.Dataset | None, xr.Dataset]:
        """The point estimate, if there is one, and the draws."""
        stock, source = self.stock, self.source
        grid = source.sel(age=stock.ages)
        if "states" in source:
            grid = grid.sel(year=slice(stock.years[0], stock.years[-1] + 1))
            best = self._history(*(grid[name].values[None] for name in contract.WITH_AGES))
            return best, self._history(*uncertainty.draw_states(source, grid, rng, size))
        own = xr.broadcast(*(grid[name].sel(year=stock.years) for name in contract.WITH_AGES))
        numbers, f = (
            values.transpose(..., "year", "age").values.reshape(
                -1, len(stock.years), len(stock.ages)
            )
            for values in own
        )
        given = self._with_next_year(self._history(numbers, f), grid)
        if len(f) > 1:
            return None, given
        if not (sd := getattr(self.model, "ssb_sd", None)):
            return given, given
        drawn = uncertainty.draw_survivors(stock, numbers[0], f[0], sd, rng, size)
        draws = self._history(*drawn)
        if "numbers_next" in given:
            m = stock["natural_mortality"].values[-1]
            usual, each = (
                cohorts.survivors(n[:, -1], own[:, -1] + m, stock.plus_group)
                for n, own in ((numbers, f), drawn)
            )
            factor = np.divide(each, usual, out=np.ones_like(each), where=usual > 0)
            draws = self._with_next_year(draws, grid, factor)
        return given, draws

    def _with_next_year(
        self, draws: xr.Dataset, grid: xr.Dataset, factor: Array | float = 1.0
    ) -> xr.Dataset:
        """With the survivors and the recruits of the year after the catch, where they are given."""
        after = grid["numbers"].reindex(year=[self.stock.years[-1] + 1]).transpose(..., "age")
        numbers = after.values.reshape(-1, len(self.stock.ages)) * factor
        numbers = np.broadcast_to(numbers, (draws.sizes["sample"], numbers.shape[1]))
        if (numbers[:, 1:] >= 0).all() and numbers[:, 1:].any():
            draws["numbers_next"] = ("sample", "age"), np.nan_to_num(numbers)
            if (numbers[:, 0] > 0).all():
                draws["recruits_next"] = "sample", numbers[:, 0].copy()
        return draws

    def _history(self, numbers: Array, f: Array) -> xr.Dataset:
        """From arrays by (sample, year, age), which may run a year past the catch."""
        stock, years, dims = self.stock, len(self.stock.years), ("sample", "year", "age")
        draws = xr.Dataset(
            {"numbers": (dims, numbers[:, :years]), "f": (dims, f[:, :years])},
            {"year": stock.years, "age": stock.ages},
        )
        draws = draws.assign(contract.derived(draws, stock, "discrete"))
        if numbers.shape[1] > years:
            draws["numbers_next"] = ("sample", "age"), numbers[:, years]
            draws["recruits_next"] = "sample", numbers[:, years, 0]
        if "survival_sd" in self.source:
            none = np.zeros(len(f))
            z = f[:, :-1] + stock["natural_mortality"].values[: f.shape[1] - 1]
            alive = cohorts.survivors(numbers[:, :-1], z, stock.plus_group)
            deviations = np.log(numbers[:, 1:, 1:] / alive[..., 1:])
            deviations = np.pad(deviations, ((0, 0), (1, 0), (1, 0)))
            sd = self.source["survival_sd"].sel(age=stock.ages).values
            draws["survival_deviation"] = dims, deviations[:, :years]
            draws["survival_sd"] = ("sample", "age"), sd + none[:, None]
            draws["survival_rho_age"] = draws["survival_rho_year"] = "sample", none
        return draws

    def predict(self, draws: xr.Dataset) -> Prediction:
        return Prediction(*np.empty((2, draws.sizes["sample"], 0)))

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        return tuple(contract.catch_departures(draws, self.stock))

    def _no_model(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError("This needs a model, and the assessment was made elsewhere. Fit one.")

    start = log_density = objective = derive = sample_prior = log_likelihood = _no_model


def _covered(stock: Stock, source: xr.Dataset) -> Stock:
    """The stock over the years that the assessment has, in which no cell may be missing."""
    if (
        len(absent := np.setdiff1d(stock.ages, source["age"]))
        or source["age"].max() > stock.ages[-1]
    ):
        raise InputError(
            f"The assessment has the ages {spans(source['age'].values)}, and the catch "
            f"{spans(stock.ages)}. Give both the same ages"
            f"{', with one plus group' * (not len(absent))}."
        )
    grid = source[list(contract.WITH_AGES)].reindex(year=stock.years, age=stock.ages)
    known = (grid["numbers"] >= 0) & (grid["f"] >= 0) & np.isfinite(grid["numbers"] + grid["f"])
    known = known.all([dim for dim in known.dims if dim == "iteration"]).transpose("year", "age")
    alive = (grid["numbers"] > 0).any([dim for dim in grid["numbers"].dims if dim != "year"])
    years = stock.years[known.any("age").values & alive.values]
    if len(years) < 3:
        raise InputError(
            f"The assessment has numbers and F for only {len(years)} of the catch years, "
            f"{spans(stock.years)}. Check that the files belong together."
        )
    inside = known.sel(year=slice(years[0], years[-1]))
    if not inside.all():
        where = cells(~inside.values, inside["year"].values, stock.ages)
        raise InputError(f"The assessment has no valid numbers or F at {where}. Fill them in.")
    if len(years) == len(stock.years):
        return stock
    return stock.replace(data=stock.data.sel(year=slice(years[0], years[-1])))
