# The normal prior on a group's effects.

import numpy as np

from libc.math cimport M_PI, log
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport random_standard_normal

from grouppanel.numerics.cholesky cimport cholesky_logdet, solve_lower, solve_upper
from grouppanel.numerics.vectors cimport dot


cdef class Prior:
    """The density exp(-v'Qv / 2) of b given c, for v = (b, c, -1) and Q = `gram`.

    The entries of c are independent normals with mean zero and `common_precision`.
    """

    cdef Py_ssize_t dim, n_common, width
    cdef const double[:, ::1] gram    # (width, width)
    cdef const double[:, ::1] factor  # (dim, dim): Cholesky's, of Q's block for b
    cdef double common_precision, log_constant

    def __init__(self, const double[:, ::1] gram, Py_ssize_t dim, common_precision):
        if not 0 < dim < gram.shape[0] or gram.shape[0] != gram.shape[1]:
            raise ValueError("gram must be square, with more than dim > 0 rows")
        self.gram, self.dim, self.width = gram, dim, gram.shape[0]
        self.n_common = self.width - dim - 1
        self.common_precision = common_precision
        self.factor = np.linalg.cholesky(np.asarray(gram)[:dim, :dim])
        self.log_constant = 0.5 * (
            cholesky_logdet(&self.factor[0, 0], dim) - dim * log(2 * M_PI)
        )

    def __reduce__(self):
        return Prior, (np.array(self.gram), self.dim, self.common_precision)

    cdef double gradient(
        self, Py_ssize_t j, const double* group, const double* common
    ) noexcept nogil:
        """Return entry j of Qv, the gradient of the negative log density."""
        cdef const double* row = &self.gram[j, 0]
        return (
            dot(row, group, self.dim)
            + dot(row + self.dim, common, self.n_common)
            - row[self.width - 1]
        )

    cdef double log_density(
        self, const double* group, const double* common
    ) noexcept nogil:
        cdef double form = -self.gradient(self.width - 1, group, common)
        cdef Py_ssize_t j
        for j in range(self.dim):
            form += group[j] * self.gradient(j, group, common)
        for j in range(self.n_common):
            form += common[j] * self.gradient(self.dim + j, group, common)
        return self.log_constant - 0.5 * form

    cdef void draw(
        self, const double* common, bitgen_t* rng, double* group
    ) noexcept nogil:
        cdef const double* row
        cdef Py_ssize_t j
        for j in range(self.dim):
            row = &self.gram[j, 0]
            group[j] = row[self.width - 1] - dot(row + self.dim, common, self.n_common)
        solve_lower(&self.factor[0, 0], group, self.dim)
        for j in range(self.dim):
            group[j] += random_standard_normal(rng)
        solve_upper(&self.factor[0, 0], group, self.dim)
