"""Passes over the rows, for the least squares of ``sweep.py``.

Each of m columns is regressed on the dummies of L levels, and on its owner's k = q + C
effects: q slopes on columns of Z less their shift, and then an intercept for each of C
cells (the periods, a single cell, or none).
"""

import numpy as np

cimport cython

from grouppanel.numerics.vectors cimport add_scaled, fill
from grouppanel.numerics.work cimport count_work


cdef int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("SweptRows: the shapes do not agree")
    return 0


cdef Py_ssize_t[::1] addresses(list arrays, dtype, Py_ssize_t length):
    """Return where some vectors start, so that they need not be stacked."""
    for array in arrays:
        require(array.dtype == dtype and array.shape == (length,))
        require(array.flags.c_contiguous)
    return np.array([array.ctypes.data for array in arrays] + [0], dtype=np.intp)


cdef class SweptRows:
    """A design's arrays, checked once. Its method may run in several threads."""

    cdef list terms
    cdef const Py_ssize_t[::1] codes, first_level, starts, owners, periods, slopes
    cdef const double[::1] weights, shift
    cdef const double[:, ::1] Z
    cdef Py_ssize_t n, N, F, L, G, q, C, longest
    cdef bint has_weights, has_periods

    def __init__(
        self,
        list terms,   # IN F vectors (n,) of codes
        first_level,  # IN (F + 1,) where each term starts among the levels
        weights,      # IN (n,) or None
        starts,       # IN (N + 1,)
        owners,       # IN (N,) each unit's
        Z,            # IN (at least q, n)
        slopes,       # IN (q,) the rows of Z that are used
        shift,        # IN (q,)
        periods,      # IN (n,) each row's cell, or None if there is at most one
        Py_ssize_t C,
    ):
        n, counts = Z.shape[1], np.diff(starts)
        require(starts[0] == 0 and starts.max() == n and counts.min() > 0)
        require(len(first_level) == len(terms) + 1 and first_level[0] == 0)
        for codes, size in zip(terms, np.diff(first_level)):
            require(0 <= codes.min() and codes.max() < size)
        require(len(owners) == len(counts) and owners.min() >= 0)
        require(len(shift) == len(slopes) and ((0 <= slopes) & (slopes < len(Z))).all())
        require(weights is None or len(weights) == n)
        if periods is None:
            require(0 <= C <= 1)
        else:
            require(len(periods) == n and 0 <= periods.min() and periods.max() < C)
        self.terms, self.codes = terms, addresses(terms, np.intp, n)
        self.first_level, self.starts, self.owners = first_level, starts, owners
        self.weights, self.periods = weights, periods
        self.Z, self.slopes, self.shift = Z, slopes, shift
        self.n, self.N, self.F, self.L = n, len(counts), len(terms), first_level.max()
        self.G, self.q, self.C = owners.max() + 1, len(slopes), C
        self.has_weights, self.has_periods = weights is not None, periods is not None
        self.longest = counts.max()

    cdef inline Py_ssize_t level(self, Py_ssize_t term, Py_ssize_t r) noexcept nogil:
        return self.first_level[term] + (<const Py_ssize_t*> self.codes[term])[r]

    cdef inline double weight(self, Py_ssize_t r) noexcept nogil:
        return self.weights[r] if self.has_weights else 1.0

    cdef inline Py_ssize_t cell(self, Py_ssize_t r) noexcept nogil:
        return self.q + (self.periods[r] if self.has_periods else 0)

    cdef inline double slope(self, Py_ssize_t j, Py_ssize_t r) noexcept nogil:
        return self.Z[self.slopes[j], r] - self.shift[j]

    cdef inline void demean(
        self, Py_ssize_t first, Py_ssize_t T, Py_ssize_t m, double* values
    ) noexcept nogil:
        cdef double* means = values + T * m
        cdef double mass = 0.0
        cdef Py_ssize_t t
        fill(means, 0.0, m)
        for t in range(T):
            mass += self.weight(first + t)
            add_scaled(means, self.weight(first + t), values + t * m, m)
        for t in range(T):
            add_scaled(values + t * m, -1.0 / mass, means, m)

    def visit(
        self,
        Py_ssize_t m,
        list columns,                      # IN m vectors (n,); none stands for zeros
        const double[:, ::1] levels,       # IN (L, m) or None
        const double[:, :, ::1] effects,   # IN (G, k, m) or None
        bint demeans,                      # take each unit's mean out last
        Py_ssize_t first,                  # the units are first, ..., stop - 1
        Py_ssize_t stop,
        double[:, :, ::1] by_owner=None,   # IN and OUT (G, k, m)
        double[:, ::1] by_level=None,      # IN and OUT (L, m)
        double[:, ::1] by_row=None,        # OUT (m, their rows)
    ):
        """Take the given coefficients' fit out of the columns; add up what is left."""
        cdef Py_ssize_t k = self.q + self.C
        require(m > 0 and len(columns) in (0, m) and 0 <= first <= stop <= self.N)
        cdef Py_ssize_t top = self.starts[first]
        require(levels is None or np.shape(levels) == (self.L, m))
        require(by_level is None or np.shape(by_level) == (self.L, m))
        require(effects is None or np.shape(effects) == (self.G, k, m))
        require(by_owner is None or np.shape(by_owner) == (self.G, k, m))
        require(by_row is None or np.shape(by_row) == (m, self.starts[stop] - top))

        cdef const Py_ssize_t[::1] sources = addresses(columns, np.float64, self.n)
        cdef double[::1] scratch = np.empty((self.longest + 1) * m)
        cdef bint has_columns = len(columns), has_effects = effects is not None
        cdef bint to_owners = by_owner is not None, to_rows = by_row is not None
        cdef Py_ssize_t n_read = self.F * (levels is not None)
        cdef Py_ssize_t n_written = self.F * (by_level is not None)
        cdef Py_ssize_t i, g, t, r, j, start, T, work = 0
        cdef double* row
        cdef double weight
        with nogil, cython.boundscheck(False):
            for i in range(first, stop):
                g, start = self.owners[i], self.starts[i]
                T = self.starts[i + 1] - start
                for t in range(T):
                    r, row = start + t, &scratch[t * m]
                    for j in range(m):
                        row[j] = (<const double*> sources[j])[r] if has_columns else 0.0
                    for j in range(n_read):
                        add_scaled(row, -1.0, &levels[self.level(j, r), 0], m)
                    if has_effects:
                        for j in range(self.q):
                            add_scaled(row, -self.slope(j, r), &effects[g, j, 0], m)
                        if self.C:
                            add_scaled(row, -1.0, &effects[g, self.cell(r), 0], m)
                if demeans:
                    self.demean(start, T, m, &scratch[0])
                for t in range(T):
                    r, row, weight = start + t, &scratch[t * m], self.weight(start + t)
                    for j in range(n_written):
                        add_scaled(&by_level[self.level(j, r), 0], weight, row, m)
                    if to_owners:
                        for j in range(self.q):
                            add_scaled(
                                &by_owner[g, j, 0], weight * self.slope(j, r), row, m
                            )
                        if self.C:
                            add_scaled(&by_owner[g, self.cell(r), 0], weight, row, m)
                    if to_rows:
                        for j in range(m):
                            by_row[j, r - top] = row[j]
                count_work(&work, 4 * T * m * (self.F + self.q + 2))


cdef inline Py_ssize_t root_of(Py_ssize_t* parents, Py_ssize_t level) noexcept nogil:
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


def connect(
    const Py_ssize_t[::1] codes not None,  # IN (n,) each row's level
    const Py_ssize_t[::1] links not None,  # IN (n,) rows with one link join
    Py_ssize_t[::1] sets not None,         # OUT (L,) a level that names the set
):
    """Find the sets of levels that are joined, by union and find."""
    require(len(codes) == len(links) > 0 and np.min(links) >= 0)
    require(0 <= np.min(codes) and np.max(codes) < len(sets))
    cdef Py_ssize_t[::1] last = np.full(np.max(links) + 1, -1, dtype=np.intp)
    cdef Py_ssize_t r
    with nogil:
        for r in range(sets.shape[0]):
            sets[r] = r
        for r in range(codes.shape[0]):
            if last[links[r]] >= 0:
                sets[root_of(&sets[0], codes[r])] = root_of(&sets[0], last[links[r]])
            last[links[r]] = codes[r]
        for r in range(sets.shape[0]):
            sets[r] = root_of(&sets[0], r)
