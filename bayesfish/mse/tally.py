"""Running means of the statistics, in memory that does not grow with the iterations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.mse.statistics import STATISTICS, YEARLY, Run, Statistic

REFERENCE_SET = "reference set"
PLACES = ("operating_model", "procedure", "stock")
COUNTS = {
    "decisions": "assessed",
    "failed": "failed",
    "unconverged": "unconverged",
    "capped": "capped",
}
Periods = Mapping[str, tuple[int, int]]
# Sums are taken over blocks of one size, so that their rounding does not depend on the chunks.
_BLOCK = 500
# A median needs its values, so it is of no more iterations than these. Batches give its error.
_MOST_FOR_MEDIANS, _BATCHES = 2000, 10


def settle_periods(given: Any, years: np.ndarray) -> dict[str, tuple[int, int]]:
    """The user's periods, or the thirds of the projection; and always "all"."""
    first, last = int(years[0]), int(years[-1])
    if given is None:
        thirds = zip(("short", "medium", "long"), np.array_split(years, 3), strict=True)
        given = {name: (part[0], part[-1]) for name, part in thirds if len(years) >= 3}
    if not isinstance(given, Mapping):
        raise InputError(f'periods: give them by name, as in {{"late": [{last - 1}, {last}]}}.')
    for name, span in given.items():
        pair = isinstance(span, list | tuple) and len(span) == 2 and all(y in years for y in span)
        if not pair or span[0] > span[1] or str(name).isdigit():
            raise InputError(
                f"periods.{name}: found {span!r}. Give it a name in words, and its first and last "
                f"calendar year, within {first}-{last}."
            )
    periods = {str(name): (int(span[0]), int(span[1])) for name, span in given.items()}
    return periods | {"all": periods.get("all", (first, last))}


