import numpy as np
import pytest
from scipy.integrate import quad

import bayesfish as bf
from bayesfish.assess.prior_kernels import constrain, prior_density, to_bounded, to_unbounded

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


@pytest.mark.parametrize("settings", PRIORS, ids=str)
def test_the_kernel_is_a_normalised_density_with_the_right_slope(settings):
    prior = bf.Prior(**settings)
    row, support = prior._row(), prior._support()

    def log_density(u):
        x, slope, log_jacobian, d_jacobian = constrain(u, *support)
        value, d_value = prior_density(row, x)
        return value + log_jacobian, d_value * slope + d_jacobian

    middle = float(to_unbounded(prior._quantile(0.5), *support))
    for limits in ((-25, middle), (middle, 25)):
        mass = quad(lambda u: np.exp(log_density(u)[0]), *limits, limit=200)[0]
        assert mass == pytest.approx(0.5, abs=1e-6)
    change = (log_density(0.3 + 1e-6)[0] - log_density(0.3 - 1e-6)[0]) / 2e-6
    assert log_density(0.3)[1] == pytest.approx(change, rel=1e-6)
    assert to_bounded(np.array(0.3), *support) == pytest.approx(constrain(0.3, *support)[0])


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
