from pathlib import Path

import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.study.run import run_study

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
MSE = "[mse]\niterations = 40\nyears = 6\n"
PROCEDURE = '[[mse.procedures]]\nestimator = "perfect"\nrule = "constant-f"\n'
LOOP = MSE + PROCEDURE
CASE = LOOP + '[[mse.operating_models]]\nname = "a"\n'
TUNE = "tune = {{ between = [0, 1], at_most = 0.1, {} }}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[forcast]", "Did you mean 'forecast'"),
        ("[forcast]\n[mse]\niteratons = 3", "Did you mean 'iterations'"),
        ("kobe = true", "It belongs under [forecast]"),
        ('[forecast]\nf = "f0.1"', "needs ages"),
        ('also = ["jacknife"]', "Did you mean 'jackknife'"),
        ("[model.priors]\nrr = [0.1, 1]", "Did you mean 'r'"),
        ('[diagnostics]\nchecks = ["retrospectiv"]', "Did you mean 'retrospective'"),
        ('[diagnostics]\nprofiles = ["mssy"]', "Did you mean 'msy'"),
        ("[operating_model]\nblimm = 3", "Did you mean 'blim'"),
        ('[forecast]\nf = "fmys"', "Did you mean 'fmsy'"),
        ("[forecast]\ncatch = { 1999 = 5 }", "not a projected year"),
        ("[forecast.catch_options.options]\na = { cach = 5 }", "f, catch or landings"),
        (MSE + '[[mse.procedures]]\nuse = "ices-xas"', "Did you mean 'ices-xsa'"),
        (MSE + '[[mse.procedures]]\nuse = "ices-xsa"', "needs catch at age"),
        (LOOP + "tunee = 1", "Did you mean 'tune'"),
        (LOOP + TUNE.format('parameter = "ff"'), "'ff' cannot be tuned"),
        (LOOP + TUNE.format('parameter = "f", period = "lng"'), "Did you mean 'long'"),
        (LOOP + PROCEDURE, "Another procedure is named"),
        (CASE + "wieght = 1", "Did you mean 'weight'"),
        (CASE + 'model = { shap = "fox" }', "Did you mean 'shape'"),
        (CASE + 'relations = [{use="shift", affects="r", factor=1, stock="tunna"}]', "'tuna'"),
        ("[mse]\niterations = 1_000_000_000\n" + PROCEDURE, "limit is 100,000,000"),
        ("oops", "not valid TOML"),
    ],
)
def test_a_slip_is_refused_before_any_work(bayesfish, study, text, message):
    done = bayesfish("run", study(text))
    assert done.status == 2 and message in done.err and "study.toml" in done.err
    assert not Path("results").exists()


def test_a_study_file_cannot_run_code(bayesfish, files):
    formula = "~ __import__('pathlib').Path('ran').touch()"
    Path("a.toml").write_text(f'[data]\nstock = "{files.dab.as_posix()}"\n[model]\nf = "{formula}"')
    assert bayesfish("fit", "a.toml").status == 2 and not Path("ran").exists()


def test_paths_start_from_the_study_file(tmp_path, files, undrawn):
    stock = bf.read_stock(files.dab)
    bf.write_lowestoft(stock, tmp_path / "in/data")
    warmth = pd.DataFrame({"year": stock.years, "warmth": stock.years % 3 - 1})
    warmth.to_csv(tmp_path / "in/sea.csv", index=False)
    (tmp_path / "in/own.toml").write_text('family = "catch-at-age"\nq = "~ factor(age) + warmth"')
    text = "[data]\nstock = '.\\data'\n[model]\nuse = 'own.toml'\ncovariates = 'sea.csv'\n"
    (tmp_path / "in/a.toml").write_text(text + "[fit]\nmethod = 'ml'")
    fit = run_study(tmp_path / "in/a.toml", tmp_path / "out").fit
    assert fit.model.covariates["warmth"][1992] == -1 and "warmth" in fit.model.q


def test_the_aspic_model_takes_its_method_from_the_file(bayesfish, files, undrawn):
    rows = pd.read_csv(files.tuna)[["year", "cpue", "catch"]].to_csv(
        sep=" ", header=False, index=False
    )
    header = "BOT,T,LOGISTIC YLD SSE,2,30,0,1,1,1,8,0,1,1,1,100,900,0.01,0 1 1 1,9 900,99 9999,1,49"
    Path("a.inp").write_text("\n".join([*header.split(","), "S", "CC", rows]))
    assert "production, by nuts" in _checked(bayesfish, '[data]\nstock = "a.inp"')
    assert bayesfish("fit", "a.inp", "--model", "aspic").status == 0
    fit = bf.load("results/fit.nc")
    assert (fit.method, fit.posterior.sizes["draw"]) == ("residual-bootstrap", 30)


