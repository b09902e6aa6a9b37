# The deviance under one error variance, and its derivatives, summed over the units.
# The notation is that of ``solver/derivatives.py``. There are h parameters: the free
# entries of D, and then the error variance, relative to its present value.

from libc.math cimport INFINITY, M_PI, isfinite, log, sqrt

from grouppanel.mixed.kernels cimport stacks
from grouppanel.mixed.kernels.marginal cimport Block, score_block, solve_block
from grouppanel.mixed.kernels.stacks cimport LANES, Stack, add_lanes, at, take
from grouppanel.numerics cimport square
from grouppanel.numerics._elimination cimport eliminate
from grouppanel.numerics.vectors cimport (
    add_product,
    add_scaled,
    fill,
    long_dot,
    set_product,
    set_scaled,
    wide_void,
)
from grouppanel.numerics.work cimport count_work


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
    # What `thin` sets: a pass reads LANES units in every `stride`.
    Py_ssize_t stride
    double n_copies, n_rows, n_within, E_share
    # Scratch.
    Block block
    double* mass                   # (LANES,) the copies of the block's units
    double* gram                   # (k, k)
    double* spare                  # (k, k)
    Py_ssize_t work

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


cdef inline double count_df(Panel* panel) noexcept nogil:
    """Return the number of observations that the likelihood counts."""
    return panel.n_rows - panel.restricted * (panel.k - 1)


cdef inline int _load(Panel* panel, Py_ssize_t first, Stack C) except -1 nogil:
    """Read the next block's R and copies, and its C into the given stack."""
    cdef Py_ssize_t q = panel.q, k = panel.k, h = panel.h
    stacks.load(panel.block.R, panel.R, first, panel.n)
    stacks.load(C, panel.C, first, panel.n)
    if panel.copies:
        stacks.load_lanes(panel.mass, panel.copies + first, panel.n - first, 0.0)
    return count_work(&panel.work, LANES * h * (h + q + k * k))


cdef inline Stack _weighted(Panel* panel, Stack a, double* scratch) noexcept nogil:
    """Return a stack times its units' copies."""
    if not panel.copies:
        return a
    cdef Stack weighted = take(&scratch, a.rows, a.cols)
    stacks.weigh(weighted, a, panel.mass)
    return weighted


cdef inline int sum_squares(Panel* panel, double* RR, double* CC) except -1 nogil:
    """Set the upper triangles of the sums of R'R and of C'C."""
    cdef Block* block = &panel.block
    cdef Py_ssize_t first = 0
    fill(RR, 0.0, panel.q * panel.q)
    fill(CC, 0.0, panel.k * panel.k)
    while panel.q and first < panel.n:
        _load(panel, first, block.C)
        stacks.add_products(RR, block.R, _weighted(panel, block.R, block.free))
        stacks.add_products(CC, block.C, _weighted(panel, block.C, block.free))
        first += panel.stride
    return 0


cdef inline wide_void eliminate_all(
    double* a, Py_ssize_t n, const double* floors
) noexcept nogil:
    """Leave on the diagonal what each column has of its own: see `eliminate`."""
    eliminate(a, n, n, floors)


cdef inline wide_void _whiten(
    double* whitening, const double* upper, Py_ssize_t k
) noexcept nogil:
    """Invert the factor that elimination left; the last row keeps its scale."""
    cdef Py_ssize_t i, j
    cdef double* row
    square.set_diagonal(whitening, 1.0, k)
    for j in range(k):
        row = whitening + j * k
        for i in range(j):
            add_scaled(row, -upper[i * k + j] / upper[i * k + i], whitening + i * k, i + 1)
    for j in range(k - 1):
        row = whitening + j * k
        set_scaled(row, 1.0 / sqrt(upper[j * k + j]), row, j + 1)


cdef inline void _begin(Panel* panel, Point* point) noexcept nogil:
    stacks.repeat(panel.block.F, point.factor)
    fill(panel.block.variance, point.variance, LANES)


cdef inline int evaluate(Panel* panel, Point* point) except -1 nogil:
    """Fill in a point's GLS fit and deviance, given its factor and variance."""
    cdef Block* block = &panel.block
    cdef Py_ssize_t j, first = 0, k = panel.k
    cdef double* gram = panel.gram
    cdef double logdet[LANES]
    cdef double deviance = 0.0
    _begin(panel, point)
    set_scaled(gram, panel.E_share / point.variance, panel.E, k * k)
    while panel.q and first < panel.n:
        _load(panel, first, block.C)
        solve_block(block, logdet)
        stacks.add_products(gram, block.C, _weighted(panel, block.S, block.free))
        if panel.copies:
            set_product(logdet, logdet, panel.mass, LANES)
        add_lanes(&deviance, logdet)
        first += panel.stride
    deviance += count_df(panel) * log(2 * M_PI) + panel.n_within * log(point.variance)

    count_work(&panel.work, k * k * k)
    fill(panel.spare, 0.0, k)
    eliminate_all(gram, k, panel.spare)
    for j in range(k):
        if gram[j * k + j] == 0.0:
            deviance = INFINITY
        elif j == k - 1:
            deviance += gram[j * k + j]
        elif panel.restricted:
            deviance += log(gram[j * k + j])
    point.deviance = deviance if isfinite(deviance) else INFINITY
    _whiten(point.whitening, gram, k)
    return 0


