from grouppanel.grouping.kernels._components cimport Components
from grouppanel.grouping.kernels._shares cimport Shares
from grouppanel.grouping.kernels.buffers cimport Shape


cdef struct Evaluation:  # the objective at one vector of parameters
    double value
    double* params       # (n_params,)
    double* gradient     # (n_params,)
    double* local        # (groups, n_local) each group's gradient
    double* curvature    # (groups, n_entries), or NULL if it is not wanted
    double* share_curvature  # (n_share_params, n_share_params), or NULL likewise
    double* loglike      # (groups,) of the group's members
    double* inherited    # (groups,) of those that it had before this pass
    double* size         # (groups,) its members' weights, times any responsibilities
    Py_ssize_t* labels   # (n_units,)
    Py_ssize_t moved     # units whose label this pass changed

cdef class Pass:
    cdef list memory
    cdef Components components
    cdef Shares shares
    cdef Shape shape
    cdef const Py_ssize_t[::1] units
    cdef const double[::1] weights  # of all the design's units, or None
    cdef Py_ssize_t n_params, first_share, n_share_params, work_done
    cdef bint soft                 # whether there are `shares`
    cdef double[::1] totals        # (batch_size,)
    cdef double[:, ::1] loglikes, log_shares  # (groups, batch_size), like the queues
    cdef Py_ssize_t[:, ::1] queue  # each group's units that wait to be accumulated
    cdef double[:, ::1] queue_weights
    cdef Py_ssize_t[::1] queue_length
    cdef Evaluation last           # that of `evaluate`

    cdef Evaluation allocate(self, bint with_curvature) except *
    cdef int load(
        self, Evaluation* at, const double[::1] params, const Py_ssize_t[::1] labels
    ) except -1
    cdef int run(
        self, Evaluation* at, const Py_ssize_t* before, bint known
    ) except -1 nogil
