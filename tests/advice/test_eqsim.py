import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish.advice.eqsim import curves
from bayesfish.advice.eqsim.reading import loess
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.eqsim.simulation import Simulation
from bayesfish.population.recruitment import CURVES
from bayesfish.project.condition import trial_stock
from bayesfish.project.settings import Conditioning

QUICK = {"iterations": 100, "years": 60, "seed": 1}
AT_BLIM = {"recruitment": "segmented", "breakpoint": "blim", "seed": 1}
# From msy 0.1.19: Blim, Btrigger; Fmsy and its range; MSY, and Fp.05 without and with the rule.
EQSIM = {
    "sol.27.4": (30_828, 42_838, [0.234, 0.137, 0.339], [17_130, 0.279, 0.316]),
    "cod.27.47d20": (69_841, 97_777, [0.377, 0.246, 0.540], [96_420, 0.464, 0.541]),
    "her.27.3a47d": (874_198, 1_232_828, [0.392, 0.270, 0.491], [542_500, 0.322, 0.371]),
    "whg.27.47d": (103_560, 143_905, [0.573, 0.392, 0.734], [32_620, 0.430, 0.541]),
}


@pytest.fixture(scope="module")
def points(age_fit):
    return bf.eqsim(age_fit, precautionary=False, **QUICK)


@pytest.mark.parametrize("form", CURVES)
def test_with_no_noise_the_simulation_settles_at_the_equilibrium(age_fit, form):
    steady = age_fit.stock.data.isel(year=-1, drop=True).drop_vars(["catch", "catch_numbers"])
    fit = dataclasses.replace(
        age_fit, stock=age_fit.stock.replace(data=age_fit.stock.data.assign(steady))
    )
    model = trial_stock(fit, Conditioning(recruitment=form, draws="best", mean_years=1))
    last = (int(fit.stock.years[-1]),) * 2
    settings = EqSimSettings(iterations=20, years=400, biology_years=last, selectivity_years=last)
    simulation, f = Simulation(model, settings, 1), np.array([0.0, 0.1, 0.3])
    calm = curves.from_posterior(model, simulation.rows)._replace(sd=np.zeros(20))
    found = simulation.run(calm, f, blim=1.0, error=False)
    expected = [model.equilibrium().at(value) for value in f]
    np.testing.assert_allclose(found["ssb"], [state.ssb[0] for state in expected], rtol=1e-6)
    np.testing.assert_allclose(found["landings"], [s.landings[0] for s in expected], rtol=1e-6)


@given(st.tuples(*[st.floats(-5, 5)] * 3), st.integers(10, 60))
def test_loess_keeps_a_parabola(coefficients, count):
    x, at = np.linspace(0, 1, count), np.linspace(0, 1, 37)
    found = loess(x, np.polyval(coefficients, x), at)
    np.testing.assert_allclose(found, np.polyval(coefficients, at), atol=1e-8)


def test_the_points_keep_ices_order_and_meet_their_definitions(points):
    assert list(points.table()) == ["point", "value"] and np.isfinite(points.table()["value"]).all()
    assert points["bpa"] == pytest.approx(points["blim"] * np.exp(1.645 * 0.2))
    assert points["fmsy_lower"] < points["fmsy"] <= points["fmsy_upper"] <= points["fp05"]
    assert points["fmsy"] == min(points["fmsy_uncapped"], points["fp05"])
    assert points["fpa"] == points["fp05"] and points["btrigger"] >= points["bpa"]
    for run, name, risk in (("rule", "fp05", 0.05), ("no error", "flim", 0.5)):
        rows = points.runs[points.runs["run"] == run]
        assert np.interp(points[name], rows["f"], rows["p_below_blim"]) == pytest.approx(risk)
    assert points.basis["blim"].startswith("Proposal")


def test_a_capped_fmsy_takes_its_range_along_and_given_points_are_kept(age_fit, points):
    cap = 0.6 * points["fmsy_uncapped"]
    found = bf.eqsim(age_fit, fp05=cap, flim=9.0, **QUICK)
    assert (found["fmsy"], found["fmsy_upper"], found["flim"]) == (cap, cap, 9.0)
    run = found.runs.query("run == 'no rule'")
    at_lower, at_cap = np.interp([found["fmsy_lower"], cap], run["f"], run["landings"])
    assert at_lower / at_cap == pytest.approx(0.95, abs=0.01)


def test_btrigger_rises_only_after_five_years_at_or_below_fmsy(age_fit):
    recent = np.median(age_fit.posterior["fbar"][0, :, -5:], axis=0).max()
    low, high = (bf.eqsim(age_fit, blim=1000, fmsy=s * recent, **QUICK) for s in (0.97, 1.03))
    assert low["btrigger"] == low["bpa"] < 0.5 * high["btrigger"]


