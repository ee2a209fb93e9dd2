"""Which parameters a model has on a stock, with their priors, bounds and starting values."""

from typing import Any

import numpy as np

from bayesfish.assess.priors import Prior
from bayesfish.assess.production.observations import Series
from bayesfish.assess.production.parameters import POWERS, SIZES, Parameter, independent
from bayesfish.assess.production.settings import (
    CATCHABILITY,
    LEADING,
    OBSERVATION,
    PROCESS,
    SHAPES,
    Groups,
    ProductionSettings,
)
from bayesfish.errors import InputError
from bayesfish.population.production import shape_for

_NAMED_SHAPES = {None: 1.0, "schaefer": 1.0, "fox": 0.0}
# Where maximum likelihood gives up, unless there are bounds. Sizes are times the largest catch.
_LIMITS = {
    **dict.fromkeys(("r", "fmsy"), (0.002, 3.0)),
    **dict.fromkeys(("K", "bmsy"), (0.1, 1e4)),
    "msy": (1e-3, 1e3),
    "p": (-0.95, 19.0),
    "m": (0.05, 20.0),
    "b0": (0.01, 3.0),
    **dict.fromkeys(("process_sd", "sigma"), (1e-3, 10.0)),
    **dict.fromkeys(POWERS, (1e-6, 100.0)),
}


def choose_parameters(
    model: ProductionSettings, catch: np.ndarray, series: list[Series]
) -> list[Parameter]:
    """The two leading parameters, the shape, b0, the process error, each q and each sigma."""
    names = [one.index.name for one in series]
    largest = float(catch.max())

    def choose(
        aliases: tuple[str, ...],
        usual: dict[str, tuple[float, float]],
        members: tuple[int, ...] = (),
        pinned: float | None = None,
    ) -> Parameter:
        return _choose(model, aliases, usual, members, [names[i] for i in members], pinned, largest)

    pinned: Any = _NAMED_SHAPES.get(model.shape, model.shape)  # type: ignore[arg-type]
    if model.bmsy_k:
        pinned = shape_for(model.bmsy_k)
    usual = {"m": (2.0, 0.5), "p": (1.0, 1.0)}
    shape = choose(SHAPES, usual, pinned=None if pinned == "estimate" else pinned)
    p = shape.value - (shape.name == "m")
    usual = {
        "r": (0.15 * (1 + p), 0.0),
        "fmsy": (0.15, 0.0),
        "K": (8 * largest, 1.0),
        "bmsy": (4 * largest, 1.0),
        "msy": (0.6 * largest, 1.0),
    }
    chosen = [choose((name,), usual) for name in _leading_pair(model)]
    pinned = model.b0 or ("estimate" if model.process_error else 1.0)
    chosen += [
        shape,
        choose(("b0",), {"b0": (0.9, 0.25)}, pinned=None if pinned == "estimate" else pinned),
    ]
    if model.process_error:
        chosen.append(choose(PROCESS, {"process_sd": (0.07, 0.5), "process_variance": (0.0049, 1)}))
    relative = [i for i, one in enumerate(series) if not one.index.absolute]
    for group in _groups(model.share_q, names, relative):
        level = 2 * np.exp(np.concatenate([series[i].points[:, 0] for i in group]).mean())
        # So wide that even many indices leave the priors of K and of depletion as they are.
        usual = {"unfished_index": (level, 10.0), "q": (level / (8 * largest), 10.0)}
        absolute = any(i not in relative for i in group)
        chosen.append(
            choose(
                CATCHABILITY[::-1] if absolute else CATCHABILITY,
                usual,
                group,
                1.0 if absolute else None,
            )
        )
    for group in _groups(model.share_sigma, names, list(range(len(names)))):
        sigma = choose(OBSERVATION, {"sigma": (0.2, 0.7), "sigma_squared": (0.04, 1.4)}, group)
        if sigma.value == 0 and any((series[i].points[:, 2] == 0).any() for i in group):
            raise InputError(
                f"{sigma.label} is fixed at 0, but some values of that index have no standard "
                "error. Give them one, set fixed_sd, or let sigma be estimated."
            )
        chosen.append(sigma)
    return chosen


