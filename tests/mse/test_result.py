import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf

RULE = {"estimator": "shortcut", "rule": {"use": "ices", "ftarget": "1.3 fmsy"}}


@pytest.fixture(scope="module")
def cases(make_om):
    base = make_om(iterations=700, blim="0.6 bmsy")
    failure = base.with_relations(bf.Shift(affects="recruitment", factor=0.3, end=2008))
    high_m = base.with_relations(bf.Shift(affects="natural_mortality", factor=1.3))
    return {"base": base, "high M": high_m, "failure": failure}


@pytest.fixture(scope="module")
def result(cases):
    return bf.evaluate(cases, {"ices": RULE}, years=9, seed=1, weights={"base": 3, "high M": 1})


def test_the_statistics_follow_their_definitions(result):
    data = result.data.sel(operating_model="base", year=slice(2009, 2011)).squeeze()
    below, catch = data["below_blim"].values, data["catch"].values
    by_iteration = {
        "risk1": below.mean(axis=1),
        "risk2": below.any(axis=1),
        "risk3": below[:, below.mean(axis=0).argmax()],
        "b_bmsy": data["b_bmsy"].values.mean(axis=1),
        "p_green": ((data["b_bmsy"] >= 1) & (data["f_fmsy"] <= 1)).values.mean(axis=1),
        "catch_variability": np.abs(np.diff(catch)).sum(axis=1) / catch.sum(axis=1),
    }
    table = result.performance().query("operating_model == 'base' and period == 'medium'")
    for name, values in by_iteration.items():
        row = table.set_index("statistic").loc[name]
        assert 0 < row["value"] == pytest.approx(values.mean())
        assert row["mc_se"] == pytest.approx(values.std(ddof=1) / np.sqrt(700))
    np.testing.assert_array_equal(below, data["b_bmsy"] < 0.6)
    np.testing.assert_allclose(result.kobe()[["green", "yellow", "orange", "red"]].sum(axis=1), 1)
    assert "each iteration's own equilibrium at the fitted M" in result.statistics["risk3"]


def test_the_reference_set_is_weighted_and_leaves_out_robustness_cases(result):
    table = result.performance().query("period == 'all'")
    table = table.pivot(index="statistic", columns="operating_model", values="value")
    weighted = 0.75 * table["base"] + 0.25 * table["high M"]
    means = [name for name in table.index if not name.startswith(("risk3", "median"))]
    np.testing.assert_allclose(table["reference set"][means], weighted[means])
    pooled = np.median(result.data["catch"].values[[0, 0, 0, 1]])
    assert table["reference set"]["median_catch"] == pytest.approx(pooled, rel=1e-3)
    assert table.loc["risk3", "failure"] > table.loc["risk3", "base"]
    ssb = result.data["ssb"].values[:, 0, 0, :, -1]
    band = result.trajectories().query("operating_model == 'reference set' and quantity == 'ssb'")
    pooled = np.quantile(ssb[[0, 0, 0, 1]], [0.5, 0.05, 0.95])
    np.testing.assert_allclose(band[["estimate", "lower", "upper"]].iloc[-1], pooled, rtol=0.01)


def test_summaries_alone_give_the_same_statistics(cases, result):
    light = bf.evaluate(
        cases, {"ices": RULE}, years=9, seed=1, weights=result.weights, keep=30, chunk_size=170
    )
    pd.testing.assert_frame_equal(light.performance(), result.performance(), check_exact=True)
    xr.testing.assert_identical(light.data, result.data.isel(iteration=slice(30)))
    with pytest.raises(bf.InputError, match="Only summaries"):
        light.performance({"late": (2012, 2014)})


@pytest.mark.slow
def test_a_saved_result_does_all_that_a_fresh_one_does(result, tmp_path):
    loaded = bf.load(result.save(tmp_path / "mse.nc"))
    xr.testing.assert_identical(loaded.data, result.data)
    for name in ("performance", "kobe", "counts", "reference_points"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(result, name)())
    pd.testing.assert_frame_equal(
        loaded.trajectories(history=True), result.trajectories(history=True)
    )
    late = loaded.performance({"long": (2012, 2014)}).query("period == 'long'")
    np.testing.assert_array_equal(
        late["value"], result.performance().query("period == 'long'")["value"]
    )
    assert repr(loaded) == repr(result) and loaded.specification == result.specification
    table = loaded.specification["procedures"]["ices"]["cod"]
    assert bf.procedure(**table) == bf.procedure(**RULE)


def test_tuning_finds_the_most_yield_within_a_limit_on_risk(make_om):
    om = make_om("production", 400, blim="0.8 bmsy")
    tuning = bf.tune(om, RULE, between=(0.1, 1.5), at_most=0.05, years=15, seed=1)
    assert tuning.met and tuning.confirmed and 0.04 <= tuning.achieved <= 0.05
    assert tuning.procedure.rule.ftarget == tuning.setting == f"{tuning.value:.12g} fmsy"
    bolder = tuning.procedure.replace(rule=bf.ICESRule(ftarget=f"{tuning.value * 1.05} fmsy"))

    def risks(seed):
        table = bf.evaluate(
            om, {"a": tuning.procedure, "b": bolder}, years=15, seed=seed
        ).performance()
        return table.query("period == 'all' and statistic == 'risk3'")["value"].tolist()

    assert risks(1)[0] == tuning.achieved and risks(1)[1] > 0.05 and risks(2)[0] == tuning.check


@pytest.mark.slow
def test_where_no_limit_binds_tuning_finds_fmsy(make_om):
    om = make_om("production", 3, process_sd=0)
    procedure = {"estimator": "perfect", "rule": "constant-f"}
    late = {"periods": {"late": (2060, 2065)}, "period": "late", "years": 60}
    tuning = bf.tune(om, procedure, parameter="f", between=(0.3, 1.4), at_most=1, seed=1, **late)
    assert tuning.value == pytest.approx(1, abs=0.01)


def test_tuning_to_a_probability_of_green(make_om):
    goal = {"statistic": "p_green", "equals": 0.6, "period": "long"}
    tuning = bf.tune(make_om(iterations=300), RULE, between=(0.2, 1.5), years=15, seed=1, **goal)
    assert tuning.met and tuning.achieved == pytest.approx(0.6, abs=0.005)
    assert tuning.check == pytest.approx(0.6, abs=0.08)


def test_tuning_says_when_the_goal_cannot_be_met(make_om):
    tuning = bf.tune(make_om(blim="b0"), RULE, between=(0.5, 1), at_most=0.05, years=5, seed=1)
    assert not tuning.met and not tuning.confirmed and "cannot be met" in repr(tuning)
    with pytest.raises(bf.InputError, match="Did you mean 'ftarget'"):
        bf.tune(make_om(), RULE, parameter="f_target", between=(0.5, 1), at_most=0.05, years=5)
