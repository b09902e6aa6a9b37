# cython: auto_pickle=False, binding=False
"""The rows of any `RowKernel`, integrated over a normal prior.

The effect is mean + L u with u standard normal, so a row's index is base + a'u with the
loading a = L'z, and nothing inverts a covariance. The log of the integrand, h(u), is
centred on its mode, where minus its Hessian is H = I + sum w a a' = R R'. One node
gives Laplace's approximation, and more give adaptive Gauss-Hermite quadrature. Each
gradient is exact for its approximation: it allows for the movement of the mode and R.

A negative binomial's dispersion is one more common parameter, after those on x.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log, sqrt, tanh

from grouppanel.families._rows cimport NegativeBinomialRows, RowKernel
from grouppanel.gre.kernels._integrals cimport Integrals
from grouppanel.gre.kernels._prior cimport GroupPrior, NormalPrior
from grouppanel.grouping.kernels.buffers cimport (
    LANES,
    Batch,
    Derivatives,
    allocate,
    check_codes,
    curvature_row,
    doubles,
    indices,
    take,
    weighted_dot,
)
from grouppanel.gre.kernels.rows cimport (
    Panel,
    Unit,
    add_common_derivatives,
    load_unit,
    read_panel,
)
from grouppanel.numerics.cholesky cimport (
    cholesky,
    cholesky_logdet,
    cholesky_solve,
    solve_lower,
    solve_upper,
)
from grouppanel.numerics.special cimport by_phi, log_rising
from grouppanel.numerics.vectors cimport (
    add_product,
    add_scaled,
    dot,
    fast_exp,
    fill,
    long_dot,
    multiply_by,
    set_product,
    set_scaled,
    wide_void,
)

# With log det H below this, Laplace's error (about its square) is not worth removing.
cdef double NEARLY_CERTAIN = 1e-5

cdef struct Span:          # the rows outside which an effect's z is zero
    Py_ssize_t first, n

cdef struct Integrand:     # h, for one unit of `count` rows in one group
    Py_ssize_t count, d
    const double* y        # (count,)
    const double* mass     # (count,) or NULL; the scores and weights include it
    double* z              # (d, count) so that the inner loops run over the rows
    Span* spans            # (d,) one row at most, for the effect of a period
    Py_ssize_t* n_zeros    # (d,) with which each row of `loading` begins
    const double* factor   # (d, d) L
    double* base           # (count,)
    double* loading        # (d, count)
    double* u              # (d,) the mode, once it is found; the rest are taken there
    double* root           # (d, d) R
    double* eta            # (count,) each row's index
    double* score          # (count,)
    double* weight         # (count,) w

cdef struct Nodes:         # a rule of n points, placed on that unit's posterior
    Py_ssize_t n
    bint used              # or else Laplace's value stands
    double* standard       # (d, n) the rule's points
    double* log_weights    # (n,) over the normal density there
    double* points         # (d, n) u + R'^-1 standard
    double* mass           # (n,) their posterior probabilities
    double* scores         # (count, n) the rows' scores there

cdef struct Gradient:      # of the log of the integral
    double* by_base        # (count,)
    double* by_loading     # (d, count) but for the part that is in `by_factor`
    double* by_factor      # (d, d)
    double* by_mode        # (d,)
    double* by_hessian     # (d, d) minus that in H


cdef class NormalIntegrals(Integrals):
    """With `bound`, a logit is replaced by the lower bound of Jaakkola and Jordan."""

    cdef RowKernel kernel
    cdef NegativeBinomialRows negbin  # the kernel, if it is one
    cdef Panel panel
    cdef const double[:, ::1] z
    cdef bint bound
    cdef Integrand h
    cdef Nodes nodes
    cdef Gradient gradient
    cdef double* scratch

    def __init__(self, layout, n_groups, rows, RowKernel kernel not None, rule, bound):
        cdef Py_ssize_t d = layout.size, n = len(rule.weights)
        self.prior = NormalPrior(layout, n_groups, 1)
        self.panel = read_panel(self.memory, rows, d)
        self.kernel, self.z, self.bound = kernel, rows.z, bound
        cdef Py_ssize_t count = self.panel.longest, p = self.panel.p
        if rule.points.shape != (n, d) or (
            rows.period is None and rows.z.shape != (len(rows.y), d)
        ):
            raise ValueError("the shapes do not agree")
        if isinstance(kernel, NegativeBinomialRows):  # a copy, as it will change
            self.negbin = kernel
            self.kernel = self.negbin = NegativeBinomialRows(self.negbin.dispersion)
        n_common = p + (self.negbin is not None)
        self.lay_out(len(rows.starts) - 1, n_groups, self.prior.first_column, n_common)
        self.work = count * (10 * n + 10 * d * d + p * p + 200)
        self.h = new_integrand(self.memory, count, d)
        self.nodes = new_nodes(self.memory, count, d, rule.points, rule.weights)
        self.gradient = Gradient(
            by_base=doubles(self.memory, count),
            by_loading=doubles(self.memory, count * d),
            by_factor=doubles(self.memory, d * d),
            by_mode=doubles(self.memory, d),
            by_hessian=doubles(self.memory, d * d),
        )
        self.scratch = doubles(self.memory, (d + 2) * (count + 2 * n + 3 * d + 2 * p))

    cdef void set_parameters(self, const double* params) noexcept nogil:
        Integrals.set_parameters(self, params)
        if self.negbin is not None:
            self.negbin.dispersion = self.common[self.panel.p]

    cdef Unit load(self, Py_ssize_t i) noexcept nogil:
        cdef Unit unit = load_unit(&self.panel, i, self.common)
        cdef Py_ssize_t d = self.h.d, t, a
        self.h.count, self.h.y = unit.count, unit.y
        self.h.mass = self.panel.mass + unit.start if self.panel.mass else NULL
        for t in range(0 if self.negbin is None else unit.count):
            unit.shape_term += mass_of(&self.h, t) * log_rising(
                unit.y[t], self.negbin.dispersion
            )
        if self.panel.period:
            fill(self.h.z, 0.0, unit.count * d)
            for t in range(unit.count):
                self.h.z[self.panel.period[unit.start + t] * unit.count + t] = 1.0
        else:
            for a in range(d):
                for t in range(unit.count):
                    self.h.z[a * unit.count + t] = self.z[unit.start + t, a]
        for a in range(d):
            self.h.spans[a] = span_of(self.h.z + a * unit.count, unit.count)
        return unit

    cdef double log_integral(
        self, const Unit* unit, const double* mean, const double* factor, double least
    ) noexcept nogil:
        """Set `h` and `nodes`. A value under `least` is not refined by quadrature."""
        cdef Integrand* h = &self.h
        cdef Py_ssize_t d = h.d
        cdef double value, log_det
        cdef bint matters
        combine(unit.index, h.z, mean, d, h.count, h.base)
        set_loadings(h, factor)
        fill(h.u, 0.0, d)
        if self.bound:
            value = find_bound(self.kernel, h, self.scratch)
        else:
            value = find_mode(self.kernel, h, self.scratch)
        log_det = cholesky_logdet(h.root, d)
        value += unit.shape_term - 0.5 * log_det
        matters = log_det > NEARLY_CERTAIN and value > least
        self.nodes.used = matters and self.nodes.n > 1
        if self.nodes.used:
            quadrature(self.kernel, h, &self.nodes, &value, self.scratch)
            value += unit.shape_term - 0.5 * log_det
        return value if value == value else -INFINITY

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        cdef Py_ssize_t i, g
        cdef GroupPrior* at
        cdef Unit unit
        cdef double best, value
        for i in range(n):
            unit, best = self.load(units[i]), -INFINITY
            for g in range(self.shape.n_groups):
                at = self.prior.groups + g
                value = self.log_integral(&unit, at.mean, at.factor, best - margin)
                out[g * LANES + i], best = value, max(best, value)
        return 0

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        cdef Py_ssize_t d = self.h.d, i, a, b
        cdef GroupPrior prior = self.prior.groups[batch.group]
        cdef Gradient gradient = self.gradient
        cdef double* scratch = self.scratch
        cdef double* by_mean = take(&scratch, d)
        cdef double* by_factor = gradient.by_factor
        cdef double loglike = 0.0, weight
        cdef Unit unit
        for i in range(batch.n):
            unit, weight = self.load(batch.units[i]), batch.weights[i]
            loglike += weight * self.log_integral(
                &unit, prior.mean, prior.factor, -INFINITY
            )
            differentiate(
                self.kernel, &self.h, &self.nodes, self.bound, gradient, scratch
            )
            if self.negbin is not None:
                self.add_dispersion(weight, out)
            for a in range(d):
                by_mean[a] = weight * along_z(&self.h, a, gradient.by_base)
                for b in range(a + 1):
                    by_factor[a * d + b] += along_z(
                        &self.h, a, gradient.by_loading + b * unit.count
                    )
            set_scaled(by_factor, weight, by_factor, d * d)
            self.prior.chain_mean(by_mean, out.gradient)
            self.prior.chain_factor(batch.group, by_factor, out.gradient)
            if out.curvature:
                set_scaled(by_mean, 1.0 / weight, by_mean, d)
                self.add_curvature(&unit, batch.group, weight, by_mean, out, scratch)
            add_common_derivatives(
                &self.panel, &unit, self.common, self.shape.n_per_group, weight,
                gradient.by_base, self.h.weight, out,
            )
        return loglike

    cdef void add_dispersion(self, double unit_weight, Derivatives out) noexcept nogil:
        """Add the derivatives in it, after `differentiate`."""
        cdef const Integrand* h = &self.h
        cdef Py_ssize_t d = h.d, last = self.shape.n_local - 1, t, a
        cdef double dispersion = self.negbin.dispersion, slope, score, weight, shrunk
        for t in range(h.count):
            score, weight = h.score[t], h.weight[t]
            self.negbin.dispersion_slopes(h.y[t], h.eta[t], &score, &weight)
            slope = by_phi(h.y[t], 0.0, dispersion) + self.by_dispersion(t)
            slope *= mass_of(h, t)
            slope += score * moved_by(h, t, self.gradient.by_mode)
            for a in range(d):  # through H
                slope -= weight * h.loading[a * h.count + t] * moved_by(
                    h, t, self.gradient.by_hessian + a * d
                )
            out.gradient[last] += unit_weight * slope
            if out.curvature:
                shrunk = 1.0 / (dispersion + exp(-h.eta[t]))
                shrunk *= 0.5 * unit_weight * mass_of(h, t) * shrunk
                curvature_row(out, last)[last] += shrunk

    cdef double by_dispersion(self, Py_ssize_t t) noexcept nogil:
        """Return the posterior mean of row t's derivative in it."""
        cdef const Integrand* h = &self.h
        cdef Py_ssize_t n = self.nodes.n, k, a
        cdef double total = 0.0, eta
        if not self.nodes.used:
            return self.negbin.by_dispersion(h.y[t], h.eta[t])
        for k in range(n):
            if self.nodes.mass[k] > 1e-18:
                eta = h.base[t]
                for a in range(h.d):
                    eta += h.loading[a * h.count + t] * self.nodes.points[a * n + k]
                total += self.nodes.mass[k] * self.negbin.by_dispersion(h.y[t], eta)
        return total

    cdef void add_curvature(
        self, const Unit* unit, Py_ssize_t g, double weight, const double* by_mean,
        Derivatives out, double* scratch,
    ) noexcept nogil:
        """Add the information of a Gaussian model with the rows' weights, but x'Wx."""
        cdef Py_ssize_t d = self.h.d, p = self.panel.p, first = self.shape.n_per_group
        cdef Py_ssize_t j, c
        cdef double* cross = take(&scratch, (d + p) * d)
        cdef double* absorbed = take(&scratch, (d + p) * d)
        cdef double* row
        information(&self.h, unit.x, p, cross, absorbed, scratch)
        self.prior.add_unit_information(g, by_mean, cross, weight, out)
        if self.bound:  # its weights are right for a variance, but too high for a mean
            evaluate(self.kernel, &self.h)
            newton_step(&self.h, scratch)
            information(&self.h, unit.x, p, cross, absorbed, scratch)
        self.prior.add_mean_information(cross, weight, out)
        set_scaled(cross + d * d, weight, cross + d * d, p * d)
        for j in range(p):
            row = curvature_row(out, first + j)
            self.prior.chain_mean(cross + (d + j) * d, row)
            for c in range(j + 1):
                row[first + c] -= weight * dot(
                    absorbed + (d + j) * d, absorbed + (d + c) * d, d
                )

    def posteriors(
        self,
        const Py_ssize_t[::1] units,
        const double[:, ::1] means,       # (n, d) each unit's prior
        const double[:, :, ::1] factors,  # (n, d, d)
        const double[::1] common,
    ):
        """Return u's modes, R, and the points' masses: zeros if they were not used."""
        cdef Py_ssize_t n = units.shape[0], d = self.h.d, i
        check_codes(units, self.n_units)
        shapes = np.shape(means), np.shape(factors), common.shape[0]
        if shapes != ((n, d), (n, d, d), self.panel.p):
            raise ValueError("the shapes do not agree")
        cdef double[:, ::1] modes = np.empty((n, d))
        cdef double[:, ::1] masses = np.zeros((n, self.nodes.n))
        cdef double[:, :, ::1] roots = np.empty((n, d, d))
        cdef Unit unit
        self.common = &common[0] if common.shape[0] else NULL
        with nogil:
            for i in range(n):
                unit = self.load(units[i])
                self.log_integral(&unit, &means[i, 0], &factors[i, 0, 0], -INFINITY)
                set_scaled(&modes[i, 0], 1.0, self.h.u, d)
                set_scaled(&roots[i, 0, 0], 1.0, self.h.root, d * d)
                if self.nodes.used:
                    set_scaled(&masses[i, 0], 1.0, self.nodes.mass, self.nodes.n)
        return np.asarray(modes), np.asarray(roots), np.asarray(masses)


