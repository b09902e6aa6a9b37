"""Profile out the k effects of each of b units, which have m rows between them.

A row's index is ``base + z'effects``, and unit i has the rows from ``starts[i]`` to
``starts[i + 1]``. A unit with an infinite first effect fits exactly, and is skipped.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from grouppanel.families._rows cimport RowKernel
from grouppanel.numerics.vectors cimport add_scaled, dot, fill, multiply_by
from grouppanel.numerics.work cimport count_work

cdef enum:
    ROW_WORK = 100  # the operations that one row's log-likelihood is counted as
    MAX_STEPS = 100
    MAX_HALVINGS = 60

cdef double COLLINEAR = 1e-11  # as in numerics/elimination.py


cdef struct Unit:
    Py_ssize_t T, k, m
    const double* y
    const double* w      # (T,) the rows' weights, or NULL
    const double* base   # (T,)
    const double* z      # (k, T), with m between the starts of its columns
    double* eta          # (T,)
    double* score        # (T,)
    double* weight       # (T,)
    double* effects      # (k,)
    double* information  # (k, k)
    double* inverse      # (k, k)
    double* gradient     # (k,)
    double* step         # (k,)


cdef inline double weighted_dot(
    const double* a, const double* weight, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t t
    for t in range(n):
        total += a[t] * weight[t] * b[t]
    return total


cdef double evaluate(RowKernel kernel, Unit* u) noexcept nogil:
    """Fill in the index, the scores and the weights; return the log-likelihood."""
    cdef Py_ssize_t a, t
    cdef double eta, value, total = 0.0
    for t in range(u.T):
        eta = u.base[t]
        for a in range(u.k):
            eta += u.effects[a] * u.z[a * u.m + t]
        u.eta[t] = eta
        value = kernel.derivatives(u.y[t], eta, u.score + t, u.weight + t)
        total += value * u.w[t] if u.w else value
    if u.w:
        multiply_by(u.score, u.w, u.T)
        multiply_by(u.weight, u.w, u.T)
    return total


cdef inline void invert(Unit* u, Py_ssize_t k) noexcept nogil:
    """Fill in Z'WZ and its inverse, by Gauss and Jordan's elimination.

    An effect that earlier ones span gets zeros there.
    """
    cdef Py_ssize_t a, b, c
    cdef double* inverse = u.inverse
    cdef double pivot, ratio
    for a in range(k):
        for b in range(a + 1):
            pivot = weighted_dot(u.z + a * u.m, u.weight, u.z + b * u.m, u.T)
            u.information[a * k + b] = u.information[b * k + a] = pivot
            inverse[a * k + b] = inverse[b * k + a] = pivot
    for a in range(k):
        pivot = inverse[a * k + a]
        if not pivot > COLLINEAR * u.information[a * k + a]:
            for b in range(k):
                inverse[a * k + b] = inverse[b * k + a] = 0.0
            continue
        inverse[a * k + a] = 1.0
        for c in range(k):
            inverse[a * k + c] /= pivot
        for b in range(k):
            if b != a:
                ratio, inverse[b * k + a] = inverse[b * k + a], 0.0
                for c in range(k):
                    inverse[b * k + c] -= ratio * inverse[a * k + c]


cdef inline void find_step(Unit* u, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t a
    invert(u, k)
    for a in range(k):
        u.gradient[a] = dot(u.z + a * u.m, u.score, u.T)
    for a in range(k):
        u.step[a] = dot(u.inverse + a * k, u.gradient, k)


cdef inline double least_squares(Unit* u, Py_ssize_t k) noexcept nogil:
    """Take the one step that is needed; return minus half the sum of squares."""
    cdef Py_ssize_t a, t
    cdef double residual, total = 0.0
    for t in range(u.T):
        residual = u.y[t] - u.base[t]
        for a in range(k):
            residual -= u.effects[a] * u.z[a * u.m + t]
        u.eta[t], u.weight[t] = residual, u.w[t] if u.w else 1.0
        u.score[t] = residual * u.weight[t]
    find_step(u, k)
    for a in range(k):
        u.effects[a] += u.step[a]
    for t in range(u.T):
        residual = u.eta[t]
        for a in range(k):
            residual -= u.step[a] * u.z[a * u.m + t]
        u.score[t] = residual * u.weight[t]
        total += residual * u.score[t]
    return -0.5 * total


cdef double maximise(RowKernel kernel, Unit* u, double tolerance) noexcept nogil:
    """Take Newton steps, halving any that lowers the log-likelihood; return that."""
    cdef Py_ssize_t a, halving, _step
    cdef double trial, value = evaluate(kernel, u)
    for _step in range(MAX_STEPS):
        find_step(u, u.k)
        if not dot(u.gradient, u.step, u.k) > tolerance:
            break
        for a in range(u.k):
            u.effects[a] += u.step[a]
        for halving in range(MAX_HALVINGS + 1):
            trial = evaluate(kernel, u)
            if value - trial <= 1e-11 * fabs(value) or halving == MAX_HALVINGS:
                break
            for a in range(u.k):
                u.step[a] *= 0.5
                u.effects[a] -= u.step[a]
        value = trial
    return value


cdef void finish_rows(
    RowKernel kernel, Unit* u, double flat, double* skew
) noexcept nogil:
    cdef Py_ssize_t t
    cdef double w
    for t in range(u.T):
        w = u.w[t] if u.w else 1.0
        if u.weight[t] < flat * w and fabs(u.score[t]) < flat * w:
            u.score[t] = u.weight[t] = 0.0
        elif skew:
            u.weight[t] /= w
            kernel.expected(u.y[t], u.eta[t], u.score[t] / w, u.weight + t, skew + t)
            u.weight[t] *= w
            skew[t] *= w


cdef void times_leverage(Unit* u, double* values) noexcept nogil:
    """Multiply each row's value by z' inverse z."""
    cdef Py_ssize_t a, b, t
    cdef double total
    for t in range(u.T):
        total = 0.0
        for a in range(u.k):
            for b in range(u.k):
                total += u.inverse[a * u.k + b] * u.z[a * u.m + t] * u.z[b * u.m + t]
        values[t] *= total


cdef int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("The shapes of the units' buffers do not agree")
    return 0


cdef bint covers(const Py_ssize_t* starts, Py_ssize_t b, Py_ssize_t m) noexcept:
    """Say whether each of b units has a row, and they have all m."""
    cdef Py_ssize_t i
    for i in range(b):
        if starts[i + 1] <= starts[i]:
            return False
    return starts[0] == 0 and starts[b] == m


def maximise_units(
    RowKernel kernel,                        # None for least squares
    const double[::1] y not None,            # IN (m,)
    const double[::1] weights,               # IN (m,) or None
    const double[::1] base not None,         # IN (m,)
    const double[:, ::1] z not None,         # IN (k, m)
    const Py_ssize_t[::1] starts not None,   # IN (b + 1,)
    double tolerance,                        # on twice the gain that a step promises
    double flat,                             # a smaller score and weight become zero
    bint expected,                           # weigh by the expectation, and give skews
    double[:, ::1] effects not None,         # IN and OUT (b, k)
    double[::1] loglikes not None,           # OUT (b,)
    double[:, :, ::1] information not None,  # OUT (b, k, k) Z'WZ
    double[:, :, ::1] inverse not None,      # OUT (b, k, k) zero where it is collinear
    double[:, ::1] by_row not None,          # OUT (3, m) score, weight, and skew
):
    """Maximise over each unit's effects. A skew comes times z' inverse z."""
    cdef Py_ssize_t b = starts.shape[0] - 1, k = z.shape[0], m = z.shape[1]
    require(b > 0 and k > 0 and covers(&starts[0], b, m))
    require(y.shape[0] == base.shape[0] == m)
    require(by_row.shape[0] == 3 and by_row.shape[1] == m)
    require(weights is None or weights.shape[0] == m)
    require(loglikes.shape[0] == effects.shape[0] == b and effects.shape[1] == k)
    require(information.shape[0] == inverse.shape[0] == b)
    require(information.shape[1] == information.shape[2] == k)
    require(inverse.shape[1] == inverse.shape[2] == k)

    cdef double[::1] scratch = np.empty(2 * k + m)
    cdef bint has_weights = weights is not None, is_quadratic = kernel is None
    cdef Py_ssize_t i, at, work = 0
    cdef Unit u
    u.k, u.m = k, m
    u.gradient, u.step, u.eta = &scratch[0], &scratch[k], &scratch[2 * k]
    with nogil:
        fill(&by_row[0, 0], 0.0, 3 * m)
        for i in range(b):
            at, u.T = starts[i], starts[i + 1] - starts[i]
            u.y, u.base, u.z = &y[at], &base[at], &z[0, at]
            u.w = &weights[at] if has_weights else NULL
            u.score, u.weight = &by_row[0, at], &by_row[1, at]
            u.effects = &effects[i, 0]
            u.information, u.inverse = &information[i, 0, 0], &inverse[i, 0, 0]
            if fabs(u.effects[0]) == INFINITY:
                loglikes[i] = 0.0
                fill(u.information, 0.0, k * k)
                fill(u.inverse, 0.0, k * k)
            elif not is_quadratic:
                loglikes[i] = maximise(kernel, &u, tolerance)
                finish_rows(kernel, &u, flat, &by_row[2, at] if expected else NULL)
                invert(&u, k)
                if expected:
                    times_leverage(&u, &by_row[2, at])
            elif k == 1:  # with a constant k, the compiler unrolls the loops over it
                loglikes[i] = least_squares(&u, 1)
            elif k == 2:
                loglikes[i] = least_squares(&u, 2)
            else:
                loglikes[i] = least_squares(&u, k)
            count_work(&work, u.T * (4 * ROW_WORK + k * k * k))


cdef inline void partial_out_unit(
    Unit* u,
    Py_ssize_t k,
    const double* x,    # IN (T,)
    double* rest,       # OUT (T,)
    double* score,      # OUT
    double* curvature,  # OUT
) noexcept nogil:
    """Regress x on z, and leave the coefficients in `step`."""
    cdef Py_ssize_t a, t
    cdef double value, with_scores = 0.0, squares = 0.0
    for a in range(k):
        u.gradient[a] = weighted_dot(u.z + a * u.m, u.weight, x, u.T)
    for a in range(k):
        u.step[a] = dot(u.inverse + a * k, u.gradient, k)
    for t in range(u.T):
        value = x[t]
        for a in range(k):
            value -= u.step[a] * u.z[a * u.m + t]
        rest[t] = value
        with_scores += value * u.score[t]
        squares += value * u.weight[t] * value
    score[0], curvature[0] = with_scores, squares


def partial_out(
    const double[:, ::1] X not None,        # IN (p, n), of which the first d are used
    Py_ssize_t first_row,                   # of the m among those n
    const double[:, ::1] z not None,        # IN (k, m)
    const Py_ssize_t[::1] starts not None,  # IN (b + 1,)
    double[:, :, ::1] inverse not None,     # IN (b, k, k) from `maximise_units`
    double[:, ::1] by_row not None,         # IN (3, m) likewise
    double[:, ::1] partialled not None,     # OUT (d, m) X - Z response
    double[:, :, ::1] response not None,    # OUT (b, k, p) inverse Z'WX
    double[:, ::1] scores not None,         # OUT (b, p) `partialled` times the scores
    double[:, ::1] curvatures not None,     # OUT (b, p) its weighted squares
):
    """Take each unit's z out of some columns of X, a column at a time."""
    cdef Py_ssize_t b = starts.shape[0] - 1, k = z.shape[0], m = z.shape[1]
    cdef Py_ssize_t p = X.shape[0], d = partialled.shape[0]
    require(b > 0 and k > 0 and covers(&starts[0], b, m))
    require(0 <= first_row <= X.shape[1] - m and d <= p)
    require(partialled.shape[1] == by_row.shape[1] == m and by_row.shape[0] == 3)
    require(inverse.shape[0] == response.shape[0] == b)
    require(inverse.shape[1] == inverse.shape[2] == response.shape[1] == k)
    require(scores.shape[0] == curvatures.shape[0] == b)
    require(response.shape[2] == scores.shape[1] == curvatures.shape[1] == p)

    cdef double[::1] scratch = np.empty(2 * k)
    cdef Py_ssize_t a, i, j, at, work = 0
    cdef const double* x
    cdef double* rest
    cdef Unit u
    u.m, u.gradient, u.step = m, &scratch[0], &scratch[k]
    with nogil:
        for j in range(d):
            for i in range(b):
                at, u.T = starts[i], starts[i + 1] - starts[i]
                u.z, u.inverse = &z[0, at], &inverse[i, 0, 0]
                u.score, u.weight = &by_row[0, at], &by_row[1, at]
                x, rest = &X[j, first_row + at], &partialled[j, at]
                if k == 1:
                    partial_out_unit(&u, 1, x, rest, &scores[i, j], &curvatures[i, j])
                elif k == 2:
                    partial_out_unit(&u, 2, x, rest, &scores[i, j], &curvatures[i, j])
                else:
                    partial_out_unit(&u, k, x, rest, &scores[i, j], &curvatures[i, j])
                for a in range(k):
                    response[i, a, j] = u.step[a]
            count_work(&work, 4 * m * (k + 1))