def _leading_pair(model: ProductionSettings) -> list[str]:
    """Those that the user set, made up to two. The one that sizes the stock comes last."""
    wanted = [name for name in LEADING if model._defines(name)]
    wanted += [name for name in (*model.phases, *model.default_priors) if name in LEADING]
    return sorted(independent([*wanted, "r", "K"]), key=LEADING.index)


def _groups(shared: Groups, names: list[str], eligible: list[int]) -> list[tuple[int, ...]]:
    if isinstance(shared, bool):
        groups = [tuple(eligible)] if shared else []
    else:
        groups = [tuple(i for i, name in enumerate(names) if name in group) for group in shared]
    alone = [(i,) for i in range(len(names)) if not any(i in group for group in groups)]
    return sorted(group for group in groups + alone if group)


def _choose(
    model: ProductionSettings,
    aliases: tuple[str, ...],
    usual: dict[str, tuple[float, float]],
    members: tuple[int, ...],
    indices: list[str],
    pinned: float | None,
    largest: float,
) -> Parameter:
    """One role's parameter. A setting for its own index wins over one for all indices."""
    own = [name for name in aliases if any(model._defines(f"{name}[{i}]") for i in indices)]
    # An absolute index keeps q = 1 unless it is named.
    general = [] if members and pinned else [name for name in aliases if model._defines(name)]
    if len(own or general) > 1:
        raise InputError(f"{' and '.join(aliases)} are one parameter. Set only one of them.")
    preset = [name for name in aliases if name in model.default_priors]
    is_pinned = pinned is not None and not (own or general)
    name = (
        aliases[0]
        if is_pinned
        else (*own, *general, *preset, *(n for n in usual if n in aliases))[0]
    )
    label = f"{name}[{indices[0]}]" if indices else name

    def setting(table: dict[str, Any], inherit: bool = True) -> Any:
        found = [table[key] for i in indices if (key := f"{name}[{i}]") in table]
        if any(value != found[0] for value in found):
            raise InputError(f"{', '.join(indices)} share {name}, but set it differently. Set one.")
        return found[0] if found else table.get(name) if inherit else None

    has_own_prior = setting(model.priors, inherit=False) is not None
    fixed = pinned if is_pinned else setting(model.fixed, inherit=not has_own_prior)
    if fixed is not None:
        return Parameter(name, label, members, None, float(fixed), 0, (fixed, fixed))

    median, sigma = usual[name]
    prior = setting(model.priors) or setting(model.default_priors) or _default(name, median, sigma)
    least = -1.0 if name == "p" else 0.0
    try:
        prior = prior._within(*setting(model.bounds) or (least, np.inf))
    except InputError:
        raise InputError(
            f"The prior of {label}, {prior}, allows no value within its bounds. Change either."
        ) from None
    low, high = prior._support()
    far = np.array(_LIMITS.get(name, (0, np.inf))) * (largest if name in SIZES else 1)
    limits = (
        low if low > least else min(far[0], least + (high - least) / 10),
        high if high < np.inf else max(far[1], least + (low - least) * 10),
    )
    phases = [setting(model.phases), *(model.phases.get(alias) for alias in aliases)]
    phase = next(filter(None, phases), 2 if name in (*SHAPES, "b0") else 1)
    start = setting(model.start)
    for alias in aliases if start is None and aliases[0] not in CATCHABILITY else ():
        if alias in model.start:
            power = POWERS.get(name, 1) / POWERS.get(alias, 1)
            start = (model.start[alias] + (alias == "p")) ** power - (name == "p")
    start = median if start is None else start
    return Parameter(name, label, members, prior, float(np.clip(start, *limits)), phase, limits)


def _default(name: str, median: float, sigma: float) -> Prior:
    if name in ("r", "fmsy"):
        # A lognormal's tail would reach the rates at which yearly steps swing and turn chaotic.
        return Prior(dist="Gamma", alpha=3.0, beta=2.7 / median)
    if name == "p":
        return Prior(dist="Normal", mu=median, sigma=sigma)
    return Prior(dist="LogNormal", median=float(median), sigma=sigma)
