import numpy as np
import pytest

import bayesfish as bf


@pytest.fixture(scope="module")
def fit():
    return bf.model("biodyn").optimize(bf.simulate_production(seed=1, index_sd=0.1).stock, seed=1)


@pytest.fixture(scope="module")
def true_sd(fit):
    """Of the estimate of r, over new data with the error that the fit found."""
    truth = bf.simulate_production(seed=1, index_sd=0).stock
    noise = np.random.default_rng(5).normal(0, fit.best["sigma"].item(), (300, 49))
    problem = fit.model.replace(starts=1)._problem(truth)
    return problem.refit_rows(np.log(truth.indices[0].values.values) + noise).values["r"].std()


@pytest.fixture(scope="module")
def at_age():
    stock = bf.simulate_stock(seed=1, years=15, ages=4, indices=1).stock
    return bf.model("a4a", f="~ factor(age) + s(year, k = 5)").optimize(stock, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["ml", "residual", "parametric", "jackknife"])
def test_each_way_finds_the_sampling_error(fit, true_sd, way, tmp_path):
    if way == "jackknife":
        result = bf.diagnose.jackknife(fit).fit
    else:
        result = (
            fit if way == "ml" else bf.diagnose.bootstrap(fit, kind=way, replicates=300, seed=1)
        )
    assert result.converged
    assert bf.diagnose.standard_errors(result)["r"] == pytest.approx(true_sd, rel=0.25)
    assert result.best.equals(fit.best)
    assert bf.load(result.save(tmp_path / "fit.nc")).estimates().equals(result.estimates())


def test_the_same_seed_gives_the_same_bootstrap(fit):
    first, second, third = (bf.diagnose.bootstrap(fit, replicates=40, seed=s) for s in (1, 1, 2))
    assert first.posterior.equals(second.posterior)
    assert not first.posterior.equals(third.posterior)


def test_the_delta_method_follows_msy_from_r_and_k(fit):
    table = bf.diagnose.covariance(fit)
    slopes = np.array([fit.best["K"], fit.best["r"]]) / 4
    expected = slopes @ table.loc[["r", "K"], ["r", "K"]].to_numpy() @ slopes
    assert table.loc["msy", "msy"] == pytest.approx(expected, rel=1e-4)
    assert list(table) == ["r", "K", "msy", "bmsy", "fmsy", "b_bmsy", "f_fmsy"]


def test_the_jackknife_is_that_of_plain_refits_and_finds_a_bad_year():
    stock = bf.simulate_production(seed=2, index_sd=0.05).stock
    index = stock.indices[0]
    values = index.values.where(index.values.year != 46, 200).sel(year=slice(None, None, 3))
    model = bf.model("biodyn")
    fit = model.optimize(stock.replace(indices=[index.replace(values=values)]), seed=1)
    result = bf.diagnose.jackknife(fit)
    each = []
    for year in values.year.values:
        fewer = stock.replace(indices=[index.replace(values=values.drop_sel(year=year))])
        each.append(model.optimize(fewer, seed=1, draws=1).best["r"].item())
    row, n = result.summary.set_index("quantity").loc["r"], len(each)
    assert row["bias"] == pytest.approx((n - 1) * (np.mean(each) - fit.best["r"].item()), abs=1e-4)
    assert row["se"] == pytest.approx(np.sqrt(n - 1) * np.std(each), rel=1e-3)
    change = result.influence.query("quantity == 'r'").set_index("year")["change"]
    assert change.abs().idxmax() == 46


def test_resampling_with_process_error_says_what_it_leaves_out():
    stock = bf.simulate_production(seed=1, process_sd=0.15, index_sd=0.1, timing=0).stock
    fit = bf.model("production", fixed={"process_sd": 0.15}).optimize(stock, seed=1)
    result = bf.diagnose.bootstrap(fit, replicates=5)
    assert "Prefer NUTS" in result.warnings[-1]


@pytest.mark.slow
def test_resampling_works_at_age(at_age):
    delta = bf.diagnose.standard_errors(at_age)["ssb"]
    result = bf.diagnose.bootstrap(at_age, kind="parametric", replicates=50, seed=1)
    # A few refits of so short a series land far off, so the spread is read from quantiles.
    spread = np.ptp(np.quantile(result.posterior["ssb"][..., -1], [0.16, 0.84])) / 2
    assert spread == pytest.approx(delta, rel=0.4)
    jackknife = bf.diagnose.jackknife(at_age)
    assert set(jackknife.summary["quantity"]) == {"ssb", "fbar"}
    assert np.isfinite(jackknife.fit.posterior["numbers"]).all()


