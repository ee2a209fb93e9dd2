"""Each check trips on the fault that it is for, and seldom on a sound model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf


def verdicts(fit, check, **options):
    card = bf.diagnose.examine(fit, checks=[check], **options).scorecard
    return card[card["check"] == check].set_index("name")["verdict"]


def with_last_index(stock, change):
    *others, index = stock.indices
    return stock.replace(indices=[*others, index.replace(values=change(index.values))])


def drifting(values):
    return values * 1.06 ** (values["year"] - values["year"][0])


@pytest.mark.parametrize("name", ["aged_ml", "pooled_ml"])
def test_a_drifting_q_trips_the_runs_test(name, request):
    sound = request.getfixturevalue(name)
    line = f"Runs test, {sound.stock.indices[-1].name}"
    assert verdicts(sound, "residuals")[line] == "pass"
    faulty = sound.refit(with_last_index(sound.stock, drifting))
    assert verdicts(faulty, "residuals")[line] == "fail"
    assert (verdicts(faulty, "predictive") == "fail").all()


@pytest.mark.slow
def test_unreported_recent_catch_trips_mohns_rho(simulate_aged):
    stock = simulate_aged(catch_sd=0.05, index_sd=0.1, fbar=0.6).stock
    model = bf.model("a4a", f="~ factor(pmin(age, 5)) + factor(year)", catch_sd="~ 1")
    assert (verdicts(model.optimize(stock, seed=1), "retrospective") == "pass").all()
    reported = xr.where(stock["year"] > stock.years[-7], 0.3, 1)
    data = stock.data.drop_vars("catch").assign(catch_numbers=stock["catch_numbers"] * reported)
    faulty = model.optimize(stock.replace(data=data), seed=1)
    assert verdicts(faulty, "retrospective")["Mohn's rho, SSB"] == "fail"


def test_a_smooth_index_against_the_stock_trips_mase(pooled_ml):
    def falling(values):
        return xr.ones_like(values) * 0.97 ** values["year"]

    line = f"Hindcast MASE, {pooled_ml.stock.indices[-1].name}"
    assert verdicts(pooled_ml, "hindcast")[line] != "fail"
    faulty = pooled_ml.refit(with_last_index(pooled_ml.stock, falling))
    assert verdicts(faulty, "hindcast")[line] == "fail"


@pytest.mark.slow
def test_a_tight_wrong_prior_trips_the_sensitivity_check(pooled_nuts):
    def judge(median):
        prior = {"dist": "LogNormal", "median": median, "sigma": 0.03}
        with pytest.warns(bf.BayesfishWarning, match="say little about r"):
            fit = pooled_nuts.model.replace(priors={"r": prior}).sample(pooled_nuts.stock, seed=1)
        assert not bf.diagnose.prior_sensitivity(fit).query("prior == 'r'")["passed"].all()
        return verdicts(fit, "priors")["Estimates overturned by a wider prior on r"]

    assert verdicts(pooled_nuts, "priors")["Sensitivity of status to a prior"] == "pass"
    assert (judge(0.15), judge(0.5)) == ("fail", "pass")


@pytest.mark.slow
def test_a_short_chain_trips_convergence(aged_nuts):
    assert (verdicts(aged_nuts, "convergence") == "pass").all()
    with pytest.warns(bf.ConvergenceWarning):
        short = aged_nuts.model.sample(aged_nuts.stock, seed=1, draws=30, max_draws=30)
    found = verdicts(short, "convergence")
    assert set(found[["Largest R-hat", "Smallest bulk ESS", "Smallest tail ESS"]]) == {"fail"}
    assert not bf.diagnose.convergence(short)["passed"].any()


@pytest.mark.slow
def test_an_outlier_trips_the_predictive_check_and_has_the_worst_loo(aged_nuts):
    def spoilt(values):
        return values.where((values["year"] != 2000) | (values["age"] != 2), 20 * values)

    faulty = aged_nuts.refit(with_last_index(aged_nuts.stock, spoilt))
    table = bf.diagnose.predictive_check(faulty).set_index(["source", "statistic"])
    assert table["p_adjusted"]["survey_2", "largest"] < 0.05
    worst = bf.diagnose.loo(faulty).nsmallest(1, "elpd").iloc[0]
    assert (worst["source"], worst["year"], worst["age"]) == ("survey_2", 2000, 2)


def test_an_index_that_decides_the_answer_trips_leaving_out(aged_ml):
    assert (verdicts(aged_ml, "leave_out") == "pass").all()
    faulty = aged_ml.refit(
        with_last_index(aged_ml.stock, lambda values: drifting(drifting(values)))
    )
    assert (verdicts(faulty, "leave_out") == "warn").all()


@pytest.mark.slow
def test_sound_models_pass_at_about_the_nominal_rate():
    tests, cards = [], []
    for seed in range(60):
        stock = bf.simulate_production(seed=seed, index_sd=[0.2] * 6).stock
        found = bf.diagnose.examine(
            bf.model("biodyn").optimize(stock, seed=1, draws=1), checks="residuals"
        )
        tests.append(found.tables["runs_test"])
        cards.append(found.passed)
    # Of 360 tests at up to 5%, and of 60 scorecards, with three binomial sds to spare.
    assert 0 < np.mean(~pd.concat(tests)["passed"]) < 0.085
    assert np.mean(cards) > 0.865