def partial_out_dummies(
    const Py_ssize_t[::1] places not None,  # IN (m,) each row's dummy; negative if none
    const double[::1] constants not None,   # IN (P,) added to the dummies
    const Py_ssize_t[::1] starts not None,  # IN (b + 1,)
    const double[::1] unit_weights,         # IN (b,) or None
    double[:, ::1] by_row not None,         # IN (3, m) from `maximise_units`
    double[:, ::1] partialled not None,     # IN (p - P, m) the other columns
    double[:, :, ::1] response not None,    # OUT (b, 1, p), as in `partial_out`
    double[:, ::1] scores not None,         # OUT (b, p)
    double[:, ::1] curvatures not None,     # OUT (b, p)
    double[:, ::1] hessian not None,        # IN and OUT (P, p) its last rows
):
    """Take each unit's intercept out of the last P columns, which are dummies."""
    cdef Py_ssize_t b = starts.shape[0] - 1, m = places.shape[0], P = constants.shape[0]
    cdef Py_ssize_t d = partialled.shape[0], p = d + P
    cdef bint has_weights = unit_weights is not None
    require(b > 0 and P > 0 and covers(&starts[0], b, m) and np.max(places) < P)
    require(partialled.shape[1] == by_row.shape[1] == m and by_row.shape[0] == 3)
    require(response.shape[0] == scores.shape[0] == curvatures.shape[0] == b)
    require(response.shape[2] == scores.shape[1] == curvatures.shape[1] == p)
    require(response.shape[1] == 1 and (not has_weights or unit_weights.shape[0] == b))
    require(hessian.shape[0] == P and hessian.shape[1] == p)

    cdef double[::1] shares = np.empty(P)
    cdef Py_ssize_t i, j, r, work = 0
    cdef double mass, gradient, weight, inverse
    cdef double* totals
    cdef double* masses
    cdef double* products
    with nogil:
        for i in range(b):
            totals, masses, mass, gradient = &scores[i, d], &curvatures[i, d], 0.0, 0.0
            fill(totals, 0.0, P)
            fill(masses, 0.0, P)
            for r in range(starts[i], starts[i + 1]):
                gradient += by_row[0, r]
                mass += by_row[1, r]
                if places[r] >= 0:
                    totals[places[r]] += by_row[0, r]
                    masses[places[r]] += by_row[1, r]
            inverse = 1.0 / mass if mass > 0.0 else 0.0
            for j in range(P):
                shares[j] = masses[j] * inverse
                response[i, 0, d + j] = shares[j] + constants[j] if inverse else 0.0
                totals[j] += (constants[j] - response[i, 0, d + j]) * gradient
                masses[j] *= 1.0 - shares[j]
            for r in range(starts[i], starts[i + 1]):
                if places[r] >= 0:
                    products = &hessian[places[r], 0]
                    weight = by_row[1, r] * (unit_weights[i] if has_weights else 1.0)
                    for j in range(d):
                        products[j] += weight * partialled[j, r]
                    products[d + places[r]] += weight
                    add_scaled(products + d, -weight, &shares[0], P)
            count_work(&work, 2 * p * (starts[i + 1] - starts[i]))


