"""Advice by the fractile rule, for a stock with a production model."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfish.advice.fractile import FractileRule
from bayesfish.advice.options import kobe_matrix
from bayesfish.advice.sheet import findings
from bayesfish.advice.sheet.findings import FOR_INDICES, AdviceSettings, Findings
from bayesfish.assess.fit import Fit
from bayesfish.errors import BayesfishWarning, InputError
from bayesfish.population.production import stochastic_points
from bayesfish.project import levels
from bayesfish.project.scenarios import (
    ADVICE,
    INTERMEDIATE,
    Scenarios,
    last_catch,
    missed_intermediate,
)
from bayesfish.project.targets import SAME_F, STATUS_QUO, Goal, table_of

_BLIM = 0.3
_BATCHES = 10
_POINTS, _RATIOS = ("fmsy", "bmsy", "msy"), ("b_bmsy", "f_fmsy")


def fractile_conditioning(how: AdviceSettings) -> dict[str, Any]:
    """ICES's limits for a production model, whose last F runs on unchanged."""
    rule = how.rule if isinstance(how.rule, FractileRule) else FractileRule()
    shares = {"bpa": rule.trigger, "blim": rule.closure or min(_BLIM, rule.trigger)}
    return {name: levels.join(share, "bmsy") for name, share in shares.items()} | {"mean_years": 1}


def advice_by_production(fit: Fit, points: Any, how: AdviceSettings, seed: int) -> Findings:
    how.refuse(
        (*FOR_INDICES, "ssb_year", "f_after"),
        "a production model is advised on by the fractile rule",
    )
    if points is not None:
        raise InputError("points: a production model estimates its own. Leave them out.")
    if twice := sorted(how.conditioning.keys() & {"blim", "bpa", "points"}):
        raise InputError(
            f"conditioning: in place of `{twice[0]}`, give the rule `trigger` and `closure`."
        )
    rule = how.rule if isinstance(how.rule, FractileRule) else FractileRule()
    scenarios = findings.scenarios_for(
        fit, how, fractile_conditioning(how) | how.conditioning, seed
    )
    part, start = scenarios.part, scenarios.run(("f", 0.0))
    year, tac = part.first_year + 1, _tac(scenarios, rule)
    plain = rule.replace(catch_fractile=0.5, biomass_fractile=0.5, f_fractile=0.5)
    goals: dict[str, Goal] = {
        "MSY approach": ("catch", tac),
        "MSY approach, with no fractiles": ("catch", _tac(scenarios, plain)),
        "F = Fmsy": ("catch", _tac(scenarios, plain.replace(trigger=1e-9, closure=0))),
        f"F = F in {year - 1}": ("f", SAME_F),
        "F = 0": ("f", 0.0),
    }
    goals |= {"Last catch": ("catch", last)} if (last := last_catch(part)) else {}
    table = findings.scenario_table(
        scenarios, findings.with_users_goals(scenarios, goals, how), how
    )
    stochastic = part.settings.stochastic_msy
    if stochastic:
        past = scenarios.om.history().transpose("iteration", ...)
        status = [findings.series(n, past["year"].values, past[n].values) for n in _RATIOS]
        values = {n: float(scenarios.om._point(part, n, True)[0]) for n in _POINTS}
    else:
        status = [findings.fitted_series(fit, *_RATIOS)]
        values = fit.estimates().set_index("quantity")["estimate"][list(_POINTS)].to_dict()
    history = pd.concat(
        [
            findings.series(
                "catch",
                fit.stock.years,
                np.where(
                    np.isnan(fit.stock["catch"]),
                    np.median(part.draws["catch"], 0),
                    fit.stock["catch"],
                ),
            ),
            *status,
            findings.series("b_bmsy", [year - 1], start["b_bmsy"].values[:, :1]),
        ]
    ).sort_values(["quantity", "year"], ignore_index=True)
    bpa, blim = (levels.split(level)[0] for level in part.settings.limits)
    basis = dict.fromkeys(values, "Stochastic, as in SPiCT" if stochastic else "Deterministic") | {
        "btrigger": f"{bpa:g} Bmsy",
        "blim": f"{blim:g} Bmsy",
    }
    values |= {"btrigger": bpa * values["bmsy"], "blim": blim * values["bmsy"]}
    known = {"f_fmsy": {"fmsy": 1.0}, "b_bmsy": {"bmsy": 1.0, "btrigger": bpa, "blim": blim}}
    doubts = [*missed_intermediate(start)]
    doubts += findings.in_other_units(how, float(np.median(part.draws["catch"][:, -3:])))
    if not np.ptp(part.draws["biomass_next"]) and not np.ptp(start["f_fmsy"].values[:, 0]):
        doubts.append("The fit has no uncertainty, so the fractiles add little or no caution.")
    doubts += _unlowered(part.draws) if stochastic else []
    with warnings.catch_warnings(action="ignore", category=BayesfishWarning):  # It is among those.
        first = table_of(how.first_goal)
        matrix = kobe_matrix(
            scenarios.om,
            catches=_catches(tac, values["msy"]),
            intermediate=first,
            years=11,
            seed=seed,
        )
    return Findings(
        kind="production",
        name=fit.stock.name,
        year=year,
        catch=tac,
        basis=_basis(rule, start["b_bmsy"].values[:, ADVICE], year),
        options=table,
        points=findings.points_table(values, basis),
        status=findings.status_table(history, known, "f_fmsy"),
        assumptions=_assumptions(start, how),
        history=history,
        comparison=findings.comparison_table(tac, how, last),
        kobe_matrix=matrix,
        notes=scenarios.om.notes,
        warnings=tuple(doubts),
        mc_se=_monte_carlo_error(scenarios, rule),
        seed=seed,
        _stock=fit.stock,
        _extras={
            "fit": scenarios.om if stochastic else fit,
            "conditioning": fractile_conditioning(how),
        },
    )


