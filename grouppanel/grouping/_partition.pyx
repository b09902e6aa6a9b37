"""The search for the partition with the least sum of squared residuals.

A row is [Z X y], of width m = q + p + 1. Each group has its own coefficients on Z
and, if there are T > 0 periods, its own period effects. A group's sums (Z'[Z X y],
then each period's weight and totals) add up over its units. Eliminating the group's
effects from them, and the common coefficients from the total, leaves the objective,
so a move is judged exactly from two groups' sums. Matrices use the upper triangle.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from grouppanel.numerics._elimination cimport back_substitute, eliminate
from grouppanel.numerics.vectors cimport dot, wide_void
from grouppanel.numerics.work cimport count_work

cdef enum:
    UNPLACED = -1
    MAX_PASSES = 200
    LARGE_GROUP = 25  # from this many units a group, Lloyd's cheaper steps go first
    LARGEST_JUMP = 10


cdef wide_void _path_costs(
    const double* rows, const Py_ssize_t* periods, const double* weights,
    Py_ssize_t count, Py_ssize_t m, const double* contrast, const double* paths,
    const double* shrinkage, Py_ssize_t G, double* costs,
) noexcept nogil:
    """Add a unit's squared residuals under each group, given period effects alone."""
    cdef Py_ssize_t r, g, cell
    cdef double residual, gap, weight
    for r in range(count):
        residual, cell = dot(rows + r * m, contrast, m), periods[r] * G
        weight = weights[r] if weights else 1.0
        for g in range(G):
            gap = residual - paths[cell + g]
            costs[g] += weight * shrinkage[cell + g] * gap * gap


cdef wide_void _slope_costs(
    const double* row, Py_ssize_t q, double residual, double weight,
    const double* slopes, const double* path, Py_ssize_t G, double* gaps, double* costs,
) noexcept nogil:
    """Add one row's squared residual under each group."""
    cdef Py_ssize_t j, g
    cdef double z
    for g in range(G):
        gaps[g] = residual - path[g]
    for j in range(q):
        z = row[j]
        for g in range(G):
            gaps[g] -= z * slopes[j * G + g]
    for g in range(G):
        costs[g] += weight * gaps[g] * gaps[g]


