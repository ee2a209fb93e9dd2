import numpy as np
import pytest
from scipy.stats import norm

import bayesfish as bf
from bayesfish.advice.fractile import FractileRule
from bayesfish.project.dynamics import ProductionPopulation
from bayesfish.project.rules import Evidence

GROWTH = {"linf": 100, "k": 0.15}
EXACT = {"index_sd": 0, "catch_sd": 0}


def first_tac(make_om, family, **procedure):
    om = make_om(family, 3)
    result = bf.evaluate(om, bf.procedure(**procedure), years=4, seed=1)
    return om._models[0].stock, result.data["tac"].values[0, 0, 0]


def test_rb_and_chr_follow_their_formulas_and_rb_holds_for_two_years(make_om):
    stock, tacs = first_tac(make_om, "production", rule={"use": "rb", "stability": (0, 9)})
    index, catch = stock.indices[0].values.values, stock["catch"].values
    b = min(1, index[-1] / (1.4 * index.min()))
    expected = catch[-1] * index[-2:].mean() / index[-5:-2].mean() * b * 0.5
    np.testing.assert_allclose(tacs[:, 1:3], expected)
    assert (tacs[:, 3] != tacs[:, 2]).all()
    _, tacs = first_tac(make_om, "production", use="chr", rule={"stability": (0, 9)})
    np.testing.assert_allclose(tacs[:, 1], index[-1] * np.mean(catch / index) * b * 0.5)
    assert (tacs[:, 2] != tacs[:, 1]).all()


def test_rfb_sees_the_mean_length_fall_under_heavy_fishing(make_om, run):
    om, settings = make_om(iterations=3, recruitment_sd=0), {"stability": (0, 9), "multiplier": 1}

    def f(catch):
        """The change in the length indicator, which is all that sets rfb apart from rb."""
        how = {"observation": EXACT, "management_lag": 0, "every": 6}
        how["implementation"] = lambda tac, normal: 0 * tac + catch
        rfb, rb = (
            run(om, 7, rule={"use": use, **settings, **GROWTH}, **how)["tac"]
            for use in ("rfb", "rb")
        )
        ratio = (rfb / rb).values
        return ratio[:, 6] / ratio[:, 0] ** 2

    usual = float(make_om()._models[0].stock["catch"][-1])
    assert (f(0.05 * usual) > 1.02 * f(usual)).all()


@pytest.mark.parametrize(
    ("family", "procedure", "message"),
    [
        ("age", {"use": "rfb"}, "linf: This setting is needed"),
        ("production", {"use": "rfb", "rule": GROWTH}, "operating model with ages"),
        ("age", {"rule": {"use": "chr", "harvest_rate": 2}}, "units of one index"),
        ("age", {"rule": "fractile"}, "needs an estimate"),
        (
            "age",
            {"estimator": "perfect", "rule": {"use": "ices", "ftarget": "fpa"}},
            "from `eqsim`",
        ),
    ],
)
def test_a_rule_that_cannot_be_fed_is_refused(make_om, family, procedure, message):
    with pytest.raises(bf.InputError, match=message):
        first_tac(make_om, family, **procedure)


@pytest.mark.parametrize("b", [1.2, 0.4, 0.25])
def test_the_fractile_rule_on_lognormal_draws_has_its_closed_form(b):
    z, cautious = norm.ppf((np.arange(2001) + 0.5) / 2001), norm.ppf(0.65)
    biomass, f, one = 500 * b * np.exp(0.3 * z), 0.3 * np.exp(-0.1 * z), np.ones(len(z))
    stock = ProductionPopulation(biomass, 0.4 * one, 1000 * one, one, "discrete")
    points = {"fmsy": 0.2 * one, "bmsy": 500 * one}
    evidence = Evidence(biomass, points, one, {}, None, stock, f, len(z))
    at_fmsy = 0.2 * 500 * b * np.exp(-cautious * 0.2)
    found = FractileRule()._advise(evidence)
    np.testing.assert_allclose(found, at_fmsy * min(1, b / 0.5) * (b >= 0.3), rtol=1e-3)
    earlier = FractileRule(biomass_fractile=0.35, f_fractile=0.35, closure=0)
    share = np.exp(-cautious * 0.1) * min(1, b * np.exp(-cautious * 0.3) / 0.5)
    np.testing.assert_allclose(earlier._advise(evidence), at_fmsy * share, rtol=1e-3)


def test_the_fractile_rule_keeps_f_below_fmsy_in_the_loop(make_om, run):
    data = run(make_om("production", 4, process_sd=0), 12, use="fractile", estimator="perfect")
    np.testing.assert_allclose(data["f_fmsy"][:, -1], np.exp(norm.ppf(0.35) * 0.2))


def test_the_ices_rule_rebuilds_or_closes(make_om, run):
    om, known = make_om("production", 1, process_sd=0), {"estimator": "perfect", "years": 3}
    closed = run(om, rule=bf.ConstantF(f=0), **known)["biomass"].values[0]
    assert closed[2] > closed[1]
    for level in (closed[1:].mean(), 1.01 * closed[2]):
        data = run(om, rule=bf.ICESRule(ftarget="2 fmsy", rebuild=level), **known)
        assert data["biomass"][0, 2] == pytest.approx(min(level, closed[2]))
