"""Per-unit statistics: all that least squares and Gaussian models need of the rows.

A unit has the columns Z (q of them) and ``W = [X y]`` (k = p + 1), with each row
multiplied by the root of its weight. Rotating its rows onto the span of Z leaves

* ``R`` (q x q, upper triangular), with ``R'R = Z'Z``,
* ``C`` (q x k), the part of W in that span, with ``R'C = Z'W``,
* ``E = W'W - C'C`` (k x k), the cross-products of what Z cannot explain.

They come from the rows and not from a subtraction, so they keep their digits when units
differ far more than their rows do. A unit whose Z lacks full rank has zero rows in R
and C. The unit axis is last, so that a loop over units reads adjacent numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from grouppanel._parallel import map_batches
from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.panel._statistics import rotate_units
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.weighting import product
from grouppanel.panel.within import starts_of


@dataclass(frozen=True)
class UnitStatistics:
    """R, C and E of some units, in the notation above."""

    R: FloatArray  # (q, q, N)
    C: FloatArray  # (q, k, N)
    E: FloatArray  # (k, k), summed over the units
    between: FloatArray  # (k, k) C'C, summed over the units
    counts: IntArray  # (N,) rows, less one for an absorbed intercept
    within_df: IntArray  # (N,) `counts` less the rank of Z
    unit_E: FloatArray | None = None  # (k, k, N)
    E_roots: FloatArray | None = None  # (., k): see `root_starts`

    @property
    def q(self) -> int:
        """The number of columns in Z."""
        return self.C.shape[0]

    @property
    def p(self) -> int:
        """The number of columns in X."""
        return self.C.shape[1] - 1

    @property
    def n_units(self) -> int:
        """The number of units."""
        return self.C.shape[2]

    @property
    def root_starts(self) -> IntArray:
        """Where each unit's rows of `E_roots` start; their cross-products are its E."""
        return starts_of(np.minimum(self.counts, self.p + 1))

    def as_rows(self) -> FloatArray:
        """Return each unit's q rows ``[R C]``, which stand for its own but for E."""
        blocks = np.empty((self.n_units, self.q, self.q + self.p + 1))
        np.concatenate([self.R, self.C], axis=1, out=blocks.transpose(1, 2, 0))
        return blocks.reshape(-1, blocks.shape[2])

    @staticmethod
    def join(parts: Sequence["UnitStatistics"]) -> "UnitStatistics":
        """Return the statistics of disjoint sets of units that were scaled alike."""

        def joined(field: str, axis: int = -1) -> np.ndarray:
            return np.concatenate([getattr(part, field) for part in parts], axis)

        return UnitStatistics(
            joined("R"),
            joined("C"),
            np.sum([part.E for part in parts], axis=0),
            np.sum([part.between for part in parts], axis=0),
            joined("counts"),
            joined("within_df"),
            None if parts[0].unit_E is None else joined("unit_E"),
            None if parts[0].E_roots is None else joined("E_roots", axis=0),
        )


def stacked_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the sum over units of left'right, with the unit axis last."""
    return np.matmul(left, right.transpose(0, 2, 1)).sum(axis=0)


def statistics_of(design: Design, **options: Any) -> UnitStatistics:
    """Return `unit_statistics` of a design, with its weights."""
    return unit_statistics(
        design.Z,
        design.X,
        design.y,
        design.starts,
        weights=design.row_weights,
        unit_weights=design.unit_weights,
        nobs=design.unit_nobs,
        **options,
    )


