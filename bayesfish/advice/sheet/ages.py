"""Advice by ICES's MSY approach, for a stock with an assessment by age."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfish.advice import plausibility
from bayesfish.advice.eqsim.procedure import eqsim
from bayesfish.advice.eqsim.result import EqSim
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.sheet import assumptions, departures, findings
from bayesfish.advice.sheet.findings import FOR_INDICES, AdviceSettings, Findings, Origin
from bayesfish.assess.fit import Fit
from bayesfish.data.labels import spans
from bayesfish.errors import BayesfishWarning, InputError
from bayesfish.project.coming_years import GIVEN
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.scenarios import (
    ADVICE,
    INTERMEDIATE,
    Scenarios,
    last_catch,
    missed_intermediate,
)
from bayesfish.project.settings import CURVE_SETTINGS
from bayesfish.project.targets import Goal
from bayesfish.project.unused import unused_inputs

_RECENT_RECRUITS = 10
_CATCH_GAP = 0.1
_OF_PAIRS = {"recruitment_years", "leave_out"}
_ENOUGH = {"fmsy", "btrigger", "blim"}


def advice_by_age(fit: Fit, given: Any, how: AdviceSettings, seed: int) -> Findings:
    how.refuse(("rule", *FOR_INDICES), "a fit with ages is advised on by the MSY approach")
    found = _points(fit, given, how.conditioning.get("survival"), seed)
    points = dict(found)
    settings = _conditioning(fit, points, how)
    if isinstance(found, EqSim) and "survival" in found._conditioning:
        settings.setdefault("survival", found._conditioning["survival"])
    scenarios = findings.scenarios_for(fit, how, settings, seed)
    part = scenarios.part
    assert isinstance(part, AgeStock)
    goals, basis = _goals(scenarios, points)
    goals = findings.with_users_goals(scenarios, goals, how)
    table = findings.scenario_table(scenarios, goals, how)
    then = part.median.coming.values_in(part.first_year + 1)
    landed = part.fbar(then["selectivity"] * then["landed_share"]).item()
    table = table.assign(f_landings=table["f"] * landed, f_discards=table["f"] * (1 - landed))
    data, catch = scenarios.run(("f", table["f"][0])), float(table["catch"][0])
    history = _history(fit, part, data)
    levels = {"fbar": ("fmsy", "fpa", "flim"), "ssb": ("btrigger", "bpa", "blim")}
    known = {name: {p: points[p] for p in own if p in points} for name, own in levels.items()}
    if isinstance(found, EqSim):
        doubts, cautions, notes = found.doubts, list(found.warnings), list(found.notes)
    else:
        doubts = tuple(plausibility.doubts_of_fmsy(part, points["fmsy"], given=True))
        cautions, notes = list(EqSimSettings(**found).conflicts()), []
    cautions += [*missed_intermediate(data), *_catch_gap(part)]
    cautions += findings.in_other_units(how, float(np.median(part.draws["catch"][:, -3:])))
    if table["biomass"][0] < 0.999 * points["blim"] <= table["advice_year_biomass"][0]:
        cautions.append(
            f"Under this advice, SSB is expected to fall below Blim in {part.first_year + 2}."
        )
    if (
        isinstance(found, EqSim)
        and found._conditioning.get("survival", "mean") != part.settings.survival
    ):
        cautions.append(
            "The forecast and the reference points differ in `survival`. Set it in both."
        )

    def advice_with(survival: str) -> float:
        other = findings.scenarios_for(fit, how, settings | {"survival": survival}, seed)
        f = other.ices_rule(*(points[name] for name in ("fmsy", "btrigger", "blim")))
        return float(other.median(("f", f), "catch")[ADVICE])

    notes += departures.of_survival(fit, part, catch, advice_with)
    if part.form != "mean":
        notes += scenarios.om.notes
    notes += unused_inputs(fit, part, spanned=bool(how.conditioning.keys() & _OF_PAIRS))
    if "p_below_blim" not in table:
        notes.append("The forecast of SSB has no uncertainty, so the sheet gives no risks.")
    elif not np.ptp(part.draws["ssb"][:, -1]):
        notes.append(
            "The assessment has no uncertainty, so the risks reflect future recruits alone."
        )
    return Findings(
        kind="ages",
        name=fit.stock.name,
        year=part.first_year + 1,
        catch=catch,
        basis=basis,
        options=table,
        points=findings.points_table(points, getattr(found, "basis", dict.fromkeys(points, GIVEN))),
        status=findings.status_table(history, known, "fbar"),
        assumptions=assumptions.assumptions(part, data, how),
        inputs=assumptions.inputs(part),
        history=history,
        comparison=findings.comparison_table(catch, how, last_catch(part)),
        notes=tuple(notes),
        warnings=tuple(cautions),
        doubts=doubts,
        mc_se=_monte_carlo_error(scenarios, found, table["f"][0]),
        seed=seed,
        _stock=fit.stock,
        _origin=Origin(fit, how, settings, {label: g for label, g in goals.items() if g}),
        _extras={"points": found}
        if isinstance(found, EqSim)
        else {"conditioning": {"points": points}},
    )


def _monte_carlo_error(scenarios: Scenarios, points: EqSim | dict[str, float], f: float) -> float:
    """Of the advised catch, by the delta method: its median's, and that of what set its F."""
    data, fmsy = scenarios.run(("f", f)), points["fmsy"]
    catches, ssb = data["catch"].values[:, ADVICE], data["ssb"].values
    if not (catch := float(np.median(catches))):
        return 0.0
    of_fmsy = points._fmsy_error / fmsy if isinstance(points, EqSim) else 0.0
    of_ssb, year = 0.0, scenarios.ruling
    if f < scenarios.reduced(fmsy, points["btrigger"]):
        room = scenarios.size(0.0)[year + 1] - points["blim"]
        of_fmsy, of_ssb = 0.0, findings.quantile_error(ssb[:, year + 1]) / room
    elif f < fmsy:
        of_ssb = findings.quantile_error(ssb[:, year]) / np.median(ssb[:, year])
    # The two medians of one forecast err together; the reference points have their own noise.
    return float(np.hypot(findings.quantile_error(catches) + catch * of_ssb, catch * of_fmsy))


