"""R files (.RData, .rda, .rds) with FLR's stocks and indices, a fit of SAM, or data frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from bayesfish._checks import gather, within
from bayesfish.data.formats import sam_config, table
from bayesfish.data.parts import Parts
from bayesfish.data.r import flr, sam_fit
from bayesfish.data.r.parse import damaged, is_r_file, parse
from bayesfish.data.r.value import RValue
from bayesfish.data.source import Source
from bayesfish.errors import InputError, suggest

DESCRIPTION = "an R file with FLR objects, or a fit or configuration of SAM"
_DEEPEST_LIST = 8
recognises = is_r_file


@dataclass(frozen=True)
class _Found:
    """An object, with the names of the lists that lead to it and the name that R shows for it."""

    value: RValue
    path: tuple[str, ...]
    name: str

    @property
    def own_name(self) -> str:
        return self.value.attribute("name").text

    def is_called(self, wanted: str) -> bool:
        return wanted.casefold() in (name.casefold() for name in (*self.path, self.own_name))


# The last file of several stocks, by its name and content, as they are often read one by one.
_last_collection: dict[tuple[str, bytes], list[_Found]] = {}


def read(source: Source) -> list[Parts]:
    try:
        return _read(source, _contents(source))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError):  # Its parts do not fit together.
        raise damaged(source) from None


def _contents(source: Source) -> list[_Found]:
    key = source.stem, source.content
    found = _last_collection.get(key) or list(_objects(parse(source), (), source.stem))
    if sum(_is_stock(one.value) for one in found) > 1:
        _last_collection.clear()
        _last_collection[key] = found
    return found


def _read(source: Source, found: list[_Found]) -> list[Parts]:
    stocks = [one for one in found if _is_stock(one.value)]
    indices = [one for one in found if flr.is_index(one.value)]
    fits = [one for one in found if flr.is_assessment(one.value) and source.role is None]
    if source.role in ("indices", "errors"):
        stocks = [] if indices else [one for one in stocks if sam_fit.is_fit(one.value)]
    configs = [one for one in found if sam_config.is_config(one.value) and source.role is None]
    if not stocks and not indices and not fits:
        if frames := [
            (one.name, one.value.frame()) for one in found if one.value.is_a("data.frame")
        ]:
            return table.read_frames(source, frames)
        wanted = "FLIndex or FLIndices" if source.role == "indices" else "FLStock or FLIndex"
        if not configs:
            raise InputError(f"{source.label}: it holds no {wanted}. Save one in it from R.")
    unused = [one for one in found if not _is_stock(one.value) and one not in indices]
    parts = Parts(source.label)
    chosen = _chosen(source, stocks)
    indices = _belonging(indices, chosen, stocks, source.wanted)
    if chosen is not None and sam_fit.is_fit(chosen.value):
        sam_fit.add_fit(parts, chosen.value)
    elif chosen is not None:
        flr.add_stock(parts, chosen.value)
        parts.facts["name"] = chosen.own_name or chosen.name
    if fits and not parts.results:
        used = _add_fit(parts, fits, chosen, stocks, source.wanted)
        unused = [one for one in unused if one is not used]
    configs = _belonging(configs, chosen, stocks, source.wanted)
    if len(configs) == 1 and "settings" not in parts.facts:
        with within(source.label):
            parts.facts |= sam_config.facts_of(sam_config.config_of(configs[0].value))
        unused.remove(configs[0])
    names = [source.called] if source.called and len(indices) == 1 else _distinct(indices)
    gather(
        lambda pair: flr.add_index(parts, pair[0], pair[1].value), zip(names, indices, strict=True)
    )
    # A fit and its controls often bear the stock's name, so they go by that of their variable.
    taken = parts.facts.get("name")
    if others := [one.path[-1] if one.path and one.name == taken else one.name for one in unused]:
        listed = ", ".join(list(dict.fromkeys(others))[:12]) + " and more" * (len(set(others)) > 12)
        parts.notes.append(f"{source.label}: these objects in it are not used: {listed}.")
    return [parts]


def _add_fit(
    parts: Parts,
    fits: list[_Found],
    chosen: _Found | None,
    stocks: list[_Found],
    wanted: str | None,
) -> _Found | None:
    """Add the numbers and F of the one fit that belongs to the stock, and return that fit."""
    own = _belonging(fits, chosen, stocks, wanted)
    if chosen is not None and len(stocks) > 1:
        # A fit that lies as near to another stock must bear the name of this one.
        rivals = [f for s in stocks if s is not chosen for f in _belonging(fits, s, stocks, None)]
        own = [f for f in own if f not in rivals or f.own_name == chosen.own_name != ""]
    own = [one for one in own if wanted and one.is_called(wanted)] or own
    if len(own) > 1:
        parts.warnings.append(
            f"{parts.label}: it holds several assessments ({', '.join(_distinct(own))}), so none "
            "is used. Choose one with `name` (--name)."
        )
    if len(own) != 1:
        return None
    flr.add_results(parts, own[0].value)
    if not parts.results:
        return None
    kind = own[0].value.attribute("class").text
    parts.notes.append(
        f"{parts.label}: the assessment is the numbers and F of the {kind} '{own[0].name}'. Its "
        "settings and standard errors are not used."
    )
    return own[0]


def _is_stock(value: RValue) -> bool:
    return flr.is_stock(value) or sam_fit.is_fit(value)


def _objects(value: RValue, path: tuple[str, ...], name: str) -> Iterator[_Found]:
    """Each object, through workspaces and lists such as FLIndices."""
    is_plain = _is_stock(value) or value.is_a("data.frame") or len(path) >= _DEEPEST_LIST
    if is_plain or sam_config.is_config(value) or not value.items:
        yield _Found(value, path, name)
        return
    inner: list[_Found] = []
    for number, (called, item) in enumerate(value.items, 1):
        own = item.attribute("name").text
        # A list shows its own names. A variable's name says less than the object's own.
        shown = (own or called) if value.is_workspace else (called or own)
        inner += _objects(item, (*path, called or str(number)), shown or f"{name} {number}")
    useful = (
        _is_stock(o.value) or flr.is_index(o.value) or o.value.is_a("data.frame") for o in inner
    )
    has_config = any(sam_config.is_config(one.value) for one in inner)
    yield from inner if any(useful) or has_config or not path else [_Found(value, path, name)]


def _distinct(found: list[_Found]) -> list[str]:
    """Their names; where two share one, the name of each one's variable or list."""
    names = [one.name for one in found]
    for depth in (-1, 0):
        counts = Counter(name.casefold() for name in names)
        names = [
            name if counts[name.casefold()] == 1 else one.path[depth]
            for name, one in zip(names, found, strict=True)
        ]
    counts = Counter(name.casefold() for name in names)
    return [
        name if counts[name.casefold()] == 1 and not name.isdigit() else f"{one.name} ({number})"
        for number, (name, one) in enumerate(zip(names, found, strict=True), 1)
    ]


