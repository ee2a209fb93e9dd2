"""The few variables that any model must have, and all of a fit that follows from them.

With ages they are `numbers` and `f`, and perhaps `natural_mortality`. Without, they are `r`, `K`
and `biomass`, and perhaps `p` and `process_sd`; a user's own step takes the place of the three
parameters. Draws lie along the dimension `sample`.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._fingerprint import fingerprint
from bayesfish._types import Array
from bayesfish.assess.custom import process_errors
from bayesfish.assess.own_dynamics import STEP_VALUES, Equilibria
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference import cache
from bayesfish.inference.tape.equation import Equation
from bayesfish.population import cohorts, production

WITH_AGES, WITHOUT_AGES = ("numbers", "f"), ("r", "K", "biomass")
# The log values and the weights of the observation block.
BLOCK_DATA = ("log_observed", "weight")
# The standard normal process error at the end of the last year, where a model stops before it.
LAST_ERROR = "last_process_error"
CURVE = tuple(f"recruitment_{name}" for name in ("a", "b", "sd", "rho", "deviation"))
# Each draw's parameters of a user's own curve.
CURVE_VALUES = "recruitment_parameters"
# A number by which `recall` finds a user's equation again, since a trace can hold only numbers.
EQUATION_MARK = "equation_mark"

Dynamics = str | Equation
_Dims = tuple[str, ...]
_ONE, _YEARS, _CELLS = (), ("year",), ("year", "age")
_AGE_FORMS: dict[str, tuple[_Dims, ...]] = {
    **dict.fromkeys(WITH_AGES, (_CELLS,)),
    "natural_mortality": (_CELLS, _ONE, ("age",), _YEARS),
    **dict.fromkeys(("m_level", "recruits_next", *CURVE[:-1]), (_ONE,)),
}
_PRODUCTION_FORMS: dict[str, tuple[_Dims, ...]] = {
    **dict.fromkeys(("r", "K"), (_ONE, _YEARS)),
    **dict.fromkeys(("biomass", "catch", "harvest_rate", "mean_biomass"), (_YEARS,)),
    **dict.fromkeys(("p", "process_sd", "biomass_next"), (_ONE,)),
}
NAMES = (*_AGE_FORMS, *_PRODUCTION_FORMS)
_ROUNDING = 1e-3
# How the warnings and notes begin that an operating model repeats.
DEPARTS = "The history does not follow the equations that will project it"
ASSUMED = "The model has no variable"


def remember(equation: Equation) -> float:
    """The equation's mark."""
    digest = fingerprint(equation.model_dump_json())[:12]
    cache.keep(digest, equation, on_disk=True)
    return float(int(digest, 16))


def recall(mark: float) -> Equation:
    """That of a graph which was lately built on this machine."""
    if (found := cache.fetch(f"{int(mark):012x}", on_disk=True)) is None:
        raise InputError(
            "These draws need your own step or curve, which a trace does not hold. Build the model "
            "once more, or give it, as in `bf.from_pymc(trace, stock, model=...)`."
        )
    return found


def require_names(names: Collection[Any], stock: Stock) -> bool:
    """Whether the model has ages."""
    if all(name in names for name in WITH_AGES) and stock.has_ages:
        return True
    if STEP_VALUES in names or all(name in names for name in WITHOUT_AGES):
        return False
    by_age = any(n in names for n in WITH_AGES) or (stock.has_ages and "K" not in names)
    if by_age and not stock.has_ages:
        raise InputError(
            f"The model has ages, but '{stock.name}' has none. Give `r`, `K` and `biomass`."
        )
    needed = WITH_AGES if by_age else WITHOUT_AGES
    wanted = (
        "with ages needs `numbers` and `f`, by year and age"
        if by_age
        else "without ages needs `r`, `K`, and `biomass` at the start of each catch year, or else "
        "`bf.graph.dynamics`"
    )
    absent = " or ".join(f"'{name}'" for name in needed if name not in names)
    raise InputError(
        f"The model has no variable {absent}. A model {wanted}. Name yours so, as in "
        f'pm.Deterministic("{needed[-1]}", ...).'
    )


