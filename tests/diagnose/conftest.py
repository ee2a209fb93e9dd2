import pytest

import bayesfish as bf

# These fit the simulated stocks below exactly: F is separable, and moves in one ramp.
SEPARABLE = {
    "f": "~ factor(pmin(age, 5)) + s(year, k = 4)",
    "n1": "~ factor(age)",
    "catch_sd": "~ 1",
}


@pytest.fixture(scope="session")
def simulate_aged():
    def simulate(seed=1, **settings):
        fbar = [0.2 * 1.04**year for year in range(24)]
        design = {"years": 24, "ages": 6, "fbar": fbar, "selectivity": [0.2, 0.6, 1, 1, 1, 1]}
        return bf.simulate_stock(seed=seed, **design | settings)

    return simulate


@pytest.fixture(scope="session")
def aged_model():
    return bf.model("a4a", **SEPARABLE, q="~ factor(age)")


@pytest.fixture(scope="session")
def aged_ml(simulate_aged, aged_model):
    return aged_model.optimize(simulate_aged().stock, seed=1, draws=200)


@pytest.fixture(scope="session")
def aged_nuts(simulate_aged, aged_model):
    return aged_model.sample(simulate_aged().stock, seed=1)


@pytest.fixture(scope="session")
def pooled_stock():
    return bf.simulate_production(seed=1, index_sd=[0.1, 0.2]).stock


@pytest.fixture(scope="session")
def pooled_ml(pooled_stock):
    return bf.model("biodyn").optimize(pooled_stock, seed=1, draws=200)


@pytest.fixture(scope="session")
def pooled_nuts(pooled_stock):
    return bf.model("production").sample(pooled_stock, seed=1)