cdef inline Stack _two_rows(Stack a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Return rows i and j, or the one row if they are the same."""
    return Stack(at(a, i, 0), 1 + (i != j), a.cols, (j - i) * a.row_step, a.col_step)


cdef inline wide_void _add_block(Panel* panel, Slopes* slopes) noexcept nogil:
    """Add a scored block's terms. Those of a diagonal entry of D count it twice."""
    cdef Block* block = &panel.block
    cdef Py_ssize_t q = panel.q, k = panel.k, h = panel.h, last = h - 1
    cdef Py_ssize_t a, b, i, j, m, n
    cdef double lanes[LANES]
    cdef Stack RS = _weighted(panel, block.RS, block.free)
    for a in range(last):
        i, j = panel.rows[a], panel.columns[a]
        stacks.add_products(
            slopes.products + a * k * k, _two_rows(block.RS, i, j), _two_rows(RS, j, i)
        )
    stacks.add_products(
        slopes.products + last * k * k, block.S, _weighted(panel, block.S, block.free)
    )

    cdef Stack A = block.precision, B = block.curvature, border = block.border
    if panel.copies:
        stacks.weigh(A, A, panel.mass)
        stacks.weigh(border, border, panel.mass)
        stacks.weigh(block.traces, block.traces, panel.mass)
    for a in range(last):
        i, j = panel.rows[a], panel.columns[a]
        add_lanes(slopes.precision + j * q + i, at(A, i, j))
        add_lanes(slopes.curvature + a * h + last, at(border, i, j))
        add_lanes(slopes.curvature + a * h + last, at(border, j, i))
        for b in range(a, last):
            m, n = panel.rows[b], panel.columns[b]
            set_product(lanes, at(B, i, m), at(A, j, n), LANES)
            add_product(lanes, 1.0, at(B, i, n), at(A, j, m), LANES)
            add_product(lanes, 1.0, at(B, j, m), at(A, i, n), LANES)
            add_product(lanes, 1.0, at(B, j, n), at(A, i, m), LANES)
            add_lanes(slopes.curvature + a * h + b, lanes)
    add_lanes(slopes.gradient + last, at(block.traces, 0, 0))
    add_lanes(slopes.curvature + h * h - 1, at(block.traces, 1, 0))


cdef inline double _x_trace(const double* a, Py_ssize_t k) noexcept nogil:
    """Return the trace of X's block of a (k, k) matrix."""
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(k - 1):
        total += a[i * k + i]
    return total


cdef inline double _through_beta(
    const double* a, const double* b, Py_ssize_t k, double of_P, double of_u
) noexcept nogil:
    """Return of_P tr(P_a P_b) + of_u u_a'u_b, from two of the `products`."""
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(k - 1):
        total += of_P * (2 * long_dot(a + i, b + i, k - 1 - i) - a[i] * b[i])
        total += of_u * a[k - 1] * b[k - 1]
        a += k
        b += k
    return total


cdef inline int differentiate(
    Panel* panel, Point* point, bint expected, Slopes* slopes
) except -1 nogil:
    """Find the derivatives at an evaluated point; the curvature may be `expected`."""
    cdef Block* block = &panel.block
    cdef Py_ssize_t q = panel.q, k = panel.k, h = panel.h, last = h - 1, kk = k * k
    cdef Py_ssize_t a, b, first = 0
    cdef double s = point.variance, c = panel.restricted
    cdef double sign = 1.0 if expected else -1.0, of_r = 0.0 if expected else 2.0
    cdef double[3] mixture = [sign, -2.0 * sign * c, of_r]
    _begin(panel, point)
    fill(slopes.precision, 0.0, q * q)
    fill(slopes.gradient, 0.0, h)
    fill(slopes.curvature, 0.0, h * h)
    fill(slopes.products, 0.0, h * kk)
    while q and first < panel.n:
        _load(panel, first, block.S)
        stacks.combine(block.C, block.S, point.whitening, True)
        score_block(block, mixture)
        _add_block(panel, slopes)
        first += panel.stride

    # The error variance also acts outside the span of Z.
    cdef double* outside = panel.gram
    cdef double* products = slopes.products + last * kk
    count_work(&panel.work, k * kk)
    set_scaled(outside, panel.E_share / s, panel.E, kk)
    square.transform(outside, point.whitening, k, panel.spare)
    set_scaled(products, s, products, kk)
    add_scaled(products, 1.0, outside, kk)
    slopes.gradient[last] = slopes.gradient[last] * s + panel.n_within

    cdef double entry
    for a in range(h):
        products = slopes.products + a * kk
        if a < last:
            entry = slopes.precision[panel.columns[a] * q + panel.rows[a]]
            slopes.gradient[a] = 2.0 * entry * _multiplier(panel, a, s)
        slopes.gradient[a] -= c * _x_trace(products, k) + products[kk - 1]
        count_work(&panel.work, h * kk)
        for b in range(a, h):
            slopes.curvature[a * h + b] *= (
                _multiplier(panel, a, s) * _multiplier(panel, b, s)
            )
            slopes.curvature[a * h + b] += _through_beta(
                products, slopes.products + b * kk, k, sign * c, -of_r
            )
    slopes.curvature[h * h - 1] += (
        sign * panel.n_within + mixture[1] * _x_trace(outside, k) + of_r * outside[kk - 1]
    )
    square.mirror_upper(slopes.curvature, h)
    square.mirror_upper(slopes.precision, q)
    set_scaled(slopes.precision, 1.0 / panel.n_copies, slopes.precision, q * q)
    return 0


cdef inline double _multiplier(Panel* panel, Py_ssize_t a, double s) noexcept nogil:
    """Return what takes the sums of `_add_block` to derivatives in parameter a."""
    if a == panel.h - 1:
        return s
    return 0.5 if panel.rows[a] == panel.columns[a] else 1.0