def labelled(draws: xr.Dataset, stock: Stock) -> xr.Dataset:
    """With the contract's variables by the stock's own years and ages, or else a clear error."""
    by_age = require_names(draws.data_vars, stock)
    labels = {"year": stock.years} | ({"age": stock.ages} if by_age else {})
    draws = draws.rename({n: str(n).replace("/", "_") for n in draws.variables if "/" in str(n)})
    found = {
        name: _in_form(name, draws[name], forms, labels)
        for name, forms in _forms(draws, by_age).items()
        if name in draws
    }
    for dim, own in labels.items():
        # Without labels of their own, they are counted from zero.
        given = draws[dim].values if dim in draws.dims else own
        if given.shape != own.shape or not (
            (given == own).all() or (given == range(own.size)).all()
        ):
            raise InputError(
                f"The model's coordinate '{dim}' runs from {given[0]} to {given[-1]}, but the "
                f"stock's is {spans(own)}. Use `stock.{dim}s` for it, and the right stock."
            )
    draws = draws.drop_vars(list(found)).assign(found).assign_coords(labels)
    used = {dim for variable in draws.data_vars.values() for dim in variable.dims}
    draws = draws.drop_dims([dim for dim in draws.dims if dim not in used])
    if "natural_mortality" in draws:
        m = draws["natural_mortality"].broadcast_like(draws["f"]).transpose(*draws["f"].dims)
        as_given = (m.values == stock["natural_mortality"].values).all()
        draws = (
            draws.drop_vars("natural_mortality")
            if as_given
            else draws.assign(natural_mortality=m.copy())
        )
    return draws


def _forms(draws: xr.Dataset, by_age: bool) -> dict[str, tuple[_Dims, ...]]:
    """To a user's own step, `r`, `K` and `p` are names like any other."""
    free = ("r", "K", "p") if STEP_VALUES in draws else ()
    return _AGE_FORMS if by_age else {n: x for n, x in _PRODUCTION_FORMS.items() if n not in free}


def _in_form(
    name: str, variable: xr.DataArray, forms: tuple[_Dims, ...], labels: dict[str, np.ndarray]
) -> tuple[_Dims, Array]:
    variable = variable.transpose("sample", *(d for d in labels if d in variable.dims), ...)
    dims, shape = variable.dims[1:], variable.shape[1:]
    shapes = {form: tuple(len(labels[dim]) for dim in form) for form in forms}
    for form in sorted(forms, key=lambda form: form != dims):
        agrees = all(dim == own or dim not in labels for dim, own in zip(dims, form, strict=False))
        if shapes[form] == shape and agrees:
            return ("sample", *form), variable.values.astype(float, copy=False)
    wanted = " or ".join(
        f"by {' and '.join(form)}, {size}" if form else "one number"
        for form, size in shapes.items()
    )
    longer = name == "biomass" and shape == (len(labels["year"]) + 1,)
    cure = "Give its last value as `biomass_next`." if longer else "Give it that shape."
    raise InputError(f"'{name}' has the shape {shape}, but must be {wanted}. {cure}")


def natural_mortality(draws: xr.Dataset, stock: Stock) -> Array:
    """Each draw's own, by (sample, year, age)."""
    if "natural_mortality" in draws:
        return draws["natural_mortality"].transpose("sample", "year", "age").values
    level = draws["m_level"].values if "m_level" in draws else np.ones(draws.sizes["sample"])
    return level[:, None, None] * stock["natural_mortality"].values


def derived(draws: xr.Dataset, stock: Stock, dynamics: Dynamics) -> xr.Dataset:
    """The series and the reference points that follow from `labelled` draws."""
    with np.errstate(all="ignore"):  # draws from a wide prior can overflow
        if has_ages(draws):
            found = _age_series(draws, stock)
        elif isinstance(dynamics, Equation):
            found = _own_series(draws, dynamics)
        else:
            found = _production_series(draws, stock.aggregate(), dynamics)
    return xr.Dataset({n: (("sample", "year")[: v.ndim], v) for n, v in found.items()})


def has_ages(draws: xr.Dataset) -> bool:
    return all(name in draws and draws[name].dims[-1] == "age" for name in WITH_AGES)


def _age_series(draws: xr.Dataset, stock: Stock) -> dict[str, Array]:
    history = draws["numbers"].values, draws["f"].values, natural_mortality(draws, stock)
    return cohorts.series(*history, stock.data, np.array(stock.fbar) - stock.ages[0])


