# cython: auto_pickle=False, binding=False
"""Gaussian outcomes with one effect for each of d periods.

A unit's rows have the covariance V = s2 I + Cov[seen, seen] = C C', so units that are
seen in the same periods (a *pattern*) share C, and are whitened side by side in lanes.
Under an AR(1) or a diagonal prior C^-1 is the Kalman filter, at a cost linear in d.
With a = V^-1 e, the gradient is a in the mean, and (a a' - V^-1) / 2 in V.

With row weights, s2 is divided by each, and they are part of a pattern.
"""

from libc.math cimport log, sqrt

from grouppanel.gre.kernels._integrals cimport Integrals
from grouppanel.gre.kernels._prior cimport NormalPrior
from grouppanel.grouping.kernels.buffers cimport (
    LANES,
    Batch,
    Derivatives,
    allocate,
    check_codes,
    check_starts,
    curvature_row,
    doubles,
    residual_of,
    take,
)
from grouppanel.numerics.cholesky cimport cholesky
from grouppanel.numerics.vectors cimport (
    add_product,
    add_scaled,
    fill,
    long_dot,
    set_product,
    set_scaled,
    wide_void,
)


cdef struct Run:             # n units with one pattern, of `count` periods
    Py_ssize_t pattern, n, count
    const Py_ssize_t* seen   # (count,)
    const double* weights    # (count,), or NULL
    double* residual         # (count, n) y - x'common
    double* x                # (p, count, n)
    double* error            # (count, n) C^-1 e, until `add_gradient` makes it a

cdef struct Factor:          # one group's V, for the last pattern that it met
    Py_ssize_t pattern, count
    bint dense, has_inverse
    double log_det
    double* C                # (count, count); or (count, 3): 1 / sd, gain and carry
    double* inverse          # (count, count)
    double* precision_sum    # (d, d) of the V^-1 of all the group's units so far
    double weight            # of those units


