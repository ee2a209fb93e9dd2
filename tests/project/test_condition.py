from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf


def test_least_squares_on_plaice(plaice_ml):
    history = bf.condition(plaice_ml, iterations=1, draws="best").history()
    assert history["recruitment_a"].item() == pytest.approx(1_308_968, rel=1e-3)
    assert history["recruitment_b"].item() == pytest.approx(109_529, rel=1e-3)


def test_a_flat_curve_works(plaice_2008, tutorial_model):
    om = bf.condition(tutorial_model.optimize(plaice_2008, draws=1), iterations=1, draws="best")
    assert om.history()["recruitment_b"].item() == 0
    points = om.reference_points().set_index("point")
    assert points.loc["msy", "f"] == pytest.approx(points.loc["fmax", "f"], rel=1e-5)
    assert np.isnan(points.loc["crash", "f"])


def test_each_iteration_is_one_whole_draw(age_fit):
    history, draws = bf.condition(age_fit, iterations=70, seed=1).history(), age_fit._draws()
    which = [np.flatnonzero(draws["ssb"][:, -1] == ssb).item() for ssb in history["ssb"][:, -1]]
    assert sorted(which[:60]) == list(range(60)) and which[60:] == which[:10]
    for name in ("numbers", "f", "catch"):
        np.testing.assert_array_equal(history[name], draws[name][which])


def test_the_operating_model_replays_each_draws_history(age_fit):
    """From the first year, given only each year's biology, selectivity, deviation and catch."""
    model = bf.condition(age_fit, iterations=20, seed=1, mean_years=1)._models[0]
    draws, years = model.draws, model.stock.years

    def as_of(y):
        cut = {name: v[:, : y + 1] if v.ndim > 1 else v for name, v in draws.items()}
        return replace(
            model,
            stock=model.stock.replace(data=model.stock.data.isel(year=slice(y + 1))),
            draws=cut,
        )

    population = as_of(2).start()
    for y in range(3, len(years)):
        population = replace(population, biology=as_of(y).biology)
        year = population.fish("catch", draws["catch"][:, y], draws["recruitment_deviation"][:, y])
        np.testing.assert_allclose(year.at_age.numbers, draws["numbers"][:, y], rtol=1e-7)
        np.testing.assert_allclose(year.at_age.f, draws["f"][:, y], rtol=1e-7)
        np.testing.assert_allclose(year.size, draws["ssb"][:, y], rtol=1e-7)
        population = year.end
    np.testing.assert_allclose(population.numbers, model.start().numbers, rtol=1e-7)


@pytest.mark.parametrize("name", ["biodyn", "aspic"])
def test_a_production_model_replays_its_history(production_fit, name):
    fit = bf.model(name).optimize(production_fit.stock, seed=1, draws=20)
    model = bf.condition(fit, iterations=20, seed=1)._models[0]
    population = replace(model.start(), biomass=model.draws["biomass"][:, 0])
    for y, catch in enumerate(model.draws["catch"].T):
        np.testing.assert_allclose(population.biomass, model.draws["biomass"][:, y], rtol=1e-7)
        population = population.fish("catch", catch).end
    np.testing.assert_allclose(population.biomass, model.start().biomass, rtol=1e-7)


def future_deviations(fit, years=6, **settings):
    om = bf.condition(fit, iterations=4000, seed=1, draws="best", recruitment="mean", **settings)
    history = om.history().isel(iteration=0)
    recruits = bf.forecast(om, years=years, seed=2).data["recruits"].values
    return np.log(recruits / history["recruitment_a"].item()), history


def test_lognormal_deviations_and_their_bias_correction(age_fit):
    plain, history = future_deviations(age_fit)
    sd = np.log(history["recruits"]).std(ddof=1).item()
    assert plain.std() == pytest.approx(sd, rel=0.02) and abs(plain.mean()) < 0.01
    corrected, _ = future_deviations(age_fit, bias_correction=True)
    np.testing.assert_allclose(corrected, plain - sd**2 / 2, atol=1e-9)


def test_autocorrelated_deviations_go_on_from_the_last_fitted_one(age_fit):
    found, history = future_deviations(age_fit, 20, recruitment_rho=0.7, recruitment_sd=0.3)
    last = history["recruitment_deviation"][-1].item()
    assert found[:, 0].mean() == pytest.approx(0.7 * last, abs=0.015)
    assert found[:, -1].std() == pytest.approx(0.3, rel=0.04)
    assert np.corrcoef(found[:, -2:].T)[0, 1] == pytest.approx(0.7, abs=0.03)


def test_resampled_deviations_are_the_fitted_ones(age_fit):
    found, history = future_deviations(
        age_fit, deviations="resample", recruitment_years=(1990, 1999)
    )
    pool = history["recruitment_deviation"].sel(year=slice(1990, 1999))
    np.testing.assert_allclose(np.unique(found.round(9)), np.sort(pool), atol=1e-8)