def _unlowered(draws: Mapping[str, np.ndarray]) -> list[str]:
    """Warnings, where stochastic points were asked for and the deterministic ones stand in."""
    if not draws["process_sd"].any():
        return ["`stochastic_msy` changes nothing, since the model has no process error."]
    points = stochastic_points(*(draws[name] for name in ("r", "K", "p", "process_sd")))
    if (share := np.isnan(points.fmsy).mean()) < 0.01:
        return []
    return [
        f"In {share:.0%} of the draws, SPiCT's formulas give no positive stochastic points, so "
        "those draws keep their deterministic ones."
    ]


def _tac(scenarios: Scenarios, rule: FractileRule) -> float:
    return float(np.quantile(_ruled_catches(scenarios, rule), rule.catch_fractile))


def _monte_carlo_error(scenarios: Scenarios, rule: FractileRule) -> float:
    """Of the advised catch, from its spread over batches that each set their own multiplier."""
    start, rule = scenarios.run(("f", 0.0)), rule.replace(sd=0)
    catch = _ruled_catches(scenarios, rule)
    b, f = start["b_bmsy"].values[None, :, ADVICE], start["f_fmsy"].values[None, :, INTERMEDIATE]
    if len(catch) < 2 * _BATCHES:
        return findings.quantile_error(catch, rule.catch_fractile)
    whole, found = rule._multiplier(b, f).item(), []
    for batch in np.array_split(np.arange(len(catch)), _BATCHES):
        own = rule._multiplier(b[:, batch], f[:, batch]).item() / whole if whole > 0 else 1.0
        found.append(own * np.quantile(catch[batch], rule.catch_fractile))
    return float(np.nanstd(found, ddof=1) / np.sqrt(_BATCHES))


def _ruled_catches(scenarios: Scenarios, rule: FractileRule) -> np.ndarray:
    """Each iteration's catch in the advice year, at the rule's F."""
    start, rule = scenarios.run(("f", 0.0)), rule.replace(sd=0)
    b = start["b_bmsy"].values[None, :, ADVICE]
    multiplier = rule._multiplier(b, start["f_fmsy"].values[None, :, INTERMEDIATE]).item()
    level: levels.Level
    if np.isnan(multiplier):
        level = (
            rule._share_of_fmsy(b).item() * scenarios.om._point(scenarios.part, "fmsy", True).item()
        )
    else:
        level = levels.join(multiplier, SAME_F)
    return scenarios.run(("f", level))["catch"].values[:, ADVICE]


def _catches(tac: float, msy: float) -> list[float]:
    """The advice, and round numbers from nothing to well above MSY."""
    return sorted({tac, *(float(f"{share * msy:.2g}") for share in (0, 0.5, 0.75, 1, 1.25))})


def _basis(rule: FractileRule, b: np.ndarray, year: int) -> str:
    seen = np.quantile(b, rule.biomass_fractile)
    where = f"At the start of {year}, biomass is {seen:.2f} Bmsy"
    where += f" at its {rule.biomass_fractile:.0%} quantile" * (rule.biomass_fractile != 0.5)
    if seen < rule.closure:
        return f"{where}, which is below Blim, so the fishery is closed."
    target = (
        "Fmsy" if seen >= rule.trigger else "Fmsy cut in proportion to biomass below MSY Btrigger"
    )
    return (
        f"{where}. The advice is the {rule.catch_fractile:.0%} quantile of the catch at {target}."
    )


def _assumptions(start: Any, how: AdviceSettings) -> pd.DataFrame:
    year, given = int(start["year"][0]), how.intermediate or {"f": STATUS_QUO}
    median = {name: np.median(start[name].values, axis=0) for name in ("f_fmsy", "b_bmsy", "catch")}
    unchanged = given.get("f") in (STATUS_QUO, "last")
    for_f = "F runs on unchanged" if unchanged else "Given" if "f" in given else "From the catch"
    rows = [
        ("f_fmsy", year, median["f_fmsy"][INTERMEDIATE], for_f),
        ("catch", year, median["catch"][INTERMEDIATE], "Forecast" if "f" in given else "Given"),
        ("b_bmsy", year + 1, median["b_bmsy"][ADVICE], "Forecast"),
    ]
    return findings.assumptions_table(rows)
