"""A grid of procedures as a heat map, and new data against an MSE's simulated ones."""

from typing import Unpack

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bayesfish.errors import InputError
from bayesfish.mse.circumstances import Circumstances
from bayesfish.mse.grids import label as level_name
from bayesfish.mse.result import MSEResult
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import Where, panels, styled, with_caution, with_legend
from bayesfish.report.plots.futures import as_result
from bayesfish.report.plots.inputs import chosen, expect
from bayesfish.report.theme import ORANGE, RED, colours
from bayesfish.report.wording import is_share, number, sentence

_MOST_PARTS = 6
# With a space, so that no factor can have either name.
_CATCH, _VALUE = "mean catch", "first objective"


def gridded(result: MSEResult) -> pd.DataFrame:
    """The factors of the procedures that came from a grid, as text, by procedure."""
    table = result.factors().set_index("procedure").dropna(how="all")
    return table.map(lambda v: "" if v is None or v != v else level_name(v))


@styled
def grid(
    result: MSEResult,
    x: str | None = None,
    y: str | None = None,
    *,
    operating_model: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """The catch and the first objective's statistic for each procedure of a grid.

    Cells that meet all the objectives are framed, and the one of them with the most catch has a
    star. A question mark is a verdict within two Monte Carlo errors of a limit, and a tilde a catch
    that cannot be told from the star's. Other factors get rows of panels, of which six are drawn.

    Args:
        result: What `bf.evaluate` returns for the procedures of `bf.grid`.
        x: The factor across; by default the second that varies.
        y: The factor upward; by default the first.
        operating_model: Which one, where there are several; by default the reference set.
        **where: The `figure` to draw in.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> cells = bf.grid(procedure, ftarget=[0.1, 0.3], btrigger=["bpa", "bmsy"])
        >>> result = bf.evaluate(bf.life_history(iterations=20, seed=1), cells, years=6, seed=1)
        >>> figure = bf.plot.grid(result)
    """
    factors = gridded(as_result(result))
    if factors.empty:
        raise InputError("No procedure here is from a grid. Make them with `bf.grid`.")
    case = chosen(
        operating_model or result._case, [*result.operating_models, result._case], "case"
    )[0]
    named = chosen([name for name in (y, x) if name], list(factors), "factor") if x or y else []
    free = sorted((c for c in factors if c not in named), key=lambda c: factors[c].nunique() < 2)
    factors[""] = ""
    y, x = (name or (free.pop(0) if free else "") for name in (y, x))
    verdicts, table = result._verdicts(case), result._tables["objectives"]
    first = table[table["operating_model"] == case].drop_duplicates("procedure")
    scale = 100 if is_share(first["statistic"].iloc[0]) else 1
    shown = verdicts.assign(**{_VALUE: scale * first["value"].to_numpy()})
    cells = factors.join(shown.rename(columns={"catch": _CATCH}))
    cells["rival"] = cells.index.isin(result._rivals(case))
    rest = [name for name in free if factors[name].nunique() > 1]
    parts = list(cells.groupby(rest, sort=False)) if rest else [((), cells)]
    height = 1.2 + 0.22 * factors[y].nunique()
    figure, axes = panels(where, 2 * len(parts[:_MOST_PARTS]), 2, min(height, 4), left=0.75)
    titles = {_CATCH: "Mean catch", _VALUE: sentence(first["objective"].iloc[0])}
    for place, ax in enumerate(axes):
        (levels, own), name = parts[place // 2], list(titles)[place % 2]
        _heat_map(ax, own.drop_duplicates([x, y]), x, y, name)
        of = ", ".join(f"{key} {level}" for key, level in zip(rest, levels, strict=True))
        label(ax, f"{of}: " * bool(of) + titles[name], x, "")
        ax.set_ylabel(y)
        ax.yaxis.set_label_coords(-0.14, 0.5)
    words = "Framed: meets the objectives.  *: most catch.  ~: as much, within error.  ?: in doubt."
    left_out = f" {len(parts) - _MOST_PARTS} more rows are not drawn." * (len(parts) > _MOST_PARTS)
    return with_caution(figure, words + left_out).whole


def _heat_map(ax: canvas.Axes, cells: pd.DataFrame, x: str, y: str, name: str) -> None:
    import seaborn

    rows, columns = list(cells[y].unique())[::-1], list(cells[x].unique())
    cells = cells.assign(row=cells[y].map(rows.index), column=cells[x].map(columns.index))
    values, texts = (
        np.full((len(rows), len(columns)), np.nan),
        np.full((len(rows), len(columns)), "", object),
    )
    unit = 10.0 ** (3 * (np.log10(max(cells[name].abs().max(), 1)) // 3))
    suffix = {1e3: "k", 1e6: "M"}.get(unit, "")
    for cell in cells.to_dict("records"):
        at, value = (cell["row"], cell["column"]), cell[name] / (unit if suffix else 1)
        marks = (
            "*" * cell["best"] + "~" * cell["rival"] if name == _CATCH else "?" * cell["in_doubt"]
        )
        text = (
            number(value, digits=3) + suffix
            if name == _CATCH
            else f"{value:.{3 if value > 99 else 2}g}"
        )
        values[at], texts[at] = cell[name], text + marks
        if cell["met"]:
            look = {"color": ORANGE, "linewidth": 2.2, "zorder": 4} if cell["best"] else {}
            frame = {
                "fill": False,
                "color": colours.ink,
                "linewidth": 1,
                "clip_on": False,
                "zorder": 3,
            }
            ax.add_patch(Rectangle(at[::-1], 1, 1, **frame | look))  # type: ignore[arg-type]
    seaborn.heatmap(
        pd.DataFrame(values, rows, columns),
        annot=texts,
        fmt="",
        annot_kws={"size": min(8, 50 / len(columns))},
        cmap="Blues" if name == _CATCH else "Reds",
        cbar=False,
        ax=ax,
    )
    ax.tick_params(labelsize=min(8, 55 / len(columns)), labelrotation=0)
    ax.grid(False)


@styled
def exceptional_circumstances(found: Circumstances, **where: Unpack[Where]) -> Figure:
    """Each series of new data, over the band that the MSE simulated for it.

    Args:
        found: What `bf.exceptional_circumstances` returns.
        **where: The `figure` to draw in.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fit = bf.model("biodyn").optimize(stock.until(stock.years[-3]), draws=50)
        >>> result = bf.evaluate(bf.condition(fit, iterations=50), "rb", years=4)
        >>> figure = bf.plot.exceptional_circumstances(bf.exceptional_circumstances(result, stock))
    """
    found = expect(found, Circumstances, "what bf.exceptional_circumstances returns")
    series = found.table.groupby("series", sort=False)
    figure, axes = panels(where, len(series), 3, 2.0)
    for ax, (name, rows) in zip(axes, series, strict=True):
        band = found.bands[(found.bands["series"] == name)].rename(columns={"median": "estimate"})
        band = band[band["year"] <= rows["year"].max() + 3]
        canvas.ribbon(ax, band, f"Simulated: median, {found.interval:.0%} limits")
        for outside, own in rows.groupby("outside"):
            words, colour = ("Outside", RED) if outside else ("New data", colours.ink)
            canvas.dots(ax, own["year"], own["observed"], words, color=colour, markersize=5)
        canvas.from_zero(ax)
        ax.set_xticks(years := band["year"].to_numpy()[:: -(-len(band) // 4)], map(str, years))
        label(ax, sentence(str(name)), "Year", "")
    return with_legend(with_caution(figure, found._words()))
