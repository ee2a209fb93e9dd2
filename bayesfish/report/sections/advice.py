"""Forecasts, catch options and the Kobe II matrix."""

from collections.abc import Iterator

import pandas as pd

from bayesfish.data.stock import Stock
from bayesfish.project.targets import BY_FLEET
from bayesfish.report.contents import Contents
from bayesfish.report.page import Block, Heading, Items, Picture, Table, Text
from bayesfish.report.plots import advice
from bayesfish.report.plots.inputs import only
from bayesfish.report.sections import sheet
from bayesfish.report.sections.tables import fleet_table
from bayesfish.report.wording import MINUS, MISSING, name_of, number, percent, with_unit


def blocks(contents: Contents) -> Iterator[Block]:
    for name, given in contents.all("Advice").items():
        yield Heading(name)
        if cautions := sheet.cautions(given):
            yield Items(cautions, "warn")
        yield from sheet.tables(given).values()
    for name, explanation in contents.all("Change in the advice").items():
        yield Heading(name)
        yield from explanation._blocks()
    for name, table in contents.all("Sensitivity of the advice").items():
        yield Heading(name)
        yield sheet.sensitivity(table)
    yield from _forecasts(contents)
    for heading, table in contents.headed("Catch options"):
        yield from heading
        yield _options(table, contents.stock)
        yield from _options_by_fleet(table, contents.stock)
        yield from (Text(doubt, "warn") for doubt in (*contents.doubts, *_doubts(table)))
        yield Picture(
            advice.catch_options(table, stock=contents.stock),
            "Catch options",
            "The same options, from the least catch to the most. The dashed line is a risk of 5%.",
        )
    for heading, table in contents.headed("Kobe II matrix"):
        yield from heading
        yield Picture(
            advice.kobe_matrix(table, stock=contents.stock),
            "Kobe II strategy matrix",
            "Each row holds one catch every year. Read along it to find the first year in which "
            f"the chance reaches what managers ask for. {table.attrs.get('assumptions', '')}",
        )
        yield from (Text(doubt, "warn") for doubt in _doubts(table))
        capped = table.groupby("catch")["p_capped"].max()
        if len(capped := capped[capped > 0]):
            shares = ", ".join(f"{number(c, digits=4)} ({percent(p)})" for c, p in capped.items())
            yield Text(
                "The stock could not give these catches in full, in that share of futures in the "
                f"worst year: {shares}.",
                "warn",
            )


def _doubts(table: pd.DataFrame) -> list[str]:
    return table.attrs.get("warnings", [])


def _forecasts(contents: Contents) -> Iterator[Block]:
    forecasts = contents.all("Forecast")
    if contents.fit is None:  # With a fit, the summary has them.
        yield from (Text(text, "warn") for one in forecasts.values() for text in one.warnings)
    tables = {name: forecast.table() for name, forecast in forecasts.items()}
    stocks = {
        name: list(t["stock"].unique()) if "stock" in t else [None] for name, t in tables.items()
    }
    for stock in dict.fromkeys(name for names in stocks.values() for name in names):
        shown = {name: found for name, found in forecasts.items() if stock in stocks[name]}
        fit = contents.fit_of(stock)
        of = "" if stock is None else f" of {stock}"
        yield Picture(
            advice.forecast(shown, fit, stock=stock),
            f"Forecast{of}",
            "Medians with 90% bands, which hold the uncertainty of the assessment and of future "
            "production, but not that of the choice of model.",
        )
        for name in shown:
            table = only(tables[name], stock=stock)
            yield _forecast(f"{name}{of}", table, fit.stock if fit else None)
            if "fleet" in shown[name].data.dims:
                rows = shown[name].by_fleet()
                if len(rows := rows if stock is None else rows[rows["stock"] == stock]):
                    caption = f"{name}{of}: medians by fleet."
                    yield fleet_table(caption, rows, "year", fit.stock if fit else None)
            if len(short := table[table["p_capped"] > 0]):
                yield Text(
                    f"{name}{of}: in {len(short)} of {len(table)} years, the cap on F kept some "
                    f"futures from their target (at most {percent(short['p_capped'].max())}).",
                    "warn",
                )


def _forecast(name: str, table: pd.DataFrame, stock: Stock | None) -> Table:
    names = ["catch"] + ["landings", "discards"] * bool(table["discards"].any())
    names += ["fbar", "ssb"] if "ssb" in table else ["harvest_rate", "biomass"]
    rows = [
        [
            str(row["year"]),
            "By fleet"
            if row["basis"] == BY_FLEET
            else f"{'F' if row['basis'] == 'f' else name_of(row['basis'])} {number(row['target'])}",
            *(number(row[quantity]) for quantity in names),
            percent(row["p_below_blim"], 1),
            percent(row["p_capped"], 1),
        ]
        for row in table.to_dict("records")
    ]
    header = ["Year", "Target", *(with_unit(n, stock) for n in names), "Below Blim", "Capped"]
    caption = f"{name}: medians, with the chance of being below Blim and of missing the target."
    return Table(caption, header, rows, "ll")


def _options(table: pd.DataFrame, stock: Stock | None) -> Table:
    year = int(table["year"].iloc[0])
    biomass = "ssb" if stock is not None and stock.has_ages else "biomass"
    weights = ["catch"] + ["landings", "discards"] * bool(table["discards"].any())
    sizes = {"advice_year_biomass": year, "biomass": year + 1}
    sizes = {column: when for column, when in sizes.items() if column in table}
    rows = [
        [
            row["basis"],
            *(number(row[column]) for column in (*weights, "f", *sizes)),
            *(_change(row[column]) for column in ("biomass_change", "catch_change")),
            percent(row["p_below_blim"], 1),
            percent(row["p_capped"]),
        ]
        for row in table.to_dict("records")
    ]
    header = ["Basis", *(with_unit(name, stock) for name in weights), "F"]
    header += [f"{with_unit(biomass, stock)}, {when}" for when in sizes.values()]
    header += [f"{name_of(biomass)} change", "Catch change", f"Below Blim, {year + 1}", "Capped"]
    caption = f"Catch options for {year}, as medians. {table.attrs.get('assumptions', '')}"
    return Table(caption, header, rows)


def _options_by_fleet(table: pd.DataFrame, stock: Stock | None) -> Iterator[Table]:
    fleets = [name[2:] for name in table if name[:2] == "f_" and f"catch_{name[2:]}" in table]
    parts = [
        table[["basis"]].assign(fleet=fleet, quantity=name, estimate=table[f"{column}_{fleet}"])
        for name, column in {"catch": "catch", "fbar": "f"}.items()
        for fleet in fleets
    ]
    if parts:
        yield fleet_table("The same options by fleet.", pd.concat(parts), "basis", stock)


def _change(share: float) -> str:
    return MISSING if pd.isna(share) else f"{round(100 * share):+}%".replace("-", MINUS)
