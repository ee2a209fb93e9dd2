"""How the model follows the observations."""

from collections.abc import Iterator

import pandas as pd

from bayesfish import diagnose
from bayesfish.diagnose.state_residuals import has_states
from bayesfish.report.contents import Contents
from bayesfish.report.page import Block, Heading, Picture, Text
from bayesfish.report.plots import residuals
from bayesfish.report.sections.tables import frame_table

_MOST_ROWS = 30


def blocks(contents: Contents) -> Iterator[Block]:
    fit = contents.fit
    assert fit is not None
    if fit.method == "ensemble":
        yield Text("An ensemble has no residuals of its own. See the report of each member.")
        return
    if fit.method == "given":
        return
    table = contents.table("residuals")
    table = diagnose.residuals(fit) if table is None else table
    if table.empty:
        yield Text("No observation was fitted, so the estimates rest on the priors.", "warn")
        return
    if len(undated := table[table["year"].isna()]):
        columns = ["source", "observed", "fitted", "residual", "standardized"]
        caption = (
            "Your own observations that have no year, on the scale on which they are observed."
        )
        yield frame_table(caption, undated[columns].head(_MOST_ROWS))
    if len(undated) == len(table):
        return
    yield from _observations(table, contents.table("predictive_intervals"))
    yield Heading("Residuals")
    yield from _residuals(contents, table)
    if has_states(fit):
        shocks = contents.table("process_residuals")
        yield Picture(
            residuals.process_residuals(fit if shocks is None else shocks),
            "Process residuals",
            "The yearly shocks to the numbers and to F in one draw, in standard deviations. A "
            "patch of one colour in the numbers means fish that came or went for no recorded "
            "reason.",
        )
    if len(deviations := diagnose.process_deviations(fit)):
        yield Picture(
            residuals.process_deviations(deviations),
            "Process deviations",
            "What the model's own dynamics do not explain, with 90% intervals. A long run on one "
            "side of zero is a change in productivity, which a forecast will not carry on.",
        )
    if (checks := contents.table("predictive_check")) is not None:
        yield Picture(
            residuals.predictive_check(checks),
            "Posterior predictive checks",
            "Each mark compares a feature of the residuals with the same in data that the fitted "
            "model made up. A mark near zero shows more of that feature than the model can give.",
        )
    if (pointwise := contents.table("loo")) is not None:
        yield Picture(
            residuals.loo(pointwise),
            "Influential observations",
            "An observation above the line pulls the fit so far that its leave-one-out score "
            "cannot be trusted. Check it for an error, or try Student-t errors.",
        )


def _observations(table: pd.DataFrame, intervals: pd.DataFrame | None) -> Iterator[Block]:
    shown = table if intervals is None else intervals
    band = "" if intervals is None else " The band should hold nine observations in ten."
    if (table["age"].isna() & table["year"].notna()).any():
        yield Picture(
            residuals.fitted(shown),
            "The indices with their fits",
            f"Dots are observed and lines fitted, on a log scale.{band} Indices that trend apart "
            "cannot all be right, and the fit is then a compromise between them.",
        )
    for source, rows in table.dropna(subset="age").groupby("source", sort=False):
        some = (
            " Twelve of the ages are shown." if rows["age"].nunique() > residuals.MOST_AGES else ""
        )
        yield Picture(
            residuals.fitted(shown, str(source)),
            f"{residuals.title_of(source)}, by age",
            f"Dots are observed and lines fitted, in the data's units on a log scale.{band}{some}",
        )


def _residuals(contents: Contents, table: pd.DataFrame) -> Iterator[Block]:
    runs = contents.table("runs_test")
    yield Picture(
        residuals.residuals(table, runs),
        "Residuals by year",
        "Each is log(observed/fitted). They should scatter about zero with no pattern. A loess "
        "line that drifts suggests a change in catchability, or in the reporting of the catch.",
    )
    if runs is not None:
        yield frame_table(
            "The runs test, which is missed at p below 0.05, with the size of the log residuals "
            "and their autocorrelation. The adjusted p allows for the count of tests.",
            runs,
        )
    if table["age"].notna().any():
        ahead = contents.fit is not None and has_states(contents.fit)
        yield Picture(
            residuals.residual_bubbles(table),
            f"{'One-step-ahead residuals' if ahead else 'Residuals'} by age and year",
            "Each observation is set against its prediction from those before it. "
            * ahead
            + "Areas are in standard deviations. One colour down a column is a year effect, along "
            "a row a misfit of selectivity, and along a diagonal a cohort that was misjudged.",
        )
    reading = (
        "Points off the Q-Q line at its ends are outliers. A fan against the fitted value means "
        "that the error's size changes, and a slope in the last panel that errors persist."
    )
    if not contents.is_full:
        yield Picture(residuals.residual_checks(table), "The shape of the residuals", reading)
        return
    for count, source in enumerate(table["source"].unique()):
        title = f"The shape of the residuals of {source}"
        yield Picture(residuals.residual_checks(table, source), title, reading * (count == 0))
