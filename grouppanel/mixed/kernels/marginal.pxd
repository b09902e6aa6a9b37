# Each unit's marginal covariance on the span of its Z: M = s I + R F F'R'.

from libc.math cimport sqrt

from grouppanel.mixed.kernels cimport lanes, stacks
from grouppanel.mixed.kernels.lanes cimport LANES
from grouppanel.mixed.kernels.stacks cimport Stack, at, columns, take, transpose
from grouppanel.numerics.vectors cimport add_log, wide_void


# LANES units, and their terms in the derivatives. Every kind of curvature is linear in
# a mixture N = w_0 M^-1 + w_1 S_x S_x' + w_2 s_y s_y'.
cdef struct Block:
    Stack R, C, F      # IN
    double* variance   # IN s
    Stack inverse      # M^-1
    Stack S            # M^-1 C = [S_x s_y]
    Stack RS           # R'S
    Stack precision    # R'M^-1 R
    Stack curvature    # R'N R
    Stack border       # R'N M^-1 R; these three are adjacent
    Stack traces       # (2, 1) tr M^-1, tr N M^-1
    double* free       # scratch for four (q, q) stacks and one (q, k)


cdef inline Py_ssize_t block_size(Py_ssize_t q, Py_ssize_t k) noexcept nogil:
    """Return how many numbers `lay_out` needs."""
    return (4 + (10 * q + 4 * k) * q) * LANES


cdef inline void lay_out(
    Block* block, double* scratch, Py_ssize_t q, Py_ssize_t k
) noexcept nogil:
    cdef double* free = stacks.aligned(scratch)
    block.R, block.F = take(&free, q, q), take(&free, q, q)
    block.C, block.S, block.RS = take(&free, q, k), take(&free, q, k), take(&free, q, k)
    block.variance, block.inverse = take(&free, 1, 1).data, take(&free, q, q)
    block.precision = take(&free, q, q)
    block.curvature = take(&free, q, q)
    block.border = take(&free, q, q)
    block.traces = take(&free, 2, 1)
    block.free = free


cdef inline wide_void invert_covariance(
    Stack inverse,           # OUT (q, q) M^-1
    double* logdet,          # OUT log det M, or NULL
    Stack R,                 # IN (q, q)
    Stack RF,                # IN (q, q) R F
    const double* variance,  # IN s
    double* free,            # scratch for two (q, q) stacks
) noexcept nogil:
    """Invert M. A zero row of R is a dimension that the unit lacks, and is left out."""
    cdef Py_ssize_t i, j, u, q = R.rows
    # M less s I is factored in place. Its factor's inverse is built row by row.
    cdef Stack lower = take(&free, q, q), root = take(&free, q, q)
    cdef double[LANES] total, scale, determinant, zeros
    cdef double pivot
    stacks.multiply_symmetric(lower, RF, transpose(RF))
    for u in range(LANES):
        determinant[u], zeros[u] = 1.0, 0.0
    for j in range(q):
        stacks.row_by_column(total, columns(lower, 0, j), j, transpose(lower), j)
        for u in range(LANES):
            # No pivot is below s, whatever rounding says.
            pivot = max(at(lower, j, j)[u] - total[u], 0.0) + variance[u]
            pivot = sqrt(pivot if at(R, j, j)[u] != 0.0 else 1.0)
            determinant[u] *= pivot
            scale[u] = (1.0 if at(R, j, j)[u] != 0.0 else 0.0) / pivot
        lanes.copy(at(root, j, j), scale)
        for i in range(j + 1, q):
            stacks.row_by_column(total, columns(lower, 0, j), i, transpose(lower), j)
            lanes.add_scaled(at(lower, i, j), -1.0, total)
            lanes.set_product(at(lower, i, j), at(lower, i, j), scale)
            lanes.copy(at(root, j, i), zeros)
        lanes.set_scaled(scale, -1.0, scale)
        for i in range(j):
            stacks.row_by_column(total, columns(lower, 0, j), j, root, i)
            lanes.set_product(at(root, j, i), total, scale)
    stacks.multiply_symmetric(inverse, transpose(root), root)
    if logdet != NULL:
        add_log(zeros, determinant, LANES)
        lanes.set_scaled(logdet, 2.0, zeros)


cdef inline void solve_block(Block* block, double* logdet) noexcept nogil:
    """Fill in `inverse` and `S`."""
    cdef double* free = block.free
    cdef Stack RF = take(&free, block.R.rows, block.R.rows)
    stacks.multiply(RF, block.R, block.F)
    invert_covariance(block.inverse, logdet, block.R, RF, block.variance, free)
    stacks.multiply(block.S, block.inverse, block.C)


cdef inline wide_void score_block(Block* block, const double* w) noexcept nogil:
    """Fill in all that is not given."""
    cdef Py_ssize_t q = block.C.rows, p = block.C.cols - 1
    cdef double* free = block.free
    cdef Stack R_T = transpose(block.R), inverse = block.inverse
    cdef Stack S_x = columns(block.S, 0, p), s_y = columns(block.S, p, 1)
    cdef Stack N = take(&free, q, q), from_y = take(&free, q, q)
    cdef Stack inverse_R = take(&free, q, q), NR = take(&free, q, q)
    solve_block(block, NULL)
    stacks.multiply(block.RS, R_T, block.S)
    stacks.multiply_symmetric(N, S_x, transpose(S_x))
    stacks.multiply_symmetric(from_y, s_y, transpose(s_y))
    stacks.blend(N, w[1], from_y, w[2])
    stacks.blend(N, 1.0, inverse, w[0])
    stacks.multiply(inverse_R, inverse, block.R)
    stacks.multiply(NR, N, block.R)
    stacks.multiply_symmetric(block.precision, R_T, inverse_R)
    stacks.multiply_symmetric(block.curvature, R_T, NR)
    stacks.multiply(block.border, transpose(NR), inverse_R)
    stacks.trace(at(block.traces, 0, 0), inverse)
    stacks.inner(at(block.traces, 1, 0), N, inverse)


cdef inline check_shapes(list arrays, list needed):
    given = [tuple(array.shape) for array in arrays]
    if given != needed:
        raise ValueError(f"The buffers' shapes are {given}, not {needed}.")
