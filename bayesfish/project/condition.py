"""From a fit to an operating model."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from bayesfish._checks import require_count
from bayesfish._display import short
from bayesfish._keywords import checks_keywords
from bayesfish._types import Array
from bayesfish.assess.contract import ASSUMED, DEPARTS
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.assess.own_dynamics import STEP_VALUES
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, warn
from bayesfish.population.recruitment import CURVES
from bayesfish.project import covariates
from bayesfish.project.conditioned import OWN, AgeStock, Conditioned, ProductionStock
from bayesfish.project.fitted_errors import (
    fitted_errors,
    last_fitted_indices,
    lasting_survival,
    recent_survival,
)
from bayesfish.project.future import WINDOWS
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.own_curve import PARTS, deviations, own_curve, own_form
from bayesfish.project.pairs import FAR, Pairs, extrapolated, propose_blim
from bayesfish.project.settings import AGE_ONLY, CURVE_SETTINGS, Conditioning, ConditionKeywords
from bayesfish.project.unused import unused_inputs

_AGE = ("numbers", "f", "ssb", "fbar", "recruits", "biomass", "catch")
_MORTALITY = ("m_level", "natural_mortality")
_BY_FLEET = ("f_by_fleet", "catch_by_fleet")
_PRODUCTION = ("biomass_next", "biomass", "harvest_rate", "catch")
_LEAST_PAIRS = 4
# The defaults are chosen on these many draws, whatever the seed and the count of iterations.
_TRIAL_DRAWS = 400
# Keeps the order of the draws apart from the other uses of the same seed.
_ORDER_STREAM = 2
PROPOSAL = "Blim is a proposal, for experts to confirm."


@checks_keywords
def condition(
    fit: Fit,
    points: Any = None,
    *,
    iterations: int = 1000,
    seed: int | None = None,
    name: str | None = None,
    **settings: Unpack[ConditionKeywords],
) -> OperatingModel:
    """An operating model in which each iteration is one whole draw of the fit.

    Args:
        fit: Of either family.
        points: What `eqsim` returns, or values by name. They take the place of the equilibrium's
            points, in every iteration. `eqsim`'s curve becomes the default one.
        iterations: Draws are taken at random, and none twice until all have been.
        seed: Chooses the draws. Without one, a seed is drawn and recorded. Stocks from one joint
            posterior keep their draws paired if they are given the same seed.
        name: The stock's name in relations and results. It changes no number.

    Keyword Args:
        draws: "best" gives every iteration the maximum likelihood estimate.
        recruitment: "beverton-holt", "ricker", "segmented" or "mean". By default the model's own
            curve, from the posterior, or else Beverton-Holt; but "segmented" where the data do not
            show that curve's plateau, or a state-space model has only a mean. One that the model
            lacks is fitted to each draw.
        recruitment_a: With `recruitment_b`, fixes the curve.
        recruitment_b: Alone, fixes b and fits a.
        recruitment_years: The first and last year of the recruits that the curve is fitted to.
            It may end in the year after the catch, if the fit estimates those recruits. Like any
            span of years below, it may also be a number of last years.
        leave_out: A list of years whose recruits the curve is not fitted to.
        extra_lag: Years from spawning to recruitment beyond the first age; 1 for winter rings.
        deviations: "lognormal", "ar1", "resample", or "kernel" to resample and smooth. By default
            as in the model, else lognormal.
        recruitment_sd: Their sd, or "pooled" for the mean over iterations.
        recruitment_rho: Their autocorrelation.
        bias_correction: Whether the curve is the mean of future recruits, and not their median.
        covariates: Future values of those that recruitment depends on, by name: one number, or
            values by year, of which the last lasts. They act through each draw's own effect. By
            default, any that the model was given for the years after the catch.
        process_sd: In place of the fitted process error, of production or of survival.
        survival: "mean" lets a state-space fit's recent deviations in survival fade, as its model
            does. "recent" carries on their mean over `mean_years`, as a change in M.
        stochastic_msy: Whether a production stock's Fmsy, Bmsy and MSY are SPiCT's stochastic ones.
        mean_years: How many last years give the status quo F, and by default the future biology
            and selectivity; 3 by default.
        biology_years: The years that give maturity, M and weights.
        weight_years: Those of the weights, apart.
        selectivity_years: The years that give selectivity and the landed share.
        discard_years: Those of the landed share, apart.
        resample: Whether each future year draws one of those years for all biology and another
            for selectivity, in the place of the means.
        at_age: Values themselves, by quantity: a list by age, or such lists by year.
        recruits: A number, `{"mean": years}` for a geometric mean, or `{"resample": years}`; or a
            table of those by year. They replace the curve's and the fit's, but move no point.
        survivors: A multiplier of the fish that start the first year, or their numbers by age.
        later_years: False ignores the biology and numbers that the files give for coming years.
        max_f: The cap on Fbar (5), the harvest rate (0.9) or a continuous F (8).
        bpa: A biomass, or a share such as "0.5 bmsy", which is the default without ages.
        blim: Likewise. With ages, the default is a proposal from the stock-recruit pairs. Where
            only one of the two is given, Bpa = 1.4 Blim.
        precautionary: False lets the lowest SSB set that proposal, and not the 10th percentile.
        reference: Whether status is judged by the reference points of each "iteration", as by
            default, or by those of the "median" stock.
        relations: A list of `DensityDependentM`, `Relation` and `Shift`.

    Returns:
        The operating model.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> bf.condition(fit, iterations=40, seed=1).first_year
        50
    """
    options, seed = Conditioning(**_with_points(points, dict(settings))), settle_seed(seed)
    require_fit(fit)
    require_count("iterations", iterations)
    reasons: list[str] = []
    if "numbers" in fit.posterior:
        options, reasons = within_evidence(fit, options, name)
    model, note = conditioned(fit, options, iterations, seed, name)
    name = model.name
    doubts = [] if fit.converged else [f"The fit of '{name}' did not converge."]
    doubts += [*fit.doubts, *(text for text in fit.warnings if text.startswith(DEPARTS))]
    if fit.method == "jackknife":
        doubts.append("Jackknife refits are not draws, and understate the uncertainty.")
    om = assemble(model, iterations, seed, note, doubts)
    if isinstance(model, AgeStock) and not om.warnings[len(doubts) :]:
        times = om._points(model, True)["bmsy"][0] / np.median(model.draws["ssb"], axis=0).max()
        if times > FAR:
            reasons.append(
                f"{name}: SSBmsy is {times:.0f} times any past SSB, with no more recruits than "
                "were seen, since fish would live longer at Fmsy. Growth and survival may be "
                "poorer in so large a stock, so trust Fmsy more than SSBmsy and MSY."
            )
    return replace(om, notes=(*om.notes, *reasons, *unused_inputs(fit, model)))


def require_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"An operating model is conditioned on a Fit, not on a {type(fit).__name__}. Get one "
            "from a model's `sample` or `optimize`."
        )


def conditioned(
    fit: Fit, options: Conditioning, iterations: int | None, seed: int, name: str | None
) -> tuple[Conditioned, str]:
    """The stock just as `options` say, and a note on it. With no `iterations`, a fixed sample."""
    name = fit.stock.name if name is None else str(name)
    source = _draws(fit, options, iterations, seed)
    return (_age_stock if "numbers" in source else _production_stock)(fit, source, options, name)


def trial_stock(fit: Fit, options: Conditioning, name: str | None = None) -> AgeStock:
    model = conditioned(fit, options, None, 0, name)[0]
    assert isinstance(model, AgeStock)
    return model


def within_evidence(
    fit: Fit, options: Conditioning, name: str | None = None
) -> tuple[Conditioning, list[str]]:
    """The settings with a curve and a Blim, where they leave those open, and the reasons."""
    base = fit.model._built_in()
    # A curve that a user wrote into a model is as much their choice as one that they named.
    own = own_form(fit) if base._code() else getattr(base, "recruitment", None)
    # A state-space model's mean only steadies its estimates, and says nothing of a lower SSB.
    steadied = "survival_sd" in fit.posterior and own in (None, "mean")
    chosen = own not in (None, "none") and not steadied
    chosen |= any(getattr(options, key) is not None for key in CURVE_SETTINGS[:3])
    limited = options.limits != Conditioning().limits
    limited |= options.bpa is not None or options.blim is not None
    reasons = []
    if limited and not options.precautionary:
        reasons.append("`precautionary` is not used, since it is for a Blim that is not given.")
    if chosen and limited:
        return options, reasons
    model = trial_stock(fit, options, name)
    if not chosen and (doubt := _doubt_of_curve(model)):
        reasons.append(
            f"{model.name}: {doubt} So the curve is a segmented one, which levels off within the "
            f'data. Set recruitment = "{model.form}" to undo this.'
        )
        streaks = options.deviations is None and model.draws["recruitment_rho"].any()
        options = options.replace(
            recruitment="segmented", **({"deviations": "ar1"} if streaks else {})
        )
        model = trial_stock(fit, options, name)
    if not limited:
        proposal = propose_blim(model, precautionary=options.precautionary)
        options = options.replace(proposed_blim=proposal.blim)
        reasons.append(
            f"{model.name}: {PROPOSAL} It is {short(proposal.blim)}, {proposal.basis}. Give `blim` "
            "to set your own."
        )
    return options, reasons


def _doubt_of_curve(model: AgeStock) -> str:
    """Why the stock's curve is not to be projected by default, if it is not."""
    if model.form == "mean":
        return "under the model's mean recruitment, no F could make recruits fail."
    if model.form == "segmented":
        return ""
    equilibrium = model.equilibrium()
    far, beyond = _far(model, equilibrium.at(equilibrium.fmsy()).ssb)
    if beyond.mean() <= 0.25 and (beyond & far).mean() <= 0.01:
        return ""
    return (
        f"the data do not show the plateau of a {model.form} curve. In {beyond.mean():.0%} of the "
        "draws, its recruits at SSBmsy differ by over a quarter from those at the highest past SSB."
    )


