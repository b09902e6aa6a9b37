"""Profile out each unit's k effects, given the p common coefficients.

A row's index is ``offset + x'common + z'effects``, where z holds the `slopes` columns
of Z less their `shift`, after a 1 if there is an intercept. A unit with an infinite
intercept fits exactly, and is skipped. Every OUT buffer must come filled with zeros.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from grouppanel.families._rows cimport RowKernel
from grouppanel.numerics._elimination cimport back_substitute, eliminate
from grouppanel.numerics.vectors cimport (
    add_product,
    add_scaled,
    dot,
    fill,
    multiply_by,
    set_product,
    set_scaled,
)
from grouppanel.numerics.work cimport count_work

cdef enum:
    ROW_WORK = 100  # the operations that one row's log-likelihood is counted as
    MAX_HALVINGS = 60

cdef double COLLINEAR = 1e-11  # as in numerics/elimination.py


cdef struct Unit:
    Py_ssize_t T, k
    const double* y
    const double* w   # (T,) the rows' weights, or NULL
    double* base      # (T,) offset + x'common
    double* z         # (k, T)
    double* eta       # (T,)
    double* score     # (T,)
    double* weight    # (T,)
    double* weighted  # (k, T) z times the weight
    double* system    # (k + 1, k + 1) the information, bordered by a right-hand side
    double* floors    # (k,)
    double* solution  # (k + 1,)
    double* step      # (k,)


cdef inline double evaluate(
    RowKernel kernel, Unit* u, const double* effects
) noexcept nogil:
    """Fill in the index, the scores and the weights; return the log-likelihood."""
    cdef Py_ssize_t j, t
    cdef double value, total = 0.0
    memcpy(u.eta, u.base, u.T * sizeof(double))
    for j in range(u.k):
        add_scaled(u.eta, effects[j], u.z + j * u.T, u.T)
    for t in range(u.T):
        value = kernel.derivatives(u.y[t], u.eta[t], u.score + t, u.weight + t)
        total += value * u.w[t] if u.w else value
    if u.w:
        multiply_by(u.score, u.w, u.T)
        multiply_by(u.weight, u.w, u.T)
    return total


cdef inline void weigh(Unit* u) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(u.k):
        set_product(u.weighted + j * u.T, u.weight, u.z + j * u.T, u.T)


cdef inline void solve(Unit* u, const double* right, double* out) noexcept nogil:
    """Solve ``Z'WZ out = right``, with zero for an effect that earlier ones span."""
    cdef Py_ssize_t a, b, k = u.k, n = u.k + 1
    for a in range(k):
        for b in range(a, k):
            u.system[a * n + b] = dot(u.weighted + a * u.T, u.z + b * u.T, u.T)
        u.system[a * n + k] = right[a]
        u.floors[a] = COLLINEAR * u.system[a * n + a]
    u.system[k * n + k] = 0.0
    eliminate(u.system, k, n, u.floors)
    u.solution[k] = -1.0
    back_substitute(u.system, k, n, u.solution)
    memcpy(out, u.solution, k * sizeof(double))


cdef inline double maximise(
    RowKernel kernel, Unit* u, double* effects, double* gradient, double tolerance,
    Py_ssize_t max_steps,
) noexcept nogil:
    """Take Newton steps, halving any that lowers the log-likelihood; return that."""
    cdef Py_ssize_t j, halving, steps = 0
    cdef double trial, value = evaluate(kernel, u, effects)
    while steps < max_steps:
        steps += 1
        weigh(u)
        for j in range(u.k):
            gradient[j] = dot(u.z + j * u.T, u.score, u.T)
        solve(u, gradient, u.step)
        if not dot(gradient, u.step, u.k) > tolerance:
            break
        add_scaled(effects, 1.0, u.step, u.k)
        for halving in range(MAX_HALVINGS + 1):
            trial = evaluate(kernel, u, effects)
            if value - trial <= 1e-11 * fabs(value) or halving == MAX_HALVINGS:
                break
            for j in range(u.k):
                u.step[j] *= 0.5
                effects[j] -= u.step[j]
        value = trial
    return value


cdef int require(bint shapes_agree) except -1 nogil:
    if not shapes_agree:
        raise ValueError("UnitRows: the shapes do not agree")
    return 0


