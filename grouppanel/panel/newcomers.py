"""Read a frame's units as a panel of their own, through a fitted formula."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from grouppanel._errors import silenced
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import mundlak, weighting
from grouppanel.panel.design import Design, Sample
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.frames import Frame
from grouppanel.panel.labels import factorize, match_labels
from grouppanel.panel.layout import Layout
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import TRIALS
from grouppanel.panel.times import extend_axis
from grouppanel.panel.within import run_starts


@dataclass(frozen=True)
class Newcomers:
    """A frame, and where its rows stand. Without a unit column, every unit is -1.

    `encoder` reads the outcome and all else that a likelihood needs.
    """

    encoder: Encoder
    frame: Frame
    layout: Layout

    @classmethod
    def of(cls, encoder: Encoder, frame: Frame) -> Self:
        """Place the rows by unit and, if the frame has it, by time."""
        reading, fitted = encoder.reading, encoder.reading.layout
        unit, labels = np.full(len(frame), -1), fitted.units[:0]
        if reading.unit_name in frame:
            unit, labels = factorize(frame.column(reading.unit_name))
        if fitted.axis is None or str(reading.time_name) not in frame:
            return cls(encoder, frame, Layout(unit, labels))
        period, _, axis = extend_axis(fitted.axis, reading.time_column(frame))
        return cls(encoder, frame, Layout(unit, labels, period, axis))

    @property
    def is_new(self) -> BoolArray:
        """Mark the rows of units that the fit does not have."""
        known = match_labels(self.encoder.design.units, self.layout.units)
        return np.append(known, -1)[self.layout.unit] < 0

    @property
    def times(self) -> IntArray:
        """Each row's place in time: its period, or else its place in the frame."""
        period = self.layout.period
        return np.arange(len(self.frame)) if period is None else period

    @cached_property
    def _encoded(self) -> tuple[Rows, IntArray]:
        with silenced():  # a unit's rows are meant to be read together here
            return self.encoder.encode(self.frame)

    def observed(self, among: BoolArray | None = None) -> IntArray:
        """Return the complete rows, outcome included, by unit and then by time."""
        is_used = np.zeros(len(self.frame), dtype=bool)
        is_used[self._encoded[1]] = True
        is_used &= True if among is None else among
        placed = replace(self.layout, unit=np.where(is_used, self.layout.unit, -1))
        rows = placed.sorted_rows()
        return np.arange(len(self.frame)) if rows is None else rows

    def design(self, rows: IntArray) -> tuple[Design, IntArray]:
        """Return the design of some `observed` rows, and the codes of its units."""
        (encoded, positions), fitted = self._encoded, self.encoder.design
        some = encoded.take(np.searchsorted(positions, rows))
        starts = run_starts(self.layout.unit[rows])
        units = self.layout.unit[rows[starts[:-1]]]
        design = replace(
            fitted,
            y=outcomes(self.encoder, some),
            X=some.X,
            Z=some.Z,
            starts=starts,
            units=self.layout.units[units],
            sample=Sample(pd.RangeIndex(len(rows))),
            period=some.period,
            offset=some.offset,
            extra=some.extra,
            source=None,
        )
        return mundlak.with_own_terms(design, fitted), units


def outcomes(encoder: Encoder, rows: Rows) -> FloatArray:
    """Return the outcome of rows that an encoder read it for, coded as in the fit."""
    name = encoder.design.y_name
    values = encoder.as_outcomes(rows.extra[name])
    if TRIALS in rows.extra:
        return weighting.shares_of_trials(values, rows.extra[TRIALS], name)
    return values
