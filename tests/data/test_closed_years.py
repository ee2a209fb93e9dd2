import numpy as np
import pytest

import bayesfish as bf

NAN = np.nan


@pytest.mark.parametrize(
    ("counts", "total", "closed"),
    [
        ([0, 0, 0, 0], NAN, True),
        ([NAN, NAN, NAN, NAN], 0, True),
        ([NAN, 0, 0, 0], NAN, True),  # the first age is never reported
        ([0, 0, NAN, 0], NAN, False),
        ([NAN, NAN, NAN, NAN], NAN, False),
        ([0, 0, 0, 0], 50, False),
        ([0, 0, 1, 0], NAN, False),
    ],
)
def test_a_year_is_closed_when_its_catch_is_known_to_be_nothing(counts, total, closed):
    stock = bf.simulate_stock(seed=1, years=8, ages=4).stock
    data = stock.data.copy(deep=True)
    data["catch_numbers"][:, 0] = NAN
    data["catch_numbers"][5], data["catch"][5] = counts, total
    stock = stock.replace(data=data)
    assert list(stock.closed) == [False] * 5 + [closed, False, False]
    if closed:
        assert list(stock.aggregate().closed) == list(stock.closed)


@pytest.mark.parametrize("zeros", ["missing", "error", 0.5])
def test_the_zeros_of_a_closed_year_are_kept_with_a_note(shared, zeros):
    with pytest.warns(bf.BayesfishWarning, match="no catch in 2017-2019.* closed"):
        stock = bf.read_stock(shared("data/faults/closed"), fbar=(3, 5), zeros=zeros)
    assert list(stock.years[stock.closed]) == [2017, 2018, 2019]
    assert not any("zeros" in note for note in stock.notes)
