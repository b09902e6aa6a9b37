# The groups' shares as a multinomial logit in the units' terms, for `membership=`.
#
# Given the labels, its coefficients take one Metropolis step, proposed as in
# metropolis.pxi but with the exact curvature at each end.
#
# Uses BLOCK, State and QuadraticLoss from quadratic.pxi, and Step, displace and reverse
# from metropolis.pxi.

import numpy as np

from libc.math cimport sqrt
from numpy.random.c_distributions cimport (
    random_standard_exponential,
    random_standard_uniform,
)

from grouppanel.grouping.kernels._shares cimport Lanes, Shares
from grouppanel.numerics.cholesky cimport (
    cholesky,
    cholesky_logdet,
    solve_lower,
    solve_upper,
)
from grouppanel.numerics.vectors cimport add_scaled, fill, set_scaled

# A whole Newton step suits large groups, and a short one the skew of small groups.
cdef double SHORT_STEP = 0.2


cdef class Logit:
    """One chain's coefficients; `shares` is a LogitShares of ``grouping/kernels``."""

    cdef Shares shares
    cdef Py_ssize_t size
    cdef const Py_ssize_t[::1] units
    cdef double[::1] coefficients, proposal, move  # (size,)
    cdef double[::1] gradient, factor  # whitened, and Cholesky's, where last measured
    cdef double[:, ::1] lanes          # (n_groups, BLOCK)

    def __init__(self, Shares shares not None, start, Py_ssize_t n_units):
        self.shares, self.size = shares, shares.n_params
        if (shares.n_units, shares.batch_size) != (n_units, BLOCK):
            raise ValueError("the shares do not match the units")
        self.coefficients = np.array(start, dtype=float).reshape(self.size)
        self.units = np.arange(n_units, dtype=np.intp)
        self.proposal, self.move, self.gradient = np.zeros((3, self.size))
        self.factor = np.zeros(self.size * self.size)
        self.lanes = np.zeros((shares.n_groups, BLOCK))
        shares.set_parameters(&self.coefficients[0])

    cdef Lanes log_shares(self, Py_ssize_t first) noexcept nogil:
        """Return those of the block of units from `first`."""
        cdef Py_ssize_t count = min(BLOCK, self.units.shape[0] - first)
        cdef Lanes block = Lanes(count, BLOCK, &self.units[first], &self.lanes[0, 0])
        self.shares.log_shares(block)
        return block

    cdef double measure(
        self, const double* point, const int* labels, QuadraticLoss loss
    ) noexcept nogil:
        """Return the log density plus that of a proposal's scale, at `point`."""
        cdef Py_ssize_t size = self.size, first = 0, g, i
        cdef double total = -self.shares.set_parameters(point)
        cdef Lanes block
        fill(&self.gradient[0], 0.0, size)
        fill(&self.factor[0], 0.0, size * size)
        while first < self.units.shape[0]:
            block = self.log_shares(first)
            for i in range(block.n):
                total += loss.mass(first + i) * self.lanes[labels[first + i], i]
            for g in range(self.shares.n_groups):
                for i in range(block.n):
                    self.lanes[g, i] = labels[first + i] == g
            self.shares.count(block, &self.gradient[0], &self.factor[0])
            first += BLOCK
        self.shares.finish(NULL, &self.gradient[0], &self.factor[0])
        cholesky(&self.factor[0], size)  # the prior makes it positive
        solve_lower(&self.factor[0], &self.gradient[0], size)
        set_scaled(&self.gradient[0], -1.0, &self.gradient[0], size)  # of the energy
        return total + 0.5 * cholesky_logdet(&self.factor[0], size)

    cdef void draw(self, State* state, QuadraticLoss loss) noexcept nogil:
        cdef Py_ssize_t size = self.size, j, k
        cdef double h = 1.0 if random_standard_uniform(state.rng) < 0.5 else SHORT_STEP
        cdef Step step = Step(h, sqrt(h * (2.0 - h)))
        cdef double* move = &self.move[0]
        cdef double gain = -self.measure(&self.coefficients[0], state.labels, loss)
        gain += displace(state, step, &self.gradient[0], size, move)
        solve_upper(&self.factor[0], move, size)
        set_scaled(&self.proposal[0], 1.0, &self.coefficients[0], size)
        add_scaled(&self.proposal[0], 1.0, move, size)

        gain += self.measure(&self.proposal[0], state.labels, loss)
        for j in range(size):  # whiten the move by the proposal's own factor
            move[j] *= self.factor[j * size + j]
            for k in range(j + 1, size):
                move[j] += self.factor[k * size + j] * move[k]
        gain -= reverse(step, &self.gradient[0], move, size)
        if gain > -random_standard_exponential(state.rng):
            set_scaled(&self.coefficients[0], 1.0, &self.proposal[0], size)
        self.shares.set_parameters(&self.coefficients[0])
