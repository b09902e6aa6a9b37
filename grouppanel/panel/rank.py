"""Find the columns that earlier columns, or absorbed effects, already span."""

from collections.abc import Iterator, Sequence

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.batches import IN_CACHE, scattered
from grouppanel.numerics.elimination import independent_vectors
from grouppanel.panel.within import demean

# A column goes when less than this share of its spread is its own. That is above
# float32 rounding, and what is left can still be resolved from cross-products.
_TOLERANCE = 1e-6
_ROUNDING = 1e-12
_CLEARLY_INDEPENDENT = 1e-4


def _sample_proves_full_rank(columns: Sequence[FloatArray]) -> bool:
    """Try a few rows first: what is a column's own in them is its own in all."""
    n_rows, width = len(columns[0]), len(columns)
    if n_rows * width <= IN_CACHE:  # then all of them are quicker than choosing some
        sample = np.array(columns)
        products = sample @ sample.T
        squares = products.diagonal()
    else:
        rows = scattered(n_rows, 2000 + 4 * width)
        sample = np.array([column[rows] for column in columns])
        products = sample @ sample.T
        squares = np.array([column @ column for column in columns])
    if not squares.all() or sample.shape[1] < width:
        return False
    lengths = np.sqrt(squares)
    least = np.linalg.eigvalsh(products / lengths / lengths[:, None])[0]
    return bool(least > (2 * _TOLERANCE) ** 2)


class Span:
    """The geometry of some columns, after unit or period effects are taken out.

    `starts` absorbs unit effects, and `period` period effects.
    """

    def __init__(
        self,
        columns: Sequence[FloatArray],
        starts: IntArray | None = None,
        period: IntArray | None = None,
    ) -> None:
        self._columns, self._starts, self._period = columns, starts, period
        absorbs = starts is not None or period is not None
        self._full_rank = not columns or (
            not absorbs and _sample_proves_full_rank(columns)
        )
        if self._full_rank:
            return
        self._means = np.array([column.mean() for column in columns])
        self._spread = np.zeros(len(columns))
        self._period_effects = self._fit_period_effects()
        self._coordinates = self._find_coordinates()
        size = np.sqrt(len(columns[0])) * np.abs(self._means)
        self._threshold = np.maximum(_TOLERANCE * self._spread, _ROUNDING * size)

    def _fit_period_effects(self) -> FloatArray | None:
        period, starts = self._period, self._starts
        if period is None:
            return None
        sizes = np.bincount(period)
        centred = (c - mean for c, mean in zip(self._columns, self._means, strict=True))
        if starts is None:
            return np.array([np.bincount(period, c) for c in centred]) / sizes.clip(1)
        from scipy.sparse import csr_array

        weights = np.repeat(np.diff(starts) ** -0.5, np.diff(starts))
        seen = csr_array((weights, period, starts))
        normal = np.diag(sizes) - (seen.T @ seen).toarray()
        sums = np.array([np.bincount(period, demean(c, starts)) for c in centred])
        return sums @ np.linalg.pinv(normal, rcond=1e-12, hermitian=True)

    def _blocks(self) -> Iterator[FloatArray]:
        """Yield the centred, residualised columns, some rows at a time."""
        n_rows, width = len(self._columns[0]), len(self._columns)
        edges = np.arange(0, n_rows, max(IN_CACHE // width, 4 * width))
        if self._starts is not None:
            edges = np.unique(self._starts[np.searchsorted(self._starts, edges)])
        squares = np.zeros(width)
        for first, last in zip(edges, [*edges[1:], n_rows], strict=True):
            if first == last:
                continue
            block = np.array([column[first:last] for column in self._columns])
            block -= self._means[:, None]
            squares += np.einsum("ij,ij->i", block, block)
            if self._period_effects is not None and self._period is not None:
                block -= self._period_effects[:, self._period[first:last]]
            if self._starts is not None:
                low, high = np.searchsorted(self._starts, np.array([first, last]))
                block = demean(block.T, self._starts[low : high + 1] - first).T
            yield block
        self._spread = np.sqrt(squares)

    def _find_coordinates(self) -> FloatArray:
        """Return a small matrix whose columns have the same inner products."""
        gram = np.zeros((len(self._columns),) * 2)
        for block in self._blocks():
            gram += block @ block.T
        varies = self._spread > 0
        factor = np.zeros_like(gram)
        try:
            upper = np.linalg.cholesky(gram[np.ix_(varies, varies)]).T
            clear = all(np.diag(upper) > _CLEARLY_INDEPENDENT * self._spread[varies])
            factor[np.ix_(varies, varies)] = upper
        except np.linalg.LinAlgError:
            clear = False
        if not clear:  # the cross-products are too coarse to decide: use QR
            factor = np.zeros((0, len(gram)))
            for block in self._blocks():
                factor = np.asarray(np.linalg.qr(np.vstack([factor, block.T]), "r"))
        if self._starts is not None or self._period is not None:
            return factor
        return np.vstack([np.sqrt(len(self._columns[0])) * self._means, factor])

    def independent(self, order: Sequence[int]) -> list[int]:
        """Return those of `order` that the ones before them do not span."""
        if self._full_rank:
            return list(order)
        return independent_vectors(self._coordinates, self._threshold, order)

    def regress(self, n_leading: int) -> FloatArray:
        """Return the coefficients of the later columns on the `n_leading` first."""
        coefficients = np.zeros((n_leading, len(self._columns) - n_leading))
        if not self._full_rank and (kept := self.independent(range(n_leading))):
            basis, later = self._coordinates[:, kept], self._coordinates[:, n_leading:]
            lengths = np.linalg.norm(basis, axis=0)
            solution = np.linalg.lstsq(basis / lengths, later)[0]
            coefficients[kept] = solution / lengths[:, None]
        return coefficients
