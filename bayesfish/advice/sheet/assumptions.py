"""A sheet's table of what its forecast by age assumes, with the true basis of each."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._display import short
from bayesfish.advice.sheet import findings
from bayesfish.advice.sheet.findings import AdviceSettings
from bayesfish.data.labels import spans
from bayesfish.project import levels
from bayesfish.project.coming_years import GIVEN
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.future import window
from bayesfish.project.levels import LAST_F, STATUS_QUO
from bayesfish.project.pairs import Pairs
from bayesfish.project.scenarios import ADVICE, AFTER, INTERMEDIATE
from bayesfish.project.targets import BY_FLEET

_INPUTS = ("stock_weight", "catch_weight", "maturity", "natural_mortality", "selectivity")


def assumptions(part: AgeStock, data: xr.Dataset, how: AdviceSettings) -> pd.DataFrame:
    """`data` is the forecast under the advice."""
    year, (basis, level, *_) = part.first_year, how.first_goal
    median = {n: np.median(data[n].values, axis=0) for n in ("fbar", "ssb", "recruits", "catch")}
    for_f = {"f": _of_f(part, level), BY_FLEET: "From the fleets' targets"}
    rows = [
        ("fbar", year, median["fbar"][INTERMEDIATE], for_f.get(basis, f"From the {basis}")),
        ("catch", year, median["catch"][INTERMEDIATE], GIVEN if basis == "catch" else "Forecast"),
        *(
            ("recruits", year + k, median["recruits"][k], of_recruits(part, year + k))
            for k in (0, 1)
        ),
    ]
    if how.ssb_year == "intermediate":
        rows.append(("ssb", year, median["ssb"][INTERMEDIATE], "Forecast; it drives the rule"))
    rows.append(("ssb", year + 1, median["ssb"][ADVICE], "Forecast"))
    if how.f_after is not None:
        words = f"{_of_f(part, how.f_after)}; 0 after no catch"
        rows.append(("fbar", year + 2, median["fbar"][AFTER], words))
    return findings.assumptions_table(rows)


def inputs(part: AgeStock) -> pd.DataFrame:
    """`quantity, year, basis`, for what is assumed at each age."""
    discards = (part.stock["landed_share"].values[-10:] < 1).any()
    rows = [("numbers", part.first_year, "; ".join(_of_survivors(part)))] + [
        (name, year, part.coming.basis(name, year))
        for name in (*_INPUTS, *["landed_share"] * bool(discards))
        for year in range(part.first_year, part.first_year + 3)
    ]
    return pd.DataFrame(rows, columns=["quantity", "year", "basis"])


def _of_survivors(part: AgeStock) -> Iterator[str]:
    last, given = part.first_year - 1, part.settings.survivors
    yield "The assessment's" if "numbers_next" in part.draws else f"The survivors of {last}"
    if isinstance(given, float):
        yield f"scaled by {short(given)}"
    elif given:
        yield f"given at age {spans(part.coming.survivors)}"


def _of_f(part: AgeStock, level: levels.Level) -> str:
    (share, point), years = levels.split(level), part.years[-part.settings.mean_years :]
    words = {STATUS_QUO: f"the mean of {spans(years)}", LAST_F: f"the F of {years[-1]}"}
    if point not in words:
        return GIVEN
    return f"{share:g} x {words[point]}" if share != 1 else f"T{words[point][1:]}"


def is_assessed(part: AgeStock, year: int) -> bool:
    """Whether these recruits are the fit's own estimate."""
    seen = year == part.first_year and "recruits_next" in part.draws
    return seen and part.coming.recruits_in(year) is None


def of_recruits(part: AgeStock, year: int) -> str:
    if is_assessed(part, year):
        return "Assessment"
    if part.coming.recruits_in(year) is None:
        return _of_curve(part)
    basis, stated = GIVEN, part.settings.recruits_in(year)
    for way, span in stated.items() if isinstance(stated, dict) else ():
        years = spans(part.years[window(span, part.years)])
        basis = f"Geometric mean of {years}" if way == "mean" else f"Resampled from {years}"
    seen = year == part.first_year and "recruits_next" in part.draws
    return basis + ", in place of the assessment's" * seen


def _of_curve(part: AgeStock) -> str:
    how, years = part.settings, spans(Pairs.of(part).years)
    if part.form != "mean":
        basis = f"A {part.form} curve, as given" if how.recruitment_a else f"A {part.form} curve"
        if how.resamples:
            basis += f", with residuals resampled from {years}"
    elif how.resamples and how.recruitment_a:
        basis = f"{GIVEN}, with deviations resampled from {years}"
    elif how.resamples:
        basis = f"Resampled from {years}"
    elif how.recruitment_a:
        basis = GIVEN
    else:
        pairs = Pairs.of(part)
        is_mean = np.allclose(np.log(part.draws["recruitment_a"]), np.log(pairs.recruits).mean(1))
        basis = f"Geometric mean of {years}" if is_mean else "The model's mean"
    changes = {
        "autocorrelation": np.any(part.draws["recruitment_rho"] * part.draws["recruitment_sd"]),
        "bias correction": how.bias_correction,
        "the relations": how.relations,
    }
    made = [name for name, applies in changes.items() if applies]
    return f"{basis}; with {' and '.join(made)}" if made else basis
