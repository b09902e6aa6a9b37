# cython: auto_pickle=False, binding=False
"""The iteration of EAMP, and of EM for a mixture, for every likelihood.

All the parameters move together, by one scoring step on the objective. Its gradient is
the posterior expectation that the M steps set to zero, so the fixed points are theirs,
but a variance reaches zero in a few steps and not in thousands. The last few steps
correct the curvature (limited-memory BFGS), which makes up for the information that
unknown groups lose. A step that would lower the objective is refused and damped, group
by group.
"""

import numpy as np

from libc.math cimport fabs, isfinite, sqrt

from grouppanel.grouping.kernels._objective cimport Evaluation, Pass
from grouppanel.grouping.kernels.buffers cimport Shape, doubles
from grouppanel.numerics.cholesky cimport cholesky, cholesky_solve
from grouppanel.numerics.vectors cimport (
    add_scaled,
    fill,
    long_dot,
    set_scaled,
    wide_void,
)


cdef enum:
    MEMORY = 8
    MOST_REFUSALS = 25

cdef double HELD = 1e200  # the curvature of a parameter that may not move
cdef double LONGEST_STEP = 3.0
cdef double SHORT_STEP = 0.01  # in the gain foreseen for each unit

cdef struct Factors:  # of the damped curvature: a block for each group, and a border
    double* groups    # (groups, n_entries)
    double* schur     # (n_common, n_common)
    double* shares    # (n_share_params, n_share_params)
    double* ridge     # (n_params,) what was added to its diagonal

cdef struct History:  # a ring of the last n steps
    Py_ssize_t n, newest
    double* steps     # (MEMORY, n_params)
    double* changes   # (MEMORY, n_params) the falls in the gradient over them


