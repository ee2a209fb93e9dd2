"""XSA bound to a stock: which survey values it uses, and what it predicts for them."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import exprel

from bayesfish._types import Array
from bayesfish.assess.model import Model
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.assess.problem import Problem
from bayesfish.assess.unused import unused_of_index, unused_of_stock, unused_with_ages
from bayesfish.assess.xsa.kernel.batch import Solution, Survey, solve, time_weights
from bayesfish.assess.xsa.kernel.step import Controls
from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.cohorts import spawning_biomass

# XSA sets its own weights. A value that the user weighs below this is predicted, but not used.
_LEAST_WEIGHT = 1e-6
_SPAWNING = ("stock_weight", "maturity", "f_before_spawning", "m_before_spawning")


class XSAProblem(Problem):
    """An index is predicted as q N^power g, where g is the share alive during the survey."""

    def __init__(self, model: Model, stock: Stock, controls: Controls) -> None:
        self.model, self.stock, self.labels, self.priors = model, stock, [], {}
        self._controls, self._taper = controls, time_weights(controls, len(stock.years))
        self._catch = np.where(stock.closed[:, None], 0.0, stock["catch_numbers"].values)
        self._surveys: dict[str, Survey] = {}
        notes, tables = [], []
        if stock.closed.any():
            notes.append(f"The fishery was closed in {spans(stock.years[stock.closed])}: F is 0.")
        for index in stock.indices:
            if not index.has_ages:
                notes.append(f"XSA leaves out '{index.name}', which is not by age.")
                continue
            values, weight = self._usable(index)
            years, ages = np.nonzero(values > 0)
            if unused := int((index.values.values > 0).sum()) - len(years):
                notes.append(
                    f"XSA leaves out {unused} values of '{index.name}': those of a plus group, "
                    "outside the catch years or `range`, or at an age that has only one."
                )
            reason = "XSA estimates its own weights and catchability"
            notes += unused_of_index(index, ("se", "likelihood_weight", "absolute"), reason)
            if index.timing is None:
                notes.append(f"'{index.name}' has no timing, so it is taken at mid-year.")
            self._surveys[index.name] = Survey(values * weight, index.timing or (0.5, 0.5))
            cells = {"year": stock.years[years], "age": stock.ages[ages].astype(float)}
            seen = {"observed": np.log(values[years, ages]), "weight": weight[years, ages]}
            tables.append(pd.DataFrame({"source": index.name, **cells, **seen}))
        self.observations = pd.concat(tables, ignore_index=True)
        errors = ("catch_numbers_se", "catch_numbers_likelihood_weight")
        notes += unused_of_stock(stock, errors, "XSA takes the catch as exact")
        self.notes = (*notes, *unused_with_ages(stock, fits_totals=False))
        if self.observations.empty:
            raise InputError(
                "XSA has no survey values to tune to. It needs two or more at one true age, "
                "within the catch years. Add them, or raise `range`."
            )

    def _usable(self, index: Index) -> tuple[Array, Array]:
        """The values on the catch's grid, 0 where unusable, and 1 for those that count."""
        grid = {"year": self.stock.years, "age": self.stock.ages}
        values = index.values.reindex(grid).fillna(0).values * (self._taper > 0)[:, None]
        if self.stock.plus_group:
            values[:, -1] = 0
        if index.plus_group:
            values[:, self.stock.ages >= index.values["age"].values[-1]] = 0
        weight = np.ones_like(values)
        if index.likelihood_weight is not None:
            weight[index.likelihood_weight.reindex(grid).values < _LEAST_WEIGHT] = 0
        return values * (self._taper @ (values * weight > 0) > 1), weight

    def solve(self) -> Solution:
        """A batch of one."""
        stock = self.stock
        solution = solve(
            self._controls,
            self._catch[None],
            stock["natural_mortality"].values,
            list(self._surveys.values()),
            plus_group=stock.plus_group,
        )
        if not np.isfinite(solution.numbers).all():
            raise InputError(
                f"XSA broke down in iteration {solution.iterations[0]}: the numbers grew without "
                "bound or fell to zero. Lower `fse` or `rage`, and check that the surveys follow "
                "the cohorts."
            )
        return solution

    def describe(self, solution: Solution) -> xr.Dataset:
        """The variables of a Fit, along `sample`."""
        stock, numbers, f = self.stock, solution.numbers, solution.f
        assert stock.fbar is not None
        no_plus_group = [(0, 0), (0, 0), (0, int(stock.plus_group)), (0, 0)]
        calibration = np.pad(solution.calibration, no_plus_group, constant_values=np.nan)
        intercept, slope, variance = np.moveaxis(calibration, -1, 0)
        biology = (stock[name].values for name in ("natural_mortality", *_SPAWNING))
        by_year = {
            "ssb": spawning_biomass(numbers, f, *biology),
            "fbar": f[..., (stock.ages >= stock.fbar[0]) & (stock.ages <= stock.fbar[1])].mean(-1),
            "recruits": numbers[..., 0],
            "biomass": (numbers * stock["stock_weight"].values).sum(axis=-1),
            "catch": (self._catch * stock["catch_weight"].values).sum(axis=-1)[None],
        }
        by_index = {
            "catchability": np.exp(-intercept / slope),
            "index_power": 1 / slope,
            "index_sd": np.sqrt(variance) / np.abs(slope),
        }
        variables: dict[str, Any] = {
            "numbers": (("sample", "year", "age"), numbers),
            "f": (("sample", "year", "age"), f),
            **{name: (("sample", "year"), value) for name, value in by_year.items()},
            **{name: (("sample", "index", "age"), value) for name, value in by_index.items()},
        }
        coords = {"year": stock.years, "age": stock.ages, "index": list(self._surveys)}
        return xr.Dataset(variables, coords=coords)

    def predict(self, draws: xr.Dataset) -> Prediction:
        rows = self.observations
        survey = pd.Index(list(self._surveys)).get_indexer(rows["source"])
        year = rows["year"].to_numpy() - self.stock.years[0]
        age = rows["age"].to_numpy(int) - self.stock.ages[0]
        start, end = np.array([s.timing for s in self._surveys.values()])[survey].T
        z = (draws["f"].values + self.stock["natural_mortality"].values)[:, year, age]
        q, power, sd = (
            draws[name].values[:, survey, age]
            for name in ("catchability", "index_power", "index_sd")
        )
        alive = np.exp(-start * z) * exprel((start - end) * z)
        return Prediction(
            np.log(q * alive) + power * np.log(draws["numbers"].values[:, year, age]), sd
        )

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        stock, rows = self.stock, self.observations.query("weight > 0")
        true_ages = stock.ages[: len(stock.ages) - stock.plus_group]
        unseen = ~np.isin(stock.years[-1] - true_ages, rows["year"] - rows["age"])
        alerts = []
        if unseen.any():
            alerts.append(
                f"No survey has seen the cohorts aged {spans(true_ages[unseen])} in "
                f"{stock.years[-1]}, so their numbers rest on shrinkage alone."
            )
        if (draws["index_power"] < 0).any():
            alerts.append("A survey falls as its cohorts grow, at an age up to rage. Lower rage.")
        return tuple(alerts)

    def _no_likelihood(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "XSA has no likelihood and no priors, which this needs. Fit the model 'catch-at-age'."
        )

    start = log_density = objective = derive = sample_prior = log_likelihood = _no_likelihood
