"""What has gone wrong for users of other tools, from the files onward."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf

SPLINES = {"f": "~ factor(age) + s(year, k = 6)", "q": "~ 1", "catch_sd": "~ 1"}


@pytest.fixture(scope="module")
def dab():
    return bf.simulate_stock(seed=3, years=40, ages=5, indices=1).stock


@pytest.fixture(scope="module")
def om(dab):
    fit = bf.model("a4a", **SPLINES).optimize(dab, seed=1, draws=20)
    return bf.condition(fit, iterations=5, seed=1, recruitment="mean", recruitment_sd=0)


def frame(stock):
    return stock.data.drop_vars("catch").to_dataframe().reset_index()


def test_zeros_are_missing_replaced_or_refused(long_text, write):
    stock = write("a.csv", long_text.replace("2001,2,201", "2001,2,0"))
    survey = write("b.csv", "year,cpue\n2000,4\n2001,0\n2002,8\n")
    with pytest.warns(bf.BayesfishWarning) as notices:
        bf.read_stock(stock, survey)
    assert "(age 2 in 2001)" in str(notices[0].message) and "(2001)" in str(notices[1].message)
    with pytest.warns(bf.BayesfishWarning, match="replaced by"):
        replaced = bf.read_stock(stock, survey, zeros=0.5)
    assert replaced["catch_numbers"].sel(year=2001, age=2) == 50
    assert replaced.indices[0].values.values.tolist() == [4, 2, 8]
    with pytest.raises(bf.InputError, match="age 2 in 2001"):
        bf.read_stock(stock, survey, zeros="error")


def test_a_zero_and_a_blank_give_the_same_fit(dab):
    def nll(value):
        numbers = dab["catch_numbers"].copy()
        numbers[5, 0] = value
        stock = dab.replace(data=dab.data.assign(catch_numbers=numbers))
        return bf.model("a4a", **SPLINES).optimize(stock, seed=1, draws=1).statistics["nll"]

    assert nll(0) == pytest.approx(nll(np.nan), abs=1e-6)


def test_absent_years_are_skipped_by_the_model_and_refused_by_xsa(dab):
    table, absent = frame(dab), [1990, 1991, 2005]
    table.loc[table["year"].isin(absent), ["catch_numbers", "catch_weight"]] = np.nan
    stock = bf.read_stock(table, dab.indices)
    fit = bf.model("a4a", **SPLINES).optimize(stock, seed=1, draws=1)
    years = set(fit.residuals().query("source == 'catch'")["year"])
    assert fit.converged and years == set(dab.years) - set(absent)
    with pytest.raises(bf.InputError, match="1990-1991, 2005"):
        bf.XSA().optimize(stock)


def test_a_shorter_index_is_joined_by_year():
    catch = pd.DataFrame({"year": range(2000, 2006), "catch": 5})
    stock = bf.read_stock(catch, pd.DataFrame({"year": [2005, 2003], "cpue": [1, 3]}))
    assert stock.indices[0].values.to_series().dropna().to_dict() == {2003: 3, 2005: 1}


@pytest.mark.parametrize("first_age", [0, 1, 3])
def test_ages_are_labels_for_a_biomass_index(first_age):
    made = bf.simulate_stock(
        seed=1, years=25, ages=5, indices=1, first_age=first_age, catch_sd=0.05
    )
    covered = slice(first_age + 1, first_age + 3)
    biomass = (made.truth["numbers"] * made.stock["stock_weight"]).sel(age=covered).sum("age")
    noisy = biomass * np.random.default_rng(1).lognormal(0, 0.05, 25)
    details = {"B": {"ages": (covered.start, covered.stop), "timing": 0}}
    indices = [*made.stock.indices, noisy.to_dataframe("B")]
    stock = bf.read_stock(frame(made.stock), indices, index_settings=details)
    smooth_f = bf.model("a4a", f="~ factor(age) + factor(year)", catch_sd="~ 1")
    fit = smooth_f.optimize(stock, seed=1, draws=20)
    assert bf.diagnose.runs_test(fit).set_index("source").loc["B", "rmse"] < 0.08
    rule = bf.Procedure(rule={"use": "index-slope", "index": "B"})
    om = bf.condition(fit, iterations=5, seed=1, recruitment="mean")
    result = bf.evaluate(om, rule, years=4, seed=1)
    assert result.counts()["failed"].sum() == 0 and result.data["tac"].std("year").min() > 0


def test_a_matrix_the_other_way_round(write, numbers):
    biology = {"catch_weight": 1, "natural_mortality": 0.2, "maturity": 1}
    turned = pd.DataFrame(numbers, range(2000, 2004), ["1", "2", "3+"]).T
    stock = bf.read_stock(write("canum.csv", turned.to_csv()), quantities=biology)
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    with pytest.raises(bf.InputError, match="3 years x 4 ages, or 3 ages x 4 years"):
        bf.read_stock(write("canum.csv", turned.to_csv(header=False, index=False)))


@pytest.mark.slow
def test_tonnes_and_thousands_of_tonnes_give_the_same_status():
    made = bf.simulate_production(seed=1, index_sd=0.1).stock

    def status(unit):
        stock = bf.read_stock(catch=made["catch"] * unit, indices=made.indices)
        return bf.model("production").sample(stock, seed=1).estimates().set_index("quantity")

    tonnes, thousands = status(1000).loc[["b_bmsy", "f_fmsy"]], status(1).loc[["b_bmsy", "f_fmsy"]]
    np.testing.assert_allclose(tonnes["estimate"], thousands["estimate"], rtol=0.02)


def test_a_total_that_disagrees_with_numbers_times_weights(dab):
    with pytest.warns(bf.BayesfishWarning, match="is 1.3 times.*Check both"):
        bf.read_stock(frame(dab), catch=1.3 * bf.read_stock(frame(dab))["catch"])
    with pytest.warns(bf.BayesfishWarning, match="is 0.001 times.*weights in grams"):
        bf.read_stock(frame(dab), catch=bf.read_stock(frame(dab))["catch"] / 1000)


def test_a_zero_weight_warns_and_the_forecast_shows_what_was_taken(dab):
    table = frame(dab).drop(columns=["landings_weight", "discards_weight"])
    table.loc[table["age"] == 2, "catch_weight"] = 0
    with pytest.warns(bf.BayesfishWarning, match="catch_weight is zero.*age 2 in"):
        stock = bf.read_stock(table, dab.indices)
    fit = bf.model("a4a", **SPLINES).optimize(stock, seed=1, draws=20)
    om = bf.condition(fit, iterations=5, seed=1, recruitment="mean")
    with pytest.warns(bf.BayesfishWarning, match="cap on F"):
        taken = bf.forecast(om, catch=[100, 1e12], seed=1).table()
    assert taken["target"].tolist() == [100, 1e12]
    assert taken["catch"][0] == pytest.approx(100) and taken["catch"][1] < 1e11


def test_what_the_reader_can_add_survives_a_peel_a_forecast_and_saving(dab, tmp_path):
    survey = dab.indices[0].replace(se=0.2, likelihood_weight=0.5, plus_group=True)
    stock = bf.read_stock(frame(dab).assign(catch_numbers_se=0.1), survey, plus_group=False)
    fit = bf.model("a4a", **SPLINES).optimize(stock, seed=1, draws=20)
    loaded = bf.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(loaded.stock.indices[0].se, survey.se)
    for use in (lambda f: bf.diagnose.retrospective(f, peels=1, seed=1), _forecast):
        pd.testing.assert_frame_equal(use(loaded), use(fit))


def _forecast(fit):
    return bf.forecast(bf.condition(fit, iterations=5, seed=1, recruitment="mean"), seed=1).table()


@pytest.mark.parametrize("basis", ["f", "catch"])
def test_a_closed_year_is_exact(om, basis):
    data = bf.forecast(om, **{basis: [0.1, 0, 0.1]}, seed=1).data
    assert (data[["catch", "fbar"]].isel(year=1).to_dataarray() == 0).all()
    assert np.isfinite(data[["ssb", "catch", "f_fmsy"]].to_dataarray()).all()


def test_a_procedure_that_returns_nan_keeps_the_last_tac(om):
    broken = bf.Procedure(rule=lambda data: np.full(data.sizes["iteration"], np.nan), first_tac=50)
    with pytest.warns(bf.BayesfishWarning, match="kept the last TAC"):
        result = bf.evaluate(om, {"broken": broken}, years=4, seed=1)
    np.testing.assert_allclose(result.data["catch"], 50)
    assert result.counts()["failed"].item() == result.counts()["decisions"].item() > 0


def test_fishing_at_fmsy_for_long_ends_at_bmsy(om):
    last = bf.forecast(om, f="fmsy", years=100, seed=1).data.isel(year=-1)
    np.testing.assert_allclose(last[["b_bmsy", "f_fmsy"]].to_dataarray(), 1, rtol=1e-6)


def test_a_misspelt_procedure_or_option_is_refused(om):
    with pytest.raises(bf.InputError, match="Did you mean 'ices-xsa'"):
        bf.evaluate(om, "ices-xas", years=2)
    with pytest.raises(bf.InputError, match="Did you mean 'data_lag'"):
        bf.Procedure(estimator="perfect", rule="constant-f", datalag=2)


def test_token_discards_beside_a_larger_catch_were_never_filled_in():
    """Stocks made from SAM fits often are so. Taken as they stand, all fish would be landed."""
    cells = [(year, age) for year in range(2000, 2004) for age in (1, 2, 3)]
    table = pd.DataFrame(cells, columns=["year", "age"]).assign(
        catch_n=100.0, discards_n=0.001, catch_wt=1.0, stock_wt=1.0, m=0.2, mat=1.0
    )
    with pytest.warns(bf.BayesfishWarning, match="taken as discarded"):
        stock = bf.read_stock(table.assign(landings_n=[20, 60, 100] * 4))
    np.testing.assert_allclose(stock["landed_share"], [[0.2, 0.6, 1]] * 4)
    fitted_catch = bf.read_stock(table.assign(landings_n=[80, 120, 100] * 4))
    assert (fitted_catch["landed_share"] > 0.999).all()
