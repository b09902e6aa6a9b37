"""Passes over n units: each one's terms in the likelihood and its derivatives.

`Pooled` sums them under one error variance, and holds the whole search for a maximum.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport INFINITY

from grouppanel.mixed.kernels cimport marginal, pooled, search, stacks, sums
from grouppanel.mixed.kernels.lanes cimport LANES
from grouppanel.mixed.kernels.marginal cimport Block, block_size, check_shapes
from grouppanel.mixed.kernels.stacks cimport (
    Matrices,
    OutMatrices,
    Stack,
    every_unit,
    take,
    transpose,
)
from grouppanel.mixed.kernels.sums cimport copy_of
from grouppanel.numerics cimport square
from grouppanel.numerics.vectors cimport fill
from grouppanel.numerics.work cimport count_work


cdef class _Units:
    """The R and C of some units, and a block to work on them."""

    cdef object buffers
    cdef Stack R, C
    cdef Py_ssize_t q, k, n
    cdef Block block
    cdef double* scratch

    cdef int hold(self, Matrices R, Matrices C, Py_ssize_t n_extra) except -1:
        """Check the shapes, and allocate the block after `n_extra` other numbers."""
        cdef Py_ssize_t q = C.shape[0], k = C.shape[1], n = C.shape[2]
        if not (R.shape[0] == R.shape[1] == q and R.shape[2] == n and k):
            check_shapes([R, C], [(q, q, n), (q, k or 1, n)])  # y is always there
        self.q, self.k, self.n = q, k, n
        self.R, self.C = every_unit(R), every_unit(C)
        self.scratch = <double*>PyMem_Calloc(
            n_extra + block_size(self.q, self.k), sizeof(double)
        )
        if not self.scratch:
            raise MemoryError
        marginal.lay_out(&self.block, self.scratch + n_extra, self.q, self.k)
        return 0

    def __dealloc__(self):
        PyMem_Free(self.scratch)

    cdef void load(self, Py_ssize_t first, const double* variances) noexcept nogil:
        cdef Block* block = &self.block
        stacks.load(block.R, self.R, first, self.n)
        stacks.load(block.C, self.C, first, self.n)
        if variances:
            stacks.load_lanes(block.variance, variances + first, self.n - first, 1.0)


cdef _Units _units_at(Matrices R, Matrices C, const double[:, ::1] factor):
    cdef _Units units = _Units()
    units.hold(R, C, 0)
    check_shapes([factor], [(units.q, units.q)])
    if units.q:
        stacks.repeat(units.block.F, &factor[0, 0])
    return units


def solve_units(
    Matrices all_R not None,               # IN (q, q, n)
    Matrices all_C not None,               # IN (q, k, n)
    const double[:, ::1] factor not None,  # IN (q, q) F
    const double[::1] variances not None,  # IN (n,)
    OutMatrices all_inverse not None,      # OUT (q, q, n) M^-1
    OutMatrices all_solved not None,       # OUT (q, k, n) M^-1 C
    const double[::1] copies=None,         # IN (n,)
):
    """Invert each unit's M, and return the sum of log det M over its copies."""
    cdef _Units units = _units_at(all_R, all_C, factor)
    cdef Py_ssize_t u, first = 0, q = units.q, k = units.k, n = units.n
    check_shapes([variances, all_inverse, all_solved], [(n,), (q, q, n), (q, k, n)])
    if copies is not None:
        check_shapes([copies], [(n,)])
    cdef Stack inverse = every_unit(all_inverse), solved = every_unit(all_solved)
    cdef double logdet[LANES]
    cdef double total = 0.0
    with nogil:
        while q and first < n:
            units.load(first, &variances[0])
            marginal.solve_block(&units.block, logdet)
            stacks.store(inverse, units.block.inverse, first, n)
            stacks.store(solved, units.block.S, first, n)
            for u in range(min(<Py_ssize_t>LANES, n - first)):
                total += logdet[u] * (1.0 if copies is None else copies[first + u])
            first += LANES
    return total


