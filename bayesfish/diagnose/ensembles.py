"""Several fits of one stock as a single Fit, which carries the doubt about the model."""

from collections.abc import Mapping
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish.assess.contract import CURVE_VALUES, natural_mortality
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.assess.own_dynamics import STEP_VALUES
from bayesfish.diagnose.common import CELL
from bayesfish.diagnose.comparison import compare, require_named_fits
from bayesfish.errors import InputError, suggest
from bayesfish.inference.nuts import by_chain

# A projection reads these from the one stock that the ensemble keeps.
_BIOLOGY = (
    "stock_weight",
    "catch_weight",
    "landings_weight",
    "discards_weight",
    "landed_share",
    "maturity",
    "f_before_spawning",
    "m_before_spawning",
)
_OF_EQUATIONS = (STEP_VALUES, CURVE_VALUES)
_PRODUCTION = ("r", "K", "msy", "bmsy", "fmsy")


@checks_keywords
def ensemble(
    fits: Mapping[str, Fit],
    weights: Literal["equal", "stacking", "holdout"] | Mapping[str, float] = "equal",
    *,
    seed: int | None = None,
    draws: int = 4000,
) -> Fit:
    """Pool whole draws of several fits, in proportion to their weights.

    The result can be saved, forecast and conditioned. The members need the same years, ages and
    biology, though their M may differ by a factor. It keeps the variables and indices that all
    of them have. `posterior["member"]` numbers each draw's source, and `statistics["weights"]`
    has the weights.

    Args:
        fits: The members, by name.
        weights: "equal", "stacking" (by PSIS-LOO, for NUTS fits of the same observations),
            "holdout" (stacking by the predictions of hidden surveys), or a weight for each name.
        seed: Chooses the draws.
        draws: How many there are in all.

    Returns:
        The pooled fit.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fits = {p: bf.model("biodyn", shape=float(p)).optimize(stock) for p in ("1", "2")}
        >>> pooled = bf.diagnose.ensemble(fits, seed=1)
    """
    require_named_fits(fits)
    require_count("draws", draws)
    seed = settle_seed(seed)
    shares = _shares(fits, weights)
    members = {name: fit for name, fit in fits.items() if shares[name] > 0}
    leader = max(members, key=shares.__getitem__)
    base, rng = members[leader], np.random.default_rng(seed)
    _require_one_stock(members, leader)

    ends = np.round(np.cumsum([shares[name] for name in members]) * draws).astype(int)
    # What varies in time in one member must do so in all, or it would be left out.
    own_m = any("natural_mortality" in fit.posterior for fit in members.values())
    by_year = [n for n in _PRODUCTION if any(_is_by_year(fit, n) for fit in members.values())]
    parts = []
    for (name, fit), count in zip(members.items(), np.diff(ends, prepend=0), strict=True):
        own = fit._draws()
        part = own.isel(sample=np.resize(rng.permutation(own.sizes["sample"]), count))
        part["member"] = "sample", np.full(count, list(fits).index(name))
        if own_m:
            part["natural_mortality"] = part["f"].dims, natural_mortality(part, fit.stock)
            part = part.drop_vars("m_level", errors="ignore")
        elif fit.stock.has_ages:
            part["m_level"] = part.get("m_level", xr.ones_like(part["member"])) * _m_ratio(
                fit, base
            )
        parts.append(part.assign({n: part[n] + 0 * part["catch"] for n in by_year if n in part}))
    parts = _with_process_error(parts)
    names = _shared_variables(parts, members)
    pooled = xr.concat([part[names] for part in parts], "sample", join="inner")
    if "m_level" in pooled and (pooled["m_level"] == 1).all():
        pooled = pooled.drop_vars("m_level")

    in_all = set.intersection(*({i.name for i in fit.stock.indices} for fit in members.values()))
    dropped = [index.name for index in base.stock.indices if index.name not in in_all]
    listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    notes = [
        f"An ensemble of {listed}. The data and the specification shown are those of {leader}."
    ]
    if dropped:
        notes.append(f"Not every member has {', '.join(dropped)}, so the ensemble leaves it out.")
    if "recruitment_a" not in pooled and any("recruitment_a" in part for part in parts):
        notes.append("The members' stock-recruit curves differ, so conditioning fits one anew.")
    doubts = [f"{n}: {text}" for n, fit in members.items() if shares[n] for text in fit.doubts]
    return Fit(
        stock=base.stock.without(*dropped),
        model=base.model,
        resolved_model=base.resolved_model,
        method="ensemble",
        seed=seed,
        posterior=by_chain(pooled.isel(sample=rng.permutation(draws))),
        converged=all(fit.converged for fit in members.values()),
        statistics={"weights": shares, "doubts": doubts},
        notes=tuple(notes),
        warnings=tuple(f"{name}: {text}" for name, fit in members.items() for text in fit.warnings),
        _extras={"residuals": _mean_residuals(members, shares, leader, dropped)},
    )


