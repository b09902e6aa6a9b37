# cython: auto_pickle=False, binding=False
"""What the integrated likelihoods share, and the one that is written in Python."""

import numpy as np

from grouppanel.grouping.kernels.buffers cimport Batch, Derivatives, curvature_row
from grouppanel.numerics.vectors cimport add_scaled


cdef class Integrals(Components):
    """Likelihoods with the effects integrated out; a normal `prior` is kept current."""

    cdef void set_parameters(self, const double* params) noexcept nogil:
        Components.set_parameters(self, params)
        if self.prior is not None:
            self.prior.update(params, self.shape.n_per_group)

    cdef void finish(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        if self.prior is not None:
            self.prior.add_factor_curvature(g, out)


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
