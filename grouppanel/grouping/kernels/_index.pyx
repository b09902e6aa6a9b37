# cython: auto_pickle=False, binding=False
"""Groups without spread, in a family whose rows depend on a linear index.

A group's parameters are its period effects, if it has any, and then its q coefficients
on Z. The common ones are the p on X, and then for least squares the log of the
variance, or for the negative binomial the dispersion.
"""

import numpy as np

from libc.math cimport exp

from grouppanel.families._rows cimport NegativeBinomialRows, RowKernel
from grouppanel.grouping.kernels._components cimport Components
from grouppanel.grouping.kernels.buffers cimport (
    Batch,
    Derivatives,
    check_codes,
    check_starts,
    curvature_row,
)
from grouppanel.numerics.special cimport by_phi, log_rising
from grouppanel.numerics.vectors cimport add_scaled, dot, fill


cdef class IndexComponents(Components):
    """Reads the ``IndexRows`` of ``grouping/index.py``."""

    cdef RowKernel kernel
    cdef Py_ssize_t n_cells, q, p
    cdef NegativeBinomialRows negbin  # the kernel, if it is one
    cdef bint has_offset, has_variance, has_dispersion
    cdef const double[:, ::1] columns  # (n_rows, q + p + 1): Z, X and y
    cdef const double[::1] offset, weights
    cdef const Py_ssize_t[::1] starts, period
    cdef double[::1] totals  # (groups,) scratch

    # For least squares.
    cdef const Py_ssize_t[::1] counts, within_df
    cdef const double[:, ::1] within_root  # (p + 1, p + 1)
    cdef double[:, ::1] within_products    # (p + 1, p + 1)
    cdef double[::1] within_score          # (p,)
    cdef double within_squares, log_variance, precision

    def __init__(self, rows, RowKernel kernel not None, Py_ssize_t n_groups):
        cdef Py_ssize_t n_units = len(rows.starts) - 1, n_rows = len(rows.columns)
        self.kernel, self.columns, self.starts = kernel, rows.columns, rows.starts
        self.n_cells, self.q = rows.n_periods, rows.q
        self.p = self.columns.shape[1] - self.q - 1
        if min(self.p, self.q, self.n_cells) < 0 or self.n_cells + self.q < 1:
            raise ValueError("the columns do not conform")
        check_starts(self.starts, n_units, n_rows)
        if self.n_cells:
            self.period = rows.period.reshape(n_rows)
            check_codes(self.period, self.n_cells)
        self.has_offset, self.has_variance = rows.offset is not None, rows.has_variance
        if self.has_offset:
            self.offset = rows.offset.reshape(n_rows)
        self.weights = None if rows.weights is None else rows.weights.reshape(n_rows)
        self.has_dispersion = isinstance(kernel, NegativeBinomialRows)
        if self.has_dispersion:
            self.kernel = self.negbin = NegativeBinomialRows(1.0)
        if self.has_variance:
            root = rows.within_root.reshape(self.p + 1, self.p + 1)
            self.within_root, self.within_products = root, root.T @ root
            self.counts = rows.counts.reshape(n_units)
            self.within_df = rows.within_df.reshape(n_units)
            self.within_score = np.zeros(self.p + 1)
        first_column = [*range(self.n_cells), *[0] * self.q]
        n_common = self.p + (self.has_variance or self.has_dispersion)
        self.lay_out(n_units, n_groups, first_column, n_common)
        self.totals = np.zeros(n_groups)
        self.work = (1 + n_rows // max(n_units, 1)) * (20 + (self.q + self.p) ** 2)

    cdef void set_parameters(self, const double* params) noexcept nogil:
        cdef Py_ssize_t p = self.p, j
        cdef double error
        Components.set_parameters(self, params)
        if self.has_dispersion:
            self.negbin.dispersion = self.common[p]
        if not self.has_variance:
            return
        self.log_variance, self.within_squares = self.common[p], 0.0
        self.precision = exp(-self.log_variance)
        fill(&self.within_score[0], 0.0, p)
        for j in range(p + 1):
            error = self.within_root[j, p]
            error -= dot(&self.within_root[j, 0], self.common, p)
            self.within_squares += error * error
            add_scaled(&self.within_score[0], error, &self.within_root[j, 0], p)

    cdef inline double mass(self, Py_ssize_t r) noexcept nogil:
        return 1.0 if self.weights is None else self.weights[r]

    cdef inline double shared_index(self, Py_ssize_t r) noexcept nogil:
        cdef double index = dot(&self.columns[r, self.q], self.common, self.p)
        return index + self.offset[r] if self.has_offset else index

    cdef inline double group_index(self, Py_ssize_t r, Py_ssize_t g) noexcept nogil:
        cdef const double* group = self.params + g * self.shape.n_per_group
        cdef double index = dot(&self.columns[r, 0], group + self.n_cells, self.q)
        return index + group[self.period[r]] if self.n_cells else index

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        cdef Py_ssize_t n_groups = self.shape.n_groups, g, i, r, unit
        cdef double* totals = &self.totals[0]
        cdef double y, shared, error, mass, omitted, rest = 0.0, scale = 1.0
        for i in range(n):
            unit = units[i]
            fill(totals, 0.0, n_groups)
            for r in range(self.starts[unit], self.starts[unit + 1]):
                y, shared = self.columns[r, self.q + self.p], self.shared_index(r)
                mass = self.mass(r)
                if self.has_variance:
                    for g in range(n_groups):
                        error = y - shared - self.group_index(r, g)
                        totals[g] += mass * error * error
                else:
                    omitted = 0.0
                    if self.has_dispersion:
                        omitted = mass * log_rising(y, self.negbin.dispersion)
                    for g in range(n_groups):
                        totals[g] += omitted + mass * self.kernel.loglike(
                            y, shared + self.group_index(r, g)
                        )
            if self.has_variance:
                scale = -0.5 * self.precision
                rest = scale * self.within_df[unit] * self.within_squares
                rest -= 0.5 * self.counts[unit] * self.log_variance
            for g in range(n_groups):
                out[g * self.batch_size + i] = scale * totals[g] + rest
        return 0

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        cdef Py_ssize_t i, r, unit
        cdef double total = 0.0, n_rows = 0.0, within_df = 0.0
        cdef double chance, mass, y, index, score, weight
        for i in range(batch.n):
            unit, chance = batch.units[i], batch.weights[i]
            for r in range(self.starts[unit], self.starts[unit + 1]):
                y, mass = self.columns[r, self.q + self.p], chance * self.mass(r)
                index = self.shared_index(r) + self.group_index(r, batch.group)
                if self.has_variance:
                    score, weight = self.precision * (y - index), self.precision
                    total += mass * (y - index) * (y - index)
                else:
                    total += mass * self.kernel.derivatives(y, index, &score, &weight)
                self.add_row(r, mass * score, mass * weight, out)
                if self.has_dispersion:
                    total += self.add_dispersion(y, exp(min(index, 300.0)), mass, out)
            if self.has_variance:
                n_rows += chance * self.counts[unit]
                within_df += chance * self.within_df[unit]
        if self.has_variance:
            return self.add_variance(total, n_rows, within_df, out)
        return total

    cdef inline void add_row(
        self, Py_ssize_t r, double score, double weight, Derivatives out
    ) noexcept nogil:
        cdef Py_ssize_t first = self.n_cells, width = self.q + self.p, cell = 0, j
        cdef const double* row = &self.columns[r, 0]
        cdef double* entries
        add_scaled(out.gradient + first, score, row, width)
        if first:
            cell = self.period[r]
            out.gradient[cell] += score
        if not out.curvature:
            return
        if first:
            curvature_row(out, cell)[cell] += weight
        for j in range(width):
            entries = curvature_row(out, first + j)
            add_scaled(entries + first, weight * row[j], row, j + 1)
            if first:
                entries[cell] += weight * row[j]

    cdef double add_dispersion(
        self, double y, double mean, double mass, Derivatives out
    ) noexcept nogil:
        """Add a row's derivatives in it; return what the kernel omits of the row."""
        cdef Py_ssize_t last = self.shape.n_local - 1
        cdef double dispersion = self.negbin.dispersion
        cdef double shrunk = mean / (1.0 + dispersion * mean)
        out.gradient[last] += mass * by_phi(y, mean, dispersion)
        if out.curvature:
            curvature_row(out, last)[last] += 0.5 * mass * shrunk * shrunk
        return mass * log_rising(y, dispersion)

    cdef double add_variance(
        self, double squares, double n_rows, double within_df, Derivatives out
    ) noexcept nogil:
        """Add what lies outside the rows, and the variance; return the likelihood."""
        cdef Py_ssize_t first = self.shape.n_per_group, last = first + self.p, j
        cdef double weight = self.precision * within_df
        squares = self.precision * squares + weight * self.within_squares
        add_scaled(out.gradient + first, weight, &self.within_score[0], self.p)
        out.gradient[last] += 0.5 * (squares - n_rows)
        if out.curvature:
            for j in range(self.p):
                add_scaled(
                    curvature_row(out, first + j) + first,
                    weight,
                    &self.within_products[j, 0],
                    j + 1,
                )
            curvature_row(out, last)[last] += 0.5 * max(squares, n_rows)
        return -0.5 * (squares + n_rows * self.log_variance)