cdef Integrand new_integrand(list owner, Py_ssize_t count, Py_ssize_t d) except *:
    cdef Integrand h
    h.d = d
    h.z, h.loading = doubles(owner, count * d), doubles(owner, count * d)
    h.base, h.eta = doubles(owner, count), doubles(owner, count)
    h.score, h.weight = doubles(owner, count), doubles(owner, count)
    h.spans, h.n_zeros = <Span*> allocate(owner, d * sizeof(Span)), indices(owner, d)
    h.u, h.root = doubles(owner, d), doubles(owner, d * d)
    return h


cdef Nodes new_nodes(
    list owner, Py_ssize_t count, Py_ssize_t d, const double[:, :] points, weights
) except *:
    cdef Py_ssize_t n = points.shape[0], k, a
    cdef Nodes nodes
    nodes.n = n
    nodes.standard, nodes.points = doubles(owner, d * n), doubles(owner, d * n)
    nodes.log_weights, nodes.mass = doubles(owner, n), doubles(owner, n)
    nodes.scores = doubles(owner, count * n)
    for k in range(n):
        nodes.log_weights[k] = log(weights[k])
        for a in range(d):
            nodes.standard[a * n + k] = points[k, a]
            nodes.log_weights[k] += 0.5 * points[k, a] * points[k, a]
    return nodes


