"""The information matrix of the variance parameters, solved in linear time.

Its *head* is the few parameters that all units share. Its *tail* is one error variance
for each unit, which meets the others only through the fixed coefficients. The whole is
an arrow plus a term of low rank::

    [ corner   border' ]            [ U_head ] [ U_head ]'
    [ border   diag    ]  +  sign   [ U_tail ] [ U_tail ]
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.numerics.spectral import semidefinite_root

_ALWAYS_DENSE = 64  # units


@dataclass(frozen=True)
class Tall:
    """Some columns of a matrix that is read in runs of rows, and need not be stored."""

    read: Callable[[slice], FloatArray]
    n_rows: int
    columns: range

    def some(self, columns: slice) -> "Tall":
        """Return fewer columns."""
        return Tall(self.read, self.n_rows, self.columns[columns])

    def rows(self, run: slice) -> FloatArray:
        """Return a run of rows."""
        if not self.columns:
            return np.empty((run.stop - run.start, 0))
        return self.read(run)[:, self.columns.start : self.columns.stop]

    def runs(self) -> Iterator[tuple[slice, FloatArray]]:
        """Yield each run, with its rows."""
        for run in batches(self.n_rows, len(self.columns), IN_MEMORY // 4):
            yield run, self.rows(run)

    def times(self, right: FloatArray) -> FloatArray:
        """Return the matrix times another."""
        return np.concatenate([rows @ right for _, rows in self.runs()])

    def against(self, other: FloatArray) -> FloatArray:
        """Return its transpose times another with as many rows."""
        total = np.zeros((len(self.columns), other.shape[1]))
        for run, rows in self.runs():
            total += rows.T @ other[run]
        return total


NO_ROWS = Tall(np.empty((0, 0)).__getitem__, 0, range(0))


def _short_root(matrix: FloatArray) -> FloatArray:
    """Return J with J'J = a semi-definite matrix, which is overwritten."""
    from scipy.linalg.lapack import dpstrf

    if not matrix.size:
        return matrix
    factor, order, rank, _ = dpstrf(matrix.T, overwrite_a=True)
    for row in range(rank):
        factor[row, :row] = 0.0
        factor[row, order - 1] = factor[row].copy()
    return factor[:rank]


@dataclass(frozen=True)
class Arrow:
    """A symmetric matrix of the form above, with h head and n tail parameters."""

    corner: FloatArray  # (h, h)
    border: FloatArray  # (n, h)
    diagonal: FloatArray  # (n,)
    U_head: FloatArray  # (h, m)
    U_tail: Tall  # (n, m)
    sign: float

    @classmethod
    def of_head(cls, matrix: FloatArray) -> "Arrow":
        """Return a matrix that has no tail."""
        return cls(matrix, matrix[:0], matrix[0, :0], matrix[:, :0], NO_ROWS, 1.0)

    @cached_property
    def _dense(self) -> bool:
        return len(self.diagonal) <= max(len(self.U_tail.columns), _ALWAYS_DENSE)

    def _weighted(self, left: Tall, right: Tall) -> FloatArray:
        """Return left' diag^-1 right."""
        total = np.zeros((len(left.columns), len(right.columns)))
        for run, rows in left.runs():
            diagonal = self.diagonal[run, None]
            if left == right and diagonal.min() > 0:  # which halves the work
                rows = rows / np.sqrt(diagonal)
                total += rows.T @ rows
            else:
                total += rows.T @ (right.rows(run) / diagonal)
        return total

    @cached_property
    def _gram(self) -> FloatArray:
        return self._weighted(self.U_tail, self.U_tail)

    def _core(self) -> FloatArray:
        """Return the tail block if it is small, or else Woodbury's capacitance."""
        if self._dense:
            U = self.U_tail.rows(slice(0, len(self.diagonal)))
            return np.diag(self.diagonal) + self.sign * (U @ U.T)
        core = self.sign * self._gram
        core.flat[:: len(core) + 1] += 1.0
        return core

    @cached_property
    def _core_inverse(self) -> FloatArray:
        from scipy.linalg.lapack import dgetrf, dgetri

        if not (core := self._core()).size:
            return core
        # In place, as the core of a wide panel is large.
        factors, pivots, _ = dgetrf(core.T, overwrite_a=True)
        inverse, fault = dgetri(factors, pivots, 64 * len(core), overwrite_lu=True)
        if fault:
            raise np.linalg.LinAlgError("Singular matrix")
        return inverse.T

    def with_positive_tail(self) -> "Arrow":
        """Return the matrix, changed if need be so that its tail block is positive."""
        if not len(self.diagonal) or self._tail_is_positive():
            return self
        arrow = replace(self, diagonal=np.abs(self.diagonal) + 1e-12)
        if arrow._tail_is_positive():
            return arrow
        U = self.U_tail
        zeros = np.broadcast_to(0.0, (U.n_rows, U.columns.stop))
        return replace(arrow, U_tail=replace(U, read=zeros.__getitem__))

    def _tail_is_positive(self) -> bool:
        if np.any(self.diagonal <= 0):
            return False
        try:
            np.linalg.cholesky(self._core())
        except np.linalg.LinAlgError:
            return False
        return True

    def solve_tail(self, right: FloatArray) -> FloatArray:
        """Return the tail block's inverse times the (n, j) matrix `right`."""
        if self._dense:
            return self._core_inverse @ right
        shared = self.U_tail.against(right / self.diagonal[:, None])
        loadings = self.sign * (self._core_inverse @ shared)
        return (right - self.U_tail.times(loadings)) / self.diagonal[:, None]

    def tail_inverse_diagonal(self) -> FloatArray:
        """Return the diagonal of the tail block's inverse."""
        if self._dense:
            return np.diag(self._core_inverse)
        from scipy.linalg.blas import dtrmm

        shared, inverse = np.zeros(len(self.diagonal)), self._core_inverse
        for run, U in self.U_tail.runs() if inverse.size else ():
            half = dtrmm(2.0, inverse.T, U.T).T  # one triangle, twice: half the work
            shared[run] = np.einsum("nm,nm->n", half - U * inverse.diagonal(), U)
        return (1.0 - self.sign * shared / self.diagonal) / self.diagonal

    def tail_root(self, loadings: Tall) -> FloatArray:
        """Return a short J with J'J = loadings' (tail block)^-1 loadings."""
        if self._dense:
            return loadings.against(semidefinite_root(self._core_inverse)).T
        if loadings == self.U_tail:
            return _short_root(self._gram @ self._core_inverse)
        shared = self._weighted(self.U_tail, loadings)
        total = self._weighted(loadings, loadings)
        total -= shared.T @ (self.sign * (self._core_inverse @ shared))
        return _short_root(total)

    def eliminate_tail(self) -> tuple[FloatArray, FloatArray]:
        """Return the head's Schur complement, and the tail's regression on the head."""
        head = self.corner + self.sign * self.U_head @ self.U_head.T
        if not len(self.diagonal):
            return head, self.border
        cross = self.border + self.U_tail.times(self.sign * self.U_head.T)
        coupling = self.solve_tail(cross)
        return head - cross.T @ coupling, coupling
