# cython: auto_pickle=False, binding=False
"""One pass over the units, for the objective and its derivatives.

A batch of units is evaluated in every group. Each unit then joins the queue of its
group, or of several with weights, and a full queue is handed on for its derivatives.
"""

import numpy as np

from libc.math cimport INFINITY

from grouppanel.grouping.kernels._shares cimport Lanes, normalise
from grouppanel.grouping.kernels.buffers cimport (
    Batch,
    Derivatives,
    check_codes,
    doubles,
    indices,
)
from grouppanel.numerics.vectors cimport add_scaled, fill, set_scaled
from grouppanel.numerics.work cimport count_work

# A unit's probability of a group, below which it adds nothing to the derivatives.
cdef double NEGLIGIBLE = 1e-13


cdef class Pass:
    """The log-likelihood of `units`, each in its best group.

    With `shares` the groups are summed out instead, and the parameters end with theirs.
    """

    def __init__(
        self,
        Components components not None,
        const Py_ssize_t[::1] units,
        Shares shares,
        const double[::1] weights=None,
    ):
        cdef Py_ssize_t n_groups = components.shape.n_groups
        check_codes(units, components.n_units)
        if weights is not None and weights.shape[0] != components.n_units:
            raise ValueError("the weights do not match the likelihood")
        self.memory, self.units, self.weights = [], units, weights
        self.components, self.shape = components, components.shape
        self.shares, self.soft = shares, shares is not None
        if self.soft and (
            shares.n_groups != n_groups
            or 0 < shares.n_units < components.n_units
            or 0 < shares.batch_size < components.batch_size
        ):
            raise ValueError("the shares do not match the likelihood")
        self.first_share = n_groups * self.shape.n_per_group + self.shape.n_common
        self.n_share_params = shares.n_params if self.soft else 0
        self.n_params = self.first_share + self.n_share_params
        size = n_groups, components.batch_size
        self.log_shares, self.totals = np.zeros(size), np.empty(components.batch_size)
        self.loglikes, self.queue_weights = np.empty(size), np.empty(size)
        self.queue = np.empty(size, dtype=np.intp)
        self.queue_length = np.zeros(n_groups, dtype=np.intp)

    cdef Evaluation allocate(self, bint with_curvature) except *:
        cdef Py_ssize_t n_groups = self.shape.n_groups
        cdef Evaluation at
        at.params = doubles(self.memory, self.n_params)
        at.gradient = doubles(self.memory, self.n_params)
        at.local = doubles(self.memory, n_groups * self.shape.n_local)
        at.curvature = at.share_curvature = NULL
        if with_curvature:
            at.curvature = doubles(self.memory, n_groups * self.shape.n_entries)
            at.share_curvature = doubles(self.memory, self.n_share_params**2)
        at.loglike = doubles(self.memory, n_groups)
        at.inherited = doubles(self.memory, n_groups)
        at.size = doubles(self.memory, n_groups)
        at.labels = indices(self.memory, self.units.shape[0])
        return at

    cdef int load(
        self, Evaluation* at, const double[::1] params, const Py_ssize_t[::1] labels
    ) except -1:
        cdef Py_ssize_t i
        if params.shape[0] != self.n_params or labels.shape[0] != self.units.shape[0]:
            raise ValueError("params or labels has the wrong length")
        check_codes(labels, self.shape.n_groups)
        for i in range(labels.shape[0]):
            at.labels[i] = labels[i]
        set_scaled(at.params, 1.0, &params[0], self.n_params)
        return 0

    cdef int run(
        self, Evaluation* at, const Py_ssize_t* before, bint known
    ) except -1 nogil:
        """Fill `at` from its params. Labels stay as `before` in a tie, or if known."""
        cdef Py_ssize_t n_groups = self.shape.n_groups, start = 0, n, g
        cdef bint is_fixed = known or (n_groups == 1 and not self.soft)
        cdef double margin = 12.0 if self.soft else 2.0
        at.value, at.moved = -set_parameters(self, at.params), 0
        for g in range(n_groups):
            at.loglike[g] = at.inherited[g] = at.size[g] = 0.0
        fill(at.local, 0.0, n_groups * self.shape.n_local)
        if at.curvature:
            fill(at.curvature, 0.0, n_groups * self.shape.n_entries)
            fill(at.share_curvature, 0.0, self.n_share_params**2)
        fill(at.gradient + self.first_share, 0.0, self.n_share_params)
        while start < self.units.shape[0]:
            n = min(self.components.batch_size, self.units.shape[0] - start)
            if not is_fixed:
                self.components.integrate(
                    &self.units[start], n, margin, &self.loglikes[0, 0]
                )
            if is_fixed or not self.soft:
                assign(self, at, before, start, n, is_fixed)
            if self.soft:
                share_out(self, at, start, n, is_fixed)
            count_work(&self.work_done, n * n_groups * self.components.work)
            start += n
        for g in range(n_groups):
            flush(self, at, g)
            if is_fixed:
                at.inherited[g] = at.loglike[g]
            if is_fixed or not self.soft:
                at.value += at.loglike[g]
        add_up_groups(self, at)
        return 0

    def evaluate(
        self, const double[::1] params, const Py_ssize_t[::1] labels, bint known
    ):
        """Return the objective, its gradient, and each group's local gradient."""
        cdef Evaluation* at = &self.last
        if not at.params:
            self.last = self.allocate(False)
        self.load(at, params, labels)
        with nogil:
            self.run(at, at.labels, known)
        local = np.array(<double[:self.shape.n_groups, :self.shape.n_local]> at.local)
        return at.value, np.array(<double[:self.n_params]> at.gradient), local

    def log_weights(self, const double[::1] params):
        """Return the (units, groups) log-likelihoods, plus any log shares."""
        cdef Py_ssize_t n_units = self.units.shape[0], start = 0, n, i, g
        cdef double[:, ::1] out = np.empty((n_units, self.shape.n_groups))
        if params.shape[0] != self.n_params:
            raise ValueError("params has the wrong length")
        with nogil:
            set_parameters(self, &params[0])
            while start < n_units:
                n = min(self.components.batch_size, n_units - start)
                self.components.integrate(
                    &self.units[start], n, INFINITY, &self.loglikes[0, 0]
                )
                if self.soft:
                    self.shares.log_shares(lanes(self, start, n, self.log_shares))
                for i in range(n):
                    for g in range(self.shape.n_groups):
                        out[start + i, g] = self.loglikes[g, i] + self.log_shares[g, i]
                count_work(&self.work_done, n * out.shape[1] * self.components.work)
                start += n
        return np.asarray(out)


