# Small-matrix algebra on LANES units at once. Each entry of a Stack is a run of LANES
# numbers, one per unit, so every innermost loop has a fixed length and vectorises.

from cython cimport view
from libc.string cimport memcpy

from grouppanel.mixed.kernels cimport lanes
from grouppanel.mixed.kernels.lanes cimport LANES, copy, inlined_void, prefetch
from grouppanel.numerics.vectors cimport fill, wide_void


cdef struct Stack:
    double* data
    Py_ssize_t rows, cols, row_step, col_step

# Matrices with the unit axis last. They may be a slice of that axis.
ctypedef const double[:, :, ::view.contiguous] Matrices
ctypedef double[:, :, ::view.contiguous] OutMatrices


cdef inline double* aligned(double* scratch) noexcept nogil:
    """Return the first cache line's start in `scratch`, which has LANES to spare."""
    return scratch + (64 - <size_t>scratch % 64) // sizeof(double)


cdef inline Stack take(double** free, Py_ssize_t rows, Py_ssize_t cols) noexcept nogil:
    """Take a stack from the scratch space at `free`, and move `free` past it."""
    cdef Stack stack = Stack(free[0], rows, cols, cols * LANES, LANES)
    free[0] += rows * cols * LANES
    return stack


cdef inline double* at(Stack a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return a.data + i * a.row_step + j * a.col_step


cdef inline Stack transpose(Stack a) noexcept nogil:
    return Stack(a.data, a.cols, a.rows, a.col_step, a.row_step)


cdef inline Stack columns(Stack a, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return Stack(at(a, 0, first), a.rows, count, a.row_step, a.col_step)


cdef inline void _prefetch_next(const double* run) noexcept nogil:
    # A pass reads and writes more runs of memory than the processor follows by itself.
    cdef Py_ssize_t line
    for line in range(LANES // 8):
        prefetch(run + LANES + 8 * line + 7)


cdef inline inlined_void load_lanes(
    double* out, const double* source, Py_ssize_t n_left, double padding
) noexcept nogil:
    """Copy in the next of `n_left` numbers, with `padding` past the last."""
    if n_left >= LANES:
        copy(out, source)
        _prefetch_next(source)
    else:
        fill(out, padding, LANES)
        memcpy(out, source, n_left * sizeof(double))


cdef inline Stack every_unit(Matrices source) noexcept:
    """Return a stack whose entries run over all the units, for `load` and `store`."""
    cdef Stack stack = Stack(NULL, source.shape[0], source.shape[1], 0, 0)
    if source.shape[0] and source.shape[1] and source.shape[2]:
        stack.data = <double*>&source[0, 0, 0]
        stack.row_step = source.strides[0] // <Py_ssize_t>sizeof(double)
        stack.col_step = source.strides[1] // <Py_ssize_t>sizeof(double)
    return stack


cdef inline wide_void load(
    Stack out, Stack source, Py_ssize_t first, Py_ssize_t n
) noexcept nogil:
    """Copy in the units from `first` on, with zeros past the last of the n."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            load_lanes(at(out, i, j), at(source, i, j) + first, n - first, 0.0)


cdef inline wide_void store(
    Stack out, Stack a, Py_ssize_t first, Py_ssize_t n
) noexcept nogil:
    """Copy out the units from `first` on."""
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(a.cols):
            if n - first >= LANES:
                copy(at(out, i, j) + first, at(a, i, j))
                _prefetch_next(at(out, i, j) + first)
            else:
                memcpy(at(out, i, j) + first, at(a, i, j), (n - first) * sizeof(double))


cdef inline void repeat(Stack out, const double* matrix) noexcept nogil:
    """Give every unit the same row-major matrix."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            fill(at(out, i, j), matrix[i * out.cols + j], LANES)


cdef inline inlined_void _entry(
    double* total, Stack a, Py_ssize_t i, Stack b, Py_ssize_t j
) noexcept nogil:
    # Starting from zeros would cost a slow block fill.
    cdef Py_ssize_t k
    lanes.set_product(total, at(a, i, 0), at(b, 0, j))
    for k in range(1, a.cols):
        lanes.add_product(total, at(a, i, k), at(b, k, j))


cdef inline inlined_void row_by_column(
    double* out, Stack a, Py_ssize_t i, Stack b, Py_ssize_t j
) noexcept nogil:
    """Set out = (a b)[i, j]."""
    cdef double total[LANES]
    if a.cols == 0:
        fill(out, 0.0, LANES)
    else:
        _entry(total, a, i, b, j)
        copy(out, total)


cdef inline wide_void multiply(Stack out, Stack a, Stack b) noexcept nogil:
    """Set out = a b."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            row_by_column(at(out, i, j), a, i, b, j)


cdef inline wide_void multiply_symmetric(Stack out, Stack a, Stack b) noexcept nogil:
    """Set out = a b, where the product is known to be symmetric."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(i):
            row_by_column(at(out, i, j), a, i, b, j)
            copy(at(out, j, i), at(out, i, j))
        row_by_column(at(out, i, i), a, i, b, i)


cdef inline wide_void inner(double* out, Stack a, Stack b) noexcept nogil:
    """Set out = tr(a'b), for stacks as `take` gave them."""
    cdef Py_ssize_t size = a.rows * a.cols
    cdef Stack row = Stack(a.data, 1, size, LANES, LANES)
    row_by_column(out, row, 0, Stack(b.data, size, 1, LANES, LANES), 0)


cdef inline inlined_void trace(double* out, Stack a) noexcept nogil:
    cdef Py_ssize_t j
    copy(out, at(a, 0, 0))
    for j in range(1, a.rows):
        lanes.add_scaled(out, 1.0, at(a, j, j))


cdef inline wide_void weigh(Stack out, Stack a, const double* weights) noexcept nogil:
    """Multiply each unit's matrix by its weight."""
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(a.cols):
            lanes.set_product(at(out, i, j), at(a, i, j), weights)


cdef inline wide_void combine(
    Stack out, Stack a, const double* matrix, bint is_lower
) noexcept nogil:
    """Set out = a matrix', for one row-major matrix, which may be lower triangular."""
    cdef double total[LANES]
    cdef const double* row
    cdef Py_ssize_t i, j, k
    for j in range(out.cols):
        row = matrix + j * a.cols
        for i in range(out.rows):
            lanes.set_scaled(total, row[0], at(a, i, 0))
            for k in range(1, j + 1 if is_lower else a.cols):
                lanes.add_scaled(total, row[k], at(a, i, k))
            copy(at(out, i, j), total)


cdef inline wide_void add_products(double* total, Stack a, Stack b) noexcept nogil:
    """Add the units' sum of a'b to the upper triangle of `total`; a must have a row."""
    cdef double entry[LANES]
    cdef Py_ssize_t i, j
    for i in range(a.cols):
        for j in range(i, a.cols):
            _entry(entry, transpose(a), i, b, j)
            total[i * a.cols + j] += lanes.total(entry)


cdef inline wide_void add_both_ways(Stack out, Stack a) noexcept nogil:
    """Add a + a'."""
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(a.cols):
            lanes.add_scaled(at(out, i, j), 1.0, at(a, i, j))
            lanes.add_scaled(at(out, i, j), 1.0, at(a, j, i))


cdef inline wide_void blend(Stack out, double x, Stack a, double y) noexcept nogil:
    """Set out = x out + y a, for stacks as `take` gave them."""
    cdef Py_ssize_t i
    for i in range(a.rows * a.cols):
        lanes.set_scaled(out.data + i * LANES, x, out.data + i * LANES)
        lanes.add_scaled(out.data + i * LANES, y, a.data + i * LANES)
