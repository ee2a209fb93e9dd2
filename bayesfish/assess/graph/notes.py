"""What the blocks tell the engine and the projections about a graph. It needs no PyMC."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayesfish.inference.parts import Role


class ShockLabels(NamedTuple):
    """The labels of a process's residuals: its title, each row's year and each column's age."""

    title: str
    years: np.ndarray
    ages: np.ndarray


@dataclass
class Notes:
    """Those that hold PyTensor's expressions are emptied once the graph is unrolled.

    Attributes:
        roles: By the name of a free variable. That of any other is worked out from the graph.
        priors: The variables whose priors came from a `Prior`.
        vague: Those whose priors maximum likelihood leaves out.
        natural: Those whose priors it keeps on their own scale, and not on that of theta.
        bounds: The lowest and highest value, and the offset of the log, as `Bounded` takes them.
        phases: That in which maximum likelihood frees it, where the graph sets one.
        expressions: By kind and name. A "penalty" is added by maximum likelihood alone. So is
            a "constant", which counts in `nll`. A "cancelled" term only shapes Laplace's
            approximation. A "correlation" is a source's, and the "drift" is that of log q by row.
            The "limits" of a variable, on the scale of theta, stop a search that runs away. A
            "chance" is the log probability that a draw from the priors is kept. An "input" can be
            replaced in a batch of refits. `inference.searches` describes a "corner",
            `inference.offsets` an "offset", and `inference.processes` the others.
        walls: The potentials that are zero but for a steep side, and so guide no coordinates.
        processes: The declared ones, with the labels of their residuals if they have any.
        replaced: The expression, the allowed shape and the owner of each process of a user's.
        replaceable: The names of the processes that can be replaced.
        reported: The variables that the blocks derive.
        hidden: Those that a fit of one of our models leaves out, as they follow from the rest.
        likelihood: The name of the observed variable that holds the table of observations.
        correlated: The ages of each source that has a correlation.
        settings: `recruitment`, `dynamics` and `timing`, where the graph has settled them.
        remarks: What the user should know about how the data were used.
        complete: Whether the graph itself works out every series of a fit.
    """

    roles: dict[str, Role] = field(default_factory=dict)
    priors: set[str] = field(default_factory=set)
    vague: set[str] = field(default_factory=set)
    natural: set[str] = field(default_factory=set)
    bounds: dict[str, tuple[float, float, float | None]] = field(default_factory=dict)
    phases: dict[str, int] = field(default_factory=dict)
    expressions: dict[tuple[str, str], Any] = field(default_factory=dict)
    walls: set[str] = field(default_factory=set)
    processes: dict[str, ShockLabels | None] = field(default_factory=dict)
    replaced: list[tuple[Any, tuple[int, ...], str]] = field(default_factory=list)
    replaceable: list[str] = field(default_factory=list)
    reported: set[str] = field(default_factory=set)
    hidden: set[str] = field(default_factory=set)
    likelihood: str | None = None
    correlated: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    complete: bool = False
