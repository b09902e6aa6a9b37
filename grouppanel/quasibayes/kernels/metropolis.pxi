# Adaptive Metropolis-Hastings steps for a loss that is not quadratic.
#
# A quadratic approximation to each unit's loss gives the precision H of the proposals;
# the true loss accepts or rejects them, so a poor approximation costs only time. With
# the energy's gradient g, a step of size h <= 1 proposes
#
#     x' ~ N(x - h H^-1 g, h (2 - h) H^-1),
#
# which is an exact draw when the loss is quadratic and h = 1. Without a gradient it is
# the random walk N(x, h H^-1). Step sizes adapt during burn-in only.
#
# Uses State and QuadraticLoss from quadratic.pxi.

import numpy as np

from libc.math cimport exp, sqrt
from libc.string cimport memcpy
from numpy.random.c_distributions cimport (
    random_standard_exponential,
    random_standard_normal,
    random_standard_uniform,
)

from grouppanel.numerics.cholesky cimport solve_lower, solve_upper
from grouppanel.numerics.vectors cimport add_scaled, dot, fill, set_scaled


cdef struct Step:
    double drift
    double spread


cdef enum:
    # Far from the mode a Newton step cannot be reversed, so Hastings' ratio refuses
    # it. The first sweeps of burn-in take any step downhill.
    GREEDY_SWEEPS = 20


cdef double displace(
    State* state, Step step, const double* gradient, Py_ssize_t n, double* out
) noexcept nogil:
    """Draw a whitened displacement; return minus its log density."""
    cdef double noise, total = 0.0
    cdef Py_ssize_t j
    for j in range(n):
        noise = random_standard_normal(state.rng)
        out[j] = step.spread * noise - step.drift * gradient[j]
        total += noise * noise
    return 0.5 * total


cdef double reverse(
    Step step, const double* gradient, const double* displacement, Py_ssize_t n
) noexcept nogil:
    """Return minus the log density of undoing a whitened displacement."""
    cdef double noise, total = 0.0
    cdef Py_ssize_t j
    for j in range(n):
        noise = (step.drift * gradient[j] - displacement[j]) / step.spread
        total += noise * noise
    return 0.5 * total


