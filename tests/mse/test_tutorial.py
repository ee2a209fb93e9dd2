import numpy as np
import pytest

import bayesfish as bf
from bayesfish.mse.procedure import conditioning_for

# Fmsy, MSY, SSBmsy; SSB/SSBmsy in years 1, 6 and 12; F/Fmsy in year 12; the first risks.
FLR = {
    "plaice": ([0.186, 107_200, 1_336_000], [0.80, 1.01, 1.11], 0.96, []),
    "plaice_2008": ([0.197, 76_600, 1_058_000], [0.32, 0.71, 0.92], 1.03, [0.76, 0.44, 0.13, 0.03]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FLR)
def test_the_tutorials_mse_matches_flr(name, request, tutorial_model):
    points, status, last_f, risks = FLR[name]
    if name == "plaice":
        fit = request.getfixturevalue("plaice_fit")
    else:
        fit = tutorial_model.sample(request.getfixturevalue(name), seed=1)
    om = bf.condition(fit, iterations=250, seed=1, **conditioning_for(["ices-xsa"], fit))
    result = bf.evaluate(om, "ices-xsa", years=12, seed=1)
    np.testing.assert_allclose(
        result.reference_points()[["fmsy", "msy", "bmsy"]].iloc[0], points, 0.1
    )
    medians = result.trajectories().pivot(index="year", columns="quantity", values="estimate")
    np.testing.assert_allclose(medians["b_bmsy"].iloc[[0, 5, 11]], status, rtol=0.1)
    assert medians["f_fmsy"].iloc[11] == pytest.approx(last_f, rel=0.1)
    found = result.performance().query("statistic == 'p_below_blim'")["value"]
    np.testing.assert_allclose(found, np.pad(risks, (0, 12 - len(risks))), atol=0.15)
    first_catch = result.data["catch"].values[0, 0, 0, :, 0]
    np.testing.assert_allclose(first_catch, om.history()["catch"][:, -1])
    assert result.counts()["failed"].item() == 0
