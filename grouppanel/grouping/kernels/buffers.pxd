# The structs that the kernels pass to each other, and the memory behind them.
#
# The parameters are one vector: those of each group, then the common ones. A group's
# *local* parameters are its `n_per_group` followed by the common ones; gradients and
# curvatures are local. A *curvature* is a positive semi-definite stand-in for minus the
# Hessian, stored by the rows of its lower triangle, each from its first nonzero column.
# *Lanes* hold one number for each of n <= LANES units, so that their loops vectorise.

from grouppanel.numerics.vectors cimport long_dot


cdef enum:
    LANES = 64

cdef struct Shape:
    Py_ssize_t n_groups, n_per_group, n_common, n_local
    Py_ssize_t n_entries      # that one curvature stores
    Py_ssize_t* first_column  # (n_local,) of each row
    Py_ssize_t* row_start     # (n_local,) entry (j, c) is at row_start[j] + c

cdef struct Batch:            # some units of one group
    Py_ssize_t group, n
    const Py_ssize_t* units   # (n,)
    const double* weights     # (n,)
    bint exact                # or else only the total over all batches must be right

cdef struct Derivatives:      # one group's running totals
    double* gradient          # (n_local,)
    double* curvature         # (n_entries,), or NULL if it is not wanted
    const Py_ssize_t* row_start


cdef inline double* curvature_row(Derivatives out, Py_ssize_t j) noexcept nogil:
    return out.curvature + out.row_start[j]


cdef inline void* allocate(list owner, Py_ssize_t n_bytes) except NULL:
    """Return zeros that live as long as `owner`."""
    cdef bytearray memory = bytearray(max(n_bytes, 1))
    owner.append(memory)
    return <char*> memory


cdef inline double* doubles(list owner, Py_ssize_t size) except NULL:
    return <double*> allocate(owner, size * sizeof(double))


cdef inline Py_ssize_t* indices(list owner, Py_ssize_t size) except NULL:
    return <Py_ssize_t*> allocate(owner, size * sizeof(Py_ssize_t))


cdef inline double* take(double** scratch, Py_ssize_t size) noexcept nogil:
    """Return the start of the scratch space, and move it on by `size`."""
    scratch[0] += size
    return scratch[0] - size


cdef inline Py_ssize_t check_starts(
    const Py_ssize_t[::1] starts, Py_ssize_t n_units, Py_ssize_t n_rows
) except -1:
    """Refuse row offsets that lead out of bounds; return the most rows of a unit."""
    cdef Py_ssize_t longest = 0, i
    if starts.shape[0] != n_units + 1 or starts[0] != 0 or starts[n_units] != n_rows:
        raise ValueError("starts must run from 0 to the number of rows")
    for i in range(n_units):
        if starts[i + 1] < starts[i]:
            raise ValueError("starts must not decrease")
        longest = max(longest, starts[i + 1] - starts[i])
    return longest


cdef inline int check_codes(const Py_ssize_t[::1] codes, Py_ssize_t n_codes) except -1:
    cdef Py_ssize_t i
    for i in range(codes.shape[0]):
        if not 0 <= codes[i] < n_codes:
            raise ValueError("a code is out of range")
    return 0


cdef inline double residual_of(
    const double* row, const double* common, Py_ssize_t p
) noexcept nogil:
    """Return y - x'common for a row [x y]. Few columns are usual, and need no loop."""
    if p > 3:
        return row[p] - long_dot(row, common, p)
    return (
        row[p]
        - (row[0] * common[0] if p > 0 else 0.0)
        - (row[1] * common[1] if p > 1 else 0.0)
        - (row[2] * common[2] if p > 2 else 0.0)
    )


cdef inline double weighted_dot(
    const double* weights, const double* a, const double* b, Py_ssize_t m, Py_ssize_t n
) noexcept nogil:
    """Return the weighted sum of n units' a'b, for (m, n) lanes."""
    cdef double[4] sums = [0.0, 0.0, 0.0, 0.0]
    cdef double rest = 0.0
    cdef Py_ssize_t _, i, j
    for _ in range(m):
        for i in range(n // 4):
            for j in range(4):
                sums[j] += weights[4 * i + j] * a[4 * i + j] * b[4 * i + j]
        for i in range(n - n % 4, n):
            rest += weights[i] * a[i] * b[i]
        a += n
        b += n
    return (sums[0] + sums[1]) + (sums[2] + sums[3]) + rest
