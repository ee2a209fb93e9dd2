"""Code that reads the stock's numbers itself is run again, and its tape is used again."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesfish as bf
from bayesfish.inference.pymc.expressions import Expressions


def plain(stock):
    catch, index = stock["catch"].values, stock.indices[0].values.values
    with pm.Model(coords={"year": stock.years}) as model:
        pm.LogNormal("r", np.log(0.4), 0.5)
        K = pm.LogNormal("K", np.log(40 * catch.max()), 1.3)
        biomass = pm.Deterministic("biomass", K - 0.1 * catch.cumsum(), dims="year")
        pm.LogNormal(
            "index", pm.math.log(0.01 * biomass), index.std() / index.mean(), observed=index
        )
    return model


def by_scipy(stock, r, K):
    catch, index = stock["catch"].values, stock.indices[0].values.values
    seen = stats.lognorm(index.std() / index.mean(), scale=0.01 * (K - 0.1 * catch.cumsum()))
    priors = stats.norm.logpdf(np.log([r, K]), np.log([0.4, 40 * catch.max()]), [0.5, 1.3])
    return priors.sum() + seen.logpdf(index).sum()


def test_other_numbers_give_their_own_density_from_the_same_tape(monkeypatch):
    unrolled, usual = [], Expressions._unrolled
    monkeypatch.setattr(Expressions, "_unrolled", lambda *a: unrolled.append(1) or usual(*a))
    for seed, years in ((1, 17), (2, 17), (3, 17), (1, 17), (1, 18)):
        stock = bf.simulate_production(seed=seed, f_fmsy=np.linspace(0.2, 1.5, years)).stock
        value, _ = bf.PyMCModel(plain)._problem(stock).log_density(np.log([0.3, 5000]))
        assert value == pytest.approx(by_scipy(stock, 0.3, 5000), rel=1e-10)
    assert len(unrolled) == 2
