import numpy as np
import pytest
import xarray as xr
from scipy.stats import linregress

import bayesfish as bf


def stock(name="fish", **values):
    return bf.life_history(**{"iterations": 12, "seed": 1, "name": name, **values})


def test_the_figures_of_msetool():
    relation = bf.DensityDependentM(0.8, 0.2, cv=0.1)
    m = relation.predict(biomass=0.1, b0=1)
    assert m == pytest.approx(0.26)
    noisy = m * relation._error(np.array([-0.6264538, 0.1836433]))
    np.testing.assert_allclose(noisy, [0.2430378, 0.2634926], atol=1e-7)
    assert "M = M0 + (M1 - M0)(1 - min(B/B0, 1))" in str(relation)


def test_predict_and_simulate():
    relation = bf.DensityDependentM([0.8, 0.6], 0.2, b0=100, cv=0.1)
    np.testing.assert_allclose(relation.predict(biomass=[250, 50]), [0.8, 0.4])
    values = relation.simulate(20_000, biomass=50, seed=1)
    np.testing.assert_array_equal(values, relation.simulate(20_000, biomass=50, seed=1))
    np.testing.assert_allclose(values.mean(axis=0), [0.5, 0.4], rtol=0.003)
    np.testing.assert_allclose(values.std(axis=0), [0.05, 0.04], rtol=0.02)


def test_with_the_stocks_own_m_nothing_changes(age_fit):
    om, data = bf.condition(age_fit, iterations=20, seed=1), age_fit.stock.data.isel(year=-1)
    m = float(data["natural_mortality"].weighted(data["maturity"]).mean())
    same = om.with_relations(bf.DensityDependentM(m, m, in_reference_points=True))
    before, after = (bf.forecast(model, years=15, seed=1).data for model in (om, same))
    xr.testing.assert_allclose(before[["ssb", "catch"]], after[["ssb", "catch"]], rtol=1e-10)
    xr.testing.assert_allclose(before, after, rtol=1e-6)


@pytest.mark.parametrize("m1", [0.1, 0.33])
def test_an_unfished_stock_settles_at_b0_with_m0(m1):
    m0 = np.linspace(0.28, 0.32, 12)
    om = stock(recruitment_sd=0, relations=[bf.DensityDependentM(m0, m1)])
    end = bf.forecast(om, f=0, years=300).data.isel(year=-1)
    np.testing.assert_allclose(end["natural_mortality"], m0, rtol=1e-6)
    # Independently: a stock with the same curve, whose M is simply M0.
    plain = stock(recruitment_sd=0, relations=[bf.Shift(affects="natural_mortality", factor=1.4)])
    b0 = bf.forecast(plain, f=0, years=300).data["biomass"][0, -1]
    assert end["biomass"][0].item() == pytest.approx(b0.item(), rel=1e-6)
    points = om.reference_points(by_iteration=True, density_dependent=True)
    np.testing.assert_allclose(end["biomass"], points.query("point == 'unfished'")["biomass"], 1e-6)


def test_the_tac_is_taken_exactly_while_m_follows_this_years_biomass(age_fit):
    om = bf.condition(age_fit, iterations=20, seed=1)
    relation = bf.DensityDependentM(0.6, 0.3, b0=3 * float(om.history()["biomass"].max()))
    tac = float(age_fit.stock["catch"][-1]) / 4
    data = bf.forecast(om.with_relations(relation), catch=tac, years=10, seed=1).data
    np.testing.assert_allclose(data["natural_mortality"], relation.predict(biomass=data["biomass"]))
    noisy = bf.forecast(
        om.with_relations(relation.replace(cv=0.2)), catch=tac, years=10, seed=1
    ).data
    np.testing.assert_allclose([data["catch"], noisy["catch"]], tac, rtol=1e-10)
    error = noisy["natural_mortality"] / relation.predict(biomass=noisy["biomass"])
    assert error.std() == pytest.approx(0.2, rel=0.2)


