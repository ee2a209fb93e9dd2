"""The quantities that files hold, and the names that people and other tools give them."""

import re

UNUSED = "unused"
# Another tool's results, which often travel with its inputs.
RESULTS = {"numbers": "n stockn stocknumbers natage", "f": "f harvest fishingmortality fatage"}
ALIASES = {
    "catch": "caton totalcatch catchtotal",
    "landings": "laton totallandings",
    "discards": "diston totaldiscards",
    "catch_numbers": "cn catchn canum caa catage catchatage catchnumber catchno catchnumbersatage",
    "landings_numbers": "ln landingsn lanum landingsatage latage",
    "discards_numbers": "dn discardsn disnum discardsatage datage",
    "catch_weight": "cw catchwt weca catchweights catchmeanweight wcatch",
    "landings_weight": "lw landingswt weland landingsweights landingweight wlandings",
    "discards_weight": "dw discardswt wedis discardsweights discardweight wdiscards",
    "stock_weight": "sw stockwt west wstock stockweights stockmeanweight "
    "weight weights waa weightatage",
    "landed_share": "lf landfrac landedfraction",
    "natural_mortality": "nm m natmor natmort",
    "maturity": "mo mat matprop propmat propmature maturityogive",
    "f_before_spawning": "pf fspawn fspwn harvestspwn fprop propf",
    "m_before_spawning": "pm mspawn mspwn mprop propm",
    "catch_se": "",
    "catch_plus_age": "",
    "catch_numbers_se": "catchnse",
    "catch_numbers_likelihood_weight": "",
    UNUSED: " ".join(["stock", *RESULTS.values()]),
}
QUANTITIES = tuple(name for name in ALIASES if name != UNUSED)
TOTALS = ("catch", "landings", "discards", "catch_se", "catch_plus_age")
_BY_KEY = {
    alias: name
    for name, aliases in ALIASES.items()
    for alias in (name.replace("_", ""), *aliases.split())
}
BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def words(label: str) -> list[str]:
    """The lower-case words of a label: "seSWO_SA" has "se", "swo" and "sa"."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold())


def key(label: str) -> str:
    """A label less its case, punctuation and unit: "Catch.n (1000)" is "catchn"."""
    return "".join(words(BRACKETS.sub("", label)))


def quantity_named(label: str) -> str | None:
    """The quantity that a column or slot of this name holds."""
    return _BY_KEY.get(key(label))


def result_within(label: str) -> str | None:
    """ "numbers" or "f", if that is what a name such as stock.n or cod_fatage ends in."""
    parts = words(BRACKETS.sub("", label))
    endings = {"".join(parts[at:]) for at in range(len(parts))}
    return next((name for name, aliases in RESULTS.items() if endings & {*aliases.split()}), None)


def quantity_within(label: str) -> str | None:
    """The quantity that a file name or a title mentions, if it mentions just one."""
    parts = words(label)
    for length in range(min(len(parts), 4), 0, -1):
        runs = {"".join(parts[i : i + length]) for i in range(len(parts) - length + 1)}
        # One letter among other words, as in "cod_N_sea", is too weak a sign.
        found = {_BY_KEY[run] for run in runs if run in _BY_KEY and len(run) > (len(parts) > 1)}
        if found := found - {UNUSED} or found:
            return found.pop() if len(found) == 1 else None
    return None
