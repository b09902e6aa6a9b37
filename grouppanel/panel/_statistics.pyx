"""Gram-Schmidt on each unit's rows, which gives R, C and E of ``statistics.py``."""

import numpy as np

from cython cimport view
from libc.math cimport sqrt

from grouppanel.numerics.vectors cimport wide_void


cdef enum:
    WIDE = 4  # rows are padded to a multiple of this, so no loop has a remainder

# A column that keeps less than this share of its sum of squares adds no dimension.
cdef double ROUNDING = 1e-20


cdef inline void add_multiple(
    double* target, double weight, const double* source, Py_ssize_t width
) noexcept nogil:
    cdef double part[WIDE]
    cdef Py_ssize_t block, j
    for block in range(width // WIDE):
        for j in range(WIDE):
            part[j] = target[block * WIDE + j] + weight * source[block * WIDE + j]
        for j in range(WIDE):
            target[block * WIDE + j] = part[j]


cdef inline void column_products(
    double* out,
    const double* column,
    const double* rows,
    Py_ssize_t n_rows,
    Py_ssize_t width,
    Py_ssize_t first,
) noexcept nogil:
    """Set `out` to one column times each of the columns from about `first` on."""
    cdef double part[WIDE]
    cdef const double* row
    cdef Py_ssize_t block, t, j
    for block in range(first // WIDE, width // WIDE):
        for j in range(WIDE):
            part[j] = 0.0
        for t in range(n_rows):
            row = rows + t * width + block * WIDE
            for j in range(WIDE):
                part[j] += column[t * width] * row[j]
        for j in range(WIDE):
            out[block * WIDE + j] = part[j]


cdef wide_void rotate_unit(
    double* rows,         # IN and overwritten (n_rows, width): [Z X y], then padding
    Py_ssize_t n_rows,
    Py_ssize_t width,
    Py_ssize_t n_pivots,
    Py_ssize_t n_columns,
    Py_ssize_t rank,      # the most that the rows can have
    double* upper,        # OUT (n_columns, width), at and right of the diagonal
    double* explained,    # scratch (n_columns,)
) noexcept nogil:
    """Write `n_pivots` rows of the triangular factor, above the rest's products."""
    cdef Py_ssize_t j, k, t, first
    cdef double* products
    cdef double square, scale
    for j in range(n_pivots):
        explained[j] = 0.0
    for j in range(n_pivots):
        products = upper + j * width
        column_products(products, rows + j, rows, n_rows, width, j)
        square = products[j]
        scale = 0.0
        if rank > 0 and square > ROUNDING * (square + explained[j]):
            rank -= 1
            scale, first = 1.0 / square, j - j % WIDE
            for t in range(n_rows):
                add_multiple(
                    rows + t * width + first,
                    -scale * rows[t * width + j],
                    products + first,
                    width - first,
                )
            scale = sqrt(scale)
        for k in range(j, n_columns):
            products[k] *= scale
        for k in range(j + 1, n_pivots):
            explained[k] += products[k] * products[k]
    if rank == 0:  # with no row to spare, the rest is exactly zero
        n_rows = 0
    for j in range(n_pivots, n_columns):
        column_products(upper + j * width, rows + j, rows, n_rows, width, j)


cdef inline void demean_column(
    double* column, const double* weights, Py_ssize_t n_rows, Py_ssize_t width
) noexcept nogil:
    """Take out the mean about the first row, so that a constant becomes exactly 0."""
    cdef double first = column[0], total = 0.0, mass = 0.0, weight
    cdef Py_ssize_t t
    for t in range(n_rows):
        weight = weights[t] if weights else 1.0
        total += weight * (column[t * width] - first)
        mass += weight
    for t in range(n_rows):
        column[t * width] = (column[t * width] - first) - total / mass


def rotate_units(
    const double[:, ::1] Z not None,              # IN (q, n)
    const double[:, ::1] X not None,              # IN (p, n)
    const double[::1] y not None,                 # IN (n,)
    const double[::1] weights,                    # IN (n,), or None
    const Py_ssize_t[::1] starts not None,        # IN (N + 1,)
    const double[::1] shift not None,             # IN (q + k,)
    const double[::1] scale not None,             # IN (q + k,)
    bint demean,
    double[:, :, ::view.contiguous] R not None,   # OUT (q, q, N), zero on entry
    double[:, :, ::view.contiguous] C not None,   # OUT (q, k, N)
    double[:, ::1] E not None,                    # OUT (k, k), zero on entry
    double[:, :, ::view.contiguous] unit_E,       # OUT (k, k, N), or None
    double[:, ::1] E_roots,                       # OUT (., k), zero on entry, or None
):
    """Rotate the columns (value - shift) / scale of the units that `starts` marks."""
    cdef Py_ssize_t q = Z.shape[0], k = X.shape[0] + 1, n_units = starts.shape[0] - 1
    cdef Py_ssize_t n_columns = q + k, width = (n_columns + WIDE - 1) // WIDE * WIDE
    cdef bint weighted = weights is not None
    cdef bint keeps_products = unit_E is not None, keeps_roots = E_roots is not None
    counts = np.diff(starts)
    n_root_rows = np.minimum(counts - demean, k).sum()
    if not (
        n_units > 0
        and Z.shape[1] == X.shape[1] == y.shape[0] >= starts[n_units]
        and (not weighted or weights.shape[0] == y.shape[0])
        and starts[0] >= 0
        and counts.min() > 0
        and shift.shape[0] == scale.shape[0] == n_columns
        and np.shape(R) == (q, q, n_units)
        and np.shape(C) == (q, k, n_units)
        and np.shape(E) == (k, k)
        and (not keeps_products or np.shape(unit_E) == (k, k, n_units))
        and (not keeps_roots or np.shape(E_roots) == (n_root_rows, k))
        and not (keeps_products and keeps_roots)
    ):
        raise ValueError("The buffers do not match the design.")

    cdef double[:, ::1] rows = np.zeros((counts.max(), width))
    cdef double[:, ::1] upper = np.empty((n_columns, width))
    cdef double[::1] inverse = 1.0 / np.asarray(scale), scratch = np.empty(n_columns)
    cdef Py_ssize_t n_pivots = n_columns if keeps_roots else q
    cdef Py_ssize_t i, start, count, t, a, b, c, root_row, first_root_row = 0
    cdef const double* column
    cdef const double* row_weights = NULL
    cdef double centre, factor
    with nogil:
        for i in range(n_units):
            start, count = starts[i], starts[i + 1] - starts[i]
            if weighted:
                row_weights = &weights[start]
            for a in range(n_columns):
                centre, factor = shift[a], inverse[a]
                if a < q:
                    column = &Z[a, start]
                else:
                    column = &X[a - q, start] if a < n_columns - 1 else &y[start]
                for t in range(count):
                    rows[t, a] = (column[t] - centre) * factor
                if demean:
                    demean_column(&rows[0, a], row_weights, count, width)
            if weighted:
                for t in range(count):
                    factor = sqrt(row_weights[t])
                    for a in range(n_columns):
                        rows[t, a] *= factor

            rotate_unit(
                &rows[0, 0], count, width, n_pivots, n_columns, count - demean,
                &upper[0, 0], &scratch[0],
            )
            for a in range(q):
                for b in range(a, q):
                    R[a, b, i] = upper[a, b]
                for b in range(k):
                    C[a, b, i] = upper[a, q + b]
            root_row = first_root_row
            first_root_row += min(count - demean, k)
            for a in range(k):
                if not keeps_roots:
                    for b in range(a, k):
                        E[a, b] += upper[q + a, q + b]
                        if keeps_products:
                            unit_E[a, b, i] = unit_E[b, a, i] = upper[q + a, q + b]
                elif upper[q + a, q + a] > 0.0:
                    for b in range(a, k):
                        factor = upper[q + a, q + b]
                        E_roots[root_row, b] = factor
                        for c in range(b, k):
                            E[b, c] += factor * upper[q + a, q + c]
                    root_row += 1
        for a in range(k):
            for b in range(a):
                E[a, b] = E[b, a]
