from grouppanel.gre.kernels._hyperprior cimport Divergence
from grouppanel.gre.kernels._integrals cimport Integrals
from grouppanel.gre.kernels.buffers cimport Shape


cdef struct Evaluation:  # the objective at one vector of parameters
    double value
    double* params       # (n_params,)
    double* gradient     # (n_params,)
    double* local        # (groups, n_local) each group's gradient
    double* curvature    # (groups, n_entries), or NULL if it is not wanted
    double* loglike      # (groups,) of the group's members
    double* inherited    # (groups,) of those that it had before this pass
    double* size         # (groups,) its members, or the sum of its responsibilities
    Py_ssize_t* labels   # (n_units,)
    Py_ssize_t moved     # units whose label this pass changed

cdef class Pass:
    cdef list memory
    cdef Integrals integrals
    cdef Divergence divergence
    cdef Shape shape
    cdef const Py_ssize_t[::1] units
    cdef Py_ssize_t n_params, first_count, work_done
    cdef bint soft                 # under variational Bayes
    cdef double[::1] counts, offsets, shares  # (groups,)
    cdef double[:, ::1] loglikes   # (groups, batch_size), like the queues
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
