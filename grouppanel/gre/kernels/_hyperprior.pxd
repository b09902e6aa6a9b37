from grouppanel.gre.kernels._prior cimport NormalPrior
from grouppanel.gre.kernels.buffers cimport Derivatives


cdef class Divergence:
    cdef NormalPrior prior
    cdef bint stick_breaking, one_variance
    cdef double concentration, mean_weight, df, repeats, log_det_scale
    cdef const Py_ssize_t[::1] block_sizes
    cdef const double[::1] centre
    cdef const double[:, ::1] scale
    cdef double[::1] scratch

    cdef double of_counts(self, const double* counts, double* offsets) noexcept nogil
    cdef double of_prior(self, Py_ssize_t g, Derivatives out) noexcept nogil
