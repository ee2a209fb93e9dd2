"""Tables for advice: ICES-style catch options, and the Kobe II matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesfish._checks import require_count
from bayesfish._display import short
from bayesfish._keywords import checks_keywords
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.errors import InputError, warn
from bayesfish.project.condition import as_operating_model
from bayesfish.project.fleets import checked_shares, totals
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.projection import project
from bayesfish.project.scenarios import (
    ADVICE,
    AFTER,
    Scenarios,
    fixed,
    last_catch,
    missed_intermediate,
)
from bayesfish.project.targets import (
    SIZE,
    STATUS_QUO,
    Goal,
    check_size,
    goal,
    one_goal,
    scenario_goal,
)

# A stock at equilibrium on its reference point is on the good side, whatever the rounding.
ROUNDING = 1e-6
# Iterations that differ by less than this share have no uncertainty, and give no probability.
_NO_SPREAD = 1e-4


@checks_keywords
def catch_options(
    model: OperatingModel | Fit,
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    shares: Mapping[str, float] | str | None = None,
    intermediate: Mapping[str, Any] | None = None,
    f_after: float | str | None = None,
    last_tac: float | None = None,
    last_advice: float | None = None,
    seed: int | None = None,
    stock: str | None = None,
) -> pd.DataFrame:
    """What each choice for the advice year would bring, as medians over the iterations.

    The year after the last catch is the intermediate year, and the next is the advice year.
    Reference points are the median stock's. `biomass` (SSB with ages) and `p_below_blim` are
    for the year after the advice year, into which the option's F goes on. `biomass_change` is from
    `advice_year_biomass`, and `catch_change` is from the last reported catch. With fleets, the last
    columns are `catch_NAME` and `f_NAME` for each. With no uncertainty, `p_below_blim` is NaN.

    Args:
        model: An operating model, or a fit, which is conditioned with the defaults.
        options: By label, a target such as `{"f": "0.8 fmsy"}` or `{"catch": 9e4}`. By default,
            those of an ICES advice sheet, less any Blim or Bpa that no F can reach. A target may
            be by fleet, as in `{"f": "fmsy", "catch": {"B": 500}}`, and may have its own "shares".
            It may also be `{"ssb": "bpa"}`, or a share such as `{"catch": "0.85 tac"}`.
        shares: How fleets divide the advice year's catch, as in `forecast`.
        intermediate: The target of the intermediate year. By default, the status quo F.
        f_after: The F of the year after the advice, in the place of each option's own.
        last_tac: The TAC now in force, for the targets that name it, and for `tac_change`.
        last_advice: Likewise, the catch that was last advised.
        seed: For recruitment or process error. All options meet the same.
        stock: Its name, where there are several. The others stay at their status quo F.

    Returns:
        A row for each option, with its catch, F, biomass and risk.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> table = bf.catch_options(om, seed=1)
    """
    seed = settle_seed(seed)
    om = as_operating_model(model, seed)
    part = om._model(stock)
    last = {"tac": last_tac, "advice": last_advice}
    first, doubts = intermediate_goal(intermediate, last), []
    scenarios = Scenarios(om, part, first, seed, checked_shares(shares), f_after)
    if f_after is not None and not part.stock.has_ages:
        raise InputError("f_after: it acts on SSB, and this stock has no ages. Leave it out.")
    if options is None:
        goals = _usual_options(scenarios)
    elif isinstance(options, Mapping) and options:
        found = {str(k): scenarios.solved(scenario_goal(k, v, last)) for k, v in options.items()}
        doubts = [f"No F reaches '{k}', so its row is of F = 0." for k in found if not found[k]]
        goals = {label: one or ("f", 0.0) for label, one in found.items()}
    else:
        raise InputError('options: give a target by label, as in {"Fmsy": {"f": "fmsy"}}.')
    table, data = options_table(scenarios, goals, last), scenarios.run([*goals.values()][-1])
    median = {name: np.median(data[name].values, axis=0) for name in (part.f_name, "catch")}
    table.attrs["assumptions"] = (
        f"In {om.first_year}, F is {median[part.f_name][0]:.3g} and the catch is "
        f"{short(median['catch'][0])}. Biomass is {'SSB' if part.stock.has_ages else 'the total'} "
        f"in {om.first_year + 2}, and Blim is about {short(om._point(part, 'blim', True)[0])}. "
        f"Values are medians of {om.iterations:,} iterations."
    )
    return _warned(table, om, [*doubts, *missed_intermediate(data)])


def intermediate_goal(given: Any, last: Mapping[str, float | None]) -> Goal:
    found = scenario_goal("intermediate", given or {"f": STATUS_QUO}, last)
    return one_goal("intermediate", given) if found[0] == SIZE else found


def options_table(
    scenarios: Scenarios, goals: Mapping[str, Goal], earlier: Mapping[str, float | None]
) -> pd.DataFrame:
    """`earlier` has the last "tac" and "advice", where they are known."""
    om, part = scenarios.om, scenarios.part
    unfished = scenarios.run(("f", 0.0))[part.size_name].values[:, AFTER]
    uncertain = np.ptp(unfished) > _NO_SPREAD * unfished.mean()
    rows = []
    for label, option in goals.items():
        data = scenarios.run(option)
        median = {name: np.median(values.values, axis=0) for name, values in totals(data).items()}
        size, last = median[part.size_name], last_catch(part)
        rows.append(
            {"basis": label, "year": om.first_year + 1}
            | {name: median[name][1] for name in ("catch", "landings", "discards")}
            | {"f": median[part.f_name][1], "biomass_year": om.first_year + 2, "biomass": size[2]}
            | {"biomass_change": size[AFTER] / size[ADVICE] - 1}
            | {"catch_change": round(median["catch"][1] / last - 1, 12) if last else np.nan}
            | {"p_below_blim": data["below_blim"].values[:, 2].mean() if uncertain else np.nan}
            | {"p_capped": data["capped"].values[:, 1].mean(), "advice_year_biomass": size[ADVICE]}
            | {
                f"{column}_{fleet}": np.median(data[name].sel(fleet=fleet).values[:, ADVICE])
                for column, name in {"catch": "catch_by_fleet", "f": "fbar_by_fleet"}.items()
                for fleet in part.fleet_names
            }
        )
    table = pd.DataFrame(rows)
    changes = {f"{name}_change": table["catch"] / v - 1 for name, v in earlier.items() if v}
    return table.assign(**{name: change.round(12) for name, change in changes.items()})


@checks_keywords
def kobe_matrix(
    model: OperatingModel | Fit,
    *,
    catches: Sequence[float | str] | None = None,
    intermediate: Mapping[str, Any] | None = None,
    years: int = 10,
    seed: int | None = None,
    stock: str | None = None,
) -> pd.DataFrame:
    """P(F <= Fmsy), P(B >= Bmsy) and P(both), draw by draw, for constant catches by year.

    Args:
        model: An operating model, or a fit, which is conditioned with the defaults.
        catches: By default, 0 and round numbers from 40% to 140% of the catch at MSY.
        intermediate: The target of the first year, such as `{"catch": 9e4}`. The constant catches
            then start a year later.
        years: How many to project.
        seed: For recruitment or process error. All catches meet the same.
        stock: Its name, where there are several. The others stay at their status quo F.

    Returns:
        `catch, year, p_no_overfishing, p_not_overfished, p_green`.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.kobe_matrix(fit, catches=[50, 100], years=5, seed=1)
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
    given = [] if intermediate is None else [one_goal("intermediate", intermediate)]
    first, tables = [fixed(om, part, target) for target in given], []
    for catch in catches:
        option = fixed(om, part, goal("catch", catch))
        data = project(om, {part.name: (first + [option] * years)[:years]}, seed).sel(
            stock=part.name
        )
        gentle, plenty = data["f_fmsy"] <= 1 + ROUNDING, data["b_bmsy"] >= 1 - ROUNDING
        events = {"p_no_overfishing": gentle, "p_not_overfished": plenty}
        events |= {"p_green": gentle & plenty, "p_capped": data["capped"]}
        shares = {name: event.values.mean(axis=0) for name, event in events.items()}
        tables.append(pd.DataFrame({"catch": option[1], "year": data["year"].values, **shares}))
    table = pd.concat(tables, ignore_index=True)
    table.attrs["assumptions"] = ""
    if first:
        taken = short(float(np.median(data["catch"].values[:, 0])))
        table.attrs["assumptions"] = f"In {om.first_year}, the catch is {taken} in every row."
    return _warned(table, om, missed_intermediate(data) if first else [])


def _warned(table: pd.DataFrame, om: OperatingModel, doubts: list[str]) -> pd.DataFrame:
    for doubt in doubts:
        warn(doubt)
    table.attrs |= {"warnings": [*om.warnings, *doubts], "notes": list(om.notes)}
    return table


def _usual_options(scenarios: Scenarios) -> dict[str, Goal]:
    om, part = scenarios.om, scenarios.part
    fmsy, bpa, blim = (float(om._point(part, name, True)[0]) for name in ("fmsy", "bpa", "blim"))
    last = last_catch(part)
    options: dict[str, Goal] = {
        "MSY approach": ("f", scenarios.ices_rule(fmsy, bpa, blim)),
        "F = Fmsy": ("f", fmsy),
        "F = 0": ("f", 0.0),
        "F status quo": ("f", STATUS_QUO),
        "Last catch": ("catch", last),
        "Last catch - 15%": ("catch", 0.85 * last),
        "Last catch + 15%": ("catch", 1.15 * last),
    }
    for name, limit in {"Blim": blim, "Bpa": bpa}.items():
        if (f := scenarios.f_for_size(limit)) is not None:
            options[f"Biomass = {name}"] = ("f", f)
    return options
