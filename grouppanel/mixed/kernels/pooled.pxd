# The deviance under one error variance, and its derivatives, from ``sums.pxd``.

from libc.math cimport INFINITY, M_PI, isfinite, log, sqrt

from grouppanel.mixed.kernels.sums cimport (
    VALUE,
    Kind,
    Panel,
    Point,
    Slopes,
    set_mixture,
    sum_units,
)
from grouppanel.numerics cimport square
from grouppanel.numerics._elimination cimport eliminate
from grouppanel.numerics.vectors cimport (
    add_scaled,
    fill,
    long_dot,
    set_scaled,
    wide_void,
)
from grouppanel.numerics.work cimport count_work


cdef inline double count_df(Panel* panel) noexcept nogil:
    """Return the number of observations that the likelihood counts."""
    return panel.n_rows - panel.restricted * (panel.k - 1)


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
    cdef double ratio
    square.set_diagonal(whitening, 1.0, k)
    for j in range(k):
        row = whitening + j * k
        for i in range(j):
            ratio = upper[i * k + j] / upper[i * k + i]
            add_scaled(row, -ratio, whitening + i * k, i + 1)
    for j in range(k - 1):
        row = whitening + j * k
        set_scaled(row, 1.0 / sqrt(upper[j * k + j]), row, j + 1)


cdef inline int evaluate(Panel* panel, Point* point) except -1 nogil:
    """Fill in a point's GLS fit and deviance, given its factor and variance."""
    cdef Py_ssize_t j, k = panel.k
    cdef double* gram = panel.gram
    sum_units(panel, VALUE, point, gram)
    add_scaled(gram, panel.E_share / point.variance, panel.E, k * k)
    cdef double deviance = gram[k * k] + count_df(panel) * log(2 * M_PI)
    deviance += panel.n_within * log(point.variance)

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


cdef inline double _multiplier(Panel* panel, Py_ssize_t a, double s) noexcept nogil:
    """Return what takes the sums over the units to derivatives in parameter a."""
    if a == panel.h - 1:
        return s
    return 0.5 if panel.rows[a] == panel.columns[a] else 1.0


cdef inline int differentiate(
    Panel* panel, Point* point, Kind kind, Slopes* slopes
) except -1 nogil:
    """Find the derivatives at an evaluated point, with that kind of curvature."""
    cdef Py_ssize_t q = panel.q, k = panel.k, h = panel.h, last = h - 1, kk = k * k
    cdef Py_ssize_t a, b
    cdef double s = point.variance, c = panel.restricted
    cdef double w[3]
    set_mixture(w, panel.restricted, kind)
    sum_units(panel, kind, point, slopes.precision)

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
                products, slopes.products + b * kk, k, w[0] * c, -w[2]
            )
    slopes.curvature[h * h - 1] += (
        w[0] * panel.n_within + w[1] * _x_trace(outside, k) + w[2] * outside[kk - 1]
    )
    square.mirror_upper(slopes.curvature, h)
    square.mirror_upper(slopes.precision, q)
    set_scaled(slopes.precision, 1.0 / panel.n_copies, slopes.precision, q * q)
    return 0
