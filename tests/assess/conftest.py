import numpy as np
import pytest


@pytest.fixture(scope="session")
def assert_is_pymcs():
    """Holds what a model's tape gives against PyMC's own logp of `model.build(stock)`."""
    import pytensor

    def check(model, stock, series=("numbers", "f", "ssb", "fbar", "catch", "biomass")):
        stock, rng = model._as_configured(stock), np.random.default_rng(2)
        problem, graph = model._problem(stock).for_sampling(), model.build(stock)
        theta, places = problem.start(), problem.graph.form.places
        theta = problem._rounded(theta[None] + rng.normal(0, 0.05, theta.size))[0]
        outputs = [sum(term.sum() for term in graph.logp(sum=False))]
        outputs += graph.replace_rvs_by_values([graph[name] for name in series])
        mode = pytensor.compile.Mode(linker="py", optimizer=None)
        function = pytensor.function(graph.value_vars, outputs, mode=mode)

        def theirs(point):
            return function(*(point[places[variable.name]] for variable in graph.free_RVs))

        (value, gradient), (expected, *rest) = problem.log_density(theta), theirs(theta)
        assert value == pytest.approx(expected, rel=1e-8)
        for step in rng.normal(0, 1e-6, (3, theta.size)):
            rise = (theirs(theta + step)[0] - theirs(theta - step)[0]) / 2
            assert gradient @ step == pytest.approx(rise, rel=1e-5)
        draws = problem.derive(theta[None])
        for name, values in zip(series, rest, strict=True):
            np.testing.assert_allclose(draws[name][0], values, rtol=1e-10, err_msg=name)
        return problem, theta

    return check


@pytest.fixture(scope="session")
def assert_keeps_the_posterior():
    """What NUTS sees is the posterior, times a Jacobian that is taken here by differences."""

    def check(model, stock, step, tolerance):
        problem, rng = model._problem(stock).for_sampling(), np.random.default_rng(1)
        space, gaps = problem.space(rng), []
        steps, density = step * np.eye(space.size), space.density
        # Any constant factor is left out, so two points are compared.
        for z in rng.standard_normal((2, len(steps))):
            ahead, behind, at = (
                space.to_theta(space.points(z + h)) for h in (steps, -steps, 0 * steps[:1])
            )
            log_jacobian = np.linalg.slogdet((ahead - behind) / (2 * step))[1]
            gaps.append(density(z)[0] - problem.log_density(at[0])[0] - log_jacobian)
        assert gaps[0] == pytest.approx(gaps[1], abs=tolerance)

    return check