def _catch_gap(part: AgeStock) -> list[str]:
    """A warning, where the catch that is projected is not on the scale of the reported one."""
    reported = part.stock["catch"].values[-3:]
    if not (known := reported > 0).any():
        return []
    fitted = np.median(part.draws["catch"][:, -3:], axis=0)
    gap = fitted[known].sum() / reported[known].sum() - 1
    if abs(gap) <= _CATCH_GAP:
        return []
    return [
        f"In {spans(part.stock.years[-3:][known])}, the assessment's numbers and F give a catch "
        f"{abs(gap):.0%} {'above' if gap > 0 else 'below'} the reported one. The advice is on the "
        "assessment's scale, so find the cause before you set it beside a reported catch or a TAC."
    ]


def _points(fit: Fit, given: Any, survival: str | None, seed: int) -> EqSim | dict[str, float]:
    if isinstance(given, EqSim):
        if (
            not np.array_equal(given.stock.ages, fit.stock.ages)
            or given.stock.fbar != fit.stock.fbar
        ):
            raise InputError(
                f"points: they are of '{given.stock.name}', whose ages or Fbar range differ from "
                "this fit's. Run `eqsim` on this fit."
            )
        return given
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"points: found {given!r:.60}. Give what `eqsim` returns, or values by name."
        )
    values = EqSimSettings(**given or {}).given
    if values.keys() >= _ENOUGH and len(values) == len(given or {}):
        return values
    with warnings.catch_warnings(action="ignore", category=BayesfishWarning):  # The sheet has them.
        return eqsim(
            fit, seed=seed, **({"survival": survival} if survival else {}) | dict(given or {})
        )


