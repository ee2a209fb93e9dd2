import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf


def test_the_forecast_matches_flash(plaice_ml, shared):
    expected = pd.read_csv(shared("reference/plaice_forecast.csv"), index_col="year")
    curve = {"recruitment_a": 1.2e6, "recruitment_b": 6e4, "recruitment_sd": 0}
    om = bf.condition(plaice_ml, iterations=1, draws="best", **curve)
    catch, f = (expected["value"][expected["target"] == kind] for kind in ("catch", "fbar"))
    found = bf.forecast(om, catch=catch, f=f).data.isel(iteration=0)
    for name in ("recruits", "ssb", "fbar", "catch", "landings"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)


@pytest.fixture(params=["age", "production"])
def om(request):
    fit = request.getfixturevalue(f"{request.param}_fit")
    return bf.condition(fit, iterations=40, seed=1, blim="0.6 bmsy")


@pytest.mark.parametrize("curve", ["beverton-holt", "ricker", "segmented", "mean", None])
def test_fishing_at_fmsy_ends_at_msy(age_fit, production_fit, curve):
    settings = {"recruitment": curve, "recruitment_sd": 0} if curve else {}
    om = bf.condition(age_fit if curve else production_fit, iterations=5, seed=1, **settings)
    points = om.reference_points(by_iteration=True).query("point == 'msy'")
    # A segmented curve's MSY can lie on its edge, below which the stock never recovers.
    data = bf.forecast(om, f=[0] * 20 + ["fmsy"], years=400).data.isel(year=-1)
    np.testing.assert_allclose([data["b_bmsy"], data["f_fmsy"]], 1, rtol=1e-4)
    np.testing.assert_allclose(data["landings"], points["landings"], rtol=1e-4)


def test_targets_are_met_and_zero_is_exact(om):
    first, most = om.first_year, om.reference_points().set_index("point").loc["msy", "landings"]
    catch, landings = {first: 0, first + 1: most / 2}, {str(first + 2): most / 3}
    data = bf.forecast(om, catch=catch, landings=landings, f={first + 3: 0}, years=5, seed=1).data
    assert (data[["catch", "f_fmsy"]].isel(year=[0, 3]).to_dataarray() == 0).all()
    assert np.isfinite(data.to_dataarray()).all()
    np.testing.assert_allclose(data["catch"][:, 1], most / 2, rtol=1e-10)
    np.testing.assert_allclose(data["landings"][:, 2], most / 3, rtol=1e-10)
    np.testing.assert_allclose(data["f_fmsy"][:, 4], om.history()["f_fmsy"][:, -3:].mean("year"))


def test_a_catch_that_the_stock_cannot_give_is_capped_and_recorded(om):
    with pytest.warns(bf.BayesfishWarning, match="100% of the iterations"):
        found = bf.forecast(om, catch=1e9, years=30, seed=1)
    assert found.data["capped"].all() and np.isfinite(found.data.to_dataarray()).all()
    np.testing.assert_allclose(found.data["shortfall"] + found.data["catch"], 1e9)


def test_with_no_catch_weight_the_target_is_shown_beside_what_was_taken(age_fit):
    data = age_fit.stock.data
    weights = {
        n: data[n].where(data.age == 5, 0) for n in data if n.endswith(("s_weight", "h_weight"))
    }
    with pytest.warns(bf.BayesfishWarning):
        fit = dataclasses.replace(age_fit, stock=age_fit.stock.replace(data=data.assign(weights)))
        table = bf.forecast(fit, catch=float(data["catch"][-1]) * 3, years=2, seed=1).table()
    assert (table["catch"] < table["target"]).all() and (table["p_capped"] == 1).all()


def test_process_error_has_the_stated_size(production_fit):
    om = bf.condition(production_fit, iterations=4000, draws="best", process_sd=0.15, seed=1)
    biomass = bf.forecast(om, f=0.1, years=2, seed=1).data["biomass"]
    assert biomass[:, 0].std() < 1e-9 and np.log(biomass[:, 1]).std() == pytest.approx(
        0.15, rel=0.04
    )


