# cython: auto_pickle=False, binding=False
"""Gaussian outcomes with random coefficients, on R, C and E of ``panel/statistics.py``.

A unit's first q rotated rows, [R C], have the covariance V = s2 I + R Cov R', and the
errors e = C_y - C_x common - R mean. Its other rows hold no effect: their covariance is
s2 I, and their cross-products are E. With a = R'V^-1 e and S = R'V^-1 R, the gradient
is a in the mean, and (a a' - S) / 2 in Cov. The algebra runs on lanes of units.
"""

import numpy as np

from libc.math cimport log, sqrt

from grouppanel.gre.kernels._integrals cimport Integrals
from grouppanel.gre.kernels._prior cimport GroupPrior, NormalPrior
from grouppanel.grouping.kernels.buffers cimport (
    LANES,
    Batch,
    Derivatives,
    check_starts,
    curvature_row,
    doubles,
    residual_of,
    take,
    weighted_dot,
)
from grouppanel.numerics.vectors cimport (
    add_log,
    add_product,
    add_scaled,
    fill,
    long_dot,
    multiply_by,
    set_product,
    set_scaled,
    wide_void,
)


cdef struct Lanes:        # n units
    Py_ssize_t q, p, n
    double* columns       # (q + p + 1, q, n) those of R and C_x, then C_y - C_x common
    double* n_other       # (n,) the number of other rows
    double* df            # (n,) the degrees of freedom of E
    double* squares       # (n,) the other rows' sum of squared errors
    double* root          # (q, q, n) V's Cholesky factor, with its diagonal inverted
    double* error         # (q, n) root^-1 e
    double* inverse_root  # (q, q, n) by columns
    double* S             # (q, q, n)


cdef class CoefficientIntegrals(Integrals):
    """s2 is the last of a group's parameters if `variance_by_group`, or of the common.

    `pooled_root` is a root of the panel's E, per degree of freedom. With a common
    variance E has no say in a unit's group, so each unit takes its share of that one.
    """

    cdef const double[:, :, ::1] R, C
    cdef const double[:, ::1] E_roots, pooled_root, pooled
    cdef const Py_ssize_t[::1] root_starts, counts, within_df
    cdef Py_ssize_t variance_slot
    cdef bint variance_by_group
    cdef Lanes lanes
    cdef double* scratch

    def __init__(
        self, layout, n_groups, statistics, root_starts, pooled_root, variance_by_group
    ):
        cdef Py_ssize_t q = layout.size, p = statistics.p, n = statistics.n_units
        self.prior = NormalPrior(layout, n_groups, LANES)
        self.R, self.C, self.E_roots = statistics.R, statistics.C, statistics.E_roots
        self.counts, self.within_df = statistics.counts, statistics.within_df
        self.root_starts, self.pooled_root = root_starts, pooled_root
        check_starts(root_starts, n, self.E_roots.shape[0])
        if (
            self.prior.is_ar1
            or statistics.R.shape != (q, q, n)
            or self.C.shape[0] != q
            or self.E_roots.shape[1] != p + 1
            or pooled_root.shape != (p + 1, p + 1)
            or not self.counts.shape[0] == self.within_df.shape[0] == n
        ):
            raise ValueError("the shapes do not agree")
        self.pooled = np.dot(pooled_root.T, pooled_root)
        self.variance_by_group = variance_by_group
        first = self.prior.first_column
        if variance_by_group:
            self.lay_out(n, n_groups, [*first, layout.n_means], p)
        else:
            self.lay_out(n, n_groups, first, p + 1)
        self.variance_slot = len(first) + (0 if variance_by_group else p)
        self.work = (q + p) * (q + p) * q + 20
        self.lanes = Lanes(
            q=q,
            p=p,
            n=0,
            columns=doubles(self.memory, (q + p + 1) * q * LANES),
            n_other=doubles(self.memory, LANES),
            df=doubles(self.memory, LANES),
            squares=doubles(self.memory, LANES),
            root=doubles(self.memory, q * q * LANES),
            error=doubles(self.memory, q * LANES),
            inverse_root=doubles(self.memory, q * q * LANES),
            S=doubles(self.memory, q * q * LANES),
        )
        self.scratch = doubles(self.memory, (2 * q * q + q) * (LANES + 1))

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        cdef Py_ssize_t g
        cdef double s2
        gather(self, Batch(0, n, units, NULL, False), 1.0, NULL)
        for g in range(self.shape.n_groups):
            s2 = self.local(g, self.variance_slot)
            if self.lanes.q == 2:
                pair_loglikes(self.lanes, self.prior.groups[g], s2, out, False)
            else:
                loglikes(self.lanes, self.prior.groups[g], s2, out, self.scratch)
            out += LANES
        return 0

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        cdef GroupPrior prior = self.prior.groups[batch.group]
        cdef double s2 = self.local(batch.group, self.variance_slot)
        cdef double[LANES] values
        gather(self, batch, s2, out.gradient + self.shape.n_per_group)
        if self.lanes.q == 2:
            pair_loglikes(self.lanes, prior, s2, values, True)
        else:
            loglikes(self.lanes, prior, s2, values, self.scratch)
        add_gradient(self, batch, s2, out)
        if out.curvature:
            add_curvature(self, batch, s2, out)
        return long_dot(batch.weights, values, batch.n)


