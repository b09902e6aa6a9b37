# The sampler for an unknown number of groups (Huang 2023, Algorithm 3).
#
# Partitions follow the mixture of finite mixtures of Miller and Harrison (2018):
# V(t) times the product over the t groups of Gamma(size + alpha) / Gamma(alpha). Units
# move one at a time by algorithm 8 of Neal (2000), except that the spare effects
# drawn from the prior serve one unit after another, so that their losses vectorise.
# Each sweep also tries to split one group or to merge two.
#
# A unit's draw waits on the last one's, through the groups' sizes. Rejection sampling
# removes most of that wait, and leaves the distribution of every draw as it is. A strip
# of units draws at once, as if each size were at a ceiling a little above it. A draw
# then stands with the chance that the true size bears to the ceiling; if it does not,
# the unit draws again on its own. When a size passes its ceiling, the units that are
# still to come in the strip draw under new ceilings.
#
# Uses BLOCK and Move from quadratic.pxi, Chain from chain.pxi, and all of weights.pxi.

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, lgamma, log, sqrt
from libc.string cimport memcpy
from numpy.random.c_distributions cimport (
    random_beta,
    random_interval,
    random_standard_exponential,
    random_standard_normal,
    random_standard_uniform,
)

from grouppanel.numerics.vectors cimport fast_exp, wide_void


cdef enum:
    UNITS_FOR_ONE_MORE = 64  # a ceiling is above its size by one, and one for so many

N_SPARE = SPARE

# The log length of the gap between the halves of a split is normal.
cdef double GAP_MEAN = -0.7, GAP_SD = 1.2

# In a spare's ceiling. Less could make a weight subnormal, which is slow.
cdef double LEAST_PRIOR = 1e-3


cdef struct Split:
    Py_ssize_t first_unit, second_unit  # one in each half
    int first_slot, second_slot  # the same slot while the group is whole
    double share  # of the first half
    double* whole
    double* first
    double* second


cdef wide_void weigh_halves(
    const double* gaps,  # IN (n,): the log likelihood in the first less in the second
    double share,
    Py_ssize_t n,
    double* stay,        # OUT (n,): the first's share times its likelihood, and
    double* leave,       # the second's, both over the greater likelihood
) noexcept nogil:
    cdef double ratio
    cdef Py_ssize_t i
    for i in range(n):
        ratio = fast_exp(-fabs(gaps[i]))
        stay[i] = share * (1.0 if gaps[i] > 0.0 else ratio)
        leave[i] = (1.0 - share) * (ratio if gaps[i] > 0.0 else 1.0)