def unit_products(
    const double[:, ::1] X not None,        # IN (p, n), of which the first d are read
    Py_ssize_t d,
    Py_ssize_t first_row,                   # of the m among those n
    const Py_ssize_t[::1] places,           # IN (m,) each row's later column, or None
    const Py_ssize_t[::1] starts not None,  # IN (b + 1,)
    const double[::1] values not None,      # IN (m,)
    double[:, ::1] products not None,       # OUT (b, p), zero on entry
):
    """Multiply each unit's values by X, whose later columns are plain dummies."""
    cdef Py_ssize_t b = starts.shape[0] - 1, m = values.shape[0], p = X.shape[0]
    cdef Py_ssize_t i, j, r, T, work = 0, n_with_dummies = 0 if places is None else b
    require(b > 0 and covers(&starts[0], b, m) and 0 <= d <= p)
    require(0 <= first_row <= X.shape[1] - m)
    require(products.shape[0] == b and products.shape[1] == p)
    require(places is None or (places.shape[0] == m and np.max(places) < p - d))
    with nogil:
        for j in range(d):
            for i in range(b):
                r, T = starts[i], starts[i + 1] - starts[i]
                products[i, j] = dot(&X[j, first_row + r], &values[r], T)
            count_work(&work, 2 * m)
        for i in range(n_with_dummies):
            for r in range(starts[i], starts[i + 1]):
                if places[r] >= 0:
                    products[i, d + places[r]] += values[r]
