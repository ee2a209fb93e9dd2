import contextlib
import json

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import bayesfish as bf

PRIORS = [
    {"dist": "Uniform", "lower": -1, "upper": 3},
    {"dist": "LogUniform", "lower": 0.1, "upper": 30},
    {"dist": "Normal", "mu": -1, "sigma": 2},
    {"dist": "Normal", "mu": 0, "sigma": 1, "upper": 0.5},
    {"dist": "LogNormal", "median": 0.4, "sigma": 0.5, "lower": 0.2},
    {"dist": "HalfNormal", "sigma": 0.3},
    {"dist": "Exponential", "lam": 2},
    {"dist": "Gamma", "alpha": 2, "beta": 3},
    {"dist": "InverseGamma", "alpha": 4, "beta": 2},
    {"dist": "Beta", "alpha": 5, "beta": 2, "lower": 0.2},
    {"dist": "StudentT", "mu": 1, "sigma": 0.01, "nu": 7},
]


def in_a_graph(prior):
    """The log density and its slope at each x, on a tape."""
    import pymc as pm

    from bayesfish.assess.graph.priors import prior_variable
    from bayesfish.inference.pymc.expressions import Expressions

    with pm.Model() as graph:
        variable = prior_variable("x", prior, start=prior._middle)
    graph.rvs_to_transforms[variable] = None
    expressions = Expressions(graph, {}, by_rewriting=False)
    evaluator = expressions.evaluator([], lambda _: {"x": np.array(0)}, lambda _: None, "ours")
    density = evaluator.density(list(expressions.all))
    return lambda x: np.column_stack(density.at_points(np.reshape(x, (-1, 1)))).T


@pytest.mark.parametrize("settings", PRIORS, ids=str)
def test_the_graph_has_a_normalised_density_with_the_right_slope(settings):
    prior = bf.Prior(**settings)
    density, (low, middle, high) = in_a_graph(prior), prior._quantile([0.01, 0.5, 0.99])
    for limits in ((low, middle), (middle, high)):
        mass = quad(lambda x: np.exp(density(x)[0, 0]), *limits, limit=200)[0]
        assert mass == pytest.approx(0.49, abs=1e-6)
    change = np.diff(density([high - 1e-7, high + 1e-7])[0]) / 2e-7
    assert density(high)[1] == pytest.approx(change, rel=1e-6, abs=1e-8)


def test_a_range_holds_nine_tenths_of_the_mass():
    np.testing.assert_allclose(bf.Prior(range=(0.2, 0.8))._quantile([0.05, 0.95]), [0.2, 0.8])


def test_a_model_takes_priors_as_values_tables_or_pairs():
    given = [bf.Prior(range=(1, 4)), {"range": [1, 4]}, [1, 4]]
    models = [bf.CatchAtAge(priors={"f_level": prior}) for prior in given]
    assert models[0] == models[1] == models[2]
    assert bf.Prior(dist="LogNormal", mu=0, sigma=1).median == 1


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"dist": "lognormal", "median": 1, "sigma": 1}, "Did you mean 'LogNormal'"),
        ({"dist": "Normal", "mu": 1}, "Normal takes mu, sigma"),
        ({"dist": "Normal", "mu": 1, "sigm": 2}, "Did you mean 'sigma'"),
        ({"dist": "HalfNormal", "sigma": -1}, "above zero"),
        ({"dist": "Uniform", "lower": 2, "upper": 1}, "allows no values"),
        ([0.8, 0.2], "the smaller first"),
        (0.4, "is not a prior"),
    ],
)
def test_a_bad_prior_is_refused_with_its_key(prior, message):
    with pytest.raises(bf.InputError, match=rf"priors\.f_level: .*{message}"):
        bf.CatchAtAge(priors={"f_level": prior})


