"""Ways to refuse bad input: with all of its problems at once, and each with its place."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

from bayesfish._limits import MAX_ITERATION_YEARS, check_limit
from bayesfish.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def gather(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Work on every item, and raise the problems of them all at once."""
    results, problems = [], []
    for item in items:
        try:
            results.append(work(item))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return results


def together(*steps: Callable[[], Any]) -> list[Any]:
    """Take every step, and raise the problems of them all at once."""
    return gather(lambda step: step(), steps)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the place in front of each problem that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{place}: {p}" if place else p for p in error.problems)) from None


def require_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    check_limit(int(value), MAX_ITERATION_YEARS, name, "Ask for fewer.")
    return int(value)
