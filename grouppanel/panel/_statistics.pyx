"""Gram-Schmidt on each unit's rows, which gives R, C and E of ``statistics.py``."""

import numpy as np

from cython cimport view
from libc.math cimport sqrt

from grouppanel.numerics.vectors cimport fill, wide_void


cdef enum:
    WIDE = 4  # rows are padded to a multiple of this, so no loop has a remainder
    RUN = 128  # running sums of a column, which need not wait for each other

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


cdef struct Unit:
    double* rows       # (n_rows, width): [Z X y], then padding; overwritten
    Py_ssize_t n_rows, width, n_columns
    Py_ssize_t rank    # the most that what is left of the rows can have
    double* upper      # OUT (n_columns, width), at and right of the diagonal
    double* explained  # (n_columns,) each column's squares in `upper` so far


cdef wide_void rotate_unit(Unit* unit, Py_ssize_t n_pivots) noexcept nogil:
    """Write `n_pivots` rows of the triangular factor, above the rest's products."""
    cdef Py_ssize_t j, k, t, first, n_rows = unit.n_rows, width = unit.width
    cdef double* rows = unit.rows
    cdef double* products
    cdef double square, scale
    for j in range(n_pivots):
        products = unit.upper + j * width
        if unit.rank == 0:  # with no row to spare, the rest is exactly zero
            n_rows = 0
        column_products(products, rows + j, rows, n_rows, width, j)
        square = products[j]
        scale = 0.0
        if square > ROUNDING * (square + unit.explained[j]):
            unit.rank -= 1
            scale, first = 1.0 / square, j - j % WIDE
            for t in range(n_rows):
                add_multiple(
                    rows + t * width + first,
                    -scale * rows[t * width + j],
                    products + first,
                    width - first,
                )
            scale = sqrt(scale)
        for k in range(j, unit.n_columns):
            products[k] *= scale
            unit.explained[k] += products[k] * products[k]
    if unit.rank == 0:
        n_rows = 0
    for j in range(n_pivots, unit.n_columns):
        column_products(unit.upper + j * width, rows + j, rows, n_rows, width, j)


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


cdef inline bint has_shape(
    double[:, :, ::view.contiguous] a, Py_ssize_t rows, Py_ssize_t cols, Py_ssize_t n
) noexcept:
    return a.shape[0] == rows and a.shape[1] == cols and a.shape[2] == n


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
    """Rotate the columns (value - shift) / scale of the units that `starts` marks.

    With `E_roots`, E is left to be found from them.
    """
    cdef Py_ssize_t q = Z.shape[0], k = X.shape[0] + 1, n_units = starts.shape[0] - 1
    cdef Py_ssize_t n_columns = q + k, width = (n_columns + WIDE - 1) // WIDE * WIDE
    cdef bint weighted = weights is not None
    cdef bint keeps_products = unit_E is not None, keeps_roots = E_roots is not None
    cdef Py_ssize_t i, count, shortest = 1, longest = 1, n_root_rows = 0
    for i in range(n_units):
        count = starts[i + 1] - starts[i]
        shortest, longest = min(shortest, count), max(longest, count)
        n_root_rows += min(count - demean, k)
    if not (
        n_units > 0
        and Z.shape[1] == X.shape[1] == y.shape[0] >= starts[n_units]
        and (not weighted or weights.shape[0] == y.shape[0])
        and starts[0] >= 0
        and shortest > 0
        and shift.shape[0] == scale.shape[0] == n_columns
        and has_shape(R, q, q, n_units)
        and has_shape(C, q, k, n_units)
        and E.shape[0] == E.shape[1] == k
        and (not keeps_products or has_shape(unit_E, k, k, n_units))
        and (not keeps_roots or np.shape(E_roots) == (n_root_rows, k))
        and not (keeps_products and keeps_roots)
    ):
        raise ValueError("The buffers do not match the design.")

    cdef double[:, ::1] scratch = np.zeros((longest + n_columns + 2, width))
    cdef double* rows = &scratch[0, 0]
    cdef double* upper = &scratch[longest, 0]
    cdef double* inverse = &scratch[longest + n_columns, 0]
    cdef Unit unit = Unit(rows, 0, width, n_columns, 0, upper, inverse + width)
    cdef Py_ssize_t start, t, a, b, root_row, first_root_row = 0
    cdef const double* column
    cdef const double* row_weights = NULL
    cdef double* row
    cdef double centre, factor
    with nogil:
        for a in range(n_columns):
            inverse[a] = 1.0 / scale[a]
        for i in range(n_units):
            start, count = starts[i], starts[i + 1] - starts[i]
            if weighted:
                row_weights = &weights[start]
            for a in range(n_columns):
                centre, factor, unit.explained[a] = shift[a], inverse[a], 0.0
                if a < q:
                    column = &Z[a, start]
                else:
                    column = &X[a - q, start] if a < n_columns - 1 else &y[start]
                for t in range(count):
                    rows[t * width + a] = (column[t] - centre) * factor
                if demean:
                    demean_column(rows + a, row_weights, count, width)
            if weighted:
                for t in range(count):
                    factor = sqrt(row_weights[t])
                    for a in range(n_columns):
                        rows[t * width + a] *= factor

            unit.n_rows, unit.rank = count, count - demean
            rotate_unit(&unit, n_columns if keeps_roots else q)
            for a in range(q):
                row = upper + a * width
                for b in range(a, q):
                    R[a, b, i] = row[b]
                for b in range(k):
                    C[a, b, i] = row[q + b]
            for a in range(0 if keeps_roots else k):
                row = upper + (q + a) * width + q
                for b in range(a, k):
                    E[a, b] += row[b]
                for b in range(a, k if keeps_products else a):
                    unit_E[a, b, i] = unit_E[b, a, i] = row[b]
            if keeps_roots:
                root_row = first_root_row
                first_root_row += min(count - demean, k)
                for a in range(k):
                    row = upper + (q + a) * width + q
                    if row[a] > 0.0:
                        for b in range(a, k):
                            E_roots[root_row, b] = row[b]
                        root_row += 1
        for a in range(k):
            for b in range(a):
                E[a, b] = E[b, a]


cdef wide_void add_moments(
    const double* x, Py_ssize_t n, double centre, double* total, double* squares
) noexcept nogil:
    """Add the sums of x - centre and of its square."""
    cdef double[RUN] sums, sums_of_squares
    cdef Py_ssize_t i, j
    cdef double gap
    fill(sums, 0.0, RUN)
    fill(sums_of_squares, 0.0, RUN)
    for i in range((n + RUN - 1) // RUN):
        for j in range(min(<Py_ssize_t>RUN, n - i * RUN)):
            gap = x[i * RUN + j] - centre
            sums[j] += gap
            sums_of_squares[j] += gap * gap
    for j in range(RUN):
        total[0] += sums[j]
        squares[0] += sums_of_squares[j]


def moments(const double[::1] x not None):
    """Return a column's mean and variance. A constant's are exact."""
    cdef Py_ssize_t _attempt, n = x.shape[0]
    cdef double mean, total, squares, variance
    if n == 0:
        raise ValueError("The column is empty.")
    with nogil:
        mean = x[0]
        for _attempt in range(2):
            total = squares = 0.0
            add_moments(&x[0], n, mean, &total, &squares)
            mean += total / n
            variance = max(squares / n - (total / n) * (total / n), 0.0)
            if variance >= 1e-2 * squares / n:  # else the first value was far out
                break
    return mean, variance