cdef class UnitRows:
    """A design's arrays, checked once. Its method may run in several threads."""

    cdef const double[::1] y, offset, weights, shift
    cdef const double[:, ::1] X, Z
    cdef const Py_ssize_t[::1] slopes, starts
    cdef Py_ssize_t N, p, q, k, longest
    cdef bint has_offset, has_weights

    def __init__(
        self,
        y,       # IN (n,)
        offset,  # IN (n,) or None
        weights,  # IN (n,) or None
        X,       # IN (p, n)
        Z,       # IN (at least q, n)
        slopes,  # IN (q,) the rows of Z that are used
        shift,   # IN (q,)
        starts,  # IN (N + 1,)
        bint has_intercept,
    ):
        n, counts = len(y), np.diff(starts)
        require(X.shape[1] == Z.shape[1] == n and (offset is None or len(offset) == n))
        require(len(shift) == len(slopes) and len(slopes) + has_intercept > 0)
        require(((0 <= slopes) & (slopes < len(Z))).all())
        require(starts[0] == 0 and starts.max() == n and counts.min() > 0)
        require(weights is None or len(weights) == n)
        self.y, self.offset, self.X, self.Z = y, offset, X, Z
        self.weights, self.has_weights = weights, weights is not None
        self.slopes, self.shift, self.starts = slopes, shift, starts
        self.has_offset, self.longest = offset is not None, counts.max()
        self.N, self.p, self.q = len(counts), len(X), len(slopes)
        self.k = self.q + has_intercept

    cdef inline void read(
        self, Py_ssize_t unit, const double* common, Unit* u
    ) noexcept nogil:
        cdef Py_ssize_t j, t, first = self.starts[unit], lead = self.k - self.q
        cdef Py_ssize_t T = self.starts[unit + 1] - first
        u.T, u.y = T, &self.y[first]
        u.w = &self.weights[first] if self.has_weights else NULL
        fill(u.base, 0.0, T)
        if self.has_offset:
            add_scaled(u.base, 1.0, &self.offset[first], T)
        for j in range(self.p):
            add_scaled(u.base, common[j], &self.X[j, first], T)
        fill(u.z, 1.0, lead * T)
        for j in range(self.q):
            for t in range(T):
                u.z[(lead + j) * T + t] = self.Z[self.slopes[j], first + t]
                u.z[(lead + j) * T + t] -= self.shift[j]

    def profile(
        self,
        RowKernel kernel not None,
        const double[::1] common,       # IN (p,)
        Py_ssize_t first,               # the first of b adjacent units, with m rows
        double tolerance,               # on twice the gain that a unit's step promises
        Py_ssize_t max_steps,
        double flat,                    # drop rows whose score and weight are below it
        bint expected,                  # weigh by the expectation, and fill in `skew`
        double[:, ::1] effects,         # IN and OUT (b, k)
        double[::1] loglikes,           # OUT (b,)
        double[:, :, ::1] information,  # OUT (b, k, k) Z'WZ
        double[:, :, ::1] inverse,      # OUT (b, k, k) zero where it is collinear
        double[:, :, ::1] response,     # OUT (b, k, p) inverse Z'WX
        double[:, ::1] partialled,      # OUT (p, m) X - Z response
        double[:, ::1] by_row,          # OUT (3, m) score, weight, skew z' inverse z
    ):
        """Maximise over some units' effects."""
        cdef Py_ssize_t p = self.p, k = self.k, b = effects.shape[0]
        require(common.shape[0] == p and 0 <= first and first + b <= self.N)
        cdef Py_ssize_t m = self.starts[first + b] - self.starts[first]
        require(loglikes.shape[0] == b)
        require(effects.shape[1] == k and np.shape(response) == (b, k, p))
        require(np.shape(information) == np.shape(inverse) == (b, k, k))
        require(np.shape(partialled) == (p, m) and np.shape(by_row) == (3, m))

        cdef double[:, ::1] by_period = np.empty((2 * k + 2, self.longest))
        cdef double[:, ::1] by_effect = np.empty((k + 5, k + 1))
        cdef double* right = &by_effect[3, 0]
        cdef Unit u
        u.k, u.base, u.eta = k, &by_period[0, 0], &by_period[1, 0]
        u.z, u.weighted = &by_period[2, 0], &by_period[2 + k, 0]
        u.floors, u.solution = &by_effect[0, 0], &by_effect[1, 0]
        u.step, u.system = &by_effect[2, 0], &by_effect[4, 0]
        cdef Py_ssize_t i, j, at, work = 0
        with nogil, cython.boundscheck(False):  # there may be no common coefficient
            for i in range(b):
                if fabs(effects[i, 0]) == INFINITY:
                    continue
                at = self.starts[first + i] - self.starts[first]
                self.read(first + i, &common[0], &u)
                u.score, u.weight = &by_row[0, at], &by_row[1, at]
                loglikes[i] = maximise(
                    kernel, &u, &effects[i, 0], right, tolerance, max_steps
                )
                finish_rows(kernel, &u, flat, &by_row[2, at] if expected else NULL)
                invert(&u, right, &information[i, 0, 0], &inverse[i, 0, 0])
                for j in range(p):
                    partial_out(
                        &u, &inverse[i, 0, 0], &self.X[j, self.starts[first + i]],
                        right, &response[i, 0, j], p, &partialled[j, at],
                    )
                if expected:
                    times_leverage(&u, &inverse[i, 0, 0], &by_row[2, at])
                count_work(&work, u.T * (4 * ROW_WORK + k * (k * k + p)))


cdef inline void finish_rows(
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
    weigh(u)


cdef inline void invert(
    Unit* u, double* axis, double* information, double* inverse
) noexcept nogil:
    cdef Py_ssize_t a, b, k = u.k
    for a in range(k):
        for b in range(k):
            information[a * k + b] = dot(u.weighted + a * u.T, u.z + b * u.T, u.T)
            axis[b] = a == b
        solve(u, axis, inverse + a * k)


cdef inline void partial_out(
    Unit* u,
    const double* inverse,
    const double* x,    # IN (T,)
    double* products,   # (k,) scratch
    double* response,   # OUT (k,), `stride` apart
    Py_ssize_t stride,
    double* rest,       # OUT (T,)
) noexcept nogil:
    cdef Py_ssize_t a, k = u.k
    for a in range(k):
        products[a] = dot(u.weighted + a * u.T, x, u.T)
    memcpy(rest, x, u.T * sizeof(double))
    for a in range(k):
        response[a * stride] = dot(inverse + a * k, products, k)
        add_scaled(rest, -response[a * stride], u.z + a * u.T, u.T)


cdef inline void times_leverage(
    Unit* u, const double* inverse, double* values
) noexcept nogil:
    """Multiply each row's value by z' inverse z."""
    cdef Py_ssize_t a, b, k = u.k, T = u.T
    set_scaled(u.eta, 1.0, values, T)
    fill(values, 0.0, T)
    for a in range(k):
        set_product(u.base, u.eta, u.z + a * T, T)
        for b in range(k):
            add_product(values, inverse[a * k + b], u.base, u.z + b * T, T)
