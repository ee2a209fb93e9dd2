"""A stock's stochastic reference points, with the curves that they were read from."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesfish._display import as_html, short
from bayesfish.advice.eqsim.curves import Curves
from bayesfish.data.stock import Stock
from bayesfish.errors import suggest
from bayesfish.project.pairs import Pairs
from bayesfish.project.rules import ICESRule


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EqSim:
    """What `eqsim` found. `points["fmsy"]` is one point, and `dict(points)` all of them.

    Attributes:
        stock: The data.
        basis: How each point was found, in words.
        uncapped: `fmsy`, `fmsy_lower` and `fmsy_upper` before any cap; and `fp05` and `f50` of
            the same run, which has advice error and no rule.
        curves: `curve, weight, a, b, sd, rho`: each stock-recruit curve's fit to the median
            history, and its share of the iterations.
        runs: By `run` and `f`: the median `landings` and `ssb` with 90% limits, and
            `p_below_blim`. The runs are "no rule", "rule" and "no error".
        seed: The seed, which gives the same numbers again.
        notes: The assumptions, in words.
        warnings: What stands in the way of using the points, with the doubts first.
        doubts: The checks of sense that the fit or the points fail, and what to try.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> points = bf.eqsim(fit, iterations=40, years=40, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=points.rule())
    """

    stock: Stock
    basis: Mapping[str, str]
    uncapped: Mapping[str, float]
    curves: pd.DataFrame
    runs: pd.DataFrame
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]
    _fmsy_error: float
    _values: Mapping[str, float]
    _pairs: Pairs
    _drawn: Curves
    _conditioning: Mapping[str, Any]
    _by_curve: Callable[[], pd.DataFrame]

    def table(self) -> pd.DataFrame:
        """`point, value`. With ages, biomass is SSB, and MSY is the greatest median landings."""
        return pd.DataFrame(self._values.items(), columns=["point", "value"])

    def by_curve(self) -> pd.DataFrame:
        """How Fmsy before its cap, MSY and SSB at that F move with the stock-recruit curve."""
        return self._by_curve()

    def rule(self) -> ICESRule:
        """ICES's advice rule at these points, for any operating model of the stock."""
        return ICESRule(ftarget=self["fmsy"], btrigger=self["btrigger"], rebuild=self["blim"])

    def keys(self) -> Iterator[str]:
        """The names of the points."""
        return iter(self._values)

    def __getitem__(self, point: str) -> float:
        if point not in self._values:
            raise KeyError(f"There is no point '{point}'. {suggest(point, self._values)}")
        return self._values[point]

    def _repr_html_(self) -> str:
        table = self.table().assign(basis=list(self.basis.values()))
        title = f"Reference points of {self.stock.name}" + ", IN DOUBT" * bool(self.doubts)
        return as_html(title, {"": table}, self.notes, self.warnings)

    def __repr__(self) -> str:
        lines = [f"Reference points of {self.stock.name}" + ", IN DOUBT" * bool(self.doubts)]
        lines += [f"  {n:<14}{short(v):>11}  {self.basis[n]}" for n, v in self._values.items()]
        return "\n".join(lines + [f"  Warning: {text}" for text in self.warnings])
