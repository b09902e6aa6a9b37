"""The pooled regression of a loss, read a few units at a time to bound memory.

Its columns are [Z X y], held as the rows of an array. Period effects get no columns.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import IndexFamily
from grouppanel.numerics.batches import batches
from grouppanel.numerics.elimination import COLLINEAR, independent_vectors
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import product, take, weighted
from grouppanel.panel.within import demean, unit_sums
from grouppanel.quasibayes.kernels._sampler import BLOCK_SIZE


class Batch(NamedTuple):
    """The rows of some adjacent units. `starts` counts from the first of those rows."""

    units: slice
    rows: slice
    starts: IntArray
    period: IntArray | None  # None unless the groups have period effects
    weights: FloatArray | None = None  # of the rows
    unit_weights: FloatArray | None = None

    @property
    def total_weights(self) -> FloatArray | None:
        """The rows' weights times their units'."""
        if self.unit_weights is None:
            return self.weights
        return product(self.weights, self.unit_weights[self.unit])

    @property
    def masses(self) -> np.ndarray:
        """The sum of each unit's rows' weights."""
        if self.weights is None:
            return np.diff(self.starts)
        return unit_sums(self.weights, self.starts)

    @property
    def unit(self) -> IntArray:
        """Each row's unit, from 0."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


def n_period_effects(design: Design) -> int:
    """Return how many of a group's effects are those of periods."""
    return design.n_periods if design.varying_periods else 0


def unit_batches(design: Design) -> Iterator[Batch]:
    """Cover the units in whole blocks of the kernels."""
    width = design.Z.shape[1] + design.X.shape[1] + 1
    height = max(design.n_rows / design.n_units, len(design.varying_names))
    period = design.period if design.varying_periods else None
    for units in batches(design.n_units, width * height, multiple=BLOCK_SIZE):
        starts = design.starts[units.start : units.stop + 1]
        rows = slice(starts[0], starts[-1])
        yield Batch(
            units,
            rows,
            starts - starts[0],
            None if period is None else period[rows],
            take(design.row_weights, rows),
            take(design.unit_weights, units),
        )


def absorb(design: Design, batch: Batch, columns: FloatArray) -> FloatArray:
    """Take any EntityEffects out of a batch's columns."""
    if not design.entity_effects:
        return columns
    return demean(columns.T, batch.starts, batch.weights).T


class Instruments:
    """A design's instruments: their `names`, and the `gram_root` of any `fitted`."""

    def __init__(self, design: Design, fitted: Design | None = None) -> None:
        names = list(design.extra_names["instruments"])
        first = int(design.entity_effects and names[:1] == [INTERCEPT])  # absorbed
        self.names = names[first:]
        self._design, self._values = design, design.extra["instruments"][:, first:]
        if fitted is None:
            self.root: FloatArray = gram_root(
                (b, self._read(b)) for b in unit_batches(design)
            )
        else:
            self.root = Instruments(fitted).root
        lengths = np.linalg.norm(self.root, axis=0)
        lengths[lengths == 0] = 1.0
        # A sample of the units may lack some instrument, hence the pseudo-inverse.
        self._whiten = np.linalg.pinv(self.root / lengths, COLLINEAR).T / lengths

    def _read(self, batch: Batch) -> FloatArray:
        return absorb(self._design, batch, self._values[batch.rows].T)

    def orthonormal(self, batch: Batch) -> FloatArray:
        """Return a batch's columns, made orthonormal over the whole panel."""
        return self._whiten @ self._read(batch)


class Regression:
    """The linear regression whose fit sets a loss's working coordinates.

    Its y is the family's working outcome, less the offset. With instruments, a unit's
    T rows become one for each orthonormal instrument: sqrt(T) times its mean moments.
    The squared loss of those is the GMM loss.
    """

    def __init__(
        self, design: Design, family: IndexFamily, fitted: Design | None = None
    ) -> None:
        self.design, self._outcome = design, family.working_outcome(design.y)
        has_instruments = "instruments" in family.options
        self._instruments = Instruments(design, fitted) if has_instruments else None

    def __iter__(self) -> Iterator[tuple[Batch, FloatArray]]:
        design = self.design
        for batch in unit_batches(design):
            y = self._outcome(design.y[batch.rows])
            if design.offset is not None:
                y = y - design.offset[batch.rows]
            columns = np.vstack([design.Z[batch.rows].T, design.X[batch.rows].T, y])
            columns = absorb(design, batch, columns)
            if self._instruments is None:
                yield batch, columns
                continue
            instruments = weighted(
                self._instruments.orthonormal(batch).T, batch.weights
            ).T
            sums = [unit_sums((z * columns).T, batch.starts).T for z in instruments]
            moments = np.stack(sums, axis=2) / np.sqrt(batch.masses)[:, None]
            starts = len(instruments) * np.arange(len(batch.starts))
            yield (
                batch._replace(starts=starts, weights=None),
                moments.reshape(len(columns), -1),
            )


def gram_root(pieces: Iterable[tuple[Batch, FloatArray]]) -> FloatArray:
    """Return the upper triangle R with R'R the mean of v v', given pieces of V'."""
    root, n_rows = None, 0.0
    for batch, piece in pieces:
        weights = batch.total_weights
        n_rows += piece.shape[1] if weights is None else weights.sum()
        piece = piece if weights is None else piece * np.sqrt(weights)
        above = np.zeros((len(piece),) * 2) if root is None else root
        root = np.linalg.qr(np.vstack([above, piece.T]), mode="r")
    assert root is not None
    return root * np.where(np.diag(root) < 0, -1.0, 1.0)[:, None] / np.sqrt(n_rows)


def first_collinear(root: FloatArray) -> int | None:
    """Return the first column that the earlier ones span, if there is one."""
    kept = independent_vectors(root, COLLINEAR * np.linalg.norm(root, axis=0))
    return min(set(range(len(root))) - set(kept), default=None)
