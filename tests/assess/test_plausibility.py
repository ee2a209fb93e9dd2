"""A fit that converges and is absurd says so, and a sound one does not."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import bayesfish as bf

OLD = {"survival_correlation": "both"}


@pytest.fixture(scope="module")
def sound():
    return bf.model("a4a").optimize(bf.simulate_stock(seed=1, years=20, ages=6).stock, seed=1)


def rescaled(fit, factor):
    """The same catch from a stock so many times as large."""
    best = fit.best.assign({name: fit.best[name] * factor for name in ("numbers", "ssb")})
    return replace(fit, best=best.assign({name: best[name] / factor for name in ("f", "fbar")}))


@pytest.mark.parametrize("folder", ["haddock", "league/CCGOMyt"])
def test_survival_that_hides_mortality_is_in_doubt_and_the_default_is_not(shared, folder):
    stock = bf.read_stock(shared(f"data/{folder}"))
    with pytest.warns(bf.BayesfishWarning, match='vanishes each year.*correlation = "age"'):
        old = bf.model("state-space", **OLD).optimize(stock, seed=1, draws=20)
    assert old.converged and "IN DOUBT" in repr(old)
    assert old.summary()["doubts"] == list(old.doubts) and set(old.doubts) <= set(old.warnings)
    fit = bf.model("state-space").optimize(stock, seed=1, draws=20)
    assert not fit.doubts
    if folder == "haddock":
        assert "cohort analysis" in old.doubts[0]
        assert 1 / 1.5 < fit.best["ssb"].values[-1] / 195_000 < 1.5


def test_a_stock_far_larger_or_smaller_than_its_catch_allows_is_in_doubt(sound):
    assert not sound.doubts
    large, small = (" ".join(rescaled(sound, factor).doubts) for factor in (50, 0.02))
    assert "does not support a stock this large" in large and "leaves no mark" in large
    assert "too small to have given its catch" in small


def test_doubts_survive_saving_and_reach_an_ensemble(sound, tmp_path):
    absurd = rescaled(sound, 50)
    again = bf.load(absurd.save(tmp_path / "fit.nc"))
    assert again.doubts == absurd.doubts and again.warnings == absurd.warnings
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.BayesfishWarning)
        both = bf.diagnose.ensemble({"a": sound, "b": absurd}, weights="equal", seed=1)
    assert both.doubts == tuple(f"b: {text}" for text in absurd.doubts)


def test_a_production_stock_that_was_hardly_fished_is_in_doubt():
    stock = bf.simulate_production(seed=1, f_fmsy=np.full(25, 0.02), index_sd=0.1).stock
    largest = float(stock["catch"].max())
    model = bf.model("biodyn", fixed={"r": 0.4, "K": 500 * largest})
    with pytest.warns(bf.BayesfishWarning, match="leaves no mark"):
        assert model.optimize(stock, seed=1, draws=20).doubts


def test_the_old_correlation_comes_with_a_prior_or_a_value_for_it():
    assert bf.model("state-space").survival_correlation == "age"
    assert bf.model("state-space", fixed={"survival_rho_year": 0.5}).survival_correlation == "both"


def test_a_printed_fit_has_its_notes(sound):
    assert "Note: M is a guess." in repr(replace(sound, notes=("M is a guess.",)))


@pytest.mark.parametrize("method", ["sample", "optimize"])
def test_more_draws_than_memory_holds_are_refused(sound, method):
    with pytest.raises(bf.InputError, match=r"Ask for at most [\d,]+ draws"):
        getattr(sound.model, method)(sound.stock, draws=100_000_000)
