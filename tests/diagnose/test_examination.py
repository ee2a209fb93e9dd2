from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.diagnose.examination import CHECKS

SMALL = {"peels": 2, "replicates": 2, "starts": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "not_run"),
    [
        ("aged_ml", {"priors", "loo"}),
        ("pooled_ml", {"priors", "loo"}),
        pytest.param("aged_nuts", {"jitter"}, marks=pytest.mark.slow),
        pytest.param("pooled_nuts", {"jitter"}, marks=pytest.mark.slow),
    ],
)
def test_every_check_runs_on_a_loaded_fit_or_says_why_not(name, not_run, request, tmp_path):
    fit = bf.load(request.getfixturevalue(name).save(tmp_path / "fit.nc"))
    card = bf.diagnose.examine(fit, **SMALL).scorecard
    assert tuple(card["check"].unique()) == CHECKS
    assert set(card["check"][card["verdict"] == "not run"]) == not_run
    assert list(card["value"].isna()) == list(card["verdict"] == "not run")
    assert list(card["advice"] == "") == list(card["verdict"] == "pass")
    assert not card["unconverged"].any()


@pytest.mark.slow
def test_the_same_seed_gives_the_same_tables_alone_or_together(aged_ml):
    together = bf.diagnose.examine(aged_ml, seed=5, **SMALL).tables["self_test"]
    pd.testing.assert_frame_equal(together, bf.diagnose.self_test(aged_ml, 2, seed=5))
    assert not together.equals(bf.diagnose.self_test(aged_ml, 2, seed=6))


def test_a_peel_is_a_fit_to_the_earlier_data(aged_ml):
    table = bf.diagnose.retrospective(aged_ml, 2).query("peel == 2 and quantity == 'ssb'")
    earlier = aged_ml.model.optimize(aged_ml.stock.until(2002), seed=1)
    np.testing.assert_allclose(table["estimate"], earlier.best["ssb"], rtol=1e-4)


@pytest.mark.parametrize("name", ["aged_ml", "pooled_ml"])
def test_a_hindcast_never_sees_what_it_predicts(name, request):
    fit = request.getfixturevalue(name)
    last = fit.stock.years[-1]
    changed = [
        index.replace(values=index.values.where(index.values["year"] < last, 5 * index.values))
        for index in fit.stock.indices
    ]
    before = bf.diagnose.hindcast(fit, 1)
    after = bf.diagnose.hindcast(fit.refit(fit.stock.replace(indices=changed)), 1)
    np.testing.assert_allclose(after["observed"], 5 * before["observed"])
    pd.testing.assert_frame_equal(after[["predicted", "naive"]], before[["predicted", "naive"]])
    np.testing.assert_allclose(before["naive"][0], fit.stock.indices[0].values[-2].values.flat[0])


def test_a_hindcast_equals_a_prediction_from_a_shorter_index(pooled_ml):
    stock = pooled_ml.stock
    shorter = [index.replace(values=index.values[:-1]) for index in stock.indices]
    best = pooled_ml.refit(stock.replace(indices=shorter)).best
    expected = best["q"] * (best["biomass"][-1] + best["biomass_next"]) / 2
    np.testing.assert_allclose(bf.diagnose.hindcast(pooled_ml, 1)["predicted"], expected, rtol=1e-4)


def test_refits_that_do_not_converge_are_marked(simulate_aged):
    with pytest.warns(bf.ConvergenceWarning):
        fit = bf.XSA(max_iterations=8).optimize(simulate_aged().stock)
    found = bf.diagnose.examine(fit, checks="retrospective", peels=3)
    lines = found.scorecard.query("check == 'retrospective'")
    assert list(lines["unconverged"]) == [3, 3] and "pass" not in set(lines["verdict"])
    assert found.tables["retrospective"]["note"].str.contains("NOT converged").all()


def test_a_refused_refit_is_kept_with_its_reason(simulate_aged):
    stock = simulate_aged(indices=1).stock
    short = stock.indices[0].replace(values=stock.indices[0].values[-3:])
    fit = bf.XSA(fse=0.5).optimize(stock.replace(indices=[short]))
    table = bf.diagnose.retrospective(fit, 3)
    refused = table[table["peel"] == 3]
    assert refused["estimate"].isna().all() and refused["note"].str.contains("has none").all()
    assert bf.diagnose.mohns_rho(table)["peels"].eq(1).all()


def test_jitter_finds_an_optimum_that_the_fit_missed(aged_ml):
    missed = replace(aged_ml, statistics={"nll": aged_ml.statistics["nll"] + 2})
    card = bf.diagnose.examine(missed, checks="jitter", starts=2).scorecard.query(
        "check == 'jitter'"
    )
    assert card["value"].iloc[0] == pytest.approx(2, abs=1e-4)
    assert card["verdict"].iloc[0] == "fail"


@pytest.mark.slow
def test_the_self_test_recovers_a_sound_model(pooled_ml):
    summary = bf.diagnose.self_test_summary(bf.diagnose.self_test(pooled_ml, 40))
    assert summary["bias"].abs().max() < 0.05
    assert 0.8 < summary["coverage"].mean() < 0.98


def test_about_nine_in_ten_observations_lie_in_their_intervals(aged_nuts):
    assert 0.87 < bf.diagnose.predictive_intervals(aged_nuts)["inside"].mean() < 0.98


def test_residual_columns_for_the_plots(aged_ml):
    table = bf.diagnose.residuals(aged_ml).query("source == 'survey_1'")
    one_age = table.query("age == 2")
    np.testing.assert_array_equal(one_age["previous"], one_age["residual"].shift())
    assert table.sort_values("standardized")["normal_quantile"].is_monotonic_increasing
    row = bf.diagnose.runs_test(aged_ml, by_age=True).query("source == 'survey_1' and age == 2")
    centred = (one_age["residual"] - one_age["residual"].mean()).to_numpy()
    assert row["lag1"].item() == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred))
    assert row["rmse"].item() == pytest.approx(np.sqrt(np.mean(one_age["residual"] ** 2)))


def test_process_deviations(pooled_nuts, pooled_ml):
    table = bf.diagnose.process_deviations(pooled_nuts)
    assert set(table["process"]) == {"biomass"} and len(table) >= len(pooled_nuts.stock.years) - 1
    assert bf.diagnose.process_deviations(pooled_ml).empty


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit: bf.diagnose.examine(fit, checks=["retrospectives"]),
            "Did you mean 'retrospective'",
        ),
        (lambda fit: bf.diagnose.examine(fit, peels=0), "peels is 0"),
        (lambda fit: bf.diagnose.examine(fit.stock), "needs a Fit"),
        (lambda fit: bf.diagnose.retrospective(fit, 20), "fewer peels"),
        (lambda fit: bf.diagnose.loo(fit), "NUTS"),
    ],
)
def test_bad_requests_are_refused(aged_ml, call, message):
    with pytest.raises(bf.InputError, match=message):
        call(aged_ml)