def _own_series(draws: xr.Dataset, step: Equation) -> dict[str, Array]:
    equilibria, biomass = Equilibria(step, draws[STEP_VALUES].values), draws["biomass"].values
    msy, bmsy, fmsy = equilibria.msy()
    found = {"msy": msy, "bmsy": bmsy, "fmsy": fmsy, "unfished_biomass": equilibria.b0}
    found["b_bmsy"] = biomass / bmsy[:, None]
    found["f_fmsy"] = draws["harvest_rate"].values / fmsy[:, None]
    return {"b0": biomass[:, 0] / equilibria.b0} | found if "b0" not in draws else found


def _production_series(draws: xr.Dataset, stock: Stock, dynamics: str) -> dict[str, Array]:
    biomass, ones = draws["biomass"].values, np.ones(draws.sizes["sample"])
    found = {n: draws[n].values for n in _PRODUCTION_FORMS if n in draws}
    found = {
        "p": ones,
        "process_sd": 0 * ones,
        "catch": stock["catch"].values * ones[:, None],
    } | found
    r, K, p = (found[name].reshape(len(ones), -1) for name in ("r", "K", "p"))
    year = _step(found, dynamics)
    found.setdefault(
        "harvest_rate", found["catch"] / biomass if dynamics == "discrete" else year.harvest_rate
    )
    error = draws[LAST_ERROR].values if LAST_ERROR in draws else 0
    found.setdefault("biomass_next", year.biomass[:, -1] * np.exp(found["process_sd"] * error))
    points = production.reference_points(r, K, p)
    found |= {n: v[:, 0] if v.shape[1] == 1 else v for n, v in points._asdict().items()}
    found |= {"b_bmsy": biomass / points.bmsy, "f_fmsy": found["harvest_rate"] / points.fmsy}
    return {"b0": biomass[:, 0] / K[:, 0]} | found if "b0" not in draws else found


def _step(found: Any, dynamics: str) -> production.Year:
    r, K, p = (np.reshape(found[n], (len(found["biomass"]), -1)) for n in ("r", "K", "p"))
    most = np.inf if dynamics == "discrete" else None
    return production.step(
        found["biomass"], r, K, p, catch=found["catch"], dynamics=dynamics, max_rate=most
    )


def require_positive(draws: xr.Dataset, where: str) -> None:
    for name in (n for n in _forms(draws, has_ages(draws)) if n in draws):
        variable = draws[name]
        if name in (*WITHOUT_AGES, "numbers", "biomass_next"):
            wrong, needed = ~(variable > 0), "positive"
        elif name in ("f", "natural_mortality", "process_sd"):
            wrong, needed = ~(variable >= 0), "positive or zero"
        else:
            continue
        if (wrong := np.asarray(wrong | np.isinf(variable))).any():  # type: ignore[assignment]
            first = np.argwhere(wrong)[0]
            cell = [
                f"{d} {draws[d].values[i]}"
                for d, i in zip(variable.dims[1:], first[1:], strict=True)
            ]
            raise InputError(
                f"'{name}' is {variable.values[tuple(first)]:.3g}{' at ' * bool(cell)}"
                f"{', '.join(cell)} {where}, and must be finite and {needed}. Model its log, bound "
                "it with `pt.maximum`, or give the variables an `initval` that makes it so."
            )


def departures(draws: xr.Dataset, stock: Stock, dynamics: Dynamics) -> list[str]:
    """Warnings where the history does not follow the equations that will project it."""
    with np.errstate(all="ignore"):
        if has_ages(draws):
            return list(_age_departures(draws, stock))
        if isinstance(dynamics, Equation):
            return list(_without_equilibrium(draws, dynamics))
        return list(_production_departures(draws, stock, dynamics))


def _without_equilibrium(draws: xr.Dataset, step: Equation) -> Iterator[str]:
    b0, least = draws["unfished_biomass"].values, 1e-3 * draws["biomass"].values.min(axis=1)
    for rows, fate in ((np.isnan(b0), "never settles"), (b0 < least, "dies out")):
        if rows.any():
            yield (
                f"In {rows.mean():.1%} of the draws the stock {fate} under {step!r} even with no "
                "catch, so those have no MSY. Check the step, and bound its parameters."
            )
    if (share := np.mean(draws["fmsy"].values >= production.MAX_HARVEST_RATE)) > 0.05:
        yield (
            f"In {share:.0%} of the draws, the yield under {step!r} still rises at a harvest rate "
            f"of {production.MAX_HARVEST_RATE}, so Fmsy is that cap. Check that recruits can fail."
        )


