"""The mean, sd and correlation of each observation, for draws of the state-space model."""

import numpy as np

from bayesfish.assess.correlated_errors import CorrelatedPrediction, Group
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.kernel.density import JointDensity


def predict(history: History, density: JointDensity) -> CorrelatedPrediction:
    """Rows go by source, year and age."""
    sources, theta = history.structure.sources, history.theta()
    means, log_sds, correlations = zip(*density.equations.predictions, strict=True)
    seen = np.hstack([source.seen for source in sources])
    # The kernel gives its results by column and then year.
    number = np.zeros(seen.shape, dtype=np.int64)
    number.T[seen.T] = np.arange(seen.sum())
    by_source = np.split(number, np.cumsum([len(source.ages) for source in sources])[:-1], axis=1)
    order = np.concatenate([own[s.seen] for own, s in zip(by_source, sources, strict=True)])
    found = density.evaluate(
        np.concatenate(means + log_sds).tolist(), np.vstack([seen.T] * 2), theta
    )
    groups, first = [], 0
    for source, expressions in zip(sources, correlations, strict=True):
        rows = first + source.seen.cumsum().reshape(source.seen.shape) - 1
        first += source.seen.sum()
        if not source.is_correlated:
            continue
        years, size = np.flatnonzero(source.seen.sum(axis=1) > 1), len(source.ages)
        patterns = (1 * source.seen + source.fitted)[years]
        if isinstance(expressions, np.ndarray):  # it changes from year to year
            wanted = np.broadcast_to(source.seen.sum(axis=1) > 1, (size**2, len(seen)))
            matrices = density.evaluate(expressions.ravel().tolist(), wanted, theta)
            matrices, kinds = matrices.reshape(len(theta), size, size, -1), np.arange(len(years))
        else:
            kinds = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
            matrix = expressions.matrix(history.of)[..., None]
            matrices = np.broadcast_to(matrix, (*matrix.shape[:3], len(years)))
        for kind in np.unique(kinds):
            pattern = patterns[kinds == kind][0]
            ages = np.argsort(-pattern, kind="stable")[: np.count_nonzero(pattern)]
            own = matrices[:, ages[:, None], ages, kind]
            groups.append(
                Group(rows[np.ix_(years[kinds == kind], ages)], (pattern == 2).sum(), own)
            )
    return CorrelatedPrediction(
        found[:, order], np.exp(found[:, len(order) + order]), groups=tuple(groups)
    )
