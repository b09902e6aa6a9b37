# cython: auto_pickle=False, binding=False
"""The normal prior of each group, and the chain rule from it to its parameters.

The parameters are the d means, then either entries of a factor L of the covariance or,
under AR(1), the stationary variance and rho. ``S = Z'V^-1 Z`` is a unit's information
on the mean, from which that on the covariance follows as in a Gaussian model.
"""

import numpy as np

from libc.math cimport copysign, fabs, pow, sqrt

from grouppanel.grouping.kernels.buffers cimport (
    allocate,
    curvature_row,
    doubles,
    weighted_dot,
)
from grouppanel.numerics.vectors cimport add_scaled, fill, long_dot, wide_void

# Past this size, the curvature leaves out the terms between columns of the factor.
cdef Py_ssize_t LARGEST_DENSE = 6


cdef class NormalPrior:
    """The priors of a ``NormalLayout``, for information from `lanes` units at once."""

    def __init__(self, layout, Py_ssize_t n_groups, Py_ssize_t lanes):
        cdef Py_ssize_t d = layout.size, n_spread = layout.n_params - layout.n_means
        cdef Py_ssize_t a, b, g, slot, column_start
        self.memory, self.block_sizes = [], layout.block_sizes
        self.size, self.n_groups, self.n_means = d, n_groups, layout.n_means
        self.mean_slots, self.factor_slots = layout.mean_slots, layout.factor_slots
        self.is_ar1, self.by_column = layout.steps is not None, d > LARGEST_DENSE
        self.steps = layout.steps if self.is_ar1 else layout.mean_slots
        if (
            n_groups < 1
            or not len(self.mean_slots) == len(self.steps) == d
            or layout.factor_slots.shape != (d, d)
            or layout.mean_slots.max() >= self.n_means
            or (self.is_ar1 and n_spread != 2)
        ):
            raise ValueError("the slots do not describe a prior")
        # The means' curvature is dense, and so is the spread's, but they do not meet.
        self.first_column = [0] * self.n_means + [self.n_means] * n_spread
        count = np.count_nonzero(layout.factor_slots >= 0)
        self.entries = <Entry*> allocate(self.memory, count * sizeof(Entry))
        slot = self.n_means
        for b in range(d):
            column_start = self.n_entries
            for a in range(b, d):
                if self.factor_slots[a, b] < 0:
                    continue
                if not slot <= self.factor_slots[a, b] < self.n_means + n_spread:
                    raise ValueError("the factor's slots must rise by column")
                slot = self.factor_slots[a, b]
                self.entries[self.n_entries] = Entry(a, b, slot)
                self.n_entries += 1
                if self.by_column:
                    self.first_column[slot] = self.entries[column_start].slot
        self.is_iid = self.n_entries > n_spread
        self.scratch = doubles(self.memory, 2 * d * d * lanes)
        self.groups = <GroupPrior*> allocate(self.memory, n_groups * sizeof(GroupPrior))
        for g in range(n_groups):
            self.groups[g].mean = doubles(self.memory, d)
            self.groups[g].factor = doubles(self.memory, d * d)
            self.groups[g].cov = doubles(self.memory, d * d)
            self.groups[g].cov_score = doubles(self.memory, d * d)
            if self.is_ar1:
                self.groups[g].factor_by_rho = doubles(self.memory, d * d)
                self.groups[g].cov_by_rho = doubles(self.memory, d * d)

    cdef void update(self, const double* params, Py_ssize_t stride) noexcept nogil:
        """Work out each group's matrices, and start its `cov_score` again."""
        cdef Py_ssize_t d = self.size, g, a, b, e
        cdef GroupPrior prior
        for g in range(self.n_groups):
            prior = self.groups[g]
            fill(prior.cov_score, 0.0, d * d)
            for a in range(d):
                if self.mean_slots[a] >= 0:
                    prior.mean[a] = params[self.mean_slots[a]]
            if self.is_ar1:
                set_ar1(prior, &self.steps[0], d, params + self.n_means)
            for e in range(self.n_entries):  # the columns to the left are already set
                a, b = self.entries[e].row, self.entries[e].column
                prior.factor[a * d + b] = params[self.entries[e].slot]
                prior.cov[a * d + b] = prior.cov[b * d + a] = long_dot(
                    prior.factor + a * d, prior.factor + b * d, b + 1
                )
            params += stride

    cdef void chain_mean(self, const double* by_mean, double* out) noexcept nogil:
        """Add a gradient in the mean to one in the parameters."""
        cdef Py_ssize_t a
        for a in range(self.size):
            if self.mean_slots[a] >= 0:
                out[self.mean_slots[a]] += by_mean[a]

    cdef void chain_factor(
        self, Py_ssize_t g, const double* by_factor, double* out
    ) noexcept nogil:
        """The same for a gradient in the factor."""
        cdef Py_ssize_t d = self.size, e
        cdef GroupPrior prior = self.groups[g]
        cdef Entry entry
        if self.is_ar1:
            out += self.n_means
            out[0] += 0.5 * long_dot(by_factor, prior.factor, d * d) / prior.cov[0]
            out[1] += long_dot(by_factor, prior.factor_by_rho, d * d)
            return
        for e in range(self.n_entries):
            entry = self.entries[e]
            out[entry.slot] += by_factor[entry.row * d + entry.column]

    cdef void chain_cov(
        self, Py_ssize_t g, const double* by_cov, double* out
    ) noexcept nogil:
        """The same for a symmetric gradient in the covariance."""
        cdef Py_ssize_t d = self.size, e, a, b, c
        cdef GroupPrior prior = self.groups[g]
        cdef double total
        if self.is_ar1:
            out[self.n_means] += long_dot(by_cov, prior.cov, d * d) / prior.cov[0]
            out[self.n_means + 1] += long_dot(by_cov, prior.cov_by_rho, d * d)
            return
        for e in range(self.n_entries):
            a, b = self.entries[e].row, self.entries[e].column
            total = 0.0
            for c in range(b, d):
                total += by_cov[a * d + c] * prior.factor[c * d + b]
            out[self.entries[e].slot] += 2.0 * total

    cdef void add_mean_information(
        self, const double* S, double weight, Derivatives out
    ) noexcept nogil:
        cdef Py_ssize_t d = self.size, a, b, j, c
        for a in range(d):
            for b in range(d):
                j, c = self.mean_slots[a], self.mean_slots[b]
                if 0 <= c <= j:
                    curvature_row(out, j)[c] += weight * S[a * d + b]

    cdef void add_cov_information(
        self, Py_ssize_t g, const double* S, const double* weights, Py_ssize_t n,
        Derivatives out,
    ) noexcept nogil:
        """Add the expected information from (d, d, n) lanes. Under AR(1), n is 1."""
        if self.is_ar1:
            add_ar1_information(self, self.groups[g], S, weights[0], out)
        elif self.n_entries:
            add_factor_information(self, self.groups[g].factor, S, weights, n, out)

    cdef void add_unit_information(
        self, Py_ssize_t g, const double* score, const double* S, double weight,
        Derivatives out,
    ) noexcept nogil:
        """Add a Gaussian unit's, and its `cov_score`, given its score in the mean."""
        cdef Py_ssize_t d = self.size, a
        cdef double* cov_score = self.groups[g].cov_score
        self.add_cov_information(g, S, &weight, 1, out)
        for a in range(d):
            add_scaled(cov_score + a * d, 0.5 * weight * score[a], score, d)
        add_scaled(cov_score, -0.5 * weight, S, d * d)

    cdef void add_factor_curvature(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        """Add the curvature of L -> LL' itself: all there is where LL' is singular."""
        cdef Py_ssize_t d = self.size, a, b, e, f
        cdef double* score = self.groups[g].cov_score
        cdef double* size = self.scratch
        cdef double* row
        if not self.n_entries:
            return
        for a in range(d):
            for b in range(a):
                if self.factor_slots[a, b] < 0:
                    score[a * d + b] = score[b * d + a] = 0.0
        absolute_value(score, d, size)
        for e in range(self.n_entries):
            a, b = self.entries[e].row, self.entries[e].column
            row = curvature_row(out, self.entries[e].slot)
            for f in range(e, -1, -1):
                if self.entries[f].column != b:
                    break
                row[self.entries[f].slot] += 2.0 * size[a * d + self.entries[f].row]


cdef void set_ar1(
    GroupPrior prior,         # OUT all but the mean and the score
    const Py_ssize_t* steps,  # (d,) each period's place in time
    Py_ssize_t d,
    const double* spread,     # (2,) the stationary variance and rho
) noexcept nogil:
    cdef double variance = spread[0], rho = spread[1]
    cdef double carry = 0.0, carry_by_rho = 0.0, power, innovation
    cdef Py_ssize_t a, b, gap, here, above
    for a in range(d):
        if a:
            gap = steps[a] - steps[a - 1]
            power = 1.0 if gap == 1 else pow(rho, <double> (gap - 1))
            carry, carry_by_rho = rho * power, gap * power
        for b in range(a):
            here, above = a * d + b, (a - 1) * d + b
            prior.factor[here] = carry * prior.factor[above]
            prior.factor_by_rho[here] = (
                carry * prior.factor_by_rho[above] + carry_by_rho * prior.factor[above]
            )
            prior.cov[here] = prior.cov[b * d + a] = carry * prior.cov[above]
            prior.cov_by_rho[here] = prior.cov_by_rho[b * d + a] = (
                carry * prior.cov_by_rho[above] + carry_by_rho * prior.cov[above]
            )
        here, innovation = a * d + a, sqrt(1.0 - carry * carry)
        prior.cov[here] = variance
        prior.factor[here] = sqrt(variance) * innovation
        prior.factor_by_rho[here] = -sqrt(variance) * carry * carry_by_rho / innovation


cdef wide_void add_factor_information(
    NormalPrior prior,
    const double* L,        # (d, d)
    const double* S,        # (d, d, n)
    const double* weights,  # (n,)
    Py_ssize_t n,
    Derivatives out,
) noexcept nogil:
    """For L[a, b] and L[c, k] it is S[a, c] (L'SL)[b, k] + (SL)[a, k] (SL)[c, b]."""
    cdef Py_ssize_t d = prior.size, a, b, c, k, e, f
    cdef const Entry* entries = prior.entries
    cdef double* LS = prior.scratch  # not SL, so that its rows are long when n is 1
    cdef double* LSL = LS + d * d * n
    cdef double value
    fill(LS, 0.0, 2 * d * d * n)
    for e in range(prior.n_entries):
        a, b = entries[e].row, entries[e].column
        add_scaled(LS + b * d * n, L[a * d + b], S + a * d * n, d * n)
    for e in range(prior.n_entries):
        a, b = entries[e].row, entries[e].column
        for k in range(b if prior.by_column else 0, b + 1):
            add_scaled(LSL + (b * d + k) * n, L[a * d + b], LS + (k * d + a) * n, n)
    for e in range(prior.n_entries):
        a, b = entries[e].row, entries[e].column
        for f in range(e, -1, -1):
            c, k = entries[f].row, entries[f].column
            if k != b and prior.by_column:
                break
            value = weighted_dot(
                weights, S + (a * d + c) * n, LSL + (b * d + k) * n, 1, n
            ) + weighted_dot(weights, LS + (k * d + a) * n, LS + (b * d + c) * n, 1, n)
            if e != f and entries[e].slot == entries[f].slot:
                value *= 2.0
            curvature_row(out, entries[e].slot)[entries[f].slot] += value


cdef wide_void add_ar1_information(
    NormalPrior prior, GroupPrior group, const double* S, double weight, Derivatives out
) noexcept nogil:
    """Between parameters j and k it is tr(S dCov/dj S dCov/dk) / 2."""
    cdef Py_ssize_t d = prior.size, first = prior.n_means, a, b
    cdef double* by_variance = prior.scratch
    cdef double* by_rho = by_variance + d * d
    cdef double* variance_row = curvature_row(out, first) + first
    cdef double* rho_row = curvature_row(out, first + 1) + first
    cdef double half = 0.5 * weight, scale = 1.0 / group.cov[0]
    for a in range(d):
        for b in range(d):
            by_variance[a * d + b] = scale * long_dot(S + a * d, group.cov + b * d, d)
            by_rho[a * d + b] = long_dot(S + a * d, group.cov_by_rho + b * d, d)
    for a in range(d):
        for b in range(d):
            variance_row[0] += half * by_variance[a * d + b] * by_variance[b * d + a]
            rho_row[0] += half * by_variance[a * d + b] * by_rho[b * d + a]
            rho_row[1] += half * by_rho[a * d + b] * by_rho[b * d + a]


cdef wide_void absolute_value(
    double* matrix,  # IN (d, d) symmetric, and overwritten
    Py_ssize_t d,
    double* out,     # OUT (d, d) with the absolute values of its eigenvalues, roughly
) noexcept nogil:
    """Jacobi rotations make the rows r orthogonal; the answer sums r r' / |r|."""
    cdef Py_ssize_t a, b, c, _
    cdef double aa, bb, ab, ratio, tangent, cosine, x, y, length
    cdef bint rotated
    for _ in range(8):
        rotated = False
        for a in range(d):
            for b in range(a):
                ab = long_dot(matrix + a * d, matrix + b * d, d)
                if ab == 0.0:
                    continue
                aa = long_dot(matrix + a * d, matrix + a * d, d)
                bb = long_dot(matrix + b * d, matrix + b * d, d)
                if not ab * ab > 1e-4 * aa * bb:
                    continue
                rotated = True
                ratio = 0.5 * (bb - aa) / ab
                tangent = copysign(1.0, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                for c in range(d):
                    x, y = matrix[a * d + c], matrix[b * d + c]
                    matrix[a * d + c] = cosine * (x - tangent * y)
                    matrix[b * d + c] = cosine * (tangent * x + y)
        if not rotated:
            break
    fill(out, 0.0, d * d)
    for c in range(d):
        length = sqrt(long_dot(matrix + c * d, matrix + c * d, d))
        if length > 0.0:
            for a in range(d):
                add_scaled(out + a * d, matrix[c * d + a] / length, matrix + c * d, d)