def with_conventional_limits(om: OperatingModel, stocks: Collection[str]) -> OperatingModel:
    """With Bpa = 0.5 Bmsy and Blim = Bpa/1.4, for those of these stocks whose Blim is proposed."""
    names = [m.name for m in om._models if m.name in stocks and m.settings.proposed_blim]
    if not names:
        return om
    models = tuple(
        replace(m, settings=m.settings.replace(proposed_blim=None, bpa="0.5 bmsy"))
        if m.name in names
        else m
        for m in om._models
    )
    proposals = tuple(f"{name}: {PROPOSAL}" for name in names)
    notes = [note for note in om.notes if not note.startswith(proposals)]
    notes += [
        f"{name}: As in the FLR tutorial on MSE, Bpa is 0.5 SSBmsy, and Blim is Bpa/1.4."
        for name in names
    ]
    return replace(om, _models=models, notes=tuple(notes), _cache={})


def _with_points(points: Any, settings: dict[str, Any]) -> dict[str, Any]:
    if points is None:
        return settings
    if not hasattr(points, "_conditioning"):
        if not isinstance(points, Mapping):
            raise InputError(f"points: found {points!r:.60}. Give what `eqsim` returns.")
        return {"points": dict(points), **settings}
    usual = dict(points._conditioning)
    if settings.keys() & CURVE_SETTINGS[:3]:
        usual = {key: value for key, value in usual.items() if key not in CURVE_SETTINGS}
    if "recruitment_rho" in settings or "deviations" in settings:
        usual.pop("deviations", None)
    return usual | settings


