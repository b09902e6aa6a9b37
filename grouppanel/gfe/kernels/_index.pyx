"""Passes over the n rows of N units, in a linear-index model with G groups.

A row's m = q + p regressors v are q columns z of Z and then the p columns x of X, each
less its shift. A group's k = q + C effects are its slopes, then one intercept for each
of C cells: the periods, a single cell, or none. A `point` (p + G k,) holds the common
parameters and then each group's effects. Rows of a cell with an infinite intercept fit
exactly, and are skipped. Every OUT buffer must come filled with zeros.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs

from grouppanel.families._rows cimport RowKernel
from grouppanel.numerics.vectors cimport add_scaled, dot, set_scaled, wide_void
from grouppanel.numerics.work cimport count_work

cdef enum:
    ROW_WORK = 100  # the operations that one row's log-likelihood is counted as


cdef wide_void add_products(
    const double* v,         # IN (m,)
    const double* weighted,  # IN (m + 1,)
    Py_ssize_t q,
    Py_ssize_t m,
    double* by_group,        # (q, m + 1) z weighted' is added to its upper triangle
    double* overall,         # (p, p + 1) and x weighted[q:]' to this one's
) noexcept nogil:
    cdef Py_ssize_t a
    cdef double* out
    for a in range(m):
        if v[a] != 0.0:
            out = by_group + a * (m + 2) if a < q else overall + (a - q) * (m - q + 2)
            add_scaled(out, v[a], weighted + a, m + 1 - a)


cdef int require(bint shapes_agree) except -1 nogil:
    if not shapes_agree:
        raise ValueError("IndexRows: the shapes do not agree")
    return 0


cdef class IndexRows:
    """A design's arrays, checked once. Its methods may run in several threads."""

    cdef const double[::1] y, offset, weights, shift
    cdef const double[:, ::1] X, Z
    cdef const Py_ssize_t[::1] slopes, starts, periods
    cdef Py_ssize_t N, p, q, C
    cdef bint has_offset, has_weights, has_periods
    cdef tuple arguments

    def __init__(
        self,
        y,        # IN (n,)
        offset,   # IN (n,) or None
        weights,  # IN (n,) or None
        X,        # IN (p, n)
        Z,        # IN (at least q, n)
        slopes,   # IN (q,) the rows of Z that are used
        shift,    # IN (m,)
        starts,   # IN (N + 1,)
        periods,  # IN (n,) each row's cell, or None if there is at most one
        Py_ssize_t C,
    ):
        n = len(y)
        require(X.shape[1] == Z.shape[1] == n and (offset is None or len(offset) == n))
        require(len(shift) == len(slopes) + len(X) and len(slopes) + C > 0)
        require(((0 <= slopes) & (slopes < len(Z))).all())
        require(starts[0] == 0 and starts.max() == n and np.diff(starts).min() > 0)
        if periods is None:
            require(0 <= C <= 1)
        else:
            require(len(periods) == n and 0 <= periods.min() and periods.max() < C)
        require(weights is None or len(weights) == n)
        self.weights, self.has_weights = weights, weights is not None
        self.arguments = (y, offset, weights, X, Z, slopes, shift, starts, periods, C)
        self.y, self.offset, self.X, self.Z = y, offset, X, Z
        self.slopes, self.shift = slopes, shift
        self.starts, self.periods = starts, periods
        self.has_offset, self.has_periods = offset is not None, periods is not None
        self.N, self.p, self.q, self.C = len(starts) - 1, len(X), len(slopes), C

    def __reduce__(self):
        return IndexRows, self.arguments

    cdef inline Py_ssize_t cell(self, Py_ssize_t r) noexcept nogil:
        return self.periods[r] if self.has_periods else 0

    cdef inline double weight(self, Py_ssize_t r) noexcept nogil:
        return self.weights[r] if self.has_weights else 1.0

    cdef inline double read(
        self, Py_ssize_t r, const double* common, const double* effects, double* v
    ) noexcept nogil:
        """Fill v with row r's regressors, and return its index."""
        cdef Py_ssize_t j, q = self.q
        for j in range(q):
            v[j] = self.Z[self.slopes[j], r] - self.shift[j]
        for j in range(self.p):
            v[q + j] = self.X[j, r] - self.shift[q + j]
        return (
            dot(v, effects, q) + dot(v + q, common, self.p)
            + (effects[q + self.cell(r)] if self.C else 0.0)
            + (self.offset[r] if self.has_offset else 0.0)
        )

    def curvature(
        self,
        RowKernel kernel not None,
        const Py_ssize_t[::1] labels,  # IN (N,)
        const double[::1] point,       # IN
        double flat,                   # skip rows whose score and weight are below this
        double[:, :, ::1] by_cell,     # OUT (G, C, m + 2) of [weight v, score, weight]
        double[:, :, ::1] by_group,    # OUT (G, q, m + 1) of z [weight v, score], upper
        double[:, ::1] overall,        # OUT (p, p + 1) of x [weight x, score], upper
    ):
        """Add up the gradient and minus the Hessian; return the log-likelihood."""
        cdef Py_ssize_t q = self.q, p = self.p, m = q + p, k = q + self.C
        cdef Py_ssize_t G = by_cell.shape[0], i, r, g, work = 0
        require(labels.shape[0] == self.N and point.shape[0] == p + G * k)
        require(by_cell.shape[1] == self.C and by_cell.shape[2] == m + 2)
        require(by_group.shape[0] == G and by_group.shape[1] == q)
        require(by_group.shape[2] == m + 1)
        require(overall.shape[0] == p and overall.shape[1] == p + 1)
        cdef double[::1] v = np.empty(m + 1), weighted = np.empty(m + 2)
        cdef double eta, score, weight, unit_total, total = 0.0
        with nogil:
            for i in range(self.N):
                g = labels[i]
                require(0 <= g < G)
                unit_total = 0.0
                for r in range(self.starts[i], self.starts[i + 1]):
                    eta = self.read(r, &point[0], &point[p + g * k], &v[0])
                    if fabs(eta) == INFINITY:
                        continue
                    unit_total += self.weight(r) * kernel.derivatives(
                        self.y[r], eta, &score, &weight
                    )
                    if weight < flat and fabs(score) < flat:
                        continue
                    score, weight = self.weight(r) * score, self.weight(r) * weight
                    set_scaled(&weighted[0], weight, &v[0], m)
                    weighted[m], weighted[m + 1] = score, weight
                    with cython.boundscheck(False):  # either may be empty
                        add_products(
                            &v[0], &weighted[0], q, m,
                            &by_group[g, 0, 0], &overall[0, 0],
                        )
                    if self.C:
                        add_scaled(&by_cell[g, self.cell(r), 0], 1, &weighted[0], m + 2)
                    count_work(&work, ROW_WORK + m * m)
                total += unit_total
        return total

    def scores(
        self,
        RowKernel kernel not None,
        const Py_ssize_t[::1] labels,  # IN (N,)
        const double[::1] point,       # IN
        const Py_ssize_t[::1] units,   # IN (b,)
        bint by_row,
        double[:, ::1] out,            # OUT (b, p + k), or a row for each of their rows
    ):
        """Give some units' scores in the common parameters and in their effects."""
        cdef Py_ssize_t q = self.q, p = self.p, k = q + self.C, b, i, r, place = 0
        cdef Py_ssize_t G = (point.shape[0] - p) // k
        require(labels.shape[0] == self.N and out.shape[1] == p + k)
        cdef double[::1] v = np.empty(q + p + 1)
        cdef double eta, score, weight
        with nogil:
            for b in range(units.shape[0]):
                i = units[b]
                require(0 <= i < self.N and 0 <= labels[i] < G)
                for r in range(self.starts[i], self.starts[i + 1]):
                    require(place < out.shape[0])
                    eta = self.read(r, &point[0], &point[p + labels[i] * k], &v[0])
                    if fabs(eta) < INFINITY:
                        kernel.derivatives(self.y[r], eta, &score, &weight)
                        score *= self.weight(r)
                        add_scaled(&out[place, 0], score, &v[q], p)
                        add_scaled(&out[place, p], score, &v[0], q)
                        if self.C:
                            out[place, p + q + self.cell(r)] += score
                    if by_row or r + 1 == self.starts[i + 1]:
                        place += 1

    def unit_loglikes(
        self,
        RowKernel kernel not None,
        const double[::1] point,  # IN
        double[:, ::1] out,       # OUT (G, N)
    ):
        """Add up each unit's log-likelihood under each group's effects."""
        cdef Py_ssize_t q = self.q, p = self.p, k = q + self.C
        cdef Py_ssize_t G = out.shape[0], i, r, g, work = 0
        require(point.shape[0] == p + G * k and G > 0 and out.shape[1] == self.N)
        cdef double[::1] v = np.empty(q + p + 1), no_effects = np.zeros(k)
        cdef double shared, eta
        with nogil:
            for i in range(self.N):
                for r in range(self.starts[i], self.starts[i + 1]):
                    shared = self.read(r, &point[0], &no_effects[0], &v[0])
                    for g in range(G):
                        eta = shared + dot(&v[0], &point[p + g * k], q)
                        if self.C:
                            eta += point[p + g * k + q + self.cell(r)]
                        out[g, i] += self.weight(r) * kernel.loglike(self.y[r], eta)
                    count_work(&work, G * (ROW_WORK + q))
