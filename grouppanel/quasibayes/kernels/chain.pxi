# The blocked Gibbs sampler for a given number of groups (Huang 2023, Algorithm 1).
#
# A sampling weight makes a unit stand for so many copies. They all count in the shares
# and the coefficients, and one copy's draw of a group serves them all.
#
# Uses BLOCK, State and QuadraticLoss from quadratic.pxi, and Logit from logit.pxi.

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, log
from libc.stdint cimport uint32_t, uint64_t
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport random_standard_gamma

from grouppanel.grouping.kernels._shares cimport Lanes
from grouppanel.numerics.vectors cimport add_scaled, fill, single_exp, wide_void
from grouppanel.numerics.work cimport count_work


cdef enum:
    SWEEPS_BETWEEN_RECOUNTS = 1000  # bounds the rounding in a loss's running sums
    MOST_GROUPS = 256  # a label is one byte


cdef inline void to_log_weights(
    double* weights,           # (n_groups, BLOCK) IN losses, OUT log weights
    double rate,
    const double* log_shares,  # IN (n_groups,), or NULL
    Py_ssize_t n_groups,
    Py_ssize_t count,
    double* best,              # OUT (count,): each unit's greatest log weight
) noexcept nogil:
    cdef double* row
    cdef double shift
    cdef Py_ssize_t g, i
    fill(best, -INFINITY, count)
    for g in range(n_groups):
        row, shift = weights + g * BLOCK, log_shares[g] if log_shares else 0.0
        for i in range(count):
            row[i] = shift - rate * row[i]
            best[i] = row[i] if row[i] > best[i] else best[i]


cdef wide_void exponentiate(
    double* weights,  # (n_groups + n_spare, BLOCK) IN losses, OUT log weights
    double rate,
    Py_ssize_t n_groups,
    Py_ssize_t n_spare,
    Py_ssize_t count,
    float* relative,  # OUT, of that shape: each weight over that of the best group
) noexcept nogil:
    cdef double best[BLOCK]
    cdef double* row
    cdef double scale
    cdef Py_ssize_t g, i
    to_log_weights(weights, rate, NULL, n_groups, count, best)
    for g in range(n_groups + n_spare):
        row, scale = weights + g * BLOCK, 1.0 if g < n_groups else -rate
        for i in range(count):
            row[i] *= scale
            relative[i] = <float>(row[i] - best[i])
        for i in range(count):
            relative[i] = single_exp(relative[i])
        relative += BLOCK


