"""The procedure of an advice sheet, and the short-term forecast that it shares with the sheet."""

import numpy as np
import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


def run(fit, procedure, years=2):
    om = bf.condition(fit, iterations=1, seed=1, draws="best", recruits={"mean": 5})
    result = bf.evaluate(om, procedure, years=years, seed=1, workers=1)
    return {name: values.values.ravel() for name, values in result.data.items()}


@pytest.mark.parametrize(
    ("limit", "settings"),
    [
        (0.2, {}),
        (0.2, {"ssb_year": "intermediate", "intermediate": {"f": "last"}}),
        (1.3, {"intermediate": {"f": 0.3}, "f_after": 0.05}),
        (0.2, {"last_tac": 900, "intermediate": {"catch": "tac"}}),
    ],
)
def test_its_first_tac_is_the_sheets_catch(age_fit, limit, settings):
    ssb, year = float(age_fit.best["ssb"][-1]), int(age_fit.stock.years[-1]) + 1
    future = {"draws": "best", "recruits": {"mean": 4}, "survivors": 0.9, "selectivity_years": 6}
    future |= {"at_age": {"maturity": {year + 1: 0.7}}}
    points = {"fmsy": 0.4, "btrigger": 2 * ssb, "blim": limit * ssb}
    sheet = bf.advise(age_fit, points, conditioning=future, iterations=1, seed=1, **settings)
    assert run(age_fit, sheet.procedure("perfect"))["tac"][1] == pytest.approx(
        sheet.catch, rel=1e-4
    )


def test_a_stated_catch_holds_only_in_its_year(age_fit):
    year, rule = int(age_fit.stock.years[-1]) + 1, bf.ConstantF(f=0.2)
    usual = {"recruits": {"mean": (year - 5, year - 1)}}
    tac = {"targets": {year: {"catch": 0}}, "assumptions": usual}
    found = run(age_fit, bf.Procedure(estimator="perfect", rule=rule, tac=tac), 3)
    assert found["fbar"][1] > 0.21  # The TAC counted on fish that were caught.
    assert found["fbar"][2] == pytest.approx(0.2, rel=1e-6)


def test_other_sheets_have_procedures_too():
    sheet = bf.rb([10, 10, 10, 15, 15], last_advice=100, index_trigger=5)
    assert sheet.procedure() == bf.Procedure(rule=bf.RBRule(index_trigger=5), first_tac=100)
    fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, seed=1, draws=20)
    procedure = bf.advise(fit, iterations=20, seed=1).procedure("biodyn")
    assert (procedure.rule, procedure.tac.intermediate) == (bf.FractileRule(), "last")


@pytest.mark.slow
def test_a_survey_of_the_assessment_year_is_seen(shared):
    fit = bf.model("sam").optimize(bf.read_stock(shared("data/cod")), seed=1, draws=2000)
    sheet = bf.advise(fit, {"fmsy": 0.3, "btrigger": 2e5, "blim": 4e4}, seed=1)
    seeing = sheet.procedure("sam")
    blind = sheet.procedure("sam", observation={"assessment_year": None})
    assert seeing.observation.assessment_year == ("IBTS_Q1_gam",)
    gaps = np.abs([np.log(run(fit, one)["tac"][1] / sheet.catch) for one in (seeing, blind)])
    assert gaps[0] < 0.02 < gaps[1]
