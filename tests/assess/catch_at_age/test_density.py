"""The hand-written kernel against the PyMC graph, NumPy, and finite differences."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bayesfish as bf
from bayesfish.assess import vector_math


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


SLOW = pytest.mark.slow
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


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("plus_group", [True, False])
def test_the_gradient_and_the_numpy_likelihood(stock, name, plus_group):
    problem = MODELS[name]._problem(stock.replace(plus_group=plus_group))
    theta = near_start(problem)
    for function in (problem.log_density, problem.objective):
        np.testing.assert_allclose(function(theta)[1], differences(function, theta), 1e-5, 1e-4)
    if name == "a4a":
        by_numpy = problem.log_likelihood(problem.derive(theta[None])).sum()
        assert problem.objective(theta)[0] == pytest.approx(by_numpy, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*MODELS][:2] + [pytest.param(n, marks=SLOW) for n in [*MODELS][2:]]
)
def test_the_kernel_is_the_pymc_graph(stock, name):
    import pytensor
    from pytensor.graph.traversal import ancestors

    problem = MODELS[name]._problem(stock)
    graph, theta, layout = MODELS[name].build(stock), near_start(problem), problem.layout
    places = {name: np.array(s.at) for name, s in layout.scalars.items()}
    for block in layout.blocks:
        own = np.arange(block.at.start, block.at.stop)
        places[block.name] = np.append(places.get(block.name, own[:0]), own)
    places = [places[variable.name] for variable in graph.free_RVs]
    assert sorted(np.hstack(places)) == list(range(theta.size))

    series = ["numbers", "f", "ssb", "fbar", "catch", "biomass"]
    log_density = sum(term.sum() for term in graph.logp(sum=False))
    outputs = [log_density, *graph.replace_rvs_by_values([graph[name] for name in series])]
    outputs += pytensor.grad(log_density, graph.value_vars)
    assert not any("Scan" in str(v.owner.op) for v in ancestors(outputs) if v.owner)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    value, *rest = pytensor.function(graph.value_vars, outputs, mode=mode)(
        *(theta[p] for p in places)
    )

    expected, gradient = problem.log_density(theta)
    assert value == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(
        np.hstack(rest[len(series) :]), gradient[np.hstack(places)], 1e-6, 1e-7
    )
    derived = problem.derive(theta[None]).isel(sample=0)
    for name, values in zip(series, rest, strict=False):
        np.testing.assert_allclose(derived[name], values, rtol=1e-10)
    assert graph.named_vars_to_dims["numbers"] == ("year", "age")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "ricker"])
def test_the_samplers_coordinates_keep_the_posterior(stock, name):
    problem = MODELS[name]._problem(stock)
    space = problem.space(np.random.default_rng(1))
    assert len(space.coordinates.blocks)
    z, factor = np.random.default_rng(3).normal(size=space.center.size), space.factor()
    point, steps = space.center + factor @ z, 1e-6 * np.eye(z.size)
    jacobian = (space.to_theta(point + steps) - space.to_theta(point - steps)) / 2e-6
    expected = (
        problem.log_density(space.to_theta(point[None])[0])[0] + np.linalg.slogdet(jacobian)[1]
    )
    whitened = space.whitened(factor)
    assert whitened(z)[0] == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(whitened(z)[1], differences(whitened, z), 1e-5, 1e-5)


@given(arrays(float, 37, elements=st.floats(-690, 690)))
def test_the_vector_exp_and_log_are_numpys(x):
    np.testing.assert_allclose(vector_math.exp(x), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(vector_math.log(np.exp(x)), np.log(np.exp(x)), 1e-15, 1e-16)


def test_values_out_of_range_do_not_pass_for_numbers():
    np.testing.assert_equal(vector_math.exp(np.array([-1e9, 1e9, np.nan])), [0, np.inf, np.nan])
    assert np.isnan(vector_math.log(np.array([0.0, -1.0, np.inf, np.nan]))).all()