def as_operating_model(given: Any, seed: int) -> OperatingModel:
    if isinstance(given, Fit):
        return condition(given, seed=seed)
    if not isinstance(given, OperatingModel):
        raise InputError(
            f"Found a {type(given).__name__} in the place of an operating model. Give a Fit, or "
            "the result of `condition`."
        )
    return given


def assemble(
    model: Conditioned, iterations: int, seed: int, note: str, doubts: list[str]
) -> OperatingModel:
    """The operating model of one stock, once its reference points have been looked over."""
    bare = OperatingModel((model,), int(iterations), seed, model.settings.relations, (note,))
    doubts = [*doubts, *_review(bare, model)]
    for doubt in doubts:
        warn(doubt)
    return replace(bare, warnings=tuple(doubts))


def _draws(fit: Fit, options: Conditioning, iterations: int | None, seed: int) -> xr.Dataset:
    if options.draws == "best":
        if fit.best is None:
            raise InputError(f'draws: a fit by {fit.method} has no "best". Use "posterior".')
        return fit.best.expand_dims("sample")
    if iterations is None:
        return fit._draws(_TRIAL_DRAWS)
    draws = fit._draws()
    order = np.random.default_rng([seed, _ORDER_STREAM]).permutation(draws.sizes["sample"])
    return draws.isel(sample=order[:iterations])


