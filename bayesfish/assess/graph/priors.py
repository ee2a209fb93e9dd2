"""A `Prior` as a random variable of a PyMC graph."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.graph.model import dimensions, notes
from bayesfish.assess.prior_tables import DensityTable
from bayesfish.assess.priors import LOCATIONS, SETTINGS, Prior, PriorForm
from bayesfish.inference.parts import Role

_AS_POTENTIALS = ("LogFlat", "LogUniform", "Tabulated")


def prior_variable(
    name: str,
    given: Prior | PriorForm,
    dims: str | None = None,
    start: Any = None,
    role: Role | None = None,
) -> Any:
    """A random variable with this prior."""
    form = given if isinstance(given, PriorForm) else given._as_tree()
    prior = form.prior
    model, (lower, upper) = pm.modelcontext(None), prior._support()
    axes = dimensions(dims)
    bounds = [None if np.isinf(limit) else limit for limit in (lower, upper)]
    transform = None if bounds == [None, None] else pm.distributions.transforms.Interval(*bounds)
    if prior.dist in ("Flat", *_AS_POTENTIALS):
        value = pm.Flat(name, dims=axes, default_transform=transform)
        if prior.dist != "Flat":
            pm.Potential(f"{name}_prior", log_prior(prior, value))
        if start is None:
            start = prior._quantile(0.5) if prior.table else prior._inside
    elif prior.dist == "Uniform":
        value = pm.Uniform(name, lower, upper, dims=axes)
    else:
        family, settings = _family(prior, form.location)
        if prior.lower is None and prior.upper is None:
            value = family(name, **settings, dims=axes)
        elif prior.dist == "Normal":
            limits = {"lower": bounds[0], "upper": bounds[1], "default_transform": transform}
            value = pm.TruncatedNormal(name, **settings, **limits, dims=axes)
        else:
            whole = family.dist(**settings)
            value = pm.Truncated(name, whole, *bounds, dims=axes, default_transform=transform)
    if start is not None:
        model.set_initval(value, start * np.ones(len(model.coords[axes[0]]) if axes else ()))
    notes().priors.add(name)
    if role:
        notes().roles[name] = role
    return value


def penalty(name: str, log_density: Any, highest: float = 0.0) -> None:
    """A potential that belongs to the prior, whose draws are kept as often as it allows."""
    notes().expressions["chance", name] = pm.Potential(name, log_density) - highest


def wall(name: str, beyond: Any, sd: float) -> None:
    """A normal `penalty` on how far something lies beyond its limit."""
    penalty(name, -((beyond / sd) ** 2) / 2)
    notes().walls.add(name)


def log_prior(prior: Prior, value: Any) -> Any:
    """The log density at a value that lies within the prior's bounds."""
    if prior.table:
        return _spline(prior.table, value) - np.log(np.ptp(prior.table.cdf(prior._support())))
    if prior.dist in ("Flat", "Uniform", "LogFlat", "LogUniform"):
        inside, is_log = prior._inside, prior.dist.startswith("Log")
        shape = pt.log(inside / value) if is_log else pt.zeros_like(value)
        return shape + prior._log_density(inside)
    family, settings = _family(prior, prior._as_tree().location)
    mass = np.ptp(prior._scipy().cdf(prior._support()))
    return pm.logp(family.dist(**settings), value) - np.log(mass)


def _family(prior: Prior, location: Any) -> tuple[Any, dict[str, Any]]:
    settings = {key: getattr(prior, key) for key in SETTINGS[prior.dist]}
    if prior.dist in LOCATIONS:
        mu = pt.log(location) if prior.dist == "LogNormal" else location
        settings = {"mu": mu, "sigma": prior.sigma}
    return getattr(pm, prior.dist), {key: np.float64(0) + value for key, value in settings.items()}


def _spline(table: DensityTable, x: Any) -> Any:
    """As the sum of what each piece adds, which needs no search for the piece that holds x."""
    lower, upper = table.support
    u = x if np.isinf(lower) and np.isinf(upper) else pt.zeros_like(x)
    u = u + pt.log(x - lower) if np.isfinite(lower) else u
    u = u - pt.log(upper - x) if np.isfinite(upper) else u
    knots, values, slopes = map(np.array, (table.knots, table.values, table.slopes))
    width, first, later = np.diff(knots), slopes[:-1], slopes[1:]
    secant = np.diff(values) / width
    square, cube = (3 * secant - 2 * first - later) / width, (first + later - 2 * secant) / width**2
    step = pt.clip(u[..., None] - knots[:-1], 0, width)
    ends = slopes[0] * pt.minimum(u - knots[0], 0) + slopes[-1] * pt.maximum(u - knots[-1], 0)
    return values[0] + (step * (first + step * (square + step * cube))).sum(axis=-1) + ends
