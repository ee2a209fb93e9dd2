import numpy as np
import pytest
import xarray as xr

import bayesfish as bf


def by_age(values, first_year=2000, first_age=1):
    years, ages = np.shape(values)
    coords = {"year": first_year + np.arange(years), "age": first_age + np.arange(ages)}
    return xr.DataArray(np.asarray(values, dtype=float), coords)


def by_year(values, first_year=2000):
    return xr.DataArray(np.asarray(values, float), {"year": first_year + np.arange(len(values))})


def make(indices=(), ages=3, **changes):
    data = {
        "catch_numbers": by_age(np.full((6, ages), 10)),
        **{"catch_weight": 2.0, "natural_mortality": 0.2, "maturity": 1.0},
        "stock_weight": xr.DataArray(np.arange(1.0, ages + 1), {"age": np.arange(1, ages + 1)}),
    }
    return bf.Stock(xr.Dataset(data | changes), indices)


def test_safe_defaults_are_filled_and_repeated():
    stock = make()
    assert stock["catch"].values.tolist() == [60] * 6
    assert stock["stock_weight"].values.tolist() == [[1, 2, 3]] * 6
    assert (stock["landed_share"] == 1).all() and (stock["f_before_spawning"] == 0).all()


@pytest.mark.parametrize(("ages", "fbar"), [(2, (1, 1)), (3, (1, 2)), (6, (2, 4)), (10, (3, 7))])
def test_default_fbar_is_the_middle_half_and_is_announced(ages, fbar):
    stock = make(ages=ages)
    assert stock.fbar == fbar
    assert f"{fbar[0]}-{fbar[1]}" in stock.notes[0]


def test_arrays_are_joined_by_label_and_copied():
    given = by_age(np.arange(18).reshape(6, 3) + 1)
    stock = bf.Stock(make(catch_numbers=given).data.isel(year=[5, 0, 3, 1, 2, 4]).transpose())
    expected = given.values.copy()
    given[:] = 0
    np.testing.assert_array_equal(stock["catch_numbers"].values, expected)


def test_every_fault_is_told_at_once_with_its_cells():
    mortality = by_age(np.full((6, 3), 0.2))
    mortality[2, 1] = np.nan
    with pytest.raises(bf.InputError) as caught:
        make(maturity=100.0, natural_mortality=mortality)
    assert len(caught.value.problems) == 2
    assert "age 2 in 2002" in str(caught.value) and "percentage" in str(caught.value)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make(maturty=1.0), "Did you mean 'maturity'"),
        (lambda: make().replace(fbar=(2, 9)), "stock's ages, 1-3"),
        (lambda: make().replace(fbr=(1, 2)), "Did you mean 'fbar'"),
        (lambda: make([bf.Index("a", by_year([1, 2]))] * 2), "Two indices"),
        (lambda: bf.Index("a", by_year([1, -2])), "negative.*2001"),
        (lambda: bf.Index("a", by_year([1, 2]), timing=(6, 9)), "shares of the year"),
        (lambda: bf.Index("a", by_year([np.nan])), "every value is missing"),
        (lambda: bf.Stock(xr.Dataset({"catch": by_year([1, np.nan])})), "missing.*2001"),
        (lambda: bf.Stock(xr.Dataset({"catch": by_year(np.ones(1001))})), "limit is 1,000"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(bf.InputError, match=message):
        build()


def test_survey_ages_beyond_the_catch_join_the_plus_group():
    survey = bf.Index("a", by_age([[9, 1, 2, 3, 4, 5]] * 2, first_age=0))
    index = make([survey]).index("a")
    assert index.values.values.tolist() == [[1, 2, 12]] * 2 and index.plus_group
    cut = make().replace(plus_group=False, indices=[survey]).index("a")
    assert cut.values.values.tolist() == [[1, 2, 3]] * 2 and not cut.plus_group


def test_a_peel_keeps_each_lag():
    ahead, behind = (
        bf.Index("ahead", by_year([1] * 7), se=0.1),
        bf.Index("behind", by_year([1] * 5)),
    )
    peel = make([ahead, behind, bf.Index("new", by_year([1, 1], 2004))]).until(2003)
    assert peel.years[-1] == 2003
    assert {i.name: i.years[-1] for i in peel.indices} == {"ahead": 2004, "behind": 2002}
    assert peel.index("ahead").se.shape == (5,)


def test_aggregate_weighs_surveys_and_skips_years_with_gaps():
    survey = bf.Index("a", by_age([[1, 1, 1], [np.nan, 1, 1], [2, 0, 1]]))
    stock = make([survey, bf.Index("young", by_age([[1], [2]]))]).aggregate()
    assert not stock.has_ages and [index.name for index in stock.indices] == ["a"]
    np.testing.assert_array_equal(stock.index("a").values, [6, np.nan, 5])


def test_repr_is_short_and_says_what_there_is():
    text = repr(make([bf.Index("IBTS", by_age(np.ones((2, 2))), timing=(0, 0.25))]))
    assert "catch 2000-2005, ages 1-3+" in text and "'IBTS': numbers at ages 1-2" in text
    assert len(text.splitlines()) == 3
