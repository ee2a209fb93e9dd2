"""Forecasts, catch options and an MSE by fleet, against Baranov's equation."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf

# The fleet "fry" takes no age of Fbar, and light fish.
PART = xr.DataArray(
    [[0, 0.2, 0.7, 0.8, 0.9, 0.9], [0.1, 0.3, 0.3, 0.2, 0.1, 0.1], [0.9, 0.5, 0, 0, 0, 0]],
    coords={"fleet": ["trawl", "net/1", "fry"], "age": range(1, 7)},
)
WEIGHT = PART.isel(age=0, drop=True).copy(data=[1.1, 1.0, 0.5])
LANDED = WEIGHT.copy(data=[0.8, 1.0, 1.0])


def caught(numbers, f, m):
    z = f.sum("fleet") + m
    return numbers * f / z * (1 - np.exp(-z))


@pytest.fixture(scope="module")
def fit():
    """A fit whose F is divided among three fleets."""
    stock = bf.simulate_stock(seed=2, years=20, ages=6).stock
    whole = bf.CatchAtAge(f="~ s(age, k = 4) + s(year, k = 6)", starts=1).optimize(
        stock, draws=8, seed=1
    )
    weight = stock["catch_weight"] * WEIGHT
    arrays = {"catch_weight": weight, "landings_weight": weight, "landed_share": LANDED}
    fleets = xr.Dataset({"catch_numbers": stock["catch_numbers"] * PART, **arrays})

    def divided(draws):
        f = draws["f"] * PART
        catch = (caught(draws["numbers"], f, stock["natural_mortality"]) * weight).sum("age")
        return draws.assign(f_by_fleet=f, catch_by_fleet=catch, catch=catch.sum("fleet"))

    groups = {"posterior": divided(whole.posterior), "best": divided(whole.best)}
    return replace(whole, stock=stock.replace(fleets=fleets), **groups)


@pytest.fixture(scope="module")
def om(fit):
    return bf.condition(fit, iterations=8, seed=1, recruitment="mean", recruitment_sd=0)


def run(om, **targets):
    return bf.forecast(om, years=2, seed=1, **targets).data


def test_each_fleet_catches_what_its_f_and_its_weights_give(fit, om):
    data, past = run(om, catch={"trawl": 5000, "fry": 100}).isel(year=0), om.history()
    last, stock = past.isel(year=-1, drop=True), fit.stock.data.isel(year=-1, drop=True)
    alive = last["numbers"] * np.exp(-last["f"] - stock["natural_mortality"])
    numbers = alive.shift(age=1).fillna(data["recruits"]) + alive.where(alive["age"] == 6, 0)
    usual = past["f_by_fleet"].isel(year=slice(-3, None)).mean("year")
    weight = stock["catch_weight"] * WEIGHT
    # Only the catch of "fry" tells its F, so that is found here by plain iteration.
    effort = (data["fbar_by_fleet"] / usual.sel(age=slice(*fit.stock.fbar)).mean("age")).fillna(1)
    for _ in range(30):
        catch = (caught(numbers, effort * usual, stock["natural_mortality"]) * weight).sum("age")
        effort = effort * xr.where(effort["fleet"] == "fry", 100 / catch, 1)
    np.testing.assert_allclose(catch.transpose("fleet", ...), data["catch_by_fleet"], rtol=1e-7)
    np.testing.assert_allclose(catch.sel(fleet="trawl"), 5000, rtol=1e-7)
    np.testing.assert_allclose(effort.sel(fleet="net/1"), 1)
    np.testing.assert_allclose(data["landings_by_fleet"], data["catch_by_fleet"] * LANDED)


@given(
    st.sampled_from([("f", 0.6), ("catch", 8000), ("landings", 6000)]),
    st.floats(0, 1),
    st.floats(0, 1),
    st.floats(0, 0.02),
)
def test_shares_divide_any_target_and_the_fleets_add_up(om, target, level, trawl, fry):
    basis, level = target[0], round(target[1] * level, 3)
    shares = {"trawl": trawl * (1 - fry), "net/1": (1 - trawl) * (1 - fry), "fry": fry}
    data = run(om, **{basis: level}, shares=shares)
    assert not data["capped"].any()
    np.testing.assert_allclose(data["fbar" if basis == "f" else basis], level, rtol=1e-8)
    weight = "landings" if basis == "landings" else "catch"
    for name, share in shares.items():
        own = data[f"{weight}_by_fleet"].sel(fleet=name)
        np.testing.assert_allclose(own, share * data[weight], rtol=1e-8, atol=1e-8)
    for name in ("catch", "landings", "fbar"):
        np.testing.assert_allclose(data[f"{name}_by_fleet"].sum("fleet"), data[name])


def test_every_fleet_at_the_same_multiple_is_the_stock_at_that_multiple(om):
    each = run(om, f=dict.fromkeys(PART["fleet"].values.tolist(), "0.7 status quo"))
    xr.testing.assert_allclose(
        *(d.drop_vars(["target", "basis"]) for d in (each, run(om, f="0.7 status quo")))
    )


def test_the_other_fleets_make_up_the_stocks_target(om):
    data = run(om, f=0.3, catch={"net/1": {2001: 500}, "fry": 0})
    np.testing.assert_allclose(data["fbar"], 0.3)
    np.testing.assert_allclose(data["catch_by_fleet"].sel(fleet="net/1", year=2001), 500)
    np.testing.assert_allclose(run(om, f={"trawl": 0.2})["fbar_by_fleet"].sel(fleet="trawl"), 0.2)
    assert (data["catch_by_fleet"].sel(fleet="fry") == 0).all()


def test_a_fleet_that_cannot_take_its_catch_does_not_hold_the_others_back(om):
    with pytest.warns(bf.BayesfishWarning, match="cap on F"):
        data = run(om, catch={"fry": 1e7, "trawl": 1000}).isel(year=0)
    assert data["capped"].all()
    np.testing.assert_allclose(data["catch_by_fleet"].sel(fleet="trawl"), 1000)


def test_catch_options_by_fleet(om):
    options = {"Own": {"catch": {"trawl": 3000, "fry": 0}}, "Shared": {"catch": 4000}}
    table = bf.catch_options(om, options=options, shares={"trawl": 0.75, "net/1": 0.25}, seed=1)
    np.testing.assert_allclose(table[["catch_trawl", "catch_fry"]], [[3000, 0], [3000, 0]])
    assert table["catch_net/1"][1] == pytest.approx(1000)
    usual = bf.catch_options(om, shares={"net/1": 1}, seed=1)
    np.testing.assert_allclose(usual["catch_net/1"], usual["catch"])


@pytest.mark.slow
@pytest.mark.parametrize("shares", [None, {"trawl": 0.4, "net/1": 0.59, "fry": 0.01}])
def test_an_mse_splits_its_tac_and_the_manager_knows_how(om, shares, tmp_path):
    how = bf.procedure(estimator="perfect", rule={"use": "constant-f", "f": 0.25}, shares=shares)
    bf.evaluate(om, how, years=4, seed=1, checkpoint=tmp_path).save(tmp_path / "mse.nc")
    result = bf.load(tmp_path / "mse.nc")
    data = result.data.squeeze(drop=True)
    recent = om.history()["catch_by_fleet"][:, -3:].median("iteration").sum("year")
    expected = recent / recent.sum() if shares is None else WEIGHT.copy(data=[*shares.values()])
    np.testing.assert_allclose(data["catch_by_fleet"], expected * data["tac"], rtol=1e-7)
    np.testing.assert_allclose(data["fbar"][:, 1:], 0.25, rtol=1e-6)
    assert list(result.by_fleet()["fleet"].unique()) == ["trawl", "net/1", "fry"]
    assert "fleet" not in result.trajectories()


def test_a_saved_operating_model_keeps_its_fleets(om, tmp_path):
    again = bf.load(om.save(tmp_path / "om.nc"))
    xr.testing.assert_identical(run(again, shares="recent"), run(om, shares="recent"))


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"catch": {"trawll": 1}}, "not a fleet. Did you mean 'trawl'"),
        ({"shares": {"trawl": 60, "fry": 40}}, "add up to 100"),
        ({"shares": {"seine": 1}}, "no fleet 'seine'"),
        ({"shares": [0.5, 0.5]}, "Give each fleet's"),
        ({"f": {"fry": 0.1}}, "no F at the ages of Fbar"),
        ({"f": {"trawl": 0.1}, "catch": {"trawl": 5}}, "both catch and f of fleet 'trawl'"),
        ({"f": 0.2, "catch": {"trawl": 5}, "shares": {"trawl": 1}}, "No fleet is left"),
        ({"f": 0.2, "catch": {"trawl": 5, "net/1": 5}}, "No fleet is left"),
    ],
)
def test_bad_targets_are_refused(om, targets, message):
    with pytest.raises(bf.InputError, match=message):
        run(om, **targets)


def test_a_fit_that_adds_the_fleets_up_takes_no_shares(fit):
    whole = replace(fit, posterior=fit.posterior.drop_dims("fleet"))
    om = bf.condition(whole, iterations=2, seed=1, recruitment="mean")
    for targets in ({"shares": "recent"}, {"catch": {"trawl": 5}}):
        with pytest.raises(bf.InputError, match="no F by fleet"):
            run(om, **targets)
