"""A graph that is kept and bound to new numbers gives what a fresh build would."""

import importlib
import sys
from contextlib import suppress
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish import _fingerprint
from bayesfish.assess.graph import unrolling
from bayesfish.inference import cache

SETTINGS = {"level": 0.3}


class BuiltError(Exception):
    pass


@pytest.fixture(scope="module")
def stock():
    plain = bf.simulate_stock(seed=1, years=8, ages=4, indices=1).stock
    half, survey = xr.full_like(plain["catch_numbers"], 0.5), plain.indices[0]
    data = plain.data.assign(catch_numbers_likelihood_weight=half, f_before_spawning=half / 2)
    return plain.replace(data=data, indices=[survey.replace(se=0.1 + 0 * survey.values)])


def results(model, stock):
    problem = model._problem(model._as_configured(stock))
    theta = problem.start() + np.random.default_rng(1).normal(0, 0.05, len(problem.labels))
    draws = {name: one.values for name, one in problem.derive(theta[None]).items()}
    return theta, problem.log_density(theta), problem.objective(theta), draws, problem.notes


def kept(model, stock):
    """Raises `BuiltError` where no graph that is kept will serve."""

    def refuse(*_):
        raise BuiltError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unrolling, "unroll_model", refuse)
        return results(model, stock)


def fresh(model, stock):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "fetch", lambda *_, **__: None)
        patch.setattr(cache, "keep", lambda *_, **__: None)
        return results(model, stock)


def assert_same(found, expected):
    def numbers(theta, posterior, likelihood, draws, _):
        return np.hstack([theta, *posterior, *likelihood, *map(np.ravel, draws.values())])

    np.testing.assert_allclose(numbers(*found), numbers(*expected), rtol=1e-9, atol=1e-9)
    assert found[-1] == expected[-1]


def with_other_numbers(stock):
    """Every quantity moves, but for zeros and ones."""
    rng, (survey,) = np.random.default_rng(2), stock.indices

    def moved(values):
        return values.where(values.isin([0, 1]), values * rng.uniform(0.7, 1, values.shape))

    data = stock.data.drop_vars("catch").map(moved)
    survey = survey.replace(values=3 * moved(survey.values), se=moved(survey.se))
    return stock.replace(data=data, indices=[survey], name="another")


def of_other_forms(stock):
    (survey,), counts = stock.indices, stock["catch_numbers"]
    gap = (counts["year"] == stock.years[3]) & (counts["age"] == stock.ages[1])
    for name, value in [
        *(("catch_numbers", np.nan), ("catch_numbers_likelihood_weight", 0)),
        *(("maturity", 0), ("maturity", 1), ("m_before_spawning", 0.4)),
    ]:
        yield stock.replace(data=stock.data.assign({name: stock[name].where(~gap, value)}))
    for change in [
        {"values": survey.values.where(survey.values["year"] != stock.years[4])},
        *({"timing": (0.1, 0.1)}, {"name": "other"}, {"absolute": True}, {"se": None}),
    ]:
        yield stock.replace(indices=[survey.replace(**change)])
    yield stock.replace(plus_group=False)
    yield stock.replace(fbar=tuple(stock.ages[[0, -1]]))
    yield stock.until(stock.years[-2])


def tagging(graph, stock):
    pm.Normal("tagging", pt.log(graph["fbar"][len(stock.years) - 2]), 0.1, observed=-1.0)


def separable(stock):
    with pm.Model(coords={"year": stock.years}) as model:
        f = pt.exp(pm.Normal("level", -1, 1) + bf.graph.smooth(stock, "f", "~ s(year, k = 4)"))
        recruits = pm.LogNormal("born", 11, 1, dims="year")
        bf.graph.cohorts(stock, recruits, pm.LogNormal("first", 10, 2, shape=3), f)
        bf.graph.observe(stock)
    return model


