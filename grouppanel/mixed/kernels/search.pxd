# The search for the highest likelihood under one error variance: a rough start, a step
# of Fisher scoring, Newton's method, and further starts. ``solver/newton.py`` explains
# the chart and the steps, and takes the same ones where each unit has its own variance.

from libc.math cimport INFINITY, exp, fabs, sqrt

from grouppanel.mixed.kernels.pooled cimport (
    count_df,
    differentiate,
    eliminate_all,
    evaluate,
)
from grouppanel.mixed.kernels.sums cimport (
    EXPECTED,
    OBSERVED,
    SQUARES,
    Panel,
    Point,
    Slopes,
    sum_units,
    thin,
)
from grouppanel.numerics cimport square
from grouppanel.numerics.cholesky cimport cholesky, solve_upper
from grouppanel.numerics.vectors cimport add_scaled, dot, fill
from grouppanel.numerics.work cimport count_work


# The constants of the same names in ``solver/``.
cdef struct Rules:
    double singular, longest_log_step, escape_step, flat, stalled, rough_tolerance
    double collinear, rounding

cdef struct Optimum:
    Point point
    bint converged, singular
    Py_ssize_t iterations

cdef struct Search:
    Panel* panel
    Rules rules
    Slopes slopes
    Point trial
    # The chart: D = axes L L' axes', where L starts at diag(sizes).
    double* axes          # (q, q)
    double* inverse_axes  # (q, q)
    double* sizes         # (q,)
    double* step          # (h,)
    # Scratch: each (h, h), which also holds (q, q).
    double* first
    double* second
    double* third


cdef inline void _swap(Point* a, Point* b) noexcept nogil:
    a[0], b[0] = b[0], a[0]


cdef inline double _least_share(
    Search* search, double* squares, Py_ssize_t n, double* floors
) noexcept nogil:
    """Eliminate `squares` in place; return the least share that a column has alone.

    A column's size is at least that of a scaled one, so rounding error has no share.
    """
    cdef double least = 1.0, size, collinear = search.rules.collinear
    cdef Py_ssize_t j
    for j in range(n):
        floors[j] = collinear * squares[j * n + j]
    eliminate_all(squares, n, floors)
    for j in range(n):
        size = max(floors[j] / collinear, search.panel.n_rows)
        least = min(least, squares[j * n + j] / size)
    return least


cdef inline double rough_start(Search* search, Point* point) except -2 nogil:
    """Set a factor and a variance of the right size; the variance is 0 in an exact fit.

    Return the least share of a column of Z, X or y that the earlier ones leave.
    """
    cdef Panel* panel = search.panel
    cdef Rules rules = search.rules
    cdef Py_ssize_t j, q = panel.q, k = panel.k, last = k * k - 1
    cdef double* total = panel.gram
    cdef double* ZZ = total + k * k
    cdef double* within = point.whitening
    cdef double* floors = panel.spare
    sum_units(panel, SQUARES, point, total)

    square.assign(within, panel.E, k * k)
    for j in range(k):
        floors[j] = rules.collinear * within[j * k + j]
        if within[j * k + j] <= rules.rounding * total[j * k + j]:  # Z spans it
            floors[j] = INFINITY
    floors[k - 1] = 0.0
    eliminate_all(within, k, floors)
    cdef double spare = panel.n_within
    for j in range(k - 1):
        spare -= within[j * k + j] > 0.0

    add_scaled(total, 1.0, panel.E, k * k)
    cdef double before = panel.E[last] if spare > 0 else total[last]
    cdef double least = _least_share(search, total, k, floors)
    cdef double ssr = within[last] if spare > 0 else total[last]
    cdef double spread = max(total[last], ssr) / panel.n_rows
    point.variance = ssr / spare if spare > 0 else spread / 2
    if ssr <= rules.rounding * panel.n_rows + 0.01 * rules.collinear * before:
        point.variance = 0.0
        return 0.0
    fill(point.factor, 0.0, q * q)
    for j in range(q):
        point.factor[j * q + j] = sqrt(
            spread / max(q * ZZ[j * q + j] / panel.n_rows, 1e-300)
        )
    least = min(least, _least_share(search, ZZ, q, search.second), ssr / before)
    return least if spare > 0 else 0.0


