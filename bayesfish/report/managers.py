"""An MSE in two printed pages, for those who must choose a rule."""

import os
from collections.abc import Iterator
from pathlib import Path

from bayesfish._version import __version__
from bayesfish.data.labels import spans
from bayesfish.data.write import write_text
from bayesfish.errors import InputError
from bayesfish.mse.result import MSEResult
from bayesfish.report import page, theme
from bayesfish.report.page import Block, Items, Picture, Text
from bayesfish.report.plots import futures, grids, performance
from bayesfish.report.sections import objectives
from bayesfish.report.wording import counted, heading, plain

_ROWS = 8
_MEANINGS = {
    "risk1": "Risk 1 is the mean yearly chance that the stock is below its limit, Blim.",
    "risk2": "Risk 2 is the chance that the stock is ever below its limit, Blim.",
    "risk3": "Risk 3 is the chance, in the worst year, that the stock is below its limit, Blim.",
    "p_green": "P(green) is the chance that the stock is neither overfished nor fished too hard.",
}


def summary_for_managers(
    result: MSEResult, path: str | os.PathLike[str], *, title: str | None = None
) -> Path:
    """Write what was tested, which procedures meet the objectives, the trade-off and some futures.

    Args:
        result: What `evaluate` returns.
        path: A .html file, which opens offline and prints on two pages of A4.
        title: By default, from the stock's name.

    Returns:
        The path.

    Examples:
        >>> import bayesfish as bf
        >>> result = bf.evaluate(bf.life_history(iterations=20, seed=1), "rb", years=6, seed=1)
        >>> path = bf.summary_for_managers(result, "managers.html")
    """
    if not isinstance(result, MSEResult):
        raise InputError(f"Found a {type(result).__name__}. Give what `evaluate` returns.")
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: give a .html file. For a PDF, print the page from a browser.")
    return write_text(html_of(result, title), Path(path))


@theme.ours()
def html_of(result: MSEResult, title: str | None) -> str:
    title = plain(title or heading("Management strategy evaluation", " and ".join(result.stocks)))
    footer = f"Made with bayesfish {__version__} and the seed {result.seed}."
    body = page.sections([("", _blocks(result))])
    return page.render(title, "Summary for managers", body, footer, sheet=True, runs_on=True)


def _tested(result: MSEResult) -> str:
    words = (
        f"We tested {counted(len(result.procedures), 'procedure')} for setting the catch, each on "
        f"the same {result.iterations:,} simulated futures of {spans(result.years)}."
    )
    if len(main := [case for case, weight in result.weights.items() if weight]) > 1:
        words += f" The reference set weighs {len(main)} views of the stock."
    if trials := [case for case, weight in result.weights.items() if not weight]:
        words += f" The robustness cases are less likely views: {', '.join(trials)}."
    for name, values in grids.gridded(result).items():
        if len(levels := [level for level in values.unique() if level]) > 1:
            listed = ", ".join(levels) if len(levels) < 5 else f"{levels[0]} to {levels[-1]}"
            words += f" The values of {name} were {listed}."
    names = result._tables["objectives"]["statistic"].unique()
    return " ".join([words, *(_MEANINGS[name] for name in names if name in _MEANINGS)])


def _blocks(result: MSEResult) -> Iterator[Block]:
    yield objectives.conclusion(result, "Result")
    if doubts := [text for text in result.warnings if not text.startswith("Procedure")]:
        yield Items(doubts, "warn")
    yield Text(_tested(result))
    shown = result._leading(_ROWS)
    yield objectives.verdict_table(result, shown)
    if len(shown) < len(result.procedures):
        yield Items([f"These are the {len(shown)} that did best. The full report has them all."])
    factors = grids.gridded(result)
    if len(factors) > 3 and (factors.nunique() > 1).sum() <= 2:
        yield Picture(grids.grid(result), "Catch and risk over the grid", "")
    if len(result.procedures) > 1:
        yield Picture(
            performance.against_objective(result),
            "The trade-off",
            "Each dot is a procedure, and more catch lies to the right. The line is the limit.",
        )
    yield Picture(
        futures.trajectories(result._with_only(shown[:1])),
        "What the future could look like",
        f"The stock, the fishing pressure and the catch under '{shown[0]}'. The thin lines are "
        "three single futures. The real one will be as uneven as these.",
    )
