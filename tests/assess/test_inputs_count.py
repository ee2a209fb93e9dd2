"""Whatever a stock holds moves a result or is named in a note; and names and order move nothing."""

import dataclasses
from functools import cache

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.data.validate import BY_AGE, BY_YEAR

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")

MODELS = ("a4a", "state-space", "sam", "xsa", "biodyn", "biodyn without ages")
# Only a forecast splits the catch.
PARTS = ("landed_share", "landings_weight", "discards_weight")


@cache
def stock_for(model):
    simulation = bf.simulate_stock(seed=1, years=15, ages=5, indices=2, discards=0.3)
    stock, truth = simulation.stock, simulation.truth
    errors = np.random.default_rng(1).lognormal(0, 0.2, len(stock.years))
    total = bf.Index("total", truth["biomass"] * errors, timing=(0.2, 0.2))
    data = stock.data.assign(f_before_spawning=0.2, m_before_spawning=0.2)
    stock = stock.replace(data=data, indices=[*stock.indices, total])
    return stock.aggregate() if "without ages" in model else stock


def fitted(model, stock):
    return bf.model(model.split()[0]).optimize(stock, seed=1, draws=2)


@cache
def base(model):
    return fitted(model, stock_for(model))


def estimates(fit):
    names = [name for name in ("ssb", "fbar", "biomass", "catch") if name in fit.best]
    return np.concatenate([fit.best[name].values for name in names])


def landings_and_discards(fit):
    model = bf.condition(fit, iterations=2, draws="best", recruitment="mean", seed=1)
    future = bf.forecast(model, f=0.3, years=1, seed=1).data
    return np.ravel([future["landings"], future["discards"]])


def uneven(like, low, high):
    return like.copy(data=np.random.default_rng(2).uniform(low, high, like.shape))


def with_quantity(stock, name):
    like = stock["catch" if name in BY_YEAR else "catch_numbers"]
    if name == "catch_plus_age":
        numbers = stock["catch_numbers"].copy()
        numbers[:3, -2:] = np.c_[numbers[:3, -2:].sum("age"), np.full(3, np.nan)]
        plus = like.copy(data=stock.ages[-1] - (stock.years < stock.years[3]))
        return stock.replace(data=stock.data.assign(catch_numbers=numbers, catch_plus_age=plus))
    values = stock[name] * uneven(like, 0.7, 1) if name in stock else uneven(like, 0.1, 0.4)
    return stock.replace(data=stock.data.assign({name: values}))


def stock_changes(stock):
    """Triples of a name, the stock before and the stock after."""
    for name in BY_YEAR + BY_AGE if stock.has_ages else BY_YEAR[:2]:
        yield name, stock, with_quantity(stock, name)
    if stock.has_ages:
        yield "fbar", stock, stock.replace(fbar=(1, 2))
        yield "plus_group", stock, stock.replace(plus_group=False)


def index_changes(index, stock):
    weights = xr.DataArray([1.0, 3, 4, 4, 4], {"age": range(1, 6)})
    changes = {
        "values": index.values * uneven(index.values, 0.7, 1),
        "timing": (0.9, 0.9),
        "plus_group": True,
        "se": uneven(index.values, 0.1, 0.4),
        "likelihood_weight": uneven(index.values, 0.3, 1),
        "absolute": True,
        "weight_at_age": weights,
    }
    return changes if index.has_ages else changes | {"kind": "ssb", "ages": (1, 2)}


def with_index(stock, index):
    return stock.replace(indices=[index if i.name == index.name else i for i in stock.indices])


def is_dropped(name, before, after, owner=""):
    results = landings_and_discards if name in PARTS and "ssb" in after.best else estimates
    notes = [note for note in after.notes if owner in note]
    left_out = owner and any("leaves out" in note or "left out" in note for note in notes)
    word = {"catch": "total catch", "kind": "ssb"}.get(name, name)
    is_named = any(word in note and (" not use" in note or name == "kind") for note in notes)
    return not (is_named or left_out) and np.allclose(results(before), results(after), rtol=1e-5)


def test_every_field_is_tried():
    stock = stock_for("a4a")
    tried = {"name", *index_changes(stock.index("total"), stock)}
    assert tried == {field.name for field in dataclasses.fields(bf.Index)}


@pytest.mark.parametrize("model", MODELS)
def test_each_quantity_of_a_stock_moves_a_result_or_is_named_as_unused(model):
    dropped = []
    for name, _, changed in stock_changes(stock_for(model)):
        if (model, name) == ("xsa", "catch_plus_age"):
            with pytest.raises(bf.InputError, match="plus group"):
                fitted(model, changed)
        elif is_dropped(name, base(model), fitted(model, changed)):
            dropped.append(name)
    assert not dropped


@pytest.mark.parametrize("model", MODELS)
def test_each_attribute_of_an_index_moves_a_result_or_is_named_as_unused(model):
    stock, dropped = stock_for(model), []
    total = stock.index("total")
    cases = [(total, None)]
    if stock.has_ages:
        cases += [
            (stock.index("survey_2"), None),
            (total.replace(kind="ssb"), ["timing", "ages", "weight_at_age"]),
            (total.replace(kind="recruits"), ["ages", "plus_group", "weight_at_age"]),
        ]
    for index, names in cases:
        before = fitted(model, with_index(stock, index)) if names else base(model)
        changes = index_changes(index, stock)
        for name in names or changes:
            # A plus group adds the ages beyond the last, so there must be some.
            narrow = name == "plus_group" and index.kind == "biomass"
            start = index.replace(ages=(1, 2)) if narrow else index
            old = fitted(model, with_index(stock, start)) if narrow else before
            new = fitted(model, with_index(stock, start.replace(**{name: changes[name]})))
            if is_dropped(name, old, new, f"'{index.name}'"):
                dropped.append((index.kind, name))
    assert not dropped


@pytest.mark.parametrize("model", [*MODELS, "catch-at-age", "jabba"])
def test_the_order_and_the_names_of_indices_move_nothing(model):
    stock = stock_for(model)
    renamed = [
        i.replace(name=name) for i, name in zip(stock.indices, ("Z: 1", "b", "A"), strict=True)
    ]
    other = fitted(model, stock.replace(indices=renamed[::-1], name="other"))
    np.testing.assert_allclose(estimates(other), estimates(base(model)), rtol=1e-4)


@pytest.mark.parametrize("model", ["state-space", "sam"])
def test_each_fleets_own_catch_counts(model):
    stock = bf.simulate_stock(seed=1, years=15, ages=4, fleets=2).stock
    before = estimates(fitted(model, stock))
    for name in ("catch_numbers", "catch_weight", "f_before_spawning"):
        own = stock.fleets[name]
        changed = own * uneven(own, 0.7, 1) if own.any() else uneven(own, 0.1, 0.4)
        after = fitted(model, stock.replace(fleets=stock.fleets.assign({name: changed})))
        assert not np.allclose(estimates(after), before, rtol=1e-5), name


@pytest.mark.parametrize("model", ["a4a", "state-space", "sam"])
def test_an_index_with_its_own_weights_does_not_use_the_stocks(model, tmp_path):
    stock = stock_for(model)
    own = stock.index("total").replace(weight_at_age=stock["stock_weight"])
    other = stock.data.assign(stock_weight=stock["stock_weight"] * stock.ages)
    fitted(model, with_index(stock, own).replace(data=other)).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.best["fbar"], base(model).best["fbar"], rtol=1e-4)
    xr.testing.assert_equal(fit.stock.index("total").weight_at_age, own.weight_at_age)
