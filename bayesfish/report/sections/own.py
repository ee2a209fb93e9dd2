"""The variables of a model that the user wrote or extended."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from bayesfish.assess.fit import Fit
from bayesfish.report.page import Block, Heading, Picture, Table, Text
from bayesfish.report.plots import history
from bayesfish.report.wording import interval

_MOST_ELEMENTS, _MOST_PANELS = 15, 12


def blocks(fit: Fit) -> Iterator[Block]:
    names = [n for n in getattr(fit.resolved_model, "variables", ()) if n in fit.posterior]
    drawn = history.variables_to_draw(fit)[:_MOST_PANELS]
    listed = [n for n in names if n not in drawn and _size(fit, n) <= _MOST_ELEMENTS]
    if not names and not drawn:
        return
    yield Heading("The model's own variables")
    if listed:
        rows = [row for name in listed for row in _rows(fit, name)]
        point = "Medians of the draws" if fit.best is None else "Best estimates"
        yield Table(f"{point}.", ("Variable", "Estimate", "90% interval"), rows)
    if drawn:
        yield Picture(
            history.own_variables(fit, drawn),
            "Those that vary by year or age",
            "Lines are estimates, and bands 90% intervals. Projections go on with the mean M of "
            "the last years, and with the last year's r and K.",
        )
    if rest := [name for name in names if name not in (*listed, *drawn)]:
        yield Text(f"These are too long to show, and are in the saved fit: {', '.join(rest)}.")


def _size(fit: Fit, name: str) -> int:
    return fit.posterior[name][0, 0].size


def _rows(fit: Fit, name: str) -> Iterator[tuple[str, str, str]]:
    variable = fit.posterior[name]
    places = product(*(variable[dim].values for dim in variable.dims[2:]))
    bands = np.array(fit._band(name, 0.9), dtype=float).reshape(3, -1).T
    for place, band in zip(places, bands, strict=True):
        estimate, limits = interval(*band)
        yield ", ".join([name, *map(str, place)]), estimate, limits or "fixed"