cdef class PathIntegrals(Integrals):
    """s2 is the last of a group's parameters if `variance_by_group`, or of the common.

    `columns` is [X y]. Visit the units in the order of their `patterns`.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] row_weights
    cdef const Py_ssize_t[::1] starts, period, patterns
    cdef Py_ssize_t d, p, variance_slot
    cdef Run run
    cdef Factor* factors  # (groups,)
    cdef double* by_cov   # (d, d) the gradient in V, over one batch
    cdef double* scratch

    def __init__(
        self, layout, n_groups, columns, starts, period, patterns, variance_by_group,
        weights=None,
    ):
        cdef Py_ssize_t d = layout.size, p = columns.shape[1] - 1, n = len(patterns), g
        self.prior = NormalPrior(layout, n_groups, 1)
        self.columns, self.starts = columns, starts
        self.period, self.patterns = period, patterns
        self.d, self.p, self.work = d, p, d * (d + p * p)
        check_codes(period, d)
        check_codes(patterns, n)
        longest = check_starts(starts, n, len(columns))
        if longest > d or p < 0 or len(period) != len(columns):
            raise ValueError("the shapes do not agree")
        self.row_weights = None if weights is None else weights.reshape(len(columns))
        first = self.prior.first_column
        if variance_by_group:
            self.lay_out(n, n_groups, [*first, layout.n_means], p)
        else:
            self.lay_out(n, n_groups, first, p + 1)
        self.variance_slot = len(first) + (0 if variance_by_group else p)
        self.run.residual = doubles(self.memory, d * LANES)
        self.run.x = doubles(self.memory, p * d * LANES)
        self.run.error = doubles(self.memory, d * LANES)
        self.by_cov = doubles(self.memory, d * d)
        self.scratch = doubles(self.memory, d * d + (2 * d + 1) * (LANES + 1))
        self.factors = <Factor*> allocate(self.memory, n_groups * sizeof(Factor))
        for g in range(n_groups):
            self.factors[g].dense = self.prior.n_entries > d
            self.factors[g].C = doubles(self.memory, d * max(d, 3))
            self.factors[g].inverse = doubles(self.memory, d * d)
            self.factors[g].precision_sum = doubles(self.memory, d * d)

    cdef void set_parameters(self, const double* params) noexcept nogil:
        cdef Py_ssize_t g
        Integrals.set_parameters(self, params)
        for g in range(self.shape.n_groups):
            self.factors[g].pattern, self.factors[g].weight = -1, 0.0
            fill(self.factors[g].precision_sum, 0.0, self.d * self.d)

    cdef void integrate_run(self, Py_ssize_t g, double* out) noexcept nogil:
        cdef Factor* factor = self.factors + g
        cdef double s2
        if factor.pattern != self.run.pattern or factor.count != self.run.count:
            s2 = self.local(g, self.variance_slot)
            factorise(factor, self.run, self.prior.groups[g].cov, self.d, s2)
        loglikes(self.run, factor, self.prior.groups[g].mean, out)

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        cdef Py_ssize_t done = 0, g
        while done < n:
            gather(self, units + done, n - done, False)
            for g in range(self.shape.n_groups):
                self.integrate_run(g, out + g * LANES + done)
            done += self.run.n
        return 0

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        cdef Py_ssize_t d = self.d, g = batch.group, done = 0
        cdef double[LANES] values
        fill(self.by_cov, 0.0, d * d)
        while done < batch.n:
            gather(self, batch.units + done, batch.n - done, True)
            self.integrate_run(g, &values[done])
            add_gradient(self, self.factors + g, batch.weights + done, out.gradient)
            if out.curvature:
                add_information(self, self.factors + g, batch.weights + done, out)
            done += self.run.n
        self.prior.chain_cov(g, self.by_cov, out.gradient)
        add_scaled(self.prior.groups[g].cov_score, 1.0, self.by_cov, d * d)
        return long_dot(batch.weights, values, batch.n)

    cdef void finish(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        """The information on the prior and s2 is taken at the group's average V^-1."""
        cdef Py_ssize_t d = self.d, a, b
        cdef double weight = self.factors[g].weight, half = 0.5 * weight
        cdef double* S = self.factors[g].precision_sum
        cdef double* cov_with_s2 = self.scratch
        cdef double* row = curvature_row(out, self.variance_slot)
        if weight > 0.0:
            set_scaled(S, 1.0 / weight, S, d * d)
            self.prior.add_mean_information(S, weight, out)
            self.prior.add_cov_information(g, S, &weight, 1, out)
            for a in range(d):
                for b in range(d):
                    cov_with_s2[a * d + b] = half * long_dot(S + a * d, S + b * d, d)
                row[self.variance_slot] += cov_with_s2[a * d + a]
            self.prior.chain_cov(g, cov_with_s2, row)
        Integrals.finish(self, g, out)


cdef wide_void gather(
    PathIntegrals self, const Py_ssize_t* units, Py_ssize_t most, bint with_x
) noexcept nogil:
    """Copy into `run` the first of up to `most` units that share a pattern."""
    cdef Py_ssize_t p = self.p, start = self.starts[units[0]], n = 1, i, t, c
    cdef Py_ssize_t count = self.starts[units[0] + 1] - start
    cdef Run* run = &self.run
    cdef const double* row
    run.pattern = self.patterns[units[0]]
    while (
        n < most
        and self.patterns[units[n]] == run.pattern
        and self.starts[units[n] + 1] - self.starts[units[n]] == count
    ):
        n += 1
    run.n, run.count = n, count
    if not count:
        return
    run.seen = &self.period[start]
    run.weights = NULL if self.row_weights is None else &self.row_weights[start]
    for i in range(n):
        row = &self.columns[self.starts[units[i]], 0]
        for t in range(count):
            run.residual[t * n + i] = residual_of(row + t * (p + 1), self.common, p)
        for c in range(p if with_x else 0):
            for t in range(count):
                run.x[(c * count + t) * n + i] = row[t * (p + 1) + c]


cdef inline double over_weight(Run run, Py_ssize_t t, double value) noexcept nogil:
    return value / run.weights[t] if run.weights else value


