"""What the PyMC graphs of both model families share."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.priors import SETTINGS, Prior


def prior_variable(name: str, prior: Prior, dims: str | None = None) -> Any:
    """A random variable with this prior, whose settings are shared variables.

    It is sampled on the scale of `prior_kernels.constrain`, so the graph and the kernel have
    the same log density at the same point.
    """
    lower, upper = prior._support()
    bounds = [None if np.isinf(limit) else limit for limit in (lower, upper)]
    transform = None if bounds == [None, None] else pm.distributions.transforms.Interval(*bounds)
    if prior.dist in ("Flat", "LogFlat", "LogUniform"):
        from bayesfish.assess.prior_kernels import constrain

        inside = constrain(0.0, lower, upper)[0]
        value = pm.Flat(name, dims=dims, default_transform=transform, initval=None)
        pm.modelcontext(None).set_initval(value, np.full(value.shape.eval(), inside))
        if prior.dist != "Flat":
            pm.Potential(f"{name}_prior", prior._row()[4] - pt.log(value))
        return value
    if prior.dist == "Uniform":
        return pm.Uniform(name, lower, upper, dims=dims)
    settings = {key: pm.Data(f"{name}_{key}", getattr(prior, key)) for key in SETTINGS[prior.dist]}
    if prior.dist == "LogNormal":
        settings["mu"] = pt.log(settings.pop("median"))
    family = getattr(pm, prior.dist)
    if prior.lower is None and prior.upper is None:
        return family(name, **settings, dims=dims)
    return pm.Truncated(
        name, family.dist(**settings), *bounds, dims=dims, default_transform=transform
    )