cdef double set_parameters(Pass self, const double* params) noexcept nogil:
    """Hand the parameters on; return the penalty on those of the shares."""
    self.components.set_parameters(params)
    return self.shares.set_parameters(params + self.first_share) if self.soft else 0.0


cdef inline Lanes lanes(
    Pass self, Py_ssize_t start, Py_ssize_t n, double[:, ::1] values
) noexcept nogil:
    return Lanes(n, values.shape[1], &self.units[start], &values[0, 0])


cdef int assign(
    Pass self, Evaluation* at, const Py_ssize_t* before, Py_ssize_t start, Py_ssize_t n,
    bint is_fixed,
) except -1 nogil:
    """Queue each of the n units from `start` for its best group."""
    cdef Py_ssize_t i, g, old, best
    cdef double highest
    for i in range(n):
        best = old = before[start + i]
        if not is_fixed:
            highest = self.loglikes[old, i]
            at.inherited[old] += weight_of(self, self.units[start + i]) * highest
            for g in range(self.shape.n_groups):
                best = g if self.loglikes[g, i] > highest else best
                highest = max(highest, self.loglikes[g, i])
            at.moved += best != old
        at.labels[start + i] = best
        enqueue(self, at, best, self.units[start + i], 1.0)
    return 0


cdef int share_out(
    Pass self, Evaluation* at, Py_ssize_t start, Py_ssize_t n, bint is_fixed
) except -1 nogil:
    """Queue each for every group, with its probability, unless its group is fixed."""
    cdef Py_ssize_t n_groups = self.shape.n_groups, i, g, best
    cdef Lanes chances = lanes(self, start, n, self.loglikes)
    self.shares.log_shares(lanes(self, start, n, self.log_shares))
    if is_fixed:
        for i in range(n):
            g = at.labels[start + i]
            at.value += weight_of(self, chances.units[i]) * self.log_shares[g, i]
            for g in range(n_groups):
                self.loglikes[g, i] = g == at.labels[start + i]
    else:
        for g in range(n_groups):
            add_scaled(&self.loglikes[g, 0], 1.0, &self.log_shares[g, 0], n)
        normalise(chances, n_groups, &self.totals[0])
        for i in range(n):
            best = 0
            for g in range(n_groups):
                best = g if self.loglikes[g, i] > self.loglikes[best, i] else best
                if self.loglikes[g, i] > NEGLIGIBLE:
                    enqueue(self, at, g, chances.units[i], self.loglikes[g, i])
            at.value += weight_of(self, chances.units[i]) * self.totals[i]
            at.labels[start + i] = best
    self.shares.count(chances, at.gradient + self.first_share, at.share_curvature)
    return 0


