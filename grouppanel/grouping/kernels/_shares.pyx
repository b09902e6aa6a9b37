# cython: auto_pickle=False, binding=False
"""The groups' shares, when a unit's group is summed out of its likelihood."""

import numpy as np

from grouppanel.grouping.kernels.buffers cimport LANES, weighted_dot
from grouppanel.numerics.vectors cimport (
    add_log,
    add_scaled,
    fast_exp,
    fill,
    long_dot,
    multiply_by,
    set_scaled,
    wide_void,
)


cdef class Shares:
    """Each unit's log share of each group, and the derivatives in their parameters.

    A curvature here is dense, (n_params, n_params), and its lower triangle is read. It
    is NULL if it is not wanted.
    """

    cdef double set_parameters(self, const double* params) noexcept nogil:
        """Take the parameters for the calls that follow; return their penalty."""
        return 0.0

    cdef void log_shares(self, Lanes out) noexcept nogil:
        """Write those of a batch of units."""

    cdef void count(
        self, Lanes chances, double* gradient, double* curvature
    ) noexcept nogil:
        """Add the derivatives for that batch, given its probabilities of each group."""

    cdef void finish(
        self, const double* sizes, double* gradient, double* curvature
    ) noexcept nogil:
        """Add what depends only on the parameters and the groups' total `sizes`."""

    cdef double group_penalty(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        """Return any penalty on a group's parameters, and subtract its derivatives."""
        return 0.0


cdef wide_void normalise_lanes(
    double* values, Py_ssize_t stride, Py_ssize_t n_groups, Py_ssize_t n, double* totals
) noexcept nogil:
    cdef double sums[LANES]
    cdef double* row
    cdef Py_ssize_t g, i
    set_scaled(totals, 1.0, values, n)
    for g in range(1, n_groups):
        row = values + g * stride
        for i in range(n):
            totals[i] = row[i] if row[i] > totals[i] else totals[i]
    fill(sums, 0.0, n)
    for g in range(n_groups):
        row = values + g * stride
        for i in range(n):
            row[i] = fast_exp(row[i] - totals[i])
            sums[i] += row[i]
    add_log(totals, sums, n)
    for i in range(n):
        sums[i] = 1.0 / sums[i]
    for g in range(n_groups):
        multiply_by(values + g * stride, sums, n)


cdef void normalise(Lanes logs, Py_ssize_t n_groups, double* totals) noexcept nogil:
    """Turn log weights into probabilities. OUT (n,) the logs of their `totals`."""
    cdef Py_ssize_t first = 0, n
    while first < logs.n:
        n = min(<Py_ssize_t> LANES, logs.n - first)
        normalise_lanes(logs.values + first, logs.stride, n_groups, n, totals + first)
        first += n


cdef class LogitShares(Shares):
    """A multinomial logit in the units' (n_units, m) `terms`.

    Every group has m coefficients, so that no group is special. They have normal
    penalties with the given `precisions`. Only their differences count, so a further
    penalty on their sum over the groups holds that at zero, and changes nothing else.
    """

    cdef Py_ssize_t m
    cdef const double[:, ::1] terms
    cdef const double[::1] precisions, unit_weights
    cdef double[::1] weights             # (batch,)
    cdef const double* params
    cdef double[::1] sums                # (m,) over the groups
    cdef double[:, ::1] columns, shares  # (m, batch) and (groups, batch)
    cdef double[::1] scratch             # (batch,)

    def __init__(
        self,
        const double[:, ::1] terms not None,
        const double[::1] precisions not None,
        Py_ssize_t n_groups,
        Py_ssize_t batch_size,
        const double[::1] unit_weights=None,
    ):
        self.n_units, self.m = terms.shape[0], terms.shape[1]
        if precisions.shape[0] != self.m or min(self.m, n_groups, batch_size) < 1:
            raise ValueError("the terms and their precisions do not conform")
        if unit_weights is not None and unit_weights.shape[0] != self.n_units:
            raise ValueError("the terms and their weights do not conform")
        self.terms, self.precisions = terms, precisions
        self.unit_weights, self.weights = unit_weights, np.ones(batch_size)
        self.n_groups, self.n_params = n_groups, n_groups * self.m
        self.batch_size = batch_size
        self.sums, self.scratch = np.zeros(self.m), np.zeros(batch_size)
        self.columns = np.zeros((self.m, batch_size))
        self.shares = np.zeros((n_groups, batch_size))

    cdef double set_parameters(self, const double* params) noexcept nogil:
        cdef Py_ssize_t m = self.m, g, j
        cdef double penalty = 0.0
        self.params = params
        fill(&self.sums[0], 0.0, m)
        for g in range(self.n_groups):
            for j in range(m):
                self.sums[j] += params[g * m + j]
                penalty += self.precisions[j] * params[g * m + j] * params[g * m + j]
        return 0.5 * (penalty + long_dot(&self.sums[0], &self.sums[0], m))

    cdef void log_shares(self, Lanes out) noexcept nogil:
        cdef Py_ssize_t m = self.m, n = out.n, g, i, j
        cdef double* row
        for i in range(n):
            for j in range(m):
                self.columns[j, i] = self.terms[out.units[i], j]
        for g in range(self.n_groups):
            row = out.values + g * out.stride
            fill(row, 0.0, n)
            for j in range(m):
                add_scaled(row, self.params[g * m + j], &self.columns[j, 0], n)
            set_scaled(&self.shares[g, 0], 1.0, row, n)
        normalise(
            Lanes(n, self.batch_size, out.units, &self.shares[0, 0]),
            self.n_groups,
            &self.scratch[0],
        )
        for g in range(self.n_groups):
            add_scaled(out.values + g * out.stride, -1.0, &self.scratch[0], n)

    cdef void count(
        self, Lanes chances, double* gradient, double* curvature
    ) noexcept nogil:
        cdef Py_ssize_t m = self.m, n = chances.n, g, h, i, j
        cdef double* lane = &self.scratch[0]
        cdef double* weights = &self.weights[0]
        for i in range(0 if self.unit_weights is None else n):
            weights[i] = self.unit_weights[chances.units[i]]
        for g in range(self.n_groups):
            for i in range(n):
                lane[i] = chances.values[g * chances.stride + i] - self.shares[g, i]
            multiply_by(lane, weights, n)
            for j in range(m):
                gradient[g * m + j] += long_dot(lane, &self.columns[j, 0], n)
            for h in range(g + 1 if curvature else 0):
                for i in range(n):
                    lane[i] = self.shares[g, i] * ((g == h) - self.shares[h, i])
                multiply_by(lane, weights, n)
                add_products(
                    lane, &self.columns[0, 0], self.batch_size, m, n,
                    curvature + g * m * self.n_params + h * m, self.n_params,
                )

    cdef void finish(
        self, const double* sizes, double* gradient, double* curvature
    ) noexcept nogil:
        cdef Py_ssize_t m = self.m, g, h, j, at
        for g in range(self.n_groups):
            for j in range(m):
                at = g * m + j
                gradient[at] -= self.precisions[j] * self.params[at] + self.sums[j]
                if curvature:
                    curvature[at * self.n_params + at] += self.precisions[j]
                    for h in range(g + 1):
                        curvature[at * self.n_params + h * m + j] += 1.0


cdef wide_void add_products(
    const double* weights,  # (n,)
    const double* columns,  # (m, stride)
    Py_ssize_t stride,
    Py_ssize_t m,
    Py_ssize_t n,
    double* block,          # (m, m), in a matrix that has `width` columns
    Py_ssize_t width,
) noexcept nogil:
    cdef Py_ssize_t a, b
    cdef double total
    for a in range(m):
        for b in range(a + 1):
            total = weighted_dot(
                weights, columns + a * stride, columns + b * stride, 1, n
            )
            block[a * width + b] += total
            if b < a:
                block[b * width + a] += total
