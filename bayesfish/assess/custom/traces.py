"""Fits from draws that were made elsewhere, and saved fits that get their code back."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._keywords import checks_keywords
from bayesfish.assess import contract
from bayesfish.assess.custom import observations
from bayesfish.assess.custom.model import Absent, GraphModel, PyMCModel
from bayesfish.assess.custom.problem import completed, overridden
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import Model, announce, require_stock, settle_seed
from bayesfish.assess.own_dynamics import STEP_VALUES
from bayesfish.assess.own_observations import Variable, conflicts, labels_of, tabulated
from bayesfish.assess.problem import checked
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.inference.mixing import verdict
from bayesfish.inference.nuts import by_chain, by_sample

_FEWEST_DRAWS = 8


@checks_keywords
def from_pymc(
    trace: Any, stock: Stock, *, model: Any = None, name: str | None = None, seed: int | None = None
) -> Fit:
    """A fit from the draws of any sampler, such as `pm.sample`, NumPyro, SMC or ADVI.

    The trace must have the variables that `PyMCModel` asks for. Its chains are judged as ours
    are. One chain, as from a variational fit, cannot show that it converged.

    Args:
        trace: An `InferenceData`, a `DataTree`, or the posterior alone by `chain` and `draw`.
        stock: The data that were fitted.
        model: The function or the model that built the graph, if the fit is to be refitted. It
            also tells the projections of the graph's recruitment curve.
        name: That of this stock's part of a joint model, as in `pm.Model(name="hake")`.
        seed: For the checks and the projections. By default it follows from the draws.

    Returns:
        The fit.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> again = bf.from_pymc(fit.posterior[["r", "K", "biomass", "process_sd"]], fit.stock)
    """
    require_stock(stock)
    posterior = _group(trace, "posterior")
    if posterior is None and isinstance(trace, xr.Dataset):
        posterior = trace
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(
            f"This {type(trace).__name__} holds no posterior by chain and draw. Give what "
            "`pm.sample` returns, or `approximation.sample()` for a variational fit."
        )
    if posterior.sizes["draw"] < _FEWEST_DRAWS:
        raise InputError(f"The trace has {posterior.sizes['draw']} draws a chain. Draw more.")
    trace = _part(trace, posterior, name)
    posterior = trace["posterior"]
    chains, given = posterior.sizes["chain"], by_sample(posterior.load().drop_attrs())
    own = tuple(str(name) for name in given.data_vars if not str(name).endswith("__"))
    constants, observed = (trace.get(n, xr.Dataset()) for n in ("constant_data", "observed_data"))
    given = given[list(own)].assign(
        {
            name: constants[name].squeeze().expand_dims(sample=given.sizes["sample"])
            for name in contract.NAMES
            if name in constants and name not in given
        }
    )
    contract.require_positive(first := contract.labelled(given, stock), "in some draws")
    digest = zlib.crc32(first["f" if contract.has_ages(first) else "biomass"].values[0].tobytes())
    seed = settle_seed(digest if seed is None else seed)
    if "process_sd" in given and "biomass_next" not in given:
        # The stocks of one joint posterior may share a seed, and must not share this error.
        errors = np.random.default_rng([seed, digest]).standard_normal(given.sizes["sample"])
        given[contract.LAST_ERROR] = "sample", errors

    data = {str(n): v.values for group in (constants, observed) for n, v in group.items()}
    # PyMC files the block's log observations under the name of the variable that observes them.
    for variable in (one for one in observed.values() if one.dims == ("observation",)):
        data.setdefault("log_observed", variable.values)
    densities = trace.get("log_likelihood")
    likelihoods = (
        {} if densities is None else {str(n): v.values for n, v in by_sample(densities).items()}
    )
    block = observations.has_block(given, data)
    specified, resolved = _models(model, stock, given, own, block)
    draws = completed(given, stock, resolved, data, likelihoods)
    notes = [*overridden(given, draws), *[observations.ESTIMATED] * (not block)]
    notes += contract.assumptions(given.data_vars, resolved.recruitment is not None)

    statistics = _nuts_statistics(trace)
    divergences = 0 if statistics is None else int(statistics["diverging"].sum())
    posterior = by_chain(draws, chains)
    found, failures = verdict(checked(posterior), divergences)
    if chains == 1:
        failures = (
            *failures,
            "one chain, or a variational fit, cannot show that it reached the posterior",
        )
    alerts = list(
        contract.departures(
            draws, stock if contract.has_ages(draws) else stock.aggregate(), resolved.dynamics
        )
    )
    if failures:
        alerts.insert(
            0,
            f"The posterior has NOT converged: {'; '.join(failures)}. Do not use these results. "
            "Run four longer chains, or fit the model with `bf.PyMCModel(function).sample`.",
        )
    fit = Fit(
        stock=stock,
        model=specified,
        resolved_model=resolved,
        method="imported" if statistics is None else "nuts",
        seed=seed,
        posterior=posterior,
        sample_stats=statistics,
        converged=not failures,
        statistics=found
        | {"draws": posterior.sizes["draw"], "seconds": {"compile": 0.0, "fit": 0.0}},
        notes=tuple(notes),
        warnings=tuple(alerts),
    )
    if resolved._has_code:
        extra = resolved._problem_of(fit).own_observations(draws, None)
    else:
        variables = _observed_variables(trace, likelihoods)
        seen = {key: one.observed for key, one in variables.items() if not block}
        extra = tabulated(variables, observations.matches(observations.table(draws), seen))
    if extra:
        fit = replace(fit, warnings=(*alerts, *conflicts(extra)), _extras={"own": extra})
    return announce(fit)


def _observed_variables(
    trace: dict[str, xr.Dataset], likelihoods: dict[str, Any]
) -> dict[str, Variable]:
    """Those of the user's own that the trace has replicates of."""
    if not {"posterior_predictive", "observed_data"} <= trace.keys():
        return {}
    replicates, found = by_sample(trace["posterior_predictive"]), {}
    count = trace["posterior"].sizes["chain"] * trace["posterior"].sizes["draw"]
    for name, seen in trace["observed_data"].items():
        if name in replicates and len(replicates[name]) == count and "observation" not in seen.dims:
            density = likelihoods.get(str(name))
            found[str(name)] = Variable(
                observed=seen.values.ravel().astype(float),
                labels=labels_of(seen.dims, seen.coords, seen.shape),
                replicate=replicates[name].values.reshape(count, -1).astype(float),
                log_likelihood=None if density is None else density.reshape(count, -1),
            )
    return found


