# cython: auto_pickle=False, binding=False
"""What the driver asks of a likelihood, and the answer for one written in Python."""

import numpy as np

from grouppanel.gre.kernels.buffers cimport LANES, check_codes, curvature_row, indices
from grouppanel.numerics.vectors cimport add_scaled


cdef class Integrals:
    """Each unit's integrated log-likelihood in each group, and its derivatives.

    A subclass calls `lay_out` as it is built, and fills in `integrate` and
    `accumulate`. If it has a normal `prior`, that is kept up to date for it.
    """

    def __cinit__(self):
        self.memory = []
        self.batch_size = LANES

    cdef int lay_out(
        self, Py_ssize_t n_units, Py_ssize_t n_groups, first_column, Py_ssize_t n_common
    ) except -1:
        """Set `shape`, from the first stored column of each of a group's parameters."""
        cdef Shape* shape = &self.shape
        cdef Py_ssize_t j
        if n_groups < 1:
            raise ValueError("n_groups must be positive")
        self.n_units, shape.n_groups = n_units, n_groups
        shape.n_per_group, shape.n_common = len(first_column), n_common
        shape.n_local = shape.n_per_group + n_common
        shape.first_column = indices(self.memory, shape.n_local)
        shape.row_start = indices(self.memory, shape.n_local)
        for j in range(shape.n_local):
            shape.first_column[j] = first_column[j] if j < shape.n_per_group else 0
            shape.row_start[j] = shape.n_entries - shape.first_column[j]
            shape.n_entries += j + 1 - shape.first_column[j]
        return 0

    cdef double local(self, Py_ssize_t g, Py_ssize_t j) noexcept nogil:
        """Return group g's local parameter j."""
        cdef Py_ssize_t n = self.shape.n_per_group
        return self.params[g * n + j] if j < n else self.common[j - n]

    cdef void set_parameters(self, const double* params) noexcept nogil:
        """Take the parameters for the calls that follow."""
        self.params = params
        self.common = params + self.shape.n_groups * self.shape.n_per_group
        if self.prior is not None:
            self.prior.update(params, self.shape.n_per_group)

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        """Step E: OUT (groups, batch_size), the log-likelihoods of n units.

        A value that is `margin` below the unit's best may be rough.
        """
        raise NotImplementedError

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        """Add the batch's weighted derivatives; return its weighted log-likelihood."""
        raise NotImplementedError

    cdef void finish(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        """Add the curvature that depends only on the group's totals."""
        if self.prior is not None:
            self.prior.add_factor_curvature(g, out)

    cdef int unit_scores(self, Batch batch, double* out) except -1 nogil:
        """Add each unit's gradient to its row of `out` (n, n_local)."""
        cdef double one = 1.0
        cdef Py_ssize_t i
        for i in range(batch.n):
            self.accumulate(
                Batch(batch.group, 1, batch.units + i, &one, True),
                Derivatives(out + i * self.shape.n_local, NULL, NULL),
            )
        return 0

    def scores(
        self, const double[::1] params, Py_ssize_t group, const Py_ssize_t[::1] units
    ):
        """Return each unit's gradient in the local parameters of `group`."""
        cdef Shape shape = self.shape
        cdef Py_ssize_t n = units.shape[0]
        check_codes(units, self.n_units)
        if params.shape[0] < shape.n_groups * shape.n_per_group + shape.n_common:
            raise ValueError("params is too short")
        if not 0 <= group < shape.n_groups:
            raise ValueError("group is out of range")
        scores = np.zeros((n, shape.n_local))
        cdef double[:, ::1] out = scores
        if scores.size:
            with nogil:
                self.set_parameters(&params[0])
                self.unit_scores(Batch(group, n, &units[0], NULL, True), &out[0, 0])
        return scores


cdef class PythonIntegrals(Integrals):
    """Applies the prior's chain rule to what a Python function computes.

    ``function(units, mean, factor, common, order)`` returns the first ``order + 1`` of:
    the (n,) log-likelihoods; their gradients in ``[mean, common, flat factor]``; and
    their information on ``[mean, common]``.
    """

    cdef object function

    def __init__(self, layout, n_groups, function, n_units, n_common):
        self.prior = NormalPrior(layout, n_groups, 1)
        self.lay_out(n_units, n_groups, self.prior.first_column, n_common)
        self.function = function
        self.batch_size = min(n_units, 20_000)

    cdef tuple call(self, Batch batch, int order):
        cdef Py_ssize_t d = self.prior.size, j
        return self.function(
            np.array(<Py_ssize_t[:batch.n]> <Py_ssize_t*> batch.units),
            np.array(<double[:d]> self.prior.groups[batch.group].mean),
            np.array(<double[:d, :d]> self.prior.groups[batch.group].factor),
            np.array([self.common[j] for j in range(self.shape.n_common)]),
            order,
        )

    cdef void chain(self, Py_ssize_t g, double[::1] gradient, double* out) noexcept:
        cdef Py_ssize_t d = self.prior.size, p = self.shape.n_common
        self.prior.chain_mean(&gradient[0], out)
        add_scaled(out + self.shape.n_per_group, 1.0, &gradient[d], p)
        self.prior.chain_factor(g, &gradient[d + p], out)

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        cdef Py_ssize_t g
        with gil:
            for g in range(self.shape.n_groups):
                (loglikes,) = self.call(Batch(g, n, units, NULL, True), 0)
                np.copyto(np.asarray(<double[:n]> out), loglikes)
                out += self.batch_size
        return 0

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        with gil:
            return self.add_derivatives(batch, out)

    cdef double add_derivatives(self, Batch batch, Derivatives out) except? -1:
        cdef Py_ssize_t d = self.prior.size, g = batch.group, i, j
        cdef Py_ssize_t first = self.shape.n_per_group
        weights = np.array(<double[:batch.n]> <double*> batch.weights)
        terms = self.call(batch, 2 if out.curvature else 1)
        self.chain(g, weights @ terms[1], out.gradient)
        if not out.curvature:
            return weights @ terms[0]
        cdef double[:, ::1] scores = terms[1]
        cdef double[:, ::1] total = np.tensordot(weights, terms[2], 1)
        cdef double* row
        cdef double[:, :, ::1] S = np.ascontiguousarray(terms[2][:, :d, :d])
        for i in range(batch.n):
            self.prior.add_mean_information(&S[i, 0, 0], batch.weights[i], out)
            self.prior.add_unit_information(
                g, &scores[i, 0], &S[i, 0, 0], batch.weights[i], out
            )
        for j in range(self.shape.n_common):
            row = curvature_row(out, first + j)
            self.prior.chain_mean(&total[d + j, 0], row)
            add_scaled(row + first, 1.0, &total[d + j, d], j + 1)
        return weights @ terms[0]

    cdef int unit_scores(self, Batch batch, double* out) except -1 nogil:
        cdef Py_ssize_t i
        with gil:
            for i, row in enumerate(self.call(batch, 1)[1]):
                self.chain(batch.group, row, out + i * self.shape.n_local)
        return 0
