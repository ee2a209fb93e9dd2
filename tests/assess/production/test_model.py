import numpy as np
import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore:The data say little")


def rescaled(stock, catch, index):
    first, *rest = stock.indices
    indices = [first.replace(values=first.values * index), *rest]
    return stock.replace(data=stock.data * catch, indices=indices)


def status(fit):
    """The median of the last log B/Bmsy and F/Fmsy, and its Monte Carlo error."""
    logs = np.log(fit.posterior[["b_bmsy", "f_fmsy"]].isel(year=-1).to_dataarray())
    error = 1.25 * logs.std(["chain", "draw"]).values / np.sqrt(fit.statistics["ess_min"])
    return logs.median(["chain", "draw"]).values, error


@pytest.mark.slow
def test_units_leave_the_status_as_it_is(two_indices):
    model = bf.model("production")
    plain, error = status(model.sample(two_indices, seed=1, draws=500))
    scaled, other = status(model.sample(rescaled(two_indices, 1000, 3e-7), seed=2, draws=500))
    assert (np.abs(plain - scaled) < 3.5 * np.hypot(error, other)).all()


@pytest.mark.parametrize("name", ["production", "biodyn", "aspic", "jabba"])
def test_units_only_shift_the_log_density(two_indices, name):
    problems = [bf.model(name)._problem(s) for s in (two_indices, rescaled(two_indices, 1e3, 1e-5))]
    # Upwards, so that the stock can still give its catch.
    moves = np.random.default_rng(1).uniform(0, 0.1, (5, len(problems[0].labels)))
    first, second = ([p.log_density(p.start() + move)[0] for move in moves] for p in problems)
    assert np.ptp(np.subtract(first, second)) < 1e-5
    first, second = (p.derive(p.start() + moves)["f_fmsy"].values for p in problems)
    assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.slow
def test_indices_that_say_nothing_leave_the_status_as_it_is(two_indices):
    """One value fixes only its own q. Under JABBA's prior, eight of them would halve K."""
    one = two_indices.indices[0]
    empty = [one.replace(name=f"x{k}", values=one.values.sel(year=[5 * k + 3])) for k in range(8)]
    model = bf.model("production", fixed={"sigma": 0.2}, q_drift=0)
    plain, error = status(model.sample(two_indices.replace(indices=[one]), seed=1, draws=500))
    more, other = status(
        model.sample(two_indices.replace(indices=[one, *empty]), seed=2, draws=500)
    )
    assert (np.abs(plain - more) < 3.5 * np.hypot(error, other)).all()


@pytest.mark.slow
@pytest.mark.parametrize("process_error", [True, False])
def test_catch_alone_gives_the_priors_that_can_bear_it(two_indices, process_error):
    """NUTS against rejection sampling of paths that are run forward."""
    stock = two_indices.until(30).replace(indices=[])
    model = bf.SurplusProduction(process_error=process_error, depletion={30: (0.25, 0.6)})
    with pytest.warns(bf.BayesfishWarning, match="with no index"):
        fit = model.sample(stock, seed=1, draws=500)
    assert fit.converged
    forward = fit._problem.sample_prior(np.random.default_rng(1), 2000)
    for name in ("r", "msy", "biomass_next"):
        expected = np.quantile(forward[name], [0.25, 0.5, 0.75])
        assert np.quantile(fit.posterior[name], [0.25, 0.5, 0.75]) == pytest.approx(
            expected, rel=0.1
        )


@pytest.mark.slow
def test_a_stock_that_was_hardly_fished_is_warned_of():
    stock = bf.simulate_production(seed=1, f_fmsy=np.full(20, 0.02)).stock
    with pytest.warns(bf.BayesfishWarning, match="The data say little about K"):
        bf.model("production").sample(stock, seed=1, draws=500)


def test_groups_share_a_parameter_and_survive_refits_and_saving(two_indices, tmp_path):
    model = bf.model("biodyn", share_sigma=[["cpue_1", "cpue_2"]], fixed={"sigma[cpue_1]": 0.3})
    fit = model.optimize(two_indices, seed=1)
    assert fit.best["sigma"].values == pytest.approx([0.3, 0.3])
    refit = fit.refit(two_indices.without("cpue_1"))
    assert refit.best["sigma"].values == pytest.approx([0.3])
    loaded = bf.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.model == fit.model
    assert loaded.residuals().equals(fit.residuals())
    shared = bf.model("biodyn", share_q=True, starts=1)._optimize(two_indices, 1, 10)
    assert np.ptp(shared.best["q"].values) == 0


