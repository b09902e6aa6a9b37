# Sums over the units under one error variance. The notation is that of
# ``solver/derivatives.py``. There are h parameters: the free entries of D, and then the
# error variance, relative to its present value. Only upper triangles are summed.

from libc.string cimport memcpy

from grouppanel.mixed.kernels cimport lanes, stacks
from grouppanel.mixed.kernels.lanes cimport LANES
from grouppanel.mixed.kernels.marginal cimport Block, score_block, solve_block
from grouppanel.mixed.kernels.stacks cimport Stack, at, take
from grouppanel.numerics.vectors cimport fill, wide_void
from grouppanel.numerics.work cimport count_work


cdef enum Kind:
    SQUARES   # C'C, then R'R
    VALUE     # C'M^-1 C, then log det M
    OBSERVED  # what `Slopes` holds, before the steps that `differentiate` adds
    EXPECTED

cdef struct Point:
    double* factor     # (q, q) F
    double* whitening  # (k, k) lower triangular T', such that W T = [X root, r]
    double variance
    double deviance    # infinite where rounding defeats GLS

cdef struct Slopes:
    double* precision  # (q, q) the mean of Z'V^-1 Z
    double* gradient   # (h,)
    double* curvature  # (h, h)
    double* products   # (h, k, k) the upper triangles of T'W'V^-1 V_a V^-1 W T

cdef struct Panel:
    Py_ssize_t q, k, n, h
    Stack R, C                     # of every unit
    const double* E                # (k, k) summed over the copies
    const Py_ssize_t* counts       # (n,)
    const Py_ssize_t* within_df    # (n,)
    const double* copies           # (n,), or NULL
    const Py_ssize_t* rows         # (h - 1,) of D's free entries
    const Py_ssize_t* columns      # (h - 1,)
    bint restricted
    void* in_parts                 # a Python function that sums on threads, or NULL
    # What `thin` sets: a pass reads LANES units in every `stride`.
    Py_ssize_t stride
    double n_copies, n_rows, n_within, E_share
    # Scratch.
    Block block
    double* mass                   # (LANES,) the copies of the block's units
    double* gram                   # (k, k), and then (q, q) and one more
    double* spare                  # (k, k)
    Py_ssize_t work


cdef inline void thin(Panel* panel, Py_ssize_t step) noexcept nogil:
    """Keep one block of units in every `step`. For a sample, first keep them all."""
    cdef Py_ssize_t i, first = 0
    cdef double copies, n_copies = 0.0, n_rows = 0.0, n_within = 0.0
    panel.stride = step * LANES
    while first < panel.n:
        for i in range(first, min(first + LANES, panel.n)):
            copies = panel.copies[i] if panel.copies else 1.0
            n_copies += copies
            n_rows += copies * panel.counts[i]
            n_within += copies * panel.within_df[i]
        first += panel.stride
    panel.E_share = n_within / panel.n_within if step > 1 else 1.0
    panel.n_copies, panel.n_rows, panel.n_within = n_copies, n_rows, n_within


cdef inline Py_ssize_t count_sums(Panel* panel, Kind kind) noexcept nogil:
    cdef Py_ssize_t qq = panel.q * panel.q, kk = panel.k * panel.k, h = panel.h
    if kind == SQUARES or kind == VALUE:
        return kk + qq + 1
    return qq + h * (1 + h + kk)


cdef inline Slopes slopes_in(Panel* panel, double* sums) noexcept nogil:
    cdef double* gradient = sums + panel.q * panel.q
    cdef Py_ssize_t h = panel.h
    return Slopes(sums, gradient, gradient + h, gradient + h + h * h)


cdef inline void set_mixture(double* w, bint restricted, Kind kind) noexcept nogil:
    """Set the three weights of `Block`."""
    w[0] = 1.0 if kind == EXPECTED else -1.0
    w[1], w[2] = -2.0 * w[0] * restricted, 1.0 - w[0]


cdef inline Stack _weighted(Panel* panel, Stack a) noexcept nogil:
    """Return a stack times its units' copies."""
    if not panel.copies:
        return a
    cdef double* free = panel.block.free
    cdef Stack weighted = take(&free, a.rows, a.cols)
    stacks.weigh(weighted, a, panel.mass)
    return weighted