def _shares(fits: Mapping[str, Fit], weights: object) -> dict[str, float]:
    if not isinstance(weights, Mapping):
        if not isinstance(weights, str) or weights not in ("equal", "stacking", "holdout"):
            raise InputError(
                f'weights is {weights!r}. Give "equal", "stacking", "holdout" or a table by name.'
            )
        if weights == "stacking" and not all(fit._is_sampled for fit in fits.values()):
            raise InputError("Stacking needs NUTS fits. Sample each model, or give the weights.")
        if weights == "equal":
            weights = dict.fromkeys(fits, 1)
        else:
            table = compare(fits, "holdout" if weights == "holdout" else "likelihood")
            weights = dict(table[["model", "weight"]].values)
    problems = [
        f"weights: there is no fit '{n}'. {suggest(n, fits)}" for n in weights if n not in fits
    ]
    for name in fits:
        weight = weights.get(name)
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            problems.append(f"weights: '{name}' has {weight!r}. Give it a number from 0 up.")
    if problems or not sum(weights.values()):
        raise InputError(*problems or ["weights: all are 0. Give some fit a weight."])
    return {name: float(weights[name] / sum(weights.values())) for name in fits}


def _with_process_error(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """A member that has no error in survival gets one of zero, so that the others keep theirs."""
    names = "survival_sd", "survival_rho_age", "survival_rho_year", "survival_deviation"
    if not any(names[0] in part for part in parts):
        return parts

    def zeros(part: xr.Dataset) -> dict[str, xr.DataArray]:
        like = part["f"].isel(year=0, drop=True), *[part["member"]] * 2, part["f"]
        return {name: 0.0 * one for name, one in zip(names, like, strict=True)}

    return [part if names[0] in part else part.assign(zeros(part)) for part in parts]


def _is_by_year(fit: Fit, name: str) -> bool:
    return name in fit.posterior and "year" in fit.posterior[name].dims


def _m_ratio(fit: Fit, base: Fit) -> float:
    return float(fit.stock["natural_mortality"].sum() / base.stock["natural_mortality"].sum())


def _require_one_stock(members: Mapping[str, Fit], leader: str) -> None:
    def structure(fit: Fit) -> dict[str, object]:
        stock = fit.stock
        found = {"years": list(stock.years), "model family": "f" in fit.posterior}
        if "f" not in fit.posterior:
            return found | {"dynamics": getattr(fit.resolved_model, "dynamics", None)}
        return found | {
            "ages": list(stock.ages),
            "plus group": stock.plus_group,
            "Fbar": stock.fbar,
        }

    base = members[leader]
    for name, fit in members.items():
        own = structure(fit)
        differing = [key for key, value in structure(base).items() if own.get(key, value) != value]
        if not differing and "f" in fit.posterior:
            expected = {key: base.stock[key] for key in _BIOLOGY}
            expected["natural_mortality"] = base.stock["natural_mortality"] * _m_ratio(fit, base)
            differing = [k for k, value in expected.items() if not np.allclose(fit.stock[k], value)]
        if differing:
            raise InputError(
                f"'{leader}' and '{name}' differ in {', '.join(differing)}, so their draws cannot "
                "be projected as one stock. Condition each alone, and give `evaluate` both as a "
                "weighted reference set."
            )


def _shared_variables(parts: list[xr.Dataset], members: Mapping[str, Fit]) -> list[str]:
    """Those with one meaning in every member. Coefficients belong to their own model's basis."""
    curves = {getattr(fit.resolved_model, "recruitment", None) for fit in members.values()}
    return [
        str(name)
        for name, variable in parts[0].data_vars.items()
        if all(name in part and part[name].dims == variable.dims for part in parts)
        and (set(variable.dims) <= {"sample", "year", "age", "index"} or name in _OF_EQUATIONS)
        and (len(curves) == 1 or not str(name).startswith(("recruitment_", "steepness")))
    ]


def _mean_residuals(
    members: Mapping[str, Fit], shares: Mapping[str, float], leader: str, dropped: list[str]
) -> xr.Dataset:
    """The leader's observations against the members' weighted mean log fit."""
    table = members[leader].residuals().query("source not in @dropped")
    table = table.dropna(subset="year").reset_index(drop=True)
    total = pd.DataFrame(0.0, index=table.index, columns=["residual", "standardized", "share"])
    for name, fit in members.items():
        own = table[CELL].merge(fit.residuals().assign(share=1.0), how="left", on=CELL)
        total += shares[name] * own[total.columns].fillna(0)
    table[["residual", "standardized"]] = total.iloc[:, :2].div(total["share"], axis=0)
    table["fitted"] = table["observed"] * np.exp(-table["residual"])
    return xr.Dataset({name: ("row", np.array(table[name].tolist())) for name in table})
