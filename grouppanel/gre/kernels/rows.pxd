# What the kernels that work row by row share: the index, and the common derivatives.
#
# A duration is a Poisson count of events (0 or 1) whose offset is the log of the time
# at risk. A *shape* k, as Weibull's, is the coefficient of log(time), the last column
# of x, and adds log(k) for each event.

from libc.math cimport log

from grouppanel.grouping.kernels.buffers cimport (
    Derivatives,
    check_codes,
    check_starts,
    curvature_row,
    doubles,
)
from grouppanel.numerics.vectors cimport add_scaled, long_dot


cdef enum:
    FEW_COLUMNS = 4  # with fewer, a loop across a row costs more to start than to run

cdef struct Panel:            # the arrays of a ``KernelRows``; NULL where it has none
    Py_ssize_t p, longest
    bint has_shape
    const double* y           # (rows,)
    const double* x           # (rows, p)
    const double* offset      # (rows,)
    const double* mass        # (rows,) multiplies a row's log-likelihood
    const Py_ssize_t* period  # (rows,)
    const Py_ssize_t* starts  # (units + 1,)
    double* index             # (longest,) that of the last unit loaded

cdef struct Unit:
    Py_ssize_t start, count
    const double* y           # (count,)
    const double* x           # (count, p)
    const double* index       # (count,) the offset plus x'common
    double events, shape_term


cdef inline Panel read_panel(list owner, rows, Py_ssize_t n_periods) except *:
    """Check the rows, and keep them alive in `owner`."""
    cdef const double[::1] y = rows.y, offset = rows.offset, mass = rows.weights
    cdef const double[:, ::1] x = rows.x
    cdef const Py_ssize_t[::1] starts = rows.starts, period = rows.period
    cdef Py_ssize_t n_rows = y.shape[0], p = x.shape[1]
    cdef Py_ssize_t longest = check_starts(starts, starts.shape[0] - 1, n_rows)
    if (
        not 0 < n_rows == x.shape[0]
        or (offset is not None and offset.shape[0] != n_rows)
        or (mass is not None and mass.shape[0] != n_rows)
        or (period is not None and period.shape[0] != n_rows)
        or (rows.has_shape and not p)
    ):
        raise ValueError("the shapes do not agree")
    owner.append(rows)
    cdef Panel panel
    panel.p, panel.longest, panel.has_shape = p, longest, rows.has_shape
    panel.y = panel.x = &y[0]  # without columns, x is never read
    panel.starts = &starts[0]
    panel.index = doubles(owner, longest)
    panel.offset, panel.period, panel.mass = NULL, NULL, NULL
    if mass is not None:
        panel.mass = &mass[0]
    if p:
        panel.x = &x[0, 0]
    if offset is not None:
        panel.offset = &offset[0]
    if period is not None:
        check_codes(period, n_periods)
        panel.period = &period[0]
    return panel


cdef inline Unit load_unit(
    const Panel* panel, Py_ssize_t i, const double* common
) noexcept nogil:
    cdef Py_ssize_t start = panel.starts[i], count = panel.starts[i + 1] - start, t
    cdef Py_ssize_t p = panel.p, j
    cdef Unit unit = Unit(
        start, count, panel.y + start, panel.x + start * p, panel.index, 0.0, 0.0
    )
    cdef double* index = panel.index
    cdef double events = 0.0, coefficient
    for t in range(count):
        index[t] = panel.offset[start + t] if panel.offset else 0.0
        events += unit.y[t] * (panel.mass[start + t] if panel.mass else 1.0)
    if p < FEW_COLUMNS:
        for j in range(p):
            coefficient = common[j]
            for t in range(count):
                index[t] += coefficient * unit.x[t * p + j]
    else:
        for t in range(count):
            index[t] += long_dot(unit.x + t * p, common, p)
    unit.events = events
    if panel.has_shape:
        unit.shape_term = unit.events * log(common[p - 1])
    return unit


cdef inline void add_common_derivatives(
    const Panel* panel,
    const Unit* unit,
    const double* common,       # (p,), from the local parameter `first` on
    Py_ssize_t first,
    double weight,
    const double* by_index,     # (count,) x'by_index is added to the gradient
    const double* information,  # (count,) x' diag(information) x, to the curvature
    Derivatives out,
) noexcept nogil:
    cdef Py_ssize_t p = panel.p, last = first + p - 1, t, j, c
    cdef const double* x = unit.x
    cdef double* row
    cdef double by_shape, total
    if p < FEW_COLUMNS:
        for j in range(p):
            total = 0.0
            for t in range(unit.count):
                total += by_index[t] * x[t * p + j]
            out.gradient[first + j] += weight * total
            for c in range(j + 1 if out.curvature else 0):
                total = 0.0
                for t in range(unit.count):
                    total += information[t] * x[t * p + j] * x[t * p + c]
                curvature_row(out, first + j)[first + c] += weight * total
    else:
        for t in range(unit.count):
            x = unit.x + t * p
            add_scaled(out.gradient + first, weight * by_index[t], x, p)
            for j in range(p if out.curvature else 0):
                row = curvature_row(out, first + j) + first
                add_scaled(row, weight * information[t] * x[j], x, j + 1)
    if panel.has_shape:
        by_shape = weight * unit.events / common[p - 1]
        out.gradient[last] += by_shape
        if out.curvature:
            curvature_row(out, last)[last] += by_shape / common[p - 1]