cdef inline void _factor_precision(
    double* lower, const double* precision, Py_ssize_t q
) noexcept nogil:
    """Set a Cholesky factor, with as little on the diagonal as rounding calls for."""
    cdef double padding = 1e-13
    cdef Py_ssize_t i
    while padding < 1e3:
        square.assign(lower, precision, q * q)
        for i in range(q):
            lower[i * q + i] = (1 + padding) * fabs(lower[i * q + i]) + 1e-150
            fill(lower + i * q + i + 1, 0.0, q - i - 1)
        if cholesky(lower, q):
            return
        padding *= 1e3


cdef inline void _make_chart(Search* search, const double* factor) noexcept nogil:
    """Set the axes and sizes about a factor, given the precision in `slopes`."""
    cdef Panel* panel = search.panel
    cdef Py_ssize_t a, i, j, m, q = panel.q
    cdef double* lower = search.first
    cdef double* cov = search.second
    cdef double* vectors = search.third
    _factor_precision(lower, search.slopes.precision, q)
    square.transpose(lower, q)
    square.multiply(vectors, lower, factor, q)
    for i in range(q):
        for j in range(q):
            cov[i * q + j] = dot(vectors + i * q, vectors + j * q, q)
    square.jacobi(cov, vectors, q)
    for i in range(q):
        search.sizes[i] = sqrt(max(cov[i * q + i], 0.0))

    # The sizes must fall within each block, whose pairs are its free entries.
    a = 0
    while a < panel.h - 1:
        i, j = panel.rows[a], panel.columns[a]
        a += 1
        if search.sizes[i] > search.sizes[j]:
            search.sizes[i], search.sizes[j] = search.sizes[j], search.sizes[i]
            for m in range(q):
                vectors[i * q + m], vectors[j * q + m] = (
                    vectors[j * q + m], vectors[i * q + m]
                )
            a = 0
    square.multiply(search.inverse_axes, vectors, lower, q)
    square.transpose(lower, q)
    for i in range(q):
        solve_upper(lower, vectors + i * q, q)
    square.assign(search.axes, vectors, q * q)
    square.transpose(search.axes, q)


cdef inline void _spread_out(
    Panel* panel, double* matrix, const double* entries, double off_diagonal
) noexcept nogil:
    """Set a symmetric (q, q) matrix from its free entries."""
    cdef Py_ssize_t a, i, j, q = panel.q
    fill(matrix, 0.0, q * q)
    for a in range(panel.h - 1):
        i, j = panel.rows[a], panel.columns[a]
        matrix[i * q + j] = matrix[j * q + i] = (
            entries[a] * (1.0 if i == j else off_diagonal)
        )


cdef inline void _to_chart(Search* search) noexcept nogil:
    """Turn the gradient and the curvature of `slopes` into those in the chart."""
    cdef Panel* panel = search.panel
    cdef Py_ssize_t a, b, i, j, m, n, q = panel.q, h = panel.h
    cdef const double* axes = search.axes
    cdef double* gradient = search.slopes.gradient
    cdef double* hessian = search.slopes.curvature
    cdef double* jacobian = search.first  # transposed
    cdef double* of_cov = search.second
    square.set_diagonal(jacobian, 1.0, h)
    for a in range(h - 1):
        m, n = panel.rows[a], panel.columns[a]
        for b in range(h - 1):
            i, j = panel.rows[b] * q, panel.columns[b] * q
            jacobian[a * h + b] = search.sizes[n] * (
                axes[i + m] * axes[j + n] + axes[i + n] * axes[j + m]
            )
    square.transform(hessian, jacobian, h, search.third)

    # D is quadratic in L, so its gradient adds curvature within each column of L.
    _spread_out(panel, of_cov, gradient, 0.5)
    square.assign(search.first, axes, q * q)
    square.transpose(search.first, q)
    square.transform(of_cov, search.first, q, search.third)
    for a in range(h - 1):
        m, n = panel.rows[a], panel.columns[a]
        gradient[a] = 2.0 * of_cov[m * q + n] * search.sizes[n]
        for b in range(h - 1):
            if panel.columns[b] == n:
                hessian[a * h + b] += 2.0 * of_cov[m * q + panel.rows[b]]
    hessian[h * h - 1] += gradient[h - 1]


