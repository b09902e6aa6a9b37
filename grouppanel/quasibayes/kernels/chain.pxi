# The blocked Gibbs sampler for a given number of groups (Huang 2023, Algorithm 1).
#
# A sampling weight makes a unit stand for so many copies. They all count in the shares
# and the coefficients, and one copy's draw of a group serves them all.
#
# Uses BLOCK, Move, State and QuadraticLoss from quadratic.pxi, Logit from logit.pxi,
# and all of weights.pxi.

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, M_LOG2E, log
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport random_standard_gamma

from grouppanel.grouping.kernels._shares cimport Lanes
from grouppanel.numerics.vectors cimport add_scaled
from grouppanel.numerics.work cimport count_work


cdef enum:
    SWEEPS_BETWEEN_RECOUNTS = 1000  # bounds the rounding in a loss's running sums


cdef class Chain:
    """One Markov chain. It owns its `loss`, and draws from `rng` alone.

    `partitions` is a PartitionPrior of ``solver/priors.py``, and `start` a Start of
    ``solver/chains.py``, given which the first labels are drawn.
    """

    cdef QuadraticLoss loss
    cdef object rng
    cdef Py_ssize_t max_groups, dim, n_spare, n_sweeps, work_done

    cdef State state  # points into the next three lines
    cdef double[:, ::1] effects
    cdef double[::1] common
    cdef int[::1] labels, sizes, slots

    cdef double[::1] masses  # (n_slots,): `sizes`, with the units' weights
    cdef double concentration
    cdef Logit logit  # None if the shares are Dirichlet
    cdef Py_ssize_t n_known
    cdef const Py_ssize_t[::1] known  # (n_units,)
    cdef bint has_graph
    cdef const Py_ssize_t[::1] edge_starts, neighbours  # the graph by compressed rows
    cdef const double[::1] strengths

    # Scratch for the open block, by position in `slots`.
    cdef double[:, ::1] losses   # (n_slots, BLOCK)
    cdef float[:, ::1] relative  # likewise: the likelihood over that at the `least`
    cdef Py_ssize_t n_weighed    # the rows of those two that are up to date
    cdef double least[BLOCK]     # each unit's loss in its best group
    cdef float[::1] strip_priors
    cdef float uniforms[BLOCK]   # these three as in `draw_strip`
    cdef int drawn[BLOCK]
    cdef float depths[BLOCK]

    cdef double[::1] log_shares, priors, partial_sums
    cdef double[::1] with_edges  # by slot: one unit's log weights, with its edges

    def __init__(self, QuadraticLoss loss not None, partitions, start, rate, rng):
        n_groups, n_slots, p = len(start.shares), loss.n_slots, loss.width - 1
        self.loss, self.rng, self.dim = loss, rng, loss.dim
        self.max_groups = n_slots - self.n_spare
        self.concentration = partitions.concentration
        self.known, self.n_known = partitions.known, partitions.n_known
        if (
            not max(self.n_known, 1) <= n_groups <= self.max_groups <= MOST_GROUPS
            or (n_groups < n_slots and not self.n_spare)
            or start.effects.shape != (n_groups, self.dim)
            or start.common.shape != (p,)
            or len(self.known) != loss.n_units
            or partitions.known.max() >= self.n_known
        ):
            raise ValueError("the start does not match the loss")
        if partitions.graph is not None:
            self.read_graph(partitions.graph)
        if partitions.terms is not None:
            if self.has_graph or self.n_spare:
                raise ValueError("a logit needs a fixed number of groups, and no graph")
            shares, coefficients = partitions.logit(start, BLOCK)
            self.logit = Logit(shares, coefficients, loss.n_units)
            if self.logit.shares.n_groups != n_groups:
                raise ValueError("the logit does not match the start")

        effects = np.zeros((n_slots, self.dim))
        effects[:n_groups] = start.effects
        self.effects = effects
        self.common = np.append(start.common, 0.0)  # never empty, so it has an address
        self.labels = np.zeros(loss.n_units, dtype=np.intc)
        self.sizes = np.zeros(n_slots, dtype=np.intc)
        self.sizes[0] = <int>loss.n_units  # until the first labels are drawn
        self.masses = np.array(self.sizes, dtype=float)
        if loss.unit_weights is not None:
            self.masses[0] = np.sum(loss.unit_weights)
        self.slots = np.arange(n_slots, dtype=np.intc)
        self.state = State(
            rate=rate,
            effects=&self.effects[0, 0],
            common=&self.common[0],
            labels=&self.labels[0],
            sizes=&self.sizes[0],
            slots=&self.slots[0],
            n_groups=n_groups,
            rng=<bitgen_t*>PyCapsule_GetPointer(
                rng.bit_generator.capsule, "BitGenerator"
            ),
        )
        self.losses = np.zeros((n_slots, BLOCK))
        self.relative = np.zeros((n_slots, BLOCK), np.float32)
        self.strip_priors = np.ones(n_slots, np.float32)
        self.log_shares, self.priors, self.partial_sums = np.zeros((3, n_slots))
        self.with_edges = np.zeros(n_slots)
        for g in range(n_groups if self.logit is None else 0):
            self.log_shares[g] = log(start.shares[g])
        with nogil:
            self.draw_labels_together()

    cdef int read_graph(self, graph) except -1:
        graph.check_format()
        if graph.format != "csr" or graph.shape != (self.loss.n_units,) * 2:
            raise ValueError("the graph does not match the units")
        self.edge_starts = np.asarray(graph.indptr, np.intp)
        self.neighbours = np.asarray(graph.indices, np.intp)
        self.strengths, self.has_graph = graph.data, True
        return 0

    def current_labels(self):
        """Return each unit's group, numbered as in the latest draw."""
        return np.argsort(self.slots)[np.asarray(self.labels)]

    def run(
        self,
        Py_ssize_t n,
        Py_ssize_t thin,
        Py_ssize_t work,               # the operations in a sweep
        bint tuning,
        unsigned char[:, ::1] labels,  # OUT (n, n_units), or None
    ):
        """Return the fields of n Draws, each `thin` sweeps after the last."""
        cdef Py_ssize_t _, g, i, m, p = self.loss.width - 1, n_units = self.loss.n_units
        cdef bint with_labels = labels is not None
        if with_labels and np.shape(labels) != (n, n_units):
            raise ValueError("the labels do not match the chain")
        cdef double[:, ::1] common = np.empty((n, p))
        cdef double[:, :, ::1] effects = np.zeros((n, self.max_groups, self.dim))
        cdef double[:, ::1] masses = np.zeros((n, self.max_groups))
        cdef int[::1] n_groups = np.empty(n, dtype=np.intc)
        cdef double[::1] losses = np.empty(n)
        cdef unsigned char[::1] positions = np.empty(self.loss.n_slots, dtype=np.uint8)
        cdef Py_ssize_t n_logit = 0 if self.logit is None else self.logit.size
        cdef double[:, ::1] logit = np.empty((n, n_logit))
        cdef int slot
        with nogil:
            for m in range(n):
                for _ in range(thin):
                    count_work(&self.work_done, work)
                    self.sweep(tuning)
                n_groups[m], losses[m] = <int>self.state.n_groups, self.loss.total
                for i in range(p):
                    common[m, i] = self.common[i]
                for i in range(n_logit):
                    logit[m, i] = self.logit.coefficients[i]
                for g in range(self.state.n_groups):
                    slot = self.slots[g]
                    positions[slot], masses[m, g] = <unsigned char>g, self.masses[slot]
                    for i in range(self.dim):
                        effects[m, g, i] = self.effects[slot, i]
                if with_labels:
                    for i in range(n_units):
                        labels[m, i] = positions[self.state.labels[i]]
        logits = logit.base.reshape(n, self.max_groups, n_logit // self.max_groups)
        sizes = masses.base
        if self.loss.unit_weights is None:
            sizes = sizes.astype(np.intc)
        return common.base, effects.base, sizes, n_groups.base, losses.base, logits

    cdef int sweep(self, bint tuning) except -1 nogil:
        if self.n_sweeps % SWEEPS_BETWEEN_RECOUNTS == 0:
            self.loss.recount(self.state.labels)
        self.n_sweeps += 1
        self.draw_labels()
        return self.loss.draw_coefficients(&self.state, tuning)

    cdef int draw_labels(self) except -1 nogil:
        cdef Py_ssize_t g
        cdef double shape
        if self.has_graph:
            return self.draw_labels_in_turn()
        if self.logit is not None:
            self.logit.draw(&self.state, self.loss)
            return self.draw_labels_together()
        # The slides integrate the Dirichlet shares out. Drawing them instead leaves
        # the posterior as it is, and makes the units independent, so loops vectorise.
        for g in range(self.state.n_groups):
            shape = self.masses[g] + self.concentration
            self.log_shares[g] = log(random_standard_gamma(self.state.rng, shape))
        return self.draw_labels_together()

    cdef void relabel(self, Py_ssize_t unit, int slot) noexcept nogil:
        cdef Move move = Move(<int>(unit % BLOCK), self.labels[unit], slot)
        self.loss.move_units(unit // BLOCK, &move, 1)
        self.count_move(unit, slot)

    cdef inline void count_move(self, Py_ssize_t unit, int slot) noexcept nogil:
        """Relabel a unit, but for the loss's sums."""
        cdef int source = self.labels[unit]
        cdef double mass = self.loss.mass(unit)
        self.sizes[source] -= 1
        self.sizes[slot] += 1
        self.masses[slot] += mass
        self.masses[source] = self.masses[source] - mass if self.sizes[source] else 0.0
        self.labels[unit] = slot

    cdef int evaluate(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Fill some rows of `losses`."""
        cdef Py_ssize_t g
        for g in range(first, stop):
            self.loss.evaluate(&self.effects[self.slots[g], 0], &self.losses[g, 0])
        return 0

    cdef void compare(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Fill some rows of `relative`, from those of `losses`."""
        cdef Py_ssize_t count = self.loss.count
        if first == 0:
            find_least(&self.losses[0, 0], self.state.n_groups, count, self.least)
        exponentiate(
            &self.losses[first, 0], self.least, self.state.rate, stop - first, count,
            &self.relative[first, 0],
        )

    cdef inline int weigh(self, Py_ssize_t n) except -1 nogil:
        """Bring the first `n` rows up to date: the groups', and then any spares'."""
        if self.n_weighed < n:
            self.evaluate(self.n_weighed, n)
            self.compare(self.n_weighed, n)
            self.n_weighed = n
        return 0

    cdef inline void draw_strip(self, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
        """Draw among `n` positions, given `strip_priors`, from column `first` on."""
        draw_strip(
            &self.relative[0, first], &self.strip_priors[0], self.uniforms + first, n,
            self.drawn + first, self.depths + first,
        )

    cdef int draw_labels_together(self) except -1 nogil:
        """Draw the labels given `log_shares`, while each group is in its own slot."""
        cdef Move moves[BLOCK]
        cdef int* drawn = self.drawn
        cdef int* labels = self.state.labels
        cdef Py_ssize_t block, i, first, count, n_moves, n_groups = self.state.n_groups
        for block in range(self.loss.n_blocks):
            self.loss.open_block(block, self.state.common)
            first, count = self.loss.first, self.loss.count
            draw_uniforms(self.state.rng, count, self.uniforms)
            self.evaluate(0, n_groups)
            self.add_log_shares()
            self.compare(0, n_groups)
            for i in range(count_strips(count)):
                self.draw_strip(i * STRIP, n_groups)
            if self.n_known:
                for i in range(count):
                    if self.known[first + i] >= 0:
                        drawn[i] = <int>self.known[first + i]
            n_moves = 0
            for i in range(count):  # no branch here, as none would be predicted
                moves[n_moves] = Move(<int>i, labels[first + i], drawn[i])
                n_moves += drawn[i] != labels[first + i]
            self.loss.move_units(block, moves, n_moves)
            for i in range(n_moves):
                self.count_move(first + moves[i].column, moves[i].target)
        return 0

    cdef void add_log_shares(self) noexcept nogil:
        """Count the open block's log shares among its losses."""
        cdef double scale = -1.0 / self.state.rate
        cdef Py_ssize_t g
        cdef Lanes block
        if self.logit is None:
            for g in range(self.state.n_groups):
                shift(&self.losses[g, 0], scale * self.log_shares[g], self.loss.count)
            return
        block = self.logit.log_shares(self.loss.first)
        for g in range(self.state.n_groups):
            add_scaled(&self.losses[g, 0], scale, block.values + g * BLOCK, block.n)

    cdef int draw_labels_in_turn(self) except -1 nogil:
        """Draw each label given all the others, with the shares integrated out."""
        cdef Py_ssize_t block
        for block in range(self.loss.n_blocks):
            self.loss.open_block(block, self.state.common)
            self.n_weighed = 0
            self.draw_block_in_turn()
        return 0

    cdef int draw_block_in_turn(self) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.loss.count):
            if self.known[self.loss.first + i] < 0:
                self.draw_label(self.loss.first + i, i)
        return 0

    cdef int draw_label(self, Py_ssize_t unit, Py_ssize_t column) except -1 nogil:
        cdef int slot, current = self.labels[unit]
        cdef Py_ssize_t g
        self.weigh(self.state.n_groups)
        for g in range(self.state.n_groups):
            self.priors[g] = self.masses[g] - (g == current) * self.loss.mass(unit)
            self.priors[g] = max(self.priors[g], 0.0) + self.concentration
        slot = <int>self.choose(unit, column, self.state.n_groups)
        if slot != current:
            self.relabel(unit, slot)
        return 0

    cdef inline Py_ssize_t choose(
        self, Py_ssize_t unit, Py_ssize_t column, Py_ssize_t n
    ) noexcept nogil:
        """Draw one of the first `n` positions in `slots`, given their `priors`."""
        cdef double* partial_sums = &self.partial_sums[0]
        cdef float* relative = &self.relative[0, column]
        cdef double mark, total = 0.0
        cdef Py_ssize_t g, chosen = 0
        if self.has_graph:
            self.weigh_edges(unit, column, n)
        for g in range(n):
            total += self.priors[g] * relative[g * BLOCK]
            partial_sums[g] = total
        mark = self.state.rng.next_double(self.state.rng.state) * total
        for g in range(n - 1):
            chosen += partial_sums[g] <= mark
        return chosen

    cdef void weigh_edges(
        self, Py_ssize_t unit, Py_ssize_t column, Py_ssize_t n
    ) noexcept nogil:
        """Weigh a unit afresh, in logs: many edges can outweigh a large loss."""
        cdef double* logs = &self.with_edges[0]
        cdef double best = -INFINITY
        cdef Py_ssize_t g, edge
        for g in range(n):
            logs[self.slots[g]] = -self.state.rate * self.losses[g, column]
        for edge in range(self.edge_starts[unit], self.edge_starts[unit + 1]):
            logs[self.labels[self.neighbours[edge]]] += self.strengths[edge]
        for g in range(n):
            if self.priors[g] > 0.0:
                best = max(best, logs[self.slots[g]])
        for g in range(n):
            self.relative[g, column] = power_of_two(
                M_LOG2E * (logs[self.slots[g]] - best)
            )
