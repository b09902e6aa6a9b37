# The sampler for an unknown number of groups (Huang 2023, Algorithm 3).
#
# Partitions follow the mixture of finite mixtures of Miller and Harrison (2018):
# V(t) times the product over the t groups of Gamma(size + alpha) / Gamma(alpha). Units
# move one at a time by algorithm 8 of Neal (2000), except that the spare effects
# drawn from the prior serve one unit after another, so that their losses vectorise.
# Each sweep also tries to split one group or to merge two.
#
# Uses BLOCK from quadratic.pxi, and Chain from chain.pxi.

import numpy as np

from libc.math cimport M_PI, exp, fabs, lgamma, log, sqrt
from libc.string cimport memcpy
from numpy.random.c_distributions cimport (
    random_beta,
    random_interval,
    random_standard_exponential,
    random_standard_normal,
    random_standard_uniform,
)

from grouppanel.numerics.vectors cimport fast_exp


cdef enum:
    SPARE = 2  # the slides' H

N_SPARE = SPARE

# The log length of the gap between the halves of a split is normal.
cdef double GAP_MEAN = -0.7, GAP_SD = 1.2


cdef struct Split:
    Py_ssize_t first_unit, second_unit  # one in each half
    int first_slot, second_slot  # the same slot while the group is whole
    double share  # of the first half
    double* whole
    double* first
    double* second


