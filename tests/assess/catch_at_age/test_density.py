"""The density against PyMC's own, NumPy, and finite differences."""

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.population import cohorts


@pytest.fixture(scope="module")
def stock():
    """Every kind of observation, a closed year, one without ages, and a late survey."""
    simple = bf.simulate_stock(seed=1, years=12, ages=5, indices=1, first_age=0).stock
    data, survey = simple.data.copy(deep=True), simple.indices[0].values
    rng = np.random.default_rng(1)
    data["catch_numbers"] = data["catch_numbers"].where(data["year"] != simple.years[4])
    data["catch_numbers"][7], data["catch"][7] = 0, 0
    data["catch_numbers_se"] = 0.02 * data["age"]
    data["f_before_spawning"], data["m_before_spawning"] = 0.3, 0.2
    ahead = survey.isel(age=slice(3)).assign_coords(year=survey["year"] + 1)
    total = survey.sum("age")
    weights = xr.full_like(ahead, 1) * rng.uniform(0.5, 2, ahead.shape)
    indices = [
        bf.Index("by age", ahead, (0.2, 0.4), plus_group=True, likelihood_weight=weights),
        bf.Index("biomass", total, ages=(1, 3), se=0.1 * total / total.max()),
        bf.Index("spawners", total / 50, kind="ssb", absolute=True),
        bf.Index("young", survey.isel(age=0, drop=True), kind="recruits"),
    ]
    return simple.replace(data=data, indices=indices)


MODELS = {
    "a4a": bf.model("a4a", priors={"f_level": {"dist": "LogUniform", "lower": 0.01, "upper": 3}}),
    "default": bf.model("catch-at-age", estimate_m=True, errors="student-t", year_effect=True),
    "ricker": bf.CatchAtAge(
        f="~ ps(age, year) + ar1(year, by = factor(age > 1)) + iid(cohort)",
        recruitment="ricker",
        priors={
            "m_level": [0.5, 2],
            "f_effects": {"dist": "StudentT", "mu": 0, "sigma": 1, "nu": 4},
        },
    ),
    "segmented": bf.CatchAtAge(recruitment="segmented", fixed={"recruitment_sd": 0.4}),
    "mean": bf.CatchAtAge(recruitment="mean", autocorrelation=True, catch_sd="~ rw(year)"),
}


def near_start(problem):
    return problem.start() + 0.05 * np.random.default_rng(2).normal(size=len(problem.labels))


def differences(function, point):
    steps = 1e-6 * np.eye(point.size)
    return np.array([function(point + h)[0] - function(point - h)[0] for h in steps]) / 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_tape_is_the_pymc_graph(stock, name, assert_is_pymcs):
    problem, theta = assert_is_pymcs(MODELS[name], stock)
    value, gradient = problem.objective(theta)
    np.testing.assert_allclose(gradient, differences(problem.objective, theta), 1e-5, 1e-4)
    if name == "a4a":
        by_numpy = problem.log_likelihood(problem.derive(theta[None])).sum()
        assert value == pytest.approx(by_numpy, rel=1e-10)


@pytest.mark.parametrize("plus_group", [True, False])
def test_the_graphs_cohorts_are_those_of_the_projections(stock, plus_group):
    problem = MODELS["a4a"]._problem(stock.replace(plus_group=plus_group))
    found = problem.derive(near_start(problem)[None]).isel(sample=0)
    numbers, f, m = found["numbers"].values, found["f"].values, stock["natural_mortality"].values
    expected = cohorts.numbers_at_age(numbers[:, 0], numbers[0, 1:], f + m, plus_group)
    np.testing.assert_allclose(numbers, expected, rtol=1e-10)
    caught = cohorts.catch_numbers(numbers, f, m) * stock["catch_weight"].values
    np.testing.assert_allclose(found["catch"], caught.sum(axis=1), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "ricker"])
def test_the_samplers_coordinates_keep_the_posterior(stock, name, assert_keeps_the_posterior):
    assert_keeps_the_posterior(MODELS[name], stock, 1e-6, 1e-5)