cdef inline double weight_of(Pass self, Py_ssize_t unit) noexcept nogil:
    return 1.0 if self.weights is None else self.weights[unit]


cdef inline int enqueue(
    Pass self, Evaluation* at, Py_ssize_t g, Py_ssize_t unit, double chance
) except -1 nogil:
    cdef Py_ssize_t n = self.queue_length[g]
    cdef double weight = chance * weight_of(self, unit)
    self.queue[g, n], self.queue_weights[g, n] = unit, weight
    self.queue_length[g] = n + 1
    at.size[g] += weight
    return flush(self, at, g) if n + 1 == self.queue.shape[1] else 0


cdef int flush(Pass self, Evaluation* at, Py_ssize_t g) except -1 nogil:
    """Add the derivatives of the units in a group's queue, and empty it."""
    cdef Py_ssize_t n = self.queue_length[g]
    cdef Batch batch = Batch(g, n, &self.queue[g, 0], &self.queue_weights[g, 0], False)
    self.queue_length[g] = 0
    if n:
        at.loglike[g] += self.components.accumulate(
            batch, totals_of(self.shape, at, g)
        )
    return 0


cdef inline Derivatives totals_of(
    Shape shape, Evaluation* at, Py_ssize_t g
) noexcept nogil:
    cdef double* gradient = at.local + g * shape.n_local
    if not at.curvature:
        return Derivatives(gradient, NULL, NULL)
    return Derivatives(gradient, at.curvature + g * shape.n_entries, shape.row_start)


cdef void add_up_groups(Pass self, Evaluation* at) noexcept nogil:
    """Complete each group's derivatives, and gather them into the gradient."""
    cdef Py_ssize_t n = self.shape.n_per_group, g
    cdef double* common = at.gradient + self.shape.n_groups * n
    cdef Derivatives group
    fill(common, 0.0, self.shape.n_common)
    for g in range(self.shape.n_groups):
        group = totals_of(self.shape, at, g)
        if self.soft:
            at.value -= self.shares.group_penalty(g, group)
        if group.curvature:
            self.components.finish(g, group)
        set_scaled(at.gradient + g * n, 1.0, group.gradient, n)
        add_scaled(common, 1.0, group.gradient + n, self.shape.n_common)
    if self.soft:
        self.shares.finish(at.size, at.gradient + self.first_share, at.share_curvature)