def _arrays(source: xr.Dataset, names: tuple[str, ...], stock: Stock) -> dict[str, Array]:
    source = source.sel(year=stock.years).transpose(
        "sample", "year", ..., "age", missing_dims="ignore"
    )
    return {n: np.array(source[n].values, dtype=float, order="C") for n in names if n in source}


def _refuse_gaps(draws: dict[str, Array], name: str) -> None:
    for quantity, values in draws.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"Some draws of '{name}' have no finite {quantity}, so they cannot be projected. "
                'Sample the posterior, simplify the model, or use draws = "best".'
            )


def _production_stock(
    fit: Fit, source: xr.Dataset, options: Conditioning, name: str
) -> tuple[Conditioned, str]:
    if given := [key for key in AGE_ONLY if key in options.model_fields_set]:
        raise InputError(f"'{name}' is a production stock, with no recruits. Leave out {given}.")
    settings: Any = fit.resolved_model
    step = None if isinstance(settings.dynamics, str) else settings.dynamics
    if step and options.stochastic_msy:
        raise InputError(
            f"stochastic_msy: SPiCT's formulas do not hold for {step!r}. Leave it out."
        )
    parameters = (STEP_VALUES,) if step else ("r", "K", "p")
    draws = _arrays(source, (*parameters, *_PRODUCTION, "process_sd"), fit.stock)
    changing = [key for key in ("r", "K") if key in draws and draws[key].ndim > 1]
    draws |= {f"{key}_by_year": draws[key] for key in changing}
    draws |= {key: draws[key][:, -1].copy() for key in changing}
    draws = _own_variables(fit, source) | draws | last_fitted_indices(fit, source)
    draws |= fitted_errors(fit, source, None)
    if options.process_sd is not None or "process_sd" not in draws:
        draws["process_sd"] = np.full_like(draws["biomass_next"], options.process_sd or 0)
    _refuse_gaps(draws, name)
    stock, form = fit.stock.aggregate(), OWN if step else settings.dynamics
    model = ProductionStock(name, stock, options, draws, form, settings.timing, equation=step)
    sd = np.median(draws["process_sd"])
    kept = f" The future keeps the last year's {' and '.join(changing)}." * bool(changing)
    assumed = "".join(f" {text}" for text in fit.notes if text.startswith(ASSUMED))
    if step:
        how = f"the model's own step, {step!r}"
    else:
        how = f"{form} production with the shape p = {np.median(draws['p']):.3g}"
    return model, f"{name}: {how}, and a process error of sd {sd:.2f}.{kept}{assumed}"


def _own_variables(fit: Fit, source: xr.Dataset) -> dict[str, Array]:
    """A user's single numbers, so that each iteration's can be handed to a relation."""
    names = [n for n in (*getattr(fit.resolved_model, "variables", ()), *"rKp") if n in source]
    found = {n: source[n].values.astype(float) for n in names if source[n].ndim == 1}
    return {name: values for name, values in found.items() if np.isfinite(values).all()}