cdef class Maximiser:
    """Maximises an objective within the (2, n_params) `bounds`.

    It stops when the gain, made and foreseen, is below the first of the `tolerances`;
    or, while units still change group, below the second. Once the steps are short, a
    curvature serves for `reuses` further ones, as it costs more than the gradient.
    """

    cdef Pass objective
    cdef Shape shape
    cdef Py_ssize_t size, reuses
    cdef const double[::1] lower, upper
    cdef double tolerance, tolerance_while_moving
    cdef Evaluation current, trial
    cdef Factors factors
    cdef History history
    cdef double* damping     # (groups,)
    cdef double* step        # (n_params,)
    cdef double* local_step  # (n_local,)

    def __init__(self, Pass objective not None, bounds, tolerances, reuses=0):
        cdef Shape shape = objective.shape
        cdef list memory = objective.memory
        self.objective, self.shape, self.size = objective, shape, objective.n_params
        if bounds.shape != (2, self.size):
            raise ValueError("the bounds have the wrong shape")
        self.lower, self.upper = np.ascontiguousarray(bounds)
        self.tolerance, self.tolerance_while_moving = tolerances
        self.reuses = reuses
        self.current, self.trial = objective.allocate(True), objective.allocate(True)
        self.factors.groups = doubles(memory, shape.n_groups * shape.n_entries)
        self.factors.schur = doubles(memory, shape.n_common * shape.n_common)
        self.factors.shares = doubles(memory, objective.n_share_params**2)
        self.factors.ridge = doubles(memory, self.size)
        self.history.steps = doubles(memory, MEMORY * self.size)
        self.history.changes = doubles(memory, MEMORY * self.size)
        self.damping = doubles(memory, shape.n_groups)
        self.step = doubles(memory, self.size)
        self.local_step = doubles(memory, shape.n_local)

    def run(self, double[::1] params, Py_ssize_t[::1] labels, bint known, max_iter):
        """IN and OUT `params` and `labels`. Return the trace, and if it converged."""
        cdef double[::1] trace = np.empty(1 + max(max_iter, 0))
        cdef Py_ssize_t length = 1, i
        cdef bint converged
        self.objective.load(&self.current, params, labels)
        with nogil:
            converged = self.iterate(known, trace, &length)
            set_scaled(&params[0], 1.0, self.current.params, self.size)
            for i in range(labels.shape[0]):
                labels[i] = self.current.labels[i]
        return np.array(trace[:length]), converged

    cdef int iterate(
        self, bint known, double[::1] trace, Py_ssize_t* length
    ) except -1 nogil:
        cdef Py_ssize_t refusals = 0, age = 0
        cdef double foreseen, undamped = 0.0, gain = 0.0, limit, steepness
        cdef double short_step = SHORT_STEP * self.objective.units.shape[0]
        cdef bint is_reused
        self.history.n = 0
        fill(self.damping, 0.0, self.shape.n_groups)
        self.clip(self.current.params)
        self.objective.run(&self.current, self.current.labels, known)
        trace[0] = self.current.value
        if not isfinite(self.current.value):
            return False
        while refusals < MOST_REFUSALS:
            foreseen = self.propose()
            if not refusals:
                undamped = foreseen
            limit = self.tolerance
            if self.current.moved and length[0] > 1:
                limit = self.tolerance_while_moving
            if foreseen < limit and (gain < 100.0 * limit or refusals):
                return True
            if length[0] == trace.shape[0]:
                return False
            is_reused = age < self.reuses and foreseen < short_step and not refusals
            self.evaluate_trial(known, not is_reused)
            gain = self.trial.value - self.current.value
            steepness = long_dot(self.trial.gradient, self.trial.gradient, self.size)
            if gain >= 0.0 and isfinite(gain + steepness):
                self.adapt_damping(False)
                self.remember()
                self.accept_trial(is_reused)
                age = age + 1 if is_reused else 0
                trace[length[0]] = self.current.value
                length[0] += 1
                refusals = 0
            elif foreseen < 1e3 * self.tolerance:  # lost in the objective's rounding
                return True
            else:
                self.adapt_damping(self.history.n == 0)
                self.history.n = 0
                refusals += 1
        return undamped < 1e3 * self.tolerance_while_moving

    cdef int evaluate_trial(self, bint known, bint with_curvature) except -1 nogil:
        cdef Evaluation at = self.trial
        if not with_curvature:
            at.curvature = at.share_curvature = NULL
        self.objective.run(&at, self.current.labels, known)
        self.trial.value, self.trial.moved = at.value, at.moved
        return 0

    cdef void accept_trial(self, bint keeps_curvature) noexcept nogil:
        cdef Evaluation old = self.current, new = self.trial
        if keeps_curvature:
            old.curvature, new.curvature = new.curvature, old.curvature
            old.share_curvature = self.trial.share_curvature
            new.share_curvature = self.current.share_curvature
        self.current, self.trial = new, old

    cdef void clip(self, double* params) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            params[j] = min(max(params[j], self.lower[j]), self.upper[j])

    cdef double propose(self) noexcept nogil:
        """Set the step and the trial parameters; return the gain that is foreseen."""
        cdef Py_ssize_t size = self.size, j
        cdef double longest = 0.0, foreseen
        self.factorise()
        set_scaled(self.step, 1.0, self.current.gradient, size)
        quasi_newton_solve(self.shape, self.factors, self.history, self.step, size)
        foreseen = 0.5 * long_dot(self.step, self.current.gradient, size)
        for j in range(size):
            longest = max(longest, fabs(self.step[j]))
        if self.history.n and not (longest < LONGEST_STEP and foreseen > 0.0):
            self.history.n = 0
            return self.propose()
        for j in range(size):
            self.trial.params[j] = self.current.params[j] + self.step[j]
        self.clip(self.trial.params)
        for j in range(size):
            self.step[j] = self.trial.params[j] - self.current.params[j]
        return foreseen

    cdef void factorise(self) noexcept nogil:
        cdef Py_ssize_t first_share = self.objective.first_share
        cdef Py_ssize_t p = self.shape.n_common, j, g
        cdef const Evaluation* at = &self.current
        cdef double* ridge = self.factors.ridge
        cdef double slope, bound, room, extra = 0.0
        for j in range(self.size):
            # This keeps a step near its bound, and below about two standard units.
            slope = at.gradient[j]
            bound = self.upper[j] if slope > 0.0 else self.lower[j]
            room = fabs(bound - at.params[j])
            ridge[j] = 0.5 * fabs(slope) / min(room, 1.0) + 1e-12 if room else HELD
        self.factorise_shares()
        while True:
            fill(self.factors.schur, 0.0, p * p)
            for j in range(p):
                self.factors.schur[j * p + j] = ridge[first_share - p + j] + extra
            for g in range(self.shape.n_groups):
                eliminate(self.shape, at.curvature, g, self.damping[g], self.factors)
            if cholesky(self.factors.schur, p) or extra > HELD:
                return
            extra = max(100.0 * extra, 1e-6)

    cdef void factorise_shares(self) noexcept nogil:
        """With shares, all the groups have one damping, which serves these too."""
        cdef Py_ssize_t n = self.objective.n_share_params, j
        cdef const double* ridge = self.factors.ridge + self.objective.first_share
        cdef double* factor = self.factors.shares
        cdef double extra = 0.0
        while True:
            set_scaled(factor, 1.0, self.current.share_curvature, n * n)
            for j in range(n):
                factor[j * n + j] *= 1.0 + self.damping[0]
                factor[j * n + j] += ridge[j] + extra
            if cholesky(factor, n) or extra > HELD:
                return
            extra = max(100.0 * extra, 1e-6)

    cdef void adapt_damping(self, bint must_damp) noexcept nogil:
        """Damp the groups whose members gained much less than their curvature said."""
        cdef bint blamed = False
        cdef Py_ssize_t g
        for g in range(self.shape.n_groups):
            if self.objective.soft or not self.fell_short(g):
                self.damping[g] *= 1.0 if must_damp else 0.2
            else:
                self.damping[g] = max(4.0 * self.damping[g], 0.1 if must_damp else 0.02)
                blamed = blamed or self.damping[g] < 1e3
        if must_damp and not blamed:
            for g in range(self.shape.n_groups):
                self.damping[g] = max(4.0 * self.damping[g], 0.1)

    cdef bint fell_short(self, Py_ssize_t g) noexcept nogil:
        cdef Shape shape = self.shape
        cdef Py_ssize_t n = shape.n_per_group, j
        cdef double* step = self.local_step
        cdef const double* row
        cdef double quadratic = 0.0, foreseen, shortfall, rounding
        set_scaled(step, 1.0, self.step + g * n, n)
        set_scaled(step + n, 1.0, self.step + shape.n_groups * n, shape.n_common)
        for j in range(shape.n_local):
            row = self.current.curvature + g * shape.n_entries + shape.row_start[j]
            quadratic += 0.5 * row[j] * step[j] * step[j]
            quadratic += step[j] * dot_between(row, step, shape.first_column[j], j)
        foreseen = long_dot(step, self.current.local + g * shape.n_local, shape.n_local)
        foreseen -= quadratic
        shortfall = foreseen - self.trial.inherited[g] + self.current.loglike[g]
        rounding = 1e-11 * (self.current.size[g] + 1.0)
        return not shortfall < 0.75 * max(quadratic, fabs(foreseen)) + rounding

    cdef void remember(self) noexcept nogil:
        """Keep the last step, unless many units moved and so changed the surface."""
        cdef Py_ssize_t size = self.size, slot = (self.history.newest + 1) % MEMORY, j
        cdef double* change = self.history.changes + slot * size
        cdef double slope = long_dot(self.step, self.current.gradient, size)
        cdef bint many_moved = self.trial.moved > 0.02 * self.objective.units.shape[0]
        for j in range(size):
            change[j] = self.current.gradient[j] - self.trial.gradient[j]
            if self.step[j] == 0.0:
                change[j] = 0.0
        if many_moved or not long_dot(self.step, change, size) > 0.02 * fabs(slope):
            self.history.n = 0
            return
        set_scaled(self.history.steps + slot * size, 1.0, self.step, size)
        self.history.newest = slot
        self.history.n = min(self.history.n + 1, <Py_ssize_t> MEMORY)


