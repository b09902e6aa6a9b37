"""Period dummies among the columns of X, whose products need only the rows' periods.

A row is in one dummy at most, so a pass over the rows costs the same however many
periods there are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.numerics.batches import batches
from grouppanel.panel.design import Design

_FEWEST = 3  # that repay the bookkeeping


def _is_dummy(column: FloatArray, is_in: BoolArray, low: float, high: float) -> bool:
    return not (((column == high) != is_in).any() or ((column == low) == is_in).any())


@dataclass(frozen=True)
class PeriodDummies:
    """X's columns from the `first` on: each a constant, plus 1 in its own period."""

    first: int
    constants: FloatArray
    places: IntArray  # (n,) each row's dummy; -1 if it has none

    @classmethod
    def find(cls, design: Design) -> Self | None:
        """Return them, judging by the values: a column's name may outlive those."""
        X, period, p = design.X, design.period, len(design.x_names)
        if period is None or min(p, design.n_periods) < _FEWEST:
            return None
        some_row = np.full(design.n_periods, -1)
        some_row[period] = np.arange(design.n_rows)
        seen = np.flatnonzero(some_row >= 0)
        narrow = period.astype(np.min_scalar_type(design.n_periods))  # quicker to read
        periods: list[int] = []
        constants: list[float] = []
        for column in X.T[::-1]:
            values = column[some_row[seen]]
            low, high, t = values.min(), values.max(), int(seen[values.argmax()])
            if abs(high - low - 1) > 1e-15 or t in periods:
                break
            if not all(
                _is_dummy(column[rows], narrow[rows] == t, low, high)
                for rows in batches(design.n_rows, 2)
            ):
                break
            periods.insert(0, t)
            constants.insert(0, low)
        if len(periods) < _FEWEST:
            return None
        places = np.full(design.n_periods, -1)
        places[periods] = np.arange(len(periods))
        return cls(p - len(periods), np.array(constants), places[period])

    def times(self, common: FloatArray, rows: slice) -> FloatArray:
        """Return their part of ``X[rows] @ common``."""
        own = common[self.first :]
        return (np.append(own, 0.0) + own @ self.constants)[self.places[rows]]
