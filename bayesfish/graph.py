"""Blocks for your own PyMC model, which are those that the built-in models are made of.

Call them inside `with pm.Model():`. Each takes the stock first.
"""

from bayesfish.assess.graph.ages import catch, cohorts, ssb
from bayesfish.assess.graph.observations import observe
from bayesfish.assess.graph.production import production
from bayesfish.assess.graph.recruitment import recruitment
from bayesfish.assess.graph.smooths import smooth

__all__ = ["catch", "cohorts", "observe", "production", "recruitment", "smooth", "ssb"]