cdef inline double dot_between(
    const double* a, const double* b, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    return long_dot(a + start, b + start, max(stop - start, 0))


cdef wide_void eliminate(
    Shape shape,
    const double* curvatures,  # (groups, n_entries)
    Py_ssize_t g,
    double damping,
    Factors factors,           # OUT group g's factor; its share is added to `schur`
) noexcept nogil:
    cdef Py_ssize_t n = shape.n_per_group, j, c
    cdef const Py_ssize_t* first = shape.first_column
    cdef double* factor = factors.groups + g * shape.n_entries
    cdef double* row
    cdef double* above
    cdef double diagonal
    set_scaled(factor, 1.0, curvatures + g * shape.n_entries, shape.n_entries)
    for j in range(shape.n_local):
        row = factor + shape.row_start[j]
        if j < n:
            row[j] += factors.ridge[g * n + j]
        diagonal = row[j] = row[j] * (1.0 + 1e-11 + damping)
        for c in range(first[j], j + 1):
            above = factor + shape.row_start[c]
            row[c] -= dot_between(row, above, max(first[j], first[c]), min(c, n))
            if c >= n:
                factors.schur[(j - n) * shape.n_common + c - n] += row[c]
            elif c < j:
                row[c] /= above[c]
            else:
                row[j] = sqrt(row[j] if row[j] > 1e-13 * diagonal else fabs(diagonal))


cdef wide_void solve(
    Shape shape, Factors factors, double* vector, Py_ssize_t size
) noexcept nogil:
    """Overwrite `vector` with the inverse of the damped curvature times it."""
    cdef Py_ssize_t n = shape.n_per_group, g, j
    cdef const Py_ssize_t* first = shape.first_column
    cdef double* common = vector + shape.n_groups * n
    cdef const double* row
    cdef double* group
    for g in range(shape.n_groups):
        group = vector + g * n
        for j in range(shape.n_local):
            row = factors.groups + g * shape.n_entries + shape.row_start[j]
            if j < n:
                group[j] = (group[j] - dot_between(row, group, first[j], j)) / row[j]
            else:
                common[j - n] -= long_dot(row, group, n)
    cholesky_solve(factors.schur, common, shape.n_common)
    for g in range(shape.n_groups):
        group = vector + g * n
        for j in range(shape.n_local - 1, -1, -1):
            row = factors.groups + g * shape.n_entries + shape.row_start[j]
            if j < n:
                group[j] /= row[j]
                add_scaled(group + first[j], -group[j], row + first[j], j - first[j])
            else:
                add_scaled(group, -common[j - n], row, n)
    j = shape.n_groups * n + shape.n_common
    cholesky_solve(factors.shares, vector + j, size - j)


cdef void quasi_newton_solve(
    Shape shape, Factors factors, History history, double* vector, Py_ssize_t size
) noexcept nogil:
    """`solve`, corrected by the two loops of limited-memory BFGS."""
    cdef double[MEMORY] amounts, curvatures
    cdef Py_ssize_t k, at
    for k in range(history.n):
        at = (history.newest + MEMORY - k) % MEMORY * size
        curvatures[k] = long_dot(history.steps + at, history.changes + at, size)
        amounts[k] = long_dot(history.steps + at, vector, size) / curvatures[k]
        add_scaled(vector, -amounts[k], history.changes + at, size)
    solve(shape, factors, vector, size)
    for k in range(history.n - 1, -1, -1):
        at = (history.newest + MEMORY - k) % MEMORY * size
        amounts[k] -= long_dot(history.changes + at, vector, size) / curvatures[k]
        add_scaled(vector, amounts[k], history.steps + at, size)
