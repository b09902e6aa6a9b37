"""Compute the inputs of expressions on a whole frame, before any row is dropped."""

from collections.abc import Callable, Collection, Iterable

import numpy as np
import pandas as pd

from grouppanel._errors import Counted, PanelDataError, warn
from grouppanel._typing import BoolArray, IntArray
from grouppanel.panel import frames
from grouppanel.panel.expressions import Expression, Input
from grouppanel.panel.factors import TransformState, calculate, refuse_infinite
from grouppanel.panel.labels import match_labels
from grouppanel.panel.layout import Layout


class Inputs:
    """The columns of one frame, and their lags, leads, differences and means.

    `means` remembers each unit's or period's mean, so that it keeps that on new rows.
    """

    def __init__(
        self,
        column: Callable[[str], pd.Series],
        layout: Layout,
        state: TransformState,
        means: dict[str, pd.Series],
    ) -> None:
        self._column, self._layout = column, layout
        self._state, self._means = state, means
        self._computed: dict[str, pd.Series] = {}
        self._has_shifted = False

    def get(self, source: Input) -> pd.Series:
        """Return an input for every row of the frame."""
        if source.argument is None:
            return self._column(source.name)
        if source.name not in self._computed:
            values = self._panel_function(source)
            self._computed[source.name] = values.rename(source.name)
        return self._computed[source.name]

    def gaps(self, expressions: Iterable[Expression]) -> dict[str, BoolArray]:
        """Return the missing rows of each input that the expressions must have."""
        needed = {source.name: source for source in _required(expressions)}
        masks = {
            name: np.asarray(self.get(needed[name]).array.isna()) for name in needed
        }
        return {name: mask for name, mask in masks.items() if mask.any()}

    def column_gaps(self, expressions: Collection[Expression]) -> dict[str, BoolArray]:
        """Return the missing rows of each column, also those read through a lag."""
        sources, gaps = _required(expressions), self.gaps(expressions)
        columns = [source.name for source in sources if source.argument is None]
        nested = [source.argument for source in sources if source.argument is not None]
        plain = {name: gaps[name] for name in columns if name in gaps}
        return plain | (self.column_gaps(nested) if nested else {})

    def complete(self, expressions: Iterable[Expression]) -> BoolArray:
        """Mark the rows that have every input that the expressions must have."""
        complete = np.ones(len(self._layout.unit), dtype=bool)
        for mask in self.gaps(expressions).values():
            complete &= ~mask
        return complete

    def on_rows(
        self, expressions: Iterable[Expression], rows: IntArray | None
    ) -> dict[str, pd.Series]:
        """Return the expressions' inputs, by name, on the given rows."""
        sources = {s.name: s for e in expressions for s in e.inputs.values()}
        return {name: frames.take(self.get(sources[name]), rows) for name in sources}

    def argument(self, source: Input) -> pd.Series:
        """Return what a panel function is applied to, for every row of the frame."""
        argument = source.argument
        assert argument is not None
        if argument.tree is None:
            return self.get(next(iter(argument.inputs.values())))
        complete = self.complete([argument])
        rows = np.flatnonzero(complete)
        if not len(rows):
            return pd.Series(np.full(len(complete), np.nan))
        result = calculate(argument, self.on_rows([argument], rows), self._state)
        if not isinstance(result, pd.Series):
            raise PanelDataError(
                f"In {source.name}, {source.function} takes one column. Put it on the "
                f"inside, as in C({source.function}(x))."
            )
        if result.hasnans and not argument.handles_missing:
            fault, count = f"{argument.text} is undefined in", result.isna().sum()
            warn(Counted.of(fault, count, "row(s), which count as missing."))
        return take_or_missing(result, np.where(complete, np.cumsum(complete) - 1, -1))

    def _shifted_rows(self, periods: int, user: str) -> IntArray:
        if self._layout.axis is not None and not self._has_shifted:
            self._layout.axis.warn_if_in_doubt()
        self._has_shifted = True
        return self._layout.shifted_rows(periods, user)

    def _panel_function(self, source: Input) -> pd.Series:
        values, layout = self.argument(source), self._layout
        if source.function in ("lag", "lead"):
            periods = source.periods if source.function == "lag" else -source.periods
            return take_or_missing(values, self._shifted_rows(periods, source.name))
        if not frames.is_number(values):
            if frames.is_categorical(values):
                frames.refuse_numbers_as_text(values)
            raise PanelDataError(
                f"{source.name} needs numbers, not {values.dropna().iloc[:1].tolist()}."
            )
        numbers = frames.as_floats(values)
        refuse_infinite(numbers, str(values.name))
        if source.function == "diff":
            earlier = self._shifted_rows(source.periods, source.name)
            return pd.Series(numbers - np.append(numbers, np.nan)[earlier])
        codes, labels = layout.cells(source.function == "period_mean", source.name)
        means = layout.means(numbers, codes, len(labels))
        fitted = self._means.setdefault(source.name, pd.Series(means, labels))
        kept = np.append(fitted, np.nan)[match_labels(fitted.index, labels)]
        means = np.where(np.isnan(kept), means, kept)
        return pd.Series(np.append(means, np.nan)[codes])


def _required(expressions: Iterable[Expression]) -> list[Input]:
    return [s for e in expressions if not e.handles_missing for s in e.inputs.values()]


def take_or_missing(column: pd.Series, rows: IntArray) -> pd.Series:
    """Take rows, with a missing value where the row is -1."""
    if column.dtype == bool:
        column = column.astype("boolean")
    elif column.dtype.kind in "iu":  # floats would round long ids
        column = column.astype("Int64" if column.dtype.kind == "i" else "UInt64")
    return pd.Series(column.array.take(rows, allow_fill=True), name=column.name)
