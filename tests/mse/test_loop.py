import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.mse.plan import make_plan

RULES = ["constant-f", "constant-catch", "ices", "hockey-stick", "index-slope", "index-ratio"]
ESTIMATORS = {
    "none": None,
    "perfect": "perfect",
    "shortcut": "shortcut",
    "xsa": bf.XSA(),
    "catch-at-age": bf.CatchAtAge(f="~ factor(age) + s(year, k = 8)"),
    "production": bf.SurplusProduction(process_error=False),
    "nuts": {"use": "nuts", "model": "biodyn", "draws": 25},
}
QUIET = {"age": {"recruitment_sd": 0}, "production": {"process_sd": 0}}


@pytest.mark.parametrize("family", ["age", "production"])
@pytest.mark.parametrize(
    "estimator", [pytest.param(e, marks=[pytest.mark.slow] * (e == "nuts")) for e in ESTIMATORS]
)
def test_every_estimator_runs_with_every_rule_that_it_can_feed(make_om, family, estimator):
    om, procedures = make_om(family, iterations=1 if estimator == "nuts" else 2), {}
    for rule in RULES:
        table = {"estimator": ESTIMATORS[estimator], "rule": rule}
        reads_estimate = rule in ("constant-f", "ices", "hockey-stick")
        if reads_estimate if estimator == "none" else rule.startswith("index"):
            with pytest.raises(bf.InputError, match=r"needs an estimate|would feed nothing"):
                bf.Procedure(**table)
        else:
            procedures[rule] = table
    if family == "production" and estimator in ("xsa", "catch-at-age"):
        with pytest.raises(bf.InputError, match="Use"):
            bf.evaluate(om, procedures, years=3, progress=pytest.fail)
        return
    result = bf.evaluate(om, procedures, years=2 if estimator == "nuts" else 3, seed=1)
    assert (result.counts()["failed"] == 0).all() and (result.counts()["decisions"] > 0).all()
    change = result.data["tac"][..., -1] / result.data["tac"][..., 0]
    moved = change.drop_sel(procedure="constant-catch")
    assert ((moved > 0) & (moved < 10) & (moved != 1)).all()
    np.testing.assert_allclose(result.data["catch"], result.data["tac"], rtol=1e-9)


@pytest.mark.parametrize("family", ["age", "production"])
@pytest.mark.parametrize("lags", [(1, 1), (1, 0), (0, 1), (2, 2)])
def test_perfect_knowledge_at_fmsy_with_no_noise_ends_at_bmsy(make_om, run, family, lags):
    om = make_om(family, iterations=3, **QUIET[family])
    data = run(
        om, 150, estimator="perfect", rule="constant-f", data_lag=lags[0], management_lag=lags[1]
    )
    np.testing.assert_allclose(data["f_fmsy"][:, lags[1] :], 1, rtol=1e-8)
    np.testing.assert_allclose([data["b_bmsy"][:, -1], data["landings_msy"][:, -1]], 1, rtol=1e-5)


@pytest.mark.parametrize(("lag", "first_changed"), [(0, 2011), (1, 2012), (2, 2013)])
@pytest.mark.parametrize(
    "procedure",
    [
        {"use": "ices-xsa"},
        {"estimator": "perfect", "rule": "ices"},
        {"estimator": "shortcut", "rule": "hockey-stick"},
        {"rule": "index-slope"},
    ],
)
def test_changing_the_future_cannot_change_todays_advice(
    make_om, run, procedure, lag, first_changed
):
    om = make_om(iterations=4)
    other = om.with_relations(bf.Shift(affects="natural_mortality", factor=3, start=2010))
    before, after = (run(model, 9, data_lag=lag, **procedure)["tac"] for model in (om, other))
    same = (before == after).all("iteration")
    assert same.sel(year=slice(first_changed - 1)).all() and not same.sel(year=first_changed)
    shorter = run(om, 4, data_lag=lag, **procedure)["tac"]
    np.testing.assert_array_equal(shorter, before[:, :4])


def test_the_same_seed_gives_the_same_numbers_to_every_procedure(make_om):
    om, rule = make_om(recruitment="mean"), {"estimator": "shortcut", "rule": "ices"}
    alone, other = (bf.evaluate(om, {"b": rule}, years=5, seed=seed).data for seed in (1, 2))
    both = bf.evaluate(om, {"a": "ices-xsa", "b": rule}, years=5, seed=1).data
    xr.testing.assert_identical(both[list(alone)].sel(procedure=["b"]), alone)
    np.testing.assert_array_equal(both["recruits"][0, 0], both["recruits"][0, 1])
    assert (alone["recruits"] != other["recruits"]).all()