def score_units(
    Matrices all_R not None,               # IN (q, q, n)
    Matrices all_C not None,               # IN (q, k, n)
    const double[:, ::1] factor not None,  # IN (q, q) F
    const double[::1] variances not None,  # IN (n,)
    const double[::1] weights not None,    # IN (3,) w
    OutMatrices all_squares not None,      # OUT (3 q, q, n) R'M^-1 R, R'N R, R'N M^-1 R
    OutMatrices all_traces not None,       # OUT (2, 1, n) tr M^-1, tr N M^-1
    OutMatrices all_solved not None,       # OUT (q, k, n) S
    OutMatrices all_projected not None,    # OUT (q, k, n) R'S
):
    """Compute each unit's share of the first and second derivatives: see `Block`."""
    cdef _Units units = _units_at(all_R, all_C, factor)
    cdef Py_ssize_t first = 0, q = units.q, k = units.k, n = units.n
    check_shapes(
        [variances, weights, all_squares, all_traces, all_solved, all_projected],
        [(n,), (3,), (3 * q, q, n), (2, 1, n), (q, k, n), (q, k, n)],
    )
    if q == 0:
        all_traces[:, :, :] = 0.0
    cdef Block* block = &units.block
    cdef Stack three = Stack(block.precision.data, 3 * q, q, q * LANES, LANES)
    cdef Stack squares = every_unit(all_squares), traces = every_unit(all_traces)
    cdef Stack solved = every_unit(all_solved), projected = every_unit(all_projected)
    with nogil:
        while q and first < n:
            units.load(first, &variances[0])
            marginal.score_block(block, &weights[0])
            stacks.store(solved, block.S, first, n)
            stacks.store(projected, block.RS, first, n)
            stacks.store(squares, three, first, n)
            stacks.store(traces, block.traces, first, n)
            first += LANES


cdef inline Stack _as_row(Stack a) noexcept nogil:
    return Stack(a.data, 1, a.rows * a.cols, 0, LANES)


def adjust_units(
    Matrices all_R not None,                   # IN (q, q, n)
    Matrices all_C not None,                   # IN (q, k, n)
    const double[:, ::1] factor not None,      # IN (q, q) F
    const double[::1] variances not None,      # IN (m,) s, where m is n or 1
    const double[:, ::1] both_sides not None,  # IN (q q, q q) the map L
    Matrices all_cross not None,               # IN (q, q, m) G
    const double[::1] alone not None,          # IN (m,) a
    double[:, ::1] total not None,             # OUT (k, k)
):
    """Sum Kenward and Roger's ``S'(R L(R'M^-1 R) R' + H + H' + a M^-1) S``.

    Here ``H = R G R'M^-1``, and L takes one flattened matrix to another.
    """
    cdef _Units units = _units_at(all_R, all_C, factor)
    cdef Py_ssize_t i, j, first = 0, work = 0, q = units.q, k = units.k, n = units.n
    cdef Py_ssize_t m = 1 if variances.shape[0] == 1 else n
    check_shapes(
        [variances, both_sides, all_cross, alone, total],
        [(m,), (q * q, q * q), (q, q, m), (m,), (k, k)],
    )
    cdef Block* block = &units.block
    cdef double* free = block.free
    cdef Stack R = block.R, R_T = transpose(R)
    cdef Stack A = block.precision, G = block.border, H = block.curvature
    cdef Stack R_inverse = take(&free, q, q), inner = take(&free, q, q)
    cdef Stack middle = take(&free, q, q), cross = every_unit(all_cross)
    cdef double* weights = block.traces.data
    with nogil:
        fill(&total[0, 0], 0.0, k * k)
        if m == 1:
            fill(block.variance, variances[0], LANES)
            fill(weights, alone[0], LANES)
            for i in range(q):
                for j in range(q):
                    fill(stacks.at(G, i, j), all_cross[i, j, 0], LANES)
        while q and first < n:
            count_work(&work, LANES * q * (q * q * q + k * k))
            units.load(first, NULL)
            if m > 1:
                stacks.load_lanes(block.variance, &variances[first], n - first, 1.0)
                stacks.load(G, cross, first, n)
                stacks.load_lanes(weights, &alone[first], n - first, 0.0)
            marginal.solve_block(block, NULL)
            stacks.multiply(R_inverse, R_T, block.inverse)
            stacks.multiply_symmetric(A, R_inverse, R)
            stacks.combine(_as_row(middle), _as_row(A), &both_sides[0, 0], False)
            stacks.multiply(inner, middle, R_T)
            stacks.multiply_symmetric(middle, R, inner)
            stacks.multiply(inner, G, R_inverse)
            stacks.multiply(H, R, inner)
            stacks.weigh(inner, block.inverse, weights)
            stacks.blend(middle, 1.0, inner, 1.0)
            stacks.add_both_ways(middle, H)
            stacks.multiply(block.RS, middle, block.S)
            stacks.add_products(&total[0, 0], block.S, block.RS)
            first += LANES
        square.mirror_upper(&total[0, 0], k)


