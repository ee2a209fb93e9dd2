"""The sampler against importance sampling and a known truth, and the checks that follow a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bayesfish as bf
from bayesfish.diagnose.state_residuals import independence


def test_the_samplers_coordinates_keep_the_posterior(small, assert_keeps_the_posterior):
    model = bf.model("state-space", q="~ factor(age) + rw(year)")
    assert_keeps_the_posterior(model, small.stock, 0.01, 0.02)


@pytest.mark.slow
def test_nuts_agrees_with_importance_sampling(small):
    """With the variances held, the normal approximation is close enough to be reweighted."""
    free = bf.model("state-space").optimize(small.stock, seed=1, draws=2)
    variances = [
        name for name, role in free._problem.graph.form.roles.items() if role == "variance"
    ]
    fixed = {name: float(free.best[name]) for name in variances if not free.best[name].ndim}
    model = bf.model("state-space", catch_sd="~ 1", index_sd="~ 1", fixed=fixed)
    problem, rng = model._problem(small.stock), np.random.default_rng(1)
    optimum = problem.maximize(rng)
    root = np.linalg.cholesky(optimum.covariance())
    noise = rng.standard_normal((20_000, len(root)))
    theta = optimum.theta + noise @ root.T
    weights = softmax([problem.log_density(one)[0] for one in theta] + (noise**2).sum(axis=1) / 2)
    fit = model.sample(small.stock, seed=1)
    error = np.sqrt((weights**2).sum() + 1 / fit.statistics["ess_min"])
    assert fit.converged and error < 0.15
    for name in ("ssb", "fbar"):
        ours, theirs = np.log(fit._draws()[name].values), np.log(problem.derive(theta)[name].values)
        assert (np.abs(ours.mean(axis=0) - weights @ theirs) < 4.5 * error * ours.std(axis=0)).all()


@pytest.mark.slow
def test_the_default_converges_and_holds_the_truth(small, small_fit):
    assert small_fit.converged and not small_fit.warnings
    for name in ("ssb", "fbar", "recruits"):
        low, high = np.quantile(small_fit.posterior[name], [0.001, 0.999], axis=(0, 1))
        assert ((low < small.truth[name]) & (small.truth[name] < high)).all()


def test_fleets_are_told_apart():
    made = bf.simulate_stock(seed=2, years=20, ages=6, fleets=2, catch_sd=0.05, index_sd=0.1)
    fit = bf.model("state-space").optimize(made.stock, seed=1, draws=10)
    shares = (one["f_by_fleet"] / one["f"] for one in (fit.best, made.truth))
    np.testing.assert_allclose(*(share.mean("year")[:, :-2] for share in shares), atol=0.03)


def test_one_step_residuals_are_sams(cod_sam, shared):
    theirs = pd.read_csv(shared("reference/sam/cod/one_step_residuals.csv"))
    ours = bf.diagnose.one_step_residuals(cod_sam)
    ours["fleet"] = pd.factorize(ours["source"])[0] + 1
    both = theirs.merge(ours, on=["year", "fleet", "age"]).query("year > 1964")
    assert len(both) == (ours["year"] > 1964).sum()
    # The first survey is in 1983, so three years of catch leave the oldest ages with barely a mode.
    loose = (both["year"] == 1965) & (both["age"] >= 5)
    assert (np.abs(both["standardized"] - both["residual"]) < np.where(loose, 0.1, 0.02)).all()


@pytest.mark.slow
def test_the_residuals_are_white_where_the_model_is_right_and_not_where_it_is_wrong():
    stock = bf.simulate_stock(seed=1, years=40, ages=6, survival_sd=0.1, index_rho=0.8).stock
    right, wrong = (
        bf.model("state-space", index_correlation=form).optimize(stock, seed=1, draws=20)
        for form in ("ar1", "none")
    )
    for table in (bf.diagnose.one_step_residuals(right), bf.diagnose.process_residuals(right)):
        assert table["standardized"].std() == pytest.approx(1, abs=0.15)
    tests = [independence(bf.diagnose.one_step_residuals(fit)) for fit in (right, wrong)]
    by_age = [
        t.query("statistic == 'ages' and source == 'survey_1'")["value"].item() for t in tests
    ]
    assert abs(by_age[0]) < 0.25 < by_age[1]
    card = bf.diagnose.examine(wrong, checks="residuals").scorecard.set_index("name")
    assert card["verdict"]["One-step-ahead residuals are independent"] == "fail"
    assert "move together at all ages" in bf.report(wrong)._contents.misfits[-1]


@pytest.mark.slow
def test_every_check_runs_on_a_saved_fit(small_fit, tmp_path):
    fit = bf.load(small_fit.save(tmp_path / "fit.nc"))
    found = bf.diagnose.examine(fit, refits=False)
    refitting = {"retrospective", "hindcast", "leave_out", "jitter", "self_test"}
    assert set(found.scorecard.query("verdict == 'not run'")["check"]) == refitting
    best = fit.model.optimize(fit.stock, seed=1, draws=100)
    card = bf.diagnose.examine(best, checks=refitting, peels=2, replicates=2, starts=2).scorecard
    assert set(card.query("verdict != 'not run'")["check"]) == refitting - {"leave_out"}
    assert not card["unconverged"].any()
    total = bf.diagnose.profile(best, "ssb", points=5).query("component == 'total'")
    assert total["converged"].all() and total["delta"].to_numpy().argmin() == 2


@pytest.mark.parametrize("name", ["sam", "state-space"])
def test_the_model_is_the_estimator_in_the_loop(small, name):
    om = bf.condition(bf.model(name).optimize(small.stock, seed=1, draws=20), iterations=3, seed=1)
    seen = bf.Observation(index_sd=0.05, catch_sd=0.05)
    own = bf.Procedure(observation=seen, estimator=name, rule=bf.ConstantF(f=0.2))
    result = bf.evaluate(om, {"own": own}, years=5, seed=1)
    assert not result.warnings
    data = result.data.squeeze()
    np.testing.assert_allclose(data["perceived_ssb"][:, :-2], data["ssb"][:, :-2], rtol=0.5)


def test_an_sd_near_zero_is_not_drawn_beyond_what_the_likelihood_allows(small):
    with pytest.warns(bf.BayesfishWarning, match="cannot tell logSdLogN_1 from a limit"):
        fit = bf.model("sam").optimize(small.stock, seed=1, draws=200)
    highest = float(fit.posterior["logSdLogN_1"].max())
    there = bf.model("sam", fixed={"logSdLogN_1": highest}).optimize(small.stock, seed=1, draws=2)
    assert there.statistics["nll"] - fit.statistics["nll"] < 8  # four standard errors


def test_a_stock_that_overflows_is_not_projected_in_silence(small):
    fit = bf.model("state-space").optimize(small.stock, seed=1, draws=20)
    om = bf.condition(fit, iterations=10, seed=1, process_sd=1000)
    with pytest.warns(bf.BayesfishWarning, match="not a number, in"):
        bf.evaluate(om, bf.Procedure(rule=bf.ConstantCatch(catch=1)), years=5, seed=1)
    with pytest.warns(bf.BayesfishWarning, match="not a number, in"):
        bf.forecast(om, f=0.2, years=5, seed=1)