def test_a_profile_is_the_fit_with_that_parameter_fixed(fit):
    for name, value in (("r", 0.4), ("msy", 120), ("p", 0.2), ("sigma", 0.2), ("q", 0.8)):
        table = bf.diagnose.profile(fit, name, [value])
        fixed = fit.model.replace(fixed={name: value}).optimize(fit.stock, seed=1, draws=1)
        assert table["nll"].to_numpy() == pytest.approx(fixed.statistics["nll"], abs=1e-5)


def test_a_profile_integrates_process_error_out():
    stock = bf.simulate_production(seed=1, process_sd=0.15, index_sd=0.1, timing=0).stock
    with pytest.warns(bf.BayesfishWarning, match="the fit without process error"):
        fit = bf.model("production").optimize(stock, seed=1, draws=50)
    table = bf.diagnose.profile(fit, "process_sd", [0.1]).set_index("component")["nll"]
    fixed = fit.model.replace(fixed={"process_sd": 0.1}).optimize(stock, seed=1, draws=1)
    assert table["total"] == pytest.approx(fixed.statistics["nll"], abs=1e-5)
    of_index = fixed._problem.log_likelihood(fixed.best.expand_dims("sample")).sum()
    assert table["cpue"] == pytest.approx(-of_index, abs=0.01)


@pytest.mark.parametrize("name", ["K", "b_bmsy"])
def test_a_profile_rises_by_a_half_at_one_standard_error(fit, name):
    best = fit.best[name].values.reshape(-1)[-1]
    values = best + bf.diagnose.standard_errors(fit)[name] * np.array([-1, 0, 1])
    total = bf.diagnose.profile(fit, name, values).query("component == 'total'")
    assert total["converged"].all()
    assert total["delta"].tolist() == pytest.approx([0.5, 0, 0.5], abs=0.1)


def test_a_profile_shows_which_index_pulls_which_way():
    slow, fast = (bf.simulate_production(seed=1, r=r, index_sd=0.05).stock for r in (0.3, 0.6))
    stock = slow.replace(indices=[slow.indices[0], fast.indices[0].replace(name="other")])
    table = bf.diagnose.profile(
        bf.model("biodyn", share_sigma=True).optimize(stock, seed=1), "r", np.linspace(0.2, 0.8, 13)
    )
    wide = table.pivot(index="r", columns="component", values="nll")
    assert (wide["cpue"] + wide["other"]).to_numpy() == pytest.approx(wide["total"].to_numpy())
    assert (wide["cpue"] - wide["other"]).loc[0.25:0.65].is_monotonic_increasing


def test_a_profile_over_two_parameters_has_the_single_profile_as_its_floor(fit):
    table = bf.diagnose.profile(fit, ("r", "msy"), points=9).query("component == 'total'")
    assert len(table) == 81
    assert table["nll"].min() == pytest.approx(fit.statistics["nll"], abs=1e-6)
    floor = table.groupby("r")["nll"].min()
    single = bf.diagnose.profile(fit, "r", floor.index).query("component == 'total'")
    assert (floor.to_numpy() >= single["nll"].to_numpy() - 1e-6).all()


def test_a_profile_works_at_age(at_age):
    best, se = at_age.best["ssb"].values[-1], bf.diagnose.standard_errors(at_age)["ssb"]
    table = bf.diagnose.profile(at_age, "ssb", best * np.exp(np.array([-1, 0, 1]) * se / best))
    assert table["converged"].all()
    assert set(table["component"]) == {"catch", "survey_1", "total"}
    total = table.query("component == 'total'")
    assert total["delta"].tolist() == pytest.approx([0.5, 0, 0.5], abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: bf.diagnose.profile(fit, "mys"), "Did you mean 'msy'"),
        (lambda fit: bf.diagnose.profile(fit, "r", [-1, 1]), "above 0"),
        (lambda fit: bf.diagnose.profile(fit, ("K", "bmsy")), "cannot vary freely"),
        (lambda fit: bf.diagnose.bootstrap(fit, kind="residuals"), "Did you mean 'residual'"),
        (lambda fit: bf.diagnose.covariance(fit, ["ssb"]), "no quantity 'ssb'"),
        (lambda fit: bf.diagnose.jackknife(fit.stock), "needs a Fit"),
    ],
)
def test_bad_requests_are_refused(fit, call, message):
    with pytest.raises(bf.InputError, match=message):
        call(fit)