cdef inline int _newton_step(Search* search, double* gain) except -1 nogil:
    """Set a descent step in the chart, and the gain that it promises."""
    cdef Py_ssize_t a, h = search.panel.h
    cdef double* vectors = search.first
    cdef double flat = search.rules.flat * search.panel.n_copies
    cdef double value, slope, length
    count_work(&search.panel.work, h * h * h)
    _to_chart(search)
    square.diagonalise(search.slopes.curvature, vectors, h)
    fill(search.step, 0.0, h)
    gain[0] = 0.0
    for a in range(h):
        value = search.slopes.curvature[a * h + a]
        slope = dot(vectors + a * h, search.slopes.gradient, h)
        length = fabs(slope) / max(fabs(value), flat)
        if value < -100 * flat:  # at a saddle the gradient is silent
            length += search.rules.escape_step
        length = min(length, 1.0)
        gain[0] += length * (fabs(slope) - 0.5 * value * length)
        add_scaled(search.step, -length if slope > 0 else length, vectors + a * h, h)
    return 0


cdef inline int _try_step(Search* search, Point* point, double length) except -1 nogil:
    """Evaluate `trial`, that multiple of the step away."""
    cdef Panel* panel = search.panel
    cdef Py_ssize_t a, i, j, q = panel.q
    cdef double* lower = search.first
    cdef double longest = search.rules.longest_log_step
    cdef double log_step = length * search.step[panel.h - 1]
    fill(lower, 0.0, q * q)
    for a in range(panel.h - 1):
        i, j = panel.rows[a], panel.columns[a]
        lower[i * q + j] = length * search.step[a] + (i == j) * search.sizes[i]
    square.multiply(search.trial.factor, search.axes, lower, q)
    search.trial.variance = point.variance * exp(max(-longest, min(log_step, longest)))
    return evaluate(panel, &search.trial)


cdef inline double _gain_left(Search* search, double gain) noexcept nogil:
    """Estimate what the step after this one will gain: it squares the error."""
    cdef double longest = 0.0, radius = 1.0 / 3
    cdef Py_ssize_t i
    for i in range(search.panel.h):
        longest = max(longest, fabs(search.step[i]))
    for i in range(search.panel.q):
        radius = min(radius, search.sizes[i] / 3)
    longest /= radius
    return gain * longest * longest if longest < 0.01 else gain


cdef inline void _stretch(
    double* factor, const double* axes, const double* sizes, Py_ssize_t q
) noexcept nogil:
    """Set factor = axes diag(sizes)."""
    cdef Py_ssize_t i
    for i in range(q * q):
        factor[i] = axes[i] * sizes[i % q]


cdef inline int minimise(
    Search* search, Optimum* run, double tolerance, Py_ssize_t max_iter
) except -1 nogil:
    """Descend from the run's point. The step that is judged small enough is taken."""
    cdef Panel* panel = search.panel
    cdef Point* point = &run.point
    cdef double rounding = 1e-13 * (count_df(panel) + fabs(point.deviance))
    cdef double gain, length, ceiling
    cdef bint is_stalled = False
    cdef Py_ssize_t i
    run.converged, run.singular, run.iterations = False, False, 0
    while not (run.converged or is_stalled) and run.iterations < max_iter:
        run.iterations += 1
        differentiate(panel, point, OBSERVED, &search.slopes)
        _make_chart(search, point.factor)
        _newton_step(search, &gain)
        length, ceiling = 1.0, point.deviance + rounding
        _try_step(search, point, length)
        while search.trial.deviance > ceiling and length * gain > rounding:
            length /= 3
            _try_step(search, point, length)
        is_stalled = length < 1 and search.trial.deviance >= point.deviance - rounding
        if search.trial.deviance <= ceiling:
            _swap(point, &search.trial)
        if is_stalled:
            run.converged = gain < search.rules.stalled
        else:
            gain = _gain_left(search, gain) if length == 1 else gain
            run.converged = gain < tolerance

    _make_chart(search, point.factor)
    for i in range(panel.q):
        if search.sizes[i] < search.rules.singular:  # such an axis is removed
            search.sizes[i], run.singular = 0.0, True
    if run.singular:
        _stretch(point.factor, search.axes, search.sizes, panel.q)
        evaluate(panel, point)
    return 0


