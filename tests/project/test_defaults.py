import dataclasses

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.project.condition import trial_stock
from bayesfish.project.pairs import propose_blim
from bayesfish.project.settings import Conditioning


@pytest.fixture(scope="module")
def with_pairs(age_fit):
    """The fit with one draw, and this SSB and these recruits in its 25 years."""

    def make(ssb, recruits):
        best = age_fit.best
        wiggle = np.exp(0.1 * np.resize([1, 1, -1, -1], 25))
        best = best.assign(ssb=("year", ssb), recruits=("year", recruits * wiggle))
        best["numbers"] = best["numbers"].where(best["age"] > 0, 0)
        return dataclasses.replace(age_fit, best=best, posterior=best.expand_dims(chain=1, draw=1))

    return make


@pytest.fixture(scope="module")
def usual(age_fit):
    """The stock's usual recruits, and the SSB that they would give at Fmsy."""
    om = bf.condition(age_fit, iterations=1, draws="best", recruitment="mean")
    return om.reference_points().set_index("point").loc["msy", ["recruits", "ssb"]]


@pytest.mark.parametrize(
    ("span", "corner", "stock_type", "blim"),
    [
        ((0.1, 2.0), 0.6, 2, 0.6),
        ((0.1, 2.0), 0.0, 5, 0.1),
        ((0.7, 1.2), 0.0, 6, 0.5),
        ((0.1, 0.15), 0.0, 5, 0.1),
        ((0.1, 0.5), 9.0, 3, 0.467),
    ],
)
def test_blim_follows_the_pattern_of_the_pairs(with_pairs, usual, span, corner, stock_type, blim):
    ssb = np.linspace(*span, 25)
    share = np.minimum(ssb / corner, 1) if corner else np.ones(25)
    fit = with_pairs(ssb * usual.ssb, usual.recruits * share / share.max())
    found = propose_blim(trial_stock(fit, Conditioning(recruitment="mean")), precautionary=False)
    assert found.stock_type == stock_type
    assert found.blim / usual.ssb == pytest.approx(blim, rel=0.1)


@pytest.mark.parametrize("poor_recruits", [False, True])
def test_one_low_year_does_not_set_blim(with_pairs, usual, poor_recruits):
    def blim(lowest, **settings):
        ssb, recruits = np.linspace(0.2, 2.0, 25), np.ones(25)
        ssb[0], recruits[1] = lowest, lowest / 0.2 if poor_recruits else 1
        fit = with_pairs(ssb * usual.ssb, recruits * usual.recruits)
        om = bf.condition(fit, iterations=1, seed=1, recruitment="mean", **settings)
        return om.reference_points()["ssb"].iloc[-1] / usual.ssb

    fourth_of_25 = 0.425
    assert [blim(0.2), blim(0.01)] == pytest.approx([fourth_of_25] * 2)
    assert blim(0.01, precautionary=False) < 0.3


def test_a_curve_with_no_plateau_in_the_data_is_not_extrapolated(with_pairs, usual):
    ssb = np.linspace(0.1, 0.5, 25)
    fit = with_pairs(ssb * usual.ssb, usual.recruits * ssb)
    om = bf.condition(fit, iterations=5, seed=1)
    assert not om.warnings and "do not show the plateau" in om.notes[1]
    recruits = om.reference_points().set_index("point")["recruits"]
    assert recruits["unfished"] < fit.best["recruits"].max()
    others = om.by_curve().set_index("curve")
    assert others["used"].idxmax() == "segmented"
    assert others["extrapolated"].to_dict() == {"segmented": 0, "beverton-holt": 1, "ricker": 1}
    with pytest.warns(bf.BayesfishWarning, match="extrapolation"):
        old = bf.condition(fit, iterations=5, seed=1, recruitment="beverton-holt", bpa="0.5 bmsy")
    assert old.by_curve()["msy"][0] == pytest.approx(others.loc["beverton-holt", "msy"], rel=0.01)


def test_the_proposal_is_marked_and_is_the_same_for_any_seed_and_size(age_fit, tmp_path):
    small, large = (bf.condition(age_fit, iterations=n, seed=n) for n in (3, 50))
    again = bf.load(small.save(tmp_path / "om.nc"))
    limits = {om.reference_points()["ssb"].iloc[-1] for om in (small, large, again)}
    assert len(limits) == 1 and "Blim is a proposal" in again.notes[-1]
    assert not any("proposal" in note for note in bf.condition(age_fit, blim=5.0).notes)


def test_ices_xsa_keeps_the_tutorials_limits_unless_others_are_given(age_fit):
    def run(**limits):
        om = bf.condition(age_fit, iterations=4, seed=1, **limits)
        return bf.evaluate(om, bf.procedure("ices-xsa", estimator="perfect"), years=3, seed=1)

    default, tutorial = run(), run(bpa="0.5 bmsy")
    xr.testing.assert_identical(default.data, tutorial.data)
    assert "FLR tutorial" in default.notes[-1]
    assert run(blim=123.0).reference_points()["blim"].item() == 123
