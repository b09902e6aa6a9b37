# Undo label switching: match each draw's groups to those of a pivot, and count each
# unit's groups. Uses MOST_GROUPS from weights.pxi.

import numpy as np

from libc.math cimport INFINITY


cdef void assign(
    const double* cost,  # IN (n, n)
    Py_ssize_t n,
    Py_ssize_t* owner,   # OUT (n + 1,): the row of each column, and of a dummy one
) noexcept nogil:
    """Give each column a row, at least cost (the Hungarian method).

    SciPy's solver would hold the GIL for each of the many thousands of draws.
    """
    cdef double[MOST_GROUPS + 1] row_price, column_price, slack
    cdef Py_ssize_t[MOST_GROUPS + 1] previous, visited
    cdef Py_ssize_t row, j, column, nearest, current
    cdef double step, reduced
    for j in range(n + 1):
        row_price[j], column_price[j], owner[j] = 0.0, 0.0, -1
    for row in range(n):
        column, owner[n] = n, row
        for j in range(n + 1):
            slack[j], visited[j], previous[j] = INFINITY, False, n
        while owner[column] >= 0:
            visited[column] = True
            current, step, nearest = owner[column], INFINITY, -1
            for j in range(n):
                if visited[j]:
                    continue
                reduced = cost[current * n + j] - row_price[current] - column_price[j]
                if reduced < slack[j]:
                    slack[j], previous[j] = reduced, column
                if nearest < 0 or slack[j] < step:
                    step, nearest = slack[j], j
            for j in range(n + 1):
                if visited[j]:
                    row_price[owner[j]] += step
                    column_price[j] -= step
                else:
                    slack[j] -= step
            column = nearest
        while column != n:
            owner[column] = owner[previous[column]]
            column = previous[column]


def match(
    const double[:, :, ::1] points not None,  # IN (n_draws, G, dim)
    const double[:, ::1] weights not None,    # IN (n_draws, G)
    const double[:, ::1] pivot not None,      # IN (G, dim)
    Py_ssize_t[:, :] order not None,          # OUT (n_draws, G)
):
    """Put ``points[m, order[m]]`` at the least weighted squared distance to `pivot`."""
    cdef Py_ssize_t n_draws = points.shape[0], n = points.shape[1]
    cdef Py_ssize_t dim = points.shape[2]
    if (
        (weights.shape[0], weights.shape[1]) != (n_draws, n)
        or (order.shape[0], order.shape[1]) != (n_draws, n)
        or (pivot.shape[0], pivot.shape[1]) != (n, dim)
        or n > MOST_GROUPS
    ):
        raise ValueError("the draws do not match the pivot")
    cdef double[::1] cost = np.empty(n * n + 1)
    cdef Py_ssize_t[MOST_GROUPS + 1] owner
    cdef Py_ssize_t m, g, h, j
    cdef double gap, distance
    with nogil:
        for m in range(n_draws):
            for g in range(n):
                for h in range(n):
                    distance = 0.0
                    for j in range(dim):
                        gap = points[m, g, j] - pivot[h, j]
                        distance += gap * gap
                    cost[g * n + h] = weights[m, g] * distance
            assign(&cost[0], n, owner)
            for h in range(n):
                order[m, h] = owner[h]


def add_up_by_unit(
    const unsigned char[:, ::1] labels not None,  # IN (n_draws, n_units)
    const double[:, :, ::1] effects not None,     # IN (n_draws, max_groups, dim)
    const Py_ssize_t[:, ::1] matched not None,    # IN (n_draws, max_groups)
    int[:, ::1] counts not None,                  # IN and OUT (n_units, G)
    double[:, ::1] totals not None,               # IN and OUT (n_units, dim)
):
    """Add each unit's effects in every draw to `totals`, and count its groups.

    Group g of draw m counts as group ``matched[m, g]``, or not at all if that is -1.
    """
    cdef Py_ssize_t m, i, j, group, n_draws = labels.shape[0], n_units = labels.shape[1]
    cdef Py_ssize_t max_groups = matched.shape[1], dim = totals.shape[1]
    cdef const double* group_effects
    if (
        np.shape(effects) != (n_draws, max_groups, dim)
        or (len(matched), len(counts), len(totals)) != (n_draws, n_units, n_units)
        or np.max(labels) >= max_groups
        or np.max(matched) >= counts.shape[1]
    ):
        raise ValueError("the labels do not match the draws and the counts")
    with nogil:
        for m in range(n_draws):
            for i in range(n_units):
                group_effects = &effects[m, labels[m, i], 0]
                for j in range(dim):
                    totals[i, j] += group_effects[j]
                group = matched[m, labels[m, i]]
                if group >= 0:
                    counts[i, group] += 1
