"""A normal approximation to a posterior, at the mode of its marginal density.

The inner elements are integrated out by `laplace`, and every prior is kept. This is the simplest
strategy of Rue, Martino and Chopin (2009), Approximate Bayesian inference for latent Gaussian
models by using integrated nested Laplace approximations.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.density import Density, curvature
from bayesfish.inference.joint import Joint
from bayesfish.inference.laplace import LaplaceOptimum, Marginal, maximize_marginal
from bayesfish.inference.optimize import Optimum, judge, maximize
from bayesfish.inference.parts import Parts

# This leaves the mode within about a hundredth of a standard deviation.
_TOLERANCE = 1e-4
_END_OF_INTERVAL = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Approximation:
    """`marginal` is the density of the outer elements, which come last in theta."""

    optimum: Optimum
    marginal: Density

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        """In pairs on opposite sides of the mode, so that medians have hardly any noise."""
        half = self.optimum.spread(rng.standard_normal((size // 2, self.optimum.theta.size)))
        return self.optimum.theta + np.vstack([half, -half])

    def error(self, draws: Array, quantity: Array) -> float:
        """How far from normal the density is at the ends of a quantity's 90% interval, in sds.

        The outer elements move to their mean given each end. If the density falls by d there, that
        point is sqrt(2 d) sds from the mode, which is set against what the approximation says.
        """
        hessian = self.optimum.hessian
        if not hessian.size or not quantity.std() > 0:
            return 0.0
        mode, scores = self.optimum.theta[-len(hessian) :], quantity - quantity.mean()
        step = _END_OF_INTERVAL * scores @ (draws[:, -len(hessian) :] - mode) / len(draws)
        step /= quantity.std()
        with np.errstate(all="ignore"):
            falls = self.optimum.value - np.array(
                [self.marginal(mode + s)[0] for s in (step, -step)]
            )
        distances = np.sign(falls) * np.sqrt(2 * np.abs(falls))
        return float(np.abs(distances - np.sqrt(abs(step @ hessian @ step))).max())


def at_joint_mode(density: Density, theta: Array, parts: Parts) -> Approximation:
    """Where there is nothing to integrate out."""
    theta, value, arrived = maximize(density, theta)
    return Approximation(
        judge(theta, value, curvature(density, theta), arrived, parts.labels), density
    )


def at_marginal_mode(
    joint: Joint, theta: Array, parts: Parts, covariance: Array | None = None
) -> Approximation:
    """By a search from theta, and from any guess at the outer elements' `covariance`."""
    marginal, inner = Marginal(joint, theta), joint.inner
    top = maximize_marginal(marginal, parts.variance[inner:], covariance, _TOLERANCE)
    sensitivity = marginal.second_derivatives(top.mode)[0]
    with np.errstate(all="ignore"):
        hessian = marginal.hessian(top.mode, sensitivity, top.covariance)
    verdict = judge(top.mode.theta, marginal.height, hessian, top.arrived, parts.labels[inner:])
    optimum = LaplaceOptimum(**vars(verdict), factor=top.mode.factor, sensitivity=sensitivity)
    return Approximation(optimum, marginal)
