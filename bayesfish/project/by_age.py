"""A projection by age: its numbers, F and catch, and the inputs that gave them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.population import cohorts
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.dynamics import Year
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.projection import years_of
from bayesfish.project.targets import Goal


def at_age(
    om: OperatingModel, plans: Mapping[str, Sequence[Goal]], seed: int, stock: str | None = None
) -> dict[str, Array]:
    """By (iteration, year, age). A weight that is landed or discarded is for each fish caught."""
    model = om._model(stock)
    if not isinstance(model, AgeStock):
        raise InputError(f"'{model.name}' is a production stock, and has no ages.")
    chunks: dict[int, list[dict[str, Array]]] = {}
    for chunk, _, fished in years_of(om, plans, seed):
        chunks.setdefault(chunk.iterations.start, []).append(_of(fished[model.name].year))
    return {
        name: np.concatenate([np.stack([y[name] for y in years], 1) for years in chunks.values()])
        for name in chunks[0][0]
    }


def _of(year: Year) -> dict[str, Array]:
    assert year.at_age is not None and year.biology is not None
    (numbers, f, m, _, caught), bio = year.at_age, year.biology
    spawning = bio.stock_weight, bio.maturity, bio.f_before_spawning, bio.m_before_spawning
    found = {
        "numbers": numbers,
        "f": f,
        "catch_numbers": caught,
        "catch": caught * (bio.landed_weight + bio.discarded_weight),
        "landings": caught * bio.landed_weight,
        "ssb": cohorts.spawning_biomass(*(v[..., None] for v in (numbers, f, m, *spawning))),
        **bio._asdict(),
        "catch_weight": bio.landed_weight + bio.discarded_weight,
    }
    return {name: np.broadcast_to(values, numbers.shape) for name, values in found.items()}


def medians(values: Mapping[str, Array], model: AgeStock) -> pd.DataFrame:
    """A row for each year and age."""
    ages, years = model.stock.ages, model.first_year + np.arange(values["f"].shape[1])
    table = {"year": years.repeat(len(ages)), "age": np.tile(ages, len(years))}
    return pd.DataFrame(table | {name: np.median(v, axis=0).ravel() for name, v in values.items()})