def unit_statistics(
    Z: FloatArray,
    X: FloatArray,
    y: FloatArray,
    starts: IntArray,
    *,
    weights: FloatArray | None = None,
    unit_weights: FloatArray | None = None,
    nobs: IntArray | None = None,
    scaling: Scaling | None = None,
    demean: bool = False,
    keep: Literal["unit_E", "E_roots"] | None = None,
    n_jobs: int = 1,
) -> UnitStatistics:
    """Return the statistics of the units, in one pass over their rows.

    Parameters
    ----------
    Z, X, y, starts
        As in a `Design`.
    weights
        A positive weight for each row.
    unit_weights
        One for each unit. It multiplies the unit's part in `E` and `between`.
    nobs
        Each unit's number of rows in the sample, if those given only stand in for them.
    scaling
        How to centre and scale the columns as they are read.
    demean
        Absorb an intercept for each unit, by taking out its weighted means.
    keep
        Keep each unit's E too: as it is, or as a root, which is smaller in a panel
        with fewer periods than columns.
    """
    q, k, n_units = Z.shape[1], X.shape[1] + 1, len(starts) - 1
    check_size(
        f"Cross-products for {n_units:,} units",
        n_units * (q * (q + k) + (k * k if keep == "unit_E" else 0)),
        MAX_CELLS,
        "Use fewer columns, or a sample of the units.",
    )
    counts = np.diff(starts) - demean
    root_starts = starts_of(np.minimum(counts, k)) if keep == "E_roots" else None
    statistics = UnitStatistics(
        R=np.zeros((q, q, n_units)),
        C=np.empty((q, k, n_units)),
        E=np.zeros((k, k)),
        between=np.zeros((k, k)),
        counts=counts,
        within_df=counts.copy(),
        unit_E=np.empty((k, k, n_units)) if keep == "unit_E" else None,
        E_roots=None if root_starts is None else np.zeros((root_starts[-1], k)),
    )
    Z, X, y = np.asfortranarray(Z), np.asfortranarray(X), np.ascontiguousarray(y)
    shift = np.zeros(q + k) if scaling is None else scaling.shift
    scale = np.ones(q + k) if scaling is None else scaling.scale
    if unit_weights is not None:
        weights = product(weights, np.repeat(unit_weights, np.diff(starts)))

    def rotate(units: slice) -> tuple[FloatArray, FloatArray]:
        R, C, E = statistics.R[..., units], statistics.C[..., units], np.zeros((k, k))
        unit_E, E_roots = statistics.unit_E, statistics.E_roots
        if unit_E is not None:
            unit_E = unit_E[..., units]
        if E_roots is not None and root_starts is not None:
            E_roots = E_roots[root_starts[units.start] : root_starts[units.stop]]
        bounds = starts[units.start : units.stop + 1]
        rotate_units(
            Z.T, X.T, y, weights, bounds, shift, scale, demean, R, C, E, unit_E, E_roots
        )
        statistics.within_df[units] -= (R.diagonal().T != 0).sum(axis=0)
        return E if E_roots is None else E_roots.T @ E_roots, stacked_product(C, C)

    products_each = len(y) * (q + k) ** 2 / n_units
    runs = list(batches(n_units, products_each, 2 * IN_MEMORY))
    for E, between in map_batches(rotate, runs, n_jobs):
        statistics.E[:] += E
        statistics.between[:] += between
    if unit_weights is not None:
        roots = np.sqrt(unit_weights)
        statistics.R[:] /= roots
        statistics.C[:] /= roots
        if statistics.unit_E is not None:
            statistics.unit_E[:] /= unit_weights
        if statistics.E_roots is not None:
            statistics.E_roots[:] /= roots.repeat(np.minimum(counts, k))[:, None]
    return statistics if nobs is None else _with_counts(statistics, nobs - demean)


def _with_counts(statistics: UnitStatistics, counts: IntArray) -> UnitStatistics:
    """Return the statistics of units that have more rows than those that gave them."""
    more = counts - statistics.counts
    if not more.any():
        return statistics
    larger = replace(statistics, counts=counts, within_df=statistics.within_df + more)
    if (roots := statistics.E_roots) is None:
        return larger
    given, wanted = statistics.root_starts, larger.root_starts
    places = np.arange(len(roots)) + np.repeat((wanted - given)[:-1], np.diff(given))
    padded = np.zeros((wanted[-1], roots.shape[1]))
    padded[places] = roots
    return replace(larger, E_roots=padded)
