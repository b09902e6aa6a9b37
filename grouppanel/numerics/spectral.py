"""Invert symmetric matrices that may be flat, or even indefinite, in some directions.

A matrix is first scaled to a unit diagonal, so that what counts as flat does not depend
on the units of the parameters.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.numerics.elimination import COLLINEAR, diagonal


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues (..., n) of scaled matrices, and their unscaled eigenvectors.

    The inverse of a matrix is ``directions @ diag(1 / values) @ directions.T``.
    """

    values: FloatArray
    directions: FloatArray

    @classmethod
    def of(cls, matrices: FloatArray, sizes: FloatArray | None = None) -> Self:
        """Decompose a matrix or a stack, scaled by `sizes` or by its own diagonal.

        A parameter of size zero is flat, and is in no direction.
        """
        sizes = np.abs(diagonal(matrices)) if sizes is None else sizes
        scale = np.where(sizes > 0, sizes, np.inf)[..., None] ** -0.5
        values, vectors = np.linalg.eigh(matrices * scale * scale.mT)
        return cls(values, scale * vectors)

    def inverse(self, flat: float = COLLINEAR) -> FloatArray:
        """Return the inverse over the directions whose value is above `flat`."""
        return self._divided_by(np.where(self.values > flat, self.values, np.inf))

    def positive_inverse(self, least: float) -> FloatArray:
        """Return the inverse with each value made positive, and at least `least`."""
        return self._divided_by(np.maximum(np.abs(self.values), least))

    def inverse_root(self, flat: float = COLLINEAR) -> FloatArray:
        """Return F with ``F F' = inverse(flat)``, less a column a flat direction."""
        curved = self.values > flat
        return self.directions[:, curved] / np.sqrt(self.values[curved])

    def _divided_by(self, values: FloatArray) -> FloatArray:
        return (self.directions / values[..., None, :]) @ self.directions.mT


def semidefinite_root(matrices: FloatArray, least: float = 0.0) -> FloatArray:
    """Return F with F F' = a matrix, its eigenvalues raised to at least `least`."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, least))[..., None, :]


def made_positive(matrices: FloatArray, floor: float = 0.0) -> FloatArray:
    """Return a stack of symmetric matrices with their eigenvalues' absolute values."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0.0, neginf=0.0))
    return (vectors * np.maximum(np.abs(values), floor)[:, None, :]) @ vectors.mT
