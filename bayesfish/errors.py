"""The errors and warnings that bayesfish raises on purpose."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. Each of `problems` says what was found, where, and what to do about it.

    Examples:
        >>> import bayesfish as bf
        >>> try:
        ...     bf.model("states-pace")
        ... except bf.InputError as error:
        ...     print(error.problems[0])
        There is no model or model file named 'states-pace'. Did you mean 'state-space'?
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class BayesfishWarning(UserWarning):
    """Something that the user should look at, though the work can go on.

    Examples:
        >>> import bayesfish as bf
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=bf.BayesfishWarning):
        ...     stock = bf.simulate_production(seed=1).stock
    """


class ConvergenceWarning(BayesfishWarning):
    """A fit failed its checks, so its numbers should not be used as they are.

    Examples:
        >>> import bayesfish as bf
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=bf.ConvergenceWarning):
        ...     fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock)
    """


def warn(text: str, kind: type[Warning] = BayesfishWarning) -> None:
    """Warn from the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("bayesfish."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, kind, level)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them all."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."
