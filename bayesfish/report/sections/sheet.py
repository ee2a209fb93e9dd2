"""The words and tables of an advice sheet, rounded as ICES rounds them."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from bayesfish.advice.eqsim.proxy import PROXY
from bayesfish.advice.sheet.findings import Findings
from bayesfish.data.labels import spans
from bayesfish.report.page import Banner, Block, Columns, Items, Mark, Picture, Table
from bayesfish.report.plots import sheet as plots
from bayesfish.report.wording import (
    MINUS,
    MISSING,
    name_of,
    percent,
    point_name,
    sentence,
    unit_of,
    with_unit,
)

_AMOUNTS = {"catch", "landings", "discards", "ssb", "recruits", "msy", "bmsy", "A", "H", "h"}
_AMOUNTS |= {"blim", "bpa", "btrigger", "Advice", "Landings", "Dead catch", "lc", "lref"}
# What is smaller than this shows is round-off.
_MOST_DECIMALS = 8
_INPUTS = {"numbers": "numbers", "natural_mortality": "M", "landed_share": "landed share"}
_INPUTS |= {"stock_weight": "stock weights", "catch_weight": "catch weights"}
_INPUTS |= {name: name for name in ("maturity", "selectivity")}
_UNREACHED = " (cannot be reached)"


def rounded(value: float) -> str:
    """To two significant digits, or three if the first is 1."""
    if not value:
        return "0"
    mantissa, power = f"{abs(value):.10e}".split("e")
    places = (2 if mantissa[0] == "1" else 1) - int(power)
    scale = 10.0 ** min(places, _MOST_DECIMALS)
    size = math.floor(abs(value) * scale + 0.5 + 1e-9) / scale  # A half goes up.
    if not size:
        return "0"
    return MINUS * (value < 0) + f"{size:,.{min(max(places, 0), _MOST_DECIMALS)}f}"


def amount(value: float) -> str:
    """Whole; but with three digits where the unit is so large that whole ones would not do."""
    if value >= 99.95 or not round(value, _MOST_DECIMALS):
        return f"{value:,.0f}"
    return f"{value:.{min(2 - math.floor(math.log10(value)), _MOST_DECIMALS)}f}"


def change(share: float) -> str:
    return "0" if abs(share) < 5e-5 else "+" * (share > 0) + rounded(100 * share)


def blocks(sheet: Findings) -> Iterator[Block]:
    yield headline(sheet)
    if others := cautions(sheet):
        yield Items(others, "warn")
    wide = (sheet.history["upper"] > sheet.history["lower"])[~sheet.history["assumed"]].mean() > 0.1
    yield Picture(
        plots.advice(sheet),
        "The stock over time",
        "Bands and whiskers are 95% intervals." if wide else "",
    )
    found = tables(sheet)
    side = [found.pop(name) for name in ("Status", "Assumptions") if name in found]
    yield Columns(side)
    yield found.pop("Catch scenarios" if sheet.kind != "index" else "Calculation")
    found.pop("Comparison", None)
    inputs = found.pop("Inputs by age", None)
    yield Columns(list(found.values()))
    assumed = ". ".join(f"{names}: {basis}" for names, basis in inputs.rows) if inputs else ""
    if notes := [f"{assumed}."] * bool(assumed) + list(sheet.notes):
        yield Items(notes)


def cautions(sheet: Findings) -> list[str]:
    """The warnings that the headline does not give."""
    return [text for text in sheet.warnings if text not in sheet.doubts]


def tables(sheet: Findings) -> dict[str, Table]:
    """By the names that they have in the workbook."""
    found = (
        {"Calculation": _terms(sheet)}
        if sheet.kind == "index"
        else {"Catch scenarios": scenarios(sheet)}
    )
    found |= {"Status": _status(sheet), "Assumptions": _assumptions(sheet)}
    found |= {
        "Reference points": points(sheet.points, sheet._stock),
        "Inputs by age": _inputs(sheet),
        "Comparison": _comparison(sheet),
    }
    if sheet.kobe_matrix is not None:
        found["Kobe matrix"] = _kobe(sheet, sheet.kobe_matrix)
    return {name: table for name, table in found.items() if table.rows}


def headline(sheet: Findings) -> Banner:
    unit, rule = _unit(sheet), sheet._extras.get("rule")
    when = "" if sheet.year is None else f" in {sheet.year}"
    if rule is not None and rule.holds == 2:
        when = (
            " in each of the next two years"
            if not when
            else f" in each of {sheet.year} and {(sheet.year or 0) + 1}"
        )
    words = f"Catches{when} should be no more than {amount(sheet.catch)}{unit}"
    detail = [sheet.basis]
    if (
        sheet.catch
        and "discards" in sheet.options
        and sheet.options["discards"][0] > 0.005 * sheet.catch
    ):
        landings = amount(sheet.options["landings"][0])
        detail.append(f"If discarding stays as it is, that means landings of {landings}{unit}.")
    for row in sheet.comparison.itertuples() if sheet.catch else ():
        side = f"{rounded(abs(100 * row.change))}% {'above' if row.change > 0 else 'below'}"
        side = "the same as" if abs(row.change) < 5e-5 else side
        detail.append(f"That catch is {side} the {row.against} ({amount(row.value)}{unit}).")
    if sheet.points["basis"].str.startswith("Proposal").any():
        detail.append("It rests on a proposed Blim, which experts should confirm.")
    if sheet.points.query("point == 'fmsy'")["basis"].str.startswith(PROXY).any():
        detail.append("Its Fmsy is a proxy, since the data cannot place Fmsy.")
    words = words if sheet.catch else f"There should be no catch{when}"
    if sheet.doubts:
        outcome = f"no more than {amount(sheet.catch)}{unit}" if sheet.catch else "no catch"
        words = f"This advice is in doubt, and should not be used as it stands: {outcome}{when}"
        return Banner("Advice", words, " ".join([*sheet.doubts, *detail]), "fail")
    return Banner("Advice", words, " ".join(detail), "" if sheet.catch else "fail")


def scenarios(sheet: Findings) -> Table:
    table, year, stock = sheet.options, sheet.year or 0, sheet._stock
    ages, split = sheet.kind == "ages", bool((table["discards"] > 1e-6 * table["catch"]).any())
    size = "SSB" if ages else "Biomass"
    fleets = [c for c in table if c.startswith("catch_") and c != "catch_change"]
    varies = ages and table["advice_year_biomass"].nunique() > 1
    columns: dict[str, tuple[str, Any, bool]] = {
        "catch": ("Catch", amount, True),
        **{c: (f"Catch of {c[6:]}", amount, True) for c in fleets},
        "landings": ("Landings", amount, split),
        "discards": ("Discards", amount, split),
        "f": ("F", rounded, ages),
        "f_landings": ("F of landings", rounded, split),
        "f_discards": ("F of discards", rounded, split),
        "f_fmsy": ("F/Fmsy", rounded, not ages),
        "advice_year_biomass": (f"SSB in {year}", amount, varies),
        "biomass": (f"SSB in {year + 1}", amount, ages),
        "b_bmsy": (f"B/Bmsy in {year + 1}", rounded, not ages),
        "biomass_change": (f"{size} change (%)", change, True),
        "tac_change": ("TAC change (%)", change, True),
        "advice_change": ("Advice change (%)", change, True),
        "catch_change": (
            "Catch change (%)",
            change,
            not {"tac_change", "advice_change"} & {*table},
        ),
        "p_below_blim": (f"Below Blim in {year + 1}", percent, True),
    }
    shown = {name: how for name, how in columns.items() if how[2] and name in table}
    rows = []
    for row in table.to_dict("records"):
        cells = [form(row[name]) for name, (_, form, _) in shown.items()]
        basis = row["basis"].replace(" x ", " \N{MULTIPLICATION SIGN} ")
        if not row["reached"]:
            basis += _UNREACHED
            cells = cells if row["catch"] else [MISSING] * len(cells)
        rows.append([basis, *cells])
    unit = unit_of("catch", stock)
    caption = f"Catch scenarios for {year}, as medians. Weights are in {unit}."
    caption += f" The change in {size if ages else 'biomass'} is from {year}."
    return Table(caption, ["Basis", *(how[0] for how in shown.values())], rows, lead=True)


def points(table: pd.DataFrame, stock: Any) -> Table:
    """From `point, value, basis`. A point that only repeats another is left out."""
    values = dict(zip(table["point"], table["value"], strict=True))
    repeats = {
        n for n, o in (("fp05", "fpa"), ("fmsy_uncapped", "fmsy")) if values.get(n) == values.get(o)
    }
    basis = dict(zip(table["point"], table["basis"], strict=True))
    if "fp05" in repeats and basis.get("fpa") == "Fp.05":
        basis["fpa"] = f"Fp.05: {basis['fp05'][0].lower()}{basis['fp05'][1:]}"
    rows = [[point_name(n), _value(n, v), basis[n]] for n, v in values.items() if n not in repeats]
    unit = f" Weights are in {unit_of('biomass', stock)}." * ("blim" in values)
    return Table(f"Reference points.{unit}", ["Point", "Value", "Basis"], rows, "lrl")


def sensitivity(table: pd.DataFrame) -> Table:
    """From `compare_advice`."""
    size = "SSB" if table["ssb"].notna().all() else "B"
    columns: dict[str, tuple[str, Any]] = {"ssb": ("SSB", amount), "fbar": ("F", rounded)}
    columns |= {"b_btrigger": (f"{size}/Btrigger", rounded), "b_blim": (f"{size}/Blim", rounded)}
    columns |= {"f_fmsy": ("F/Fmsy", rounded), "catch": ("Advised catch", amount)}
    columns = {name: how for name, how in columns.items() if table[name].notna().any()}
    columns["change"] = ("Change (%)", change)
    rows = [
        [row["alternative"] + " (in doubt)" * row["in_doubt"]]
        + [
            MISSING if pd.isna(row[name]) else form(row[name])
            for name, (_, form) in columns.items()
        ]
        for row in table.to_dict("records")
    ]
    caption = (
        f"The status in {spans(table['year'].unique())} and the advice for "
        f"{spans(table['advice_year'].unique())} under each alternative, by its own points."
    )
    return Table(caption, ["Alternative", *(how[0] for how in columns.values())], rows, lead=True)


def _value(name: str, value: float) -> str:
    return amount(value) if name in _AMOUNTS else rounded(value)


def _unit(sheet: Findings) -> str:
    unit = unit_of("catch", sheet._stock)
    return "" if unit == unit_of("catch") else f" {'tonnes' if unit == 't' else unit}"


def _status(sheet: Findings) -> Table:
    years, rows = sorted(set(sheet.status["year"])), []
    names = {"fbar": "F", "f_fmsy": "F", "b_bmsy": "Biomass"}
    for (quantity, point), own in sheet.status.groupby(["quantity", "point"], sort=False):
        marks = {
            row.year: Mark(
                "above"
                if row.estimate > row.level
                else "below"
                if row.estimate < row.level
                else "at",
                row.met,
            )
            for row in own.itertuples()
        }
        title = f"{names.get(quantity) or name_of(quantity)} against {point_name(point)}"
        rows.append([title, *(marks.get(year, "") for year in years)])
    header = [
        str(year) if sheet.year else f"Last{year or '':}".replace("-", f" {MINUS} ")
        for year in years
    ]
    return Table(
        "The state of the stock and the fishery.", ["", *header], rows, "l" * (len(years) + 1)
    )


def _assumptions(sheet: Findings) -> Table:
    rows = [
        [
            ("F" if row.quantity == "fbar" else with_unit(row.quantity, sheet._stock))
            + f", {row.year}",
            _value(row.quantity, row.value),
            row.basis,
        ]
        for row in sheet.assumptions.itertuples()
    ]
    return Table("Assumptions for the intermediate year.", ["", "Value", "Basis"], rows, "lrl")


def _inputs(sheet: Findings) -> Table:
    """Quantities with the same basis in the same years share a row."""
    rows: dict[str, list[str]] = {}
    for name, own in () if sheet.inputs is None else sheet.inputs.groupby("quantity", sort=False):
        years = own.groupby("basis", sort=False)["year"].agg(spans)
        words = [f"{basis} in {when}" for basis, when in years.items()]
        words = list(years.index) if len(words) == 1 else words
        rows.setdefault(". ".join(words), []).append(_INPUTS[str(name)])
    listed = [[sentence(", ".join(names)), basis] for basis, names in rows.items()]
    return Table("Assumptions by age.", ["", "Basis"], listed, "ll")


def _comparison(sheet: Findings) -> Table:
    rows = [
        [sentence(r.against), amount(r.value), change(r.change)]
        for r in sheet.comparison.itertuples()
    ]
    return Table(f"The advice of {amount(sheet.catch)} against:", ["", "Value", "Change (%)"], rows)


def _terms(sheet: Findings) -> Table:
    rows = [
        [row.term, _value("A" if " " in row.term else row.term, row.value), row.meaning]
        for row in sheet.options.itertuples()
    ]
    return Table("How the advice is worked out.", ["Term", "Value", "Meaning"], rows, "lrl")


def _kobe(sheet: Findings, matrix: pd.DataFrame) -> Table:
    grid = matrix.pivot_table("p_green", "catch", "year").iloc[:, [1, 2, 3, 5, 7, 10]]
    capped = matrix.groupby("catch")["p_capped"].max() > 0.05
    rows = [
        [
            amount(catch) + " (advice)" * (catch == sheet.catch) + " *" * int(capped[catch]),
            *map(percent, shares),
        ]
        for catch, *shares in grid.itertuples()
    ]
    caption = "Kobe II matrix: the chance that B ≥ Bmsy and F ≤ Fmsy, under a constant catch."
    caption += " * The stock cannot always give that catch." * int(capped.any())
    return Table(caption, ["Catch", *map(str, grid.columns)], rows)