cdef inline double* _reserve(double** free, Py_ssize_t size) noexcept nogil:
    free[0] += size
    return free[0] - size


cdef class Pooled(_Units):
    """The likelihood under one error variance. Only one thread may use an instance."""

    cdef sums.Panel panel
    cdef search.Search state
    cdef search.Optimum best, other
    cdef double* first_axes

    def __cinit__(
        self,
        Matrices R not None,                       # (q, q, n)
        Matrices C not None,                       # (q, k, n)
        const double[:, ::1] E not None,           # (k, k) summed over the copies
        const Py_ssize_t[::1] counts not None,     # (n,)
        const Py_ssize_t[::1] within_df not None,  # (n,)
        const double[::1] copies,                  # (n,), or None; some may be zero
        const Py_ssize_t[:, ::1] entries not None,  # (2, h - 1) D's free rows, columns
        bint restricted,
        in_parts=None,                             # adds up `sum_units` of all parts
    ):
        cdef Py_ssize_t q = C.shape[0], k = C.shape[1], n = C.shape[2]
        cdef Py_ssize_t a, h = entries.shape[1] + 1
        cdef bint fits = (
            E.shape[0] == E.shape[1] == k
            and counts.shape[0] == within_df.shape[0] == n > 0
            and (copies is None or copies.shape[0] == n)
            and entries.shape[0] == 2
            and h > q
        )
        for a in range(h - 1 if fits else 0):
            fits &= 0 <= entries[1, a] <= entries[0, a] < q
        if not fits:
            raise ValueError("The buffers' shapes or D's entries do not match.")
        self.hold(R, C, LANES + 1 + q + 8 * q * q + (5 + h) * k * k + h * (4 * h + 2))
        self.buffers = R, C, E, counts, within_df, copies, entries, in_parts

        cdef sums.Panel* panel = &self.panel
        panel.q, panel.k, panel.n, panel.h = q, k, n, h
        panel.R, panel.C, panel.E, panel.block = self.R, self.C, &E[0, 0], self.block
        panel.counts, panel.within_df = &counts[0], &within_df[0]
        if copies is not None:
            panel.copies = &copies[0]
        if in_parts is not None:
            panel.in_parts = <void*>in_parts
        if h > 1:
            panel.rows, panel.columns = &entries[0, 0], &entries[1, 0]
        panel.restricted = restricted
        self._lay_out(q * q, k * k, h)
        sums.thin(panel, 1)

    cdef void _lay_out(self, Py_ssize_t qq, Py_ssize_t kk, Py_ssize_t h) noexcept:
        cdef double* free = self.scratch
        cdef search.Search* own = &self.state
        cdef sums.Point* points[3]
        cdef Py_ssize_t i
        points[:] = [&self.best.point, &self.other.point, &own.trial]
        for i in range(3):
            points[i].factor = _reserve(&free, qq)
            points[i].whitening = _reserve(&free, kk)
        self.panel.mass, self.first_axes = _reserve(&free, LANES), _reserve(&free, qq)
        self.panel.gram = _reserve(&free, sums.count_sums(&self.panel, sums.VALUE))
        self.panel.spare = _reserve(&free, kk)
        own.panel = &self.panel
        own.slopes = sums.slopes_in(
            &self.panel, _reserve(&free, sums.count_sums(&self.panel, sums.OBSERVED))
        )
        own.axes, own.inverse_axes = _reserve(&free, qq), _reserve(&free, qq)
        own.sizes, own.step = _reserve(&free, self.q), _reserve(&free, h)
        own.first, own.second = _reserve(&free, h * h), _reserve(&free, h * h)
        own.third = _reserve(&free, h * h)

    cdef sums.Point* _point(
        self,
        const double[:, ::1] factor,
        double variance,
        const double[:, ::1] whitening,
    ) except NULL:
        cdef Py_ssize_t q = self.q, k = self.k
        cdef sums.Point* point = &self.state.trial
        if not (
            factor.shape[0] == factor.shape[1] == q
            and whitening.shape[0] == whitening.shape[1] == k
        ):
            check_shapes([factor, whitening], [(q, q), (k, k)])
        if q:
            square.assign(point.factor, &factor[0, 0], q * q)
        square.assign(point.whitening, &whitening[0, 0], k * k)
        point.variance = variance
        return point

    def sum_units(self, int kind, factor not None, variance, whitening not None):
        """Return this part's sums, given what `in_parts` was."""
        cdef sums.Point* point = self._point(factor, variance, whitening)
        if not sums.SQUARES <= kind <= sums.EXPECTED:
            raise ValueError(f"There are no sums of kind {kind}.")
        cdef double* found = self.state.slopes.precision
        with nogil:
            sums.sum_here(&self.panel, <sums.Kind>kind, point, found)
        return copy_of(found, (sums.count_sums(&self.panel, <sums.Kind>kind),))

    def differentiate(self, factor not None, variance, whitening not None, expected):
        """Return the precision, gradient, curvature and products of `Slopes`.

        They are those at F (q, q), the variance and the lower triangular T' (k, k).
        """
        cdef Py_ssize_t q = self.q, k = self.k, h = self.panel.h
        cdef sums.Point* point = self._point(factor, variance, whitening)
        cdef sums.Kind kind = sums.EXPECTED if expected else sums.OBSERVED
        cdef sums.Slopes* slopes = &self.state.slopes
        with nogil:
            pooled.differentiate(&self.panel, point, kind, slopes)
        return (
            copy_of(slopes.precision, (q, q)),
            copy_of(slopes.gradient, (h,)),
            copy_of(slopes.curvature, (h, h)),
            copy_of(slopes.products, (h, k, k)),
        )

    def maximise(
        self,
        search.Rules rules,
        double tolerance,
        Py_ssize_t max_iter,                   # with 0, stop at the rough start
        double n_units,                        # each as often as a resample drew it
        Py_ssize_t sample_step,                # above 1, score on a sample first
        const double[:, ::1] starts not None,  # (., q + 1): see `try_other_starts`
        double least_share,                    # see `rough_start`
    ):
        """Return F, T', the variance and the deviance, and then how the run ended.

        The deviance is infinite if there was no search: the fit is exact (and the
        variance zero), GLS fails, or a column has less than `least_share` alone.
        """
        cdef Py_ssize_t q = self.q, k = self.k
        if starts.shape[1] != q + 1 or not 0 < sample_step <= self.n:
            raise ValueError("The starts' shape or the sample's step does not match.")
        cdef search.Search* own = &self.state
        cdef search.Optimum* best = &self.best
        cdef double share
        own.rules = rules
        with nogil:
            best.point.deviance = INFINITY
            share = search.rough_start(own, &best.point)
            if best.point.variance > 0 and share >= least_share:
                if sample_step > 1 and self.panel.n_within:
                    search.score_sample(own, &best.point, n_units, sample_step)
                pooled.evaluate(&self.panel, &best.point)
            if best.point.deviance < INFINITY and max_iter > 0:
                search.score(own, &best.point, n_units)
                search.minimise(own, best, tolerance, max_iter)
                if starts.shape[0]:
                    search.try_other_starts(
                        own, best, &self.other, self.first_axes, &starts[0, 0],
                        starts.shape[0], tolerance, max_iter,
                    )
        return (
            copy_of(best.point.factor, (q, q)),
            copy_of(best.point.whitening, (k, k)),
            best.point.variance,
            best.point.deviance,
            best.converged,
            best.iterations,
            best.singular,
        )
