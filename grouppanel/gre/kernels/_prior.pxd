from grouppanel.grouping.kernels.buffers cimport Derivatives


cdef struct Entry:  # of the factor, and the parameter that it is
    Py_ssize_t row, column, slot

cdef struct GroupPrior:  # the matrices are (d, d)
    double* mean
    double* factor
    double* cov
    double* factor_by_rho  # their derivatives, under AR(1)
    double* cov_by_rho
    double* cov_score      # the running gradient in the covariance

cdef class NormalPrior:
    cdef list memory, first_column
    cdef tuple block_sizes
    cdef Py_ssize_t size, n_groups, n_means, n_entries
    cdef bint is_ar1, is_iid, by_column
    cdef const Py_ssize_t[::1] mean_slots, steps
    cdef const Py_ssize_t[:, ::1] factor_slots
    cdef Entry* entries  # by column
    cdef GroupPrior* groups
    cdef double* scratch

    cdef void update(self, const double* params, Py_ssize_t stride) noexcept nogil
    cdef void chain_mean(self, const double* by_mean, double* out) noexcept nogil
    cdef void chain_factor(
        self, Py_ssize_t g, const double* by_factor, double* out
    ) noexcept nogil
    cdef void chain_cov(
        self, Py_ssize_t g, const double* by_cov, double* out
    ) noexcept nogil
    cdef void add_mean_information(
        self, const double* S, double weight, Derivatives out
    ) noexcept nogil
    cdef void add_cov_information(
        self, Py_ssize_t g, const double* S, const double* weights, Py_ssize_t n,
        Derivatives out,
    ) noexcept nogil
    cdef void add_unit_information(
        self, Py_ssize_t g, const double* score, const double* S, double weight,
        Derivatives out,
    ) noexcept nogil
    cdef void add_factor_curvature(self, Py_ssize_t g, Derivatives out) noexcept nogil
