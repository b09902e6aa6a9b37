# The losses that need Metropolis steps: those summed over rows, and a user's own.
# Uses BLOCK and State from quadratic.pxi, and MetropolisLoss from metropolis.pxi.

import numpy as np

from libc.string cimport memcpy

from grouppanel.families._rows cimport RowKernel
from grouppanel.numerics.vectors cimport add_scaled, dot, fill, multiply_by, wide_void


cdef wide_void add_columns(
    const double* columns,  # IN (n_columns, stride), of which n in each are read
    Py_ssize_t stride,
    const double* weights,  # IN (n_columns,)
    Py_ssize_t n_columns,
    Py_ssize_t n,
    double* out,            # IN and OUT (n,)
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n_columns):
        add_scaled(out, weights[j], columns + j * stride, n)


cdef class RowLoss(MetropolisLoss):
    """A sum over rows of a family's loss at the index offset + Z b + X c."""

    cdef RowKernel kernel
    cdef Py_ssize_t n_periods, q  # b holds the period effects, and then q slopes
    cdef const double[:, ::1] columns  # (2 + q + p, n): y, the offset, Z and X
    cdef const Py_ssize_t[::1] starts  # (n_units + 1,)
    cdef const Py_ssize_t[::1] period  # (n,), or None
    cdef const double[::1] weights     # likewise

    # By row of the open block.
    cdef Py_ssize_t first_row, n_rows
    cdef double[::1] base    # offset + X c
    cdef double[::1] values  # the index, until the kernel replaces it by the loss
    cdef double[::1] slopes  # the loss's derivative in the index

    def __init__(
        self, prior, n_slots, products, kernel not None, columns, starts, period,
        weights=None,
    ):
        MetropolisLoss.__init__(self, prior, n_slots, products, has_gradient=True)
        self.kernel = kernel
        self.columns, self.starts, self.period = columns, starts, period
        self.q = len(columns) - 1 - self.width
        self.n_periods = self.dim - self.q
        n = columns.shape[1]
        self.weights = None if weights is None else weights.reshape(n)
        if (
            not 0 <= self.q <= self.dim
            or len(starts) != self.n_units + 1
            or (starts[0], starts[self.n_units]) != (0, n)
            or np.diff(starts).min() < 1
            or (self.n_periods and np.shape(period) != (n,))
            or (self.n_periods and (period.min() < 0 or period.max() >= self.n_periods))
        ):
            raise ValueError("the rows do not match the prior and the units")
        longest = np.diff(starts[::BLOCK], append=n).max()
        self.base, self.values, self.slopes = np.zeros((3, longest))

    cdef int prepare_block(self, const double* common) except -1 nogil:
        self.first_row = self.starts[self.first]
        self.n_rows = self.starts[self.first + self.count] - self.first_row
        memcpy(&self.base[0], self.column(1), self.n_rows * sizeof(double))
        self.add_terms(2 + self.q, common, self.width - 1, &self.base[0])
        return 0

    cdef inline const double* column(self, Py_ssize_t j) noexcept nogil:
        return &self.columns[0, self.first_row] + j * self.columns.shape[1]

    cdef inline void add_terms(
        self, Py_ssize_t j, const double* weights, Py_ssize_t n, double* out
    ) noexcept nogil:
        """Add n weighted columns, from column j, on all the open block's rows."""
        cdef Py_ssize_t stride = self.columns.shape[1]
        if n:
            add_columns(self.column(j), stride, weights, n, self.n_rows, out)

    cdef inline void weigh(self, double* values) noexcept nogil:
        if self.weights is not None:
            multiply_by(values, &self.weights[self.first_row], self.n_rows)

    cdef int evaluate(self, const double* group, double* losses) except -1 nogil:
        cdef const Py_ssize_t* starts = &self.starts[self.first]
        cdef double* values = &self.values[0]
        cdef Py_ssize_t i, r
        cdef double total
        memcpy(values, &self.base[0], self.n_rows * sizeof(double))
        self.add_terms(2, group + self.n_periods, self.q, values)
        if self.n_periods:
            for r in range(self.n_rows):
                values[r] += group[self.period[self.first_row + r]]
        self.kernel.losses(self.column(0), self.n_rows, values, NULL)
        self.weigh(values)
        for i in range(self.count):
            total = 0.0
            for r in range(starts[i] - starts[0], starts[i + 1] - starts[0]):
                total += values[r]
            losses[i] = total
        return 0

    cdef int measure(
        self, State* state, const double* effects, const double* common, double* terms
    ) except -1 nogil:
        cdef Py_ssize_t block, i, n_terms = self.dim + self.width
        cdef double* values = &self.values[0]
        fill(terms, 0.0, self.n_slots * n_terms)
        for block in range(self.n_blocks):
            self.open_block(block, common)
            memcpy(values, &self.base[0], self.n_rows * sizeof(double))
            for i in range(self.first, self.first + self.count):
                self.add_effects(i, effects + state.labels[i] * self.dim)
            self.kernel.losses(self.column(0), self.n_rows, values, &self.slopes[0])
            self.weigh(values)
            self.weigh(&self.slopes[0])
            for i in range(self.first, self.first + self.count):
                self.collect(i, terms + state.labels[i] * n_terms)
        return 0

    cdef inline void add_effects(
        self, Py_ssize_t unit, const double* group
    ) noexcept nogil:
        """Add Z b to the index of one unit's rows."""
        cdef Py_ssize_t j, r, start = self.starts[unit] - self.first_row
        cdef Py_ssize_t n = self.starts[unit + 1] - self.starts[unit]
        cdef double* index = &self.values[start]
        for j in range(self.q):
            add_scaled(index, group[self.n_periods + j], self.column(2 + j) + start, n)
        if self.n_periods:
            for r in range(n):
                index[r] += group[self.period[self.starts[unit] + r]]

    cdef inline void collect(self, Py_ssize_t unit, double* terms) noexcept nogil:
        """Add a unit's loss and gradient to its group's."""
        cdef Py_ssize_t j, r, start = self.starts[unit] - self.first_row
        cdef Py_ssize_t n = self.starts[unit + 1] - self.starts[unit]
        cdef const double* slopes = &self.slopes[start]
        cdef double total = 0.0, mass = self.mass(unit)
        for r in range(n):
            total += self.values[start + r]
        terms[0] += mass * total
        if self.n_periods:
            for r in range(n):
                terms[1 + self.period[self.starts[unit] + r]] += mass * slopes[r]
        for j in range(self.q + self.width - 1):
            total = dot(self.column(2 + j) + start, slopes, n)
            terms[1 + self.n_periods + j] += mass * total