cdef void factorise(
    Factor* factor, Run run, const double* cov, Py_ssize_t d, double s2
) noexcept nogil:
    """OUT `factor`, for the run's pattern and the (d, d) covariance of the effects."""
    cdef Py_ssize_t count = run.count, t, c
    cdef double* C = factor.C
    cdef double variance, noise, forecast = 0.0, carry = 0.0, product = 1.0
    factor.pattern, factor.count = run.pattern, count
    factor.log_det, factor.has_inverse = 0.0, False
    if factor.dense:
        for t in range(count):
            for c in range(t + 1):
                C[t * count + c] = cov[run.seen[t] * d + run.seen[c]]
            C[t * count + t] += over_weight(run, t, s2)
        if not cholesky(C, count):
            factor.log_det = 1e100
            return
    for t in range(count):
        if factor.dense:
            product *= C[t * count + t] * C[t * count + t]
        else:
            variance, noise = cov[run.seen[t] * (d + 1)], over_weight(run, t, s2)
            forecast += variance * (1.0 - carry * carry)
            if t + 1 < count and variance > 0.0:
                carry = cov[run.seen[t] * d + run.seen[t + 1]] / variance
            product *= forecast + noise
            C[3 * t] = 1.0 / sqrt(forecast + noise)
            C[3 * t + 1] = forecast * C[3 * t] * C[3 * t]
            C[3 * t + 2] = carry
            forecast = carry * carry * C[3 * t + 1] * noise
        if t % 16 == 15 or t == count - 1:
            factor.log_det += log(product)
            product = 1.0


cdef wide_void solve_factor(
    const Factor* factor, double* x, Py_ssize_t n, double* state
) noexcept nogil:
    """Overwrite the (count, n) lanes x with C^-1 x. `state` is (n,) scratch."""
    cdef const double* C = factor.C
    cdef Py_ssize_t count = factor.count, t, c, i
    cdef double innovation, scale, gain, carry
    fill(state, 0.0, n)
    for t in range(count):
        if factor.dense:
            for c in range(t):
                add_scaled(x + t * n, -C[t * count + c], x + c * n, n)
            set_scaled(x + t * n, 1.0 / C[t * count + t], x + t * n, n)
            continue
        scale, gain, carry = C[3 * t], C[3 * t + 1], C[3 * t + 2]
        for i in range(n):
            innovation = x[t * n + i] - state[i]
            state[i] = carry * (state[i] + gain * innovation)
            x[t * n + i] = scale * innovation


cdef wide_void solve_transposed(
    const Factor* factor, double* x, Py_ssize_t n, double* state
) noexcept nogil:
    """The same for C'^-1 x: the smoother."""
    cdef const double* C = factor.C
    cdef Py_ssize_t count = factor.count, t, c, i
    cdef double smoothed, scale, gain, carry
    fill(state, 0.0, n)
    for t in range(count - 1, -1, -1):
        if factor.dense:
            set_scaled(x + t * n, 1.0 / C[t * count + t], x + t * n, n)
            for c in range(t):
                add_scaled(x + c * n, -C[t * count + c], x + t * n, n)
            continue
        scale, gain, carry = C[3 * t], C[3 * t + 1], C[3 * t + 2]
        for i in range(n):
            smoothed = scale * x[t * n + i] + gain * carry * state[i]
            state[i] = carry * state[i] - smoothed
            x[t * n + i] = smoothed


cdef wide_void loglikes(
    Run run,             # OUT its error
    const Factor* factor,
    const double* mean,  # (d,)
    double* out,         # OUT (n,), less a constant
) noexcept nogil:
    cdef Py_ssize_t n = run.n, t, i
    cdef double[LANES] state
    cdef double centre, innovation, scale, gain, carry
    fill(out, -0.5 * factor.log_det, n)
    fill(state, 0.0, n)
    for t in range(run.count):
        centre = mean[run.seen[t]]
        if factor.dense:
            for i in range(n):
                run.error[t * n + i] = run.residual[t * n + i] - centre
            continue
        # The filter in one loop with its neighbours: most of step E is spent here.
        scale, gain, carry = factor.C[3 * t], factor.C[3 * t + 1], factor.C[3 * t + 2]
        for i in range(n):
            innovation = run.residual[t * n + i] - centre - state[i]
            state[i] = carry * (state[i] + gain * innovation)
            innovation *= scale
            run.error[t * n + i] = innovation
            out[i] -= 0.5 * innovation * innovation
    if factor.dense:
        solve_factor(factor, run.error, n, state)
        for t in range(run.count):
            add_product(out, -0.5, run.error + t * n, run.error + t * n, n)


