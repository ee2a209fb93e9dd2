"""A model bound to a stock: all that inference and diagnostics need of a model family."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaln

from bayesfish._types import Array
from bayesfish.assess.inference.newton import Optimum, maximize
from bayesfish.assess.inference.space import Space
from bayesfish.assess.priors import Prior
from bayesfish.data.stock import Stock

if TYPE_CHECKING:
    from bayesfish.assess.model import Model

CATCH = "catch"
TOTAL_CATCH = "total catch"


@dataclass(frozen=True)
class Prediction:
    """The distribution of each log observation, by (sample, observation).

    Errors are normal where `degrees_of_freedom` is infinite, and else Student-t with scale `sd`.
    """

    mean: Array
    sd: Array
    degrees_of_freedom: float = np.inf

    def log_density(self, observed: Array) -> Array:
        z, nu = (observed - self.mean) / self.sd, self.degrees_of_freedom
        if np.isinf(nu):
            return -0.5 * (z**2 + np.log(2 * np.pi)) - np.log(self.sd)
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * np.pi)
        return constant - 0.5 * (nu + 1) * np.log1p(z**2 / nu) - np.log(self.sd)

    def log_density_alone(self, observed: Array) -> Array:
        """Of each observation given all the others, which differs where errors are correlated."""
        return self.log_density(observed)

    def draw(self, rng: np.random.Generator) -> Array:
        nu, shape = self.degrees_of_freedom, self.mean.shape
        noise = rng.standard_normal(shape) if np.isinf(nu) else rng.standard_t(nu, shape)
        return self.mean + self.sd * noise


class Problem(ABC):
    """The free parameters are one unconstrained vector, theta.

    Theta depends on bases and transforms that may change between releases, so it is never
    saved. What works on a fit takes `draws`: the output of `derive`, along the dimension `sample`.

    Attributes:
        model: The model with every default written out.
        labels: The name of each element of theta.
        priors: The prior of each free variable that `derive` returns under that name.
        observations: A row for each observation used, with `source` (an index's name, `CATCH`
            or `TOTAL_CATCH`), `year`, `age` (NaN for a total), `observed` (its log) and `weight`.
        notes: What the user should know about how the data were used.
    """

    model: "Model"
    stock: Stock
    labels: list[str]
    priors: Mapping[str, Prior]
    observations: pd.DataFrame
    notes: tuple[str, ...] = ()

    @abstractmethod
    def start(self) -> Array:
        """A guess at theta, from the data."""

    @abstractmethod
    def log_density(self, theta: Array) -> tuple[float, Array]:
        """The log posterior of theta, with the Jacobian of its transforms, and its gradient."""

    @abstractmethod
    def objective(self, theta: Array) -> tuple[float, Array]:
        """What maximum likelihood maximises, constants included, and its gradient."""

    @abstractmethod
    def derive(self, theta: Array) -> xr.Dataset:
        """The parameters and all that follows from them, for each row of theta."""

    @abstractmethod
    def predict(self, draws: xr.Dataset) -> Prediction:
        """The distribution of the observations, given each draw."""

    @abstractmethod
    def sample_prior(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        """As `derive`, for draws from the prior."""

    def error_correlations(self, draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
        """For each source with an estimated correlation: its ages, and the matrix by sample."""
        return {}

    def q_drift(self, draws: xr.Dataset) -> Array:
        """What a drift in log q adds to the mean, by (sample, observation)."""
        return np.zeros((1, len(self.observations)))

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        """The log density of each prior at each draw."""
        size = draws.sizes["sample"]
        return {
            name: prior._log_density(draws[name].values).reshape(size, -1).sum(axis=1)
            for name, prior in self.priors.items()
        }

    def log_likelihood(self, draws: xr.Dataset, alone: bool = False) -> Array:
        """By (sample, observation), with the observations' weights.

        Where errors are correlated, the terms add up to the whole; or with `alone`, each is that
        of one observation given all the others.
        """
        prediction = self.predict(draws)
        density = prediction.log_density_alone if alone else prediction.log_density
        return (
            density(self.observations["observed"].to_numpy()) * self.observations["weight"].values
        )

    def space(self, rng: np.random.Generator) -> Space:
        """Where NUTS moves: by default theta itself, scaled by the curvature at the mode."""
        mode = maximize(self.log_density, self.start())
        return Space(self.log_density, mode.theta, mode.covariance(floor=0.05))

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        """The maximum likelihood estimate, from `start` alone where one is given."""
        first = self.start() if start is None else start
        return maximize(self.objective, first, labels=self.labels)

    def log_sds(self, optimum: Optimum) -> xr.Dataset | None:
        """The sd of the log of each series, where its limits are to come from the delta method."""
        return None

    def free_variables(self) -> tuple[str, ...]:
        """Those of the large tables in `derive`, such as `f`, that are free and not derived."""
        return ()

    def prior_names(self, draws: xr.Dataset) -> list[str]:
        """The variables of the draws that have priors."""
        return [name for name in self.priors if name in draws]

    def count_parameters(self) -> int:
        """How many are estimated by maximum likelihood, leaving out any that are integrated out."""
        return len(self.labels)

    def variances(self) -> NDArray[np.bool_] | None:
        """The elements of theta that a profile holds as fitted, if it can have random effects."""
        return None

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        """Warnings that only the fitted draws can give, such as a parameter that stayed vague."""
        return ()

    def with_observations(self, observed: Array) -> Stock:
        """The stock with these log values in the place of `observations`; NaN drops one."""
        data, indices = self.stock.data.copy(), {i.name: i for i in self.stock.indices}
        table = self.observations.assign(observed=np.exp(observed))
        for source, rows in table.groupby("source", sort=False):
            if source in indices:
                index = indices[str(source)]
                indices[index.name] = index.replace(values=overwrite(index.values, rows))
            else:
                name = "catch_numbers" if rows["age"].notna().all() else "catch"
                data[name] = overwrite(data[name], rows)
        return self.stock.replace(data=data, indices=tuple(indices.values()))


def overwrite(array: xr.DataArray, rows: pd.DataFrame) -> xr.DataArray:
    values = array.values.copy()
    cells = tuple(array.get_index(dim).get_indexer(rows[dim].astype(int)) for dim in array.dims)
    values[cells] = rows["observed"].to_numpy()
    return array.copy(data=values)
