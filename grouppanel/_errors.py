"""The package's errors and warnings, and the option checks that raise them."""

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

_Choice = TypeVar("_Choice")
_PACKAGE = str(Path(__file__).parent)
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class PanelDataError(ValueError):
    """The data, the formula or an option cannot be used as given.

    Examples
    --------
    >>> import grouppanel as gp
    >>> issubclass(gp.PanelDataError, ValueError)
    True
    """


class PanelWarning(UserWarning):
    """The model was fitted, but something was dropped or deserves a second look.

    Examples
    --------
    >>> import warnings
    >>> import grouppanel as gp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", gp.PanelWarning)
    """


class ConvergenceWarning(PanelWarning):
    """An optimiser or a sampler stopped short of its criterion.

    Examples
    --------
    >>> import warnings
    >>> import grouppanel as gp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gp.ConvergenceWarning)
    """


class Counted(str):
    """A message with a count of rows in it, which a frame's partitions can add up."""

    parts: tuple[str, int, str]

    @classmethod
    def of(cls, before: str, count: int, after: str) -> "Counted":
        """Return the three parts as one text, with spaces between them."""
        message = cls(f"{before} {count:,} {after}")
        message.parts = before, int(count), after
        return message


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Hold back our warnings in this thread, in the list that this yields."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = PanelWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or nothing."""
    by_lower = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.55)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: Any, choices: Collection[_Choice]) -> _Choice:
    """Return `value` if it is one of `choices`."""
    for choice in choices:
        if value is choice or (isinstance(value, str) and value == choice):
            return choice
    listed = ", ".join(repr(choice) for choice in choices)
    raise PanelDataError(
        f"{option}={value!r} is not one of {listed}.{suggestion(value, choices)}"
    )


def check_count(option: str, value: Any, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise PanelDataError(
            f"{option}={value!r} must be a whole number of at least {minimum}."
        )
    return int(value)


def check_between(
    option: str, value: Any, low: float = 0.0, high: float = math.inf
) -> float:
    """Return `value` if it is a number strictly between `low` and `high`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not low < value < high:
        bounds = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        raise PanelDataError(f"{option}={value!r} must be a finite number {bounds}.")
    return float(value)
