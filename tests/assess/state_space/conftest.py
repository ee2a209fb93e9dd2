import warnings
from functools import cache

import pytest

import bayesfish as bf


@pytest.fixture(scope="session")
def real(shared):
    """A real stock by name, with the model `sam` as its authors configured it."""

    @cache
    def load(name):
        folder = shared("data") / name
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has zeros", bf.BayesfishWarning)
            stock = bf.read_stock(folder if folder.exists() else shared(f"data/league/{name}"))
        if "sam" in stock.settings:
            return stock, bf.model("sam")
        return stock, bf.model("sam", config=shared(f"reference/sam/{name}/model.cfg"))

    return load


@pytest.fixture(scope="session")
def cod_sam(real):
    stock, model = real("cod")
    return model.optimize(stock, seed=1)


@pytest.fixture(scope="session")
def small():
    errors = {"survival_sd": 0.1, "f_sd": 0.05, "index_rho": 0.5}
    return bf.simulate_stock(seed=1, years=14, ages=5, indices=1, **errors)


@pytest.fixture(scope="session")
def small_fit(small):
    return bf.model("state-space").sample(small.stock, seed=1)
