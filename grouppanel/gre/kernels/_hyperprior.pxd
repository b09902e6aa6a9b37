from grouppanel.gre.kernels._prior cimport NormalPrior
from grouppanel.grouping.kernels._shares cimport Shares


cdef class Divergence(Shares):
    cdef NormalPrior prior
    cdef bint stick_breaking, one_variance
    cdef double concentration, mean_weight, df, repeats, log_det_scale
    cdef const Py_ssize_t[::1] block_sizes
    cdef const double[::1] centre
    cdef const double[:, ::1] scale
    cdef double[::1] counts, offsets  # (groups,)
    cdef double[::1] scratch
