"""Against FLa4a 1.9.6 on North Sea plaice."""

import numpy as np
import pandas as pd
import pytest

import bayesfish as bf


def assert_at_age(fit, path):
    expected = pd.read_csv(path).set_index(["year", "age"]).to_xarray()
    np.testing.assert_allclose(fit.best["numbers"], expected["n"], rtol=1e-3)
    np.testing.assert_allclose(fit.best["f"], expected["f"], rtol=1e-3)


def assert_optimum(fit, parameters, nll, last=None):
    assert fit.converged
    assert fit.statistics["parameters"] == parameters
    assert fit.statistics["nll"] == pytest.approx(nll, abs=1e-3)
    if last:
        assert list(fit.estimates()["estimate"]) == pytest.approx(last, rel=1e-3)


def test_the_tutorial_model(plaice_ml, shared):
    assert_optimum(plaice_ml, 122, -278.7987, [969_958, 0.17478])
    assert_at_age(plaice_ml, shared("reference/plaice_a4a_ml_at_age.csv"))


def test_the_separable_model(plaice, shared):
    by_age = "~ factor(age)"
    model = bf.model("a4a", f="~ factor(age) + factor(year)", q=by_age, n1=by_age, catch_sd="~ 1")
    fit = model.optimize(plaice, seed=1, draws=10)
    assert_optimum(fit, 152, -63.1455)
    assert_at_age(fit, shared("reference/plaice_a4a_ml_separable_at_age.csv"))


def test_the_tutorial_model_to_2008(plaice_2008, tutorial_model):
    fit = tutorial_model.optimize(plaice_2008, seed=1, draws=10)
    assert_optimum(fit, 113, 79.5144, [311_476, 0.27439])


@pytest.mark.slow
def test_the_posterior_under_flat_priors(plaice, tutorial_model):
    names = tutorial_model.resolve(plaice).priors
    flat = {name: {"dist": "Flat" if "effects" in name else "LogFlat"} for name in names}
    fit = tutorial_model.replace(priors=flat).sample(plaice, seed=1, draws=2000)
    assert fit.converged
    table = fit.estimates().set_index("quantity")[["lower", "estimate", "upper"]]
    np.testing.assert_allclose(table.loc["ssb"], [844_000, 990_000, 1_173_000], rtol=0.02)
    np.testing.assert_allclose(table.loc["fbar"], [0.147, 0.173, 0.202], rtol=0.02)


@pytest.mark.slow
def test_the_default_priors_leave_that_posterior_as_it_is(plaice_fit):
    assert plaice_fit.converged
    assert list(plaice_fit.estimates()["estimate"]) == pytest.approx([990_000, 0.173], rel=0.02)