cdef wide_void add_location_terms(
    PathIntegrals self,
    const double* weights,  # (n,)
    const double* solved,   # (count, n) V^-1 times the errors, or a column of x
    Py_ssize_t n_columns,   # of x
    double* out,            # a gradient, or a row of the curvature
    double* weighted,       # OUT (count, n) `solved` times the weights
    double* by_mean,        # scratch (d,)
) noexcept nogil:
    """Add the weighted products of `solved` with the period dummies, and with x."""
    cdef Py_ssize_t n = self.run.n, size = self.run.count * n, t, c
    fill(by_mean, 0.0, self.d)
    for t in range(self.run.count):
        set_product(weighted + t * n, weights, solved + t * n, n)
        by_mean[self.run.seen[t]] = long_dot(weights, solved + t * n, n)
    self.prior.chain_mean(by_mean, out)
    out += self.shape.n_per_group
    for c in range(n_columns):
        out[c] += long_dot(weighted, self.run.x + c * size, size)


cdef wide_void add_gradient(
    PathIntegrals self, Factor* factor, const double* weights, double* gradient
) noexcept nogil:
    """Add the run's gradient, but that in the prior's covariance to `by_cov`."""
    cdef Run run = self.run
    cdef Py_ssize_t d = self.d, n = run.n, count = run.count, t, c, at
    cdef double* scratch = self.scratch
    cdef double* state = take(&scratch, max(count, n))
    cdef double* weighted = take(&scratch, count * n)
    cdef double* inverse = factor.inverse
    cdef double total = 0.0, product
    if not factor.has_inverse:
        factor.has_inverse = True
        fill(inverse, 0.0, count * count)
        for t in range(count):
            inverse[t * count + t] = 1.0
        solve_factor(factor, inverse, count, state)
        solve_transposed(factor, inverse, count, state)
    solve_transposed(factor, run.error, n, state)
    add_location_terms(self, weights, run.error, self.p, gradient, weighted, scratch)
    for t in range(n):
        total += weights[t]
    factor.weight += total
    for t in range(count):
        for c in range(count):
            at = run.seen[t] * d + run.seen[c]
            factor.precision_sum[at] += total * inverse[t * count + c]
        for c in range(t + 1):
            at = run.seen[t] * d + run.seen[c]
            product = long_dot(weighted + t * n, run.error + c * n, n)
            product = 0.5 * (product - total * inverse[t * count + c])
            self.by_cov[at] += product
            self.by_cov[run.seen[c] * d + run.seen[t]] = self.by_cov[at]
            if c == t:
                gradient[self.variance_slot] += over_weight(run, t, product)


cdef wide_void add_information(
    PathIntegrals self, const Factor* factor, const double* weights, Derivatives out
) noexcept nogil:
    """Add the run's on the common parameters, and between them and the means."""
    cdef Py_ssize_t n = self.run.n, size = self.run.count * n, j
    cdef double* scratch = self.scratch
    cdef double* state = take(&scratch, n)
    cdef double* solved = take(&scratch, size)
    cdef double* weighted = take(&scratch, size)
    cdef double* row
    for j in range(self.p):
        set_scaled(solved, 1.0, self.run.x + j * size, size)
        solve_factor(factor, solved, n, state)
        solve_transposed(factor, solved, n, state)
        row = curvature_row(out, self.shape.n_per_group + j)
        add_location_terms(self, weights, solved, j + 1, row, weighted, scratch)
