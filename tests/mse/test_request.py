"""What a manager's request asks for: grids, flexibilities, objectives and a short summary."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
ICES = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())


@pytest.fixture(scope="module")
def om():
    return bf.life_history(iterations=60, seed=1)


def run(om, procedure, years=8, **options):
    return bf.evaluate(om, procedure, years=years, seed=1, **options)


def one(om, procedure, **options):
    return run(om, {"it": procedure}, **options).data.squeeze()


def value(result, statistic, period="all"):
    table = result.performance()
    return table[(table["statistic"] == statistic) & (table["period"] == period)]["value"].values


@pytest.fixture(scope="module")
def gridded(om):
    return run(om, bf.grid(ICES, ftarget=[0.05, 0.15, 1.0], estimator__sd=[0.1, 0.3]))


def test_a_cell_of_a_grid_is_that_procedure(om, gridded):
    alone = ICES.replace(rule=bf.ICESRule(ftarget=0.15), estimator=bf.Shortcut(sd=0.3))
    row = gridded.factors().query("ftarget == 0.15 and estimator__sd == 0.3")
    cell = gridded.data["catch"].sel(procedure=row["procedure"].item())
    np.testing.assert_array_equal(cell.squeeze(), one(om, alone)["catch"])
    with pytest.raises(bf.InputError, match="no setting 'ftaget'"):
        bf.grid(ICES, ftaget=[1])


def test_the_heat_map_and_the_summary_mark_the_best_safe_cell(gridded, tmp_path):
    table = bf.load(gridded.save(tmp_path / "mse.nc")).objectives()
    assert 0 < table["met"].sum() < 6
    best = table.loc[table.query("met")["catch"].idxmax(), "procedure"]
    axes = bf.plot.grid(gridded).axes
    assert len(axes[0].patches) == table["met"].sum()
    assert sum("*" in text.get_text() for text in axes[0].texts) == 1
    page = bf.summary_for_managers(gridded, tmp_path / "a.html").read_text()
    assert f"&#39;{best}&#39; gives the most catch" in page


def test_operating_models_are_crossed_with_the_same_draws(age_fit):
    models = bf.grid(age_fit, recruitment=["ricker", "mean"], max_f=[1, 2], iterations=4)
    factors = run(models, ICES, 2).factors("operating_model")
    assert factors[["recruitment", "max_f"]].values.tolist()[1:3] == [["ricker", 2], ["mean", 1]]
    assert len({model.seed for model in models.values()}) == 1


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 0.5), st.floats(0.1, 1.5))
def test_banking_creates_and_loses_no_fish(om, share, limit):
    flexible = bf.Implementation(banking=share, suspend_below=f"{limit:.3f} bmsy")
    data = one(om, ICES.replace(rule=bf.ICESRule(ftarget=0.1, blim="bpa"), implementation=flexible))
    owed = (data["tac"] - data["catch"]).cumsum("year")
    np.testing.assert_allclose(data["balance"], owed, atol=1e-5 * data["tac"].max().item())


def test_banking_goes_by_turns_unless_it_is_suspended(om):
    steady = {"rule": bf.ConstantCatch(catch=10), "first_tac": 10}
    catch = one(om, bf.Procedure(**steady, implementation={"banking": 0.1}), years=5)["catch"]
    np.testing.assert_allclose(catch[0], [10, 9, 12, 8, 12])
    never = {"banking": 0.1, "suspend_below": "9 b0"}
    catch = one(om, bf.Procedure(**steady, estimator="perfect", implementation=never))["catch"]
    np.testing.assert_allclose(catch, 10)


@pytest.mark.parametrize(("below", "share"), [({"below_blim": 0.25}, 0.25), ({"floor": 0.6}, 0.6)])
def test_f_has_a_floor_below_blim(om, below, share):
    rule = bf.ICESRule(ftarget=0.2, btrigger="20 b0", blim="9 b0", **below)
    np.testing.assert_allclose(one(om, ICES.replace(rule=rule))["advised_f"][:, 1:], 0.2 * share)


def test_escapement_leaves_its_biomass_unless_the_cap_binds():
    om = bf.life_history(iterations=1, seed=1, recruitment_sd=0)
    rule = bf.EscapementRule(escapement="0.9 bmsy", fcap=0.4)
    data = one(om, bf.Procedure(estimator="perfect", rule=rule), years=25)
    assert data["advised_f"].max() <= 0.4
    np.testing.assert_allclose(data["b_bmsy"][-5:], 0.9, rtol=1e-4)


def test_the_index_target_rule_follows_its_formula():
    stock = bf.simulate_production(seed=1).stock
    om = bf.condition(bf.model("biodyn").optimize(stock, seed=1, draws=5), iterations=1, seed=1)
    index = stock.indices[0].values.values
    tac = one(om, bf.Procedure(rule=bf.IndexTarget(multiple=1.2), first_tac=50))["tac"]
    assert tac[1] == pytest.approx(50 * (1 + 0.5 * (index[-3:].mean() / index.mean() / 1.2 - 1)))


def test_a_users_stage_keeps_a_state_and_sees_the_estimate(om):
    def counting(data, state, step=1.0):
        state["count"] = state.get("count", 0 * data["last_tac"]) + step
        if (data["iteration"] == 3).any() and data["advice_year"] == om.first_year + 2:
            raise ValueError("this one fails")
        return state["count"]

    def cautious(tac, normal, estimate):
        return tac * xr.where(estimate["biomass"] > 0, 0.5, 1)

    own = bf.Procedure(estimator="perfect", rule=counting, implementation=cautious, first_tac=8)
    data = run(om, bf.grid(own, step=[2.0]), 4, chunk_size=25).data.squeeze()
    np.testing.assert_allclose(
        data["catch"][[0, 3, 59]], [[8, 1, 2, 3], [8, 1, 1, 2], [8, 1, 2, 3]]
    )


def test_kernel_residuals_have_the_variance_of_the_smoothed_sample(age_fit):
    how = {"recruitment": "mean", "deviations": "kernel", "draws": "best"}
    om = bf.condition(age_fit, iterations=20_000, seed=1, **how)
    past = np.log(age_fit.best["recruits"].values)
    width = 0.9 * min(past.std(ddof=1), np.ptp(np.quantile(past, [0.25, 0.75])) / 1.34) / 25**0.2
    future = np.log(bf.forecast(om, years=5, seed=1).data["recruits"].values)
    assert future.var() == pytest.approx(past.var() + width**2, rel=0.03)


def test_the_statistics_are_those_of_the_futures(om):
    mine = {"peak": lambda data: data["catch"].max("year")}
    result = run(om, ICES, statistics=mine, chunk_size=25)
    data = {name: values.values.squeeze() for name, values in result.data.items()}
    expected = {
        "median_catch": np.median(data["catch"]),
        "median_biomass": np.median(data["ssb"]),
        "lowest_b_bmsy": data["b_bmsy"].min(axis=1).mean(),
        "tac_change": np.abs(data["tac"][:, 1:] / data["tac"][:, :-1] - 1).mean(),
        "peak": data["catch"].max(axis=1).mean(),
    }
    assert {name: value(result, name).item() for name in expected} == pytest.approx(expected)
    assert len(bf.plot.trade_offs(result, [("peak", "risk3")]).axes) == 1


def test_objectives_leave_out_the_years_that_no_rule_can_affect(om):
    year = om.first_year
    aims = [{"at_most": 0.05}, {"statistic": "p_green", "at_least": 0.6, "start": year + 5}]
    result = run(om, ICES, objectives=aims)
    data, table = result.data.squeeze(), result.objectives()
    green = (data["b_bmsy"] >= 1) & (data["f_fmsy"] <= 1)
    expected = [data["below_blim"].mean("iteration")[2:].max(), green[:, 5:].mean()]
    np.testing.assert_allclose(table["value"], expected)
    assert f"risk 3 at most 5% in {year + 2}-{year + 7}" in repr(result)
    with pytest.raises(bf.InputError, match=r"Give 0\.05 for 5%"):
        run(om, ICES, objectives=[{"at_most": 5}])


@pytest.mark.slow
def test_two_parameters_are_tuned_at_least_as_well_as_a_grid(om):
    ranges = {"ftarget": (0.3, 2), "btrigger": (0.5, 3)}
    goal = {"parameter": list(ranges), "between": list(ranges.values()), "at_most": 0.1}
    tuned = bf.tune(om, ICES, years=8, seed=1, **goal)
    found = run(om, tuned.procedure)
    cells = bf.grid(ICES, ftarget=["0.3 fmsy", "1.15 fmsy"], btrigger=["0.5 bpa", "3 bpa"])
    others = run(om, cells)
    assert tuned.settings.keys() == ranges.keys() and value(found, "risk3") <= 0.1
    assert value(found, "catch") >= value(others, "catch")[value(others, "risk3") <= 0.1].max()


def test_new_data_are_placed_among_the_simulated_ones(tmp_path):
    stock = bf.simulate_production(seed=1).stock
    fit = bf.model("biodyn").optimize(stock.until(stock.years[-4]), seed=1, draws=200)
    result = run(bf.condition(fit, iterations=1000, seed=1), "rb", 4)
    result = bf.load(result.save(tmp_path / "mse.nc"))
    index = stock.indices[0]
    crashed = index.replace(values=index.values.where(index.values["year"] < stock.years[-1], 1e-9))
    found = bf.exceptional_circumstances(result, stock.replace(indices=[crashed]), interval=0.9)
    last = found.table.iloc[-1]
    assert (last["series"], last["percentile"], last["outside"]) == (index.name, 0, True)
    simulated = result._inputs["simulated_indices"]["index"].values.squeeze()[:, 2]
    assert last["lower"] == pytest.approx(np.quantile(simulated, 0.05), rel=0.01)
    assert 0.1 < found.false_alarm_rate < 0.1 * len(found.table)


@pytest.mark.slow
def test_a_study_has_grids_and_objectives(tmp_path):
    rule = {"name": "A", "estimator": "shortcut", "rule": "ices"}
    case = {"name": "life", "life_history": {"max_age": 6}}
    mse = {
        "iterations": 10,
        "years": 5,
        "objectives": [{"statistic": "p_green", "at_least": 0.2}],
        "procedures": [
            rule | {"grid": {"ftarget": [0.1, 0.2, 0.3], "estimator": {"sd": [0, 0.1, 0.2]}}}
        ],
        "operating_models": [case | {"grid": {"life_history": {"steepness": [0.6, 0.9]}}}],
    }
    (tmp_path / "study.toml").write_text(tomli_w.dumps({"mse": mse}))
    study = bf.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert len(study.summary["objectives"]) == 9
    factors = pd.read_csv(tmp_path / "out" / "operating_model_factors.csv")
    assert factors["life_history.steepness"].tolist() == [0.6, 0.9]
    for name in ("managers.html", "report.html"):
        assert "P(green) at least 20%" in (tmp_path / "out" / name).read_text()
