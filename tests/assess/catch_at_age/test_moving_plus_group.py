"""The catch's oldest age is a younger plus group in the early years."""

import numpy as np
import pytest

import bayesfish as bf

MODEL = bf.CatchAtAge(f="~ factor(pmin(age, 5)) + factor(year)", q="~ factor(age)", catch_sd="~ 1")


@pytest.fixture(scope="module")
def simulation():
    return bf.simulate_stock(seed=5, years=20, ages=7, indices=1, catch_sd=0.05, index_sd=0.1)


@pytest.fixture(scope="module")
def stock(simulation):
    data = simulation.stock.data.copy(deep=True)
    counts = data["catch_numbers"].values
    counts[:8, 4], counts[:8, 5:] = counts[:8, 4:].sum(axis=1), np.nan
    data["catch_plus_age"] = "year", np.where(np.arange(20) < 8, 5.0, 7.0)
    return simulation.stock.replace(data=data)


@pytest.fixture(scope="module")
def fit(stock):
    return MODEL.optimize(stock, seed=1, draws=5)


def test_the_sum_is_fitted(stock, fit):
    best, z = fit.best, fit.best["f"] + stock["natural_mortality"]
    caught = best["numbers"] * best["f"] / z * (1 - np.exp(-z))
    rows = fit.residuals().query("source == 'catch' and age == 5")
    expected = [*caught.sel(age=slice(5, 7)).sum("age")[:8], *caught.sel(age=5)[8:]]
    np.testing.assert_allclose(rows["fitted"], expected)
    assert abs(rows["residual"][:8].mean()) < 0.05
    assert "one group in 1981-1988" in fit.notes[0]


@pytest.mark.slow
def test_the_default_model_finds_the_early_ssb(shared):
    stock = bf.read_stock(shared("data/faults/plus-group-moves"), fbar=(3, 4))
    fit = bf.model("catch-at-age").optimize(stock, seed=1)
    first = fit.series().query("quantity == 'ssb'").iloc[0]
    assert 100_000 < first["lower"] < 135_800 < first["upper"] < 180_000


def test_xsa_refuses_and_names_the_years(stock):
    with pytest.raises(bf.InputError, match="younger plus group in 1981-1988") as caught:
        bf.XSA().optimize(stock)
    assert len(caught.value.problems) == 1


@pytest.mark.slow
@pytest.mark.parametrize("history", ["observed", "simulated"])
def test_an_mse_knows_which_cells_are_sums(fit, history):
    om = bf.condition(fit, iterations=5, seed=1, recruitment="mean", recruitment_sd=0)
    how = {"rule": {"use": "constant-f", "f": 0.2}, "observation": {"history": history}}
    found = bf.evaluate(om, bf.procedure(estimator=MODEL, **how), years=4, seed=1)
    found = found.data.squeeze(drop=True)
    np.testing.assert_allclose(found["perceived_ssb"][:, :2], found["ssb"][:, :2], rtol=0.3)
    # Taken for one age, the early sums would pass for a large error in the catch.
    assert np.log(found["observed_catch"] / found["catch"]).std() < 0.05
