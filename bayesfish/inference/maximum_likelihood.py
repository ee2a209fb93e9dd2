"""The maximum of a likelihood, with bounds and phases, and with random effects integrated out."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference import multistart
from bayesfish.inference.bordered import Bordered, Cholesky
from bayesfish.inference.density import Density, Mask, Restricted, curvature, is_finite
from bayesfish.inference.joint import Joint, TapedJoint
from bayesfish.inference.laplace import LaplaceOptimum, Marginal, maximize_marginal
from bayesfish.inference.optimize import Optimum, bfgs, judge, maximize
from bayesfish.inference.parts import Parts

# A variance with less curvature than this, and no slope, has run off to zero or to infinity.
_AT_A_LIMIT = 0.01
# With a larger standard error of log sd, the variance is within half a standard error of zero. The
# likelihood is then flat below and steep above, and normal draws reach sds that the data rule out.
_NEAR_A_LIMIT = 1.0
# The curvature that stands for a value that is taken as known.
_KNOWN = 1e16
# This leaves the parameters of a refit within about a hundredth of their standard errors.
_REFIT_TOLERANCE = 1e-4
_SCATTERED_STARTS, _SCATTER = 8, 0.7


def fit_means(density: Density, theta: Array, parts: Parts) -> Array:
    """The top with the variances held, which keeps a poor start from passing for noise."""
    free, theta = ~parts.variance & (parts.phases == parts.phases.min()), theta.copy()
    held = Restricted(density, theta, free)
    theta[free] = maximize(held, theta[free], parts.box[:, free], tolerance=1e-3)[0]
    return theta


@dataclass(frozen=True)
class Likelihood:
    """`joint` has the derivatives of `density` over the random effects, if there are any."""

    density: Density
    joint: Joint | None
    parts: Parts

    def maximum(
        self, start: Array, others: Callable[[Optimum], Iterable[Array]], size: multistart.Size
    ) -> Optimum:
        """The best that the start, and the `others` around its optimum, lead to."""
        first, parts = self.local_maximum(start), self.parts
        # The joint density is highest where a random effect's sd is zero, so those sds stay.
        stages = [free for free in (~parts.variance, ~parts.of_effects) if free.any()]
        found = [first]
        for theta in multistart.other_peaks(self.density, first, others(first), stages, parts.box):
            try:
                found.append(self.local_maximum(theta))
            except InputError:  # the random effects have no mode there
                continue
        return multistart.best_optimum(found, size)

    def one_of_many_maxima(
        self, start: Array, size: multistart.Size, prescribed: Array | None = None
    ) -> Optimum:
        """For states with heavy tails, where each choice of outliers can have its own optimum.

        Searches begin with the variances scattered about `start`, and the highest end is taken. To
        reproduce another tool, the end that its `prescribed` start leads to is taken instead.
        """
        noise = np.random.default_rng(0).normal(0, _SCATTER, (_SCATTERED_STARTS, start.size))
        found = [
            self.local_maximum(start if prescribed is None else self._plain_search(prescribed))
        ]
        for theta in start + noise * self.parts.variance:
            with suppress(InputError):  # the random effects have no mode there
                found.append(self.local_maximum(theta))
        if prescribed is None:
            return multistart.best_optimum(found, size)
        return multistart.first_optimum(found, size)

    def _plain_search(self, theta: Array) -> Array:
        """By a quasi-Newton method that knows no curvature at first, as R's `nlminb` does not."""
        from scipy.optimize import minimize

        assert self.joint is not None
        marginal, inner = Marginal(self.joint, theta), self.joint.inner

        def loss(outer: Array) -> tuple[float, Array]:
            value, gradient = marginal(outer)
            return min(-value, 1e10), -gradient

        with np.errstate(all="ignore"):
            minimize(
                loss, theta[inner:], jac=True, bounds=self.parts.box[:, inner:].T, method="L-BFGS-B"
            )
        return marginal.best.theta if marginal.best else theta

    def local_maximum(self, theta: Array) -> Optimum:
        """The one that a search from theta leads to, as it frees the parameters phase by phase."""
        parts, joint = self.parts, self.joint
        for phase in np.unique(parts.phases)[:-1]:
            theta = self._search(theta, np.where(parts.phases > phase, theta, parts.box))[0]
        if joint is None:
            theta, value, arrived = maximize(self.density, theta, parts.box)
            return self.judged(theta, value, curvature(self.density, theta), arrived, 0)
        inner, tolerance = joint.inner, 1e-8 if isinstance(joint, TapedJoint) else 1e-6
        marginal = Marginal(joint, theta)
        top = maximize_marginal(marginal, parts.variance[inner:], None, tolerance, self._outer_box)
        sensitivity = marginal.second_derivatives(top.mode)[0]
        with np.errstate(all="ignore"):
            hessian = marginal.hessian(top.mode, sensitivity, top.covariance)
        theta = top.mode.theta + np.pad(top.mode.step, (0, len(hessian)))
        verdict = self.judged(theta, marginal.height, hessian, top.arrived, inner)
        vague = parts.variance[inner:] & (verdict.covariance().diagonal() > _NEAR_A_LIMIT**2)
        held = tuple((inner + np.flatnonzero(vague)).tolist())
        if held:
            note = (
                f"The data cannot tell {', '.join({parts.labels[at]: 0 for at in held})} from a "
                "limit, such as an sd of zero, so every draw takes the estimate. Sample the model "
                "to carry that uncertainty into projections."
            )
            verdict = replace(verdict, notes=(*verdict.notes, note))
        return LaplaceOptimum(
            **vars(verdict), factor=top.mode.factor, sensitivity=sensitivity, held=held
        )

    def nearby_maximum(
        self, theta: Array, covariance: Array | None = None
    ) -> tuple[Array, bool, Array | None]:
        """For a refit that starts near the top: theta, if it arrived, and the next covariance.

        The variances of effects that form no band stay as they are, as they do between the reviews
        of a real assessment. Estimating them would take a hundred times as long.
        """
        if self.joint and self.joint.states:
            return self._search(theta, self.parts.box, covariance)
        free, theta = ~self.parts.variance | (self.joint is None), theta.copy()
        held, box = Restricted(self.density, theta, free), self.parts.box[:, free]
        # One Hessian costs hundreds of gradients, and so near the top BFGS needs no second.
        root, arrived = Cholesky.of(Bordered.dense(curvature(held, theta[free])), 1.0), False
        if root and is_finite(held, theta[free]):
            guess, own = root.solve(np.eye(free.sum())), box if np.isfinite(box).any() else None
            theta[free], _, _, arrived = bfgs(held, theta[free], guess, 60, 1e-8, own)
        if not arrived:
            theta[free], _, arrived = maximize(held, theta[free], box, 100, 1e-7)
        return theta, arrived, None

    @property
    def _outer_box(self) -> Array | None:
        box = self.parts.box[:, self.parts.inner :]
        return box if np.isfinite(box).any() else None

    def _search(
        self, theta: Array, box: Array, covariance: Array | None = None
    ) -> tuple[Array, bool, Array | None]:
        if self.joint is None:
            theta, _, arrived = maximize(self.density, theta, box, tolerance=1e-7)
            return theta, arrived, None
        inner = self.joint.inner
        marginal, variances = Marginal(self.joint, theta), self.parts.variance[inner:]
        outer_box = box[:, inner:] if np.isfinite(box).any() else None
        top = maximize_marginal(marginal, variances, covariance, _REFIT_TOLERANCE, outer_box)
        return top.mode.theta, top.arrived, top.covariance

    def judged(
        self, theta: Array, value: float, hessian: Array, arrived: bool, inner: int
    ) -> Optimum:
        """What lies on a bound, or has run off to a limit, is taken as known."""
        parts, labels = self.parts, np.array(self.parts.labels[inner:])
        on_bound: Mask = (theta == parts.box).any(axis=0)[inner:]
        stuck = parts.variance[inner:] & (np.abs(hessian.diagonal()) < _AT_A_LIMIT) & (inner > 0)
        known, hessian = on_bound | stuck, hessian.copy()
        hessian[known] = hessian[:, known] = 0
        hessian[known, known] = 1.0
        verdict = judge(theta, value, hessian, arrived, labels.tolist())
        hessian[known, known] = _KNOWN
        verdict = replace(verdict, box=parts.box)
        if not (stuck := stuck & ~on_bound).any():
            return verdict
        note = (
            f"The likelihood is highest at a limit of {', '.join(dict.fromkeys(labels[stuck]))}, "
            "such as an sd of zero, and the intervals take that as known. Fix it, let it share a "
            "parameter with another, or sample the model."
        )
        return replace(verdict, notes=(*verdict.notes, note))
