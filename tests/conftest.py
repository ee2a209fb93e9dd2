import os
from pathlib import Path

import pytest
from hypothesis import settings

import bayesfish as bf

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
TUTORIAL = {"f": "~ te(replace(age, age > 9, 9), year, k = c(6, 8))", "q": "~ s(age, k = 6)"}


@pytest.fixture(scope="session")
def shared():
    """Finds a real stock or a reference result, as in `shared("data/cod")`."""

    def find(name):
        path = SHARED / name
        if not path.exists():
            reason = f"{name} is not in a folder 'shared' beside the checkout"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        return path

    return find


def _plaice(shared, folder):
    return bf.read_stock(
        shared(f"data/{folder}/ple4.RData"), indices=shared(f"data/{folder}/ple4.index.RData")
    )


@pytest.fixture(scope="session")
def plaice(shared):
    return _plaice(shared, "plaice")


@pytest.fixture(scope="session")
def plaice_2008(shared):
    return _plaice(shared, "plaice-2008")


@pytest.fixture(scope="session")
def tutorial_model():
    return bf.model("a4a", **TUTORIAL)


@pytest.fixture(scope="session")
def plaice_ml(plaice, tutorial_model):
    return tutorial_model.optimize(plaice, seed=1)


@pytest.fixture(scope="session")
def plaice_fit(plaice, tutorial_model):
    return tutorial_model.sample(plaice, seed=1)


@pytest.fixture(scope="session")
def age_fit():
    """Caught and partly mature at age 0, with discards, and fishing before spawning."""
    stock = bf.simulate_stock(seed=2, years=25, ages=6, first_age=0, discards=0.5).stock
    early = {"f_before_spawning": 0.3, "m_before_spawning": 0.4}
    data = stock.data.assign(maturity=stock["maturity"].clip(0.05), **early)
    model = bf.model("a4a", f="~ factor(age) + s(year, k = 8)")
    return model.optimize(stock.replace(data=data, name="fish"), seed=1, draws=60)