cdef inline int _solve_expected(Search* search) except -1 nogil:
    """Set the step to Fisher scoring's, less any direction that is flat."""
    cdef Py_ssize_t a, b, h = search.panel.h
    cdef double* information = search.slopes.curvature
    cdef double* vectors = search.first
    cdef double* scale = search.second
    cdef double* vector
    cdef double value
    for a in range(h):
        value = fabs(information[a * h + a])
        scale[a] = 1.0 / sqrt(value) if value > 0 else 0.0
    for a in range(h):
        for b in range(h):
            information[a * h + b] = information[a * h + b] * scale[a] * scale[b]
    square.diagonalise(information, vectors, h)
    fill(search.step, 0.0, h)
    for a in range(h):
        vector, value = vectors + a * h, information[a * h + a]
        for b in range(h):
            vector[b] *= scale[b]
        if value > search.rules.collinear:
            value = -dot(vector, search.slopes.gradient, h) / value
            add_scaled(search.step, value, vector, h)
    return 0


cdef inline int score(Search* search, Point* point, double n_units) except -1 nogil:
    """Take one step of Fisher scoring, staying inside the cone.

    This is the MINQUE estimate: consistent from any point, and exact when balanced.
    """
    cdef Panel* panel = search.panel
    cdef Py_ssize_t i, q = panel.q
    cdef double* cov = search.first
    cdef double* vectors = search.second
    differentiate(panel, point, EXPECTED, &search.slopes)
    _solve_expected(search)
    _make_chart(search, point.factor)
    _spread_out(panel, cov, search.step, 1.0)
    square.transform(cov, search.inverse_axes, q, search.third)
    for i in range(q):
        cov[i * q + i] += search.sizes[i] * search.sizes[i]
    square.jacobi(cov, vectors, q)
    for i in range(q):
        search.sizes[i] = sqrt(max(cov[i * q + i], 0.1 / sqrt(n_units)))
    square.transpose(vectors, q)
    _stretch(vectors, vectors, search.sizes, q)
    square.multiply(search.trial.factor, search.axes, vectors, q)
    search.trial.variance = point.variance * max(1 + search.step[panel.h - 1], 0.1)
    evaluate(panel, &search.trial)
    if search.trial.deviance < point.deviance:
        _swap(point, &search.trial)
    return 0


cdef inline int score_sample(
    Search* search, Point* point, double n_units, Py_ssize_t step
) except -1 nogil:
    """Improve a start on one block of units in every `step`."""
    thin(search.panel, step)
    evaluate(search.panel, point)
    if point.deviance < INFINITY:  # the sample may not identify beta
        score(search, point, n_units / step)
    thin(search.panel, 1)
    return 0


cdef inline int try_other_starts(
    Search* search,
    Optimum* best,
    Optimum* other,        # scratch
    double* axes,          # scratch (q, q)
    const double* starts,  # (n_starts, q + 1) as in ``solver/maximise.py``
    Py_ssize_t n_starts,
    double tolerance,
    Py_ssize_t max_iter,
) except -1 nogil:
    """Maximise roughly from each start, and finish any run that passes the best."""
    cdef Py_ssize_t i, q = search.panel.q
    cdef double variance = best.point.variance
    cdef double roughly = max(tolerance, search.rules.rough_tolerance)
    differentiate(search.panel, &best.point, EXPECTED, &search.slopes)
    _make_chart(search, best.point.factor)
    square.assign(axes, search.axes, q * q)
    for i in range(n_starts):
        _stretch(other.point.factor, axes, starts + i * (q + 1), q)
        other.point.variance = variance * starts[i * (q + 1) + q]
        evaluate(search.panel, &other.point)
        if other.point.deviance == INFINITY:
            continue
        minimise(search, other, roughly, max_iter)
        if other.point.deviance < best.point.deviance - 1e-6:
            minimise(search, other, tolerance, max_iter)
            best[0], other[0] = other[0], best[0]
    return 0
