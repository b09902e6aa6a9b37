# cython: auto_pickle=False, binding=False
"""What the driver asks of a likelihood, and the answer for one written in Python."""

import numpy as np

from grouppanel.grouping.kernels.buffers cimport (
    LANES,
    check_codes,
    curvature_row,
    indices,
)
from grouppanel.numerics.vectors cimport add_scaled


cdef class Components:
    """Each unit's log-likelihood in each group, and its derivatives.

    A subclass calls `lay_out` as it is built, and fills in `integrate` and
    `accumulate`.
    """

    def __cinit__(self):
        self.memory = []
        self.batch_size = LANES

    @property
    def units_at_once(self):
        """The most units in a batch."""
        return self.batch_size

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

    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil:
        """OUT (groups, batch_size), the log-likelihoods of n units.

        A value that is `margin` below the unit's best may be rough.
        """
        raise NotImplementedError

    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil:
        """Add the batch's weighted derivatives; return its weighted log-likelihood."""
        raise NotImplementedError

    cdef void finish(self, Py_ssize_t g, Derivatives out) noexcept nogil:
        """Add the curvature that depends only on the group's totals."""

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


cdef class PythonComponents(Components):
    """Groups without spread, whose likelihood a Python function computes.

    ``function(units, parameters, order)`` takes a group's local parameters, and returns
    the first ``order + 1`` of the units' log-likelihoods, gradients and curvatures.
    """

    cdef object function

    def __init__(self, function, n_units, n_groups, n_effects, n_common):
        self.lay_out(n_units, n_groups, [0] * n_effects, n_common)
        self.function = function
        self.batch_size = min(n_units, 20_000)

    cdef tuple call(self, Batch batch, int order):
        cdef Py_ssize_t j
        return self.function(
            np.array(<Py_ssize_t[:batch.n]> <Py_ssize_t*> batch.units),
            np.array([self.local(batch.group, j) for j in range(self.shape.n_local)]),
            order,
        )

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
        cdef Py_ssize_t size = self.shape.n_local, j
        cdef double[:, ::1] curvature
        weights = np.array(<double[:batch.n]> <double*> batch.weights)
        terms = self.call(batch, 2 if out.curvature else 1)
        gradient = np.asarray(<double[:size]> out.gradient)
        gradient += weights @ terms[1]
        if out.curvature:
            curvature = np.tensordot(weights, terms[2], 1).reshape(size, size)
            for j in range(size):
                add_scaled(curvature_row(out, j), 1.0, &curvature[j, 0], j + 1)
        return weights @ terms[0]

    cdef int unit_scores(self, Batch batch, double* out) except -1 nogil:
        with gil:
            scores = np.asarray(<double[:batch.n, :self.shape.n_local]> out)
            scores += self.call(batch, 1)[1]
        return 0
