"""Scores of predictions, on the log scale."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesfish._types import Array

INTERVAL = 0.9


def bands(replicates: Array) -> dict[str, Array]:
    """The median and the 90% limits on the data's scale, from log values by (sample, row)."""
    levels = [0.5, (1 - INTERVAL) / 2, (1 + INTERVAL) / 2]
    values = np.exp(np.quantile(replicates, levels, axis=0))
    return dict(zip(("estimate", "lower", "upper"), values, strict=True))


def interval_scores(table: pd.DataFrame) -> dict[str, float]:
    """`coverage`, and Gneiting and Raftery's `interval_score`, which widening cannot win.

    It is the interval's width, and 20 times the distance of any value that lies outside it.
    """
    y, low, high = np.log(table[["observed", "lower", "upper"]].dropna().to_numpy(float)).T
    if not y.size:
        return {"coverage": np.nan, "interval_score": np.nan}
    miss = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    score = high - low + 2 / (1 - INTERVAL) * miss
    return {"coverage": float(np.mean(miss == 0)), "interval_score": float(score.mean())}


def stacking(log_densities: Array) -> Array:
    """The weights of the mixture that predicts best, from log densities by (model, row)."""
    log_weights = np.zeros((len(log_densities), 1))
    for _ in range(1000):
        joint = log_weights + log_densities
        log_weights = logsumexp(joint - logsumexp(joint, axis=0), axis=1, keepdims=True)
    return np.exp(log_weights[:, 0]) / log_densities.shape[1]
