import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import bayesfish as bf
from bayesfish.population.production import step


def arrays(stocks):
    """The log observations and the catch, by row."""
    logs = [np.log(np.hstack([index.values.values for index in s.indices])) for s in stocks]
    return np.array(logs), np.array([stock["catch"].values for stock in stocks])


def refit(template, *rows):
    return bf.model("biodyn")._problem(template).refit_rows(*rows)


@pytest.fixture(scope="module")
def replicates():
    return [bf.simulate_production(seed=seed).stock for seed in range(200)]


@pytest.fixture(scope="module")
def stock(replicates):
    return replicates[0]


@pytest.mark.slow
def test_r_and_k_are_recovered_on_biodyns_stock(replicates):
    refits = refit(replicates[0], *arrays(replicates))
    assert refits.converged.all()
    assert np.median(refits.values["r"]) == pytest.approx(0.5, rel=0.05)
    assert np.median(refits.values["K"]) == pytest.approx(1000, rel=0.05)


def test_a_batch_equals_single_fits_however_it_is_cut(replicates):
    template, (logs, catch) = replicates[0], arrays(replicates[:40])
    whole, part = refit(template, logs, catch), refit(template, logs[35:], catch[35:])
    assert (whole.values["biomass"][35:] == part.values["biomass"]).all()
    single = bf.model("biodyn").optimize(replicates[7], seed=1).best["biomass"]
    assert whole.values["biomass"][7] == pytest.approx(single.values, rel=1e-4)
    earlier = refit(template.until(40), logs[:, :40], catch[:, :40])
    warm = refit(template, logs, catch, earlier.values)
    assert warm.nll == pytest.approx(whole.nll, abs=1e-6)


def test_a_row_without_data_fails_alone(replicates):
    logs, catch = arrays(replicates[:3])
    catch[0, 5], logs[1] = np.nan, np.nan
    refits = refit(replicates[0], logs, catch)
    assert refits.converged.tolist() == [False, False, True]
    assert np.isnan(refits.values["msy"][:2]).all()


@pytest.mark.parametrize("dynamics", ["discrete", "continuous"])
@pytest.mark.parametrize("p", [0.0, 2.0])
def test_the_shape_and_b0_are_recovered_and_the_fit_replays(p, dynamics):
    truth = bf.simulate_production(seed=1, r=0.3, p=p, b0=0.7, index_sd=0.002, dynamics=dynamics)
    model = bf.model("biodyn", shape="estimate", b0="estimate", dynamics=dynamics)
    best = model.optimize(truth.stock, seed=1, draws=20).best
    assert best["p"] == pytest.approx(p, abs=0.1)
    assert best["b_bmsy"].values == pytest.approx(truth.truth["b_bmsy"].values, rel=0.03)
    year = step(
        *(best[n] for n in ("biomass", "r", "K", "p")), catch=best["catch"], dynamics=dynamics
    )
    assert year.biomass[:-1] == pytest.approx(best["biomass"].values[1:], rel=1e-9)


@pytest.mark.slow
def test_process_error_is_recovered_and_not_shrunk_away():
    found = []
    for seed in range(12):
        stock = bf.simulate_production(seed=seed, process_sd=0.1, index_sd=0.1, timing=0).stock
        found.append(bf.model("production", starts=2).optimize(stock, seed=1, draws=10).best)
    assert np.median([best["process_sd"] for best in found]) == pytest.approx(0.1, rel=0.25)


def test_a_process_error_that_vanishes_is_reported(albacore):
    with pytest.warns(bf.BayesfishWarning, match="process_sd is on its lower bound"):
        fit = bf.model("production").optimize(albacore, seed=1)
    assert fit.best["r"] == pytest.approx(0.32429, rel=1e-3)


def test_any_two_leading_parameters_give_the_same_fit(stock):
    plain = bf.model("biodyn", shape="fox").optimize(stock, seed=1)
    for pair in (("msy", "fmsy"), ("msy", "K"), ("bmsy", "r")):
        model = bf.model("biodyn", bmsy_k=1 / np.e, bounds=dict.fromkeys(pair, (0.01, 1e4)))
        assert model.optimize(stock, seed=1).best["K"] == pytest.approx(
            plain.best["K"].item(), rel=1e-4
        )


def test_a_parameter_on_a_bound_is_reported(stock):
    with pytest.warns(bf.BayesfishWarning, match="r is on its upper bound of 0.3"):
        bounded = bf.model("biodyn", bounds={"r": (0.1, 0.3)}).optimize(stock, seed=1)
    fixed = bf.model("biodyn", fixed={"r": 0.3}).optimize(stock, seed=1)
    assert bounded.converged
    assert bounded.best["K"] == pytest.approx(fixed.best["K"].item(), rel=1e-5)
    assert bounded.posterior["K"].std() == pytest.approx(
        fixed.posterior["K"].std().item(), rel=0.15
    )


def test_data_without_a_maximum_do_not_converge(stock):
    rising = stock.indices[0].replace(
        values=xr.DataArray(np.arange(20.0, 45), {"year": range(1, 26)})
    )
    with pytest.warns(bf.ConvergenceWarning) as caught:
        fit = bf.model("biodyn").optimize(stock.until(25).replace(indices=[rising]), seed=1)
    assert not fit.converged
    assert any("singular" in str(w.message) or "no maximum" in str(w.message) for w in caught)


