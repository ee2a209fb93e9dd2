import pytest

import bayesfish as bf


@pytest.fixture(scope="session")
def fits():
    ages = bf.simulate_stock(seed=4, years=25, ages=7, discards=0.3, name="cod").stock
    totals = bf.simulate_production(seed=1, first_year=1957, name="tuna").stock
    model = bf.model("a4a", f="~ factor(age) + s(year, k = 8)")
    return {
        "age": model.optimize(ages, seed=1, draws=50),
        "production": bf.model("biodyn").optimize(totals, seed=1, draws=50),
    }


@pytest.fixture(scope="session")
def make_om(fits):
    def make(family="age", iterations=20, **settings):
        noise = {"process_sd": 0.1} if family == "production" else {}
        return bf.condition(fits[family], iterations=iterations, seed=1, **noise | settings)

    return make


@pytest.fixture(scope="session")
def run():
    """The arrays of one procedure on one stock, by iteration and year."""

    def evaluate(om, years=8, **procedure):
        result = bf.evaluate(om, bf.procedure(**procedure), years=years, seed=1)
        return result.data.isel(operating_model=0, procedure=0, stock=0, drop=True)

    return evaluate
