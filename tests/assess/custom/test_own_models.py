"""Models from nothing, draws from elsewhere, and the errors that bad ones get."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import bayesfish as bf


def band(fit, name):
    return np.quantile(fit.posterior[name], [0.005, 0.995], axis=(0, 1))


@pytest.fixture(scope="module")
def plain(models, pooled):
    return bf.PyMCModel(models.plain_production).sample(pooled.stock, seed=1)


@pytest.mark.slow
def test_plain_pymc_recovers_the_truth_and_is_projected_by_its_own_draws(plain, pooled):
    assert plain.converged and not plain.warnings
    assert any("estimated from each draw" in note for note in plain.notes)
    for name in ("r", "K", "msy", "biomass_next"):
        low, high = band(plain, name)
        assert low < pooled.truth[name] < high
    last = plain.posterior.isel(year=-1)
    grown = last["biomass"] * (1 + last["r"] * (1 - last["biomass"] / last["K"])) - last["catch"]
    errors = np.log(last["biomass_next"] / grown) / last["process_sd"]
    assert float(errors.std()) == pytest.approx(1, abs=0.1)

    om = bf.condition(plain, iterations=200, seed=1, process_sd=0)
    result = bf.evaluate(
        om,
        {"MSY": bf.Procedure(estimator="perfect", rule=bf.ConstantF(f="fmsy"))},
        years=40,
        seed=1,
    )
    end = result.trajectories().query("quantity == 'b_bmsy'").iloc[-1]
    np.testing.assert_allclose(end[["lower", "upper"]].astype(float), 1, rtol=0.02)


@pytest.mark.slow
def test_loo_uses_the_models_own_density_of_the_logs(plain, pooled):
    draws = plain._draws(5)
    seen = np.log(pooled.stock.indices[0].values.values)
    mean = np.log(draws["scale"] * draws["biomass"]).values
    expected = stats.norm(mean, draws["error"].values[:, None]).logpdf(seen)
    np.testing.assert_allclose(plain._problem.log_likelihood(draws), expected)


@pytest.mark.slow
def test_every_check_runs_on_plain_pymc_or_says_why_not(plain):
    found = bf.diagnose.examine(plain, peels=1, replicates=2)
    idle = found.scorecard.query("verdict == 'not run'").set_index("check")["advice"]
    assert set(idle.index) <= {"leave_out", "jitter", "hindcast"}
    assert {"r", "K", "scale"} <= set(found.tables["prior_sensitivity"]["prior"])
    row = found.tables["hindcast"].iloc[0]
    assert row["converged"] and row["predicted"] == pytest.approx(row["observed"], rel=0.4)


@pytest.mark.slow
def test_a_saved_fit_is_projected_and_reported_without_pymc(plain, tmp_path):
    script = (
        "import sys, bayesfish as bf; fit = bf.load(sys.argv[1]); "
        "bf.report(fit, bf.forecast(fit, f=0.1, seed=1)).save(sys.argv[2]); "
        "sys.exit('pymc' in sys.modules)"
    )
    files = plain.save(tmp_path / "fit.nc"), tmp_path / "report.html"
    subprocess.run([sys.executable, "-c", script, *files], check=True)
    assert "plain_production" in files[1].read_text()


@pytest.mark.slow
def test_a_model_from_the_blocks_recovers_the_truth_and_keeps_its_curve(models, aged):
    fit = bf.PyMCModel(models.separable).sample(aged.stock, seed=1)
    assert fit.converged and not fit.warnings
    for name in ("ssb", "fbar", "recruits"):
        low, high = band(fit, name)
        assert ((low < aged.truth[name]) & (aged.truth[name] < high)).mean() > 0.85
    assert fit.residuals()["standardized"].std() == pytest.approx(0.9, abs=0.15)
    om = bf.condition(fit, iterations=50, seed=1, recruitment="beverton-holt")
    assert "from the posterior" in om.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ages", "biomass"])
def test_a_users_model_is_the_estimator_in_the_loop(models, aged, pooled, kind):
    if kind == "ages":
        stock, model, size = aged.stock, bf.PyMCModel(models.separable), "ssb"
        truth = bf.model("a4a", f="~ factor(pmin(age, 4)) + factor(year)")
    else:
        stock, model, size = pooled.stock, bf.PyMCModel(models.plain_production), "biomass"
        truth = bf.model("biodyn")
    om = bf.condition(truth.optimize(stock, seed=1, draws=2), iterations=2, seed=1, draws="best")
    seen = bf.Observation(
        index_sd=0.03, history="simulated", **{"catch_sd": 0.03} if kind == "ages" else {}
    )
    own = bf.Procedure(observation=seen, estimator=model, rule=bf.ConstantF(f=0.2))
    result = bf.evaluate(om, {"own": own}, years=3, seed=1)
    assert not result.warnings
    np.testing.assert_allclose(
        result.data["perceived_" + size][..., 0], result.data[size][..., 0], rtol=0.15
    )


def as_trace(fit, names, **groups):
    """What another sampler would give for these variables."""
    return xr.DataTree.from_dict({"posterior": fit.posterior[names], **groups})


@pytest.mark.slow
def test_draws_from_elsewhere_give_the_same_fit_and_their_own_verdict(plain, models, pooled):
    stock, names = pooled.stock, ["r", "K", "process_sd", "x", "biomass", "scale", "error"]
    fit = bf.from_pymc(as_trace(plain, names, sample_stats=plain.sample_stats), stock)
    assert fit.converged and fit.method == "nuts"
    assert fit.estimates().equals(plain.estimates())
    card = bf.diagnose.examine(fit, peels=1).scorecard.set_index("check")
    with pytest.raises(bf.InputError, match="model="):
        bf.diagnose.retrospective(fit, 1)
    assert "compute_log_likelihood" in card["advice"]["loo"]
    assert "outside bayesfish" in bf.report(fit)._repr_html_()

    stuck = plain.posterior[names] * (1 + 0.5 * (plain.posterior["chain"] == 0))
    with pytest.warns(bf.ConvergenceWarning, match="R-hat"):
        assert not bf.from_pymc(stuck, stock).converged
    with pytest.warns(bf.ConvergenceWarning, match="variational"):
        single = bf.from_pymc(
            plain.posterior[names].isel(chain=[0]), stock, model=models.plain_production
        )
    assert single.method == "imported" and single.model.build(stock)["r"] is not None
    with pytest.raises(bf.InputError, match="'biomass' has the shape"):
        bf.from_pymc(plain.posterior[names], stock.until(20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_real_trace_of_pymcs_keeps_the_observation_block(pooled):
    def schaefer(stock):
        with pm.Model() as model:
            r, K = pm.LogNormal("r", np.log(0.5), 0.1), pm.LogNormal("K", np.log(1000), 0.1)
            bf.graph.production(stock, r, K, process_sd=0.05)
            bf.graph.observe(stock, errors="student-t")
        return model

    with schaefer(pooled.stock):
        steps = pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
        trace = pm.sample(
            10,
            tune=0,
            step=steps,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    fit = bf.from_pymc(trace, pooled.stock)
    assert not fit.converged and not fit.notes
    draws = fit._draws()
    mean = np.log(draws["q__cpue"] * draws["biomass"]).values
    expected = stats.t(4, mean, draws["index_sd__cpue"].values[:, None])
    seen = np.log(pooled.stock.indices[0].values.values)
    np.testing.assert_allclose(fit._problem.log_likelihood(draws), expected.logpdf(seen))


def without_ages(**changes):
    def model(stock):
        with pm.Model() as graph:
            r = pm.LogNormal("r", -1, 0.1)
            found = {"K": 1000 + 0 * r, "biomass": np.full(len(stock.years), 500) + 0 * r}
            for name, value in (found | {n: make(r) for n, make in changes.items()}).items():
                if value is not None:
                    pm.Deterministic(name, value)
        return graph

    return model


def test_a_history_that_the_projection_would_not_follow_is_warned_of(aged, pooled):
    with pytest.warns(bf.BayesfishWarning, match="does not follow the equations"):
        bf.PyMCModel(without_ages()).optimize(pooled.stock, seed=1, draws=20)
    truth = aged.truth[["numbers", "f"]].expand_dims(chain=2, draw=10)
    with pytest.warns(bf.BayesfishWarning) as caught:
        bf.from_pymc(truth, aged.stock)
    assert not any("does not follow" in str(one.message) for one in caught)
    other_m = aged.stock.data.assign(natural_mortality=2 * aged.stock["natural_mortality"])
    with pytest.warns(bf.BayesfishWarning, match="If you changed M"):
        bf.from_pymc(truth, aged.stock.replace(data=other_m))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (without_ages(K=lambda r: None), "no variable 'K'"),
        (without_ages(biomass=lambda r: r * np.ones(26)), r"\(26,\).*`biomass_next`"),
        (without_ages(K=lambda r: r * np.ones(3)), "'K' has the shape .* one number or by year"),
        (without_ages(biomass=lambda r: r * np.arange(25)[::-1]), "'biomass' is 0 at year 25"),
        (without_ages(z=lambda r: pm.Normal("y", pt.log(-r), 1, observed=1.0)), "density of 'y'"),
        (without_ages(z=lambda r: pm.Poisson("count", 3) * r), "'count' is discrete"),
        (lambda stock: None, "returns nothing"),
        (lambda stock: stock.years[99], r"test_own_models.py, line \d+.*IndexError"),
        (lambda: None, r"function of \(stock\)"),
    ],
)
def test_a_bad_model_gets_a_clear_error(pooled, function, message):
    with pytest.raises(bf.InputError, match=message):
        bf.PyMCModel(function).sample(pooled.stock, seed=1)


@pytest.mark.parametrize(
    ("extension", "message"),
    [
        ({"natural_mortalty": lambda g, s: 0.2}, "Did you mean 'natural_mortality'"),
        ({"K": lambda g, s: 1.0}, "has no process 'K'"),
        ({"f": 0.2}, "takes a function"),
        ({"f": lambda g, s: None}, "returns nothing"),
        ({"f": lambda g, s: g["fbr"]}, "The graph has no 'fbr'"),
        ({"natural_mortality": lambda g, s: pm.HalfNormal("m", dims="year")}, r"x\[:, None\]"),
        ({"natural_mortality": lambda g, s: pm.Normal("m", -0.01)}, "'natural_mortality' is -0.01"),
        ({"catchability": lambda g, s: {"nope": 1.0}}, "names 'nope'"),
    ],
)
def test_a_bad_extension_gets_a_clear_error(aged, extension, message):
    with pytest.raises(bf.InputError, match=message):
        bf.model("a4a").extend(**extension).sample(aged.stock, seed=1)


def test_what_cannot_be_extended_says_so(aged):
    with pytest.raises(bf.InputError, match="no PyMC graph"):
        bf.XSA().extend(lambda graph, stock: None)
    with pytest.raises(bf.InputError, match=r"extend\(natural_mortality=function\)"):
        bf.model("a4a").extend(lambda graph, stock: 2 * graph["f"]).build(aged.stock)
