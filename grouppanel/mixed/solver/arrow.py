"""The information matrix of the variance parameters, solved in linear time.

Its *head* is the few parameters that all units share. Its *tail* is one error variance
for each unit, which meets the others only through the fixed coefficients. The whole is
an arrow plus a term of low rank::

    [ corner   border' ]            [ U_head ] [ U_head ]'
    [ border   diag    ]  +  sign   [ U_tail ] [ U_tail ]
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.numerics.spectral import semidefinite_root

_ALWAYS_DENSE = 64  # units


@dataclass(frozen=True)
class Arrow:
    """A symmetric matrix of the form above, with h head and n tail parameters."""

    corner: FloatArray  # (h, h)
    border: FloatArray  # (n, h)
    diagonal: FloatArray  # (n,)
    U_head: FloatArray  # (h, m)
    U_tail: FloatArray  # (n, m)
    sign: float

    @classmethod
    def of_head(cls, matrix: FloatArray) -> "Arrow":
        """Return a matrix that has no tail."""
        return cls(
            matrix, matrix[:0], matrix[0, :0], matrix[:, :0], matrix[:0, :0], 1.0
        )

    @cached_property
    def _dense(self) -> bool:
        return len(self.diagonal) <= max(self.U_tail.shape[1], _ALWAYS_DENSE)

    def _runs(self) -> Iterator[slice]:
        """Yield runs of units, so that a wide U is interrupted and copied in pieces."""
        return batches(len(self.diagonal), self.U_tail.shape[1], IN_MEMORY)

    def _weighted(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return left' diag^-1 right."""
        total = np.zeros((left.shape[1], right.shape[1]))
        for run in self._runs():
            total += (left[run].T / self.diagonal[run]) @ right[run]
        return total

    @cached_property
    def _gram(self) -> FloatArray:
        return self._weighted(self.U_tail, self.U_tail)

    @cached_property
    def _core(self) -> FloatArray:
        """The tail block if it is small, and otherwise Woodbury's capacitance."""
        if self._dense:
            return np.diag(self.diagonal) + self.sign * self.U_tail @ self.U_tail.T
        return np.eye(len(self._gram)) + self.sign * self._gram

    @cached_property
    def _core_inverse(self) -> FloatArray:
        return np.asarray(np.linalg.inv(self._core))

    def with_positive_tail(self) -> "Arrow":
        """Return the matrix, changed if need be so that its tail block is positive."""
        if not len(self.diagonal) or self._tail_is_positive():
            return self
        arrow = replace(self, diagonal=np.abs(self.diagonal) + 1e-12)
        if arrow._tail_is_positive():
            return arrow
        return replace(arrow, U_tail=np.zeros_like(arrow.U_tail))

    def _tail_is_positive(self) -> bool:
        if np.any(self.diagonal <= 0):
            return False
        try:
            np.linalg.cholesky(self._core)
        except np.linalg.LinAlgError:
            return False
        return True

    def solve_tail(self, right: FloatArray) -> FloatArray:
        """Return the tail block's inverse times the (n, j) matrix `right`."""
        if self._dense:
            return self._core_inverse @ right
        loadings = self.sign * self._core_inverse @ self._weighted(self.U_tail, right)
        return (right - self.U_tail @ loadings) / self.diagonal[:, None]

    def tail_inverse_diagonal(self) -> FloatArray:
        """Return the diagonal of the tail block's inverse."""
        if self._dense:
            return np.diag(self._core_inverse)
        shared = np.empty(len(self.diagonal))
        for run in self._runs():
            U = self.U_tail[run]
            shared[run] = np.einsum("nm,nm->n", U @ self._core_inverse, U)
        return (1.0 - self.sign * shared / self.diagonal) / self.diagonal

    def tail_root(self, loadings: FloatArray) -> FloatArray:
        """Return a short J with J'J = loadings' (tail block)^-1 loadings."""
        if self._dense:
            return semidefinite_root(self._core_inverse).T @ loadings
        if np.array_equal(loadings, self.U_tail):
            return semidefinite_root(self._gram @ self._core_inverse).T
        shared = self._weighted(self.U_tail, loadings)
        correction = self.sign * shared.T @ self._core_inverse @ shared
        return semidefinite_root(self._weighted(loadings, loadings) - correction).T

    def eliminate_tail(self) -> tuple[FloatArray, FloatArray]:
        """Return the head's Schur complement, and the tail's regression on the head."""
        head = self.corner + self.sign * self.U_head @ self.U_head.T
        if not len(self.diagonal):
            return head, self.border
        cross = self.border + self.U_tail @ (self.sign * self.U_head.T)
        coupling = self.solve_tail(cross)
        return head - cross.T @ coupling, coupling