@pytest.fixture(scope="module")
def pz():
    import matplotlib

    # PreliZ changes Matplotlib's settings, and on Python 3.11 uses a module without loading it.
    with matplotlib.rc_context():
        with contextlib.suppress(ImportError):
            import matplotlib.style.core
        import preliz
    return preliz


def _as_prior(distribution):
    return bf.CatchAtAge(priors={"f_level": distribution}).priors["f_level"]


def test_distributions_of_pymc_and_preliz_keep_their_family_where_it_has_a_name(pz):
    import pymc as pm

    expected = bf.Prior(dist="Gamma", alpha=2, beta=4)
    assert _as_prior(pm.Gamma.dist(2, 4)) == _as_prior(pz.Gamma(2, 4)) == expected
    for name, settings in {
        "Normal": {"mu": -1, "sigma": 2},
        "LogNormal": {"mu": 0.5, "sigma": 2},
        "HalfNormal": {"sigma": 2},
        "Exponential": {"lam": 4},
        "InverseGamma": {"alpha": 3, "beta": 2},
        "Beta": {"alpha": 3, "beta": 2},
        "StudentT": {"mu": 1, "sigma": 2, "nu": 5},
        "Uniform": {"lower": 1, "upper": 3},
    }.items():
        expected = bf.Prior(dist=name, **settings)
        assert _as_prior(getattr(pm, name).dist(**settings)) == expected
        assert _as_prior(getattr(pz, name)(**settings)) == expected


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda pm, pz: pm.Weibull.dist(2, 0.4), stats.weibull_min(2, scale=0.4)),
        (lambda pm, pz: pm.HalfCauchy.dist(5e4), stats.halfcauchy(scale=5e4)),
        (lambda pm, pz: pm.Laplace.dist(1, 0.2), stats.laplace(1, 0.2)),
        (lambda pm, pz: pm.Triangular.dist(1, 5, 2), stats.triang(0.25, 1, 4)),
        (
            lambda pm, pz: pm.TruncatedNormal.dist(0.3, 0.1, lower=0.1, upper=0.6),
            stats.truncnorm(-2, 3, 0.3, 0.1),
        ),
        (
            lambda pm, pz: pm.Truncated.dist(pm.Exponential.dist(2), upper=1),
            stats.truncexpon(2, scale=0.5),
        ),
        (lambda pm, pz: pz.Gumbel(3, 0.5), stats.gumbel_r(3, 0.5)),
        (lambda pm, pz: stats.invweibull(3), stats.invweibull(3)),
    ],
)
def test_any_other_distribution_keeps_its_density_in_a_graph_and_when_saved(make, exact, pz):
    import pymc as pm

    prior = _as_prior(make(pm, pz))
    assert bf.Prior(**json.loads(prior.model_dump_json())) == prior
    levels = np.array([1e-4, 0.01, 0.1, 0.3, 0.6, 0.9, 0.99, 1 - 1e-4])
    x = exact.ppf(levels)
    taped = in_a_graph(prior)(x).T
    np.testing.assert_allclose(taped[:, 0], exact.logpdf(x), atol=1e-3)
    np.testing.assert_allclose(prior._log_density(x), taped[:, 0], atol=1e-9)
    step = 1e-7 * np.abs(x)
    slopes = (prior._log_density(x + step) - prior._log_density(x - step)) / (2 * step)
    np.testing.assert_allclose(x * taped[:, 1], x * slopes, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(exact.cdf(prior._quantile(levels)), levels, atol=1e-4)


def test_a_distribution_that_cannot_be_a_prior_is_refused():
    import pymc as pm

    with pm.Model():
        parent = pm.HalfNormal("parent")
    for given, message in (
        (pm.Poisson.dist(3), "not a continuous distribution"),
        (pm.Normal.dist([1, 2], 1), "of one number"),
        (pm.Normal.dist(0, parent), "depends on another random variable"),
        (2 * parent, "no distribution"),
    ):
        with pytest.raises(bf.InputError, match=message):
            _as_prior(given)
