"""Stocks with a known truth, and the models that a user might write for them."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.population import cohorts


def plain_production(stock):
    """Schaefer's model with process error, in PyMC alone."""
    catch, index = stock["catch"].values, stock.indices[0]
    with pm.Model(coords={"year": stock.years}) as model:
        r = pm.LogNormal("r", np.log(0.5), 0.3)
        K = pm.LogNormal("K", np.log(1000), 0.3)
        sd = pm.LogNormal("process_sd", np.log(0.05), 0.2)
        x = pm.Flat("x", dims="year", initval=np.full(len(catch), np.log(700)))
        biomass = pm.Deterministic("biomass", pt.exp(x), dims="year")
        grown = biomass + r * biomass * (1 - biomass / K) - catch
        expected = pt.log(pt.concatenate([K[None], pt.maximum(grown[:-1], 1)]))
        pm.Potential("process", pm.logp(pm.Normal.dist(expected, sd), x))
        q, sigma = pm.LogNormal("scale", 0, 0.5), pm.LogNormal("error", np.log(0.1), 0.5)
        seen = ~np.isnan(index.values.values)
        at = stock.years.searchsorted(index.years[seen])
        pm.LogNormal("cpue", pt.log(q * biomass[at]), sigma, observed=index.values.values[seen])
    return model


def separable(stock):
    """A model with ages, from the blocks."""
    with pm.Model(coords={"year": stock.years}) as model:
        surface = bf.graph.smooth(stock, "f", "~ factor(pmin(age, 4)) + rw(year)")
        f = pm.LogNormal("f_level", np.log(0.3), 1) * pt.exp(surface)
        log_recruits = pm.Flat("log_recruits", dims="year", initval=np.full(len(stock.years), 11.0))
        first_year = pm.LogNormal("first_year", 10, 2, shape=len(stock.ages) - 1)
        bf.graph.cohorts(stock, pt.exp(log_recruits), first_year, f)
        r0, sd = pm.LogNormal("r0", 11.5, 1), pm.LogNormal("recruitment_sd", np.log(0.4), 0.3)
        bf.graph.recruitment(stock, "beverton-holt", r0, sd, steepness=0.75)
        bf.graph.observe(stock)
    return model


@pytest.fixture(scope="session")
def models():
    return SimpleNamespace(plain_production=plain_production, separable=separable)


@pytest.fixture(scope="session")
def aged():
    return bf.simulate_stock(seed=3, years=15, ages=5, indices=1)


@pytest.fixture(scope="session")
def pooled():
    history = np.r_[np.linspace(0.1, 1.6, 15), np.linspace(1.5, 0.4, 10)]
    return bf.simulate_production(seed=2, f_fmsy=history, index_sd=0.1, process_sd=0.05, timing=0)


@pytest.fixture(scope="session")
def rising_m():
    """M doubles over the last ten years, and a survey counts the stock in absolute numbers."""
    made, rng = bf.simulate_stock(seed=4, years=20, ages=5, indices=1), np.random.default_rng(4)
    stock, truth = made.stock, made.truth
    f, factor = truth["f"].values, np.interp(np.arange(20), [8, 18], [1, 2])
    m = stock["natural_mortality"].values * factor[:, None]
    numbers = cohorts.numbers_at_age(
        truth["recruits"].values, truth["numbers"].values[0, 1:], f + m, True
    )

    def seen(values):
        return stock["catch_numbers"].copy(data=rng.lognormal(np.log(values), 0.05))

    data = stock.data.drop_vars("catch").assign(
        catch_numbers=seen(cohorts.catch_numbers(numbers, f, m))
    )
    survey = bf.Index("count", seen(numbers), (0, 0), absolute=True)
    true = xr.Dataset({"natural_mortality": (("year", "age"), m)}, stock.data.coords)
    return bf.Simulation(stock.replace(data=data, indices=[survey]), true)
