"""What every kind of sheet gets last: its checks of sense, and notes on what went unused."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesfish.advice import plausibility
from bayesfish.advice.sheet import departures
from bayesfish.advice.sheet.findings import AdviceSettings, Findings
from bayesfish.assess.fit import Fit

_CURES = {
    "ages": "Check Fmsy, Blim and the last recruits, and set the stock's size beside another "
    "model's.",
    "production": "Check the priors of r and K, and whether the indices show any effect of "
    "fishing.",
    "index": "Check that the index, the catch and the rule's settings are in the same units.",
}


def reviewed(found: Findings, how: AdviceSettings, fit: Fit | None = None) -> Findings:
    """`fit` is the one that the advice rests on. The doubts also lead the warnings."""
    doubts = [*(plausibility.doubts_of_fit(fit) if fit else ()), *found.doubts]
    if found.kind == "production":
        doubts += plausibility.doubts_of_production(
            found.points.set_index("point")["value"]["fmsy"]
        )
    taken = found.history[found.history["quantity"].isin(["catch", "landings", "discards"])]
    catches = np.asarray(taken.groupby("year")["estimate"].sum(), dtype=float)
    doubts += plausibility.doubts_of_catch(found.catch, catches, _CURES[found.kind])
    if not catches.any() and how.last_advice:
        doubts += plausibility.doubts_of_change(found.catch, how.last_advice, _CURES[found.kind])
    return replace(
        found,
        _how=how,
        doubts=tuple(dict.fromkeys(doubts)),
        warnings=tuple(dict.fromkeys([*doubts, *found.warnings])),
        notes=(
            *found.notes,
            *(departures.of_catchability(fit) if fit else ()),
            *_monte_carlo(found),
            *_unused(found, how),
        ),
    )


def _monte_carlo(found: Findings) -> Iterator[str]:
    if found.mc_se and found.catch:
        share = found.mc_se / found.catch
        size = "under 0.1%" if share < 0.001 else f"about {share:.1%}"
        cure = " More `iterations`, of the forecast and of the reference points, reduce it."
        yield (
            f"The Monte Carlo standard error of the advised catch is {size}."
            + (cure if share > 0.01 else "")
        )


def _unused(found: Findings, how: AdviceSettings) -> Iterator[str]:
    for key in ("last_advice", "last_tac"):
        if getattr(how, key) == 0:
            yield f"`{key}` is 0, so it is not used to work out a change."
    if how.discard_survival and not how.discard_rate:
        yield "`discard_survival` is not used, since `discard_rate` is 0."
    if found.kind == "production" and how.rule and "sd" in how.rule.model_fields_set:
        yield "The `sd` of the `rule` is not used, since the quantiles come from the fit."
    if found.kind == "ages" and "reference" in how.conditioning:
        yield "`reference` is not used, since the sheet has one set of reference points."
    if found.kind == "ages" and found._stock is not None and how.f_after is not None:
        early = found._stock["f_before_spawning"].values.any()
        if not (early or "f_before_spawning" in how.conditioning.get("at_age", ())):
            yield "`f_after` is not used, since no fishing precedes spawning."
    if "proposed_blim" in how.conditioning:
        yield "`proposed_blim` is not used, since the sheet has its own Blim."
