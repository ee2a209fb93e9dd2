import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayesfish.inference.mixing import draws_to_pass, mixing_table, verdict
from bayesfish.inference.nutpie_link import import_nutpie


@pytest.mark.parametrize("length", [101, 1000])
def test_the_measures_equal_those_of_arviz(length):
    import_nutpie()
    import arviz

    rng = np.random.default_rng(1)
    noise = rng.standard_normal((6, 4, length))
    series = [
        lfilter([1], [1, -rho], z) for rho, z in zip((-0.6, 0, 0.5, 0.95), noise, strict=False)
    ]
    series += [noise[4] + np.arange(4)[:, None], np.repeat(noise[5], 3, axis=1)[:, :length]]
    posterior = xr.Dataset({f"x{i}": (("chain", "draw"), x) for i, x in enumerate(series)})
    ours = mixing_table(posterior)
    theirs = {
        "rhat": arviz.rhat(posterior),
        "ess_bulk": arviz.ess(posterior, method="bulk"),
        "ess_tail": arviz.ess(posterior, method="tail", prob=(0.05, 0.95)),
    }
    for column, values in theirs.items():
        np.testing.assert_allclose(ours[column], [values[n] for n in posterior], rtol=1e-4)


def test_constants_and_empty_cells_are_left_out():
    values = np.random.default_rng(1).normal(size=(2, 50, 3))
    values[..., 0], values[..., 2] = 1.0, np.nan
    posterior = xr.Dataset({"q": (("chain", "draw", "age"), values)}, coords={"age": [3, 4, 5]})
    assert list(mixing_table(posterior)["quantity"]) == ["q[4]"]


@pytest.mark.parametrize("rho", [-0.3, 0.6])
def test_chains_of_the_length_that_a_long_run_suggests_mostly_pass(rho):
    rng = np.random.default_rng(1)

    def judge(length):
        draws = lfilter([1], [1, -rho], rng.standard_normal((4, length, 30)), axis=1)
        statistics, failures = verdict(xr.Dataset({"x": (("chain", "draw", "k"), draws)}), 0)
        return statistics | {"draws": length}, not failures

    lengths = [int(draws_to_pass(judge(3000)[0])) for _ in range(20)]
    assert np.median(lengths) < 2000
    assert np.mean([judge(length)[1] for length in lengths]) >= 0.5
    assert np.mean([judge(length // 4)[1] for length in lengths]) <= 0.2
