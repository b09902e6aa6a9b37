from grouppanel.gre.kernels._prior cimport NormalPrior
from grouppanel.grouping.kernels._components cimport Components


cdef class Integrals(Components):
    cdef NormalPrior prior  # None if the prior is not normal