class Tally:
    """Takes arrays by (operating model, procedure, stock, iteration, year), in iteration order."""

    def __init__(
        self,
        years: np.ndarray,
        periods: Periods,
        weights: Sequence[float],
        statistics: Mapping[str, Statistic] = STATISTICS,
    ) -> None:
        self._statistics, self._pooled = statistics, dict[tuple[str, str], list[Array]]()
        self._years, self._periods, self._weights = years, periods, weights
        self._waiting: list[Run] = []
        self._moments: dict[tuple[str | None, str], tuple[Array, Array]] = {}
        self._count = 0
        self._events: dict[str, Any] = dict.fromkeys(COUNTS, 0)

    def add(self, run: Run) -> None:
        for name, flag in COUNTS.items():
            self._events[name] = self._events[name] + run[flag].sum(axis=(-2, -1))
        room, size = _BLOCK - sum(map(_size, self._waiting)), _size(run)
        edges = [0, *range(room, size + 1, _BLOCK)]
        for start, stop in zip(edges, [*edges[1:], None], strict=True):
            self._waiting.append({name: values[..., start:stop, :] for name, values in run.items()})
            if stop is not None:
                self._flush()

    def performance(self, labels: Sequence[Sequence[str]]) -> pd.DataFrame:
        self._flush()
        cases = [*labels[0], *[REFERENCE_SET] * (len(labels[0]) > 1)]
        columns, values, errors = [], [], []
        for (period, name), (mean, squares) in self._moments.items():
            se = np.sqrt(squares / (self._count * (self._count - 1) or np.nan))
            if period is None:
                columns += [(str(year), name) for year in self._years]
            else:
                columns.append((period, name))
                worst = mean.argmax(axis=-1)[..., None]
                mean, se = (np.take_along_axis(v, worst, axis=-1) for v in (mean, se))
            values.append(mean)
            errors.append(se)
        for key, parts in self._pooled.items():
            columns.append(key)
            median, se = self._median(np.concatenate(parts, axis=-2))
            values.append(median[..., None])
            errors.append(se[..., None])
        places = pd.MultiIndex.from_product([cases, *labels[1:]], names=PLACES).to_frame(
            index=False
        )
        table = places.merge(pd.DataFrame(columns, columns=["period", "statistic"]), how="cross")
        numbers = {"value": values, "mc_se": errors}
        return table.assign(**{k: np.concatenate(v, axis=-1).ravel() for k, v in numbers.items()})

    def _median(self, values: Array) -> tuple[Array, Array]:
        def of(part: Array) -> Array:
            flat = part.reshape(*part.shape[:3], -1)
            if len(flat) == 1:
                return np.median(flat, axis=-1)
            weights, joined = np.repeat(self._weights, flat.shape[-1]), np.concatenate(flat, -1)
            pooled = np.quantile(joined, 0.5, -1, method="inverted_cdf", weights=weights)
            return np.concatenate([np.median(flat, axis=-1), [pooled]])

        count = min(_BATCHES, values.shape[-2])
        batches = np.array([of(values[..., k::count, :]) for k in range(count)])
        return of(values), batches.std(axis=0) / np.sqrt(count - 1 or np.nan)

    def counts(self, labels: Sequence[Sequence[str]]) -> pd.DataFrame:
        self._flush()
        table = pd.MultiIndex.from_product(labels, names=PLACES).to_frame(index=False)
        table = table.assign(**{name: events.ravel() for name, events in self._events.items()})
        table.insert(len(table.columns) - 1, "years", self._count * len(self._years))
        return table

    def _flush(self) -> None:
        parts, self._waiting = self._waiting, []
        size = sum(map(_size, parts))
        if not size:
            return
        block = _Joined(parts)
        for period, (first, last) in self._periods.items():
            within = _Years(block, slice(first - self._years[0], last - self._years[0] + 1))
            within.years = np.arange(first, last + 1)
            for name, statistic in self._statistics.items():
                if statistic.years == "median":
                    if self._count < _MOST_FOR_MEDIANS:
                        self._pooled.setdefault((period, name), []).append(statistic.value(within))
                    continue
                values = statistic.value(within)
                values = values.mean(axis=-1) if statistic.years == "mean" else values
                self._merge(
                    (period, name), values if statistic.years == "worst" else values[..., None]
                )
        for name, statistic in YEARLY.items():
            self._merge((None, name), statistic.value(block))
        self._count += size

    def _merge(self, key: tuple[str | None, str], values: np.ndarray) -> None:
        """Chan's update of the mean and the sum of squares about it."""
        if len(values) > 1:
            # The cases share their random numbers, so they are weighted within each iteration.
            weighted = sum(
                weight * case for weight, case in zip(self._weights, values, strict=True)
            )
            values = np.concatenate([values, [weighted]])
        size, mean = values.shape[-2], values.mean(axis=-2)
        squares = ((values - mean[..., None, :]) ** 2).sum(axis=-2)
        if key in self._moments:
            old_mean, old_squares = self._moments[key]
            share, shift = size / (size + self._count), mean - old_mean
            mean, squares = (
                old_mean + shift * share,
                old_squares + squares + shift**2 * share * self._count,
            )
        self._moments[key] = mean, squares


class _Joined(dict[str, np.ndarray]):
    """The parts of a block, joined as each array is first asked for."""

    def __init__(self, parts: Sequence[Run]) -> None:
        self._parts, self.names = parts, list(parts[0])

    def __missing__(self, name: str) -> np.ndarray:
        self[name] = np.ascontiguousarray(np.concatenate([p[name] for p in self._parts], axis=-2))
        return self[name]


class _Years(dict[str, np.ndarray]):
    years: np.ndarray

    def __init__(self, run: _Joined, years: slice) -> None:
        self._run, self._years, self.names = run, years, run.names

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __missing__(self, name: str) -> np.ndarray:
        return self._run[name][..., self._years]


def _size(run: Run) -> int:
    return run["catch"].shape[-2]
