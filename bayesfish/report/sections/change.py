"""The words and tables that say why the advice changed."""

import pandas as pd

from bayesfish.advice.sheet.findings import Findings
from bayesfish.data.labels import spans
from bayesfish.report.page import Banner, Table
from bayesfish.report.sections.sheet import amount, rounded
from bayesfish.report.wording import MINUS, MISSING, unit_of

_NAMES = {"ssb": "SSB", "fbar": "F", "recruits": "Recruits", "numbers": "Numbers", "f": "F"}
_NAMES |= {"stock_weight": "Stock weight", "catch_weight": "Catch weight"}


def signed(value: float) -> str:
    return f"{'+' if value > 0 else MINUS}{amount(abs(value))}" if value else "0"


def _percent(share: float) -> str:
    if pd.isna(share):
        return MISSING
    return f"{100 * share:+.1f}".replace("-", MINUS) if abs(share) >= 5e-4 else "0"


def headline(old: Findings, new: Findings, table: pd.DataFrame) -> Banner:
    way = "rose" if new.catch > old.catch else "fell"
    size = f" by {rounded(abs(100 * (new.catch / old.catch - 1)))}%," if old.catch else ""
    words = f"The advice {way}{size} from {amount(old.catch)} to {amount(new.catch)}"
    if amount(old.catch) == amount(new.catch):
        words = f"The advice stays at {amount(new.catch)}"
    moves = table[table["change"] != 0].sort_values("change", key=abs, ascending=False)[:3]
    listed = "; ".join(
        f"{r.step[0].lower()}{r.step[1:]} ({signed(r.change)})" for r in moves.itertuples()
    )
    detail = f"What moves it most: {listed}." if listed else "No input moves it."
    return Banner("Change", words, detail, "fail" if old.doubts or new.doubts else "")


def cautions(old: Findings, new: Findings) -> list[str]:
    sheets = {"old": old, "new": new}
    found = [f"The {age} advice is in doubt. {d}" for age, s in sheets.items() for d in s.doubts]
    assert old._stock is not None and new._stock is not None
    if old._stock.fbar != new._stock.fbar:
        found.append(
            "The two sheets have different ages of Fbar, so read the steps for selectivity, the "
            "intermediate year and the reference points together."
        )
    if old.name != new.name:
        found.append(f"The old sheet is of '{old.name}', and the new one of '{new.name}'.")
    return found


def steps(new: Findings, table: pd.DataFrame) -> Table:
    rows = [
        [r["step"], amount(r["catch"]), signed(r["change"]), rounded(r["f"]), amount(r["ssb"])]
        for r in table.to_dict("records")
    ]
    rows[0][2] = ""
    rows.append(
        [f"Advice for {new.year}", rows[-1][1], signed(table["change"].sum()), *rows[-1][3:]]
    )
    caption = (
        "Each row takes one more input from the new sheet, and applies the rule again. The SSB is "
        f"the one that drives the rule. Weights are in {unit_of('catch', new._stock)}. Another "
        "order would share the change out a little differently."
    )
    return Table(caption, ["Step", "Catch", "Change", "F", "SSB"], rows)


def revised(table: pd.DataFrame) -> Table:
    grid = table.pivot(index="quantity", columns="year", values="change")
    rows = [[_NAMES[name], *map(_percent, grid.loc[name])] for name in ("ssb", "fbar", "recruits")]
    ahead = spans(table.loc[table["old_basis"] == "forecast", "year"].unique())
    caption = f"The new values against the old, in %. In {ahead}, the old are forecasts."
    return Table(caption, ["", *map(str, grid.columns)], rows)


def by_age(table: pd.DataFrame) -> Table:
    rows = [
        [f"{_NAMES[str(name)]}, {year}", old, new, *map(_percent, own["change"])]
        for (name, year, old, new), own in table.groupby(
            ["quantity", "year", "old_basis", "new_basis"], sort=False
        )
        if (name, year) != ("f", table["year"].max())
    ]
    header = ["", "Old", "New", *(f"Age {age}" for age in table["age"].unique())]
    return Table("The new values against the old, by age, in %.", header, rows, "lll")