cdef class MetropolisLoss(QuadraticLoss):
    """A loss whose `measure` is exact; the cross-products only approximate it."""

    cdef bint has_gradient
    cdef Py_ssize_t n_tuned
    cdef double group_step, common_step
    # (n_slots, 1 + dim + p): each group's loss, then its gradient in b and c
    cdef double[:, ::1] terms, proposed_terms
    cdef double[:, ::1] proposal, displacement             # (n_slots, dim)
    cdef double[::1] proposed_common, common_displacement  # (p,)
    cdef double[::1] gradient, common_gradient             # (dim,) and (p,), whitened
    cdef double[::1] forward  # (n_slots,): minus the log density of each proposal

    def __init__(self, prior, n_slots, products, bint has_gradient):
        QuadraticLoss.__init__(self, prior, n_slots, products)
        dim, width = self.dim, self.width
        self.has_gradient, self.is_approximate = has_gradient, True
        self.group_step = 1.0 if has_gradient else 5.6 / dim
        self.common_step = 1.0 if has_gradient else 5.6 / max(width - 1, 1)
        self.terms, self.proposed_terms = np.zeros((2, n_slots, dim + width))
        self.proposal, self.displacement = np.zeros((2, n_slots, dim))
        self.proposed_common, self.common_displacement = np.zeros((2, width))
        self.gradient, self.common_gradient = np.zeros(dim), np.zeros(width)
        self.forward = np.zeros(n_slots)

    cdef int measure(
        self, State* state, const double* effects, const double* common, double* terms
    ) except -1 nogil:
        """Write each slot's loss and gradient, at the labels in `state`."""
        raise NotImplementedError

    cdef int draw_coefficients(self, State* state, bint tuning) except -1 nogil:
        cdef Py_ssize_t g
        self.factorise(state)
        self.measure(state, state.effects, state.common, &self.terms[0, 0])
        self.move_groups(state, tuning)
        if self.width > 1:
            self.move_common(state, tuning)
        self.n_tuned += tuning
        self.total = 0.0
        for g in range(state.n_groups):
            self.total += self.terms[state.slots[g], 0]
        return 0

    cdef Step choose_step(self, State* state, double size) noexcept nogil:
        # An occasional short step frees a group whose curvature H understates.
        if random_standard_uniform(state.rng) < 0.1:
            size *= 0.05
        if self.has_gradient:
            return Step(size, sqrt(size * (2.0 - size)))
        return Step(0.0, sqrt(size))

    cdef double tuned(self, double size, double accepted) noexcept nogil:
        cdef double wanted = 0.65 if self.has_gradient else 0.35
        size *= exp(2.0 * (accepted - wanted) / sqrt(self.n_tuned + 4.0))
        return min(size, 1.0) if self.has_gradient else size

    cdef bint accepts(
        self, State* state, double decrease, double correction, bint tuning
    ) noexcept nogil:
        if tuning and self.n_tuned < GREEDY_SWEEPS and decrease > 0.0:
            return True
        return decrease + correction > -random_standard_exponential(state.rng)

    cdef double group_energy(
        self,
        const State* state,
        int slot,
        const double* effects,
        const double* common,
        const double* terms,
    ) noexcept nogil:
        """Return a group's minus log density, and whiten its `gradient` in b."""
        cdef const double* group = effects + slot * self.dim
        cdef Py_ssize_t j
        terms += slot * (self.dim + self.width)
        for j in range(self.dim):
            self.gradient[j] = (
                state.rate * terms[1 + j] + self.prior.gradient(j, group, common)
            )
        solve_lower(&self.factors[slot, 0], &self.gradient[0], self.dim)
        return state.rate * terms[0] - self.prior.log_density(group, common)

    cdef double common_energy(
        self, State* state, const double* effects, const double* common, double* terms
    ) noexcept nogil:
        """Return the whole energy, and fill `common_gradient`."""
        cdef Py_ssize_t g, j, dim = self.dim, p = self.width - 1
        cdef int slot
        cdef double energy = 0.5 * self.prior.common_precision * dot(common, common, p)
        set_scaled(&self.common_gradient[0], self.prior.common_precision, common, p)
        for g in range(state.n_groups):
            slot = state.slots[g]
            energy += self.group_energy(state, slot, effects, common, terms)
            for j in range(p):
                self.common_gradient[j] += (
                    state.rate * terms[slot * (dim + p + 1) + 1 + dim + j]
                    + self.prior.gradient(dim + j, effects + slot * dim, common)
                    - dot(&self.solved[slot, j, 0], &self.gradient[0], dim)
                )
        solve_lower(&self.schur[0], &self.common_gradient[0], p)
        return energy

    cdef int move_groups(self, State* state, bint tuning) except -1 nogil:
        """Propose for all groups at once, and accept or reject each by itself."""
        cdef Step step = self.choose_step(state, self.group_step)
        cdef Py_ssize_t g, dim = self.dim, n_tried = 0, n_accepted = 0
        cdef int slot
        cdef double decrease, correction
        cdef const double* common = state.common
        cdef double* terms = &self.terms[0, 0]
        cdef double* proposed_terms = &self.proposed_terms[0, 0]
        cdef double* proposal = &self.proposal[0, 0]
        cdef double* shift
        for g in range(state.n_groups):
            slot = state.slots[g]
            shift = &self.displacement[slot, 0]
            self.group_energy(state, slot, state.effects, common, terms)
            self.forward[slot] = displace(state, step, &self.gradient[0], dim, shift)
            memcpy(proposal + slot * dim, shift, dim * sizeof(double))
            self.unwhiten_proposal(state, slot)
        self.measure(state, proposal, common, proposed_terms)

        for g in range(state.n_groups):
            slot = state.slots[g]
            if not state.sizes[slot]:
                self.prior.draw(common, state.rng, state.effects + slot * dim)
                continue
            decrease = self.group_energy(state, slot, state.effects, common, terms)
            decrease -= self.group_energy(state, slot, proposal, common, proposed_terms)
            correction = self.forward[slot] - reverse(
                step, &self.gradient[0], &self.displacement[slot, 0], dim
            )
            n_tried += 1
            if self.accepts(state, decrease, correction, tuning):
                n_accepted += 1
                self.accept_proposal(state, slot)
        if tuning:
            self.group_step = self.tuned(self.group_step, n_accepted / <double>n_tried)
        return 0

    cdef int move_common(self, State* state, bint tuning) except -1 nogil:
        """Move c, and carry each b along to where its conditional mean goes."""
        cdef Step step = self.choose_step(state, self.common_step)
        cdef Py_ssize_t g, k, dim = self.dim, p = self.width - 1
        cdef int slot
        cdef double* common = &self.proposed_common[0]
        cdef double* shift = &self.common_displacement[0]
        cdef double* gradient = &self.common_gradient[0]
        cdef double* proposal = &self.proposal[0, 0]
        cdef double* terms = &self.proposed_terms[0, 0]
        cdef double decrease = self.common_energy(
            state, state.effects, state.common, &self.terms[0, 0]
        )
        cdef double correction = displace(state, step, gradient, p, shift)
        memcpy(common, shift, p * sizeof(double))
        solve_upper(&self.schur[0], common, p)
        for g in range(state.n_groups):
            slot = state.slots[g]
            fill(proposal + slot * dim, 0.0, dim)
            for k in range(p):
                add_scaled(
                    proposal + slot * dim, -common[k], &self.solved[slot, k, 0], dim
                )
            self.unwhiten_proposal(state, slot)
        add_scaled(common, 1.0, state.common, p)

        self.measure(state, proposal, common, terms)
        decrease -= self.common_energy(state, proposal, common, terms)
        correction -= reverse(step, gradient, shift, p)
        cdef bint accepted = self.accepts(state, decrease, correction, tuning)
        if accepted:
            memcpy(state.common, common, p * sizeof(double))
            for g in range(state.n_groups):
                self.accept_proposal(state, state.slots[g])
        if tuning:
            self.common_step = self.tuned(self.common_step, accepted)
        return 0

    cdef void unwhiten_proposal(self, State* state, int slot) noexcept nogil:
        """Turn a whitened displacement in `proposal` into the effects it leads to."""
        cdef double* proposal = &self.proposal[slot, 0]
        solve_upper(&self.factors[slot, 0], proposal, self.dim)
        add_scaled(proposal, 1.0, state.effects + slot * self.dim, self.dim)

    cdef void accept_proposal(self, State* state, int slot) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            state.effects[slot * self.dim + j] = self.proposal[slot, j]
        for j in range(self.dim + self.width):
            self.terms[slot, j] = self.proposed_terms[slot, j]
