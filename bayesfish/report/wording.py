"""Names, units and numbers, as a reader should see them."""

import math
import re
from typing import TYPE_CHECKING

from bayesfish.assess.library import tool_of
from bayesfish.data.units import plain_unit, unit_of_product

if TYPE_CHECKING:
    from bayesfish.assess.fit import Fit
    from bayesfish.data.stock import Stock

MISSING = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
_GENERIC = "input|data|dat|stock|stk|catch|index|model|fit|run|files|results|table|sheet|book"

# The name of each quantity, and the kind of unit that it has.
_QUANTITIES = {
    "ssb": ("SSB", "biomass"),
    "biomass": ("Biomass", "biomass"),
    "catch": ("Catch", "catch"),
    "landings": ("Landings", "catch"),
    "discards": ("Discards", "catch"),
    "tac": ("TAC", "catch"),
    "recruits": ("Recruits", "numbers"),
    "fbar": ("Fbar", "rate"),
    "harvest_rate": ("Harvest rate", "rate"),
    "b_bmsy": ("B/Bmsy", ""),
    "ssb_ssbmsy": ("SSB/SSBmsy", ""),
    "f_fmsy": ("F/Fmsy", ""),
    "msy": ("MSY", "catch"),
    "bmsy": ("Bmsy", "biomass"),
    "ssbmsy": ("SSBmsy", "biomass"),
    "blim": ("Blim", "biomass"),
    "bpa": ("Bpa", "biomass"),
    "fmsy": ("Fmsy", "rate"),
    "r": ("r", "rate"),
    "K": ("K", "biomass"),
    "p": ("Shape p", ""),
    "b0": ("First B/K", ""),
    "m_level": ("Level of M", ""),
    "steepness": ("Steepness", ""),
    "recruitment_sd": ("Recruitment sd", ""),
    "recruitment_rho": ("Recruitment autocorrelation", ""),
    "process_sd": ("Process sd", ""),
    "natural_mortality": ("M", "rate"),
    "index": ("Biomass index", ""),
    "mean_length": ("Mean length", ""),
}
_METHODS = {
    "nuts": "NUTS",
    "ml": "maximum likelihood",
    "laplace": "Laplace's approximation",
    "xsa": "XSA",
    "imported": "another sampler",
    "residual-bootstrap": "residual bootstrap",
    "parametric-bootstrap": "parametric bootstrap",
}
_STATISTICS = {
    "risk1": "Risk 1",
    "risk2": "Risk 2",
    "risk3": "Risk 3",
    "p_green": "Kobe green",
    "p_closed": "Fishery closed",
    "catch": "Mean catch",
    "landings_msy": "Landings/MSY",
    "catch_variability": "Catch variability",
    "lowest_b_bmsy": "Lowest B/Bmsy",
    "tac_change": "Change in TAC",
    "median_biomass": "Median B",
    "median_f": "Median F",
    "median_catch": "Median catch",
    "median_catch_change": "Median change in catch",
}
_CHANGES = ("catch_variability", "tac_change", "median_catch_change")
_POINTS = {
    "msy": "MSY",
    "crash": "Fcrash",
    "btrigger": "MSY Btrigger",
    "fp05": "Fp.05",
    "fmsy_lower": "Fmsy lower",
    "fmsy_upper": "Fmsy upper",
    "fmsy_uncapped": "Fmsy uncapped",
}
_UNSTATED = "data units"


def plain(name: object, most: int = 200) -> str:
    """A name on one line, with no control characters, and cut in the middle if it is too long."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) <= most:
        return text
    return f"{text[: most - most // 3 - 1]}…{text[len(text) - most // 3 :]}"


def name_of(quantity: str, stock: "Stock | None" = None) -> str:
    """What a quantity is called. One that we do not know keeps its own name."""
    if stock is not None and stock.fbar:
        if quantity == "fbar":
            return f"Fbar, ages {stock.fbar[0]}-{stock.fbar[1]}"
        if quantity == "recruits":
            return f"Recruits, age {stock.ages[0]}"
    return _QUANTITIES.get(quantity, (quantity,))[0]


def unit_of(quantity: str, stock: "Stock | None" = None) -> str:
    """The unit of a modelled quantity; empty for a ratio."""
    kind = _QUANTITIES.get(quantity, ("", ""))[1]
    if kind in ("", "rate"):
        return "per year" if kind else ""
    if stock is None:
        return _UNSTATED
    if not stock.has_ages:
        return stock.units.get("catch", _UNSTATED)
    if kind == "numbers":
        return data_unit(stock, "catch_numbers")
    # A model's weights are numbers times weights, whatever unit the reported total has.
    numbers = stock.units.get("catch_numbers")
    weights = [stock.units.get(name) for name in ("stock_weight", "catch_weight")]
    weight = weights[kind == "catch"] or weights[kind != "catch"]
    if numbers and weight and (product := unit_of_product(numbers, weight)):
        return product
    same_weights = kind == "catch" or (weight and weights[1] in (None, weight))
    if "catch" in stock.units and same_weights and _total_is_product(stock):
        return stock.units["catch"]
    return f"{data_unit(stock, 'catch_numbers')} x {weight}" if numbers and weight else _UNSTATED


def _total_is_product(stock: "Stock") -> bool:
    """Whether the total catch is in the unit of its numbers times its weights."""
    products = (stock["catch_numbers"].values * stock["catch_weight"].values).sum(axis=1)
    known = products > 0
    return known.any() and 0.7 < stock["catch"].values[known].sum() / products[known].sum() < 1.4


def with_unit(quantity: str, stock: "Stock | None" = None) -> str:
    """A label for an axis or a column, as in "SSB (t)"."""
    unit = unit_of(quantity, stock)
    return name_of(quantity) + (f" ({unit})" if unit else "")


def data_unit(stock: "Stock", array: str) -> str:
    """The unit of one of the stock's own arrays."""
    return plain_unit(stock.units.get(array, "")) or _UNSTATED


