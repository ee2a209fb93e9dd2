"""What the assessment found, and what other fits found."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish.advice.eqsim.result import EqSim
from bayesfish.assess.fit import ESTIMATES, Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.project.operating_model import OperatingModel
from bayesfish.report.contents import Contents
from bayesfish.report.page import Block, Heading, Items, Picture, Table, Text, Verdict
from bayesfish.report.plots import biology, fleets, history, reference, refits
from bayesfish.report.plots import sheet as sheet_plots
from bayesfish.report.plots.inputs import unused
from bayesfish.report.sections import own, sheet
from bayesfish.report.sections.tables import frame_table, with_interval
from bayesfish.report.wording import (
    interval,
    method_name,
    name_of,
    number,
    point_name,
    sentence,
    with_unit,
)

_RECENT_YEARS = 10
_PARAMETERS = (
    "m_level",
    "steepness",
    "recruitment_sd",
    "recruitment_rho",
    "process_sd",
    "q",
    "sigma",
)


def blocks(contents: Contents) -> Iterator[Block]:
    fit, truth = contents.fit, contents.truth
    assert fit is not None
    yield from _kobe(contents)
    yield _estimates(fit, truth)
    yield _recent(fit)
    if "msy" in fit.posterior and "f" not in fit.posterior:
        yield Picture(
            biology.production_curve(fit, truth=truth),
            "Surplus production",
            "Where the catch lies above the curve the stock should fall, and below it the stock "
            "should grow. A path that has seen only one side of the peak says little about MSY.",
        )
    if "f" in fit.posterior:
        yield Picture(
            biology.selectivity(fit, truth=truth),
            "Fishing mortality at age",
            "Left: the pattern by age, with 90% bands. A fall at the oldest ages means that the "
            "model puts fish where the fishery cannot see them, and deserves a reason. Right: F "
            "by age and year, where ripples along a cohort suggest too supple a submodel.",
        )
    if "f_by_fleet" in fit.posterior:
        yield Picture(
            fleets.fleets(fit),
            "Catch and F by fleet",
            "Fitted values, with 90% bands. The fleets' parts add up to Fbar, so one that takes "
            "only younger fish has little of it, whatever it catches.",
        )
    if biology.indices_with_catchability(fit):
        yield Picture(
            biology.catchability(fit, truth=truth),
            "Catchability",
            "The index that one unit of fish at each age gives, with 90% bands; averaged where "
            "it changes over the years. It should suit what is known of the survey's gear.",
        )
    yield from own.blocks(fit)
    if "ssb" in fit.posterior and isinstance(contents.operating_model, OperatingModel):
        yield Heading("Reference points")
        if contents.points:
            yield from _stochastic_points(contents.points)
        else:
            yield from _reference_points(contents.operating_model, fit.stock, truth)


def other_points(contents: Contents) -> Iterator[Block]:
    """The points and operating models that were given, less those that the estimates show."""
    shown: Any = None
    if contents.fit is not None and "ssb" in contents.fit.posterior:
        shown = contents.points or contents.operating_model
    for name, points in contents.all("Reference points").items():
        if points is not shown:
            yield Heading(f"{name}: {points.stock.name}")
            yield from [Items(points.warnings, "warn")] * bool(points.warnings)
            yield from _stochastic_points(points)
    for name, model in contents.all("Operating model").items():
        if model is not shown:
            yield Heading(name)
            yield from [Items(model.warnings, "warn")] * bool(model.warnings)
            yield Items([*model.notes, *map(repr, model.relations)])
            for stock in model.names:
                table = model.reference_points(stock)
                table = table.assign(point=table["point"].map(point_name))
                caption = f"{name}: the equilibria of the median stock of {stock}."
                yield frame_table(caption, table, {"ssb": "SSB"})


def comparisons(contents: Contents) -> Iterator[Block]:
    fit, others = contents.fit, contents.all("Fit")
    assert fit is not None
    if others:
        fits = {unused(f"This fit ({method_name(fit.method)})", others): fit, **others}
        yield Picture(
            history.series(fits, truth=contents.truth),
            "The fits side by side",
            "Lines are estimates, and bands 90% intervals. Where one fit leaves another's band, "
            "the choice between them matters more than the uncertainty within either.",
        )
        yield Picture(
            history.uncertainty(fits, truth=contents.truth),
            "Their estimates and uncertainty",
            "Thick bars hold 50% of each fit's draws, and thin ones 90%.",
        )
        yield _side_by_side(fits)
        if warnings := [f"{name}: {text}" for name, one in others.items() for text in one.warnings]:
            yield Items(warnings, "warn")
    for heading, table in contents.headed("Comparison"):
        yield from heading
        yield Picture(
            refits.compare(table),
            "Models compared",
            "The best model stands at zero. One that is within two standard errors of it, or "
            "within two units of AIC, is about as well supported.",
        )
        yield frame_table("The comparison of models, with the weight that each earns.", table)


def _kobe(contents: Contents) -> Iterator[Block]:
    fit = contents.fit
    assert fit is not None
    if isinstance(contents.status, InputError):
        if names := ", ".join(contents.all("Rule")):
            yield Text(f"With no status there is no Kobe plot, so these are not drawn: {names}.")
        return
    source: Any = contents.operating_model if "ssb" in fit.posterior else fit
    rules: dict[str, Any] = {}
    for name, given in contents.all("Rule").items():
        rule = reference.rule_for_f(given)
        if rule is not None and rule not in rules.values():
            rules[name] = rule
    yield Picture(
        reference.kobe(source, rule=rules or None, truth=contents.truth),
        "Kobe plot",
        "The right side means a stock above its MSY level, and the top means fishing harder than "
        "Fmsy. The line is the stock's path, from the square to the diamond."
        + (
            " The cloud and the densities in the margins are the last year's draws, and the "
            "legend has their share in each quadrant."
            if contents.status.is_uncertain
            else ""
        ),
    )
    if names := ", ".join(name for name in contents.all("Rule") if name not in rules):
        yield Text(f"Not drawn, since they set no F or repeat another rule: {names}.", "note")


def _estimates(fit: Fit, truth: xr.Dataset) -> Table:
    rows, uncertain = [], fit.posterior.sizes["draw"] > 1
    # A user's variable of such a name may mean something else, and has a table of its own.
    ours = [n for n in _PARAMETERS if n not in getattr(fit.resolved_model, "variables", ())]
    for name in (name for name in (*ESTIMATES, *ours) if name in fit.posterior):
        variable, band = fit.posterior[name], np.array(fit._band(name, 0.9)).reshape(3, -1)
        places: list[dict[str, Any]] = [{}]
        if "year" in variable.dims:
            places, band = [{"year": fit.stock.years[-1]}], band[:, -1:]
        elif "index" in variable.dims:
            places = [{"index": index} for index in variable["index"].values]
        for place, values in zip(places, band.T, strict=True):
            if np.isnan(values[0]):
                continue
            estimate, limits = interval(*values)
            row = [", ".join([with_unit(name, fit.stock), *map(str, place.values())]), estimate]
            if uncertain:
                row.append(limits or "fixed")
            if truth:
                true = (
                    np.nan
                    if name not in truth
                    else truth[name].reindex({k: [v] for k, v in place.items()}).item()
                )
                row.append(number(true, values[2] - values[1]))
            rows.append(row)
    header = ["Quantity", "Estimate"] + ["90% interval"] * uncertain + ["Truth"] * bool(truth)
    point = "Medians of the draws" if fit.best is None else "Best estimates"
    rounding = ", rounded to what their intervals support" if uncertain else ""
    return Table(f"{point}{rounding}.", header, rows)


def _recent(fit: Fit) -> Table:
    series = fit.series()
    names = [name for name in history.headlines(fit) if name in set(series["quantity"])]
    series = series.set_index(["year", "quantity"])
    rows = [
        [str(year), *(with_interval(*series.loc[year, name]) for name in names)]
        for year in fit.stock.years[-_RECENT_YEARS:]
    ]
    header = ["Year", *(with_unit(name, fit.stock) for name in names)]
    limits = ", with 90% intervals" if fit.posterior.sizes["draw"] > 1 else ""
    return Table(f"The last years{limits}.", header, rows)


def _stochastic_points(points: EqSim) -> Iterator[Block]:
    yield Items(points.notes)
    yield Picture(
        sheet_plots.eqsim(points),
        "The stock at stochastic equilibrium",
        "The stock-recruit curves, and what a steady F would give in the long run, with recruits "
        "and the errors of advice varying from year to year.",
    )
    table = points.table()
    yield sheet.points(table.assign(basis=table["point"].map(points.basis)), points.stock)
    fmsy, bmsy = (points._conditioning["points"][name] for name in ("fmsy", "bmsy"))
    words = (
        f"With these points, SSB/SSBmsy is taken against an SSBmsy of {sheet.amount(bmsy)}, the "
        f"median SSB at the Fmsy of {number(fmsy)}."
    )
    if not np.isclose(fmsy, peak := points.uncapped["fmsy"]):
        words += (
            f" That Fmsy was capped or given, so the next table differs: its SSB is at the peak of "
            f"the landings, where F is {number(peak)}."
        )
    yield Text(words)
    yield _by_curve(points.by_curve(), points.stock, at_peak=True)


def _by_curve(table: pd.DataFrame, stock: Stock, at_peak: bool = False) -> Table:
    names = "fmsy", "msy", "bmsy"
    rows = [
        [
            sentence(row["curve"]) + " (used)" * row["used"],
            *(number(row[name]) for name in names),
            "No: an extrapolation" if row["extrapolated"] else "Yes",
        ]
        for row in table.to_dict("records")
    ]
    header = [with_unit(name, stock) for name in ("fmsy", "msy", "ssbmsy")]
    if at_peak:
        header[0], header[2] = "F at the peak", f"{with_unit('ssb', stock)} at that F"
    caption = "How the MSY points move with the stock-recruit curve, before any cap on Fmsy."
    return Table(caption, ["Curve", *header, "Within the data"], rows, "lrrrl")


def _reference_points(model: OperatingModel, stock: Stock, truth: Any) -> Iterator[Block]:
    if model.notes:
        yield Items(model.notes)
    yield Picture(
        reference.stock_recruit(model, truth=truth),
        "Stock and recruitment",
        "Each point is a year's median SSB and the recruits that it gave. MSY and its levels come "
        "from this curve, so they are weakly founded where the points show no bend, or where "
        "SSBmsy lies beyond them. Periods that sit apart suggest a change in productivity.",
    )
    yield Picture(
        reference.equilibrium(model),
        "The stock at equilibrium",
        "What a steady F would give in the long run, with recent growth and selectivity. A flat "
        "top means that a lower F than Fmsy costs little yield.",
    )
    table = model.reference_points()
    shown = {"f": "fbar", "landings": "landings", "discards": "discards", "ssb": "ssb"}
    yield Table(
        "Reference points of the median stock. The status above is worked out draw by draw, so "
        "it need not equal the ratio of two medians.",
        ["Point", *(with_unit(name, stock) for name in shown.values())],
        [
            [point_name(row["point"]), *(number(row[column]) for column in shown)]
            for row in table.to_dict("records")
        ],
    )
    if "fmsy" in (given := model._model(None).settings.points) and "bmsy" not in given:
        yield Text(
            "Fmsy was given, and SSBmsy was not. So SSBmsy stays that of the greatest landings at "
            "equilibrium, and is not the SSB that the given Fmsy would leave."
        )
    last = model.history().isel(year=-1)
    lower, middle, upper = np.quantile(last["ssb"] / last["b_bmsy"], [0.05, 0.5, 0.95])
    if upper > 1.001 * lower:
        yield Text(
            f"SSB/SSBmsy is against each draw's own SSBmsy. Their median is {number(middle)}, "
            f"and 90% lie between {number(lower)} and {number(upper)}.",
            "note",
        )
    yield _by_curve(model.by_curve(), stock)


def _side_by_side(fits: dict[str, Fit]) -> Table:
    tables = {name: fit.estimates().set_index("quantity") for name, fit in fits.items()}
    present = set(pd.concat(tables.values()).index)
    names = [name for name in ("ssb", "fbar", "msy", "b_bmsy", "f_fmsy") if name in present]
    rows = [
        [
            title,
            Verdict("pass" if fits[title].converged else "fail"),
            str(fits[title].stock.years[-1]),
            *(with_interval(*row) for row in np.asarray(table.reindex(names), dtype=float)),
        ]
        for title, table in tables.items()
    ]
    header = ["Fit", "Convergence", "Year", *(sentence(name_of(name)) for name in names)]
    return Table("Each fit's estimates, with 90% intervals.", header, rows, "lll")