def test_each_iteration_has_its_own_draws_history(age_fit):
    """Doubling the fish of half the draws must split the unfished SSB in two."""
    best = age_fit.best.expand_dims(chain=[0], draw=[0, 1])
    sizes = best[["numbers", "ssb", "recruits", "biomass", "catch"]] * (1 + 99 * best["draw"])
    fit = dataclasses.replace(age_fit, posterior=best.assign(sizes))
    one, both = (
        bf.eqsim(f, recruitment="mean", blim=1000, sigma=0.2, draws=d, **QUICK).runs.iloc[0]
        for f, d in ((age_fit, "best"), (fit, "posterior"))
    )
    assert (
        one["ssb_lower"]
        < both["ssb_lower"]
        < one["ssb"]
        < both["ssb_upper"] / 100
        < one["ssb_upper"]
    )


def test_an_operating_model_and_its_rules_take_the_points(age_fit, points, tmp_path):
    om = bf.load(bf.condition(age_fit, points, iterations=5, seed=1).save(tmp_path / "om.nc"))
    rules = {"own": points.rule(), "named": bf.ICESRule(rebuild="blim")}
    procedures = {name: {"estimator": "perfect", "rule": rule} for name, rule in rules.items()}
    result = bf.evaluate(om, procedures, years=4, seed=1)
    np.testing.assert_allclose(*result.data["catch"].values[0])
    for name in ("fmsy", "msy", "bpa", "blim"):
        assert result.reference_points()[name].item() == points[name]
    assert bf.forecast(om, f="fpa").table()["fbar"][0] == pytest.approx(points["fpa"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"blim": 1e9}, "even unfished"),
        ({"recruitment_years": (2001, 2005)}, "5 stock-recruit pairs"),
        ({"biology_years": (1900, 2005)}, "within 1981-2005"),
        ({"blim": 5, "bpa": 3}, "swapped"),
        ({"recruitment": "rickr"}, "Did you mean 'ricker'"),
        ({"recruitment": "ricker", "breakpoint": "blim"}, "Add that"),
    ],
)
def test_bad_input_is_refused(age_fit, settings, message):
    with pytest.raises(bf.InputError, match=message):
        bf.eqsim(age_fit, **QUICK, **settings)


def test_a_risk_that_no_f_can_meet_gives_zero_and_a_warning(age_fit, points):
    with pytest.warns(bf.BayesfishWarning, match="Even at F = 0"):
        found = bf.eqsim(age_fit, blim=0.9 * points.runs["ssb"][0], recruitment="mean", **QUICK)
    assert found["fmsy"] == 0 and np.isfinite(found.table()["value"]).all()
    assert bf.advise(age_fit, found, iterations=20, seed=1).catch == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
def test_plaice_matches_eqsim(shared):
    fit = bf.read_fit(shared("data/plaice/ple4.RData"))
    forms = ["ricker", "beverton-holt", "segmented"]
    found = bf.eqsim(fit, recruitment=forms, **QUICK).curves[["a", "b", "sd"]].to_numpy().copy()
    found[1, :2] = found[1, 0] / found[1, 1], 1 / found[1, 1]
    expected = [
        [5.19711, 1.65466e-6, 0.48348],
        [13.4421, 1.06406e-5, 0.47448],
        [4.87293, 203_391, 0.47872],
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    years = dict.fromkeys(["biology_years", "selectivity_years"], (2008, 2017))
    grid = {"f": np.linspace(0, 0.8, 33), "iterations": 4000}
    points = bf.eqsim(fit, blim=203_391, btrigger=1.4 * 203_391, **years, **grid, **AT_BLIM)
    np.testing.assert_allclose(
        [points.curves["rho"][0], *points.uncapped.values(), points["msy"], points["fp05"]],
        [0.409, 0.207, 0.143, 0.289, 0.427, 0.511, 93_800, 0.485],
        rtol=0.02,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
@pytest.mark.parametrize("name", EQSIM)
def test_ices_stocks_match_eqsim(shared, name):
    blim, btrigger, peak, others = EQSIM[name]
    years = dict.fromkeys(["biology_years", "selectivity_years"], (2011, 2020))
    fit = bf.read_fit(shared(f"data/ices-stocks/{name}.rds"))
    points = bf.eqsim(fit, blim=blim, btrigger=btrigger, **years, **AT_BLIM)
    np.testing.assert_allclose(list(points.uncapped.values())[:3], peak, rtol=0.05)
    np.testing.assert_allclose(
        [points["msy"], points.uncapped["fp05"], points["fp05"]], others, rtol=0.03
    )