cdef wide_void draw_block_labels(
    double* weights,           # (n_groups, BLOCK) IN losses, OUT log weights
    double rate,
    const double* log_shares,  # IN (n_groups,)
    const uint32_t* bits,      # IN (count,): random
    Py_ssize_t n_groups,
    Py_ssize_t count,
    float* cumulative,         # scratch (n_groups + 1, BLOCK), zero in its first row
    int* drawn,                # OUT (count,)
) noexcept nogil:
    """Draw a block's groups from its losses, by inverting the cumulative weights.

    Single precision halves the time, and leaves each probability within 1e-6.
    """
    cdef double best[BLOCK]
    cdef float gaps[BLOCK]
    cdef float marks[BLOCK]
    cdef float* row = cumulative
    cdef float scale = 1.0 / 2147483648.0
    cdef Py_ssize_t g, i
    to_log_weights(weights, rate, log_shares, n_groups, count, best)
    for g in range(n_groups):
        for i in range(count):
            gaps[i] = <float>(weights[g * BLOCK + i] - best[i])
        for i in range(count):
            row[BLOCK + i] = row[i] + single_exp(gaps[i])
        row += BLOCK
    for i in range(count):
        marks[i] = (<float><int>(bits[i] >> 1) + <float>0.5) * scale * row[i]
        drawn[i] = 0
    for g in range(1, n_groups):
        for i in range(count):
            drawn[i] += cumulative[g * BLOCK + i] < marks[i]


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

    # Scratch, by position in `slots`: the first three for the units of a block.
    cdef double[:, ::1] weights
    cdef float[:, ::1] relative, cumulative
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
        self.weights = np.zeros((n_slots, BLOCK))
        self.relative, self.cumulative = np.zeros((2, n_slots + 1, BLOCK), np.float32)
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
        cdef int source = self.labels[unit]
        cdef double mass = self.loss.mass(unit)
        self.loss.add_unit(unit, slot, 1.0)
        self.loss.add_unit(unit, source, -1.0)
        self.sizes[source] -= 1
        self.sizes[slot] += 1
        self.masses[slot] += mass
        self.masses[source] = self.masses[source] - mass if self.sizes[source] else 0.0
        self.labels[unit] = slot

    cdef int evaluate(self, Py_ssize_t n) except -1 nogil:
        """Fill `weights` with the open block's losses in the first `n` of `slots`."""
        cdef Py_ssize_t g
        for g in range(n):
            self.loss.evaluate(&self.effects[self.slots[g], 0], &self.weights[g, 0])
        return 0

    cdef int draw_labels_together(self) except -1 nogil:
        """Draw the labels given `log_shares`, while each group is in its own slot."""
        cdef uint32_t bits[BLOCK]
        cdef uint64_t pair
        cdef int drawn[BLOCK]
        cdef int movers[BLOCK]
        cdef bitgen_t* rng = self.state.rng
        cdef int* labels = self.state.labels
        cdef Py_ssize_t block, i, first, count, n_movers, n_groups = self.state.n_groups
        for block in range(self.loss.n_blocks):
            self.loss.open_block(block, self.state.common)
            first, count = self.loss.first, self.loss.count
            for i in range(0, count, 2):
                pair = rng.next_uint64(rng.state)
                bits[i], bits[i + 1] = <uint32_t>pair, <uint32_t>(pair >> 32)
            self.evaluate(n_groups)
            if self.logit is not None:
                self.add_logit(first)
            draw_block_labels(
                &self.weights[0, 0], self.state.rate, &self.log_shares[0], bits,
                n_groups, count, &self.cumulative[0, 0], drawn,
            )
            if self.n_known:
                for i in range(count):
                    if self.known[first + i] >= 0:
                        drawn[i] = <int>self.known[first + i]
            n_movers = 0
            for i in range(count):  # no branch here, as none would be predicted
                movers[n_movers] = <int>i
                n_movers += drawn[i] != labels[first + i]
            for i in range(n_movers):
                self.relabel(first + movers[i], drawn[movers[i]])
        return 0

    cdef void add_logit(self, Py_ssize_t first) noexcept nogil:
        """Count the open block's log shares among its losses."""
        cdef Lanes block = self.logit.log_shares(first)
        cdef double scale = -1.0 / self.state.rate
        cdef Py_ssize_t g
        for g in range(self.state.n_groups):
            add_scaled(&self.weights[g, 0], scale, block.values + g * BLOCK, block.n)

    cdef int draw_labels_in_turn(self) except -1 nogil:
        """Draw each label given all the others, with the shares integrated out."""
        cdef Py_ssize_t block, i
        cdef bint stale
        for block in range(self.loss.n_blocks):
            self.loss.open_block(block, self.state.common)
            stale = True
            for i in range(self.loss.count):
                if self.known[self.loss.first + i] >= 0:
                    continue
                if stale:
                    self.evaluate(self.state.n_groups + self.n_spare)
                    exponentiate(
                        &self.weights[0, 0], self.state.rate, self.state.n_groups,
                        self.n_spare, self.loss.count, &self.relative[0, 0],
                    )
                stale = self.draw_label(self.loss.first + i, i)
        return 0

    cdef bint draw_label(self, Py_ssize_t unit, Py_ssize_t column) noexcept nogil:
        """Draw one label; return whether that changed the groups in use."""
        cdef int slot, current = self.labels[unit]
        cdef Py_ssize_t g
        for g in range(self.state.n_groups):
            self.priors[g] = self.masses[g] - (g == current) * self.loss.mass(unit)
            self.priors[g] = max(self.priors[g], 0.0) + self.concentration
        slot = <int>self.choose(unit, column, self.state.n_groups)
        if slot != current:
            self.relabel(unit, slot)
        return False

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
            logs[self.slots[g]] = self.weights[g, column]
        for edge in range(self.edge_starts[unit], self.edge_starts[unit + 1]):
            logs[self.labels[self.neighbours[edge]]] += self.strengths[edge]
        for g in range(n):
            if self.priors[g] > 0.0:
                best = max(best, logs[self.slots[g]])
        for g in range(n):
            self.relative[g, column] = single_exp(logs[self.slots[g]] - best)
