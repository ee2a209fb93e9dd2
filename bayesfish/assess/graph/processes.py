"""Processes, which give states with flat priors their density: states = mean + sd x shocks.

A declared process gets residuals, draws from its prior, and coordinates that follow its mean.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.graph.model import notes
from bayesfish.assess.graph.notes import ShockLabels
from bayesfish.assess.observations.prediction import SAM_DEGREES_OF_FREEDOM


def shock_density(z: Any, errors: str = "normal", freedom: Any = None, share: Any = None) -> Any:
    """The log density of standard errors. In a "mixture", a `share` are t and the rest normal."""
    normal = -0.5 * (z**2 + np.log(2 * np.pi))
    if errors in ("normal", "laplace"):
        return normal if errors == "normal" else -np.sqrt(2) * abs(z) - np.log(2) / 2
    half = (freedom + 1) / 2
    constant = pt.gammaln(half) - pt.gammaln(freedom / 2) - pt.log(freedom * np.pi) / 2
    heavy = constant - half * pt.log1p(z**2 / freedom)
    if errors == "student-t":
        return heavy
    # The t is never far below the normal, so their ratio cannot overflow.
    mixed = heavy + pt.log(share + (1 - share) * pt.exp(normal - heavy))
    return pt.switch(pt.eq(share, 0), normal, mixed)


def conditioning(correlation: Any, size: int, is_chain: bool = False) -> tuple[Any, Any]:
    """The gains G and the sds s of standardised errors z: z[i] | z[:i] is N(G[i] @ z, s[i])."""
    if is_chain:
        gains = correlation * np.eye(size, k=-1)
        return gains, pt.sqrt(1 - gains.sum(axis=-1) ** 2)
    root = pt.linalg.cholesky(correlation)
    sds = pt.diagonal(root, axis1=-2, axis2=-1)
    inverse = pt.linalg.solve_triangular(root, np.eye(size), lower=True, b_ndim=2)
    return -sds[..., None] * inverse * np.tri(size, k=-1), sds


def normal_process(
    name: str,
    states: Any,
    mean: Any,
    log_sd: Any,
    shape: tuple[int, int],
    *,
    correlation: Any = None,
    is_chain: bool = False,
    heavy_share: Any = 0.0,
    labels: ShockLabels | None = None,
) -> None:
    """Add the potential `name`, for states by year and column, whose errors have a `correlation`.

    `mean` and `log_sd` are spread to that `shape`. A `heavy_share` of the shocks are SAM's t.
    """
    log_sd = log_sd * np.ones(shape)
    shocks, root = (states - mean) * pt.exp(-log_sd), pt.exp(log_sd)[:, :, None] * np.eye(shape[1])
    if correlation is not None:
        gains, sds = conditioning(correlation, shape[1], is_chain)
        root = pt.exp(log_sd)[:, :, None] * pt.linalg.cholesky(correlation)
        shocks, log_sd = (shocks - shocks @ gains.T) / sds, log_sd + pt.log(sds)
    errors = "mixture" if np.any(heavy_share) else "normal"
    pm.Potential(name, shock_density(shocks, errors, SAM_DEGREES_OF_FREEDOM, heavy_share) - log_sd)
    declare_process(name, states, mean * np.ones(shape), root, shocks, labels)


def declare_process(
    name: str, states: Any, mean: Any, root: Any, shocks: Any, labels: ShockLabels | None = None
) -> None:
    """For a process that has its density already. See `inference.processes`."""
    notes().processes[name] = labels
    parts = {"states": states, "mean": mean, "root": root, "shocks": shocks}
    notes().expressions |= {(kind, name): pt.as_tensor(part) for kind, part in parts.items()}


def ar1_process(
    name: str, states: Any, level: Any, log_sd: Any, rho: Any, shape: tuple[int, int], **rest: Any
) -> None:
    """Deviations from `level` are a stationary AR(1) down each column, with this sd."""
    is_later = (np.arange(shape[0]) > 0)[:, None]
    before = (states - level)[np.maximum(np.arange(shape[0]) - 1, 0)] * is_later
    shrunk = log_sd + is_later * pt.log1p(-(rho**2)) / 2
    normal_process(name, states, level + rho * before, shrunk, shape, **rest)
