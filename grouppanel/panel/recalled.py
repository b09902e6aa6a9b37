"""Read a formula without the rows, from what it learnt of a Dask frame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.factors import Categories, Values
from grouppanel.panel.frames import Frame
from grouppanel.panel.reading import Reading
from grouppanel.panel.source import Learnt, Request, Source
from grouppanel.panel.times import TimeAxis, read_time

_NO_ROWS = np.empty(0, dtype=np.intp)


class Recalled(Reading):
    """A reading of an empty frame, whose factors have the whole frame's levels.

    Before anything is learnt, it still tells which columns the formula reads.
    """

    def __init__(
        self,
        request: Request,
        frame: Frame,
        scope: Mapping[str, Any],
        learnt: Learnt,
        units: pd.Index,
        *,
        trusted: bool = True,
    ) -> None:
        self.learnt, self._units = learnt, units
        super().__init__(request, frame, scope, trusted=trusted)

    def _implied_time(self, frame: Frame) -> None:
        return None

    def _read_units(self) -> tuple[IntArray, pd.Index]:
        self.namespace.column(self.unit_name)
        return _NO_ROWS, self._units

    def _read_time(self, name: str, step: Any = None) -> tuple[IntArray, TimeAxis]:
        self.namespace.column(name)
        if self.learnt.times is None:
            return _NO_ROWS, read_time(pd.Series([0], name=name))[1]
        return _NO_ROWS, read_time(self.learnt.times, step)[1]

    def _read_rows(self) -> None:
        self.state.update(self.learnt.state)
        self.means.update(self.learnt.means)
        self.rows, self.labels = None, {}
        self.values = {
            text: _without_rows(
                self.factor(self.expressions[text], dict(inputs.items()))
            )
            for text, inputs in self.learnt.examples.items()
        }

    def used_periods(self) -> tuple[IntArray, IntArray]:
        """Return the kept rows' codes into the periods that any partition uses."""
        sizes, period = self.learnt.period_sizes, self.layout.period
        assert sizes is not None and period is not None
        codes = np.cumsum(sizes > 0) - 1
        kept = period if self.rows is None else period[self.rows]
        return codes[kept], np.flatnonzero(sizes)

    def period_sizes(self, period: IntArray, weights: FloatArray | None) -> np.ndarray:
        """Return the weight of each period in use, over the whole frame."""
        sizes = self.learnt.period_sizes
        assert sizes is not None
        return sizes[sizes > 0]

    def mean_weight(self, text: str) -> float:
        """Return the mean of some weights over the whole frame."""
        return self.learnt.mean_weights[text]


def read_again(source: Source, units: pd.Index) -> Reading:
    """Return the reading that a design with these units was built from."""
    given = source.request, Frame(source.data), source.borrowed
    if source.learnt is None:
        return Reading(*given, trusted=source.trusted)
    return Recalled(*given, source.learnt, units, trusted=source.trusted)


def _without_rows(value: Values) -> Values:
    if isinstance(value, Categories):
        return replace(value, codes=_NO_ROWS)
    return replace(value, values=value.values[:0])