cdef wide_void gather(
    CoefficientIntegrals self,  # OUT its lanes, as far as `squares`
    Batch batch,
    double s2,
    double* by_common,          # (p,) or NULL; the other rows' gradient is added to it
) noexcept nogil:
    cdef Lanes lanes = self.lanes
    cdef Py_ssize_t q = lanes.q, p = lanes.p, n = batch.n, i, a, c, start, stop
    cdef const Py_ssize_t* units = batch.units
    cdef const double* source
    cdef double* target
    cdef double weight = 0.0, pooled
    self.lanes.n = n
    for c in range(q + p + 1):
        for a in range(q):
            target = lanes.columns + (c * q + a) * n
            if c < a:
                fill(target, 0.0, n)
                continue
            source = &self.R[a, c, 0] if c < q else &self.C[a, c - q, 0]
            for i in range(n):
                target[i] = source[units[i]]
    target = lanes.columns + (q + p) * q * n
    for c in range(p):
        add_scaled(target, -self.common[c], lanes.columns + (q + c) * q * n, q * n)
    for i in range(n):
        lanes.n_other[i] = self.counts[units[i]] - q
        lanes.df[i] = self.within_df[units[i]]
    if not (batch.exact or self.variance_by_group):
        if by_common:
            weight = long_dot(batch.weights, lanes.df, n) / s2
        source = &self.pooled_root[0, 0]
        pooled = sum_of_squares(source, p + 1, self.common, p, weight, by_common)
        set_scaled(lanes.squares, pooled, lanes.df, n)
        return
    for i in range(n):
        start, stop = self.root_starts[units[i]], self.root_starts[units[i] + 1]
        stop = min(stop, start + self.within_df[units[i]])  # the rest are zero
        if by_common:
            weight = batch.weights[i] / s2
        source = &self.E_roots[start, 0] if stop > start else NULL
        lanes.squares[i] = sum_of_squares(
            source, stop - start, self.common, p, weight, by_common
        )


cdef inline double sum_of_squares(
    const double* rows, Py_ssize_t n_rows, const double* common, Py_ssize_t p,
    double weight, double* by_common,
) noexcept nogil:
    """Return that of the residuals of rows [x y]. Add weight x'residuals, if wanted."""
    cdef double squares = 0.0, residual
    cdef Py_ssize_t t
    for t in range(n_rows):
        residual = residual_of(rows + t * (p + 1), common, p)
        squares += residual * residual
        if by_common:
            add_scaled(by_common, weight * residual, rows + t * (p + 1), p)
    return squares


cdef wide_void solve_root(const Lanes* lanes, double* x) noexcept nogil:
    """Overwrite the (q, n) lanes x with root^-1 x."""
    cdef Py_ssize_t q = lanes.q, n = lanes.n, a, c
    for a in range(q):
        for c in range(a):
            add_product(x + a * n, -1.0, lanes.root + (a * q + c) * n, x + c * n, n)
        multiply_by(x + a * n, lanes.root + (a * q + a) * n, n)


cdef wide_void solve_transposed(
    const Lanes* lanes, const double* x, double* out
) noexcept nogil:
    """Set the (q, n) lanes `out` to root'^-1 x."""
    cdef Py_ssize_t q = lanes.q, n = lanes.n, a, c
    set_scaled(out, 1.0, x, q * n)
    for a in range(q - 1, -1, -1):
        for c in range(a + 1, q):
            add_product(out + a * n, -1.0, lanes.root + (c * q + a) * n, out + c * n, n)
        multiply_by(out + a * n, lanes.root + (a * q + a) * n, n)


cdef wide_void set_dot(
    const Lanes* lanes, const double* a, const double* b, double* out
) noexcept nogil:
    """Set each unit's a'b, for (q, n) lanes."""
    cdef Py_ssize_t n = lanes.n, c
    set_product(out, a, b, n)
    for c in range(1, lanes.q):
        add_product(out, 1.0, a + c * n, b + c * n, n)


