from grouppanel.grouping.kernels.buffers cimport Batch, Derivatives, Shape


cdef class Components:
    cdef list memory
    cdef Shape shape
    cdef Py_ssize_t n_units, batch_size
    cdef Py_ssize_t work     # roughly the operations of one unit in one group
    cdef const double* params
    cdef const double* common

    cdef int lay_out(
        self, Py_ssize_t n_units, Py_ssize_t n_groups, first_column, Py_ssize_t n_common
    ) except -1
    cdef double local(self, Py_ssize_t g, Py_ssize_t j) noexcept nogil
    cdef void set_parameters(self, const double* params) noexcept nogil
    cdef int integrate(
        self, const Py_ssize_t* units, Py_ssize_t n, double margin, double* out
    ) except -1 nogil
    cdef double accumulate(self, Batch batch, Derivatives out) except? -1 nogil
    cdef void finish(self, Py_ssize_t g, Derivatives out) noexcept nogil
    cdef int unit_scores(self, Batch batch, double* out) except -1 nogil