cdef inline double mass_of(const Integrand* h, Py_ssize_t t) noexcept nogil:
    return h.mass[t] if h.mass else 1.0


cdef inline Span span_of(const double* z, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t first = 0
    while first < stop and not z[first]:
        first += 1
    while stop > first and not z[stop - 1]:
        stop -= 1
    return Span(first, stop - first)


cdef inline double along_z(
    const Integrand* h, Py_ssize_t a, const double* by_row
) noexcept nogil:
    """Return the sum over the rows of effect a's z times `by_row`."""
    cdef Span span = h.spans[a]
    return long_dot(h.z + a * h.count + span.first, by_row + span.first, span.n)


cdef inline void set_loadings(Integrand* h, const double* factor) noexcept nogil:
    cdef Py_ssize_t d = h.d, count = h.count, a, b
    cdef Span span
    h.factor = factor
    fill(h.loading, 0.0, d * count)
    for b in range(d):
        h.n_zeros[b] = count
        for a in range(d):
            if factor[a * d + b]:
                span = h.spans[a]
                h.n_zeros[b] = min(h.n_zeros[b], span.first)
                add_scaled(
                    h.loading + b * count + span.first, factor[a * d + b],
                    h.z + a * count + span.first, span.n,
                )


cdef inline double moved_by(
    const Integrand* h, Py_ssize_t t, const double* u
) noexcept nogil:
    """Return a'u for row t."""
    cdef double total = 0.0
    cdef Py_ssize_t a
    for a in range(h.d):
        total += h.loading[a * h.count + t] * u[a]
    return total


cdef inline void combine(
    const double* start,    # (n,), or NULL for zeros
    const double* rows,     # (d, n)
    const double* weights,  # (d,)
    Py_ssize_t d,
    Py_ssize_t n,
    double* out,            # OUT (n,) `start` plus the weighted sum of the rows
) noexcept nogil:
    cdef double first = weights[0]
    cdef Py_ssize_t a, i
    for i in range(n):
        out[i] = (start[i] if start else 0.0) + first * rows[i]
    for a in range(1, d):
        add_scaled(out, weights[a], rows + a * n, n)


cdef double evaluate(RowKernel kernel, Integrand* h) noexcept nogil:
    """Return h(u). OUT each row's index, score and weight."""
    cdef double value = -0.5 * dot(h.u, h.u, h.d)
    cdef Py_ssize_t t
    combine(h.base, h.loading, h.u, h.d, h.count, h.eta)
    if not h.mass:
        return value + kernel.add_up(h.y, h.eta, h.count, h.score, h.weight)
    for t in range(h.count):
        value += h.mass[t] * kernel.derivatives(
            h.y[t], h.eta[t], h.score + t, h.weight + t
        )
        h.score[t] *= h.mass[t]
        h.weight[t] *= h.mass[t]
    return value


cdef double newton_step(Integrand* h, double* step) noexcept nogil:
    """OUT R, and the (d,) step, from the scores and weights. Return the decrement."""
    cdef Py_ssize_t d = h.d, count = h.count, a, b, first
    cdef const double* loading
    cdef double decrement
    for a in range(d):
        first = h.n_zeros[a]
        loading = h.loading + a * count + first
        step[a] = long_dot(h.score + first, loading, count - first) - h.u[a]
        for b in range(a + 1):
            h.root[a * d + b] = (a == b) + weighted_dot(
                h.weight + first, loading, h.loading + b * count + first, 1,
                count - first,
            )
    cholesky(h.root, d)
    solve_lower(h.root, step, d)
    decrement = dot(step, step, d)
    solve_upper(h.root, step, d)
    return decrement


cdef double find_mode(RowKernel kernel, Integrand* h, double* scratch) noexcept nogil:
    """Move u to the mode, and return h there."""
    cdef Py_ssize_t d = h.d, _, t
    cdef double* step = take(&scratch, d)
    cdef double* changes = take(&scratch, h.count)
    cdef double value = evaluate(kernel, h), last, length, longest
    for _ in range(200):
        if not newton_step(h, step) > 1e-22:
            break
        last, longest = value, 0.0
        combine(NULL, h.loading, step, d, h.count, changes)
        for t in range(h.count):
            longest = max(longest, fabs(changes[t]))
        length = 4.0 / longest if longest > 4.0 else 1.0
        add_scaled(h.u, length, step, d)
        value = evaluate(kernel, h)
        while not value >= last and length * longest > 1e-3:
            length *= 0.5
            add_scaled(h.u, -length, step, d)
            value = evaluate(kernel, h)
        if longest < 1e-6:  # the error left is the square of this
            newton_step(h, step)
            break
    return value


cdef double find_bound(RowKernel logit, Integrand* h, double* scratch) noexcept nogil:
    """The same for the bound: alternate between the posterior and the rows' xi."""
    cdef Py_ssize_t d = h.d, iteration, t, a
    cdef double* xi = take(&scratch, h.count)
    cdef double* step = take(&scratch, d)
    cdef double* spread = take(&scratch, d)
    cdef double value, change = 1.0, tight
    for t in range(h.count):
        h.eta[t], xi[t] = h.base[t], fabs(h.base[t])
    for iteration in range(500):
        for t in range(h.count):
            h.weight[t] = 0.5 * tanh(0.5 * xi[t]) / xi[t] if xi[t] else 0.25
            h.weight[t] *= mass_of(h, t)
            h.score[t] = mass_of(h, t) * (h.y[t] - 0.5) - h.weight[t] * h.eta[t]
        newton_step(h, step)
        add_scaled(h.u, 1.0, step, d)
        combine(h.base, h.loading, h.u, d, h.count, h.eta)
        if not change > 1e-8 or iteration == 499:
            break
        change = 0.0
        for t in range(h.count):
            for a in range(d):
                spread[a] = h.loading[a * h.count + t]
            solve_lower(h.root, spread, d)
            tight = sqrt(h.eta[t] * h.eta[t] + dot(spread, spread, d))
            change, xi[t] = max(change, fabs(tight - xi[t])), tight
    value = -0.5 * dot(h.u, h.u, d)
    for t in range(h.count):
        h.score[t] = mass_of(h, t) * (h.y[t] - 0.5) - h.weight[t] * h.eta[t]
        value += mass_of(h, t) * (
            logit.loglike(1.0, xi[t]) - 0.5 * xi[t] + (h.y[t] - 0.5) * h.eta[t]
        )
        value -= 0.5 * h.weight[t] * (h.eta[t] * h.eta[t] - xi[t] * xi[t])
    return value


cdef inline bint is_constant(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, n):
        if values[i] != values[0]:
            return False
    return True


cdef inline void add_rows_at_points(
    RowKernel kernel, const Integrand* h, Nodes* nodes, double* scratch
) noexcept nogil:
    """OUT the nodes' scores, and add the rows' log-likelihoods to their `mass`."""
    cdef Py_ssize_t n = nodes.n, t, a, k
    cdef double* row
    cdef double base, loading
    for t in range(h.count):  # the indices, which the kernel turns into scores
        row, base, loading = nodes.scores + t * n, h.base[t], h.loading[t]
        for k in range(n):
            row[k] = base + loading * nodes.points[k]
        for a in range(1, h.d):
            add_scaled(row, h.loading[a * h.count + t], nodes.points + a * n, n)
    if not h.mass:
        kernel.add_at_points(h.y, h.count, n, nodes.scores, nodes.mass, scratch)
    for t in range(h.count if h.mass else 0):
        row = nodes.scores + t * n
        fill(scratch, 0.0, n)
        kernel.add_at_points(h.y + t, 1, n, row, scratch, scratch + n)
        add_scaled(nodes.mass, h.mass[t], scratch, n)
        set_scaled(row, h.mass[t], row, n)


cdef wide_void quadrature(
    RowKernel kernel,
    const Integrand* h,
    Nodes* nodes,     # OUT its points, mass and scores
    double* value,    # OUT the log of the integral, times det R
    double* scratch,  # (4, n) and (count,)
) noexcept nogil:
    cdef Py_ssize_t d = h.d, n = nodes.n, a, b, k
    cdef double* mass = nodes.mass
    cdef double* points = nodes.points
    cdef double highest = -INFINITY, total = 0.0
    for a in range(d - 1, -1, -1):
        set_scaled(points + a * n, 1.0, nodes.standard + a * n, n)
        for b in range(a + 1, d):
            add_scaled(points + a * n, -h.root[b * d + a], points + b * n, n)
        set_scaled(points + a * n, 1.0 / h.root[a * d + a], points + a * n, n)
    set_scaled(mass, 1.0, nodes.log_weights, n)
    for a in range(d):
        for k in range(n):
            points[a * n + k] += h.u[a]
        add_product(mass, -0.5, points + a * n, points + a * n, n)
    if d == 1 and not h.mass and is_constant(h.loading, h.count):  # an intercept
        set_scaled(scratch, h.loading[0], points, n)
        kernel.add_at_shifts(
            h.y, h.base, h.count, scratch, n, nodes.scores, mass, scratch + n
        )
    else:
        add_rows_at_points(kernel, h, nodes, scratch)
    for k in range(n):
        highest = mass[k] if mass[k] > highest else highest
    for k in range(n):
        mass[k] = fast_exp(mass[k] - highest)
    for k in range(n):
        mass[k] = mass[k] if mass[k] > 1e-100 else 0.0
        total += mass[k]
    set_scaled(mass, 1.0 / total, mass, n)
    value[0] = highest + log(total)


cdef inline void sum_rows(
    const double* rows, const double* weights, Py_ssize_t n_rows, Py_ssize_t n,
    double* out,
) noexcept nogil:
    """OUT (n,) the weighted sum of (n_rows, n) rows, three to a pass."""
    cdef double first, second, third
    cdef Py_ssize_t t, k
    fill(out, 0.0, n)
    while n_rows >= 3:
        first, second, third = weights[0], weights[1], weights[2]
        for k in range(n):
            out[k] += first * rows[k] + second * rows[n + k] + third * rows[2 * n + k]
        rows, weights, n_rows = rows + 3 * n, weights + 3, n_rows - 3
    for t in range(n_rows):
        add_scaled(out, weights[t], rows + t * n, n)


cdef wide_void average_over_nodes(
    const Integrand* h,
    const Nodes* nodes,
    Gradient out,     # OUT at fixed points; and what the points' movement makes of H
    double* scratch,  # (2 d, n) and (d,)
) noexcept nogil:
    cdef Py_ssize_t d = h.d, n = nodes.n, count = h.count, t, a, b
    cdef double* by_effect = take(&scratch, d * n)  # Z' scores, times the mass
    cdef double* by_point = take(&scratch, d * n)
    cdef double* by_root = take(&scratch, d)
    for t in range(count):
        out.by_base[t] = long_dot(nodes.mass, nodes.scores + t * n, n)
    for a in range(d):
        sum_rows(nodes.scores, h.z + a * count, count, n, by_effect + a * n)
        multiply_by(by_effect + a * n, nodes.mass, n)
        for b in range(a + 1):
            out.by_factor[a * d + b] = long_dot(
                by_effect + a * n, nodes.points + b * n, n
            )
    fill(by_point, 0.0, d * n)
    for b in range(d):
        add_product(by_point + b * n, -1.0, nodes.mass, nodes.points + b * n, n)
        for a in range(d):
            add_scaled(by_point + b * n, h.factor[a * d + b], by_effect + a * n, n)
        out.by_mode[b] = -long_dot(nodes.mass, nodes.points + b * n, n)
        out.by_mode[b] += long_dot(out.by_base, h.loading + b * count, count)
    for b in range(d):
        for a in range(d):
            by_root[a] = long_dot(by_point + a * n, nodes.standard + b * n, n)
        solve_lower(h.root, by_root, d)
        for a in range(b + 1):
            out.by_hessian[a * d + b] = out.by_hessian[b * d + a] = 0.5 * by_root[a]


cdef void differentiate(
    RowKernel kernel,
    const Integrand* h,
    const Nodes* nodes,
    bint bound,       # whose weights are at their best, so their movement is free
    Gradient out,     # OUT the whole gradient in each row's base and loading
    double* scratch,  # as for `average_over_nodes`, and (3, count)
) noexcept nogil:
    cdef Py_ssize_t d = h.d, count = h.count, t, a, b
    cdef double* K = out.by_hessian
    cdef double* K_a = scratch
    cdef double* by_weight = K_a + count
    cdef double* by_index = by_weight + count  # at the mode
    cdef double* by_loading
    cdef double inverse
    fill(out.by_factor, 0.0, d * d)
    if nodes.used:
        fill(out.by_loading, 0.0, d * count)
        average_over_nodes(h, nodes, out, scratch)
    else:
        fill(K, 0.0, d * d)
        fill(out.by_mode, 0.0, d)
        set_scaled(out.by_base, 1.0, h.score, count)
        for a in range(d):
            set_scaled(out.by_loading + a * count, h.u[a], h.score, count)
    for a in range(d):  # K becomes R'^-1 (K + I / 2) R^-1
        K[a * d + a] += 0.5
        solve_upper(h.root, K + a * d, d)
    for a in range(d):
        for b in range(a):
            K[a * d + b], K[b * d + a] = K[b * d + a], K[a * d + b]
    for a in range(d):
        solve_upper(h.root, K + a * d, d)
    fill(by_weight, 0.0, count)
    for a in range(d):  # through H
        combine(NULL, h.loading, K + a * d, d, count, K_a)
        add_product(out.by_loading + a * count, -2.0, h.weight, K_a, count)
        add_product(by_weight, -1.0, h.loading + a * count, K_a, count)
    for t in range(count):
        inverse = 1.0 / h.mass[t] if h.mass else 1.0
        by_index[t] = 0.0 if bound else by_weight[t] * mass_of(h, t) * (
            kernel.weight_slope(
                h.y[t], h.eta[t], h.score[t] * inverse, h.weight[t] * inverse
            )
        )
    for a in range(d):
        out.by_mode[a] += long_dot(by_index, h.loading + a * count, count)
    cholesky_solve(h.root, out.by_mode, d)
    combine(NULL, h.loading, out.by_mode, d, count, K_a)  # through the mode
    add_product(by_index, -1.0, h.weight, K_a, count)
    add_scaled(out.by_base, 1.0, by_index, count)
    for a in range(d):
        by_loading = out.by_loading + a * count
        for t in range(count):
            by_loading[t] += h.u[a] * by_index[t] + out.by_mode[a] * h.score[t]


cdef void information(
    const Integrand* h,
    const double* x,   # (count, p)
    Py_ssize_t p,
    double* cross,     # OUT (d + p, d) [Z X]'V^-1 Z, where V = W^-1 + A A'
    double* absorbed,  # OUT (d + p, d) [Z X]'W A R'^-1
    double* weighted,  # scratch (count,)
) noexcept nogil:
    cdef Py_ssize_t d = h.d, count = h.count, t, j, a
    cdef Span span
    for j in range(d + p):
        if j < d:
            span = h.spans[j]
            set_product(weighted, h.weight, h.z + j * count, count)
        else:
            span = Span(0, count)
            for t in range(count):
                weighted[t] = h.weight[t] * x[t * p + j - d]
        for a in range(d):
            cross[j * d + a] = along_z(h, a, weighted)
            absorbed[j * d + a] = long_dot(
                weighted + span.first, h.loading + a * count + span.first, span.n
            )
    for j in range(d + p):
        solve_lower(h.root, absorbed + j * d, d)
    for j in range(d + p):
        for a in range(d):
            cross[j * d + a] -= dot(absorbed + j * d, absorbed + a * d, d)
