"""The procedure that makes an advice sheet's advice."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesfish.advice.category3 import Category3Rule
from bayesfish.advice.fractile import FractileRule
from bayesfish.advice.sheet.findings import AdviceSettings
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, warn
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.tac import NOT_IN_THE_LOOP, OF_DRAWS
from bayesfish.project import levels
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.fleets import SAME_EFFORT
from bayesfish.project.levels import LAST_F, STATUS_QUO
from bayesfish.project.rules import ICESRule
from bayesfish.project.targets import table_of


def procedure_of_advice(
    how: AdviceSettings,
    stock: Stock | None,
    conditioning: Mapping[str, Any] | None,
    estimator: Any,
    settings: Mapping[str, Any],
    part: AgeStock | None = None,
) -> Procedure:
    """`conditioning` and `part` are of a forecast by age. `settings` have the last word."""
    if isinstance(how.rule, Category3Rule):
        first = how.last_advice if how.last_advice is not None else how.last_tac
        return Procedure(
            **{"rule": how.rule, "first_tac": first, "estimator": estimator, **settings}
        )
    if estimator is None:
        raise InputError('Give the `estimator` of the loop: a model such as "sam", or "shortcut".')
    assert stock is not None
    goal, year = how.first_goal, int(stock.years[-1]) + 1
    point = levels.split(goal[1])[1]
    tac: dict[str, Any] = {"intermediate": "tac" if goal[0] != "f" else STATUS_QUO}
    if goal[0] == "f" and point in (STATUS_QUO, LAST_F) and len(goal) == 2:
        tac["intermediate"] = goal[1]
    else:
        tac["targets"] = {year: table_of(goal)}
    first = float(goal[1]) if goal[0] == "catch" and point is None else how.last_tac
    table: dict[str, Any] = {"estimator": estimator, "tac": tac, "first_tac": first}
    if conditioning is None:
        table["rule"] = how.rule or FractileRule()
        if how.conditioning.get("mean_years", 1) == 1:
            tac["intermediate"] = tac["intermediate"].replace(STATUS_QUO, LAST_F)
    else:
        tac["assumptions"] = {k: v for k, v in conditioning.items() if k not in NOT_IN_THE_LOOP}
        tac |= _uncertainty(part) if part else {}
        table |= {"rule": _rule(how, conditioning["points"])}
        table |= {"shares": how.shares or (None if stock.fleets is None else SAME_EFFORT)}
    for key in sorted(how.conditioning.keys() & (NOT_IN_THE_LOOP - OF_DRAWS)):
        warn(f"The sheet's `{key}` is not used in the forecast of its procedure.")
    plain = Procedure(**table | dict(settings))
    early = [index.name for index in stock.indices if year in index.years]
    if not (early and conditioning and plain._assessor) or callable(plain.observation):
        return plain
    seen = plain.observation
    if "assessment_year" in seen.model_fields_set or getattr(plain.estimator, "_only_method", True):
        return plain
    return plain.replace(observation=seen.replace(assessment_year=early))


def _uncertainty(part: AgeStock) -> dict[str, Any]:
    """Of the numbers that the sheet's forecast starts from."""
    start = replace(part, settings=part.settings.replace(survivors=None, recruits=None)).start()
    numbers = start.numbers.copy()
    numbers[:, 0] = 0 if start.seen_recruits is None else start.seen_recruits
    logs = np.log(np.where((numbers > 0).all(axis=0), numbers, 1))
    if (varies := logs.std(axis=0) > 1e-9).sum() < 2:
        return {}
    between = np.corrcoef(logs[:, varies].T)[np.triu_indices(varies.sum(), 1)].mean()
    return {
        "numbers_sd": logs.std(axis=0).round(3).tolist(),
        "numbers_correlation": round(float(between.clip(0, 1)), 3),
    }


def _rule(how: AdviceSettings, points: Mapping[str, Any]) -> ICESRule:
    return ICESRule(
        ftarget=points.get("fmsy", 0),
        btrigger=points.get("btrigger", 0),
        rebuild=points["blim"],
        biomass_year=how.ssb_year or "advice",
        at_advised_f=True,
        f_after=how.f_after,
    )
