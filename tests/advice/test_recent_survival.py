"""Recent survival, carried on, is a change in M to the forecast, the points and the sheet alike."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesfish as bf

EXTRA = 0.15
POINTS = {"fmsy": 0.2, "btrigger": 1, "blim": 1}
QUICK = {
    "iterations": 50,
    "years": 40,
    "blim": 1,
    "flim": 3,
    "fp05": 2,
    "recruitment": "mean",
    "seed": 1,
}


@pytest.fixture(scope="module")
def fits():
    """One fit in which survival was lately low, and its twin in which M was as much higher."""
    stock = bf.simulate_stock(seed=1, years=20, ages=5, indices=1, survival_sd=0.1).stock
    fit = bf.model("state-space").optimize(stock, seed=1, draws=50)
    posterior = fit.posterior.drop_vars(fit.posterior.keys() & {"survival_deviation_next"})
    none = 0 * posterior["survival_deviation"]
    posterior = posterior.assign(numbers_next=posterior["numbers"].isel(year=-1, drop=True))
    low = replace(fit, posterior=posterior.assign(survival_deviation=none - EXTRA))
    data = stock.data.assign(natural_mortality=stock["natural_mortality"] + EXTRA)
    twin = posterior.assign(survival_deviation=none)
    return low, replace(fit, posterior=twin, stock=stock.replace(data=data))


def test_the_forecast_and_the_points_are_those_of_a_higher_m(fits):
    low, twin = fits
    how = {"iterations": 50, "seed": 1, "recruitment": "mean", "blim": 1}
    models = bf.condition(low, survival="recent", **how), bf.condition(twin, **how)
    first, second = (bf.forecast(om, f=0.2, years=5, seed=1).data["ssb"] for om in models)
    assert_allclose(first, second, rtol=1e-9)
    first, second = bf.eqsim(low, survival="recent", **QUICK), bf.eqsim(twin, **QUICK)
    assert first["msy"] == pytest.approx(second["msy"], rel=1e-9)
    assert first["msy"] < 0.9 * bf.eqsim(low, **QUICK)["msy"]


def test_the_sheet_says_how_much_it_moves_the_catch(fits):
    usual = bf.advise(fits[0], POINTS, iterations=50, seed=1)
    lasting = bf.advise(fits[0], POINTS, iterations=50, seed=1, conditioning={"survival": "recent"})
    (note,) = [text for text in usual.notes if "survival differed" in text]
    assert f"by {np.expm1(-EXTRA):+.0%} a year" in note
    said = float(re.search(r"would advise ([\d,.]+) ", note)[1].replace(",", ""))
    assert said == pytest.approx(lasting.catch, rel=0.005)
    assert lasting.catch < 0.9 * usual.catch
