import numpy as np
import pytest
from scipy.optimize import least_squares

from bayesfish.population.recruitment import CURVES, relative_recruits

EQUATIONS = {
    "beverton-holt": (lambda s, a, b: a * s / (b + s), 900.0, 40.0),
    "ricker": (lambda s, a, b: a * s * np.exp(-b * s), 12.0, 0.008),
    "segmented": (lambda s, a, b: a * np.minimum(s, b), 8.0, 90.0),
}


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_least_squares_agrees_with_scipy_in_any_unit(name, unit):
    equation, a, b = EQUATIONS[name]
    rng = np.random.default_rng(1)
    ssb = rng.uniform(10, 300, (3, 50))
    recruits = equation(ssb, a, b) * rng.lognormal(0, 0.2, ssb.shape)
    fitted = CURVES[name].fit(ssb * unit, recruits)
    for row in range(3):
        s, r = ssb[row], recruits[row]
        best = least_squares(
            lambda x, s=s, r=r: np.log(equation(s, *np.exp(x)) / r), np.log([a, b])
        )
        ours = CURVES[name].recruits(s * unit, fitted[0][row], fitted[1][row])
        assert np.sum(np.log(ours / r) ** 2) / 2 <= best.cost * (1 + 1e-7)
        np.testing.assert_allclose(ours, equation(s, *np.exp(best.x)), rtol=0.03)


def test_the_mean_is_geometric():
    a, _ = CURVES["mean"].fit(np.array([[1.0, 5, 9]]), np.array([[1.0, 10, 100]]))
    assert a == pytest.approx(10)


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("spr", [0.01, 0.3])
def test_equilibrium_is_where_generations_end_up(name, spr):
    equation, a, b = EQUATIONS[name]
    recruits = 100.0
    for _ in range(500):
        recruits = equation(recruits * spr, a, b)
    found = CURVES[name].equilibrium_recruits(*map(np.array, (spr, a, b)))
    assert found == pytest.approx(recruits, abs=1e-6)


@pytest.mark.parametrize("name", CURVES)
def test_the_forms_by_steepness_are_the_same_curve(name):
    curve, place, h, unfished, spr = CURVES[name], list(CURVES).index(name), 0.7, 500.0, 3.0
    a, b = curve.from_steepness(*map(np.array, (unfished, h, spr)))
    for s in (0.05, 0.6, 1.0, 1.3):
        value, by_log_s, by_h = relative_recruits(place, s, h)
        assert value == pytest.approx(curve.log_relative(s, h))
        assert unfished * np.exp(value) == pytest.approx(curve.recruits(s * unfished * spr, a, b))
        moved = curve.log_relative(s * np.exp(1e-7), h), curve.log_relative(s, h + 1e-7)
        assert (np.array(moved) - value) / 1e-7 == pytest.approx([by_log_s, by_h], abs=1e-5)
