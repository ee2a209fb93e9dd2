"""Rank-normalised split R-hat and effective sample sizes, after Vehtari et al. (2021).

These equal ArviZ's, which a test checks. They work on all quantities at once, because the
sampler asks after every round and ArviZ's loop would take longer than the sampling.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from scipy.special import ndtri

from bayesfish._cores import local_cores
from bayesfish._types import Array

RHAT_LIMIT = 1.01
ESS_LIMIT = 400


def verdict(posterior: xr.Dataset, divergences: int) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The statistics of convergence, and the checks that fail."""
    table = mixing_table(posterior)
    statistics = {
        "rhat_max": float(table["rhat"].fillna(np.inf).max()),
        "ess_min": float(table["ess_bulk"].fillna(0).min()),
        "ess_tail_min": float(table["ess_tail"].fillna(0).min()),
        "divergences": divergences,
    }
    failures = []
    if not statistics["rhat_max"] < RHAT_LIMIT:
        worst = table["quantity"][table["rhat"].fillna(np.inf).idxmax()] if len(table) else "all"
        failures.append(f"R-hat is {statistics['rhat_max']:.3f} for {worst} (limit {RHAT_LIMIT})")
    for kind in ("bulk", "tail") if len(table) else ():
        sizes = table[f"ess_{kind}"].fillna(0)
        if sizes.min() <= ESS_LIMIT:
            worst = table["quantity"][sizes.idxmin()]
            failures.append(f"{kind} ESS is {sizes.min():.0f} for {worst} (limit {ESS_LIMIT})")
    if divergences:
        failures.append(f"{divergences} draws diverged")
    return statistics, tuple(failures)


def draws_to_pass(statistics: Mapping[str, Any]) -> float:
    """How long chains that mix as these did must be, to pass the checks with room to spare.

    ESS grows in proportion to their length, and the excess of R-hat over 1 falls so.
    """
    ess = min(statistics["ess_min"], statistics["ess_tail_min"])
    by_rhat = (statistics["rhat_max"] - 1) / (0.7 * (RHAT_LIMIT - 1))
    return statistics["draws"] * max(1.6 * ESS_LIMIT / max(ess, 1), by_rhat)


def mixing_table(posterior: xr.Dataset) -> pd.DataFrame:
    """R-hat, bulk ESS and tail ESS of each element that varies, labelled as `ssb[2017]`."""
    labels, blocks = [], []
    for name, variable in posterior.data_vars.items():
        ordered = variable.transpose(..., "chain", "draw")
        values = ordered.values.reshape(-1, *ordered.shape[-2:])
        cells = [ordered[dim].values for dim in ordered.dims[:-2]]
        spread = values.max(axis=(1, 2)) - values.min(axis=(1, 2))
        varies = np.flatnonzero(spread > 1e-12 * np.abs(values[:, 0, 0]))
        for flat in varies:
            place = np.unravel_index(flat, ordered.shape[:-2])
            at = ", ".join(str(axis[i]) for axis, i in zip(cells, place, strict=True))
            labels.append(f"{name}[{at}]" if at else str(name))
        blocks.append(values[varies])
    draws = np.concatenate(blocks)
    # Small batches stay in the processor's cache.
    with ThreadPoolExecutor(min(4, local_cores())) as pool:
        rows = list(pool.map(_measures, (draws[i : i + 16] for i in range(0, len(draws), 16))))
    table = pd.DataFrame(
        np.vstack([np.empty((0, 3)), *rows]), columns=["rhat", "ess_bulk", "ess_tail"]
    )
    table.insert(0, "quantity", labels)
    return table


def _measures(draws: Array) -> Array:
    half = draws.shape[2] // 2
    split = np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)
    scores, ordered = _normal_scores(split)
    middle = ordered[:, ordered.shape[1] // 2 - 1 : ordered.shape[1] // 2 + 1].mean(axis=1)
    folded, _ = _normal_scores(np.abs(split - middle[:, None, None]))
    whole = draws.reshape(len(draws), -1) if draws.shape[2] % 2 else ordered
    limits = np.quantile(whole, [0.05, 0.95], axis=1)[:, :, None, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.maximum(_rhat(scores), _rhat(folded))
        tail = np.minimum(*(_ess((split <= limit).astype(float)) for limit in limits))
        return np.column_stack([rhat, _ess(scores), tail])


def _normal_scores(draws: Array) -> tuple[Array, Array]:
    """The normal quantile of each draw's rank, with ties sharing their mean rank; and the sort."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    starts = np.ones(flat.shape, dtype=bool)
    starts[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(starts)
    lengths = np.diff(first, append=flat.size)
    by_run = _scores_by_half_rank(size)[2 * (first % size) + lengths - 1]
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, np.repeat(by_run, lengths).reshape(flat.shape), axis=1)
    return scores.reshape(draws.shape), ordered


@lru_cache(maxsize=4)
def _scores_by_half_rank(size: int) -> Array:
    return ndtri((1 + np.arange(2 * size - 1) / 2 - 3 / 8) / (size + 1 / 4))


def _rhat(chains: Array) -> Array:
    n = chains.shape[2]
    between, within = chains.mean(axis=2).var(axis=1, ddof=1), chains.var(axis=2, ddof=1)
    return np.sqrt((n - 1) / n + between / within.mean(axis=1))


def _ess(chains: Array) -> Array:
    """By Geyer's initial monotone sequence of summed pairs of autocorrelations."""
    _, count, n = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    # Single precision is twice as fast, and its error is far below that of Monte Carlo.
    spectrum = fft.rfft((chains - means).astype(np.float32), length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1, dtype=float)
    covariance = fft.irfft(power, length)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1
    available = max((n - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * available : 2] + rho[:, 1 : 2 * available : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    rows, stop = np.arange(len(rho)), kept.sum(axis=1)
    last = np.where(pairs[rows, stop] >= 0, rho[rows, 2 * stop], np.maximum(rho[rows, 2 * stop], 0))
    tau = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1 + last
    return count * n / np.maximum(tau, 1 / np.log10(count * n))
