"""Algebra on stacks (N, ...) of small matrices.

NumPy calls BLAS or LAPACK once for each matrix of a stack, which costs far more than
the arithmetic of a few numbers. These avoid that where they can.
"""

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray


def stack_times(stack: FloatArray, shared: FloatArray) -> FloatArray:
    """Return ``stack @ shared``, for one matrix or vector, as one product."""
    n, k, width = stack.shape
    return np.dot(stack.reshape(n * k, width), shared).reshape(n, k, *shared.shape[1:])


def transformed(shared: FloatArray, stack: FloatArray) -> FloatArray:
    """Return ``shared @ stack @ shared.T``."""
    (j, k), n = shared.shape, len(stack)
    both = (shared[:, None, :, None] * shared[:, None]).reshape(j * j, k * k)
    return np.dot(stack.reshape(n, k * k), both.T).reshape(n, j, j)


def products(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return ``left @ right``, of two stacks."""
    return left * right if left.shape[2] == 1 else left @ right


def inverses(stack: FloatArray) -> FloatArray:
    """Return those of matrices that have full rank."""
    return 1 / stack if stack.shape[2] == 1 else np.asarray(np.linalg.inv(stack))


def determinants(stack: FloatArray) -> FloatArray:
    """Return one for each matrix."""
    return stack[:, 0, 0] if stack.shape[2] == 1 else np.linalg.det(stack)


def lower_roots(stack: FloatArray) -> FloatArray:
    """Return the Cholesky factors of positive definite matrices."""
    if stack.shape[2] == 1 and (stack > 0).all():
        return np.sqrt(stack)
    return np.asarray(np.linalg.cholesky(stack))


def eigensystems(stack: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the values and vectors of symmetric matrices."""
    if stack.shape[2] == 1:
        return stack[:, 0], np.ones(stack.shape)
    return np.linalg.eigh(stack)


def totals(values: FloatArray) -> FloatArray:
    """Return the sum over the first axis; ``sum`` is slow if the others are short."""
    flat = values.reshape(len(values), values[0].size)
    return (np.ones(len(values)) @ flat).reshape(values.shape[1:])


def count_marks(marks: BoolArray) -> IntArray:
    """Return how many are marked in each column."""
    return np.array([np.count_nonzero(column) for column in marks.T], dtype=np.intp)
