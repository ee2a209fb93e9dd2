"""Tables for advice: ICES-style catch options, and the Kobe II matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import require_count
from bayesfish.assess.fit import Fit, short
from bayesfish.assess.model import settle_seed
from bayesfish.errors import InputError
from bayesfish.population.harvest import BASES
from bayesfish.population.search import first_root
from bayesfish.project import levels
from bayesfish.project.condition import as_operating_model
from bayesfish.project.conditioned import Conditioned
from bayesfish.project.forecast import STATUS_QUO, Goal, check_size, goal, project
from bayesfish.project.operating_model import OperatingModel

# A stock at equilibrium on its reference point is on the good side, whatever the rounding.
ROUNDING = 1e-6


def catch_options(
    model: OperatingModel | Fit,
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    intermediate: Mapping[str, Any] | None = None,
    seed: int | None = None,
    stock: str | None = None,
) -> pd.DataFrame:
    """What each choice for the advice year would bring, as medians over the iterations.

    The year after the last catch is the intermediate year, and the next is the advice year.
    Reference points are the median stock's. `biomass` (SSB with ages) and `p_below_blim` are
    for the year after the advice year, at the status quo F. `biomass_change` is from the advice
    year, and `catch_change` is from the last reported catch.

    Args:
        model: An operating model, or a fit, which is conditioned with the defaults.
        options: By label, a target such as `{"f": "0.8 fmsy"}` or `{"catch": 9e4}`. By default,
            those of an ICES advice sheet, less any Blim or Bpa that no F can reach.
        intermediate: The target of the intermediate year. By default, the status quo F.
        seed: For recruitment or process error. All options meet the same.
        stock: Its name, where there are several. The others stay at their status quo F.
    """
    seed = settle_seed(seed)
    om = as_operating_model(model, seed)
    part = om._model(stock)
    first = _fixed(om, part, one_goal("intermediate", intermediate or {"f": STATUS_QUO}))

    def run(option: Goal) -> xr.Dataset:
        return project(om, {part.name: [first, option, ("f", STATUS_QUO)]}, seed).sel(
            stock=part.name
        )

    if options is None:
        goals = _usual_options(om, part, run)
    elif isinstance(options, Mapping) and options:
        goals = {str(label): one_goal(label, table) for label, table in options.items()}
    else:
        raise InputError('options: give a target by label, as in {"Fmsy": {"f": "fmsy"}}.')
    rows = []
    for label, option in goals.items():
        data = run(_fixed(om, part, option))
        median = {name: np.median(values.values, axis=0) for name, values in data.items()}
        size, last = median[part.size_name], _last_catch(part)
        rows.append(
            {"basis": label, "year": om.first_year + 1}
            | {name: median[name][1] for name in ("catch", "landings", "discards")}
            | {"f": median[part.f_name][1], "biomass_year": om.first_year + 2, "biomass": size[2]}
            | {"biomass_change": size[2] / size[1] - 1}
            | {"catch_change": median["catch"][1] / last - 1 if last else np.nan}
            | {"p_below_blim": data["below_blim"].values[:, 2].mean()}
            | {"p_capped": data["capped"].values[:, 1].mean()}
        )
    table = pd.DataFrame(rows)
    table.attrs["assumptions"] = (
        f"In {om.first_year}, F is {median[part.f_name][0]:.3g} and the catch is "
        f"{short(median['catch'][0])}. Biomass is {'SSB' if part.stock.has_ages else 'the total'} "
        f"in {om.first_year + 2}, and Blim is about {short(om._point(part, 'blim', True)[0])}. "
        f"Values are medians of {om.iterations:,} iterations."
    )
    return table


def kobe_matrix(
    model: OperatingModel | Fit,
    *,
    catches: Sequence[float | str] | None = None,
    years: int = 10,
    seed: int | None = None,
    stock: str | None = None,
) -> pd.DataFrame:
    """P(F <= Fmsy), P(B >= Bmsy) and P(both), draw by draw, for constant catches by year.

    Args:
        model: An operating model, or a fit, which is conditioned with the defaults.
        catches: By default, 0 and round numbers from 40% to 140% of the catch at MSY.
        years: How many to project.
        seed: For recruitment or process error. All catches meet the same.
        stock: Its name, where there are several. The others stay at their status quo F.
    """
    seed = settle_seed(seed)
    om = as_operating_model(model, seed)
    part, years = om._model(stock), require_count("years", years)
    check_size(om.iterations, years)
    if catches is None:
        at_msy = om.reference_points(stock).set_index("point").loc["msy"]
        most = at_msy["landings"] + at_msy.get("discards", 0)
        catches = sorted({float(f"{most * share:.2g}") for share in (0, *np.linspace(0.4, 1.4, 6))})
    if not isinstance(catches, list | tuple | range | np.ndarray) or not len(catches):
        raise InputError(f"catches is {catches!r}. Give a list of catches, such as [0, 5000].")
    tables = []
    for catch in catches:
        option = _fixed(om, part, goal("catch", catch))
        data = project(om, {part.name: [option] * years}, seed).sel(stock=part.name)
        gentle, plenty = data["f_fmsy"] <= 1 + ROUNDING, data["b_bmsy"] >= 1 - ROUNDING
        events = {"p_no_overfishing": gentle, "p_not_overfished": plenty}
        events |= {"p_green": gentle & plenty, "p_capped": data["capped"]}
        shares = {name: event.values.mean(axis=0) for name, event in events.items()}
        tables.append(pd.DataFrame({"catch": option[1], "year": data["year"].values, **shares}))
    return pd.concat(tables, ignore_index=True)


def one_goal(label: str, table: Any) -> Goal:
    if not isinstance(table, Mapping) or len(table) != 1 or next(iter(table)) not in BASES:
        raise InputError(
            f'{label}: found {table!r:.60}. Give f, catch or landings, as in {{"f": "fmsy"}}.'
        )
    return goal(*next(iter(table.items())))


def _fixed(om: OperatingModel, part: Conditioned, option: Goal) -> Goal:
    """With any reference point replaced by the median stock's, since advice is one number."""
    number, point = levels.split(option[1])
    if point in (None, STATUS_QUO):
        return option
    return option[0], number * float(om._point(part, str(point), True)[0])


