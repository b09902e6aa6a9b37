"""Run a function on every partition, and let them warn or fail with one voice."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple
from uuid import uuid4

import dask
from dask.delayed import Delayed, delayed

from grouppanel._errors import Counted, PanelDataError, silenced, warn
from grouppanel._parallel import single_threaded_blas

_FAN_IN = 8


class Outcome(NamedTuple):
    """What a task returned, and the warnings that it held back; or its error."""

    value: Any
    warnings: list[str]
    error: str | None = None


def shared(value: Any) -> Delayed:
    """Return a value that many tasks read, and that each worker is sent once."""
    return delayed(value, name=f"shared-{uuid4().hex}", traverse=False)


def attempt(function: Callable[..., Any], *arguments: Any) -> Outcome:
    """Call a function, on a worker."""
    with silenced() as warnings, single_threaded_blas:
        try:
            return Outcome(function(*arguments), warnings)
        except PanelDataError as error:
            return Outcome(None, warnings, error.args[0])


def attempts(
    function: Callable[..., Any], parts: Iterable[Delayed], *arguments: Any
) -> list[Delayed]:
    """Return the `Outcome` of ``function(part, *arguments)`` for each part."""
    task = delayed(attempt, name=function.__name__.strip("_"), pure=False)
    return [task(function, part, *arguments) for part in parts]


def run(
    function: Callable[..., Any], parts: Iterable[Delayed], *arguments: Any
) -> list[Any]:
    """Return ``function(part, *arguments)`` for each part, or raise for them all."""
    with silenced():
        return settled(dask.compute(*attempts(function, parts, *arguments)))


def settled(outcomes: Sequence[Outcome]) -> list[Any]:
    """Return the outcomes' values, after raising any error and giving any warnings."""
    if errors := _added_up([o.error] for o in outcomes if o.error is not None):
        raise PanelDataError(errors[0])
    for message in _added_up(outcome.warnings for outcome in outcomes):
        warn(message)
    return [outcome.value for outcome in outcomes]


def _added_up(messages_by_part: Iterable[list[str]]) -> list[str]:
    """Return each message once, with the count of rows in all the parts."""
    found: dict[str, str] = {}
    for messages in messages_by_part:
        for message in dict.fromkeys(messages):
            if not isinstance(message, Counted):
                found[message] = message
                continue
            fault, count, rest = message.parts
            if isinstance(earlier := found.get(fault), Counted):
                count, rest = count + earlier.parts[1], earlier.parts[2]
            found[fault] = Counted.of(fault, count, rest)
    return [str(message) for message in found.values()]


def reduced(merge: Callable[[list[Any]], Any], parts: Sequence[Delayed]) -> Delayed:
    """Merge parts a few at a time, in their order, so that no task holds them all."""
    while True:
        starts = range(0, len(parts), _FAN_IN)
        parts = [delayed(merge)(list(parts[at : at + _FAN_IN])) for at in starts]
        if len(parts) == 1:
            return parts[0]


def exchanged(
    parts: Sequence[Delayed],
    targets: Sequence[Sequence[int]],
    split: Callable[..., Sequence[Any]],
    join: Callable[[list[Any]], Any],
    *arguments: Any,
) -> dict[int, Delayed]:
    """Send pieces of each part to its `targets`, and join those that arrive there.

    ``split(part, its targets, *arguments)`` returns one piece for each.
    """
    arriving: dict[int, list[Delayed]] = {}
    for part, reached in zip(parts, targets, strict=True):
        pieces = delayed(split, nout=len(reached))(part, list(reached), *arguments)
        for target, piece in zip(reached, pieces, strict=True):
            arriving.setdefault(target, []).append(piece)
    return {target: delayed(join)(arriving[target]) for target in sorted(arriving)}
