cdef class RowKernel:
    cdef double loglike(self, double y, double eta) noexcept nogil
    cdef double derivatives(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil
    cdef double weight_slope(
        self, double y, double eta, double score, double weight
    ) noexcept nogil
    cdef void expected(
        self, double y, double eta, double score, double* weight, double* skew
    ) noexcept nogil
    cdef void losses(
        self, const double* y, Py_ssize_t n, double* eta, double* slopes
    ) noexcept nogil
    cdef double add_up(
        self, const double* y, const double* eta, Py_ssize_t n, double* scores,
        double* weights,
    ) noexcept nogil
    cdef void add_at_shifts(
        self,
        const double* y,
        const double* base,
        Py_ssize_t n_rows,
        const double* shifts,
        Py_ssize_t n_points,
        double* scores,
        double* totals,
        double* scratch,
    ) noexcept nogil
    cdef void add_at_points(
        self,
        const double* y,
        Py_ssize_t n_rows,
        Py_ssize_t n_points,
        double* eta,
        double* totals,
        double* scratch,
    ) noexcept nogil


cdef class NegativeBinomialRows(RowKernel):
    cdef double dispersion

    cdef double by_dispersion(self, double y, double eta) noexcept nogil
    cdef void dispersion_slopes(
        self, double y, double eta, double* score, double* weight
    ) noexcept nogil
