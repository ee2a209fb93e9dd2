"""ICES's procedure for the reference points of a stock with an assessment by age."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayesfish._display import short
from bayesfish._keywords import checks_keywords
from bayesfish._types import Array
from bayesfish.advice import plausibility
from bayesfish.advice.eqsim import curves as recruitment
from bayesfish.advice.eqsim.curves import Curves
from bayesfish.advice.eqsim.proxy import Proxy
from bayesfish.advice.eqsim.reading import Yield, f_at_risk
from bayesfish.advice.eqsim.result import EqSim
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.eqsim.simulation import Simulation
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.data.labels import spans
from bayesfish.errors import InputError, warn
from bayesfish.population.recruitment import CURVES
from bayesfish.project.coming_years import GIVEN
from bayesfish.project.condition import conditioned, require_fit, trial_stock, within_evidence
from bayesfish.project.conditioned import OWN, AgeStock
from bayesfish.project.levels import ICES_POINTS
from bayesfish.project.own_curve import own_form
from bayesfish.project.pairs import Pairs, extrapolated, propose_blim
from bayesfish.project.settings import Conditioning
from bayesfish.project.unused import unused_recruits

_OWN_CURVE = (
    "The model's own curve is not used in these points, which follow ICES's curves. "
    "`condition(fit).reference_points()` has those of yours."
)
_LEAST_PAIRS, _FEW_PAIRS = 6, 12
_USUAL_SIGMA, _Z95 = 0.2, 1.645
_YEARS_AT_FMSY = 5
_NAMES = {name: name.replace("_", " ").capitalize() for name in ICES_POINTS}
# F runs in 40 steps from 0 to one of these: to 1, unless the point that is sought needs another.
_TOPS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)


@checks_keywords
def eqsim(fit: Fit, *, seed: int | None = None, **settings: Any) -> EqSim:
    """Stochastic reference points, by ICES's EqSim and its procedure for categories 1 and 2.

    Each iteration has one draw's history, and a curve fitted to a bootstrap sample of that draw's
    stock-recruit pairs. For a fit with one draw, that is EqSim itself.

    Args:
        fit: An assessment with ages.
        seed: Without one, a seed is drawn and recorded.

    Keyword Args:
        blim: This or any other point, by its name, is kept as given. A `btrigger` of 0 is no rule.
        stock_type: ICES's type, from 1 to 6, by which Blim is found. By default one is proposed.
        blim_from: A list of years, whose mean SSB is Blim.
        precautionary: Where the type is proposed, no one low year sets Blim, and a proxy caps an
            Fmsy that the data cannot place. False turns both off.
        sigma: For Bpa = Blim exp(1.645 sigma). By default the sd of the last log SSB, or 0.2 if
            that is more.
        recruitment: A curve, or a list from which each iteration takes the best. By default, the
            model's own curve if the data show its plateau, and else "segmented" at Blim.
        breakpoint: Of the segmented curve: "blim", "bloss" or an SSB. By default it is fitted.
        recruitment_years: The first and last year of the recruits that the curves are fitted to.
            Like the spans below, it may also be a number of last years.
        leave_out: A list of years whose recruits they are not fitted to.
        extra_lag: Years from spawning to recruitment beyond the first age; 1 for winter rings.
        autocorrelation: Whether recruits deviate in streaks, as their past residuals did.
        biology_years: The first and last year of weights, maturity and M. By default, the five
            years before the last.
        selectivity_years: Likewise, for F at age and the landed share.
        survival: As in `condition`.
        mean_biology: Whether to use those years' mean, in place of drawing from them.
        mean_selectivity: Likewise.
        f_cv: The sd of the yearly shocks to the log error of advised F; 0.212 by default.
        f_phi: That error's autocorrelation; 0.423.
        ssb_cv: The log sd of the SSB that the rule sees; 0.
        f: The values of F to try. By default 41 from 0 to 1, or to what the stock needs.
        draws: "best" gives every iteration the maximum likelihood estimate.
        iterations: 1,000 by default.
        years: Of each projection, whose last quarter is kept; 200 by default.

    Returns:
        The points, with the curves that they were read from.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> points = bf.eqsim(fit, iterations=40, years=40, seed=1)
        >>> fmsy = points["fmsy"]
    """
    options = EqSimSettings(**settings)
    require_fit(fit)
    require_ages("numbers" in fit.posterior)
    found = _Procedure(fit, options, settle_seed(seed)).result()
    for doubt in found.warnings:
        warn(doubt)
    return found


def require_ages(has_ages: bool) -> None:
    if not has_ages:
        raise InputError(
            "Stochastic reference points need an assessment with ages. A production model "
            "estimates its own, and `advise` uses those."
        )


class _Procedure:
    """The steps in ICES's order. Each point goes into `values`, with its `basis` in words."""

    def __init__(self, fit: Fit, how: EqSimSettings, seed: int) -> None:
        self.fit, self.how, self.seed = fit, how, seed
        self.values, self.basis = how.given, dict.fromkeys(how.given, GIVEN)
        self.cautions = list(how.conflicts())
        self.pairing = how.model_dump(include={"leave_out", "extra_lag"}, exclude_defaults=True)
        self.options = Conditioning(
            draws=how.draws, recruitment_years=how.recruitment_years, **self.pairing
        )
        if how.survival != "mean":
            self.options = self.options.replace(survival=how.survival)
        model = conditioned(fit, self.options, how.iterations, seed, None)[0]
        assert isinstance(model, AgeStock)
        self.model, self.pairs = model, Pairs.of(model)
        self._check_pairs()
        self.simulation = Simulation(model, how, seed)
        self.shown = within_evidence(fit, self.options.replace(blim=1.0))[0]

    def result(self) -> EqSim:
        proposed_type = self._limits()
        forms, corner = self._choose_curves()
        proxy = self._proxy(proposed_type, forms)
        curves, blim = self._curves(forms, corner), self.values["blim"]
        at_blim = self._curves(["segmented"], blim)
        if "blim" in self.how.given:
            self._require_reach(forms, corner)
        plain_run, found = self._yields(curves)
        top = plain_run["f"].iloc[-1]
        exact_run = self._risks("flim", 0.5, top, at_blim, error=False)
        self._trigger(
            curves, self.values.get("fmsy", min(found.fmsy, proxy.f if proxy else np.inf))
        )
        ruled_run = self._risks("fp05", 0.05, top, curves, btrigger=self.values["btrigger"])
        self._cap(found, proxy)
        by_proxy = [proxy.note] if proxy and self.basis["fmsy"] == proxy.basis else []
        table = recruitment.summary(curves, self.pairs, forms, corner)
        runs = {"no rule": plain_run, "rule": ruled_run, "no error": exact_run}
        uncapped = {"fmsy": found.fmsy, "fmsy_lower": found.lower, "fmsy_upper": found.upper}
        values = {name: float(self.values[name]) for name in ICES_POINTS}
        bmsy = float(np.interp(values["fmsy"], plain_run["f"], plain_run["ssb"]))
        if "fmsy" not in self.how.given and (beyond := self._extrapolated(table, bmsy)):
            self.cautions.append(
                f"The data do not show the plateau of the {beyond[0]} curve, so the points are an "
                'extrapolation. Try recruitment = "segmented".'
            )
        doubts = (*plausibility.doubts_of_fit(self.fit), *self._doubts_of_fmsy(found, exact_run))
        every_run = pd.concat(runs, names=["run"]).drop(columns=["batch_landings", "batch_risks"])
        return EqSim(
            stock=self.fit.stock,
            basis={name: self.basis[name] for name in ICES_POINTS},
            uncapped=uncapped
            | {"fp05": f_at_risk(plain_run, 0.05), "f50": f_at_risk(plain_run, 0.5)},
            curves=table,
            runs=every_run.reset_index("run").reset_index(drop=True),
            seed=self.seed,
            notes=(
                *by_proxy,
                *self._notes(table, forms, corner),
                *self.how.unused(),
                *[_OWN_CURVE] * (self.model.form == OWN),
                *unused_recruits(self.model),
            ),
            warnings=(*doubts, *self.cautions),
            doubts=doubts,
            _fmsy_error=0.0 if by_proxy else self._fmsy_error(plain_run, ruled_run),
            _values=values,
            _pairs=self.pairs.median(),
            _drawn=curves,
            _conditioning=self._conditioning(table, forms, corner)
            | {"points": values | {"bmsy": bmsy}},
            _by_curve=cache(lambda: self._by_curve(table, corner, plain_run)),
        )

    def _set(self, name: str, value: float, basis: str) -> None:
        if name in self.how.given:
            return
        allowed, moved_to = self.how.in_order(name, float(value))
        if moved_to:
            way = "Raised" if allowed > value else "Lowered"
            basis = f"{way} from {short(value)} to the given {_NAMES[moved_to]}"
        self.values[name], self.basis[name] = allowed, basis

    def _check_pairs(self) -> None:
        if (count := len(self.pairs.years)) < _LEAST_PAIRS:
            raise InputError(
                f"There are {count} stock-recruit pairs, and stochastic reference points need at "
                f"least {_LEAST_PAIRS}. Widen `recruitment_years`, or give more data."
            )
        if count < _FEW_PAIRS:
            self.cautions.append(f"The points rest on only {count} stock-recruit pairs.")

    def _require_reach(self, forms: Any, corner: float | None) -> None:
        """A break above all the data would let the stock grow to any Blim, so it stops at them."""
        blim, highest = self.values["blim"], np.median(self.model.draws["ssb"], axis=0).max()
        curves = self._curves(forms, corner and min(corner, highest))
        if (unfished := self.simulation.run(curves, np.zeros(1), blim)["ssb"].item()) < blim:
            raise InputError(
                f"blim is {short(blim)}, but even unfished the median SSB settles at "
                f"{short(unfished)}. Is it in the units of the data? Lower it, or choose other "
                "`recruitment_years` or `biology_years`."
            )

    def _limits(self) -> int | None:
        """Set Blim and Bpa, and return the stock's type if that was proposed."""
        proposed_type = None
        how, trial = self.how, trial_stock(self.fit, self.shown)
        own = float(np.log(trial.draws["ssb"][:, -1]).std())
        sigma = max(own, _USUAL_SIGMA) if how.sigma is None else how.sigma
        margin, why = np.exp(_Z95 * sigma), f"exp(1.645 x {sigma:.2g})"
        if how.blim_from:
            years, chosen = self.model.years, sorted(set(how.blim_from))
            if absent := sorted(set(chosen) - set(years)):
                raise InputError(f"blim_from: {spans(absent)} is not within {spans(years)}.")
            ssb = np.median(trial.draws["ssb"], axis=0)[np.isin(years, chosen)]
            self._set("blim", ssb.mean(), f"The mean SSB of {spans(chosen)}")
        elif how.bpa and not how.stock_type:
            self._set("blim", how.bpa / margin, f"Bpa/{why}")
        elif how.blim is None:
            ceiling = min(how.bpa or np.inf, how.btrigger or np.inf)
            proposal = propose_blim(trial, how.stock_type, margin, how.precautionary)
            if proposal.blim > ceiling:  # The lowest SSB may still fit under what was given.
                proposal = propose_blim(trial, how.stock_type, margin, precautionary=False)
            self._set("blim", proposal.blim, f"Proposal: {proposal.basis}")
            proposed_type = None if how.stock_type else proposal.stock_type
            if proposal.blim > ceiling:
                raise InputError(
                    f"The proposed Blim, {short(proposal.blim)}, is above the `bpa` or `btrigger` "
                    "that was given. Give `blim` too."
                )
        self._set("bpa", self.values["blim"] * margin, f"Blim x {why}")
        last = self.fit.posterior["ssb"].sel(year=self.fit.stock.years[-1]).values
        # The margin stands in for an uncertainty that is unknown, or too small to believe.
        assumed = np.median(last) / np.exp(_Z95 * _USUAL_SIGMA)
        self.low_present_ssb = float(min(np.quantile(last, 0.05), assumed))
        return proposed_type

    def _proxy(self, proposed_type: int | None, forms: tuple[str, ...]) -> Proxy | None:
        """The cap on Fmsy, if neither the user nor the data have chosen the curve behind it."""
        how = self.how
        chosen = how.recruitment or how.breakpoint or how.fmsy or how.fmsy_uncapped
        if chosen or not forms or proposed_type in (None, 2) or not how.precautionary:
            return None
        return Proxy.of(self.simulation.per_recruit(), np.median(self.model.draws["fbar"], axis=0))

    def _choose_curves(self) -> tuple[tuple[str, ...], float | None]:
        """The curves to fit, or none for the posterior's own; and any fixed break."""
        how, form = self.how, self.model.form
        estimated = own_form(self.fit) == form != OWN and not (
            how.recruitment_years or self.pairing
        )
        sound = not how.recruitment and self.shown.recruitment is None and form != "mean"
        if estimated and not how.breakpoint and (sound or how.recruitment == (form,)):
            return (), None
        named = {"blim": self.values["blim"], "bloss": np.median(self.model.draws["ssb"], 0).min()}
        corner = how.breakpoint or (None if how.recruitment else "blim")
        return how.recruitment or ("segmented",), named.get(corner, corner)  # type: ignore[arg-type]

    def _curves(self, forms: Any, corner: float | None) -> Curves:
        rows = self.simulation.rows
        if forms:
            curves = recruitment.bootstrapped(self.pairs, rows, forms, corner, self.seed)
        else:
            curves = recruitment.from_posterior(self.model, rows)
        return curves._replace(rho=curves.rho * self.how.autocorrelation)

    def _scan(
        self, run: Callable[[Array], pd.DataFrame], top: float, move: Callable[[pd.DataFrame], int]
    ) -> pd.DataFrame:
        """The run on the user's values of F; or else on finer or wider ones, as `move` asks."""
        if self.how.f:
            return run(np.array(self.how.f))
        place, runs = _TOPS.index(top), {}
        while 0 <= place < len(_TOPS) and place not in runs:
            runs[place] = last = run(np.linspace(0, _TOPS[place], 41))
            place += move(last)
        return runs.get(max(place, _TOPS.index(last["f"].iloc[-1])), last)

    def _yields(self, curves: Curves) -> tuple[pd.DataFrame, Yield]:
        def move(run: pd.DataFrame) -> int:
            found = Yield.of(run)
            if found.upper >= found.f[-1] or self.values.get("fmsy", 0) > found.f[-1]:
                return 1
            return -1 if max(found.upper, self.values.get("fmsy", 0)) < found.f[-1] / 4 else 0

        run = self._scan(lambda f: self.simulation.run(curves, f, self.values["blim"]), 1.0, move)
        if not run["landings"].max() > 0:
            raise InputError(
                f"'{self.model.name}' gives no landings at any F. Choose other "
                "`selectivity_years` and `biology_years`, or another `recruitment`."
            )
        return run, Yield.of(run)

    def _risks(
        self, name: str, risk: float, top: float, curves: Curves, **run: Any
    ) -> pd.DataFrame:
        found = self._scan(
            lambda f: self.simulation.run(curves, f, self.values["blim"], **run),
            top,
            lambda tried: int(tried["p_below_blim"].iloc[-1] < risk),
        )
        f, (least, most) = f_at_risk(found, risk), found["f"].iloc[[0, -1]]
        basis = {
            "flim": "The F that leaves SSB above Blim half of the time",
            "fp05": "The F that keeps the risk of being below Blim to 5%, under the advice rule",
        }[name]
        label = "Flim" if name == "flim" else "Fp.05"
        if name not in self.how.given and f in (least, most):
            basis = f"The {'least' if f == least else 'highest'} F that was tried; see the warning"
            self.cautions.append(
                f"Even at F = {least:g}, SSB is below Blim {found['p_below_blim'].iloc[0]:.0%} of "
                f"the time, so {label} is {least:g}. Look again at Blim. A short-lived stock needs "
                "an escapement rule, which `evaluate` can test."
                if f == least
                else f"{label} lies above {most:g}, the highest F that was tried, and is set there."
            )
        self._set(name, f, basis)
        return found

    def _trigger(self, curves: Curves, fmsy: float) -> None:
        self._set("btrigger", self.values["bpa"], "Bpa")
        recent = np.median(self.model.draws["fbar"][:, -_YEARS_AT_FMSY:], axis=0)
        if "btrigger" in self.how.given or (recent > fmsy).any():
            return
        run = self.simulation.run(curves, np.array([fmsy]), self.values["blim"], error=False)
        at_fmsy = run["ssb_lower"].iloc[0]
        if (low := min(at_fmsy, self.low_present_ssb)) > self.values["bpa"]:
            which = "SSB at Fmsy" if low == at_fmsy else "the present SSB"
            basis = f"The 5th percentile of {which}, as F has not been above Fmsy for five years"
            self._set("btrigger", low, basis)

    def _cap(self, found: Yield, proxy: Proxy | None) -> None:
        values, fp05 = self.values, self.values["fp05"]
        peak = "The F of the greatest median landings"
        self._set("fpa", fp05, "Fp.05")
        self._set("fmsy_uncapped", found.fmsy, peak)
        self._set("msy", found.msy, "The greatest median landings")
        free, cap, capped = values["fmsy_uncapped"], fp05, "Capped at Fp.05"
        if proxy and proxy.f < fp05:
            cap, capped = proxy.f, proxy.basis
        self._set("fmsy", min(free, cap), peak if free <= cap else capped)
        fmsy, edge = values["fmsy"], "F that gives 95% of the landings at Fmsy"
        lower = found.lower if fmsy == found.fmsy else found.lower_for(fmsy)
        self._set("fmsy_lower", lower, f"The least {edge}")
        upper, words = (found.upper, f"The highest {edge}") if found.upper <= cap else (cap, capped)
        self._set("fmsy_upper", max(upper, fmsy), words if fmsy <= upper else "Fmsy")
        if fmsy > fp05 and not {"fmsy", "fp05"} <= self.how.given.keys():
            which = "given Fmsy" if "fmsy" in self.how.given else "Fmsy of the given range"
            self.cautions.append(f"The {which} is above Fp.05 ({fp05:.3g}), ICES's cap on it.")

    def _doubts_of_fmsy(self, found: Yield, exact_run: pd.DataFrame) -> Iterator[str]:
        fmsy, given = self.values["fmsy"], "fmsy" in self.how.given
        free = not given and fmsy not in self.how.given.values()
        if free and fmsy >= found.f[-1]:
            yield (
                f"Landings still rise at F = {fmsy:g}, the highest that was tried, so Fmsy is only "
                "that bound. Try another `recruitment` or a wider `f`, or give a proxy as `fmsy`."
            )
        elif free and fmsy <= found.f[0] and (fmsy or "blim" not in self.how.given):
            # That no F is safe is a finding, where Blim is agreed.
            cure = "Start `f` lower" if fmsy else "Look again at Blim and `recruitment_years`"
            yield f"Fmsy is {fmsy:g}, the least F that was tried. {cure}, or give `fmsy`."
        else:
            yield from plausibility.doubts_of_fmsy(self.model, fmsy, given)
        flim = f_at_risk(exact_run, 0.5)
        if given and "flim" not in self.how.given and flim < min(fmsy, exact_run["f"].iloc[-1]):
            yield (
                "The given Fmsy is above the F that leaves SSB below Blim half of the time "
                f"({flim:.2g}). Check that Fmsy and Blim are both for this assessment."
            )

    def _fmsy_error(self, plain_run: pd.DataFrame, ruled_run: pd.DataFrame) -> float:
        """Its Monte Carlo standard error, from its spread over batches of the iterations."""
        fmsy = self.values["fmsy"]
        if fmsy in self.how.given.values():
            return 0.0
        if fmsy == self.values["fp05"]:
            batches = np.stack(ruled_run["batch_risks"].tolist(), axis=1)
            found = [f_at_risk(ruled_run.assign(p_below_blim=one), 0.05) for one in batches]
        else:
            batches = np.stack(plain_run["batch_landings"].tolist(), axis=1)
            found = [Yield.of(plain_run.assign(landings=one)).fmsy for one in batches]
        return float(np.std(found, ddof=1) / np.sqrt(len(found)))

    def _extrapolated(self, table: pd.DataFrame, bmsy: float) -> list[str]:
        """The curves of some weight whose plateau the data do not show."""
        top = np.median(self.model.draws["ssb"], axis=0).max(keepdims=True)
        return [
            row.curve
            for row in table[table["weight"] >= 0.25].itertuples()
            if extrapolated(CURVES[row.curve], np.array([row.b]), top, np.array([bmsy]))[0]
        ]

    def _notes(self, table: pd.DataFrame, forms: Any, corner: float | None) -> tuple[str, ...]:
        how, simulation = self.how, self.simulation
        names = [
            row.curve
            + (f" with its break at {short(corner)}" if corner and row.curve == "segmented" else "")
            + (f" ({row.weight:.0%})" if len(table) > 1 else "")
            for row in table.itertuples()
        ]
        origin = f"fitted to the recruits of {spans(self.pairs.years)}" if forms else "as assessed"
        origin += f", paired with the SSB of {self.model.lag} years before" * bool(how.extra_lag)
        why = ", which adds no recruits beyond those seen" if forms and not how.recruitment else ""
        return (
            f"The stock-recruit curve is {' or '.join(names)}{why}. It is {origin}, "
            f"{'with' if how.autocorrelation else 'without'} autocorrelation.",
            f"Biology is from {spans(simulation.biology_years)}, and selectivity from "
            f"{spans(simulation.selectivity_years)}. The error of advised F has a CV of "
            f"{how.f_cv:g} and an autocorrelation of {how.f_phi:g}. There are {how.iterations:,} "
            f"iterations of {how.years} years.",
        )

    def _conditioning(
        self, table: pd.DataFrame, forms: Any, corner: float | None
    ) -> dict[str, Any]:
        """What makes an operating model's recruits like these; of several curves, the likeliest."""
        form = table["curve"].iloc[table["weight"].argmax()]
        settings = {"recruitment": form, "recruitment_years": self.how.recruitment_years}
        settings |= self.pairing
        if self.how.survival != "mean":
            settings["survival"] = self.how.survival
        if corner and form == "segmented":
            settings["recruitment_b"] = float(corner)
        if forms or not self.how.autocorrelation:
            settings["deviations"] = "ar1" if self.how.autocorrelation else "lognormal"
        return settings

    def _by_curve(self, own: pd.DataFrame, corner: float | None, run: pd.DataFrame) -> pd.DataFrame:
        used = " or ".join(own["curve"]) + ", fixed break" * bool(corner)
        trials, rows = {used: (own, run)}, []
        for form in (form for form in ("beverton-holt", "ricker", "segmented") if form != used):
            curves = self._curves([form], None)
            trials[form] = (
                recruitment.summary(curves, self.pairs, [form], None),
                self._yields(curves)[0],
            )
        for name, (table, tried) in trials.items():
            found = Yield.of(tried)
            bmsy = float(np.interp(found.fmsy, tried["f"], tried["ssb"]))
            beyond = bool(self._extrapolated(table, bmsy))
            rows.append((name, name == used, found.fmsy, found.msy, bmsy, beyond))
        return pd.DataFrame(rows, columns=["curve", "used", "fmsy", "msy", "bmsy", "extrapolated"])
