"""A fit that SAM saved: its data, its configuration, and its states with their uncertainty."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish.data.formats.sam_config import config_of, facts_of
from bayesfish.data.parts import Parts, Quantity, labelled
from bayesfish.data.r.sam_map import mapped_parameters, unused_in_refit
from bayesfish.data.r.value import RValue
from bayesfish.data.sam.attributes import plain
from bayesfish.data.sam.configure import CATCH, SUM, SURVEY, TOTAL
from bayesfish.errors import InputError

# Each table of biology, with the states that replace it where SAM models it.
_OF_STOCK = {
    "stock_weight": ("stockMeanWeight", "logSW"),
    "maturity": ("propMat", "logitMO"),
    "natural_mortality": ("natMor", "logNM"),
    "m_before_spawning": ("propM", ""),
}
_OF_FLEET = {
    "catch_weight": ("catchMeanWeight", "logCW"),
    "landings_weight": ("landMeanWeight", ""),
    "discards_weight": ("disMeanWeight", ""),
    "landed_share": ("landFrac", ""),
    "f_before_spawning": ("propF", ""),
}


def is_fit(value: RValue) -> bool:
    return value.is_a("sam") or bool(value["data"]["logobs"] and value["conf"] and value["pl"])


def add_fit(parts: Parts, fit: RValue) -> None:
    data = fit["data"]
    if not (data["aux"] and fit["conf"] and fit["pl"]["logN"]):
        raise InputError(f"{parts.label}: this fit of SAM lacks its data. Save the whole fit.")
    config = config_of(fit["conf"]) | mapped_parameters(fit)
    parts.facts |= facts_of(config)
    ages = np.arange(config["minAge"][0][0], config["maxAge"][0][0] + 1)
    types = data["fleetTypes"].numbers().astype(int)
    names = _fleet_names(data, types)
    for number, name in enumerate(names):
        _add_observations(parts, data, number, name, types)
    for quantity, where in _OF_STOCK.items():
        parts.quantities[quantity] = Quantity(_table(parts, fit, *where, ages, 0))
    for quantity, where in _OF_FLEET.items():
        for number, own in enumerate(parts.fleets.values() or [parts.quantities]):
            own[quantity] = Quantity(_table(parts, fit, *where, ages, number))
    _add_states(parts, fit, ages, int((types == CATCH).sum()))
    if unused := unused_in_refit(fit):
        parts.warnings.append(f"{parts.label}: a refit does not use {'; '.join(unused)}.")
    if fit["opt"]["convergence"].numbers().any():
        parts.warnings.append(f"{parts.label}: SAM's optimiser did not converge in this fit.")
    if weighted := [fleet["name"] for fleet in parts.declared if fleet["attributes"]]:
        parts.notes.append(
            f"{parts.label}: only the model `sam` uses the weights and correlations that are given "
            f"for {', '.join(weighted)}."
        )


def _fleet_names(data: RValue, types: np.ndarray) -> list[str]:
    given = data.attribute("fleetNames").texts() + [""] * len(types)
    names: list[str] = []
    for number, kind in enumerate(types):
        name = "catch" if kind == CATCH and (types == CATCH).sum() == 1 else given[number].strip()
        is_new = name and name not in names
        names.append(name if is_new else f"{name or 'fleet'} {number + 1}")
    return names


def _add_observations(
    parts: Parts, data: RValue, number: int, name: str, types: np.ndarray
) -> None:
    kind, aux = int(types[number]), data["aux"].numbers()[:, :3].astype(int)
    own = aux[:, 1] == number + 1
    years, ages = aux[own, 0], aux[own, 2]
    declared: dict[str, Any] = {"name": name, "type": kind, "attributes": {}}
    declared["years"] = [int(years.min()), int(years.max())]
    declared["ages"] = None if kind == TOTAL else [int(ages.min()), int(ages.max())]
    parts.declared.append(declared)
    if kind not in (CATCH, SURVEY, TOTAL, SUM):
        what = "tags" if kind == 5 else f"of SAM's type {kind}"
        parts.warnings.append(f"{parts.label}: the data of '{name}' are {what}, and are left out.")
        return

    def by_age(values: np.ndarray) -> xr.DataArray:
        cells = dict(zip(zip(years, ages, strict=True), values[own], strict=True))
        return labelled(cells, ("year", "age"), parts.label)  # type: ignore[arg-type]

    values = by_age(np.exp(data["logobs"].numbers()))
    if (
        data["weight"]
        and (weight := by_age(data["weight"].numbers()).dropna("year", how="all")).size
    ):
        declared["attributes"]["weight"] = {str(r["year"].item()): plain(r.values) for r in weight}
    if matrices := data["corList"].items:
        places = zip(data["years"].texts(), data["idxCor"].numbers()[number], strict=False)
        if own_matrices := {
            y: plain(matrices[int(at)][1].numbers()) for y, at in places if at >= 0
        }:
            declared["attributes"]["cor"] = own_matrices
    if kind == SUM:
        members = np.flatnonzero(data["sumKey"].numbers()[number] > 0) + 1
        parts.sums[name] = (Quantity(values), members.tolist())
    elif kind == CATCH:
        held = parts.fleets.setdefault(name, {}) if (types == CATCH).sum() > 1 else parts.quantities
        held["catch_numbers"] = Quantity(values)
    else:
        times = [data[key] or data["sampleTimes"] for key in ("sampleTimesStart", "sampleTimesEnd")]
        settings: dict[str, Any] = {"timing": [time.numbers()[number] for time in times]}
        if kind == TOTAL:
            values, settings["kind"] = values.squeeze("age", drop=True), "ssb"
        parts.add_index(name, values, **settings)


def _table(
    parts: Parts, fit: RValue, name: str, states: str, ages: np.ndarray, fleet: int
) -> xr.DataArray:
    table, years = fit["data"][name], fit["data"]["years"].numbers().astype(int)
    values, labels = table.numbers(), [names for _, names in table.labels()] + [[], []]
    if (modelled := fit["pl"][states].numbers()).size:
        labels = [[], []]
        values = np.exp(modelled[: len(years)])
        values = values / (1 + values) if states.startswith("logit") else values
        parts.notes.append(f"{parts.label}: SAM modelled {name}, so its estimates are used.")
    values = values[..., min(fleet, values.shape[2] - 1)] if values.ndim == 3 else values
    coords = {
        dim: np.array(own, dtype=int) if own and own[0].isdigit() else default[:size]
        for dim, own, default, size in zip(
            ("year", "age"), labels, (years, ages), values.shape, strict=False
        )
    }
    return xr.DataArray(values, coords)


def _add_states(parts: Parts, fit: RValue, ages: np.ndarray, fleets: int) -> None:
    """The states are ln N by age and then the states of ln F, as in SAM's `covY`."""
    years, report = fit["data"]["years"].numbers().astype(int), fit["sdrep"]
    states, sds = (
        np.vstack([fit[part]["logN"].numbers(), fit[part]["logF"].numbers()]).T
        for part in ("pl", "plsd" if fit["plsd"] else "pl")
    )
    key = np.nan_to_num(fit["conf"]["keyLogFsta"].numbers()[:fleets], nan=-1).astype(int)
    f = np.where(key >= 0, np.exp(states[:, len(ages) + key]), 0).sum(axis=1)
    grid = {"year": years, "age": ages}
    found = {
        "numbers": xr.DataArray(np.exp(states[:, : len(ages)]), grid),
        "f": xr.DataArray(f, grid),
    }
    names = np.array(report["value"].attribute("names").texts())
    for name in ("ssb", "fbar"):
        if (own := names == f"log{name}").sum() == len(years):
            found[name] = xr.DataArray(np.exp(report["value"].numbers()[own]), {"year": years})
            found[f"{name}_sd"] = xr.DataArray(report["sd"].numbers()[own], {"year": years})
    last = report["covY"].numbers()
    if fit["plsd"] and np.isfinite(sds).all() and last.shape == (states.shape[1],) * 2:
        found["states"] = xr.DataArray(states, {"year": years}, ("year", "state"))
        found["states_sd"] = found["states"].copy(data=sds)
        found["f_state"] = xr.DataArray(key, {"age": ages}, ("catch_fleet", "age"))
        before = report["covYm1"].numbers() if report["covYm1"] else last
        found["covariance"] = xr.DataArray([before, last], dims=("end", "state", "other_state"))
        if (keys := fit["conf"]["keyVarLogN"].numbers().astype(int)).size == len(ages):
            sd = np.exp(fit["pl"]["logSdLogN"].numbers()[keys]) * (ages > ages[0])
            found["survival_sd"] = xr.DataArray(sd, {"age": ages})
        found["persistence"] = xr.DataArray(_persistence(report, names))
    parts.results |= found


def _persistence(report: RValue, names: np.ndarray) -> float:
    """The mean correlation of the errors in ln SSB of neighbouring years, if it is saved."""
    order = names[np.isin(names, ["logssb", "logR"])]
    if (pairs := report["covSRpairs"].numbers()).shape != (len(order), len(order)):
        return np.nan
    ssb = pairs[np.ix_(order == "logssb", order == "logssb")]
    sd = np.sqrt(np.diag(ssb))
    return float(np.mean(np.diag(ssb, 1) / (sd[1:] * sd[:-1])))