def _conditioning(fit: Fit, points: dict[str, float], how: AdviceSettings) -> dict[str, Any]:
    """Three years ahead, recent recruits say more than a curve through the whole history."""
    if twice := sorted(how.conditioning.keys() & {"blim", "bpa", "points"}):
        raise InputError(f"conditioning: give `{twice[0]}` with the reference points instead.")
    settings: dict[str, Any] = {"points": {name: v for name, v in points.items() if v}}
    if not how.conditioning.keys() & CURVE_SETTINGS[:3]:
        count = min(_RECENT_RECRUITS, len(fit.stock.years))
        settings |= {"recruitment": "mean", "recruitment_years": count}
    return settings | how.conditioning


def _goals(scenarios: Scenarios, points: dict[str, float]) -> tuple[dict[str, Goal | None], str]:
    """The rows of the table, with the advice first; and the reason for the advice."""
    fmsy, trigger, blim = (points[name] for name in ("fmsy", "btrigger", "blim"))
    reduced, f = scenarios.reduced(fmsy, trigger), scenarios.ices_rule(fmsy, trigger, blim)
    year, cut = (
        scenarios.part.first_year + scenarios.ruling,
        " x SSB/MSY Btrigger" * (reduced < fmsy),
    )
    if not fmsy:
        basis = "No F keeps the long-term risk of being below Blim to 5%."
    elif not f:
        basis = f"SSB in {year} is below Blim, and no catch can bring it back there by {year + 1}."
    elif f < reduced:
        basis = f"SSB in {year} is below Blim, so F is cut to bring it back there by {year + 1}."
    elif cut:
        basis = f"SSB in {year} is below MSY Btrigger, so F is Fmsy cut in that proportion."
    else:
        basis = f"SSB in {year} is at or above MSY Btrigger, so F is Fmsy."
    year = scenarios.part.first_year + ADVICE
    rates = {"MSY approach": f} | ({f"F = Fmsy{cut}": reduced} if f < reduced else {})
    for end in ("lower", "upper"):
        if points.get(f"fmsy_{end}") and fmsy:
            rates[f"F = Fmsy {end}{cut}"] = points[f"fmsy_{end}"] * reduced / fmsy
    rates |= ({"F = Fmsy": fmsy} if f < fmsy else {}) | {"F = 0": 0.0}
    rates |= {f"F = {n.title()}": points[n] for n in ("fpa", "flim") if n in points}
    rates[f"F = F in {year - 1}"] = scenarios.median(("f", 0.0), "fbar")[INTERMEDIATE]
    goals: dict[str, Goal | None] = {label: ("f", float(rate)) for label, rate in rates.items()}
    sizes = {"Blim": blim, "Bpa": points.get("bpa", 0), "MSY Btrigger": trigger}
    for label, size in (*sizes.items(), (f"SSB in {year}", None)):
        if size != 0:
            rate = scenarios.f_for_size(size)
            goals[f"SSB in {year + 1} = {label}"] = None if rate is None else ("f", rate)
    return goals, basis


def _history(fit: Fit, part: AgeStock, data: Any) -> pd.DataFrame:
    stock, ahead = fit.stock, data["year"].values
    fitted = np.median(part.draws["catch"], axis=0)
    numbers = stock["catch_numbers"].fillna(0).values
    weighed = (numbers * stock["catch_weight"].values).sum(axis=1)
    total = np.where(stock["catch_numbers"].notnull().mean("age") > 0.5, weighed, fitted)
    landed = (numbers * stock["landed_share"].values * stock["landings_weight"].values).sum(axis=1)
    share = np.divide(landed, weighed, out=np.ones_like(total), where=weighed > 0).clip(max=1)
    share[(stock["landed_share"] == 1).all("age").values] = 1
    recruits, seen = data["recruits"].values, assumptions.is_assessed(part, part.first_year)
    parts = [
        findings.series("landings", stock.years, total * share),
        findings.series("discards", stock.years, total * (1 - share)),
        findings.fitted_series(fit, "recruits", "fbar", "ssb"),
        findings.series("ssb", ahead[:1], data["ssb"].values[:, :1]),
        findings.series("recruits", ahead[:1], recruits[:, :1], assumed=not seen),
        findings.series("recruits", ahead[1:2], recruits[:, 1:2], assumed=True),
    ]
    return pd.concat(parts).sort_values(["quantity", "year"], ignore_index=True)
