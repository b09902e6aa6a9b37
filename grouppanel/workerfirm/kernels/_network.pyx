"""Passes over the network of movers and firms.

Vertex v's edges, like mover v's matches, are ``starts[v]:starts[v + 1]``. The solver
and the projections work on `WIDTH` columns at once, so that each firm that they look up
serves them all. Columns do not affect each other, and unused ones are zero. A row is
worked out in a local array and then copied, which lets the compiler vectorise it.
"""

from grouppanel.numerics.work cimport count_work

cdef enum:
    W = 8

WIDTH = W


cdef int check_graph(
    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] ends, Py_ssize_t n_ends
) except -1:
    cdef Py_ssize_t i, n = starts.shape[0] - 1
    cdef bint is_bad = n < 0 or starts[0] != 0 or starts[n] != ends.shape[0]
    for i in range(n):
        is_bad |= starts[i] > starts[i + 1]
    for i in range(ends.shape[0]):
        is_bad |= <size_t>ends[i] >= <size_t>n_ends
    return require(not is_bad)


cdef int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("the network and its arrays do not conform")
    return 0


def mark_articulation_points(
    const Py_ssize_t[::1] starts not None,  # IN (n + 1,) into the next
    const Py_ssize_t[::1] neighbors not None,  # IN: each edge, from both of its ends
    Py_ssize_t[::1] roots not None,  # IN (n,) -1 to leave a vertex out; OUT: see below
    Py_ssize_t[:, ::1] work not None,  # overwritten (4, n)
    unsigned char[::1] marked not None,  # OUT (n,)
):
    """Mark the vertices without which a component falls apart.

    This is the depth-first search of Hopcroft and Tarjan (1973). The root of each
    vertex that is not left out becomes the first vertex of its component.
    """
    cdef Py_ssize_t n = marked.shape[0]
    require(starts.shape[0] == n + 1 and roots.shape[0] == n)
    require(work.shape[0] == 4 and work.shape[1] == n > 0)
    check_graph(starts, neighbors, n)

    cdef Py_ssize_t* depth = &work[0, 0]  # -1 until the vertex is reached
    cdef Py_ssize_t* lowest = &work[1, 0]  # the least depth that its subtree touches
    cdef Py_ssize_t* next_edge = &work[2, 0]
    cdef Py_ssize_t* path = &work[3, 0]  # the vertex at each depth
    cdef Py_ssize_t root, vertex, other, level, n_subtrees, done = 0
    with nogil:
        for vertex in range(n):
            # One that is left out counts as reached, and as too deep to be a way round.
            depth[vertex] = n if roots[vertex] < 0 else -1
            next_edge[vertex], marked[vertex] = starts[vertex], 0
        for root in range(n):
            if depth[root] >= 0:
                continue
            depth[root] = lowest[root] = level = n_subtrees = 0
            path[0] = root
            while level >= 0:
                count_work(&done, 10)
                vertex = path[level]
                if next_edge[vertex] < starts[vertex + 1]:
                    other = neighbors[next_edge[vertex]]
                    next_edge[vertex] += 1
                    if depth[other] < 0:
                        level += 1
                        path[level] = other
                        depth[other] = lowest[other] = level
                    else:
                        lowest[vertex] = min(lowest[vertex], depth[other])
                    continue
                roots[vertex] = root
                level -= 1
                if level == 0:
                    n_subtrees += 1
                elif level > 0:
                    other = path[level]
                    lowest[other] = min(lowest[other], lowest[vertex])
                    if lowest[vertex] >= level:  # no way round the parent
                        marked[other] = 1
            marked[root] = n_subtrees > 1


cdef struct Triangle:
    const Py_ssize_t* starts
    const Py_ssize_t* columns
    const double* entries
    Py_ssize_t first, step, n  # the order in which its rows can be solved


