"""Kernels of weighted k-means. A NaN in `points` is a missing cell.

The loss is sum_i w_i sum_j (x_ij - c_j(k_i))^2 over the observed cells. Points are
copied in blocks of shape (d, BLOCK), so that the loops over a block vectorise.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memcpy

from grouppanel.numerics.vectors cimport fill, wide_void
from grouppanel.numerics.work cimport count_work

cdef enum:
    BLOCK = 64
    MAX_LLOYD_STEPS = 300
    MAX_RELOCATION_PASSES = 50


cdef inline double _squared(double gap) noexcept nogil:
    gap *= gap
    return gap if gap > 0.0 else 0.0  # a NaN fails the test


cdef inline void _block_distances(
    const double* block, Py_ssize_t d, const double* center, Py_ssize_t stride,
    double* out,
) noexcept nogil:
    cdef Py_ssize_t b, j, odd = d % 2
    cdef double one = center[0], two
    for b in range(BLOCK):
        out[b] = odd * _squared(block[b] - one)
    for j in range(odd, d, 2):
        one, two = center[j * stride], center[(j + 1) * stride]
        for b in range(BLOCK):
            out[b] += (
                _squared(block[j * BLOCK + b] - one)
                + _squared(block[(j + 1) * BLOCK + b] - two)
            )


cdef wide_void _two_nearest(
    const double* block, Py_ssize_t d, const double* centers, Py_ssize_t K,
    double* found,  # OUT (3, BLOCK) the nearest centre, and the two least distances
) noexcept nogil:
    cdef double distances[BLOCK]
    cdef double best[BLOCK]
    cdef double first[BLOCK]
    cdef double second[BLOCK]
    cdef double x, label
    cdef Py_ssize_t b, k
    for b in range(BLOCK):
        best[b], first[b], second[b] = 0.0, INFINITY, INFINITY
    for k in range(K):
        _block_distances(block, d, centers + k, K, distances)
        label = k
        for b in range(BLOCK):
            x = distances[b]
            best[b] = max(best[b], label if x < first[b] else 0.0)
            second[b] = min(second[b], max(first[b], x))
            first[b] = min(first[b], x)
    for b in range(BLOCK):
        found[b] = best[b]
        found[BLOCK + b], found[2 * BLOCK + b] = sqrt(first[b]), sqrt(second[b])


cdef wide_void _add_center(
    const double* blocks, Py_ssize_t n, Py_ssize_t d, const double* center,
    const double* weights, const double* before,
    double* after,  # OUT (n,) each point's least distance, with the new centre
    double* loss,   # OUT
) noexcept nogil:
    cdef double distances[BLOCK]
    cdef double totals[BLOCK]
    cdef Py_ssize_t b, index, first
    for b in range(BLOCK):
        totals[b] = 0.0
    for index in range(n // BLOCK):
        first = index * BLOCK
        _block_distances(blocks + first * d, d, center, 1, distances)
        for b in range(BLOCK):
            distances[b] = min(distances[b], before[first + b])
            totals[b] += weights[first + b] * distances[b]
        for b in range(BLOCK):
            after[first + b] = distances[b]
    loss[0] = 0.0
    for b in range(BLOCK):
        loss[0] += totals[b]


cdef wide_void _all_distances(
    const double* point, const double* centers, Py_ssize_t d, Py_ssize_t K, double* out
) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double x
    for k in range(K):
        out[k] = 0.0
    for j in range(d):
        x = point[j]
        if x == x:
            for k in range(K):
                out[k] += (x - centers[j * K + k]) * (x - centers[j * K + k])


cdef inline double _distance(
    const double* point, const double* center, Py_ssize_t d, Py_ssize_t stride
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t j
    for j in range(d):
        total += _squared(point[j] - center[j * stride])
    return total


def seed_centers(
    const double[:, ::1] points,       # IN (N, d), centred: a missing cell seeds as 0
    const double[::1] weights,         # IN (N,)
    const double[:, :, ::1] uniforms,  # IN (S, K, trials)
    double[:, :, ::1] centers,         # OUT (S, d, K)
):
    """Choose S starts by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    cdef Py_ssize_t N = points.shape[0], d = points.shape[1]
    cdef Py_ssize_t S = centers.shape[0], K = centers.shape[2]
    if (
        min(N, d, K, uniforms.shape[2]) < 1
        or (weights.shape[0], centers.shape[1]) != (N, d)
        or (uniforms.shape[0], uniforms.shape[1]) != (S, K)
    ):
        raise ValueError("seed_centers: the shapes do not agree")
    cdef Py_ssize_t i, j, k, s, t, step, low, high, work = 0
    cdef Py_ssize_t n = (N // BLOCK + 1) * BLOCK
    cdef double[::1] blocks = np.zeros(n * d), mass = np.zeros(n), trial = np.empty(d)
    cdef double[::1] cumulative = np.empty(N)
    cdef double[:, ::1] buffers = np.empty((3, n))
    cdef double* nearest = &buffers[0, 0]
    cdef double* tried = &buffers[1, 0]
    cdef double* kept = &buffers[2, 0]
    cdef double target, loss = 0.0, best = 0.0, x
    with nogil:
        for i in range(N):
            mass[i] = weights[i]
            for j in range(d):
                blocks[(i // BLOCK * d + j) * BLOCK + i % BLOCK] = points[i, j]
        for step in range(S * K):
            s, k, x = step // K, step % K, 0.0
            if k == 0:
                fill(nearest, INFINITY, n)
            for i in range(N):
                x += mass[i] * (nearest[i] if k else 1.0)
                cumulative[i] = x
            for t in range(uniforms.shape[2] if k else 1):
                target = uniforms[s, k, t] * cumulative[N - 1]
                low, high = 0, N - 1
                while low < high:
                    i = (low + high) // 2
                    if cumulative[i] > target:
                        high = i
                    else:
                        low = i + 1
                for j in range(d):
                    x = points[low, j]
                    trial[j] = x if x == x else 0.0
                _add_center(
                    &blocks[0], n, d, &trial[0], &mass[0], nearest, tried, &loss
                )
                if t == 0 or loss < best:
                    best, kept, tried = loss, tried, kept
                    for j in range(d):
                        centers[s, j, k] = trial[j]
                count_work(&work, N * (d + 4))
            nearest, kept = kept, nearest


cdef class _Clusters:
    """The running sums behind the centres, and the two descents that move them."""

    cdef const double[:, ::1] points
    cdef const double[::1] weights
    cdef double[:, ::1] centers, sums, mass
    cdef Py_ssize_t[:, ::1] members  # (d, K): tells an empty cell from rounding error
    cdef Py_ssize_t* labels
    cdef double[::1] shifts, least_mass, travelled, gaps, block, found
    cdef double[::1] upper, lower  # on the distances to a point's own centre and others
    cdef Py_ssize_t N, d, K, work

    def __init__(self, points, weights, Py_ssize_t K):
        self.points, self.weights = points, weights
        self.N, self.d, self.K = len(points), points.shape[1], K
        self.centers, self.sums, self.mass = np.empty((3, self.d, K))
        self.members = np.empty((self.d, K), dtype=np.intp)
        self.shifts, self.least_mass, self.travelled, self.gaps = np.zeros((4, K))
        self.block, self.found = np.zeros(self.d * BLOCK), np.empty(3 * BLOCK)
        self.upper, self.lower = np.empty((2, self.N))

    cdef void start(self, const double* centers, Py_ssize_t* labels) noexcept nogil:
        """Begin at some centres, with no point in any group."""
        cdef Py_ssize_t i, j, k
        self.labels = labels
        for i in range(self.N):
            labels[i], self.upper[i], self.lower[i] = -1, 1.0, 0.0
        for k in range(self.K):
            self.shifts[k] = 0.0
            for j in range(self.d):
                self.centers[j, k] = centers[j * self.K + k]
                self.sums[j, k], self.mass[j, k], self.members[j, k] = 0.0, 0.0, 0

    cdef void add_point(self, Py_ssize_t i, Py_ssize_t k, int sign) noexcept nogil:
        cdef double x, weight = sign * self.weights[i]
        cdef Py_ssize_t j
        for j in range(self.d):
            x = self.points[i, j]
            if x == x:
                self.members[j, k] += sign
                self.sums[j, k] += weight * x
                self.mass[j, k] += weight
                if self.members[j, k] == 0:
                    self.sums[j, k] = self.mass[j, k] = 0.0

    cdef double recenter(self, Py_ssize_t k) noexcept nogil:
        """Move centre k to its members' mean; return the fall in the loss."""
        cdef double step, moved = 0.0, gain = 0.0, least = INFINITY
        cdef Py_ssize_t j
        for j in range(self.d):
            least = min(least, self.mass[j, k])
            if self.mass[j, k] > 0.0:
                step = self.sums[j, k] / self.mass[j, k] - self.centers[j, k]
                self.centers[j, k] += step
                moved += step * step
                gain += self.mass[j, k] * step * step
        self.shifts[k], self.least_mass[k] = sqrt(moved), least
        return gain

    cdef int measure(self, const Py_ssize_t* chosen, Py_ssize_t count) except -1 nogil:
        """Fill `found` for at most BLOCK chosen points."""
        cdef Py_ssize_t b, j, d = self.d
        cdef double* block = &self.block[0]
        cdef const double* point
        for b in range(count):
            point = &self.points[chosen[b], 0]
            for j in range(d):
                block[j * BLOCK + b] = point[j]
        _two_nearest(block, d, &self.centers[0, 0], self.K, &self.found[0])
        return count_work(&self.work, BLOCK * (d + 4) * self.K)

    cdef int assign(self, double farthest) except -1 nogil:
        """Give each point its nearest centre, skipping by Hamerly's (2010) bounds."""
        cdef Py_ssize_t chosen[BLOCK]
        cdef Py_ssize_t b, k, old, count, i = 0, N = self.N
        cdef Py_ssize_t* labels = self.labels
        cdef double* upper = &self.upper[0]
        cdef double* lower = &self.lower[0]
        cdef const double* shifts = &self.shifts[0]
        while i < N:
            count = 0
            while i < N and count < BLOCK:
                upper[i] += shifts[max(labels[i], 0)]
                lower[i] -= farthest
                chosen[count] = i
                count += upper[i] > lower[i]
                i += 1
            self.measure(chosen, count)
            for b in range(count):
                k, old = <Py_ssize_t>self.found[b], labels[chosen[b]]
                upper[chosen[b]] = self.found[BLOCK + b]
                lower[chosen[b]] = self.found[2 * BLOCK + b]
                if k != old:
                    if old >= 0:
                        self.add_point(chosen[b], old, -1)
                    self.add_point(chosen[b], k, 1)
                    labels[chosen[b]] = k
        return count_work(&self.work, 4 * N)

    cdef double loss(self) noexcept nogil:
        cdef double total = 0.0
        cdef Py_ssize_t i
        for i in range(self.N):
            total += self.weights[i] * _distance(
                &self.points[i, 0], &self.centers[0, self.labels[i]], self.d, self.K
            )
        return total

    cdef int lloyd(self, double tolerance) except -1 nogil:
        cdef Py_ssize_t k, _step
        cdef double gain, farthest = 0.0, enough = 0.0
        for _step in range(MAX_LLOYD_STEPS):
            self.assign(farthest)
            if _step == 0:
                enough = tolerance * self.loss()
            gain = farthest = 0.0
            for k in range(self.K):
                gain += self.recenter(k)
                farthest = max(farthest, self.shifts[k])
            if gain <= enough:
                break
        return 0

    cdef double change(self, Py_ssize_t i, Py_ssize_t k, int sign) noexcept nogil:
        """Return what point i adds to group k's loss, joining (1) or inside (-1)."""
        cdef double gap, after, total = 0.0, weight = self.weights[i]
        cdef Py_ssize_t j
        for j in range(self.d):
            gap = self.points[i, j] - self.centers[j, k]
            after = self.mass[j, k] + sign * weight
            if gap == gap and self.members[j, k] + sign > 0 and after > 0.0:
                total += gap * gap * self.mass[j, k] / after
        return weight * total

    cdef int bound_others(self) except -1 nogil:
        """Set `lower` to each point's distance from the nearest other centre."""
        cdef Py_ssize_t chosen[BLOCK]
        cdef Py_ssize_t b, index, first, count, rank
        for index in range((self.N + BLOCK - 1) // BLOCK):
            first = index * BLOCK
            count = min(<Py_ssize_t>BLOCK, self.N - first)
            for b in range(count):
                chosen[b] = first + b
            self.measure(chosen, count)
            for b in range(count):
                rank = 2 if self.found[b] == self.labels[first + b] else 1
                self.lower[first + b] = self.found[rank * BLOCK + b]
        return 0

    cdef double relocate(self, double negligible) except -1 nogil:
        """Move each point if that lowers the loss (Hartigan); return the gain."""
        cdef double saved, cost, lowest, weight, gap, gain = 0.0
        cdef double drift = 0.0, least = INFINITY
        cdef Py_ssize_t i, k, old, best
        self.bound_others()
        for k in range(self.K):
            self.travelled[k], least = 0.0, min(least, self.least_mass[k])
        for i in range(self.N):
            best = old = self.labels[i]
            weight, gap = self.weights[i], max(self.lower[i] - drift, 0.0)
            saved = self.change(i, old, -1)
            lowest = saved - negligible
            if lowest <= 0.0 or weight * gap * gap * least > lowest * (least + weight):
                continue
            _all_distances(
                &self.points[i, 0], &self.centers[0, 0], self.d, self.K, &self.gaps[0]
            )
            for k in range(self.K):
                cost = self.least_mass[k] * weight * self.gaps[k]
                if cost < lowest * (self.least_mass[k] + weight) and k != old:
                    cost = self.change(i, k, 1)
                    if cost < lowest:
                        lowest, best = cost, k
            if best != old:
                self.add_point(i, old, -1)
                self.add_point(i, best, 1)
                self.labels[i] = best
                gain += saved - lowest
                drift = max(drift, max(self.follow(old), self.follow(best)))
                least = min(least, self.least_mass[old])
            count_work(&self.work, 4 * self.d * self.K)
        return gain

    cdef double follow(self, Py_ssize_t k) noexcept nogil:
        """Recentre group k; return a bound on its centre's move in this pass."""
        self.recenter(k)
        self.travelled[k] += self.shifts[k]
        return self.travelled[k]


def descend(
    points,                     # IN (N, d), centred
    weights,                    # IN (N,), positive
    double[:, :, ::1] centers,  # IN, OUT (S, d, K)
    Py_ssize_t[:, ::1] labels,  # OUT (S, N)
    double[::1] losses,         # OUT (S,)
    double tolerance,           # stop if a pass gains less than this share of the loss
    double negligible,          # a move must gain more than this
):
    """Descend from each of S starts to a local minimum."""
    cdef Py_ssize_t s, S = centers.shape[0], d = centers.shape[1], K = centers.shape[2]
    if (
        min(len(weights), d, K) < 1
        or points.shape != (len(weights), d)
        or (labels.shape[0], labels.shape[1], losses.shape[0]) != (S, len(weights), S)
    ):
        raise ValueError("descend: the shapes do not agree")
    cdef _Clusters clusters = _Clusters(points, weights, K)
    cdef double loss
    cdef int _pass
    with nogil:
        for s in range(S):
            clusters.start(&centers[s, 0, 0], &labels[s, 0])
            clusters.lloyd(tolerance)
            loss = clusters.loss()
            for _pass in range(MAX_RELOCATION_PASSES):  # these also fill empty groups
                if clusters.relocate(negligible) <= tolerance * loss:
                    break
            losses[s] = clusters.loss()
            memcpy(&centers[s, 0, 0], &clusters.centers[0, 0], d * K * sizeof(double))


def group_means(
    const double[:, ::1] points,   # IN (N, d)
    const double[::1] weights,     # IN (N,)
    const Py_ssize_t[::1] labels,  # IN (N,)
    double[:, ::1] centers,        # OUT (K, d), zeroed; NaN if no member has the cell
    double[::1] gaps,              # OUT (N,)
):
    """Find the groups' centres, and each point's squared distance from its own."""
    cdef Py_ssize_t N = points.shape[0], d = points.shape[1], K = centers.shape[0]
    if (
        min(N, d) < 1 or centers.shape[1] != d
        or {weights.shape[0], labels.shape[0], gaps.shape[0]} != {N}
        or np.min(labels) < 0 or np.max(labels) >= K
    ):
        raise ValueError("The shapes do not agree with the labels")
    cdef double[:, ::1] mass = np.zeros((K, d))
    cdef Py_ssize_t i, j, k
    with nogil:
        for i in range(N):
            for j in range(d):
                if points[i, j] == points[i, j]:
                    centers[labels[i], j] += weights[i] * points[i, j]
                    mass[labels[i], j] += weights[i]
        for k in range(K):
            for j in range(d):
                centers[k, j] = centers[k, j] / mass[k, j] if mass[k, j] else NAN
        for i in range(N):
            gaps[i] = _distance(&points[i, 0], &centers[labels[i], 0], d, 1)


cdef void _best_splits(
    const double* mass, const double* sums, const double* before, double* after,
    Py_ssize_t* splits, Py_ssize_t first, Py_ssize_t last, Py_ssize_t low,
    Py_ssize_t high,
) noexcept nogil:
    # The best split never falls as the end or the number of groups rises.
    cdef Py_ssize_t i, end = (first + last) // 2
    cdef Py_ssize_t top = min(high, end - 1), best = min(max(low, splits[end]), top)
    cdef double total, explained, most = -INFINITY
    for i in range(best, top + 1):
        total = sums[end] - sums[i]
        explained = before[i] + total * total / (mass[end] - mass[i])
        if explained > most:
            most, best = explained, i
    after[end], splits[end] = most, best
    if first < end:
        _best_splits(mass, sums, before, after, splits, first, end - 1, low, best)
    if end < last:
        _best_splits(mass, sums, before, after, splits, end + 1, last, best, high)


def add_interval(
    const double[::1] mass,    # IN (n + 1,) cumulative weights of the sorted values
    const double[::1] sums,    # IN (n + 1,) cumulative weighted values
    const double[::1] before,  # IN (n + 1,) sum of squares that k - 1 groups explain
    double[::1] after,         # OUT (n + 1,) the same for k groups, from entry k on
    Py_ssize_t[::1] splits,    # IN, OUT (n + 1,) where the last group starts
    Py_ssize_t k,
):
    """Take one step of the dynamic programme for k-means on a line."""
    cdef Py_ssize_t n = mass.shape[0] - 1
    sizes = {sums.shape[0], before.shape[0], after.shape[0], splits.shape[0]}
    if sizes != {n + 1} or not 1 <= k <= n:
        raise ValueError("add_interval: the shapes do not agree")
    with nogil:
        _best_splits(
            &mass[0], &sums[0], &before[0], &after[0], &splits[0], k, n, k - 1, n - 1
        )
