"""A user's own step, from a fit to an MSE, against projections that are written out here."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import bayesfish as bf
from bayesfish.assess.own_dynamics import Equilibria, fish

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")]
RHO, SURVIVAL = 0.8, 0.75


def pella_tomlinson(state, catch, r, K, m):
    b = state["biomass"]
    return {"biomass": b + r / (m - 1) * b * (1 - (b / K) ** (m - 1)) - catch}


def depensatory(state, catch, r, K):
    b = state["biomass"]
    return {"biomass": b + r * b * (1 - b / K) * (b / K - 0.1) - catch}


def per_unfished(rate=0.0):
    """Recruits for each unit of biomass at equilibrium, by Deriso and Schnute's equation."""
    s = SURVIVAL * (1 - rate)
    return 1 - (1 + RHO) * s + RHO * s**2


def delay_difference(state, catch, K, h):
    """The last year's escapement spawns, and recruits enter at no weight before."""
    b, left = state["biomass"], state["biomass"] - catch
    spawners = state["escaped"] / K
    recruits = K * per_unfished() * 4 * h * spawners / (1 - h + (5 * h - 1) * spawners)
    grown = (1 + RHO) * SURVIVAL * left - RHO * SURVIVAL**2 * left / b * state["escaped"]
    return {"biomass": grown + recruits, "escaped": left}


def prior(name):
    if name == "m":
        return pm.Deterministic("m", 1 + pm.LogNormal("less_one", 0, 0.2))
    if name == "h":
        return pm.Uniform("h", 0.5, 0.95)
    return pm.LogNormal(name, np.log(1200 if name == "K" else 0.7), 0.3)


def model_of(step, process_sd=0.05):
    names = step.__code__.co_varnames[2 : step.__code__.co_argcount]

    def build(stock):
        with pm.Model() as model:
            values = {name: prior(name) for name in names}
            values["K"] = values["K"] * (3 if step is delay_difference else 1)
            states = ["biomass", "escaped"] if step is delay_difference else ["biomass"]
            start = dict.fromkeys(states, values["K"])
            bf.graph.dynamics(stock, step, start=start, process_sd=process_sd, **values)
            bf.graph.observe(stock, timing=0)
        return model

    return bf.PyMCModel(build)


@pytest.fixture(scope="module", params=[pella_tomlinson, depensatory, delay_difference])
def case(request, pooled):
    return request.param, model_of(request.param).sample(pooled.stock, seed=1)


def by_hand(step, history, last_catch):
    """Each iteration's state after the last catch, and its parameters, from the named draws."""
    names = step.__code__.co_varnames[2 : step.__code__.co_argcount]
    values = {name: history[name].values for name in names if name != "K"}
    values["K"] = history["step_values"].values[
        :, 1 + names.index("K") + (step is delay_difference)
    ]
    state = {"biomass": history["biomass_next"].values}
    if step is delay_difference:
        state["escaped"] = history["biomass"].values[:, -1] - last_catch
    return state, values


def test_forecasts_and_the_loop_follow_the_step(case, tmp_path):
    step, fit = case
    assert fit.converged
    om = bf.condition(bf.load(fit.save(tmp_path / "fit.nc")), iterations=50, seed=1, process_sd=0)
    om = bf.load(om.save(tmp_path / "om.nc"))
    state, values = by_hand(step, om.history(), fit.stock["catch"].values[-1])
    expected = []
    for _ in range(8):
        expected.append(state["biomass"])
        state = step(state, 15.0, **values)
    expected = np.transpose(expected)
    np.testing.assert_allclose(bf.forecast(om, catch=15, years=8).data["biomass"], expected)
    steady = bf.Procedure(rule=bf.ConstantCatch(catch=15), first_tac=15)
    result = bf.evaluate(om, {"steady": steady}, years=8, seed=1)
    np.testing.assert_allclose(result.data["biomass"].squeeze(), expected)
    matrix = bf.kobe_matrix(om, catches=[15], intermediate={"catch": 15}, years=8, seed=1)
    bmsy = om.reference_points(by_iteration=True).query("point == 'msy'")["biomass"].to_numpy()
    last = matrix.iloc[-1]
    sound = expected[:, int(last["year"]) - om.first_year] >= bmsy
    assert last["p_not_overfished"] == pytest.approx(sound.mean())


