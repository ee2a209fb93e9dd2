import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish.assess.xsa.kernel.batch import Survey, solve

PLAIN = bf.XSA(accelerate=False)
THREE_SURVEYS = {"fse": 0.5, "rage": 1, "qage": 6, "power": 3}


@pytest.fixture(scope="module")
def three_surveys(shared):
    folder = shared("data/plaice")
    stock = bf.read_stock(folder / "ple4.RData", indices=folder / "ple4.indices.RData")
    return stock.replace(indices=[stock.indices[k] for k in (0, 2, 3)])


@pytest.fixture(scope="module")
def simulation():
    return bf.simulate_stock(seed=1, years=30, ages=10)


def assert_matches(fit, path):
    reference = pd.read_csv(path).set_index(["year", "age"]).to_xarray()
    np.testing.assert_allclose(fit.best["numbers"], reference["n"], rtol=1e-4)
    np.testing.assert_allclose(fit.best["f"], reference["f"], rtol=1e-4)


def with_catch(stock, year, age, value):
    catch = stock["catch_numbers"].copy()
    catch.loc[{"year": year, "age": age}] = value
    return stock.replace(data=stock.data.assign(catch_numbers=catch))


def test_plain_iteration_matches_flxsa_at_iteration_99(plaice, shared):
    with pytest.warns(bf.ConvergenceWarning, match="after 99 iterations"):
        fit = PLAIN.optimize(plaice)
    assert_matches(fit, shared("reference/plaice_xsa_at_age.csv"))
    assert fit.best["fbar"][-1] == pytest.approx(0.178806, rel=1e-4)
    assert not fit.converged


def test_plain_iteration_stops_where_flxsa_does(plaice):
    fit = PLAIN.replace(max_iterations=200).optimize(plaice)
    assert fit.statistics["iterations"] == 138
    assert fit.best["fbar"][-1] == pytest.approx(0.177465, rel=1e-4)


def test_three_surveys_match_flxsa(three_surveys, shared):
    fit = PLAIN.replace(**THREE_SURVEYS).optimize(three_surveys)
    assert fit.statistics["iterations"] == 91
    assert_matches(fit, shared("reference/plaice_xsa_three_surveys_at_age.csv"))


@pytest.mark.parametrize("settings", [{}, THREE_SURVEYS])
def test_acceleration_reaches_the_plain_fixed_point(three_surveys, settings):
    fast = bf.XSA(**settings).optimize(three_surveys)
    slow = PLAIN.replace(**settings, tol=1e-24, max_iterations=5000).optimize(three_surveys)
    np.testing.assert_allclose(fast.best["numbers"], slow.best["numbers"], rtol=1e-4)
    assert fast.statistics["iterations"] < slow.statistics["iterations"] / 5


