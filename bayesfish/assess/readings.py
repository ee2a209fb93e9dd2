"""What a graph's code reads of its stock, so that the graph is only built again when it must be.

Our own blocks read through `read`, and their numbers become inputs of the tape. Whatever a user's
code reads directly is part of the graph's form. For another stock the readings are taken again, and
if the form is the same, so is the graph.
"""

from collections.abc import Callable
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

from bayesfish.data.stock import Stock
from bayesfish.inference.inputs import Input, with_symbols

_LABELS = ("name", "years", "ages", "has_ages", "plus_group", "fbar")


class Reading(NamedTuple):
    """`function(stock, *arguments)`."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    def __call__(self, stock: Stock) -> Any:
        return self.function(stock, *self.arguments)


class WatchedStock(Stock):
    """A stock that notes each `Reading` in `_readings`, and each input's symbol in `_symbols`."""

    def __init__(self, stock: Stock, symbol: Callable[[Input], Any]) -> None:
        own = {"_stock": stock, "_symbol": symbol, "_readings": {}, "_symbols": [], "_trees": {}}
        object.__getattribute__(self, "__dict__").update(own)

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own or name in ("__class__", "_read", "_note", "_gave_numbers"):
            return object.__getattribute__(self, name)
        if hasattr(Stock, name) or hasattr(own["_stock"], name):
            is_method = callable(getattr(Stock, name, None)) or name.startswith("__")
            self._note(name, _whole if is_method else attrgetter(name))
        return getattr(own["_stock"], name)

    def __getitem__(self, quantity: str) -> Any:
        self._note(f"[{quantity}]", methodcaller("__getitem__", quantity))
        return self._stock[quantity]

    def __contains__(self, quantity: object) -> bool:
        self._note(f"{quantity} in", methodcaller("__contains__", quantity))
        return quantity in self._stock

    def _note(self, name: str, function: Callable[[Stock], Any]) -> None:
        self._readings.setdefault(name, Reading(function))

    def _gave_numbers(self) -> bool:
        """Whether anything but labels was read directly."""
        direct = (name for name, reading in self._readings.items() if reading not in self._trees)
        return any(name not in _LABELS and not name.endswith(" in") for name in direct)

    def _read(self, reading: Reading, tree: Any = None) -> Any:
        """A reading whose `tree` is given is not noted, as whoever gives it takes it again."""
        if reading not in self._trees:
            if tree is None:
                self._readings[f"{reading.function.__name__} {len(self._readings)}"] = reading
                tree = reading(self._stock)

            def symbol(given: Input) -> Any:
                self._symbols.append(self._symbol(given))
                return self._symbols[-1]

            self._trees[reading] = with_symbols(tree, symbol)
        return self._trees[reading]


def _whole(stock: Stock) -> Any:
    return Unsplit(stock)


class Unsplit:
    """A value that belongs to a form as a whole."""

    def __init__(self, value: Any) -> None:
        self.value = value


def read(stock: Stock, function: Callable[..., Any], *arguments: Any) -> Any:
    """The tree `function(stock, *arguments)`, with symbols for its inputs."""
    from bayesfish.inference.pymc.expressions import symbol

    if isinstance(stock, WatchedStock):
        return stock._read(Reading(function, arguments))
    return with_symbols(function(stock, *arguments), symbol)


def unwatched(stock: Stock) -> Stock:
    """For what cannot change a graph, such as the words of an error."""
    return stock._stock if isinstance(stock, WatchedStock) else stock
