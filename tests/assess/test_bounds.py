"""Bounds and phases, which work in the same way for any graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesfish as bf
from bayesfish.cli.main import main
from bayesfish.data.write import write_lowestoft

SEPARABLE = {"f": "~ factor(age) + s(year, k = 4)", "catch_sd": "~ 1", "index_sd": "~ 1"}
# Each model, with a parameter, and bounds that exclude its estimate.
CASES = {
    "a4a": (bf.model("a4a", **SEPARABLE, starts=2), "catch_sd_level", (0.4, 0.6)),
    "state-space": (bf.model("state-space"), "recruitment_sd", (0.7, 0.9)),
    "sam": (bf.model("sam"), "logSdLogN_0", (-0.1, 0.5)),
}


@pytest.fixture(scope="module")
def stock():
    return bf.simulate_stock(seed=1, years=12, ages=4, indices=1, survival_sd=0.1, f_sd=0.1).stock


def own(stock, initval=None):
    """A history, and beside it variables whose posteriors are known."""
    with pm.Model(coords={"year": stock.years}) as model:
        for name, value in {"r": 0.5, "K": 1e6}.items():
            pm.Deterministic(name, pt.as_tensor(value))
        pm.Deterministic("biomass", pt.full(len(stock.years), 8e5), dims="year")
        pm.Normal("x", pm.Normal("level", 0, 1, initval=initval), 0.1)
        pm.Beta("share", 2, 3)
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
@pytest.mark.parametrize("name", CASES)
def test_an_estimate_on_a_bound_is_that_with_the_parameter_fixed_there(stock, name, tmp_path):
    model, parameter, (lower, upper) = CASES[name]
    bounded = model.replace(bounds={parameter: (lower, upper)}, phases={parameter: 2})
    fit = bf.load(bounded.optimize(stock, seed=1, draws=20).save(tmp_path / "fit.nc"))
    there = model.replace(fixed={parameter: lower}).optimize(stock, seed=1, draws=2)
    assert fit.model == bounded
    assert (fit.resolved_model.bounds, fit.resolved_model.phases) == (
        bounded.bounds,
        {parameter: 2},
    )
    assert fit.converged and any("The bound sets the result" in text for text in fit.warnings)
    np.testing.assert_allclose(fit.posterior[parameter], lower, rtol=1e-6)
    assert fit.statistics["nll"] == pytest.approx(there.statistics["nll"], abs=1e-3)
    np.testing.assert_allclose(fit.best["ssb"], there.best["ssb"], rtol=2e-3)
    drawn = fit._problem.sample_prior(np.random.default_rng(1), 50)[parameter]
    assert lower <= drawn.min() < drawn.max() <= upper


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
@pytest.mark.parametrize("name", ["a4a", "state-space"])
def test_the_draws_keep_the_bounds_and_so_does_the_graph(stock, name, assert_is_pymcs):
    model, parameter, (lower, upper) = CASES[name]
    model = model.replace(bounds={parameter: (lower, upper)}, phases={parameter: 2})
    fit = model.sample(stock, seed=1, chains=2, tune=100, draws=100, max_draws=100)
    drawn = fit.posterior[parameter]
    assert lower < drawn.min() < drawn.median() < (lower + upper) / 2 and drawn.max() < upper
    assert any("`phases` is not used" in note for note in fit.notes)
    assert_is_pymcs(model, stock)


@pytest.mark.slow
def test_idle_bounds_and_phases_change_no_estimate(stock):
    idle = {"bounds": {"recruitment_rho": (-0.99, 0.99)}, "phases": {"recruitment_sd": 3}}
    free, bounded = (
        bf.model("state-space", **settings).optimize(stock, seed=1, draws=2)
        for settings in ({}, idle)
    )
    for name in ("recruitment_rho", "recruitment_sd", "ssb"):
        np.testing.assert_allclose(bounded.best[name], free.best[name], rtol=2e-3)


@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
def test_bounds_truncate_a_users_priors(stock, tmp_path):
    bounds = {"level": (0.5, 2), "share": (0.2, 5)}
    model = bf.PyMCModel(own, bounds=bounds, phases={"share": 2})
    best = model.optimize(stock, seed=1, draws=5).best
    assert [best[n] for n in ("level", "x", "share")] == pytest.approx([0.5, 0.5, 1 / 3], abs=1e-3)
    fit = bf.load(model.sample(stock, seed=1).save(tmp_path / "fit.nc"))
    assert fit.model.bounds == bounds
    prior = model._problem(stock).sample_prior(np.random.default_rng(1), 1000)
    level, share = stats.truncnorm(0.5, 2), stats.beta(2, 3)
    middles = {"level": level.median(), "share": share.isf(share.sf(0.2) / 2)}
    for draws, size in ((fit.posterior, fit.statistics["ess_min"]), (prior, 250)):
        for name, middle in middles.items():
            assert float((draws[name] < middle).mean()) == pytest.approx(0.5, abs=2 / size**0.5)
        assert float((draws["x"] - draws["level"]).std()) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        ("state-space", {"bounds": {"recruitment_s": (1, 2)}}, "Did you mean 'recruitment_sd'"),
        ("sam", {"phases": {"logSdLogN": 2}}, "phases: .* no parameter 'logSdLogN'"),
        ("sam", {"bounds": {"log_f": (-3, 0)}}, "bounds.log_f: this is a random effect"),
        ("sam", {"phases": {"log_f": 2}}, "phases.log_f: this is a random effect"),
        ("a4a", {"bounds": {"f_level": (2, 1)}}, "lower one first"),
        (own, {"bounds": {"share": (2, 3)}}, "allows no value between 2 and 3"),
        (lambda stock: own(stock, 3.0), {"bounds": {"level": (0, 1)}}, "`initval` is 3"),
    ],
)
def test_what_cannot_hold_is_refused(stock, make, settings, message):
    with pytest.raises(bf.InputError, match=message):
        (bf.PyMCModel if callable(make) else bf.model)(make, **settings).optimize(stock)


@pytest.mark.slow
def test_a_study_file_gives_them(stock, tmp_path):
    write_lowestoft(stock, tmp_path / "stock")
    (study := tmp_path / "study.toml").write_text(
        '[data]\nstock = "stock"\n[fit]\nmethod = "ml"\n[model]\nuse = "sam"\n'
        "[model.bounds]\nlogSdLogN_0 = [-0.1, 0.5]\n[model.phases]\nlogSdLogN_0 = 2\n"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(study), "--out", str(tmp_path / "out")])
    fit = bf.load(tmp_path / "out" / "fit.nc")
    assert fit.best["logSdLogN_0"] == pytest.approx(-0.1)
    assert fit.model.phases == {"logSdLogN_0": 2}