def _last_catch(part: Conditioned) -> float:
    reported = float(part.stock["catch"].values[-1])
    return reported if np.isfinite(reported) else float(np.median(part.draws["catch"][:, -1]))


def _usual_options(om: OperatingModel, part: Conditioned, run: Any) -> dict[str, Goal]:
    points = om._points(part, True)

    def size(f: float, step: int) -> float:
        return float(np.median(run(("f", f))[part.size_name].values[:, step]))

    fmsy, last = float(points["fmsy"][0]), _last_catch(part)
    start = size(float(np.median(part.status_quo())), 1)
    options: dict[str, Goal] = {
        "MSY approach": ("f", fmsy * min(1.0, start / max(points["bpa"][0], 1e-300))),
        "F = Fmsy": ("f", fmsy),
        "F = 0": ("f", 0.0),
        "F status quo": ("f", STATUS_QUO),
        "Last catch": ("catch", last),
        "Last catch - 15%": ("catch", 0.85 * last),
        "Last catch + 15%": ("catch", 1.15 * last),
    }
    grid, unfished = fmsy * np.array([[0.0], [2], [6], [20]]), size(0, 2)
    for name in ("Blim", "Bpa"):
        limit = points[name.lower()][0]
        if unfished > limit:
            f = first_root(lambda f, limit=limit: np.array([size(f[0], 2) - limit]), grid, 6)  # type: ignore[misc]
            if np.isfinite(f[0]):
                options[f"Biomass = {name}"] = ("f", float(f[0]))
    return options
