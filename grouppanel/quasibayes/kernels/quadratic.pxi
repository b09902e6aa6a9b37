# A quadratic loss, read from each unit's cross-products and drawn from exactly.
# Uses Prior from prior.pxi.

import numpy as np

from grouppanel._errors import PanelDataError

cimport cython
from libc.string cimport memcpy
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport random_standard_normal

from grouppanel.grouping.kernels.buffers cimport allocate
from grouppanel.numerics.cholesky cimport cholesky, solve_lower, solve_upper
from grouppanel.numerics.vectors cimport add_scaled, dot, set_scaled, wide_void


cdef enum:
    # Units are visited in blocks that stay in the first-level cache. A power of two
    # would map the rows of a block to the same cache sets.
    BLOCK = 120
    ROWS_A_PASS = 5

BLOCK_SIZE = BLOCK


cdef struct State:  # what a loss sees of its chain
    double rate
    double* effects  # (n_slots, dim): a group lives in a slot
    double* common   # (p,)
    int* labels      # (n_units,): each unit's slot
    int* sizes       # (n_slots,)
    int* slots       # (n_slots,): the n_groups slots in use come first
    Py_ssize_t n_groups
    bitgen_t* rng


cdef struct Move:  # of a unit in a block, between two slots
    int column, source, target


cdef int factor_precision(double* precision, Py_ssize_t n) except -1 nogil:
    if not cholesky(precision, n):
        raise PanelDataError(
            "A group's coefficients are determined neither by its units nor by the "
            "prior. Use a smaller prior_cov or learning_rate."
        )
    return 0


cdef inline void add_few_rows(
    const double** rows, const double* weights, Py_ssize_t n_rows, Py_ssize_t count,
    bint keeps, double* out,
) noexcept nogil:
    """One pass of `add_rows`. With a constant `n_rows`, the inner loop unrolls."""
    cdef const double* row[ROWS_A_PASS]
    cdef double weight[ROWS_A_PASS]
    cdef double total
    cdef Py_ssize_t i, k
    for k in range(n_rows):
        row[k], weight[k] = rows[k], weights[k]
    for i in range(count):
        total = weight[0] * row[0][i]
        for k in range(1, n_rows):
            total += weight[k] * row[k][i]
        out[i] = out[i] + total if keeps else total


cdef wide_void add_rows(
    const double** rows,    # IN (n_rows,) of (count,), with n_rows > 0
    const double* weights,  # IN (n_rows,)
    Py_ssize_t n_rows,
    Py_ssize_t count,
    double* out,            # OUT (count,)
) noexcept nogil:
    """Write the weighted sum of the rows, in as few passes over `out` as can be."""
    cdef Py_ssize_t done = (n_rows - 1) % ROWS_A_PASS + 1
    if done == 1:
        add_few_rows(rows, weights, 1, count, False, out)
    elif done == 2:
        add_few_rows(rows, weights, 2, count, False, out)
    elif done == 3:
        add_few_rows(rows, weights, 3, count, False, out)
    elif done == 4:
        add_few_rows(rows, weights, 4, count, False, out)
    else:
        add_few_rows(rows, weights, ROWS_A_PASS, count, False, out)
    while done < n_rows:
        add_few_rows(rows + done, weights + done, ROWS_A_PASS, count, True, out)
        done += ROWS_A_PASS


cdef inline void transfer(
    const double* column, Py_ssize_t n, double* source, double* target
) noexcept nogil:
    """Move a block's column between two sums, in pairs that each make one vector."""
    cdef double first, second
    while n > 1:
        first, second = column[0], column[BLOCK]
        target[0], target[1] = target[0] + first, target[1] + second
        source[0], source[1] = source[0] - first, source[1] - second
        column, source, target, n = column + 2 * BLOCK, source + 2, target + 2, n - 2
    if n:
        target[0] += column[0]
        source[0] -= column[0]