def test_the_same_seed_gives_the_same_numbers(age_fit):
    first, again, other = (bf.forecast(age_fit, seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first.data, again.data)
    assert not first.data["ssb"].equals(other.data["ssb"])
    ssb = first.series().query("quantity == 'ssb'")[["lower", "estimate", "upper"]]
    np.testing.assert_allclose(ssb.T, np.quantile(first.data["ssb"], [0.05, 0.5, 0.95], axis=0))


def test_catch_options_agree_with_forecasts(om):
    table = bf.catch_options(om, seed=1).set_index("basis")
    points = om.reference_points().set_index("point")
    size = "ssb" if "ssb" in points else "biomass"
    own = bf.forecast(
        om, f=points.loc["msy", "f"], intermediate={"f": "status quo"}, seed=1
    ).table()
    assert table.loc["F = Fmsy", "advice_year_biomass"] == pytest.approx(own[size][1])
    assert table.loc["F = Fmsy", "catch"] == pytest.approx(own["catch"][1])
    assert table.loc["F = Fmsy", "biomass"] == pytest.approx(own[size][2])
    assert table.loc["Last catch + 15%", "catch_change"] == pytest.approx(0.15)
    assert table.loc["Biomass = Blim", "biomass"] == pytest.approx(
        points.loc["blim", size], rel=1e-3
    )
    # Medians keep their order among targets of one kind.
    for _, kind in table.groupby(table.index.str.startswith("Last catch")):
        kind = kind.drop("F status quo", errors="ignore")
        assert kind.sort_values("catch")["biomass"].is_monotonic_decreasing


def test_a_catch_options_own_f_goes_on_into_the_year_of_its_ssb(age_fit):
    om = bf.condition(age_fit, iterations=1, draws="best", recruitment_sd=0)
    first, catch = om.first_year, float(age_fit.stock["catch"][-1]) / 3
    (row,) = bf.catch_options(om, options={"third": {"catch": catch}}, seed=1).itertuples()
    ssb = bf.forecast(om, f={first + 1: row.f, first + 2: row.f}).table()["ssb"]
    assert (row.biomass, row.biomass_change) == pytest.approx((ssb[2], ssb[2] / ssb[1] - 1))


@pytest.mark.parametrize("family", ["age", "production"])
def test_below_blim_the_msy_approach_rebuilds_the_stock_or_closes_the_fishery(request, family):
    fit = request.getfixturevalue(f"{family}_fit")

    def options(**limits):
        om = bf.condition(fit, iterations=40, seed=1, **limits)
        heavy = {"f": "2.5 fmsy"}
        return bf.catch_options(om, intermediate=heavy, seed=1).set_index("basis")

    unfished = options().loc["F = 0"]
    assert unfished["biomass_change"] > 0.05
    assert options(blim=1.01 * unfished["biomass"]).loc["MSY approach", "catch"] == 0
    advice = options(blim=0.99 * unfished["biomass"]).loc["MSY approach"]
    assert advice["catch"] > 0
    assert advice["biomass"] == pytest.approx(0.99 * unfished["biomass"], rel=1e-4)


@pytest.mark.parametrize("table", [bf.catch_options, bf.kobe_matrix])
def test_an_intermediate_catch_that_cannot_be_taken_is_warned_of(om, table):
    with pytest.warns(bf.BayesfishWarning, match="intermediate year's target"):
        table(om, intermediate={"catch": 1e12}, seed=1)


def test_the_kobe_matrix_counts_draw_by_draw(production_fit):
    om = bf.condition(production_fit, iterations=60, seed=1)
    r, K, biomass = (om.history()[name].values for name in ("r", "K", "biomass_next"))
    catch = float(np.median(r * K / 4)) * 1.2
    matrix = bf.kobe_matrix(om, catches=[catch], years=6, seed=1)
    for row in matrix.itertuples():
        gentle, plenty = catch / biomass <= r / 2, biomass >= K / 2
        assert (row.p_no_overfishing, row.p_not_overfished) == (gentle.mean(), plenty.mean())
        assert row.p_green == (gentle & plenty).mean()
        biomass = biomass + r * biomass * (1 - biomass / K) - catch
    assert matrix["p_green"].between(0.05, 0.95).any()


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"catch": -1}, "0 or above"),
        ({"catch": float("nan")}, "0 or above"),
        ({"f": "fmys"}, "Did you mean 'fmsy'"),
        ({"catch": 5, "f": 0.1}, "both catch and f"),
        ({"catch": {1: 5}}, "not a projected year"),
        ({"catch": [1, 2, 3], "years": 2}, "cover 3 years"),
        ({"years": 2030}, "not a last year"),
        ({"catch": {"cod": 5}}, "not a year or a stock"),
    ],
)
def test_bad_targets_are_refused(om, targets, message):
    with pytest.raises(bf.InputError, match=message):
        bf.forecast(om, **targets)
