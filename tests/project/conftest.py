import pytest

import bayesfish as bf


@pytest.fixture(scope="session")
def age_fit():
    """Caught and partly mature at age 0, with discards, and fishing before spawning."""
    stock = bf.simulate_stock(seed=2, years=25, ages=6, first_age=0, discards=0.5).stock
    early = {"f_before_spawning": 0.3, "m_before_spawning": 0.4}
    data = stock.data.assign(maturity=stock["maturity"].clip(0.05), **early)
    model = bf.model("a4a", f="~ factor(age) + s(year, k = 8)")
    return model.optimize(stock.replace(data=data, name="fish"), seed=1, draws=60)


@pytest.fixture(scope="session")
def production_fit():
    return bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, seed=1, draws=60)