cdef class MixtureChain(Chain):
    """A chain whose number of groups changes. Its loss needs N_SPARE further slots."""

    cdef const double[::1] log_v   # (max_groups + 2,): log V(t) from 0; -inf last
    cdef const double[::1] spread  # (dim,): each effect's scale, for proposing splits
    cdef double[::1] opening       # by number of other groups: the weight of each spare
    cdef double[:, ::1] halves     # (3, dim): the effects in a Split
    cdef double[::1] direction     # (dim,): in which a split moves them apart
    cdef unsigned char[::1] leaving  # (n_units,): bound for the second half
    cdef double gap_constant

    def __init__(self, loss, partitions, start, rate, rng, *, spread):
        cdef Py_ssize_t g
        self.n_spare = SPARE
        Chain.__init__(self, loss, partitions, start, rate, rng)
        log_v = partitions.log_v
        if (
            (len(log_v), len(spread)) != (self.max_groups + 2, self.dim)
            or log_v[self.max_groups + 1] != -np.inf
            or not np.isfinite(log_v[:self.max_groups + 1]).all()
        ):
            raise ValueError("the prior on partitions does not match the loss")
        self.log_v, self.spread = log_v, spread
        self.opening = np.exp(np.diff(log_v)) * self.concentration / SPARE
        self.halves, self.direction = np.zeros((3, self.dim)), np.zeros(self.dim)
        self.leaving = np.zeros(self.loss.n_units, dtype=np.uint8)
        self.gap_constant = (
            lgamma(0.5 * self.dim)
            - log(2.0 * GAP_SD * sqrt(2.0 * M_PI))
            - 0.5 * self.dim * log(M_PI)
            - np.log(spread).sum()
        )
        for g in reversed(range(self.n_known, self.state.n_groups)):
            if not self.sizes[g]:
                self.close(<int>g)

    cdef inline void swap(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        self.slots[a], self.slots[b] = self.slots[b], self.slots[a]

    cdef inline Py_ssize_t position(self, int slot) noexcept nogil:
        cdef Py_ssize_t g = 0
        while self.slots[g] != slot:
            g += 1
        return g

    cdef void close(self, int slot) noexcept nogil:
        """Make an emptied group the first of the spares."""
        self.state.n_groups -= 1
        self.swap(self.position(slot), self.state.n_groups)

    cdef void draw_spare(self, Py_ssize_t spare) noexcept nogil:
        cdef int slot = self.slots[self.state.n_groups + spare]
        self.loss.prior.draw(self.state.common, self.state.rng, &self.effects[slot, 0])

    cdef int draw_labels(self) except -1 nogil:
        cdef Py_ssize_t spare
        self.split_or_merge()
        for spare in range(SPARE):
            self.draw_spare(spare)
        return self.draw_labels_in_turn()

    cdef bint draw_label(self, Py_ssize_t unit, Py_ssize_t column) noexcept nogil:
        cdef int slot, current = self.labels[unit]
        cdef Py_ssize_t g, chosen, displaced = 0, n_groups = self.state.n_groups
        cdef bint alone = self.sizes[current] == 1 and current >= self.n_known
        cdef double opening = self.opening[n_groups - alone]
        for g in range(n_groups):
            slot = self.slots[g]
            self.priors[g] = self.sizes[slot] - (slot == current) + self.concentration
        for g in range(n_groups, n_groups + SPARE):
            self.priors[g] = opening
        if alone:  # its group's effects stand in for one of the spares
            displaced = n_groups + random_interval(self.state.rng, SPARE - 1)
            self.priors[self.position(current)], self.priors[displaced] = opening, 0.0

        chosen = self.choose(unit, column, n_groups + SPARE)
        if self.slots[chosen] == current or (chosen >= n_groups and opening == 0.0):
            return False
        self.relabel(unit, self.slots[chosen])
        if alone and chosen >= n_groups:
            self.swap(chosen, self.position(current))
        elif alone:
            self.close(current)
            self.swap(displaced, n_groups + SPARE - 1)
        elif chosen >= n_groups:
            self.swap(chosen, n_groups)
            self.state.n_groups += 1
            self.draw_spare(SPARE - 1)
        return alone or chosen >= n_groups

    cdef int split_or_merge(self) except -1 nogil:
        """Pick two units: split their group if they share one, or else merge theirs.

        A split moves the halves apart about their weighted mean, and allocates the
        units by their losses. It needs no conjugacy, and the allocation's probability
        cancels from the ratio.
        """
        cdef Py_ssize_t n_units = self.loss.n_units
        cdef Split split
        if n_units < 2:
            return 0
        split.first_unit = random_interval(self.state.rng, n_units - 1)
        split.second_unit = random_interval(self.state.rng, n_units - 2)
        split.second_unit += split.second_unit >= split.first_unit
        split.first_slot = self.labels[split.first_unit]
        split.second_slot = self.labels[split.second_unit]
        split.whole, split.first = &self.halves[0, 0], &self.halves[1, 0]
        split.second = &self.halves[2, 0]
        if split.first_slot != split.second_slot:
            if split.second_slot >= self.n_known:
                self.try_merge(&split)
        elif self.state.n_groups < self.max_groups:
            if self.known[split.second_unit] < 0:
                self.try_split(&split)
        return 0

    cdef inline bint accepts(self, double log_ratio) noexcept nogil:
        return log_ratio > -random_standard_exponential(self.state.rng)

    cdef int try_split(self, Split* split) except -1 nogil:
        cdef Py_ssize_t i, j, n_groups = self.state.n_groups, dim = self.dim
        cdef double* group = &self.effects[split.first_slot, 0]
        cdef double gap, length, squares = 0.0
        cdef int opened = self.slots[n_groups]
        split.share = random_standard_uniform(self.state.rng)
        for j in range(dim):
            self.direction[j] = random_standard_normal(self.state.rng)
            squares += self.direction[j] * self.direction[j]
        length = exp(GAP_MEAN + GAP_SD * random_standard_normal(self.state.rng))
        for j in range(dim):
            gap = self.direction[j] * (length / sqrt(squares)) * self.spread[j]
            split.whole[j] = group[j]
            split.first[j] = group[j] + (1.0 - split.share) * gap
            split.second[j] = group[j] - split.share * gap
        if not self.accepts(self.log_odds(split, n_groups)):
            return 0
        self.log_gain(split, allocate=True)
        if not self.accepts(-self.cut_strength(split)):
            return 0
        memcpy(group, split.first, dim * sizeof(double))
        memcpy(&self.effects[opened, 0], split.second, dim * sizeof(double))
        self.state.n_groups += 1
        for i in range(self.loss.n_units):
            if self.labels[i] == split.first_slot and self.leaving[i]:
                self.relabel(i, opened)
        return 0

    cdef int try_merge(self, Split* split) except -1 nogil:
        cdef Py_ssize_t i, j
        split.first = &self.effects[split.first_slot, 0]
        split.second = &self.effects[split.second_slot, 0]
        split.share = random_beta(
            self.state.rng,
            self.sizes[split.first_slot] + self.concentration,
            self.sizes[split.second_slot] + self.concentration,
        )
        for j in range(self.dim):
            split.whole[j] = (
                split.share * split.first[j] + (1.0 - split.share) * split.second[j]
            )
        # Joining two groups cuts no edge, so the graph never refuses it.
        if not self.accepts(-self.log_odds(split, self.state.n_groups - 1)):
            return 0
        memcpy(split.first, split.whole, self.dim * sizeof(double))
        for i in range(self.loss.n_units):
            if self.labels[i] == split.second_slot:
                self.relabel(i, split.first_slot)
        self.close(split.second_slot)
        return 0

    cdef double log_odds(
        self, const Split* split, Py_ssize_t n_when_whole
    ) except? -1 nogil:
        """Return the split's log acceptance ratio."""
        cdef const double* common = self.state.common
        cdef double alpha = self.concentration, gap, squared_length = 0.0
        cdef Py_ssize_t j, size = self.sizes[split.first_slot]
        if split.second_slot != split.first_slot:
            size += self.sizes[split.second_slot]
        for j in range(self.dim):
            gap = (split.first[j] - split.second[j]) / self.spread[j]
            squared_length += gap * gap
        cdef double log_length = 0.5 * log(squared_length)
        cdef double z = (log_length - GAP_MEAN) / GAP_SD
        return (
            self.log_v[n_when_whole + 1] - self.log_v[n_when_whole]
            + lgamma(size + 2.0 * alpha) - lgamma(size + alpha) - lgamma(alpha)
            + alpha * log(split.share * (1.0 - split.share))
            + self.loss.prior.log_density(split.first, common)
            + self.loss.prior.log_density(split.second, common)
            - self.loss.prior.log_density(split.whole, common)
            - (self.gap_constant - 0.5 * z * z - self.dim * log_length)
            + self.log_gain(split, allocate=False)
        )

    cdef double log_gain(self, const Split* split, bint allocate) except? -1 nogil:
        """Return the log quasi-likelihood of the halves' mixture over the whole's.

        To `allocate` is to draw each unit's half as well, into `leaving`.
        """
        cdef double whole[BLOCK]
        cdef double first[BLOCK]
        cdef double second[BLOCK]
        cdef double rate = self.state.rate, share = split.share
        cdef double total = 0.0, product = 1.0, ratio, stay, leave, uniform
        cdef Py_ssize_t block, i, unit
        cdef int slot
        for block in range(self.loss.n_blocks):
            self.loss.open_block(block, self.state.common)
            self.loss.evaluate(split.whole, whole)
            self.loss.evaluate(split.first, first)
            self.loss.evaluate(split.second, second)
            for i in range(self.loss.count):
                unit = self.loss.first + i
                slot = self.labels[unit]
                if slot != split.first_slot and slot != split.second_slot:
                    continue
                if unit == split.second_unit:
                    total += rate * (whole[i] - second[i])
                    self.leaving[unit] = True
                elif unit == split.first_unit or self.known[unit] >= 0:
                    total += rate * (whole[i] - first[i])
                    product *= 1.0 if unit == split.first_unit else share
                    self.leaving[unit] = False
                else:
                    total += rate * (whole[i] - min(first[i], second[i]))
                    ratio = fast_exp(-rate * fabs(first[i] - second[i]))
                    stay = share * (1.0 if first[i] < second[i] else ratio)
                    leave = (1.0 - share) * (ratio if first[i] < second[i] else 1.0)
                    product *= stay + leave
                    if allocate:
                        uniform = random_standard_uniform(self.state.rng)
                        self.leaving[unit] = uniform * (stay + leave) < leave
                if product < 1e-200:  # one logarithm serves many units
                    total, product = total + log(product), 1.0
        return total + log(product)

    cdef double cut_strength(self, const Split* split) noexcept nogil:
        """Return the strength of the edges that an allocated split would cut."""
        cdef double total = 0.0
        cdef Py_ssize_t unit, edge, other
        cdef int slot = split.first_slot
        for unit in range(self.loss.n_units if self.has_graph else 0):
            if self.labels[unit] == slot and self.leaving[unit]:
                for edge in range(self.edge_starts[unit], self.edge_starts[unit + 1]):
                    other = self.neighbours[edge]
                    if self.labels[other] == slot and not self.leaving[other]:
                        total += self.strengths[edge]
        return total
