import numpy as np
import xarray as xr

import bayesfish as bf


def test_an_index_is_simulated_with_its_own_weights(fits, run):
    fit, seen = fits["age"], []
    total = fit.best["biomass"].copy(data=np.random.default_rng(1).lognormal(0, 0.2, 25))
    ones = xr.DataArray(np.ones(7), {"age": fit.stock.ages})
    indices = [
        bf.Index("count", total, kind="abundance"),
        bf.Index("weighed", total, weight_at_age=2 * ones),
    ]
    stock = fit.stock.replace(indices=[*fit.stock.indices, *indices])
    om = bf.condition(fit.model.optimize(stock, seed=1, draws=10), iterations=2, seed=1)

    def observe(exact, normal):
        seen.append(exact["index_total"].sel(index=["count", "weighed"]).transpose("index", ...))
        return exact

    run(om, years=4, observation=observe, estimator="perfect", rule=lambda known: {"f": 0.8})
    np.testing.assert_allclose(*seen[-1].values)
