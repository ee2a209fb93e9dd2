"""Notes on what a SAM configuration states, and the model that was built from it does not use."""

import numpy as np

from bayesfish.assess.state_space.sam_settings import Settings
from bayesfish.assess.state_space.structure import Structure
from bayesfish.data.labels import spans
from bayesfish.data.sam.attributes import GIVE_WEIGHTS
from bayesfish.data.sam.configure import CATCH, FIXED, SURVEY, TIED, TOTAL, entry
from bayesfish.data.stock import Stock

# The parameters that each matrix picks, where it has a row a fleet.
_PICKED = {
    **{"keyLogFpar": "logFpar", "keyQpow": "logQpow", "keyVarF": "logSdLogFsta"},
    **{"keyVarObs": "logSdLogObs", "keyCorObs": "transfIRARdist", "predVarObsLink": "predVarObs"},
}


def configuration_notes(settings: Settings, structure: Structure, stock: Stock) -> list[str]:
    """Every entry that is read and changes nothing is named here."""
    config, written = settings.config, settings.written
    notes = [*settings.notes, *settings.unread(), *_idle_keys(settings, structure)]
    notes += _idle_flags(settings, stock) + _map(settings, structure, stock)
    if config and (new := [fleet.name for fleet in settings.fleets[settings.given :]]):
        notes.append(f"The configuration lacks {', '.join(new)}, so SAM's defaults apply.")
    if entry(config, "constRecBreaks") and structure.recruitment.form != "blocks":
        notes.append(
            "SAM's constRecBreaks is not used: it needs stockRecruitmentModelCode 3, and a break "
            "within the model's years."
        )
    scaled = set(entry(config, "keyScaledYears"))
    if written["noScaledYears"] != [[0]]:
        scaled -= set(stock.years)
    if scaled := scaled - {None}:
        notes.append(
            f"SAM's keyScaledYears is not used for {spans(scaled)}: there is no catch then, or "
            "noScaledYears is 0."
        )
    if entry(config, "fbarRange") not in ([], used := entry(written, "fbarRange")):
        notes.append(
            f"SAM's fbarRange is not used, as the data have the Fbar ages {used[0]}-{used[1]}. To "
            "change those, set `fbar` (--fbar)."
        )
    return notes


def _idle_keys(settings: Settings, structure: Structure) -> list[str]:
    """The keys that pick a parameter which the model does not have."""
    written, present = settings.written, [fleet.present for fleet in settings.fleets]
    keys: dict[str, tuple[str, np.ndarray]] = {
        name: (group, np.array(written[name])[present]) for name, group in _PICKED.items()
    }
    keys["keyParScaledYA"] = "logScale", np.array(written["keyParScaledYA"])
    keys["keyXtraSd"] = "logXtraSd", np.array([row[-1] for row in written["keyXtraSd"]])
    notes = []
    for name, (group, values) in keys.items():
        named = {key: f"{group}_{key}" for key in np.unique(values[values >= 0])}
        idle = [
            k for k, n in named.items() if settings.tied.get(n, n) not in structure.parameters.at
        ]
        if idle and entry(settings.config, name):
            notes.append(
                f"In SAM's {name}, key {spans(idle)} is not used: nothing that is fitted needs it."
            )
    return notes


def _idle_flags(settings: Settings, stock: Stock) -> list[str]:
    """What is set for a fleet to which it does not apply."""
    written, notes = settings.written, []
    for number, fleet in enumerate(settings.fleets[: settings.given]):
        if not fleet.present:
            continue
        form, fixes, plus, code = (
            written[name][0][number]
            for name in ("obsCorStruct", "fixVarToWeight", "maxAgePlusGroup", "keyBiomassTreat")
        )
        attributes = fleet.stated.get("attributes", {})
        has_ages, has_gaps = fleet.kind in (CATCH, SURVEY), max(written["keyCorObs"][number]) >= 0
        at_last_age = has_ages and fleet.ages[-1] == len(stock.ages) - 1
        lacks_flag = number >= len(entry(settings.config, "maxAgePlusGroup"))
        is_marked = fleet.kind == SURVEY and stock.index(fleet.name).plus_group
        in_data = stock.plus_group if at_last_age else is_marked or plus
        reasons = {
            "keyLogFsta": (
                fleet.kind != CATCH and max(written["keyLogFsta"][number]) >= 0,
                "only a catch fleet has an F",
            ),
            "obsCorStruct": (
                (form == "AR" and not has_gaps) or (form in ("AR", "US") and not has_ages),
                "it has no ages of its own, or no keys in keyCorObs",
            ),
            "fixVarToWeight": (
                fixes and not attributes.keys() & set(GIVE_WEIGHTS),
                "it has no weights",
            ),
            "maxAgePlusGroup": (
                plus != in_data and not lacks_flag,
                "the data say otherwise of its last age",
            ),
            "keyBiomassTreat": (fleet.kind != TOTAL and code != -1, "it is not a total"),
        }
        notes += [
            f"SAM's {name} is not used for '{fleet.name}': {why}."
            for name, (is_idle, why) in reasons.items()
            if is_idle
        ]
        if fleet.kind == TOTAL and code in (3, 4):
            notes.append(
                f"As in SAM, '{fleet.name}' has no q and takes its error from the catch at age."
                + " Its weights are not used." * bool(attributes)
            )
    return notes


def _map(settings: Settings, structure: Structure, stock: Stock) -> list[str]:
    """What became of the parameters that a saved fit held fixed or tied."""
    parameters = {parameter.name: parameter for parameter in structure.parameters.all}
    held = [
        name
        for name, value in settings.fixed.items()
        if name in parameters and not parameters[name].prior and parameters[name].value == value
    ]
    tied = {name: other for name, other in settings.tied.items() if other in parameters}
    done = [f"{name} is held at {settings.fixed[name]:.6g}" for name in held]
    done += [f"{name} equals {other}" for name, other in tied.items()]
    notes = [f"As SAM's `map` had it, {', '.join(done)}."] if done else []
    saved = [
        row[0] for name in (FIXED, TIED) for row in stock.settings.get("sam", {}).get(name, [])
    ]
    stated = dict.fromkeys([*saved, *settings.fixed, *settings.tied])
    if dropped := [name for name in stated if name not in held and name not in tied]:
        notes.append(
            f"SAM's `map` of {', '.join(dropped)} is not used: this model lacks that parameter, or "
            "has its own setting or configuration."
        )
    return notes
