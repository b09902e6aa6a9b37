r"""Clusters in one or two columns: their sandwich, and their resamples.

With two, the sandwich is that by the first, plus that by the second, less that by their
combinations (Cameron, Gelbach and Miller, 2011). Each has its own G / (G - 1). The
smaller of the two counts is the G of `cluster_factor` and of the degrees of freedom, so
each sandwich here comes with its own ratio over that one's.

Without ``cluster=`` the units are the clusters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.inference.covariance import cluster_factor, cluster_totals, sandwich
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.labels import compact
from grouppanel.panel.within import starts_of, take_units, varies_within


class _Way(NamedTuple):
    sign: float
    codes: IntArray  # by row, from 0 and without gaps
    size: int  # the number of clusters


@dataclass(frozen=True)
class Clusters:
    """Each row's code in each column, for units that have the rows `starts` marks."""

    columns: Mapping[str, IntArray]
    starts: IntArray

    @classmethod
    def of(cls, design: Design) -> Self:
        """Return a design's."""
        return cls(design.clusters, design.starts)

    @cached_property
    def _ways(self) -> list[_Way]:
        ways = []
        for codes in self.columns.values():
            codes, used = compact(codes, codes.max() + 1)
            ways.append(_Way(1.0, codes, len(used)))
        if len(ways) == 2:
            pairs = ways[0].codes * ways[1].size + ways[1].codes
            used, codes = np.unique(pairs, return_inverse=True)
            ways.append(_Way(-1.0, codes, len(used)))
        return ways

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.starts) - 1

    @property
    def counts(self) -> dict[str, int]:
        """The number of clusters in each column."""
        return {
            name: way.size for name, way in zip(self.columns, self._ways, strict=False)
        }

    @property
    def count(self) -> int:
        """G."""
        return min(self.counts.values(), default=self.n_units)

    @cached_property
    def crossing(self) -> list[str]:
        """The columns that change within some unit."""
        return [n for n, c in self.columns.items() if varies_within(c, self.starts)]

    @cached_property
    def nesting(self) -> "Clusters":
        """The clusters of the other columns."""
        kept = {n: c for n, c in self.columns.items() if n not in self.crossing}
        return Clusters(kept, self.starts) if self.crossing else self

    def factor(self, design: Design, n_coefficients: int, n_of_units: int = 0) -> float:
        """Return `cluster_factor`, whose k leaves out what is nested in the clusters.

        To `n_coefficients` it adds the absorbed levels that are not nested. If the
        units are not either, it adds the `n_of_units` further effects that they have,
        and those of ``EntityEffects``.
        """
        count = n_coefficients + levels.count_swept(design, is_clustered=True)
        if self.crossing and not self.nesting.columns:
            count += n_of_units + design.n_units * design.entity_effects
        return cluster_factor(self.count, design.nobs, count)

    def refuse_crossing(self, user: str, remedy: str = "") -> None:
        """Refuse clusters that split a unit."""
        if self.crossing:
            raise PanelDataError(
                f"{user} needs the units nested in the clusters, but "
                f"{self.crossing[0]} changes within a unit. "
                + (remedy or "GFE and WorkerFirmGFE take any clusters.")
            )

    def unit_codes(self) -> IntArray:
        """Return each unit's cluster, in the nesting column that has the fewest."""
        ways = self.nesting._ways
        if not ways:
            return np.arange(self.n_units)
        return min(ways, key=lambda way: way.size).codes[self.starts[:-1]]

    def unit_totals(self, values: FloatArray) -> FloatArray:
        """Add up the units' values by `unit_codes`."""
        is_plain = not self.nesting.columns
        return values if is_plain else cluster_totals(values, self.unit_codes())

    def _combined(self, influence: Any, rows: IntArray | slice) -> FloatArray:
        def ratio(count: int) -> float:
            return count / max(count - 1, 1)

        total: Any = 0.0
        for sign, codes, count in self._ways:
            scale = sign * ratio(count) / ratio(self.count)
            total += scale * sandwich(influence, codes[rows])
        return without_negative_variances(total)

    def of_units(self, influence: Any) -> FloatArray:
        """Return the sandwich of the units' influence, by the `nesting` columns."""
        nesting = self.nesting
        if not nesting.columns:
            return sandwich(influence)
        return nesting._combined(influence, self.starts[:-1])

    def of_rows(self, influence: Any) -> FloatArray:
        """Return that of the rows' influence, by all the columns."""
        return self._combined(influence, slice(None))

    @property
    def shrinkage(self) -> float:
        """How much more centring takes from clusters' variance than from units'."""
        n_units, count = self.n_units, self.nesting.count
        if count == n_units:
            return 1.0
        return count / (count - 1) * (n_units - 1) / n_units if count > 1 else np.nan

    def draw(self, rng: np.random.Generator) -> IntArray:
        """Return the sorted units of a resample of whole clusters.

        Two columns are drawn apart, and a unit is copied as often as the product of
        its clusters' draws (Owen, 2007).
        """
        if not self.columns:
            return np.sort(rng.integers(self.n_units, size=self.n_units))
        while True:
            copies = np.ones(self.n_units, dtype=np.intp)
            for _, codes, count in self._ways[:2]:
                drawn = np.bincount(rng.integers(count, size=count), minlength=count)
                copies *= drawn[codes[self.starts[:-1]]]
            if copies.any():
                return np.repeat(np.arange(self.n_units), copies)

    def take_units(self, units: IntArray) -> "Clusters":
        """Return the clusters of some of the units."""
        if not self.columns:
            return Clusters({}, starts_of(np.diff(self.starts)[units]))
        rows, starts = take_units(self.starts, units)
        return Clusters({name: c[rows] for name, c in self.columns.items()}, starts)


def without_negative_variances(cov: FloatArray) -> FloatArray:
    """If a variance is negative, as a two-way one can be, zero the negative roots."""
    known = np.flatnonzero(np.isfinite(cov.diagonal()) & (cov.diagonal() != 0))
    if (cov.diagonal()[known] > 0).all():
        return cov
    block, scales = np.ix_(known, known), np.sqrt(np.abs(cov.diagonal()[known]))
    values, axes = np.linalg.eigh(cov[block] / np.outer(scales, scales))
    root, cov = scales[:, None] * axes * np.sqrt(values.clip(0)), cov.copy()
    cov[block] = root @ root.T
    return cov
