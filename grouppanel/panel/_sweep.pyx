"""Passes over the rows, for the least squares of ``sweep.py``.

Each of m columns is regressed on the dummies of L levels, and on its owner's k = q + C
effects: q slopes on columns of Z less their shift, and then an intercept for each of C
cells (the periods, a single cell, or none).
"""

import numpy as np

cimport cython

from grouppanel.numerics.vectors cimport add_scaled
from grouppanel.numerics.work cimport count_work

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define GROUPPANEL_INLINED __attribute__((always_inline))
    #define GROUPPANEL_PREFETCH __builtin_prefetch
    #else
    #define GROUPPANEL_INLINED
    #define GROUPPANEL_PREFETCH (void)
    #endif
    """
    # The return type of a function that is compiled anew for each constant argument.
    ctypedef void inlined_void "GROUPPANEL_INLINED void"
    void prefetch "GROUPPANEL_PREFETCH"(const void* address) noexcept nogil

cdef enum:
    WIDEST = 4  # the most columns that are held in registers at once
    AHEAD = 16  # rows: the levels come in no order, so their values are asked for early


cdef struct Visit:
    # A pointer is NULL where `SweptRows.visit` has nothing to read or to write.
    Py_ssize_t m, F, q, C, n, first, stop  # the unit has the rows first, ..., stop - 1
    const double** columns
    const Py_ssize_t** codes
    const Py_ssize_t* first_level
    const Py_ssize_t* periods
    const Py_ssize_t* slopes
    const double* weights
    const double* Z
    const double* shift
    const double* levels
    const double* effects  # (k, m) its owner's
    double* by_owner       # likewise
    double* by_level
    double* values         # (its rows, m)
    bint demeans


cdef inline Py_ssize_t level(Visit* v, Py_ssize_t term, Py_ssize_t r) noexcept nogil:
    return v.first_level[term] + v.codes[term][r]


cdef inline Py_ssize_t cell(Visit* v, Py_ssize_t r) noexcept nogil:
    return v.q + (v.periods[r] if v.periods else 0)


cdef inline double slope(Visit* v, Py_ssize_t a, Py_ssize_t r) noexcept nogil:
    return v.Z[v.slopes[a] * v.n + r] - v.shift[a]


cdef inline inlined_void visit_unit(
    Visit* v, Py_ssize_t at, Py_ssize_t width
) noexcept nogil:
    """Visit one unit's rows in the columns from `at` on; `width` is a constant."""
    cdef double row[WIDEST]
    cdef double means[WIDEST]
    cdef Py_ssize_t a, j, r, later, m = v.m
    cdef double weight, mass = 0.0
    cdef double* values
    for j in range(width):
        means[j] = 0.0
    for r in range(v.first, v.stop):
        for j in range(width):
            row[j] = v.columns[at + j][r] if v.columns else 0.0
        for a in range(v.F if v.levels else 0):
            add_scaled(row, -1.0, v.levels + level(v, a, r) * m + at, width)
            later = level(v, a, min(r + AHEAD, v.n - 1)) * m + at + width - 1
            prefetch(v.levels + later)
            if v.by_level:
                prefetch(v.by_level + later)
        if v.effects:
            for a in range(v.q):
                add_scaled(row, -slope(v, a, r), v.effects + a * m + at, width)
            if v.C:
                add_scaled(row, -1.0, v.effects + cell(v, r) * m + at, width)
        weight = v.weights[r] if v.weights else 1.0
        mass += weight
        values = v.values + (r - v.first) * m + at
        for j in range(width):
            values[j] = row[j]
            means[j] += weight * row[j]
    for j in range(width):
        means[j] = means[j] / mass if v.demeans and mass else 0.0
    for r in range(v.first, v.stop):
        weight = v.weights[r] if v.weights else 1.0
        values = v.values + (r - v.first) * m + at
        for j in range(width):
            row[j] = values[j] - means[j]
        for j in range(width):
            values[j] = row[j]
        for a in range(v.F if v.by_level else 0):
            add_scaled(v.by_level + level(v, a, r) * m + at, weight, row, width)
        if v.by_owner:
            for a in range(v.q):
                add_scaled(v.by_owner + a * m + at, weight * slope(v, a, r), row, width)
            if v.C:
                add_scaled(v.by_owner + cell(v, r) * m + at, weight, row, width)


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
        double[:, ::1] by_row=None,        # OUT (their rows, m)
    ):
        """Take the given coefficients' fit out of the columns; add up what is left."""
        cdef Py_ssize_t k = self.q + self.C
        require(m > 0 and len(columns) in (0, m) and 0 <= first <= stop <= self.N)
        cdef Py_ssize_t top = self.starts[first]
        require(levels is None or np.shape(levels) == (self.L, m))
        require(by_level is None or np.shape(by_level) == (self.L, m))
        require(effects is None or np.shape(effects) == (self.G, k, m))
        require(by_owner is None or np.shape(by_owner) == (self.G, k, m))
        require(by_row is None or np.shape(by_row) == (self.starts[stop] - top, m))

        cdef const Py_ssize_t[::1] sources = addresses(columns, np.float64, self.n)
        cdef double[::1] scratch = np.empty(self.longest * m)
        cdef bint has_effects = effects is not None
        cdef bint to_owners = by_owner is not None, to_rows = by_row is not None
        cdef Py_ssize_t i, g, j, work = 0
        cdef Visit v
        with cython.boundscheck(False):  # there may be no level, or no slope
            v.m, v.F, v.q, v.C, v.n = m, self.F, self.q, self.C, self.n
            v.demeans = demeans
            v.columns = <const double**> &sources[0] if columns else NULL
            v.codes = <const Py_ssize_t**> &self.codes[0]
            v.first_level, v.slopes = &self.first_level[0], &self.slopes[0]
            v.Z, v.shift = &self.Z[0, 0], &self.shift[0]
            v.periods = &self.periods[0] if self.has_periods else NULL
            v.weights = &self.weights[0] if self.has_weights else NULL
            v.levels = &levels[0, 0] if levels is not None else NULL
            v.by_level = &by_level[0, 0] if by_level is not None else NULL
        with nogil, cython.boundscheck(False):
            for i in range(first, stop):
                g, v.first, v.stop = self.owners[i], self.starts[i], self.starts[i + 1]
                v.effects = &effects[g, 0, 0] if has_effects else NULL
                v.by_owner = &by_owner[g, 0, 0] if to_owners else NULL
                v.values = &by_row[v.first - top, 0] if to_rows else &scratch[0]
                for j in range(m // WIDEST):
                    visit_unit(&v, j * WIDEST, WIDEST)
                for j in range(m - m % WIDEST, m):
                    visit_unit(&v, j, 1)
                count_work(&work, 4 * (v.stop - v.first) * m * (self.F + self.q + 2))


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
