"""The EM-REML iterations of Nocera (2017, section 4.5), for n units.

The effects are standardised: g = F z, with D = F F'. With r the residuals in the span
of Z, z has the conditional mean (R F)'M^-1 r and variance I - (R F)'M^-1 R F. The
errors e = y - X beta - Z g have the mean s M^-1 r in that span.
"""

import numpy as np

from libc.math cimport NAN, fabs, log

from grouppanel.mixed.kernels cimport stacks
from grouppanel.mixed.kernels.lanes cimport LANES
from grouppanel.mixed.kernels.marginal cimport check_shapes, invert_covariance
from grouppanel.mixed.kernels.stacks cimport Matrices, Stack, at, take
from grouppanel.numerics.cholesky cimport cholesky, cholesky_solve
from grouppanel.numerics.vectors cimport add_scaled, long_dot, set_product
from grouppanel.numerics.work cimport count_work


cdef double expect(
    Stack all_R,                  # IN (q, q, n)
    Stack all_C,                  # IN (q, k, n)
    Stack all_E,                  # IN (k, k, n)
    const double[::1] within_df,  # IN (n,)
    const double[::1] contrast,   # IN (k,)
    const double[:, ::1] factor,  # IN (q, q)
    const double[::1] variances,  # IN (n,)
    const double[::1] copies,     # IN (n,)
    double[:, ::1] products,      # OUT (k, n) the expectations of X'e and e'e
    double[:, ::1] scatter,       # OUT (q, q) the sum of those of z z' - I; lower half
    double* free,                 # scratch
) noexcept nogil:
    """Take the E-step, and return the deviance less its constant."""
    cdef Py_ssize_t q = all_C.rows, k = all_C.cols, n = variances.shape[0]
    cdef Stack R = take(&free, q, q), F = take(&free, q, q), RF = take(&free, q, q)
    cdef Stack inverse = take(&free, q, q), inverse_RF = take(&free, q, q)
    cdef Stack explained = take(&free, q, q), C = take(&free, q, k)
    cdef Stack r = take(&free, q, 1), solved = take(&free, q, 1), z = take(&free, q, 1)
    cdef Stack E = take(&free, k, k), weights = take(&free, k, 1)
    cdef Stack inside = take(&free, k, 1), outside = take(&free, k, 1)
    cdef double[LANES] s, logdet, between, within, squares, traces, mass, weighted
    cdef double deviance = 0.0
    cdef Py_ssize_t block, first, i, j, u
    stacks.repeat(F, &factor[0, 0])
    stacks.repeat(weights, &contrast[0])
    scatter[:, :] = 0.0
    for block in range((n + LANES - 1) // LANES):
        first = block * LANES
        stacks.load(R, all_R, first, n)
        stacks.load(C, all_C, first, n)
        stacks.load(E, all_E, first, n)
        stacks.load_lanes(s, &variances[first], n - first, 1.0)
        stacks.load_lanes(mass, &copies[first], n - first, 0.0)
        stacks.multiply(RF, R, F)
        invert_covariance(inverse, logdet, R, RF, s, free)
        stacks.multiply(r, C, weights)
        stacks.multiply(solved, inverse, r)
        stacks.multiply(inside, stacks.transpose(C), solved)
        stacks.multiply(outside, E, weights)
        stacks.inner(between, solved, r)
        stacks.inner(within, outside, weights)
        stacks.inner(squares, solved, solved)
        stacks.multiply(z, stacks.transpose(RF), solved)
        stacks.multiply(inverse_RF, inverse, RF)
        stacks.multiply_symmetric(explained, stacks.transpose(RF), inverse_RF)
        stacks.trace(traces, explained)  # s times this is the trace of var(Z g)
        for u in range(min(<Py_ssize_t>LANES, n - first)):
            i = first + u
            deviance += mass[u] * (logdet[u] + between[u] + within[u] / s[u])
            deviance += mass[u] * within_df[i] * log(s[u])
            for j in range(k - 1):
                products[j, i] = s[u] * at(inside, j, 0)[u] + at(outside, j, 0)[u]
            products[k - 1, i] = within[u] + s[u] * (s[u] * squares[u] + traces[u])
        for i in range(q):
            set_product(weighted, mass, at(z, i, 0), LANES)
            for j in range(i + 1):
                scatter[i, j] += long_dot(weighted, at(z, j, 0), LANES)
                scatter[i, j] -= long_dot(mass, at(explained, i, j), LANES)
    return deviance


def iterate(
    Matrices R not None,                   # IN (q, q, n)
    Matrices C not None,                   # IN (q, k, n)
    Matrices E not None,                   # IN (k, k, n)
    Matrices XX not None,                  # IN (p, p, n) X'X
    const double[::1] within_df not None,  # IN (n,) rows less the rank of Z
    const double[::1] divisors not None,   # IN (n,) of (26); zero holds the variance
    const double[:, ::1] is_free not None,  # IN (q, q) one where D has a parameter
    double[::1] contrast not None,         # IN and OUT (k,) (-beta, 1)
    double[:, ::1] factor not None,        # IN and OUT (q, q) F, with the blocks of D
    double[::1] variances not None,        # IN and OUT (n,)
    double tolerance,
    Py_ssize_t max_iter,
    const double[::1] copies=None,         # IN (n,) how many units each stands for
):
    """Return whether the deviance stopped moving, and the number of iterations.

    Equation (26) does not always raise the likelihood, so one small change may be a
    turning point: it takes three in a row.
    """
    cdef Py_ssize_t q = C.shape[0], k = C.shape[1], n = C.shape[2], p = k - 1
    check_shapes(
        [R, E, XX, within_df, divisors, is_free, contrast, factor, variances],
        [(q, q, n), (k, k, n), (p, p, n), (n,), (n,), (q, q), (k,), (q, q), (n,)],
    )
    if copies is None:
        copies = np.ones(n)
    check_shapes([copies], [(n,)])
    if min(q, n) == 0:
        raise ValueError("The buffers have no varying term, or no unit.")
    cdef double[::1] scratch = np.empty((1 + q * (8 * q + 3) + k * (q + k + 3)) * LANES)
    cdef double[:, ::1] products = np.empty((k, n)), scatter = np.empty((q, q))
    cdef double[::1] precisions = np.empty(n), step = np.empty(k)
    cdef double[::1] normal = np.empty(k * k)
    cdef Stack all_R = stacks.every_unit(R), all_C = stacks.every_unit(C)
    cdef Stack all_E = stacks.every_unit(E)
    cdef double before, deviance = NAN, n_copies = np.sum(copies)
    cdef Py_ssize_t i, j, m, iterations = 0, n_small = 0, work = 0
    with nogil:
        while n_small < 3 and iterations < max_iter:
            count_work(&work, n * (q + 1) * (q + k + 1) * (q + k + 1))
            iterations += 1
            before = deviance
            deviance = expect(
                all_R, all_C, all_E, within_df, contrast, factor, variances, copies,
                products, scatter, stacks.aligned(&scratch[0]),
            )
            n_small = n_small + 1 if fabs(deviance - before) < tolerance else 0

            # (25): beta moves by the weighted regression of the errors on X.
            for i in range(n):
                precisions[i] = copies[i] / variances[i]
            for i in range(p):
                step[i] = long_dot(&products[i, 0], &precisions[0], n)
                for j in range(i + 1):
                    normal[i * p + j] = long_dot(&XX[i, j, 0], &precisions[0], n)
            if not cholesky(&normal[0], p):
                raise FloatingPointError("The weighted X'X is not positive definite.")
            cholesky_solve(&normal[0], &step[0], p)

            # (26): the errors' sums of squares, at the new beta.
            for i in range(p):
                contrast[i] -= step[i]
                add_scaled(&products[p, 0], -2.0 * step[i], &products[i, 0], n)
                for j in range(p):
                    add_scaled(&products[p, 0], step[i] * step[j], &XX[i, j, 0], n)
            for i in range(n):
                if divisors[i] > 0.0:
                    variances[i] = products[p, i] / divisors[i]

            # (29): F is multiplied by the Cholesky factor of the mean of z z'.
            for i in range(q):
                for j in range(i + 1):
                    scatter[i, j] = (i == j) + is_free[i, j] * scatter[i, j] / n_copies
            if not cholesky(&scatter[0, 0], q):
                raise FloatingPointError("The mean of z z' is not positive definite.")
            for i in range(q):
                for j in range(q):
                    factor[i, j] *= scatter[j, j]
                    for m in range(j + 1, q):
                        factor[i, j] += factor[i, m] * scatter[m, j]
    return n_small >= 3, iterations