def _checked(bayesfish, text):
    Path("checked.toml").write_text(text)
    return bayesfish("check", "checked.toml").out


@pytest.mark.slow
def test_every_step_of_a_production_study(study, tmp_path):
    text = """
        also = ["parametric-bootstrap", "jackknife"]
        replicates = 30
        [diagnostics]
        checks = ["residuals"]
        profiles = ["msy"]
        ensemble = "equal"
        alternatives = [{ name = "Fox", model = { shape = "fox" } }]
        [forecast]
        iterations = 50
        catch_options = true
        kobe = { catches = [0, 100], years = 2 }
        scenarios = { closed = { f = 0 }, "=quota" = { catch = [60, 70] } }
    """
    result = run_study(study(text), tmp_path / "out")
    forecast = pd.read_csv(tmp_path / "out/forecast.csv").groupby("scenario")["catch"].agg(list)
    assert forecast.to_dict() == {"'=quota": pytest.approx([60, 70]), "closed": [0, 0, 0]}
    assert set(result.results["comparison"]["model"]) == {"base", "Fox"}
    assert result.results["kobe_matrix"].query("catch == 0")["p_no_overfishing"].eq(1).all()
    assert bf.load(tmp_path / "out/fits/fox.nc").posterior["p"].max() == 0
    assert bf.load(tmp_path / "out/fits/parametric-bootstrap.nc").posterior.sizes["draw"] == 30
    for name in ("jackknife.csv", "catch_options.csv", "diagnostics/profile_1.csv", "report.html"):
        assert (tmp_path / "out" / name).stat().st_size > 100


@pytest.mark.slow
def test_a_grid_of_operating_models_with_tuning(study, tmp_path, undrawn):
    text = LOOP + TUNE.format('parameter = "f", statistic = "f_fmsy"').replace("0.1", "0.6")
    text += """
        [[mse.operating_models]]
        name = "as fitted"
        [[mse.operating_models]]
        name = "Fox"
        model = { shape = "fox" }
        weight = 0
        [[mse.operating_models]]
        name = "poor"
        weight = 0
        relations = [{ use = "shift", affects = "r", factor = 0.3 }]
    """
    result = run_study(study(text), tmp_path / "out")
    assert result.summary["tuning"]["constant-f"]["value"] == pytest.approx(0.6, abs=0.03)
    table = pd.read_csv(tmp_path / "out/performance.csv")
    assert list(table) == ["procedure", "period", "statistic", "value", "mc_se", "operating_model"]
    catch = table.query("period == 'long' and statistic == 'catch'").set_index("operating_model")
    assert catch["value"]["poor"] < catch["value"]["as fitted"] != catch["value"]["Fox"]


PREY = """
    [[mse.stocks]]
    name = "prey"
    life_history = { natural_mortality = 0.4, max_age = 6, maturity_age = 2 }
"""


@pytest.mark.slow
def test_fishing_the_predator_harder_raises_the_prey(study, tmp_path, undrawn):
    def procedure(f):
        stocks = f'tuna.rule = {{ use = "constant-f", f = {f} }}, prey.rule = "constant-f"'
        return f'[[mse.procedures]]\nname = "{f}"\nestimator = "perfect"\nstocks = {{ {stocks} }}\n'

    relation = """
        [[mse.relations]]
        use = "relation"
        source = "tuna"
        target = "prey"
        affects = "natural_mortality"
        power = 1
    """
    text = MSE + procedure(0.05) + procedure(0.5) + PREY + relation
    ssb = run_study(study(text), tmp_path / "out").results["mse"].data["ssb"].sel(stock="prey")
    last = ssb.isel(year=-1).median("iteration").squeeze()
    assert last.sel(procedure="0.5") > 1.1 * last.sel(procedure="0.05")


@pytest.mark.slow
def test_a_study_with_no_data(bayesfish):
    Path("a.toml").write_text(LOOP + PREY)
    done = bayesfish("run", "a.toml")
    assert done.status == 0, done.err
    assert bf.load("results/mse.nc").stocks == ("prey",) and not Path("results/fit.nc").exists()
    assert bayesfish("export", "results/mse.nc").status == 0
    assert len(pd.read_csv("export/flr/ssb.csv")) == 40 * 6
