"""One of our models, laid out for a stock in NumPy: all that its graph is built from."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.observations.sources import replaced_in
from bayesfish.assess.observations.table import Observations
from bayesfish.assess.priors import Prior
from bayesfish.data.stock import Stock

if TYPE_CHECKING:
    from bayesfish.assess.model import Model

# Values of a graph's variables on their own scales, by name.
Named = Mapping[str, Array]


class Layout:
    """A family overrides what it knows better. Only `structure` reaches the graph.

    Attributes:
        model: The model with every default written out.
        structure: A tree, as `inference.inputs` describes.
        priors: That of each variable that has one, by its name among the draws.
        notes: What the user should know about how the data were used.
        labels: What a message calls each element of a free variable, where its name will not do.
        must_be_identified: The free variables that the data alone must be able to settle.
        rounded: The free variables, all logs, whose draws are put on the grid of `compact`.
        has_heavy_tails: Whether states meet errors that give their density several modes.
        has_heavy_process_errors: Whether those of recruitment or survival are among them.
        has_full_searches: Whether it is so small that each of its `starts` can have one.
        has_plain_residuals: Whether the checks take those, though the graph has states.
    """

    stock: Stock
    model: "Model"
    structure: Any
    rows: Observations
    priors: Mapping[str, Prior]
    notes: tuple[str, ...]
    labels: Mapping[str, list[str]] = {}
    must_be_identified: tuple[str, ...] = ()
    rounded: tuple[str, ...] = ()
    has_heavy_tails = has_heavy_process_errors = has_full_searches = has_plain_residuals = False

    def starts(self, inputs: Named, held: Named) -> Named:
        """By data set and attempt, given rows of any data that differ, and values that are held."""
        raise NotImplementedError

    def inputs_for(self, observed: Array, catch: Array) -> Named:
        """The graph's "input" expressions, for rows of log observations and of total catches."""
        raise NotImplementedError

    def check_likelihood(self) -> None:
        """Refuse what can be sampled, but has no maximum likelihood estimate."""

    def freeing(self, names: list[str]) -> "tuple[Model, list[str]] | None":
        """A form of the model that has these as free variables, and their names there."""
        return None

    def draw_priors(self, rng: np.random.Generator, size: int) -> Named | None:
        """Of the free variables, where `priors` does not name them."""
        return None

    def other_starts(self) -> Iterator[Named] | None:
        """For maximum likelihood to try. None leaves them to the engine."""
        return None

    def prescribed_start(self) -> Named | None:
        """Where the tool that this model reproduces starts. It matters only with heavy tails."""
        return None

    def start_near(self, previous: Named) -> Named:
        """For a refit, from the variables of an estimate that may have had fewer years."""
        return {}

    def free_values(self, draws: xr.Dataset) -> Named:
        """Those free variables that the draws hold in another form, by sample."""
        return {}

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        """The log density of each prior at each draw."""
        size = draws.sizes["sample"]
        return {
            name: prior._log_density(draws[name].values).reshape(size, -1).sum(axis=1)
            for name, prior in self.priors.items()
        }

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        """Warnings that only the fitted draws can give."""
        return ()

    def review_estimate(self, best: Named) -> tuple[str, ...]:
        """The same, for the maximum likelihood estimate."""
        return ()

    def with_observations(self, observed: Array) -> Stock:
        """The stock with these log values in the place of its rows'; NaN drops one."""
        return replaced_in(self.stock, self.rows.frame().assign(observed=np.exp(observed)))
