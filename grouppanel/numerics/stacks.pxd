# Small-matrix algebra on LANES units at once. Each entry of a Stack is a run of LANES
# numbers, one per unit, so every innermost loop has a fixed length and vectorises.

from cython cimport view
from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset

from grouppanel.numerics.vectors cimport wide_void


cdef extern from *:
    """
    #if defined(__GNUC__)
    #define GROUPPANEL_PREFETCH(address) __builtin_prefetch(address)
    #else
    #define GROUPPANEL_PREFETCH(address)
    #endif
    """
    void prefetch "GROUPPANEL_PREFETCH"(const double* address) nogil

cdef enum:
    LANES = 16

cdef struct Stack:
    double* data
    Py_ssize_t rows, cols, row_step, col_step

# Matrices with the unit axis last. They may be a slice of that axis.
ctypedef const double[:, :, ::view.contiguous] Matrices
ctypedef double[:, :, ::view.contiguous] OutMatrices


cdef inline double* aligned(double[::1] scratch) noexcept nogil:
    """Return the first cache line's start in `scratch`, which has LANES to spare."""
    return &scratch[0] + (64 - <size_t>&scratch[0] % 64) // sizeof(double)


cdef inline Stack carve(double** free, Py_ssize_t rows, Py_ssize_t cols) noexcept nogil:
    """Take a stack from the scratch space at `free`, and move `free` past it."""
    cdef Stack stack = Stack(free[0], rows, cols, cols * LANES, LANES)
    free[0] += rows * cols * LANES
    return stack