def with_code(fit: Any, model: Any, path: str) -> Fit:
    """A loaded fit that can be refitted, once `model` is seen to be the one that it came from."""
    if not isinstance(fit, Fit) or not isinstance(fit.model, GraphModel):
        raise InputError(f"{path}: this result has no code of yours in it. Leave out `model`.")
    assert isinstance(fit.resolved_model, GraphModel)
    try:
        given, resolved = (saved._with_code_of(model) for saved in (fit.model, fit.resolved_model))
        if isinstance(model, Model) and _settings(model) != _settings(given):
            raise InputError("The fit was made with other settings. Give the same model.")
        _require_same_variables(resolved, fit.stock, fit.posterior)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(fit, model=given, resolved_model=resolved)


def _settings(model: Any) -> Any:
    base = getattr(model, "base", None)
    return None if base is None or isinstance(base, GraphModel) else base._table()


def _require_same_variables(model: GraphModel, stock: Stock, draws: xr.Dataset) -> None:
    names = (name.replace("/", "_") for name in model._problem(stock).free_variables())
    if absent := [n for n in names if n not in draws and n != contract.LAST_ERROR]:
        raise InputError(
            f"The model has a variable '{absent[0]}', and the draws have none, so they come from "
            "another model. Give the one that was fitted."
        )


def _models(
    model: Any, stock: Stock, draws: xr.Dataset, own: tuple[str, ...], block: bool
) -> tuple[GraphModel, GraphModel]:
    """As given, and with what its graph settles."""
    if model is None:
        settings: dict[str, Any] = {"dynamics": "continuous"} if "mean_biomass" in draws else {}
        if contract.EQUATION_MARK in draws:
            equation = contract.recall(draws[contract.EQUATION_MARK].values[0])
            settings["dynamics" if STEP_VALUES in draws else "recruitment"] = equation
        bare = PyMCModel(Absent("a trace"), timing=0.5 * block, **settings)
        ours = (*contract.NAMES, contract.EQUATION_MARK, contract.CURVE_VALUES, STEP_VALUES)
        shown = [n for n in own if n not in ours and "observation" not in draws[n].dims]
        return bare, bare.replace(variables=shown, observed=block)
    if not isinstance(model, GraphModel):
        model = model.extend() if isinstance(model, Model) else PyMCModel(model)
    _require_same_variables(model, stock, draws)
    return model, model.resolve(stock).model_copy(update={"observed": block})


def _group(trace: Any, name: str) -> xr.Dataset | None:
    """Of an InferenceData or a DataTree."""
    group = None if isinstance(trace, xr.Dataset) else getattr(trace, name, None)
    if isinstance(group, xr.DataTree):
        return group.to_dataset()
    return group if isinstance(group, xr.Dataset) else None


def _part(trace: Any, posterior: xr.Dataset, name: str | None) -> dict[str, xr.Dataset]:
    """The groups. With a `name`, they have that part's variables, and those that parts share."""
    kinds = ("constant_data", "observed_data", "log_likelihood", "posterior_predictive")
    groups = {n: g for n in (*kinds, "sample_stats") if (g := _group(trace, n)) is not None}
    groups["posterior"] = posterior
    parts = [*dict.fromkeys(str(n).partition("::")[0] for n in posterior if "::" in str(n))]
    is_a_stock = "biomass" in posterior or "numbers" in posterior
    if name is None and (is_a_stock or not parts):
        return groups
    if name not in parts:
        fault = f"has no part named '{name}'" if name else "is of a joint model"
        raise InputError(f"The trace {fault}. Give `name`. {suggest(name, parts)}")
    start = f"{name}::"
    for kind in groups.keys() - {"sample_stats"}:
        group = groups[kind]
        own = [n for n in map(str, group) if n.startswith(start)]
        shared = [n for n in map(str, group) if "::" not in n and start + n not in own]
        group = group[own + [n for n in shared if not (is_a_stock or group[n].dims[2:])]]
        prefixed = (str(n) for n in (*group.variables, *group.dims) if str(n).startswith(start))
        groups[kind] = group.rename({n: n.removeprefix(start) for n in prefixed})
    return groups


def _nuts_statistics(trace: dict[str, xr.Dataset]) -> xr.Dataset | None:
    group = trace.get("sample_stats")
    if group is None or not {"diverging", "energy"} <= set(group):
        return None
    kept = [n for n, v in group.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]
    plain = {name: (("chain", "draw"), group[name].values.copy()) for name in kept}
    return xr.Dataset(plain, {dim: np.arange(group.sizes[dim]) for dim in ("chain", "draw")})
