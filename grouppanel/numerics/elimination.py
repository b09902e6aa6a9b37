"""Rank-revealing elimination: of a collinear set of columns, the earliest are kept.

`products` is a matrix of cross-products (n, n), or a stack (..., n, n), of which the
upper triangle is read. `sizes` (..., n) holds each column's sum of squares before
anything was partialled out of it.
"""

import math
from collections.abc import Sequence

import numpy as np

from grouppanel._typing import BoolArray, FloatArray
from grouppanel.numerics._elimination import eliminate_stack

# A column is collinear when no more than this share of its sum of squares is left.
COLLINEAR = 1e-11


def diagonal(matrices: FloatArray) -> FloatArray:
    """Return the diagonal of a matrix, or of each in a stack."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _eliminate(matrices: FloatArray, sizes: FloatArray) -> None:
    count = math.prod(matrices.shape[:-2])
    floors = np.ascontiguousarray(COLLINEAR * sizes).reshape(count, sizes.shape[-1])
    eliminate_stack(matrices.reshape(count, *matrices.shape[-2:]), floors)


def independent_columns(products: FloatArray, sizes: FloatArray) -> BoolArray:
    """Mark the columns that the earlier ones do not span."""
    remainder = np.array(products, order="C")
    _eliminate(remainder, sizes)
    return diagonal(remainder) > 0


def invert(products: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return the inverse, with zeros in the row and column of each collinear one."""
    # Eliminating A from [[A, I], [I, 0]] leaves minus its inverse in the corner.
    n = products.shape[-1]
    if n == 0:
        return np.zeros(products.shape)
    augmented = np.zeros((*products.shape[:-2], 2 * n, 2 * n))
    identity = np.eye(n)
    augmented[..., :n, :n], augmented[..., :n, n:] = products, identity
    _eliminate(augmented, sizes)
    upper = augmented[..., n:, n:]
    return 0.0 - upper - upper.mT * (1.0 - identity)


def independent_vectors(
    vectors: FloatArray, floors: FloatArray, order: Sequence[int] | None = None
) -> list[int]:
    """Return the columns, of `order` or of all, that are left longer than `floors`.

    Gram-Schmidt on the vectors themselves resolves twice the digits of their products.
    """
    order = range(vectors.shape[1]) if order is None else order
    kept: list[int] = []
    basis = np.empty((len(order), len(vectors)))
    for j in order:
        rest, known = vectors[:, j], basis[: len(kept)]
        for _ in range(2):  # a second pass restores orthogonality
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        if length > floors[j]:
            basis[len(kept)] = rest / length
            kept.append(j)
    return kept
