"""Why the advice changed: the steps from one sheet's catch to the next, as tables and a page."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfish._display import as_html
from bayesfish._version import __version__
from bayesfish.advice.change import revisions
from bayesfish.advice.change.steps import steps
from bayesfish.advice.sheet.findings import Findings
from bayesfish.data.labels import spans
from bayesfish.data.write import write_text
from bayesfish.errors import InputError
from bayesfish.report import page, theme
from bayesfish.report.plots import change as plots
from bayesfish.report.sections import change as parts
from bayesfish.report.wording import heading, plain
from bayesfish.report.workbook import as_table, save_workbook


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """The way from one sheet's advice to another's.

    Attributes:
        old: The earlier sheet.
        new: The later one.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.read_fit(bf.datasets.files("plaice")[0])
        >>> points = {"fmsy": 0.2, "btrigger": 5e5, "blim": 2e5}
        >>> old, new = (bf.advise(fit, points | {"fmsy": f}, seed=1) for f in (0.2, 0.1))
        >>> bf.explain_advice(old, new).table().query("change < -1")["step"].item()
        'Reference points'
    """

    old: Findings
    new: Findings
    _steps: pd.DataFrame

    def table(self) -> pd.DataFrame:
        """`step, catch, change`, from the old advice on. The last catch is the new advice."""
        return self._steps[["step", "catch", "change"]].copy()

    def by_age(self) -> pd.DataFrame:
        """`quantity, year, age, old, new, change`, and whether each is an estimate or a forecast.

        It has numbers, F and weights, from the old sheet's last year of data to its advice year.
        """
        return self._by_age.copy()

    def revisions(self) -> pd.DataFrame:
        """The same for SSB, Fbar and recruits, in the last ten years that the two sheets share."""
        return revisions.series(self.old, self.new)

    @cached_property
    def _by_age(self) -> pd.DataFrame:
        return revisions.by_age(self.old, self.new)

    @cached_property
    @theme.ours()
    def html(self) -> str:
        """One page, which opens offline and prints on A4."""
        title = plain(heading("Why the advice changed", self.new.name))
        body = page.sections([("", self._blocks())])
        subtitle = f"From the advice for {self.old.year} to that for {self.new.year}"
        return page.render(title, subtitle, body, f"Made with bayesfish {__version__}.", sheet=True)

    def _blocks(self) -> Iterator[page.Block]:
        yield parts.headline(self.old, self.new, self._steps)
        if cautions := parts.cautions(self.old, self.new):
            yield page.Items(cautions, "warn")
        yield page.Picture(plots.waterfall(self), "From the old advice to the new", "")
        yield parts.steps(self.new, self._steps)
        yield page.Picture(
            plots.revisions(self),
            "The two assessments in the same years",
            "Open circles are forecasts. The forecast F of an advice year is the advised one.",
        )
        yield parts.revised(self.revisions())
        yield parts.by_age(self._by_age)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page to a .html file, or the tables to a .xlsx file."""
        path = Path(path)
        if path.suffix.lower() in (".html", ".htm"):
            return write_text(self.html, path)
        if path.suffix.lower() != ".xlsx":
            raise InputError(f"{path}: an explanation is saved as .html or as .xlsx.")
        tables = {"Steps": self._steps, "Revisions": self.revisions(), "By age": self._by_age}
        return save_workbook({name: as_table(table, "") for name, table in tables.items()}, path)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        banner = parts.headline(self.old, self.new, self._steps)
        table = parts.steps(self.new, self._steps)
        return f"{banner.headline}. {banner.detail}", table.frame()

    def __repr__(self) -> str:
        words, table = self._shown()
        cautions = (f"Warning: {text}" for text in parts.cautions(self.old, self.new))
        return "\n".join([words, table.to_string(index=False), *cautions])

    def _repr_html_(self) -> str:
        words, table = self._shown()
        return as_html(words, {"": table}, (), parts.cautions(self.old, self.new))


def explain_advice(old: Findings, new: Findings) -> Explanation:
    """Go from last year's advice to this year's, by changing one input of the forecast at a time.

    The old forecast first runs on to the new years. It then takes the new numbers at age,
    recruits, weights, maturity and M, selectivity, intermediate year and reference points, in
    that order. The steps add up to the change. Inputs interact, so another order would share the
    change out a little differently.

    Args:
        old: The earlier sheet, from `advise` on a fit with ages.
        new: The later one, for the same year or a later one, and with the same ages.

    Returns:
        The steps, and the two sheets' estimates side by side.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.read_fit(bf.datasets.files("plaice")[0])
        >>> points = {"fmsy": 0.2, "btrigger": 5e5, "blim": 2e5}
        >>> old = bf.advise(fit, points, iterations=100, seed=1)
        >>> new = bf.advise(fit, points, conditioning={"weight_years": 1}, iterations=100, seed=1)
        >>> path = bf.explain_advice(old, new).save("change.html")
    """
    for key, sheet in {"old": old, "new": new}.items():
        if not isinstance(sheet, Findings):
            raise InputError(f"{key}: found a {type(sheet).__name__}. Give what `advise` returns.")
        if sheet._origin is None:
            raise InputError(
                f"{key}: this sheet has no forecast by age, whose inputs the steps are. Compare "
                "the two sheets' tables instead."
            )
    assert old._stock is not None and new._stock is not None and old._how is not None
    if not np.array_equal(old._stock.ages, new._stock.ages):
        raise InputError(
            f"The old sheet has the ages {spans(old._stock.ages)}, and the new one "
            f"{spans(new._stock.ages)}. Give both assessments the same ages."
        )
    if (new.year or 0) < (old.year or 0):
        raise InputError(f"The old sheet is for {old.year}, and the new for {new.year}. Swap them.")
    year = (old.year or 0) - (old._how.ssb_year == "intermediate")
    ssb = old.assumptions.query("quantity == 'ssb'").set_index("year")["value"][year]
    rows = [(f"Advice for {old.year}", old.catch, old.options["f"][0], ssb), *steps(old, new)]
    table = pd.DataFrame(rows, columns=["step", "catch", "f", "ssb"])
    change = table["catch"].diff().fillna(0)
    table.insert(2, "change", change.where(change.abs() > 1e-9 * table["catch"], 0))
    return Explanation(old, new, table)
