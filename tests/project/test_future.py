"""One statement of the future, against values worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


@pytest.fixture(scope="module")
def fit(age_fit):
    """With weights, maturity, discards and selectivity that differ in every year."""
    stock = age_fit.stock
    trend = xr.DataArray(np.linspace(0.5, 1, len(stock.years)), {"year": stock.years})
    names = ("stock_weight", "catch_weight", "landings_weight", "maturity", "landed_share")
    data = stock.data.assign({name: stock[name] * trend for name in names})
    f = age_fit.best["f"] * xr.where(stock.data["age"] == 0, trend, 1)
    best = age_fit.best.assign(f=f, fbar=f.sel(age=slice(*stock.fbar)).mean("age"))
    return replace(age_fit, stock=stock.replace(data=data), best=best)


def future(fit, iterations=1, years=3, **stated):
    om = bf.condition(fit, iterations=iterations, seed=1, draws="best", blim=1, **stated)
    return bf.forecast(om, f=0.2, years=years, seed=1)


def by_age(fit, name, **stated):
    return future(fit, **stated).by_age().pivot(index="year", columns="age", values=name).values


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 12), min_size=4, max_size=4))
def test_each_span_gives_its_own_means(fit, counts):
    biology, weight, selected, discard = counts
    last, stock = int(fit.stock.years[-1]), fit.stock
    spans = {"biology_years": biology, "weight_years": (last - weight, last - 1)}
    found = future(fit, **spans, selectivity_years=selected, discard_years=discard).by_age()
    found, f = found[found["year"] == last + 2], fit.best["f"][-selected:].mean("year")
    np.testing.assert_allclose(found["maturity"], stock["maturity"][-biology:].mean("year"))
    weights = stock.data.isel(year=slice(-weight - 1, -1)).mean("year")
    np.testing.assert_allclose(found["stock_weight"], weights["stock_weight"])
    np.testing.assert_allclose(found["f"], 0.2 * f / f.sel(age=slice(*stock.fbar)).mean())
    landed = stock["landed_share"][-discard:].mean("year") * weights["landings_weight"]
    np.testing.assert_allclose(found["landed_weight"], landed)


def test_values_of_named_years_hold_only_then(fit):
    year, ages = int(fit.stock.years[-1]) + 2, np.arange(1.0, len(fit.stock.ages) + 1)
    usual = by_age(fit, "stock_weight")
    found = by_age(fit, "stock_weight", at_age={"stock_weight": {year: ages}})
    np.testing.assert_allclose(found, [usual[0], ages, usual[2]])
    usual, found = (by_age(fit, "numbers", recruits=r)[:, 0] for r in (None, {year: 7}))
    assert found[0] == usual[0] and found[1] == 7 and found[2] != 7


def test_survivors_are_scaled_or_replaced(fit):
    usual, age = by_age(fit, "numbers")[0].copy(), int(fit.stock.ages[2])
    np.testing.assert_allclose(by_age(fit, "numbers", survivors=0.8)[0, 1:], 0.8 * usual[1:])
    usual[2] = 5
    np.testing.assert_allclose(by_age(fit, "numbers", survivors={age: 5})[0, 1:], usual[1:])


def test_recruits_are_a_mean_or_are_resampled(fit):
    past = fit.best["recruits"].values[-4:]
    mean = future(fit, recruits={"mean": 4}).data["recruits"]
    np.testing.assert_allclose(mean, np.exp(np.log(past).mean()))
    drawn = future(fit, 60, recruits={"resample": 4}).data["recruits"]
    np.testing.assert_allclose(np.unique(drawn), np.sort(past))


def test_resampling_takes_all_biology_from_one_year(fit):
    from bayesfish.project.by_age import at_age

    run = at_age(*future(fit, 200, 2, resample=True, biology_years=5)._made_from, 1)
    pairs = np.column_stack([run[name][..., -1].ravel() for name in ("stock_weight", "maturity")])
    past = np.column_stack([fit.stock[name][-5:, -1] for name in ("stock_weight", "maturity")])
    np.testing.assert_allclose(np.unique(pairs, axis=0), past)
    assert len(np.unique(run["f"][..., 0].round(12))) == 3


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"biology_years": (1800, 1801)}, "biology_years: found"),
        ({"weight_years": 2005}, "number of last years"),
        ({"at_age": {"maturity": [0.5]}}, "found 1 values"),
        ({"at_age": {"maturity": 2}}, "is a share"),
        ({"at_age": {"weight": 2}}, "there is no 'weight'"),
        ({"recruits": {1800: 5}}, "1800 is past"),
        ({"recruits": {"mean": (1800, 1801)}}, "recruits: found"),
        ({"survivors": {99: 5}}, "no age 99"),
    ],
)
def test_what_does_not_suit_the_stock_is_refused(fit, stated, words):
    with pytest.raises(bf.InputError, match=words):
        future(fit, **stated)


def test_the_statement_is_saved_with_the_operating_model(fit, tmp_path):
    year = int(fit.stock.years[-1]) + 1
    stated = {"recruits": {year: {"mean": (year - 5, year - 2)}}, "survivors": {3: 9}}
    om = bf.condition(fit, iterations=5, seed=1, at_age={"maturity": {year: 1}}, **stated)
    again = bf.load(om.save(tmp_path / "om.nc"))
    assert bf.forecast(again, seed=1).data.equals(bf.forecast(om, seed=1).data)


def test_the_last_f_is_a_level(fit):
    om = bf.condition(fit, iterations=1, seed=1, draws="best")
    found = bf.forecast(om, f="0.5 last", years=1, seed=1).data["fbar"].item()
    assert found == pytest.approx(0.5 * fit.best["fbar"][-1].item())


def test_eqsim_pairs_with_an_extra_lag_leaves_years_out_and_takes_blim_from_years(age_fit):
    years, ssb, quick = age_fit.stock.years, age_fit.best["ssb"], {"iterations": 20, "years": 20}
    stated = {"extra_lag": 1, "leave_out": [years[5]], "blim_from": years[[1, 4, 5]]}
    points = bf.eqsim(age_fit, seed=1, draws="best", **stated, **quick)
    assert points["blim"] == pytest.approx(ssb[[1, 4, 5]].mean())
    lag = age_fit.stock.ages[0] + 1
    assert points._pairs.years.tolist() == [y for y in years[lag:] if y != years[5]]
    np.testing.assert_allclose(points._pairs.ssb[0], ssb.sel(year=points._pairs.years - lag))
    om = bf.condition(age_fit, points, iterations=1, seed=1, draws="best", recruitment_sd=0)
    a, b = (om.history()[f"recruitment_{name}"].item() for name in "ab")
    first = bf.forecast(om, seed=1).data["recruits"][0, 0]
    assert first == pytest.approx(a * min(b, ssb[-lag].item()))
