"""SAM's configuration, checked against a stock, with SAM's defaults for what it leaves out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.observations.sources import summed_ages
from bayesfish.assess.observations.table import Whole
from bayesfish.data.formats.sam_config import Config, typed
from bayesfish.data.sam.configure import CATCH, FIXED, SUM, SURVEY, TIED, TOTAL, entry, treatment_of
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

# Each option that is lacking here: what it does, and the values that turn it off.
_LACKING: dict[tuple[str, ...], tuple[str, list[Any]]] = {
    ("obsLikelihoodFlag",): ("another likelihood than the lognormal", ["LN"]),
    ("stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel"): (
        "biology as states",
        [0],
    ),
    ("logNMeanAssumption",): ("a bias correction", [0]),
    ("initState",): ("a density for the first year", [0]),
    ("keyVarLogP",): ("stock components", []),
    ("recruitmentAutocorrelation",): ("autocorrelation about a curve", [0]),
    ("recVarScaleDegree",): ("a recruitment variance that follows SSB", [0]),
    ("keyScaleMModel",): ("a scaled M", [0]),
    ("mortalityModelMeanStructure",): ("a model of M", [-1]),
    ("keyLogFmu", "keyLogFrho"): ("an F that returns to a mean", [-1]),
    (
        *(f"keyLogFbound_{name}" for name in ("kappa", "alpha", "tau")),
        *(f"keyLogFboundTAC_{name}" for name in ("kappa", "alpha")),
    ): ("bounds on F", [-1]),
    ("fecundityScaling",): ("fecundity that scales with weight", [1]),
    ("seasonFixedEffect",): ("seasons", [0]),
    ("keyLogFseason",): ("seasons", [-1]),
    ("isFishingSeason",): ("seasons", [1]),
    ("seasonTimes",): ("seasons", [0, 1]),
    ("seasonFirstYear",): ("seasons", ["-Inf"]),
}
# These belong to options that are lacking here.
_IDLE = (
    *(f"key{name}Mean" for name in ("StockWeight", "CatchWeight", "Mature", "Mortality")),
    *(f"key{name}ObsVar" for name in ("StockWeight", "CatchWeight", "Mature", "Mortality")),
    *("keyMortalityCovariate", "hockeyStickCurve"),
)
RECRUITMENT = {
    **{0: "random-walk", 1: "ricker", 2: "beverton-holt"},
    **{3: "mean", 61: "segmented", 62: "mean"},
}


@dataclass(frozen=True)
class Fleet:
    """A fleet in SAM's sense, which may be a survey. `ages` are places among the model's.

    `stated` is what the files said of it. One that is not `present` has been left out.
    """

    name: str
    kind: int
    ages: Whole
    present: bool = True
    stated: Mapping[str, Any] = field(default_factory=dict)


def refuse_lacking_options(config: Config) -> None:
    problems = [
        f"SAM's {name} asks for {what}, which is not available here. Set it to "
        f"{' '.join(map(str, off)) or 'nothing'}, or remove the entry."
        for names, (what, off) in _LACKING.items()
        for name in names
        if any(typed(str(value)) not in off for value in entry(config, name) if value is not None)
    ]
    if problems:
        raise InputError(*problems)


def default_fbar(stock: Stock) -> tuple[int, int]:
    """The ages between the quartiles of the summed log catches times the summed catch weights."""
    held = stock.data if stock.fleets is None else stock.fleets
    numbers, weight = (
        held[name].values.reshape(-1, len(stock.ages)) for name in ("catch_numbers", "catch_weight")
    )
    score = np.log(np.where(numbers > 0, numbers, 1)).sum(axis=0) * weight.sum(axis=0)
    first, last = (np.argmax(s.cumsum() >= 0.25 * s.sum()) for s in (score, score[::-1]))
    low, high = sorted([int(stock.ages[first]), int(stock.ages[-1 - last])])
    return low, high


class Settings:
    """`written` gathers each entry as it is read, so that it ends as a whole configuration.

    Attributes:
        fleets: In the order of the keys' rows. Those beyond `given` take SAM's defaults.
        fixed, tied: By parameter, the value that it is held at, or the parameter that it equals.
        notes: On what is given and not used.
    """

    def __init__(self, config: Config, stock: Stock) -> None:
        refuse_lacking_options(config)
        self.config, self.ages, self.written = config, stock.ages, Config()
        self.notes: list[str] = []
        self.fleets, self.given = fleets_of(config, stock)
        self.written["fleetNames"] = [[fleet.name for fleet in self.fleets]]
        for name, age in (("minAge", stock.ages[0]), ("maxAge", stock.ages[-1])):
            if self.numbers(name, [age]).tolist() != [age]:
                raise InputError(
                    f"SAM's {name} is {entry(config, name)[0]}, but the data have the ages "
                    f"{stock.ages[0]}-{stock.ages[-1]}. Give the configuration of these data, or "
                    "make the tables cover its ages, and no others."
                )
        assert stock.fbar is not None
        self.written["fbarRange"] = [list(stock.fbar)]
        kinds = {index.name: treatment_of(index) for index in stock.indices}
        usual = [kinds.get(fleet.name, 0) if fleet.kind == TOTAL else -1 for fleet in self.fleets]
        self.treatments = self.by_fleet("keyBiomassTreat", usual, (-1, 0, 1, 2, 3, 4, 5, 6, 10))
        self.fixed, self.tied = self._pairs(FIXED, (int, float)), self._pairs(TIED, (str,))

    def _pairs(self, name: str, kinds: tuple[type, ...]) -> dict[str, Any]:
        rows = self.config.get(name, [])
        if any(len(row) != 2 or not isinstance(row[1], kinds) for row in rows):
            second = "its value" if name == FIXED else "the parameter that it equals"
            raise InputError(f"Each row of {name} needs a parameter and {second}. Correct them.")
        if rows:
            self.written[name] = rows
        return dict(rows)  # type: ignore[arg-type]

    def unread(self) -> list[str]:
        """Notes on the entries that have not been read."""
        known = {*self.written, *_IDLE, FIXED, TIED, *(n for names in _LACKING for n in names)}
        notes = []
        if unknown := [name for name in self.config if name not in known]:
            notes.append(f"SAM has no entry {', '.join(unknown)}, so it is not used.")
        if idle := [name for name in _IDLE if set(entry(self.config, name)) - {None, -1}]:
            notes.append(f"SAM's {', '.join(idle)} is not used, as its option is off.")
        return notes

    def breaks(self) -> Whole:
        """The last year of each block of recruits. SAM takes any number, such as 1997.5."""
        name = "constRecBreaks"
        given = entry(self.config, name)
        if wrong := [value for value in given if not isinstance(value, int | float)]:
            raise InputError(f"SAM's {name} holds {wrong[0] or 'NA'}. Give years.")
        self.written[name] = [given] if given else []
        return np.sort(np.floor(given)).astype(np.int64)

    def _within(self, name: str, columns: int) -> list[Any]:
        """A matrix's values, less any columns past the last age, which SAM never reads."""
        rows = self.config.get(name, [])
        widths = {len(row) for row in rows}
        if len(rows) < 2 or len(widths) > 1 or max(widths) <= columns:
            return entry(self.config, name)
        self.notes.append(
            f"SAM's {name} has {max(widths)} columns. As in SAM, those past the first {columns} "
            "are not used."
        )
        return [value for row in rows for value in row[:columns]]

    def numbers(self, name: str, default: Any, length: int | None = None) -> Whole:
        values = _whole(name, entry(self.config, name) or list(default))
        if length is not None and len(values) != length:
            raise InputError(f"SAM's {name} has {len(values)} values, but needs {length}.")
        self.written[name] = [values.tolist()] if len(values) else []
        return values

    def shares(self, name: str, length: int) -> Array:
        """Of heavy tails. One value is for all."""
        given = [value or 0 for value in entry(self.config, name)] or [0]
        if wrong := [v for v in given if isinstance(v, str) or not 0 <= v <= 1]:
            raise InputError(f"SAM's {name} holds {wrong[0]!r}. Give a share from 0 to 1.")
        if len(set(given)) > 1 and len(given) != length and len(given) != self.given:
            raise InputError(f"SAM's {name} has {len(given)} values, but needs 1 or {length}.")
        values = np.resize(given if len(set(given)) == 1 else given + [0] * length, length)
        self.written[name] = [values.tolist()]
        return values.astype(float)

    def table(self, name: str, columns: int) -> Whole:
        values = _whole(name, self._within(name, columns))
        if len(values) % columns:
            raise InputError(f"SAM's {name} needs {columns} values in each row. Correct its rows.")
        self.written[name] = values.reshape(-1, columns).tolist()
        return values.reshape(-1, columns)

    def by_fleet(
        self, name: str, default: list[Any], allowed: Any, lone: bool = False
    ) -> list[Any]:
        """With `lone`, one value is that of the first fleet alone; otherwise it is for all."""
        given, count = entry(self.config, name), min(len(default), self.given)
        if len(given) == 1:
            given = given + default[1:count] if lone else given * count
        if given and not count <= len(given) <= len(self.fleets):
            raise InputError(f"SAM's {name} has {len(given)} values, but needs {count}.")
        if len(given) > len(default):
            self.notes.append(
                f"SAM's {name} has {len(given)} values. Those past the first {len(default)} are "
                "not used."
            )
        values = [usual if v is None else v for v, usual in zip(given, default, strict=False)]
        if wrong := [value for value in values if value not in allowed]:
            known = ", ".join(str(value) for value in allowed if value is not None)
            raise InputError(f"SAM's {name} holds {wrong[0]!r}. Give one of {known}.")
        self.written[name] = [values + default[len(values) :]]
        return self.written[name][0]

    def keys(self, name: str, default: Callable[[Fleet], Any], columns: int = 0) -> Whole:
        """By fleet and age. `default` numbers a fleet's own ages from 0, or gives None."""
        columns = columns or len(self.ages)
        values = _whole(name, self._within(name, columns))
        if len(values) not in (0, self.given * columns):
            rows = self.config[name]
            raise InputError(
                f"SAM's {name} has {len(rows)} rows with {len(values)} values in all, but needs "
                f"{self.given} rows of {columns}: a row for each of "
                f"{', '.join(fleet.name for fleet in self.fleets[: self.given])}. Give the "
                "configuration of these data."
            )
        keys, filled = np.full((len(self.fleets), columns), -1), len(values) // columns
        keys[:filled] = values.reshape(filled, columns)
        for row, fleet in zip(keys[filled:], self.fleets[filled:], strict=True):
            if fleet.present and (own := default(fleet)) is not None:
                row[fleet.ages] = keys.max() + 1 + own
        self.written[name] = keys.tolist()
        return keys


