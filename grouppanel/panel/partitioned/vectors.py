"""Exact summaries of a vector whose parts stay on the workers."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.partitioned import tasks

_PROBES = 64  # from each part, for each quantile, in each round


class Vector:
    """Finite numbers, in parts that are each sorted."""

    def __init__(self, parts: Sequence[Delayed]) -> None:
        self._parts = parts

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return ``function(part, *arguments)`` for each part."""
        return tasks.run(function, self._parts, *map(tasks.shared, arguments))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the sum of those."""
        return np.sum(self.map(function, *arguments), axis=0)

    @cached_property
    def size(self) -> int:
        """The number of values."""
        return int(self.total(len))

    def mean(self) -> float:
        """Return their mean."""
        return float(self.total(np.sum) / self.size)

    def squares(self, centre: float) -> float:
        """Return their sum of squares about a number."""
        return float(self.total(_squares, centre))

    def between(self, low: float, high: float) -> "Vector":
        """Return the values that lie in a closed interval."""
        return Vector([delayed(_between)(part, low, high) for part in self._parts])

    def quantiles(self, levels: Any) -> FloatArray:
        """Return quantiles, interpolated as NumPy and pandas do by default."""
        places = np.asarray(levels, dtype=np.float64) * (self.size - 1)
        ranks = np.array([np.floor(places), np.ceil(places)], dtype=np.intp)
        below, above = self._order_statistics(ranks.ravel()).reshape(ranks.shape)
        return below + (places - ranks[0]) * (above - below)

    def _order_statistics(self, ranks: IntArray) -> FloatArray:
        """Narrow an open interval about each, until one of its probes is the value."""
        low, high = np.full(len(ranks), -np.inf), np.full(len(ranks), np.inf)
        found = np.full(len(ranks), np.nan)
        while (is_open := np.isnan(found)).any():
            offered = self.map(_probes, low[is_open], high[is_open])
            probes = np.unique(np.concatenate(offered))
            n_below, n_up_to = self.total(_ranks_of, probes)
            at = np.searchsorted(n_up_to, ranks, side="right")
            is_hit = np.append(n_below, self.size)[at] <= ranks
            found[is_hit] = probes[at[is_hit]]
            low = np.maximum(low, np.append(-np.inf, probes)[at])
            high = np.minimum(high, np.append(probes, np.inf)[at])
        return found


def _between(values: FloatArray, low: float, high: float) -> FloatArray:
    return values[(values >= low) & (values <= high)]


def _squares(values: FloatArray, centre: float) -> float:
    return float(((values - centre) ** 2).sum())


def _probes(values: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return evenly spread values from inside each interval."""
    firsts, ends = values.searchsorted(low, "right"), values.searchsorted(high, "left")
    places = np.linspace(firsts, ends - 1, _PROBES)[:, ends > firsts]
    return np.unique(values[np.rint(places).astype(np.intp)])


def _ranks_of(values: FloatArray, probes: FloatArray) -> IntArray:
    return np.array([values.searchsorted(probes, side) for side in ("left", "right")])
