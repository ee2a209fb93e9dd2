"""Joining what several files give, and asking where two give the same thing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesfish.data.assemble import Assembly
from bayesfish.data.cells import LARGEST_SHARE
from bayesfish.data.index import Index
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import TOTALS, words
from bayesfish.data.tables.roles import error_of
from bayesfish.data.validate import ROUND_OFF, SHARES
from bayesfish.errors import InputError, suggest


def merge_quantities(layers: Sequence[list[Parts]]) -> Assembly:
    """Each layer overrides those before it. Within a layer, a quantity may be given once."""
    assembly = Assembly({}, {})
    for layer in layers:
        givers: dict[str, list[str]] = {}
        _merge_fleets(assembly, layer, givers)
        for parts in layer:
            for name, quantity in parts.quantities.items():
                # FLR and Lowestoft files hold unused quantities as all NA, or a total of zeros.
                values = quantity.values.values
                if np.isnan(values).all() and not (name == "catch" and quantity.places):
                    continue
                if name in TOTALS[:2] and not (values > 0).any() and not _only_totals(layer):
                    continue
                earlier = assembly.given.get(name) if name in givers else None
                if earlier and quantity.values.equals(earlier.values):
                    continue
                givers.setdefault(name, []).append(parts.label)
                assembly.given[name], assembly.origin[name] = quantity, parts.label
        if twice := {name: labels for name, labels in givers.items() if len(labels) > 1}:
            name = max(twice, key=lambda name: (len(twice[name]), name == "catch_numbers"))
            raise InputError(
                f"{' and '.join(twice[name])} each give {name}, so there is more than one copy "
                "of the stock. Which is meant? In the place of the folder, name one of those and "
                f"the file of its indices, as in `bayesfish check {twice[name][0]} INDEX_FILE`. "
                f"The files with data are: {', '.join(dict.fromkeys(p.label for p in layer))}."
            )
    for held in (assembly.given, *assembly.fleets.values()):
        for name in SHARES:
            if name in held:
                assembly.notes += _cap_share(name, held[name])
    return assembly


def _cap_share(name: str, share: Quantity) -> list[str]:
    """Put a share that just overshoots on 1. Returns a note."""
    values = share.values
    if not (over := (values >= 1 + ROUND_OFF) & (values <= LARGEST_SHARE)).any():
        return []
    share.values = values.where(~over, 1.0)
    most = float(values.where(over).max())
    return [
        f"{name} is just above 1 in {int(over.sum())} cells, up to {most:.6g}, and is taken as 1."
    ]


def _merge_fleets(assembly: Assembly, layer: list[Parts], givers: dict[str, list[str]]) -> None:
    """What a layer gives for the whole stock overrides what earlier layers gave by fleet."""
    whole = {name for parts in layer for name in parts.quantities}
    if whole & {"catch_numbers", "landings_numbers"}:
        assembly.fleets, assembly.sums = {}, {}
    for own in assembly.fleets.values():
        for name in whole & set(own):
            del own[name]
    for parts in layer:
        assembly.sums |= parts.sums
        for fleet, own in parts.fleets.items():
            known = {name.casefold(): name for name in assembly.fleets}
            assembly.fleets.setdefault(known.get(fleet.casefold(), fleet), {}).update(own)
            for name in own.keys() - {"catch"}:
                givers.setdefault(f"{name} of fleet '{fleet}'", []).append(parts.label)
    if counted := [p.label for p in layer if p.fleets and "catch_numbers" in p.given]:
        givers["catch_numbers"] = counted[:1]


def _only_totals(layer: list[Parts]) -> bool:
    return all(name in TOTALS for parts in layer for name in parts.quantities)


def merge_results(every: list[Parts]) -> xr.Dataset | None:
    """The assessment that the files hold, if they give both its numbers and its F."""
    results = {
        name: values.squeeze("iteration") if values.sizes.get("iteration") == 1 else values
        for parts in every
        for name, values in parts.results.items()
    }
    counts = {values.sizes.get("iteration") for values in results.values()} - {None}
    if not {"numbers", "f"} <= results.keys() or len(counts) > 1:
        return None
    return xr.Dataset(dict(zip(results, xr.align(*results.values(), join="outer"), strict=True)))


def merge_indices(layers: Sequence[list[Parts]]) -> dict[str, Index]:
    """The indices by name. One in a later layer replaces its namesake in an earlier one."""
    indices: dict[str, Index] = {}
    for layer in layers:
        givers: dict[str, str] = {}
        for parts in layer:
            for index in parts.indices:
                if (other := givers.get(index.name.casefold())) is not None:
                    if other != parts.label and _same(index, indices.get(index.name)):
                        continue
                    raise InputError(
                        f"{other} and {parts.label} both give an index '{index.name}'. Which is "
                        "meant? Name only that file, or rename one index. If one file holds "
                        "standard errors, give it as `errors` (--errors)."
                    )
                givers[index.name.casefold()] = parts.label
                indices[index.name] = index
    return indices


def _same(index: Index, other: Index | None) -> bool:
    return other is not None and repr(index) == repr(other) and index.values.equals(other.values)


def match_name(name: str, known: Sequence[str]) -> str | None:
    """The known name that is `name`, or that differs from it only in case and punctuation."""
    alike = [other for other in known if "".join(words(other)) == "".join(words(name))]
    return name if name in known else alike[0] if len(alike) == 1 else None


def attach_errors(indices: dict[str, Index], every: list[Parts]) -> list[str]:
    """Give each index its standard errors, joined by name and year. Returns warnings."""
    given = [(parts.label, name, se) for parts in every for name, se in parts.errors.items()]
    given, warnings = _paired_by_position(given, indices, every)
    problems, served = [], set()
    for label, name, se in given:
        bare = (error_of(name) or (name,))[0]
        match = match_name(name, list(indices)) or match_name(bare, list(indices))
        if len(given) == len(indices) == 1:
            match = next(iter(indices))
        if not se.count():
            continue
        if match is None:
            cure = suggest(name, indices) if indices else "If they are indices, give `indices`."
            problems.append(f"{label}: '{name}' has standard errors, but is no index. {cure}")
        elif match in served:
            problems.append(f"{label}: '{match}' has standard errors already. Keep one set.")
        else:
            indices[match] = indices[match].replace(se=se)
            served.add(match)
    if problems:
        raise InputError(*problems)
    return warnings + [
        f"Index '{name}' has values with no standard error, so only the model's own error "
        "applies to those."
        for name, index in indices.items()
        if (given or index.se is not None) and _lacks_errors(index.values, index.se)
    ]


def _paired_by_position(
    given: list[tuple[str, str, xr.DataArray]], indices: dict[str, Index], every: list[Parts]
) -> tuple[list[tuple[str, str, xr.DataArray]], list[str]]:
    """JABBA's way, for one table of errors whose columns are not named as those of the indices."""
    tables = [parts.index_names for parts in every if parts.indices]
    if len(tables) != 1 or len({label for label, _, _ in given}) != 1:
        return given, []
    names = tables[0]
    found = [
        match_name(name, names) or match_name((error_of(name) or (name,))[0], names)
        for _, name, _ in given
    ]
    in_place = all(match in (None, name) for match, name in zip(found, names, strict=False))
    if all(found) or len(names) != len(given) or len(names) == 1 or not in_place:
        return given, []
    pairs = list(zip(names, given, strict=True))
    listed = ", ".join(f"'{column}' with '{name}'" for name, (_, column, _) in pairs)
    return [(label, name, se) for name, (label, _, se) in pairs if name in indices], [
        f"{given[0][0]}: its columns are not named as the indices are, so they are paired by "
        f"position, as JABBA does: {listed}."
    ]


def _lacks_errors(values: xr.DataArray, se: xr.DataArray | None) -> bool:
    return se is None or bool((np.isnan(se.values) & (values.values > 0)).any())


def select_indices(
    indices: dict[str, Index], exclude: Sequence[str], settings: Mapping[str, Mapping[str, Any]]
) -> list[Index]:
    """The indices that are kept, with the user's settings."""
    names = list(indices)
    if unknown := [
        f"`{option}` names '{name}', which is no index. {suggest(name, names)}"
        for option, listed in (("exclude", exclude), ("index_settings", settings))
        for name in listed
        if match_name(str(name), names) is None
    ]:
        raise InputError(*unknown)
    changes = {match_name(name, names): changed for name, changed in settings.items()}
    dropped = {match_name(str(name), names) for name in exclude}
    return [indices[name].replace(**changes.get(name, {})) for name in names if name not in dropped]