cdef class MixtureChain(Chain):
    """A chain whose number of groups changes. Its loss needs N_SPARE further slots."""

    cdef const double[::1] log_v   # (max_groups + 2,): log V(t) from 0; -inf last
    cdef const double[::1] spread  # (dim,): each effect's scale, for proposing splits
    cdef double[::1] opening       # by number of other groups: the weight of each spare
    cdef double[:, ::1] halves     # (3, dim): the effects in a Split
    cdef double[::1] direction     # (dim,): in which a split moves them apart
    cdef unsigned char[::1] leaving  # (n_units,): bound for the second half
    cdef int[::1] ceilings         # by position: the sizes under which a strip drew
    cdef Move moves[BLOCK]         # in the open block, not yet told to the loss
    cdef Py_ssize_t n_moves
    cdef double gap_constant

    def __init__(self, loss, partitions, start, rate, rng, *, spread):
        cdef Py_ssize_t g
        self.n_spare = SPARE
        Chain.__init__(self, loss, partitions, start, rate, rng)
        log_v = partitions.log_v
        if self.loss.unit_weights is not None:
            raise ValueError("weights on the units need a fixed number of groups")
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
        self.ceilings = np.zeros(self.loss.n_slots, dtype=np.intc)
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
        cdef Py_ssize_t spare, slot
        self.split_or_merge()
        for spare in range(SPARE):
            self.draw_spare(spare)
        self.draw_labels_in_turn()
        for slot in range(self.loss.n_slots):  # `settle` keeps only the sizes
            self.masses[slot] = self.sizes[slot]
        return 0

    cdef int draw_block_in_turn(self) except -1 nogil:
        cdef Py_ssize_t column = 0, count = self.loss.count, first
        if self.has_graph:  # a neighbour's move would change the weights themselves
            return Chain.draw_block_in_turn(self)
        draw_uniforms(self.state.rng, count, self.uniforms)
        self.n_moves = 0
        while column < count:
            first = column - column % STRIP
            self.draw_under_ceilings(first)
            column = self.settle(column, min(first + STRIP, count))
        self.loss.move_units(self.loss.first // BLOCK, self.moves, self.n_moves)
        return 0

    cdef int draw_under_ceilings(self, Py_ssize_t first) except -1 nogil:
        """Draw the strip from column `first`, for units that are not alone."""
        cdef Py_ssize_t g, n = self.state.n_groups
        cdef double opening = self.opening[n]
        cdef int size
        for g in range(n):
            size = self.sizes[self.slots[g]]
            self.ceilings[g] = size + 1 + size // UNITS_FOR_ONE_MORE
            self.strip_priors[g] = <float>(self.ceilings[g] + self.concentration)
        if opening > 0.0:
            for g in range(n, n + SPARE):
                self.ceilings[g] = 0
                self.strip_priors[g] = <float>(opening + LEAST_PRIOR)
            n += SPARE
        self.weigh(n)
        self.draw_strip(first, n)
        return 0

    cdef Py_ssize_t settle(self, Py_ssize_t column, Py_ssize_t stop) except -1 nogil:
        """Take a strip's draws while its ceilings hold; return the next column."""
        while True:
            column = self.settle_plain(column, stop)
            if column == stop:
                return stop
            if not self.settle_one(column):
                return column + 1
            column += 1

    cdef Py_ssize_t settle_plain(
        self, Py_ssize_t column, Py_ssize_t stop
    ) noexcept nogil:
        """Take draws until one needs `settle_one`; return its column, or `stop`."""
        cdef int* labels = self.state.labels + self.loss.first
        cdef int* sizes = self.state.sizes
        cdef const int* slots = self.state.slots
        cdef const int* ceilings = &self.ceilings[0]
        cdef const Py_ssize_t* known = &self.known[self.loss.first]
        cdef Move* move = self.moves + self.n_moves
        cdef float concentration = <float>self.concentration
        cdef int drawn, slot, current, others, left
        while column < stop:
            drawn, current = self.drawn[column], labels[column]
            slot, left = slots[drawn], sizes[current] - 1
            others = sizes[slot] - (slot == current)
            if (
                not self.depths[column] - concentration < others
                or others >= ceilings[drawn]
                or left == 0
                or known[column] >= 0
            ):
                break
            sizes[current] = left
            sizes[slot], labels[column] = others + 1, slot
            move[0] = Move(<int>column, current, slot)
            move += slot != current  # no branch here, as none would be predicted
            column += 1
        self.n_moves = move - self.moves
        return column

    cdef int settle_one(self, Py_ssize_t column) except -1 nogil:
        """Settle any unit's draw; return whether the ceilings still hold."""
        cdef Py_ssize_t unit = self.loss.first + column, n_groups = self.state.n_groups
        cdef Py_ssize_t drawn = self.drawn[column]
        cdef int slot = self.slots[drawn], current = self.labels[unit]
        cdef double prior = self.sizes[slot] - (slot == current) + self.concentration
        if self.known[unit] >= 0:
            return True
        if drawn >= n_groups:
            prior = self.opening[n_groups]
        if self.sizes[current] == 1 or not self.depths[column] < prior:
            self.draw_label(unit, column)
        elif drawn >= n_groups:
            self.open(unit, drawn)
        elif slot != current:
            self.relabel(unit, slot)
        return self.n_weighed > 0 and (
            self.sizes[self.labels[unit]]
            <= self.ceilings[self.position(self.labels[unit])]
        )

    cdef void open(self, Py_ssize_t unit, Py_ssize_t spare) noexcept nogil:
        """Make a new group of a unit and the spare at a position."""
        self.relabel(unit, self.slots[spare])
        self.swap(spare, self.state.n_groups)
        self.state.n_groups += 1
        self.draw_spare(SPARE - 1)
        self.n_weighed = 0

    cdef int draw_label(self, Py_ssize_t unit, Py_ssize_t column) except -1 nogil:
        cdef int slot, current = self.labels[unit]
        cdef Py_ssize_t g, chosen, displaced = 0, n_groups = self.state.n_groups
        cdef bint alone = self.sizes[current] == 1 and current >= self.n_known
        cdef double opening = self.opening[n_groups - alone]
        cdef Py_ssize_t n = n_groups + (SPARE if opening > 0.0 else 0)
        self.weigh(n)
        for g in range(n_groups):
            slot = self.slots[g]
            self.priors[g] = self.sizes[slot] - (slot == current) + self.concentration
        for g in range(n_groups, n_groups + SPARE):
            self.priors[g] = opening
        if alone:  # its group's effects stand in for one of the spares
            displaced = n_groups + random_interval(self.state.rng, SPARE - 1)
            self.priors[self.position(current)], self.priors[displaced] = opening, 0.0

        chosen = self.choose(unit, column, n)
        if self.slots[chosen] == current:
            return 0
        if chosen >= n_groups and not alone:
            self.open(unit, chosen)
            return 0
        self.relabel(unit, self.slots[chosen])
        if alone:
            self.n_weighed = 0
            if chosen >= n_groups:
                self.swap(chosen, self.position(current))
            else:
                self.close(current)
                self.swap(displaced, n_groups + SPARE - 1)
        return 0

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
        cdef double gap, length, odds, squares = 0.0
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
        odds = self.log_prior_odds(split, n_groups) + self.log_gain(split, False)
        if not self.accepts(odds):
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
        cdef double greatest_gain = (
            random_standard_exponential(self.state.rng)
            - self.log_prior_odds(split, self.state.n_groups - 1)
        )
        if self.least_log_gain(split) > greatest_gain:
            return 0
        if not self.log_gain(split, allocate=False) < greatest_gain:
            return 0
        memcpy(split.first, split.whole, self.dim * sizeof(double))
        for i in range(self.loss.n_units):
            if self.labels[i] == split.second_slot:
                self.relabel(i, split.first_slot)
        self.close(split.second_slot)
        return 0

    cdef double log_prior_odds(
        self, const Split* split, Py_ssize_t n_when_whole
    ) noexcept nogil:
        """Return the split's log acceptance ratio, less its `log_gain`."""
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
        )

    cdef double least_log_gain(self, const Split* split) noexcept nogil:
        """Return a bound on two groups' `log_gain` that needs no pass over the units.

        The gain sums over all allocations to the halves, and this is the present one's
        term. It refuses most merges.
        """
        cdef const double* common = self.state.common
        cdef int first = split.first_slot, second = split.second_slot
        if self.loss.is_approximate:
            return -INFINITY
        cdef double saved = (
            self.loss.group_loss(first, split.whole, common)
            - self.loss.group_loss(first, split.first, common)
            + self.loss.group_loss(second, split.whole, common)
            - self.loss.group_loss(second, split.second, common)
        )
        return (
            self.state.rate * saved
            + (self.sizes[first] - 1) * log(split.share)
            + (self.sizes[second] - 1) * log(1.0 - split.share)
        )

    cdef double log_gain(self, const Split* split, bint allocate) except? -1 nogil:
        """Return the log quasi-likelihood of the halves' mixture over the whole's.

        To `allocate` is to draw each unit's half as well, into `leaving`.
        """
        cdef double whole[BLOCK]
        cdef double first[BLOCK]
        cdef double second[BLOCK]
        cdef double gaps[BLOCK]
        cdef double stay[BLOCK]
        cdef double leave[BLOCK]
        cdef int members[BLOCK]
        cdef double rate = self.state.rate, total = 0.0, product = 1.0, gap, chance
        cdef Py_ssize_t block, n, k, i, unit
        for block in range(self.loss.n_blocks):
            self.loss.open_block(block, self.state.common)
            self.loss.evaluate(split.whole, whole)
            self.loss.evaluate(split.first, first)
            self.loss.evaluate(split.second, second)
            n = self.list_members(split, members)
            for k in range(n):
                i = members[k]
                unit, gap = self.loss.first + i, rate * (second[i] - first[i])
                # The pair is in its halves by choice, so the shares below must cancel.
                if unit == split.second_unit:
                    total += rate * (whole[i] - second[i]) - log(1.0 - split.share)
                    gap = -INFINITY
                elif unit == split.first_unit or self.known[unit] >= 0:
                    total += rate * (whole[i] - first[i])
                    total -= log(split.share) if unit == split.first_unit else 0.0
                    gap = INFINITY
                else:
                    total += rate * (whole[i] - min(first[i], second[i]))
                gaps[k] = gap
            weigh_halves(gaps, split.share, n, stay, leave)
            for k in range(n):
                product *= stay[k] + leave[k]
                if product < 1e-200:  # one logarithm serves many units
                    total, product = total + log(product), 1.0
            for k in range(n if allocate else 0):
                chance = leave[k] / (stay[k] + leave[k])
                self.leaving[self.loss.first + members[k]] = (
                    1.0 - random_standard_uniform(self.state.rng) <= chance
                )
        return total + log(product)

    cdef Py_ssize_t list_members(self, const Split* split, int* out) noexcept nogil:
        """List the open block's columns that are in either half; return how many."""
        cdef const int* labels = self.state.labels + self.loss.first
        cdef int first = split.first_slot, second = split.second_slot
        cdef Py_ssize_t i, n = 0
        for i in range(self.loss.count):  # no branch here, as none would be predicted
            out[n] = <int>i
            n += (labels[i] == first) | (labels[i] == second)
        return n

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
