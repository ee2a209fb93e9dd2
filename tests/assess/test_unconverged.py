"""The warning of an unconverged fit, on draws whose faults were planted."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

from bayesfish.assess.unconverged import warning
from bayesfish.inference.nuts import Sample

PROBLEM = SimpleNamespace(prior_names=lambda draws: ["sd", "q", "steepness"])
BY_DRAW = ("chain", "draw")


def said(is_divergent, apart=0.0):
    rng = np.random.default_rng(1)
    variables = {
        "sd": (BY_DRAW, rng.lognormal(size=(4, 500))),
        "q": ((*BY_DRAW, "age"), rng.normal(size=(4, 500, 3))),
        "steepness": (BY_DRAW, rng.normal(size=(4, 500)) + apart * np.arange(4)[:, None]),
    }
    posterior = xr.Dataset(variables, coords={"age": [2, 3, 4]})
    statistics = xr.Dataset({"diverging": is_divergent(posterior)})
    return warning(Sample(posterior, statistics, {}, (), ("it failed",), "Run on."), PROBLEM)


def test_it_names_what_marks_out_the_divergent_draws():
    words = said(lambda draws: (draws["sd"] < 0.3) & (draws["q"].sel(age=3, drop=True) > 0.5))
    assert "sd is low" in words
    assert "q[3] is high" in words
    assert "firmer priors to sd, q," in words
    assert "steepness" not in words


def test_it_blames_nothing_for_divergences_that_fall_anywhere():
    words = said(lambda draws: (draws["sd"] > 0) & (draws["draw"] % 100 == 0))
    assert "No parameter marks out" in words
    assert "firmer priors, or" in words


def test_it_names_the_parameter_on_which_the_chains_disagree():
    words = said(lambda draws: draws["sd"] < 0, apart=1.0)
    assert "mix worst are steepness." in words
    assert "divergent" not in words