def test_the_hockey_stick_and_the_ices_rule_have_their_shapes(make_om, run):
    om = make_om("production", 500, process_sd=0.3)
    known = {"estimator": "perfect", "management_lag": 0}
    data = run(om, rule="hockey-stick", **known)
    assert (data["b_bmsy"] < 0.4).any() and (data["b_bmsy"] > 0.8).any()
    np.testing.assert_allclose(data["f_fmsy"], np.interp(data["b_bmsy"], [0.4, 0.8], [0.01, 0.7]))
    data = run(om, rule={"use": "ices", "btrigger": "bmsy", "blim": "0.5 bmsy"}, **known)
    np.testing.assert_allclose(data["f_fmsy"], data["b_bmsy"].clip(max=1) * (data["b_bmsy"] >= 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["age", "production"])
def test_the_four_variants_keep_their_bounds_in_every_year(make_om, run, family):
    om, bounds = make_om(family), (0.9, 1.1)
    estimator = {"age": "xsa", "production": "biodyn"}[family]
    variants = [{}, {"every": 3}, {"f_change": bounds}, {"tac_change": bounds}]
    yearly, cycle, by_f, by_tac = (
        run(om, 13, estimator=estimator, rule="hockey-stick", **variant) for variant in variants
    )

    def steps(values):
        return values.values[:, 1:] / values.values[:, :-1]

    assert (steps(yearly["tac"]) != 1).all()
    np.testing.assert_array_equal(steps(cycle["tac"]) != 1, [[True, False, False] * 4] * 20)
    for ratios in (steps(by_f["advised_f"][:, 1:]), steps(by_tac["tac"])):
        assert ratios.min() >= 0.9 - 1e-12 and ratios.max() <= 1.1 + 1e-12
    assert np.abs(steps(yearly["tac"]) - 1).max() > 0.1
    assert np.isclose(np.abs(steps(by_tac["tac"]) - 1), 0.1).any()


def test_bounds_lapse_below_the_trigger_and_floors_and_ceilings_hold(make_om, run):
    om = make_om("production", 500, process_sd=0.3)
    usual = {"estimator": "perfect", "rule": "hockey-stick", "management_lag": 0}
    data = run(om, **usual, tac_change=(0.95, 1.05), lapse_below="0.8 bmsy")
    jump = np.abs(data["tac"][:, 1:].values / data["tac"][:, :-1].values - 1) > 0.05 + 1e-9
    assert jump.any() and (data["b_bmsy"].values[:, 1:][jump] < 0.8).all()
    tac = run(om, **usual, min_tac=20, max_tac=90)["tac"]
    assert (tac.min(), tac.max()) == (20, 90)


def test_a_cycle_holds_the_mean_projected_catch(make_om, run):
    om = make_om("production", process_sd=0)
    tac = run(om, 3, estimator="perfect", rule="constant-f", management_lag=0, every=3)["tac"]
    np.testing.assert_allclose(tac[:, 2], bf.forecast(om, f="fmsy").data["catch"].mean("year"))


def test_the_index_rules_on_the_real_data(make_om, fits, run):
    stock = fits["production"].stock
    index, last = stock.indices[0].values.values, stock["catch"].values[-1]
    slope = np.polyfit(range(6), np.log(index[-6:]), 1)[0]
    found = run(make_om("production"), 2, rule={"use": "index-slope", "gain": 2, "years": 6})
    np.testing.assert_allclose(found["tac"], [[last, last * (1 + 2 * slope)]] * 20)
    found = run(make_om("production"), 2, rule="index-ratio")
    np.testing.assert_allclose(found["tac"][:, 1], last * index[-2:].mean() / index[-5:-2].mean())


def test_the_shortcut_and_the_implementation_have_their_stated_errors(make_om, run):
    errors = {"bias": 0.1, "sd": 0.2, "autocorrelation": 0.6}
    rule = {"use": "constant-f", "f": "0.3 fmsy"}
    data = run(
        make_om(iterations=3000),
        estimator={"use": "shortcut", **errors},
        rule=rule,
        implementation=errors,
    )
    for ratio in (data["perceived_ssb"] / data["ssb"], data["catch"] / data["tac"]):
        ratio = ratio.values[:, :6]
        assert ratio.mean() == pytest.approx(1.1, abs=0.01)
        assert np.log(ratio).std() == pytest.approx(0.2, abs=0.01)
        assert np.corrcoef(np.log(ratio[:, 3:5].T))[0, 1] == pytest.approx(0.6, abs=0.04)


def test_with_good_data_xsa_finds_the_truth_where_old_fish_are_fished_alike(run):
    om = bf.life_history(iterations=2, seed=1, max_age=12, f_fmsy=[1.0])
    observation = {"index_sd": 0.01, "catch_sd": 0.005}
    data = run(om, 5, estimator=bf.XSA(qage=6), rule="constant-f", observation=observation)
    np.testing.assert_allclose(data["perceived_ssb"][:, :3], data["ssb"][:, :3], rtol=0.08)


@pytest.mark.parametrize(
    ("family", "estimator"), [("age", "catch-at-age"), ("production", "production")]
)
def test_with_good_data_the_estimators_find_the_truth(make_om, run, family, estimator):
    om = make_om(family, 2, **QUIET["production"] if family == "production" else {})
    observation = {"history": "simulated", "index_sd": 0.01, "catch_sd": 0.005}
    model = ESTIMATORS[estimator]
    model = (
        model.replace(f="~ factor(age) + factor(year)", n1="~ factor(age)")
        if estimator == "catch-at-age"
        else model
    )
    data = run(om, 5, estimator=model, rule="constant-f", observation=observation)
    size = "ssb" if family == "age" else "biomass"
    np.testing.assert_allclose(data[f"perceived_{size}"][:, :3], data[size][:, :3], rtol=0.08)


@pytest.mark.slow
def test_a_lower_percentile_of_the_posterior_is_more_cautious(make_om, run):
    low, high = (
        run(
            make_om("production", 1),
            2,
            estimator=ESTIMATORS["nuts"] | {"percentile": p},
            rule="ices",
        )
        for p in (20, 80)
    )
    assert low["tac"][0, 1] < 0.97 * high["tac"][0, 1]


@pytest.mark.parametrize("family", ["age", "production"])
def test_a_tac_of_zero_is_exact_and_the_fishery_reopens(make_om, run, family):
    estimator = {"age": "xsa", "production": "biodyn"}[family]
    data = run(
        make_om(family, 4), estimator=estimator, rule="ices", first_tac=0, tac_change=(0.8, 1.2)
    )
    assert (data["catch"][:, 0] == 0).all() and (data["f_fmsy"][:, 0] == 0).all()
    assert (data["catch"][:, 1:] > 0).all() and not data["failed"].any()


def test_two_stocks_with_no_relation_equal_two_separate_runs(make_om):
    parts, procedures = (
        [make_om("age"), make_om("production")],
        {"cod": "ices-xsa", "tuna": "biodyn"},
    )
    # A stock's noise follows its position, so each comes first in its turn.
    for order, name in zip((parts, parts[::-1]), procedures, strict=True):
        both = bf.evaluate(bf.combine(order), {"p": procedures}, years=6, seed=1)
        alone = bf.evaluate(order[0], {"p": procedures[name]}, years=6, seed=1).data
        xr.testing.assert_identical(both.data[list(alone)].sel(stock=[name]), alone)
    assert list(both.trajectories(history=True))[:2] == ["stock", "procedure"]


def test_a_stocks_blim_does_not_depend_on_another_stocks_procedure(make_om):
    om = bf.combine([make_om("age"), make_om("age", name="hake")])
    plan = make_plan(om, {"p": {"cod": "ices-xsa", "hake": "biodyn"}}, 3, 1)
    before, after = (model._chunk(range(20)).points for model in (om, plan.first))
    np.testing.assert_allclose(after["cod"]["blim"], 0.5 * after["cod"]["bmsy"] / 1.4)
    np.testing.assert_array_equal(after["hake"]["blim"], before["hake"]["blim"])
    assert [note.split(":")[0] for note in plan.first.notes if "a proposal" in note] == ["hake"]


def test_fishing_the_predator_harder_raises_the_prey(make_om):
    prey = bf.life_history(
        iterations=20, seed=1, name="sprat", last_year=2005, natural_mortality=0.4
    )
    eats = bf.Relation(source="cod", target="sprat", power=0.5)
    procedures = {
        f: {
            name: {"estimator": "shortcut", "rule": {"use": "constant-f", "f": level}}
            for name, level in {"cod": f, "sprat": 0.1}.items()
        }
        for f in ("0.5 fmsy", "1.5 fmsy")
    }
    om = bf.combine([make_om(), prey], relations=[eats])
    light, hard = bf.evaluate(om, procedures, years=15, seed=1).data["ssb"][0, ..., -1]
    assert (hard[0] < light[0]).all() and (hard[1] > light[1]).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("ices-xas", "Did you mean 'ices-xsa'"),
        ({"use": "ices-xsa", "evry": 2}, "Did you mean 'every'"),
        ({"use": "ices-xsa", "rule": {"ftarge": 1}}, "Did you mean 'ftarget'"),
        ({"use": "ices-xsa", "estimator": "shortcat"}, "Did you mean 'shortcut'"),
        ({"use": "ices-xsa", "estimator": {"fse": -1}}, "fse"),
        ({"use": "ices-xsa", "observation": {"indices": ["survey"]}}, "no index 'survey'"),
        ({"use": "ices-xsa", "data_lag": 0, "management_lag": 0}, "own year"),
        ({"use": "ices-xsa", "tac_change": [0.1, 0.2]}, "either side of 1"),
        ({"use": "biodyn", "rule": {"ftarget": "f0.1"}}, "cannot estimate 'f0.1'"),
        ({"use": "biodyn", "rule": {"blim": "0.9 bmsy"}}, "above `btrigger`"),
        ({"rule": {"use": "index-slope", "index": "x"}}, "no index 'x'"),
        ({"rule": "index-slope", "f_change": [0.9, 1.1]}, "tac_change"),
        ({"rule": bf.HockeyStick}, "is a class"),
        (
            {"rule": "ices", "estimator": "perfect", "observation": {"q_drift": 0.1}},
            "reads the data",
        ),
        ({"rule": "ices", "estimator": {"use": "nuts", "model": "a4a"}}, "production model"),
    ],
)
def test_a_bad_procedure_is_refused_before_any_work(make_om, table, message):
    with pytest.raises(bf.InputError, match=message):
        bf.evaluate(make_om(), {"p": table}, years=5, progress=pytest.fail)
