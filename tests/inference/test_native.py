import gc
from copy import deepcopy

import numpy as np
import pytest
from numba import carray

import bayesfish as bf
from bayesfish.inference.chains import run_chains
from bayesfish.inference.native import NativeDensity, packed_arrays, write_result


def normal(size, point, gradient, value, memory):
    """Cut off below zero in the first element, where `cut` says so."""
    x, (mean, (sd, cut)) = carray(point, size), packed_arrays(memory)
    total = -np.inf if cut and x[0] < 0 else -0.5 * (((x - mean) / sd) ** 2).sum()
    return write_result(total, (mean - x) / sd**2, value, gradient)


@pytest.fixture
def density(monkeypatch):
    # Numba's cache finds a function again by its module's name, which a test module lacks.
    monkeypatch.setattr("numba.core.ccallback.CFunc.enable_caching", lambda self: None)
    return lambda cut: NativeDensity(normal, 2, np.array([1.0, 2.0]), (np.array([0.5, 2.0]), cut))


def test_python_gets_the_value_and_the_gradient_after_the_arrays_have_lost_their_names(density):
    function = density(True)
    gc.collect()
    value, gradient = function(np.array([2.0, 0.0]))
    assert value == -2.5 and gradient.tolist() == [-4, 0.5]
    assert function(np.array([-1.0, 0.0]))[0] == -np.inf


def test_nutpie_draws_the_same_through_c_as_through_python(density):
    function, reports = density(False), []
    settings = {"chains": 2, "tune": 100, "draws": 500, "target_accept": 0.8, "cores": 2}
    native, python = (
        run_chains(f, 2, np.random.default_rng(1), report=lambda *n: reports.append(n), **settings)
        for f in (function, lambda point: function(point))
    )
    np.testing.assert_array_equal(native.points, python.points)
    assert native.points.mean(axis=(0, 1)) == pytest.approx([1, 2], abs=0.25)
    assert function.draws > 1000 and reports[-1] == (1200, 1200)


def test_a_copy_packs_its_own_arrays(density):
    function = density(True)
    copy = deepcopy(function)
    assert copy(np.array([2.0, 0.0]))[0] == -2.5
    assert copy.memory.tolist() != function.memory.tolist()


@pytest.mark.parametrize("rows", [5, 10_001])
def test_a_batch_gives_each_points_own_result(density, rows):
    points = np.random.default_rng(1).normal(size=(rows, 2))
    values, gradients = density(False).at_points(points)
    np.testing.assert_allclose(gradients, ([1, 2] - points) / [0.25, 4])
    np.testing.assert_allclose(values, (gradients * (points - [1, 2])).sum(axis=1) / 2)


def test_nutpies_public_way_serves_where_its_private_class_has_changed(density, monkeypatch):
    def points():
        settings = {"chains": 2, "tune": 50, "draws": 50, "target_accept": 0.8, "cores": 2}
        rng = np.random.default_rng(1)
        return run_chains(density(False), 2, rng, report=lambda *n: None, **settings).points

    usual = points()
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    with pytest.warns(bf.BayesfishWarning, match="one at a time"):
        np.testing.assert_array_equal(points(), usual)
