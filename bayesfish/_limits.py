"""Stated limits, far above real use, so that a slip is refused before it fills the memory."""

from bayesfish.errors import InputError

MAX_FILE_BYTES = 100_000_000
MAX_CELLS = 5_000_000
MAX_YEARS = 1_000
MAX_AGES = 200
MAX_INDICES = 200
MAX_PARAMETERS = 10_000
MAX_FORMULA_DEPTH = 30
MAX_DRAWN_VALUES = 500_000_000
MAX_ITERATION_YEARS = 100_000_000


def check_limit(count: int, limit: int, what: str, cure: str) -> None:
    """Refuse `count` of `what` (a plural, such as "years") past `limit`."""
    if count > limit:
        raise InputError(f"There are {count:,} {what}, and the limit is {limit:,}. {cure}")
