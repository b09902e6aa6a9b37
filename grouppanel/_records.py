"""Frozen records: the only classes that a saved file may contain.

A record's name and field names are part of the file format, so a record holds what a
result means, in the user's units, and never a solver's state. A new field needs a
default; any other change needs a format version and a migration in ``storage/``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TypeVar, dataclass_transform

_Class = TypeVar("_Class", bound=type)

RECORDS: dict[str, type] = {}
# Metadata for a field that files leave out. It loads as its default.
UNSAVED = {"saved": False}


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def record(name: str) -> Callable[[_Class], _Class]:
    """Make a class a frozen dataclass that is saved under `name`.

    Fields may hold None, numbers, text, NumPy arrays, pandas objects, other
    records, and tuples, lists and dicts of these.
    """

    def register(cls: _Class) -> _Class:
        dataclass(frozen=True, eq=False)(cls)
        RECORDS[name] = cls
        return cls

    return register


def saved_fields(cls: type) -> list[str]:
    """Return the names of the fields of a record that a file holds."""
    return [each.name for each in fields(cls) if each.metadata.get("saved", True)]