cdef wide_void loglikes(
    Lanes lanes,      # OUT root and error
    GroupPrior prior,
    double s2,
    double* out,      # OUT (n,), less a constant
    double* scratch,  # (q, n)
) noexcept nogil:
    cdef Py_ssize_t q = lanes.q, n = lanes.n, a, b, c, i
    cdef const double* R = lanes.columns
    cdef double* root = lanes.root
    cdef double* R_cov = scratch  # its row a
    cdef double* row
    cdef double* entry
    cdef double[LANES] product  # of up to four inverted pivots, which share one log
    set_scaled(out, -0.5 / s2, lanes.squares, n)
    add_scaled(out, -0.5 * log(s2), lanes.n_other, n)
    set_scaled(lanes.error, 1.0, lanes.columns + (q + lanes.p) * q * n, q * n)
    for a in range(q):
        row = root + a * q * n
        fill(R_cov, 0.0, q * n)
        for c in range(a, q):
            add_scaled(lanes.error + a * n, -prior.mean[c], R + (c * q + a) * n, n)
            for b in range(q):
                add_scaled(R_cov + b * n, prior.cov[c * q + b], R + (c * q + a) * n, n)
        for b in range(a + 1):
            entry = row + b * n
            fill(entry, s2 if a == b else 0.0, n)
            for c in range(b, q):
                add_product(entry, 1.0, R_cov + c * n, R + (c * q + b) * n, n)
            for c in range(b):
                add_product(entry, -1.0, row + c * n, root + (b * q + c) * n, n)
            if b < a:
                multiply_by(entry, root + (b * q + b) * n, n)
        for i in range(n):  # rounding must not take a pivot below its true floor
            entry[i] = 1.0 / sqrt(entry[i] if entry[i] > s2 else s2)
        if a % 4 == 0:
            fill(product, 1.0, n)
        multiply_by(product, entry, n)
        if a % 4 == 3 or a == q - 1:
            add_log(out, product, n)
    solve_root(&lanes, lanes.error)
    for a in range(q):
        add_product(out, -0.5, lanes.error + a * n, lanes.error + a * n, n)


cdef wide_void pair_loglikes(
    Lanes lanes, GroupPrior prior, double s2, double* out, bint with_root
) noexcept nogil:
    """`loglikes` written out for an intercept and one slope: the usual model."""
    cdef Py_ssize_t n = lanes.n, i
    cdef const double* R = lanes.columns
    cdef const double* residual = lanes.columns + 2 * (2 + lanes.p) * n
    cdef double m0 = prior.mean[0], m1 = prior.mean[1]
    cdef double c00 = prior.cov[0], c01 = prior.cov[1], c11 = prior.cov[3]
    cdef double det_factor = prior.factor[0] * prior.factor[3]
    cdef double r00, r01, r11, cross, det_span
    # Local arrays cannot overlap the inputs, so the loops vectorise. `second` is the
    # error of the second row given the first, times v00.
    cdef double[LANES] v00, v01, det, first, second, deviance, scale
    for i in range(n):
        r00, r01, r11 = R[i], R[2 * n + i], R[3 * n + i]
        cross = r00 * c01 + r01 * c11
        det_span = r00 * r11 * det_factor
        v00[i] = (r00 * c00 + r01 * c01) * r00 + cross * r01 + s2
        v01[i] = cross * r11
        det[i] = s2 * (v00[i] + r11 * r11 * c11) + det_span * det_span
        first[i] = residual[i] - r00 * m0 - r01 * m1
        second[i] = v00[i] * (residual[n + i] - r11 * m1) - v01[i] * first[i]
        deviance[i] = first[i] * first[i] * det[i] + second[i] * second[i]
        deviance[i] /= v00[i] * det[i]
    add_log(deviance, det, n)
    add_scaled(deviance, 1.0 / s2, lanes.squares, n)
    add_scaled(deviance, log(s2), lanes.n_other, n)
    set_scaled(out, -0.5, deviance, n)
    if with_root:
        for i in range(n):
            lanes.root[i] = 1.0 / sqrt(v00[i])
            scale[i] = 1.0 / sqrt(v00[i] * det[i])
        set_product(lanes.root + 2 * n, v01, lanes.root, n)
        set_product(lanes.root + 3 * n, v00, scale, n)
        set_product(lanes.error, first, lanes.root, n)
        set_product(lanes.error + n, second, scale, n)


