"""Where NUTS moves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.inference.newton import Density, maximize
from bayesfish.assess.inference.space import Factor, Space, unwhiten, whiten_gradient
from bayesfish.assess.production.chart import eased_posterior
from bayesfish.assess.production.likelihood import Layout
from bayesfish.assess.production.trajectory import Data

if TYPE_CHECKING:
    from bayesfish.assess.production.problem import ProductionProblem


def production_space(problem: "ProductionProblem") -> Space:
    mode = maximize(problem.log_density, problem.start())
    return Space(
        problem.log_density, mode.theta, mode.covariance(floor=0.5), pilots=1, target_accept=0.9
    )