def _chosen(source: Source, stocks: list[_Found]) -> _Found | None:
    if len(stocks) < 2:
        return stocks[0] if stocks else None
    names = _distinct(stocks)
    if source.wanted is None:
        raise InputError(
            f"{source.label}: it holds several stocks ({', '.join(names)}). Choose one with "
            "`name` (--name)."
        )
    named = [one for one, name in zip(stocks, names, strict=True) if name == source.wanted]
    named = named or [one for one in stocks if one.is_called(source.wanted)]
    if len(named) != 1:
        raise InputError(
            f"{source.label}: `name` is '{source.wanted}', which is not one of its stocks "
            f"({', '.join(names)}). {suggest(source.wanted, names).partition('Choose')[0]}".strip()
        )
    return named[0]


def _belonging(
    indices: list[_Found], chosen: _Found | None, stocks: list[_Found], wanted: str | None
) -> list[_Found]:
    """In a file of several stocks, the indices that are filed with the chosen one."""
    if named := [one for one in indices if wanted and wanted in one.path[:-1]]:
        return named
    if chosen is None:
        return indices

    def nearness(index: _Found, stock: _Found) -> int:
        steps = zip(index.path, stock.path, strict=False)
        shared = next((at for at, (a, b) in enumerate(steps) if a != b), len(stock.path))
        return shared + any(step in stock.path[shared:] for step in index.path[shared:])

    return [i for i in indices if nearness(i, chosen) == max(nearness(i, s) for s in stocks)]
