"""Each option finds a truth that was simulated here, and survives saving, a peel and an MSE."""

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf

pytestmark = pytest.mark.slow
SEPARABLE = {"f": "~ factor(age) + rw(year)", "q": "~ factor(age)", "catch_sd": "~ 1"}


def simulate(**settings):
    quiet = {"years": 30, "ages": 5, "indices": 1, "catch_sd": 0.05, "index_sd": 0.1}
    return bf.simulate_stock(seed=1, **(quiet | settings))


def fitted(stock, tmp_path, **settings):
    """A short run, returned as it comes back from a file once the later steps have taken it."""
    model = bf.model("catch-at-age", **(SEPARABLE | settings))
    with pytest.warns(bf.ConvergenceWarning, match="ESS"):
        fresh = model.sample(stock, seed=1, chains=2, tune=80, draws=150, max_draws=150)
    fit = bf.load(fresh.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(fit.posterior, fresh.posterior)
    assert (fit.model, fit.resolved_model) == (model, model.resolve(stock))
    assert fit.residuals().equals(fresh.residuals())
    peel = fit.model.optimize(stock.until(stock.years[-3]), seed=1, draws=5)
    assert peel.best["ssb"].values == pytest.approx(
        fit.series().query("quantity == 'ssb'")["estimate"][:-2], rel=0.5
    )
    with pytest.warns(bf.BayesfishWarning, match="did not converge"):
        om = bf.condition(fit, iterations=4, seed=1)
    procedure = bf.Procedure(estimator=bf.PerfectKnowledge(), rule=bf.HockeyStick())
    result = bf.evaluate(om, {"rule": procedure}, years=3, seed=1)
    assert np.isfinite(result.trajectories()["estimate"]).all()
    return fit


def assert_finds(draws, truth, spread):
    """Within three posterior sds of the truth, and with an sd small enough to mean something."""
    sd = draws.std(("chain", "draw"))
    assert (sd < spread).all()
    assert (abs(draws.mean(("chain", "draw")) - truth) < 3 * sd).mean() >= 0.95


def assert_finds_history(fit, simulation, spread=0.2):
    for name in ("ssb", "fbar"):
        assert_finds(np.log(fit.posterior[name]), np.log(simulation.truth[name]), spread)


def with_survey_times(stock, factor):
    index = stock.indices[0]
    return stock.replace(indices=[index.replace(values=index.values * factor)])


def by_year(stock, values):
    return xr.DataArray(values, coords={"year": stock.years})


def test_penalised_smooths_in_one_and_two_dimensions(tmp_path):
    simulation = simulate(ages=7)
    fit = fitted(
        simulation.stock, tmp_path, f="~ ps(pmin(age, 6), year, k = c(5, 20))", q="~ ps(age)"
    )
    assert_finds(np.log(fit.posterior["ssb"]), np.log(simulation.truth["ssb"]), 0.2)
    # The truth is separable, so the interaction shrinks far below its prior median of 0.35.
    assert fit.posterior["f_ps_age_year_sd"].median() < 0.1


def test_the_sd_of_a_random_walk(tmp_path):
    steps = np.random.default_rng(1).normal(0, 0.2, 40)
    walk = np.cumsum(steps)
    simulation = simulate(years=40, fbar=0.4 * np.exp(walk - walk.mean()))
    fit = fitted(simulation.stock, tmp_path)
    assert_finds(fit.posterior["f_rw_year_sd"], 0.2, 0.04)
    assert_finds_history(fit, simulation)


def test_an_ar1_effect_of_years(tmp_path):
    rng, series = np.random.default_rng(1), np.zeros(60)
    for t in range(1, 60):
        series[t] = 0.6 * series[t - 1] + rng.normal(0, 0.3 * 0.8)
    simulation = simulate(years=60, fbar=0.4 * np.exp(series))
    fit = fitted(simulation.stock, tmp_path, f="~ factor(age) + ar1(year)")
    assert_finds(fit.posterior["f_ar1_year_sd"], 0.3, 0.07)
    assert_finds(fit.posterior["f_ar1_year_rho"], 0.6, 0.15)


def test_a_cohort_effect(tmp_path):
    stock = simulate().stock
    values = stock.indices[0].values
    cohort = values["year"] - values["age"]
    effects = np.random.default_rng(1).normal(0, 0.4, 100)
    stock = with_survey_times(stock, np.exp(cohort.copy(data=effects[cohort - cohort.min()])))
    fit = fitted(stock, tmp_path, q="~ factor(age) + iid(cohort)")
    (name,) = (name for name in fit.posterior if name.startswith("q_iid_cohort_sd"))
    assert_finds(fit.posterior[name], 0.4, 0.08)


def test_a_year_effect_and_a_covariate(tmp_path):
    simulation, rng = simulate(), np.random.default_rng(1)
    warmth, shared = rng.normal(10, 2, 30), rng.normal(0, 0.3, 30)
    stock = with_survey_times(
        simulation.stock, np.exp(by_year(simulation.stock, 0.25 * warmth + shared))
    )
    covariates = {"warmth": by_year(stock, warmth)}
    fit = fitted(
        stock, tmp_path, q="~ factor(age) + warmth", year_effect=True, covariates=covariates
    )
    found = {name.split("__")[0]: draws for name, draws in fit.posterior.items()}
    assert_finds(found["q_iid_year_sd"], 0.3, 0.07)
    assert_finds(found["q_warmth_slope"], 0.25, 0.05)


@pytest.mark.parametrize("curve", ["beverton-holt", "ricker", "segmented", "mean"])
def test_a_curve_its_sd_and_its_autocorrelation(tmp_path, curve):
    """The stock is built here from the textbook form of each curve."""
    base, rng = simulate(years=60), np.random.default_rng(1)
    stock, survey = base.stock, base.stock.indices[0]
    weight = (stock["stock_weight"] * stock["maturity"]).values[0]
    m, f = stock["natural_mortality"].values[0], base.truth["f"].values
    f = (
        f
        / base.truth["fbar"].values[:, None]
        * np.interp(range(60), [0, 25, 35, 59], [0, 2, 2, 0.05])[:, None]
        + 0.02
    )
    per_recruit = np.exp(m - np.cumsum(m)) / np.append(np.ones(4), 1 - np.exp(-m[-1]))
    unfished = 1e5 * per_recruit @ weight
    recruits = {
        "beverton-holt": lambda s: 1.2e5 * s / (0.2 * unfished + s),
        "ricker": lambda s: 1e5 * s / unfished * np.exp(1.5 * (1 - s / unfished)),
        "segmented": lambda s: 1e5 * np.minimum(s / (0.3 * unfished), 1),
        "mean": lambda s: 1e5 + 0 * s,
    }[curve]
    numbers, deviation = [1e5 * per_recruit], 0.0
    for y in range(59):
        alive, deviation = numbers[-1] * np.exp(-f[y] - m), 0.5 * deviation + rng.normal(0, 0.26)
        born = recruits(numbers[-1] @ weight) * np.exp(deviation)
        numbers.append(np.array([born, *alive[:3], alive[3:].sum()]))
    numbers, z = np.array(numbers), f + m
    seen = [x * rng.lognormal(0, 0.08, z.shape) for x in (numbers * f / z * -np.expm1(-z), numbers)]
    catch, index = (stock["catch_numbers"].copy(data=x) for x in seen)
    data = stock.data.drop_vars(["catch", "f_before_spawning", "m_before_spawning"])
    stock = stock.replace(
        data=data.assign(catch_numbers=catch), indices=[bf.Index(survey.name, index, (0, 0))]
    )

    draws = fitted(stock, tmp_path, recruitment=curve).posterior
    a, b = draws["recruitment_a"], draws["recruitment_b"]
    ssb = xr.DataArray(np.quantile(numbers @ weight, [0.1, 0.5, 0.9]))
    found = {
        "beverton-holt": a * ssb / (b + ssb),
        "ricker": a * ssb * np.exp(-b * ssb),
        "segmented": a * np.minimum(ssb, b),
        "mean": a + 0 * ssb,
    }[curve]
    assert_finds(np.log(found), np.log(recruits(ssb)), 0.25)
    assert_finds(draws["recruitment_sd"], 0.3, 0.08)
    assert_finds(draws["recruitment_rho"], 0.5, 0.16)


def test_the_level_of_m(tmp_path):
    simulation = simulate(years=40, fbar=np.tile(np.repeat([0.05, 0.9], 10), 2))
    data = simulation.stock.data
    stock = simulation.stock.replace(
        data=data.assign(natural_mortality=data["natural_mortality"] / 1.4)
    )
    fit = fitted(
        stock, tmp_path, priors={"m_level": {"dist": "LogNormal", "median": 1, "sigma": 0.4}}
    )
    assert_finds(fit.posterior["m_level"], 1.4, 0.1)


def test_student_t_errors_shrug_off_outliers(tmp_path):
    simulation = simulate()
    factor = xr.ones_like(simulation.stock.indices[0].values)
    factor[-1, 1] = factor[-2, 2] = factor[-3, 0] = 50
    fit = fitted(with_survey_times(simulation.stock, factor), tmp_path, errors="student-t")
    assert_finds_history(fit, simulation)


def test_the_total_catch_stands_in_for_years_without_ages(tmp_path):
    fbar = np.full(30, 0.3)
    fbar[[10, 11, 20]] = 0.9
    simulation = simulate(fbar=fbar)
    data = simulation.stock.data
    stock = simulation.stock.replace(
        data=data.assign(
            catch_numbers=data["catch_numbers"].where(by_year(simulation.stock, fbar) < 0.9)
        )
    )
    fit = fitted(stock, tmp_path, total_catch_sd=0.04)
    assert (fit.residuals()["source"] == "total catch").sum() == 3
    assert_finds_history(fit, simulation)


def test_indices_of_ssb_biomass_and_recruits_a_plus_group_and_a_late_survey(tmp_path):
    simulation, rng = simulate(years=31), np.random.default_rng(1)
    truth, stock = simulation.truth, simulation.stock
    numbers = truth["numbers"]
    lumped = numbers.sel(age=[2, 3]) + (numbers["age"] == 3) * numbers.sel(age=[4, 5]).sum("age")

    def noisy(values):
        return values * rng.lognormal(0, 0.05, values.shape)

    indices = [
        bf.Index("spawners", noisy(2 * truth["ssb"][:-1]), kind="ssb"),
        bf.Index("biomass", noisy(3 * truth["biomass"]), (0, 0)),
        bf.Index("young", noisy(4 * truth["recruits"]), (0, 0), kind="recruits"),
        bf.Index("lumped", noisy(5 * lumped), (0, 0), plus_group=True),
    ]
    fit = fitted(stock.replace(data=stock.data.isel(year=slice(-1)), indices=indices), tmp_path)
    q = np.log(fit.posterior["catchability"]).mean("age")
    assert_finds(q, xr.DataArray(np.log([2, 3, 4, 5]), dims="index"), 0.1)
    assert_finds(np.log(fit.posterior["recruits_next"]), np.log(truth["recruits"][-1]), 0.15)