def _age_departures(draws: xr.Dataset, stock: Stock) -> Iterator[str]:
    numbers, z = draws["numbers"].values, draws["f"].values + natural_mortality(draws, stock)
    expected = cohorts.survivors(numbers[:, :-1], z[:, :-1], stock.plus_group)
    if "survival_deviation" in draws:
        expected = expected * np.exp(draws["survival_deviation"].values[:, 1:])
    gap = np.median(np.abs(np.log(numbers[:, 1:, 1:] / expected[..., 1:])), axis=0)
    if gap.max() > _ROUNDING:
        y, a = np.unravel_index(gap.argmax(), gap.shape)
        yield (
            f"{DEPARTS}: the numbers differ "
            f"from the survivors of the year before by {np.expm1(gap.max()):.1%} at age "
            f"{stock.ages[a + 1]} in {stock.years[y + 1]}. Projections use N exp(-F - M)"
            f"{' and a plus group' * stock.plus_group}, with no process error. If you changed M, "
            "name it `natural_mortality`."
        )
    yield from catch_departures(draws, stock)


def catch_departures(draws: xr.Dataset, stock: Stock) -> Iterator[str]:
    with np.errstate(all="ignore"):
        ratios = np.median(draws["catch"].values, axis=0) / stock["catch"].values
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if ratios.size and not 2 / 3 < np.median(ratios) < 3 / 2:
        yield (
            f"The catch that `numbers` and `f` give is {np.median(ratios):.3g} times the stock's, "
            "so a projected catch is not in the same terms. Check their units, and the model."
        )


def assumptions(names: Collection[Any], has_form: bool) -> list[str]:
    """Notes on what is assumed of a model with these variables. `has_form` is of its curve."""
    if all(name in names for name in WITH_AGES):
        if "recruitment_a" in names and not has_form:
            return [
                "The model does not name its recruitment curve, so its `recruitment_a` and "
                "`recruitment_b` are not used. Give `bf.PyMCModel(function, recruitment=...)`, "
                "which `from_pymc` takes as its `model`."
            ]
        return []
    if STEP_VALUES in names:
        return []
    absent = {
        "p": "Schaefer's shape, p = 1, is assumed in the reference points and projections",
        "process_sd": "it is assumed to have no process error",
    }
    return [f"{ASSUMED} `{name}`, so {what}." for name, what in absent.items() if name not in names]


def _production_departures(draws: xr.Dataset, stock: Stock, dynamics: str) -> Iterator[str]:
    found = {name: draws[name].values for name in ("biomass", "catch", "r", "K", "p")}

    def errors_at(p: Array) -> Array:
        expected = _step(found | {"p": p}, dynamics).biomass[:, :-1]
        return np.log(found["biomass"][:, 1:] / expected)

    errors = errors_at(found["p"])
    size, sd = np.sqrt((errors**2).mean(axis=1)), draws["process_sd"].values
    fault = ""
    # Process errors of the stated size would seldom reach three times their standard error.
    if np.median(size - sd * (1 + 3 / np.sqrt(2 * errors.shape[1]))) > _ROUNDING:
        year = stock.years[1 + np.median(np.abs(errors), axis=0).argmax()]
        fault = (
            f"biomass differs from {dynamics} production less the catch by {np.median(size):.1%} a "
            f"year, and most in {year}, while `process_sd` is {np.median(sd):.3g}"
        )
    # `bf.graph` has the very equations of the projections, and names its states so.
    elif "log_depletion" not in draws and (sd > 0).all() and np.median(size) > _ROUNDING:
        depletion = (found["biomass"] / found["K"].reshape(len(sd), -1))[:, :-1]
        fault = process_errors.pattern(errors / sd[:, None], depletion)
        if (found["p"] == 1).all():
            fault = process_errors.other_shape(draws, errors_at) or fault
    if fault:
        yield (
            f"{DEPARTS}: {fault}. Projections use B + (r/p) B (1 - (B/K)^p) - C, with independent "
            "errors. Name your shape `p`, and your error's sd `process_sd`."
        )
