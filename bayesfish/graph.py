"""Blocks for your own PyMC model, which are those that the built-in models are made of.

Call them inside `with pm.Model():`. Each takes the stock first.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesfish.assess.graph.ages import catch, cohorts, ssb
    from bayesfish.assess.graph.dynamics import dynamics
    from bayesfish.assess.graph.observations import observe
    from bayesfish.assess.graph.production import production
    from bayesfish.assess.graph.recruitment import recruitment
    from bayesfish.assess.graph.smooths import smooth

__all__ = ["catch", "cohorts", "dynamics", "observe", "production", "recruitment", "smooth", "ssb"]
_MODULES = {"observe": "observations", "smooth": "smooths"}
_MODULES |= dict.fromkeys(("catch", "cohorts", "ssb"), "ages")


def __getattr__(name: str) -> Any:
    """PyMC takes seconds to import, so that waits until a block is used."""
    if name not in __all__:
        raise AttributeError(f"bf.graph has no '{name}'. It has {', '.join(__all__)}.")
    return getattr(import_module(f"bayesfish.assess.graph.{_MODULES.get(name, name)}"), name)


def __dir__() -> list[str]:
    return __all__
