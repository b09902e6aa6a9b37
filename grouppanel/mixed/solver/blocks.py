"""The blocks of D: one for each bar, or for each term of a double bar."""

from functools import cache

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.spectral import semidefinite_root

Blocks = tuple[tuple[int, ...], ...]


@cache
def cov_entries(blocks: Blocks) -> IntArray:
    """Return the rows and the columns (2, r) of the free entries in D's lower half."""
    pairs = [(i, j) for block in blocks for i in block for j in block if j <= i]
    return np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()


@cache
def cov_basis(blocks: Blocks) -> FloatArray:
    """Return the derivative of D in each of its r free entries: (r, q * q)."""
    q, (rows, columns) = sum(map(len, blocks)), cov_entries(blocks)
    basis, entry = np.zeros((len(rows), q, q)), np.arange(len(rows))
    basis[entry, rows, columns] = basis[entry, columns, rows] = 1.0
    return basis.reshape(len(rows), q * q)


def block_root(matrix: FloatArray, blocks: Blocks, least: float = 0.0) -> FloatArray:
    """Apply `semidefinite_root` to each block, leaving zeros between them."""
    root = np.zeros(matrix.shape)
    for block in blocks:
        square = np.ix_(block, block)
        root[square] = semidefinite_root(matrix[square], least)
    return root


def free_entries(blocks: Blocks) -> FloatArray:
    """Return a (q, q) matrix with ones where D has a parameter, and zeros elsewhere."""
    q = sum(map(len, blocks))
    return cov_basis(blocks).sum(axis=0).reshape(q, q)
