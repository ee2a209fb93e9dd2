"""The quick refits of a posterior, against NUTS."""

from dataclasses import replace

import numpy as np
import pytest

import bayesfish as bf
from bayesfish.assess import approximation
from bayesfish.diagnose import refitting
from bayesfish.errors import InputError


def last_ssb(table):
    return table.query("quantity == 'ssb' and year == last_year").set_index("peel")


def test_a_quick_retrospective_agrees_with_one_by_nuts(aged_nuts):
    quick = last_ssb(bf.diagnose.retrospective(aged_nuts, 1))
    full = last_ssb(bf.diagnose.retrospective(aged_nuts, 1, method="nuts"))
    assert set(quick["method"]) == {"laplace"} and set(full["method"]) == {"nuts"}
    sd = np.log(full["upper"] / full["lower"]) / 3.29
    for column in ("estimate", "lower", "upper"):
        assert (np.abs(np.log(quick[column] / full[column])) < 0.4 * sd).all()


def test_the_approximation_keeps_the_priors_and_the_drift_of_q(pooled_stock):
    tight = bf.Prior(dist="LogNormal", median=0.9, sigma=0.01)
    fit = bf.model("production", priors={"r": tight})._approximate(pooled_stock, 1)
    assert np.log(fit.posterior["r"]).std() == pytest.approx(0.01, rel=0.1)
    assert fit.posterior["r"].median() == pytest.approx(0.9, rel=0.02)
    assert fit.posterior["q_drift_terms"].std() > 0 < fit.posterior["b0"].std()
    assert fit.refit(pooled_stock).method == "laplace"


def test_an_approximation_that_misses_the_fit_is_not_used(aged_nuts):
    moved = replace(
        aged_nuts, posterior=aged_nuts.posterior.assign(ssb=2 * aged_nuts.posterior["ssb"])
    )
    found = bf.diagnose.examine(moved, checks="retrospective", peels=1)
    assert found.tables["retrospective"]["method"].unique().tolist() == ["nuts", "short-nuts"]
    assert set(found.scorecard.query("check == 'retrospective'")["method"]) == {"short-nuts"}
    assert "short runs of NUTS" in repr(found)


def test_a_poor_refit_is_made_again_and_at_last_is_marked(aged_nuts, monkeypatch):
    base = refitting.Refitter.of(aged_nuts, "quick").base
    monkeypatch.setattr(approximation, "_LARGEST_ERROR", -1.0)
    peel = last_ssb(bf.diagnose.retrospective(base, 1)).loc[1]
    assert not peel["converged"] and "far from normal" in peel["note"]

    monkeypatch.setattr(refitting, "_SHORT_RHAT", 0.9)
    peel = last_ssb(bf.diagnose.retrospective(aged_nuts, 1)).loc[1]
    assert peel["method"] == "short-nuts" and not peel["converged"]
    assert 'method = "nuts"' in peel["note"]


def test_a_method_that_cannot_apply_is_refused(aged_ml):
    with pytest.raises(InputError, match="needs draws from NUTS"):
        bf.diagnose.examine(aged_ml, method="nuts")
    with pytest.raises(InputError, match="quick"):
        bf.diagnose.holdout(aged_ml, method="fast")
