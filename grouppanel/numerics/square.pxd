# Products and eigenvalues of row-major n x n matrices, for searches that hold no GIL.

from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy

from grouppanel.numerics.vectors cimport add_scaled, fill, wide_void


cdef enum:
    MOST_SWEEPS = 60
    LARGEST_FOR_JACOBI = 24  # beyond which LAPACK repays taking the GIL


cdef inline void assign(double* out, const double* a, Py_ssize_t size) noexcept nogil:
    memcpy(out, a, size * sizeof(double))


cdef inline void set_diagonal(double* out, double value, Py_ssize_t n) noexcept nogil:
    """Set out to a multiple of the identity."""
    cdef Py_ssize_t i
    fill(out, 0.0, n * n)
    for i in range(n):
        out[i * n + i] = value


cdef inline void transpose(double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            a[i * n + j], a[j * n + i] = a[j * n + i], a[i * n + j]


cdef inline void mirror_upper(double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            a[i * n + j] = a[j * n + i]


cdef inline wide_void multiply(
    double* out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    """Set out = a b. The zeros of a cost nothing."""
    cdef Py_ssize_t i, j
    fill(out, 0.0, n * n)
    for i in range(n):
        for j in range(n):
            if a[i * n + j] != 0.0:
                add_scaled(out + i * n, a[i * n + j], b + j * n, n)


cdef inline void transform(
    double* middle, const double* a, Py_ssize_t n, double* scratch
) noexcept nogil:
    """Overwrite a symmetric matrix with a middle a'."""
    multiply(scratch, a, middle, n)
    transpose(scratch, n)
    multiply(middle, a, scratch, n)


cdef inline void _rotate(
    double* x, double* y, Py_ssize_t step, Py_ssize_t n, double cosine, double sine
) noexcept nogil:
    cdef Py_ssize_t _i
    for _i in range(n):
        x[0], y[0] = cosine * x[0] - sine * y[0], sine * x[0] + cosine * y[0]
        x += step
        y += step


cdef inline void jacobi(double* a, double* vectors, Py_ssize_t n) noexcept nogil:
    """Leave a's eigenvalues on its diagonal, and its eigenvectors in rows of `vectors`.

    Each block of a block-diagonal matrix keeps its own rows.
    """
    cdef Py_ssize_t _sweep, i, j
    cdef double off, first, second, ratio, tangent, cosine, sine
    cdef bint has_rotated
    set_diagonal(vectors, 1.0, n)
    for _sweep in range(MOST_SWEEPS):
        has_rotated = False
        for i in range(n):
            for j in range(i + 1, n):
                off, first, second = a[i * n + j], a[i * n + i], a[j * n + j]
                if not off * off > 1e-32 * fabs(first * second):
                    continue
                has_rotated, ratio = True, (second - first) / (2.0 * off)
                tangent = copysign(1.0, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                sine = tangent * cosine
                _rotate(a + i * n, a + j * n, 1, n, cosine, sine)
                _rotate(a + i, a + j, n, n, cosine, sine)
                _rotate(vectors + i * n, vectors + j * n, 1, n, cosine, sine)
                a[i * n + j] = a[j * n + i] = 0.0
        if not has_rotated:
            return


cdef inline int _by_lapack(double* a, double* vectors, Py_ssize_t n) except -1 with gil:
    import numpy as np

    cdef Py_ssize_t size = n * n * sizeof(double)
    values, columns = np.linalg.eigh(np.frombuffer((<char*>a)[:size]).reshape(n, n))
    cdef bytes diagonal = np.diag(values).tobytes(), rows = columns.T.tobytes()
    memcpy(a, <char*>diagonal, size)
    memcpy(vectors, <char*>rows, size)
    return 0


cdef inline int diagonalise(double* a, double* vectors, Py_ssize_t n) except -1 nogil:
    """Do as `jacobi` does at any size, with the rows in no set order."""
    if n > LARGEST_FOR_JACOBI:
        return _by_lapack(a, vectors, n)
    jacobi(a, vectors, n)
    return 0
