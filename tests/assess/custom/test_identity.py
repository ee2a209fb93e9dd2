"""An extension that changes nothing gives the operating model of the model itself."""

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf

OF_AGES = ("recruitment", "f", "natural_mortality", "catchability")


def unchanged(name):
    return lambda graph, stock: graph[name]


def history(model, stock):
    fit = model.optimize(stock, seed=1, draws=20)
    return bf.condition(fit, iterations=2, seed=1, draws="best").history()


@pytest.fixture(scope="module")
def surveyed_last(aged):
    """Its survey goes on for a year after the catch."""
    return aged.stock.replace(data=aged.stock.data.isel(year=slice(-1)))


@pytest.mark.parametrize(
    ("use", "settings"), [("state-space", {}), ("catch-at-age", {"recruitment": "ricker"})]
)
def test_with_ages(surveyed_last, use, settings):
    model = bf.model(use, **settings)
    extended = model.extend(**{name: unchanged(name) for name in OF_AGES})
    usual, found = (history(one, surveyed_last) for one in (model, extended))
    xr.testing.assert_allclose(found[list(usual)], usual, rtol=2e-3, atol=1e-3)


def test_without_ages(pooled):
    model = bf.model("biodyn")
    extended = model.extend(**{name: unchanged(name) for name in ("r", "K", "catchability")})
    usual, found = (history(one, pooled.stock) for one in (model, extended))
    xr.testing.assert_allclose(found[list(usual)], usual, rtol=1e-4)


def test_recruits_that_are_doubled_keep_the_curve_that_describes_them(aged):
    model = bf.model("catch-at-age", recruitment="mean")
    doubled = model.extend(recruitment=lambda graph, stock: 2 * graph["recruitment"])
    past = history(doubled, aged.stock)
    expected = past["recruitment_a"] * np.exp(past["recruitment_deviation"])
    np.testing.assert_allclose(expected, past["recruits"])
    assert abs(past["recruitment_deviation"].mean()) < 0.2