@pytest.mark.slow
def test_the_curve_and_m_come_from_the_posterior():
    stock = bf.simulate_stock(seed=3, years=25, ages=5).stock
    model = bf.CatchAtAge(
        f="~ factor(age) + s(year, k = 6)",
        recruitment="beverton-holt",
        autocorrelation=True,
        estimate_m=True,
        errors="student-t",
    )
    fit = model.sample(stock, seed=1)
    om = bf.condition(fit, iterations=40, seed=1)
    history, draws = om.history(), fit._draws()
    which = [np.flatnonzero(draws["ssb"][:, -1] == ssb)[0] for ssb in history["ssb"][:, -1]]
    for name in ("a", "b", "sd", "rho", "deviation"):
        np.testing.assert_array_equal(
            history[f"recruitment_{name}"], draws[f"recruitment_{name}"][which]
        )
    # The model's own unfished recruits rest on each draw's M, as the reference points must.
    unfished = om.reference_points(by_iteration=True).query("point == 'unfished'")
    np.testing.assert_allclose(unfished["recruits"], draws["unfished_recruits"][which], rtol=1e-6)
    m = bf.forecast(om, years=1, seed=1).data["natural_mortality"][:, 0] / history["m_level"]
    assert history["m_level"].std() > 0.01 and m.std() < 1e-12
    refitted = bf.condition(fit, iterations=40, seed=1, recruitment="segmented")
    assert "least squares" in refitted.notes[0] and "posterior" in om.notes[0]


def test_recruits_that_a_survey_has_seen_are_kept(age_fit):
    seen = age_fit.posterior["recruits"].isel(year=-1, drop=True) * 3
    om = bf.condition(
        replace(age_fit, posterior=age_fit.posterior.assign(recruits_next=seen)), seed=1
    )
    recruits = bf.forecast(om, years=2, seed=1).data["recruits"]
    np.testing.assert_array_equal(recruits[:, 0], om.history()["recruits"][:, -1] * 3)
    assert (recruits[:, 1] != recruits[:, 0]).all()


def test_limits_as_values_and_as_shares(age_fit):
    def ssb(**limits):
        om = bf.condition(age_fit, iterations=10, seed=1, **limits)
        return om.reference_points().set_index("point")["ssb"]

    usual, shares, values = ssb(bpa="0.5 bmsy"), ssb(blim="0.2 b0"), ssb(bpa=700, blim=300)
    assert [usual.bpa, usual.blim] == pytest.approx([usual.msy / 2, usual.msy / 2.8])
    assert [shares.bpa, shares.blim] == pytest.approx([0.28 * usual.unfished, 0.2 * usual.unfished])
    assert [values.bpa, values.blim] == [700, 300]


def test_an_operating_model_survives_saving(age_fit, production_fit, tmp_path):
    fish = bf.condition(age_fit, iterations=9, seed=1, deviations="resample", blim="0.1 b0")
    stock = bf.simulate_production(seed=1, first_year=fish.first_year - 49, name="a/b").stock
    other = bf.condition(production_fit.refit(stock), iterations=9, seed=1, process_sd=0.1)
    relations = [
        bf.DensityDependentM(np.linspace(0.3, 0.4, 9), 0.2, cv=0.1, stock="fish"),
        bf.Relation(source="fish", target="a/b", affects="r", power=-0.3, lag=2),
        bf.Shift(affects="weight", factor=0.9, stock="fish", ages=(2, 4)),
    ]
    om = bf.combine([fish, other], relations=relations)
    loaded = bf.load(om.save(tmp_path / "om.nc"))
    assert repr(loaded) == repr(om) and loaded.notes == om.notes
    xr.testing.assert_identical(bf.forecast(loaded, seed=1).data, bf.forecast(om, seed=1).data)
    with pytest.raises(bf.InputError, match="hold no code"):
        om.with_relations(bf.Relation(source="fish", target="fish", function=abs)).save(
            tmp_path / "x"
        )


def test_life_history_gives_the_stated_stock():
    om = bf.life_history(
        iterations=50,
        seed=1,
        steepness=(0.6, 0.9),
        f_fmsy=[1],
        history_years=200,
        natural_mortality=(0.15, 0.3),
        recruitment_sd=0,
        unfished_recruits=500,
    )
    history, points = om.history(), om.reference_points(by_iteration=True).set_index("point")
    np.testing.assert_allclose(points.loc["unfished", "recruits"], 500)
    np.testing.assert_allclose(history["ssb"][:, 0], points.loc["unfished", "ssb"])
    np.testing.assert_allclose(history["b_bmsy"][:, -1], 1, rtol=1e-4)
    fifth = 0.2 * history["ssb"][:, 0]
    steepness = history["recruitment_a"] * fifth / (history["recruitment_b"] + fifth) / 500
    assert 0.6 < steepness.min() < 0.65 and 0.85 < steepness.max() < 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"recruitment": "bevholt"}, "beverton-holt"),
        ({"iterations": 0}, "at least 1"),
        ({"blim": "0.5 fmsy"}, "not a reference point for biomass"),
        ({"blim": "bpa", "bpa": "blim"}, "themselves"),
        ({"recruitment_years": (1900, 1982)}, "Widen"),
        ({"recruitment_a": 5}, "recruitment_b"),
        ({"process_sd": 0.1}, "recruitment_sd"),
        ({"recruitment_a": 1, "recruitment_b": 1e12}, "no yield"),
        ({"bias_corection": True}, "bias_correction"),
    ],
)
def test_bad_settings_are_refused(age_fit, settings, message):
    with pytest.raises(bf.InputError, match=message):
        bf.condition(age_fit, **settings)