cdef class CallbackLoss(MetropolisLoss):
    """The unit losses ``function(b, c)``, for b of shape (dim,) or (n_units, dim)."""

    cdef object function
    cdef object common    # c, in this pass over the blocks
    cdef dict remembered  # all units' losses by b, so that one call serves every block

    def __init__(self, prior, n_slots, products, function):
        MetropolisLoss.__init__(self, prior, n_slots, products, has_gradient=False)
        self.function = function

    cdef object call(self, effects, common):
        losses = np.ascontiguousarray(self.function(effects, common), dtype=float)
        if losses.shape != (self.n_units,):
            raise ValueError("the function must return one loss for each unit")
        return losses

    cdef int prepare_block(self, const double* common) except -1 nogil:
        if self.first == 0:
            with gil:
                self.common = copy_of(common, self.width - 1)
                self.remembered = {}
        return 0

    cdef int evaluate(self, const double* group, double* losses) except -1 with gil:
        effects = copy_of(group, self.dim)
        key = effects.tobytes()
        if key not in self.remembered:
            self.remembered[key] = self.call(effects, self.common)
        cdef const double[::1] values = self.remembered[key]
        memcpy(losses, &values[self.first], self.count * sizeof(double))
        return 0

    cdef int measure(
        self, State* state, const double* effects, const double* common, double* terms
    ) except -1 with gil:
        cdef Py_ssize_t slot
        labels = np.asarray(<int[:self.n_units]>state.labels)
        groups = copy_of(effects, self.n_slots * self.dim).reshape(-1, self.dim)
        losses = self.call(groups[labels], copy_of(common, self.width - 1))
        if self.unit_weights is not None:
            losses = losses * self.unit_weights
        for slot, total in enumerate(np.bincount(labels, losses, self.n_slots)):
            terms[slot * (self.dim + self.width)] = total
        return 0


cdef object copy_of(const double* values, Py_ssize_t n):
    return np.frombuffer((<const char*>values)[:n * sizeof(double)])
