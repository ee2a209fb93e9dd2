"""The R code of SAM's attributes, and what a saved fit says beyond its configuration."""

import numpy as np
import pytest

from bayesfish.data.r.parse import parse
from bayesfish.data.r.sam_map import mapped_parameters, unused_in_refit
from bayesfish.data.sam.attributes import read_attributes
from bayesfish.data.source import Source
from bayesfish.errors import InputError


def read(*lines):
    numbered = list(enumerate((f"#'{line}" for line in lines), 1))
    return read_attributes(numbered, "cn.dat", np.array([2000, 2001]), 2)


@pytest.mark.parametrize(
    "code",
    [
        "matrix(1:4, nr = 2, by = T)",
        "matrix(nrow = 2, 1:4, 2, TRUE, dimnames = list(NULL, c('1', '2')))",
        "rbind(first = 1:2, 3:4)",
        "c(a = 1, 3, b = 2, 4, use.names = FALSE)",
        "rep(c(1, 3, 2, 4, 9), len = 4)",
        "t(matrix(seq(from = 1, to = 4), 2))",
        "diag(c(1, 4), 2) + structure(c(0, 3, 2, 0), dim = c(2, 2))",
    ],
)
def test_arguments_are_matched_as_in_r(code):
    assert read("@weight", code) == ({"weight": {"2000": [1, 2], "2001": [3, 4]}}, [])


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        (["@weight", "matrix(1:4, 2, byrows = TRUE)"], "`byrows` of matrix() is not understood"),
        (["@weight", "1", "@weight", "2"], "line 1: the attribute 'weight' is not used"),
        (["@weight", "1", "@cov", "diag(2)"], "weights are those of 'weight'"),
        (["@cor", "diag(2)", "@cov-weight", "diag(2)"], "those of 'cor' are not used"),
        (["@weights", "1"], "'weights' is not used"),
    ],
)
def test_what_is_not_used_is_named(lines, warning):
    assert warning in " ".join(read(*lines)[1])


@pytest.mark.parametrize("code", ["seq(1, 7, by = 2)", "log(1:4, base = 2)", "matrix(1:4, n = 2)"])
def test_an_argument_that_would_change_the_value_is_refused(code):
    with pytest.raises(InputError, match="the argument"):
        read("@weight", code)


@pytest.fixture
def fit(shared):
    return parse(Source(shared("data/saithe/2025_update_fit.Rdata")))["fit"]


def test_fixed_and_tied_parameters_show_in_a_fits_estimates(fit):
    assert not mapped_parameters(fit) and not unused_in_refit(fit)
    # As after map = list(logFpar = factor(c(1, 1, NA, 2:5))).
    values, sds = fit["pl"]["logFpar"]._value, fit["plsd"]["logFpar"]._value
    values[1], values[2], sds[2] = values[0], -9.0, np.nan
    free = fit["sdrep"]["par.fixed"]
    free._value = np.delete(free._value, [1, 2])
    del free.attribute("names")._value[1:3]
    assert mapped_parameters(fit) == {
        "fixedParameters": [["logFpar_2", -9.0]],
        "tiedParameters": [["logFpar_1", "logFpar_0"]],
    }


def test_bounds_and_held_states_are_named_as_unused(fit):
    fit["low"].items.append(("logSdLogN", fit["pl"]["logSdLogN"]))
    fit["plsd"]["logF"]._value[0] = np.nan
    assert unused_in_refit(fit) == ["the bounds on logSdLogN", "the `map` of logF"]
