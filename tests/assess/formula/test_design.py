import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

from bayesfish import InputError
from bayesfish.assess.formula.design import design

AGE, YEAR = (grid.ravel().astype(float) for grid in np.meshgrid(range(1, 9), range(2000, 2012)))
TEMPERATURE = np.sin(YEAR)
CELLS = {"age": AGE, "year": YEAR, "temperature": TEMPERATURE}
ONE = np.ones_like(AGE)


def matrix(formula):
    found = design(formula, CELLS)
    return np.column_stack([ONE] * found.has_level + [term.columns for term in found.fixed])


def levels(values):
    return [(values == level).astype(float) for level in np.unique(values)]


def assert_spans(formula, columns):
    ours, theirs = matrix(formula), np.column_stack(columns).astype(float)
    theirs = theirs[:, theirs.any(axis=0)]
    theirs /= np.linalg.norm(theirs, axis=0)
    assert np.linalg.matrix_rank(ours) == ours.shape[1] == np.linalg.matrix_rank(theirs, 1e-9)
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-8)


def natural_splines(x, k):
    knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
    return [make_interp_spline(knots, unit, bc_type="natural")(x) for unit in np.eye(k)]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ 1", [ONE]),
        ("age", [ONE, AGE]),
        ("~ age - 1", [AGE]),
        ("~ -1 + age", [AGE]),
        ("~ 0 + factor(age)", levels(AGE)),
        ("~ factor(age) + factor(year)", levels(AGE) + levels(YEAR)),
        ("~ age * temperature", [ONE, AGE, TEMPERATURE, AGE * TEMPERATURE]),
        ("~ age * temperature - age", [ONE, TEMPERATURE, AGE * TEMPERATURE]),
        ("~ factor(age):temperature", [ONE, *(a * TEMPERATURE for a in levels(AGE))]),
        ("~ I(age^2) + I(-age / 2 + 1)", [ONE, AGE, AGE**2]),
        ("~ I(1/(1 + exp(-age)))", [ONE, 1 / (1 + np.exp(-AGE))]),
        ("~ factor(replace(age, age > 5, 5))", levels(np.minimum(AGE, 5))),
        ("~ factor(pmax(2, pmin(age, 6)))", levels(np.clip(AGE, 2, 6))),
        ("~ I(year >= 2005 & age != 3)", [ONE, (YEAR >= 2005) & (AGE != 3)]),
        ("~ I(age %in% c(1, 4:5))", [ONE, np.isin(AGE, [1, 4, 5])]),
        ("~ breakpts(year, 2005)", [ONE, YEAR > 2005]),
        ("~ s(age, k = 8)", levels(AGE)),
        ("~ s(age, k = 4, bs = 'cr')", natural_splines(AGE, 4)),
        ('~ s(year, k = 4, bs = "ps")', [(YEAR - 2000) ** n for n in range(4)]),
        (
            "~ te(age, year, k = c(3, 5))",
            [a * y for a in natural_splines(AGE, 3) for y in natural_splines(YEAR, 5)],
        ),
        (
            "~ s(year, k = 4, bs = 'cr', by = as.numeric(age == 1))",
            [ONE, *(y * (AGE == 1) for y in natural_splines(YEAR, 4))],
        ),
        (
            "~ factor(age > 4) + s(year, k = 3, bs = 'cr', by = factor(age > 4))",
            [y * old for y in natural_splines(YEAR, 3) for old in levels(AGE > 4)],
        ),
    ],
)
def test_a_formula_spans_what_r_would(formula, columns):
    assert_spans(formula, columns)


def test_a_thin_plate_surface_has_k_columns_and_holds_the_plane():
    ours = matrix("~ s(age, year, k = 12)")
    assert ours.shape[1] == 12
    plane = 2 * AGE - YEAR
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, plane)[0], plane)


def test_a_random_walk_has_one_coefficient_a_step():
    (walk,) = design("~ rw(year)", CELLS).random
    steps = np.arange(11.0)
    path = (walk.columns @ steps)[AGE == 1]
    np.testing.assert_allclose(np.diff(path), steps, atol=1e-12)
    assert path.mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_a_p_spline_has_independent_differences(order):
    found = design(f"~ ps(year, m = {order})", CELLS)
    differences = np.diff(found.random[0].columns[AGE == 1], order, axis=0)
    covariance = differences @ differences.T
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(12 - order), atol=1e-9)
    assert len(found.fixed) == order - 1


def test_a_penalised_term_leaves_the_other_terms_as_they_are():
    np.testing.assert_array_equal(matrix("~ s(age, k = 4) + ar1(year)"), matrix("~ s(age, k = 4)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ s(age, k = 9)", "'s(age, k = 9)' has k = 9 for 8 distinct values"),
        ("~ factor(year) + temperature", "'temperature' adds nothing"),
        ("~ factor(age) + s(age, k = 3)", "'s(age, k = 3)' adds nothing"),
        ("~ facter(age)", "Did you mean 'factor'"),
        ("~ s(ages)", "Did you mean 'age'"),
        ("~ s(age, 4)", "Give each option by name"),
        ("~ s(age, knots = 4)", "no option 'knots'"),
        ("~ s(age, k = 4", "bracket is still open"),
        ("~ age +", "where a term should be"),
        ("f ~ age", "nothing on the left"),
        ("~ year - age", "inside I()"),
        ("~ age^2", "inside I()"),
        ("~ log(age - 1)", "not finite"),
        ("~ s(age, k = 3):year", "term of its own"),
        ("~ bevholt(CV = 0.1)", "`recruitment`"),
        ("~ -1", "no terms"),
        ("~ print('hello')", "no function 'print'"),
        ("~ " + "(" * 100 + "age" + ")" * 100, "nested more than"),
    ],
)
def test_a_bad_formula_is_refused_with_its_fault(formula, message):
    with pytest.raises(InputError) as raised:
        design(formula, CELLS)
    assert message in str(raised.value)


ATOMS = st.sampled_from(["age", "year", "temperature", "1", "0", "4", "'cr'", "TRUE", "x"])
CALLS = ["s", "te", "ti", "ps", "rw", "ar1", "iid", "factor", "I", "c", "pmin", "replace", "log"]
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([*"+-*:^>&/", "%in%"]), inner).map(" ".join),
        st.builds(
            lambda name, arguments: f"{name}({', '.join(arguments)})",
            st.sampled_from(CALLS),
            st.lists(
                st.tuples(st.sampled_from(["", "", "k=", "by=", "m=", "bs="]), inner).map("".join),
                max_size=3,
            ),
        ),
    ),
    max_leaves=6,
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.one_of(EXPRESSIONS, st.text(max_size=12)))
def test_any_text_gives_a_design_of_full_rank_or_our_error(formula):
    try:
        found = design(formula, CELLS)
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        if found.has_level or found.fixed:
            assert np.linalg.matrix_rank(matrix(formula)) == matrix(formula).shape[1]
        assert all(np.isfinite(effect.columns).all() for effect in found.random)
