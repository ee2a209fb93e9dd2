"""The report: one HTML file for a stock, its assessment and all that followed from it."""

import html
import os
from functools import cached_property
from pathlib import Path
from typing import Any

from bayesfish._storage import atomic_path
from bayesfish._version import __version__
from bayesfish.assess.fit import Fit
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.mse.result import MSEResult
from bayesfish.report import page, theme
from bayesfish.report.contents import Contents
from bayesfish.report.plots.inputs import as_truth
from bayesfish.report.sections import advice, checks, data, estimates, fits, model, mse, summary
from bayesfish.report.wording import assessment_name, heading, plain
from bayesfish.report.workbook import save_workbook
from bayesfish.report.worksheets import worksheets


class Report:
    """What `bf.report` returns. It is drawn once, when it is first saved or shown.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> bf.report(stock, title="Our data")
        Report('Our data')
    """

    def __init__(self, contents: Contents, title: str) -> None:
        self._contents, self._title = contents, title

    @cached_property
    @theme.ours()
    def html(self) -> str:
        """The whole page. It has no scripts, and asks nothing of the network."""
        contents = self._contents
        parts = [("Summary", summary.blocks(contents))]
        if contents.fit is not None:
            parts += [
                ("Estimates", estimates.blocks(contents)),
                ("Fit to the data", fits.blocks(contents)),
                ("Sampler and priors", checks.sampling(contents)),
                ("Stability", checks.stability(contents)),
                ("Other fits", estimates.comparisons(contents)),
            ]
        parts += [
            ("Other reference points", estimates.other_points(contents)),
            ("Forecast and advice", advice.blocks(contents)),
            ("Strategy evaluation", mse.blocks(contents)),
            ("Data", data.blocks(contents)),
            ("Model and settings", model.blocks(contents)),
        ]
        footer = f"Made with bayesfish {__version__}. On axes, k is a thousand and M a million."
        body, doubts = page.sections(parts), contents.failed_sense
        return page.render(self._title, _subtitle(contents), body, footer, doubts=doubts)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page, whole or not at all; or to a .xlsx file, the tables behind it."""
        if Path(path).suffix.lower() == ".xlsx":
            return save_workbook(worksheets(self._contents), Path(path))
        content = self.html.encode("utf-8", errors="replace")
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)
        return Path(path)

    def __repr__(self) -> str:
        return f"Report({self._title!r})"

    def _repr_html_(self) -> str:
        # A frame keeps the report's style and the notebook's apart. Its links stay inside it.
        inner = self.html.replace('href="#section-', 'href="about:srcdoc#section-')
        look = "width: 100%; height: 720px; border: 1px solid #d9dee4"
        return f'<iframe title="Report" style="{look}" srcdoc="{html.escape(inner)}"></iframe>'


def report(
    fit: Fit | Stock | MSEResult, *results: Any, title: str | None = None, truth: Any = None
) -> Report:
    """A report that opens with stock status and whether the fit can be trusted.

    Args:
        fit: The assessment. A stock gives a report of its data alone, and the result of an MSE
            with no assessment behind it can stand here too.
        results: In any order, what `condition`, `eqsim`, `advise`, `forecast`, `catch_options`,
            `kobe_matrix`, `evaluate` and `tune` return, and `examine`, `profile`, `jackknife` and
            `compare` of `bf.diagnose`; other fits, to set beside this one; and rules, to draw on
            the Kobe plot. A dictionary gives names to several. Each is shown; of several sets of
            reference points, the first for this stock gives its status.
        title: By default it is made from the stock's name.
        truth: The simulation that made the data, whose true values are shown too.

    Returns:
        The report, whose `save` writes one HTML file.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> path = bf.report(stock).save("report.html")
    """
    if isinstance(fit, MSEResult):
        contents, name = Contents(None, None, as_truth(truth)), ", ".join(fit.stocks)
        results = (fit, *results)
    elif isinstance(fit, Fit):
        contents, name = Contents(fit, fit.stock, as_truth(truth)), fit.stock.name
    elif isinstance(fit, Stock):
        contents, name = Contents(None, fit, as_truth(truth)), fit.name
    else:
        raise InputError(
            f"A report starts from a Fit, a Stock or an MSE's result, not a {type(fit).__name__}. "
            "Give the fit first, as in bf.report(fit, result)."
        )
    contents.add(results)
    if contents.fit is None:
        for kind in ("Fit", "Jackknife", "Profile", "Comparison", "Operating model", "Rule"):
            if contents.all(kind):
                raise InputError(f"{kind}: this is shown beside a fit. Give the fit first.")
    what = (
        "Stock assessment" if contents.fit else "Data" if contents.stock else "Strategy evaluation"
    )
    return Report(contents, plain(title or heading(what, name)))


@theme.ours()
def save_data_plots(stock: Stock, folder: str | os.PathLike[str]) -> list[Path]:
    """Write each plot of the data as a PNG file."""
    paths = []
    for name, figure, *_ in data.figures(stock):
        paths.append(Path(folder) / f"{name}.png")
        with atomic_path(paths[-1]) as scratch:
            figure.savefig(scratch, dpi=150)
    return paths


def _subtitle(contents: Contents) -> str:
    fit, stock = contents.fit, contents.stock
    if stock is None:
        return "Management strategy evaluation"
    what = "Data" if fit is None else assessment_name(fit)
    ages = f", ages {spans(stock.ages)}{'+' * stock.plus_group}" if stock.has_ages else ""
    return f"{what}, {spans(stock.years)}{ages}"