def test_the_reference_points_are_the_closed_forms(case):
    step, fit = case
    for draw in (fit._draws(5).isel(sample=k) for k in range(5)):
        K, share = float(draw["K"]), np.linspace(0.11, 0.999, 200_001)
        if step is delay_difference:
            K, h, rate = 3 * K, float(draw["h"]), np.linspace(0, 0.5, 200_001)
            gain = 4 * h * per_unfished() * (1 - rate) / per_unfished(rate)
            biomass = K * (gain - 1 + h) / (5 * h - 1) / (1 - rate)
            landings = rate * biomass
        else:
            values = {name: float(draw[name]) for name in ("r", "m") if name in draw}
            biomass = share * K
            landings = step({"biomass": biomass}, 0, K=K, **values)["biomass"] - biomass
        assert draw["msy"] == pytest.approx(landings.max(), rel=1e-7)
        assert draw["bmsy"] == pytest.approx(biomass[landings.argmax()], rel=1e-3)
        assert draw["unfished_biomass"] == pytest.approx(K, rel=1e-7)


def test_rules_work_on_the_truth_and_on_refits_of_the_model_itself(case):
    _, fit = case
    om = bf.condition(fit, iterations=4, seed=1)
    rule = bf.ConstantF(f="0.5 fmsy")
    estimators = {"own": fit.model, "shortcut": bf.Shortcut(), "perfect": "perfect"}
    procedures = {n: bf.Procedure(estimator=one, rule=rule) for n, one in estimators.items()}
    result = bf.evaluate(om, procedures, years=2, seed=1)
    assert not result.counts()["failed"].any()
    assert np.abs(np.log(result.data["f_fmsy"][..., -1] / 0.5).median("iteration")).max() < 0.7


def test_a_saved_fit_is_advised_on_and_reported_without_pymc(pooled, tmp_path):
    fit = model_of(delay_difference, None).optimize(pooled.stock, seed=1, draws=100)
    code = (
        "import sys, bayesfish as bf; fit = bf.load(sys.argv[1]); "
        "sheet = bf.advise(fit, seed=1, iterations=100); page = bf.report(fit, sheet).html; "
        "print(sheet.catch, 'pymc' in sys.modules, 'delay_difference' in page)"
    )
    said = subprocess.check_output([sys.executable, "-c", code, fit.save(tmp_path / "fit.nc")])
    assert said.decode().split() == [
        str(bf.advise(fit, seed=1, iterations=100).catch),
        "False",
        "True",
    ]


def test_a_pair_of_stocks_share_r_and_keep_their_own_steps(pooled):
    other = bf.simulate_production(seed=5, f_fmsy=np.linspace(0.2, 1.4, 25), timing=0).stock

    def both(stock):
        with pm.Model() as model:
            r, K = prior("r"), prior("K")
            bf.graph.dynamics(stock, pella_tomlinson, {"biomass": K}, r=r, K=K, m=2.0)
            bf.graph.observe(stock, timing=0)
            with pm.Model(name="cod"):
                K = prior("K")
                bf.graph.dynamics(other, pella_tomlinson, {"biomass": K}, r=r, K=K, m=1.5)
                bf.graph.observe(other, timing=0)
        return model

    hake = bf.PyMCModel(both).sample(pooled.stock, seed=1)
    cod = bf.from_pymc(hake.posterior, other, name="cod")
    parts = [
        bf.condition(f, iterations=30, seed=1, name=n) for n, f in (("hake", hake), ("cod", cod))
    ]
    steady = bf.Procedure(rule=bf.ConstantCatch(catch=20), first_tac=20)
    result = bf.evaluate(bf.combine(parts), {"steady": steady}, years=4, seed=1)
    r = parts[0].history()["r"].values
    for part, m in zip(parts, (2.0, 1.5), strict=True):
        state, K = {"biomass": part.history()["biomass_next"].values}, part.history()["K"].values
        for found in result.data["biomass"].sel(stock=part.names[0]).squeeze().T:
            np.testing.assert_allclose(found, state["biomass"])
            state = pella_tomlinson(state, 20, r, K, m)


