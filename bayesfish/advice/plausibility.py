"""Checks of sense on reference points and advice. A doubt says what is absurd, and what to try."""

from collections.abc import Iterator

from bayesfish._display import short
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.project.conditioned import AgeStock

# Times the greater of F0.1 and F30%. An Fmsy that was given has had a review, and gets more room.
_ABOVE_PROXIES, _GIVEN_ABOVE_PROXIES = 2, 3
_ABOVE_ANY_CATCH, _ABOVE_RECENT_CATCH = 2, 5
_RECENT_YEARS = 3
# A production model's Fmsy is MSY/Bmsy, so at 1 a year's catch is the whole stock.
_HIGHEST_PRODUCTION_FMSY = 1.0


def doubts_of_fit(fit: Fit) -> Iterator[str]:
    if not fit.converged:
        yield (
            f"The fit of '{fit.stock.name}' did not converge. Follow its warnings, or try a "
            "simpler model."
        )
    yield from fit.doubts


def doubts_of_fmsy(model: AgeStock, fmsy: float, given: bool) -> Iterator[str]:
    """Against the per-recruit proxies, which owe nothing to the stock-recruit curve or to Blim."""
    equilibrium = model.median.equilibrium()
    proxies = {"F0.1": equilibrium.f01().item(), "F30%": equilibrium.fspr(0.3).item()}
    proxies = {name: f for name, f in proxies.items() if f > 0}
    limit = _GIVEN_ABOVE_PROXIES if given else _ABOVE_PROXIES
    if not proxies or fmsy <= limit * max(proxies.values()):
        return
    cure = (
        "Check that it is for this assessment's Fbar ages and selectivity."
        if given
        else "Look again at Blim and the selectivity, or give a proxy as `fmsy`."
    )
    listed = " and ".join(f"{name} is {f:.2g}" for name, f in proxies.items())
    yield f"Fmsy is {fmsy:.3g}, far above the usual per-recruit proxies: {listed}. {cure}"


def doubts_of_production(fmsy: float) -> Iterator[str]:
    if fmsy >= _HIGHEST_PRODUCTION_FMSY:
        yield (
            f"Fmsy is {fmsy:.3g}, so a year's catch at MSY is more than the whole stock. Give r a "
            "prior from the stock's life history."
        )


def doubts_of_catch(advice: float, catches: Array, cure: str) -> Iterator[str]:
    """Against the past catches, in order of year. Years with none say nothing of the scale."""
    catches = catches[catches > 0]
    if not len(catches):
        return
    largest, recent = catches.max(), float(catches[-_RECENT_YEARS:].mean())
    if advice > _ABOVE_ANY_CATCH * largest:
        against = f"{advice / largest:,.1f} times the largest catch ever taken ({short(largest)})"
    elif advice > _ABOVE_RECENT_CATCH * recent:
        against = f"{advice / recent:,.1f} times the recent catches ({short(recent)})"
    else:
        return
    yield f"The advised catch is {against}. {cure}"


def doubts_of_change(advice: float, last_advice: float, cure: str) -> Iterator[str]:
    """Where no catch is known, the last advice stands in for the recent ones."""
    if advice > _ABOVE_RECENT_CATCH * last_advice:
        yield f"The advised catch is {advice / last_advice:,.1f} times the last advice. {cure}"
