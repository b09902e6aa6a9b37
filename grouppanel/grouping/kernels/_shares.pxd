from grouppanel.grouping.kernels.buffers cimport Derivatives


cdef struct Lanes:            # a number for each group and each of some units
    Py_ssize_t n, stride
    const Py_ssize_t* units   # (n,)
    double* values            # (groups, stride)

cdef class Shares:
    cdef Py_ssize_t n_groups, n_params
    cdef Py_ssize_t n_units, batch_size  # the most that it can serve; 0 for any

    cdef double set_parameters(self, const double* params) noexcept nogil
    cdef void log_shares(self, Lanes out) noexcept nogil
    cdef void count(
        self, Lanes chances, double* gradient, double* curvature
    ) noexcept nogil
    cdef void finish(
        self, const double* sizes, double* gradient, double* curvature
    ) noexcept nogil
    cdef double group_penalty(self, Py_ssize_t g, Derivatives out) noexcept nogil

cdef void normalise(Lanes logs, Py_ssize_t n_groups, double* totals) noexcept nogil
