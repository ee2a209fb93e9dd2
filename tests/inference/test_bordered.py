import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesfish.inference.bordered import Bordered, Cholesky


def bordered(matrix, states, width):
    band = np.zeros((states, width))
    for k in range(min(width, states)):
        band[: states - k, k] = matrix[:states, :states].diagonal(-k)
    return Bordered(band, matrix[:states, states:], matrix[states:, states:])


@given(st.integers(0, 9), st.integers(1, 4), st.integers(0, 3))
def test_the_factor_does_what_numpys_dense_one_does(states, width, effects):
    effects = max(effects, 1 - states)
    rng, place = np.random.default_rng(states), np.arange(states + effects)
    inside = (np.abs(place - place[:, None]) < width) | (
        np.maximum(place, place[:, None]) >= states
    )
    matrix = rng.uniform(-1, 1, inside.shape) * inside
    matrix = (matrix + matrix.T) / 2 + place.size * np.eye(place.size)
    factor = Cholesky.of(bordered(matrix, states, width), damping=0.5)
    matrix += 0.5 * np.eye(place.size)
    root, columns = np.linalg.cholesky(matrix), rng.normal(size=(place.size, 2))

    assert_allclose(factor.log_diagonal(), np.log(root.diagonal()))
    assert_allclose(factor.standardize(columns), root.T @ columns)
    for values in (columns, columns[:, 0]):
        assert_allclose(root @ factor.forward(values), values)
        assert_allclose(root.T @ factor.backward(values), values)
        assert_allclose(matrix @ factor.solve(values), values)
    expected = bordered(np.linalg.inv(matrix), states, width)
    for found, part in zip(factor.inverse(), expected, strict=True):
        assert_allclose(found, part, atol=1e-14)


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    for diagonal in ([1, -1, 1], [1, 1, -1], [1, np.nan, 1]):
        assert Cholesky.of(bordered(np.diag(np.array(diagonal, float)), 2, 1)) is None