def test_least_absolute_values_and_the_aspic_files_settings(north_swordfish):
    fit = bf.model("aspic").optimize(north_swordfish, seed=1)
    assert fit.converged
    assert fit.best["b0"] == pytest.approx(0.85)
    assert fit.resolved_model.priors["K"].upper == pytest.approx(2055.2)
    catch = north_swordfish["catch"].values
    index = north_swordfish.indices[0].values.reindex(year=north_swordfish.years).values

    def absolute_residuals(logs):
        (r, K), means = np.exp(logs), []
        biomass = 0.85 * K
        for taken in catch:
            biomass, _, f, _ = step(biomass, r, K, 1, catch=taken, dynamics="continuous")
            means.append(taken / f)
        residuals = np.log(index / means)
        return np.nansum(np.abs(residuals - np.nanmedian(residuals)))

    simplex = minimize(absolute_residuals, np.log([0.4, 140]), method="Nelder-Mead")
    assert fit.residuals()["residual"].abs().sum() == pytest.approx(simplex.fun, rel=1e-4)


def test_student_errors_resist_an_outlier():
    stock = bf.simulate_production(seed=2, index_sd=0.05).stock
    values = stock.indices[0].values
    stock = stock.replace(
        indices=[stock.indices[0].replace(values=values.where(values.year != 47, 9))]
    )
    robust = bf.model("biodyn", errors="student-t").optimize(stock, seed=1).best
    normal = bf.model("biodyn").optimize(stock, seed=1).best
    assert robust["r"] == pytest.approx(0.5, rel=0.05)
    assert abs(normal["r"] - 0.5) > 3 * abs(robust["r"] - 0.5)


def test_priors_count_only_as_penalties(stock):
    model = bf.model("biodyn", priors={"r": (0.299, 0.301)})
    plain, penalised = (model.replace(penalize=on).optimize(stock, seed=1) for on in (False, True))
    assert "leaves the priors out" in plain.notes[-1]
    assert penalised.best["r"] == pytest.approx(0.3, rel=0.01)
    fixed = bf.model("biodyn", fixed={"r": 0.3}).optimize(stock, seed=1)
    assert penalised.statistics["nll"] == pytest.approx(fixed.statistics["nll"], abs=0.05)


def test_an_absolute_index_has_a_q_of_one(stock):
    absolute = stock.replace(indices=[stock.indices[0].replace(absolute=True)])
    fit = bf.model("biodyn").optimize(absolute, seed=1)
    assert (fit.posterior["q"] == 1).all()
    assert fit.best["K"] == pytest.approx(1000, rel=0.1)


def test_a_rival_optimum_is_named():
    """Two indices that are each exact for another stock give a peak for each."""
    years = np.linspace(0.2, 1.6, 25)
    small = bf.simulate_production(seed=1, f_fmsy=years, index_sd=0).stock
    biomass = [2400.0]
    for taken in small["catch"].values:
        biomass.append(step(biomass[-1], 0.15, 2400, 1, catch=taken).biomass.item())
    noise = np.exp(0.02 * (-1.0) ** np.arange(25))
    first = small.indices[0].replace(values=small.indices[0].values * noise)
    second = first.replace(
        name="other", values=first.values * 0 + np.convolve(biomass, [0.5, 0.5], "valid") / noise
    )
    with pytest.warns(bf.BayesfishWarning, match="another optimum.*biomass is"):
        bf.model("biodyn").optimize(small.replace(indices=[first, second]), seed=1, draws=10)


@pytest.mark.parametrize("name", ["biodyn", "aspic"])
def test_years_without_catch_have_no_fishing(name):
    history = np.r_[0, 0, np.linspace(0.2, 2, 18), 0, 0, 0, np.full(6, 0.6), 0]
    model = bf.model(name, catch_sd=0.02, starts=1)
    truth = bf.simulate_production(seed=1, f_fmsy=history, index_sd=0.05, dynamics=model.dynamics)
    best = model.optimize(truth.stock, seed=1, draws=10).best
    assert ((best["harvest_rate"] == 0) == (history == 0)).all()
    assert best["b_bmsy"].values == pytest.approx(truth.truth["b_bmsy"].values, rel=0.1)


def test_an_index_without_error_stops_at_the_floor_and_refits_succeed():
    stocks = [bf.simulate_production(seed=seed, index_sd=[0, 0.2]).stock for seed in range(10)]
    with pytest.warns(bf.BayesfishWarning, match=r"sigma\[cpue_1\] is on its lower bound of 0.001"):
        assert bf.model("biodyn").optimize(stocks[0], seed=1, draws=10).converged
    refits = refit(stocks[0], *arrays(stocks))
    assert refits.converged.all()
    assert refits.values["r"] == pytest.approx(0.5, rel=0.01)


def test_with_every_parameter_fixed_the_states_are_still_integrated_out(albacore):
    fixed = {"r": 0.33, "K": 250, "q": 0.27, "process_sd": 0.05}
    free = bf.model("production", fixed=fixed).optimize(albacore, seed=1, draws=10)
    fixed["sigma"] = free.best["sigma"].item()
    held = bf.model("production", fixed=fixed).optimize(albacore, seed=1, draws=10)
    assert held.statistics["parameters"] == 0
    assert held.statistics["nll"] == pytest.approx(free.statistics["nll"], abs=1e-6)