def _age_stock(
    fit: Fit, source: xr.Dataset, options: Conditioning, name: str
) -> tuple[Conditioned, str]:
    if options.process_sd is not None and "survival_sd" not in source:
        raise InputError(f"process_sd: '{name}' has ages. Use `recruitment_sd`.")
    stock = fit.stock
    draws = _arrays(source, (*_AGE, *_MORTALITY, "recruits_next", *_BY_FLEET), stock)
    if "natural_mortality" in draws or "m_level" not in draws:
        draws["m_level"] = np.ones(len(draws["f"]))
    draws = _own_variables(fit, source) | draws | last_fitted_indices(fit, source)
    draws |= fitted_errors(fit, source, options.process_sd)
    if fit.method == "given" and "survival_sd" not in source:
        if options.later_years and "numbers_next" in source:
            draws["numbers_next"] = source["numbers_next"].transpose("sample", "age").values
        elif stock.assessment is not None and "states" not in stock.assessment:
            draws.pop("recruits_next", None)
    if options.survival == "recent":
        if "survival_sd" not in source:
            raise InputError(
                f"survival: the fit of '{name}' has no deviations in it. Leave it out."
            )
        draws |= lasting_survival(draws, recent_survival(source, options.mean_years))
    _refuse_gaps(draws, name)
    own = own_form(fit)
    draws |= covariates.effects(fit, source, options.covariates)
    form = options.recruitment or own or "beverton-holt"
    equation = getattr(fit.resolved_model, "recruitment", None) if form == OWN else None
    changed = options.recruitment_a or options.recruitment_b is not None
    changed = any([changed, options.recruitment_years, options.leave_out, options.extra_lag])
    model = AgeStock(name, stock, options, draws, form, equation=equation)
    model.coming.check()
    if form == own and not changed:
        curve, origin = own_curve(fit, source, model)
    elif form == OWN:
        raise InputError(
            f"The fit's curve is your own {equation!r}, which cannot be fitted again or fixed. "
            "Name one of ours as `recruitment`, or leave out the other settings of the curve."
        )
    else:
        origin = "as given" if options.recruitment_a else "by least squares on each draw"
        if own is None and "steepness" in source:
            origin += "; the posterior's `steepness` does not suit the curve, and is not used"
        curve = least_squares(model)
    model, note = described(replace(model, draws=draws | with_deviations(curve, options)), origin)
    return model, note + covariates.note(fit, options.covariates)


def least_squares(model: AgeStock) -> dict[str, Array]:
    options, curve, pairs = model.settings, CURVES[model.form], Pairs.of(model)
    if len(pairs.years) < _LEAST_PAIRS:
        raise InputError(
            f"Only {len(pairs.years)} years have both recruits and the SSB that spawned them, and "
            f"a curve needs {_LEAST_PAIRS}. Widen `recruitment_years`, or give more data."
        )
    ones = np.ones(len(pairs.ssb))
    given_b = None if options.recruitment_b is None else options.recruitment_b * ones
    a, b = curve.fit(pairs.ssb, pairs.recruits, given_b)
    a = a if options.recruitment_a is None else options.recruitment_a * ones
    residuals = pairs.residuals(curve, a, b)
    sd = residuals.std(axis=1, ddof=1)
    rho = _autocorrelation(residuals) * (options.deviations == "ar1")
    return dict(zip(PARTS, (a, b, sd, rho, deviations(model, a, b)), strict=True))


def with_deviations(curve: dict[str, Array], options: Conditioning) -> dict[str, Array]:
    """The curve with the sd and the autocorrelation that the settings ask for."""
    sd, rho = curve["recruitment_sd"], curve["recruitment_rho"]
    if options.recruitment_sd is not None:
        pooled = options.recruitment_sd == "pooled"
        sd = np.full_like(sd, sd.mean() if pooled else options.recruitment_sd)
    if options.recruitment_rho is not None or options.deviations not in (None, "ar1"):
        rho = np.full_like(rho, options.recruitment_rho or 0)
    elif options.deviations == "ar1" and not rho.any():
        rho = _autocorrelation(curve["recruitment_deviation"])
    return curve | {"recruitment_sd": sd, "recruitment_rho": rho}


