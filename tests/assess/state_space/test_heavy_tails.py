"""Student-t errors, from the density through the checks to the data that an MSE simulates."""

import numpy as np
import pytest
from scipy import stats

import bayesfish as bf
from bayesfish.mse.observation import Observer
from bayesfish.project.world import World

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")]
FREEDOM, ROWS = 3, 4000
PLAIN = bf.model("state-space", catch_correlation="none", index_correlation="none")
HEAVY = PLAIN.replace(errors="student-t", degrees_of_freedom=FREEDOM)


@pytest.fixture(scope="module")
def spoilt(small):
    """One value of the last survey is 20 times too high."""
    (survey,) = small.stock.indices
    values = survey.values.copy()
    values[-1, 1] *= 20
    return small.stock.replace(indices=[survey.replace(values=values)])


@pytest.fixture(scope="module")
def fit(spoilt):
    return HEAVY.optimize(spoilt, seed=1, draws=20)


def test_the_density_is_scipys_in_the_graph_and_in_the_checks(fit):
    problem, best, table = fit._problem, fit.best.expand_dims("sample"), fit.residuals()
    scale = table["residual"] / table["standardized"]
    expected = stats.t.logpdf(table["residual"], FREEDOM, scale=scale)
    (by_graph,) = problem.graph.values(problem.theta_of(best), ["log_observation"], "term").values()
    np.testing.assert_allclose(by_graph[0], expected, rtol=1e-8)
    np.testing.assert_allclose(problem.log_likelihood(best, alone=True)[0], expected, rtol=1e-8)
    upper = np.log(bf.diagnose.predictive_intervals(fit, seed=1)["upper"] / table["fitted"])
    assert (upper / scale).mean() == pytest.approx(stats.t.ppf(0.95, FREEDOM), rel=0.05)


def test_an_outlier_widens_the_other_errors_far_less_than_with_normal_ones(small, spoilt, fit):
    def log_scale(fit):
        table = fit.residuals().query("source == 'survey_1'")
        return np.log(table["residual"] / table["standardized"]).mean()

    clean, normal, spoilt_normal = (
        log_scale(model.optimize(stock, seed=1, draws=2))
        for model, stock in ((HEAVY, small.stock), (PLAIN, small.stock), (PLAIN, spoilt))
    )
    assert abs(log_scale(fit) - clean) < (spoilt_normal - normal) / 3


def test_the_one_step_residuals_allow_for_the_tails(fit):
    """The outlier is a rare value of the t, and not the impossible one that it is of a normal."""
    plain, one_step = fit.residuals()["standardized"], bf.diagnose.one_step_residuals(fit)
    assert one_step["standardized"].notna().all()
    assert 2.5 < one_step["standardized"][plain.idxmax()] < 5 < 10 < plain.max()


def simulated_errors(fit, kind, **how):
    """Of one year, at the second age, over the fit's scale."""
    om = bf.condition(fit, iterations=ROWS, seed=1, draws="best")
    chunk, (name,), seen = om._chunk(range(ROWS)), om.names, []
    for settings in (how, {"catch_sd": 0, "index_sd": 0}):
        world, stage = World(chunk, 1), bf.Observation(**settings)
        observer = Observer(
            stage, chunk.models[name], chunk.medians[name], {}, world.noise(name), 1
        )
        observer.observe(om.first_year, world.step({name: ("f", np.full(ROWS, 0.3))})[name])
        data = observer.data
        seen.append((data.catch_numbers if kind == "catch" else data.indices["survey_1"])[:, -1, 1])
    scale = how.get(f"{kind}_sd") or om._models[0].draws[f"{kind}_error_sd"][0, 0, 1]
    return np.log(seen[0] / seen[1]) / scale


@pytest.mark.parametrize("kind", ["catch", "index"])
def test_an_mse_simulates_the_same_errors_unless_it_is_given_an_sd(fit, kind):
    assert stats.kstest(simulated_errors(fit, kind), stats.t(FREEDOM).cdf).pvalue > 0.001
    assert stats.kstest(simulated_errors(fit, kind, **{f"{kind}_sd": 0.2}), "norm").pvalue > 0.001


def test_so_it_does_for_the_catch_at_age_model(small):
    model = bf.model(
        "a4a", errors="student-t", degrees_of_freedom=FREEDOM, catch_sd="~ 1", starts=1
    )
    errors = simulated_errors(model.optimize(small.stock, seed=1, draws=2), "index")
    assert stats.kstest(errors, stats.t(FREEDOM).cdf).pvalue > 0.001


def test_sams_mixture_is_simulated_for_observations_and_named_as_unused_for_processes(small):
    model = bf.model("sam", config={"fracMixObs": [0, 0.5], "fracMixN": 0.1, "corFlag": 0})
    fit = model.optimize(small.stock, seed=1, draws=2)

    def mixture(z):
        return (stats.norm.cdf(z) + stats.t.cdf(z, 3)) / 2

    index, catch = (simulated_errors(fit, kind) for kind in ("index", "catch"))
    assert stats.kstest(index, mixture).pvalue > 0.001 and np.abs(index).max() > 6
    assert stats.kstest(catch, "norm").pvalue > 0.001 and np.abs(catch).max() < 6
    notes = bf.condition(fit, iterations=2, seed=1).notes
    assert any("heavy tails" in note and "not used" in note for note in notes)
