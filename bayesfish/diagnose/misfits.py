"""Misfits so plain that a fit's own report names them, with no refit and no examination."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtr

from bayesfish.assess.fit import Fit
from bayesfish.diagnose.common import holm
from bayesfish.diagnose.patterns import count_runs, residuals

# A misfit is named only where it is both beyond chance and large enough to matter.
_LEVEL, _LEAST_YEARS = 0.01, 8
_LEAST_DRIFT, _LEAST_SIZE, _LEAST_SHARE = 1.5, 0.15, 0.35


def misfits(fit: Fit) -> tuple[str, ...]:
    """Indices that disagree, and strong patterns by year in the residuals, with what to try."""
    if fit.method in ("ensemble", "given") or fit._problem.observations.empty:
        return ()
    table = residuals(fit).head(len(fit._problem.observations)).astype({"year": int})
    table = table.assign(drift=np.median(fit._problem.q_drift(fit._draws(200)), axis=0))
    table = table[fit._problem.observations["weight"].to_numpy() > 1e-6]
    conflict = list(_conflict(fit, table))
    return (*conflict, *_year_patterns(fit, table))


def _conflict(fit: Fit, table: pd.DataFrame) -> Iterator[str]:
    """A trend in the ratio of two indices, beyond what their ages and timing explain."""
    names = [index.name for index in fit.stock.indices if index.name in set(table["source"])]
    about_steady_q = table.assign(value=table["residual"] + table["drift"])
    by_year = about_steady_q.pivot_table("value", "year", "source")
    tests = []
    for first, second in combinations(names, 2):
        gap = (by_year[first] - by_year[second]).dropna()
        if len(gap) >= _LEAST_YEARS:
            slope, p_value = _trend(gap)
            high, low = (first, second) if slope > 0 else (second, first)
            tests.append((p_value, np.exp(abs(slope) * np.ptp(gap.index)), high, low, gap.index))
    adjusted = holm([test[0] for test in tests])
    clear = [t for t, p in zip(tests, adjusted, strict=True) if p < _LEVEL and t[1] > _LEAST_DRIFT]
    if clear:
        _, factor, high, low, years = max(clear, key=lambda test: test[1])
        more = f" So do {len(clear) - 1} other pairs." * (len(clear) > 2)
        yield (
            f"The indices disagree: from {years[0]} to {years[-1]}, '{high}' rose "
            f"{factor:.1f}-fold against '{low}'.{more} They cannot both follow the stock. Fit "
            "without each in turn (`bayesfish diagnose`), and keep those that you can defend, or "
            "make an ensemble."
        )


def _trend(values: pd.Series) -> tuple[float, float]:
    """The slope and its p-value. Residuals that run in streaks count as fewer years."""
    time = values.index.to_numpy() - values.index.to_numpy().mean()
    slope = float(time @ values / (time @ time))
    left = values - values.mean() - slope * time
    if not left.std() > 1e-9:
        return slope, float(abs(slope) < 1e-9)
    rho = float(np.clip(left.autocorr(), 0, 0.9))
    count = max(len(values) * (1 - rho) / (1 + rho), 4)
    t = abs(slope) * np.sqrt((count - 2) * (time @ time) / (left @ left))
    return slope, 2 * stdtr(count - 2, -t)


def _year_patterns(fit: Fit, table: pd.DataFrame) -> Iterator[str]:
    runs, shared = {}, {}
    for source, rows in table.dropna(subset="standardized").groupby("source", sort=False):
        by_year = rows.groupby("year")
        size = np.sqrt((by_year["residual"].mean() ** 2).mean())
        if len(by_year) < _LEAST_YEARS or size < _LEAST_SIZE:
            continue
        runs[source] = count_runs(by_year["standardized"].mean().to_numpy())["p_value"]
        if len(rows) >= 3 * len(by_year):
            means, own = by_year["standardized"].transform("mean"), rows["standardized"]
            between, within = len(by_year) - 1, len(rows) - len(by_year)
            ratio = means.var() / max((own - means).var(), 1e-300) * within / between
            p_value = fdtrc(between, within, ratio)
            share = (ratio - 1) / (ratio - 1 + len(rows) / len(by_year))
            shared[source] = p_value if share > _LEAST_SHARE else 1.0
    state_space = "survival_sd" in fit.posterior
    if names := _beyond_chance(runs):
        cure = "Let q drift (`q_drift`)" if fit.method != "xsa" else "Shorten `range`"
        cure = 'Try the model "state-space"' if "f" in fit.posterior and not state_space else cure
        yield (
            f"The residuals of {names} stay on one side for years on end, so the model misses a "
            f"change in catchability, M or the reporting of the catch. {cure}, split the series, "
            "and look at the retrospective (`bayesfish diagnose`)."
        )
    # A fit that was saved without its code has ordinary residuals, in which its correlation shows.
    if (names := _beyond_chance(shared)) and "error_correlation" not in fit.posterior:
        cure = (
            "Let its errors share a year effect" if state_space else 'Try the model "state-space"'
        )
        yield (
            f"The residuals of {names} move together at all ages within a year, so the model "
            f"counts the same news many times and its intervals are too narrow. {cure}."
        )


def _beyond_chance(p_values: dict[object, float]) -> str:
    adjusted = holm(list(p_values.values()))
    return ", ".join(f"'{name}'" for name, p in zip(p_values, adjusted, strict=True) if p < _LEVEL)
