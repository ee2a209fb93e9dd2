"""What a run keeps of its advice, so that a later run can say why the advice changed."""

import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesfish._storage import FORMAT_VERSION
from bayesfish.errors import BayesfishWarning, InputError, warn
from bayesfish.study.saved import load_fit

if TYPE_CHECKING:
    from bayesfish.report.sheet import Advice

RECORD = "advice.json"


def record_of(sheet: "Advice", settings: Mapping[str, Any], fit_file: str) -> dict[str, Any]:
    assert sheet._origin is not None
    own = {key: value for key, value in settings.items() if key != "options"}
    conditioning = {k: v for k, v in sheet._origin.conditioning.items() if k != "points"}
    return {
        "format_version": FORMAT_VERSION,
        "fit": fit_file,
        "seed": sheet.seed,
        "catch": sheet.catch,
        "points": dict(zip(sheet.points["point"], sheet.points["value"], strict=True)),
        "settings": own | {"conditioning": conditioning},
    }


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    cure = (
        "Give the folder of a `bayesfish advise` on a fit with ages. For one from an earlier "
        f"release, first run its study again, with --fit {folder / 'fit.nc'}."
    )
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        is_newer, fit = record["format_version"] > FORMAT_VERSION, folder / record["fit"]
        is_whole = record.keys() >= {"seed", "catch", "points", "settings"} and fit.is_file()
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is missing, or cannot be read. {cure}") from None
    if is_newer:
        raise InputError(f"{path} is from a later release of bayesfish. Upgrade to read it.")
    if not is_whole:
        raise InputError(f"{path} is not whole, or {fit} is missing. {cure}")
    return record


def sheet_in(folder: Path) -> "Advice":
    """The earlier sheet, made again from its fit, its points and its seed."""
    from bayesfish.report.sheet import advise

    record = read_record(folder)
    fit = load_fit(folder / record["fit"])
    # A sheet whose Fmsy is 0 advises no catch, as does the least F that can be given.
    points = {name: record["points"][name] or 1e-300 for name in ("fmsy", "btrigger", "blim")}
    points["btrigger"] = record["points"]["btrigger"]
    with warnings.catch_warnings(action="ignore", category=BayesfishWarning):  # It has them.
        sheet = advise(fit, points, seed=record["seed"], **record["settings"])
    if not math.isclose(sheet.catch, record["catch"], rel_tol=1e-3, abs_tol=1e-9):
        warn(
            f"The advice in {folder} was {record['catch']:.6g}, and its fit now gives "
            f"{sheet.catch:.6g}, from which the steps start. Has the fit or the release changed?"
        )
    return sheet