cdef wide_void add_gradient(
    CoefficientIntegrals self,  # its lanes: IN root and error; OUT inverse_root and S
    Batch batch,
    double s2,
    Derivatives out,
) noexcept nogil:
    """This leaves the columns of R and C_x multiplied by root^-1."""
    cdef Lanes lanes = self.lanes
    cdef Py_ssize_t q = lanes.q, n = lanes.n, size = q * n, a, b, j
    cdef const double* w = batch.weights
    cdef double* R = lanes.columns
    cdef double* scratch = self.scratch
    cdef double* score = take(&scratch, size)   # a
    cdef double* solved = take(&scratch, size)  # V^-1 e
    cdef double* by_mean = take(&scratch, q)
    cdef double* by_cov = take(&scratch, q * q)
    cdef double* entry
    for j in range(q + lanes.p):
        solve_root(&lanes, lanes.columns + j * size)
    fill(lanes.inverse_root, 0.0, q * size)
    for a in range(q):
        fill(lanes.inverse_root + a * size + a * n, 1.0, n)
        solve_root(&lanes, lanes.inverse_root + a * size)
        set_dot(&lanes, R + a * size, lanes.error, score + a * n)
        by_mean[a] = long_dot(w, score + a * n, n)
        for b in range(a + 1):
            entry = lanes.S + a * size + b * n
            set_dot(&lanes, R + a * size, R + b * size, entry)
            if b < a:
                set_scaled(lanes.S + b * size + a * n, 1.0, entry, n)
            by_cov[a * q + b] = by_cov[b * q + a] = 0.5 * (
                weighted_dot(w, score + a * n, score + b * n, 1, n)
                - long_dot(w, entry, n)
            )
    self.prior.chain_mean(by_mean, out.gradient)
    self.prior.chain_cov(batch.group, by_cov, out.gradient)
    add_scaled(self.prior.groups[batch.group].cov_score, 1.0, by_cov, q * q)
    for j in range(lanes.p):
        out.gradient[self.shape.n_per_group + j] += weighted_dot(
            w, lanes.error, lanes.columns + (q + j) * size, q, n
        )
    solve_transposed(&lanes, lanes.error, solved)
    out.gradient[self.variance_slot] += 0.5 * (
        weighted_dot(w, solved, solved, q, n)
        - weighted_dot(w, lanes.inverse_root, lanes.inverse_root, q * q, n)
        + (long_dot(w, lanes.squares, n) / s2 - long_dot(w, lanes.n_other, n)) / s2
    )


cdef wide_void add_curvature(
    CoefficientIntegrals self, Batch batch, double s2, Derivatives out
) noexcept nogil:
    """After `add_gradient`, add the expected information."""
    cdef Lanes lanes = self.lanes
    cdef Py_ssize_t q = lanes.q, n = lanes.n, size = q * n, a, b, j
    cdef Py_ssize_t first = self.shape.n_per_group
    cdef const double* w = batch.weights
    cdef const double* R = lanes.columns
    cdef const double* X = lanes.columns + q * size
    cdef double* scratch = self.scratch
    cdef double* precision = take(&scratch, q * size)  # V^-1
    cdef double* solved = take(&scratch, q * size)     # V^-1 R
    cdef double* weighted_x = take(&scratch, size)
    cdef double* on_mean = take(&scratch, q * q)
    cdef double* cov_with_s2 = take(&scratch, q * q)
    cdef double* mean_with_x = take(&scratch, q)
    cdef double* row = curvature_row(out, self.variance_slot)
    cdef double df = long_dot(w, lanes.df, n)
    for a in range(q):
        solve_transposed(&lanes, lanes.inverse_root + a * size, precision + a * size)
        solve_transposed(&lanes, R + a * size, solved + a * size)
        for b in range(a + 1):
            on_mean[a * q + b] = long_dot(w, lanes.S + a * size + b * n, n)
            on_mean[b * q + a] = on_mean[a * q + b]
            cov_with_s2[a * q + b] = cov_with_s2[b * q + a] = 0.5 * weighted_dot(
                w, solved + a * size, solved + b * size, q, n
            )
    self.prior.add_mean_information(on_mean, 1.0, out)
    self.prior.add_cov_information(batch.group, lanes.S, w, n, out)
    self.prior.chain_cov(batch.group, cov_with_s2, row)
    row[self.variance_slot] += 0.5 * (
        weighted_dot(w, precision, precision, q * q, n)
        + long_dot(w, lanes.n_other, n) / (s2 * s2)
    )
    for j in range(lanes.p):
        row = curvature_row(out, first + j)
        for a in range(q):
            set_product(weighted_x + a * n, w, X + j * size + a * n, n)
        for a in range(q):
            mean_with_x[a] = long_dot(weighted_x, R + a * size, size)
        self.prior.chain_mean(mean_with_x, row)
        for b in range(j + 1):
            row[first + b] += long_dot(weighted_x, X + b * size, size)
        add_scaled(row + first, df / s2, &self.pooled[j, 0], j + 1)
