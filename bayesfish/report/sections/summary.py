"""The opening: where the stock stands, and whether the fit can be trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfish.assess.fit import Fit
from bayesfish.diagnose.examination import Examination, examine
from bayesfish.diagnose.refitting import in_words, methods_of
from bayesfish.diagnose.scorecard import sense
from bayesfish.errors import InputError
from bayesfish.inference.mixing import ESS_LIMIT, RHAT_LIMIT
from bayesfish.report.contents import Contents
from bayesfish.report.page import Banner, Block, Card, Cards, Items, Picture, Table, Verdict
from bayesfish.report.plots import history
from bayesfish.report.plots.inputs import draws_of
from bayesfish.report.sections import mse, sheet
from bayesfish.report.status import Status
from bayesfish.report.wording import (
    counted,
    interval,
    name_of,
    number,
    percent,
    point_name,
    unit_of,
)

_MOST_NAMED = 4


def blocks(contents: Contents) -> Iterator[Block]:
    fit = contents.fit
    if fit is None:
        yield from _headlines(contents)
        return
    scorecard = _checks(fit, contents.first("Examination"))
    doubts = fit.warnings + contents.misfits + contents.doubts
    doubts += tuple(text for one in contents.all("Forecast").values() for text in one.warnings)
    doubts = tuple(text for text in dict.fromkeys(doubts) if text not in fit.doubts)
    trusted = not (contents.misfits or (scorecard["verdict"] == "fail").any())
    agreed = contents.agreed_points if "ssb" in fit.posterior else {}
    if agreed:
        yield _if_sound(fit, _status_by_points(fit, agreed), trusted)
    else:
        yield _status(fit, contents.status, trusted, bool(contents.doubts), contents.points is None)
    if fit.method == "given":
        headline = "The assessment was made elsewhere" + ", and is in doubt" * bool(fit.doubts)
        yield Banner("Trust", headline, " ".join(fit.notes), "fail" if fit.doubts else "")
    else:
        yield _trust(fit, scorecard, len(doubts))
    yield from _headlines(contents)
    if doubts:
        yield Items(doubts, "warn" if fit.converged else "fail")
    yield Cards(list(_cards(fit, contents.status, agreed)))
    bands = "The bands hold 50% and 90% of the draws. " if fit.posterior.sizes["draw"] > 1 else ""
    dots = "numbers at age times their weights" if fit.stock.has_ages else "as reported"
    yield Picture(
        history.series(fit, truth=contents.truth),
        "The stock's history",
        f"{bands}The last years rest on the fewest data, and move most when a year is added. "
        f"Dots are the observed catch, {dots}."
        + (" The dashed line is the truth." if contents.truth else ""),
    )
    of_sheets = [
        ("sense", *line, "")
        for name, advice in contents.all("Advice").items()
        for line in sense([d for d in advice.doubts if d not in fit.doubts], f"'{name}'")
    ]
    if of_sheets:
        scorecard = pd.concat([pd.DataFrame(of_sheets, columns=scorecard.columns), scorecard])
    if fit.method == "given":
        scorecard = scorecard[scorecard["check"] == "sense"]
    if len(scorecard):
        yield _scorecard(scorecard)


def _headlines(contents: Contents) -> Iterator[Block]:
    for name, advice in contents.all("Advice").items():
        banner = sheet.headline(advice)
        if contents.stock is None or advice.name != contents.stock.name:
            banner = replace(banner, detail=f"This is for '{advice.name}'. {banner.detail}")
        yield replace(banner, topic=name)
    yield from mse.conclusions(contents)


def _checks(fit: Fit, examination: Examination | None) -> pd.DataFrame:
    """The scorecard. A fit always knows whether it converged, so that is never left out."""
    scorecard = (examination or examine(fit, checks=())).scorecard.copy()
    unasked = (scorecard["check"] == "convergence") & (scorecard["verdict"] == "not run")
    scorecard.loc[unasked, "verdict"] = "pass" if fit.converged else "fail"
    scorecard.loc[unasked, "advice"] = "" if fit.converged else "See the warning above."
    if "rhat_max" in fit.statistics:
        limits = f"R-hat < {RHAT_LIMIT}, ESS > {ESS_LIMIT}, no divergences"
        scorecard.loc[unasked, "threshold"] = limits
    return scorecard


def _status(
    fit: Fit, status: Status | InputError, trusted: bool, weak_points: bool, at_equilibrium: bool
) -> Banner:
    if isinstance(status, InputError):
        return Banner("Status", "Unknown: there are no reference points", str(status), "warn")
    year, bmsy = status.years[-1], f"{status.biomass}msy"
    stock = "SSB" if status.biomass == "SSB" else "biomass"
    shares = status.quadrants()
    low, hard = shares["yellow"] + shares["red"], shares["orange"] + shares["red"]
    sure = status.is_uncertain
    headline = f"In {year}, {stock} was {_side(low, 'below', 'above', sure)} {bmsy}, and F was "
    headline += f"{_side(hard, 'above', 'below', sure)} Fmsy"
    detail = "This fit has no uncertainty, so it cannot say how sure that is."
    if sure:
        # No number of draws shows that something is certain.
        chances = [percent(min(max(share, 0.001), 0.999)) for share in (low, hard)]
        detail = f"The chance that {stock} was below {bmsy} is {chances[0]}, and that F was "
        detail += f"above Fmsy {chances[1]}."
    if status.biomass == "SSB":
        detail += " Both rest on the stock-recruit curve, which is shown under Estimates."
        if at_equilibrium:
            detail += " ICES's stochastic points, from `bayesfish advise`, can differ."
    if status.biomass != "SSB":
        detail += " Both points are the fit's deterministic ones."
    if status.fixed_points and sure:
        detail += " The reference points are the median stock's, and are taken as certain here."
    if weak_points and fit.converged and not fit.doubts:
        detail = f"See the warning below. Taken as they are, they say: {headline}. {detail}"
        headline = "In doubt, as the reference points are weakly founded"
        return Banner("Status", headline, detail, "warn")
    tone = "pass" if shares["green"] >= 2 / 3 else "fail" if shares["red"] >= 2 / 3 else "warn"
    return _if_sound(fit, Banner("Status", headline, detail, tone), trusted)


def _if_sound(fit: Fit, status: Banner, trusted: bool) -> Banner:
    if not fit.converged:
        detail = f"{status.headline}, as it stands."
        return Banner("Status", "Unknown until the fit converges", detail, "")
    if fit.doubts:
        detail = f"Taken as it is, the fit says: {status.headline}. {status.detail}"
        return Banner("Status", "In doubt, as the fit fails a check of sense", detail, "fail")
    # Good news from a fit that failed a check is not painted green.
    return status if trusted or status.tone != "pass" else replace(status, tone="")


def _status_by_points(fit: Fit, points: dict[str, float]) -> Banner:
    """Against the points that govern the stock, by the estimate, as a sheet judges it."""
    estimate = {name: fit._band(name, 0.9)[0][-1] for name in ("ssb", "fbar")}
    upper = "btrigger" if points.get("btrigger") else "bpa"
    judged = {name: "ssb" for name in ("blim", upper) if points.get(name)}
    judged |= {"fmsy": "fbar"} if "fmsy" in points else {}
    low = [name for name in ("blim", upper) if estimate["ssb"] < points.get(name, 0)]
    where = f"below {point_name(low[0])}" if low else ""
    where += " but above Blim" * (low == [upper] and "blim" in judged)
    where = where or f"above {point_name(upper if upper in judged else 'blim')}"
    headline, hard = f"In {fit.stock.years[-1]}, SSB was {where}", False
    if "fmsy" in points:
        hard = estimate["fbar"] > points["fmsy"]
        headline += f", and F was {'above' if hard else 'below'} Fmsy"
    values = {n: f"{points[n]:.3g}" if n == "fmsy" else sheet.amount(points[n]) for n in judged}
    listed = ", ".join(f"{point_name(name)} {value}" for name, value in values.items())
    detail = f"These are the points that govern the stock: {listed}."
    for name, quantity in judged.items():
        if np.ptp(draws := draws_of(fit, quantity)[:, -1]):
            share = np.mean(draws > points[name] if quantity == "fbar" else draws < points[name])
            side = "F was above" if quantity == "fbar" else "SSB was below"
            chance = percent(min(max(float(share), 0.001), 0.999))
            detail += f" The chance that {side} {point_name(name)} is {chance}."
    tone = "fail" if "blim" in low or (low and hard) else "warn" if low or hard else "pass"
    return Banner("Status", headline, detail, tone)


def _side(chance: float, side: str, other: str, uncertain: bool) -> str:
    """The IPCC's words for a probability."""
    if chance < 0.5:
        chance, side, other = 1 - chance, other, side
    if not uncertain:
        return side
    if chance < 2 / 3:
        return "about as likely above as below"
    return f"{'very ' * (chance >= 0.9)}likely {side}"


