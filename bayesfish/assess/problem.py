"""A model bound to a stock: all that inference and diagnostics need of a model family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.assess.observations.sources import replaced_in
from bayesfish.assess.priors import Prior
from bayesfish.data.stock import Stock
from bayesfish.inference.optimize import Optimum
from bayesfish.inference.space import Space

if TYPE_CHECKING:
    from bayesfish.assess.model import Model


@dataclass(frozen=True)
class Refit:
    """A point estimate. `labels` and `covariance` are of the parameters, for the next refit."""

    values: Mapping[str, Array]
    converged: bool
    labels: list[str]
    covariance: Array | None


class Refits(NamedTuple):
    """Point estimates by row, with NaN where there is none. `nll` includes any penalties."""

    values: dict[str, Array]
    nll: Array
    converged: NDArray[np.bool_]


class Outcome(NamedTuple):
    """One point of a profile: each observation's log-likelihood, and a `start` for a neighbour."""

    nll: float
    converged: bool
    by_observation: Array | None
    start: Any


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

    def for_sampling(self) -> Self:
        """The same, with theta on a scale that has no bounds."""
        return self

    def space(self, rng: np.random.Generator) -> Space:
        """Where NUTS moves."""
        raise NotImplementedError

    def maximize(self, rng: np.random.Generator, start: Array | None = None) -> Optimum:
        """The maximum likelihood estimate, from `start` alone where one is given."""
        raise NotImplementedError

    def penalty(self, draw: xr.Dataset) -> float:
        """What maximum likelihood adds to the log-likelihood, at this one draw."""
        return 0.0

    def draws_about(self, optimum: Optimum, rng: np.random.Generator, size: int) -> Array:
        """Rows of theta from the normal approximation."""
        return optimum.draws(rng, size)

    def refit(self, previous: Refit | None) -> Refit:
        """The point estimate alone, from that of similar data, for the feedback loop.

        The priors that the model was given count as penalties.
        """
        raise NotImplementedError

    @property
    def refits_in_batches(self) -> bool:
        """Whether `refit_rows` is the way to refit it."""
        return False

    def refit_rows(
        self,
        observed: Array,
        catch: Array | None = None,
        previous: Mapping[str, Array] | None = None,
    ) -> Refits:
        """The estimate for each row of log observations, NaN where missing, and of total catches.

        A row starts from its `previous` values, and from scratch where those are NaN or fail.
        """
        raise NotImplementedError

    def free_values(self, draws: xr.Dataset) -> Mapping[str, Array]:
        """Those of the free variables, by sample."""
        raise NotImplementedError

    def holding(self, names: list[str]) -> Callable[[Array, Any], Outcome] | None:
        """For a profile: from these parameters' values, and any start, to the maximum given them.

        Random effects are integrated out. It is None unless all the names can be parameters.
        """
        return None

    @property
    def has_states(self) -> bool:
        """Whether it has one-step and process residuals."""
        return False

    def one_step_residuals(self, draws: xr.Dataset) -> Array:
        """By observation, with the parameters at the middle of the draws."""
        raise NotImplementedError

    def process_residuals(
        self, draw: xr.Dataset, rng: np.random.Generator | None = None
    ) -> pd.DataFrame:
        """With `rng`, the draw is an estimate, and the states are drawn given its parameters."""
        raise NotImplementedError

    def log_sds(self, optimum: Optimum) -> xr.Dataset | None:
        """The sd of the log of each series, where its limits are to come from the delta method."""
        return None

    def free_variables(self) -> tuple[str, ...]:
        """Those of the large tables in `derive`, such as `f`, that are free and not derived."""
        return ()

    def checked(self, posterior: xr.Dataset) -> xr.Dataset:
        return checked(posterior, self.free_variables())

    def prior_names(self, draws: xr.Dataset) -> list[str]:
        """The variables of the draws that have priors."""
        return [name for name in self.priors if name in draws]

    def count_parameters(self) -> int:
        """How many are estimated by maximum likelihood, leaving out any that are integrated out."""
        return len(self.labels)

    def variances(self) -> NDArray[np.bool_]:
        """The elements of theta that set a spread or a correlation."""
        return np.zeros(len(self.labels), dtype=bool)

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        """Warnings that only the fitted draws can give, such as a parameter that stayed vague."""
        return ()

    def own_observations(self, draws: xr.Dataset, best: xr.Dataset | None) -> xr.Dataset | None:
        """A user's observed variables, as `assess.own_observations` describes them."""
        return None

    def with_observations(self, observed: Array) -> Stock:
        """The stock with these log values in the place of `observations`; NaN drops one."""
        return replaced_in(self.stock, self.observations.assign(observed=np.exp(observed)))


def checked(posterior: xr.Dataset, free: Collection[str] = ()) -> xr.Dataset:
    """The variables whose chains must converge.

    Those are all but the large tables, whose cells follow from the rest unless they are `free`.
    """
    tied = [
        name
        for name, variable in posterior.data_vars.items()
        if name in ("numbers", "f", "natural_mortality")
        or {"observation", "prior"} & {*variable.dims}
    ]
    return posterior.drop_vars([name for name in tied if name not in free])