@given(seed=st.integers(0, 10**6), ages=st.integers(7, 15), years=st.integers(20, 60))
def test_acceleration_finds_no_other_fixed_point(seed, ages, years):
    stock = bf.simulate_stock(seed=seed, ages=ages, years=years).stock
    model = bf.XSA(fse=0.5, rage=1, qage=ages // 2 + 1)
    slow = model.replace(accelerate=False, tol=1e-24, max_iterations=20_000).optimize(stock)
    np.testing.assert_allclose(model.optimize(stock).best["f"], slow.best["f"], rtol=1e-3)


@pytest.mark.parametrize("first_age", [0, 1, 3])
def test_exact_data_give_back_the_truth(first_age):
    selectivity = [0.2, 0.6, 1, 1, 1, 1, 1, 1, 1, 1]
    exact = {"catch_sd": 0, "index_sd": 0, "selectivity": selectivity, "fbar": 0.3}
    simulation = bf.simulate_stock(seed=2, ages=10, first_age=first_age, **exact)
    fit, truth = bf.XSA().optimize(simulation.stock), simulation.truth
    # What is left is the error of Pope's approximation.
    for name in ("numbers", "f", "ssb", "fbar", "biomass", "recruits"):
        np.testing.assert_allclose(fit.best[name], truth[name], rtol=0.03)
    found, true = xr.align(fit.best["catchability"], truth["catchability"])
    np.testing.assert_allclose(found, true, rtol=0.03)
    assert fit.residuals()["residual"].abs().max() < 0.005


def test_residuals_at_a_regression_age_have_no_mean(simulation):
    residuals = bf.XSA(rage=2).optimize(simulation.stock).residuals()
    by_age = residuals.groupby(["source", "age"])
    np.testing.assert_allclose(by_age["residual"].mean(), 0, atol=1e-9)
    assert by_age["standardized"].std().between(0.9, 1.1).all()


def batch(simulation, size):
    rng, stock = np.random.default_rng(0), simulation.stock
    shape = (size, *stock["catch_numbers"].shape)
    catch = stock["catch_numbers"].values * rng.lognormal(0, 0.1, shape)
    index = simulation.truth["numbers"].values * rng.lognormal(0, 0.3, shape)
    m = stock["natural_mortality"].values * rng.uniform(0.8, 1.2, (size, 1, 1))

    def run(rows=slice(None), years=None, **options):
        part = rows, slice(years)
        surveys = [Survey(index[part], (0.0, 0.0))]
        controls = bf.XSA()._controls(1, len(stock.ages) - 1)
        return solve(controls, catch[part], m[part], surveys, plus_group=True, **options)

    return run, catch


def test_batches_and_threads_change_nothing(simulation):
    run, _ = batch(simulation, 150)
    start = run(years=29).log_survivors
    whole = run(start=start, threads=3)
    for rows in (slice(0, 1), slice(1, 70), slice(70, 150)):
        for part, expected in zip(run(rows, start=start[rows], threads=1), whole, strict=True):
            np.testing.assert_array_equal(part, expected[rows])


@pytest.mark.parametrize("earlier", [30, 29, 27])
def test_a_warm_start_is_quicker_to_the_same_answer(simulation, earlier):
    run, _ = batch(simulation, 20)
    cold, warm = run(), run(start=run(years=earlier).log_survivors)
    assert cold.converged.all() and warm.converged.all()
    np.testing.assert_allclose(warm.numbers, cold.numbers, rtol=1e-3)
    assert warm.iterations.mean() < cold.iterations.mean()


def test_a_failed_run_spoils_no_other_and_no_later_one(simulation):
    run, catch = batch(simulation, 3)
    good, kept = run(), catch[1, 5, 2]
    catch[1, 5, 2] = np.nan
    spoilt = run()
    assert np.isnan(spoilt.numbers[1]).all() and not spoilt.converged[1]
    np.testing.assert_array_equal(spoilt.numbers[[0, 2]], good.numbers[[0, 2]])
    catch[1, 5, 2] = kept
    np.testing.assert_array_equal(run(start=spoilt.log_survivors).numbers[1], good.numbers[1])


def test_a_closed_year_has_an_f_of_exactly_zero(simulation):
    fit = bf.XSA().optimize(with_catch(simulation.stock, 2000, slice(None), 0.0))
    assert (fit.best["f"].sel(year=2000) == 0).all()
    assert (fit.best["numbers"] > 0).all()


def test_absent_years_are_refused_by_name(simulation):
    stock = with_catch(simulation.stock, [1990, 1991, 2004], slice(None), np.nan)
    with pytest.raises(bf.InputError, match=r"(?s)absent in 1990-1991, 2004.*some ages in 1999"):
        bf.XSA().optimize(with_catch(stock, 1999, 3, np.nan))


def test_stocks_and_settings_that_it_cannot_use_are_refused(simulation):
    with pytest.raises(bf.InputError, match="needs catch at age"):
        bf.XSA().optimize(simulation.stock.aggregate())
    with pytest.raises(bf.InputError, match="indices by age"):
        bf.XSA().optimize(simulation.stock.replace(indices=()))
    with pytest.raises(bf.InputError, match="qage above rage"):
        bf.XSA(rage=3, qage=3)


def test_an_f_that_vanishes_is_not_called_converged():
    stock = bf.simulate_stock(seed=1, ages=4).stock
    with pytest.warns(bf.ConvergenceWarning, match="F falls towards zero"):
        fit = PLAIN.replace(shrink_ages=5, fse=0.3, max_iterations=5000).optimize(stock)
    assert not fit.converged


def test_the_ready_made_model_saves_and_loads(simulation, tmp_path):
    assert bf.model("xsa").model_dump() == bf.XSA().model_dump()
    fit = bf.model("xsa", fse=1.0).sample(simulation.stock, seed=1)
    loaded = bf.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.method == "xsa" and loaded.posterior.sizes["draw"] == 1
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())
    xr.testing.assert_equal(loaded.refit(loaded.stock).best, fit.best)