def _trust(fit: Fit, scorecard: pd.DataFrame, warnings: int) -> Banner:
    names = {word: list(rows) for word, rows in scorecard.groupby("verdict")["name"]}
    failed, doubtful, skipped = (names.get(word, []) for word in ("fail", "warn", "not run"))
    passed = len(names.get("pass", []))
    detail = [_convergence(fit)]
    for words, lines in (("Failed", failed), ("In doubt", doubtful)):
        those = list(dict.fromkeys(lines))
        more = f"; and {len(those) - _MOST_NAMED} more" if len(those) > _MOST_NAMED else ""
        detail += [f"{words}: {'; '.join(those[:_MOST_NAMED])}{more}."] * bool(those)
    if scorecard["unconverged"].fillna(0).any():
        detail.append("Some refits did not converge.")
    if skipped:
        detail.append(f"{counted(len(skipped), 'check was', 'checks were')} not run.")
    if not fit.converged:
        headline, tone = "The fit has not converged: do not use these results", "fail"
    elif fit.doubts:
        headline, tone = "The fit converged, but is not to be trusted", "fail"
    elif failed:
        headline, tone = f"The fit converged, but {counted(len(failed), 'check')} failed", "fail"
    elif count := len(doubtful) + warnings:
        headline, tone = f"The fit converged, with {counted(count, 'warning')}", "warn"
    elif set(scorecard.loc[scorecard["verdict"] == "pass", "check"]) <= {"convergence"}:
        headline, tone = "The fit converged, but has not been examined", ""
    else:
        headline, tone = f"The fit converged, and passed all {passed} checks that were run", "pass"
    return Banner("Trust", headline, " ".join(filter(None, detail)), tone)


