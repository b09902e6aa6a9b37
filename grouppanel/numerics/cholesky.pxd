# Inline routines for the small matrices of one unit or group. Matrices are row-major
# and n x n; a Cholesky factor lives in the lower triangle.

from libc.math cimport log, sqrt

from grouppanel.numerics.vectors cimport dot


cdef inline bint cholesky(double* a, Py_ssize_t n) noexcept nogil:
    """Factor a in place; return False if it is not positive definite."""
    cdef Py_ssize_t i, j
    cdef double pivot
    for j in range(n):
        pivot = a[j * n + j] - dot(a + j * n, a + j * n, j)
        if not pivot > 0.0:
            return False
        pivot = sqrt(pivot)
        a[j * n + j] = pivot
        for i in range(j + 1, n):
            a[i * n + j] = (a[i * n + j] - dot(a + i * n, a + j * n, j)) / pivot
    return True


cdef inline void solve_lower(
    const double* factor, double* b, Py_ssize_t n
) noexcept nogil:
    """Overwrite b with L^-1 b."""
    cdef Py_ssize_t i
    for i in range(n):
        b[i] = (b[i] - dot(factor + i * n, b, i)) / factor[i * n + i]


cdef inline void solve_upper(
    const double* factor, double* b, Py_ssize_t n
) noexcept nogil:
    """Overwrite b with L'^-1 b."""
    cdef Py_ssize_t i, j
    for i in range(n - 1, -1, -1):
        b[i] /= factor[i * n + i]
        for j in range(i):
            b[j] -= factor[i * n + j] * b[i]


cdef inline void cholesky_solve(
    const double* factor, double* b, Py_ssize_t n
) noexcept nogil:
    """Overwrite b with (L L')^-1 b."""
    solve_lower(factor, b, n)
    solve_upper(factor, b, n)


cdef inline double cholesky_logdet(const double* factor, Py_ssize_t n) noexcept nogil:
    """Return log det (L L')."""
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(n):
        total += log(factor[i * n + i])
    return 2.0 * total