cdef inline double* at(Stack a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return a.data + i * a.row_step + j * a.col_step


cdef inline Stack flip(Stack a) noexcept nogil:
    """Return the transpose, without a copy."""
    return Stack(a.data, a.cols, a.rows, a.col_step, a.row_step)


cdef inline Stack columns(Stack a, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return Stack(at(a, 0, first), a.rows, count, a.row_step, a.col_step)


cdef inline void fill(double* lanes, double value) noexcept nogil:
    cdef Py_ssize_t u
    for u in range(LANES):
        lanes[u] = value


cdef inline void copy(double* target, const double* source) noexcept nogil:
    # Adding zero stops GCC from calling a block move, which is slow at this length.
    cdef Py_ssize_t u
    for u in range(LANES):
        target[u] = source[u] + 0.0


cdef inline void prefetch_next(const double* lanes) noexcept nogil:
    # A pass reads and writes more runs of memory than the processor follows by itself.
    prefetch(lanes + LANES + 7)
    prefetch(lanes + LANES + 15)


cdef inline void load_lanes(
    double* lanes, const double* source, Py_ssize_t count, double padding
) noexcept nogil:
    if count == LANES:
        copy(lanes, source)
        prefetch_next(source)
    else:
        fill(lanes, padding)
        memcpy(lanes, source, count * sizeof(double))


cdef inline void store_lanes(
    double* target, const double* lanes, Py_ssize_t count
) noexcept nogil:
    if count == LANES:
        copy(target, lanes)
        prefetch_next(target)
    else:
        memcpy(target, lanes, count * sizeof(double))


cdef inline wide_void load(Stack out, Matrices source, Py_ssize_t first) noexcept nogil:
    """Copy in the units from `first` on, with zeros past the last unit."""
    cdef Py_ssize_t i, j, count = min(<Py_ssize_t>LANES, source.shape[2] - first)
    for i in range(out.rows):
        for j in range(out.cols):
            load_lanes(at(out, i, j), &source[i, j, first], count, 0.0)


cdef inline wide_void store(
    OutMatrices target, Stack a, Py_ssize_t first
) noexcept nogil:
    cdef Py_ssize_t i, j, count = min(<Py_ssize_t>LANES, target.shape[2] - first)
    for i in range(a.rows):
        for j in range(a.cols):
            store_lanes(&target[i, j, first], at(a, i, j), count)


cdef inline void repeat(Stack out, const double* matrix) noexcept nogil:
    """Give every unit the same row-major matrix."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            fill(at(out, i, j), matrix[i * out.cols + j])


cdef inline void _row_by_column(
    double* out, Stack a, Py_ssize_t i, Stack b, Py_ssize_t j
) noexcept nogil:
    cdef double total[LANES]
    cdef const double* left = at(a, i, 0)
    cdef const double* right = at(b, 0, j)
    cdef Py_ssize_t k, u
    if a.cols == 0:
        fill(out, 0.0)
        return
    for u in range(LANES):  # starting from zeros would cost a slow block fill
        total[u] = left[u] * right[u]
    for k in range(1, a.cols):
        left, right = at(a, i, k), at(b, k, j)
        for u in range(LANES):
            total[u] += left[u] * right[u]
    copy(out, total)


cdef inline wide_void multiply(Stack out, Stack a, Stack b) noexcept nogil:
    """Set out = a b."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            _row_by_column(at(out, i, j), a, i, b, j)


cdef inline wide_void multiply_symmetric(Stack out, Stack a, Stack b) noexcept nogil:
    """Set out = a b, where the product is known to be symmetric."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(i):
            _row_by_column(at(out, i, j), a, i, b, j)
            copy(at(out, j, i), at(out, i, j))
        _row_by_column(at(out, i, i), a, i, b, i)


cdef inline Stack flatten(Stack a) noexcept nogil:
    """Return a whole carved stack as one column."""
    return Stack(a.data, a.rows * a.cols, 1, LANES, LANES)


cdef inline void inner(double* out, Stack a, Stack b) noexcept nogil:
    """Set out = tr(a'b), for whole carved stacks."""
    multiply(Stack(out, 1, 1, LANES, LANES), flip(flatten(a)), flatten(b))


cdef inline void trace(double* out, Stack a) noexcept nogil:
    cdef Py_ssize_t j, u
    fill(out, 0.0)
    for j in range(a.rows):
        for u in range(LANES):
            out[u] += at(a, j, j)[u]


cdef inline wide_void invert_covariance(
    Stack inverse,
    double* logdet,
    Stack R,
    Stack factor,
    const double* variance,
    Stack work,
    Stack root,
) noexcept nogil:
    """Set `inverse` to M^-1 and `logdet` to log det M, for M = s I + R F F'R'.

    A zero row of R is a dimension that the unit lacks: it is left out of both.
    `work` and `root` are q x q scratch.
    """
    cdef Py_ssize_t i, j, k, u, q = R.rows
    cdef double total[LANES]
    cdef double scale[LANES]
    cdef double product[LANES]
    cdef double* row
    cdef double* other
    multiply(root, R, factor)
    multiply_symmetric(work, root, flip(root))

    # `work` becomes the Cholesky factor of M, and `root` that factor's inverse.
    memset(root.data, 0, q * q * LANES * sizeof(double))
    fill(product, 1.0)
    for j in range(q):
        row, other = at(work, j, j), at(R, j, j)
        _row_by_column(total, columns(work, 0, j), j, flip(work), j)
        for u in range(LANES):
            # No pivot is below s, whatever rounding says.
            total[u] = max(row[u] - total[u], 0.0) + variance[u]
            total[u] = sqrt(total[u] if other[u] != 0.0 else 1.0)
            product[u] *= total[u]
            scale[u] = (1.0 if other[u] != 0.0 else 0.0) / total[u]
        copy(at(root, j, j), scale)
        for i in range(j + 1, q):
            row = at(work, i, j)
            _row_by_column(total, columns(work, 0, j), i, flip(work), j)
            for u in range(LANES):
                row[u] = (row[u] - total[u]) * scale[u]
        for k in range(j):
            row = at(root, j, k)
            _row_by_column(total, columns(work, 0, j), j, root, k)
            for u in range(LANES):
                row[u] = -total[u] * scale[u]
    multiply_symmetric(inverse, flip(root), root)
    if logdet != NULL:
        for u in range(LANES):
            logdet[u] = 2.0 * log(product[u])