def _whole(name: str, values: list[Any]) -> Whole:
    if wrong := [v for v in values if v is not None and (isinstance(v, str) or v % 1 != 0)]:
        raise InputError(f"SAM's {name} holds {wrong[0]!r}. Give whole numbers, or NA.")
    return np.array([-1 if value is None else value for value in values], dtype=np.int64)


def fleets_of(config: Config, stock: Stock) -> tuple[list[Fleet], int]:
    """In the order of the keys' rows; and how many of them the configuration covers."""
    stated = {fleet["name"]: fleet for fleet in stock.settings.get("sam_fleets", [])}
    own: dict[str, Fleet] = {}

    def add(name: str, kind: int, ages: Any) -> None:
        own[name] = Fleet(name, kind, np.asarray(ages), True, stated.get(name, {}))

    fleets, summed = stock.fleets, summed_ages(stock).any(axis=0)
    catches = {"catch": stock["catch_numbers"].values}
    if fleets is not None:
        catches = dict(
            zip(map(str, fleets["fleet"].values), fleets["catch_numbers"].values, strict=True)
        )
    elif len(lone := [name for name in stated if stated[name]["type"] == CATCH]) == 1:
        catches = {lone[0]: catches["catch"]}
    for name, numbers in catches.items():
        caught = (numbers > 0).any(axis=0)
        add(name, CATCH, np.flatnonzero(caught | summed if caught.any() else ~caught))
    for index in stock.indices:
        ages = index.values["age"].values - stock.ages[0] if index.has_ages else [0]
        add(index.name, SURVEY if index.has_ages else TOTAL, ages)
    # Files of formats 1 and 2 hold a total that depends on F here, and not as an index.
    for name in (name for name, fleet in stated.items() if fleet.get("values")):
        add(name, TOTAL, [0])
    for name in fleets["sum"].values if fleets is not None and "sum" in fleets.dims else ():
        add(str(name), SUM, np.arange(len(stock.ages)))

    names = [str(name) for name in entry(config, "fleetNames")] or list(stated) or list(own)
    if names[: len(catches)] != list(catches) or any(
        stated[name]["type"] == CATCH and name not in own for name in stated
    ):
        if config:
            raise InputError(
                f"SAM's configuration is for the fleets {', '.join(names)}, but the catch is of "
                f"{', '.join(catches)}. Give the configuration of these data with `config`."
            )
        names = list(own)
    listed = [own.pop(name, Fleet(name, SURVEY, np.arange(0), False)) for name in names]
    return listed + list(own.values()), len(listed)
