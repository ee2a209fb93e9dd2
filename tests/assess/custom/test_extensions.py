"""Built-in models with a user's code, against the model itself, a closed form or a known truth."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.assess.steepness import steepness_shear

SEPARABLE = {"f": "~ factor(pmin(age, 4)) + rw(year)"}


def nothing(graph, stock):
    pass


def draws(fit, name):
    return fit.posterior[name].stack(sample=("chain", "draw")).transpose("sample", ...).values


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a4a", "production"])
def test_a_built_in_graph_gives_the_same_posterior_as_a_users_own(aged, pooled, name):
    model = bf.model(name)
    stock = (pooled if name == "production" else aged).stock
    other = bf.PyMCModel(model.build)
    plain, graph = model.sample(stock, seed=1), other.sample(stock, seed=2)
    assert graph.converged
    # The two samples differ by a Monte Carlo error, which each one's effective size gives.
    sizes = [min(fit.statistics[f"ess{k}_min"] for k in ("", "_tail")) for fit in (plain, graph)]
    error = np.hypot(*np.power(sizes, -0.5))
    assert set(plain.posterior) - set(graph.posterior) <= {"log_q", "unfished_index"}
    for quantity in [*plain.series()["quantity"].unique(), *plain.estimates()["quantity"]]:
        ours, theirs = (draws(fit, quantity) for fit in (plain, graph))
        for level in (0.05, 0.5, 0.95) if ours.std(axis=0).max() > 1e-9 * ours.max() else ():
            below = (theirs < np.quantile(ours, level, axis=0)).mean(axis=0)
            np.testing.assert_allclose(
                below, level, atol=4.5 * error * (level * (1 - level)) ** 0.5
            )
    # Residuals are from the medians of 500 draws, whose sd is at most that of the observation.
    residuals = (fit.residuals()["standardized"] for fit in (plain, graph))
    np.testing.assert_allclose(*residuals, atol=4.5 * 1.25 * (2 / 500) ** 0.5)


def test_an_extended_model_is_sampled_with_the_shear_of_steepness(aged):
    problem = bf.model("catch-at-age", **SEPARABLE).extend(nothing)._problem(aged.stock)
    change, start = steepness_shear(problem.graph, problem.start())
    back = problem.graph.evaluator.in_coordinates(problem.graph.posterior_terms, change).to_theta
    assert (start != problem.start()).sum() == 2
    np.testing.assert_allclose(back(start[None])[0], problem.start())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a4a", "catch-at-age", "biodyn"])
def test_a_function_that_adds_nothing_leaves_the_estimate(aged, pooled, name):
    model = bf.model(
        name,
        **{}
        if name == "biodyn"
        else {"f": SEPARABLE["f"].replace("rw", "factor" if name == "a4a" else "rw")},
    )
    stock = (pooled if name == "biodyn" else aged).stock
    plain, graph = (m.optimize(stock, seed=1, draws=50) for m in (model, model.extend(nothing)))
    assert graph.converged
    assert graph.statistics["nll"] == pytest.approx(plain.statistics["nll"], abs=2e-3)
    assert graph.statistics["parameters"] == plain.statistics["parameters"]
    for quantity in set(plain.best) & set(graph.best):
        np.testing.assert_allclose(graph.best[quantity], plain.best[quantity], 5e-3, 2e-3)


@pytest.mark.slow
def test_a_tagging_estimate_of_f_updates_the_posterior_as_bayes_says_and_reaches_the_mse(aged):
    stock, model = aged.stock, bf.model("catch-at-age", **SEPARABLE)
    year, before = stock.years[-1], model.sample(stock, seed=1, draws=4000)
    prior = np.log(draws(before, "fbar")[:, -1])
    seen, sd = prior.mean() + 1.5 * prior.std(), prior.std()

    def tagging(graph, stock):
        if year in stock.years:
            f = graph["fbar"][stock.years.searchsorted(year)]
            pm.Normal("tagging", pt.log(f), sd, observed=seen)
            pm.Deterministic("tagged_f", f)

    fit = model.extend(tagging).sample(stock, seed=1)
    weights = np.exp(-0.5 * ((prior - seen) / sd) ** 2)
    expected = np.average(prior, weights=weights)
    assert fit.converged
    assert np.log(draws(fit, "tagged_f")).mean() == pytest.approx(expected, abs=0.12 * sd)

    om = bf.condition(fit, iterations=400, seed=1)
    result = bf.evaluate(
        om, {"F": bf.Procedure(estimator="perfect", rule=bf.ConstantF(f=0.2))}, years=3, seed=1
    )
    past = result.trajectories(history=True).query("quantity == 'fbar' and year == @year")
    past = past["estimate"].item()
    assert np.log(past) == pytest.approx(expected, abs=0.25 * sd)
    peels = bf.diagnose.retrospective(model.extend(tagging).optimize(stock, seed=1, draws=20), 1)
    assert peels["converged"].all()


def drifting_m(graph, stock):
    steps = pm.Normal("m_steps", 0, 0.08, dims="year")
    return stock["natural_mortality"].values * pt.exp(steps.cumsum())[:, None]


@pytest.fixture(scope="module")
def walk_model():
    return bf.model("catch-at-age", **SEPARABLE).extend(natural_mortality=drifting_m)


@pytest.fixture(scope="module")
def walk(rising_m, walk_model):
    return walk_model.sample(rising_m.stock, seed=1)


@pytest.mark.slow
def test_m_as_a_random_walk_is_recovered_replayed_and_projected(rising_m, walk):
    stock, m = rising_m.stock, draws(walk, "natural_mortality")
    assert walk.converged and not walk.warnings
    np.testing.assert_allclose(np.median(m, axis=0), rising_m.truth["natural_mortality"], rtol=0.2)

    # With no fishing, a cohort falls by each draw's own M: the last year's, then the recent mean.
    om = bf.condition(walk, iterations=50, seed=1, recruitment_sd=0)
    own = om._models[0].draws
    future = own["natural_mortality"][:, -3:].mean(axis=1)
    assert np.median(future[:, 0]) > 1.6 * stock["natural_mortality"].values[-1, 0]
    first = om._models[0].start().fish("f", np.zeros(50))
    z = own["f"][:, -1, 1] + own["natural_mortality"][:, -1, 1]
    np.testing.assert_allclose(first.at_age.numbers[:, 2], own["numbers"][:, -1, 1] * np.exp(-z))
    np.testing.assert_allclose(
        first.end.numbers[:, 3], first.at_age.numbers[:, 2] * np.exp(-future[:, 2])
    )
    closed = {"none": bf.Procedure(estimator="perfect", rule=bf.ConstantF(f=0))}
    with_walk = bf.evaluate(om, closed, years=8, seed=1).trajectories()
    forecast = bf.forecast(om, years=8, f=0, seed=1).series()
    ends = [t.query("quantity == 'ssb'")["estimate"].iloc[-1] for t in (with_walk, forecast)]
    assert ends[0] == pytest.approx(ends[1], rel=0.05)


@pytest.mark.slow
def test_a_saved_fit_needs_its_code_only_to_refit(walk, walk_model, tmp_path):
    path = walk.save(tmp_path / "fit.nc")
    loaded = bf.load(path)
    xr.testing.assert_identical(loaded.posterior, walk.posterior)
    assert loaded.residuals().equals(walk.residuals())
    assert bf.diagnose.loo(loaded)["elpd"].notna().all()
    om = bf.condition(loaded, iterations=20, seed=1)
    again = bf.load(om.save(tmp_path / "om.nc"))
    assert (
        bf.forecast(again, f=0.1, seed=1).series().equals(bf.forecast(om, f=0.1, seed=1).series())
    )
    page = bf.report(loaded, om).save(tmp_path / "report.html").read_text()
    assert "drifting_m" in page and "own variables" in page

    earlier = walk.stock.until(walk.stock.years[-2])
    with pytest.raises(bf.InputError, match=r"bf.load\(path, model=\.\.\.\)"):
        loaded.refit(earlier)
    for wrong, message in (
        (bf.model("catch-at-age", **SEPARABLE).extend(nothing), "same extensions"),
        (bf.model("a4a").extend(natural_mortality=drifting_m), "other settings"),
    ):
        with pytest.raises(bf.InputError, match=message):
            bf.load(path, model=wrong)
    assert bf.load(path, model=walk_model).model.build(earlier)["m_steps"] is not None


@pytest.mark.slow
def test_an_ensemble_keeps_each_members_own_m(rising_m, walk):
    plain = bf.model("a4a").optimize(rising_m.stock, seed=1, draws=50)
    pooled = bf.diagnose.ensemble({"walk": walk, "plain": plain}, seed=1, draws=100).posterior
    last = pooled["natural_mortality"][0, :, -1, 0] / rising_m.stock["natural_mortality"][-1, 0]
    assert (last[pooled["member"][0] == 1] == 1).all()
    assert last[pooled["member"][0] == 0].median() > 1.6


@pytest.mark.slow
def test_a_regime_shift_in_r_is_found_and_projected():
    rate = np.r_[np.linspace(0.02, 0.4, 12), np.linspace(0.3, 0.05, 8)]
    early = bf.simulate_production(seed=1, r=0.6, f_fmsy=rate / 0.3, index_sd=0.05, timing=0)
    b0 = float(early.truth["biomass_next"]) / 1000
    late = bf.simulate_production(
        seed=2, r=0.3, b0=b0, f_fmsy=rate / 0.3, index_sd=0.05, timing=0, first_year=21
    )
    index = xr.concat([made.stock.indices[0].values for made in (early, late)], "year")
    data = xr.concat([early.stock.data, late.stock.data], "year")
    stock = bf.Stock(data, [bf.Index("cpue", index, (0, 0))])

    def shift(graph, stock):
        return graph["r"] * pm.LogNormal("change", 0, 1) ** (stock.years > 20)

    fit = bf.model("production", fixed={"process_sd": 0.02}).extend(r=shift).sample(stock, seed=1)
    assert fit.converged
    r = np.median(draws(fit, "r"), axis=0)
    np.testing.assert_allclose(r[[0, -1]], [0.6, 0.3], rtol=0.2)
    assert fit.estimates().set_index("quantity")["estimate"]["fmsy"] == pytest.approx(r[-1] / 2)

    # Fishing at the old Fmsy would empty the stock. At 0.1 it settles at K (1 - 0.1/r).
    om = bf.condition(fit, iterations=300, seed=1, process_sd=0)
    result = bf.evaluate(
        om, {"F": bf.Procedure(estimator="perfect", rule=bf.ConstantF(f=0.1))}, years=60, seed=1
    )
    end = result.trajectories().query("quantity == 'biomass'")["estimate"].iloc[-1]
    assert end == pytest.approx(1000 * (1 - 0.1 / 0.3), rel=0.15)
    assert "Surplus production" in bf.report(fit, om)._repr_html_()


def test_each_process_can_be_replaced_and_extensions_compose(aged):
    stock, truth = aged.stock, aged.truth
    name = stock.indices[0].name

    def creep(graph, stock):
        return {name: graph["catchability"][name] * 1.02 ** np.arange(len(stock.years))[:, None]}

    model = (
        bf.model("a4a")
        .extend(f=lambda graph, stock: truth["f"].values * pm.LogNormal("f_scale", 0, 1))
        .extend(recruitment=lambda graph, stock: truth["recruits"])
        .extend(natural_mortality=lambda graph, stock: 2 * graph["natural_mortality"])
        .extend(natural_mortality=lambda graph, stock: graph["natural_mortality"] / 2)
    )
    fit = model.optimize(stock, seed=1, draws=50)
    assert fit.converged and not {"f_level", "f_effects", "r_level"} & set(fit.posterior)
    assert fit.best["f_scale"] == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(fit.best["recruits"], truth["recruits"])

    # The survey's creep is undone by the same creep in q.
    index = stock.indices[0]
    crept = index.replace(values=index.values * 1.02 ** (index.values["year"] - stock.years[0]))
    again = model.extend(catchability=creep).optimize(stock.replace(indices=[crept]), draws=50)
    np.testing.assert_allclose(again.best["ssb"], fit.best["ssb"], rtol=1e-4)


def test_k_by_year_and_a_drifting_q_in_a_production_model(pooled):
    stock = pooled.stock
    scale = np.where(stock.years > 12, 0.5, 1.0)
    model = bf.model("production").extend(
        K=lambda graph, stock: pm.LogNormal("first_k", np.log(1000), 0.3) * scale,
        catchability=lambda graph, stock: 2.0,
    )
    graph = model.build(stock)
    assert {v.name for v in graph.free_RVs} >= {"first_k", "r"} and "K_base" not in graph
    problem = model._problem(stock)
    start = problem.derive(problem.start()[None]).isel(sample=0)
    np.testing.assert_allclose(start["bmsy"], start["first_k"].item() * scale / 2)
    np.testing.assert_allclose(np.exp(start["log_fitted"]), 2 * start["biomass"])


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 3])
def test_a_fit_warns_where_it_disagrees_with_an_observation_of_the_users(pooled, times, recwarn):
    model = bf.model("biodyn")
    r = float(model.optimize(pooled.stock, seed=1).best["r"])

    def life_history(graph, stock):
        bias = pm.LogNormal("bias", 0, 0.01)
        pm.LogNormal("rate", pt.log(bias * graph["r"]), 0.2, observed=times * r)

    fit = model.extend(life_history).optimize(pooled.stock, seed=1)
    assert any("your observation 'rate'" in str(w.message) for w in recwarn) == (times > 1)
    assert "Your own priors are bias ~ LogNormal(0, 0.01)." in fit.notes
    assert "production, extended, by ml" in repr(fit) and "with biodyn's model" in repr(fit)


def test_a_year_that_is_used_as_a_place_gets_one_plain_error(aged, caplog):
    def mistaken(graph, stock):
        pm.Normal("count", graph["ssb"][1990], 1, observed=1)

    with pytest.raises(bf.InputError, match="searchsorted"):
        bf.model("state-space").extend(mistaken).optimize(aged.stock)
    assert not caplog.records


@pytest.mark.slow
def test_checks_that_refit_ask_for_the_code_of_a_saved_fit(pooled, tmp_path):
    bf.model("biodyn").extend(nothing).optimize(pooled.stock, seed=1).save(tmp_path / "fit.nc")
    card = bf.diagnose.examine(bf.load(tmp_path / "fit.nc")).scorecard.set_index("check")
    for check in ("retrospective", "hindcast", "self_test"):
        assert card["verdict"][check] == "not run" and "model's code" in card["advice"][check]
