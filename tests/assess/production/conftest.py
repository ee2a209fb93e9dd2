import pytest

import bayesfish as bf


@pytest.fixture(scope="session")
def albacore(shared):
    return bf.read_stock(shared("data/albacore/albacore.csv"))


@pytest.fixture(scope="session")
def bigeye(shared):
    return bf.read_stock(shared("data/bigeye/aspic.inp"))


@pytest.fixture(scope="session")
def north_swordfish(shared):
    return bf.read_stock(shared("data/north-swordfish/swon.inp"))


@pytest.fixture(scope="session")
def swordfish(shared):
    folder = shared("data/swordfish")
    return bf.read_stock(
        catch=folder / "CatchSWO_SA.csv",
        indices=folder / "cpueSWO_SA.csv",
        errors=folder / "seSWO_SA.csv",
    )


@pytest.fixture(scope="session")
def two_indices():
    """A noisy stock. Its second index has gaps, errors, weights and a third of the catch."""
    stock = bf.simulate_production(seed=3, process_sd=0.05, index_sd=[0.1, 0.2]).stock
    first, second = stock.indices
    second = second.replace(
        values=second.values.where(second.values["year"] % 4 > 0) / 50,
        timing=(0, 0),
        se=0.1,
        likelihood_weight=0.5,
    )
    years = stock.years.astype(str).tolist()
    catches = {"cpue_1": dict.fromkeys(years, 2.0), "cpue_2": dict.fromkeys(years, 1.0)}
    settings = {"aspic": {"catches": catches}}
    return stock.replace(indices=[first.replace(timing=None), second], settings=settings)
