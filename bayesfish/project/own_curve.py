"""The stock-recruit curve that a model itself estimated, in the form that projections use."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.contract import CURVE_VALUES
from bayesfish.assess.fit import Fit
from bayesfish.assess.spawners import spawners_of
from bayesfish.inference.tape.equation import Equation
from bayesfish.population.recruitment import CURVES
from bayesfish.population.search import highest
from bayesfish.project.conditioned import OWN, AgeStock
from bayesfish.project.covariates import past_effect
from bayesfish.project.pairs import Pairs

PARTS = tuple(f"recruitment_{name}" for name in ("a", "b", "sd", "rho", "deviation"))
_UNFISHED = ("unfished_recruits", "R0", "r0")
_SD = ("recruitment_sd", "sigma_r", "sigma_R", "sigmaR")
# An R0 that leaves the mean log deviation further from zero than this is in other terms than ours.
_MOST_BIAS = 0.7


def own_form(fit: Fit) -> str | None:
    """The name of the curve whose parameters the posterior holds, if it holds any."""
    named, posterior = getattr(fit.resolved_model, "recruitment", None), fit.posterior
    if CURVE_VALUES in posterior and isinstance(named, Equation):
        return OWN
    if "recruitment_a" in posterior:
        return named if named in CURVES and np.isfinite(posterior["recruitment_a"]).all() else None
    if fit.method == "ensemble" or "steepness" not in posterior or posterior["steepness"].ndim > 2:
        return None
    steepness = posterior["steepness"].values
    form = named or ("beverton-holt" if steepness.max() <= 1 else "ricker")
    if form not in CURVES or not CURVES[form].steepness:
        return None
    return form if ((steepness > 0.2) & (steepness <= CURVES[form].most_steepness)).all() else None


def own_curve(fit: Fit, source: xr.Dataset, model: AgeStock) -> tuple[dict[str, Array], str]:
    """The `PARTS` by row, and where they come from in words. `model` has the fit's `own_form`."""
    source = source.sel(year=model.stock.years).transpose("sample", ...)
    curve = {n: np.array(source[n].values, dtype=float, order="C") for n in PARTS if n in source}
    origin = "from the posterior"
    if model.form == OWN:
        highest_ssb = model.draws["ssb"].max(axis=1)
        curve["recruitment_a"] = np.ones(model.rows)
        curve["recruitment_b"] = np.column_stack([source[CURVE_VALUES].values, highest_ssb])
        origin = f"by {model.equation!r}, {origin}"
    elif "recruitment_a" not in curve:
        curve["recruitment_a"], curve["recruitment_b"], origin = _from_steepness(source, model)
        if getattr(fit.resolved_model, "recruitment", None) is None:
            origin += (
                ". The model does not name its curve, so that form is assumed; name it with "
                "`bf.PyMCModel(function, recruitment=...)`"
            )
    zero = np.zeros_like(curve["recruitment_a"])
    curve |= {n: np.nan_to_num(curve.get(n, zero)) for n in ("recruitment_b", "recruitment_rho")}
    a, b = curve["recruitment_a"], curve["recruitment_b"]
    if "recruitment_deviation" not in curve:
        curve["recruitment_deviation"] = deviations(model, a, b)
    if sd := _single(source, _SD):
        curve["recruitment_sd"] = source[sd].values.astype(float)
    else:
        curve["recruitment_sd"] = Pairs.of(model).residuals(model.curve, a, b).std(axis=1, ddof=1)
        origin += ". The model has no `recruitment_sd`, so the sd is that of each draw's residuals"
    if "recruitment_shift" in source and np.abs(source["recruitment_shift"]).max() > 1e-9:
        curve = _shifted(curve, source["recruitment_shift"].values)
        origin += ", with the mean and the variance of what the extension adds"
    if "covariate_effect" not in model.draws and (past := past_effect(fit, source)) is not None:
        curve = _shifted(curve, past)
    return curve, origin


def deviations(model: AgeStock, a: Array, b: Array) -> Array:
    """log(recruits/curve) by (row, year); NaN where the parents precede the history."""
    expected = model.curve.recruits(model.parents(), a[:, None], b[:, None])
    with np.errstate(divide="ignore"):
        return np.log(model.plain_recruits / expected)


def _shifted(curve: dict[str, Array], shift: Array) -> dict[str, Array]:
    """The curve of recruits that an extension multiplies by exp(`shift`), by (row, year)."""
    mean = shift.mean(axis=1)
    return curve | {
        "recruitment_a": curve["recruitment_a"] * np.exp(mean),
        "recruitment_sd": np.hypot(curve["recruitment_sd"], shift.std(axis=1)),
        "recruitment_deviation": curve["recruitment_deviation"] + shift - mean[:, None],
    }


def _from_steepness(source: xr.Dataset, model: AgeStock) -> tuple[Array, Array, str]:
    """a and b from each draw's steepness, and its R0 or else the one that fits its recruits."""
    curve, pairs, steepness = CURVES[model.form], Pairs.of(model), source["steepness"].values
    spawners = spawners_of(model.stock, model.form, len(model.stock.years))
    m = model.past_mortality().mean(axis=1)
    alive = np.exp(m - m.cumsum(axis=1) - m * spawners.biology[2])
    if model.stock.plus_group:
        alive[:, -1] /= -np.expm1(-m[:, -1])
    per_recruit = alive @ spawners.biology[1]

    def residuals(unfished: Any) -> Array:
        return pairs.residuals(model.curve, *curve.from_steepness(unfished, steepness, per_recruit))

    name = _single(source, _UNFISHED)
    if name and (source[name] > 0).all():
        unfished = source[name].values.astype(float)
        if abs(np.median(residuals(unfished).mean(axis=1))) < _MOST_BIAS:
            origin = f"from the posterior's `steepness` and `{name}`, at the mean biology"
            return *curve.from_steepness(unfished, steepness, per_recruit), origin
    trials = np.outer(np.geomspace(0.03, 100, 24), np.median(pairs.recruits, axis=1))
    unfished = highest(lambda trial: -(residuals(trial) ** 2).mean(axis=1), trials)
    why = f"`{name}` is far from its recruits" if name else "there is no `unfished_recruits`"
    origin = f"from the posterior's `steepness`, with R0 fitted to each draw, as {why}"
    return *curve.from_steepness(unfished, steepness, per_recruit), origin


def _single(source: xr.Dataset, names: tuple[str, ...]) -> str | None:
    """The first of these variables that is one number a draw."""
    return next((name for name in names if name in source and source[name].ndim == 1), None)