cdef class _Search:
    cdef const double[:, ::1] rows, total
    cdef const Py_ssize_t[::1] starts, periods
    cdef const double[::1] floors
    cdef Py_ssize_t[::1] labels, sizes
    cdef double[:, ::1] sums, reduced  # by group, then two spare rows for trial moves
    cdef double[:, ::1] slopes, paths, shrinkage, ones  # the group axis is last
    cdef double[::1] within, profiled, costs, gaps
    cdef double[::1] contrast  # (-slopes, -common, 1): times a row, its residual
    cdef Py_ssize_t N, G, T, q, m, w, work
    cdef double ssr, negligible, tolerance
    cdef const double* weights  # of the rows; NULL if they are equal
    cdef double empty, heaviest  # a cell's weight, below which it has no row; a row's
    cdef bitgen_t* rng

    cdef inline Py_ssize_t draw(self, Py_ssize_t n) noexcept nogil:
        return <Py_ssize_t>(self.rng.next_uint64(self.rng.state) % <uint64_t>n)

    cdef inline double weight(self, Py_ssize_t r) noexcept nogil:
        return self.weights[r] if self.weights else 1.0

    cdef void add_unit(self, Py_ssize_t i, Py_ssize_t g, double sign) noexcept nogil:
        cdef Py_ssize_t r, a, b, m = self.m
        cdef double* sums = &self.sums[g, 0]
        cdef double* cell
        cdef const double* row
        cdef double weight
        for r in range(self.starts[i], self.starts[i + 1]):
            row, weight = &self.rows[r, 0], sign * self.weight(r)
            for a in range(self.q):
                for b in range(a, m):
                    sums[a * m + b] += weight * row[a] * row[b]
            if self.T:
                cell = sums + self.q * m + self.periods[r] * (m + 1)
                cell[m] += weight
                for b in range(m):
                    cell[b] += weight * row[b]

    cdef void move(self, Py_ssize_t i, Py_ssize_t g) noexcept nogil:
        cdef Py_ssize_t old = self.labels[i]
        if old != UNPLACED:
            self.add_unit(i, old, -1.0)
            self.sizes[old] -= 1
        if g != UNPLACED:
            self.add_unit(i, g, 1.0)
            self.sizes[g] += 1
        self.labels[i] = g

    cdef int reduce(self, Py_ssize_t g) except -1 nogil:
        """Eliminate group g's effects: its [X y] block is minus what they explain."""
        cdef Py_ssize_t _t, a, b, m = self.m, q = self.q
        cdef double* out = &self.reduced[g, 0]
        cdef const double* cell = &self.sums[g, 0] + q * m
        cdef double mean, share
        memcpy(out, &self.sums[g, 0], q * m * sizeof(double))
        memset(out + q * m, 0, self.w * m * sizeof(double))
        for _t in range(self.T):
            if cell[m] > self.empty:
                share = 1.0 / cell[m]
                for a in range(m):
                    mean = cell[a] * share
                    for b in range(a, m):
                        out[a * m + b] -= mean * cell[b]
            cell += m + 1
        eliminate(out, q, m, &self.floors[0])
        return count_work(&self.work, (self.T + m) * m * m)

    cdef void count_in(self, double* within, Py_ssize_t g, double sign) noexcept nogil:
        cdef Py_ssize_t a, b, m = self.m, w = self.w
        cdef const double* block = &self.reduced[g, self.q * (m + 1)]
        for a in range(w):
            for b in range(a, w):
                within[a * w + b] += sign * block[a * m + b]

    cdef void fit_group(self, Py_ssize_t g) noexcept nogil:
        """Find group g's coefficients, given the common ones."""
        cdef Py_ssize_t t, j, m = self.m
        cdef double* contrast = &self.contrast[0]
        cdef const double* cell = &self.sums[g, 0] + self.q * m
        back_substitute(&self.reduced[g, 0], self.q, m, contrast)
        for j in range(self.q):
            self.slopes[j, g] = -contrast[j]
        for t in range(self.T):
            self.paths[t, g] = self.shrinkage[t, g] = 0.0
            if cell[m] > self.empty:
                self.paths[t, g] = dot(cell, contrast, m) / cell[m]
                self.shrinkage[t, g] = cell[m] / (cell[m] + self.heaviest)
            cell += m + 1

    cdef void refit(self) noexcept nogil:
        """Find the objective and all coefficients from the reduced sums."""
        cdef Py_ssize_t g, w = self.w
        memcpy(&self.within[0], &self.total[0, 0], w * w * sizeof(double))
        for g in range(self.G):
            self.count_in(&self.within[0], g, 1.0)
        memcpy(&self.profiled[0], &self.within[0], w * w * sizeof(double))
        eliminate(&self.profiled[0], w - 1, w, &self.floors[self.q])
        back_substitute(&self.profiled[0], w - 1, w, &self.contrast[self.q])
        self.ssr = self.profiled[w * w - 1]
        for g in range(self.G):
            self.fit_group(g)

    cdef int reduce_all(self) except -1 nogil:
        cdef Py_ssize_t g
        for g in range(self.G):
            self.reduce(g)
        return 0

    cdef int load(self, const Py_ssize_t* labels) except -1 nogil:
        """Start the sums afresh, which also clears their rounding errors."""
        cdef Py_ssize_t i, g, count
        memset(&self.sums[0, 0], 0, self.G * self.sums.shape[1] * sizeof(double))
        memset(&self.sizes[0], 0, self.G * sizeof(Py_ssize_t))
        for i in range(self.N):
            g, self.labels[i] = labels[i], UNPLACED
            self.move(i, g)
            count = self.starts[i + 1] - self.starts[i]
            count_work(&self.work, count * (self.q + 1) * self.m)
        return 0

    cdef int find_costs(self, Py_ssize_t i, bint joining) except -1 nogil:
        """Set `costs` to unit i's squared residuals under each group's coefficients.

        With `joining`, period effects alone are allowed to adapt to the newcomer.
        """
        cdef Py_ssize_t r, first = self.starts[i], count = self.starts[i + 1] - first
        cdef Py_ssize_t q = self.q, G = self.G
        cdef const double* row
        memset(&self.costs[0], 0, G * sizeof(double))
        if q == 0:
            _path_costs(
                &self.rows[first, 0], &self.periods[first],
                self.weights + first if self.weights else NULL, count, self.m,
                &self.contrast[0], &self.paths[0, 0],
                &self.shrinkage[0, 0] if joining else &self.ones[0, 0], G,
                &self.costs[0],
            )
        else:
            for r in range(first, first + count):
                row = &self.rows[r, 0]
                _slope_costs(
                    row, q, dot(row + q, &self.contrast[q], self.w), self.weight(r),
                    &self.slopes[0, 0],
                    &self.paths[self.periods[r] if self.T else 0, 0], G, &self.gaps[0],
                    &self.costs[0],
                )
        return count_work(&self.work, count * (self.m + (q + 1) * G))

    cdef Py_ssize_t cheapest(self, Py_ssize_t best) noexcept nogil:
        cdef Py_ssize_t g
        for g in range(self.G):
            if self.costs[g] < self.costs[best]:
                best = g
        return best

    cdef int place(self) except -1 nogil:
        """Fit the groups as they stand, put each unplaced unit in its best, refit."""
        cdef Py_ssize_t i, g
        self.reduce_all()
        for g in range(self.G):
            self.fit_group(g)
        for i in range(self.N):
            if self.labels[i] == UNPLACED:
                self.find_costs(i, False)
                self.move(i, self.cheapest(0))
        self.reduce_all()
        self.refit()
        return 0

    cdef int lloyd_pass(self) except -1 nogil:
        cdef Py_ssize_t i, old, best
        for i in range(self.N):
            old = self.labels[i]
            if self.sizes[old] > 1:
                self.find_costs(i, False)
                best = self.cheapest(old)
                if best != old:
                    self.move(i, best)
        return self.reduce_all()

    cdef double saving(self, Py_ssize_t i) noexcept nogil:
        """Return roughly what unit i's group gains by its leaving, after `find_costs`.

        For period effects alone this is exact, given the common coefficients.
        """
        cdef Py_ssize_t r, old = self.labels[i], m = self.m
        cdef double gap, mass, weight, saved = 0.0, size = self.sizes[old]
        if self.q:
            return self.costs[old] * size / (size - 3.0) if size > 3.0 else INFINITY
        for r in range(self.starts[i], self.starts[i + 1]):
            mass, weight = self.sums[old, self.periods[r] * (m + 1) + m], self.weight(r)
            if mass - weight > self.empty:
                gap = dot(&self.rows[r, 0], &self.contrast[0], m)
                gap -= self.paths[self.periods[r], old]
                saved += weight * gap * gap * mass / (mass - weight)
        return saved

    cdef int try_out(
        self, Py_ssize_t i, Py_ssize_t g, Py_ssize_t spare, double sign
    ) except -1 nogil:
        """Reduce, in a spare row, group g with unit i added or taken away."""
        cdef size_t size = self.sums.shape[1] * sizeof(double)
        memcpy(&self.sums[spare, 0], &self.sums[g, 0], size)
        self.add_unit(i, spare, sign)
        return self.reduce(spare)

    cdef void count_trial(
        self, double* within, Py_ssize_t old, Py_ssize_t g
    ) noexcept nogil:
        """Count the two spare rows in place of groups `old` and g."""
        self.count_in(within, old, -1.0)
        self.count_in(within, self.G, 1.0)
        self.count_in(within, g, -1.0)
        self.count_in(within, self.G + 1, 1.0)

    cdef int relocate(self, Py_ssize_t i, bint screen) except -1 nogil:
        """Move unit i to the group, if any, that lowers the exact objective most.

        With `screen`, groups that `find_costs` shows to be hopeless are not tried.
        """
        cdef Py_ssize_t g, old = self.labels[i], best = old, w = self.w, G = self.G
        cdef double cost, limit = INFINITY, lowest = self.ssr - self.negligible
        cdef double* profiled = &self.profiled[0]
        cdef bint left = False
        self.find_costs(i, True)
        if screen:  # the margin is for what refitting the common coefficients gains
            limit = self.saving(i) * (1.0 + 6.0 * (w - 1) / self.N)
        for g in range(G):
            cost = self.costs[g]
            if self.q:
                cost *= self.sizes[g] / (self.sizes[g] + 3.0)
            if cost >= limit or g == old:
                continue
            if not left:
                self.try_out(i, old, G, -1.0)
                left = True
            self.try_out(i, g, G + 1, 1.0)
            memcpy(profiled, &self.within[0], w * w * sizeof(double))
            self.count_trial(profiled, old, g)
            eliminate(profiled, w - 1, w, &self.floors[self.q])
            if profiled[w * w - 1] < lowest:
                lowest, best = profiled[w * w - 1], g
        if best != old:
            self.try_out(i, best, G + 1, 1.0)
            self.count_trial(&self.within[0], old, best)
            self.move(i, best)
            self.ssr = lowest
            memcpy(&self.reduced[old, 0], &self.reduced[G, 0], self.reduced.strides[0])
            memcpy(
                &self.reduced[best, 0], &self.reduced[G + 1, 0], self.reduced.strides[0]
            )
            self.fit_group(old)
            self.fit_group(best)
        return 0

    cdef int descend(self, bint screen) except -1 nogil:
        cdef bint exact = self.N < LARGE_GROUP * self.G
        cdef Py_ssize_t i, _pass
        cdef double before
        for _pass in range(MAX_PASSES):
            before = self.ssr
            if exact:
                for i in range(self.N):
                    if self.sizes[self.labels[i]] > 1:
                        self.relocate(i, screen)
            else:
                self.lloyd_pass()
            self.refit()
            if before - self.ssr <= self.negligible / 2 + self.tolerance * self.ssr:
                if exact:
                    break
                exact = True
        return 0

    cdef int jump(self, Py_ssize_t size) except -1 nogil:
        """Scatter a few units, or break up a group and found another on one unit."""
        cdef Py_ssize_t i, g, founder, _step
        if self.N < LARGE_GROUP * self.G and self.draw(2):
            for _step in range(size + 1):
                i = self.draw(self.N)
                if self.sizes[self.labels[i]] > 1:
                    self.move(i, self.draw(self.G))
        else:
            for _step in range(1 + size // 4):
                g, founder = self.draw(self.G), self.draw(self.N)
                if self.labels[founder] == UNPLACED:
                    self.move(founder, g)
                elif self.sizes[self.labels[founder]] == 1:
                    continue
                for i in range(self.N):
                    if self.labels[i] == g:
                        self.move(i, UNPLACED)
                self.move(founder, g)
        return self.place()


def search(
    const double[:, ::1] rows,       # IN (n, m)
    const Py_ssize_t[::1] starts,    # IN (N + 1,) each unit's first row
    const Py_ssize_t[::1] periods,   # IN (n,) codes below T; ignored if T = 0
    Py_ssize_t T,
    const double[:, ::1] total,      # IN (p + 1, p + 1) [X y]'[X y]
    const double[::1] floors,        # IN (m,) a pivot or a gain this small is zero
    double[::1] common,              # IN, OUT (p,) read to place the unplaced units
    Py_ssize_t[::1] labels,          # IN, OUT (N,) -1 is unplaced; no group is empty
    Py_ssize_t patience,             # stop after this many fruitless jumps in a row
    Py_ssize_t max_jumps,
    double tolerance,                # ignore gains below this share of the objective
    bint screen,
    bit_generator,
    const double[::1] weights=None,  # IN (n,) positive
):
    """Descend from `labels`, jump and descend again; return the lowest objective."""
    cdef Py_ssize_t N = labels.shape[0], m = rows.shape[1], w = total.shape[0]
    cdef Py_ssize_t q = m - w, n = rows.shape[0]
    if (
        min(N, w, q + T) < 1 or min(q, T) < 0
        or (total.shape[1], common.shape[0], floors.shape[0]) != (w, w - 1, m)
        or (starts.shape[0], starts[0], starts[starts.shape[0] - 1]) != (N + 1, 0, n)
        or np.diff(starts).min() < 1
        or weights is not None and weights.shape[0] != n
        or T and (periods.shape[0] != n or np.min(periods) < 0 or np.max(periods) >= T)
    ):
        raise ValueError("search: the shapes do not agree")
    counts = np.bincount(np.asarray(labels) - UNPLACED)[1:]
    if not (len(counts) and counts.all()):
        raise ValueError("search: a group is empty")

    cdef Py_ssize_t G = len(counts), failures = 0, _jump
    cdef _Search state = _Search()
    state.rows, state.starts, state.periods, state.total = rows, starts, periods, total
    state.N, state.G, state.T, state.q, state.m, state.w = N, G, T, q, m, w
    state.floors, state.negligible, state.tolerance = floors, floors[m - 1], tolerance
    state.empty, state.heaviest = 0.5, 1.0
    if weights is not None:
        state.weights, state.heaviest = &weights[0], np.max(weights)
        state.empty = max(np.min(weights) / 2, 1e-13 * state.heaviest)
    state.labels, state.sizes = np.array(labels), counts
    state.sums = np.zeros((G + 2, q * m + T * (m + 1)))
    state.reduced = np.zeros((G + 2, m * m))
    state.slopes = np.zeros((q, G))
    state.paths, state.shrinkage = np.zeros((2, max(T, 1), G))
    state.ones = np.ones((T, G))
    state.within, state.profiled = np.zeros((2, w * w))
    state.costs, state.gaps = np.zeros((2, G))
    state.contrast = np.concatenate([np.zeros(q), np.negative(common), [1.0]])
    state.rng = <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")

    cdef double best = INFINITY
    with bit_generator.lock, nogil:
        state.load(&labels[0])
        state.place()
        for _jump in range(max_jumps + 1):
            state.descend(screen)
            failures += 1
            if state.ssr < best * (1.0 - tolerance) - state.negligible:
                best, failures = state.ssr, 0
                memcpy(&labels[0], &state.labels[0], N * sizeof(Py_ssize_t))
            state.load(&labels[0])
            state.reduce_all()
            state.refit()
            if failures >= patience or _jump == max_jumps:
                break
            state.jump(failures % LARGEST_JUMP)
    np.negative(state.contrast[q:m - 1], out=np.asarray(common))
    return max(state.ssr, 0.0)