SMOOTH = bf.model("a4a", f="~ factor(age) + s(year, k = 4)", catch_sd="~ 1", index_sd="~ 1")
MODELS = {
    "catch-at-age": bf.model("catch-at-age", estimate_m=True),
    "state-space": bf.model("state-space", recruitment="ricker"),
    "sam": bf.model("sam"),
    "extended": SMOOTH.extend(tagging),
    "pymc": bf.PyMCModel(separable),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_other_numbers_need_no_build_and_other_forms_get_no_stale_graph(stock, name):
    model, other = MODELS[name], with_other_numbers(stock)
    first = results(model, stock)
    assert_same(second := kept(model, other), fresh(model, other))
    assert second[1][0] != first[1][0]
    for other in of_other_forms(stock):
        with suppress(BuiltError):
            assert_same(kept(model, other), fresh(model, other))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parameter"),
    [(SMOOTH, "f_level"), (MODELS["extended"], "f_level"), (MODELS["sam"], "logSdLogN_0")],
)
def test_other_priors_and_knots(stock, model, parameter):
    def with_prior(low, high):
        return model.replace(priors={parameter: (low, high)})

    results(with_prior(0.25, 0.5), stock)
    assert_same(kept(with_prior(0.5, 1), stock), fresh(with_prior(0.5, 1), stock))
    others = [with_prior(0.2, 0.9), with_prior(0.25, 0.5).replace(bounds={parameter: (0.1, 0.6)})]
    if parameter == "f_level":
        for formula in ("~ factor(age) + s(year, k = 5)", "~ factor(age) + s(year^3, k = 4)"):
            others.append(with_prior(0.25, 0.5).replace(f=formula))
    for other in others:
        with pytest.raises(BuiltError):
            kept(other, stock)


def seen(value):
    """A model whose variable `seen` is the number that this function gives as it is built."""

    def build(stock):
        with pm.Model(coords={"year": stock.years}) as model:
            bf.graph.cohorts(stock, pm.LogNormal("born", 11, 1), 1e4, 0.3)
            pm.Deterministic("seen", pt.as_tensor(value(stock)).astype("float64"))
        return model

    return bf.PyMCModel(build)


def found(model, stock):
    return results(model, stock)[3]["seen"].item()


def spawners(stock):
    return (stock["stock_weight"] * stock["maturity"]).values.sum()


READINGS = {
    "item": spawners,
    "attribute": lambda stock: spawners(stock.data),
    "method": lambda stock: spawners(stock.until(stock.years[-1])),
    "a block's value": lambda stock: bf.graph.ssb(stock, 1.0, 0.0).sum().eval(mode="FAST_COMPILE"),
}


@pytest.mark.parametrize("how", READINGS)
def test_a_function_that_takes_numbers_from_the_stock_gets_each_stocks_own(stock, how):
    model = seen(READINGS[how])
    for one in (stock, with_other_numbers(stock)):
        assert found(model, one) == pytest.approx(spawners(one))


def test_a_function_may_ask_for_what_a_stock_lacks(stock):
    def error(stock):
        with suppress(KeyError, bf.InputError):
            return stock["catch_se"].values[0]
        return 0.0

    stated = stock.replace(data=stock.data.assign(catch_se=0.25))
    assert [found(seen(error), one) for one in (stock, stated, stock)] == [0, 0.25, 0]


def test_what_a_function_holds_may_change_between_fits(stock, monkeypatch):
    array, shared = np.zeros(3), pytensor.shared(0.0)
    model = seen(lambda _: array[1] + shared + SETTINGS["level"])
    assert found(model, stock) == 0.3
    kept(model, stock)
    array[1] = 1
    assert found(model, stock) == 1.3
    shared.set_value(1.0)
    assert found(model, stock) == 2.3
    monkeypatch.setitem(SETTINGS, "level", 0.5)
    assert found(model, stock) == 2.5


def test_so_may_a_file_or_the_state_of_random_numbers(stock, tmp_path):
    path = tmp_path / "value.npy"
    from_file = partial(np.load, path)
    models = seen(lambda _: from_file()), seen(lambda _: np.random.uniform())  # noqa: NPY002
    for seed in (1, 2):
        np.save(path, float(seed))
        np.random.seed(seed)  # noqa: NPY002
        expected = seed, np.random.RandomState(seed).uniform()
        assert tuple(found(model, stock) for model in models) == expected


def test_so_may_the_settings_of_a_users_installed_package(stock, tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "our_models.py").write_text(
        "LEVEL = 1.0\n"
        "def level(stock): return LEVEL\n"
        "def holding(values): return lambda stock: values[0]\n"
    )
    monkeypatch.syspath_prepend(folder)
    ours = importlib.import_module("our_models")
    monkeypatch.setitem(sys.modules, "our_models", ours)
    assert _fingerprint._is_installed(ours.__file__)

    def of(module):
        return module.LEVEL

    for level in (1.0, 2.0):
        ours.LEVEL = level
        for value in (ours.level, ours.holding([level]), lambda _: of(ours)):
            assert found(seen(value), stock) == level


def test_a_fit_inside_a_users_function_owes_nothing_to_the_graph_around_it(stock):
    inner, plain = [], SMOOTH.replace(min_sd=0.02)

    def doubled(graph, _):
        inner.append(fresh(plain, stock))
        return 2 * graph["natural_mortality"]

    SMOOTH.extend(natural_mortality=doubled).build(stock)
    assert_same(inner[0], results(plain, stock))
