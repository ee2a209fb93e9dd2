"""What a procedure must achieve, and which procedures do."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bayesfish._checks import within
from bayesfish._spec import Spec
from bayesfish.data.labels import spans
from bayesfish.errors import InputError, suggest
from bayesfish.mse.statistics import STATISTICS
from bayesfish.mse.tally import PLACES, Periods

# The years of an objective are tallied as a period whose name no user's can have.
_PERIOD = "\0{}"
_NAMES = {"p_green": "P(green)", "p_closed": "P(closed)", "tac_change": "mean change in TAC"}
_NAMES |= {"b_bmsy": "B/Bmsy", "f_fmsy": "F/Fmsy", "lowest_b_bmsy": "lowest B/Bmsy"}
_NAMES |= {"catch": "mean catch", "landings_msy": "landings/MSY", "median_f": "median F"}


class Objective(Spec):
    """A limit on a statistic, which a procedure must keep to.

    Attributes:
        statistic: Its name; "risk3" by default.
        at_most: The limit from above.
        at_least: Or from below.
        start: The first year that counts. By default, the first that a rule can affect.
        end: The last; by default that of the projection.
        period: In the place of those two, the name of a period.
        stock: Whose it is, where there are several. By default, every stock's.

    Examples:
        >>> import bayesfish as bf
        >>> objectives = [bf.Objective(statistic="p_green", at_least=0.6, start=2029)]
    """

    statistic: str = "risk3"
    at_most: float | None = None
    at_least: float | None = None
    start: int | None = None
    end: int | None = None
    period: str | None = None
    stock: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("Give its limit as one of `at_most` and `at_least`.")
        if self.period and (self.start or self.end):
            raise InputError("Give its `period`, or its `start` and `end`, and not both.")
        if _is_share(self.statistic) and not 0 <= self._limit <= 1:
            raise InputError(f"'{self.statistic}' is a share. Give 0.05 for 5%.")
        return self

    @property
    def _limit(self) -> float:
        return self.at_most if self.at_most is not None else self.at_least or 0

    @property
    def _text(self) -> str:
        known = STATISTICS.get(self.statistic)
        in_percent = _is_share(self.statistic) or (known and self.statistic.endswith("_change"))
        limit = f"{100 * self._limit:g}%" if in_percent else f"{self._limit:,g}"
        side = "at most" if self.at_most is not None else "at least"
        years = spans(range(self.start or 0, (self.end or 0) + 1))
        words = self.statistic.replace("risk", "risk ").replace("_", " ") if known else None
        name = _NAMES.get(self.statistic) or words or self.statistic
        return f"{name} {side} {limit} in {years}" + f" for {self.stock}" * bool(self.stock)


def _is_share(statistic: str) -> bool:
    return statistic in STATISTICS and statistic.startswith(("risk", "p_"))


def settle_objectives(
    given: Any, periods: Periods, years: np.ndarray, lag: int, known: Collection[str], stocks: Any
) -> list[Objective]:
    """Each with its first and last year. The first TAC of a rule is `lag` years into `years`."""
    listed = [given] if isinstance(given, Objective | Mapping) else given
    if listed is not None and not (isinstance(listed, list | tuple) and listed):
        raise InputError(
            'objectives: give a list, as in [{"statistic": "risk3", "at_most": 0.05}].'
        )
    found = []
    for number, one in enumerate(listed or [{"at_most": 0.05}], 1):
        with within(f"objectives[{number}]"):
            if not isinstance(one, Objective | Mapping):
                raise InputError(f"Found {one!r:.60}. Give an Objective, or the table of one.")
            own = one if isinstance(one, Objective) else Objective(**one)
            for key, names in {"statistic": known, "period": periods, "stock": stocks}.items():
                if (name := getattr(own, key)) is not None and name not in names:
                    raise InputError(f"{key}: there is none named '{name}'. {suggest(name, names)}")
            # A stock's size in a year depends on the TACs of earlier years.
            late = own.statistic not in STATISTICS or not STATISTICS[own.statistic].of_fishery
            end = own.end or int(years[-1])
            span = periods.get(
                own.period or "", (own.start or min(years[0] + lag + late, end), end)
            )
            if not years[0] <= span[0] <= span[1] <= years[-1]:
                raise InputError(
                    f"It is for {span[0]}-{span[1]}. Give years within {spans(years)}."
                )
            found.append(own.replace(start=int(span[0]), end=int(span[1]), period=None))
    return list(dict.fromkeys(found))


def periods_of(objectives: Sequence[Objective]) -> dict[str, tuple[int, int]]:
    return {_PERIOD.format((o.start, o.end)): (o.start or 0, o.end or 0) for o in objectives}


def judged(objectives: Sequence[Objective], performance: pd.DataFrame) -> pd.DataFrame:
    """From statistics that include `periods_of`. `catch` is the mean over the objective's years."""
    tables = []
    for one in objectives:
        rows = performance[performance["period"] == _PERIOD.format((one.start, one.end))]
        rows = rows if one.stock is None else rows[rows["stock"] == one.stock]
        own, catch = (rows[rows["statistic"] == name] for name in (one.statistic, "catch"))
        room = (one._limit - own["value"]) * (1 if one.at_most is not None else -1)
        tables.append(
            own[[*PLACES]].assign(
                objective=one._text,
                statistic=one.statistic,
                limit=one._limit,
                start=one.start,
                end=one.end,
                value=own["value"],
                mc_se=own["mc_se"],
                met=room >= -1e-12,
                in_doubt=room.abs() < 2 * own["mc_se"],
                catch=catch["value"].to_numpy(),
            )
        )
    return pd.concat(tables, ignore_index=True)


def default_from_years(performance: pd.DataFrame, years: np.ndarray, lag: int) -> pd.DataFrame:
    """For a result that was saved without objectives. Its catch is that of all the years."""
    objectives = settle_objectives(None, {}, years, lag, STATISTICS, ())
    ((period, (start, end)),) = periods_of(objectives).items()
    yearly = performance[performance["statistic"] == "p_below_blim"]
    yearly = yearly[yearly["period"].astype(int).between(start, end)]
    worst = yearly.loc[yearly.groupby([*PLACES], sort=False)["value"].idxmax()]
    catch = performance.query("statistic == 'catch' and period == 'all'")
    both = pd.concat([worst.assign(statistic="risk3"), catch]).assign(period=period)
    return judged(objectives, both)


def verdicts(table: pd.DataFrame, case: str) -> pd.DataFrame:
    """By procedure: whether all objectives are `met`, whether that is `in_doubt`, and the catch.

    The catch is of the first objective's years, and of its first stock.
    """
    rows = table[table["operating_model"] == case]
    rows = rows.assign(fails=~rows["met"] & ~rows["in_doubt"])
    found = rows.groupby("procedure", sort=False).agg(
        met=("met", "all"),
        in_doubt=("in_doubt", "any"),
        fails=("fails", "any"),
        catch=("catch", "first"),
    )
    found["in_doubt"] &= ~found.pop("fails")
    best = found.loc[found["met"], "catch"].idxmax() if found["met"].any() else None
    return found.assign(best=found.index == best)