cdef inline Stack _two_rows(Stack a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Return rows i and j, or the one row if they are the same."""
    return Stack(at(a, i, 0), 1 + (i != j), a.cols, (j - i) * a.row_step, a.col_step)


cdef inline wide_void _add_slopes(Panel* panel, Slopes* slopes) noexcept nogil:
    """Add a scored block's terms. Those of a diagonal entry of D count it twice."""
    cdef Block* block = &panel.block
    cdef Py_ssize_t q = panel.q, k = panel.k, h = panel.h, last = h - 1
    cdef Py_ssize_t a, b, i, j, m, n
    cdef double entry[LANES]
    cdef Stack RS = _weighted(panel, block.RS)
    for a in range(last):
        i, j = panel.rows[a], panel.columns[a]
        stacks.add_products(
            slopes.products + a * k * k, _two_rows(block.RS, i, j), _two_rows(RS, j, i)
        )
    stacks.add_products(
        slopes.products + last * k * k, block.S, _weighted(panel, block.S)
    )

    cdef Stack A = block.precision, B = block.curvature, border = block.border
    if panel.copies:
        stacks.weigh(A, A, panel.mass)
        stacks.weigh(border, border, panel.mass)
        stacks.weigh(block.traces, block.traces, panel.mass)
    for a in range(last):
        i, j = panel.rows[a], panel.columns[a]
        slopes.precision[j * q + i] += lanes.total(at(A, i, j))
        slopes.curvature[a * h + last] += lanes.total(at(border, i, j))
        slopes.curvature[a * h + last] += lanes.total(at(border, j, i))
        for b in range(a, last):
            m, n = panel.rows[b], panel.columns[b]
            lanes.set_product(entry, at(B, i, m), at(A, j, n))
            lanes.add_product(entry, at(B, i, n), at(A, j, m))
            lanes.add_product(entry, at(B, j, m), at(A, i, n))
            lanes.add_product(entry, at(B, j, n), at(A, i, m))
            slopes.curvature[a * h + b] += lanes.total(entry)
    slopes.gradient[last] += lanes.total(at(block.traces, 0, 0))
    slopes.curvature[h * h - 1] += lanes.total(at(block.traces, 1, 0))


cdef inline object copy_of(const double* values, tuple shape):
    """Return an array of the numbers at a pointer."""
    from numpy import frombuffer

    cdef Py_ssize_t size = sizeof(double)
    for length in shape:
        size *= length
    return frombuffer(bytearray((<char*>values)[:size])).reshape(shape)


cdef inline int sum_here(
    Panel* panel, Kind kind, Point* point, double* sums
) except -1 nogil:
    """Set the `count_sums` numbers of a kind, on this thread."""
    cdef Block* block = &panel.block
    cdef Py_ssize_t first = 0, q = panel.q, k = panel.k, h = panel.h, n = panel.n
    cdef Stack C = block.C if kind == SQUARES or kind == VALUE else block.S
    cdef Slopes slopes
    cdef double logdet[LANES]
    cdef double mixture[3]
    fill(sums, 0.0, count_sums(panel, kind))
    set_mixture(mixture, panel.restricted, kind)
    stacks.repeat(block.F, point.factor)
    fill(block.variance, point.variance, LANES)
    while q and first < n:
        count_work(&panel.work, LANES * h * (h + q + k * k))
        stacks.load(block.R, panel.R, first, n)
        stacks.load(C, panel.C, first, n)
        if panel.copies:
            stacks.load_lanes(panel.mass, panel.copies + first, n - first, 0.0)
        if kind == SQUARES:
            stacks.add_products(sums, block.C, _weighted(panel, block.C))
            stacks.add_products(sums + k * k, block.R, _weighted(panel, block.R))
        elif kind == VALUE:
            solve_block(block, logdet)
            stacks.add_products(sums, block.C, _weighted(panel, block.S))
            if panel.copies:
                lanes.set_product(logdet, logdet, panel.mass)
            sums[k * k] += lanes.total(logdet)
        else:
            stacks.combine(block.C, C, point.whitening, True)
            score_block(block, mixture)
            slopes = slopes_in(panel, sums)
            _add_slopes(panel, &slopes)
        first += panel.stride
    return 0


cdef inline int _sum_in_parts(
    Panel* panel, Kind kind, Point* point, double* sums
) except -1 with gil:
    cdef Py_ssize_t q = panel.q, k = panel.k, size = count_sums(panel, kind)
    factor, whitening = copy_of(point.factor, (q, q)), copy_of(point.whitening, (k, k))
    found = (<object>panel.in_parts)(<int>kind, factor, point.variance, whitening)
    cdef bytes total = found.astype(float).reshape(size).tobytes()
    memcpy(sums, <char*>total, size * sizeof(double))
    return 0


cdef inline int sum_units(
    Panel* panel, Kind kind, Point* point, double* sums
) except -1 nogil:
    """Do as `sum_here`, in parts if the panel is large."""
    if panel.in_parts and panel.stride == LANES:
        return _sum_in_parts(panel, kind, point, sums)
    return sum_here(panel, kind, point, sums)
