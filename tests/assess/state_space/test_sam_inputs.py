"""SAM's files, configurations and saved fits, as its users have them."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesfish as bf
from bayesfish.data.formats.sam_config import read_config
from bayesfish.data.r.parse import parse
from bayesfish.data.source import Source
from bayesfish.data.write.lowestoft import write_lowestoft

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
COMMERCIAL = "Exploitablebiomassindex"


def fitted(stock, **settings):
    fit = bf.model("sam", **settings).optimize(stock, seed=1, draws=20)
    assert fit.converged
    return fit


def nll(stock, **settings):
    return fitted(stock, **settings).statistics["nll"]


def copied(folder, target, *left_out):
    for path in folder.iterdir():
        if path.name not in left_out:
            shutil.copyfile(path, target / path.name)
    return target


@pytest.fixture(scope="module")
def baltic(shared):
    return bf.read_stock(shared("data/baltic-herring-2026"))


@pytest.fixture(scope="module")
def saithe(shared):
    return fitted(bf.read_stock(shared("data/saithe")))


def test_a_saved_fits_map_holds_its_parameters_in_every_refit(baltic, tmp_path):
    fit = fitted(baltic)
    assert fit.statistics["nll"] == pytest.approx(414.8587, abs=0.001)
    assert fit.statistics["parameters"] == 22
    assert fit.best["ssb"].sel(year=2025) == pytest.approx(109_391, rel=1e-4)
    assert any("rec_pars_1 is held at 12.65" in note for note in fit.notes)
    write_lowestoft(baltic, tmp_path)
    for model, stock in [
        (fit.resolved_model, baltic.until(2022)),
        (bf.model("sam"), bf.read_stock(tmp_path)),
    ]:
        assert "rec_pars_1" not in model.resolve(stock).priors


@pytest.mark.parametrize(
    "settings",
    [{"recruitment": "ricker"}, {"priors": {"rec_pars": {"dist": "Normal", "mu": 9, "sigma": 9}}}],
)
def test_the_users_own_settings_free_what_the_map_held(baltic, settings):
    problem = bf.model("sam", **settings)._problem(baltic)
    assert "rec_pars_1" in problem.priors
    assert any("`map` of rec_pars_0, rec_pars_1 is not used" in note for note in problem.notes)


def test_parameters_that_are_tied_are_as_those_with_one_key(real):
    stock, model = real("cod")
    keys = [[0 if key == 2 else key for key in row] for row in model.config["keyVarObs"]]
    tied = {"tiedParameters": [["logSdLogObs_2", "logSdLogObs_0"]]}
    one_key = nll(stock, config=model.config | {"keyVarObs": keys})
    assert nll(stock, config=model.config | tied) == pytest.approx(one_key) != 145.5167


@pytest.mark.parametrize("name", ["sam-cov-weight", "sam-weight-and-cov", "sam-weight-by"])
def test_each_way_to_give_the_same_weights_gives_sams_fit(shared, name):
    assert nll(bf.read_stock(shared(f"data/faults/{name}"))) == pytest.approx(215.56, abs=0.01)


@pytest.mark.parametrize("left_out", ["", "model.cfg"])
def test_a_configuration_may_be_a_list_in_an_r_file(shared, tmp_path, left_out):
    folder = copied(shared("data/cod-2018"), tmp_path, left_out)
    stock = bf.read_stock(folder)
    assert nll(stock) == pytest.approx(169.785, abs=0.001)
    fewer = bf.read_stock(folder, exclude=stock.indices[0].name)
    assert "logFpar_0" not in (priors := bf.model("sam").resolve(fewer).priors)
    assert "logFpar_5" in priors


def test_config_may_name_an_r_file(shared):
    folder = shared("data/cod-2018")
    assert bf.model("sam", config=folder / "cod4_conf_sam.RData").config == read_config(
        folder / "model.cfg"
    )


def test_of_two_configurations_that_differ_the_unused_one_is_named(shared, tmp_path):
    path = copied(shared("data/cod-2018"), tmp_path) / "model.cfg"
    path.write_text(path.read_text().replace("$corFlag\n 2", "$corFlag\n 0"))
    with pytest.warns(bf.BayesfishWarning, match="cod4_conf_sam.RData is not used.* in corFlag"):
        assert bf.read_stock(tmp_path).settings["sam"]["corFlag"] == [[0]]


def test_a_spare_column_of_keys_is_passed_over_with_a_note(shared):
    fit = fitted(bf.read_stock(shared("data/faults/sam-sepF")))
    assert fit.statistics["nll"] == pytest.approx(846.0638, abs=0.001)
    assert any("keyVarObs has 12 columns" in note for note in fit.notes)


def test_a_break_between_years_ends_a_block_in_the_year_before(real):
    stock, model = real("cod")
    blocks = model.config | {"stockRecruitmentModelCode": 3}
    before, between, after = (
        nll(stock, config=blocks | {"constRecBreaks": year}) for year in (1997, 1997.5, 1998)
    )
    assert before == between != after


def test_sams_ages_span_all_fleets(shared, tmp_path):
    """The same data, with the catch of age 1 written out as missing, have those ages anyway."""
    folder = shared("data/faults/sam-catch-from-age-2")
    stock = bf.read_stock(folder)
    lines = (folder / "cn.dat").read_text().splitlines()
    rows = [f"-1 {row}" for row in lines[5:] if row.strip()]
    (copied(folder, tmp_path) / "cn.dat").write_text("\n".join([*lines[:3], "1 6", "1", *rows]))
    (tmp_path / "model.cfg").write_text("$minAge\n1\n")
    whole = bf.read_stock(tmp_path)
    assert stock.ages[0] == 2 and whole.ages[0] == 1
    for config in ({"minAge": 1}, None):
        fit = fitted(stock, config=config)
        assert fit.stock.data.equals(whole.data)
        assert fit.statistics["nll"] == pytest.approx(nll(whole))
        assert not any("left out" in note for note in fit.stock.notes)
    assert fitted(stock, config={"minAge": 2}).stock.ages[0] == 2
    assert nll(stock.until(2010)) == pytest.approx(nll(whole.until(2010)))


def test_a_commercial_index_is_listed_fitted_and_can_be_left_out(saithe, shared):
    assert saithe.statistics["nll"] == pytest.approx(240.40167, abs=0.001)
    assert COMMERCIAL in repr(saithe.stock)
    assert COMMERCIAL in repr(saithe.stock.aggregate())
    fewer = bf.read_stock(shared("data/saithe"), exclude=COMMERCIAL)
    assert COMMERCIAL not in set(bf.model("sam")._problem(fewer).observations["source"])
    assert COMMERCIAL in set(bf.model("state-space")._problem(saithe.stock).observations["source"])
    notes = bf.model("a4a").optimize(saithe.stock, seed=1, draws=20).notes
    assert any(f"'{COMMERCIAL}' is not used" in note for note in notes)


def test_a_stock_saved_with_that_index_among_its_settings_gives_the_same_fit(saithe):
    values = saithe.stock.index(COMMERCIAL).values.to_series()
    *others, own = saithe.stock.settings["sam_fleets"]
    own = own | {"values": {str(year): value for year, value in values.items()}, "time": 0.5}
    settings = {**saithe.stock.settings, "sam_fleets": [*others, own]}
    stock = saithe.stock.without(COMMERCIAL).replace(settings=settings)
    assert nll(stock) == pytest.approx(saithe.statistics["nll"])


@pytest.mark.parametrize("kind", ["fishable", "catch", "landings", "fbar"])
def test_a_total_that_depends_on_f_is_exported_and_simulated_as_it_is_fitted(small, kind, tmp_path):
    total = small.stock["catch"] ** 0.5
    stock = small.stock.replace(indices=[*small.stock.indices, bf.Index("Own", total, kind=kind)])
    write_lowestoft(stock, tmp_path)
    assert bf.read_stock(tmp_path).index("Own").kind == kind
    fit = bf.model("state-space").optimize(stock, seed=1, draws=1)
    seen = []

    def rule(data):
        seen.append(data["index_total"].sel(index="Own").values[0])
        return 0.8 * data["last_tac"]

    om = bf.condition(fit, iterations=1, seed=1)
    how = bf.Observation(index_sd=0, history="simulated")
    bf.evaluate(om, {"own": bf.Procedure(rule=rule, observation=how)}, years=3, seed=1)
    expected = fit._problem.predict(fit.posterior.stack(sample=("chain", "draw"))).mean[0]
    expected = expected[fit._problem.observations["source"] == "Own"]
    ratio = np.log(seen[-1][: len(expected)]) - expected
    assert_allclose(ratio, ratio[0], atol=1e-6)
    assert len(seen[-1]) > len(expected) and (seen[-1] > 0).all()


def test_sam_refits_the_commercial_index_in_the_loop(saithe):
    om = bf.condition(saithe, iterations=1, seed=1)
    catches = [
        bf.evaluate(
            om,
            {"sam": bf.Procedure(estimator="sam", rule=bf.ConstantF(f=0.3), observation=how)},
            years=3,
            seed=1,
        ).trajectories()
        for how in (bf.Observation(index_sd={COMMERCIAL: sd}) for sd in (0.01, 0.3))
    ]
    assert not catches[0].equals(catches[1])


def test_every_entry_of_a_configuration_is_used_noted_or_refused(baltic, shared):
    """Each entry that the latest SAM writes is changed in turn, at several of its cells."""
    conf = parse(Source(shared("data/baltic-herring-2026/model.RData")))["fit"]["conf"]
    config = baltic.settings["sam"]

    def outcome(config):
        problem = bf.model("sam", config=config)._problem(baltic)
        theta = problem.start() + np.random.default_rng(1).normal(0, 0.1, len(problem.labels))
        mean = problem.derive(theta[None])["fbar"].sum().item()
        return problem.objective(theta)[0], mean, problem.labels, problem.notes, problem.stock.notes

    usual, silent = outcome(config), []
    for name, _ in conf.items:
        rows = config[name] or [[None]]
        for row, column in {(0, 0), (len(rows) // 2, len(rows[0]) // 2), (-1, -1)}:
            changed = [list(own) for own in rows]
            value = changed[row][column]
            changed[row][column] = "AR" if value == "ID" else "ID" if value == "AR" else 20
            if name in ("maxAgePlusGroup", "fixVarToWeight", "corFlag", "fbarRange"):
                changed[row][column] = abs(value - 1)
            try:
                if outcome(config | {name: changed}) == usual:
                    silent.append((name, row, column))
            except bf.InputError as error:
                assert name in str(error)
    assert not silent