def _convergence(fit: Fit) -> str:
    found = fit.statistics
    if "rhat_max" in found:
        return (
            f"R-hat is at most {found['rhat_max']:.3f} and ESS at least {found['ess_min']:,.0f}, "
            f"with {counted(found['divergences'], 'divergence')}."
        )
    if "nll" in found:
        return f"The negative log-likelihood is {number(found['nll'], 0.1, 7)}."
    return ""


def _cards(fit: Fit, status: Status | InputError, agreed: dict[str, float]) -> Iterator[Card]:
    year, stock = fit.stock.years[-1], fit.stock
    limit = "btrigger" if agreed.get("btrigger") else "blim"
    for name, quantity, point in (("SSB", "ssb", limit), ("F", "fbar", "fmsy")):
        if agreed.get(point):
            band = (values[-1] / agreed[point] for values in fit._band(quantity, 0.9))
            yield _card(f"{name}/{point_name(point)}, {year}", *band)
    if isinstance(status, Status) and not agreed:
        ratios = zip((status.ratio, "F/Fmsy"), status.path, (status.b, status.f), strict=True)
        for name, line, draws in ratios:
            yield _card(f"{name}, {year}", line[-1], *np.quantile(draws[:, -1], [0.05, 0.95]))
    for name in ("ssb", "fbar") if "ssb" in fit.posterior else ("biomass", "msy"):
        if name in fit.posterior:
            values = (np.ravel(value)[-1] for value in fit._band(name, 0.9))
            when = f", {year}" if "year" in fit.posterior[name].dims else ""
            unit = f" ({unit_of(name, stock)})" if name != "fbar" else ""
            yield _card(f"{name_of(name, stock)}{when}{unit}", *values)


def _card(name: str, *values: float) -> Card:
    estimate, limits = interval(*values)
    return Card(name, estimate, f"90%: {limits}" if limits else "")


def _scorecard(scorecard: pd.DataFrame) -> Table:
    rows = []
    ran = scorecard["verdict"] != "not run"
    for line in scorecard[ran].to_dict("records"):
        threshold = line["threshold"].replace(">=", "≥").replace("<=", "≤")
        verdict = Verdict(line["verdict"])
        rows.append((line["name"], _value(line["value"]), threshold, verdict, line["advice"]))
    for reason, names in scorecard[~ran].groupby("advice", sort=False)["name"]:
        rows.append(("; ".join(names), "", "", Verdict("not run"), str(reason)))
    return Table(
        "The scorecard. A warning is a miss that chance could explain, or of a threshold that is "
        "only a guide. A check that was not run says nothing about the fit. "
        f"{in_words(methods_of([scorecard]))}".strip(),
        ("Check", "Value", "Threshold", "Verdict", "What to try next"),
        rows,
        "nrllw",
    )


def _value(value: float) -> str:
    """With enough figures near 1 to tell which side of its threshold an R-hat is on."""
    if abs(value) < 1e9 and (value == round(value) or abs(value) >= 100):
        return f"{value:,.0f}"
    return number(value, digits=4 if 0.99 < value < 1.1 else 2)
