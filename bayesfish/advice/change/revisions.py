"""What an earlier sheet estimated and forecast, beside what a later one has for the same years."""

import numpy as np
import pandas as pd

from bayesfish.advice.change.steps import scenarios_of
from bayesfish.advice.sheet.findings import Findings
from bayesfish.project.by_age import at_age, medians
from bayesfish.project.conditioned import AgeStock

_BY_AGE = ("numbers", "f", "stock_weight", "catch_weight")
_PAST_YEARS = 10


def _by_age(sheet: Findings) -> pd.DataFrame:
    """`quantity, year, age, value, basis`: the history, and then the forecast under the advice."""
    scenarios = scenarios_of(sheet, sheet)
    part = scenarios.part
    assert isinstance(part, AgeStock)
    plan = scenarios.plan(("f", float(sheet.options["f"][0])))
    ahead = medians(at_age(scenarios.om, plan, scenarios.seed), part)
    past = pd.MultiIndex.from_product([part.years, part.stock.ages], names=["year", "age"])
    values = {name: np.median(part.draws[name], axis=0).ravel() for name in _BY_AGE[:2]}
    values |= {name: part.history(name).ravel() for name in _BY_AGE[2:]}
    tables = {"estimate": pd.DataFrame(values, past).reset_index(), "forecast": ahead}
    both = pd.concat(tables, names=["basis"]).reset_index("basis")
    return both.melt(["year", "age", "basis"], list(_BY_AGE), var_name="quantity")


def _beside(old: pd.DataFrame, new: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    both = old.merge(new, on=keys, suffixes=("_old", "_new"))
    table = both[keys].assign(old=both["value_old"], new=both["value_new"])
    change = table["new"] / table["old"].where(table["old"] > 0) - 1
    return table.assign(change=change, old_basis=both["basis_old"], new_basis=both["basis_new"])


def by_age(old: Findings, new: Findings) -> pd.DataFrame:
    """From the old sheet's last year of data to its year of advice."""
    table = _beside(_by_age(old), _by_age(new), ["quantity", "year", "age"])
    year = old.year or 0
    return table[table["year"].between(year - 2, year)].reset_index(drop=True)


def _series(sheet: Findings) -> pd.DataFrame:
    past = sheet.history[sheet.history["quantity"].isin(["ssb", "fbar", "recruits"])]
    past = past.rename(columns={"estimate": "value"})
    past = past.assign(basis=np.where(past["year"] < (sheet.year or 0) - 1, "estimate", "forecast"))
    advised = pd.DataFrame(
        {"quantity": ["fbar"], "year": sheet.year, "value": sheet.options["f"][0]}
    )
    ahead = pd.concat([sheet.assumptions.query("quantity != 'catch'"), advised])
    both = pd.concat([past, ahead.assign(basis="forecast")]).drop_duplicates(["quantity", "year"])
    return both[["quantity", "year", "value", "basis"]].sort_values(["quantity", "year"])


def series(old: Findings, new: Findings) -> pd.DataFrame:
    table = _beside(_series(old), _series(new), ["quantity", "year"])
    return table[table["year"] > (old.year or 0) - _PAST_YEARS].reset_index(drop=True)