@pytest.mark.parametrize("name", ["production", "biodyn", "aspic", "jabba"])
def test_the_resolved_model_is_the_same_model(two_indices, name):
    model = bf.model(name, depletion={40: (0.2, 0.8)}, bounds={"sigma": (0.01, 1)})
    resolved = model.resolve(two_indices)
    assert resolved.resolve(two_indices) == resolved
    first, second = model._problem(two_indices), resolved._problem(two_indices)
    assert second.log_density(first.start())[0] == first.log_density(first.start())[0]


def test_an_age_structured_stock_or_fit_becomes_a_production_data_set():
    stock = bf.simulate_stock(seed=1, years=15, ages=4, indices=1).stock
    assert "summed over ages" in bf.model("biodyn")._problem(stock).notes[0]
    fit = bf.model("a4a").optimize(stock, seed=1, draws=10)
    made = bf.production_data(fit, index="ssb")
    assert not made.has_ages
    assert made.indices[0].values.values == pytest.approx(fit.best["ssb"].values)
    assert made["catch"].values == pytest.approx(stock["catch"].values)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": {"k": (1, 2)}}, "Did you mean 'K'"),
        ({"priors": {"r": (1, 2), "K": (1, 2), "msy": (1, 2)}}, "at most two"),
        ({"priors": {"r": (1, 2)}, "fixed": {"r": 1}}, "also fixed"),
        ({"shape": "fox", "bmsy_k": 0.4}, "set twice"),
        ({"fixed": {"process_sd": 0}}, "process_error = false"),
        ({"bounds": {"r": (0.5, 0.2)}}, "lower bound first"),
        (
            {"bounds": {"r": (2, 3)}, "priors": {"r": {"dist": "Beta", "alpha": 2, "beta": 2}}},
            "bounds",
        ),
        ({"depletion": {5: {"dist": "Uniform", "lower": 0.1, "upper": 1}}}, "plausible range"),
        ({"depletion": {1990: (0.2, 0.5)}}, "no year 1990"),
        ({"fixed": {"q[cpu_1]": 1}}, "Did you mean 'cpue_1'"),
        ({"fixed": {"sigma": 0}}, "no standard error"),
    ],
)
def test_bad_settings_are_refused_with_the_cure(two_indices, settings, message):
    with pytest.raises(bf.InputError, match=message):
        bf.SurplusProduction(**settings).resolve(two_indices)


def test_catch_alone_needs_a_depletion_prior_and_nuts(two_indices):
    stock = two_indices.replace(indices=[])
    with pytest.raises(bf.InputError, match="depletion = "):
        bf.model("production").sample(stock, seed=1)
    with pytest.raises(bf.InputError, match="no likelihood"):
        bf.model("production", depletion={49: (0.2, 0.6)}).optimize(stock, seed=1)


@pytest.mark.slow
def test_the_drift_of_a_smooth_index_is_told_from_its_noise():
    made = bf.simulate_production(seed=1, index_sd=[0.2, 0.2, 0.03], process_sd=0.05)
    *sound, smooth = made.stock.indices
    crept = smooth.replace(values=smooth.values * np.exp(-0.03 * made.stock.years))
    stock = made.stock.replace(indices=[*sound, crept])
    steady, fit = (bf.model("production", q_drift=sd).sample(stock, seed=1) for sd in (0, None))
    assert fit.posterior["sigma"][..., 2].median() < 0.07 < steady.posterior["sigma"][..., 2].min()
    trends = fit.posterior["q_drift_terms"].values[..., 0] * 0.07 / np.sqrt(len(stock.years) - 1)
    apart = trends[..., 2] - trends[..., :2].mean(axis=-1)
    assert abs(apart.mean() + 0.03) < 4 * apart.std() < 0.015

    # The simulated index goes on from where it has drifted to, and not from its mean q.
    om = bf.condition(fit, iterations=50, seed=1)
    np.testing.assert_allclose(
        np.median(om.history()["last_fitted_index"][:, 2]), crept.values[-1], rtol=0.1
    )
