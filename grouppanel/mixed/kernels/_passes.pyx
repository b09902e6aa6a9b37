"""Each unit's terms in the likelihood and in its derivatives, for n units."""

import numpy as np

from grouppanel.mixed.kernels cimport stacks
from grouppanel.mixed.kernels.marginal cimport check_shapes, invert_covariance
from grouppanel.mixed.kernels.stacks cimport LANES, Matrices, OutMatrices, Stack, take
from grouppanel.numerics.vectors cimport add_scaled, set_scaled


def solve_units(
    Matrices all_R not None,               # IN (q, q, n)
    Matrices all_C not None,               # IN (q, k, n)
    const double[:, ::1] factor not None,  # IN (q, q) F
    const double[::1] variances not None,  # IN (n,)
    OutMatrices all_inverse not None,      # OUT (q, q, n) M^-1
    OutMatrices all_solved not None,       # OUT (q, k, n) M^-1 C
    const double[::1] copies=None,         # IN (n,)
):
    """Invert each unit's M, and return the sum of log det M over its copies."""
    cdef Py_ssize_t q = all_C.shape[0], k = all_C.shape[1], n = all_C.shape[2]
    cdef Py_ssize_t block, first, u
    check_shapes(
        [all_R, factor, variances, all_inverse, all_solved],
        [(q, q, n), (q, q), (n,), (q, q, n), (q, k, n)],
    )
    if copies is not None:
        check_shapes([copies], [(n,)])
    if q == 0:
        return 0.0
    cdef double[::1] scratch = np.empty((1 + (6 * q + 2 * k) * q) * LANES)
    cdef double* free = stacks.aligned(scratch)
    cdef Stack R = take(&free, q, q), F = take(&free, q, q), RF = take(&free, q, q)
    cdef Stack inverse = take(&free, q, q)
    cdef Stack C = take(&free, q, k), solved = take(&free, q, k)
    cdef double[LANES] variance, logdet
    cdef double total = 0.0
    with nogil:
        stacks.repeat(F, &factor[0, 0])
        for block in range((n + LANES - 1) // LANES):
            first = block * LANES
            stacks.load(R, all_R, first)
            stacks.load(C, all_C, first)
            stacks.load_lanes(variance, &variances[first], n - first, 1.0)
            stacks.multiply(RF, R, F)
            invert_covariance(inverse, logdet, R, RF, variance, free)
            stacks.multiply(solved, inverse, C)
            stacks.store(all_inverse, inverse, first)
            stacks.store(all_solved, solved, first)
            for u in range(0 if copies is None else min(<Py_ssize_t>LANES, n - first)):
                logdet[u] *= copies[first + u]
            for u in range(LANES):
                total += logdet[u]
    return total


def score_units(
    Matrices all_R not None,               # IN (q, q, n)
    Matrices all_C not None,               # IN (q, k, n)
    const double[:, ::1] factor not None,  # IN (q, q) F
    const double[::1] variances not None,  # IN (n,)
    const double[::1] weights not None,    # IN (3,) w
    OutMatrices all_squares not None,      # OUT (3 q, q, n) R'M^-1 R, R'N R, R'N M^-1 R
    OutMatrices all_traces not None,       # OUT (2, 1, n) tr M^-1, tr N M^-1
    OutMatrices all_solved not None,       # OUT (q, k, n) S
    OutMatrices all_projected not None,    # OUT (q, k, n) R'S
):
    """Compute each unit's share of the first and second derivatives.

    Write S = M^-1 C = [S_x s_y]. Every kind of curvature is linear in a mixture
    N = w_0 M^-1 + w_1 S_x S_x' + w_2 s_y s_y'.
    """
    cdef Py_ssize_t q = all_C.shape[0], k = all_C.shape[1], n = all_C.shape[2]
    cdef Py_ssize_t block, first
    check_shapes([all_R, factor, variances, weights], [(q, q, n), (q, q), (n,), (3,)])
    check_shapes(
        [all_squares, all_traces, all_solved, all_projected],
        [(3 * q, q, n), (2, 1, n), (q, max(k, 1), n), (q, k, n)],  # y is always there
    )
    if q == 0:
        all_traces[:, :, :] = 0.0
        return
    cdef double[::1] scratch = np.empty((3 + (14 * q + 3 * k) * q) * LANES)
    cdef double* free = stacks.aligned(scratch)
    cdef Stack precision = take(&free, q, q), curvature = take(&free, q, q)
    cdef Stack border = take(&free, q, q), traces = take(&free, 2, 1)
    cdef Stack squares = Stack(precision.data, 3 * q, q, q * LANES, LANES)
    cdef Stack R = take(&free, q, q), F = take(&free, q, q), RF = take(&free, q, q)
    cdef Stack inverse = take(&free, q, q), inverse_R = take(&free, q, q)
    cdef Stack from_x = take(&free, q, q), from_y = take(&free, q, q)
    cdef Stack N = take(&free, q, q), NR = take(&free, q, q)
    cdef Stack C = take(&free, q, k), S = take(&free, q, k), RS = take(&free, q, k)
    cdef Stack S_x = stacks.columns(S, 0, k - 1), s_y = stacks.columns(S, k - 1, 1)
    cdef double[LANES] variance
    with nogil:
        stacks.repeat(F, &factor[0, 0])
        for block in range((n + LANES - 1) // LANES):
            first = block * LANES
            stacks.load(R, all_R, first)
            stacks.load(C, all_C, first)
            stacks.load_lanes(variance, &variances[first], n - first, 1.0)
            stacks.multiply(RF, R, F)
            invert_covariance(inverse, NULL, R, RF, variance, free)
            stacks.multiply(S, inverse, C)
            stacks.multiply(RS, stacks.transpose(R), S)
            stacks.store(all_solved, S, first)
            stacks.store(all_projected, RS, first)

            stacks.multiply_symmetric(from_x, S_x, stacks.transpose(S_x))
            stacks.multiply_symmetric(from_y, s_y, stacks.transpose(s_y))
            set_scaled(N.data, weights[0], inverse.data, q * q * LANES)
            add_scaled(N.data, weights[1], from_x.data, q * q * LANES)
            add_scaled(N.data, weights[2], from_y.data, q * q * LANES)

            stacks.multiply(inverse_R, inverse, R)
            stacks.multiply(NR, N, R)
            stacks.multiply_symmetric(precision, stacks.transpose(R), inverse_R)
            stacks.multiply_symmetric(curvature, stacks.transpose(R), NR)
            stacks.multiply(border, stacks.transpose(NR), inverse_R)
            stacks.store(all_squares, squares, first)
            stacks.trace(stacks.at(traces, 0, 0), inverse)
            stacks.inner(stacks.at(traces, 1, 0), N, inverse)
            stacks.store(all_traces, traces, first)
