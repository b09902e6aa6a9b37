# Gaussian elimination of a row-major n x n matrix of cross-products, in its upper
# triangle. `floors` holds, for each pivot, the size at which it counts as zero.

from grouppanel.numerics.vectors cimport dot


cdef inline void eliminate(
    double* a, Py_ssize_t n_pivots, Py_ssize_t n, const double* floors
) noexcept nogil:
    """Eliminate the first columns of a; a collinear one gets a zero pivot."""
    cdef Py_ssize_t i, j, k
    cdef double ratio
    for k in range(n_pivots):
        if not a[k * n + k] > floors[k]:
            a[k * n + k] = 0.0
            continue
        for i in range(k + 1, n):
            if a[k * n + i] != 0.0:
                ratio = a[k * n + i] / a[k * n + k]
                for j in range(i, n):
                    a[i * n + j] -= ratio * a[k * n + j]


cdef inline void back_substitute(
    const double* a, Py_ssize_t n_pivots, Py_ssize_t n, double* v
) noexcept nogil:
    """Fill the first entries of v with minus the least-squares coefficients."""
    cdef Py_ssize_t k
    for k in range(n_pivots - 1, -1, -1):
        v[k] = 0.0
        if a[k * n + k] > 0.0:
            v[k] = -dot(a + k * n + k + 1, v + k + 1, n - k - 1) / a[k * n + k]
