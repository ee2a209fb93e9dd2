"""The model `sam` against SAM's own fits."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfish as bf

NLL = {
    "cod": 145.5167,
    "herring": 580.0000,
    "arctic-haddock": 977.5577,
    "baltic-herring": 1317.0371,
    "GBhaddock": 1780.2650,
    "GOMcod": 1038.8932,
    "ICEherring": 380.0401,
    "NScod": 182.9039,
    "Plaice": 1272.3293,
    "SNEMAYT": 985.9778,
}
TWO_SDS = 2 * NormalDist().cdf(2) - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", NLL)
def test_maximum_likelihood_gives_sams_fit(name, real, shared):
    stock, model = real(name)
    fit = model.optimize(stock, seed=1, draws=20)
    assert fit.converged
    assert not fit.warnings
    assert fit.statistics["nll"] == pytest.approx(NLL[name], abs=0.001)

    theirs = pd.read_csv(shared(f"reference/sam/{name}/series.csv"))
    both = theirs.merge(fit.series(TWO_SDS), on=["quantity", "year"])
    assert len(both) == 3 * len(stock.years)
    assert_allclose(both["estimate_y"], both["estimate_x"], rtol=0.001)
    assert_allclose(both[["lower_y", "upper_y"]], both[["lower_x", "upper_x"]], rtol=0.01)
    for row in theirs[theirs["year"] > stock.years[-1]].itertuples():
        assert fit.best[f"{row.quantity}_next"] == pytest.approx(row.estimate, rel=0.001)

    parameters = pd.read_csv(shared(f"reference/sam/{name}/parameters.csv"))
    assert fit.statistics["parameters"] == len(parameters)
    names = parameters["parameter"] + "_" + parameters.groupby("parameter").cumcount().astype(str)
    assert_allclose([fit.best[name] for name in names], parameters["estimate"], atol=0.002)


@pytest.mark.slow
def test_heavy_tails_give_sams_fit_and_a_warning_of_a_higher_optimum(real, shared):
    stock, model = real("USAtlHerring")
    with pytest.warns(bf.BayesfishWarning, match="several optima.*units higher"):
        fit = model.optimize(stock, seed=1, draws=20)
    assert fit.statistics["nll"] == pytest.approx(924.8668, abs=0.001)
    theirs = pd.read_csv(shared("reference/league/USAtlHerring/ssb_of_four_models.csv"))
    assert_allclose(fit.best["ssb"].sel(year=theirs["year"].values), theirs["sam"], rtol=0.001)


def test_the_draws_have_sams_standard_errors(cod_sam, shared):
    theirs = pd.read_csv(shared("reference/sam/cod/parameters.csv")).groupby("parameter")["sd"]
    for name, sds in theirs:
        ours = [cod_sam.posterior[f"{name}_{k}"].std() for k in range(len(sds))]
        assert_allclose(ours, sds, rtol=0.12)
    spread = np.log(cod_sam.posterior["ssb_next"]).std()
    assert spread == pytest.approx(np.log(183_364 / 118_238) / 4, rel=0.12)
