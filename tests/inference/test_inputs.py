from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesfish.inference.inputs import split, with_symbols


@dataclass(frozen=True)
class Tree:
    INPUTS, SPARSE_INPUTS = ("observed",), ("weights",)

    observed: np.ndarray
    weights: dict
    knots: tuple = (1, np.array([2.0, 3.0]))


TREE = Tree(np.array([0.0, np.nan, -4.0]), {"a": np.array([0.0, 1.0, 2.0, 0.5])})


@given(arrays(float, 2, elements=st.floats(-9, 9)), arrays(float, 2, elements=st.floats(1.1, 9)))
def test_new_numbers_keep_the_form(observed, weights):
    tree = Tree(np.insert(observed, 1, np.nan), {"a": np.r_[0, 1, weights]})
    digest, numbers = split(tree)
    assert digest == split(TREE)[0] and numbers.tolist() == [*observed, *weights]


@pytest.mark.parametrize(
    "change",
    [
        {"observed": np.array([np.nan, 0.0, -4.0])},
        {"observed": TREE.observed[None]},
        {"observed": None},
        {"weights": {"b": TREE.weights["a"]}},
        {"weights": {"a": np.array([1.0, 0.0, 2.0, 0.5])}},
        {"weights": {"a": np.array([0.0, 1.0, -2.0, 0.5])}},
        {"knots": (1.0, TREE.knots[1])},
        {"knots": (1, np.array([2.0, 3.5]))},
        {"knots": ((1,), TREE.knots[1])},
    ],
)
def test_all_that_a_graph_can_see_is_in_the_digest(change):
    assert split(replace(TREE, **change))[0] != split(TREE)[0]


def test_symbols_take_the_places_of_the_inputs_in_the_order_of_their_numbers():
    made = []
    tree = with_symbols(TREE, lambda given: made.append(given) or len(made))
    assert (tree.observed, tree.weights, tree.knots[0]) == (1, {"a": 2}, 1)
    assert [x for one in made for x in one.values[one.varies]] == split(TREE)[1].tolist()
