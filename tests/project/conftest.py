import pytest

import bayesfish as bf


@pytest.fixture(scope="session")
def production_fit():
    return bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, seed=1, draws=60)
