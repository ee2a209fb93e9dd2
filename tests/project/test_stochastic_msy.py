"""SPiCT's stochastic reference points, against its handbook's albacore."""

import numpy as np
import pytest

import bayesfish as bf
from bayesfish.population.production import stochastic_points

STOCHASTIC = {"stochastic_msy": True, "process_sd": 0.15}


@pytest.mark.parametrize(
    ("m", "K", "n", "sd", "printed"),
    [
        (22.0086912, 174.4568860, 1.9999964, 0.0966006, (21.5429417, 86.1721662, 0.2500268)),
        (27.4846393, 144.5708260, 0.3903057, 0.1, (27.4303399, 30.8170231, 0.8901021)),
    ],
)
def test_the_points_are_those_that_spict_prints(m, K, n, sd, printed):
    r = m / K * n ** (n / (n - 1))
    np.testing.assert_allclose(stochastic_points(r, K, n - 1, sd), printed, rtol=1e-5)


def test_the_sheet_says_which_points_it_uses_and_follows_them(production_fit):
    plain, lowered = (
        bf.advise(production_fit, conditioning=how, iterations=60, seed=1)
        for how in ({"process_sd": 0.15}, STOCHASTIC)
    )
    ours, theirs = (sheet.points.set_index("point") for sheet in (plain, lowered))
    assert (ours["basis"]["fmsy"], theirs["basis"]["fmsy"][:10]) == ("Deterministic", "Stochastic")
    f = np.median(production_fit.posterior["fmsy"])
    assert theirs["value"]["fmsy"] == pytest.approx(f - (1 - f) * (0.15 / (2 - f)) ** 2, 1e-3)
    assert theirs["value"]["btrigger"] == theirs["value"]["bmsy"] / 2 < ours["value"]["btrigger"]
    assert lowered.catch != plain.catch


def test_in_the_loop_the_rule_fishes_at_the_stochastic_fmsy(production_fit):
    om = bf.condition(production_fit, iterations=2, seed=1, draws="best", **STOCHASTIC)
    f = production_fit.best["fmsy"].item()
    rule = bf.FractileRule(catch_fractile=0.5, trigger=1e-9, closure=0)
    procedure = bf.procedure(estimator="perfect", rule=rule, management_lag=0)
    rates = bf.evaluate(om, procedure, years=2, seed=1).data["harvest_rate"]
    np.testing.assert_allclose(rates[..., -1], f - (1 - f) * (0.15 / (2 - f)) ** 2)


def test_the_setting_is_never_idle_without_a_word(production_fit, age_fit):
    with pytest.warns(bf.BayesfishWarning, match="no process error"):
        bf.advise(production_fit, conditioning={"stochastic_msy": True}, iterations=20, seed=1)
    with pytest.raises(bf.InputError, match="for production models"):
        bf.condition(age_fit, iterations=5, seed=1, stochastic_msy=True)
