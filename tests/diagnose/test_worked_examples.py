"""The statistics, against sums done by hand or by brute force."""

from itertools import combinations, groupby

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesfish as bf
from bayesfish.diagnose.common import holm
from bayesfish.diagnose.patterns import count_runs, loess


def test_mohns_rho():
    paths = {0: [100, 200, 400, 500], 1: [90, 210, 520], 2: [80, 180], 3: [150]}
    table = pd.DataFrame(
        {"peel": peel, "last_year": 2003 - peel, "year": 2000 + k, "estimate": value}
        for peel, path in paths.items()
        for k, value in enumerate(path)
    ).assign(quantity="ssb", converged=lambda rows: rows["peel"] != 2)
    # (520 - 400)/400, (180 - 200)/200 and (150 - 100)/100 are 0.3, -0.1 and 0.5.
    row = bf.diagnose.mohns_rho(table).iloc[0]
    assert row["rho"] == pytest.approx(0.7 / 3)
    assert (row["peels"], row["unconverged"], row["passed"]) == (3, 1, False)
    assert bf.diagnose.mohns_rho(table, long_lived=False)["passed"].all()


def test_mase():
    table = pd.DataFrame(
        {
            "source": ["a", "a", "a", "b"],
            "year": [1, 2, 3, 3],
            "observed": [8.0, 2.0, 16.0, 1.0],
            "predicted": [4.0, 4.0, 16.0, 9.0],
            "naive": [4.0, 8.0, 2.0, 3.0],
            "converged": True,
        }
    )
    # In doublings, the errors of a are 1, 1 and 0, against the naive 1, 2 and 3.
    result = bf.diagnose.mase(table)
    np.testing.assert_allclose(result["mase"], [2 / 6, 2])
    assert list(result["passed"]) == [True, False]
    paired = stats.ttest_rel([1, 1, 0], [1, 2, 3], alternative="greater")
    assert result["p_value"][0] == pytest.approx(paired.pvalue)


def test_runs():
    # Of the 252 orders of five of each sign, 2 have two runs and 8 have three.
    found = count_runs(np.array([1, 2, 1, -1, -3, -1, 0, -2, -1, 4, 1]))
    assert found == {"n": 10, "runs": 3, "expected_runs": 6, "p_value": pytest.approx(10 / 252)}
    assert count_runs(np.ones(8))["p_value"] == 2 / 2**8


@given(st.lists(st.booleans(), min_size=2, max_size=12).filter(lambda signs: len(set(signs)) == 2))
def test_runs_against_every_order(signs):
    def runs(order):
        return len(list(groupby(order)))

    places = range(len(signs))
    orders = [[k in chosen for k in places] for chosen in combinations(places, sum(signs))]
    counts = np.array([runs(order) for order in orders])
    found = count_runs(np.where(signs, 1.0, -1.0))
    assert found["p_value"] == pytest.approx((counts <= runs(signs)).mean())
    assert found["expected_runs"] == pytest.approx(counts.mean())


def test_holm():
    adjusted = holm([0.04, 0.01, np.nan, 0.03, 0.9])
    np.testing.assert_allclose(adjusted, [0.09, 0.04, np.nan, 0.09, 0.9])


def test_loess_is_a_weighted_straight_line_at_each_point():
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 10, 20), rng.normal(size=20)
    distance = np.abs(x - x[3])
    weight = (1 - (distance / np.sort(distance)[14]).clip(max=1) ** 3) ** 3
    assert loess(x, y)[3] == pytest.approx(np.polyval(np.polyfit(x, y, 1, w=weight**0.5), x[3]))
    np.testing.assert_allclose(loess(x, 2 * x + 1), 2 * x + 1)
    np.testing.assert_allclose(loess(np.ones(3), np.array([1.0, 2, 6])), 3)


def test_self_test_summary():
    table = pd.DataFrame(
        {"replicate": [1, 2, 3], "truth": 10.0, "estimate": [9.0, 11, 15], "lower": [8, 9, 12]}
    ).assign(upper=20, quantity="ssb", year=2000, converged=[True, True, False])
    row = bf.diagnose.self_test_summary(table).iloc[0]
    assert [row["bias"], row["coverage"], row["unconverged"]] == pytest.approx([0.1, 2 / 3, 1])


@pytest.mark.parametrize("name", ["mohns_rho", "mase", "self_test_summary"])
def test_the_wrong_table_is_refused(name):
    with pytest.raises(bf.InputError, match="needs the table"):
        getattr(bf.diagnose, name)(pd.DataFrame({"year": [1]}))
