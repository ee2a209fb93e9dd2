"""Stocks of total biomass with a known truth."""

from typing import Annotated, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from bayesfish._keywords import checks_keywords
from bayesfish._spec import Spec
from bayesfish.data.index import Index
from bayesfish.data.simulate import Simulation
from bayesfish.data.stock import Stock
from bayesfish.population.production import reference_points, step

_Positive = Annotated[float, Field(gt=0)]
_Sd = Annotated[float, Field(ge=0, le=3)]
# biodyn's: F/Fmsy climbs to 1.5 over 30 years, falls to 0.5 over 14, and stays there for 5.
_HISTORY = np.r_[np.linspace(0, 1.5, 30), np.linspace(1.5, 0.5, 15)[1:], np.full(5, 0.5)]


class _Settings(Spec):
    seed: Annotated[int, Field(ge=0)]
    r: _Positive
    K: _Positive
    p: Annotated[float, Field(gt=-1)]
    b0: _Positive
    f_fmsy: Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=3)]
    index_sd: list[_Sd]
    process_sd: _Sd
    timing: Annotated[float, Field(ge=0, le=1)]
    dynamics: Literal["discrete", "continuous"]
    first_year: int


@checks_keywords
def simulate_production(
    *,
    seed: int,
    r: float = 0.5,
    K: float = 1000.0,
    p: float = 1.0,
    b0: float = 1.0,
    f_fmsy: ArrayLike | None = None,
    index_sd: ArrayLike = 0.2,
    process_sd: float = 0.0,
    timing: float = 0.5,
    dynamics: str = "discrete",
    first_year: int = 1,
    name: str = "simulated stock",
) -> Simulation:
    """Simulate a Pella-Tomlinson stock, its catch and its CPUE. The default stock is biodyn's.

    Args:
        seed: The same seed gives the same stock.
        f_fmsy: The harvest rate of each year, over Fmsy. By default it climbs from 0 to 1.5 in
            30 years, falls to 0.5 in 14, and stays there for 5.
        index_sd: The log-scale error of the index, or a list with one for each index. They are
            named "cpue", or "cpue_1" and so on, and each has q = 1.
        process_sd: The sd of the yearly error in log biomass.
        timing: The time of year of the indices.
        r: The growth rate.
        K: The unfished biomass.
        p: The shape.
        b0: The first year's B/K.
        dynamics: "discrete" or "continuous".
        first_year: The first catch year.
        name: The stock's name.

    Returns:
        The stock and its truth.

    Examples:
        >>> import bayesfish as bf
        >>> bf.simulate_production(seed=1, K=500).truth["K"].item()
        500.0
    """
    given = _Settings(
        seed=seed,
        r=r,
        K=K,
        p=p,
        b0=b0,
        f_fmsy=np.asarray(_HISTORY if f_fmsy is None else f_fmsy).tolist(),
        index_sd=np.atleast_1d(index_sd).tolist(),
        process_sd=process_sd,
        timing=timing,
        dynamics=dynamics,
        first_year=first_year,
    )
    # Separate streams, so that a change to the indices leaves the population as it was.
    process, surveying = np.random.default_rng(given.seed).spawn(2)
    points, count = reference_points(r, K, p), len(given.f_fmsy)
    biomass = np.exp(process_sd * process.standard_normal(count + 1))
    biomass[0] *= b0 * K
    catch, rate = np.empty((2, count))
    for y, relative in enumerate(given.f_fmsy):
        year = step(biomass[y], r, K, p, harvest_rate=relative * points.fmsy, dynamics=dynamics)
        biomass[y + 1] *= year.biomass
        catch[y], rate[y] = year.catch, year.harvest_rate

    years = {"year": given.first_year + np.arange(count)}
    seen = (1 - timing) * biomass[:-1] + timing * biomass[1:]
    sds = given.index_sd
    names = ["cpue"] if len(sds) == 1 else [f"cpue_{k + 1}" for k in range(len(sds))]
    indices = tuple(
        Index(name, xr.DataArray(surveying.lognormal(np.log(seen), sd), years), (timing, timing))
        for name, sd in zip(names, sds, strict=True)
    )
    scalars = {"r": r, "K": K, "p": p, "b0": b0, **points._asdict(), "process_sd": process_sd}
    truth = xr.Dataset(
        {
            **{key: float(value) for key, value in scalars.items()},
            "biomass_next": biomass[-1],
            "q": ("index", np.ones(len(sds))),
            "sigma": ("index", sds),
            "biomass": ("year", biomass[:-1]),
            "harvest_rate": ("year", rate),
            "catch": ("year", catch),
            "b_bmsy": ("year", biomass[:-1] / points.bmsy),
            "f_fmsy": ("year", rate / points.fmsy),
        },
        coords={**years, "index": names},
    )
    return Simulation(Stock(truth[["catch"]], indices, name=name), truth)