def _autocorrelation(deviation: Array) -> Array:
    known = deviation[:, np.isfinite(deviation).all(axis=0)]
    centred = known - known.mean(axis=1, keepdims=True)
    squares = np.maximum((centred**2).sum(axis=1), np.finfo(float).tiny)
    return (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / squares


def described(model: AgeStock, origin: str) -> tuple[AgeStock, str]:
    settings = model.settings
    sd, rho = (np.median(model.draws[f"recruitment_{name}"]) for name in ("sd", "rho"))
    kind = {"resample": "resampled", "kernel": "resampled and smoothed"}.get(
        settings.deviations or "", "lognormal"
    )
    survival = ""
    if "survival_sd" in model.draws:
        spread = np.median(model.draws["survival_sd"][:, 1:])
        survival = f" Survival has a process error of sd {spread:.2f}."
        if settings.survival == "recent":
            survival += " Its recent mean goes on, as a change in M."
    return model, (
        f"{model.name}: {model.form} recruitment, {origin}. Deviations are {kind}, with sd "
        f"{sd:.2f}{f' and autocorrelation {rho:.2f}' if rho else ''}, "
        f"{'with' if settings.bias_correction else 'without'} bias correction. "
        f"{_future_in_words(model)}{survival}"
    )


def _future_in_words(model: AgeStock) -> str:
    how, coming = model.settings, model.coming
    words = f"Future biology and selectivity are means of the last {how.mean_years} years."
    if how.resample or any(getattr(how, key) for key in WINDOWS):
        listed = ", ".join(
            f"{spans(coming.years_of(names[0]))} for {key.removesuffix('_years')}"
            for key, names in WINDOWS.items()
        )
        words = f"Future values are {'resampled from' if how.resample else 'means of'} {listed}."
    if coming.in_files:
        words += f" The data's own biology is used in {spans(coming.in_files)}."
    if given := [f"`{key}`" for key in ("at_age", "recruits", "survivors") if getattr(how, key)]:
        words += f" What is given as {' and '.join(given)} takes the place of that."
    return words


def _far(model: Conditioned, bmsy: Array) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose SSBmsy is far above any past SSB, and those where it extends the curve."""
    assert isinstance(model, AgeStock)
    top = model.draws["ssb"].max(axis=1)
    return bmsy > FAR * top, extrapolated(model.curve, model.draws["recruitment_b"], top, bmsy)


def _review(om: OperatingModel, model: Conditioned) -> Iterator[str]:
    median, own = om._points(model, True), om._points(model, False)
    if "msy" not in model.settings.points and not (median["msy"] > 0).all():
        raise InputError(
            f"'{model.name}' gives no yield at any F: it has no recent landings, or cannot "
            "replace itself. Raise `mean_years`, or choose another `recruitment`."
        )
    if not isinstance(model, AgeStock) or "fmsy" in model.settings.points:
        return
    if lost := np.mean(~(own["msy"] > 0)):
        yield (
            f"In {lost:.1%} of the draws, '{model.name}' cannot replace itself even unfished. "
            "They are judged by the median stock's reference points."
        )
    if (flat := np.mean(own["fmsy"] >= model.max_f)) > 0.05:
        yield (
            f"In {flat:.0%} of the draws, the yield of '{model.name}' still rises at the cap on "
            'F, so Fmsy is that cap. Base rules on "f0.1" or "f30%", or choose another curve.'
        )
    if (far := np.mean(np.logical_and(*_far(own.model, own["bmsy"])))) > 0.05 and model.observed:
        yield (
            f"In {far:.0%} of the draws, the SSB at MSY of '{model.name}' is over ten times any "
            "in its history, so the reference points are an extrapolation. Under "
            '[operating_model], or in `condition`, try recruitment = "segmented", and give `blim` '
            "as a value."
        )
