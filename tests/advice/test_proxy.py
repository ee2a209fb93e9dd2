import dataclasses

import numpy as np
import pytest

import bayesfish as bf

QUICK = {"iterations": 50, "years": 40, "seed": 1}


@pytest.fixture(scope="module")
def fished_at():
    """An exact assessment of a stock whose recruits owe nothing to its SSB."""

    def make(fbar):
        made = bf.simulate_stock(seed=1, years=30, ages=6, fbar=fbar, steepness=1.0)
        best = made.truth[["numbers", "f", "ssb", "fbar", "recruits", "biomass", "catch"]]
        fit = bf.XSA().optimize(made.stock, seed=1)
        return dataclasses.replace(fit, best=best, posterior=best.expand_dims(chain=1, draw=1))

    return make


def share_of_unfished_ssb(fit, fbar):
    """Per recruit, by following one cohort for 200 years."""
    last, ages = fit.stock.data.isel(year=-1), np.minimum(np.arange(200), 5)
    selectivity = (fit.best["f"] / fit.best["fbar"]).values[-1, ages]
    z = last["natural_mortality"].values[ages] + np.outer([fbar, 0], selectivity)
    ssb = np.exp(z - z.cumsum(axis=1)) @ (last["stock_weight"] * last["maturity"]).values[ages]
    return ssb[0] / ssb[1]


def test_a_lightly_fished_stock_gets_f40_and_the_sheet_says_so(fished_at):
    fit = fished_at(np.linspace(0.05, 0.9, 30) ** 3 + 0.05)
    points = bf.eqsim(fit, **QUICK)
    assert share_of_unfished_ssb(fit, points["fmsy"]) == pytest.approx(0.4, rel=1e-3)
    assert points["fmsy_lower"] < points["fmsy"] == points["fmsy_upper"] < points["fmsy_uncapped"]
    assert points.basis["fmsy"].startswith("Proxy: F40%")
    sheet = bf.advise(fit, points, iterations=20, seed=1)
    assert any("cannot place Fmsy" in note for note in sheet.notes)


def test_the_proxy_rises_to_the_f_that_the_stock_has_borne_and_yields_to_any_choice(fished_at):
    fit = fished_at(np.linspace(0.0, 0.8, 30) + 0.01)
    points = bf.eqsim(fit, **QUICK)
    assert points["fmsy"] == pytest.approx(0.41)
    assert f"{share_of_unfished_ssb(fit, 0.41):.0%}" in points.basis["fmsy"]
    choices = {"precautionary": False, "stock_type": 5, "blim": 9e3, "recruitment": "mean"}
    for key, value in choices.items():
        chosen = bf.eqsim(fit, **QUICK, **{key: value})
        assert chosen["fmsy"] == min(chosen["fmsy_uncapped"], chosen["fp05"]) > points["fmsy"]


def test_a_btrigger_under_the_precautionary_blim_is_not_refused(fished_at):
    fit = fished_at(np.linspace(0.0, 0.8, 30) + 0.01)
    lowest = fit.best["ssb"].min().item()
    assert bf.eqsim(fit, btrigger=1.001 * lowest, **QUICK)["blim"] == lowest
