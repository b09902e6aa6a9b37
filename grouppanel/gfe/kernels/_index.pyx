"""Passes over the n rows of N units, in a linear-index model with G groups.

A row's m = q + p regressors v are q columns z of Z and then the p columns x of X, each
less its shift. A group's k = q + C effects are its slopes, then one intercept for each
of C cells: the periods, a single cell, or none. Rows of a cell with an infinite
intercept fit exactly, and are skipped. Every OUT buffer must come filled with zeros.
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

    cdef const double[::1] y, offset, shift
    cdef const double[:, ::1] X, Z
    cdef const Py_ssize_t[::1] slopes, starts, periods
    cdef Py_ssize_t N, p, q, C
    cdef bint has_offset, has_periods
    cdef tuple arguments

    def __init__(
        self,
        y,        # IN (n,)
        offset,   # IN (n,) or None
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
        require(len(shift) == len(slopes) + len(X))
        require(((0 <= slopes) & (slopes < len(Z))).all())
        require(starts[0] == 0 and starts.max() == n and np.diff(starts).min() >= 0)
        if periods is None:
            require(0 <= C <= 1)
        else:
            require(len(periods) == n and 0 <= periods.min() and periods.max() < C)
        self.arguments = (y, offset, X, Z, slopes, shift, starts, periods, C)
        self.y, self.offset, self.X, self.Z = y, offset, X, Z
        self.slopes, self.shift = slopes, shift
        self.starts, self.periods = starts, periods
        self.has_offset, self.has_periods = offset is not None, periods is not None
        self.N, self.p, self.q, self.C = len(starts) - 1, len(X), len(slopes), C

    def __reduce__(self):
        return IndexRows, self.arguments

    @cython.boundscheck(False)  # an empty `common` has an address, which is never read
    cdef const double* checked(
        self, const double[::1] common, const double[:, ::1] effects
    ) except? NULL:
        """Check the parameters' shapes, and return the address of `common`."""
        require(common.shape[0] == self.p and effects.shape[1] == self.q + self.C)
        return &common[0]

    cdef inline Py_ssize_t cell(self, Py_ssize_t r) noexcept nogil:
        return self.periods[r] if self.has_periods else 0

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
        const double[::1] common,      # IN (p,)
        const double[:, ::1] effects,  # IN (G, k)
        double flat,                   # skip rows whose score and weight are below this
        double[:, :, ::1] by_cell,     # OUT (G, C, m + 2) of [weight v, score, weight]
        double[:, :, ::1] by_group,    # OUT (G, q, m + 1) of z [weight v, score], upper
        double[:, ::1] overall,        # OUT (p, p + 1) of x [weight x, score], upper
    ):
        """Add up the gradient and minus the Hessian; return the log-likelihood."""
        cdef const double* theta = self.checked(common, effects)
        cdef Py_ssize_t q = self.q, p = self.p, m = q + p, G = effects.shape[0]
        require(labels.shape[0] == self.N)
        require(by_cell.shape[0] == G and by_group.shape[0] == G)
        require(by_cell.shape[1] == self.C and by_cell.shape[2] == m + 2)
        require(by_group.shape[1] == q and by_group.shape[2] == m + 1)
        require(overall.shape[0] == p and overall.shape[1] == p + 1)
        cdef double[::1] v = np.empty(m + 1), weighted = np.empty(m + 2)
        cdef Py_ssize_t i, r, g, n_rows, work = 0
        cdef double eta, score, weight, unit_total, total = 0.0
        with nogil:
            for i in range(self.N):
                g = labels[i]
                require(0 <= g < G)
                unit_total = 0.0
                for r in range(self.starts[i], self.starts[i + 1]):
                    eta = self.read(r, theta, &effects[g, 0], &v[0])
                    if fabs(eta) == INFINITY:
                        continue
                    unit_total += kernel.derivatives(self.y[r], eta, &score, &weight)
                    if weight < flat and fabs(score) < flat:
                        continue
                    set_scaled(&weighted[0], weight, &v[0], m)
                    weighted[m], weighted[m + 1] = score, weight
                    with cython.boundscheck(False):  # either may be empty
                        add_products(
                            &v[0], &weighted[0], q, m,
                            &by_group[g, 0, 0], &overall[0, 0],
                        )
                    if self.C:
                        add_scaled(&by_cell[g, self.cell(r), 0], 1, &weighted[0], m + 2)
                total += unit_total
                n_rows = self.starts[i + 1] - self.starts[i]
                count_work(&work, n_rows * (ROW_WORK + m * m))
        return total

    def scores(
        self,
        RowKernel kernel not None,
        const Py_ssize_t[::1] units,   # IN (b,)
        const Py_ssize_t[::1] labels,  # IN (b,) their groups
        const double[::1] common,      # IN (p,)
        const double[:, ::1] effects,  # IN (G, k)
        bint by_row,
        double[:, ::1] out,            # OUT (b, p + k), or one row for each of theirs
    ):
        """Give some units' scores in the common parameters and in their effects."""
        cdef const double* theta = self.checked(common, effects)
        cdef Py_ssize_t q = self.q, p = self.p, b, r, place = 0
        require(labels.shape[0] == units.shape[0] and out.shape[1] == p + q + self.C)
        cdef double[::1] v = np.empty(q + p + 1)
        cdef double eta, score, weight
        with nogil:
            for b in range(units.shape[0]):
                require(0 <= units[b] < self.N and 0 <= labels[b] < effects.shape[0])
                for r in range(self.starts[units[b]], self.starts[units[b] + 1]):
                    require(place < out.shape[0])
                    eta = self.read(r, theta, &effects[labels[b], 0], &v[0])
                    if fabs(eta) < INFINITY:
                        kernel.derivatives(self.y[r], eta, &score, &weight)
                        add_scaled(&out[place, 0], score, &v[q], p)
                        add_scaled(&out[place, p], score, &v[0], q)
                        if self.C:
                            out[place, p + q + self.cell(r)] += score
                    if by_row:
                        place += 1
                if not by_row:
                    place += 1

    def unit_loglikes(
        self,
        RowKernel kernel not None,
        const double[::1] common,      # IN (p,)
        const double[:, ::1] effects,  # IN (G, k)
        double[:, ::1] out,            # OUT (G, N)
    ):
        """Add up each unit's log-likelihood under each group's effects."""
        cdef const double* theta = self.checked(common, effects)
        cdef Py_ssize_t q = self.q, G = effects.shape[0], i, r, g, work = 0
        require(out.shape[0] == G and out.shape[1] == self.N)
        cdef double[::1] v = np.empty(q + self.p + 1), no_effects = np.zeros(q + self.C)
        cdef double shared, eta
        with nogil:
            for i in range(self.N):
                for r in range(self.starts[i], self.starts[i + 1]):
                    shared = self.read(r, theta, &no_effects[0], &v[0])
                    for g in range(G):
                        eta = shared + dot(&v[0], &effects[g, 0], q)
                        if self.C:
                            eta += effects[g, q + self.cell(r)]
                        out[g, i] += kernel.loglike(self.y[r], eta)
                    count_work(&work, G * (ROW_WORK + q))
