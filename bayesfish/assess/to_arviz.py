"""A fit as the groups that ArviZ's functions expect."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess import contract, predictions
from bayesfish.errors import InputError, warn
from bayesfish.inference.nuts import by_chain

if TYPE_CHECKING:
    from bayesfish.assess.fit import Fit

NAME = "log_observation"
_PRIOR_DRAWS = 1000


def groups(fit: "Fit", rng: np.random.Generator) -> dict[str, xr.Dataset]:
    found = {"posterior": posterior(fit)}
    if fit.sample_stats is not None:
        diverging = fit.sample_stats["diverging"].astype(bool)
        found["sample_stats"] = fit.sample_stats.assign(diverging=diverging)
    if fit.method in ("ensemble", "given", "xsa"):
        return found
    sizes = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    rows, _, _, values = predictions.replicates(fit, rng, sizes[0] * sizes[1], at_best=False)
    counted = rows[rows["weight"] > 0]
    if fit._is_sampled:
        try:
            counted, density = predictions.log_likelihood(fit)
            found["log_likelihood"] = by_observation(counted, density)
        except InputError as error:
            warn(f"There is no group `log_likelihood`. {error}")
    if len(counted):
        replicated = values[:, counted.index].reshape(*sizes, -1)
        found["posterior_predictive"] = by_observation(counted, replicated)
        found["observed_data"] = by_observation(counted, counted["observed"].to_numpy())
    if fit._is_sampled:
        if prior := _prior(fit, rng):
            found["prior"] = prior
        else:
            warn("There is no group `prior`: the priors are flat, or need your model's code.")
    return {name: group for name, group in found.items() if all(group.sizes.values())}


def posterior(fit: "Fit") -> xr.Dataset:
    """Less what the other groups have."""
    draws = fit.posterior.drop_vars(contract.EQUATION_MARK, errors="ignore")
    return _without_gaps(draws.drop_dims(["observation", "prior"], errors="ignore"), draws)


def by_observation(rows: pd.DataFrame, values: Array) -> xr.Dataset:
    """Labelled as "IBTS 1996 age 3", or "tagging" and "counts[2]" where there is no year."""
    words = [
        f"{source}{f' {year:.0f}' * (year == year)}{f' age {age:.0f}' * (age == age)}"
        for source, year, age in rows[["source", "year", "age"]].itertuples(index=False)
    ]
    labels = pd.Series(words, dtype=object)
    numbered = labels + "[" + labels.groupby(labels).cumcount().astype(str) + "]"
    dims = ("chain", "draw", "observation")[-values.ndim :]
    coords = {dim: np.arange(size) for dim, size in zip(dims[:-1], values.shape, strict=False)}
    coords["observation"] = np.array(labels.where(~labels.duplicated(False), numbered), dtype=str)
    return xr.Dataset({NAME: (dims, values)}, coords)


def prior_draws(fit: "Fit", rng: np.random.Generator, size: int) -> xr.Dataset:
    """Along `sample`: whole stocks, or where a prior is flat, the single parameters alone."""
    problem = fit._problem
    try:
        with np.errstate(all="ignore"):  # a wide prior may overflow
            return problem.sample_prior(rng, size)
    except InputError:
        single = (n for n in problem.priors if n in fit.posterior and fit.posterior[n].ndim == 2)
        proper = {name: prior for name in single if (prior := problem.priors[name])._is_proper}
        return xr.Dataset({n: ("sample", prior._draw(rng, size)) for n, prior in proper.items()})


def _prior(fit: "Fit", rng: np.random.Generator) -> xr.Dataset | None:
    drawn = prior_draws(fit, rng, _PRIOR_DRAWS)
    names = [n for n in drawn if n in fit.posterior and np.isfinite(drawn[n]).any()]
    names = [n for n in names if n != contract.EQUATION_MARK]
    drawn = drawn[names].drop_dims(["observation", "prior"], errors="ignore")
    return _without_gaps(by_chain(drawn), fit.posterior) if drawn else None


def _without_gaps(draws: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """A table with empty cells, as q by index and age, becomes a vector of the others."""
    for name, variable in list(draws.data_vars.items()):
        example = like[name].isel(chain=0, draw=0, drop=True)
        if variable.dtype.kind == "f" and (empty := np.isnan(example.values)).any():
            draws = draws.drop_vars([name])
            if not empty.all():
                axes = [example[dim].values for dim in example.dims]
                cells = [zip(axes, at, strict=True) for at in np.argwhere(~empty)]
                labels = [", ".join(str(axis[i]) for axis, i in cell) for cell in cells]
                draws[name] = ("chain", "draw", f"{name}_cell"), variable.values[:, :, ~empty]
                draws = draws.assign_coords({f"{name}_cell": labels})
    return draws
