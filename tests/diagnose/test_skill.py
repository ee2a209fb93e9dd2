"""Predictions of hidden surveys, their scores, and the misfits that a plain report names."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import bayesfish as bf
from bayesfish.diagnose.misfits import misfits
from bayesfish.diagnose.scores import interval_scores, stacking

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


@pytest.fixture(scope="module")
def stock():
    return bf.simulate_stock(seed=1, years=25, ages=5, survival_sd=0.1).stock


def changed(stock, factor, which=slice(None)):
    indices = list(stock.indices)
    indices[which] = [i.replace(values=i.values * factor(i.values["year"])) for i in indices[which]]
    return stock.replace(indices=indices)


def test_the_score_is_the_width_and_twenty_times_the_miss():
    table = np.exp(pd.DataFrame({"observed": [0.5, 1.1, -0.2], "lower": 0.0, "upper": 1.0}))
    assert interval_scores(table) == pytest.approx({"coverage": 1 / 3, "interval_score": 3})


@given(st.floats(0.3, 0.8) | st.floats(1.25, 3))
def test_the_true_interval_scores_best(factor):
    observed = np.exp(norm.ppf(np.linspace(0.0005, 0.9995, 1000)))

    def score(reach):
        table = pd.DataFrame(
            {"observed": observed, "lower": np.exp(-reach), "upper": np.exp(reach)}
        )
        return interval_scores(table)["interval_score"]

    assert score(1.645) < score(1.645 * factor)


def test_stacking_finds_the_shares_of_a_mixture():
    values = np.r_[np.zeros(30), np.full(70, 10.0)]
    np.testing.assert_allclose(stacking(norm.logpdf(values, [[0], [10]])), [0.3, 0.7])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["state-space", "a4a", "biodyn", "xsa"])
def test_the_hidden_values_do_not_reach_their_predictions(stock, name):
    other = changed(stock, lambda year: 1 + 9 * (year > stock.years[-4]))
    first, second = (
        bf.diagnose.holdout(bf.model(name).optimize(one, seed=1, draws=200), 3, seed=1)
        for one in (stock, other)
    )
    assert list(first) == ["source", "year", "age", "observed", "estimate", "lower", "upper"]
    assert set(first["year"]) == set(stock.years[-3:])
    np.testing.assert_allclose(second["observed"], 10 * first["observed"])
    np.testing.assert_allclose(second.iloc[:, 4:], first.iloc[:, 4:], rtol=1e-6)


def test_sam_predicts_the_leagues_hidden_surveys_as_sam_did(shared):
    fit = bf.model("sam").optimize(bf.read_stock(shared("data/league/NScod")), seed=1, draws=2000)
    ours = bf.diagnose.holdout(fit, [2014, 2015, 2016], seed=1)  # SAM kept the survey of 2017
    ours["fleet"] = pd.factorize(ours["source"])[0] + 2
    theirs = pd.read_csv(shared("reference/league/NScod/sam_hidden_surveys.csv"))
    both = theirs.merge(ours, on=["year", "fleet", "age"])
    assert len(both) == len(ours) == len(theirs)
    assert (np.abs(np.log(both["estimate"]) - both["pred"]) < 0.15 * both["predSd"]).all()


@pytest.mark.slow
def test_models_of_different_families_are_ranked_and_stacked(stock):
    wrong = bf.model("a4a", f="~ factor(age) + s(year, k = 5)", fixed={"index_sd_level": 0.03})
    models = {"states": bf.model("state-space"), "too sure": wrong}
    fits = {name: model.optimize(stock, seed=1, draws=200) for name, model in models.items()}
    table = bf.diagnose.compare(fits, "holdout", peels=2)
    assert list(table["model"]) == ["states", "too sure"] and table["weight"][0] > 0.5
    assert table["held"].between(0, 1).all()
    pooled = bf.diagnose.ensemble(fits, {"states": 1, "too sure": 1}, seed=1, draws=100)
    sds = bf.condition(pooled, iterations=100, seed=1).history()["survival_sd"][:, 1]
    assert (sds > 0).sum() == 50
    fits["total"] = bf.model("biodyn").optimize(stock, seed=1, draws=200)
    assert (bf.diagnose.compare(fits, "holdout")["n"] == 6).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("state-space", "optimize"), ("production", "sample")]
)
def test_indices_that_drift_apart_are_named_at_the_top(stock, name, method):
    run = getattr(bf.model(name), method)
    assert not any("disagree" in text for text in misfits(run(stock, seed=1)))
    fit = run(changed(stock, lambda year: 1.08 ** (year - 1990), slice(1)), seed=1)
    assert "'survey_1' rose" in misfits(fit)[0]
    assert "The indices disagree" in bf.report(fit).html.partition("Estimates</h2>")[0]
