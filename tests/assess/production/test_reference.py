"""Results of other tools, and convergence, on the real stocks."""

import numpy as np
import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore:The data say little")


def lognormal(median, sigma):
    return {"dist": "LogNormal", "median": median, "sigma": sigma}


def band(fit, names):
    return fit.estimates().set_index("quantity").loc[names]


@pytest.mark.parametrize(
    ("timing", "expected"),
    [
        (0.5, [0.32429, 242.00, 0.27080, 0.10905, 19.620]),
        (0.0, [0.31972, 243.37, 0.26420, 0.11037, 19.453]),
    ],
)
def test_albacore_by_maximum_likelihood(albacore, timing, expected):
    fit = bf.model("biodyn", timing=timing).optimize(albacore, seed=1)
    assert fit.converged
    found = [fit.best[name].item() for name in ("r", "K", "q", "sigma", "msy")]
    assert found == pytest.approx(expected, rel=1e-3)
    concentrated = 23 * (np.log(expected[3]) + np.log(2 * np.pi * np.e) / 2)
    assert fit.statistics["nll"] == pytest.approx(concentrated, abs=2e-3)


def test_bigeye_as_aspic_fits_it(bigeye):
    fit = bf.model("aspic").optimize(bigeye, seed=1)
    best = fit.best
    found = [
        (fit.residuals()["residual"] ** 2).sum(),
        *(best[name].item() for name in ("msy", "K", "q", "fmsy")),
        best["biomass_next"] / best["bmsy"],
        best["f_fmsy"].sel(year=2009),
    ]
    expected = [3.011742, 84_760, 1_016_000, 1.586e-6, 0.1668, 0.7436, 1.380]
    assert np.array(found, dtype=float) == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
@pytest.mark.parametrize(
    ("name", "model", "nll", "expected"),
    [
        ("albacore", "aspic", -17.843487, [0.329293, 238.54, 0.653659]),
        ("albacore", "jabba", -12.379411, [0.319724, 243.366, 0.616506]),
        ("bigeye", "biodyn", 1.775345, [0.305507, 1.09166e6, 0.744421]),
        ("bigeye", "production", -5.215622, [0.272427, 1.40785e6, 0.734996]),
        ("north_swordfish", "biodyn", -0.743791, [0.425867, 128.6, 1.06118]),
        ("swordfish", "production", -11.059545, [0.195523, 304_534, 1.38032]),
    ],
)
def test_estimates_are_those_of_the_hand_written_likelihood(name, model, nll, expected, request):
    """r, K and the last B/Bmsy, as bayesfish's first releases found them."""
    fit = bf.model(model).optimize(request.getfixturevalue(name), seed=1, draws=10)
    assert fit.converged
    assert fit.statistics["nll"] == pytest.approx(nll, abs=1e-5)
    assert list(band(fit, ["r", "K", "b_bmsy"])["estimate"]) == pytest.approx(expected, rel=2e-4)


@pytest.mark.slow
def test_albacore_in_state_space_as_jags_samples_it(albacore):
    priors = {
        "K": lognormal(np.exp(5.042905), 0.51569),
        "r": lognormal(np.exp(-1.38), 0.50998),
        "q": lognormal(np.exp(-1.5), 2),
        "process_sd": {"dist": "HalfNormal", "sigma": 0.1},
        "sigma": {"dist": "HalfNormal", "sigma": 0.3},
    }
    fit = bf.SurplusProduction(b0=1, timing=0, priors=priors).sample(albacore, seed=1, draws=2000)
    assert fit.converged
    found = band(fit, ["r", "K", "msy", "b_bmsy", "f_fmsy"])
    assert list(found["estimate"]) == pytest.approx([0.296, 262.0, 19.40, 0.646, 2.052], rel=0.03)
    assert list(found["lower"]) == pytest.approx([0.174, 190.9, 15.69, 0.529, 1.513], rel=0.06)
    assert list(found["upper"]) == pytest.approx([0.446, 379.6, 22.68, 0.797, 2.672], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("q", "expected"),
    [
        ({}, [0.521, 111_200, 14_500, 0.716, 0.991]),
        ({"q": {"dist": "LogFlat"}}, [0.337, 162_100, 13_650, 0.780]),
    ],
)
def test_swordfish_as_jabba_samples_it(swordfish, q, expected):
    priors = {"r": lognormal(0.42, 0.37), "K": lognormal(200_000, 0.83255), **q}
    fit = bf.model("jabba", priors=priors).sample(swordfish.without("BRA_LL1"), seed=1)
    assert fit.converged
    found = band(fit, ["r", "K", "msy", "b_bmsy", "f_fmsy"][: len(expected)])
    assert list(found["estimate"]) == pytest.approx(expected, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["albacore", "bigeye", "north_swordfish", "swordfish"])
def test_the_default_model_converges(name, request):
    fit = bf.model("production").sample(request.getfixturevalue(name), seed=1)
    assert fit.converged
    assert fit.statistics["divergences"] == 0