def method_name(method: str) -> str:
    return _METHODS.get(method, method)


def statistic_name(statistic: str, stock: "Stock | None" = None) -> str:
    """With its unit, where it has one and `stock` is given."""
    name = _STATISTICS.get(statistic) or name_of(statistic)
    if stock is not None and stock.has_ages and statistic == "b_bmsy":
        return name_of("ssb_ssbmsy")
    unit = unit_of(statistic, stock) if stock is not None else ""
    return f"{name} ({unit})" if unit else name


def is_share(statistic: str) -> bool:
    """Whether a performance statistic is read in per cent."""
    return statistic.startswith(("risk", "p_")) or statistic in _CHANGES


def point_name(point: str) -> str:
    return _POINTS.get(point) or sentence(point)


def sentence(text: str) -> str:
    """With a capital first letter, and the other letters as they were."""
    return text[:1].upper() + text[1:]


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def tick(value: float, _position: object = None) -> str:
    """A label short enough for a fixed margin: 250k, 1.5M, 2e-6."""
    size = abs(value)
    if size >= 1e12 or 0 < size < 1e-3:
        mantissa, exponent = f"{value:.2e}".split("e")
        return f"{float(mantissa):g}e{int(exponent)}".replace("-", MINUS)
    scale, suffix = next(
        (pair for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if size >= pair[0]),
        (1, ""),
    )
    return f"{value / scale + 0.0:.4g}{suffix}".replace("-", MINUS)


def number(value: float, doubt: float = 0.0, digits: int = 3) -> str:
    """`value` to the second figure of `doubt`, such as an interval's width, or else to `digits`.

    However great the doubt, two figures stay, so that a small lower limit is not shown as zero.
    """
    value = float(value)
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else f"{MINUS}∞"
    if value == 0:
        return "0"
    first = math.floor(math.log10(abs(value)))
    place = first - digits + 1
    if 0 < doubt < math.inf:
        place = min(max(math.floor(math.log10(doubt)) - 1, place - 1), first - 1)
    rounded = round(value, -place)
    if not -4 <= first < 12:
        mantissa, exponent = f"{rounded:.{first - place}e}".split("e")
        return f"{mantissa}e{int(exponent)}".replace("-", MINUS)
    return f"{rounded:,.{max(-place, 0)}f}".replace("-", MINUS)


def interval(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """An estimate and its interval, both rounded to what the interval's width supports."""
    width = upper - lower
    if not width > 1e-9 * abs(estimate):
        return number(estimate), ""
    return number(estimate, width), f"{number(lower, width)} to {number(upper, width)}"


def percent(share: float, decimals: int = 0) -> str:
    """A share, which is never rounded to look impossible or certain when it is not."""
    if math.isnan(share):
        return MISSING
    step = 10.0**-decimals
    if 0 < 100 * share < step:
        return f"<{step:g}%"
    if 100 - step < 100 * share < 100:
        return f">{100 - step:g}%"
    return f"{100 * share:.{decimals}f}%".replace("-", MINUS)


def heading(what: str, name: str) -> str:
    """A title. A name of one word is a file's or a code, and may say nothing at all."""
    if len(name.split()) > 1:
        return name[0].upper() + name[1:]
    is_generic = re.fullmatch(rf"((my|{_GENERIC})[\W_\d]*)*", name, re.IGNORECASE)
    return what if is_generic else f"{what}: {name}"


def assessment_name(fit: "Fit") -> str:
    """The model and the method, as in "Surplus production (JABBA's model) by NUTS"."""
    if fit.method == "ensemble":
        return "An ensemble of assessments"
    if fit.method == "given":
        return "An assessment that was made elsewhere"
    base = fit.model._built_in()
    if not (family := base._title):
        return method_name(fit.method)
    family += f" ({tool}'s model)" if (tool := tool_of(base)) else ""
    return f"{family}{', extended,' * (base is not fit.model)} by {method_name(fit.method)}"