cdef class QuadraticLoss:
    """The loss |Z b + W (c, -1)|^2 of each unit, with the workspace of one chain.

    W = [X y] has `width` columns. ``solver/products.py`` describes `products`.
    """

    cdef Prior prior
    cdef Py_ssize_t n_units, n_blocks, n_slots, dim, width
    cdef Py_ssize_t n_entries, n_products, n_demeaned
    cdef const double[:, :, ::1] blocks
    cdef const Py_ssize_t[:, ::1] entries
    cdef const double[:, ::1] shared
    cdef const double[::1] unit_weights  # or None; they enter the groups' sums alone
    cdef bint is_approximate  # whether a subclass has the true loss
    cdef double total  # the whole loss, after draw_coefficients

    # By group. d holds a unit's counts of the demeaned periods.
    cdef double[:, ::1] sums       # (n_slots, n_products)
    cdef double[:, ::1] overlaps   # (n_slots, n_demeaned^2): sums of d d' / sum(d)
    cdef double[:, ::1] factors    # (n_slots, dim^2): L, the factor of b's precision
    cdef double[:, :, ::1] solved  # (n_slots, width, dim): L^-1 Z'W by columns
    cdef double[::1] schur  # (p + 1, p): the factor of c's precision, over X'y's part

    # The open block: `count` units from `first`.
    cdef Py_ssize_t first, count
    cdef const double** rows          # the entries of Z'Z, `linear`, and then Z'W
    cdef double[:, ::1] linear        # (dim, BLOCK): Z'W (c, -1)
    cdef double period_totals[BLOCK]  # sum(d)

    cdef double[::1] point        # (width,): (c, -1)
    cdef double[::1] multipliers  # (n_entries + dim,) scratch: weights for add_rows
    cdef double[::1] present      # (n_demeaned,) scratch: one unit's d
    cdef list memory

    def __init__(self, Prior prior not None, Py_ssize_t n_slots, products):
        cdef Py_ssize_t k, dim = prior.dim, width = prior.n_common + 1
        self.prior, self.n_slots, self.dim, self.width = prior, n_slots, dim, width
        self.n_units, self.n_demeaned = products.n_units, products.n_demeaned
        self.blocks, self.shared = products.blocks, products.shared
        self.entries, self.n_entries = products.entries, len(products.entries)
        self.unit_weights = products.unit_weights
        self.n_products = self.n_entries + dim * width
        self.n_blocks = (self.n_units - 1) // BLOCK + 1
        if (
            min(self.n_units, n_slots) < 1
            or products.blocks.shape != (self.n_blocks, self.n_products, BLOCK)
            or products.shared.shape != (width, width)
            or self.entries.shape[1] != 2
            or self.unit_weights is not None and len(self.unit_weights) != self.n_units
            or not 0 <= self.n_demeaned <= dim <= self.n_entries
        ):
            raise ValueError("the cross-products do not match the prior and the units")
        for k in range(self.n_entries):
            if not 0 <= self.entries[k, 1] <= self.entries[k, 0] < dim:
                raise ValueError("an entry is outside the lower triangle")
        self.sums = np.zeros((n_slots, self.n_products))
        self.overlaps = np.zeros((n_slots, self.n_demeaned**2))
        self.factors = np.zeros((n_slots, dim * dim))
        self.solved = np.zeros((n_slots, width, dim))
        self.schur = np.zeros(width * width)
        self.linear = np.zeros((dim, BLOCK))
        self.point = np.zeros(width)
        self.point[width - 1] = -1.0
        self.multipliers = np.zeros(self.n_entries + dim)
        self.memory = []
        self.rows = <const double**>allocate(
            self.memory, (self.n_products + dim) * sizeof(double*)
        )
        for k in range(dim):
            self.rows[self.n_entries + k] = &self.linear[k, 0]
        self.present = np.zeros(self.n_demeaned)

    cdef void recount(self, const int* labels) noexcept nogil:
        """Add up the groups' products afresh."""
        cdef Py_ssize_t i
        self.sums[:, :] = 0.0
        self.overlaps[:, :] = 0.0
        for i in range(self.n_units):
            self.add_unit(i, labels[i], 1.0)

    @cython.final
    cdef inline double mass(self, Py_ssize_t unit) noexcept nogil:
        return 1.0 if self.unit_weights is None else self.unit_weights[unit]

    @cython.final
    cdef inline void add_unit(
        self, Py_ssize_t unit, int slot, double sign
    ) noexcept nogil:
        """Add a unit's products to a group's, or with a `sign` of -1 take them out."""
        cdef const double* products = &self.blocks[unit // BLOCK, 0, unit % BLOCK]
        cdef double* sums = &self.sums[slot, 0]
        cdef Py_ssize_t k, t, n = self.n_demeaned
        cdef double weight, n_rows = 0.0
        sign *= self.mass(unit)
        for k in range(self.n_products):
            sums[k] += sign * products[k * BLOCK]
        for t in range(n):
            self.present[t] = products[t * BLOCK]
            n_rows += self.present[t]
        for t in range(n):
            weight = sign * self.present[t] / n_rows
            add_scaled(&self.overlaps[slot, t * n], weight, &self.present[0], t + 1)

    @cython.final
    cdef void move_units(
        self, Py_ssize_t block, const Move* moves, Py_ssize_t n_moves
    ) noexcept nogil:
        """Move the products of some of a block's units."""
        cdef const double* products = &self.blocks[block, 0, 0]
        cdef double* sums = &self.sums[0, 0]
        cdef Py_ssize_t m, unit, n = self.n_products
        cdef bint is_plain = not self.n_demeaned and self.unit_weights is None
        for m in range(n_moves):
            if is_plain:
                transfer(
                    products + moves[m].column, n, sums + moves[m].source * n,
                    sums + moves[m].target * n,
                )
            else:
                unit = block * BLOCK + moves[m].column
                self.add_unit(unit, moves[m].target, 1.0)
                self.add_unit(unit, moves[m].source, -1.0)

    @cython.final
    cdef int open_block(self, Py_ssize_t block, const double* common) except -1 nogil:
        """Get ready to `evaluate` a block of units at these common coefficients."""
        self.first = block * BLOCK
        self.count = min(BLOCK, self.n_units - self.first)
        return self.prepare_block(common)

    cdef int prepare_block(self, const double* common) except -1 nogil:
        cdef const double* block = &self.blocks[self.first // BLOCK, 0, 0]
        cdef Py_ssize_t j, k, width = self.width
        cdef const double** rows
        for k in range(self.n_products):
            self.rows[k if k < self.n_entries else k + self.dim] = block + k * BLOCK
        for j in range(width - 1):
            self.point[j] = common[j]
        for j in range(self.dim):
            rows = self.rows + self.n_entries + self.dim + j * width
            add_rows(rows, &self.point[0], width, self.count, &self.linear[j, 0])
        if self.n_demeaned:
            self.multipliers[:] = 1.0
            self.sum_periods(&self.multipliers[0], self.period_totals)
        return 0

    cdef void sum_periods(self, const double* weights, double* out) noexcept nogil:
        add_rows(self.rows, weights, self.n_demeaned, self.count, out)

    cdef int evaluate(self, const double* group, double* losses) except -1 nogil:
        """Write the open block's losses at `group`, each up to a constant."""
        cdef Py_ssize_t i, j, k
        cdef double* multipliers = &self.multipliers[0]
        cdef double levels[BLOCK]  # d'b
        for k in range(self.n_entries):
            i, j = self.entries[k, 0], self.entries[k, 1]
            multipliers[k] = (1 + (i != j)) * group[i] * group[j]
        set_scaled(multipliers + self.n_entries, 2.0, group, self.dim)
        add_rows(self.rows, multipliers, self.n_entries + self.dim, self.count, losses)
        if self.n_demeaned:
            self.sum_periods(group, levels)
            for i in range(self.count):
                losses[i] -= levels[i] * levels[i] / self.period_totals[i]
        return 0

    cdef int draw_coefficients(self, State* state, bint tuning) except -1 nogil:
        """Draw c with every b integrated out, so their correlation slows nothing."""
        cdef Py_ssize_t g, j, p = self.width - 1
        cdef double* point = &self.point[0]
        self.factorise(state)
        memcpy(state.common, &self.schur[p * p], p * sizeof(double))
        solve_lower(&self.schur[0], state.common, p)
        for j in range(p):
            state.common[j] += random_standard_normal(state.rng)
        solve_upper(&self.schur[0], state.common, p)
        memcpy(point, state.common, p * sizeof(double))
        self.total = 0.0
        for j in range(p + 1):
            self.total += point[j] * dot(&self.shared[j, 0], point, p + 1)
        for g in range(state.n_groups):
            self.draw_group(state, state.slots[g])
        return 0

    cdef int factorise(self, const State* state) except -1 nogil:
        """Fill `factors`, `solved` and `schur` for the current labels."""
        cdef Py_ssize_t g, j, k, p = self.width - 1
        for j in range(p):
            for k in range(p + 1):
                self.schur[k * p + j] = 2.0 * state.rate * self.shared[k, j]
            self.schur[j * p + j] += self.prior.common_precision
        for g in range(state.n_groups):
            self.eliminate(state, state.slots[g])
        return factor_precision(&self.schur[0], p)

    cdef int eliminate(self, const State* state, int slot) except -1 nogil:
        """Factor a group's precision, and take its share out of the system for c."""
        cdef Py_ssize_t dim = self.dim, width = self.width, n = self.n_demeaned
        cdef Py_ssize_t j, k
        cdef double scale = 2.0 * state.rate if state.sizes[slot] else 0.0
        cdef double* factor = &self.factors[slot, 0]
        cdef const double* sums = &self.sums[slot, 0]
        cdef const double* gram = &self.prior.gram[0, 0]
        cdef double* solved = &self.solved[slot, 0, 0]
        for j in range(dim):
            for k in range(j + 1):
                factor[j * dim + k] = gram[j * (dim + width) + k]
        for k in range(self.n_entries):
            factor[self.entries[k, 0] * dim + self.entries[k, 1]] += scale * sums[k]
        for j in range(n):
            for k in range(j + 1):
                factor[j * dim + k] -= scale * self.overlaps[slot, j * n + k]
        factor_precision(factor, dim)
        for k in range(width):
            for j in range(dim):
                solved[k * dim + j] = (
                    scale * sums[self.n_entries + j * width + k]
                    + gram[j * (dim + width) + dim + k]
                )
            solve_lower(factor, solved + k * dim, dim)
            for j in range(min(k + 1, width - 1)):
                self.schur[k * (width - 1) + j] += (
                    gram[(dim + k) * (dim + width) + dim + j]
                    - dot(solved + k * dim, solved + j * dim, dim)
                )
        return 0

    cdef void draw_group(self, State* state, int slot) noexcept nogil:
        """Draw a group's b given c, and add its part of the loss to `total`."""
        cdef Py_ssize_t dim = self.dim, j, k
        cdef double* group = state.effects + slot * dim
        for j in range(dim):
            group[j] = random_standard_normal(state.rng)
            for k in range(self.width):
                group[j] -= self.solved[slot, k, j] * self.point[k]
        solve_upper(&self.factors[slot, 0], group, dim)
        self.total += self.group_loss(slot, group, state.common)

    @cython.final
    cdef double group_loss(
        self, int slot, const double* group, const double* common
    ) noexcept nogil:
        """Return the sum of what `evaluate` gives for a slot's units."""
        cdef Py_ssize_t width = self.width, n = self.n_demeaned, i, j, k
        cdef const double* sums = &self.sums[slot, 0]
        cdef const double* row
        cdef double loss = 0.0
        for k in range(self.n_entries):
            i, j = self.entries[k, 0], self.entries[k, 1]
            loss += (1 + (i != j)) * group[i] * group[j] * sums[k]
        for j in range(self.dim):
            row = sums + self.n_entries + j * width
            loss += 2.0 * group[j] * (dot(row, common, width - 1) - row[width - 1])
        for j in range(n):
            row = &self.overlaps[slot, j * n]
            loss -= group[j] * (2.0 * dot(row, group, j) + row[j] * group[j])
        return loss