cdef void substitute(double* out, Triangle T, const double* right) noexcept nogil:
    """Solve ``(I - T) out = right``, perhaps in place."""
    cdef double[W] sums
    cdef Py_ssize_t _, e, k, i = T.first
    for _ in range(T.n):
        for k in range(W):
            sums[k] = right[W * i + k]
        for e in range(T.starts[i], T.starts[i + 1]):
            for k in range(W):
                sums[k] += T.entries[e] * out[W * T.columns[e] + k]
        for k in range(W):
            out[W * i + k] = sums[k]
        i += T.step


cdef void dots(
    double* out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    """Multiply each column of a by that of b."""
    cdef double[W] sums
    cdef Py_ssize_t i, k
    for k in range(W):
        sums[k] = 0.0
    for i in range(n):
        for k in range(W):
            sums[k] += a[W * i + k] * b[W * i + k]
    for k in range(W):
        out[k] = sums[k]


cdef void add_columns(
    double* out, const double* a, double* scales, const double* b, Py_ssize_t n
) noexcept nogil:
    """Write a + b, with a scale for each column of b. Either may be `out`."""
    cdef double[W] row, scale
    cdef Py_ssize_t i, k
    for k in range(W):
        scale[k] = scales[k]
    for i in range(n):
        for k in range(W):
            row[k] = a[W * i + k] + scale[k] * b[W * i + k]
        for k in range(W):
            out[W * i + k] = row[k]


def conjugate_gradients(
    const Py_ssize_t[::1] starts not None,  # IN (2 n + 1,) the rows of L, then of L'
    const Py_ssize_t[::1] columns not None,
    const double[::1] entries not None,
    double[:, ::1] values not None,  # IN (n, WIDTH) the right sides; OUT: the solutions
    double[:, ::1] work not None,  # overwritten (4 n, WIDTH)
    double tolerance,
    Py_ssize_t max_steps,
):
    """Solve with the matrix ``I - L - L'``, for a strictly lower triangular L.

    Say whether every residual fell to `tolerance` of its first norm. The steps are
    taken on ``(I - L)^-1 (I - L - L') (I - L')^-1``: symmetric Gauss-Seidel, in the
    form that needs only the two substitutions (Eisenstat's).
    """
    cdef Py_ssize_t n = values.shape[0]
    require(starts.shape[0] == 2 * n + 1 and entries.shape[0] == columns.shape[0] > 0)
    require(work.shape[0] == 4 * n and values.shape[1] == work.shape[1] == W)
    check_graph(starts, columns, n)

    cdef Triangle lower = Triangle(&starts[0], &columns[0], &entries[0], 0, 1, n)
    cdef Triangle upper = Triangle(&starts[n], &columns[0], &entries[0], n - 1, -1, n)
    cdef double* solution = &values[0, 0]
    cdef double* rest = &work[0, 0]
    cdef double* direction = &work[n, 0]
    cdef double* change = &work[2 * n, 0]  # in the solution, along the direction
    cdef double* moved = &work[3 * n, 0]  # the matrix times the direction
    cdef double[W] left, before, enough, curvature, length, scales
    cdef Py_ssize_t step, i, k, n_open = W, done = 0
    with nogil:
        substitute(rest, lower, solution)
        for i in range(n * W):
            solution[i] = direction[i] = 0.0
        for k in range(W):
            length[k] = 0.0
        for step in range(max_steps + 1):
            count_work(&done, W * (entries.shape[0] + 8 * n))
            dots(left, rest, rest, n)
            n_open = 0
            for k in range(W):
                if step == 0:
                    enough[k] = tolerance * tolerance * left[k]
                n_open += left[k] > enough[k]
                scales[k] = left[k] / before[k] if length[k] > 0 else 0.0
                before[k] = left[k]
            if n_open == 0:
                break
            add_columns(direction, rest, scales, direction, n)
            substitute(change, upper, direction)
            for i in range(n * W):
                moved[i] = direction[i] - change[i]
            substitute(moved, lower, moved)
            for i in range(n * W):
                moved[i] += change[i]
            dots(curvature, direction, moved, n)
            for k in range(W):
                length[k] = 0.0
                if left[k] > enough[k] and curvature[k] > 0:
                    length[k] = left[k] / curvature[k]
                scales[k] = -length[k]
            add_columns(solution, solution, length, change, n)
            add_columns(rest, rest, scales, moved, n)
    return n_open == 0


cdef inline void average(
    double* out,
    const double* by_firm,
    const Py_ssize_t* firm,
    const double* shares,
    Py_ssize_t n,
) noexcept nogil:
    """Write the mean of one mover's n firms."""
    cdef double[W] sums
    cdef Py_ssize_t m, k
    for k in range(W):
        sums[k] = 0.0
    for m in range(n):
        for k in range(W):
            sums[k] += shares[m] * by_firm[W * firm[m] + k]
    for k in range(W):
        out[k] = sums[k]


def project(
    const Py_ssize_t[::1] starts not None,  # IN (movers + 1,) into the matches
    const Py_ssize_t[::1] firm not None,  # IN (matches,)
    const double[::1] scales not None,  # IN (matches,) one over the root of its mass
    const double[::1] shares not None,  # IN (matches,) of its mover's mass
    const signed char[:, ::1] signs not None,  # IN (matches, WIDTH)
    double[:, ::1] by_firm not None,  # (firms, WIDTH): see below
    double[:, ::1] spreading=None,  # IN (firms, WIDTH)
    double[:, ::1] sums=None,  # ADDED TO (matches, 6)
):
    """Go over the wages ``scales * signs``, less their movers' means.

    Without `sums`, add the firms' totals of those wages to `by_firm`. With them,
    `by_firm` holds the effects fitted to the wages, and each match's P, M, P M, M M,
    spread and overlap are summed over the columns: see ``solver/leverages.py``.
    """
    cdef Py_ssize_t n = firm.shape[0]
    cdef bint is_fitted = sums is not None
    require(scales.shape[0] == shares.shape[0] == signs.shape[0] == n)
    require(signs.shape[1] == by_firm.shape[1] == W)
    if is_fitted:
        require(sums.shape[0] == n and sums.shape[1] == 6 and spreading is not None)
        require(spreading.shape[0] == by_firm.shape[0] and spreading.shape[1] == W)
    check_graph(starts, firm, by_firm.shape[0])

    cdef double[W] mean_wage, mean_effect, mean_spread, wages
    cdef double[6] moments
    cdef double mass, fitted, moved, P, M
    cdef Py_ssize_t mover, at, count, m, k, done = 0
    with nogil:
        for mover in range(starts.shape[0] - 1):
            at, count = starts[mover], starts[mover + 1] - starts[mover]
            count_work(&done, 10 * W * count)
            for k in range(W):
                mean_wage[k] = 0.0
            for m in range(at, at + count):
                for k in range(W):
                    mean_wage[k] += shares[m] * scales[m] * signs[m, k]
            if is_fitted and count:
                average(mean_effect, &by_firm[0, 0], &firm[at], &shares[at], count)
                average(mean_spread, &spreading[0, 0], &firm[at], &shares[at], count)
            for m in range(at, at + count):
                mass = 1.0 / (scales[m] * scales[m])
                for k in range(W):
                    wages[k] = scales[m] * signs[m, k] - mean_wage[k]
                if not is_fitted:
                    for k in range(W):
                        wages[k] = by_firm[firm[m], k] + mass * wages[k]
                    for k in range(W):
                        by_firm[firm[m], k] = wages[k]
                    continue
                for k in range(6):
                    moments[k] = sums[m, k]
                for k in range(W):
                    fitted = by_firm[firm[m], k] - mean_effect[k]
                    moved = spreading[firm[m], k] - mean_spread[k]
                    P = mass * fitted * fitted
                    M = mass * (wages[k] - fitted) * (wages[k] - fitted)
                    moments[0] += P
                    moments[1] += M
                    moments[2] += P * M
                    moments[3] += M * M
                    moments[4] += moved * moved
                    moments[5] += mean_effect[k] * fitted
                for k in range(6):
                    sums[m, k] = moments[k]
