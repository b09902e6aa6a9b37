"""What a summary says, as plain data. Results fill it in; this package formats it."""

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

Rank = Literal["leading", "ordinary", "minor"]


@dataclass(frozen=True)
class Table:
    """A titled frame. NaN prints as a blank, and a column named ``P>...`` as p-values.

    Attributes
    ----------
    source
        The result's attributes that hold the table, named when it is cut to fit a
        screen. A table without them always prints in full.
    rank
        A "leading" table is what the user asked about, and prints first. A "minor" one
        is left out before any other is cut.
    brief
        The estimates alone, in fewer rows, for when the frame is too long.
    """

    title: str
    frame: pd.DataFrame
    source: str = ""
    rank: Rank = "ordinary"
    brief: pd.DataFrame | None = None


@dataclass(frozen=True)
class Report:
    """A summary's parts.

    Attributes
    ----------
    facts
        Labels and values for the header, such as ``("Log-likelihood", -2217.9)``.
    notes
        Whole sentences: what a careful referee would ask. None is ever cut.
    """

    title: str
    facts: list[tuple[str, object]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