def test_a_shift_changes_a_parameter_by_year_and_iteration(pooled):
    fit = model_of(depensatory, None).optimize(pooled.stock, seed=1, draws=50)
    factors = {27: [1.0, 0.5, 2.0], 28: 0.8}
    om = bf.condition(fit, iterations=3, seed=1, relations=[bf.Shift(affects="r", factor=factors)])
    state, values = by_hand(depensatory, om.history(), 0)
    for year, found in bf.forecast(om, catch=5, years=5).data["biomass"].groupby("year"):
        np.testing.assert_allclose(found.squeeze(), state["biomass"])
        state = depensatory(state, 5, values["r"] * factors.get(year, 1), values["K"])
    with pytest.raises(bf.InputError, match="3 values for 4 iterations"):
        bf.condition(fit, iterations=4, relations=om.relations)


@pytest.fixture(scope="module")
def threshold(pooled):
    return model_of(depensatory, None).resolve(pooled.stock).dynamics


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.01, 1.5), st.floats(0.2, 2), st.floats(1e-2, 1e8), st.floats(0, 3))
def test_any_stock_finds_its_unfished_state_and_is_never_emptied(threshold, share, r, K, catch):
    values = np.array([[share * K, r, K]])
    assert Equilibria(threshold, values).b0 == pytest.approx(K, rel=1e-6)
    after, taken = fish(threshold, values, np.array([catch * K]))
    assert 0 <= taken[0] <= catch * K and after[0, 0] >= 0.05 * share * K * (1 - 1e-9)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda state, catch, K: state["biomass"], "Make it return a dict"),
        (lambda state, catch, K: {"biomass": pt.ones(2) * K}, r"the shape \(2,\)"),
        (lambda state, catch, K: {"biomass": pm.modelcontext(None)["K"]}, "'K' from outside"),
        (lambda state, catch: state, "failed.*unexpected keyword"),
    ],
)
def test_a_step_that_cannot_be_projected_is_refused(pooled, step, words):
    with pm.Model(), pytest.raises(bf.InputError, match=words):
        K = prior("K")
        bf.graph.dynamics(pooled.stock, step, start={"biomass": K}, K=K)


def sigmoid(ssb, most, half):
    return most * ssb**2 / (half**2 + ssb**2)


def test_an_own_curve_gives_the_future_recruits_and_the_equilibrium(aged, tmp_path):
    def build(stock):
        with pm.Model(coords={"year": stock.years}) as model:
            surface = bf.graph.smooth(stock, "f", "~ factor(pmin(age, 4)) + rw(year)")
            f = pm.LogNormal("f_level", np.log(0.3), 1) * pt.exp(surface)
            log_recruits = pm.Flat("log_recruits", dims="year", initval=np.full(15, 11.0))
            first_year = pm.LogNormal("first_year", 10, 2, shape=4)
            bf.graph.cohorts(stock, pt.exp(log_recruits), first_year, f)
            low = np.log(0.3 * aged.truth["ssb"].values.min())
            values = {
                "most": pm.LogNormal("most", 11.5, 0.5),
                "half": pm.LogNormal("half", low, 0.2),
            }
            bf.graph.recruitment(stock, sigmoid, sd=0.4, **values)
            bf.graph.observe(stock)
        return model

    fit = bf.load(bf.PyMCModel(build).optimize(aged.stock, seed=1).save(tmp_path / "fit.nc"))
    om = bf.load(bf.condition(fit, iterations=6, seed=1, recruitment_sd=0).save(tmp_path / "om.nc"))
    most, half = (om.history()[name].values[:, None] for name in ("most", "half"))
    data = bf.forecast(om, f="fmsy", years=150).data
    np.testing.assert_allclose(data["recruits"][:, 1:], sigmoid(data["ssb"][:, :-1], most, half))
    np.testing.assert_allclose(data["b_bmsy"][:, -1], 1, rtol=1e-5)
    point = om.reference_points(by_iteration=True).query("point == 'unfished'").iloc[0]
    spr = point["ssb"] / point["recruits"]
    upper = brentq(lambda s: spr * sigmoid(s, most[0, 0], half[0, 0]) - s, half[0, 0], 1e9)
    assert point["ssb"] == pytest.approx(upper)
    assert "own curve is not used" in " ".join(bf.eqsim(fit, iterations=20, years=20).notes)
    assert "sigmoid" in bf.report(fit).html
