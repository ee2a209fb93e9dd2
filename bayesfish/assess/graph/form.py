"""What is kept of a graph once it is unrolled. It needs no PyMC."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.graph.notes import Notes
from bayesfish.inference.evaluator import Unrolled
from bayesfish.inference.parts import Parts, Role


@dataclass(frozen=True, kw_only=True)
class Form:
    """All that is known of a graph, whatever its data.

    Attributes:
        places: Those of each free variable in theta, in the variable's own shape.
        dims: Those of each variable that a draw has.
        observed_dims: By the name of each observed variable, any dimensions that it names.
        own: The variables that the user wrote, or that a block estimates for them.
        own_priors: The user's free variables, as PyMC has them.
        unrolled: None where PyTensor has to compile the graph.
        constants: The tape's last inputs: numbers of the stock that a user's code read itself.
        samplers: For a user's observed variables: the operation that draws one, and the types of
            its parameters, which are the expressions ("parameter", "NAME 0") and so on.
        is_checked: Not empty once a user's graph is known to keep the contract.
    """

    notes: Notes
    places: dict[str, np.ndarray]
    roles: dict[str, Role]
    parts: Parts
    dims: dict[str, tuple[str, ...]]
    coords: dict[str, np.ndarray]
    observed_dims: dict[str, Any]
    own: tuple[str, ...]
    own_priors: list[Any]
    unrolled: Unrolled | None
    constants: Array
    samplers: dict[str, tuple[Any, list[str]]]
    is_checked: list[bool] = field(default_factory=list)

    @property
    def observed(self) -> tuple[str, ...]:
        return tuple(self.observed_dims)
