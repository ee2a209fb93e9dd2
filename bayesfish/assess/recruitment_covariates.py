"""The terms of a formula for recruits that are covariates, and so can be carried on."""

from collections.abc import Mapping

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.formula.design import Product, products_of, single_column
from bayesfish.assess.names import slug
from bayesfish.assess.priors import Prior
from bayesfish.data.labels import spans
from bayesfish.errors import InputError

Covariates = Mapping[str, Mapping[int, float]]
# The prior sd of the effect on log recruits of one sd of a term.
_EFFECT_SD = 0.5


def terms(formula: str | None, covariates: Covariates) -> dict[str, Product]:
    """Those that are one number a year, from covariates alone, by the name of their slope."""
    found = {}
    for label, product in products_of(formula or "~ 1").items():
        if (names := names_in(product)) and all(covariates.get(name) for name in names):
            years = sorted(set.intersection(*(set(covariates[name]) for name in names)))
            if single_column(product, _cells(product, covariates, np.array(years))) is not None:
                found[f"r_{slug(label)}_slope"] = product
    return found


def is_of_covariates(formula: str, covariates: Covariates) -> bool:
    return 0 < len(terms(formula, covariates)) == len(products_of(formula))


def names_in(product: Product) -> list[str]:
    return [name for node in product for name in node.names()]


def centred(
    formula: str | None, covariates: Covariates, years: np.ndarray, catch_years: np.ndarray
) -> dict[str, Array]:
    """Each term in these years, less its mean over the catch years."""
    found = {}
    for name, product in terms(formula, covariates).items():
        both = single_column(product, _cells(product, covariates, np.r_[years, catch_years]))
        assert both is not None
        if not np.ptp(past := both[len(years) :]):
            raise InputError(f'r = "{formula}": a term is the same in every year. Leave it out.')
        found[name] = both[: len(years)] - past.mean()
    return found


def slope_prior(values: Array) -> Prior:
    return Prior(dist="Normal", mu=0.0, sigma=float(f"{_EFFECT_SD / values.std():.2g}"))


def _cells(product: Product, covariates: Covariates, years: np.ndarray) -> dict[str, Array]:
    for name in names_in(product):
        if len(absent := np.setdiff1d(years, list(covariates[name]))):
            raise InputError(f"The covariate '{name}' has no value for {spans(absent)}. Add those.")
    return {name: np.array([covariates[name][y] for y in years]) for name in names_in(product)}