def test_reference_points_can_include_density_dependence():
    relation = bf.DensityDependentM(0.3, 0.1, in_reference_points=True)
    om = stock(recruitment_sd=0, relations=[relation])
    ends = [bf.forecast(om, f=f"{x} fmsy", years=300).data.isel(year=-1) for x in (0.95, 1, 1.05)]
    np.testing.assert_allclose(ends[1]["b_bmsy"], 1, rtol=1e-5)
    assert ends[0]["landings"][0] < ends[1]["landings"][0] > ends[2]["landings"][0]
    assert om.reference_points(density_dependent=False).equals(stock().reference_points())


def test_named_ages_take_the_m_and_the_rest_keep_theirs():
    named = stock(relations=[bf.DensityDependentM(0.5, 0.5, ages=(1, 2))])
    scaled = stock(relations=[bf.Shift(affects="natural_mortality", factor=2.5, ages=(1, 2))])
    xr.testing.assert_allclose(*(bf.forecast(om, years=8, seed=1).data for om in (named, scaled)))


@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("by", ["biomass", "ssb"])
def test_a_relation_reads_the_right_year(by, lag):
    line = linregress([0, 1e5, 2e5], [0.1, 0.2, 0.3])
    relation = bf.Relation(source="cod", target="sprat", by=by, how="set", lag=lag, function=line)
    om = bf.combine([stock("sprat"), stock("cod")], relations=[relation])
    data = bf.forecast(om, years=6, seed=1).data
    x = np.hstack([om.history("cod")[by][:, -3:], data[by].sel(stock="cod")])[:, 3 - lag : 9 - lag]
    np.testing.assert_allclose(data["natural_mortality"].sel(stock="sprat"), 0.1 + 1e-6 * x)


def test_recruitment_and_weight_can_be_set_and_scaled():
    def first_years(*relations):
        om = bf.combine([stock("a", recruitment_sd=0), stock("b")], relations=relations)
        return bf.forecast(om, years=2, seed=1).data.sel(stock="a"), om

    base, om = first_years()
    link = {"source": "b", "target": "a", "by": "numbers", "lag": 1}
    found, _ = first_years(bf.Relation(**link, affects="recruitment", how="set", function=np.sqrt))
    expected = np.sqrt(om.history("b")["numbers"][:, -1].sum("age"))
    np.testing.assert_allclose(found["recruits"][:, 0], expected)
    light, _ = first_years(bf.Relation(**link, affects="weight", intercept=0.5, slope=0))
    for name in ("biomass", "ssb", "catch"):
        np.testing.assert_allclose(light[name][:, 0], base[name][:, 0] / 2)
    failure, _ = first_years(bf.Shift(affects="recruitment", factor=0.1, end=2026, stock="a"))
    # The lost year class was 0.003% of the SSB that spawns the next.
    np.testing.assert_allclose(failure["recruits"] / base["recruits"], [[0.1, 1]] * 12, rtol=1e-4)


def test_a_production_stock_refuses_density_dependent_m(production_fit):
    with pytest.raises(bf.InputError, match="production stock, and has no natural_mortality"):
        bf.condition(production_fit, relations=[bf.DensityDependentM(0.3, 0.1)])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"use": "density-dependent-m", "m0": [0.2, 0.3], "m1": 0.1}, "2 values for 12"),
        ({"use": "density-dependent-m", "m0": -1, "m1": 0.1}, "m0"),
        ({"use": "density-dependent-m", "m0": 0.2, "m1": 0.1, "stock": "fsh"}, "'fish'"),
        ({"use": "shfit"}, "'shift'"),
        ({"use": "shift", "affects": "recruitment", "factor": 0.5, "start": 3}, "calendar year"),
        ({"use": "shift", "affects": "weight", "factor": 0.5, "ages": [1, 40]}, "ages 1-15"),
        ({"use": "relation", "source": "fish", "target": "fish"}, "Give one of"),
        ({"use": "relation", "source": "fish", "target": "fish", "function": "os.x"}, "Python"),
        (
            {"use": "relation", "source": "fish", "target": "fish", "function": np.negative},
            "0 or above",
        ),
    ],
)
def test_bad_relations_are_refused(table, message):
    with pytest.raises(bf.InputError, match=message):
        bf.forecast(stock(relations=[table]))
