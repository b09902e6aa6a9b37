# Each unit's marginal covariance on the span of its Z: M = s I + R F F'R'.

from libc.math cimport log, sqrt

from grouppanel.mixed.kernels cimport stacks
from grouppanel.mixed.kernels.stacks cimport LANES, Stack, at, columns, transpose
from grouppanel.numerics.vectors cimport fill, wide_void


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
    cdef Stack lower = stacks.take(&free, q, q), root = stacks.take(&free, q, q)
    cdef double[LANES] total, scale, determinant
    cdef double pivot
    stacks.multiply_symmetric(lower, RF, transpose(RF))
    fill(root.data, 0.0, q * q * LANES)
    fill(determinant, 1.0, LANES)
    for j in range(q):
        stacks.row_by_column(total, columns(lower, 0, j), j, transpose(lower), j)
        for u in range(LANES):
            # No pivot is below s, whatever rounding says.
            pivot = max(at(lower, j, j)[u] - total[u], 0.0) + variance[u]
            pivot = sqrt(pivot if at(R, j, j)[u] != 0.0 else 1.0)
            determinant[u] *= pivot
            scale[u] = (1.0 if at(R, j, j)[u] != 0.0 else 0.0) / pivot
        stacks.copy(at(root, j, j), scale)
        for i in range(j + 1, q):
            stacks.row_by_column(total, columns(lower, 0, j), i, transpose(lower), j)
            for u in range(LANES):
                at(lower, i, j)[u] = (at(lower, i, j)[u] - total[u]) * scale[u]
        for i in range(j):
            stacks.row_by_column(total, columns(lower, 0, j), j, root, i)
            for u in range(LANES):
                at(root, j, i)[u] = -total[u] * scale[u]
    stacks.multiply_symmetric(inverse, transpose(root), root)
    if logdet != NULL:
        for u in range(LANES):
            logdet[u] = 2.0 * log(determinant[u])


cdef inline check_shapes(list arrays, list needed):
    given = [tuple(array.shape) for array in arrays]
    if given != needed:
        raise ValueError(f"The buffers' shapes are {given}, not {needed}.")
