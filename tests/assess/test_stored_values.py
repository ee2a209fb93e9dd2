"""Maximum likelihood against the results of the hand-written kernels that the graphs replaced."""

import pytest

import bayesfish as bf

FILES = {
    "plaice": ("plaice/ple4.RData", "plaice/ple4.index.RData"),
    "hake": ("hake/hakeGSA7.rda", "hake/hakeGSA7.idx.rda"),
}
# The kernels' default.
PRIORS = {"survival_sd_level": {"dist": "LogNormal", "median": 0.06, "sigma": 0.5}}
# The nll, and the last year's SSB.
STORED = {
    ("state-space", "cod"): (193.1888, 104_838.6),
    ("state-space", "saithe"): (292.8820, 120_849.0),
    ("state-space", "hake"): (139.3886, 914.848),
    ("state-space", "league/ICEherring"): (331.9612, 289_642.7),
    ("state-space", "league/SNEMAYT"): (876.3431, 343.607),
    ("a4a", "plaice"): (-449.4166, 974_545.8),
    ("a4a", "hake"): (118.4669, 715.813),
    ("catch-at-age", "plaice"): (-273.4093, 965_890.9),
    ("catch-at-age", "hake"): (124.8613, 798.933),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
@pytest.mark.parametrize(("model", "name"), STORED)
def test_the_estimate_is_the_stored_one(shared, model, name):
    paths = (shared(f"data/{file}") for file in FILES.get(name, [name]))
    stock = bf.read_stock(**dict(zip(("stock", "indices"), paths, strict=False)))
    settings = {"priors": PRIORS} if model == "state-space" else {}
    fit = bf.model(model, **settings).optimize(stock, seed=1, draws=10)
    nll, ssb = STORED[model, name]
    assert fit.converged
    assert fit.statistics["nll"] == pytest.approx(nll, abs=2e-3)
    assert fit.best["ssb"][-1] == pytest.approx(ssb, rel=1e-3)
